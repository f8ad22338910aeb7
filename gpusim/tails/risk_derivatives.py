"""A quantile's derivatives and contributions are means given that the loss is at the quantile.

Those of a shortfall are means given that it is beyond: Tasche (1999), "Risk contributions and
performance measurement"; Hong (2009), "Estimating quantile sensitivities", Operations Research 57.
The first kind comes from a local linear regression (Fan, 1992), so contributions add up exactly.
Errors come from a jackknife over groups of samples, and include that of the quantile itself.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import FLOAT64, Array, Breaks, argument
from ..engine.block_tree import Summary, pooled
from ..engine.random import Stream
from ..estimators.conclusions import effective_size
from ..estimators.derivatives.result import ACCURACY, INTERRUPTED, FoundDerivative
from ..estimators.derivatives.selection import Derivatives, pathwise_form
from ..estimators.derivatives.unbiased import elements_of
from .limit_state import LimitState, Outcome, TailProblem
from .order_statistics import OrderStatisticBuffer
from .second_pass import DerivativeRequests, FinalSamples, averaged_again

_REPLICATES = 32
# A pass keeps sums of at most so many columns in each lane.
_MOST_COLUMNS = 2048
# A mean is trusted from so many effective samples.
_FEWEST = 30
# Doubling the bandwidth of a method of second order adds this many times its bias.
_BIASES_IN_CHECK = 3
_FEW_NEAR = CodedWarning(
    "few_tail_samples",
    "too few samples lie near the quantile for the standard error to be trusted; raise n",
)
_AT_A_TIE = CodedWarning(
    "threshold_tie",
    "many samples tie at the quantile, and the loss is not continuous in the setting, so the "
    "derivative may not exist",
)

Means = Mapping[str, np.ndarray]


class QuantileWindow(NamedTuple):
    """These samples stand for the loss being at its quantile. A wider window checks them."""

    quantile: float
    # If it is at an atom, the window is that one value, and only the wider one has this half-width.
    width: float
    is_atom: bool

    @classmethod
    def of(
        cls, buffer: OrderStatisticBuffer, error: float, smaller_share: float
    ) -> "QuantileWindow":
        """`error` is the quantile's, and `smaller_share` the nearer end's mass over the tail's."""
        if buffer.effective_size_at_quantile >= _FEWEST or not error:
            return cls(buffer.quantile, 4 * error if math.isfinite(error) else 0.0, True)
        if not math.isfinite(error):
            return cls(buffer.quantile, 0.0, True)
        # Over this distance the probability of the nearer end changes by about a factor of e.
        scale = error * smaller_share * buffer.expected / max(buffer.deviation, 1e-300)
        # It shrinks faster than the best width would, so that the bias stays under the error.
        return cls(buffer.quantile, scale * min((smaller_share * buffer.ess) ** -0.25, 0.5), False)

    def terms(self, value: Array, columns: Array, wants_mean: bool) -> dict[str, Array]:
        quantile, width = argument(np.array(self[:2]))
        gap = value - quantile
        is_beyond = gap > 0
        terms = {"beyond": is_beyond.astype(FLOAT64)}
        if wants_mean:
            terms["beyond, columns"] = np.where(is_beyond, columns, 0)
        for name, size in (("near", 1), ("far", 2)):
            if self.is_atom:
                is_inside = gap == 0 if name == "near" else (gap != 0) & (abs(gap) <= width)
                place = np.zeros_like(gap)
            else:
                is_inside, place = abs(gap) <= size * width, gap / width
                terms[f"{name}, slopes"] = np.where(is_inside, place * columns, 0)
            terms[name] = np.where(is_inside, np.stack([np.ones_like(gap), place, place**2]), 0)
            terms[f"{name}, columns"] = np.where(is_inside, columns, 0)
        return terms

    def density(self, means: Means, name: str) -> np.ndarray:
        """Return the loss's density at the quantile, over the tail's probability."""
        return means[name][0] / (2 * self.width * (1 if name == "near" else 2))

    def mean_at(self, means: Means, name: str, surplus: np.ndarray) -> np.ndarray:
        """Return the columns' mean at the quantile, once that has moved for a surplus of tail."""
        (mass, first, second), totals = means[name], means[f"{name}, columns"]
        if self.is_atom:
            return totals / mass
        spread = second - first**2 / mass
        slope = (means[f"{name}, slopes"] - totals * first / mass) / spread
        slope = np.where(spread > 1e-9 * mass, slope, 0)
        place = surplus / self.density(means, name) / self.width
        return totals / mass + slope * (place - first / mass)


