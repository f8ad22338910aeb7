"""Random-walk steps and importance samples a second, beside the peers. Run on an idle machine.

gpusim is timed over the whole call, with its tracing, checks and diagnostics.
"""

import argparse
import warnings
from functools import partial

import numpy as np

import gpusim as gs
import jax_peers
import numba_peers
import numpy_peers
from harness import THREADS, Contender, describe_machine, race, report
from workloads import CHAINS, DIMENSIONS, MEAN_SQUARE, SCALE, SHIFT, TAIL_PROBABILITY, THRESHOLD


def walk(steps, **options):
    options = {"draws": steps, "warmup": 0, "keep": 0, "seed": 1} | options
    run = gs.mcmc(
        lambda x: -0.5 * np.sum(x**2),
        np.zeros(DIMENSIONS),
        chains=CHAINS,
        method="random_walk",
        **options,
    )
    return np.mean(run.std**2)


def weigh(samples, **options):
    target, proposal = (gs.dist.Normal(np.full(DIMENSIONS, mean)) for mean in (0, SHIFT))
    return gs.importance_sample(
        lambda x: np.sum(x) > THRESHOLD, target, proposal, n=samples, seed=1, **options
    ).value


def walker(name, steps, run):
    return Contender(name, CHAINS * steps, partial(run, steps))


def sampler(name, samples, run):
    return Contender(name, samples, partial(run, samples))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9)
    rounds = parser.parse_args().rounds
    warnings.simplefilter("ignore", gs.MonteCarloWarning)
    print(describe_machine())
    walkers = [
        walker("cpu", 20_000, partial(walk, backend="cpu")),
        walker("numba", 8000, lambda steps: numba_peers.random_walk(CHAINS, steps, SCALE, THREADS)),
        walker("BlackJAX", 600, lambda steps: jax_peers.random_walk(CHAINS, steps, SCALE)),
        walker("cpu, float32", 20_000, partial(walk, backend="cpu", dtype="float32")),
        walker(
            "cpu, 1,000 warm-up and 1,000 stored draws",
            2000,
            lambda _: walk(1000, warmup=1000, keep=None, backend="cpu"),
        ),
        walker("numpy", 600, partial(walk, backend="numpy")),
        walker("NumPy by hand", 1500, lambda steps: numpy_peers.random_walk(CHAINS, steps, SCALE)),
    ]
    report(
        f"Random walk, {DIMENSIONS}-d normal, {CHAINS:,} chains (million steps a second)",
        race(walkers, MEAN_SQUARE, rounds),
        ("cpu", "numba"),
        ("cpu", "BlackJAX"),
        ("NumPy by hand", "numpy"),
    )
    samplers = [
        sampler("cpu", 200_000_000, partial(weigh, backend="cpu")),
        sampler("numba", 80_000_000, partial(numba_peers.importance, threads=THREADS)),
        sampler(
            "numba, PCG64",
            60_000_000,
            partial(numba_peers.importance, threads=THREADS, generator=np.random.PCG64),
        ),
        sampler("cpu, float32", 200_000_000, partial(weigh, backend="cpu", dtype="float32")),
        sampler("numpy", 4_000_000, partial(weigh, backend="numpy")),
        sampler("NumPy by hand", 8_000_000, numpy_peers.importance),
    ]
    report(
        f"Importance sampling, {DIMENSIONS}-d shifted normal (million samples a second)",
        race(samplers, TAIL_PROBABILITY, rounds),
        ("cpu", "numba"),
        ("cpu", "numba, PCG64"),
        ("NumPy by hand", "numpy"),
    )


if __name__ == "__main__":
    main()
