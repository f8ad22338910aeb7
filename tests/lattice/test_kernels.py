"""The kernels, bit for bit: against a spin-by-spin account, each other, and other processors."""

import platform
import re

import numpy as np
import pytest

import gpusim as gs
from gpusim import backends
from gpusim.backends import protocol
from gpusim.backends.cpu import jit
from gpusim.backends.cpu.backend import CpuBackend
from gpusim.backends.cuda.render import render
from gpusim.engine.context import RunContext
from gpusim.engine.random import StreamDomain, key_for
from gpusim.lattice import graph, model, packing
from gpusim.lattice.graph import Graph
from gpusim.lattice.model import read_model
from gpusim.lattice.replicas import Replicas
from gpusim.lattice.sweepers import cpu, cpu_frame, cpu_packed, cuda

from .. import host_cuda
from ..support import force_launch_sizes, run_python
from . import exact

pytestmark = pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")

# Folded, in strips, with a part-filled word, with one bit to a row, and with sides of 1 and 2.
SHAPES = [
    *[
        (2, 2),
        (4, 4),
        (32, 32),
        (10, 6),
        (12, 2),
        (2, 200),
        (64, 66),
        (300, 8),
        (128, 192),
        (6, 4500),
        (2048, 64),
    ],
    *[(2, 2, 2), (8, 8, 8), (4, 6, 10), (12, 8, 70), (40, 16, 32), (6, 1, 8)],
]
GLASS = dict(zip(("coupling", "field"), exact.glass(23, seed=1), strict=True))
RUNS = {
    "folded": {"shape": (32, 32), "replicas": 19},
    "strips": {"shape": (48, 200), "replicas": 2, "method": "metropolis", "field": 0.1},
    "cube": {"shape": (8, 6, 68), "replicas": 3, "exchange": 2, "field": -0.05},
    "odd": {"shape": (47, 51), "replicas": 1, "field": 0.1, "method": "metropolis"},
    "glass": {"shape": 23, "replicas": 37, "exchange": True, **GLASS},
}


def everything(name, **options):
    run = gs.ising(
        beta=[0.3, 0.305, 0.31], sweeps=13, warmup=3, start="hot", series=True, histogram=True,
        seed=1, **RUNS[name] | options,
    )  # fmt: skip
    estimates = [run.energy, run.magnetization, run.specific_heat, run.susceptibility, run.binder]
    figures = [figure for each in estimates for figure in (each.value, each.stderr)]
    return [run.spins, run.series, run.histogram, run.swap_rates, run.round_trips, *figures]


def test_philox_gives_the_known_answer():
    """From the test vectors of Random123."""
    counter = map(np.uint64, (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344))
    key = protocol.round_keys(np.array([0xA4093822, 0x299F31D0], np.uint32))
    assert graph.philox(*counter, key) == (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1)


