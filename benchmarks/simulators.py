"""Simulators beside numba loops, and rare events in time beside splitting in NumPy."""

import math
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numba
import numpy as np
from scipy import linalg

import gpusim as gs
from harness import THREADS, Contender, avx512_off, race, report, without_avx512
from pages import table

sys.path.append(str(Path(__file__).resolve().parents[1]))

from tests.problems import passages
from tests.problems.simulators import busy_period


def mean_wait(rng):
    """Of the first 200 customers of an M/M/1 queue, by Lindley's recursion."""
    wait = total = 0.0
    for _ in range(200):
        wait = max(wait + rng.exponential(1.0) - rng.exponential(1 / 0.7), 0.0)
        total += wait
    return total / 200


def proteins(rng):
    """Gillespie's direct method for a gene that is transcribed and translated."""
    t, rna, protein = 0.0, 0, 0
    while True:
        made, lost, translated = 2.0, 1.0 * rna, 5.0 * rna
        total = made + lost + translated + 0.2 * protein
        t += rng.exponential(1 / total)
        if t > 10:
            return protein
        u = rng.random() * total
        if u < made:
            rna += 1
        elif u < made + lost:
            rna -= 1
        elif u < made + lost + translated:
            protein += 1
        else:
            protein -= 1


_MEAN_PROTEINS = linalg.expm(10 * np.array([[0, 0, 0], [2, -1, 0], [0, 5, -0.2]]))[2, 0]


def by_numba(simulator, trials: int):
    """The same source, with a thread and a generator of NumPy's quickest kind for each core."""
    trial = numba.njit(simulator, fastmath=True, inline="always", error_model="numpy")

    @numba.njit(nogil=True, fastmath=True, error_model="numpy")
    def mean(rng, count):
        total = 0.0
        for _ in range(count):
            total += trial(rng)
        return total / count

    def run() -> float:
        generators = [np.random.Generator(np.random.SFC64(seed)) for seed in range(THREADS)]
        with ThreadPoolExecutor(THREADS) as pool:
            return statistics.mean(pool.map(lambda rng: mean(rng, trials // THREADS), generators))

    return run


def race_of(simulator, trials: int, exact: float | None) -> dict[str, float]:
    def ours() -> float:
        return gs.expectation(simulator, n=trials, seed=1, backend="cpu").value

    peer, own = by_numba(simulator, trials), Contender("gpusim", trials, ours)
    contenders = [own, without_avx512(own), Contender("numba", trials, peer)]
    return race(contenders, exact or peer(), rounds=3, tolerance=0.01)


def fixed_effort(advance, start, score, is_over, levels, particles, rng) -> float:
    """One replicate of splitting at given levels. Only the paths that go on are stepped."""
    state, estimate = np.repeat(np.array([*start, 0.0])[:, None], particles, axis=1), 1.0
    for level in levels:
        passed, going = [], state
        while going.shape[1]:
            is_there = score(going) > level
            ends = is_there | is_over(going)
            if ends.any():
                passed.append(going[:, is_there])
                going = going[:, ~ends]
            advance(going, rng)
            going[-1] += 1
        arrived = np.hstack(passed)
        if not (count := arrived.shape[1]):
            return 0.0
        estimate *= count / particles
        state = arrived[:, (np.arange(particles) + rng.integers(count)) % count]
    return estimate


def _claims(x, rng):
    x[0] += rng.standard_exponential(x.shape[1]) - 1.5 * rng.standard_exponential(x.shape[1])


def _queues(x, rng):
    u = rng.random(x.shape[1])
    moves, leaves = (u >= 0.1) & (u < 0.55) & (x[0] > 0), (u >= 0.55) & (x[1] > 0)
    x[0] += (u < 0.1).view(np.int8) - moves.view(np.int8)
    x[1] += moves.view(np.int8) - leaves.view(np.int8)


def _reverts(x, rng):
    x[0] *= passages.KEPT
    x[0] += passages.SPREAD * rng.standard_normal(x.shape[1])


# Each has its peer's step, score and stopping rule, and levels that about a fifth of paths pass.
PASSAGES = {
    "Ruin": (
        passages.ruin(50),
        (_claims, [0], lambda x: x[0], lambda x: x[0] < -20, np.linspace(0, 50, 12)[1:]),
    ),
    "Tandem queues": (
        passages.tandem(16, 150),
        (
            _queues,
            [1, 0],
            lambda x: x[0] + x[1],
            lambda x: (x[0] + x[1] == 0) | (x[2] >= 150),
            np.arange(1, 16) + 0.5,
        ),
    ),
    "Ornstein-Uhlenbeck": (
        passages.reverting(6.7, 200),
        (_reverts, [0], lambda x: x[0], lambda x: x[1] >= 200, np.sqrt(np.linspace(6, 6.7**2, 13))),
    ),
}
_RTOL, _PEER_PARTICLES, _PEER_REPLICATES, _SEEDS = 0.05, 8192, 40, 7


def seconds_of(problem: passages.Passage) -> float:
    call = partial(gs.passage_probability, problem.step, problem.start, **problem.options)
    seconds = []
    for seed in range(_SEEDS + 2):
        began = time.perf_counter()
        found = call(rtol=_RTOL, seed=seed, backend="cpu")
        seconds.append(time.perf_counter() - began)
        if abs(found.value - problem.exact) > 5 * found.stderr:
            raise SystemExit(f"gpusim gave {found}, and the answer is {problem.exact}")
    # The first calls compile.
    return statistics.median(seconds[2:])


def peers_seconds(problem: passages.Passage, peer: tuple) -> float:
    """It is charged only the work that its true variance needs, on one core."""
    rng, began = np.random.Generator(np.random.SFC64(0)), time.perf_counter()
    found = [fixed_effort(*peer, _PEER_PARTICLES, rng) for _ in range(_PEER_REPLICATES)]
    each, ratios = (time.perf_counter() - began) / len(found), np.divide(found, problem.exact)
    if abs(ratios.mean() - 1) > 5 * ratios.std() / math.sqrt(len(found)):
        raise SystemExit(f"NumPy gave {np.mean(found)}, and the answer is {problem.exact}")
    return each * np.mean((ratios - 1) ** 2) / _RTOL**2


def main() -> None:
    races = {
        "Busy period": race_of(busy_period, 10**8, 1 / 0.3),
        "Waiting time": race_of(mean_wait, 4 * 10**6, None),
        "Gillespie": race_of(proteins, 4 * 10**6, _MEAN_PROTEINS),
    }
    report(races, ("gpusim", "numba"), ("gpusim without AVX-512", "numba"))
    rows = []
    for name, (problem, peer) in PASSAGES.items():
        ours, theirs = seconds_of(problem), peers_seconds(problem, peer)
        with avx512_off():
            older = seconds_of(problem)
        rows.append([name, f"{problem.exact:.1e}", ours, older, theirs, theirs / ours])
    heads = ["Probability", "gpusim, s", "Without AVX-512", "NumPy, one core, s", "NumPy / gpusim"]
    print(table(["Problem", *heads], rows))


if __name__ == "__main__":
    main()
