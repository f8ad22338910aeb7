"""Each technique transforms a sample in turn, and its moments after each give the gains.

Control variates take their coefficients from a pilot run, so that the additive form is unbiased.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ...coded_warnings import CodedWarning
from ...compiler import Array, argument, as_tracer
from ...dist.base import Distribution, KernelView
from ...engine.accumulators import Moments, Term
from ...engine.block_tree import Summary
from ...engine.lane_map import evaluate_on_host
from ...engine.numerics import one_thread
from ...engine.random import Stream
from ...engine.results.estimate import plain
from ..conclusions import rounding_of, sum_of_squares
from ..derivatives.selection import Derivatives
from ..driver import Integrand
from .options import Control


class Controls:
    """This holds all the controls' components, as one vector of errors from the known means."""

    def __init__(self, controls: Sequence[Control], functions: Sequence[Integrand]) -> None:
        self.functions = functions
        means = []
        for number, (control, function) in enumerate(zip(controls, functions, strict=True)):
            mean = np.asarray(control.mean, float)
            if mean.shape not in ((), function.shape):
                raise ValueError(
                    f"controls[{number}] returns shape {function.shape}, and its mean has shape "
                    f"{mean.shape}"
                )
            means.append(np.broadcast_to(mean, function.shape))
        sizes = [mean.size for mean in means]
        self._centres = [mean - f.offset for mean, f in zip(means, functions, strict=True)]
        self._means = np.concatenate([mean.ravel() for mean in means])
        self._is_ratio = np.repeat([control.form == "ratio" for control in controls], sizes)
        self.owners = np.repeat(np.arange(len(controls)), sizes)

    def errors(self, values: Sequence[Array]) -> Array:
        pairs = zip(values, self._centres, strict=True)
        return np.concatenate([(value - argument(c, value.dtype)).ravel() for value, c in pairs])

    def rounding_at(self, points: np.ndarray) -> np.ndarray:
        """Return what rounding could leave of each error, from its size at typical points."""
        values = [
            evaluate_on_host(each.function, points).reshape(len(points), -1)
            for each in self.functions
        ]
        sizes = np.nanmean(np.abs(np.hstack(values), dtype=float), axis=0)
        return 64 * rounding_of(sizes, points.dtype)

    def fit(
        self, values: np.ndarray, errors: np.ndarray, typical: Any, rounding: np.ndarray
    ) -> np.ndarray:
        """Set the coefficients, and return the residuals.

        `values` and `errors` have a row for each draw, and are centred. `typical` is about the
        mean of `f`, by which a ratio's error is multiplied to first order. An error that varies by
        no more than its `rounding`, as when pairs cancel it, is left out.
        """
        self._slopes = np.zeros((len(self._means), values.shape[1]))
        ratio, additive = self._is_ratio, ~self._is_ratio
        self._slopes[ratio] = np.outer(1 / self._means[ratio], np.ravel(typical))
        # In units of their own spread, so that a small control is not taken for a redundant one.
        spreads = errors[:, additive].std(axis=0)
        units = np.where(spreads > rounding[additive], spreads, np.inf)
        with one_thread():
            if additive.any():
                rest = values - errors @ self._slopes
                slopes = np.linalg.lstsq(errors[:, additive] / units, rest, rcond=1e-6)[0]
                self._slopes[additive] = slopes / units[:, None]
            return values - errors @ self._slopes

    def correction(self, errors: Array, shape: tuple[int, ...]) -> Array:
        return (errors @ argument(self._slopes, errors.dtype)).reshape(shape)

    def with_ratios(self, corrected: Any, mean_errors: np.ndarray) -> tuple[Any, float]:
        """Return the estimate with the ratios' correction made exact, and their product."""
        ratio = self._is_ratio
        product = float(np.prod(1 / (1 + mean_errors[ratio] / self._means[ratio])))
        restored = (mean_errors[ratio] @ self._slopes[ratio]).reshape(np.shape(corrected))
        return (corrected + restored) * product, abs(product)


_STAGES = ("plain", "rao_blackwell", "antithetic", "controls")


class ReducedSample(NamedTuple):
    # By the name of the last technique applied. All have the same mean, less their offsets.
    stages: dict[str, Array]
    # The controls' errors, or None.
    errors: Array | None
    is_invalid: Array | np.bool_
    # What f was given. Of an antithetic pair, the one that failed, if either did.
    point: Array
    # The terms of any derivatives, to which no control or conditional applies.
    slopes: Mapping[str, Array] = {}

    @property
    def last(self) -> Array:
        return list(self.stages.values())[-1]


