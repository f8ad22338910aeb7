"""How long a tail takes from an empty cache, with discrete inputs or with very many."""

import math
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.stats as st

import gpusim as gs
import tail_problems as problems
from pages import table
from tail_problems import Problem

FACTOR = problems.field_factor()


def _mean_compliance(z: np.ndarray) -> float:
    """Return the stretch of a bar whose compliance is a lognormal field."""
    return np.mean(np.exp(0.3 * (FACTOR @ z)), axis=0)


def _tail_of_compliance(level: float, draws: int = 100_000) -> tuple[float, float]:
    """Return it with its error, from draws that are shifted along the gradient at the origin."""
    shift = 4.8 * FACTOR.sum(axis=0) / np.linalg.norm(FACTOR.sum(axis=0))
    rng, terms = np.random.default_rng(0), []
    for _ in range(draws // 10_000):
        z = shift[:, None] + rng.normal(size=(len(shift), 10_000))
        terms.append((_mean_compliance(z) > level) * np.exp(shift @ shift / 2 - shift @ z))
    return np.mean(terms), st.sem(np.ravel(terms))


def _tail_of_oscillator(level: float) -> tuple[float, float]:
    rows = problems.oscillator_rows()
    return problems.tail_of_largest(np.vstack([rows, -rows]), level)


# Each has its function, its number of inputs, its threshold and a way to its probability.
MANY = {
    "Mean of a lognormal field": (_mean_compliance, 1000, 2.4, _tail_of_compliance),
    "Maximum of a normal field": (
        lambda z: np.max(FACTOR @ z),
        1000,
        5.5,
        lambda level: problems.tail_of_largest(FACTOR, level),
    ),
    "Oscillator": (problems.oscillator(), 1500, 2.0, _tail_of_oscillator),
}


def measure(name: str) -> list[str | float]:
    if name in MANY:
        f, count, above, reference = MANY[name]
        problem, rtol = Problem(f, problems.normals(count), above, math.nan), 0.1
    else:
        problem, rtol = problems.discrete()[name], 0.05
    with tempfile.TemporaryDirectory() as os.environ["GPUSIM_CACHE"]:
        began = time.perf_counter()
        found = gs.tail_probability(*problem[:2], above=problem.above, rtol=rtol, seed=1)
        seconds = time.perf_counter() - began
    exact, error = reference(above) if name in MANY else (problem.exact, 0)
    out = (found.value - exact) / math.hypot(found.stderr, error)
    figures = f"{exact:.3g}", f"{found.stderr / found.value:.1%}", f"{out:.1f}"
    return [name, len(problem.inputs), *figures, float(found.n), seconds]


def main() -> None:
    spawning = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawning, max_tasks_per_child=1) as pool:
        rows = list(pool.map(measure, [*problems.discrete(), *MANY]))
    heads = ["Problem", "Inputs", "Probability", "Error", "Out by", "Evaluations", "Seconds"]
    print(table(heads, rows))


if __name__ == "__main__":
    main()
