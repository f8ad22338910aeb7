"""A branch on a traced value traces each arm once, and merges what the two have changed.

A write to a traced array is not merged. It takes effect only in the lanes of its arm, so both arms
can work on the one array in place.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ..frontend import effects, failures
from ..frontend.control_flow import as_condition, decide, decisions, explore
from ..frontend.failures import TraceBlock, both, negated
from ..frontend.python_numbers import as_python
from ..frontend.tracer import Tracer, holds_tracer
from ..ir import build
from ..ir.graph import BOOL, Node, TraceError
from . import lists
from .merging import CannotMerge, Merger, read
from .snapshots import Changes, TraceSnapshot, apply
from .summaries import summary_in
from .tables import NUMBERS, has_gaps

Arm = Callable[[], Any] | None
_DEEPEST = 120
_FEW_DECISIONS = 4


def truth(value: Any) -> Any:
    """Return `bool(value)`, which stays traced if the value is."""
    value = read(value)
    if type(value) is Tracer:
        return as_python(Tracer(as_condition(value)))
    if has_gaps(value) or lists.is_open(value) or summary_in(value) is not None:
        return truth(lists.length(value))
    return bool(value)


def not_(value: Any) -> Any:
    holds = truth(value)
    return as_python(Tracer(negated(holds.node))) if type(holds) is Tracer else not holds


def branch(test: Any, if_true: Arm, if_false: Arm) -> None:
    holds = truth(test)
    if type(holds) is Tracer:
        before = TraceSnapshot([if_true, if_false, *effects.arrays()])
        if before.is_complete:
            _trace_both(holds.node, if_true, if_false, before)
            return
    if arm := if_true if holds else if_false:
        arm()


def _trace_both(condition: Node, if_true: Arm, if_false: Arm, before: TraceSnapshot) -> None:
    if len(failures.open_blocks()) > _DEEPEST:
        raise TraceError("it calls itself to a depth that depends on traced values; use a loop")
    blocks, outcomes, errors = [], [], []
    for arm, is_taken in ((if_true, condition), (if_false, negated(condition))):
        blocks.append(block := TraceBlock(is_taken))
        if (error := _raised_by(arm, block)) is not None:
            errors.append(error)
        changes: Changes = {}
        if arm is not None:
            before.check_arrays()
            before.undo(changes := before.changes(of_arrays=False))
        if error is None:
            outcomes.append(changes)
    enclosing = failures.current_block()
    is_caught = any(kind is not None for block in blocks for kind in block.failures)
    if is_caught and enclosing is not None and enclosing.is_try and decisions() < _FEW_DECISIONS:
        # On a path of its own, the arm stops just where Python would.
        before.undo()
        if arm := if_true if decide(condition) else if_false:
            arm()
        return
    if len(outcomes) == 2:
        try:
            outcomes = [Merger(condition, before).states(*outcomes)]
        except CannotMerge:
            outcomes = [outcomes[not decide(condition)]]
    apply(outcomes[0] if outcomes else {})
    with before.spoiled_by_exceptions():
        for block in blocks:
            failures.pass_on(block.failures, block.condition)
    if not outcomes:
        raise errors[0]


def _raised_by(arm: Arm, block: TraceBlock) -> Exception | None:
    """Run the arm, and return the exception that Python would raise in it too, if there is one."""
    with failures.inside(block):
        try:
            if arm is not None:
                arm()
        except Exception as error:
            if not failures.is_deliberate(error):
                raise
            failures.note_failure(build.literal(True, BOOL), error)
            return error
    return None


def choose(test: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """Return Python's conditional expression."""
    holds = truth(test)
    if type(holds) is not Tracer:
        return if_true() if holds else if_false()
    result: Any = None

    def keeping(arm: Callable[[], Any]) -> Callable[[], None]:
        def keep() -> None:
            nonlocal result
            result = arm()

        return keep

    branch(holds, keeping(if_true), keeping(if_false))
    return read(result)


def and_(first: Any, second: Callable[[], Any]) -> Any:
    return choose(first, second, lambda: first)


def or_(first: Any, second: Callable[[], Any]) -> Any:
    return choose(first, lambda: first, second)


def chain(left: Any, compare: Callable[[Any, Any], Any], operand: Any, *rest: Any) -> Any:
    """Return a chain such as `a < b < c`, given each comparison and a function for its operand."""
    right = operand()
    result = compare(left, right)
    return and_(result, lambda: chain(right, *rest)) if rest else result


def is_in(value: Any, container: Any) -> Any:
    if isinstance(container, list | tuple | set | frozenset | range | dict):
        is_traced = type(value) is Tracer or holds_tracer(container)
        members = [value, *container] if is_traced else []
        if members and all(isinstance(m, (Tracer, *NUMBERS)) and not np.ndim(m) for m in members):
            is_member: Any = np.any(np.equal(members[1:], value)) if container else False
            return as_python(is_member) if container else False
    return value in container


def is_same(a: Any, b: Any) -> Any:
    """Return `a is b`. Of numbers, only Python's two booleans have an identity to rely on."""
    a, b = read(a), read(b)
    for traced, other in ((a, b), (b, a)):
        if type(traced) is Tracer and traced is not other:
            if type(other) is bool and traced.dtype == BOOL and traced.is_python is not False:
                is_python = None if traced.is_python is True else traced.is_python
                holds = traced.node if other else negated(traced.node)
                return as_python(Tracer(both(is_python, holds)))
            if any(other is alias for alias in traced.aliases):
                raise TraceError("it asks which array a branch has chosen; test the condition")
    return a is b


def explored(block: Callable[[], None]) -> None:
    """Run a block once for each path through what it decides, and merge the paths at its end."""
    before, enclosing = TraceSnapshot([block, *effects.arrays()]), failures.current_block()
    if not before.is_complete or enclosing is None or enclosing.is_try:
        block()
        return
    runs = 0

    def run() -> Changes:
        nonlocal runs
        runs += 1
        if runs > 1:
            before.check_arrays()
            before.undo()
        block()
        if runs > 1:
            before.check_arrays()
        return before.changes()

    def join(condition: Node, if_true: Changes, if_false: Changes) -> Changes:
        # A variable may name an array that the paths have written to, so those are joined first.
        before.undo()
        arrays = (
            {key: change for key, change in side.items() if type(change[0]) is Tracer}
            for side in (if_true, if_false)
        )
        apply(Merger(condition, before).states(*arrays))
        return Merger(condition, before).states(if_true, if_false)

    try:
        changes = explore(run, join)
    except CannotMerge:
        before.undo()
        block()
    else:
        if runs > 1:
            before.undo()
            apply(changes)


def caught() -> None:
    """Refuse a handler that is running for a reason that would not arise on plain arrays."""
    error = sys.exception()
    if error is not None and not failures.is_deliberate(error):
        raise error
