"""HMC and MALA follow Hamiltonian dynamics, with one trajectory length in all lanes.

Momenta are in the coordinates that make the mass matrix the identity.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..compiler import INT32, Array, Flag, Number
from ..engine import checks
from ..engine.numerics import median, one_thread
from . import adaptation
from .adaptation import LARGEST_STEP
from .kernel import Point, Round, Setup, Target, Transition, Tuning, accept_or_reject
from .random import Random
from .schedule import SCHEDULE
from .summaries import RoundSummary, SummarizedKernel

# An error in the energy that only an unstable trajectory makes.
DIVERGENCE = 1000


def kinetic(momentum: Array) -> Array:
    return 0.5 * (momentum @ momentum)


def _force(factor: Array, point: Point) -> Array:
    assert point.gradient is not None
    return adaptation.factor_transposed_times(factor, point.gradient)


class PhasePoint(NamedTuple):
    point: Point
    momentum: Array
    force: Array
    # Whether the step to here was taken at a speed that only an unstable trajectory reaches.
    is_unstable: Flag

    @classmethod
    def at(cls, point: Point, momentum: Array, factor: Array) -> "PhasePoint":
        return cls(point, momentum, _force(factor, point), False)

    @property
    def energy(self) -> Array:
        return kinetic(self.momentum) - self.point.log_density

    def is_divergent(self, first_energy: Array) -> Array:
        error = self.energy - first_energy
        return ~((error < DIVERGENCE) & (error > -math.inf))

    @property
    def is_at_boundary(self) -> Array:
        """Return whether a sound trajectory has left the density's support."""
        return ~np.isfinite(self.point.log_density) & ~self.is_unstable

    def leapfrog(self, target: Target, factor: Array, step: Array) -> "PhasePoint":
        halfway = self.momentum + (0.5 * step) * self.force
        velocity = adaptation.factor_times(factor, halfway)
        point = target.with_gradient(self.point.position + step * velocity)
        force = _force(factor, point)
        is_unstable = ~(kinetic(halfway) < DIVERGENCE / 10 + 2 * len(halfway))
        return PhasePoint(point, halfway + (0.5 * step) * force, force, is_unstable)


_MOST_DENSE_DIMENSIONS = 64
_STEEP = 10
_MOST_BOUNDARY_HITS = 0.4
# Divergences raise the acceptance rate that is aimed at no further than this.
_HIGHEST_RATE = 0.97
_RARE = 3e-5


