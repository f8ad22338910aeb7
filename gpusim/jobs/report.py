"""Any result becomes rows of numbers, which the table, the JSON and the CSV all show."""

import csv
import io
import json
import math
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ..chains.run import Run
from ..credit import LossDistribution
from ..engine.results.estimate import Estimate, EstimateDetails, NamedEstimate, name_of_derivative
from ..engine.storage.checkpoint import checkpoint_status
from ..lattice import IsingRun
from ..lattice.ising import AVERAGES, sound_magnetization
from ..paths import PathEstimate
from ..reversible_jump.result import JumpRun
from ..samplers.space import labels_of
from ..tails.approximations import ApproximateTail
from ..tails.result import TailEstimate
from ..tempering import TemperedRun
from .document import for_json
from .folder import Case, CaseEntry, stored_case
from .regions import RegionRecord, region_records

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
    elif isinstance(result, JumpRun):
        yield from _of_models(result)
    elif isinstance(result, IsingRun):
        yield from _of_lattices(result)
    elif isinstance(result, LossDistribution):
        yield from _of("probability_above", result.tail, result.losses)
        yield from _of("probability", result.pmf, result.losses)
    elif isinstance(result, TailEstimate):
        yield from _of_tail(result)
    elif isinstance(result, Estimate):
        at = getattr(result, "q", EstimateDetails.of(result).at)
        yield from _of(_quantity(call, arguments), result, at)
        if (
            isinstance(result, PathEstimate)
            and result.bias is not None
            and np.any(result.bias.stderr)
        ):
            yield from _of("time_step_bias", result.bias)
    if isinstance(result, Estimate):
        yield from _of_derivatives(result)


def _of_derivatives(result: Estimate) -> Iterator[Figure]:
    at = getattr(result, "thresholds", getattr(result, "q", None))
    parts = {"contribution": getattr(result, "contributions", None)}
    for key, each in result.derivatives.items():
        name = name_of_derivative(key)
        parts |= {name: each, f"bias of {name}": getattr(each, "bias", None)}
    for name, part in parts.items():
        if part is not None:
            yield from _of(name, part, at)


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
    labels = labels_of(name, shape[np.ndim(at) :])
    places = [(label, each) for each in np.ravel(at).tolist() for label in labels]
    for (label, place), (value, stderr, low, high) in zip(places, numbers, strict=True):
        yield Figure(label, place, value, stderr, low, high, int(estimate.n))


def _of_tail(result: TailEstimate) -> Iterator[Figure]:
    errors = np.ravel(result.log_stderr).tolist()
    logs = zip(np.ravel(result.log_value).tolist(), errors, strict=True)
    figures = _of(f"probability_{result.side}", result, result.thresholds)
    for figure, (log, error) in zip(figures, logs, strict=True):
        yield figure
        if figure.value < np.finfo(float).tiny and math.isfinite(log):
            half = 1.96 * error
            name = f"log_{figure.quantity}"
            yield Figure(name, figure.at, log, error, log - half, log + half, figure.n)
    if isinstance(result, ApproximateTail):
        pairs = (np.ravel(each).tolist() for each in (result.thresholds, result.reliability_index))
        for at, index in zip(*pairs, strict=True):
            yield Figure(
                "reliability_index", at, index, math.inf, -math.inf, math.inf, int(result.n)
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


def _of_models(run: JumpRun) -> Iterator[Figure]:
    for name in run.names:
        yield from _of(f"probability_of_{name}", run.probabilities[name])
    for name in run.names:
        mean = run.mean[name]
        parts = {k: mean[k] for k in mean.value} if isinstance(mean, NamedEstimate) else {"x": mean}
        for key, estimate in parts.items():
            yield from _of(f"{name}.{key}", estimate)


def _of_lattices(run: IsingRun) -> Iterator[Figure]:
    for name in AVERAGES:
        yield from _of(name, getattr(run, name), run.beta)
    if (magnetization := sound_magnetization(run)) is not None:
        yield from _of("magnetization", magnetization, run.beta)


_JSON_VERSION = 1
# A spreadsheet would take these for a formula, a number, a date or a truth value.
_NOT_PLAINLY_TEXT = re.compile(
    r"\s*([-=+@\uff1d\uff0b\uff0d\uff20\d.$(#']|(true|false)\s*$|"
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- /]?\d+\s*$)|[\t\r\n]",
    re.IGNORECASE,
)


