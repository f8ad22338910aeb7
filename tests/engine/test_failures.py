"""Exceptions, overflows and fallbacks reach the user, in every method and on every route."""

import math

import numpy as np
import pytest
import scipy.stats as st
from scipy import optimize

import gpusim as gs
from gpusim import reversible_jump
from gpusim.processes import SDE, Brownian

from ..by_numba import opaque
from ..support import as_plain, codes_of, warns

quietly = pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
FEW = {"chains": 64, "warmup": 20, "draws": 100, "seed": 1}


def checked(x, limit=3.0):
    if x > limit:
        raise KeyError("too far")
    return x


def normal(x):
    return -0.5 * x * x


def jumping(forward):
    models = [reversible_jump.Model(normal, 0.0), reversible_jump.Model(lambda y: -y @ y, [0, 0])]
    jump = reversible_jump.Jump(0, 1, forward, lambda y: (y[0], y[1]), auxiliary=st.norm())
    return reversible_jump.sample(models, jump, **FEW)


def drifting():
    return SDE(lambda x, t: 0 * checked(x), lambda x, t: 1.0, 0.0)


SAMPLE = np.append(np.zeros(9), 1.0)
RAISING = {
    "event": lambda: gs.expectation(lambda x: checked(x) > 0, st.norm(), n=5000, seed=1),
    "batch": lambda: gs.expectation(
        lambda x: x + checked(x.max()) * 0, st.norm(), n=5000, seed=1, vectorized=True
    ),
    "tail": lambda: gs.tail_probability(checked, st.norm(), above=2.5, n=5000, seed=1),
    "target": lambda: gs.importance_sample(
        normal, lambda x: normal(checked(x)), st.norm(), n=5000, seed=1
    ),
    "logp": lambda: gs.mcmc(lambda x: normal(checked(x)), 0.0, **FEW),
    "expect": lambda: gs.mcmc(normal, 0.0, expect=lambda x: checked(x) > 0, **FEW),
    "tempered expect": lambda: gs.parallel_tempering(
        lambda x: 0 * x, st.norm(), temperatures=2, expect=lambda x: checked(x) > 0, **FEW
    ),
    "stored draws": lambda: gs.mcmc(normal, 0.0, **FEW).expectation(lambda x: checked(x) > 0),
    "jump": lambda: jumping(lambda x, u: [x, checked(u)]),
    "payoff": lambda: gs.path_expectation(
        lambda path: checked(path[-1]) > 0, Brownian(), [1.0], n=5000, seed=1
    ),
    "drift": lambda: gs.path_expectation(np.sum, drifting(), [0.5, 1.0, 1.1], n=5000, seed=1),
    "simulated drift": lambda: gs.simulate(drifting(), [0.5, 1.0, 1.1], 5000, seed=1),
    "statistic": lambda: gs.bootstrap.resample(
        lambda x: checked(x.sum()) > 1, SAMPLE, resamples=1000, seed=1
    ),
    "jackknife": lambda: gs.bootstrap.resample(
        lambda x: x.mean() + checked(4 * (len(x) == 9) * np.all(x[:5] == [0, 1, 2, 3, 5])),
        np.arange(10.0),
        resamples=100,
        seed=1,
    ),
    "objective": lambda: gs.annealing.minimize(
        lambda x: int(checked(x[0], 3.99) > 0), [(-40, 4)], seed=1
    ),
}


@quietly
@pytest.mark.parametrize("route", ["traced", "python"])
@pytest.mark.parametrize("name", RAISING)
def test_a_rare_exception_comes_as_itself_with_its_point(name, route, monkeypatch):
    monkeypatch.setenv("GPUSIM_ROUTE", route if name != "jump" else "traced")
    monkeypatch.setenv("GPUSIM_BACKEND", "numpy")
    with pytest.raises(KeyError, match="raised this at x = "):
        RAISING[name]()


@quietly
@pytest.mark.long
@pytest.mark.parametrize("name", ["event", "expect", "drift"])
def test_so_it_does_from_numba(name, monkeypatch):
    monkeypatch.setenv("GPUSIM_ROUTE", "numba")
    with pytest.raises(KeyError, match="raised this at x = "):
        RAISING[name]()


COUNTS = [st.poisson(100)] * 10
OVERFLOWING = {
    "product": (np.prod, COUNTS),
    "unpacked": (lambda x: math.prod(k for k in x) > 0, COUNTS),
    "converted": (lambda x: np.log(np.prod(np.asarray(x))), COUNTS),
    "rare power": (lambda k: min(2**k, 5), st.poisson(42)),
    "rare power of an array": (lambda x: np.minimum(x**9, 5).sum(), COUNTS[:1]),
}


