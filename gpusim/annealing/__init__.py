"""Simulated annealing from many starts, a start to a lane."""

from .minimization import minimize
from .search import Minimum

__all__ = ["Minimum", "minimize"]
