"""What is told of a case, without the bulk of its result, and its JSON and CSV forms."""

import csv
import io
import json
import math
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

from ..engine import storage
from .document import for_json
from .figures import Figure, figures_of, meaning_of_at
from .folder import Case, stored_case
from .record import Entry

_JSON_VERSION = 1
# A spreadsheet would take these for a formula, a number, a date or a truth value.
_NOT_PLAINLY_TEXT = re.compile(
    r"\s*([-=+@\uff1d\uff0b\uff0d\uff20\d.$(#']|(true|false)\s*$|"
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- /]?\d+\s*$)|[\t\r\n]",
    re.IGNORECASE,
)


class Report(NamedTuple):
    # With no result.
    case: Case
    figures: list[Figure]
    meaning_of_at: str
    seed: int | None
    backend: str | None

    @classmethod
    def of(cls, case: Case, call: str, arguments: Collection[str]) -> "Report":
        result = case.result
        return cls(
            case._replace(result=None),
            list(figures_of(result, call, arguments)),
            meaning_of_at(call),
            getattr(result, "seed", None),
            getattr(result, "backend", None),
        )


def stored_report(checkpoint: Path, entry: Entry) -> Report:
    case = stored_case(checkpoint, entry)
    if case.result is None:
        return Report.of(case, "", ())
    status = storage.status(checkpoint)
    return Report.of(case, status.call, status.arguments)


def as_json(reports: Sequence[Report]) -> dict[str, Any]:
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
                "estimates": [
                    {key: _if_finite(value) for key, value in figure._asdict().items()}
                    for figure in each.figures
                ],
                "warnings": list(each.case.warnings),
                "error": each.case.error,
            }
            for each in reports
        ],
    }


def _if_finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_csv(reports: Sequence[Report], file: IO[bytes]) -> None:
    """A row for each figure, or for a case that has none. Excel needs the byte-order mark."""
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


def _cell(value: Any) -> Any:
    if isinstance(value, bool | list | dict):
        value = json.dumps(for_json(value), ensure_ascii=False)
    elif isinstance(value, float) and math.isnan(value):
        return None
    elif isinstance(value, float) and math.isinf(value):
        value = str(value)
    return "'" + value if isinstance(value, str) and _NOT_PLAINLY_TEXT.match(value) else value
