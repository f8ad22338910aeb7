"""Timing contenders in alternation, so that a machine's changing load falls on all alike."""

import functools
import os
import platform
import statistics
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from gpusim import backends
from gpusim.backends.cpu.backend import CpuBackend
from gpusim.backends.cpu.ir import Extension
from gpusim.backends.cpu.threads import thread_count
from pages import figure, table

THREADS = thread_count()


class Contender(NamedTuple):
    name: str
    # How many steps or samples one call of `run` takes.
    work: float
    run: Callable[[], float]
    # How far off its answer may be, if not as far as the race allows the others.
    tolerance: float | None = None


def describe_machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    fields = dict(map(str.strip, line.split(":", 1)) for line in lines if ":" in line)
    name = fields.get("model name", platform.processor())
    model = f"family {fields.get('cpu family')}, model {fields.get('model')}"
    is_widest = backends.select("cpu").target.extension == Extension.AVX512
    vectors = "AVX-512" if is_widest else "no AVX-512"
    return f"Measured on {THREADS} cores of {name} ({model}, {vectors})."


@functools.cache
def _older_backend() -> CpuBackend:
    with mock.patch.dict(os.environ, GPUSIM_CPU_DISABLE="avx512"):
        return CpuBackend()


def avx512_off() -> AbstractContextManager:
    older, usual = _older_backend(), backends.probe
    return mock.patch.object(backends, "probe", lambda n: older if n == "cpu" else usual(n))


def without_avx512(contender: Contender) -> Contender:
    def run() -> float:
        with avx512_off():
            return contender.run()

    return Contender(f"{contender.name} without AVX-512", contender.work, run)


def race(
    contenders: list[Contender], exact: float, rounds: int, tolerance: float = 0.1
) -> dict[str, float]:
    """Each contender's median rate, in millions a second. A wrong answer stops the race."""
    rates: dict[str, list[float]] = {contender.name: [] for contender in contenders}
    for round_ in range(rounds + 1):
        for contender in contenders:
            began = time.perf_counter()
            answer = contender.run()
            seconds = time.perf_counter() - began
            if not abs(answer / exact - 1) < (contender.tolerance or tolerance):
                raise SystemExit(f"{contender.name} gave {answer}, and the answer is {exact}")
            # The first round compiles.
            if round_:
                rates[contender.name].append(contender.work / seconds / 1e6)
    return {name: statistics.median(found) for name, found in rates.items()}


def report(columns: dict[str, dict[str, float]], *comparisons: tuple[str, str]) -> None:
    """A table with a column for each race, and then a row for each ratio."""
    races = columns.values()
    names = dict.fromkeys(name for rates in races for name in rates)
    rows = [[name, *(rates.get(name, "") for rates in races)] for name in names]
    for ours, peer in comparisons:
        cells = (f"**{figure(r[ours] / r[peer])}**" if peer in r else "" for r in races)
        rows.append([f"**{ours} / {peer}**", *cells])
    print(table(["Contender", *columns], rows), end="\n\n")
