"""Pickles from earlier releases still open, though they name modules that have since moved."""

import sys
from importlib import import_module
from types import ModuleType

# Each former module has its present one, and the classes that a pickle may ask it for.
# `Old=New` marks a class that has also been renamed.
_MOVED = {
    "annealing.result": ("annealing.search", "Minimum"),
    "bootstrap.intervals": ("bootstrap.result", "BootstrapInterval Replicates"),
    "credit.result": ("credit.fourier", "LossDistribution"),
    "diagnostics.intervals": ("diagnostics.effective_size", "MeanInterval"),
    "diagnostics.segments": ("diagnostics.batch_moments", "Segments=BatchMoments"),
    "diagnostics.transients": ("diagnostics.drift", "Stationarity"),
    "dist.composition": ("dist.compound", "Composition"),
    "dist.copula": ("dist.copulas", "GaussianCopula"),
    "dist.exponential": ("dist.elementary", "Exponential Gumbel Pareto Rayleigh Weibull"),
    "dist.inversion": ("dist.transformed", "Inversion"),
    "dist.mixture": ("dist.compound", "Mixture"),
    "dist.symmetric": ("dist.elementary", "Cauchy Laplace Logistic StudentT"),
    "dist.truncated_normal": ("dist.normal", "TruncatedNormal"),
    "dist.uniform": ("dist.elementary", "Uniform"),
    "engine.estimate": ("engine.results.estimate", "Estimate"),
    "engine.history": ("engine.results.estimate", "History=ConvergenceTrace"),
    "engine.intervals": (
        "engine.results.intervals",
        "BinomialInterval BoundInterval ComponentIntervals LogInterval ShareInterval "
        "SkewedInterval StudentInterval",
    ),
    "engine.job": ("coded_warnings", "MonteCarloWarning"),
    "engine.peaks": ("engine.block_tree", "Largest=LargestSamples"),
    "engine.text": ("engine.results.formatting", "Text"),
    "estimators.integration.integral": ("estimators.integral", "IntegralEstimate"),
    "generators.combined": ("generators.families", "Combined"),
    "generators.engine_streams": ("generators.generator", "EngineStreams"),
    "generators.lagged": ("generators.families", "LaggedFibonacci MultiplyWithCarry"),
    "generators.mersenne_twister": ("generators.families", "MersenneTwister"),
    "generators.shift_register": ("generators.families", "ShiftRegister"),
    "generators.spectral": ("generators.congruential", "SpectralTest"),
    "lattice.annealing": ("lattice.ground_state", "IsingGroundState"),
    "lattice.records": ("lattice.measurements", "Histogram"),
    "lattice.result": ("lattice.ising", "IsingRun"),
    "lattice.totals": ("lattice.model", "Units"),
    "mixtures.result": ("mixtures.fitting", "MixtureFit NormalMixtureFit"),
    "paths.bias": ("paths.levels", "IntervalForLimit"),
    "paths.result": ("paths.levels", "LevelRecord PathEstimate"),
    "reversible_jump.jumps": ("reversible_jump.models", "BirthAndDeath Jump"),
    "reversible_jump.model": ("reversible_jump.models", "Model"),
    "reversible_jump.shares": ("reversible_jump.result", "Shares=ModelProbabilities"),
    "samplers.block": ("samplers.composition", "Block"),
    "samplers.bounds": ("samplers.space", "Bounds"),
    "samplers.gibbs": ("samplers.user_proposals", "Gibbs _Conditional"),
    "samplers.hastings": ("samplers.user_proposals", "Independence MetropolisHastings"),
    "samplers.hmc": ("samplers.hamiltonian", "HMC"),
    "samplers.mala": ("samplers.hamiltonian", "MALA"),
    "samplers.named_estimate": ("engine.results.estimate", "NamedEstimate"),
    "samplers.randomness": ("samplers.random", "Random"),
    "samplers.run": ("chains.run", "Run"),
    "samplers.verdict": ("chains.convergence", "Verdict=Convergence"),
    "tails.window": ("tails.order_statistics", "OrderInterval Window=OrderStatisticBuffer"),
}


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> type:
        module, classes = _MOVED[self.__name__.removeprefix("gpusim.")]
        present = {each.split("=")[0]: each.split("=")[-1] for each in classes.split()}
        if name not in present:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"gpusim.{module}"), present[name])


def register() -> None:
    """Put a stand-in for each former module where `pickle` will look for it."""
    for name in _MOVED:
        sys.modules.setdefault(f"gpusim.{name}", _FormerModule(f"gpusim.{name}"))
