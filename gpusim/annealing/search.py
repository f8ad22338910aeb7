"""Many starts take Metropolis steps through the stages, and each keeps its best state."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import INT64, Array, Tree, choose, map_leaves
from ..engine.accumulators import ErrorRecord
from ..engine.context import RunContext
from ..engine.lane_map import RowMap
from ..engine.model import CompiledModel
from ..engine.random import Stream, StreamDomain, key_for
from ..engine.results.estimate import Estimate, share_of_trials
from ..engine.results.result import Result
from ..engine.stepper import StepIndex, Stepper
from ..samplers.random import Random
from ..samplers.space import Bounds, PerChain, Space
from .cooling import CoolingSchedule, Stall, first_temperature
from .moves import Move, is_fraction, is_inside


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Minimum(Result):
    """This is the best state that any start was ever in. Nothing proves that there is none lower.

    Attributes:
        x: That state, in the form that `f` takes.
        value: `f` there.
        hits: How many of the starts came to that value, within ten times the tolerance.
        hit_rate: The chance that one start comes to it, which tells how many starts to use.
        states: The best state of each start, with the starts as the first axis.
        values: The value at each of those.
        temperatures: The temperature of each stage that was run.
        acceptance_rates: The share of moves that each stage accepted.
        history: The least value that had been seen by the end of each stage.
        stalled: Whether the search stopped because nothing was changing any more.
        n: The evaluations of `f`.
        warnings, seed, backend, route, interrupted: The record of the run.
    """

    x: Any
    value: float
    hits: int
    hit_rate: Estimate
    states: Any
    values: np.ndarray
    temperatures: np.ndarray
    acceptance_rates: np.ndarray
    history: np.ndarray
    stalled: bool
    n: int

    def _facts(self) -> str:
        return f"value={self.value:.10g}, hits={self.hits:,} of {len(self.values):,}, n={self.n:,}"


class Visit(NamedTuple):
    x: Array
    # Infinite where `f` has no usable value.
    value: Array


class AnnealingCounters(NamedTuple):
    accepted: Array
    # The last finite rise in `f` that a move proposed, or 0.
    rise: Array
    # Values of `f` that were NaN or -inf.
    unusable: ErrorRecord
    # Moves that gave NaN, or a fraction for a whole number.
    broken: ErrorRecord


class AnnealingState(NamedTuple):
    now: Visit
    best: Visit
    memory: Tree
    counts: AnnealingCounters


class AnnealingChains:
    def __init__(
        self,
        context: RunContext,
        objective: Callable[[Array], Array],
        move: Move,
        bounds: Bounds | None,
        starts: np.ndarray,
    ) -> None:
        """`starts` are in rows. The move's proposals are checked if there are `bounds`."""
        self._context, self._objective, self._move, self._bounds = context, objective, move, bounds
        x, zero, level = starts[0], np.zeros((), INT64), np.zeros((), context.dtype)
        self._no_counts = AnnealingCounters(zero, level, *[ErrorRecord(zero, np.zeros_like(x))] * 2)
        memory = move.first_memory(x)
        example = AnnealingState(Visit(x, level), Visit(x, level), memory, self._no_counts)
        self._stepper = Stepper(
            "annealing",
            context,
            example,
            self._parameters(0, StreamDomain.FINAL),
            self._step,
            self._restart,
            lanes=len(starts),
            is_long=True,
        )
        at = RowMap(
            "start", context, lambda row, _: objective(row), len(x), context.dtype, len(starts)
        )
        values = at(starts)
        is_usable = values > -math.inf
        first = Visit(starts.T, np.where(is_usable, values, math.inf))
        counts = self._no_counts._replace(unusable=ErrorRecord(~is_usable, starts.T))
        memories = move.first_memory(starts.T)
        self._stepper.start(len(starts), AnnealingState(first, first, memories, counts))

    def _parameters(self, temperature: float, domain: StreamDomain) -> dict[str, np.ndarray]:
        dtype = self._context.dtype
        held = np.array(min(temperature, float(np.finfo(dtype).max)), dtype)
        return {"key": key_for(self._context.seed, domain), "temperature": held}

    def _restart(self, state: AnnealingState) -> AnnealingState:
        memory = self._move.at_new_stage(state.memory, state.now.x)
        return state._replace(memory=memory, counts=self._no_counts)

    def _step(
        self, state: AnnealingState, step_index: StepIndex, inputs: dict
    ) -> tuple[AnnealingState, None]:
        (now, best, memory, counts), bounds = state, self._bounds
        stream = Stream(inputs["key"], step_index.lane, step_index.step, self._context.dtype)
        x, note = self._move.propose(now.x, memory, Random(stream))
        is_allowed, broken = np.True_, counts.broken
        if bounds is not None:
            is_broken = (np.isnan(x) | is_fraction(bounds, x)).any()
            is_allowed = ~is_broken & is_inside(bounds, x).all()
            broken = broken.add(is_broken, x)
            x = np.where(is_allowed, x, now.x)
        value = self._objective(x)
        is_usable = value > -math.inf
        tried = Visit(x, np.where(is_usable, value, math.inf))
        rise = tried.value - now.value
        allowed = inputs["temperature"] * stream.exponential(coarse=True)
        is_passed = (rise <= allowed) & (rise < math.inf)
        # A start that has no finite value yet wanders until it finds one.
        accepted = is_allowed & (is_passed | (now.value == math.inf))
        now = choose(accepted, tried, now)
        latest_rise = np.where((rise > 0) & (rise < math.inf), rise, counts.rise)
        unusable = counts.unusable.add(~is_usable, x)
        counts = AnnealingCounters(counts.accepted + accepted, latest_rise, unusable, broken)
        memory = self._move.learn(memory, note, accepted)
        return AnnealingState(now, choose(now.value < best.value, now, best), memory, counts), None

    def advance(self, steps: range, temperature: float, domain: StreamDomain) -> int:
        """Return the steps that were taken, which the counts then cover."""
        return self._stepper.advance(steps, self._parameters(temperature, domain))

    def read(self, part: Callable[[AnnealingState], Tree]) -> Tree:
        """Return a part of the state, with the starts as the last axis, and floats in float64."""
        state = self._stepper.state.download(part)
        return map_leaves(
            lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, state
        )


