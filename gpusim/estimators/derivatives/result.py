"""The averages of a derivative's terms become an estimate of their own."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...coded_warnings import CodedWarning, reworded
from ...compiler import FLOAT64, Shape, map_leaves
from ...engine.block_tree import Summary, pooled
from ...engine.context import RunContext
from ...engine.results.estimate import Estimate, name_of_derivative
from ...engine.results.intervals import StudentInterval
from ..conclusions import MeanEstimate, in_plain_units, mean_of
from .selection import Derivatives, PlannedDerivative

# The slopes of a graph's constants are right to these shares, in a first and a second derivative.
ACCURACY = {1: 1e-5, 2: 1e-3}
# Doubling the steps of a method of fourth order adds this many times its bias.
_BIASES_IN_CHECK = 15
_SIGNIFICANT = 3
INTERRUPTED = CodedWarning("interrupted", "the run was interrupted before it was estimated")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DerivativeEstimate(Estimate):
    """This is an `Estimate` of a derivative, with the value's axes and then those of its settings.

    Attributes:
        method: What gave it: "pathwise", "likelihood_ratio", "mixed" for both in turn, or
            "differences" on common random numbers.
        bias: An `Estimate` of how far a step or a bandwidth puts `value` above the derivative, or
            None if the method has no bias. One that is plainly there is allowed for in `stderr`.
    """

    method: str
    bias: Estimate | None = None

    def _remarks(self) -> list[str]:
        return [] if self.bias is None else [f"Bias: {self.bias}"]


class FoundDerivative(NamedTuple):
    value: np.ndarray
    stderr: np.ndarray
    degrees_of_freedom: float
    method: str
    warnings: list[CodedWarning]
    # The bias and its error, along a first axis.
    bias: np.ndarray | None = None

    @classmethod
    def unknown(cls, shape: Shape, warning: CodedWarning) -> "FoundDerivative":
        return cls(np.full(shape, math.nan), np.full(shape, math.inf), math.inf, "", [warning])

    @classmethod
    def joined(cls, parts: Sequence["FoundDerivative"]) -> "FoundDerivative":
        """Return the parts one after another, along their first axis."""
        values, stderrs, degrees, methods, warnings, biases = zip(*parts, strict=True)
        bias = None
        if any(each is not None for each in biases):
            pairs = zip(biases, values, strict=True)
            bias = np.concatenate(
                [np.zeros((2, *v.shape)) if b is None else b for b, v in pairs], 1
            )
        distinct = list(dict.fromkeys(itertools.chain(*warnings)))
        figures = np.concatenate(values), np.concatenate(stderrs), min(degrees)
        return cls(*figures, next(filter(None, methods), "none"), distinct, bias)

    def at(self, places: Any) -> "FoundDerivative":
        """Return it indexed so."""
        bias = None if self.bias is None else np.stack([each[places] for each in self.bias])
        return self._replace(value=self.value[places], stderr=self.stderr[places], bias=bias)

    def times(self, sign: int) -> "FoundDerivative":
        bias = None if self.bias is None else np.stack([sign * self.bias[0], self.bias[1]])
        return self._replace(value=sign * self.value, bias=bias)

    def unless(self, is_unexplored: np.ndarray) -> "FoundDerivative":
        """Return it with no claim to precision where it rests on draws that were never made."""
        if not is_unexplored.any():
            return self
        stderr = np.where(is_unexplored, math.inf, self.stderr)
        return self._replace(stderr=stderr, warnings=[*self.warnings, _NEVER_DRAWN])

    def with_check(self, check: np.ndarray, error: np.ndarray, biases: float) -> "FoundDerivative":
        """Return it with the bias that a coarser estimate, this much higher, implies.

        A gap that is plainly there may not fall as fast as it should, so all of it joins the error.
        """
        stderr = np.hypot(self.stderr, np.where(abs(check) > _SIGNIFICANT * error, check, 0))
        return self._replace(stderr=stderr, bias=np.stack([check, error]) / biases)

    def estimate(self, context: RunContext, count: int) -> DerivativeEstimate:
        shared: dict[str, Any] = context.record() | {"n": count, "warnings": tuple(self.warnings)}
        shared["_interval"] = StudentInterval(self.degrees_of_freedom)
        bias = None
        if self.bias is not None:
            bias = Estimate(value=self.bias[0], stderr=self.bias[1], **shared)
        return DerivativeEstimate(
            value=self.value, stderr=self.stderr, method=self.method, bias=bias, **shared
        )


def found_derivatives(
    derivatives: Derivatives | None, replicates: Summary | None, *, by_replicates: bool = False
) -> dict[Any, FoundDerivative]:
    """Return each derivative. Where samples are not independent, replicates give the errors."""
    if derivatives is None:
        return {}
    if replicates is None:
        return {
            key: FoundDerivative.unknown(derivatives.shape + plan.columns.shape, INTERRUPTED)
            for key, plan in derivatives.plans.items()
        }
    summary = pooled(replicates)
    return {
        key: _found(plan, derivatives.shape, summary, replicates, by_replicates).unless(
            derivatives.is_unexplored(plan, summary)
        )
        for key, plan in derivatives.plans.items()
    }


def _found(
    plan: PlannedDerivative,
    shape: Shape,
    summary: Summary,
    replicates: Summary,
    by_replicates: bool,
) -> FoundDerivative:
    count, groups = int(summary.count), replicates.count.shape[-1]

    def mean_of_term(term: str) -> MeanEstimate:
        def own(leaf: np.ndarray) -> np.ndarray:
            return leaf[:, plan.columns].reshape(shape + plan.columns.shape + leaf.shape[2:])

        moments = map_leaves(own, summary.moments[term])
        mean = mean_of(moments, count, FLOAT64, is_exact=np.bool_(plan.is_smooth))
        if by_replicates:
            each = map_leaves(own, replicates.moments[term])
            spread = each.in_units_of(moments.exponent[..., None]).mean.std(axis=-1, ddof=1)
            # All replicates may miss one sliver alike, so the error is at least one sample's part.
            least = 0 if plan.is_smooth else moments.largest / count
            mean = mean._replace(stderr=np.maximum(spread / math.sqrt(groups), least))
        is_blind = (moments.largest == 0) & (not plan.is_smooth)
        mean = in_plain_units(mean, np.where(moments.largest == 0, 0, moments.exponent))
        doubts = [w for w in mean.warnings if w.code == "dominated_variance"]
        doubts += [_NEVER_MOVED] * bool(is_blind.any())
        return mean._replace(stderr=np.where(is_blind, 1 / count, mean.stderr), warnings=doubts)

    with np.errstate(all="ignore"):
        mean = mean_of_term(plan.term)
        stderr = np.maximum(mean.stderr, ACCURACY[len(plan.paths)] * np.abs(mean.value))
        degrees = (groups if by_replicates else count) - 1
        found = FoundDerivative(mean.value, stderr, degrees, plan.method, mean.warnings)
        if plan.check is not None:
            found = found.with_check(*mean_of_term(plan.check)[:2], _BIASES_IN_CHECK)
    return found


_NEVER_MOVED = CodedWarning(
    "no_variation",
    "no sample changed with the setting, so the error is only a guess: it allows for a slope of 1 "
    "in one more sample",
)
_NEVER_DRAWN = CodedWarning(
    "event_not_seen",
    "it rests on a rare value of an input that was never drawn, so it is unknown; raise n, or "
    "compare runs with that input fixed at each of its values",
)
_NOT_FINITE = CodedWarning(
    "invalid_values", "it was not finite in some samples, though the value was, so it is unknown"
)


def derivative_fields(
    context: RunContext, found: Mapping[Any, FoundDerivative], count: int
) -> dict[str, Any]:
    """Raise the derivatives' warnings, and return the fields that they give a result."""
    estimates = {
        key: finished(context, each, count, f"the {name_of_derivative(key)}")
        for key, each in found.items()
    }
    return {"_derivatives": estimates or None} | context.record()


def finished(
    context: RunContext, found: FoundDerivative, count: int, subject: str
) -> DerivativeEstimate:
    """Raise its warnings, which begin with this subject, and return it as a result."""
    if (is_unknown := ~np.isfinite(found.value)).any():
        stderr = np.where(is_unknown, math.inf, found.stderr)
        found = found._replace(stderr=stderr, warnings=found.warnings or [_NOT_FINITE])
    warnings = [reworded(each, f"{subject}: {each}") for each in found.warnings]
    context.warn_of(*warnings)
    return found._replace(warnings=warnings).estimate(context, count)
