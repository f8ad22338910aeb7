"""These stochastic processes are for `simulate` and `path_expectation`."""

from .paths.gaussian import GBM, Brownian, OrnsteinUhlenbeck
from .paths.jumps import CompoundPoisson, Merton, PoissonProcess
from .paths.process import Process
from .paths.sde import SDE
from .paths.square_root import CIR, Heston

__all__ = [
    "CIR",
    "GBM",
    "SDE",
    "Brownian",
    "CompoundPoisson",
    "Heston",
    "Merton",
    "OrnsteinUhlenbeck",
    "PoissonProcess",
    "Process",
]
