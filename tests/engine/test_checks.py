"""Every family refuses one kind of bad argument in one way."""

from fractions import Fraction

import numpy as np
import pytest

import gpusim as gs

GAPPY = np.ma.masked_invalid([0.5, np.nan, 0.25, 1.0, 2.0])
NORMAL = gs.dist.Normal()


@pytest.mark.parametrize(
    "call",
    [
        lambda: gs.dist.Normal(np.ma.masked_greater([0.0, 1e9], 1)),
        lambda: gs.credit.Portfolio(np.ma.masked_greater([1.0, 1e9], 1), -2.0, 0.1),
        lambda: gs.diagnostics.ess(GAPPY),
        lambda: gs.bootstrap.resample(np.mean, GAPPY),
        lambda: gs.mixtures.fit_normal(GAPPY, 1),
    ],
)
def test_a_mask_is_never_dropped(call):
    with pytest.raises(ValueError, match="has masked values"):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: gs.dist.Composition(NORMAL, NORMAL),
        lambda: gs.dist.Transformed(NORMAL, np.exp, "log"),
        lambda: gs.dist.Inversion(ppf=[0, 1]),
        lambda: gs.methods.Control(0.5, 0.5),
        lambda: gs.with_gradient(np.sum, None),
        lambda: gs.mcmc(3.0, {"a": 0.0}),
    ],
)
def test_what_should_be_a_function(call):
    with pytest.raises(TypeError, match="must be a function of"):
        call()


@pytest.mark.parametrize(
    ("level", "error"), [(95, ValueError), (0, ValueError), ("95%", TypeError)]
)
def test_a_level_is_checked_alike(level, error):
    estimate = gs.expectation(lambda x: x, NORMAL, n=100, seed=1, backend="numpy")
    for call in (
        lambda: estimate.ci(level),
        lambda: gs.samples_needed(0.1, rtol=0.1, level=level),
        lambda: gs.diagnostics.mean_interval(np.arange(9.0), level=level),
    ):
        with pytest.raises(error, match="level must"):
            call()


def test_numbers_in_unusual_forms():
    assert gs.dist.Categorical([Fraction(1, 4), Fraction(3, 4)]).p.tolist() == [0.25, 0.75]
    with pytest.raises(ValueError, match="n must be a whole number, at most"):
        gs.sample(NORMAL, 10**400)
    with pytest.raises(ValueError, match="low must be one number"):
        gs.sampling.adaptive_rejection(lambda x: -x, 10, low=[0, 1])


def test_a_huge_wrong_argument_does_not_bury_the_message():
    with pytest.raises(TypeError, match="logp must be a function") as caught:
        gs.mcmc(list(range(100_000)), 0.0)
    assert len(str(caught.value)) < 200
