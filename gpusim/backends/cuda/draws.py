"""Normal and exponential draws in float64 are handed to `draws.cuh`, which works in integers.

A workstation's GPU runs doubles at a 32nd or a 64th of the rate of floats. The formulas stay as the
compiler's library has them, and are recognised in the graph by matching them against it.
"""

import functools
import math
from typing import NamedTuple

from ...compiler.frontend.capture import in_formula
from ...compiler.frontend.tracer import Tracer, as_node
from ...compiler.ir import build
from ...compiler.ir.graph import FLOAT64, UINT32, Node
from ...compiler.ir.routine import Routine
from ...compiler.library.draws import exponential_from, normal_pair_from

_TABLE_STEPS = 128
_RECIPROCAL_BITS = 9


class _Pattern(NamedTuple):
    """This is the formula for one result of an operation on some words."""

    op: str
    result: int
    words: list[Node]
    formula: Node


@functools.cache
def _patterns() -> list[_Pattern]:
    words = [Node("parameter", (), (), UINT32, place) for place in range(3)]
    traced: list = [Tracer(word) for word in words]
    with in_formula():
        pair = normal_pair_from(traced, FLOAT64)  # type: ignore[arg-type]
        coarse, fine = (exponential_from(traced[:n], FLOAT64) for n in (1, 2))  # type: ignore[arg-type]
    return [
        *(_Pattern("normal_pair", place, words, as_node(each)) for place, each in enumerate(pair)),
        _Pattern("exponential", 0, words[:1], as_node(coarse)),
        _Pattern("exponential", 0, words[:2], as_node(fine)),
    ]


def _matches(formula: Node, node: Node, words: dict[Node, Node]) -> bool:
    """Return whether the node computes this formula, and note what stands for each of its words."""
    if formula.dtype != node.dtype:
        return False
    if formula.op == "parameter":
        return words.setdefault(formula, node) is node
    if (formula.op, formula.attr, len(formula.inputs)) != (node.op, node.attr, len(node.inputs)):
        return False
    if formula.is_literal:
        return not node.shape and bool(node.value == formula.value)
    return all(_matches(*pair, words) for pair in zip(formula.inputs, node.inputs, strict=True))


def with_fixed_point_draws(routine: Routine) -> Routine:
    """Return the routine with each such formula as one operation, or itself if it has none."""
    copies: dict[Node, Node] = {}
    operations: dict[tuple, Node] = {}
    for node in routine.nodes:
        copies[node] = node.with_inputs(tuple(copies[source] for source in node.inputs))
        for pattern in _patterns():
            words: dict[Node, Node] = {}
            if _matches(pattern.formula, node, words):
                inputs = [copies[words[word]] for word in pattern.words]
                whole = build.elementwise(pattern.op, *inputs)
                whole = operations.setdefault((pattern.op, *inputs), whole)
                copies[node] = Node("pick", (whole,), node.shape, FLOAT64, pattern.result)
    if not operations:
        return routine
    stores = [store._replace(node=copies[store.node]) for store in routine.stores]
    return Routine(routine.name, stores, routine.lanes)


@functools.cache
def tables() -> str:
    """Return the source of the two tables that `draws.cuh` describes."""
    one = 2**_RECIPROCAL_BITS
    steps = range(1, _TABLE_STEPS + 1)
    reciprocals = (2 * one * _TABLE_STEPS // (_TABLE_STEPS + step) for step in steps)
    logarithms = [round(math.log(c / one) * 2**55) * one + c - one for c in reciprocals]
    sines = [round(math.sin(math.pi / 2 * step / _TABLE_STEPS) * 2**63) for step in (0, *steps)]
    return "".join(
        f"static __device__ const u64 {name}[] = {{{', '.join(f'{n:#x}ull' for n in numbers)}}};\n"
        for name, numbers in (("GPUSIM_LOGARITHMS", logarithms), ("GPUSIM_SINES", sines))
    )
