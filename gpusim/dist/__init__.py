"""These distributions can be drawn from, and used inside models. Conventions are SciPy's."""

from .archimedean import ClaytonCopula, FrankCopula, GumbelCopula
from .base import Distribution
from .categories import Categorical, Dirichlet, Multinomial
from .compound import Composition, Mixture
from .copulas import GaussianCopula, StudentCopula
from .counts import Bernoulli, Binomial, Geometric, NegativeBinomial, Poisson
from .elementary import (
    Cauchy,
    Exponential,
    Gumbel,
    Laplace,
    Logistic,
    Pareto,
    Rayleigh,
    StudentT,
    Uniform,
    Weibull,
)
from .gamma import Beta, ChiSquared, Gamma, InverseGamma
from .multivariate_normal import MultivariateNormal
from .normal import LogNormal, Normal, TruncatedNormal

# Importing this lets models call scipy.stats.
from .scipy_stats import stand_ins  # noqa: F401
from .tabulated import Tabulated
from .transformed import Inversion, Transformed

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Cauchy",
    "ChiSquared",
    "ClaytonCopula",
    "Composition",
    "Dirichlet",
    "Distribution",
    "Exponential",
    "FrankCopula",
    "Gamma",
    "GaussianCopula",
    "Geometric",
    "Gumbel",
    "GumbelCopula",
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
    "StudentCopula",
    "StudentT",
    "Tabulated",
    "Transformed",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
]
