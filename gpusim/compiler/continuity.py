"""The graph shows whether a function is continuous, and smooth, in some of its nodes.

The mean of a derivative is the derivative of the mean if the function is Lipschitz: Glasserman
(2004), "Monte Carlo Methods in Financial Engineering", section 7.2.2. Every doubt here is settled
against that, so a function that is called continuous is so.
"""

import enum
import functools
import math
from collections.abc import Callable, Collection, Hashable, Iterator
from typing import NamedTuple

import numpy as np

from .frontend.tracer import Array, Tracer, as_node
from .ir import build, ops
from .ir.graph import BOOL, Loop, Node, topological_order


class Breaks(enum.Flag):
    """These are the ways in which a function may fail to be smooth."""

    NONE = 0
    KINKS = enum.auto()
    JUMPS = enum.auto()


class _Motion(enum.IntEnum):
    STILL = 0
    # Each element is either still, or a number that is not random, as a path's maximum may be.
    PARTLY = 1
    FREE = 2


class _Facts(NamedTuple):
    motion: _Motion = _Motion.STILL
    breaks: Breaks = Breaks.NONE
    is_random: bool = False
    # Whether moving may take it out of a function's domain.
    may_be_nan: bool = False


def _joined(*facts: _Facts) -> _Facts:
    breaks = functools.reduce(Breaks.__or__, (each.breaks for each in facts), Breaks.NONE)
    motion = max((each.motion for each in facts), default=_Motion.STILL)
    flags = any(each.is_random for each in facts), any(each.may_be_nan for each in facts)
    return _Facts(motion, breaks, *flags)


_STEPS = (
    *ops.COMPARISONS,
    *("floor", "ceil", "trunc", "rint", "fmod", "copysign", "arctan2", "argsort", "bitcast"),
    *ops.CALLS,
)
_EXTREMES = ("minimum", "maximum")
_KINKED = (*_EXTREMES, "fabs", "hypot", "sort", "sqrt", "cbrt")
_CHOOSING = (*_EXTREMES, *ops.VIEWS, "concatenate", "where", "sort", "checked")
_WITH_A_DOMAIN = (
    *("sqrt", "log", "log2", "log10", "log1p", "power", "ndtri"),
    *("arcsin", "arccos", "arccosh", "arctanh"),
)
_NOT_RANDOM = ("constant", "iota", "counter", "empty")


def breaks_in(result: Node, moving: Collection[Node]) -> Breaks:
    """Return how the result may break as these nodes move, at fixed random numbers."""
    return _Analysis(result, set(moving)).facts[result].breaks


def may_jump_in(result: Array, x: Array) -> bool:
    """Return whether a traced result may be discontinuous in `x`, from which it was computed."""
    return Breaks.JUMPS in breaks_in(as_node(result), [as_node(x)])


def nan_where(has_failed: Array, value: Array) -> Array:
    """Return the value with NaN for a failure, which counts as no break."""
    return Tracer(build.checked(as_node(value), as_node(has_failed)))


