"""Fails if a CUDA kernel has a fault that it must not. The tests check the headline kernels."""

import itertools
from concurrent.futures import ProcessPoolExecutor

from cuda_machine_code import ARCHITECTURES, MachineCode
from cuda_workloads import LARGE, WORKLOADS
from gpusim.backends.cuda.nvrtc import MOST_LOCAL_BYTES


def complaints(name, dtype):
    workload = WORKLOADS[name]
    source = workload.source(dtype)
    return [
        f"{name}, in {dtype} for {architecture}: {fault}"
        for architecture in ARCHITECTURES
        for fault in MachineCode(source, architecture).faults(workload.marker, dtype)
        if fault not in workload.excused
    ]


def complaints_of_size(name, dtype):
    source = LARGE[name].source(dtype)
    return [
        f"{name}, in {dtype} for {architecture}: too much local memory"
        for architecture in ARCHITECTURES
        if MachineCode(source, architecture).local_memory > MOST_LOCAL_BYTES
    ]


def main():
    names = [name for name, workload in WORKLOADS.items() if not workload.is_headline]
    with ProcessPoolExecutor() as pool:
        cases = itertools.product(names, ("float64", "float32"))
        checks = [pool.submit(complaints, *case) for case in cases]
        checks += [pool.submit(complaints_of_size, name, "float64") for name in LARGE]
    if found := [complaint for check in checks for complaint in check.result()]:
        raise SystemExit("\n".join(found))
    print(f"{len(checks)} kernels pass their gates for {', '.join(ARCHITECTURES)}")


if __name__ == "__main__":
    main()