class Sampler:
    def __init__(
        self,
        source: Distribution,
        f: Integrand,
        conditional: Integrand | None,
        controls: Controls | None,
        is_antithetic: bool,
        derivatives: Derivatives | None = None,
    ) -> None:
        if conditional is not None and conditional.shape != f.shape:
            raise ValueError(
                f"conditional returns shape {conditional.shape}, and f returns shape {f.shape}"
            )
        self.source, self.f, self.controls = source, f, controls
        self._conditional, self._is_antithetic = conditional, is_antithetic
        self.averaged, self.derivatives = conditional or f, derivatives
        self.points_each = 2 if is_antithetic else 1
        is_used = (True, conditional is not None, is_antithetic, controls is not None)
        self.stage_names = list(compress(_STAGES, is_used))
        of_controls = controls.functions if controls else []
        self.functions = [f, *filter(None, [conditional]), *(of_controls)]

    def at(self, stream: Stream, scores: Array | None) -> ReducedSample:
        """Return a sample before the controls correct it. Without `scores` it is independent."""
        source = self.source
        if not self._is_antithetic:
            view = KernelView(source)
            x = view.draw(stream) if scores is None else view.from_scores(scores)
            return self._at_point(x, stream.sample_index if scores is None else scores)
        if scores is None and self.derivatives is not None:
            scores = stream.normal((KernelView(source).score_count,))
        if scores is None:
            pair = KernelView(source).mirrored_draws(stream)
        else:
            pair = KernelView(source).from_scores(scores), KernelView(source).from_scores(-scores)
        first, second = map(self._at_point, pair, (scores, None if scores is None else -scores))
        return ReducedSample(
            first.stages | {"antithetic": 0.5 * first.last + 0.5 * second.last},
            None
            if first.errors is None or second.errors is None
            else 0.5 * first.errors + 0.5 * second.errors,
            first.is_invalid | second.is_invalid,
            np.where(first.is_invalid, first.point, second.point),
            {name: 0.5 * own + 0.5 * second.slopes[name] for name, own in first.slopes.items()},
        )

    def _at_point(self, x: Array, randomness: Any) -> ReducedSample:
        """`randomness` is the sample's index, or the scores that gave the draw."""
        outputs, failures = zip(*(each.evaluate(x) for each in self.functions), strict=True)
        values = [value.astype(x.dtype) for value in outputs]
        names = ["plain"] if self._conditional is None else ["plain", "rao_blackwell"]
        errors = self.controls.errors(values[len(names) :]) if self.controls else None
        stages = dict(zip(names, values, strict=False))
        slopes = self.derivatives.at(randomness, lambda: values[0])[1] if self.derivatives else {}
        return ReducedSample(stages, errors, np.any(np.stack(failures)), self.f.argument(x), slopes)

    def explain_failure(self, point: np.ndarray) -> str | None:
        failing = (each for each in self.functions[1:] if each.fails_at(point))
        return next(failing, self.f).explain_failure(point)


# A stated mean is disputed only when it is this many standard errors from the run's own,
_DISPUTED = 6
# and only on so many samples that none of them gives more than this share of the variance.
_RESOLVED_SHARE = 0.01


def in_units(number: Any, moments: Moments) -> Any:
    return np.ldexp(number, np.clip(moments.exponent, -4000, 4000).astype(np.int32))