class _Analysis:
    def __init__(self, result: Node, moving: set[Node]) -> None:
        self._moving, self._algebra = moving, _Algebra(self._never_changes)
        self.facts: dict[Node, _Facts] = {}
        nodes = topological_order([result])
        loops = [Loop.of(node) for node in nodes if node.op == "loop"]
        # A carry of a loop that is still being traced is not among these, and counts as random.
        self._carried = {carry: _Facts() for loop in loops for carry in loop.carries}
        while True:
            for node in nodes:
                self.facts[node] = self._of(node)
            before = dict(self._carried)
            for loop in loops:
                for carry, *sources in zip(loop.carries, loop.initial, loop.updated, strict=True):
                    known = (self.facts[source] for source in sources)
                    self._carried[carry] = _joined(self._carried[carry], *known)
            if before == self._carried:
                return

    def _of(self, node: Node) -> _Facts:
        inputs = [self.facts[source] for source in node.inputs]
        if node in self._moving:
            is_random = _joined(*inputs).is_random or node.op == "parameter"
            return _Facts(_Motion.FREE if is_random else _Motion.PARTLY, Breaks.NONE, is_random)
        if node.op == "carry":
            return self._carried.get(node, _Facts(is_random=True))
        if not inputs:
            return _Facts(is_random=node.op not in _NOT_RANDOM)
        if node.op == "pick" and node.inputs[0].op == "loop":
            return self._of_result(Loop.of(node.inputs[0]), node.attr)
        if node.op in ("with_derivative", "with_pullback"):
            return self._by_own_rule(node, inputs)
        if node.op in ("checked", "recalled"):
            return inputs[node.op == "recalled"]
        is_of_pieces = node.op == "slice" and node.inputs[0].op == "concatenate"
        if is_of_pieces and node.inputs[0] not in self._moving:
            return self._of_slice(node)
        return self._of_operation(node, inputs)

    def _of_result(self, loop: Loop, position: int) -> _Facts:
        parts = (*loop.carries, *loop.stacked)
        return _joined(self.facts[parts[position]], self.facts[loop.trips or loop.carries[0]])

    def _by_own_rule(self, node: Node, inputs: list[_Facts]) -> _Facts:
        """A function with a derivative of its own is continuous, in the inputs that it lists."""
        if node.attr is None:
            # What holds a value still is a choice between formulae, whose slopes may not meet.
            is_kinked = inputs[0].motion and inputs[0].is_random
            return _Facts(
                breaks=Breaks.KINKS if is_kinked else Breaks.NONE, is_random=inputs[0].is_random
            )
        listed = set(node.inputs[1:])
        within = set(topological_order(node.inputs[:1], stop=listed)) - listed
        own_carries = {c for each in within if each.op == "loop" for c in Loop.of(each).carries}
        sources = (each for each in within if each.op == "carry" or each in self._moving)
        if any(self.facts[each].motion for each in sources if each not in own_carries):
            return _Facts(_Motion.FREE, Breaks.JUMPS, inputs[0].is_random)
        is_elementwise = node.op == "with_derivative" and node.shape == node.inputs[1].shape
        return self._computed(inputs[1:], is_elementwise)

    def _computed(self, inputs: list[_Facts], is_elementwise: bool = True) -> _Facts:
        """Return the facts of arithmetic, which may mix a moving element with a random one."""
        facts = _joined(*inputs)
        is_alone = sum(each.is_random or bool(each.motion) for each in inputs) == 1
        is_mixed = facts.motion and facts.is_random and not (is_alone and is_elementwise)
        return facts._replace(motion=_Motion.FREE) if is_mixed else facts

    def _of_slice(self, node: Node) -> _Facts:
        """Return the facts of those pieces of a concatenation that a slice of it reads."""
        joined = node.inputs[0]
        ends = np.cumsum([piece.shape[joined.attr] for piece in joined.inputs])
        read = np.unique(np.searchsorted(ends, node.attr[joined.attr], "right"))
        return _joined(*(self.facts[joined.inputs[place]] for place in read))

    def _never_changes(self, node: Node) -> bool:
        """Return whether it tests for a NaN or an infinity that moving cannot bring about."""
        facts = _joined(*(self.facts[each] for each in node.inputs))
        is_exposed = facts.may_be_nan or Breaks.JUMPS in facts.breaks
        return _tests_for_nan_or_infinity(node) and not is_exposed

    def _of_operation(self, node: Node, inputs: list[_Facts]) -> _Facts:
        facts = _joined(*inputs)
        if self._never_changes(node):
            return _Facts(is_random=facts.is_random)
        if not facts.motion:
            return facts
        op = node.attr[0] if node.op in ("reduce", "accumulate") else node.op
        is_truncated = op == "cast" and node.dtype.kind != "f" and node.inputs[0].dtype.kind == "f"
        if op in _STEPS or is_truncated:
            is_clear = self._computed(inputs).motion < _Motion.FREE and op in ops.COMPARISONS
            is_known = Breaks.JUMPS not in facts.breaks and op not in ops.CALLS
            # Only at exceptional settings does a number that is not random lie on a step.
            if is_known and (is_clear or not facts.is_random):
                return _Facts(is_random=facts.is_random)
            return _Facts(_Motion.FREE, facts.breaks | Breaks.JUMPS, facts.is_random)
        if Breaks.JUMPS in facts.breaks and (sides := self._algebra.sides_that_meet(node)):
            facts = _joined(*(self.facts[each] for each in sides))
            return facts._replace(motion=_Motion.FREE, breaks=facts.breaks | Breaks.KINKS)
        if op == "divide" and facts.is_random and self._algebra.may_cancel_at_a_kink(node):
            return facts._replace(motion=_Motion.FREE, breaks=facts.breaks | Breaks.JUMPS)
        if op not in _CHOOSING:
            facts = self._computed(inputs, node.op in (*ops.ELEMENTWISE, "cast"))
        facts = facts._replace(may_be_nan=facts.may_be_nan or op in _WITH_A_DOMAIN)
        is_kinked = op in _KINKED and facts.is_random
        return facts._replace(breaks=facts.breaks | Breaks.KINKS) if is_kinked else facts


def _tests_for_nan_or_infinity(node: Node) -> bool:
    if node.op not in ops.COMPARISONS:
        return False
    has_infinity = any(n.op == "constant" and np.isinf(n.value).all() for n in node.inputs)
    return node.inputs[0] is node.inputs[1] or has_infinity


# This is a sum of multiples of distinct expressions, which are numbered. None numbers a constant.
_Linear = dict[int | None, float]
_DEEPEST = 8