class GradientKernel(SummarizedKernel):
    """A step draws a momentum, takes as many leapfrog steps as a subclass says, and decides."""

    needs_gradient = _moves_freely = True
    _vectors, _outliers = adaptation.METRIC_VECTORS, adaptation.METRIC_OUTLIERS
    _usual_rate: float

    def __init__(self, step_size: float | None, mass: Any, acceptance: float | None) -> None:
        self._step_size = None if step_size is None else checks.positive("step_size", step_size)
        is_tuned = acceptance is None
        self._acceptance = None if is_tuned else checks.fraction("acceptance", acceptance, 0.8)
        self._learns_mass = isinstance(mass, str)
        options = ("auto", "diagonal", "dense")
        self._mass = checks.choice("mass", mass, options) if self._learns_mass else mass
        if step_size is not None and acceptance is not None:
            raise ValueError("acceptance is reached by tuning step_size; give one or the other")

    def start(self, setup: Setup) -> Tuning:
        setup._space.require_continuous(self.name)
        size = setup._space.size
        if not self._learns_mass:
            factor = adaptation.checked_factor("mass", self._mass, size, inverted=True)
        elif self._mass == "dense" or (self._mass == "auto" and 1 < size <= _MOST_DENSE_DIMENSIONS):
            factor = np.eye(size)
        else:
            factor = np.ones(size)
        step_size = self._step_size or 0.5 * size**-0.25
        adapting = {"_wanted": self._acceptance or self._usual_rate, "_rounds": 0}
        return {"factor": factor, "step_size": step_size, "steep": math.inf, **adapting}

    def _follow(
        self, first: PhasePoint, step_scale: Array, target: Target, random: Random, tuning: Tuning
    ) -> tuple[PhasePoint, Number, Array]:
        """Return the trajectory's end, its leapfrog steps and its duration."""
        raise NotImplementedError

    def _gains(
        self, first: PhasePoint, last: PhasePoint, duration: Array, tuning: Tuning
    ) -> dict[str, Array]:
        """Return statistics of a move that count in proportion to its chance of acceptance."""
        return {}

    def step(self, point: Point, target: Target, random: Random, tuning: Tuning) -> Transition:
        start = target.with_gradient(point.position) if point.gradient is None else point
        first = PhasePoint.at(start, random.standard_normal(start.position.shape), tuning["factor"])
        # This depends on the position, so it would not leave the target invariant. After warm-up
        # nothing is steep, and it is exactly 1.
        excess = np.sqrt(2 * kinetic(first.force)) / tuning["steep"]
        is_on_steep_slope = excess > 1
        # A whole step suits a distant normal tail, and one in `excess` suits a narrow peak.
        power = np.maximum(1.5 * random.random() - 0.5, 0)
        step_scale = np.where(is_on_steep_slope, np.exp(-power * np.log(excess)), 1)
        last, steps, duration = self._follow(first, step_scale, target, random, tuning)
        is_divergent = last.is_divergent(first.energy)
        gain = np.where(is_divergent, -math.inf, kinetic(first.momentum) - kinetic(last.momentum))
        outcome = accept_or_reject(start, last.point, random, gain)
        chance = np.where(is_divergent, 0, np.exp(np.minimum(first.energy - last.energy, 0)))
        is_informative = ~is_on_steep_slope & ~last.is_at_boundary
        statistics = {
            "acceptance_rate": chance,
            "diverging": is_divergent & ~last.is_at_boundary & ~is_on_steep_slope,
            "energy": np.where(outcome.accepted, last.energy, first.energy),
            "n_steps": steps,
            "evaluations": steps + int(point.gradient is None),
            "walls": last.is_at_boundary,
            "telling": is_informative,
            "telling_chance": np.where(is_informative, chance, 0),
            "position_at_end": outcome.point.position,
            "gradient_at_end": outcome.point.gradient,
        }
        for name, value in self._gains(first, last, duration, tuning).items():
            statistics[name] = np.where(is_informative & (chance > 0), chance * value, 0)
        # An overflow where an unstable trajectory landed is no fault of the model's.
        tried = Point(last.point.position, np.where(last.is_unstable, 0, last.point.log_density))
        moved = outcome.point._replace(gradient=None) if point.gradient is None else outcome.point
        return Transition(moved, outcome.accepted, tried, statistics)

    def _learns_metric(self, progress: float) -> bool:
        return self._learns_mass and progress <= SCHEDULE.metric_until

    def adapt(self, tuning: Tuning, round: Round) -> Tuning:
        scatter = None
        if self._learns_metric(round.progress):
            tuning, scatter = adaptation.with_latest_points(tuning, round)
        return self._adapted(tuning, RoundSummary.of(round, _centre(round.positions), scatter))

    def _adapted(self, tuning: Tuning, summary: RoundSummary) -> Tuning:
        progress = summary.progress
        if self._step_size is None:
            tuning = self._with_step_size(self._with_wanted_rate(tuning, summary), summary)
        if summary.scatter is not None and self._learns_metric(progress):
            factor = adaptation.learned_metric(tuning["factor"], summary.scatter, progress)
            is_stuck = not summary.means["accepted"] and summary.chains * summary.steps > 4
            tuning = tuning | {"factor": _shrunk(factor) if is_stuck else factor}
        is_careful = self._learns_mass and progress < SCHEDULE.gradient_scaled_steps_until
        steep = _STEEP * math.sqrt(len(summary.centre)) if is_careful else math.inf
        return tuning | {"steep": steep}

    def _settled(self, tuning: Tuning) -> Tuning:
        return tuning | {"steep": math.inf}

    def _with_wanted_rate(self, tuning: Tuning, summary: RoundSummary) -> Tuning:
        """Shorter steps reach the narrow places where trajectories diverge, or chains stick."""
        is_due = SCHEDULE.adaptive_acceptance_from < summary.progress <= SCHEDULE.settling_from
        if self._acceptance is not None or not is_due:
            return tuning
        is_troubled = summary.means["diverging"] > _RARE
        # Only many steps without a divergence show that they are rare.
        relief = 1 + 0.02 * min(1, summary.steps * summary.chains * _RARE * 3)
        rejections = (1 - tuning["_wanted"]) * (0.85 if is_troubled else relief)
        return tuning | {"_wanted": _clipped(1 - rejections, self._usual_rate, _HIGHEST_RATE)}

    def _with_step_size(self, tuning: Tuning, summary: RoundSummary) -> Tuning:
        means, steps = summary.means, summary.steps * summary.chains
        gain, tuning = adaptation.adaptation_gain(summary, tuning)
        change = 1.0
        if informative := means["telling"]:
            rate = min(means["telling_chance"] / informative, 1.0)
            # The error in the energy goes with the square of the step, or a higher power.
            change = adaptation.scale_change(rate, informative * steps, tuning["_wanted"]) ** 0.35
        step_size = tuning["step_size"] * self._limited(change, summary) ** gain
        return tuning | {"step_size": _clipped(step_size, 1 / LARGEST_STEP, LARGEST_STEP)}

    def _limited(self, change: float, summary: RoundSummary) -> float:
        """Shorter steps are the only way to hit the support's boundary less often."""
        return min(change, _change_for_boundary_hits(summary))

    def describe(self, tuning: Tuning) -> dict[str, Any]:
        factor = tuning["factor"]
        inverse_mass = adaptation.covariance_of(factor) if factor.ndim == 2 else factor**2
        return {"step_size": tuning["step_size"], "inverse_mass": inverse_mass}


