"""How many calls a tail takes of a model in plain Python, beside OpenTURNS."""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import gpusim as gs
from pages import table
from tail_problems import STANDARD

_MOST_SURROGATE_INPUTS = 10
_HEADS = (
    *("Problem", "Frugal", "Covered", "Peer", "Peer covered"),
    *("Surrogate", "Error", "Covered", "FORM", "Calls", "SORM", "Calls"),
)
_SHARES = (1, 3, 5, 6)


def as_costly() -> None:
    """Make this process run models as plain Python, on one core."""
    os.environ.update(GPUSIM_ROUTE="python", GPUSIM_THREADS="1")
    warnings.simplefilter("ignore", gs.MonteCarloWarning)


def measure(name: str, seeds: int) -> list[float]:
    from openturns_peer import form_and_importance_sampling

    f, inputs, above, exact = problem = STANDARD[name]
    first = list(STANDARD).index(name) * seeds

    def runs(count: int, **options: object) -> tuple[float, float, float]:
        """Return the median calls, the median error and the share of intervals that hold."""
        found = [
            gs.tail_probability(f, inputs, above=above, seed=seed, **options)
            for seed in range(first, first + count)
        ]
        calls, errors = np.median([(p.n, abs(p.value / exact - 1)) for p in found], axis=0)
        return calls, errors, np.mean([p.ci()[0] <= exact <= p.ci()[1] for p in found])

    calls, _, covered = runs(seeds, rtol=0.1)
    try:
        theirs = [form_and_importance_sampling(problem, first + s, 0.1) for s in range(seeds)]
        values, errors, spent = np.array(theirs).T
        peer = [np.median(spent), np.mean(np.abs(values - exact) <= 1.96 * errors)]
    except (RuntimeError, TypeError):
        peer = [np.nan, 0.0]
    row = [calls, covered, *peer]
    is_small = len(inputs) <= _MOST_SURROGATE_INPUTS
    row += runs(seeds // 5, method="surrogate", rtol=0.05, n=300) if is_small else [np.nan] * 3
    for method in ("form", "sorm"):
        found = gs.tail_probability(f, inputs, above=above, method=method, seed=first)
        row += [found.value / exact, float(found.n)]
    return row


def cells(name: str, row: list[float]) -> list[str | float]:
    shown = [f"{each:.1%}" if at in _SHARES else each for at, each in enumerate(row)]
    return [name, *("" if np.isnan(each) else text for each, text in zip(row, shown, strict=True))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds = parser.parse_args().seeds
    with ProcessPoolExecutor(initializer=as_costly) as pool:
        rows = np.array(list(pool.map(measure, STANDARD, [seeds] * len(STANDARD))))
    summary = np.nanmedian(rows, axis=0)
    summary[[1, 3, 6]] = np.nanmean(rows[:, [1, 3, 6]], axis=0)
    names = [*STANDARD, "**Mean share, or median**"]
    print(table(_HEADS, map(cells, names, [*rows.tolist(), summary.tolist()])))


if __name__ == "__main__":
    main()
