"""Running many chains of any sampler: warm-up in rounds, then draws in segments."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..diagnostics.segments import Segments, segment_lengths
from ..engine.job import Job
from ..engine.stepper import Stepper, Tick
from ..engine.streams import Purpose, Stream, key_for
from ..engine.sums import ShiftedSums
from ..trace.graph import INT64
from ..trace.tracer import Array
from ..trace.tree import map_leaves
from . import stragglers
from .transition import Point, Sampler, is_usable

_SHORTEST_ROUND = 5
_REPLAYED_FAILURES = 4
# Each round shows the tuner one position of each chain, so few chains need more rounds.
_ROUNDS = range(100, 1000)
_POSITIONS_WANTED = 4000


class _Walker(NamedTuple):
    point: Point
    accepted: Array
    # How many proposals had an unusable density, and the last of them.
    unusable: Array
    unusable_position: Array


class _State(NamedTuple):
    walker: _Walker
    sums: Point


class Outcome(NamedTuple):
    """All arrays have the chains as their last axis."""

    # The moments of the coordinates and, as the last quantity, of the log-density.
    segments: Segments | None
    positions: np.ndarray
    acceptance_rate: float
    # In each chain, with warm-up.
    steps: int
    # How many proposals had an unusable density, and one of them if the user should know.
    unusable: int
    unusable_position: np.ndarray | None
    restarted: tuple[int, ...]


def log_densities(
    job: Job, log_density: Callable[[Array], Array], positions: np.ndarray
) -> np.ndarray:
    """The log-density at each column, rounded just as the chains will round it."""

    def step(point: Point, *_: object) -> tuple[Point, None]:
        return point._replace(log_density=log_density(point.position)), None

    unknown = np.zeros(positions.shape[1], job.dtype)
    stepper = Stepper("start", job, Point(positions[:, 0], unknown[0]), {}, step)
    stepper.start(len(unknown), Point(positions, unknown))
    stepper.advance(range(1), {})
    return stepper.state.download().log_density


class Chains:
    def __init__(
        self,
        job: Job,
        sampler: Sampler,
        starts: Point,
        own_log_density: Callable[[np.ndarray], float],
    ) -> None:
        """`own_log_density` calls the user's function itself, and so raises what that raises."""
        self._job, self._sampler, self._own_log_density = job, sampler, own_log_density
        self._unusable = 0
        self._unusable_position: np.ndarray | None = None
        self._count = len(starts.log_density)
        self._restarted: set[int] = set()
        zeros = np.zeros(self._count, INT64)
        walker = _Walker(starts, zeros, zeros, starts.position)
        state = _State(walker, Point(*map(ShiftedSums.about, starts)))
        example = map_leaves(lambda leaf: leaf[..., 0], state)
        parameters = self._parameters(Purpose.WARMUP)
        self._stepper = Stepper("chains", job, example, parameters, self._step, self._restart)
        self._stepper.start(self._count, state)

    def _parameters(self, purpose: Purpose) -> dict[str, np.ndarray]:
        return {"key": key_for(self._job.seed, purpose), **self._sampler.tuning}

    @staticmethod
    def _restart(state: _State) -> _State:
        walker = state.walker._replace(accepted=0)
        return _State(walker, Point(*map(ShiftedSums.about, walker.point)))

    def _step(self, state: _State, tick: Tick, given: dict) -> tuple[_State, Array]:
        stream = Stream(given["key"], tick.lane, tick.step, self._job.dtype)
        old = state.walker
        point, accepted, proposal = self._sampler.step(old.point, stream, given)
        usable = is_usable(proposal.log_density)
        walker = _Walker(
            point,
            old.accepted + accepted,
            old.unusable + ~usable,
            np.where(usable, old.unusable_position, proposal.position),
        )
        sums = (
            sums.plus(np.where(tick.is_kept, value, sums.shift))
            for sums, value in zip(state.sums, point, strict=True)
        )
        return _State(walker, Point(*sums)), point.position

    def run(self, warmup: int, thin: int, records: np.ndarray) -> Outcome:
        """Fill `records`, with axes (draw, coordinate, kept chain), as far as Ctrl-C allows."""
        with self._job.running(self._count * (warmup + thin * len(records)), "steps"):
            warmed = self._warm_up(warmup)
            segments, accepted, steps = self._sample(thin, records)
        walker = self._stepper.state.download(lambda state: state.walker)
        rate = accepted / (steps * self._count) if steps else math.nan
        return Outcome(
            segments,
            walker.point.position,
            rate,
            warmed + steps,
            self._unusable,
            self._unusable_position,
            tuple(sorted(self._restarted)),
        )

    def _advance(self, steps: range, purpose: Purpose, **options: Any) -> int:
        """A kernel can only note a failure, so the function is called there to see what it was."""
        done = self._stepper.advance(steps, self._parameters(purpose), **options)
        counts = self._stepper.state.download(lambda state: state.walker.unusable)
        if counts.sum() > self._unusable:
            self._unusable = int(counts.sum())
            positions = self._stepper.state.download(lambda state: state.walker.unusable_position)
            for position in positions[:, counts > 0][:, :_REPLAYED_FAILURES].T:
                if self._own_log_density(position) != -math.inf:
                    self._unusable_position = position
        return done

    def _warm_up(self, warmup: int) -> int:
        rounds = min(max(_POSITIONS_WANTED // self._count, _ROUNDS.start), _ROUNDS.stop)
        rounds = min(rounds, -(-warmup // _SHORTEST_ROUND))
        checks = {round(fraction * rounds) for fraction in stragglers.CHECKS}
        recently_accepted = np.zeros(self._count)
        for number in range(rounds):
            if number in checks and number:
                self._restart_stragglers(recently_accepted)
            steps = range(warmup * number // rounds, warmup * (number + 1) // rounds)
            done = self._advance(steps, Purpose.WARMUP)
            if done < len(steps):
                return steps.start + done
            positions, accepted = self._stepper.state.download(
                lambda state: (state.walker.point.position, state.walker.accepted)
            )
            self._sampler.adapt(
                positions.astype(float), int(accepted.sum()), len(steps), steps.stop / warmup
            )
            recently_accepted = recently_accepted * 0.9 + accepted
        return warmup

    def _restart_stragglers(self, accepted: np.ndarray) -> None:
        state = self._stepper.state.download()
        point = state.walker.point
        donors = stragglers.donors(point.log_density, accepted, len(point.position))
        if moved := np.flatnonzero(donors != np.arange(self._count)).tolist():
            self._restarted.update(moved)
            walker = state.walker._replace(point=Point(*(leaf[..., donors] for leaf in point)))
            self._stepper.start(self._count, state._replace(walker=walker))

    def _sample(self, thin: int, records: np.ndarray) -> tuple[Segments | None, int, int]:
        found, start, steps, accepted = [], 0, 0, 0
        for length in segment_lengths(self._count, len(records)):
            stop = start + length
            wanted = range(start * thin, stop * thin)
            taken = self._advance(wanted, Purpose.FINAL, records=records[start:stop], thin=thin)
            if done := taken // thin:
                state = self._stepper.state.download()
                accepted, steps = accepted + int(state.walker.accepted.sum()), steps + taken
                with np.errstate(all="ignore"):
                    moments = [sums.mean_and_squares(done) for sums in state.sums]
                found.append((done, *map(np.vstack, zip(*moments, strict=True))))
            start = stop
        return (
            (Segments(*map(np.array, zip(*found, strict=True))) if found else None),
            accepted,
            steps,
        )
