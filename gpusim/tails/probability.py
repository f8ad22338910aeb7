"""The probability of a rare event, with no proposal or tuning from the user."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..dist.convert import as_distribution
from ..engine import checks
from ..engine.estimate import Estimate, plain
from ..engine.intervals import ComponentIntervals, StudentInterval
from ..engine.job import Job
from ..engine.resumable import resumable
from ..engine.text import with_error
from ..estimators.stopping import Stopping
from .curve import Curve, history_of
from .problem import LimitState, Problem

_METHODS = ("auto", "plain", "importance", "cross_entropy", "subset")
_SMALLEST = float(np.finfo(float).smallest_subnormal)
_LOG_SMALLEST_NORMAL = math.log(np.finfo(float).tiny)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TailEstimate(Estimate):
    """An `Estimate` of a tail probability. With several thresholds, each field is an array.

    Attributes:
        thresholds: The threshold, as it was given.
        side: "above" or "below".
        log_value: Its natural logarithm, which serves below the range of a float.
        log_stderr: The standard error of that logarithm, which is the relative error.
        method: What gave it: "plain", "importance", "subset", or "bound" if it was never seen.
        gain: How many plain draws each evaluation of the final stage was worth.
        ess: With importance sampling, the effective number of draws in the event; otherwise NaN.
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
        """Below the range of a float: the value and its error over a power of ten, and that."""
        if not -math.inf < (log_value := np.ravel(self.log_value)[at]) < _LOG_SMALLEST_NORMAL:
            return None
        decade, rest = divmod(log_value / math.log(10), 1)
        return 10**rest, 10**rest * np.ravel(self.log_stderr)[at], int(decade)


@resumable("tail_probability")
def tail_probability(
    f: Callable[..., Any],
    inputs: Any,
    *,
    above: Any = None,
    below: Any = None,
    n: int | None = None,
    rtol: float | None = 0.01,
    method: str = "auto",
    args: Sequence[Any] = (),
    vectorized: bool = False,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> TailEstimate:
    """Estimate P(f(x, *args) > above) or P(f(x, *args) < below), however small it is.

    It finds the event by subset simulation (Au and Beck, 2001) and fits a defensive mixture to it
    by cross-entropy (Rubinstein, 1997). The estimate comes from fresh draws of that mixture, or,
    where their weights are poor, from independent replicates of splitting.

    A small region of the event that `f` gives no slope towards can be missed.

    Args:
        f: A NumPy function of one draw, which returns a number. It need not be smooth, but the
            search is surest when it says how near the event is, as a boolean does not.
        inputs: A distribution, or a list of independent ones, whose draws `f` gets as a vector.
        above, below: The threshold, or an array of them for an exceedance curve. Give one of these.
        n: The most evaluations of `f`, with the search's (default 1e9, or 1e6 without `rtol`).
        rtol: Stop once each standard error is this share of its value. With None, spend `n`.
        method: "auto", "plain", "importance" for weighted draws, "cross_entropy" for those after a
            climb that refits the mixture at each level, or "subset" for splitting.
        args: Further arguments for `f`, such as data.
        vectorized: Whether `f` takes many draws at once, along a first axis.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    job, stopping = Job(seed, backend, dtype, progress, checkpoint, client), Stopping(n, rtol, None)
    checks.choice("method", method, _METHODS)
    if (above is None) == (below is None):
        raise ValueError(
            "give exactly one of above and below; for both tails at once, let f return a distance "
            "such as abs(y - centre)"
        )
    name, given, sign = ("above", above, 1) if below is None else ("below", below, -1)
    thresholds, source = checks.finite_array(name, given), as_distribution("inputs", inputs)
    problem = LimitState(job, f, source, args, vectorized, may_search=method != "plain")
    return estimate_tail(problem, thresholds, sign, stopping, method)


def estimate_tail(
    problem: Problem, thresholds: np.ndarray, sign: int, stopping: Stopping, method: str
) -> TailEstimate:
    job = problem.job
    problem.begin(stopping.budget, sign)
    levels, places = np.unique(problem.sign * (thresholds - problem.offset), return_inverse=True)
    places = places.reshape(thresholds.shape)
    with job.showing(lambda found: found.at(places).estimate(_at=thresholds, **job.record())):
        bands = Curve(problem, stopping, method, levels).bands()
    owners = np.repeat(np.arange(len(bands)), [len(band.values) for band in bands])

    def joined(name: str) -> np.ndarray:
        return np.concatenate([np.broadcast_to(getattr(b, name), len(b.values)) for b in bands])

    values, stderrs, units = joined("values"), joined("stderrs"), joined("log_unit")
    with np.errstate(divide="ignore", invalid="ignore", over="ignore", under="ignore"):
        logs, log_errors = np.log(values) + units, np.log(stderrs) + units
        # Bands are estimated apart, and noise must not make a higher threshold the likelier.
        falling = np.minimum.accumulate(np.minimum(logs, 0))
        value = np.where(falling == logs, values * np.exp(units), np.exp(falling))
        unresolved = np.log(problem.source._unresolved_mass(job.dtype))
        is_unresolved = (unresolved > log_errors - math.log(10)) & (joined("method") != "plain")
        log_errors = np.where(is_unresolved, np.logaddexp(log_errors, unresolved), log_errors)
        relative = np.exp(log_errors - falling)
        gains = np.exp(falling + np.log1p(-value) - 2 * log_errors) / joined("evaluations")
        stderr = np.maximum(np.exp(log_errors), _SMALLEST)
    final = sum(band.evaluations for band in bands)
    is_seen = values > 0
    # That the tolerance is unmet goes without saying for an event that was never seen.
    job.warn(
        *stopping.complaints(
            1.0,
            relative[is_seen].max(initial=0),
            problem.evaluations,
            job.interrupted,
            may_be_zero=False,
        ),
        *dict.fromkeys(doubt for band in bands for doubt in band.doubts),
    )
    if (is_unresolved & is_seen).any():
        job.warn(
            f"an input is not resolved in {job.dtype} beyond a tail of {math.exp(unresolved):.1g}, "
            "so that much has been added to the error"
        )
    if (is_seen & (falling < _LOG_SMALLEST_NORMAL)).any():
        job.warn("the probability is below the range of float64; read log_value and log_stderr")
    numbers = {
        "value": value,
        "stderr": stderr,
        "log_value": falling,
        "log_stderr": relative,
        "gain": np.where(is_seen, gains, np.nan),
        "ess": joined("ess"),
        "pareto_k": joined("pareto_k"),
    }
    methods = joined("method")[places]
    return TailEstimate(
        **{name: plain(each[places]) for name, each in numbers.items()},
        method=methods if methods.ndim else str(methods),
        thresholds=plain(thresholds),
        side="above" if sign > 0 else "below",
        n=problem.evaluations,
        _history=history_of(bands, len(levels)).at(places),
        _largest=next((band.largest for band in bands[::-1] if band.largest), None),
        _pilots=problem.evaluations - final,
        _interval=ComponentIntervals(tuple(band.interval for band in bands), owners[places]),
        **job.record(),
    )
