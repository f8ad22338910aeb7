import itertools
import math

import numpy as np
import pytest
import scipy.stats as st
from scipy import special

import gpusim as gs
from gpusim import reversible_jump
from gpusim.compiler.frontend.function import TracedFunction
from gpusim.reversible_jump import directed_jumps

from ..by_numba import opaque
from ..support import as_plain, assert_within_error, codes_of, run_plain, run_traced, warns
from .problems import (
    COUNTS,
    SPLIT,
    Problem,
    assert_exact,
    autoregressions,
    merge,
    polynomials,
    rates,
    small_run,
    split,
)

Normal = gs.dist.Normal


def log_exponential(rates):
    return np.sum(-rates / 2 - math.log(2))


@pytest.mark.long
def test_a_split_and_a_merge_on_every_back_end(backend):
    problem = Problem(rates(log_exponential).models, np.zeros(2), [2, [2, 2]])
    run = small_run(problem.models, chains=128, draws=150, warmup=60, backend=backend)
    assert_exact(run, problem, at_most=0.01)


def normals(weights=(1, 2, 3)):
    """Normalised densities in 0, 1 and 2 dimensions, so that the weights are the answer."""
    skewed = gs.dist.MultivariateNormal([1.0, -2.0], [[1.0, 0.6], [0.6, 0.5]])
    models = {
        "none": reversible_jump.Model(lambda x: 0.0, [], weight=weights[0]),
        "one": reversible_jump.Model(
            lambda x: Normal(0.5, 2).logpdf(x[0]), [0.0], weight=weights[1]
        ),
        "two": reversible_jump.Model(skewed.logpdf, [0.0, 0.0], weight=weights[2]),
    }
    return Problem(models, np.zeros(3), [[], [0.5], [1, -2]])


@pytest.mark.long
def test_automatic_jumps_on_every_back_end(backend):
    run = small_run(normals().models, "auto", chains=128, draws=100, backend=backend)
    assert_exact(run, normals(), at_most=0.006)


@pytest.mark.long
def test_the_order_of_a_polynomial():
    problem = polynomials()
    run = reversible_jump.sample(problem.models, draws=500, seed=1)
    assert_exact(run, problem, at_most=0.001)
    assert_within_error(run.log_bayes_factor(1, 3), np.subtract(*problem.log_evidences[[1, 3]]))
    # No chain is seen in the constant model, whose probability is 8e-9.
    assert run.probabilities[0].value == 0 < run.probabilities[0].ci()[1] < 1e-4
    assert np.isnan(run.mean[0]["variance"].value)
    assert run.draws[0]["beta"].shape == (0, 1)
    assert "below" in run.summary()
    with warns("few_visits", about="model 0 .* 0 "):
        assert run.log_bayes_factor(1, 0).stderr == math.inf


@pytest.mark.long
def test_the_order_of_an_autoregression_by_births_and_deaths():
    problem = autoregressions()
    births = reversible_jump.BirthAndDeath(lambda p: {"beta": Normal(-0.1, np.sqrt(p["variance"]))})
    assert_exact(
        reversible_jump.sample(problem.models, births, draws=500, seed=1), problem, at_most=0.002
    )


def test_births_from_nothing_and_of_several_with_unlike_numbers_of_jumps():
    jumps = [
        reversible_jump.BirthAndDeath(Normal(-1, 2)),
        reversible_jump.BirthAndDeath([Normal(1, 2), st.t(3, -2)], models=["none", "two"]),
        reversible_jump.Jump(
            "two",
            "one",
            lambda y: (y[1:] + 2, y[0]),
            lambda x, v: [v, x[0] - 2],
            back_auxiliary=lambda x: Normal(1 + 1.2 * x[0], 1),
        ),
    ]
    run = small_run(normals().models, jumps, chains=1024, method="mala")
    assert_exact(run, normals(), at_most=0.002)
    assert_within_error(run.log_bayes_factor("two", "none"), 0, at_most=0.01)


