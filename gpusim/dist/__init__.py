"""Distributions to draw from and to use inside models. Conventions are SciPy's."""

from .base import Distribution
from .categories import Categorical, Dirichlet, Multinomial
from .composition import Composition
from .copula import GaussianCopula
from .counts import Bernoulli, Binomial, Geometric, NegativeBinomial, Poisson
from .exponential import Exponential, Gumbel, Pareto, Rayleigh, Weibull
from .gamma import Beta, ChiSquared, Gamma, InverseGamma
from .inversion import Inversion
from .mixture import Mixture
from .multivariate_normal import MultivariateNormal
from .normal import LogNormal, Normal
from .symmetric import Cauchy, Laplace, Logistic, StudentT
from .tabulated import Tabulated
from .transformed import Transformed
from .truncated_normal import TruncatedNormal
from .uniform import Uniform

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Cauchy",
    "ChiSquared",
    "Composition",
    "Dirichlet",
    "Distribution",
    "Exponential",
    "Gamma",
    "GaussianCopula",
    "Geometric",
    "Gumbel",
    "InverseGamma",
    "Inversion",
    "Laplace",
    "LogNormal",
    "Logistic",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Pareto",
    "Poisson",
    "Rayleigh",
    "StudentT",
    "Tabulated",
    "Transformed",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
]