class CaseReport(NamedTuple):
    # With no result.
    case: Case
    figures: list[Figure]
    meaning_of_at: str
    seed: int | None
    backend: str | None
    regions: list[RegionRecord]

    @classmethod
    def of(cls, case: Case, call: str, arguments: Collection[str]) -> "CaseReport":
        result = case.result
        figures = list(figures_of(result, call, arguments))
        seed, backend = getattr(result, "seed", None), getattr(result, "backend", None)
        regions = list(region_records(result))
        return cls(case._replace(result=None), figures, meaning_of_at(call), seed, backend, regions)


def stored_report(checkpoint: Path, entry: CaseEntry) -> CaseReport:
    case = stored_case(checkpoint, entry)
    if case.result is None:
        return CaseReport.of(case, "", ())
    status = checkpoint_status(checkpoint)
    return CaseReport.of(case, status.call, status.arguments)


def as_json(reports: Sequence[CaseReport]) -> dict[str, Any]:
    """A figure that is not finite is null."""
    return {
        "version": _JSON_VERSION,
        "cases": [
            {
                "number": each.case.number,
                "parameters": for_json(each.case.parameters),
                "status": each.case.status,
                "seed": each.seed,
                "backend": each.backend,
                "estimates": [_if_finite(figure._asdict()) for figure in each.figures],
                "regions": [_if_finite(region._asdict()) for region in each.regions],
                "warnings": list(each.case.warnings),
                "warning_codes": [warning.code for warning in each.case.warnings],
                "error": each.case.error,
            }
            for each in reports
        ],
    }


def _if_finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _if_finite(each) for key, each in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_csv(reports: Sequence[CaseReport], file: IO[bytes]) -> None:
    """Write a row for each figure, or for a case with none. Excel needs the byte-order mark."""
    text = io.TextIOWrapper(file, "utf-8-sig", newline="")
    writer, keys = csv.writer(text), list(reports[0].case.parameters)
    # A swept n or status must not give two columns one name.
    swept = [f"sweep.{key}" for key in keys]
    writer.writerow(["case", *swept, "status", *Figure._fields, "notes"])
    for report in reports:
        case = report.case
        start = [case.number, *(case.parameters[key] for key in keys), case.status]
        notes = " | ".join(filter(None, [case.error, *case.warnings])).replace("\n", " ")
        rows: list[Any] = report.figures or [[None] * len(Figure._fields)]
        for figure in rows:
            writer.writerow(map(_cell, [*start, *figure, notes]))
    text.detach()


def write_regions_csv(reports: Sequence[CaseReport], file: IO[bytes]) -> None:
    """Write a row for each input in each failure region."""
    text = io.TextIOWrapper(file, "utf-8-sig", newline="")
    writer, keys = csv.writer(text), list(reports[0].case.parameters)
    of_input = ["input", "design_point", "importance_factor"]
    writer.writerow(["case", *(f"sweep.{k}" for k in keys), *RegionRecord._fields[:-2], *of_input])
    for report in reports:
        start = [report.case.number, *(report.case.parameters[key] for key in keys)]
        for *figures, is_rough, point, factors in report.regions:
            figures.append(int(is_rough))
            for name, value in point.items():
                writer.writerow(map(_cell, [*start, *figures, name, value, factors[name]]))
    text.detach()


def _cell(value: Any) -> Any:
    if isinstance(value, bool | list | dict):
        value = json.dumps(for_json(value), ensure_ascii=False)
    elif isinstance(value, float) and math.isnan(value):
        return None
    elif isinstance(value, float) and math.isinf(value):
        value = str(value)
    return "'" + value if isinstance(value, str) and _NOT_PLAINLY_TEXT.match(value) else value
