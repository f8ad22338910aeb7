"""Estimating the probability of each threshold, a band of neighbours at a time."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..engine.history import History
from ..engine.intervals import BoundInterval
from ..engine.linear_algebra import one_thread
from ..engine.streams import Stream
from ..estimators.stopping import Stopping
from .aims import Thresholds
from .climb import Particles, SubsetClimb
from .cross_entropy import Fit
from .exceedance import Band, sampled_band
from .problem import Outcome, Problem
from .search import Search, why_no_search
from .splitting import Splitting, cost_of_splitting
from .ties import Ties

# Thresholds share a proposal while each keeps this share of the lowest one's probability.
_BAND_SHARE = 0.1
_LEAST_FOR_A_BAND = 500
_CHEAP_PLAIN_RUN = 10**6
_FEWEST_TELLING_HITS = 16
# Beyond this relative variance, a round of draws is too short to measure it.
_GREATEST_TRUSTED_VARIANCE = 1000
# A proposal is given up once it has cost this many times what its pilot promised.
_PATIENCE = 30
_NO_SPLITTING = (
    "splitting cannot reach the event, since f gives no slope to climb or n is too small, so "
    "importance sampling was used"
)


class Curve:
    def __init__(
        self, problem: Problem, stopping: Stopping, method: str, levels: np.ndarray
    ) -> None:
        """`levels` are the distinct thresholds, in increasing order."""
        self._problem, self._stopping, self._method = problem, stopping, method
        self._ties = Ties(problem, levels)

    def bands(self) -> list[Band]:
        """Ctrl-C leaves the highest thresholds undone."""
        found: list[Band] = []
        thresholds = self._ties.levels
        possible = thresholds[thresholds < self._problem.ceiling]
        job = self._problem.job
        shown = job.showing(lambda latest: history_of(found, len(thresholds), latest))
        with job.running(0, "samples"), shown, one_thread():
            try:
                for band in self._bands(possible) if len(possible) else []:
                    found.append(band)
            except KeyboardInterrupt:
                if not found:
                    raise
        if undone := len(possible) - sum(len(band.values) for band in found):
            found.append(_unknown(undone, found[-1]))
        if impossible := len(thresholds) - len(possible):
            doubt = f"no value can be above {self._problem.ceiling:g}, so its probability is zero"
            zeros = np.zeros(impossible)
            found.append(Band(zeros, zeros, 0.0, BoundInterval(), "bound", 0, [doubt]))
        return found

    def _bands(self, waiting: np.ndarray) -> Iterator[Band]:
        problem = self._problem
        if self._method == "plain" or self._must_be_plain():
            band = self._plain_band(waiting, problem.remaining)
            if self._method != "plain" and self._stopping.shortfall(band.values, band.stderrs) > 1:
                band.doubts.append(f"plain draws were used, since {why_no_search(problem)}")
            yield band
            return
        search = Search(problem, self._stopping, by_subsets=self._method != "cross_entropy")
        if common := self._common_count(search.climb.particles.values, waiting):
            budget = self._share_of_budget(common, len(waiting))
            yield self._plain_band(waiting[:common], budget)
            waiting = waiting[common:]
        while len(waiting):
            is_spent = problem.remaining < _LEAST_FOR_A_BAND
            particles = None if is_spent else search.particles_above(float(waiting[0]))
            if particles is None:
                yield self._bound(search, len(waiting))
                return
            shares = (particles.values > waiting[:, None]) @ particles.weights
            count = max(1, int(np.count_nonzero(shares >= _BAND_SHARE)))
            fit = search.proposal(particles, Thresholds(waiting[:count]))
            band = self._rare_band(search, particles, fit, waiting[:count], len(waiting))
            draw = search.proposer.sampler(fit.proposal, float(waiting[0]))
            yield self._with_ties(band, draw, waiting[:count])
            waiting = waiting[count:]

    def _plain_band(self, thresholds: np.ndarray, budget: int) -> Band:
        draw = self._problem.plain
        band = sampled_band(self._problem, draw, thresholds, self._stopping, budget)
        return self._with_ties(band, draw, thresholds)

    def _with_ties(
        self, band: Band, draw: Callable[[Stream], Outcome], thresholds: np.ndarray
    ) -> Band:
        doubts = self._ties.doubts(draw, thresholds, band.evaluations // 4)
        return band._replace(doubts=band.doubts + doubts)

    def _must_be_plain(self) -> bool:
        obstacle = why_no_search(self._problem)
        if obstacle and self._method != "auto":
            raise ValueError(f'{obstacle}, so only method="plain" can be used')
        return obstacle is not None

    def _common_count(self, values: np.ndarray, thresholds: np.ndarray) -> int:
        """How many of the thresholds are passed so often that plain draws serve best."""
        hits = len(values) - np.searchsorted(np.sort(values), thresholds, "right")
        shares = hits / len(values)
        if self._method != "auto":
            return int(np.count_nonzero(shares > 0.5))
        is_cheap = (
            shares * self._stopping.rtol**2 * min(_CHEAP_PLAIN_RUN, self._problem.budget / 2) > 1
        )
        return int(np.count_nonzero((shares > 0.1) | (is_cheap & (hits >= _FEWEST_TELLING_HITS))))

    def _share_of_budget(self, count: int, waiting: int) -> int:
        return max(self._problem.remaining * count // waiting, 2)

    def _rare_band(
        self, search: Search, particles: Particles, fit: Fit, thresholds: np.ndarray, waiting: int
    ) -> Band:
        problem, stopping, climb = self._problem, self._stopping, search.climb
        budget = self._share_of_budget(len(thresholds), waiting)

        def splitting() -> Splitting | None:
            if not isinstance(climb, SubsetClimb) or particles is not climb.particles:
                return None
            found = Splitting(problem, climb, thresholds, budget)
            return found if found.is_affordable else None

        def weighted(most: int) -> Band:
            draw = search.proposer.sampler(fit.proposal, float(thresholds[0]))
            rough = max(fit.log_probability, particles.log_probability)
            band = sampled_band(
                problem, draw, thresholds, stopping, most, rough + math.log(search.negligible)
            )
            return band._replace(doubts=band.doubts or fit.doubts(band.evaluations))

        replicates = None if self._method == "importance" else splitting()
        if replicates is None:
            band = weighted(budget)
            return band._replace(doubts=band.doubts + [_NO_SPLITTING] * (self._method == "subset"))
        limit = min(cost_of_splitting(particles.log_probability), _GREATEST_TRUSTED_VARIANCE)
        if self._method == "auto" and fit.variance < limit:
            promised = (
                max(fit.variance, 10) / min(stopping.rtol, 0.02) ** 2 if stopping.rtol else budget
            )
            band = weighted(min(int(_PATIENCE * promised), budget))
            budget -= band.evaluations
            is_met = band.is_settled and stopping.shortfall(band.values, band.stderrs) <= 1
            if is_met or problem.job.interrupted or (replicates := splitting()) is None:
                return band
        band = replicates.run(stopping)
        return band._replace(doubts=band.doubts + _dispute(fit, band))

    def _bound(self, search: Search, count: int) -> Band:
        """No value passed the threshold, even among points above a level of known probability."""
        problem, climb = self._problem, search.climb
        why = "f rises no further" if climb.is_stalled else "the search went no deeper"
        doubt = (
            f"the event never happened in {problem.evaluations:,} evaluations ({why}), so ci() "
            "gives only an upper bound; a small region that f gives no hint of could be missed"
        )
        return Band(
            np.zeros(count), np.ones(count), search.log_bound, BoundInterval(), "bound", 0, [doubt]
        )


def history_of(bands: list[Band], size: int, latest: History | None = None) -> History:
    """`latest` is that of the band under way. Only the last bands can lack one."""
    parts = (*(band.history for band in bands), latest)
    return History.in_turn([each for each in parts if each is not None], size)


def _unknown(count: int, last: Band) -> Band:
    """Higher thresholds are no likelier than the last that was done."""
    unit, most = np.ravel(last.log_unit)[-1], last.values[-1] + last.stderrs[-1]
    return Band(np.zeros(count), np.full(count, most), unit, BoundInterval(), "bound", 0, [])


def _dispute(fit: Fit, band: Band) -> list[str]:
    """Weighted draws seldom overstate a probability, and scouts may have found what chains miss."""
    error = math.sqrt(fit.variance / fit.draws) if fit.variance < fit.draws else 1
    # However poor the weights, a mean is rarely a thousand times its expectation.
    least = fit.log_probability + math.log(max(1 - 5 * error, 1e-3))
    if least <= math.log(band.values[0] + 4 * band.stderrs[0]) + np.ravel(band.log_unit)[0]:
        return []
    return [
        f"splitting seems to miss a region of the event: weighted draws put the probability near "
        f"1e{fit.log_probability / math.log(10):.1f}; "
        'try method="cross_entropy"'
    ]
