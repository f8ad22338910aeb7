"""Ising models. Private, but for the names that `gpusim` takes from here."""

from .ground_state import IsingGroundState, ising_ground_state
from .ising import IsingRun, ising

__all__ = ["IsingGroundState", "IsingRun", "ising", "ising_ground_state"]
