"""Parallel tempering is private, but for the two names that `gpusim` takes from here."""

from .parallel import parallel_tempering
from .result import TemperedRun

__all__ = ["TemperedRun", "parallel_tempering"]