_PILOT_STEPS, _MOST_PILOT_STEPS = 32, 1024
_HIT_IN_TOLERANCES, _COLDEST_IN_TOLERANCES = 10, 1e-20
# The bar promises this many stages at first, since most searches have stalled by then.
_EXPECTED_STAGES = 256


class AnnealingSearch:
    def __init__(
        self,
        context: RunContext,
        space: Space,
        model: CompiledModel,
        chains: AnnealingChains,
        stall: Stall,
    ) -> None:
        self._context, self._space, self._model = context, space, model
        self._chains, self._stall = chains, stall
        self._starts = len(chains.read(lambda state: state.now.value))
        self._evaluations, self._unusable = self._starts, 0
        self._failure: np.ndarray | None = None
        # The temperature, acceptance rate and best value of each stage.
        self._stages: list[tuple[float, float, float]] = []
        self._rises, self._has_stalled = np.empty(0), False
        self._note_faults()

    def run(self, schedule: CoolingSchedule, steps: int) -> None:
        context, chains, work = self._context, self._chains, self._starts * steps
        with context.running(work * min(schedule.stages, _EXPECTED_STAGES), "steps"):
            if schedule.first is None:
                # It goes on while the starts look for states that are allowed, or off a plateau.
                for first in range(0, _MOST_PILOT_STEPS, _PILOT_STEPS):
                    if not self._rises.size:
                        pilot_steps = range(first, first + _PILOT_STEPS)
                        self._advance(pilot_steps, math.inf, StreamDomain.PILOT)
                schedule = schedule._replace(first=first_temperature(self._rises))
            for stage in range(schedule.stages):
                temperature = schedule.temperature(stage)
                taken = range(stage * steps, (stage + 1) * steps)
                if not (done := self._advance(taken, temperature, StreamDomain.FINAL)):
                    break
                now, best, accepted = chains.read(
                    lambda state: (state.now.value, state.best.value, state.counts.accepted)
                )
                self._stages.append((temperature, accepted.mean() / done, best.min()))
                if done == steps and self._stall.is_reached(now, best.min()):
                    self._has_stalled = True
                is_cold = temperature < _COLDEST_IN_TOLERANCES * self._stall.tolerance(0)
                if self._has_stalled or (is_cold and schedule.is_open_ended):
                    break
                expected = min(schedule.stages, max(_EXPECTED_STAGES, stage * 5 // 4))
                context.monitor.expect(work * expected)

    def _advance(self, steps: range, temperature: float, domain: StreamDomain) -> int:
        if done := self._chains.advance(steps, temperature, domain):
            self._evaluations += done * self._starts
            self._note_faults()
            if not self._rises.size:
                rises = self._chains.read(lambda state: state.counts.rise)
                self._rises = rises[rises > 0]
                self._stall.note_scale(self._rises)
        return done

    def _note_faults(self) -> None:
        read = self._chains.read
        unusable, broken = read(lambda w: (w.counts.unusable.number, w.counts.broken.number))
        if broken.any():
            x = read(lambda state: state.counts.broken.position)[:, broken.argmax()]
            if np.isnan(x).any():
                raise ValueError(f"move gave NaN, in {x}; check its indices and its parameters")
            raise ValueError(
                f"move gave a fraction for a whole number, in {x}; if the state is continuous, "
                "give init as floats"
            )
        if unusable.any():
            self._unusable += int(unusable.sum())
            for x in read(lambda state: state.counts.unusable).examples():
                if self._own_value(x) != math.inf:
                    self._failure = x

    def _own_value(self, x: np.ndarray) -> float:
        return float(self._model.value_at_failure(x.reshape(self._space.shape)).item())

    def result(self, offset: float) -> Minimum:
        """The kernel's values lack the `offset`."""
        context, space = self._context, self._space
        states, values = self._chains.read(lambda state: state.best)
        x, least = states[:, values.argmin()], values.min()
        if least == math.inf:
            if context.interrupted:
                raise KeyboardInterrupt
            raise ValueError(
                f"f was not finite at any of {self._evaluations:,} states, such as "
                f"{space.describe(x)}, where it is {self._own_value(x)}; give an init where it is"
            )
        hits = int(np.sum(values <= least + _HIT_IN_TOLERANCES * self._stall.tolerance(least)))
        context.warn_of(*self._warnings(hits))
        temperatures, rates, history = np.reshape(self._stages, (-1, 3)).T
        each = space.unpack(states.T)
        return Minimum(
            x=space.unpack(x.copy()),
            value=self._own_value(x),
            hits=hits,
            hit_rate=share_of_trials(
                hits / self._starts, self._starts, n=self._evaluations, **context.record()
            ),
            states=PerChain(each) if space.is_named else each,
            values=values + offset,
            temperatures=temperatures,
            acceptance_rates=rates,
            history=history + offset,
            stalled=self._has_stalled,
            n=self._evaluations,
            **context.record(),
        )

    def _warnings(self, hits: int) -> list[CodedWarning]:
        warnings = []
        if self._failure is not None:
            text = (
                f"f was NaN or -inf at {self._unusable:,} of {self._evaluations:,} states, which "
                f"were passed over; one is {self._space.describe(self._failure)}. Return inf at a "
                "state that is not allowed."
            )
            warnings.append(CodedWarning("invalid_values", text))
        if self._context.interrupted:
            text = f"interrupted after {len(self._stages):,} stages, before the end of cooling"
            warnings.append(CodedWarning("interrupted", text))
        elif not self._rises.size:
            text = (
                "no move ever led uphill, so nothing guided the search: f may be flat, or the "
                "moves may change nothing or always leave the bounds"
            )
            warnings.append(CodedWarning("no_uphill_move", text))
        elif hits < 2 and not self._has_stalled:
            text = (
                f"only one start reached the least value, and the search had not stalled after "
                f"{len(self._stages):,} stages, so there may well be a lower one; cool further"
            )
            warnings.append(CodedWarning("optimum_reached_once", text))
        elif hits < 2:
            text = (
                "only one start reached the least value, so there may well be a lower one; raise "
                "steps or starts, or cool more slowly"
            )
            warnings.append(CodedWarning("optimum_reached_once", text))
        return warnings
