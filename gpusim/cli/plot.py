"""`gpusim plot`: the sweep, and every plot that suits each result, as files."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .. import plots
from ..jobs.document import for_json, identity
from ..jobs.figures import KEYS_OF_AT
from ..jobs.folder import checkpoints_at, sample_paths_of, stored_case
from ..jobs.report import Report, stored_report
from ..jobs.sample_paths import load_sample_paths
from ..plots.sweeps import Mark, sweep
from . import exits
from .summary import results_path


def plot(path: Path, output: Path | None, cases: list[int] | None, extension: str) -> int:
    path = results_path(path)
    found = checkpoints_at(path)
    numbers = [entry.number for _, entry in found]
    if unknown := set(cases or ()) - set(numbers):
        raise ValueError(f"{path} has no case {min(unknown)}; `gpusim summary` lists its cases")
    output = output or (path / "plots" if path.is_dir() else path.with_suffix(".plots"))

    def save(figure: Any, name: str) -> None:
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(file := output / f"{name}.{extension}")
        print(file, flush=True)

    if len(found) > 1 and not cases:
        reports = [stored_report(*each) for each in found]
        finished = [each for each in reports if each.case.status in ("done", "unconverged")]
        if finished:
            marks = [mark for report in finished for mark in _marks(report)]
            save(sweep(marks, len(reports) - len(finished)), "sweep")
    for checkpoint, entry in found:
        if cases and entry.number not in cases:
            continue
        case = stored_case(checkpoint, entry)
        figures: dict[str, Any] = {} if case.result is None else plots.figures(case.result)
        if (sample := sample_paths_of(checkpoint)).exists():
            figures["fan"] = plots.fan(*load_sample_paths(sample))
        if not figures:
            why = case.error or f"it is {case.status}"
            print(f"case {entry.number} has nothing to plot: {why}", file=sys.stderr)
        for name, figure in figures.items():
            save(figure, f"{checkpoint.stem}-{name}")
    return exits.SUCCESS


def _marks(report: Report) -> Iterator[Mark]:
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
