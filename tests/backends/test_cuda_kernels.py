"""The machine code of the headline kernels. tests/lattice has the same for Ising models."""

import re

import numpy as np
import pytest

import gpusim as gs
from cuda_machine_code import ARCHITECTURES, DRAWS, MachineCode
from cuda_workloads import WORKLOADS, Workload
from gpusim.backends.cuda import nvrtc

pytestmark = pytest.mark.usefixtures("cuda_on_host")


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name, each in WORKLOADS.items() if each.is_headline])
def test_headline_kernels_stay_in_registers_and_in_their_precision(name, dtype):
    workload = WORKLOADS[name]
    source = workload.source(dtype)
    for architecture in ARCHITECTURES:
        code = MachineCode(source, architecture)
        assert code.faults(workload.marker, dtype) == [], architecture
        assert (".f64" in code.ptx) == (dtype == "float64")
        assert ".ftz" not in re.sub(r"\.approx\.ftz|fma\.r[mz]\.ftz", "", code.ptx)


def test_a_kernel_with_too_few_registers_is_caught():
    source = WORKLOADS["Importance sampling"].source("float64")
    # Room for 2,048 threads on a processor leaves each 32 registers.
    cramped = re.sub(r"__launch_bounds__\(.*?\)", "__launch_bounds__(128, 16)", source)
    faults = MachineCode(cramped, "sm_80").faults(DRAWS, "float64")
    assert faults == ["a spill", "local memory in the hot loop"]


@pytest.mark.parametrize("architecture", [ARCHITECTURES[0], ARCHITECTURES[-1]])
def test_one_double_constant_in_a_float32_loop_is_caught(architecture):
    def call(**options):
        gs.expectation(np.square, gs.dist.Normal(), **options)

    source = Workload(call, "average", "a sample").source("float32")
    stray, count = re.subn(r"\(-2\.0f\)", "(-2.1)", source)
    assert count == 1
    faults = MachineCode(stray, architecture).faults(DRAWS, "float32")
    assert faults == ["double arithmetic in the hot loop"]


def test_loops_within_loops_are_not_unrolled_without_bound():
    """For sm_120, each product of a 25 x 25 matrix would otherwise become straight-line code."""
    source = WORKLOADS["Logistic HMC"].source("float32")
    products = re.findall(r"(.*)\n( +)for .* < \(i32\)25; .*\n(?:\2 .*\n)*?\2    for .*25;", source)
    assert len(products) >= 4
    assert {before.strip() for before, _ in products} == {"#pragma unroll 1"}


@pytest.mark.long
def test_a_kernel_that_spills_too_much_is_compiled_again(monkeypatch):
    source = WORKLOADS["Logistic HMC"].source("float64")
    usual = nvrtc.compile_kernel(source, "sm_120").local_bytes
    monkeypatch.setattr(nvrtc, "MOST_LOCAL_BYTES", usual - 1)
    assert 0 < nvrtc.compile_kernel(source, "sm_120").local_bytes < usual
