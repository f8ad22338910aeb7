"""`gpusim summary` shows a job's results so far, and `gpusim plot` saves their plots."""

import math
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .. import plots
from ..engine.results.formatting import aligned, listing, with_error
from ..jobs import folder
from ..jobs.document import for_json, identity
from ..jobs.folder import CSV_NAME, NAME
from ..jobs.report import KEYS_OF_AT, CaseReport, Figure, as_json, stored_report
from ..plots.estimates import Mark, sweep
from .output import SUCCESS, print_json


def summary(path: Path, wants_json: bool) -> int:
    reports = [stored_report(*each) for each in folder.checkpoints_at(results_path(path))]
    print_reports(reports, wants_json)
    return SUCCESS


def default_folder(job: Path) -> Path:
    return job.parent / f"{job.stem}.results"


def results_path(path: Path) -> Path:
    """A job file stands for the folder that it writes by default, as do its CSV and its record."""
    if path.name in (NAME, CSV_NAME):
        return path.parent
    if path.suffix.lower() != ".toml":
        return path
    if path.is_file() and not default_folder(path).exists():
        raise ValueError(
            f"{path} has no results in {default_folder(path)}; run it first, or give the folder "
            "that --output named"
        )
    return default_folder(path)


def print_reports(reports: Sequence[CaseReport], wants_json: bool) -> None:
    if wants_json:
        print_json(as_json(reports))
    else:
        print(results_table(reports), flush=True)


_MOST_ROWS_OF_A_CASE = 60
_MOST_REGIONS, _MOST_INPUTS = 4, 6
_MOST_CHARACTERS = 40


def results_table(reports: Sequence[CaseReport]) -> str:
    keys = list(reports[0].case.parameters)
    at = next((each.meaning_of_at for each in reports if each.meaning_of_at != "at"), "at")
    rows = [["case", *keys, "status", "quantity", at, "estimate", "std", "ess", "rhat", "n"]]
    for report in reports:
        case = report.case
        start = [str(case.number), *(_shown(case.parameters[key]) for key in keys), case.status]
        for cells in _rows(report.figures):
            rows.append(start + cells)
            start = [""] * len(start)
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    if not keys:
        columns = columns[1:]
    right = {at for at, column in enumerate(columns) if column[0] in ("std", "ess", "rhat", "n")}
    table = aligned(list(zip(*columns, strict=True)), right)
    return "\n".join([*table, *_regions_table(reports), *_remarks(reports)])


def _regions_table(reports: Sequence[CaseReport]) -> list[str]:
    """Return the lines that show each tail's nearest regions, and the inputs that matter there."""
    of_region = ["threshold", "region", "share", "reliability index"]
    rows = [["case", *of_region, "input", "design point", "importance"]]
    for report in reports:
        own = []
        for each in (each for each in report.regions if each.region <= _MOST_REGIONS):
            index = format(each.reliability_index, ".1f" if each.is_rough else ".3f")
            start = [f"{each.at:.12g}", str(each.region), f"{each.share:.1%}"]
            start.append(index + " (rough)" * each.is_rough)
            for name, factor in list(each.importance_factors.items())[:_MOST_INPUTS]:
                if start[0] or factor >= 0.001:
                    own.append([*start, name, f"{each.design_point[name]:.5g}", f"{factor:.1%}"])
                    start = [""] * len(start)
        for place, cells in enumerate(own[:_MOST_ROWS_OF_A_CASE]):
            rows.append([str(report.case.number) * (place == 0), *cells])
    rows = rows if reports[0].case.parameters else [row[1:] for row in rows]
    return ["", *aligned(rows), ""] if len(rows) > 1 else []


def _rows(figures: Sequence[Figure]) -> list[list[str]]:
    rows = [
        [
            each.quantity,
            _number(each.at, ".12g"),
            with_error(each.value, each.stderr) if not math.isnan(each.value) else "not yet known",
            _number(each.std, ".4g"),
            _number(each.ess, ",.0f"),
            _number(each.rhat, ".3f"),
            f"{each.n:,}" if place == 0 else "",
        ]
        for place, each in enumerate(figures[:_MOST_ROWS_OF_A_CASE])
    ]
    if (rest := len(figures) - len(rows)) > 0:
        rows.append([f"and {rest:,} more", *[""] * 6])
    return rows or [[""] * 7]


