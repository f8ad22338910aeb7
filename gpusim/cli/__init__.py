"""This package is the `gpusim` command."""

import argparse
import io
import os
import signal
import sys
import textwrap
import threading
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from ..choices import BACKEND_NAMES, JOB_KINDS
from ..version import __version__
from .output import BAD_INPUT, FAILED, INTERRUPTED, TERMINATED, Terminated

_RUN_NOTES = f"""\
A job runs the Python file that it names. Running it again resumes it.
Its keys are the arguments of a Python call, such as gpusim.tail_probability:

    kind = "tail"
    function = "model.py:margin"  # def margin(x): return x["strength"] - x["load"]
    below = 0

    [inputs]
    load = {{ dist = "norm", loc = 2, scale = 1 }}
    strength = {{ dist = "norm", loc = 10, scale = 1 }}

    [sweep]
    inputs.load.loc = [2, 3]

{textwrap.fill("kinds: " + ", ".join(JOB_KINDS))}

exit codes: 0 done, 1 a case failed, 2 bad input and nothing was run,
3 a case is unconverged, 130 stopped by Ctrl-C, 143 stopped by SIGTERM"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return one of the exit codes in `output`."""
    parser = _parser()
    if not (sys.argv[1:] if argv is None else argv):
        parser.exit(BAD_INPUT, parser.format_help())
    arguments = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # A name that the terminal cannot show must not cost the table.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return arguments.action(arguments)
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (ValueError, TypeError, OSError, ImportError) as error:
        print(f"gpusim: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    except Terminated:
        return TERMINATED


def _loaded(name: str) -> Any:
    """Import a command's module. They load NumPy and the rest, which `--help` need not wait for."""
    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not is_usual or threading.current_thread() is not threading.main_thread():
        return import_module(f".{name}", __name__)
    # There is nothing to save yet, so Ctrl-C may end the process, which leaves no traceback.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        return import_module(f".{name}", __name__)
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _parser() -> argparse.ArgumentParser:
    about = "Monte Carlo on CUDA, CPU or NumPy."
    parser = argparse.ArgumentParser(prog="gpusim", description=about)
    parser.add_argument("--version", action="version", version=f"gpusim {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for describe, name, purpose in (
        (_describe_run, "run", "run or resume a job file"),
        (_describe_summary, "summary", "print the results so far"),
        (_describe_plot, "plot", "draw the results so far"),
        (_describe_bench, "bench", "measure each back end's throughput"),
        (_describe_info, "info", "list the back ends, and why any is unavailable"),
        (_describe_selftest, "selftest", "check each back end against NumPy and exact values"),
        (_describe_report, "report", "check and time a GPU, and write a report to send to us"),
    ):
        describe(commands.add_parser(name, help=purpose, description=purpose))
    return parser


def _describe_run(command: argparse.ArgumentParser) -> None:
    command.epilog, command.formatter_class = _RUN_NOTES, argparse.RawDescriptionHelpFormatter
    command.add_argument("job", type=Path, help="a TOML file")
    output_help = "for job.toml, job.results by default"
    command.add_argument("-o", "--output", type=Path, metavar="FOLDER", help=output_help)
    backends = ("auto", *BACKEND_NAMES)
    command.add_argument("--backend", choices=backends, help="in place of the job's")
    workers = command.add_mutually_exclusive_group()
    workers.add_argument("--scheduler", metavar="ADDRESS", help="share the work on a Dask cluster")
    workers.add_argument("--gpus", action="store_true", help="use every GPU of this machine")
    command.add_argument("--check", action="store_true", help="check the job, and run nothing")
    progress_help = "by default a bar shows only on a terminal"
    command.add_argument("--progress", action=argparse.BooleanOptionalAction, help=progress_help)
    command.add_argument("--profile", action="store_true", help="say where the time went")
    _add_json(command)
    command.set_defaults(
        action=lambda a: _loaded("run").run(
            a.job,
            a.output,
            a.backend,
            "gpus" if a.gpus else a.scheduler,
            a.progress,
            a.check,
            a.json,
            a.profile,
        )
    )


def _describe_summary(command: argparse.ArgumentParser) -> None:
    _add_results(command)
    _add_json(command)
    command.set_defaults(action=lambda a: _loaded("results").summary(a.results, a.json))


def _describe_plot(command: argparse.ArgumentParser) -> None:
    _add_results(command)
    command.add_argument("-o", "--output", type=Path, metavar="FOLDER", help="where the files go")
    command.add_argument("--case", type=int, action="append", help="only this one; may be repeated")
    command.add_argument("--format", choices=("png", "pdf", "svg"), default="png")
    command.set_defaults(
        action=lambda a: _loaded("results").plot(a.results, a.output, a.case, a.format)
    )


def _describe_bench(command: argparse.ArgumentParser) -> None:
    command.add_argument("--backend", choices=BACKEND_NAMES, help="measure only this one")
    command.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    command.add_argument("--seconds", type=float, default=0.5, help="of each timed call (0.5)")
    _add_json(command)
    command.set_defaults(
        action=lambda a: _loaded("bench").bench(a.backend, a.dtype, a.seconds, a.json)
    )


def _describe_info(command: argparse.ArgumentParser) -> None:
    command.set_defaults(action=lambda a: _loaded("selftest").info())


def _describe_selftest(command: argparse.ArgumentParser) -> None:
    command.add_argument("--backend", choices=BACKEND_NAMES, help="check only this one")
    command.set_defaults(action=lambda a: _loaded("selftest").selftest(a.backend))


def _describe_report(command: argparse.ArgumentParser) -> None:
    usual = "gpusim-report.txt"
    command.add_argument("-o", "--output", type=Path, default=usual, metavar="FILE", help=usual)
    command.add_argument("--backend", choices=BACKEND_NAMES, default="cuda", help="cuda by default")
    command.add_argument("--minutes", type=float, default=7, help="begin nothing after these (7)")
    command.set_defaults(action=lambda a: _loaded("report").report(a.backend, a.output, a.minutes))


def _add_results(command: argparse.ArgumentParser) -> None:
    what = "a results folder, its job file, or a checkpoint"
    command.add_argument("results", type=Path, help=what)


def _add_json(command: argparse.ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print JSON in place of a table")