def own_numbers(layout, step, key):
    """Each site's whole random number, in the first lattice."""
    size = layout.strips * layout.cells
    places = np.arange(32 * size, dtype=np.uint64).reshape(layout.strips, layout.cells, 32)
    found = np.zeros(layout.shape, np.uint64)
    for digit in range((32 * size).bit_length()):
        words = ((places >> digit & 1) << np.arange(32, dtype=np.uint64)).sum(axis=-1)
        found |= (layout.unpack(words.astype(np.uint32))[0] > 0).astype(np.uint64) << digit
    assert len(np.unique(found)) == found.size
    (strip, cell), bit = np.divmod(found // 32, layout.cells), found % 32

    def block(slot):
        late = np.uint64(step >> 32 << 16)
        return graph.philox(strip, 34 * cell + slot, np.uint64(step % 2**32), late, key)

    top = sum((word >> bit & 1) << 31 - k for k, word in enumerate([*block(0), *block(1)]))
    return top | block(2 + bit)[0] >> 8


def chance_of_up(spins, local, beta, method):
    if method == "gibbs":
        return 1 / (1 + np.exp(-2 * beta * local))
    cost = 2 * beta * spins * local
    flips = np.minimum(1, (1 + np.abs(cost)) / 2) * np.exp(-np.maximum(cost, 0))
    return np.where(spins > 0, 1 - flips, flips)


def swept(model, method, beta, spins, steps, backend):
    lattices = Replicas(RunContext(1, backend, "float64", False), model, method, 1, 1)
    lattices.sweeper.place(lattices.storage.pack(spins[None]))
    lattices.sweeper.set_betas(np.array([beta]))
    lattices.advance(steps, StreamDomain.FINAL)
    found = lattices.storage.units.measure(lattices.downloaded_totals(1).ravel())
    return lattices.snapshot().spins(np.array(0)), found


@pytest.mark.parametrize("method", model.METHODS)
def test_packed_sweeps_are_those_of_one_spin_at_a_time(backend, method):
    beta, coupling, field, step = 0.3, 0.9, -0.2, 2**32 + 5
    for shape in SHAPES:
        model = read_model(shape, coupling, field, None)
        spins = np.random.default_rng(1).choice(np.int8([-1, 1]), shape)
        ours, measured = swept(model, method, beta, spins, range(step, step + 1), backend)
        numbers = own_numbers(packing.packing_for(model), step, key_for(1, StreamDomain.FINAL))
        axes = np.flatnonzero(np.array(shape) > 1)
        for colour in range(2):
            around = sum(np.roll(spins, way, axis) for axis in axes for way in (-1, 1))
            chances = chance_of_up(spins, coupling * around + field, beta, method)
            new = np.where(numbers < np.rint(chances * 2**32), 1, -1)
            spins = np.where(np.indices(shape).sum(axis=0) % 2 == colour, new, spins)
        np.testing.assert_array_equal(ours, spins, str(shape))
        bonds = sum(np.sum(spins * np.roll(spins, 1, axis)) for axis in axes)
        assert measured.magnetization == spins.sum()
        assert measured.energy == pytest.approx(-coupling * bonds - field * spins.sum())


def test_a_word_whose_every_spin_is_undecided_is_finished(monkeypatch):
    """The queue at its fullest: with no random bits, each plane ties with a threshold of one."""
    monkeypatch.setattr(packing, "up_thresholds", lambda *_: np.ones((1, 1, 5), int))
    monkeypatch.setattr(cpu_frame, "_narrowed", lambda wide, _: wide.astype(np.dtype("u4")) & 0)
    monkeypatch.setattr(cpu, "packed_kernel", cpu_packed.packed_kernel.__wrapped__)
    monkeypatch.setattr("gpusim.lattice.replicas.key_for", lambda *_: np.zeros(20, np.uint32))
    spins = -np.ones((32, 4096), np.int8)
    found, _ = swept(read_model(spins.shape, 1.0, 0.0, None), "gibbs", 1.0, spins, range(1), "cpu")
    assert (found == 1).all()


def test_the_last_of_32_bits_decides_a_packed_spin(backend, monkeypatch):
    model = read_model((8, 8), 1.0, 0.0, None)
    numbers = own_numbers(packing.packing_for(model), 0, key_for(1, StreamDomain.FINAL)).astype(int)
    for threshold in (0, numbers[3, 4], numbers[3, 4] + 1, 2**32):
        monkeypatch.setattr(packing, "up_thresholds", lambda *_, t=threshold: np.full((1, 1, 5), t))
        found, _ = swept(model, "gibbs", 1.0, np.ones((8, 8), np.int8), range(1), backend)
        np.testing.assert_array_equal(found > 0, numbers < threshold)


@pytest.mark.long
@pytest.mark.parametrize("method", model.METHODS)
def test_general_sweeps_are_those_of_one_spin_at_a_time(backend, method):
    matrix, field = exact.glass(300, seed=2, density=0.02)
    model, spins, step = read_model(300, matrix, field, None), np.ones(300, np.int8), 2**32 + 5
    ours, measured = swept(model, method, 0.7, spins, range(step, step + 1), backend)
    coloured, key = Graph(model), key_for(1, StreamDomain.FINAL)
    for place, site in enumerate(coloured.pack(np.arange(300)[None])[0]):
        uniform = graph.philox(*np.uint64([0, place // 4, 5, 1 << 16]), key)[place % 4] / 2**32
        local = matrix[site] @ spins + field[site]
        up = chance_of_up(spins[site], local, 0.7, method)
        # A small number gives a flip under Metropolis, and otherwise goes against the field.
        rare = -spins[site] if method == "metropolis" else -np.sign(local)
        spins[site] = rare if uniform < (up if rare > 0 else 1 - up) else -rare
    np.testing.assert_array_equal(ours, spins)
    assert measured.energy == pytest.approx(exact.energies(spins, matrix, field), rel=1e-13)


@pytest.mark.parametrize("name", RUNS)
def test_every_back_end_gives_the_same_bits_however_launches_are_cut(name, backend, monkeypatch):
    expected = everything(name, backend="cpu")
    force_launch_sizes(monkeypatch, [1, 2 * 10**5, 10**6, 10**9])
    monkeypatch.setattr(cuda, "_MOST_SERIAL_WORK", 1000)
    np.testing.assert_equal(everything(name, backend=backend), expected)


@pytest.mark.usefixtures("cuda_on_host")
@pytest.mark.parametrize("shape", [(161, 163), (6, 4500)])
def test_blocks_that_share_a_lattice_change_nothing(shape):
    found, expected = (everything("odd", backend=name, shape=shape) for name in ("cuda", "cpu"))
    np.testing.assert_equal(found, expected)


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("threads", [1, 3, 200])
def test_threads_change_nothing(name, threads, monkeypatch):
    expected = everything(name, backend="cpu")
    monkeypatch.setenv("GPUSIM_THREADS", str(threads))
    monkeypatch.setattr(cpu, "_MEETING_CYCLES", 0)
    np.testing.assert_equal(everything(name, backend="cpu"), expected)


@pytest.mark.parametrize("shape", [(4, 4), (64, 128), (9, 9)])
def test_replicas_share_no_numbers_and_more_of_them_change_none(shape):
    def series(replicas):
        run = gs.ising(shape, [0, 0], sweeps=2000, warmup=0, replicas=replicas, series=True, seed=1)
        return run.series["magnetization"]

    many = series(20)
    np.testing.assert_array_equal(series(3), many[:3])
    correlations = np.corrcoef(many.swapaxes(1, 2).reshape(40, -1))[np.triu_indices(40, 1)]
    assert np.abs(correlations).max() < 5 / np.sqrt(2000)
    # Numbers shared within a lattice would widen the sum of its spins.
    assert many.var() * np.prod(shape) == pytest.approx(1, abs=4 * np.sqrt(2 / many.size))


@pytest.mark.long
@pytest.mark.parametrize("disabled", ["avx512", "avx,fma,sse4"])
def test_older_processors_give_the_same_bits(disabled, monkeypatch):
    if platform.machine() not in ("x86_64", "AMD64"):
        pytest.skip("these are features of x86-64")
    names = ("folded", "strips", "cube", "odd")
    expected = [everything(name, backend="cpu") for name in names]
    monkeypatch.setenv("GPUSIM_CPU_DISABLE", disabled)
    older = CpuBackend()
    assert older.target.width < 16
    monkeypatch.setattr(backends, "probe", lambda _: older)
    np.testing.assert_equal([everything(name, backend="cpu") for name in names], expected)


def assembly_for(target):
    machine = target.machine()
    source = cpu_packed.packed_kernel(6, "metropolis", target).source()
    return machine.emit_assembly(jit.optimized(source, machine))


def test_the_packed_kernel_compiles_to_avx512_vectors(avx512):
    assembly = assembly_for(avx512)
    assert re.search(r"vpternlog.*zmm", assembly)
    assert re.search(r"vpcompressd.*zmm", assembly)


def test_the_packed_kernel_compiles_to_arm_vectors(arm):
    assembly = assembly_for(arm)
    assert re.search(r"umull2?\s+v", assembly)
    assert re.search(r"cnt\s+v", assembly)


@pytest.mark.long
def test_a_second_process_compiles_nothing_and_does_not_import_numba():
    code = """
import sys, warnings, gpusim as gs
from gpusim.backends.cache import compilations
assert "scipy.sparse" not in sys.modules
warnings.simplefilter("ignore")
for side in (4, 5):
    gs.ising((side, side), 0.3, seed=1, backend="cpu")
print(sum(compilations.values()), "numba" in sys.modules)
"""
    run_python(code)
    assert run_python(code).stdout.split() == ["0", "False"]


def test_the_general_kernel_needs_nothing_from_numba_when_it_runs():
    machine = jit.host_target().machine()
    module = jit.optimized(cpu.graph_kernel().source(), machine)
    used = {f.name for f in module.functions if f.is_declaration}
    assert all(name.startswith("llvm.") for name in used), used


@pytest.mark.long
@pytest.mark.usefixtures("cuda_on_host")
@pytest.mark.parametrize("neighbours", [4, 6])
@pytest.mark.parametrize("method", model.METHODS)
def test_the_packed_cuda_kernels_stay_in_registers_and_in_integers(neighbours, method):
    source = render(cuda.packed_kernel(neighbours, method))
    for architecture in host_cuda.ARCHITECTURES:
        ptx, _, log = host_cuda.compiled(source, architecture)
        assert re.search(r"\b0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads", log)
        assert not re.search(rb"\.f(32|64)", ptx)


def test_the_general_cuda_kernel_has_numbas_function_inlined(cuda_on_host):
    everything("glass", backend="cuda")
    # No other kernel that links a function has shared memory.
    cubins = [each for each in cuda_on_host.linked_cubins if b".nv.shared.run_lanes" in each]
    assert len(cubins) >= len(host_cuda.ARCHITECTURES)
    assert not any(b"model_" in cubin for cubin in cubins)


@pytest.mark.usefixtures("cuda_on_host")
@pytest.mark.parametrize(("shape", "replicas"), [((32, 32), 64), ((4096, 64), 1)])
def test_a_warp_touches_neighbouring_words(shape, replicas):
    """A thread's place in its warp is its lane's place in a tile, whose cells are 128 bytes."""
    job = RunContext(1, "cuda", "float64", False)
    lattices = Replicas(job, read_model(shape, 1.0, 0.0, None), "gibbs", 1, replicas)
    for starts in job.backend.download(lattices.sweeper._lanes)[3:]:
        lines = [len(np.unique(warp * 4 // 128)) for warp in starts.reshape(-1, 32)]
        assert max(lines) <= (1 if replicas > 1 else 2)
