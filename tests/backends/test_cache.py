import gc
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import gpusim as gs
from gpusim.backends import cache
from gpusim.backends.cpu import jit
from gpusim.engine.storage import checkpoint

from ..support import assert_within_error, python_command, run_python

JOB = """
import numpy as np, gpusim as gs
from gpusim.backends.cache import compilations
found = gs.expectation(np.cos, gs.dist.Normal(), n=10_000, seed=1, backend="cpu")
print(found.value.hex(), compilations["cpu"])
"""


def run_job(folder, **environment):
    value, compilations = run_python(JOB, GPUSIM_CACHE=str(folder), **environment).stdout.split()
    return value, int(compilations)


def test_compiled_code_in_a_cycle_is_freed_before_its_context(monkeypatch):
    monkeypatch.setattr(jit.CpuTarget, "has_small_code_model", False)
    target, freed = jit.host_target(), []
    source = "define void @run() { ret void }\ndefine i64 @scratch_bytes() { ret i64 0 }"
    binary = jit.compile_object(source, target)
    gc.collect()
    for kind in (jit.llvm.ContextRef, jit.llvm.ExecutionEngine):
        monkeypatch.setattr(kind, "_dispose", lambda self: freed.append(type(self).__name__))
    cycle = [jit.MachineCode(binary, target)]
    cycle.append(cycle)
    del cycle
    gc.collect()
    assert freed == ["ExecutionEngine", "ContextRef"]


@pytest.mark.long
def test_a_second_process_compiles_nothing(tmp_path):
    value, compilations = run_job(tmp_path)
    assert compilations > 0
    assert run_job(tmp_path) == (value, 0)


@pytest.mark.long
def test_damaged_entries_are_compiled_again_and_replaced(tmp_path):
    value, _ = run_job(tmp_path)
    cut, flipped, swapped, *_ = sorted(tmp_path.iterdir())
    whole = cut.read_bytes()
    cut.write_bytes(whole[: len(whole) // 2])
    flipped.write_bytes(flipped.read_bytes()[:-1] + b"?")
    swapped.write_bytes(whole)
    assert run_job(tmp_path) == (value, 3)
    assert run_job(tmp_path) == (value, 0)


@pytest.mark.long
def test_concurrent_processes_share_one_folder(tmp_path):
    environment = os.environ | {"GPUSIM_CACHE": str(tmp_path / "new")}
    jobs = [
        subprocess.Popen(python_command(JOB), env=environment, stdout=subprocess.PIPE)
        for _ in range(6)
    ]
    values = {job.communicate()[0].split()[0].decode() for job in jobs}
    assert [job.returncode for job in jobs] == [0] * 6
    assert run_job(tmp_path / "new") == (*values, 0)
    assert not list(tmp_path.glob("*/*.part"))


@pytest.mark.long
def test_another_kind_of_processor_does_not_take_these_entries(tmp_path):
    run_job(tmp_path)
    assert run_job(tmp_path, GPUSIM_CPU_DISABLE="crc,aes")[1] > 0


def test_a_cache_that_cannot_be_written_only_warns(tmp_path):
    (tmp_path / "file").touch()
    done = run_python(JOB, GPUSIM_CACHE=str(tmp_path / "file" / "cache"))
    assert done.stderr.count("set GPUSIM_CACHE") == 1


def test_new_data_gives_the_new_answer_with_no_new_compile(backend):
    data, shift = np.arange(30.0), 0.0

    def run(scale):
        def f(x, weight):
            return weight * np.mean(data * x) + shift

        return gs.expectation(
            f, gs.dist.Normal(1, scale), args=(scale,), n=4000, seed=1, backend=backend
        )

    assert_within_error(run(1.0), 14.5, at_most=0.3)
    before = cache.compilations.copy()
    data[:], shift = 2.0, 100.0
    assert_within_error(run(3.0), 106, at_most=0.3)
    assert cache.compilations == before


@pytest.mark.parametrize(
    ("name", "suffix", "marker"), [("cpu", "ll", "define"), ("cuda", "cu", "__global__")]
)
def test_kernels_can_be_dumped_even_when_cached(
    name, suffix, marker, tmp_path, monkeypatch, request
):
    if name == "cuda":
        request.getfixturevalue("cuda_on_host")
    gs.sample(gs.dist.Normal(), 1, backend=name)
    monkeypatch.setenv("GPUSIM_DUMP", str(tmp_path / "kernels"))
    gs.sample(gs.dist.Normal(), 1, backend=name)
    (source,) = tmp_path.glob(f"kernels/sample-*.{suffix}")
    assert marker in source.read_text()
    assert "philox" in source.with_suffix(".graph").read_text()


# The only small gaps that this leaves among the addresses are single pages, 3 GB apart.
SCATTERING = """
import ctypes, mmap
from gpusim.backends.cpu.jit import MachineCode

libc, load = ctypes.CDLL(None), MachineCode.__init__
libc.mmap.restype = ctypes.c_void_p

def reserve(size):
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS
    return libc.mmap(None, ctypes.c_size_t(size), 0, flags, -1, ctypes.c_long(0))

def scatter_and_load(*arguments):
    first = reserve(24 << 30)
    while reserve(mmap.PAGESIZE) > first:
        pass
    for gigabytes in range(3, 24, 3):
        libc.munmap(ctypes.c_void_p(first + (gigabytes << 30)), mmap.PAGESIZE)
    load(*arguments)

MachineCode.__init__ = scatter_and_load
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it relies on how Linux places memory")
def test_a_kernel_loads_where_the_free_addresses_are_far_apart(tmp_path):
    value, _ = run_python(SCATTERING + JOB, GPUSIM_CACHE=str(tmp_path)).stdout.split()
    assert abs(float.fromhex(value) - np.exp(-0.5)) < 4 * 0.447 / 100


def test_the_loader_of_other_systems_gives_the_same_bits(tmp_path):
    other = "from gpusim.backends.cpu import jit\njit.CpuTarget.has_small_code_model = False\n"
    value, _ = run_python(other + JOB, GPUSIM_CACHE=str(tmp_path / "other")).stdout.split()
    assert value == run_job(tmp_path)[0]


@pytest.mark.parametrize("edited", ["backends/cpu/jit.py", "compiler/lowering/lower.py"])
def test_a_changed_compiler_does_not_take_the_old_ones_code(edited, tmp_path, monkeypatch):
    copy = shutil.copytree(cache._PACKAGE, tmp_path / "gpusim")
    monkeypatch.setattr(cache, "_PACKAGE", copy)
    before = cache._compiler_identity.__wrapped__()
    (copy / edited).write_text((copy / edited).read_text() + "\n")
    assert cache._compiler_identity.__wrapped__() != before


@pytest.mark.parametrize("edited", ["tails/probability.py", "engine/stepper.py"])
def test_a_change_to_any_package_makes_another_build(edited, tmp_path, monkeypatch):
    copy = shutil.copytree(cache._PACKAGE, tmp_path / "gpusim")
    monkeypatch.setattr(checkpoint, "__file__", str(copy / "engine/storage/checkpoint.py"))
    before = checkpoint.build_digest.__wrapped__()
    (copy / edited).write_text((copy / edited).read_text() + "\n")
    assert checkpoint.build_digest.__wrapped__() != before
