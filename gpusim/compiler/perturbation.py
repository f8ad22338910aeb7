"""A traced function is differentiated by numbers that were plain when it was traced.

Such a number, like a volatility, reaches the graph only through its constants, after any amount of
work on the host. So the function is traced again with the number a little to each side, which gives
the slope of every constant to six digits or more. Reverse mode does the rest, for all at once.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .autodiff import differentiate_by_each, variable
from .continuity import Breaks, breaks_in
from .frontend.control_flow import stacking_loop
from .frontend.function import TracedFunction
from .frontend.tracer import Array, as_node, literal
from .ir import ops
from .ir.graph import FLOAT64, INT32, Node
from .ir.routine import argument
from .library.indexing import gather

# Over a step, a constant's second difference may be this share of its first.
_STRAIGHT = 1e-3
_ROUNDING = 16 * float(np.finfo(float).eps)
# The change over other steps must be as predicted, to this share.
_AGREEMENT = 1e-5
# A step this many times as long magnifies any noise in the first, as a solver's tolerance leaves.
_FAR = 30


class NotSmooth(Exception):
    """The graph's structure changes with the numbers, or its constants are not smooth in them."""

    def __init__(self, is_structural: bool) -> None:
        super().__init__()
        self.is_structural = is_structural


class ConstantSlopes(NamedTuple):
    """Each element of a constant moves at this rate with the number that owns it."""

    # The constant's place among the graph's nodes.
    place: int
    rates: np.ndarray
    owners: np.ndarray


class _Differences(NamedTuple):
    """These are a constant's central differences, and how much of them rounding may explain."""

    first: np.ndarray
    second: np.ndarray
    rounding: np.ndarray


def _structure_of(node: Node, places: dict[Node, int]) -> tuple:
    is_made_anew = node.op in (*ops.ANNOTATIONS, "counter")
    detail = id(node.attr) if node.op in ops.CALLS else None if is_made_anew else node.attr
    return node.op, node.shape, node.dtype, detail, [places[each] for each in node.inputs]


def _structure(function: TracedFunction) -> list[tuple]:
    places = {node: place for place, node in enumerate(function.nodes)}
    return [_structure_of(node, places) for node in function.nodes]


class Linearization:
    """This holds a function's graph at some numbers, and finds how its constants move with them.

    `trace` gives the graph at any numbers.
    """

    def __init__(self, trace: Callable[[np.ndarray], TracedFunction], numbers: np.ndarray) -> None:
        self._trace, self._numbers, self.function = trace, numbers, trace(numbers)
        self._structure = _structure(self.function)
        # For each set of numbers, the constants that any step in them has changed.
        self._seen_to_move: dict[bytes, set[int]] = defaultdict(set)

    def _changes(self, move: np.ndarray) -> dict[int, np.ndarray]:
        """Return the change in each constant that changes over this move."""
        other = self._trace(self._numbers + move)
        if _structure(other) != self._structure:
            raise NotSmooth(is_structural=True)
        changes = {}
        for place, (old, new) in enumerate(zip(self.function.nodes, other.nodes, strict=True)):
            if old.op != "constant" or old is new or old.value.tobytes() == new.value.tobytes():
                continue
            if old.dtype.kind != "f":
                raise NotSmooth(is_structural=False)
            is_moved = (new.value != old.value) & ~(np.isnan(old.value) & np.isnan(new.value))
            self._seen_to_move[(move != 0).tobytes()].add(place)
            changes[place] = np.subtract(new.value, old.value, np.zeros(old.shape), where=is_moved)
        return changes

    def _differences(self, move: np.ndarray) -> dict[int, _Differences]:
        ahead, behind, found = self._changes(move), self._changes(-move), {}
        for place in ahead.keys() | behind.keys():
            value = self.function.nodes[place].value
            after, before = (each.get(place, np.zeros(value.shape)) for each in (ahead, behind))
            if not np.isfinite([after, before]).all():
                raise NotSmooth(is_structural=False)
            rounding = _ROUNDING * np.abs(np.nan_to_num(value, posinf=0, neginf=0))
            found[place] = own = _Differences((after - before) / 2, after + before, rounding)
            if np.max(abs(own.second) - rounding) > _STRAIGHT * np.abs(own.first).max():
                raise NotSmooth(is_structural=False)
        return self._corrected(move, dict(sorted(found.items())))

    def _corrected(
        self, move: np.ndarray, found: dict[int, _Differences]
    ) -> dict[int, _Differences]:
        """Return the differences less their cubic term, if they foretell a far longer step."""
        try:
            far = self._changes(_FAR * move)
        except NotSmooth as failure:
            raise NotSmooth(is_structural=False) from failure
        # One that stays put over a short step, and not over a longer one, moves by stairs.
        if self._seen_to_move[(move != 0).tobytes()] - found.keys():
            raise NotSmooth(is_structural=False)
        for place, (first, second, rounding) in found.items():
            cubic = far.get(place, 0) - _FAR * (first + _FAR * second / 2)
            misfit = np.max(abs(cubic) - _FAR**2 * rounding)
            slope, bend = np.abs(first).max(), _FAR * np.abs(second).max()
            if not misfit * slope <= _FAR * (_AGREEMENT * slope**2 + bend**2):
                raise NotSmooth(is_structural=False)
            found[place] = _Differences(first - cubic / (_FAR**3 - _FAR), second, rounding)
        return found

    def slopes(self, which: np.ndarray, steps: np.ndarray) -> list[ConstantSlopes]:
        """Return the constants' slopes by these numbers, from steps of these sizes.

        Five traces serve any count of them, if each element of a constant follows only one.
        """

        def move(weights: np.ndarray) -> np.ndarray:
            whole = np.zeros(len(self._numbers))
            whole[which] = steps * weights
            return whole

        count, found = len(which), None
        if count > 2:
            even = self._differences(move(np.ones(count)))
            found = _of_single_owners(even, lambda weights: self._changes(move(weights)), count)
        if found is None:
            found = [
                ConstantSlopes(place, own.first, np.full(own.first.shape, number))
                for number in range(count)
                for place, own in self._differences(move(np.arange(count) == number)).items()
            ]
        return [ConstantSlopes(at, change / steps[own], which[own]) for at, change, own in found]

    def breaks(self, slopes: Sequence[ConstantSlopes]) -> Breaks:
        """Return how the function may break as these constants move."""
        moving = [self.function.nodes[each.place] for each in slopes]
        return breaks_in(self.function.result, moving)

    def with_jacobian(
        self, groups: Sequence[tuple[np.ndarray, list[ConstantSlopes]]]
    ) -> TracedFunction:
        """Return the function to a table, of each element of the result and its derivatives.

        Each group has some numbers, in order, and the slopes that they own. The derivatives are by
        all those numbers, in order.
        """
        function = self.function
        order = np.argsort(np.concatenate([which for which, _ in groups]))

        def row(weights: Array | None) -> Array:
            shifts = [variable(argument(np.zeros(len(which)))) for which, _ in groups]
            moved: dict[Node, Array] = {}
            for shift, (which, slopes) in zip(shifts, groups, strict=True):
                for place, change in _changes_with(shift, which, slopes).items():
                    node = function.nodes[place]
                    moved[node] = moved.get(node, argument(node.value)) + change
            makers = {node: partial(_as_it_is, as_node(new)) for node, new in moved.items()}
            copy = function.with_output(function(function.input)).replacing(makers)
            values = copy.output.astype(FLOAT64).ravel()
            value, parts = differentiate_by_each(
                values[0] if weights is None else values @ weights, shifts
            )
            return np.append(value, gather(np.concatenate(parts), order))

        if (size := function.result.size) == 1:
            return function.with_output(row(None)[None])
        units = np.arange(size)
        table = stacking_loop(
            literal(size, INT32), lambda trip, _: (None, row((units == trip).astype(FLOAT64))), None
        )[1]
        return function.with_output(table)


