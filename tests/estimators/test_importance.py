import numpy as np
import pytest
import scipy.stats as st
from scipy import special

import gpusim as gs
from gpusim.dist import Exponential, MultivariateNormal, Normal, Uniform

from ..support import assert_within_error, warns

LEVEL = 5 * np.sqrt(10)
TAILS = {
    "one dimension": (lambda x: x > 4.5, st.norm(), st.expon(4.5), 3.39767e-6),
    "ten dimensions": (
        lambda x: x.sum() > LEVEL,
        [st.norm()] * 10,
        [st.norm(LEVEL / 10)] * 10,
        2.86652e-7,
    ),
}


@pytest.mark.parametrize("name", TAILS)
def test_tail_probabilities(backend, dtype, name):
    *problem, exact = TAILS[name]
    found = gs.importance_sample(*problem, n=400_000, seed=1, backend=backend, dtype=dtype)
    assert_within_error(found, exact, at_most=0.005 * exact)
    if dtype == "float64":
        reference = gs.importance_sample(*problem, n=400_000, seed=1, backend="numpy")
        assert found.value == pytest.approx(reference.value, rel=1e-9, abs=0)


@pytest.mark.parametrize(("sigmas", "dtype"), [(12, "float32"), (20, "float32"), (36, "float64")])
def test_tails_whose_squares_underflow(sigmas, dtype):
    found = gs.importance_sample(
        lambda x: x > sigmas, Normal(), Normal(sigmas), rtol=0.005, seed=1, dtype=dtype
    )
    assert_within_error(found, st.norm.sf(sigmas), at_most=0.005 * found.value)


def test_a_value_below_the_range_of_a_float_says_so():
    with warns("beyond_float_range"):
        found = gs.importance_sample(lambda x: x > 50, Normal(), Normal(50), n=1e5, seed=1)
    assert found.stderr > 0


def log_gamma(x):
    """Gamma of shape 3, less its constant."""
    return np.where(x > 0, 2 * np.log(x) - x, -np.inf)


@pytest.mark.long
def test_every_figure_equals_its_textbook_formula(backend):
    proposal, options = st.norm(3, 4), {"n": 20_000, "seed": 1, "backend": backend}
    x = gs.sample(proposal, **options)
    with np.errstate(invalid="ignore"):
        w = np.exp(log_gamma(x) - proposal.logpdf(x))
    f = np.stack([x + 1e6, x * x])
    mean = f @ w / w.sum()
    ratio = gs.importance_sample(
        lambda x: np.stack([x + 1e6, x * x]), log_gamma, proposal, **options
    )
    np.testing.assert_allclose(ratio.value, mean, rtol=1e-12)
    np.testing.assert_allclose(
        ratio.stderr, np.sqrt((f - mean[:, None]) ** 2 @ w**2) / w.sum(), rtol=1e-8
    )
    constant = ratio.normalizing_constant
    np.testing.assert_allclose(
        [ratio.ess, constant.value, constant.stderr], [w.sum() ** 2 / (w @ w), w.mean(), st.sem(w)]
    )
    plain = gs.importance_sample(lambda x: x, log_gamma, proposal, self_normalize=False, **options)
    np.testing.assert_allclose([plain.value, plain.stderr], [(x * w).mean(), st.sem(x * w)])


def test_an_unnormalised_target_with_f_undefined_outside_it(backend, dtype):
    found = gs.importance_sample(
        np.log, log_gamma, st.norm(4, 8), n=200_000, seed=1, backend=backend, dtype=dtype
    )
    assert_within_error(found, special.digamma(3), at_most=0.003)
    assert_within_error(found.normalizing_constant, 2, at_most=0.01)
    assert_within_error(found.log_normalizing_constant, np.log(2), at_most=0.005)


def test_log_weights_near_minus_5000(backend, dtype):
    def run(constant):
        return gs.importance_sample(
            lambda x: x, lambda x: constant - 0.5 * (x - 1) ** 2, Normal(0, 2),
            n=50_000, seed=1, backend=backend, dtype=dtype,
        )  # fmt: skip

    shifted, plain = run(-5000.0), run(0.0)
    np.testing.assert_allclose(*([r.value, r.stderr, r.ess] for r in (shifted, plain)), rtol=1e-9)
    assert_within_error(shifted, 1, at_most=0.005)
    assert_within_error(
        shifted.log_normalizing_constant, 0.5 * np.log(2 * np.pi) - 5000, at_most=0.005
    )
    assert shifted.normalizing_constant.warnings[0].code == "beyond_float_range"


