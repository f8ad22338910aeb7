"""Kernels are made of others, as in Tierney (1994), Annals of Statistics 22."""

import functools
import operator
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..compiler import INT64, Array, as_tracer, gather, traced_as
from ..engine import checks
from .kernel import Kernel, Point, Round, Setup, Target, Transition, Tuning, bare, first_failure
from .random import Random
from .space import Space
from .statistics import abstract_statistics, is_last_value, step_statistics, without_prefix


def _with_part(whole: Array, places: np.ndarray, part: Array) -> Array:
    if (np.diff(places) == 1).all():
        return np.concatenate([whole[: places[0]], part, whole[places[-1] + 1 :]])
    sources = np.arange(len(whole))
    sources[places] = len(whole) + np.arange(len(places))
    return np.concatenate([whole, part])[sources]


class Block(Kernel):
    def __init__(self, kernel: Kernel, keys: Any) -> None:
        self._kernel, self._keys, self.name = kernel, keys, kernel.name
        self._reads_density = kernel._reads_density
        self._moves_freely = kernel._moves_freely
        self._follows_any_target = kernel._follows_any_target

    def __repr__(self) -> str:
        return f"{self._kernel!r}.on({', '.join(map(repr, self._keys))})"

    def _narrowed(self, setup: Setup) -> Setup:
        space, places = setup._space.block(self._keys)

        def log_density(parts: np.ndarray) -> np.ndarray:
            positions = np.repeat(setup.positions[:1], len(parts), axis=0)
            positions[:, places] = parts
            return setup.log_density(positions)

        return Setup(setup.positions[:, places], log_density, space)

    def start(self, setup: Setup) -> Tuning:
        return self._kernel.start(self._narrowed(setup))

    def step(self, point: Point, target: Target, random: Random, tuning: Tuning) -> Transition:
        space, places = target._space.block(self._keys)

        def whole(part: Array) -> Array:
            return _with_part(point.position, places, part)

        def widened(inner: Point) -> Point:
            return inner._replace(position=whole(inner.position), gradient=None)

        conditional = Target(
            space, lambda part: target._evaluate(whole(part)), lambda p: target._values(whole(p))
        )
        start = point._replace(position=gather(point.position, places))
        outcome = self._kernel.step(start, conditional, random, tuning)
        proposal = None if outcome.proposal is None else widened(outcome.proposal)
        return outcome._replace(point=widened(outcome.point), proposal=proposal)

    def adapt(self, tuning: Tuning, round: Round) -> Tuning:
        space, places = round._space.block(self._keys)
        narrowed = replace(round, positions=round.positions[:, places], _space=space)
        return self._kernel.adapt(tuning, narrowed)

    def describe(self, tuning: Tuning) -> dict[str, Any]:
        return self._kernel.describe(tuning)

    def _settled(self, tuning: Tuning) -> Tuning:
        return self._kernel._settled(tuning)

    def _moves(self, space: Space) -> np.ndarray:
        moves, (inner, places) = np.zeros(space.size, bool), space.block(self._keys)
        moves[places] = self._kernel._moves(inner)
        return moves

    def _first_positions(self, tuning: Tuning, setup: Setup) -> np.ndarray:
        positions, places = setup.positions.copy(), setup._space.block(self._keys)[1]
        positions[:, places] = self._kernel._first_positions(tuning, self._narrowed(setup))
        return positions

    @property
    def _differentiates(self) -> bool:
        return self._kernel._differentiates

    @property
    def _adapts_to_groups(self) -> bool:
        return self._kernel._adapts_to_groups


def _part(joined: Mapping[str, Any], number: int) -> dict[str, Any]:
    return without_prefix(f"{number}.", joined)


def _joined(parts: Any) -> dict[str, Any]:
    return {f"{number}.{k}": v for number, part in enumerate(parts) for k, v in part.items()}


