"""How soon users' own models compile, and how fast they run beside numba and plain Python.

Each rate of gpusim's is that of a whole call of `expectation`, with its tracing and its draws. The
numba loop runs the same function in float64 on as many cores, at points that were drawn beforehand.
"""

import argparse
import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from unittest import mock

import numba
import numpy as np
import threadpoolctl

import gpusim as gs
from harness import THREADS, describe_machine
from pages import table
from user_models import MODELS, Model

ROUNDS = 2
# All contenders must give the same mean over this many points.
CHECKED_POINTS = 64
# How long a timed call lasts. gpusim's includes the tracing, which is the same at any length.
SECONDS = {"gpusim": 2.0, "numba": 0.5, "python": 1.0}

# From a number of points to the model's mean over them.
Mean = Callable[[int], float]


def problem(model: Model, size: int) -> tuple[Callable, gs.dist.Normal]:
    function, means, spreads = model.build(size)
    return function, gs.dist.Normal(np.array(means, float), np.array(spreads, float))


def estimate(function: Callable, inputs: gs.dist.Normal, n: int) -> gs.Estimate:
    return gs.expectation(function, inputs, n=n, seed=1, backend="cpu", progress=False)


def seconds_of(call: Callable, *args: object) -> float:
    began = time.perf_counter()
    call(*args)
    return time.perf_counter() - began


@functools.cache
def seconds_to_compile(name: str, size: int) -> float:
    """The whole of a first call on a few points, in a new process with an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, __file__, name, "--first-call", str(size)]
        return float(subprocess.check_output(command, env=os.environ | {"GPUSIM_CACHE": cache}))


def in_plain_python(mean: Mean) -> Mean:
    def run(n: int) -> float:
        with mock.patch.dict(os.environ, GPUSIM_ROUTE="python"):
            return mean(n)

    return run


def numba_loop(function: Callable, inputs: gs.dist.Normal) -> Mean:
    compiled, points = numba.njit(function), gs.sample(inputs, 4096, seed=1, backend="cpu")

    @numba.njit(parallel=True)
    def mean(points, n):
        total = 0.0
        for i in numba.prange(n):
            total += compiled(points[i % len(points)])
        return total / n

    return functools.partial(mean, np.ascontiguousarray(points))


def points_for(mean: Mean, seconds: float) -> int:
    """Return about how many points take this long, beyond what a call takes for very few."""

    def quickest(n: int) -> float:
        return min(seconds_of(mean, n) for _ in range(2))

    n, fixed = 4, quickest(4)
    while (taken := quickest(n := 4 * n) - fixed) < max(seconds / 8, fixed / 2):
        pass
    return round(n * seconds / taken)


def rates_of(contenders: dict[str, Mean]) -> dict[str, float]:
    """Each contender's median rate in points a second, from calls that alternate."""
    answers = {name: mean(CHECKED_POINTS) for name, mean in contenders.items()}
    if not np.allclose(list(answers.values()), answers["python"], rtol=1e-7, atol=0):
        raise SystemExit(f"the contenders give different means: {answers}")
    sizes = {name: points_for(mean, SECONDS[name]) for name, mean in contenders.items()}
    rounds = [
        {name: sizes[name] / seconds_of(mean, sizes[name]) for name, mean in contenders.items()}
        for _ in range(ROUNDS)
    ]
    return {name: statistics.median(rates[name] for rates in rounds) for name in contenders}


def rows_of(name: str) -> tuple[list, list]:
    """Return the model's row in the table of compile times, and its row in that of rates."""
    model = MODELS[name]
    longest = model.longest or 10 * model.size
    usual, short, long = (seconds_to_compile(name, s) for s in (model.size, longest // 10, longest))

    function, inputs = problem(model, model.size)
    contenders: dict[str, Mean] = {"gpusim": lambda n: estimate(function, inputs, n).value}
    contenders["python"] = in_plain_python(contenders["gpusim"])
    if model.suits_numba:
        contenders["numba"] = numba_loop(function, inputs)
    route, rates = estimate(function, inputs, CHECKED_POINTS).route, rates_of(contenders)
    ratios = [
        rates["gpusim"] / rates[peer] if peer in rates else "" for peer in ("numba", "python")
    ]
    return (
        [model.title, model.size, usual, f"{longest // 10:,} to {longest:,}", long, long / short],
        [model.title, route, rates["gpusim"] / 1000, *ratios],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"only these, of {', '.join(MODELS)}")
    parser.add_argument("--first-call", type=int, metavar="SIZE", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - set(MODELS):
        parser.error(f"there is no model named {unknown.pop()!r}")
    if options.first_call:
        print(seconds_of(estimate, *problem(MODELS[options.names[0]], options.first_call), 16))
        return
    # The page of benchmarks names the processor itself, under the tables.
    print(describe_machine(), file=sys.stderr)
    numba.set_num_threads(min(THREADS, numba.config.NUMBA_NUM_THREADS))
    # Each of numba's threads calls the BLAS, whose own threads would compete with them.
    with threadpoolctl.threadpool_limits(1, "blas"):
        compiles, rates = zip(*map(rows_of, options.names or MODELS), strict=True)
    heads = ["Model", "Size", "Seconds to compile", "Tenfold size", "Seconds at the larger"]
    print(table([*heads, "Over the smaller"], compiles), end="\n\n")
    heads = ["Model", "Route", "Thousand points a second", "Over numba", "Over plain Python"]
    print(table(heads, rates))


if __name__ == "__main__":
    warnings.simplefilter("ignore", gs.MonteCarloWarning)
    main()