@quietly
@pytest.mark.parametrize(
    "route", ["traced", pytest.param("numba", marks=pytest.mark.long), "python"]
)
@pytest.mark.parametrize("name", OVERFLOWING)
def test_discrete_inputs_never_wrap_round(name, route, monkeypatch):
    monkeypatch.setenv("GPUSIM_ROUTE", route)
    backend = "cpu" if route == "numba" else "numpy"
    with pytest.raises(OverflowError, match=r"(?s)64-bit integers.*astype\(float\).*x = "):
        gs.expectation(*OVERFLOWING[name], n=5000, seed=1, backend=backend)


def many_digits(x):
    """Beyond 3.2 its integer has more than 64 bits. The parity of the power is that of its base."""
    return (int(23 * x + 4) ** 10 + 1) % 2 + 0.0


def parity(x):
    return (int(23 * x + 4) + 1) % 2 + 0.0


ONLY_PYTHON_CAN = {
    "mean": lambda f, **options: gs.expectation(f, st.norm(), n=20_000, seed=1, **options),
    "tail": lambda f, **options: gs.tail_probability(
        lambda x: x + f(x), st.norm(), above=3.5, n=20_000, seed=1, **options
    ),
    "chain": lambda f, **options: (
        gs.mcmc(lambda x: normal(x) + f(x), 0.0, method="random_walk", **FEW, **options).mean
    ),
    "stored draws": lambda f, **options: gs.mcmc(normal, 0.0, **FEW, **options).expectation(f),
}


@quietly
@pytest.mark.parametrize("is_saved", [False, True])
@pytest.mark.parametrize("name", ONLY_PYTHON_CAN)
def test_a_call_starts_again_where_only_python_has_a_value(name, is_saved, tmp_path, monkeypatch):
    monkeypatch.setenv("GPUSIM_CHECKPOINT_SECONDS", "0")
    options = {"backend": "numpy", "checkpoint": tmp_path / "run.npz" if is_saved else None}
    with warns("plain_python", about="at x = .*64 bits"):
        found = ONLY_PYTHON_CAN[name](many_digits, **options)
    expected = ONLY_PYTHON_CAN[name](parity, backend="numpy")
    assert abs(found.value - expected.value) <= 4 * np.hypot(found.stderr, expected.stderr)


@quietly
def test_watched_integers_act_as_numpys(monkeypatch):
    def f(x):
        x[:2] += np.array([1, 2])
        table = dict.fromkeys(x, x[0] // 7)
        parts = [len(range(x[0])), table[x[1]], np.sort(x)[0], x @ x, len(f"{x[0]:d}{x!r}")]
        return [*parts, isinstance(x[0], np.integer), x[0] / (x[1] - x[1]) > 0, (-x[0]) ** 2 % 5]

    monkeypatch.setenv("GPUSIM_ROUTE", "python")
    found = gs.expectation(f, COUNTS, n=50, seed=1)
    draws = gs.sample(COUNTS, 50, seed=1).astype(int)
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(found.value, np.mean([f(x) for x in draws], axis=0))


@quietly
def test_tracing_a_compiled_solver_prints_nothing(capfd):
    def root(x):
        return optimize.fsolve(lambda r: r**3 + r - x, 0.5)[0]

    gs.expectation(root, st.norm(), n=10, seed=1, backend="numpy")
    assert capfd.readouterr() == ("", "")


def compiled(x):
    return normal(opaque(x))


@pytest.mark.long
def test_a_fallback_warns_once_with_its_line(monkeypatch):
    def codes(logp, **options):
        run = gs.mcmc(logp, 0.0, chains=256, warmup=100, draws=500, seed=1, **options)
        return codes_of(run.warnings)

    with warns("compiled_by_numba", about=r"(?s)gradient.*line \d+: return normal\(opaque"):
        assert codes(compiled) == ["compiled_by_numba"]
    assert not gs.expectation(opaque, st.norm(), n=1000, seed=1).warnings
    monkeypatch.setenv("GPUSIM_ROUTE", "numba")
    assert codes(compiled, method="random_walk") == []
    with warns("no_gradient", about=r"line \d+: def compiled"):
        assert codes(compiled) == ["no_gradient"]


def test_a_function_of_several_shapes_warns_once():
    with warns("plain_python") as caught:
        gs.bootstrap.resample(lambda x: as_plain(x).mean(), np.arange(99.0), resamples=2000, seed=1)
    assert len(caught) == 1
