"""How often tail_probability's 95% intervals cover on problems that are drawn at random."""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import gpusim as gs
from pages import table
from random_tail_problems import KINDS, random_problem

# Each has its route, its options, its share of the problems and their most inputs.
WAYS = {
    "Fused, the defaults": ("traced", {}, 0.4, 60),
    "Plain Python, `rtol=0.1`": ("python", {"rtol": 0.1}, 1, 60),
    "Plain Python, `n=1000`": ("python", {"n": 1000}, 1, 60),
    "Surrogate, `rtol=0.05`, `n=300`": (
        "python",
        {"method": "surrogate", "rtol": 0.05, "n": 300},
        0.1,
        8,
    ),
}


def attempt(way: str, kind: str, number: int) -> tuple[bool, bool, bool, int, float]:
    """Return whether it covered, warned and missed in silence, its evaluations and its error."""
    route, options, _, most_inputs = WAYS[way]
    os.environ.update(GPUSIM_ROUTE=route, GPUSIM_THREADS="1")
    f, inputs, above, exact = random_problem(kind, number, most_inputs)
    with warnings.catch_warnings(action="ignore"):
        found = gs.tail_probability(f, inputs, above=above, seed=number, **options)
    low, high = found.ci()
    # A budget that is spent before 1% is reached says nothing against the error bar.
    has_warned = bool({w.code for w in found.warnings} - {"plain_python", "tolerance_not_met"})
    is_silent = not has_warned and not 0.5 < found.value / exact < 2
    return low <= exact <= high, has_warned, is_silent, found.n, abs(found.value / exact - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first problem's number")
    parser.add_argument("--each", type=int, default=100, help="the problems of each kind")
    options, rows = parser.parse_args(), []
    with ProcessPoolExecutor() as pool:
        for way, (_, _, share, _) in WAYS.items():
            numbers = range(options.first, options.first + round(share * options.each))
            cases = [(way, kind, number) for kind in KINDS for number in numbers]
            found = np.array(list(pool.map(attempt, *zip(*cases, strict=True))), float)
            (covered, warned, silent), (calls, error) = found[:, :3].T, np.median(found[:, 3:], 0)
            worst = covered.reshape(len(KINDS), -1).mean(axis=1).min()
            shares = (f"{each:.1%}" for each in (covered.mean(), worst, warned.mean()))
            rows.append([way, len(cases), *shares, int(silent.sum()), calls, f"{error:.1%}"])
    heads = ["Run as", "Problems", "Covered", "Of the worst kind", "Warned", "Silent misses"]
    print(table([*heads, "Median evaluations", "Median error"], rows))


if __name__ == "__main__":
    main()
