"""Simulated annealing runs from many starts, with a start in each lane."""

from .minimization import minimize
from .search import Minimum

__all__ = ["Minimum", "minimize"]
