"""`gpusim bench` measures each back end's throughput on this machine, by the public calls."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import backends
from ..backends.profiling import Profile, profile
from ..backends.protocol import Backend
from ..chains.mcmc import mcmc
from ..coded_warnings import MonteCarloWarning
from ..dist import Normal
from ..engine import checks
from ..engine.results.formatting import aligned
from ..estimators.expectation import expectation
from ..lattice import ising
from ..paths import path_expectation
from ..paths.gaussian import GBM
from ..samplers import RandomWalk
from .output import SUCCESS, print_json

DIMENSIONS = 10
PATH_STEPS = 256
SIDE, BETA = 256, 0.4
# A GPU needs far more chains and lattices than a processor to be busy.
_FEWEST_CHAINS = 4096
_MOST_GROWTH = 16


def _norm_squared(x: Any) -> Any:
    return np.sum(x**2)


def log_density(x: Any) -> Any:
    return -0.5 * np.sum(x**2)


def _asian_call(path: Any) -> Any:
    return np.maximum(np.mean(path) - 100, 0)


def _samples(size: int, lanes: int, **options: Any) -> int:
    return expectation(_norm_squared, Normal(np.zeros(DIMENSIONS)), n=size * 1024, **options).n


def _chain_steps(size: int, lanes: int, **options: Any) -> int:
    method = RandomWalk(2.38**2 / DIMENSIONS * np.eye(DIMENSIONS), tune=False)
    sizes: dict[str, Any] = {"chains": lanes, "draws": size, "warmup": 0, "keep": 0}
    mcmc(log_density, np.zeros(DIMENSIONS), method=method, **sizes, **options)
    return lanes * size


def _path_steps(size: int, lanes: int, **options: Any) -> int:
    times = np.arange(1, PATH_STEPS + 1) / PATH_STEPS
    price = path_expectation(_asian_call, GBM(100, 0.05, 0.2), times, n=size * 64, **options)
    return price.n * PATH_STEPS


def _spin_updates(size: int, lanes: int, **options: Any) -> int:
    replicas = lanes // 1024
    ising((SIDE, SIDE), BETA, sweeps=size, warmup=0, replicas=replicas, **options)
    return SIDE**2 * replicas * size


class Workload(NamedTuple):
    title: str
    unit: str
    # Does an amount of work that grows with `size`, and returns how many units that was.
    run: Callable[..., int]


WORKLOADS = (
    Workload(f"mean of a {DIMENSIONS}-d normal's square", "samples", _samples),
    Workload(f"random walk on a {DIMENSIONS}-d normal", "steps", _chain_steps),
    Workload(f"Asian option, {PATH_STEPS} steps", "steps", _path_steps),
    Workload(f"Ising heat bath, {SIDE} x {SIDE}", "updates", _spin_updates),
)


def bench(only: str | None, dtype: str, seconds: float, as_json: bool) -> int:
    checks.positive("--seconds", seconds)
    report = []
    for name, backend in backends.survey(only):
        entry: dict[str, Any] = {"backend": name, "unavailable": backend}
        if not isinstance(backend, str):
            entry = rates_of(backend, dtype, seconds)
        report.append(entry)
        if not as_json:
            print(as_text(entry), flush=True)
    if as_json:
        print_json({"dtype": dtype, "backends": report})
    else:
        print(f"Each rate is of one whole call in {dtype}, with its set-up, once it is compiled.")
    return SUCCESS


def rates_of(backend: Backend, dtype: str, seconds: float) -> dict[str, Any]:
    options = {"seed": 1, "backend": backend.name, "dtype": dtype, "progress": False}
    options["lanes"] = max(_FEWEST_CHAINS, backend.busy_lanes)
    rates = [measured(each, options, seconds) for each in WORKLOADS]
    return {"backend": backend.name, "description": backend.description, "workloads": rates}


def measured(workload: Workload, options: dict[str, Any], seconds: float) -> dict[str, Any]:
    """Grow the work until one call lasts about `seconds`, and report that call."""

    def timed(size: int) -> tuple[int, Profile]:
        # Such short chains do not converge, and only their speed is wanted.
        with (
            warnings.catch_warnings(action="ignore", category=MonteCarloWarning),
            profile() as seen,
        ):
            work = workload.run(size, **options)
        return work, seen

    size = 4
    timed(size)
    work, seen = timed(size)
    while seen.seconds < 0.7 * seconds:
        size = math.ceil(size * min(_MOST_GROWTH, 1.1 * seconds / seen.seconds))
        work, seen = timed(size)
        if seen.seconds >= 0.7 * seconds:
            # A new size may need a new kernel, whose compiling must not count.
            work, seen = timed(size)
    timing = {
        "count": work,
        "seconds": seen.seconds,
        "per_second": work / seen.seconds,
        "profile": seen.to_dict(),
    }
    return {"name": workload.title, "unit": workload.unit, **timing}


def as_text(entry: dict[str, Any]) -> str:
    if "unavailable" in entry:
        return f"{entry['backend']}: not measured, because {entry['unavailable']}"
    rows = [
        ("", each["name"], _in_millions(each["per_second"]), f"M {each['unit']}/s", _costs(each))
        for each in entry["workloads"]
    ]
    return "\n".join([f"{entry['backend']}: {entry['description']}", *aligned(rows, right={2})])


def _costs(rate: dict[str, Any]) -> str:
    seen = rate["profile"]
    if not seen["launches"]:
        return ""
    counts = f"launches: {seen['launches']:,}; copies: {seen['copies']:,}"
    host = f"host: {seen['host_seconds'] / seen['seconds']:.0%}"
    return f"{host}; {counts}, of {seen['bytes_copied'] / 1e6:,.2f} MB"


def _in_millions(rate: float) -> str:
    return format(float(f"{rate / 1e6:.3g}"), ",g")
