"""This package draws paths of Brownian motion and of stochastic differential equations."""

# Importing this tells derivatives how to reach a process's parameters.
from . import settings  # noqa: F401
from .expectation import path_expectation
from .levels import PathEstimate
from .simulation import brownian, simulate

__all__ = ["PathEstimate", "brownian", "path_expectation", "simulate"]