@pytest.mark.long
def test_named_values_that_are_discrete_bounded_or_new():
    def small(p):
        return gs.dist.Poisson(3).logpdf(p["n"]) + gs.dist.Beta(2, 5).logpdf(p["share"])

    def large(p):
        rest = gs.dist.Gamma(3).logpdf(p["share"]) + gs.dist.Poisson(2).logpdf(p["n"])
        return rest + gs.dist.Binomial(4, 0.3).logpdf(p["k"])

    bounds = {"n": (0, None), "share": (0, 1)}
    wider = {"n": (0, None), "share": (0, None), "k": (0, 4)}
    models = [
        reversible_jump.Model(small, {"n": 1, "share": 0.5}, bounds=bounds, discrete="n"),
        reversible_jump.Model(
            large, {"k": 1, "share": 1.0, "n": 1}, bounds=wider, discrete=["n", "k"]
        ),
    ]

    def forward(p, u):
        stretch = 5 if u["k"] > 1 else 2
        return {"k": u["k"], "share": stretch * p["share"] / (1 - p["share"]), "n": p["n"]}

    def backward(p):
        odds = p["share"] / (5 if p["k"] > 1 else 2)
        return {"n": p["n"], "share": odds / (1 + odds)}, {"k": p["k"]}

    jumps = [
        reversible_jump.Jump(0, 1, forward, backward, auxiliary={"k": st.poisson(1)}),
        reversible_jump.BirthAndDeath(st.binom(4, 0.5)),
    ]
    means = [{"n": 3, "share": 2 / 7}, {"k": 1.2, "share": 3, "n": 2}]
    run = small_run(models, jumps, chains=1024)
    assert_exact(run, Problem(dict(enumerate(models)), np.zeros(2), means), at_most=0.003)
    assert run.draws[1]["k"].dtype.kind == "i"


def test_splitting_a_component_of_a_mixture():
    """One model has a bound and the other has none, so their values and positions differ."""
    data = np.array([-1.2, -0.8, 0.1, 0.3, 1.9, 2.2, 2.9])

    def two(p):
        each = Normal(p["means"][:, None], 1).logpdf(data)
        mixed = np.logaddexp(np.log(p["share"]) + each[0], np.log1p(-p["share"]) + each[1])
        return Normal(0, 3).logpdf(p["means"]).sum() + mixed.sum()

    def divide(mean, u):
        share, gap = u
        return {"share": share, "means": np.array([mean - gap * (1 - share), mean + gap * share])}

    def join(p):
        (first, second), share = p["means"], p["share"]
        return share * first + (1 - share) * second, (share, second - first)

    # The evidence sums over the ways to share the data out, each of which is conjugate.
    def evidence(part):
        return st.multivariate_normal(cov=np.eye(len(part)) + 9).pdf(part) if len(part) else 1

    shared_out = sum(
        special.beta(1 + sum(mask), 8 - sum(mask)) * evidence(data[mask]) * evidence(data[~mask])
        for mask in np.array(list(itertools.product([False, True], repeat=7)))
    )
    models = {
        1: reversible_jump.Model(
            lambda mean: Normal(0, 3).logpdf(mean) + Normal(mean).logpdf(data).sum(), 0.0
        ),
        2: reversible_jump.Model(two, {"share": 0.5, "means": [0, 1]}, bounds={"share": (0, 1)}),
    }
    jump = reversible_jump.Jump(1, 2, divide, join, auxiliary=[st.beta(2, 2), st.norm(0, 3)])
    means = [data.sum() / (7 + 1 / 9), {"share": 0.5}]
    problem = Problem(models, np.log([evidence(data), shared_out]), means)
    assert_exact(small_run(models, jump, chains=1024), problem, at_most=0.002)


def test_models_with_no_unknowns_do_not_alternate():
    models = [
        reversible_jump.Model(lambda x: -5000.0, []),
        reversible_jump.Model(lambda p: -5000.0, {}),
    ]
    assert_within_error(small_run(models, "auto", thin=2).probabilities[0], 0.5, at_most=0.01)


def test_float32_with_large_constants():
    models = {
        "a": reversible_jump.Model(lambda x: Normal(3, 2).logpdf(x) + 1e8, 0.0),
        "b": reversible_jump.Model(lambda x: Normal(1, 1).logpdf(x).sum() + (1e8 + 1), [0.0, 0.0]),
    }
    run = small_run(
        models, reversible_jump.BirthAndDeath(Normal(1, 2)), dtype="float32", chains=1024
    )
    assert_exact(run, Problem(models, np.array([0, 1]), [3, [1, 1]]), at_most=0.003)


