"""A mean has derivatives by its inputs' parameters and by its args, on every route."""

import dataclasses
import pickle
from collections import namedtuple
from functools import partial

import numpy as np
import pytest
import scipy.stats as st
from scipy import special

import gpusim as gs

from ..support import as_plain, assert_within_error, warns
from .checks import assert_derivatives

D = gs.dist
LR = "likelihood_ratio"


def mean(f, inputs, **options):
    return partial(gs.expectation, f, inputs, **{"n": 50_000, "backend": "numpy"} | options)


# Each has a function, inputs, a formula, and each setting's value and estimator.
CASES = {
    "gamma": (
        lambda x: x**2,
        st.gamma(3, scale=2),
        lambda a, scale: a * (a + 1) * scale**2,
        {"a": (3, LR), "scale": (2, "pathwise")},
    ),
    "the ends of a uniform": (
        lambda x: x > 0.7,
        D.Uniform(0, 2),
        lambda low, high: (high - 0.7) / (high - low),
        {"low": (0, "differences"), "high": (2, "differences")},
    ),
    "an exponential's start": (
        lambda x: x > 2,
        st.expon(),
        lambda loc, scale: np.exp((loc - 2) / scale),
        {"loc": (0, "differences"), "scale": (1, LR)},
    ),
    "a mixture of uniforms": (
        lambda x: x > 1.5,
        D.Mixture([D.Uniform(0, 3), D.Uniform(1, 2)]),
        lambda high: 0.25 + 0.5 * (high - 1.5) / (high - 1),
        {"components.1.high": (2, "differences")},
    ),
    "a count beside a normal": (
        lambda x: x[0] ** 2 * x[1],
        [st.poisson(3), st.norm(2, 1)],
        lambda mu, loc: (mu + mu**2) * loc,
        {"0.mu": (3, LR), "1.loc": (2, "pathwise")},
    ),
    "rare failures": (
        lambda x: x.sum() > 0,
        [st.bernoulli(0.01)] * 5,
        lambda p: 1 - (1 - p) * 0.99**4,
        {"0.p": (0.01, LR)},
    ),
    "a table": (
        lambda x: x,
        st.skewnorm(2),
        lambda a, scale: st.skewnorm(a, scale=scale).mean(),
        {"a": (2, "differences"), "scale": (1, "pathwise")},
    ),
    "a copula": (
        lambda x: (x > 0).all(),
        D.GaussianCopula([[1, 0.5], [0.5, 1]], [st.norm()] * 2),
        lambda rho: 0.25 + np.arcsin(rho) / (2 * np.pi),
        {"correlation.0.1": (0.5, LR)},
    ),
    "a covariance that is zero": (
        lambda x: x[0] * x[1],
        st.multivariate_normal([1, 2], np.eye(2)),
        lambda cov, first: cov + 2 * first,
        {"cov.0.1": (0, "differences"), "mean.0": (1, "pathwise")},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_parameters_of_inputs(name):
    f, inputs, formula, named = CASES[name]
    settings, methods = ({f"inputs.{k}": own[part] for k, own in named.items()} for part in (0, 1))
    assert_derivatives(mean(f, inputs), formula, settings, methods)


def test_a_density_with_a_kink_takes_no_second_likelihood_ratio():
    twice = ("inputs.loc", "inputs.loc")
    run = mean(lambda x: x > 1, st.laplace(), n=10**6, backend=None)
    assert_derivatives(
        run, lambda loc: np.exp(loc - 1) / 2, {twice[0]: 0.0}, {twice: "differences"}, 0.5
    )


def test_a_step_follows_the_spread_and_not_the_size_of_a_number():
    twice, density = ("inputs.loc", "inputs.loc"), st.norm.pdf(1)
    run = mean(lambda x, k: x > k, st.norm(1e6, 1), args=(1e6 + 1,))
    found = run(derivatives=["inputs.loc", "args.k", twice], seed=1).derivatives
    for key, exact in (("inputs.loc", density), ("args.k", -density), (twice, density)):
        assert_within_error(found[key], exact, at_most=0.05)


@pytest.mark.parametrize("method", ["antithetic", "stratified", "latin_hypercube", "sobol"])
def test_variance_reduction_serves_the_derivatives_too(method):
    run = mean(lambda x, k: np.exp(k * x), st.norm(0, 1), args=(0.5,), n=2**13)
    settings = {"inputs.loc": 0.0, "args.0": 0.5}
    methods = dict.fromkeys(settings, "pathwise")
    plain, reduced = (
        assert_derivatives(
            run, lambda m, k: np.exp(k * m + k * k / 2), settings, methods, method=each
        )
        for each in ("plain", method)
    )
    assert reduced.derivatives["inputs.loc"].stderr < 0.7 * plain.derivatives["inputs.loc"].stderr


def test_arrays_keep_their_axes():
    w, scales = np.array([1.0, 2.0, 3.0]), np.array([0.5, 1.0])

    def f(x, w):
        return np.array([np.sum(w) * x[0] ** 2, w @ w * x[1] ** 2]) / np.sum(w / w.sum())

    keys = ["args.w", "inputs.scale", ("args.w", "inputs.scale"), "args.w.1"]
    found = mean(f, D.Normal(0, scales), args=(w,))(derivatives=keys, seed=1).derivatives
    by_w = np.array([np.ones(3), 2 * w])
    assert_within_error(found["args.w"], by_w * scales[:, None] ** 2, at_most=0.1)
    assert_within_error(found["args.w.1"], by_w[:, 1] * scales**2, at_most=0.1)
    assert_within_error(found["inputs.scale"], np.diag(2 * scales * [6, 14]), at_most=0.3)
    assert_within_error(
        found[keys[2]], by_w[:, :, None] * np.diag(2 * scales)[:, None], at_most=0.1
    )


def test_work_on_the_host_is_differentiated_too():
    """Each weight moves every share, so each must be moved on its own."""
    w, means = np.arange(1.0, 7), np.arange(6.0) ** 2
    run = mean(lambda x, w: special.softmax(w / 4) @ x, D.Normal(means, 1), args=(w,))
    shares = special.softmax(w / 4)
    exact = shares * (means - shares @ means) / 4
    assert_within_error(
        run(derivatives=["args.0"], seed=1).derivatives["args.0"], exact, at_most=1e-3
    )


def test_many_inputs_each_have_their_own():
    keys, sizes = [f"inputs.{i}.scale" for i in range(12)], 1 + np.arange(12) / 4
    found = mean(lambda x: x @ x, [st.norm(0, size) for size in sizes])(derivatives=keys, seed=1)
    for key, size in zip(keys, sizes, strict=True):
        assert_within_error(found.derivatives[key], 2 * size, at_most=0.1)


def test_an_argument_that_a_functions_own_derivative_ignores():
    run = mean(lambda x, a: special.gammainc(a, x), st.expon(), args=(2.0,), n=4000)
    assert_derivatives(run, lambda a: 0.5**a, {"args.0": 2.0}, {"args.0": "differences"})
    own = gs.with_gradient(lambda x, a: a * x * x, lambda x, a: 2 * a * x)
    assert_derivatives(
        mean(own, st.norm(), args=(2.0,)), lambda a: a, {"args.0": 2.0}, {"args.0": "differences"}
    )


@dataclasses.dataclass
class Terms:
    rate: float


@pytest.mark.parametrize(
    ("f", "args", "path"),
    [
        (lambda x, p: p["rate"] ** 2 * x, ({"rate": 3},), "args.p.rate"),
        (lambda x, p: p.rate**2 * x, (Terms(3),), "args.0.rate"),
        (lambda x, p: p.rate**2 * x, (namedtuple("Pair", "other rate")("a", 3),), "args.0.rate"),
        (lambda x, p: p[1] ** 2 * x, ([1, 3],), "args.0.1"),
        (partial(lambda x, *, rate: rate**2 * x, rate=3), (), "args.rate"),
    ],
)
def test_a_path_goes_into_containers(f, args, path):
    found = mean(f, st.norm(1, 1), args=args, n=2000)(derivatives={"slope": path}, seed=1)
    assert_within_error(found.derivatives["slope"], 6, at_most=0.2)


@pytest.mark.filterwarnings("ignore:f runs as plain Python")
def test_a_model_in_plain_python():
    run = mean(lambda x, a: a * as_plain(x) ** 2, st.norm(1, 2), args=(3,), n=3000)
    methods = {"inputs.loc": LR, "args.a": "differences"}
    assert_derivatives(
        run, lambda m, a: a * (m * m + 4), {"inputs.loc": 1.0, "args.a": 3.0}, methods
    )


@pytest.mark.long
def test_a_simulator():
    def simulator(x, rng, mean):
        return x * rng.poisson(mean) ** 2 > 0

    settings = {"inputs.loc": 0.5, "args.mean": 2.0}
    run = mean(simulator, st.norm(0.5), args=(2.0,), backend=None, n=200_000)
    methods = dict(zip(settings, (LR, "differences"), strict=True))
    assert_derivatives(run, lambda m, mu: special.ndtr(m) * -np.expm1(-mu), settings, methods)


def test_the_value_is_the_one_without_derivatives():
    run = mean(lambda x: np.abs(x).sum(), [st.norm(), st.gamma(2)], seed=1, n=None, rtol=3e-3)
    alone, together = run(), run(derivatives=["inputs.0.scale", "inputs.1.a"])
    assert (together.n, alone.derivatives) == (alone.n, {})
    np.testing.assert_allclose(together.value, alone.value, rtol=1e-12)


def test_a_setting_without_effect_gives_zero_and_one_never_felt_warns():
    run = mean(lambda x, a, k: x + np.maximum(x - k, 0), st.norm(), args=(1.0, 9.0), seed=1)
    unused = run(derivatives=["args.a"]).derivatives["args.a"]
    assert (unused.value, unused.stderr) == (0, 0)
    with warns("no_variation", about="args.k"):
        assert run(derivatives=["args.k"]).derivatives["args.k"].stderr > 0


@pytest.mark.parametrize(
    ("derivatives", "error", "text"),
    [
        (
            ["inputs.0.mean"],
            ValueError,
            "'inputs.0.mean' names no setting.* inputs.0.loc, inputs.0.sc",
        ),
        (["process.x0"], ValueError, "choices are inputs.0.loc, .*args.0, args.1"),
        (["inputs.0"], ValueError, "names no setting; the choices are inputs.0.loc"),
        (["args.1.3"], ValueError, r"args.1 has shape \(3,\)"),
        (["inputs.1.n"], ValueError, "inputs.1.n cannot be moved a little each way .*whole"),
        (["args.0"], ValueError, "args.0 cannot be moved"),
        ([("args.0",) * 3], TypeError, "a pair of them"),
        (3, TypeError, "a list of paths"),
    ],
)
def test_a_bad_path_is_refused_with_the_choices(derivatives, error, text):
    def f(x, count, w):
        return sum(w[i] * x[0] for i in range(count)) + x[1]

    with pytest.raises(error, match=text):
        mean(f, [st.norm(), st.binom(5, 0.3)], args=(2, np.ones(3)))(derivatives=derivatives)


def test_what_cannot_be_given_is_refused():
    with pytest.raises(ValueError, match="differences in 40 directions"):
        mean(lambda x, k: (x > k).sum(), st.norm(), args=(np.zeros(40),))(derivatives=["args.k"])
    stock = gs.processes.GBM(1, 0, 1)
    with pytest.raises(ValueError, match="multilevel"):
        gs.path_expectation(
            np.sum, stock, [1], method="multilevel", rtol=0.1, derivatives=["process.x0"]
        )


def test_they_are_shown_stored_and_resumed(tmp_path):
    keys = ["inputs.loc", "args.0", ("inputs.loc", "inputs.loc")]
    run = mean(lambda x, k: x > k, st.norm(), args=(1.0,), derivatives=keys, seed=1)
    whole, path = run(), tmp_path / "run.npz"
    run(n=20_000, checkpoint=path)
    resumed = run(checkpoint=path)
    for other in (resumed, gs.load(path), pickle.loads(pickle.dumps(whole))):
        assert [(k, d.value, d.stderr, d.ci(), d.method) for k, d in other.derivatives.items()] == [
            (k, d.value, d.stderr, d.ci(), d.method) for k, d in whole.derivatives.items()
        ]
    assert f"derivative by args.0: {whole.derivatives['args.0']}" in whole._repr_html_()


def test_many_derivatives_take_their_errors_from_batches(backend):
    sizes = np.linspace(1, 2, 50)
    run = mean(lambda x: x @ x, D.Normal(0, sizes), n=20_001, seed=1, backend=backend)
    alone, found = run(), run(derivatives=["inputs.scale", "inputs.scale.7"])
    assert (found.value, found.stderr) == (alone.value, alone.stderr)
    slopes = found.derivatives["inputs.scale"]
    assert_within_error(slopes, 2 * sizes)
    np.testing.assert_allclose(slopes.stderr, 2 * sizes * np.sqrt(2 / 20_000), rtol=0.1)
    assert found.derivatives["inputs.scale.7"].value == slopes.value[7]