class TechniqueMoments:
    def __init__(self, sampler: Sampler, points: np.ndarray, agreed: Callable[[Any], Any]) -> None:
        """`points` are typical draws. `agreed` may replace a choice by an earlier run's."""
        self._sampler = sampler
        # Sums are taken about these, so that uneven weights do not multiply a large mean.
        integrands = (sampler.f, sampler.averaged)
        self._pivots = {each: agreed(_median(each, points)) for each in integrands}
        self.units = [*self._pivots.values(), sampler.f.exponent]

    def _integrand(self, name: str) -> Integrand:
        return self._sampler.f if name == "plain" else self._sampler.averaged

    def terms(self, sample: ReducedSample, weight: Array | None) -> dict[str, Term]:
        stages, terms = dict(sample.stages), {}
        if (controls := self._sampler.controls) and sample.errors is not None:
            stages["controls"] = sample.last - controls.correction(sample.errors, sample.last.shape)
            terms["errors"] = Term(sample.errors if weight is None else sample.errors * weight)
        for name, value in stages.items():
            distance = value - as_tracer(self._pivots[self._integrand(name)]).astype(value.dtype)
            terms[name] = Term(distance if weight is None else distance * weight)
            if weight is not None:
                terms[f"{name} spread"] = Term(distance * np.sqrt(weight))
        return terms | {
            k: Term(v if weight is None else v * weight) for k, v in sample.slopes.items()
        }

    def mean(self, summary: Summary, name: str) -> Any:
        """Return the mean at this stage, less its integrand's offset."""
        moments = summary.moments[name]
        return in_units(moments.mean, moments) + self._pivots[self._integrand(name)]

    def deviation(self, summary: Summary, name: str) -> Any:
        """Return the standard deviation that one independent sample has at this stage."""
        count, moments = int(summary.count), summary.moments[name]
        if (spread := summary.moments.get(f"{name} spread")) is None:
            return in_units(np.sqrt(moments.squares / max(count - 1, 1)), moments)
        mean = moments.in_units_of(spread.exponent).mean
        variance = np.maximum(sum_of_squares(spread, count) / count - mean**2, 0)
        return in_units(np.sqrt(variance), spread)

    def gains(self, summary: Summary, stderr: Any, design: str | None) -> dict[str, Any]:
        """Return each technique's ratio of variances, for the same number of points."""
        sampler, achieved = self._sampler, stderr * math.sqrt(int(summary.count))
        deviations = {name: self.deviation(summary, name) for name in sampler.stage_names}
        if sampler.f.is_indicator and sampler.averaged is not sampler.f:
            # The event itself may be too rare to have been seen.
            p = np.clip(self.mean(summary, sampler.stage_names[-1]) + sampler.averaged.offset, 0, 1)
            deviations["plain"] = np.sqrt(p * (1 - p))
        deviations[design or sampler.stage_names[-1]] = achieved
        gains, before, points = {}, deviations.pop("plain"), 1
        for name, deviation in deviations.items():
            points = 2 if name == "antithetic" else points
            # A stage that left no variance at all is credited with what was achieved.
            after = np.where(deviation > 0, deviation, achieved) * math.sqrt(points)
            with np.errstate(all="ignore"):
                gains[name] = plain(np.where(before > 0, (before / after) ** 2, 1.0))
            before = after
        return gains

    def disputes(self, summary: Summary) -> list[CodedWarning]:
        """A wrong known mean or conditional would give a wrong answer and a small error."""
        sampler, count, warnings = self._sampler, int(summary.count), []
        if sampler.controls:
            errors = summary.moments["errors"]
            is_disputed = _is_disputed(in_units(errors.mean, errors), errors, count)
            warnings += [
                CodedWarning(
                    "wrong_control_mean",
                    f"the run's own average of controls[{number}] is far from the mean given for "
                    "it; if that mean is wrong, so is the result",
                )
                for number in np.unique(sampler.controls.owners[is_disputed])
            ]
        if sampler.averaged is not sampler.f:
            gap = self.mean(summary, "plain") - self.mean(summary, "rao_blackwell")
            gap = gap + (sampler.f.offset - sampler.averaged.offset)
            # The difference varies less than f does, if the conditional is right.
            if _is_disputed(gap, summary.moments["plain"], count).any():
                text = (
                    "the averages of f and of conditional are far apart, so conditional is not a "
                    "conditional mean of f, and the result is wrong"
                )
                warnings.append(CodedWarning("wrong_conditional", text))
        return warnings


def _median(integrand: Integrand, points: np.ndarray) -> np.ndarray:
    values = evaluate_on_host(lambda x: integrand.evaluate(x)[0].astype(x.dtype), points)
    return np.asarray(np.median(np.nan_to_num(values, posinf=0, neginf=0), axis=0), points.dtype)


def _is_disputed(gap: Any, moments: Moments, count: int) -> np.ndarray:
    is_resolved = (moments.largest - np.abs(moments.mean)) ** 2 < _RESOLVED_SHARE * moments.squares
    error = in_units(np.sqrt(moments.squares), moments) / count
    return is_resolved & (np.abs(gap) > _DISPUTED * error)
