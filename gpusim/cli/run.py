"""`gpusim run` checks a job, and then runs or resumes each of its cases."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from types import FrameType

from ..backends.profiling import profile
from ..engine.dask_executor import connected
from ..engine.results.formatting import with_error
from ..jobs.folder import CaseEntry
from ..jobs.plan import label
from ..jobs.report import CaseReport
from ..jobs.runner import Runner
from .output import FAILED, INTERRUPTED, SUCCESS, TERMINATED, UNCONVERGED, Terminated
from .results import default_folder, print_reports


def run(
    job: Path,
    output: Path | None,
    backend: str | None,
    client: str | None,
    progress: bool | None,
    only_check: bool,
    as_json: bool,
    shows_profile: bool,
) -> int:
    folder, code = output or default_folder(job), None
    # What the job's own Python prints must not spoil the JSON.
    with (
        _raising_on_sigterm(),
        profile() if shows_profile else nullcontext() as seen,
        redirect_stdout(sys.stderr),
        Runner.of(job, folder, backend, client is not None) as runner,
    ):
        if only_check:
            print(f"{job} is valid; cases: {len(runner.plan.record.cases):,}")
            return SUCCESS
        try:
            with connected(client) as cluster:
                runner.run(cluster, progress, _tell if progress is not False else lambda *_: None)
        except KeyboardInterrupt:
            code = INTERRUPTED
            if sys.stderr.isatty():
                # The terminal's own "^C" would push the table's header out of line.
                _say("")
        except Terminated:
            code = TERMINATED
    if runner.reports:
        print_reports(runner.reports, as_json)
    if seen is not None:
        _say(seen.summary())
    if runner.save_error:
        _say(f"gpusim: {runner.save_error}")
    if code is not None:
        _say("Stopped. The same command goes on from here.")
        return code
    _say(f"Results are in {folder}")
    statuses = {report.case.status for report in runner.reports}
    if "failed" in statuses or runner.save_error:
        return FAILED
    return UNCONVERGED if "unconverged" in statuses else SUCCESS


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _tell(entry: CaseEntry, report: CaseReport | None) -> None:
    if not entry.parameters:
        return
    if report is None:
        _say(label(entry))
        return
    first = [f"{f.quantity} = {with_error(f.value, f.stderr)}" for f in report.figures[:1]]
    _say(f"  {report.case.status}: {report.case.error or ''.join(first)}")


@contextmanager
def _raising_on_sigterm() -> Iterator[None]:
    """A call saves its checkpoint first, and then passes the signal on to this handler."""

    def terminate(number: int, frame: FrameType | None) -> None:
        raise Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
