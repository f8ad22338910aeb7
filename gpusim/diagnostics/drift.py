"""These tests show whether the chains still remember their start, and for how long they did."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..coded_warnings import CodedWarning
from ..engine import checks
from . import quantities
from .effective_size import ENOUGH_MEANS, across_chains, by_lag_window
from .quantities import FEWEST_TO_SPLIT, AnswerWithWarning

_FEWEST_DRAWS_TO_CUT = 8
# The spread of a shorter remainder than this is so noisy that it could win by chance.
_LEAST_REMAINDER = 0.25
_FALSE_CUTS = 0.01
# What a draw adds to its score for each factor of e by which it lies further out than any late one.
_SCORE_BEYOND = 3


class Stationarity(NamedTuple):
    statistic: Any
    pvalue: Any


def stationarity(draws: Any, *, first: float = 0.1, last: float = 0.5) -> Any:
    """Test that the chains' start is like their end, and return `statistic` and `pvalue`.

    It compares the two in location and in spread, by ranks. `statistic` is the larger difference,
    start less end, in standard errors. A small `pvalue` says that the chains were still moving
    towards their target.

    Geweke (1992), "Evaluating the accuracy of sampling-based approaches to the calculation of
    posterior moments".

    Args:
        draws: A Run, an array with axes (chain, draw, ...), or a dict of such arrays.
        first, last: The shares of each chain that count as its start and as its end.
    """
    if checks.positive("first", first) + checks.positive("last", last) > 1:
        raise ValueError(f"first and last must add up to at most 1, and are {first} and {last}")

    def measure(values: np.ndarray) -> Any:
        early, late = (max(1, int(share * values.shape[1])) for share in (first, last))
        if len(values) < ENOUGH_MEANS and late < FEWEST_TO_SPLIT:
            raise ValueError(
                f"with fewer than {ENOUGH_MEANS} chains, last must take in {FEWEST_TO_SPLIT} draws "
                f"or more, and it takes {late}; give longer chains"
            )
        tests = [_compared(view[:, :early], view[:, -late:]) for view in _views(values, late)]
        if not tests:
            return [math.nan, math.nan]
        statistic, pvalue, warning = min(tests, key=lambda test: np.nan_to_num(test[1], nan=2))
        answer = [statistic, np.minimum(len(tests) * pvalue, 1)]
        return answer if warning is None else AnswerWithWarning(answer, warning)

    return quantities.each_quantity(
        draws,
        measure,
        fewest_draws=2,
        finish=lambda answers, _: Stationarity(*map(quantities.plain, answers)),
    )


def burn_in(draws: Any) -> Any:
    """Return how many draws to drop from the start of each chain.

    It looks at the average over the chains, in location and in spread. With 16 chains or more, the
    cut is where that comes within its noise of where it ends. With fewer, it is the cut that makes
    the rest most precise: White (1997), "An effective truncation heuristic for bias reduction in
    simulation output".

    Args:
        draws: A Run, an array with axes (chain, draw, ...), or a dict of such arrays.
    """

    def measure(values: np.ndarray) -> int | AnswerWithWarning:
        late = math.ceil(_LEAST_REMAINDER * values.shape[1])
        rule = _end_of_drift if len(values) >= ENOUGH_MEANS else _most_precise_cut
        cut = max((rule(view, late) for view in _views(values, late)), default=0)
        if cut <= values.shape[1] // 2:
            return cut
        text = (
            "the chains had not settled in {} by half of their length, so the burn-in may be "
            "longer than they are; take more draws"
        )
        return AnswerWithWarning(cut, CodedWarning("drift", text))

    return quantities.each_quantity(draws, measure, fewest_draws=_FEWEST_DRAWS_TO_CUT)


def _views(values: np.ndarray, late: int) -> list[np.ndarray]:
    """Return scores for location and for spread, since a central start errs only in spread."""
    distances = quantities.folded(values)
    spread = quantities.normal_scores(distances)
    # Ranks alone would make a start that is 100 times too far out look only a little unusual.
    if furthest := distances[:, -late:].max():
        spread += _SCORE_BEYOND * np.log(np.maximum(distances / furthest, 1))
    # Even ranks, since normal scores would stretch the end of a steady drift and pass it for noise.
    location = special.ndtr(quantities.normal_scores(values))
    return [view for view in (location, spread) if not quantities.is_still(view)]


def _compared(early: np.ndarray, late: np.ndarray) -> tuple[float, float, CodedWarning | None]:
    differences = early.mean(axis=1, keepdims=True) - late.mean(axis=1, keepdims=True)
    if len(differences) >= ENOUGH_MEANS:
        error = across_chains(differences)
        variance = error.variance
    else:
        # The end gives both errors, since a transient would inflate its own and so hide.
        error = by_lag_window(late)
        variance = error.variance * (1 + late.size / early.size)
    statistic = differences.mean() / np.sqrt(variance)
    warning = error.warning and (
        CodedWarning(
            "autocorrelation_too_long",
            "there are too few draws for the autocorrelation of {}, so the test cannot be trusted; "
            "take more",
        )
    )
    return statistic, 2 * special.stdtr(error.degrees_of_freedom, -abs(statistic)), warning


def _end_of_drift(view: np.ndarray, late: int) -> int:
    """Return the first draw within one error of the end, after the last that is far from it."""
    differences = view[:, :-late] - view[:, -late:].mean(axis=1, keepdims=True)
    chains, length = differences.shape
    errors = np.abs(differences.mean(axis=0)) / differences.std(axis=0, ddof=1) * math.sqrt(chains)
    drifting = np.flatnonzero(errors > -special.stdtrit(chains - 1, _FALSE_CUTS / (4 * length)))
    if not drifting.size:
        return 0
    return int(drifting[-1] + np.argmin(np.append(errors[drifting[-1] :] > 1, False)))


def _most_precise_cut(view: np.ndarray, late: int) -> int:
    series = view.mean(axis=0)
    backwards, counts = series[::-1] - series[-1], np.arange(1, len(series) + 1)
    squares = np.cumsum(backwards**2) - np.cumsum(backwards) ** 2 / counts
    errors = (squares / counts**2)[::-1]
    return int(np.argmin(errors[:-late]))


# A settled population of chains fails the sign test with this chance.
_SIGN_TEST_FALSE_ALARMS = 1e-4


def has_shifted(before: np.ndarray, after: np.ndarray) -> bool:
    """Return whether any row mostly rose, or mostly fell, over the chains in its columns.

    It is a sign test, since a few very distant chains would rule any mean.
    """
    rises, falls = np.sum(after > before, axis=1), np.sum(after < before, axis=1)
    chances = special.bdtr(np.minimum(rises, falls), rises + falls, 0.5)
    return bool(2 * chances.min() * len(chances) < _SIGN_TEST_FALSE_ALARMS)
