"""Carrying a kernel's tuning into a launch, and its statistics out."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..compiler.frontend.tracer import Array, as_tracer, supported_dtype
from ..compiler.ir import routine
from ..compiler.ir.graph import INT64
from ..engine.accumulators import ShiftedSums, Sum
from ..engine.random import Stream, key_parameter
from .kernel import Kernel, Round, Target, Transition, Tuning
from .random import Random
from .space import Space

# By name: a count, a `Sum`, or a last value.
KernelStatistics = dict[str, Any]

# Begins the names of a kernel's tuning among a launch's parameters, so that none can clash.
TUNING_PREFIX = "tuning."


def with_prefix(prefix: str, named: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + name: value for name, value in named.items()}


def without_prefix(prefix: str, named: Mapping[str, Any]) -> dict[str, Any]:
    """Undoes `prefixed`, and leaves out the other names."""
    return {k.removeprefix(prefix): v for k, v in named.items() if k.startswith(prefix)}


def tuning_arguments(tuning: Tuning, dtype: np.dtype) -> dict[str, np.ndarray]:
    """The entries that a step reads, in the types that it reads them in."""
    arrays = {k: np.asarray(v) for k, v in tuning.items() if k.rpartition(".")[2][:1] != "_"}
    with np.errstate(over="ignore"):
        return {
            name: array.astype(dtype if array.dtype.kind == "f" else supported_dtype(array.dtype))
            for name, array in arrays.items()
        }


def is_last_value(name: str) -> bool:
    return name.endswith("_at_end")


def step_statistics(transition: Transition) -> dict[str, Array]:
    """A step's statistics, with "accepted"."""
    found = {"accepted": transition.accepted, **transition.statistics}
    return {name: as_tracer(value) for name, value in found.items()}


def abstract_statistics(
    kernel: Kernel, target: Target, tuning: Tuning, dtype: np.dtype
) -> dict[str, Array]:
    """The `figures` of a step, for their shapes and types, without tracing the model.

    `tuning` holds the step's `arguments`, plain or traced.
    """
    given = {name: routine.parameter(name, v.shape, v.dtype) for name, v in tuning.items()}
    target = Target(target._space, _stand_in, target._values)
    point = target.at(routine.parameter("position", (target._space.size,), dtype))
    random = Random(Stream(key_parameter(), routine.lane(), routine.lane(), dtype))
    transition = kernel.step(point, target, random, given)
    if not isinstance(transition, Transition):
        raise TypeError(f"{type(kernel).__name__}.step must return a gs.samplers.Transition")
    return step_statistics(transition)


def _stand_in(position: Array) -> tuple[Array, None]:
    return np.sum(position), None


def empty_statistics(example: Mapping[str, Array], dtype: np.dtype) -> KernelStatistics:
    """For one lane, in plain arrays. `example` comes from `rehearse`."""

    def empty(name: str, value: Array) -> Any:
        if is_last_value(name):
            return np.full(value.shape, np.nan, dtype)
        is_count = value.dtype.kind != "f"
        return np.zeros(value.shape, INT64) if is_count else Sum.zero(value.shape, dtype)

    return {name: empty(name, value) for name, value in example.items()}


def add_statistics(tally: KernelStatistics, transition: Transition) -> KernelStatistics:
    def plus(name: str, value: Array) -> Any:
        old = tally[name]
        if isinstance(old, Sum):
            return old.plus(value.astype(old.rounded.dtype))
        value = value.astype(old.dtype)
        # A kernel that did not run in this step gives NaN.
        return np.where(np.isnan(value), old, value) if is_last_value(name) else old + value

    return {name: plus(name, value) for name, value in step_statistics(transition).items()}


def statistic_totals(tally: KernelStatistics) -> dict[str, np.ndarray]:
    """From a downloaded tally, with the lanes last, to float64 with the lanes first."""
    found = {k: v.in_float64() if isinstance(v, Sum) else v for k, v in tally.items()}
    return {name: np.moveaxis(value, -1, 0).astype(float) for name, value in found.items()}


def outcome_counts(sums: Mapping[str, np.ndarray]) -> Counter:
    """From `totals`: the steps that were "accepted" or "diverging", or that had "nan_draws"."""
    found: Counter = Counter()
    for name, total in sums.items():
        if name in ("accepted", "diverging") or name.endswith("nan_draws"):
            found[name.rpartition(".")[2]] += total.sum()
    return found


def with_draw(
    sums: Sequence[ShiftedSums], quantities: Sequence[Array], is_kept: Array
) -> tuple[ShiftedSums, ...]:
    pairs = zip(sums, quantities, strict=True)
    return tuple(each.plus(np.where(is_kept, value, each.shift)) for each, value in pairs)


def downloaded_moments(sums: Sequence[ShiftedSums], draws: int) -> tuple[np.ndarray, np.ndarray]:
    """From downloaded sums, the means and the squares about them, with axes (quantity, lane)."""
    with np.errstate(all="ignore"):
        means, squares = zip(*(each.mean_and_squares(draws) for each in sums), strict=True)
    return np.vstack(means), np.vstack(squares)


def round_of(
    space: Space, progress: float, steps: int, positions: np.ndarray, sums: dict[str, np.ndarray]
) -> Round:
    """`positions`, and the `totals` of these steps, have the chains as their first axis."""
    means = {name: v if is_last_value(name) else v / steps for name, v in sums.items()}
    return Round(progress, steps, positions.astype(float), means.pop("accepted"), means, space)
