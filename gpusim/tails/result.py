"""The estimates of several groups of thresholds become one `TailEstimate`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..coded_warnings import CodedWarning, warn
from ..engine import checks
from ..engine.context import RunContext
from ..engine.numerics import one_thread
from ..engine.results.estimate import ConvergenceTrace, Estimate, plain
from ..engine.results.formatting import Report, as_text, with_error
from ..engine.results.intervals import ComponentIntervals, StudentInterval
from ..estimators.driver import Stopping
from .exceedance import ThresholdGroup
from .explanation import Explanation, FailureRegion, generator_for
from .limit_state import CountsEvaluations
from .sampled_event import explanation_of
from .summary import with_regions

_SMALLEST = float(np.finfo(float).smallest_subnormal)
_BEYOND_ANY_BUDGET = ("poor_score", "splitting_misses_region")
_LOG_SMALLEST_NORMAL = math.log(np.finfo(float).tiny)
_NOT_KEPT = "an earlier release made it, and kept no draws; repeat the call without its checkpoint"
_ROUGH = CodedWarning(
    "rough_design_point",
    "the draws leave the design point only roughly known, as they do at a corner or a jump, or "
    "with too few for the inputs; samples() shows the event itself",
)


class NotExplained(ValueError, AttributeError):
    """This is also an `AttributeError`, so that `hasattr` tells whether there is a design point."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TailEstimate(Estimate):
    """This is an `Estimate` of a tail probability. With several thresholds, each field is an array.

    It also says how the event happens, by `design_point`, `reliability_index`, `regions`,
    `importance_factors` and `samples`. Those are worked out from the run's draws when they are
    first read. Where they have no meaning they raise a `ValueError` that says why, or are NaN for
    those of several thresholds that lack them.

    Attributes:
        thresholds: The threshold, as it was given.
        side: "above" or "below".
        log_value: Its natural logarithm, which serves below the range of a float.
        log_stderr: The standard error of that logarithm, which is the relative error.
        method: What gave it: "plain", "importance", "subset", "splitting" for paths that were
            split in time, "form", "sorm", "surrogate", or "bound" if it was never seen.
        gain: How many plain draws each evaluation of the final stage was worth.
        ess: The effective number of weighted draws or split paths in the event; otherwise NaN.
        pareto_k: With importance sampling, the tail index of their weights; otherwise NaN.
    """

    thresholds: Any
    side: str
    log_value: Any
    log_stderr: Any
    method: Any
    gain: Any
    ess: Any
    pareto_k: Any
    _explanation: Any = None

    @cached_property
    def design_point(self) -> Any:
        """Return the event's likeliest point in standard normal space, in the inputs' units."""
        return self._of_nearest("design_point")

    @cached_property
    def reliability_index(self) -> Any:
        """Return the design point's distance from the median inputs, in standard normal space.

        It is negative if those are in the event, and the point is then the likeliest way out.
        Hasofer and Lind (1974), "Exact and invariant second-moment code format".
        """
        return self._of_nearest("reliability_index")

    @cached_property
    def importance_factors(self) -> Any:
        """Return each input's share in the reliability index. They sum to 1."""
        return self._of_nearest("importance_factors")

    @cached_property
    def design_points(self) -> Any:
        """Return every region's design point, along a first axis and the nearest first.

        Several thresholds give a flat list of those.
        """
        found = self._regions()
        shape = next(np.shape(each[0].design_point) for each in found if each)
        points = [np.reshape([r.design_point for r in each], (-1, *shape)) for each in found]
        return points if np.ndim(self.thresholds) else points[0]

    @property
    def regions(self) -> Any:
        """Return a `FailureRegion` for each way to the event, the nearest first.

        Several thresholds give a flat list of such lists.
        """
        found = self._regions()
        return found if np.ndim(self.thresholds) else found[0]

    def samples(self, k: int, *, seed: int | None = None) -> np.ndarray:
        """Return `k` draws of the inputs given the event, after the axes of any thresholds.

        They are resampled from weighted draws that the result holds, and a warning says if those
        are worth fewer than `k`. FORM and SORM give draws of their own planes or paraboloids.

        Args:
            k: How many to return for each threshold.
            seed: This chooses among the draws. By default it is the run's.
        """
        k, explanation = checks.count("k", k), explanation_in(self)
        rng = generator_for(self.seed if seed is None else checks.count("seed", seed, least=0), 0)
        held = [explanation.draws_at(place) for place in explanation.places.flat]
        if not (found := [each for each in held if not isinstance(each, str)]):
            raise ValueError(f"this estimate has no draws of its event, since {held[0]}")
        shape = (k, *found[0].points.shape[1:])
        size = 8 * len(held) * math.prod(shape)
        checks.fits_in_memory(f"k={k:,} draws", size, "ask for fewer")
        if k > round((poorest := min(found, key=lambda each: each.effective_size)).effective_size):
            text = (
                f"k={k:,} is more than the result holds: its {len(poorest.weights):,} distinct "
                f"draws of the event are worth {poorest.effective_size:,.0f}, so some are repeated"
            )
            warn(CodedWarning("low_ess", text))
        drawn = [
            np.full(shape, np.nan) if isinstance(e, str) else e.resampled(k, rng) for e in held
        ]
        return np.reshape(drawn, np.shape(self.thresholds) + shape)

    def summary(self) -> str:
        """Return the figures as text, with the design points and any warnings."""
        return as_text(self)

    def _regions(self) -> list[list[FailureRegion]]:
        explanation = explanation_in(self)
        found = [explanation.regions_at(place) for place in explanation.places.flat]
        if all(isinstance(each, str) for each in found):
            raise NotExplained(f"this estimate has no design point, since {found[0]}")
        return [[] if isinstance(each, str) else list(each) for each in found]

    def _of_nearest(self, name: str) -> Any:
        found = self._regions()
        if any(each[0].is_rough for each in found if each):
            warn(_ROUGH)
        blank = next(getattr(each[0], name) for each in found if each) * np.nan
        figures = [getattr(each[0], name) if each else blank for each in found]
        return plain(np.reshape(figures, np.shape(self.thresholds) + np.shape(blank)))

    def _report(self) -> Report:
        report = with_regions(super()._report(), explanation_in(self), self.thresholds)
        return report._replace(headline=report.headline or f"{self.side} each threshold")

    def ci(self, level: float = 0.95) -> tuple[Any, Any]:
        low, high = super().ci(level)
        return low, plain(np.minimum(high, 1))

    def _keys(self) -> tuple[str, Any]:
        return self.side, self.thresholds

    def _text(self, at: int, spec: str) -> str:
        if (tiny := self._in_decades(at)) is None:
            return super()._text(at, spec)
        value, stderr, decade = tiny
        return f"({with_error(value, stderr, spec)})e{decade}"

    def _cells(self, at: int, value: float, stderr: float, low: float, high: float) -> list[str]:
        if (tiny := self._in_decades(at)) is None:
            return super()._cells(at, value, stderr, low, high)
        value, stderr, decade = tiny
        low, high = StudentInterval(math.inf, lowest=0.0).bounds(value, stderr, 0.95)
        return [f"({text})e{decade}" for text in super()._cells(at, value, stderr, low, high)]

    def _in_decades(self, at: int) -> tuple[float, float, int] | None:
        """Return a value below the range of a float, and its error, over a power of ten."""
        if not -math.inf < (log_value := np.ravel(self.log_value)[at]) < _LOG_SMALLEST_NORMAL:
            return None
        decade, rest = divmod(log_value / math.log(10), 1)
        return 10**rest, 10**rest * np.ravel(self.log_stderr)[at], int(decade)


