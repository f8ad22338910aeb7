"""gpusim fuses Monte Carlo on plain NumPy functions into one kernel, for CUDA, CPU or NumPy.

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
from typing import TYPE_CHECKING

from . import old_pickles as _old_pickles
from .version import __version__

if TYPE_CHECKING:
    from . import (
        annealing,
        bootstrap,
        credit,
        diagnostics,
        dist,
        generators,
        markov,
        methods,
        mixtures,
        plots,
        processes,
        reversible_jump,
        samplers,
        sampling,
    )
    from .chains.mcmc import mcmc
    from .chains.run import Run
    from .coded_warnings import MonteCarloWarning
    from .compiler import logsumexp, scan
    from .engine.differentiation import grad, with_gradient
    from .engine.results.estimate import Estimate, NamedEstimate
    from .engine.storage.files import CheckpointError
    from .estimators.expectation import expectation, sample, samples_needed
    from .estimators.importance import ImportanceEstimate, importance_sample
    from .estimators.integral import IntegralEstimate, integrate
    from .estimators.reduction.reduced import ReducedEstimate
    from .lattice.ground_state import IsingGroundState, ising_ground_state
    from .lattice.ising import IsingRun, ising
    from .loading import load
    from .paths import PathEstimate, brownian, path_expectation, simulate
    from .tails.probability import TailEstimate, tail_probability
    from .tails.quantiles import QuantileEstimate, expected_shortfall, quantile
    from .tempering import TemperedRun, parallel_tempering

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


# A name's module is imported when the name is first used, so a program loads only the methods that
# it calls. The other public names are modules themselves.
_MODULES = {
    "CheckpointError": "engine.storage.files",
    "Estimate": "engine.results.estimate",
    "ImportanceEstimate": "estimators.importance",
    "IntegralEstimate": "estimators.integral",
    "IsingGroundState": "lattice",
    "IsingRun": "lattice",
    "MonteCarloWarning": "coded_warnings",
    "NamedEstimate": "engine.results.estimate",
    "PathEstimate": "paths",
    "QuantileEstimate": "tails.quantiles",
    "ReducedEstimate": "estimators.reduction.reduced",
    "Run": "chains.run",
    "TailEstimate": "tails.probability",
    "TemperedRun": "tempering",
    "brownian": "paths",
    "expectation": "estimators.expectation",
    "expected_shortfall": "tails.quantiles",
    "grad": "engine.differentiation",
    "importance_sample": "estimators.importance",
    "integrate": "estimators.integral",
    "ising": "lattice",
    "ising_ground_state": "lattice",
    "load": "loading",
    "logsumexp": "compiler",
    "mcmc": "chains.mcmc",
    "parallel_tempering": "tempering",
    "path_expectation": "paths",
    "quantile": "tails.quantiles",
    "sample": "estimators.expectation",
    "samples_needed": "estimators.expectation",
    "scan": "compiler",
    "simulate": "paths",
    "tail_probability": "tails.probability",
    "with_gradient": "engine.differentiation",
}

_old_pickles.register()


def __getattr__(name: str) -> object:
    if name in _MODULES:
        globals()[name] = getattr(_import_module(f".{_MODULES[name]}", __name__), name)
        return globals()[name]
    if name in __all__:
        return _import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