class _JackknifeMeans:
    """Each term's mean has a last axis: first of all the replicates, and then of all but each."""

    def __init__(self, replicates: Summary) -> None:
        counts, self.means = replicates.count, {}
        for name, moments in replicates.moments.items():
            sums = (
                np.ldexp(moments.mean, np.clip(moments.exponent, -4000, 4000).astype(int)) * counts
            )
            total = sums.sum(axis=-1, keepdims=True)
            rest = (total - sums) / (counts.sum() - counts)
            self.means[name] = np.concatenate([total / counts.sum(), rest], axis=-1)
        self.groups = len(counts)
        self.pooled = pooled(replicates)
        near = self.pooled.moments["near"]
        self.samples_near = float(effective_size(near, int(counts.sum()))[0])

    def figures(self, statistic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the statistic of all the samples, and its error."""
        error = np.sqrt((self.groups - 1) * statistic[..., 1:].var(axis=-1))
        return statistic[..., 0], np.where(np.isnan(error), math.inf, error)

    def found(self, near: np.ndarray, far: np.ndarray | None, method: str) -> FoundDerivative:
        value, stderr = self.figures(near)
        stderr = np.fmax(stderr, ACCURACY[1] * abs(value))
        found = FoundDerivative(value, stderr, self.groups - 1, method, [])
        if far is None:
            return found
        return found.with_check(*self.figures(far - near), _BIASES_IN_CHECK)


class RiskSlopes:
    """This finds derivatives and contributions at one level, from the samples that gave it."""

    def __init__(
        self,
        problem: TailProblem,
        samples: FinalSamples,
        window: QuantileWindow,
        tail: float,
        wants_mean: bool,
    ) -> None:
        self._problem, self._samples, self._window = problem, samples, window
        self._tail, self._wants_mean = tail, wants_mean

    def _averaged(
        self, terms: Callable[[Stream, Outcome], Mapping[str, Array]], *label: Any
    ) -> _JackknifeMeans | None:
        summary = averaged_again(
            self._problem,
            self._samples,
            terms,
            (*self._window, *label),
            log_unit=math.log(self._tail),
            replicates=min(_REPLICATES, 1 << (self._samples.count.bit_length() - 1)),
        )
        return None if summary is None else _JackknifeMeans(summary)

    @np.errstate(all="ignore")
    def _conditional_means(
        self, columns_of: Callable[[Stream, Outcome], Array], sizes: np.ndarray, *label: Any
    ) -> FoundDerivative:
        """`sizes` say how large each column may be in a sample, or are zero if not known."""
        window = self._window

        def terms(stream: Stream, outcome: Outcome) -> dict[str, Array]:
            return window.terms(outcome.value, columns_of(stream, outcome), self._wants_mean)

        if (sums := self._averaged(terms, *label)) is None:
            return FoundDerivative.unknown(sizes.shape, INTERRUPTED)
        means = sums.means
        surplus = (means["beyond"] - means["beyond"][0]) * (not self._wants_mean)
        near, far = (window.mean_at(means, name, surplus) for name in ("near", "far"))
        if self._wants_mean:
            beyond, share = means["beyond, columns"], means["beyond"]
            # The samples at the quantile only make up the rest, and there may be next to none.
            near, far = (np.where(np.isnan(each), beyond / share, each) for each in (near, far))
            near, far = (beyond + (1 - share) * each for each in (near, far))
        # Without a tie, the samples at the quantile have no part in a shortfall's value.
        is_checked = means["far"][0, 0] > 0 and (window.is_atom or not self._wants_mean)
        found = sums.found(near, far if is_checked else None, "pathwise")
        # A column may be zero in all but a rare sample, as one obligor's loss is.
        usual = np.abs(found.value).mean() or 1
        unseen = np.where(sizes > 0, sizes, usual * (found.value == 0)) / max(sums.samples_near, 1)
        unseen *= min(means["near"][0, 0], 1) if self._wants_mean else 1
        is_scarce = sums.samples_near < _FEWEST and not self._wants_mean
        return found._replace(
            stderr=np.fmax(found.stderr, unseen), warnings=[_FEW_NEAR] * is_scarce
        )

    def contributions(self) -> FoundDerivative:
        """Return what each component of the loss adds to the measure."""
        sizes, parts = self._problem.component_sizes, []
        for start in range(0, sizes.size, _MOST_COLUMNS):
            some = slice(start, start + _MOST_COLUMNS)

            def columns(_: Stream, outcome: Outcome, some: slice = some) -> Array:
                assert outcome.components is not None
                return outcome.components.ravel()[some]

            parts.append(self._conditional_means(columns, sizes.ravel()[some], "components", start))
        return FoundDerivative.joined(parts).at(np.arange(sizes.size).reshape(sizes.shape))

    def derivatives(self, requests: DerivativeRequests) -> dict[Any, FoundDerivative]:
        problem, samples = cast(LimitState, self._problem), self._samples
        family = requests.family(problem, samples, lambda value: value)
        named = {key: family.settings.named(paths[0]) for key, paths in requests.paths.items()}
        form = pathwise_form(family, list(named.values()))
        smooth = {key: each for key, each in named.items() if form.is_without(Breaks.JUMPS, each)}
        found = {}
        if smooth := {} if problem.is_costly else smooth:
            table, which = form.table([*smooth.values()]), elements_of([*smooth.values()])
            slopes = self._conditional_means(
                lambda stream, outcome: table(samples.point_of(stream, outcome))[0, 1:],
                np.zeros(len(which)),
                "slopes",
            )
            found = {key: slopes.at(np.searchsorted(which, s.which)) for key, s in smooth.items()}
        if rest := {key: requests.paths[key] for key in named if key not in smooth}:
            found |= self._by_the_tail(requests._replace(paths=rest))
        return {key: found[key].times(problem.sign) for key in named}

    @np.errstate(all="ignore")
    def _by_the_tail(self, requests: DerivativeRequests) -> dict[Any, FoundDerivative]:
        """Where the loss has no slope, those of its tail's probability and mean excess serve."""
        problem, samples, window = cast(LimitState, self._problem), self._samples, self._window

        def of_value(value: Array) -> Array:
            gap = value - argument(window.quantile, FLOAT64)
            return np.stack([(gap > 0).astype(FLOAT64), np.where(gap > 0, gap, 0)])

        family = requests.family(problem, samples, of_value)
        baseline = np.array([self._tail * (samples.log_negligible is None), 0])
        derivatives = Derivatives(
            family, requests.paths, baseline, is_costly=problem.is_costly, samples=samples.count
        )

        def terms(stream: Stream, outcome: Outcome) -> dict[str, Array]:
            point = samples.point_of(stream, outcome)
            own = derivatives.at(point, lambda: of_value(outcome.value))[1]
            return own | window.terms(outcome.value, outcome.value, False)

        sums, found = self._averaged(terms, "tail"), {}
        for key, plan in derivatives.plans.items():
            if sums is None:
                found[key] = FoundDerivative.unknown(plan.columns.shape, INTERRUPTED)
                continue
            slopes = sums.means[plan.term][:, plan.columns]
            near = self._of_slopes(sums.means, slopes, "near")
            coarser = (
                slopes if plan.check is None else slopes + sums.means[plan.check][:, plan.columns]
            )
            each = sums.found(near, self._of_slopes(sums.means, coarser, "far"), plan.method)
            if window.is_atom and (
                plan.check is not None or (window.width and not self._wants_mean)
            ):
                each = each._replace(
                    stderr=np.full_like(each.stderr, math.inf), warnings=[_AT_A_TIE]
                )
            elif sums.samples_near < _FEWEST and not self._wants_mean:
                each = each._replace(warnings=[_FEW_NEAR])
            found[key] = each.unless(derivatives.is_unexplored(plan, sums.pooled))
        return found

    def _of_slopes(self, means: Means, slopes: np.ndarray, name: str) -> np.ndarray:
        """A quantile that lies at an atom stays there as the atom's probability changes."""
        of_tail, of_excess = slopes
        window = self._window
        of_quantile = 0 * of_tail if window.is_atom else of_tail / window.density(means, name)
        return of_excess + (1 - means["beyond"]) * of_quantile if self._wants_mean else of_quantile
