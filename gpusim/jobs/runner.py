"""The runner runs the cases of a checked job, and keeps its folder up to date."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from ..coded_warnings import CodedWarning, MonteCarloWarning
from ..engine.storage.files import CheckpointError, is_locked, locked, write_whole
from . import folder as folders
from .arguments import described
from .document import Document
from .folder import CSV_NAME, NAME, CaseEntry, FolderRecord
from .plan import CaseCall, JobPlan
from .report import CaseReport, stored_report, write_csv, write_regions_csv
from .sources import Sources

# Rewriting the record and the CSV after each of thousands of cases would outlast the cases.
_MOST_SHARE_OF_TIME = 0.02


class Runner:
    """`reports` tells of every case at any moment, so it serves after an interruption too."""

    def __init__(self, plan: JobPlan, holding: ExitStack, is_new: bool) -> None:
        self.plan, self._holding, self._is_new = plan, holding, is_new
        self.reports: list[CaseReport] = []
        # Why the record or the CSV could not be brought up to date, if so.
        self.save_error: str | None = None
        self._next_save = 0.0

    @classmethod
    @contextmanager
    def of(
        cls, job: Path, folder: Path, backend: str | None, is_for_cluster: bool
    ) -> Iterator["Runner"]:
        """Check the whole job, and write nothing."""
        document = Document.read(job)
        with ExitStack() as holding:
            earlier = None
            if (folder / NAME).exists():
                holding.enter_context(_held(folder))
                earlier = FolderRecord.read(folder)
            else:
                _check_is_free(folder)
            sources = holding.enter_context(Sources.beside(job))
            plan = JobPlan.checked(document, sources, folder, earlier, backend, is_for_cluster)
            yield cls(plan, holding, is_new=earlier is None)

    def run(
        self,
        client: Any,
        progress: bool | None,
        tell: Callable[[CaseEntry, CaseReport | None], None],
    ) -> None:
        """`tell` hears of each case as it starts, and again with its report."""
        with _collecting_warnings():
            self.plan.record.runs.append(self.plan.this_run(client))
        self._begin()
        try:
            for place, entry in enumerate(self.plan.record.cases):
                tell(entry, None)
                try:
                    self.reports[place] = report = self._run_case(entry, client, progress)
                except BaseException:
                    self.reports[place] = self._stored_report(entry)
                    raise
                if report.case.status == "interrupted":
                    raise KeyboardInterrupt
                tell(entry, report)
                if entry.error or entry.warnings or time.monotonic() >= self._next_save:
                    self._save()
        finally:
            self._save()

    def _begin(self) -> None:
        folder = self.plan.folder
        if self._is_new:
            self._holding.enter_context(_held(folder))
            if (folder / NAME).exists():
                raise _in_use(folder)
        self.plan.record.write(folder)
        write_whole(folder / "job.toml", lambda file: file.write(self.plan.document.raw))
        folders.checkpoint_of(folder, 1).parent.mkdir(exist_ok=True)
        self.reports = [self._stored_report(entry) for entry in self.plan.record.cases]

    def _stored_report(self, entry: CaseEntry) -> CaseReport:
        return stored_report(folders.checkpoint_of(self.plan.folder, entry.number), entry)

    def _run_case(self, entry: CaseEntry, client: Any, progress: bool | None) -> CaseReport:
        result = None
        with _collecting_warnings() as raised:
            try:
                call = self.plan.call(entry)
                _keep_sample_paths(self.plan.at_home(call), entry)
                result = call(client=client, progress=progress)
            except (Exception, SystemExit) as error:  # One case's fault must not end the rest.
                entry.error = described(error, self.plan.settings(entry))
                result = error.result if isinstance(error, CheckpointError) else None
        if result is None:
            return self._stored_report(entry)
        entry.warnings = [each for each in dict.fromkeys(raised) if each not in result.warnings]
        entry.outdated = False
        passed = [name for name, value in call.arguments.items() if value is not None]
        return CaseReport.of(folders.case_with(entry, result), call.kind.call.__name__, passed)

    def _save(self) -> None:
        start, folder = time.monotonic(), self.plan.folder
        try:
            self.plan.record.write(folder)
            write_whole(folder / CSV_NAME, partial(write_csv, self.reports))
            if (regions := folder / "regions.csv").exists() or any(r.regions for r in self.reports):
                write_whole(regions, partial(write_regions_csv, self.reports))
            self.save_error = None
        except OSError as error:
            self.save_error = str(error)
        self._next_save = start + (time.monotonic() - start) / _MOST_SHARE_OF_TIME


def _keep_sample_paths(call: CaseCall, entry: CaseEntry) -> None:
    if call.kind.name != "paths":
        return
    path = folders.sample_paths_of(call.arguments["checkpoint"])
    if entry.outdated or not path.exists():
        folders.store_sample_paths(path, call.arguments)


@contextmanager
def _collecting_warnings() -> Iterator[list[CodedWarning]]:
    raised: list[CodedWarning] = []
    show = warnings.showwarning

    def collect(message: Any, category: type[Warning], *place: Any) -> None:
        if issubclass(category, MonteCarloWarning):
            raised.append(CodedWarning(message.code, str(message)))
        else:
            show(message, category, *place)

    with warnings.catch_warnings():
        warnings.simplefilter("always", MonteCarloWarning)
        warnings.showwarning = collect  # type: ignore[assignment]
        yield raised


@contextmanager
def _held(folder: Path) -> Iterator[None]:
    with ExitStack() as holding:
        try:
            holding.enter_context(locked(folder / NAME))
        except CheckpointError as error:
            raise _in_use(folder) if is_locked(folder / NAME) else error from None
        yield


def _in_use(folder: Path) -> CheckpointError:
    return CheckpointError(
        f"another run is using {folder}; watch it with `gpusim summary`, stop it, or give another "
        "--output"
    )


def _check_is_free(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; give --output a folder")
    # A run that was killed as it began leaves only a lock and a part of the record.
    others = [p.name for p in folder.glob("*") if not p.name.startswith((".", NAME))]
    if others:
        raise ValueError(
            f"{folder} holds other files, such as {others[0]}, and no {NAME}; give --output "
            "a new or empty folder"
        )
