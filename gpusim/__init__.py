"""Monte Carlo from plain NumPy functions, fused into one kernel for CUDA, CPU vectors or NumPy.

Every call takes these options:

    seed      An integer. With none, a fresh one is drawn and recorded in the result.
    backend   "auto", "cuda", "cpu" or "numpy". With none, GPUSIM_BACKEND, or else "auto".
    dtype     "float64" or "float32".
    progress  Whether to show a bar on long work. With none, only on a terminal.

Long ones also take these:

    checkpoint  A file that keeps the work and its result. The same call resumes it, and a larger
                budget extends it. `load` reads it.
    client      A `distributed.Client` or a scheduler's address, whose workers share the work; or
                "gpus", for all of this machine's.

The names in the `__all__` of `gpusim`, and of each module that is among those names, are public.
All else is private.
"""

from importlib import import_module as _import_module

from . import (
    annealing,
    bootstrap,
    credit,
    diagnostics,
    dist,
    generators,
    methods,
    mixtures,
    plots,
    processes,
    samplers,
    sampling,
)
from .chains.mcmc import mcmc
from .chains.run import Run
from .compiler.frontend.function import scan
from .compiler.library.special import logsumexp
from .engine.context import MonteCarloWarning
from .engine.differentiation import grad, with_gradient
from .engine.results.estimate import Estimate, NamedEstimate
from .engine.storage import CheckpointError
from .estimators.expectation import expectation, sample, samples_needed
from .estimators.importance import ImportanceEstimate, importance_sample
from .estimators.integral import IntegralEstimate, integrate
from .estimators.reduction.reduced import ReducedEstimate
from .lattice import IsingGroundState, IsingRun, ising, ising_ground_state
from .loading import load
from .paths import PathEstimate, brownian, path_expectation, simulate
from .tails.probability import TailEstimate, tail_probability
from .tails.quantiles import QuantileEstimate, expected_shortfall, quantile
from .tempering import TemperedRun, parallel_tempering
from .version import __version__

__all__ = [
    "CheckpointError",
    "Estimate",
    "ImportanceEstimate",
    "IntegralEstimate",
    "IsingGroundState",
    "IsingRun",
    "MonteCarloWarning",
    "NamedEstimate",
    "PathEstimate",
    "QuantileEstimate",
    "ReducedEstimate",
    "Run",
    "TailEstimate",
    "TemperedRun",
    "__version__",
    "annealing",
    "bootstrap",
    "brownian",
    "credit",
    "diagnostics",
    "dist",
    "expectation",
    "expected_shortfall",
    "generators",
    "grad",
    "importance_sample",
    "integrate",
    "ising",
    "ising_ground_state",
    "load",
    "logsumexp",
    "markov",
    "mcmc",
    "methods",
    "mixtures",
    "parallel_tempering",
    "path_expectation",
    "plots",
    "processes",
    "quantile",
    "reversible_jump",
    "sample",
    "samplers",
    "samples_needed",
    "sampling",
    "scan",
    "simulate",
    "tail_probability",
    "with_gradient",
]


def __getattr__(name: str) -> object:
    # These import scipy.sparse, which would slow every start.
    if name in ("markov", "reversible_jump"):
        return _import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
