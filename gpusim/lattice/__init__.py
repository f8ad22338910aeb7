"""This package runs Ising models. It is private, but for the names that `gpusim` takes."""

from .ground_state import IsingGroundState, ising_ground_state
from .ising import IsingRun, ising

__all__ = ["IsingGroundState", "IsingRun", "ising", "ising_ground_state"]
