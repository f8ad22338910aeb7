"""Named values, bounds and discrete coordinates."""

import contextlib
import itertools
import math

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim import samplers

from ..by_numba import opaque
from ..problems import targets
from ..problems.targets import quietly
from ..support import as_plain, assert_within_error, warns


def test_named_values_keep_their_structure():
    centre = np.arange(6.0).reshape(2, 3)

    def logp(p, shift):
        return -0.5 * np.sum((p["m"] - centre) ** 2) - 2 * (p["a b"] - shift) ** 2

    init = {"m": np.zeros((2, 3)), "a b": 0}
    run = gs.mcmc(logp, init, args=(7.0,), chains=128, draws=300, seed=1)
    assert (run.draws["m"].shape, run.draws["a b"].shape) == ((128, 300, 2, 3), (128, 300))
    assert_within_error(run.mean["m"], centre, at_most=0.02)
    assert_within_error(run.mean["a b"], 7, at_most=0.01)
    assert run.mean.value["a b"] == pytest.approx(run.draws["a b"].mean())
    assert run.mean.ci()[1]["a b"] == run.mean["a b"].ci()[1]
    assert run.std["a b"] == pytest.approx(0.5, rel=0.03)
    assert "m[1, 2]" in run.summary()
    again = gs.mcmc(logp, run.last, args=(7.0,), warmup=0, seed=2)
    assert again.chains == 128


@pytest.mark.long
@quietly
def test_named_values_take_every_route():
    def by_numba(p):
        return 2 * math.log(opaque(p["s"])) - p["s"] - p["v"][0] ** 2 - (p["v"][1] - 1) ** 2

    def vectorized(p):
        return st.gamma.logpdf(as_plain(p["s"]), 3) - np.sum((p["v"] - [0, 1]) ** 2, axis=1)

    def run(logp, **options):
        options |= {"chains": 8, "draws": 10, "warmup": 10, "bounds": {"s": (0, None)}, "seed": 1}
        return gs.mcmc(logp, {"s": 1.0, "v": np.zeros(2)}, method="slice", **options)

    runs = [
        run(lambda p: 2 * np.log(p["s"]) - p["s"] - np.sum((p["v"] - [0, 1]) ** 2)),
        run(by_numba),
        run(by_numba, backend="numpy"),
        run(vectorized, vectorized=True),
    ]
    assert [each.route for each in runs] == ["traced", "numba", "python", "python"]
    for other in runs[1:]:
        np.testing.assert_allclose(other.draws["v"], runs[0].draws["v"], atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "random_walk"])
def test_each_kind_of_bound_has_its_jacobian(method, dtype):
    def logp(x):
        of_beta = -0.5 * np.log(x[0] - 2) + 2 * np.log(5 - x[0])
        return of_beta + np.log(x[1] + 1) - x[1] + x[2] / 2 - x[3] ** 2 / 2 - 50 * x[4] ** 2

    laws = [st.beta(0.5, 3, 2, 3), st.gamma(2, -1), st.weibull_max(1, 4, 2), st.norm()]
    laws += [st.norm(0, 0.1), st.uniform(-3, 1)]
    bounds = [(2, 5), (-1, None), (-np.inf, 4), None, (-1e6, 1e6), (-3, -2)]
    init = [3, 0, 0, 0, 0, -2.5]
    # A share of 5e-4 of the beta law lies nearer to 2 than float32 can go.
    piles_up = warns("mass_at_bound", about=r"x\[0\]")
    with piles_up if dtype == "float32" else contextlib.nullcontext():
        run = gs.mcmc(logp, init, bounds=bounds, method=method, dtype=dtype, seed=1)
    assert run.method == {"auto": "hmc"}.get(method, method)
    assert_within_error(run.mean, [law.mean() for law in laws], at_most=0.02)
    for law, column in zip(laws, run.last.T, strict=True):
        assert st.kstest(column, law.cdf).pvalue > 1e-4
    np.testing.assert_array_equal(run.last, run.draws[:, -1])


@quietly
def test_logp_is_never_called_outside_the_bounds():
    seen = []

    def logp(x):
        seen.append(as_plain(x))
        return -0.99 * math.log(1 - x)

    options = {"chains": 4, "warmup": 100, "draws": 100, "bounds": (0, 1), "seed": 1}
    for method in ("random_walk", samplers.Independence(st.norm())):
        gs.mcmc(logp, 0.5, method=method, **options)
    assert 0 < min(seen) < 1 - 1e-15 < max(seen) < 1


def test_counts_are_sampled_by_default():
    run = gs.mcmc(gs.dist.Poisson(3.5).logpmf, 0, discrete=True, bounds=(0, 6), seed=1)
    weights = st.poisson(3.5).pmf(range(7))
    assert run.draws.dtype == np.int64
    assert st.chisquare(np.bincount(run.last), 1024 * weights / weights.sum()).pvalue > 1e-4