def test_correlated_target_and_proposal(backend):
    cov = np.array([[2.0, 1.2], [1.2, 1.0]])
    target, proposal = (
        MultivariateNormal([1, -1], cov),
        MultivariateNormal([0.5, -1], 2 * cov + 0.1),
    )
    found = gs.importance_sample(
        lambda x: np.outer(x, x), target, proposal, n=1e5, seed=1, backend=backend
    )
    assert_within_error(found, cov + np.outer([1, -1], [1, -1]), at_most=0.02)
    assert_within_error(found.normalizing_constant, 1, at_most=0.01)


def test_mixed_lists_as_target_and_proposal():
    target = [Exponential(), Uniform(0, 2), Normal(1)]
    proposal = [Exponential(scale=2), Normal(1), Normal(0, 2)]
    found = gs.importance_sample(lambda x: x, target, proposal, seed=1)
    assert_within_error(found, [1, 1, 1], at_most=0.003)


@pytest.mark.long
@pytest.mark.parametrize("self_normalize", [False, True])
def test_intervals_cover_at_their_stated_rate(self_normalize):
    def covers(seed):
        found = gs.importance_sample(
            lambda x: x > 2,
            Normal(),
            Normal(1, 1.5),
            n=5000,
            self_normalize=self_normalize,
            seed=seed,
        )
        return found.ci(0.8)[0] < st.norm.sf(2) < found.ci(0.8)[1]

    assert st.binomtest(sum(map(covers, range(200))), 200, 0.8).pvalue > 1e-3


@pytest.mark.parametrize("self_normalize", [False, True])
def test_no_hits_give_a_bound_that_holds(self_normalize):
    with pytest.warns(gs.MonteCarloWarning):
        found = gs.importance_sample(
            lambda x: x > 5, Normal(), Normal(-1), n=1e4, self_normalize=self_normalize, seed=1
        )
    assert found.value == 0
    assert st.norm.sf(5) < found.ci()[1] < 0.2


@pytest.mark.may_warn("missed_support")
def test_no_hits_from_a_proposal_that_misses_the_event():
    with warns("no_variation"):
        found = gs.importance_sample(lambda x: x > 0, Normal(), Uniform(-8, -1), n=1e4, seed=1)
    assert found.ci()[1] > 0.5


def test_a_perfect_proposal_gives_the_value():
    with warns("no_variation"):
        found = gs.importance_sample(
            lambda x: x > 30, Exponential(), Exponential(loc=30), n=1e5, seed=1
        )
    assert found.value == pytest.approx(np.exp(-30), rel=1e-12, abs=0)


@pytest.mark.may_warn("heavy_tails")
def test_collapsed_weights_are_reported_in_a_short_run():
    with warns("dominated_variance"):
        gs.importance_sample(
            lambda x: x[0] ** 2, Normal(np.zeros(50)), Normal(np.zeros(50), 2), n=1000, seed=1
        )


@pytest.mark.may_warn("heavy_tails")
def test_uneven_weights_are_reported():
    with warns("low_ess"):
        gs.importance_sample(lambda x: x, lambda x: -0.5 * (x - 7) ** 2, Normal(), n=1e4, seed=1)


@pytest.mark.parametrize(
    ("target", "proposal", "error", "message"),
    [
        (lambda x: np.log(x) - x, Normal(), ValueError, "density is nan at x = -"),
        (Uniform(50, 51), Normal(), ValueError, "zero density under target"),
        (lambda x: np.where(x > 50, 0, -np.inf), Normal(), ValueError, "zero density under target"),
        (Normal([0, 0]), Normal(), ValueError, "must be the same"),
        (lambda x: -x * x, Normal([0, 0]), ValueError, "np.sum"),
        (Normal(), lambda x: -x * x, TypeError, "proposal must be"),
        (st.norm, Normal(), TypeError, "target is a whole family"),
    ],
)
def test_bad_targets_and_proposals(target, proposal, error, message):
    with pytest.raises(error, match=message):
        gs.importance_sample(lambda x: x, target, proposal, n=1000, seed=1)
