"""These functions carry a kernel's tuning into a launch, and its statistics out."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..compiler import INT64, Array, as_tracer, leaves, routine, supported_dtype
from ..engine.accumulators import Accumulator, LastValue, Sum
from ..engine.random import Stream, key_parameter
from ..engine.trace_cache import traced_once
from .kernel import Kernel, Round, Target, Transition, Tuning
from .random import Random
from .space import Space

KernelStatistics = dict[str, Accumulator]

# Begins the names of a kernel's tuning among a launch's parameters, so that none can clash.
TUNING_PREFIX = "tuning."


def with_prefix(prefix: str, named: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + name: value for name, value in named.items()}


def without_prefix(prefix: str, named: Mapping[str, Any]) -> dict[str, Any]:
    """Undo `with_prefix`, and leave out the other names."""
    return {k.removeprefix(prefix): v for k, v in named.items() if k.startswith(prefix)}


def tuning_arguments(tuning: Tuning, dtype: np.dtype) -> dict[str, np.ndarray]:
    """Return the entries that a step reads, in the types that it reads them in."""
    arrays = {k: np.asarray(v) for k, v in tuning.items() if k.rpartition(".")[2][:1] != "_"}
    with np.errstate(over="ignore"):
        return {
            name: array.astype(dtype if array.dtype.kind == "f" else supported_dtype(array.dtype))
            for name, array in arrays.items()
        }


def is_last_value(name: str) -> bool:
    return name.endswith("_at_end")


def step_statistics(transition: Transition) -> dict[str, Array]:
    """Return a step's statistics, with "accepted"."""
    statistics = {"accepted": transition.accepted, **transition.statistics}
    return {name: as_tracer(value) for name, value in statistics.items()}


def abstract_statistics(
    kernel: Kernel, target: Target, tuning: Tuning, dtype: np.dtype
) -> dict[str, Array]:
    """Return a step's statistics, for their shapes and types, without tracing the model.

    `tuning` holds the step's `arguments`, plain or traced.
    """
    traced = {name: routine.parameter(name, v.shape, v.dtype) for name, v in tuning.items()}
    target = Target(target._space, _stand_in, target._values)
    point = target.at(routine.parameter("position", (target._space.size,), dtype))
    random = Random(Stream(key_parameter(), routine.lane(), routine.lane(), dtype))
    transition = kernel.step(point, target, random, traced)
    if not isinstance(transition, Transition):
        raise TypeError(f"{type(kernel).__name__}.step must return a gs.samplers.Transition")
    return step_statistics(transition)


def _stand_in(position: Array) -> tuple[Array, None]:
    return np.sum(position), None


def empty_statistics(
    kernel: Kernel, target: Target, tuning: Tuning, dtype: np.dtype
) -> KernelStatistics:
    """Return an empty accumulator for each of the kernel's statistics, for one lane."""

    def empty(name: str, value: Array) -> Accumulator:
        if is_last_value(name):
            return LastValue.empty(value.shape, dtype)
        return Sum.empty(value.shape, dtype if value.dtype.kind == "f" else INT64)

    parameters = routine.parameters_like(tuning_arguments(tuning, dtype))

    def trace() -> KernelStatistics:
        example = abstract_statistics(kernel, target, parameters, dtype)
        return {name: empty(name, value) for name, value in example.items()}

    return traced_once(trace)


def add_statistics(statistics: KernelStatistics, step: Mapping[str, Array]) -> KernelStatistics:
    """Return the accumulators with one more step's `step_statistics` taken in."""
    return {
        name: statistics[name].add(value.astype(leaves(statistics[name])[0].dtype))
        for name, value in step.items()
    }


def statistic_totals(statistics: KernelStatistics) -> dict[str, np.ndarray]:
    """Return the totals of downloaded accumulators in float64, with the lanes as the first axis."""
    return with_lanes_first({name: each.total().astype(float) for name, each in statistics.items()})


def with_lanes_first(named: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {k: v.transpose(-1, *range(v.ndim - 1)) for k, v in named.items()}


def outcome_counts(sums: Mapping[str, np.ndarray]) -> Counter:
    """Count the steps that were "accepted" or "diverging", or that had "nan_draws"."""
    counts: Counter = Counter()
    for name, total in sums.items():
        if name in ("accepted", "diverging") or name.endswith("nan_draws"):
            counts[name.rpartition(".")[2]] += total.sum()
    return counts


def round_of(
    space: Space, progress: float, steps: int, positions: np.ndarray, sums: dict[str, np.ndarray]
) -> Round:
    """`positions` and `sums` have the chains as their first axis."""
    means = {name: v if is_last_value(name) else v / steps for name, v in sums.items()}
    return Round(progress, steps, positions.astype(float), means.pop("accepted"), means, space)
