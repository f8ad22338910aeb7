"""What checkpoints and Dask cost, on jobs of about a minute.

Contenders take turns, and must give the same answer to the bit. On a shared machine whole runs
differ by more than either costs, so the time spent saving, and the time that workers spend outside
their tasks, are also measured directly.
"""

import argparse
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import distributed
import numpy as np

import gpusim as gs
from gpusim.engine.dask_executor import DaskExecutor
from gpusim.engine.storage.checkpoint import Checkpoint
from harness import THREADS
from pages import table


def tail(size: int, **options: Any) -> Any:
    inputs = gs.dist.Normal(np.zeros(10))
    return gs.tail_probability(np.sum, inputs, above=16, rtol=None, n=size * 2**24, **options)


def chains(size: int, **options: Any) -> Any:
    given = {"chains": 4096, "draws": 1000, "thin": size, "keep": 64}
    return gs.mcmc(lambda x: -0.5 * x @ x, np.zeros(10), **given, **options).mean


def lattices(size: int, **options: Any) -> Any:
    return gs.ising((256, 256), [0.3, 0.4], replicas=32, sweeps=size * 500, **options).energy


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    found = call()
    return time.perf_counter() - began, found


def size_for(job: Callable[..., Any], seconds: float) -> int:
    job(1)
    small, large = (timed(partial(job, size))[0] for size in (1, 7))
    return max(1, round((seconds - small) / (large - small) * 6))


def measure(job: Callable[..., Any], client: Any, seconds: float, rounds: int) -> list[Any]:
    size, save, saving = size_for(job, seconds), Checkpoint.save, []

    def timed_save(*args: Any, **options: Any) -> None:
        began = time.perf_counter()
        save(*args, **options)
        saving.append(time.perf_counter() - began)

    in_order, working = DaskExecutor._in_order, []

    def timed_tasks(executor: DaskExecutor, *args: Any) -> Iterator[Any]:
        for result in in_order(executor, *args):
            working.append(result[1])
            yield result

    job(1, client=client)
    times: dict[str, list[float]] = {"plain": [], "checkpoint": [], "dask": []}
    answers, Checkpoint.save, DaskExecutor._in_order = set(), timed_save, timed_tasks
    for _ in range(rounds):
        with tempfile.TemporaryDirectory(dir=".") as folder:
            options = ({"checkpoint": Path(folder) / "run.npz"}, {}, {"client": client})
            for name, more in zip(("checkpoint", "plain", "dask"), options, strict=True):
                took, found = timed(partial(job, size, **more))
                times[name].append(took)
                answers.add(np.array([found.value, found.stderr]).tobytes())
    Checkpoint.save, DaskExecutor._in_order = save, in_order
    if len(answers) > 1:
        raise SystemExit("the answers differ")
    plain, saved, shared = map(statistics.median, times.values())
    share = sum(saving) / sum(times["checkpoint"])
    idle = 1 - sum(working) / THREADS / sum(times["dask"])
    costs = [f"{share:.2%}", f"{idle:.1%}", *(f"{t / plain - 1:+.1%}" for t in (saved, shared))]
    return [plain, len(saving) // rounds, *costs]


def main() -> None:
    jobs = {job.__name__: job for job in (tail, chains, lattices)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(jobs))
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--rounds", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", gs.MonteCarloWarning)
    rows = []
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=THREADS, threads_per_worker=1, **where) as client:
        for name in options.names:
            job = partial(jobs[name], seed=1, backend="cpu")
            rows.append([name.title(), *measure(job, client, options.seconds, options.rounds)])
    heads = ["Job", "Seconds", "Saves", "Time saving", "Workers idle"]
    print(table([*heads, "Whole run with a checkpoint", "Whole run on Dask"], rows))


if __name__ == "__main__":
    main()
