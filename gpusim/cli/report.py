"""`gpusim report` checks a GPU, times it beside `cpu` and its peers, and writes all that down."""

import contextlib
import importlib.metadata
import io
import os
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TextIO

from .. import backends
from ..backends.profiling import profile
from ..coded_warnings import MonteCarloWarning
from ..engine import checks
from . import bench, peers, selftest
from .default_calls import CALLS
from .output import FAILED, SUCCESS

_PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "numba-cuda", "cupy-cuda12x", "cupy-cuda13x")
_DTYPES = ("float64", "float32")
_SECONDS_FOR_A_RATE = 0.5

# A part of the report has a title, and prints the rest. It may return an exit code.
_Part = tuple[str, Callable[[], int | None]]


class _Tee(io.TextIOBase):
    """The file is flushed at once, so that it holds all that came before a crash."""

    def __init__(self, *streams: TextIO) -> None:
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            stream.write(text)
            stream.flush()
        return len(text)


def report(name: str, output: Path, minutes: float) -> int:
    """No part is begun once `minutes` have passed. One that fails does not stop the others."""
    deadline, code = time.monotonic() + 60 * checks.positive("--minutes", minutes), SUCCESS
    # JAX would otherwise take most of the device's memory for itself.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if output.exists():
        raise FileExistsError(f"{output} exists; move it, or name another file with --output")
    with (
        output.open("w", encoding="utf-8") as file,
        contextlib.redirect_stdout(_Tee(sys.stdout, file)),
        warnings.catch_warnings(action="ignore", category=MonteCarloWarning),
    ):
        for title, part in _parts(name):
            print(f"\n== {title}")
            try:
                if time.monotonic() > deadline:
                    print("left out, since the time was up")
                else:
                    code = part() or code
            except Exception as error:  # Whatever breaks is what the report is for.
                print(f"FAIL {type(error).__name__}: {error}")
                code = FAILED
    print(f"\nThe report is in {output}")
    return code


def _parts(name: str) -> Iterator[_Part]:
    yield "This machine", _describe_machine
    yield f"Self-test of {name}", partial(selftest.selftest, name)
    if isinstance(probed := backends.probe(name), str):
        return
    names = list(dict.fromkeys([name, "cpu"]))
    for dtype in _DTYPES:
        for each in names:
            yield f"Rates of {each}, in {dtype}", partial(_print_rates, each, dtype)
    for title in CALLS:
        for each in names:
            yield f"Default call on {each}: {title}", partial(_print_profile, title, each)
    for library, workloads in peers.installed():
        for dtype in _DTYPES:
            timed = partial(_print_peer, library, workloads, probed.busy_lanes, dtype)
            yield f"Rates of {library}, in {dtype}", timed


def _describe_machine() -> None:
    print(f"{platform.platform()}, {os.cpu_count()} cores")
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            print(package, importlib.metadata.version(package))
    selftest.info(shows_cache=False)


def _print_rates(name: str, dtype: str) -> None:
    print(bench.as_text(bench.rates_of(backends.select(name), dtype, _SECONDS_FOR_A_RATE)))


def _print_profile(title: str, name: str) -> None:
    call = partial(CALLS[title], seed=1, backend=name, progress=False)
    with profile() as first:
        call()
    with profile() as second:
        call()
    print(f"The first call took {first.seconds:.3g} s. This is the second.\n{second}")


def _print_peer(library: str, workloads: list[bench.Workload], lanes: int, dtype: str) -> None:
    entry = {"backend": library, "description": peers.describe(library)}
    options = {"lanes": lanes, "dtype": dtype}
    rates = [bench.measured(each, options, _SECONDS_FOR_A_RATE) for each in workloads]
    print(bench.as_text(entry | {"workloads": rates}))