class _Algebra:
    """This finds the choices that are continuous, such as `x - k if x > k else 0`."""

    def __init__(self, never_changes: Callable[[Node], bool]) -> None:
        self._never_changes = never_changes
        self._numbers: dict[Node, int] = {}
        self._expressions: dict[Hashable, int] = {}

    def sides_that_meet(self, node: Node) -> list[Node]:
        """Return a choice's branches and what it compares, if they agree where it changes."""
        if node.op == "where":
            condition, *branches = node.inputs
        elif node.op == "multiply" and (flags := [n for n in node.inputs if _is_indicator(n)]):
            condition, branches = flags[0].inputs[0], [n for n in node.inputs if n is not flags[0]]
        else:
            return []
        if (comparison := self._comparison_in(condition)) is None or not branches:
            return []
        gap = _less(self._linear(comparison.inputs[0]), self._linear(comparison.inputs[1]))
        forms = [self._linear(each) for each in branches]
        meets = _is_multiple(_less(forms[0], forms[1] if forms[1:] else {}), gap) or all(
            self._vanishes(each, gap) for each in branches
        )
        return [*branches, *comparison.inputs] if meets else []

    def _comparison_in(self, condition: Node) -> Node | None:
        """Return the one comparison that decides a condition, apart from any that never change."""
        if condition.op in ops.COMPARISONS:
            return condition
        if condition.op not in ("invert", "bitwise_or", "bitwise_and"):
            return None
        others = [each for each in condition.inputs if not self._never_changes(each)]
        return self._comparison_in(others[0]) if len(others) == 1 else None

    def may_cancel_at_a_kink(self, quotient: Node) -> bool:
        """Return whether both sides may vanish together, as those of `abs(x) / x` do."""
        above, below = (list(self._factors(each, False, _DEEPEST)) for each in quotient.inputs)
        return any(
            (is_kinked or other_is) and any(form.values()) and _is_multiple(form, other)
            for form, is_kinked in above
            for other, other_is in below
        )

    def _factors(self, node: Node, is_kinked: bool, depth: int) -> Iterator[tuple[_Linear, bool]]:
        """Yield what it may vanish with, and whether that is through a kink."""
        yield self._linear(node), is_kinked
        kinks = node.op in ("where", *_KINKED)
        if depth and (kinks or node.op in ("multiply", "negative", "power")):
            for each in node.inputs[node.op == "where" :]:
                yield from self._factors(each, is_kinked or kinks, depth // 2)

    def _vanishes(self, node: Node, gap: _Linear, depth: int = _DEEPEST) -> bool:
        if _is_multiple(self._linear(node), gap):
            return True
        factors = node.inputs[: {"multiply": 2, "divide": 1}.get(node.op, 0) if depth else 0]
        return any(self._vanishes(each, gap, depth - 1) for each in factors)

    def _linear(self, node: Node, depth: int = _DEEPEST) -> _Linear:
        if node.op == "constant" and node.size == 1:
            return {None: float(node.value.item())}
        if depth and node.op in ("add", "subtract", "negative", "multiply"):
            first, *rest = (self._linear(each, depth - 1) for each in node.inputs)
            if node.op == "negative":
                return _less({}, first)
            if node.op != "multiply":
                return _less(first, rest[0], 1 if node.op == "subtract" else -1)
            for factor, other in ((first, rest[0]), (rest[0], first)):
                if factor.keys() == {None}:
                    return _less({}, other, -factor[None])
        return {self._number(node): 1.0}

    def _number(self, root: Node) -> int:
        """Return a number that nodes share if they compute the same thing in the same way."""
        for node in topological_order([root], stop=self._numbers):
            if node not in self._numbers:
                key: Hashable = node
                if node.op == "constant":
                    key = node.shape, node.value.tobytes()
                elif node.op in (*ops.ELEMENTWISE, *ops.VIEWS, "reduce", "cast", "matmul"):
                    sources = tuple(self._numbers[each] for each in node.inputs)
                    key = node.op, repr(node.attr), node.shape, node.dtype, sources
                self._numbers[node] = self._expressions.setdefault(key, len(self._expressions))
        return self._numbers[root]


def _is_indicator(node: Node) -> bool:
    return node.op == "cast" and node.inputs[0].dtype == BOOL


def _less(first: _Linear, second: _Linear, times: float = 1) -> _Linear:
    return {key: first.get(key, 0) - times * second.get(key, 0) for key in first | second}


def _is_multiple(form: _Linear, gap: _Linear) -> bool:
    pivot = next((key for key, size in gap.items() if key is not None and size), None)
    if pivot is None:
        return False
    ratio = form.get(pivot, 0) / gap[pivot]
    return all(
        math.isclose(form.get(key, 0), ratio * gap.get(key, 0), rel_tol=1e-12) for key in form | gap
    )
