"""`gpusim summary`: the results so far."""

from collections.abc import Sequence
from pathlib import Path

from ..jobs import record
from ..jobs.folder import CSV_NAME, checkpoints_at
from ..jobs.report import Report, as_json, stored_report
from . import exits
from .printing import print_json
from .table import results_table


def summary(path: Path, wants_json: bool) -> int:
    reports = [stored_report(*each) for each in checkpoints_at(results_path(path))]
    print_reports(reports, wants_json)
    return exits.SUCCESS


def default_folder(job: Path) -> Path:
    return job.parent / f"{job.stem}.results"


def results_path(path: Path) -> Path:
    """A job file stands for the folder that it writes by default, as do its CSV and its record."""
    if path.name in (record.NAME, CSV_NAME):
        return path.parent
    if path.suffix.lower() != ".toml":
        return path
    if path.is_file() and not default_folder(path).exists():
        raise ValueError(
            f"{path} has no results in {default_folder(path)}; run it first, or give the folder "
            "that --output named"
        )
    return default_folder(path)


def print_reports(reports: Sequence[Report], wants_json: bool) -> None:
    if wants_json:
        print_json(as_json(reports))
    else:
        print(results_table(reports), flush=True)
