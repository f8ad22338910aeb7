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
from ceiling import CEILING, ceiling
from harness import THREADS, Contender, race, report, without_avx512
from workloads import CHAINS, DIMENSIONS, MEAN_SQUARE, SCALE, SHIFT, TAIL_PROBABILITY, THRESHOLD

# Ten normals take 15 in float64, and so four blocks. A step's decision uses the last.
_WORDS = 16


def walk(steps, **options):
    """By default it takes the peers' steps."""
    fixed = gs.samplers.RandomWalk(SCALE**2, tune=False)
    options = {"method": fixed, "draws": steps, "warmup": 0, "keep": 0, "seed": 1} | options
    run = gs.mcmc(
        lambda x: -0.5 * np.sum(x**2),
        np.zeros(DIMENSIONS),
        chains=CHAINS,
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
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    warnings.simplefilter("ignore", gs.MonteCarloWarning)
    ours = walker("`cpu`", 25_000, partial(walk, backend="cpu"))
    walkers = [
        ours,
        walker("`cpu` in float32", 25_000, partial(walk, backend="cpu", dtype="float32")),
        without_avx512(ours),
        walker(
            "`cpu`, a dense proposal", 25_000, partial(walk, method="random_walk", backend="cpu")
        ),
        walker(
            "`cpu`, a dense proposal, 1,000 warm-up steps and 1,000 stored draws",
            2000,
            lambda _: walk(1000, method="random_walk", warmup=1000, keep=None, backend="cpu"),
        ),
        ceiling(_WORDS, MEAN_SQUARE),
        walker("numba", 8000, lambda steps: numba_peers.random_walk(CHAINS, steps, SCALE, THREADS)),
        walker("BlackJAX", 600, lambda steps: jax_peers.random_walk(CHAINS, steps, SCALE)),
        walker("`numpy`", 600, partial(walk, backend="numpy")),
        walker("NumPy by hand", 1500, lambda steps: numpy_peers.random_walk(CHAINS, steps, SCALE)),
    ]
    ours = sampler("`cpu`", 150_000_000, partial(weigh, backend="cpu"))
    samplers = [
        ours,
        sampler("`cpu` in float32", 150_000_000, partial(weigh, backend="cpu", dtype="float32")),
        without_avx512(ours),
        ceiling(_WORDS, TAIL_PROBABILITY),
        sampler("numba", 40_000_000, partial(numba_peers.importance, threads=THREADS)),
        sampler("`numpy`", 2_000_000, partial(weigh, backend="numpy")),
        sampler("NumPy by hand", 4_000_000, numpy_peers.importance),
    ]
    report(
        {
            "Random walk, million steps a second": race(walkers, MEAN_SQUARE, rounds),
            "Importance, million samples a second": race(samplers, TAIL_PROBABILITY, rounds),
        },
        ("`cpu`", "numba"),
        ("`cpu`", "BlackJAX"),
        ("`cpu`", CEILING),
        ("`cpu` in float32", "`cpu`"),
        ("`cpu` without AVX-512", "numba"),
        ("NumPy by hand", "`numpy`"),
    )


if __name__ == "__main__":
    main()