@np.errstate(all="ignore")
def _of_single_owners(
    even: dict[int, _Differences],
    changes: Callable[[np.ndarray], dict[int, np.ndarray]],
    count: int,
) -> list[ConstantSlopes] | None:
    """Tell each element's owner by its change over uneven steps, and check that by other steps."""
    labels = 1 - np.arange(count) / (2 * count)
    check = np.random.default_rng(0).uniform(0.5, 1, count)
    labelled, checked, found = changes(labels), changes(check), []
    if not even.keys() == labelled.keys() == checked.keys():
        return None
    for place, (first, second, rounding) in even.items():
        shares = np.ones(first.shape)
        # A change is quadratic in the step, and nearly linear.
        for _ in range(3):
            np.divide(labelled[place], first + shares * second / 2, shares, where=first != 0)
        owners = np.clip(np.rint((1 - shares) * 2 * count), 0, count - 1).astype(int)
        for weights, probe in ((labels[owners], labelled), (check[owners], checked)):
            misfit = abs(probe[place] - weights * (first + weights * second / 2))
            if np.any(misfit > _AGREEMENT * abs(first) + rounding):
                return None
        found.append(ConstantSlopes(place, first, owners))
    return found


def _as_it_is(node: Node, _: tuple[Node, ...]) -> Node:
    return node


def _changes_with(
    shift: Array, which: np.ndarray, slopes: list[ConstantSlopes]
) -> dict[int, Array]:
    """Return how each constant changes as these numbers move by `shift`, which is zero."""
    by_place, changes = defaultdict(list), {}
    for place, rates, owners in slopes:
        by_place[place].append((rates, np.where(rates != 0, np.searchsorted(which, owners), -1)))
    for place, pairs in by_place.items():
        rates, owners = map(np.array, zip(*pairs, strict=True))
        if np.count_nonzero(rates, axis=0).max() <= 1:
            changes[place] = argument(rates.sum(axis=0)) * _gathered(shift, owners.max(axis=0))
            continue
        matrix = np.zeros((rates[0].size, len(which)))
        np.add.at(
            matrix,
            (np.arange(len(matrix)), owners.reshape(len(pairs), -1)),
            rates.reshape(len(pairs), -1),
        )
        changes[place] = (argument(matrix) @ shift).reshape(rates[0].shape)
    return changes


def _gathered(shift: Array, owners: np.ndarray) -> Array:
    """Return the shift of each element's owner, in a shape that broadcasts. -1 stands for any."""
    for axis in range(owners.ndim):
        common = owners.max(axis, keepdims=True)
        owners = common if ((owners == common) | (owners < 0)).all() else owners
    return gather(shift, np.maximum(owners, 0).ravel()).reshape(owners.shape)
