"""A user's draws are taken apart into single quantities, with axes (chain, draw).

They are split, ranked and folded as in Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021),
"Rank-normalization, folding, and localization: an improved R-hat for assessing convergence of
MCMC".
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..coded_warnings import CodedWarning, warn, with_subject
from ..engine import checks
from ..engine.results.formatting import listing

# Each half of a chain needs two draws to have a variance.
FEWEST_TO_SPLIT = 4
# Where a typical chain moves this often, none stands still by chance.
_MANY_MOVES = 50


class AnswerWithWarning(NamedTuple):
    """This is an answer with a warning, in which {} stands for the quantities that it concerns."""

    answer: Any
    message: CodedWarning


def each_quantity(
    draws: Any,
    measure: Callable[[np.ndarray], Any],
    *,
    fewest_draws: int = FEWEST_TO_SPLIT,
    finish: Callable[[np.ndarray, int], Any] = lambda answers, length: plain(answers),
) -> Any:
    """Apply `measure` to the (chain, draw) array of each quantity.

    Its answers are stacked with the quantities' axes last, and go through `finish` with the length
    of the chains.
    """
    warnings: dict[CodedWarning, list[str]] = defaultdict(list)

    def of_array(name: str, stored_part: Any) -> Any:
        array = checked_draws(name, stored_part, fewest_draws)
        answers = []
        for index in np.ndindex(array.shape[2:]):
            label = name + (f"[:, :, {', '.join(map(str, index))}]" if index else "")
            answer, messages = _judged(label, array[:, :, *index], measure)
            answers.append(answer)
            for message in messages:
                warnings[message].append(label)
        stacked = np.stack(answers, axis=-1)
        return finish(stacked.reshape(stacked.shape[:-1] + array.shape[2:]), array.shape[1])

    stored = _stored(draws)
    if isinstance(stored, Mapping):
        results: Any = {key: of_array(f"draws[{key!r}]", part) for key, part in stored.items()}
    else:
        results = of_array("draws", stored)
    for message, labels in warnings.items():
        warn(with_subject(message, listing(labels)))
    return results


def plain(answers: np.ndarray) -> Any:
    return answers if answers.ndim else answers.item()


def _judged(
    label: str, draws: np.ndarray, measure: Callable[[np.ndarray], Any]
) -> tuple[np.ndarray, list[CodedWarning]]:
    values = np.ascontiguousarray(draws, float)
    if not np.isfinite(values).all():
        chain, draw = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"{label} is {values[chain, draw]} at draw {draw} of chain {chain}; "
            "the draws must be finite"
        )
    with np.errstate(all="ignore"):
        answer = measure(values)
    messages = []
    if isinstance(answer, AnswerWithWarning):
        answer, messages = answer.answer, [answer.message]
    if is_still(values):
        text = "no chain moves in {}, so the answer is NaN"
        return np.full(np.shape(answer), np.nan), [CodedWarning("stuck_chains", text)]
    if len(stuck := stuck_chains(values)):
        text = f"chains {listing(stuck)} never move in {{}}, though the others do"
        messages.append(CodedWarning("stuck_chains", text))
    elif not messages and np.isnan(answer).any():
        text = "the chains move too little in {}, so the answer holds NaN"
        messages.append(CodedWarning("stuck_chains", text))
    return np.asarray(answer), messages


def is_still(values: np.ndarray) -> bool:
    """Return whether no chain moves, or for chains of one draw, whether all are equal."""
    return bool((values == (values[:, :1] if values.shape[1] > 1 else values[0])).all())


def stuck_chains(values: np.ndarray) -> np.ndarray:
    """Return the chains that stand still while the rest move."""
    moves = np.count_nonzero(values[:, 1:] != values[:, :-1], axis=1)
    return np.flatnonzero((moves == 0) & (np.median(moves) >= _MANY_MOVES))


def _stored(draws: Any) -> Any:
    if isinstance(draws, Mapping) or not hasattr(draws, "draws"):
        if isinstance(draws, Mapping) and not draws:
            raise ValueError("draws is an empty dict; it needs an array for each name")
        return draws
    if hasattr(draws, "models"):
        raise TypeError(
            "a reversible-jump run pools each model's draws, so they have no axis of chains; read "
            "its summary(), or judge the time in one model, as in run.models == 0"
        )
    stored = draws.draws
    parts = list(stored.values()) if isinstance(stored, Mapping) else [stored]
    if not parts or any(part is None or np.size(part) == 0 for part in parts):
        raise ValueError(
            "this run stored no draws, as with keep=0. Its own mean, ess, rhat and summary() cover "
            "every chain without them; for other diagnostics, run it again with a larger keep"
        )
    return stored


def checked_draws(name: str, draws: Any, fewest_draws: int) -> np.ndarray:
    if np.isscalar(draws) or not np.iterable(draws):
        raise TypeError(
            f"{name} must be a Run, or real numbers with axes (chain, draw, ...), or a dict of "
            f"such arrays, not {draws!r}"
        )
    array = checks.numeric_array(name, draws, "; cut the chains to one length")
    if array.size == 0:
        raise ValueError(f"{name} is empty: its shape is {array.shape}")
    array = np.atleast_2d(array)
    if array.shape[1] < fewest_draws:
        raise ValueError(
            f"{name} needs at least {fewest_draws} draws in each chain, and has {array.shape[1]}: "
            "its axes are (chain, draw, ...). For many very short chains, use nested_rhat and "
            "mean_interval"
        )
    return array


def halves(values: np.ndarray) -> np.ndarray:
    """Return all the first halves and then all the second, without an odd middle draw."""
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, values.shape[1] - half :]])


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Return the normal quantile of each draw's rank, by Blom's rule. Ties share their rank."""
    order = np.argsort(values, axis=None)
    ordered = values.ravel()[order]
    edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
    ranks = (edges[:-1] + edges[1:] + 1) / 2
    scores = np.empty(values.size)
    of_ranks = special.ndtri((ranks - 3 / 8) / (values.size + 1 / 4))
    scores[order] = np.repeat(of_ranks, np.diff(edges))
    return scores.reshape(values.shape)


def folded(values: np.ndarray) -> np.ndarray:
    """Return distances from the median, in which a difference of spread is one of location."""
    return np.abs(values - np.median(values))
