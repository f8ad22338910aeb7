"""Timing contenders in alternation, so that a machine's changing load falls on all alike."""

import os
import platform
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from gpusim import backends
from gpusim.backends.cpu.backend import thread_count

THREADS = thread_count()


class Contender(NamedTuple):
    name: str
    # How many steps or samples one call of `run` takes.
    work: float
    run: Callable[[], float]


def describe_machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    fields = dict(map(str.strip, line.split(":", 1)) for line in lines if ":" in line)
    name = fields.get("model name", platform.processor())
    model = f"family {fields.get('cpu family')}, model {fields.get('model')}"
    target = backends.select("cpu").description
    return f"{name} ({model}), {os.cpu_count()} cores; cpu back end: {target}"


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
            if not abs(answer / exact - 1) < tolerance:
                raise SystemExit(f"{contender.name} gave {answer}, and the answer is {exact}")
            # The first round compiles.
            if round_:
                rates[contender.name].append(contender.work / seconds / 1e6)
    return {name: statistics.median(found) for name, found in rates.items()}


def report(title: str, rates: dict[str, float], *comparisons: tuple[str, str]) -> None:
    print(f"\n{title}")
    for name, rate in rates.items():
        print(f"  {name:<44}{rate:10.3g}")
    for ours, peer in comparisons:
        print(f"  {f'{ours} / {peer}':<44}{rates[ours] / rates[peer]:10.3g}x")