def explanation_in(estimate: TailEstimate) -> Explanation:
    return estimate._explanation or Explanation.lacking(_NOT_KEPT, np.shape(estimate.thresholds))


@contextmanager
def showing_groups(
    context: RunContext, groups: list[ThresholdGroup], thresholds: np.ndarray, places: np.ndarray
) -> Iterator[None]:
    """Mark the long part of a call, which adds to the groups. `places` are the thresholds' own."""

    def so_far(latest: ConvergenceTrace) -> Estimate:
        trace = _joined_trace(groups, int(places.max()) + 1, latest)
        return trace.at(places).estimate(_at=thresholds, **context.record())

    with context.monitor.showing(so_far), context.running(0, "samples"), one_thread():
        yield


def joined_estimate(
    problem: CountsEvaluations,
    groups: list[ThresholdGroup],
    thresholds: np.ndarray,
    places: np.ndarray,
    sign: int,
    stopping: Stopping,
) -> TailEstimate:
    """Return the groups as one result, in the order of the user's thresholds, and warn."""
    context = problem.context
    owners = np.repeat(np.arange(len(groups)), [len(group.values) for group in groups])

    def joined(name: str) -> np.ndarray:
        return np.concatenate([np.broadcast_to(getattr(g, name), len(g.values)) for g in groups])

    values, stderrs, units = joined("values"), joined("stderrs"), joined("log_unit")
    with np.errstate(divide="ignore", invalid="ignore", over="ignore", under="ignore"):
        logs, log_errors = np.log(values) + units, np.log(stderrs) + units
        # Groups are estimated apart, and noise must not make a higher threshold the likelier.
        falling = np.minimum.accumulate(np.minimum(logs, 0))
        value = np.where(falling == logs, values * np.exp(units), np.exp(falling))
        unresolved = np.log(problem.unresolved_mass)
        is_unresolved = (unresolved > log_errors - math.log(10)) & (joined("method") != "plain")
        log_errors = np.where(is_unresolved, np.logaddexp(log_errors, unresolved), log_errors)
        relative = np.exp(log_errors - falling)
        gains = np.exp(falling + np.log1p(-value) - 2 * log_errors) / joined("evaluations")
        stderr = np.maximum(np.exp(log_errors), _SMALLEST)
    final = sum(group.evaluations for group in groups)
    is_seen = values > 0
    # That the tolerance is unmet goes without saying for an event that was never seen.
    worst = relative[is_seen].max(initial=0)
    of_groups = dict.fromkeys(warning for group in groups for warning in group.warnings)
    # Nor would a larger budget meet it where the method does not suit the event.
    worst *= all(warning.code not in _BEYOND_ANY_BUDGET for warning in of_groups)
    cure = "raise n" if any(group.is_widened for group in groups) else None
    context.warn_of(
        *stopping.warnings(1.0, worst, problem.evaluations, context.interrupted, False, cure),
        *of_groups,
    )
    is_doubtful = of_groups or stopping.shortfall(1.0, worst) > 1
    if is_doubtful and (joined("method") != "plain").any() and not context.interrupted:
        context.warn_of(*problem.advice())
    if (is_unresolved & is_seen).any():
        context.warn(
            "unresolved_tail",
            f"an input is not resolved in {context.dtype} beyond a tail of "
            f"{math.exp(unresolved):.1g}, so that much has been added to the error",
        )
    if (is_seen & (falling < _LOG_SMALLEST_NORMAL)).any():
        text = "the probability is below the range of float64; read log_value and log_stderr"
        context.warn("read_log_value", text)
    numbers = {"value": value, "stderr": stderr, "log_value": falling, "log_stderr": relative}
    numbers["gain"] = np.where(is_seen, gains, np.nan)
    numbers |= {name: joined(name) for name in ("ess", "pareto_k")}
    methods = joined("method")[places]
    return TailEstimate(
        **{name: plain(each[places]) for name, each in numbers.items()},
        method=methods if methods.ndim else str(methods),
        thresholds=plain(thresholds),
        side="above" if sign > 0 else "below",
        n=problem.evaluations + problem.extra_calls,
        _history=_joined_trace(groups, len(owners)).at(places),
        _largest=next((group.largest for group in groups[::-1] if group.largest), None),
        _pilots=problem.evaluations - final,
        _interval=ComponentIntervals(tuple(group.interval for group in groups), owners[places]),
        _explanation=explanation_of(problem, groups, places, value),
        **context.record(),
    )


def _joined_trace(
    groups: list[ThresholdGroup], size: int, latest: ConvergenceTrace | None = None
) -> ConvergenceTrace:
    """Return the groups' traces in turn. `latest` is that of the group under way."""
    parts = (*(group.history for group in groups), latest)
    return ConvergenceTrace.in_turn([each for each in parts if each is not None], size)
