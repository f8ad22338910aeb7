"""A proposer chooses a jump for a chain, and says where it would land.

Automatic jumps go between any two models, through a normal that is fitted to each in warm-up. A
chain keeps its standard scores, and draws or drops as many as the dimensions differ by: Green
(2003), "Trans-dimensional Markov chain Monte Carlo", section 6.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..compiler import INT32, LOG_ROOT_TWO_PI, Array, Tree, rows_at
from ..engine.numerics import one_thread, triangular_product
from ..samplers.random import Random
from .directed_jumps import DirectedJump
from .models import TracedModel


class JumpState(NamedTuple):
    """This is where a chain is. The vectors are padded to the size of the largest model."""

    model: Array
    position: Array
    values: Array
    # Of the position, without the model's `log_constant`.
    log_density: Array


class JumpProposal(NamedTuple):
    model: Array | np.integer
    position: Array
    # All of the log of the acceptance ratio but the two densities and their constants.
    log_ratio: Array
    # The number of the way that it took; whether that gave NaN; and whether it failed to lead back.
    jump: Array | np.integer = np.int32(0)
    is_nan: Array | np.bool_ = np.False_
    is_one_way: Array | np.bool_ = np.False_


class PilotDraws(NamedTuple):
    """These are the later draws of one model, while the chains kept to it."""

    # In rows.
    positions: np.ndarray
    log_densities: np.ndarray


class JumpProposer:
    directed_jumps: tuple[DirectedJump, ...] = ()

    def tables(self, pilots: list[PilotDraws]) -> dict[str, np.ndarray]:
        """Return what `propose` is given."""
        return {}

    def explain_failure(self, number: int, position: np.ndarray, trials: int) -> None:
        """Raise any exception that a user's map meets in so many trials of a jump from here."""

    def propose(self, place: JumpState, random: Random, tables: dict[str, Array]) -> JumpProposal:
        raise NotImplementedError


def padded(vector: Array, like: Array) -> Array:
    """The padding is whatever `like` holds there."""
    return np.concatenate([vector, like[len(vector) :]])


def when(condition: Array, random: Random, work: Callable[[Random], Tree], otherwise: Tree) -> Tree:
    """Run a loop of one trip or none, which lanes skip if none beside them needs it."""
    state = (condition, otherwise)
    return random.while_loop(lambda s: s[0], lambda inner, _: (False, work(inner)), state)[1]


# The other jumps favour the models that the fits make out to be likely, and the fits may be wrong.
_SHARE_AT_RANDOM = 0.25
_JITTER = 1e-13


class AutomaticJumps(JumpProposer):
    def __init__(self, traced_models: list[TracedModel], width: int) -> None:
        for each in traced_models:
            if (is_discrete := each.space.bounds.is_discrete).any():
                raise ValueError(
                    f"{each.space.labels[is_discrete.argmax()]} of model {each.name!r} is "
                    "discrete, and jumps='auto' cannot carry it; give Jump or BirthAndDeath"
                )
        self._width, self._sizes = width, np.array([each.space.size for each in traced_models])
        self._log_constants = np.array([each.log_constant for each in traced_models])

    def tables(self, pilots: list[PilotDraws]) -> dict[str, np.ndarray]:
        count = len(pilots)
        centres = np.zeros((count, self._width))
        factors = np.tile(np.eye(self._width), (count, 1, 1))
        with one_thread():
            for model, (size, pilot) in enumerate(zip(self._sizes, pilots, strict=True)):
                centres[model, :size], factors[model, :size, :size] = _fit(pilot.positions)
            inverses = [linalg.solve_triangular(f, np.eye(len(f)), lower=True) for f in factors]
        volumes = np.log(np.diagonal(factors, 0, 1, 2)).sum(axis=1) + self._sizes * LOG_ROOT_TWO_PI
        levels = np.array([pilot.log_densities.mean() for pilot in pilots])
        evidences = self._log_constants + levels + volumes + self._sizes / 2
        is_other = ~np.eye(count, dtype=bool)
        likely = special.softmax(np.where(is_other, evidences, -np.inf), axis=1)
        chances = (1 - _SHARE_AT_RANDOM) * likely + _SHARE_AT_RANDOM / (count - 1)
        edges = np.cumsum(chances[is_other].reshape(count, -1), axis=1)
        log_ratios = np.log(chances.T / chances) + volumes - volumes[:, None]
        normals = {"centres": centres, "factors": factors, "inverses": np.array(inverses)}
        return normals | {"edges": edges, "log_ratios": log_ratios}

    def propose(self, place: JumpState, random: Random, tables: dict[str, Array]) -> JumpProposal:
        dtype, source = place.position.dtype, place.model

        def row(name: str, model: Array) -> Array:
            return rows_at(tables[name], model, dtype)

        edges = row("edges", source)
        target = np.minimum(np.sum(edges <= random.random()), len(edges) - 1).astype(INT32)
        target = target + (target >= source)
        ends = (source, target)
        is_old, is_new = (np.arange(self._width) < rows_at(self._sizes, m, INT32) for m in ends)
        distances = np.where(is_old, place.position - row("centres", source), 0)
        kept = triangular_product(row("inverses", source), distances)
        scores: Array = np.where(is_old, kept, random.standard_normal(self._width))
        position = row("centres", target) + triangular_product(row("factors", target), scores)
        halves = 0.5 * scores * scores
        drawing = np.sum(np.where(is_old == is_new, 0, np.where(is_new, halves, -halves)))
        fixed = rows_at(tables["log_ratios"].ravel(), source * len(self._sizes) + target, dtype)
        return JumpProposal(target, position, fixed + drawing)


def _fit(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and a factor of the covariance. Too few draws give only scales, or none."""
    (count, size), centre = positions.shape, positions.mean(axis=0)
    scales = np.where(np.ptp(positions, axis=0) > 0, positions.std(axis=0), 1)
    scores = (positions - centre) / scales
    if len(np.unique(scores, axis=0)) <= 2 * size or not scores.any(axis=0).all():
        return centre, np.diag(scales)
    correlations = scores.T @ scores / count + _JITTER * size * np.eye(size)
    return centre, scales[:, None] * np.linalg.cholesky(correlations)