class _CompositeKernel(Kernel):
    """The tuning and statistics of the kernel numbered i have names that begin with "i."."""

    def __init__(self, word: str, kernels: tuple[Kernel, ...]) -> None:
        if not kernels or not all(isinstance(kernel, Kernel) for kernel in kernels):
            raise TypeError(
                f"{type(self).__name__} takes one or more kernels, such as "
                f"gs.samplers.RandomWalk(), as separate arguments; not {kernels!r}"
            )
        self._kernels = kernels
        self.name = f"{word}({', '.join(kernel.name for kernel in kernels)})"
        self._reads_density = any(kernel._reads_density for kernel in kernels)
        self._moves_freely = all(kernel._moves_freely for kernel in kernels)
        self._follows_any_target = all(kernel._follows_any_target for kernel in kernels)

    def _with_own(self, tuning: Tuning) -> list[tuple[Kernel, Tuning]]:
        return [(kernel, _part(tuning, number)) for number, kernel in enumerate(self._kernels)]

    def start(self, setup: Setup) -> Tuning:
        return _joined(kernel.start(setup) for kernel in self._kernels)

    def adapt(self, tuning: Tuning, round: Round) -> Tuning:
        parts = []
        for number, (kernel, own) in enumerate(self._with_own(tuning)):
            means = _part(round.statistics, number)
            share = float(means.pop("ran").mean()) if "ran" in means else 1.0
            if share:
                means = {k: v if is_last_value(k) else v / share for k, v in means.items()}
                steps, acceptance = int(np.rint(share * round.steps)), means.pop("accepted")
                seen = replace(round, steps=steps, acceptance=acceptance, statistics=means)
                own = kernel.adapt(own, seen)
            parts.append(kernel._settled(own) if round.progress == 1 else own)
        return _joined(parts)

    def describe(self, tuning: Tuning) -> dict[str, Any]:
        return _joined(kernel.describe(own) for kernel, own in self._with_own(tuning))

    def _settled(self, tuning: Tuning) -> Tuning:
        return _joined(kernel._settled(own) for kernel, own in self._with_own(tuning))

    def _moves(self, space: Space) -> np.ndarray:
        return np.any([kernel._moves(space) for kernel in self._kernels], axis=0)

    def _first_positions(self, tuning: Tuning, setup: Setup) -> np.ndarray:
        for kernel, own in self._with_own(tuning):
            setup = replace(setup, positions=kernel._first_positions(own, setup))
        return setup.positions

    @property
    def _differentiates(self) -> bool:
        return any(kernel._differentiates for kernel in self._kernels)

    @property
    def _adapts_to_groups(self) -> bool:
        return super()._adapts_to_groups and all(each._adapts_to_groups for each in self._kernels)

    @staticmethod
    def _outcome(point: Point, tried: Point, parts: list[dict], kernels_run: int) -> Transition:
        accepted = sum(part["accepted"].astype(point.position.dtype) for part in parts)
        statistics = _joined(parts)
        counts = (as_tracer(part.get("evaluations", part.get("ran", 1))) for part in parts)
        statistics["evaluations"] = sum(count.astype(INT64) for count in counts)
        if flags := [part["diverging"] for part in parts if "diverging" in part]:
            statistics["diverging"] = functools.reduce(operator.or_, flags)
        return Transition(point, accepted / kernels_run, tried, statistics)


class Cycle(_CompositeKernel):
    """Run each kernel in turn, as one step. With `on`, that is Metropolis-within-Gibbs.

    Args:
        kernels: The kernels, in order.
    """

    def __init__(self, *kernels: Kernel) -> None:
        super().__init__("cycle", kernels)

    def step(self, point: Point, target: Target, random: Random, tuning: Tuning) -> Transition:
        tried, parts = bare(point), []
        for kernel, own in self._with_own(tuning):
            outcome = kernel.step(point, target, random, own)
            point = outcome.point._replace(gradient=None)
            tried = first_failure(tried, outcome.proposal)
            parts.append(step_statistics(outcome))
        return self._outcome(point, tried, parts, len(parts))


class Mixture(_CompositeKernel):
    """Run one of the kernels at each step, chosen at random.

    All chains make the same choice, so a step costs only the kernel that it takes.

    Args:
        kernels: The kernels to choose from.
        weights: How often to choose each, in proportion. By default they are equal.
    """

    def __init__(self, *kernels: Kernel, weights: Any = None) -> None:
        super().__init__("mixture", kernels)
        shares = np.ones(len(kernels)) if weights is None else weights
        shares = checks.finite_array("weights", shares)
        if shares.shape != (len(kernels),) or not (shares > 0).all():
            raise ValueError(f"weights must be {len(kernels)} positive numbers, not {weights!r}")
        self._edges = np.cumsum(shares)[:-1] / shares.sum()

    def step(self, point: Point, target: Target, random: Random, tuning: Tuning) -> Transition:
        choice = np.sum(random._shared_uniform() >= self._edges)
        tried, parts = bare(point), []
        for number, (kernel, own) in enumerate(self._with_own(tuning)):
            is_chosen = choice == number
            points = (point, tried)
            point, tried, statistics = step_if(is_chosen, kernel, points, target, random, own)
            parts.append(statistics | {"ran": is_chosen})
        return self._outcome(point, tried, parts, 1)


def step_if(
    condition: Array,
    kernel: Kernel,
    points: tuple[Point, Point],
    target: Target,
    random: Random,
    tuning: Tuning,
) -> tuple[Point, Point, dict[str, Array]]:
    """A loop of one trip or none is how a graph skips work."""

    def body(inner: Random, state: tuple) -> tuple:
        outcome = kernel.step(state[1], target, inner, tuning)
        tried = first_failure(state[2], outcome.proposal)
        return False, outcome.point._replace(gradient=None), tried, step_statistics(outcome)

    example = abstract_statistics(kernel, target, tuning, points[0].position.dtype)
    idle = {
        name: traced_as(np.full(value.shape, np.nan if is_last_value(name) else 0), value.dtype)
        for name, value in example.items()
    }
    return random.while_loop(lambda state: state[0], body, (condition, *points, idle))[1:]
