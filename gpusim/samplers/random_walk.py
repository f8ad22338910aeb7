"""Random-walk Metropolis has a normal proposal that is tuned across chains."""

import math
from typing import Any

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import Array, fma
from ..engine import checks
from ..engine.numerics import median, one_thread
from . import adaptation, kernel
from .adaptation import LARGEST_STEP, OPTIMAL_SCALE
from .kernel import LogDensities, Point, Round, Setup, Target, Transition, Tuning
from .random import Random
from .space import Space
from .summaries import RoundSummary, SummarizedKernel

# The mean of many draws should be much nearer to the centre than one draw, and never this far.
_FURTHEST_MEAN = 2


class RandomWalk(SummarizedKernel):
    """This is the Metropolis algorithm with normal steps.

    Their shape follows the chains' covariance: Haario, Saksman and Tamminen (2001), "An adaptive
    Metropolis algorithm". Their scale follows the acceptance rate: Gelman, Roberts and Gilks
    (1996), "Efficient Metropolis jumping rules".

    Args:
        covariance: Of the first steps: a matrix, a variance for each coordinate, or one for all.
        from_mode: Whether to search for a mode from the first chain's start, start every chain
            there, and take the covariance from the Hessian.
        acceptance: The rate to tune to. By default 0.234 + 0.206 / d, in d dimensions.
        moves: How many proposals make up one step.
        tune: Whether warm-up changes the steps.
    """

    name = "random_walk"
    _moves_freely = True
    _outliers = adaptation.POSITION_OUTLIERS

    def __init__(
        self,
        covariance: Any = None,
        *,
        from_mode: bool = False,
        acceptance: float | None = None,
        moves: int = 1,
        tune: bool = True,
    ) -> None:
        self._covariance = covariance
        is_tuned = acceptance is None
        self._acceptance = None if is_tuned else checks.fraction("acceptance", acceptance, 0.3)
        self._from_mode, self._tune = checks.flag("from_mode", from_mode), checks.flag("tune", tune)
        self._count = checks.count("moves", moves, most=2**20)
        if from_mode and covariance is not None:
            raise ValueError("from_mode=True finds the covariance; give one or the other")
        if acceptance is not None and not tune:
            raise ValueError("acceptance is reached by tuning, so it needs tune=True")

    def start(self, setup: Setup) -> Tuning:
        setup._space.require_continuous(self.name)
        size = setup._space.size
        scale = OPTIMAL_SCALE / math.sqrt(size)
        if self._from_mode:
            mode, factor = find_mode(setup.log_density, setup.positions[0])
            return {"factor": scale * factor, "_mode": mode}
        if self._covariance is None:
            return {"factor": scale * adaptation.unit_factor(size)}
        factor = adaptation.checked_factor("covariance", self._covariance, size)
        is_learned = self._tune and factor.ndim == 1
        return {"factor": factor * adaptation.unit_factor(size) if is_learned else factor}

    def step(self, point: Point, target: Target, random: Random, tuning: Tuning) -> Transition:
        if self._count == 1:
            return self._move(point, target, random, tuning["factor"])

        def move(inner: Random, _: Array, state: tuple[Point, Point, Array]) -> tuple[Any, None]:
            outcome = self._move(state[0], target, inner, tuning["factor"])
            failed = kernel.first_failure(state[1], outcome.proposal)
            return (outcome.point, failed, state[2] + outcome.accepted), None

        (point, tried, taken), _ = random._repeat(self._count, move, (point, kernel.bare(point), 0))
        share = taken.astype(point.position.dtype) / self._count
        return Transition(point, share, tried, {"evaluations": self._count})

    @staticmethod
    def _move(point: Point, target: Target, random: Random, factor: Array) -> Transition:
        noise = random.standard_normal(point.position.shape)
        if factor.ndim == 2:
            position = point.position + adaptation.factor_times(factor, noise)
        else:
            position = fma(factor, noise, point.position)
        return kernel.accept_or_reject(point, target.at(position), random)

    def adapt(self, tuning: Tuning, round: Round) -> Tuning:
        if not self._tune:
            return tuning
        return self._adapted(tuning, adaptation.summary_of_positions(round, tuning))

    def _adapted(self, tuning: Tuning, summary: RoundSummary) -> Tuning:
        if not self._tune:
            return tuning
        summary = summary._replace(steps=summary.steps * self._count)
        rate, size = summary.means["accepted"], len(summary.centre)
        gain, tuning = adaptation.adaptation_gain(summary, tuning)
        tuning = adaptation.with_learned_covariance(tuning, summary, rate * summary.steps)
        wanted = self._acceptance or adaptation.optimal_acceptance_rate(size)
        change = adaptation.scale_change(rate, summary.steps * summary.chains, wanted)
        factor = tuning["factor"] * change**gain
        is_finite = 1 / LARGEST_STEP < np.abs(factor).max() < LARGEST_STEP
        return tuning | {"factor": factor} if is_finite else tuning

    def describe(self, tuning: Tuning) -> dict[str, Any]:
        mode = {"mode": tuning["_mode"]} if self._from_mode else {}
        return {"proposal_covariance": adaptation.covariance_of(tuning["factor"]), **mode}

    def _first_positions(self, tuning: Tuning, setup: Setup) -> np.ndarray:
        return np.broadcast_to(tuning.get("_mode", setup.positions), setup.positions.shape)

    def _warnings(self, tuning: Tuning, space: Space, means: np.ndarray) -> list[CodedWarning]:
        """A direction in which the proposal is far too short can be hidden in every coordinate.

        In the proposal's own coordinates it shows, as a drift over many steps' length.
        """
        with one_thread(), np.errstate(all="ignore"):
            white = adaptation.whiten(tuning["factor"], (means - median(means.T)).T)
            typical = median(np.linalg.norm(white, axis=0))
        # A draw is sqrt(size) standard deviations from the mean.
        if typical <= _FURTHEST_MEAN * space.size / OPTIMAL_SCALE:
            return []
        text = (
            "the proposal's steps are far too short for the ground that the chains cover, so they "
            "may not have seen all of it; raise warmup, or use more chains"
        )
        return [CodedWarning("short_proposal", text)]


