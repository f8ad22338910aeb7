"""Simulators that draw their own numbers, rare events in time, and processes with jumps."""

import math

import numpy as np
import scipy.stats as st

import gpusim as gs
from tests.problems import passages
from tests.problems.simulators import WITH_MEANS

from .cases import Section, against

SIMULATORS = Section(
    "Simulators and rare events in time",
    """The models are those of `tests/problems/simulators.py` and `passages.py`. Means have
    `n=2e4`, and probabilities `rtol=0.05` unless given. Answers are closed forms, series, or the
    chain's forward equation.""",
)

for name, key in (
    ("Busy period of a queue", "busy_period"),
    ("Immigration and death, by Gillespie's method", "immigration_and_death"),
    ("Total progeny of a branching process", "total_progeny"),
):
    simulator, exact = WITH_MEANS[key]
    SIMULATORS.add(name, against(exact, gs.expectation, "mean"), simulator, n=20_000)


def _claims(rng: np.random.Generator) -> float:
    return rng.exponential(size=rng.poisson(3)).sum()


_COUNTS = np.arange(1, 200)
SIMULATORS.add(
    "Compound Poisson sum at 3e-8",
    against(st.poisson.pmf(_COUNTS, 3) @ st.gamma.sf(30, _COUNTS), gs.tail_probability, "tail"),
    _claims,
    above=30,
    rtol=0.05,
)

for name, problem, options in (
    ("Ruin at 4e-8", passages.ruin(50), {}),
    ("Tandem queues at 2e-9", passages.tandem(16, 150), {}),
    ("Ornstein-Uhlenbeck at 1e-9", passages.reverting(6.7, 200), {}),
    ("Overflow at 6e-8, `rtol=0.2`, float32", passages.overflow(20), {"dtype": "float32"}),
):
    run = against(problem.exact, gs.passage_probability, "passage")
    options |= {"rtol": 0.2 if options else 0.05} | problem.options
    SIMULATORS.add(name, run, problem.step, problem.start, **options)

SIMULATORS.add(
    "Ruin of a compound Poisson process, in one step",
    against(math.exp(-1.5) / 2, gs.path_expectation, "crossing"),
    lambda path: path[-1, 1],
    gs.processes.CompoundPoisson(1, st.expon(), drift=-2).with_crossing(above=3),
    [100],
    n=20_000,
)
