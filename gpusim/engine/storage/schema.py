"""This table declares every name that a stored file may hold, apart from Python's names.

Each stored type has the path of its class, and its stored fields. `stored=attribute` marks a field
that Python knows by another name. So a class or an attribute may be renamed freely, if the table
follows. Changing a stored name takes a new format version and a migration.
"""

import importlib
from typing import Any, NamedTuple

FORMAT_VERSION = 3

_RESULT = "warnings seed backend route interrupted"
_ESTIMATE = (
    f"{_RESULT} value stderr n interval=_interval pilots=_pilots history=_history "
    "largest=_largest at=_at derivatives=_derivatives"
)
_TAIL = (
    f"{_ESTIMATE} thresholds side log_value log_stderr method gain ess pareto_k "
    "explanation=_explanation"
)
_RUN = (
    f"{_RESULT} mean std ess rhat expected converged acceptance_rate divergences stranded "
    "restarted last tuning method chains space=_space labels=_labels verdict=_convergence "
    "segments=_batches entries=_entries recorded=_recorded lp_offset=_lp_offset"
)

_RESULTS = {
    "Estimate": ("engine.results.estimate.Estimate", _ESTIMATE),
    "NamedEstimate": ("engine.results.estimate.NamedEstimate", _ESTIMATE),
    "ImportanceEstimate": (
        "estimators.importance.ImportanceEstimate",
        f"{_ESTIMATE} ess pareto_k normalizing_constant log_normalizing_constant",
    ),
    "ReducedEstimate": ("estimators.reduction.reduced.ReducedEstimate", f"{_ESTIMATE} gain gains"),
    "IntegralEstimate": (
        "estimators.integral.IntegralEstimate",
        f"{_ESTIMATE} gain gains ess pareto_k",
    ),
    "PathEstimate": ("paths.levels.PathEstimate", f"{_ESTIMATE} gain gains bias levels"),
    "TailEstimate": ("tails.result.TailEstimate", _TAIL),
    "ApproximateTail": (
        "tails.approximations.ApproximateTail",
        f"{_TAIL} design_point reliability_index importance_factors design_points",
    ),
    "PassageEstimate": ("tails.passage.PassageEstimate", f"{_TAIL} paths path_scores"),
    "QuantileEstimate": (
        "tails.quantiles.QuantileEstimate",
        f"{_ESTIMATE} q upper method ess pareto_k is_shortfall=_is_shortfall contributions",
    ),
    "DerivativeEstimate": (
        "estimators.derivatives.result.DerivativeEstimate",
        f"{_ESTIMATE} method bias",
    ),
    "LossDistribution": ("credit.fourier.LossDistribution", f"{_RESULT} losses pmf tail"),
    "Run": ("chains.run.Run", _RUN),
    "TemperedRun": (
        "tempering.result.TemperedRun",
        f"{_RUN} log_evidence temperatures swap_rates round_trips warmup",
    ),
    "JumpRun": (
        "reversible_jump.result.JumpRun",
        f"{_RESULT} probabilities mean std names visits jump_rates acceptance_rates converged "
        "chains warmup model_probabilities=_probabilities log_weights=_log_weights spaces=_spaces "
        "entries=_entries",
    ),
    "IsingRun": (
        "lattice.ising.IsingRun",
        f"{_RESULT} beta energy abs_magnetization specific_heat susceptibility binder "
        "autocorrelation_time series histogram swap_rates round_trips sweeps replicas "
        "magnetization=_magnetization signed_susceptibility=_signed_susceptibility "
        "snapshot=_snapshot",
    ),
}

_PARTS_OF_RESULTS = {
    "student": ("engine.results.intervals.StudentInterval", "degrees_of_freedom lowest"),
    "skewed": ("engine.results.intervals.SkewedInterval", "student skewness"),
    "binomial": ("engine.results.intervals.BinomialInterval", "trials"),
    "share": ("engine.results.intervals.ShareInterval", "degrees_of_freedom"),
    "bound": ("engine.results.intervals.BoundInterval", ""),
    "extended": ("engine.results.intervals.ExtendedInterval", "interval unseen"),
    "components": ("engine.results.intervals.ComponentIntervals", "intervals owners"),
    "biased": ("paths.levels.IntervalForLimit", "student bias bias_stderr"),
    "order": ("tails.order_statistics.OrderInterval", "window is_weighted sign offset"),
    "window": (
        "tails.order_statistics.OrderStatisticBuffer",
        "share count values sums=_sums low high beyond=_beyond origin=_origin first=_first",
    ),
    "history": ("engine.results.estimate.ConvergenceTrace", "n value stderr"),
    "largest": ("engine.block_tree.LargestSamples", "log_ratios count"),
    "explanation": ("tails.explanation.Explanation", "regions draws places names"),
    "level": ("paths.levels.LevelRecord", "steps n mean variance"),
    "bounds": ("samplers.space.Bounds", "low high is_discrete"),
    "space": ("samplers.space.Space", "shapes is_named bounds labels"),
    "segments": ("diagnostics.batch_moments.BatchMoments", "lengths means squares"),
    "verdict": (
        "chains.convergence.Convergence",
        "mean stderr std ess rhat degrees_of_freedom stranded doubts=warnings",
    ),
    "model_probabilities": (
        "reversible_jump.result.ModelProbabilities",
        "indicators value stderr degrees_of_freedom groups",
    ),
    "histogram": ("lattice.measurements.Histogram", "counts edges"),
    "spins": ("lattice.replicas.Snapshot", "shape bits"),
}

