"""Compiles the kernels that a run of the tests kept, as gpusim would, for the other architectures.

GPUSIM_TEST_KERNELS=FOLDER pytest
PYTHONPATH=benchmarks python -m tests.host_cuda.architectures FOLDER
"""

import itertools
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from gpusim.backends.cuda.nvrtc import MOST_LOCAL_BYTES, compile_kernel

from . import ARCHITECTURES

# The tests have compiled each kernel for the first.
OTHERS = ARCHITECTURES[1:]


def check(task):
    path, architecture = task
    try:
        local_memory = compile_kernel(path.read_text(), architecture).local_bytes
    except RuntimeError as error:
        raise RuntimeError(f"{path.name} for {architecture}: {error}") from None
    if local_memory > MOST_LOCAL_BYTES:
        return f"{path.name} for {architecture} has {local_memory:,} bytes of local memory"
    return None


if __name__ == "__main__":
    paths = sorted(Path(sys.argv[1]).glob("*.cu"))
    if not paths:
        raise SystemExit(f"{sys.argv[1]} holds no kernels")
    with ProcessPoolExecutor() as pool:
        if faults := list(filter(None, pool.map(check, itertools.product(paths, OTHERS)))):
            raise SystemExit("\n".join(faults))
    print(f"{len(paths)} kernels compile for {', '.join(OTHERS)}")
