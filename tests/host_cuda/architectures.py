"""Compiles the kernels that a run of the tests kept, as gpusim would, for the other architectures.

GPUSIM_TEST_KERNELS=FOLDER pytest
PYTHONPATH=benchmarks python -m tests.host_cuda.architectures FOLDER
"""

import itertools
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from gpusim.backends.cuda.nvrtc import compile_source

from . import ARCHITECTURES

# The tests have compiled each kernel for the first.
OTHERS = ARCHITECTURES[1:]


def check(task):
    path, architecture = task
    try:
        assert compile_source(path.read_text(), architecture).cubin
    except RuntimeError as error:
        raise RuntimeError(f"{path.name} for {architecture}: {error}") from None


if __name__ == "__main__":
    paths = sorted(Path(sys.argv[1]).glob("*.cu"))
    if not paths:
        raise SystemExit(f"{sys.argv[1]} holds no kernels")
    with ProcessPoolExecutor() as pool:
        list(pool.map(check, itertools.product(paths, OTHERS)))
    print(f"{len(paths)} kernels compile for {', '.join(OTHERS)}")
