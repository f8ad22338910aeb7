"""`passage_probability` estimates the chance of a rare event that builds up over many steps."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..coded_warnings import CodedWarning
from ..engine import checks
from ..engine.context import RunContext
from ..engine.phases import resumable
from ..engine.results.intervals import StudentInterval
from ..estimators.driver import Stopping
from ..simulators.inputs import DEFAULT_MAX_STEPS, checked_max_steps
from .exceedance import ThresholdGroup, bounded_group, rounded_levels
from .genealogy import successful_paths
from .limit_state import CountsEvaluations
from .multilevel import MultilevelSplitter
from .passage_splitting import PassageSplitting
from .result import TailEstimate, joined_estimate, showing_groups
from .user_chain import UserChain

_USUAL_STEPS, _MOST_STEPS = 10**8, 10**10
_ENDS_AT_ONCE = CodedWarning(
    "impossible_event",
    "until holds at the start, so the probability is zero; for a cycle that ends where it began, "
    "start one step on, or keep a count of the steps in the state",
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PassageEstimate(TailEstimate):
    """This is a `TailEstimate` from `passage_probability`, whose `n` counts steps.

    Attributes:
        paths: Up to 16 independent paths that got there, from the start to their first step above
            the threshold. Each is like the state, with the steps as a first axis of every part.
        path_scores: The score at each step of each of those.
    """

    paths: list[Any]
    path_scores: list[np.ndarray]


@resumable("passage_probability")
def passage_probability(
    step: Callable[..., Any],
    start: Any,
    *,
    above: float,
    score: Callable[..., Any] | None = None,
    until: Callable[..., Any] | None = None,
    steps: int | None = None,
    rtol: float | None = 0.01,
    n: int | None = None,
    args: Sequence[Any] = (),
    max_steps: int = DEFAULT_MAX_STEPS,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> PassageEstimate:
    """Estimate the chance that a chain's score exceeds `above`, before `until` and within `steps`.

    It returns the mean of independent replicates of adaptive multilevel splitting, which is
    unbiased for any score, and with ties: Brehier, Gazeau, Goudenege, Lelievre and Rousset (2016),
    "Unbiasedness of some generalized adaptive multilevel splitting algorithms".

    Args:
        step: `step(state, rng, *args)` returns the next state. It draws from `rng` as from a
            `numpy.random.Generator`, and keeps nothing from one call to the next.
        start: The first state: a number, an array, or a tuple or dict of them.
        above: The threshold.
        score: A function from the state to a number, by default the state itself. The more nearly
            it ranks states by their chance of getting there, the less work is needed.
        until: A function of the state that ends a path. A step at which it holds does not count as
            getting there. Like `score`, it also gets `args` if it can take them.
        steps: The most steps that a path has to get there. Give this, `until` or both.
        rtol: Stop once the standard error is this share of the value. With None, spend `n`.
        n: About the most steps in all (default 1e10, or 1e8 without `rtol`).
        args: Further arguments for `step`, such as rates.
        max_steps: Without `steps`, a path that is still going after so many is an error.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context = RunContext(seed, backend, dtype, progress, checkpoint, client)
    stopping = Stopping(
        (_USUAL_STEPS if rtol is None else _MOST_STEPS) if n is None else n, rtol, None
    )
    threshold = np.array(checks.number("above", above))
    level = float(rounded_levels(threshold, context.dtype))
    if until is None and steps is None:
        raise ValueError(
            "give until or steps, since a path that misses the event must end somewhere; for a "
            "walk that drifts away, stop it where a return is too unlikely to matter"
        )
    score, until = (
        None if f is None else checks.function(name, f)
        for name, f in (("score", score), ("until", until))
    )
    steps = None if steps is None else checks.count("steps", steps, most=2 * 10**9)
    chain = UserChain(
        context, checks.function("step", step), start, score, until, checks.further_arguments(args),
        level, steps, checked_max_steps(max_steps),
    )  # fmt: skip
    counter, paths = CountsEvaluations(context), []
    counter.begin(stopping.budget)
    groups: list[ThresholdGroup] = []
    with showing_groups(context, groups, threshold, np.zeros((), int)):
        if chain.first.is_over:
            groups.append(bounded_group(np.zeros(1), 0.0, _ENDS_AT_ONCE))
        elif chain.first.score > level:
            groups.append(
                ThresholdGroup(np.ones(1), np.zeros(1), 0.0, StudentInterval(1), "plain", 0, [])
            )
            paths = [np.append(chain.first.state, chain.first.score)[None]]
        else:
            splitting = PassageSplitting(counter, chain, MultilevelSplitter(context, chain), level)
            groups.append(splitting.run(stopping))
            if splitting.descents and not context.interrupted:
                paths = successful_paths(
                    context, chain, chain.first, level, splitting.descents, splitting.traced_size
                )
    estimate = joined_estimate(counter, groups, threshold, np.zeros((), int), 1, stopping)
    return PassageEstimate(
        **{each.name: getattr(estimate, each.name) for each in fields(estimate)},
        paths=[_with_plain_tuples(chain.layout.unpacked(path[:, :-1])) for path in paths],
        path_scores=[path[:, -1].astype(float) for path in paths],
    )


def _with_plain_tuples(tree: Any) -> Any:
    """A stored result cannot hold a user's own class of named tuple."""
    if isinstance(tree, dict):
        return {key: _with_plain_tuples(each) for key, each in tree.items()}
    return tuple(map(_with_plain_tuples, tree)) if isinstance(tree, tuple) else tree
