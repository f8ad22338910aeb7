"""This package draws paths of Brownian motion and of stochastic differential equations."""

from .expectation import path_expectation
from .levels import PathEstimate
from .simulation import brownian, simulate

__all__ = ["PathEstimate", "brownian", "path_expectation", "simulate"]
