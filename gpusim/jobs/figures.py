"""Any result as rows of numbers, which the table, the JSON and the CSV all show."""

import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..credit import LossDistribution
from ..engine.estimate import Estimate
from ..lattice import IsingRun
from ..lattice.result import AVERAGES
from ..paths import PathEstimate
from ..samplers.run import Run
from ..samplers.space import labels_of
from ..tails.probability import TailEstimate
from ..tempering import TemperedRun

# The keys of a job that give its figures their `at`.
KEYS_OF_AT = ("above", "below", "q", "beta")
_AT_LEVELS = ("quantile", "value_at_risk", "expected_shortfall")
_MEANINGS_OF_AT = {
    "tail_probability": "threshold",
    "ising": "beta",
    "loss_distribution": "loss",
    **dict.fromkeys(_AT_LEVELS, "q"),
}


class Figure(NamedTuple):
    quantity: str
    # The threshold, level, beta or loss that it belongs to.
    at: float | None
    value: float
    stderr: float
    # The ends of its 95% confidence interval.
    low: float
    high: float
    n: int
    # Only for a coordinate of chains.
    std: float | None = None
    ess: float | None = None
    rhat: float | None = None


def meaning_of_at(call: str) -> str:
    return _MEANINGS_OF_AT.get(call.rpartition(".")[2], "at")


def figures_of(result: Any, call: str, arguments: Collection[str]) -> Iterator[Figure]:
    """The names of the call and its arguments say what an unfinished, plain `Estimate` is of."""
    if isinstance(result, Run):
        yield from _of_chains(result)
    elif isinstance(result, IsingRun):
        yield from _of_lattices(result)
    elif isinstance(result, LossDistribution):
        yield from _of("probability_above", result.tail, result.losses)
        yield from _of("probability", result.pmf, result.losses)
    elif isinstance(result, TailEstimate):
        yield from _of_tail(result)
    elif isinstance(result, Estimate):
        yield from _of(_quantity(call, arguments), result, getattr(result, "q", result._at))
        if (
            isinstance(result, PathEstimate)
            and result.bias is not None
            and np.any(result.bias.stderr)
        ):
            yield from _of("time_step_bias", result.bias)


def _quantity(call: str, arguments: Collection[str]) -> str:
    name = call.rpartition(".")[2]
    if name == "tail_probability":
        return "probability_below" if "below" in arguments else "probability_above"
    return name if name in _AT_LEVELS else "integral" if name == "integrate" else "mean"


def _of(name: str, estimate: Estimate, at: Any = None) -> Iterator[Figure]:
    shape = np.shape(estimate.value)
    with np.errstate(all="ignore"):
        columns = [estimate.value, estimate.stderr, *estimate.ci()]
    numbers = zip(*(np.broadcast_to(each, shape).ravel().tolist() for each in columns), strict=True)
    if at is None:
        places = [(label, None) for label in labels_of(name, shape)]
    else:
        places = [(name, each) for each in np.ravel(at).tolist()]
    for (label, place), (value, stderr, low, high) in zip(places, numbers, strict=True):
        yield Figure(label, place, value, stderr, low, high, int(estimate.n))


def _of_tail(result: TailEstimate) -> Iterator[Figure]:
    logs = zip(
        np.ravel(result.log_value).tolist(), np.ravel(result.log_stderr).tolist(), strict=True
    )
    figures = _of(f"probability_{result.side}", result, result.thresholds)
    for figure, (log, error) in zip(figures, logs, strict=True):
        yield figure
        if figure.value < np.finfo(float).tiny and math.isfinite(log):
            half = 1.96 * error
            yield Figure(
                f"log_{figure.quantity}", figure.at, log, error, log - half, log + half, figure.n
            )


def _of_chains(run: Run) -> Iterator[Figure]:
    names = list(run.mean.value) if isinstance(run.mean.value, dict) else [None]
    parts: tuple[Any, ...] = (run.mean, run.std, run.ess, run.rhat)
    for name in names:
        mean, *more = (each if name is None else each[name] for each in parts)
        spreads = zip(*(np.ravel(each).tolist() for each in more), strict=True)
        for figure, (std, ess, rhat) in zip(_of(name or "x", mean), spreads, strict=True):
            yield figure._replace(std=std, ess=ess, rhat=rhat)
    if run.expected is not None:
        yield from _of("expect", run.expected)
    if isinstance(run, TemperedRun):
        yield from _of("log_evidence", run.log_evidence)


def _of_lattices(run: IsingRun) -> Iterator[Figure]:
    for name in AVERAGES:
        yield from _of(name, getattr(run, name), run.beta)
    # With no field, lattices that keep their sign give a mean spin that nobody wants.
    if len(run._magnetization.warnings) == len(run.warnings):
        yield from _of("magnetization", run._magnetization, run.beta)