_MOST_DIMENSIONS = 128
_MOST_ITERATIONS = 200
# In standard deviations: of the differences, and of the distance left at the end.
_DIFFERENCE, _TOLERANCE = 0.02, 1e-3
_LENGTHS = 2.0 ** np.arange(-40, 21)
_MOST_STRETCH = 100


def find_mode(log_density: LogDensities, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode, and the Cholesky factor of minus the inverse Hessian, by Newton's method.

    Differences are taken along the axes of the last Hessian, so unlike scales do no harm. Nocedal
    and Wright (2006), "Numerical Optimization", section 3.4.
    """
    if len(start) > _MOST_DIMENSIONS:
        raise ValueError(f"from_mode=True takes at most {_MOST_DIMENSIONS} coordinates")
    x, axes = start.astype(float), np.eye(len(start))
    with one_thread(), np.errstate(all="ignore"):
        for _ in range(_MOST_ITERATIONS):
            slope, hessian = _derivatives(log_density, x, axes)
            if not np.isfinite(hessian).all():
                axes = axes / 10
                continue
            curvatures, turn = np.linalg.eigh(-hessian)
            change = turn / np.sqrt(np.maximum(np.abs(curvatures), _MOST_STRETCH**-2))
            axes, slope = axes @ change, slope @ change
            if np.abs(curvatures - 1).max() < 0.1 and np.linalg.norm(slope) < _TOLERANCE:
                return x, np.linalg.cholesky(axes @ axes.T)
            candidates = x + np.append(0, _LENGTHS)[:, None] * (axes @ slope)
            # Long steps are tried only if they are needed, since a function may raise far out.
            for reach in (np.sum(_LENGTHS <= 2) + 1, len(candidates)):
                values = np.nan_to_num(log_density(candidates[:reach]), nan=-np.inf, posinf=-np.inf)
                if values.argmax() < reach - 1:
                    break
            x = candidates[values.argmax()]
    raise ValueError(
        "from_mode=True found no mode with a negative definite Hessian; the density may peak at an "
        "edge or a kink, or be flat. Give bounds or a better init, or leave from_mode out"
    )


def _derivatives(
    log_density: LogDensities, x: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    size, moves = len(x), _DIFFERENCE * axes.T
    rows, columns = np.tril_indices(size, -1)
    offsets = np.concatenate([moves, moves[rows] + moves[columns]])
    values = log_density(x + np.concatenate([offsets, -offsets, np.zeros((1, size))]))
    ahead, behind = np.split(values[:-1] - values[-1], 2)
    bends = (ahead + behind) / _DIFFERENCE**2
    hessian = np.diag(bends[:size])
    hessian[rows, columns] = hessian[columns, rows] = (
        bends[size:] - bends[rows] - bends[columns]
    ) / 2
    return (ahead - behind)[:size] / (2 * _DIFFERENCE), hessian