@pytest.mark.long
def test_functions_that_cannot_be_traced():
    def compiled(rate):
        logs = 2 * math.log(3) + math.lgamma(5) + math.lgamma(12)
        return 16 * math.log(opaque(rate)) - 7 / 3 * rate - logs

    def in_python(rates):
        assert (as_plain(rates) > 0).all()
        return st.gamma.logpdf(rates, 2, scale=3).sum(1) + st.poisson.logpmf(COUNTS, rates).sum(1)

    one = reversible_jump.Model(compiled, 5.0, bounds=(0, None))
    with warns("compiled_by_numba"):
        run = small_run(rates().models | {"one": one})
    assert run.route == "numba"
    assert_exact(run, rates(), at_most=0.004)
    models = {
        "one": one,
        "two": reversible_jump.Model(in_python, [5, 5], bounds=(0, None), vectorized=True),
    }
    jump = reversible_jump.Jump(
        "one",
        "two",
        lambda x, u: [x / math.exp(as_plain(u)), x * math.exp(u)],
        merge,
        auxiliary=SPLIT.auxiliary,
        log_jacobian=lambda x, u: np.log(2 * x),
    )
    with warns("compiled_by_numba", "plain_python"):
        run = small_run(models, jump, chains=64, draws=150, warmup=60)
    assert_exact(run, rates(), at_most=0.01)


def test_a_seldom_visited_model_has_an_interval_that_covers():
    problem = rates(weight=2e-4)
    run = small_run(problem.models)
    assert 0 < run.visits["one"] < 30
    assert_exact(run, problem, at_most=0.002)
    assert run.probabilities["one"].ci()[1] < 1e-3
    assert run.mean["one"].warnings[-1].code == "few_visits"


@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
@pytest.mark.parametrize(("centre", "dtype"), [(2_450_000.0, "float64"), (2000.0, "float32")])
def test_maps_that_are_not_inverses_are_seen_far_from_zero(centre, dtype):
    models = [
        reversible_jump.Model(gs.dist.Normal(centre, scale).logpdf, centre) for scale in (0.3, 0.6)
    ]
    jump = reversible_jump.Jump(0, 1, lambda x: centre + 2 * (x - centre), lambda y: y)
    run = small_run(models, jump, dtype=dtype)
    assert "jumps_not_inverse" in codes_of(run.warnings)
    assert not run.converged


def test_maps_that_are_inverses_only_in_part_are_still_right():
    def fold(rates):
        mean, u = merge(rates)
        return mean, np.maximum(u, -0.1)

    problem = Problem(rates(log_exponential).models, np.zeros(2), [2, [2, 2]])
    jump = reversible_jump.Jump("one", "two", split, fold, auxiliary=SPLIT.auxiliary)
    with warns("jumps_not_inverse", about="from .* at x = "):
        run = small_run(problem.models, jump, chains=1024)
    assert not run.converged
    assert_exact(run, problem, at_most=0.004)


@pytest.mark.parametrize(
    ("function", "size"),
    [
        (lambda x: np.array([x[3] * np.exp(x[0]), x[1] * x[2], x[1] - x[2] ** 3, x[3]]), 4),
        (lambda x: np.tanh(np.cumsum(x))[::-1], 5),
        (lambda x: np.concatenate([x[2:] * x[0], x[:2] + x[:2].sum() ** 3]), 40),
    ],
)
def test_jacobians_from_the_graph_match_differences(function, size):
    places, points = np.arange(size), np.random.default_rng(0).uniform(0.2, 0.6, (3, size))
    found = directed_jumps.log_determinant(TracedFunction.of(function, (size,)), places, places)
    for point, value in zip(points, run_traced("numpy", found, points), strict=True):
        moves = 1e-6 * np.eye(size)
        slopes = (run_plain(function, point + moves) - run_plain(function, point - moves)) / 2e-6
        assert value == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-6)
