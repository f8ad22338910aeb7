"""Fusion: neither the code nor a lane's memory grows with the data."""

import numpy as np
import pytest

import gpusim as gs
from gpusim.compiler.frontend.function import TracedFunction
from gpusim.compiler.ir import build, routine
from gpusim.compiler.ir.graph import FLOAT64, INT64, UINT32
from gpusim.compiler.lowering.lower import lower
from gpusim.compiler.lowering.scalar import Scope


def lowered(function, size, *args):
    result = TracedFunction.of(function, (size,), args)(routine.load("x", 0, (size,), FLOAT64))
    return lower(routine.Routine("test", [routine.Store("y", 0, result.node)]))


def operations(scope, depth=0):
    """The name and the depth in loops of each operation."""
    for statement in scope.statements:
        if isinstance(statement, Scope):
            yield from operations(statement, depth + 1)
        else:
            yield getattr(statement, "op", "write"), depth


def logistic(beta, design, y):
    z = design @ beta
    return np.sum(y * z - np.log1p(np.exp(z)))


def logistic_with_gradient(beta, design, y):
    z = design @ beta
    odds = np.exp(z)
    return np.append(design.T @ (y - odds / (1 + odds)), np.sum(y * z - np.log1p(odds)))


def mixture(means, design, y):
    return np.log(np.exp(-((y[:, None] - means) ** 2)).sum(axis=1)).sum()


def standardized(beta, design, y):
    residuals = y - design @ beta
    return np.max((residuals - residuals.mean()) / residuals.std())


def by_reverse_mode(beta, design, y):
    return np.append(*gs.grad(logistic, with_value=True)(beta, design, y))


def branching(beta, design, y):
    penalty = 0.0 if beta[0] > 0 else 1.0
    if beta[1] > 0 or beta[2] > 0:
        penalty += 1
    return logistic(beta, design, y) - penalty if beta[3] > 0 else -np.inf


def recurrence(beta, design, y):
    def step(carry, row):
        return (np.tanh(carry[0] + row[0] @ beta), carry[1] + carry[0] * row[1]), carry[0]

    return gs.scan(step, (0.0, 0.0), (design, y))[0][1]


@pytest.mark.parametrize(
    "model",
    [
        by_reverse_mode,
        branching,
        recurrence,
        logistic,
        logistic_with_gradient,
        mixture,
        standardized,
    ],
)
@pytest.mark.parametrize("size", [5, 25])
def test_code_and_memory_are_the_same_for_100_times_the_rows(model, size):
    def cost(rows):
        body, buffers = lowered(model, size, np.ones((rows, size)), np.ones(rows))
        return len(list(operations(body))), sum(buffer.size for buffer in buffers)

    assert cost(1000) == cost(100_000)
    assert cost(1000)[1] < 200


@pytest.mark.parametrize("model", [logistic_with_gradient, by_reverse_mode, branching])
def test_reductions_and_branches_over_the_same_rows_share_their_work(model):
    body, _ = lowered(model, 25, np.ones((1000, 25)), np.ones(1000))
    assert [depth for op, depth in operations(body) if op == "exp"] == [1]


@pytest.mark.parametrize("size", [5, 25])
def test_work_on_the_parameters_stays_out_of_the_loop_over_rows(size):
    body, _ = lowered(lambda x, design: np.sum(design @ np.exp(x)), size, np.ones((1000, size)))
    assert {depth for op, depth in operations(body) if op == "exp"} == {0 if size == 5 else 1}


def test_a_chain_deeper_than_pythons_stack_lowers():
    def model(x):
        # An iterator hides the loop's length, so it is unrolled.
        for _ in iter(range(3000)):
            x = x * x
        return x.sum()

    assert (
        sum(op == "multiply" and depth == 1 for op, depth in operations(lowered(model, 500).body))
        == 3000
    )


@pytest.mark.parametrize(
    ("factor", "shift", "is_clipped"),
    [(50, 32, False), (51, 32, True), (50, 31, True), (-50, 32, True), (2**32, 60, True)],
)
def test_a_row_is_clipped_unless_it_cannot_miss_its_table(factor, shift, is_clipped):
    row = routine.load("words", 0, (), UINT32).astype(INT64) * factor >> shift
    value = build.take(routine.argument(np.ones(50)).node, row.node)
    body = lower(routine.Routine("test", [routine.Store("y", 0, value)])).body
    assert (("minimum", 0) in operations(body)) == is_clipped
