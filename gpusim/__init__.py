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
    from .backends.profiling import Profile, profile
    from .chains.mcmc import mcmc
    from .chains.run import Run
    from .coded_warnings import MonteCarloWarning
    from .compiler import logsumexp, scan
    from .engine.differentiation import grad, with_gradient
    from .engine.results.estimate import Estimate, NamedEstimate
    from .engine.storage.files import CheckpointError
    from .estimators.derivatives.result import DerivativeEstimate
    from .estimators.expectation import expectation, sample, samples_needed
    from .estimators.importance import ImportanceEstimate, importance_sample
    from .estimators.integral import IntegralEstimate, integrate
    from .estimators.reduction.reduced import ReducedEstimate
    from .lattice.ground_state import IsingGroundState, ising_ground_state
    from .lattice.ising import IsingRun, ising
    from .loading import load
    from .paths import PathEstimate, brownian, path_expectation, simulate
    from .tails.approximations import ApproximateTail
    from .tails.explanation import FailureRegion
    from .tails.passage import PassageEstimate, passage_probability
    from .tails.probability import tail_probability
    from .tails.quantiles import QuantileEstimate, expected_shortfall, quantile
    from .tails.result import TailEstimate
    from .tempering import TemperedRun, parallel_tempering

__all__ = [
    "ApproximateTail",
    "CheckpointError",
    "DerivativeEstimate",
    "Estimate",
    "FailureRegion",
    "ImportanceEstimate",
    "IntegralEstimate",
    "IsingGroundState",
    "IsingRun",
    "MonteCarloWarning",
    "NamedEstimate",
    "PassageEstimate",
    "PathEstimate",
    "Profile",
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
    "passage_probability",
    "path_expectation",
    "plots",
    "processes",
    "profile",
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
_NAMES_BY_MODULE = {
    "backends.profiling": ["Profile", "profile"],
    "chains.mcmc": ["mcmc"],
    "chains.run": ["Run"],
    "coded_warnings": ["MonteCarloWarning"],
    "compiler": ["logsumexp", "scan"],
    "engine.differentiation": ["grad", "with_gradient"],
    "engine.results.estimate": ["Estimate", "NamedEstimate"],
    "engine.storage.files": ["CheckpointError"],
    "estimators.derivatives.result": ["DerivativeEstimate"],
    "estimators.expectation": ["expectation", "sample", "samples_needed"],
    "estimators.importance": ["ImportanceEstimate", "importance_sample"],
    "estimators.integral": ["IntegralEstimate", "integrate"],
    "estimators.reduction.reduced": ["ReducedEstimate"],
    "lattice": ["IsingGroundState", "IsingRun", "ising", "ising_ground_state"],
    "loading": ["load"],
    "paths": ["PathEstimate", "brownian", "path_expectation", "simulate"],
    "tails.approximations": ["ApproximateTail"],
    "tails.explanation": ["FailureRegion"],
    "tails.passage": ["PassageEstimate", "passage_probability"],
    "tails.probability": ["tail_probability"],
    "tails.result": ["TailEstimate"],
    "tails.quantiles": ["QuantileEstimate", "expected_shortfall", "quantile"],
    "tempering": ["TemperedRun", "parallel_tempering"],
}
_MODULES = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}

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