def _number(value: float | None, form: str) -> str:
    return "" if value is None or math.isnan(value) else format(value, form)


def _shown(value: Any) -> str:
    text = value if isinstance(value, str) else identity(value)
    return text if len(text) <= _MOST_CHARACTERS else text[: _MOST_CHARACTERS - 3] + "..."


def _warnings(reports: Sequence[CaseReport]) -> list[str]:
    """Return each warning once, since a sweep's cases mostly share them."""
    numbers: dict[tuple[str, str], list[str]] = {}
    for case in (report.case for report in reports):
        errors = [("Error", case.error)] if case.error else []
        for remark in [*errors, *(("Warning", warning) for warning in case.warnings)]:
            numbers.setdefault(remark, []).append(str(case.number))
    if not reports[0].case.parameters:
        return [f"{kind}: {text}" for kind, text in numbers]
    return [
        f"{kind} in case{'s' * (len(which) > 1)} {listing(which)}: {text}"
        for (kind, text), which in numbers.items()
    ]


def _remarks(reports: Sequence[CaseReport]) -> list[str]:
    facts = []
    if len(reports) > 1:
        counts = Counter(report.case.status for report in reports)
        facts.append(", ".join(f"{count:,} {status}" for status, count in counts.items()))
    if len(seeds := {report.seed for report in reports} - {None}) == 1:
        facts.append(f"seed {seeds.pop()}")
    if backends := sorted({report.backend for report in reports if report.backend}):
        facts.append(f"on {' and '.join(backends)}")
    return _warnings(reports) + (["; ".join(facts)] if facts else [])


def plot(path: Path, output: Path | None, cases: list[int] | None, extension: str) -> int:
    path = results_path(path)
    checkpoints = folder.checkpoints_at(path)
    numbers = [entry.number for _, entry in checkpoints]
    if unknown := set(cases or ()) - set(numbers):
        raise ValueError(f"{path} has no case {min(unknown)}; `gpusim summary` lists its cases")
    output = output or (path / "plots" if path.is_dir() else path.with_suffix(".plots"))

    def save(figure: Any, name: str) -> None:
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(file := output / f"{name}.{extension}")
        print(file, flush=True)

    if len(checkpoints) > 1 and not cases:
        reports = [stored_report(*each) for each in checkpoints]
        finished = [each for each in reports if each.case.status in ("done", "unconverged")]
        if finished:
            marks = [mark for report in finished for mark in _marks(report)]
            save(sweep(marks, len(reports) - len(finished)), "sweep")
    for checkpoint, entry in checkpoints:
        if cases and entry.number not in cases:
            continue
        case = folder.stored_case(checkpoint, entry)
        figures: dict[str, Any] = {} if case.result is None else plots.figures(case.result)
        if (sample := folder.sample_paths_of(checkpoint)).exists():
            figures["fan"] = plots.fan(*folder.load_sample_paths(sample))
        if not figures:
            why = case.error or f"it is {case.status}"
            print(f"case {entry.number} has nothing to plot: {why}", file=sys.stderr)
        for name, figure in figures.items():
            save(figure, f"{checkpoint.stem}-{name}")
    return SUCCESS


def _marks(report: CaseReport) -> Iterator[Mark]:
    parameters = {
        key: value if isinstance(value, str) or type(value) in (int, float) else identity(value)
        for key, value in for_json(report.case.parameters).items()
    }
    # A threshold, level or beta that is itself swept belongs on an axis, not in a panel's name.
    swept = [parameters[key] for key in KEYS_OF_AT if key in parameters]
    for each in report.figures:
        is_bare = each.at is None or each.at in swept
        name = each.quantity if is_bare else f"{each.quantity} at {each.at:.12g}"
        yield Mark(name, parameters, each.value, each.low, each.high, report.case.status != "done")
