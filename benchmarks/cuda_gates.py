"""Fails if a CUDA kernel has a fault that it must not. The tests check the headline kernels."""

import itertools
from concurrent.futures import ProcessPoolExecutor

from cuda_machine_code import ARCHITECTURES, MachineCode
from cuda_workloads import WORKLOADS


def complaints(name, dtype):
    workload = WORKLOADS[name]
    source = workload.source(dtype)
    return [
        f"{name}, in {dtype} for {architecture}: {fault}"
        for architecture in ARCHITECTURES
        for fault in MachineCode(source, architecture).faults(workload.marker, dtype)
        if fault not in workload.excused
    ]


def main():
    names = [name for name, workload in WORKLOADS.items() if not workload.is_headline]
    with ProcessPoolExecutor() as pool:
        cases = itertools.product(names, ("float64", "float32"))
        checks = [pool.submit(complaints, *case) for case in cases]
    if found := [complaint for check in checks for complaint in check.result()]:
        raise SystemExit("\n".join(found))
    print(f"{len(checks)} kernels pass their gates for {', '.join(ARCHITECTURES)}")


if __name__ == "__main__":
    main()
