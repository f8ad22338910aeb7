"""Several test modules draw from these distributions, each beside its SciPy twin."""

import numpy as np
import scipy.stats as st

from gpusim import dist

ORDINARY = [
    (dist.Uniform(-8, -1), st.uniform(-8, 7)),
    (dist.Normal(2, 3), st.norm(2, 3)),
    (dist.Normal(2, 3, method="polar"), st.norm(2, 3)),
    (dist.LogNormal(mu=1, sigma=0.5), st.lognorm(0.5, scale=np.e)),
    (dist.TruncatedNormal(1, 2, low=0, high=7), st.truncnorm(-0.5, 3, 1, 2)),
    (dist.Exponential(rate=4, loc=1), st.expon(1, 0.25)),
    (dist.Laplace(1, 2), st.laplace(1, 2)),
    (dist.Logistic(1, 2), st.logistic(1, 2)),
    (dist.Gamma(2.5, rate=2), st.gamma(2.5, scale=0.5)),
    (dist.InverseGamma(3, scale=2), st.invgamma(3, scale=2)),
    (dist.ChiSquared(1), st.chi2(1)),
    (dist.Beta(2, 0.7), st.beta(2, 0.7)),
    (dist.StudentT(3, 1, 2), st.t(3, 1, 2)),
    (dist.Cauchy(1, 2), st.cauchy(1, 2)),
    (dist.Weibull(1.5, scale=2), st.weibull_min(1.5, scale=2)),
    (dist.Rayleigh(scale=2), st.rayleigh(scale=2)),
    (dist.Gumbel(1, 2), st.gumbel_r(1, 2)),
    (dist.Pareto(2.5, scale=2), st.pareto(2.5, scale=2)),
    (dist.Bernoulli(0.3), st.bernoulli(0.3)),
    (dist.Binomial(20, 0.7), st.binom(20, 0.7)),
    (dist.Geometric(0.2), st.geom(0.2)),
    (dist.NegativeBinomial(2.5, 0.3), st.nbinom(2.5, 0.3)),
    (dist.Poisson(3.5), st.poisson(3.5)),
    (dist.Categorical([0.2, 0, 0.5, 0.3]), st.rv_discrete(values=([0, 2, 3], [0.2, 0.5, 0.3]))()),
]


def name_of(value):
    return getattr(getattr(value, "dist", None), "name", type(value).__name__) + str(
        getattr(value, "args", "")
    )
