"""`logcdf` and `logsf`, and tails whose parameters depend on the point."""

import mpmath as mp
import numpy as np
import pytest

import gpusim as gs
from gpusim import dist

from ..problems.distributions import ORDINARY, name_of
from ..support import finite_differences, run_traced


@pytest.mark.parametrize(("ours", "theirs"), ORDINARY, ids=[name_of(o) for o, _ in ORDINARY])
def test_logarithms_equal_scipys_plain_and_traced(ours, theirs):
    x = np.append(theirs.ppf([1e-4, 0.25, 0.55, 0.999]), [-np.inf, -9, 0, 1, 2.5, np.inf, np.nan])
    for name, tail in (("logcdf", theirs.cdf), ("logsf", theirs.sf)):
        with np.errstate(all="ignore"):
            expected = np.log(tail(x))
        for found in (getattr(ours, name)(x), run_traced("numpy", getattr(ours, name), x)):
            np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-15, err_msg=name)


def upper_gamma(a, x):
    return mp.gammainc(a, x, regularized=True)


def lower_beta(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True)


FAR = [
    (dist.Weibull(2.0).logsf, 30.0, lambda x: mp.exp(-900)),
    (dist.Weibull(2.0).logcdf, 1e-200, lambda x: x * x),
    (dist.Weibull(2.0).logcdf, 10.0, lambda x: 1 - mp.exp(-100)),
    (dist.Rayleigh().logcdf, 1e-200, lambda x: x * x / 2),
    (dist.Exponential(rate=2).logsf, 1e4, lambda x: mp.exp(-2 * x)),
    (dist.Pareto(50).logsf, 1e30, lambda x: x**-50),
    (dist.Gumbel().logsf, 1e3, lambda x: mp.exp(-x)),
    (dist.Gumbel().logcdf, -10.0, lambda x: mp.exp(-mp.exp(-x))),
    (dist.Normal().logsf, 100.0, lambda x: mp.ncdf(-x)),
    (dist.LogNormal().logcdf, 1e-50, lambda x: mp.ncdf(mp.log(x))),
    (dist.TruncatedNormal(low=1).logsf, 60.0, lambda x: mp.ncdf(-x) / mp.ncdf(-1)),
    (dist.TruncatedNormal(low=1).logcdf, 12.0, lambda x: 1 - mp.ncdf(-x) / mp.ncdf(-1)),
    (dist.Laplace().logsf, 1e3, lambda x: mp.exp(-x) / 2),
    (dist.Logistic().logcdf, -1e3, lambda x: mp.exp(x)),
    (dist.Cauchy().logsf, -1e20, lambda x: 0.5 - mp.atan(x) / mp.pi),
    (dist.StudentT(30).logsf, 1e40, lambda x: lower_beta(15, 0.5, 30 / (30 + x * x)) / 2),
    (dist.Gamma(2.5).logsf, 2e3, lambda x: upper_gamma(2.5, x)),
    (dist.Gamma(2.5).logcdf, 100.0, lambda x: 1 - upper_gamma(2.5, x)),
    (dist.InverseGamma(3).logcdf, 1e-4, lambda x: upper_gamma(3, 1 / x)),
    (dist.Beta(200, 3).logcdf, 1e-3, lambda x: lower_beta(200, 3, x)),
    (dist.Poisson(1e3).logcdf, 2.0, lambda k: upper_gamma(k + 1, 1000)),
    (dist.Binomial(5000, 0.5).logsf, 4990.0, lambda k: lower_beta(k + 1, 5000 - k, 0.5)),
    (dist.Binomial(5, logits=900.0).logcdf, 3.0, lambda k: 10 * mp.exp(-1800)),
    (dist.Geometric(0.5).logsf, 5e3, lambda k: 2**-k),
    (dist.Geometric(logits=-900.0).logcdf, 3.0, lambda k: k * mp.exp(-900)),
    (dist.NegativeBinomial(3, 0.5).logsf, 3e3, lambda k: lower_beta(k + 1, 3, 0.5)),
    (dist.Bernoulli(logits=900.0).logcdf, 0.0, lambda k: mp.exp(-900)),
    (dist.Categorical(logits=[0, -900, -2000]).logsf, 0.0, lambda k: mp.exp(-900)),
    (dist.Mixture([dist.Normal(), dist.Laplace()]).logsf, 1e3, lambda x: mp.exp(-x) / 4),
    (dist.Transformed(dist.Normal(), np.exp, np.log).logsf, 1e15, lambda x: mp.ncdf(-mp.log(x))),
]


@pytest.mark.parametrize(
    ("method", "x", "tail"), FAR, ids=[f"{m.__self__!r:.20} {m.__name__}" for m, _, _ in FAR]
)
def test_far_tails(method, x, tail):
    with mp.workdps(100):
        exact = float(mp.log(tail(mp.mpf(x))))
    assert method(x) == pytest.approx(exact, rel=1e-12, abs=0)
    assert run_traced("numpy", method, np.array([x]))[0] == pytest.approx(exact, rel=1e-12, abs=0)


OF_TRACED_PARAMETERS = [
    lambda a, b: dist.Normal(a, b),
    lambda a, b: dist.TruncatedNormal(a, b, low=0),
    lambda a, b: dist.Weibull(a, scale=3 * b),
    lambda a, b: dist.Gamma(a, rate=b),
    lambda a, b: dist.InverseGamma(a, scale=b),
    lambda a, b: dist.Beta(a, b, scale=4),
    lambda a, b: dist.StudentT(a, b),
    lambda a, b: dist.Poisson(a),
    lambda a, b: dist.Binomial(5, logits=a * b),
    lambda a, b: dist.Geometric(b),
    lambda a, b: dist.NegativeBinomial(a, b),
    lambda a, b: dist.Categorical(logits=[a, b, 0, 1]),
    lambda a, b: dist.Mixture([dist.Gamma(a), dist.Logistic(b)], logits=[0, a]),
]


@pytest.mark.parametrize("family", OF_TRACED_PARAMETERS, ids=lambda f: type(f(1, 0.5)).__name__)
def test_tails_with_traced_parameters_and_their_gradients(family):
    def total(theta):
        law, x = family(*theta), np.array([1.0, 2.0])
        return np.sum(law.logcdf(x) + 2 * law.logsf(x) + 3 * law.cdf(x) + 5 * law.sf(x))

    points = np.array([[1.3, 0.4], [6.0, 0.9]])
    found = run_traced("numpy", lambda x: np.append(*gs.grad(total, with_value=True)(x)), points)
    expected = [[total(x), *finite_differences(total, x)] for x in points]
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


def test_a_bad_parameter_at_a_rare_draw_is_not_absorbed():
    def model(x):
        return max(-5.0, dist.Gamma(3.2 + x).logsf(1.0))

    with pytest.raises(ValueError, match="a must be positive"):
        gs.expectation(model, dist.Normal(), n=100_000, seed=1)