@pytest.mark.parametrize("discrete", [True, False], ids=["declared", "undeclared"])
def test_an_asymmetric_discrete_proposal(discrete):
    weights = np.array([1.0, 5.0, 2.0, 0.5])
    table = np.array([[1, 6, 2, 1], [3, 1, 1, 5], [1, 1, 4, 4], [7, 1, 1, 1]]) / 10
    method = samplers.MetropolisHastings(lambda k: gs.dist.Categorical(table[k.astype(int)]))
    options = {"method": method, "discrete": discrete, "chains": 8000, "draws": 200, "warmup": 60}
    run = gs.mcmc(lambda k: np.log(weights[k.astype(int)]), 0, seed=1, **options)
    counts = np.bincount(run.last.astype(int))
    assert st.chisquare(counts, 8000 * weights / weights.sum()).pvalue > 1e-4


def test_a_move_on_permutations_matches_enumeration():
    def logp(order):
        return 0.3 * np.sum(order * np.array([0, 1, 3, 2]))

    def swap(order, random):
        i, j = random.integers(4, size=2)
        places = np.arange(4)
        return np.where(
            places == i, order @ (places == j), np.where(places == j, order @ (places == i), order)
        ), 0

    method = samplers.MetropolisHastings(move=swap)
    run = gs.mcmc(logp, np.arange(4), method=method, discrete=True, warmup=100, seed=1)
    orders = np.array(list(itertools.permutations(range(4))))
    exact = np.average(orders, axis=0, weights=np.exp(list(map(logp, orders))))
    assert_within_error(run.mean, exact, at_most=0.005)


def test_a_change_point_with_continuous_rates_matches_enumeration():
    counts = np.array([4, 5, 3, 6, 2, 4, 1, 2, 3, 0, 1, 2])
    times = np.arange(12)

    def logp(p):
        rates = np.where(times < p["k"], p["rates"][0], p["rates"][1])
        return np.sum(counts * np.log(rates) - rates) - np.sum(p["rates"])

    bounds = {"k": (1, 11), "rates": (0, None)}
    run = gs.mcmc(logp, {"rates": [1, 1], "k": 3}, bounds=bounds, discrete="k", chains=256, seed=1)
    k = np.arange(1, 12)
    shapes = 1 + np.array([np.cumsum(counts)[:-1], counts.sum() - np.cumsum(counts)[:-1]])
    rates = np.array([k + 1, 13 - k])
    weights = np.prod(np.vectorize(math.gamma)(shapes) / rates.astype(float) ** shapes, axis=0)
    assert run.method == "cycle(hmc, component_wise)"
    assert_within_error(run.mean["k"], np.average(k, weights=weights), at_most=0.03)
    assert_within_error(run.mean["rates"], np.average(shapes / rates, 1, weights), at_most=0.01)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (
            {"bounds": {"tau": (1, None)}},
            ValueError,
            "every chain: tau is 1.0, and must lie strictly",
        ),
        ({"bounds": {"tua": (0, 1)}}, ValueError, "bounds has 'tua', but the names are"),
        ({"bounds": {"tau": (2, 0)}}, ValueError, r"bounds\['tau'\] must have each low below"),
        ({"bounds": {"tau": (0, np.nan)}}, ValueError, "each low below"),
        ({"bounds": {"tau": 0}}, ValueError, r"must be one \(low, high\) pair"),
        ({"bounds": (0, 1)}, TypeError, "bounds must be a dict"),
        ({"init": [1, 1, 1], "bounds": [(0, 2)] * 2}, ValueError, "each of the 3 coordinates"),
        ({"init": [1, 1], "discrete": "k"}, TypeError, "use indices"),
        ({"init": [1, 1], "discrete": [2]}, ValueError, "there are 2 coordinates"),
        ({"init": [1.5], "discrete": True}, ValueError, "must be a whole number"),
        ({"init": {}}, TypeError, "one or more names"),
        ({"init": {"a": "1"}}, TypeError, r"init\['a'\] must be a real number"),
        ({"init": [{"a": 1}, {"b": 1}]}, ValueError, "the same names"),
        ({"init": {"a": np.ones(8)}, "chains": 8}, ValueError, "give a list of dicts"),
        ({"discrete": "y", "method": "hmc"}, ValueError, "hmc cannot move the discrete y"),
        (
            {"init": [targets.START, {**targets.START, "tau": 0}]},
            ValueError,
            "chains 1: .* tau = 0",
        ),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        gs.mcmc(**{"logp": targets.logp, "init": targets.START, **options})


def test_a_kernel_shows_how_it_was_made():
    kernels = gs.samplers.HMC(0.1, mass="dense").on("a", "b"), gs.samplers.Slice().on(slice(2))
    assert repr(gs.samplers.Cycle(*kernels)) == (
        "Cycle(HMC(0.1, mass='dense').on('a', 'b'), Slice().on(slice(None, 2, None)))"
    )