def _clipped(number: float, low: float, high: float) -> float:
    return float(min(max(number, low), high))


def _shrunk(factor: np.ndarray) -> np.ndarray:
    """Chains that cannot move tell nothing of the scales, except that they are smaller."""
    return factor / 10 if np.abs(factor).max() > 10 / LARGEST_STEP else factor


def _change_for_boundary_hits(summary: RoundSummary) -> float:
    boundary_hits = summary.means["walls"]
    return math.inf if boundary_hits == 0 else (_MOST_BOUNDARY_HITS / boundary_hits) ** 0.5


# A trajectory's length lies between these multiples of the mean.
_SHORTEST, _LONGEST = 0.25, 1.75
# A longer trajectory must raise the criterion by this power of its length to be worth its cost.
_WORTHWHILE_GAIN = 0.25


class HMC(GradientKernel):
    """This is Hamiltonian Monte Carlo: Neal (2011), "MCMC using Hamiltonian dynamics".

    A trajectory's length changes from step to step, and is the same in all chains. Its mean is
    tuned by the ChEES criterion: Hoffman, Radul and Sountsov (2021), "An adaptive MCMC scheme for
    setting trajectory lengths in Hamiltonian Monte Carlo".

    Args:
        step_size: The longest leapfrog step. By default it is tuned.
        trajectory_length: The mean time for which a trajectory runs. By default it is tuned.
        mass: "dense" or "diagonal" learns a mass matrix, and "auto" a dense one up to 64
            coordinates. A number, a vector or a matrix is the mass itself.
        acceptance: The rate to tune to. By default 0.8, and more if trajectories diverge.
        max_steps: The most leapfrog steps in a trajectory.
    """

    name = "hmc"
    _usual_rate = 0.8

    def __init__(
        self,
        step_size: float | None = None,
        *,
        trajectory_length: float | None = None,
        mass: Any = "auto",
        acceptance: float | None = None,
        max_steps: int = 256,
    ) -> None:
        super().__init__(step_size, mass, acceptance)
        self._length = trajectory_length
        if trajectory_length is not None:
            self._length = checks.positive("trajectory_length", trajectory_length)
        self._max_steps = checks.count("max_steps", max_steps, most=2**20)

    def start(self, setup: Setup) -> Tuning:
        tuning = super().start(setup)
        length = self._length or 2 * tuning["step_size"]
        frame = _frame(tuning["factor"], _centre(setup.positions))
        return tuning | {"length": length, "max_steps": float(self._max_steps), **frame}

    def _follow(
        self, first: PhasePoint, step_scale: Array, target: Target, random: Random, tuning: Tuning
    ) -> tuple[PhasePoint, Number, Array]:
        longest = np.minimum(tuning["length"] * _LONGEST, tuning["max_steps"] * tuning["step_size"])
        least = _SHORTEST / _LONGEST
        duration = longest * (least + (1 - least) * random._shared_jitter())
        count = np.clip(np.ceil(duration / tuning["step_size"]), 1, tuning["max_steps"])
        step = step_scale * (duration / count)
        first_energy = first.energy
        count = count.astype(INT32)

        def is_going(state: tuple[PhasePoint, Array]) -> Array:
            return (state[1] < count) & ~state[0].is_divergent(first_energy)

        def advance(_: Random, state: tuple[PhasePoint, Array]) -> tuple[PhasePoint, Array]:
            return state[0].leapfrog(target, tuning["factor"], step), state[1] + 1

        return *random.while_loop(is_going, advance, (first, np.int32(0))), duration

    def _gains(
        self, first: PhasePoint, last: PhasePoint, duration: Array, tuning: Tuning
    ) -> dict[str, Array]:
        """Return the criterion, and its derivative by the log of the trajectory's length."""
        if self._length is not None:
            return {}
        before, after = (
            adaptation.factor_times(tuning["whitening"], phase.point.position - tuning["centre"])
            for phase in (first, last)
        )
        change = kinetic(after) - kinetic(before)
        return {"chees": change * change, "slope": 2 * duration * change * (after @ last.momentum)}

    def _adapted(self, tuning: Tuning, summary: RoundSummary) -> Tuning:
        tuning = super()._adapted(tuning, summary)
        if self._length is None:
            # The chains are quicker to learn the scales than to cross them in short steps.
            most = min(self._max_steps, 4 + (64 * summary.progress) ** 2)
            length = tuning["length"] * _change_of_length(summary)
            longest = most * tuning["step_size"] / _LONGEST
            tuning = tuning | {"length": _clipped(length, 1 / LARGEST_STEP, longest)}
        if self._step_size is None:
            # A step longer than every trajectory would be tuned without any effect.
            tuning = tuning | {"step_size": min(tuning["step_size"], _LONGEST * tuning["length"])}
        # Few chains pool several rounds for a centre.
        centre, pull = tuning["centre"], summary.chains / (summary.chains + 10)
        return tuning | _frame(tuning["factor"], centre + pull * (summary.centre - centre))

    def _limited(self, change: float, summary: RoundSummary) -> float:
        return change

    def describe(self, tuning: Tuning) -> dict[str, Any]:
        # Every run of "auto" has a proposal_covariance. This is a trajectory's, to first order.
        spread = adaptation.covariance_of(tuning["length"] * tuning["factor"])
        own = {"trajectory_length": tuning["length"], "proposal_covariance": spread}
        return super().describe(tuning) | own


