"""`gpusim bench` measures each back end's throughput on this machine, by the public calls."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import backends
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

_DIMENSIONS = 10
_PATH_STEPS = 256
_SIDE = 256
# A GPU needs far more chains and lattices than a processor to be busy.
_FEWEST_CHAINS = 4096
_MOST_GROWTH = 16


def _norm_squared(x: Any) -> Any:
    return np.sum(x**2)


def _log_density(x: Any) -> Any:
    return -0.5 * np.sum(x**2)


def _asian_call(path: Any) -> Any:
    return np.maximum(np.mean(path) - 100, 0)


def _samples(size: int, lanes: int, **options: Any) -> int:
    return expectation(_norm_squared, Normal(np.zeros(_DIMENSIONS)), n=size * 1024, **options).n


def _chain_steps(size: int, lanes: int, **options: Any) -> int:
    method = RandomWalk(2.38**2 / _DIMENSIONS * np.eye(_DIMENSIONS), tune=False)
    sizes: dict[str, Any] = {"chains": lanes, "draws": size, "warmup": 0, "keep": 0}
    mcmc(_log_density, np.zeros(_DIMENSIONS), method=method, **sizes, **options)
    return lanes * size


def _path_steps(size: int, lanes: int, **options: Any) -> int:
    times = np.arange(1, _PATH_STEPS + 1) / _PATH_STEPS
    price = path_expectation(_asian_call, GBM(100, 0.05, 0.2), times, n=size * 64, **options)
    return price.n * _PATH_STEPS


def _spin_updates(size: int, lanes: int, **options: Any) -> int:
    replicas = lanes // 1024
    ising((_SIDE, _SIDE), 0.4, sweeps=size, warmup=0, replicas=replicas, **options)
    return _SIDE**2 * replicas * size


class _Workload(NamedTuple):
    title: str
    unit: str
    # Does an amount of work that grows with `size`, and returns how many units that was.
    run: Callable[..., int]


_WORKLOADS = (
    _Workload(f"mean of a {_DIMENSIONS}-d normal's square", "samples", _samples),
    _Workload(f"random walk on a {_DIMENSIONS}-d normal", "steps", _chain_steps),
    _Workload(f"Asian option, {_PATH_STEPS} steps", "steps", _path_steps),
    _Workload(f"Ising heat bath, {_SIDE} x {_SIDE}", "updates", _spin_updates),
)


def bench(only: str | None, dtype: str, seconds: float, as_json: bool) -> int:
    checks.positive("--seconds", seconds)
    report = []
    for name, backend in backends.survey(only):
        entry: dict[str, Any] = {"backend": name, "unavailable": backend}
        if not isinstance(backend, str):
            options = {"seed": 1, "backend": name, "dtype": dtype, "progress": False}
            lanes = max(_FEWEST_CHAINS, backend.busy_lanes)
            rates = [
                _measured(each, partial(each.run, lanes=lanes, **options), seconds)
                for each in _WORKLOADS
            ]
            entry = {"backend": name, "description": backend.description, "workloads": rates}
        report.append(entry)
        if not as_json:
            print(_as_text(entry), flush=True)
    if as_json:
        print_json({"dtype": dtype, "backends": report})
    else:
        print(f"Each rate is of one whole call in {dtype}, with its set-up, once it is compiled.")
    return SUCCESS


def _measured(workload: _Workload, run: Callable[[int], int], seconds: float) -> dict[str, Any]:
    """Grow the work until one call lasts about `seconds`, and report that call."""

    def timed(size: int) -> tuple[int, float]:
        start = time.perf_counter()
        with warnings.catch_warnings():
            # Such short chains do not converge, and only their speed is wanted.
            warnings.simplefilter("ignore", MonteCarloWarning)
            work = run(size)
        return work, time.perf_counter() - start

    size = 4
    timed(size)
    work, took = timed(size)
    while took < 0.7 * seconds:
        size = math.ceil(size * min(_MOST_GROWTH, 1.1 * seconds / took))
        work, took = timed(size)
        if took >= 0.7 * seconds:
            # A new size may need a new kernel, whose compiling must not count.
            work, took = timed(size)
    timing = {"count": work, "seconds": took, "per_second": work / took}
    return {"name": workload.title, "unit": workload.unit, **timing}


def _as_text(entry: dict[str, Any]) -> str:
    if "unavailable" in entry:
        return f"{entry['backend']}: not measured, because {entry['unavailable']}"
    rows = [
        ("", each["name"], _in_millions(each["per_second"]), f"M {each['unit']}/s")
        for each in entry["workloads"]
    ]
    return "\n".join([f"{entry['backend']}: {entry['description']}", *aligned(rows, right={2})])


def _in_millions(rate: float) -> str:
    return format(float(f"{rate / 1e6:.3g}"), ",g")
