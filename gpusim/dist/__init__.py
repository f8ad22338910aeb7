"""Distributions to draw from and to use inside models. Conventions are SciPy's."""

from .base import Distribution
from .exponential import Exponential
from .multivariate_normal import MultivariateNormal
from .normal import Normal
from .uniform import Uniform

__all__ = ["Distribution", "Exponential", "MultivariateNormal", "Normal", "Uniform"]