def _centre(positions: np.ndarray) -> np.ndarray:
    return median(positions[:1024].T)


def _frame(factor: np.ndarray, centre: np.ndarray) -> Tuning:
    """Return the criterion's coordinates."""
    with one_thread():
        whitening = np.tril(np.linalg.inv(factor)) if factor.ndim == 2 else 1 / factor
    return {"whitening": whitening, "centre": centre}


def _change_of_length(summary: RoundSummary) -> float:
    assert summary.criterion is not None
    chees, slope = summary.criterion.tolist()
    steps = summary.steps * summary.chains
    pace = (0.3 if summary.progress < SCHEDULE.settling_from else 0.1) * steps / (steps + 30)
    is_known = chees != 0 and math.isfinite(gain := slope / chees)
    change = math.exp(pace * (_clipped(gain, -2, 2) - _WORTHWHILE_GAIN)) if is_known else 1.0
    return min(change, _change_for_boundary_hits(summary))


class MALA(GradientKernel):
    """This is the Metropolis-adjusted Langevin algorithm of Roberts and Rosenthal (1998).

    Args:
        step_size: The standard deviation of the noise, for a unit mass. By default it is tuned.
        mass: "dense" or "diagonal" learns a mass matrix, and "auto" a dense one up to 64
            coordinates. A number, a vector or a matrix is the mass itself.
        acceptance: The rate to tune to. By default 0.574, and more if steps diverge.
    """

    name = "mala"
    _usual_rate = 0.574

    def __init__(
        self, step_size: float | None = None, *, mass: Any = "auto", acceptance: float | None = None
    ) -> None:
        super().__init__(step_size, mass, acceptance)

    def _follow(
        self, first: PhasePoint, step_scale: Array, target: Target, random: Random, tuning: Tuning
    ) -> tuple[PhasePoint, Number, Array]:
        step = tuning["step_size"] * step_scale
        return first.leapfrog(target, tuning["factor"], step), 1, step
