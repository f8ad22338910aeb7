"""The `cpu` back end on processors other than this one."""

import platform
import re

import numpy as np
import pytest

import gpusim as gs
from gpusim import backends
from gpusim.backends.cpu import backend, jit
from gpusim.backends.cpu.backend import CpuBackend
from gpusim.backends.cpu.render import render
from gpusim.cli import main
from gpusim.engine.lane_map import evaluate

from . import test_maths


@pytest.fixture(params=["avx512", "avx,fma,sse4"], ids=["without AVX-512", "SSE2 without FMA"])
def older_cpu(request, monkeypatch):
    if platform.machine() not in ("x86_64", "AMD64"):
        pytest.skip("these are features of x86-64")
    monkeypatch.setenv("GPUSIM_CPU_DISABLE", request.param)
    older, real_probe = CpuBackend(), backends.probe
    assert older.target.width < 16
    monkeypatch.setattr(
        backends, "probe", lambda name: older if name == "cpu" else real_probe(name)
    )


@pytest.mark.usefixtures("older_cpu")
def test_maths_on_older_processors(dtype):
    test_maths.test_functions_of_one_number("cpu", dtype)
    test_maths.test_the_logarithm_of_a_uniform("cpu", dtype)


@pytest.mark.long
@pytest.mark.usefixtures("older_cpu")
def test_selftest_on_older_processors(capsys):
    assert main(["selftest", "--backend", "cpu"]) == 0, capsys.readouterr().out


def tune_at_once(monkeypatch, gains):
    """Returns the names of the routines that come to be tuned."""
    names = []
    monkeypatch.setattr(backend, "SECONDS_BEFORE_TUNING", 0)
    monkeypatch.setattr(backend, "FEWEST_WIDE_VECTORS", 0)
    monkeypatch.setattr(
        backend, "tuning_options", lambda routine, _: names.append(routine.name) or gains
    )
    monkeypatch.setattr("gpusim.backends.cpu.backend._gains", {})
    return names


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
def test_wide_vectors_give_the_same_bits(monkeypatch, dtype):
    def figures():
        options = {"seed": 1, "backend": "cpu", "dtype": dtype}
        mean = gs.expectation(lambda x: np.sin(x[0] * 1e5), [gs.dist.Gamma(0.5)], n=5001, **options)
        run = gs.mcmc(lambda x: -np.sum(np.exp(x) - x), [0.0, 0.0], chains=77, draws=99, **options)
        return mean.value, mean.stderr, run.draws.tobytes()

    monkeypatch.setattr(backend, "SECONDS_BEFORE_TUNING", np.inf)
    narrow = figures()
    widened = tune_at_once(monkeypatch, backend.TuningOptions(from_width=True, from_blocks=False))
    assert figures() == narrow
    assert {"average", "chains"} <= set(widened)


@pytest.mark.parametrize("rows", [160, 163])
def test_blocks_of_rows_give_the_same_bits(monkeypatch, dtype, rows):
    rng = np.random.default_rng(0)
    design, square = rng.normal(size=(rows, 18)), rng.normal(size=(19, 18))
    points = rng.normal(size=(21, 18)).astype(dtype)

    def model(x):
        z, y = design @ x, square @ x
        pairs = square @ np.stack([x, x * x], axis=1)
        totals = [np.sum(z[1:] * z[:-1]), np.max(z), np.sum(np.sin(design * x)), y @ y]
        return np.concatenate([np.tanh(z) @ design, pairs.ravel(), np.stack(totals)])

    cpu, routines, compile_ = backends.select("cpu"), [], CpuBackend.compile
    monkeypatch.setattr(backend, "SECONDS_BEFORE_TUNING", np.inf)
    by_rows = evaluate(cpu, model, points)
    tune_at_once(monkeypatch, backend.TuningOptions(from_width=False, from_blocks=True))
    monkeypatch.setattr(cpu, "compile", lambda r: routines.append(r) or compile_(cpu, r))
    np.testing.assert_array_equal(evaluate(cpu, model, points), by_rows)
    assert len(backend.to_block(routines[0])) >= 3
    exact = np.array([model(x.astype(float)) for x in points])
    np.testing.assert_allclose(by_rows, exact, atol=1e4 * np.finfo(dtype).eps)


@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
def test_the_order_of_instructions_changes_no_bit(monkeypatch, dtype):
    monkeypatch.setenv("GPUSIM_CPU_DISABLE", "avx512")
    host = jit.host_target()
    if "+avx2" not in host.features.split(","):
        pytest.skip("only code for AVX2 is reordered")
    zen, other = (host._replace(cpu=name) for name in ("znver3", "skylake"))
    assert zen.scheduled_for != zen.cpu

    def draws(target):
        monkeypatch.setattr(jit, "host_target", lambda: target)
        cpu = CpuBackend()
        monkeypatch.setattr(backends, "probe", lambda _: cpu)
        options = {"chains": 40, "warmup": 50, "draws": 50, "seed": 1, "dtype": dtype}
        run = gs.mcmc(lambda x: -np.sum(np.exp(x) - x), [0.0, 0.0], backend="cpu", **options)
        return run.draws

    np.testing.assert_array_equal(draws(zen), draws(other))


def assembly_for(target, monkeypatch):
    machine = target.machine()
    routines, compile_ = [], CpuBackend.compile
    monkeypatch.setattr(
        CpuBackend, "compile", lambda self, r: routines.append(r) or compile_(self, r)
    )
    gs.expectation(
        lambda x: np.sin(x[np.argmax(x)]), gs.dist.Normal(np.zeros(3)), n=99, backend="cpu"
    )
    source = render(routines[0], target.width, target.extension)
    return machine.emit_assembly(jit.optimized(source, machine))


def test_kernels_compile_to_avx512_vectors(avx512, monkeypatch):
    assert re.search(r"vscalefpd.*zmm", assembly_for(avx512, monkeypatch))


def test_kernels_compile_to_arm_vectors(arm, monkeypatch):
    assembly = assembly_for(arm, monkeypatch)
    assert "fmla" in assembly
    assert "umull" in assembly