_ACCUMULATORS = {
    "sum": ("engine.accumulators.Sum", "rounded surplus"),
    "last_value": ("engine.accumulators.LastValue", "value"),
    "shifted_sums": ("engine.accumulators.ShiftedSums", "shift first second"),
    "log_sum": ("engine.accumulators.LogSum", "top multiple"),
    "error_record": ("engine.accumulators.ErrorRecord", "number position"),
    "moments": ("engine.accumulators.Moments", "exponent largest mean squares"),
    "summary": ("engine.block_tree.Summary", "count invalid_index moments"),
    "top_samples": ("engine.block_tree.TopSamples", "lanes samples log2_sizes"),
}

_STATES = {
    "average_state": ("engine.averaging.AverageState", "next_check tree top_samples"),
    "block_tree": ("engine.block_tree.BlockTree", "blocks waiting beginnings backlog"),
    "splitting_state": ("tails.splitting.SplittingState", "logs next_step ends"),
    "passage_state": (
        "tails.passage_splitting.PassageState",
        "logs steps distinct_arrivals arrivals",
    ),
    "search_step": ("tails.plan.SearchStep", "budget evaluations state"),
    "calls": ("engine.storage.calls.SavedCalls", "digests values"),
    "quantile_state": ("tails.ranking.QuantileState", "window=buffer history"),
    "chain_state": (
        "chains.program.ChainState",
        "lanes program counts taken warmup_steps is_warm steps batches finished planned draws",
    ),
    "lane_state": ("chains.program.LaneState", "chain counters moments"),
    "point": ("samplers.kernel.Point", "position log_density gradient extra"),
    "smoothness": ("samplers.selection.SmoothnessCheck", "due last moves boundary_hits"),
    "mcmc_state": (
        "chains.mcmc.McmcState",
        "tuning recently_accepted smoothness fallback_from restarted invalid_position",
    ),
    "mcmc_counters": ("chains.mcmc.McmcCounters", "statistics invalid"),
    "tempering_state": (
        "tempering.sweep.TemperingState",
        "betas tunings growth_due smoothness fallback_from settling is_drifting batches "
        "not_at_prior invalid_values",
    ),
    "settling": ("tempering.sweep.Settling", "not_at_prior counts moments"),
    "ladder": ("tempering.sweep.LadderState", "position terms heading=direction"),
    "terms": ("tempering.path.LogDensityTerms", "base level"),
    "ladder_counters": (
        "tempering.sweep.LadderCounters",
        "local chances weights possible round_trips failures",
    ),
    "sweep_counts": ("tempering.sweep.SweepCounts", "sweeps counts"),
    "jump_program_state": (
        "reversible_jump.sweep.JumpProgramState",
        "tunings tables centres warmup warmup_counts jump_counts errors",
    ),
    "jump_warmup": (
        "reversible_jump.sweep.JumpWarmupState",
        "tuning_start tuning_stop recently_accepted pilot_draws unsettled first_models look stop "
        "remembers_start",
    ),
    "jump_state": ("reversible_jump.proposals.JumpState", "model position values log_density"),
    "jump_counters": (
        "reversible_jump.sweep.JumpCounters",
        "statistics steps exits proposals unusable nan_jumps one_way_jumps",
    ),
    "jump_counts": ("reversible_jump.sweep.JumpCounts", "steps exits accepted"),
    "ising_state": (
        "lattice.driver.IsingState",
        "cells exchange measured warmup_sweeps series histogram",
    ),
    "exchange_state": ("lattice.exchange.ExchangeState", "places counts offers=attempts"),
    "lattice_measurements": (
        "lattice.measurements.MeasuredSums",
        "state=running marks spacing sweeps",
    ),
    "lattice_running_sums": (
        "lattice.measurements.RunningSums",
        "sums first_energy first_modulus last_energy",
    ),
    "lattice_sums": (
        "lattice.measurements.LatticeSums",
        "energy energy_squared modulus modulus_squared magnetization fourth_power imbalance "
        "changes",
    ),
}

# A result's field of this stored name is kept in the file of draws beside the checkpoint.
DRAWS_FIELD = "entries"

# A checkpoint knows an argument by the name of its class. Public names never change, and these
# are the private classes that an argument can hold.
_ARGUMENT_CLASSES = {
    "engine.differentiation._WithGradient": "_WithGradient",
    "dist.convert.Independent": "Independent",
    "paths.distribution.Paths": "Paths",
    "paths.extremes.Crossing": "Crossing",
    "paths.extremes.Extreme": "Extreme",
    "paths.extremes.PassageTime": "PassageTime",
    "paths.extremes.TwoCrossings": "TwoCrossings",
    "paths.process._Monitored": "_Monitored",
    "samplers.composition.Block": "Block",
}


class StoredType(NamedTuple):
    name: str
    path: str
    # This maps each stored field to the attribute that holds it.
    attributes: dict[str, str]

    def python_class(self) -> Any:
        module, _, name = self.path.rpartition(".")
        return getattr(importlib.import_module(f"gpusim.{module}"), name)


STORED_TYPES = {
    name: StoredType(name, path, {f.split("=")[0]: f.split("=")[-1] for f in fields.split()})
    for name, (path, fields) in (_RESULTS | _PARTS_OF_RESULTS | _ACCUMULATORS | _STATES).items()
}
_BY_PATH = {each.path: each for each in STORED_TYPES.values()}


def _path_of(kind: type) -> str:
    package, _, module = kind.__module__.partition(".")
    return f"{module}.{kind.__qualname__}" if package == "gpusim" else ""


def stored_type_of(kind: type) -> StoredType | None:
    return _BY_PATH.get(_path_of(kind))


def argument_class_name(kind: type) -> str:
    """Return the name by which a checkpoint knows an argument of this class."""
    return _ARGUMENT_CLASSES.get(_path_of(kind), kind.__name__)
