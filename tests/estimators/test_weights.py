"""What importance samplers say of their weights."""

import math

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim.estimators.conclusions import pareto_shape

from ..support import codes_of, warns


@pytest.mark.parametrize("shape", [-0.5, 0, 0.4, 1.2])
def test_the_pareto_fit_is_near_scipys(shape):
    draws = np.sort(st.genpareto.rvs(shape, size=2000, random_state=1))
    assert pareto_shape(draws) == pytest.approx(st.genpareto.fit(draws, floc=0)[0], abs=0.02)


def exponentials(k, **options):
    """The weights are exactly Pareto, with this shape."""
    return gs.importance_sample(lambda x: 1.0, st.expon(), st.expon(scale=1 - k), seed=1, **options)


def test_k_is_the_tail_index_of_the_weights(backend):
    found = exponentials(0.25, n=200_000, backend=backend)
    assert abs(found.pareto_k - 0.25) < 4 * 1.25 / math.sqrt(3 * math.sqrt(200_000))


@pytest.mark.parametrize("self_normalize", [False, True])
def test_an_infinite_variance_gets_a_warning(self_normalize):
    with pytest.warns(gs.MonteCarloWarning) as raised:
        found = exponentials(0.7, self_normalize=self_normalize)
    assert "heavy_tails" in codes_of(raised)
    assert abs(found.pareto_k - 0.7) < 4 * 1.7 / math.sqrt(3000)


def test_a_proposal_for_a_tail_is_judged_where_it_counts():
    assert gs.importance_sample(lambda x: x > 5, st.norm(), st.norm(5), seed=1).pareto_k < 0
    assert gs.importance_sample(lambda x: x > 4.5, st.norm(), st.expon(4.5), seed=1).pareto_k < 0.5


@pytest.mark.parametrize(
    ("f", "target", "proposal", "share"),
    [
        (lambda x: x * x, st.norm(), st.uniform(-8, 7), 1.5),
        (lambda x: x < -2, st.norm(), st.uniform(-8, 7), 2.7e-14),
        (lambda x: x, lambda x: -0.5 * x * x, st.uniform(-8, 7), 5.3),
        (lambda x: x.sum(), [st.expon()] * 2, [st.expon(), st.uniform(0, 5)], 0.024),
        (lambda x: abs(x) > 6, st.norm(), st.expon(6, 0.2), 1),
        (lambda k: k, st.poisson(3), st.binom(8, 0.4), 0.012),
    ],
)
def test_a_proposal_that_misses_the_support_gets_a_warning(f, target, proposal, share):
    with warns("missed_support") as raised:
        gs.importance_sample(f, target, proposal, n=10**5, seed=1)
    reported = float(str(raised[0].message).split("roughly ")[1].split()[0])
    assert abs(math.log10(reported / share)) < 1


def test_a_target_that_is_undefined_outside_the_proposal_is_not_missed():
    found = gs.importance_sample(lambda x: x, lambda x: math.log(x) - x, st.expon(scale=2), seed=1)
    assert abs(found.value - 2) < 4 * found.stderr


def test_resampling_has_the_same_checks():
    with warns("missed_support"):
        assert (
            gs.sampling.importance_resample(st.norm(), st.uniform(-8, 7), 10, seed=1).pareto_k < 0
        )
    with warns("heavy_tails"):
        gs.sampling.importance_resample(st.expon(), st.expon(scale=0.25), 10, seed=1)
