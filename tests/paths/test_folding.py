"""Folded graphs against the same functions on plain arrays."""

import numpy as np
import pytest

import gpusim as gs
from gpusim.compiler.frontend.function import TracedFunction
from gpusim.compiler.ir import routine
from gpusim.compiler.ir.graph import FLOAT64, Loop

from ..support import run_plain, run_traced

LENGTH = 45
WEIGHTS = np.linspace(1, 2, LENGTH)
MIXING = np.array([[1.0, 2, 3], [-1, 0.5, 0]])

FOLDED = {
    "whole": lambda s: s,
    "early rows": lambda s: np.exp(s[:17, 1]) > WEIGHTS[:17],
    "mean": lambda s: s.mean(),
    "extremes": lambda s: np.stack([s.max(axis=0), s.min(axis=0), np.prod(1 + s / 99, axis=0)]),
    "rows": lambda s: s[-1] * s[0] + s[17, 1] + s[::-1][0],
    "listed columns": lambda s: (s[:, [1, 1, 0]] * [1, 2, 3]).max(axis=0) + s.T[[[1], [0]]].sum(),
    "listed rows": lambda s: s[[3, 44, 3]],
    "last few": lambda s: s[-3:] * s[:3].sum(),
    "events": lambda s: np.stack([(s[:, 0] > 3).any(), (s < 6).all()]),
    "count": lambda s: np.count_nonzero(s[5:30, 1] > 0),
    "strided": lambda s: s[4::7].sum(axis=0) + s[1:40:3][2::2].max(),
    "weighted": lambda s: WEIGHTS @ s + (s.T * WEIGHTS)[:, 2:].sum(axis=1),
    "mixed": lambda s: (s @ MIXING).max(axis=1).mean() + (MIXING.T @ s.T).min(),
    "returns": lambda s: (np.diff(s, axis=0) ** 2).sum() + (s[11:] * s[:-11] * s[5:-6]).mean(),
    "strided returns": lambda s: abs(np.diff(s[::4, 0])).sum(),
    "trapezoid": lambda s: np.trapezoid(s[:, 0], np.cumsum(WEIGHTS)),
    "drawdown": lambda s: (np.maximum.accumulate(s[2:]) - s[2:]).max(axis=0),
    "running sums": lambda s: np.cumsum(s[::2], axis=0)[-2] + np.cumsum(s, axis=1).mean(),
    "flattened": lambda s: (s.ravel()[3:-4] * np.arange(83)).sum() + s[None, :, None].max(),
    "joined": lambda s: np.column_stack([s[1:, 0], WEIGHTS[1:], s[:-1, 1]]).prod(axis=1).sum(),
    "table": lambda s: np.interp(s[:, 0], [-1, 0, 2], [3, 1, 5]).mean(),
    "branch": lambda s: s.max() if s[-1, 0] > 0 else s.min(),
}
STORED = {
    "transposed": lambda s: s.T,
    "late rows": lambda s: s[3:],
    "spread": lambda s: s.std(axis=0),
    "position": lambda s: s[:, 0].argmax(),
    "reversed": lambda s: (s * s[::-1]).sum(),
    "blocks": lambda s: s.reshape(15, 3, 2).mean(axis=1).max(),
    "long lag": lambda s: (s[20:] - s[:-20]).max(),
    "unlike strides": lambda s: (s[:40:2] * s[:20]).sum(),
    "outer": lambda s: abs(s[:, 0, None] - s[:, 1]).min(),
    "prefixed": lambda s: np.diff(np.append(0, s[:, 0])).max(),
    "scanned": lambda s: gs.scan(lambda c, row: (0.5 * c + row, None), np.zeros(2), s)[0],
}


def of_noise(payoff, rows):
    """The payoff of a recurrence that gives so many rows on each trip, and runs past its end."""

    def step(x, noise):
        block = 0.9 * x + np.cumsum(noise, axis=0)
        return block[-1], block

    def function(noise):
        stack = gs.scan(step, np.zeros(2), noise.reshape(-1, rows, 2))[1]
        return payoff(stack.reshape(-1, 2)[:LENGTH])

    return function


def stores_a_stack(function, shape):
    value = TracedFunction.of(function, shape)(routine.load("points", 0, shape, FLOAT64))
    nodes = routine.Routine("test", [routine.Store("values", 0, value.node)]).nodes
    return any(node.op == "loop" and Loop.of(node).stacked for node in nodes)


@pytest.mark.parametrize("name", FOLDED | STORED)
@pytest.mark.parametrize(("rows", "length"), [(1, 45), (5, 45), (8, 48)])
def test_folding_keeps_the_value_and_drops_the_stack_where_it_can(name, rows, length):
    function = of_noise((FOLDED | STORED)[name], rows)
    points = np.random.default_rng(1).standard_normal((20, length, 2))
    assert stores_a_stack(function, (length, 2)) == (name in STORED)
    for backend in ["numpy", "cpu"][: 1 + (rows == 8)]:
        found = run_traced(backend, function, points)
        np.testing.assert_allclose(found, run_plain(function, points), rtol=1e-11, atol=1e-11)


def test_rows_past_the_end_never_reach_the_result():
    points = np.random.default_rng(2).standard_normal((4, 48, 2))
    points[:, LENGTH:] = np.nan
    for name in ("mean", "extremes", "returns", "drawdown", "events"):
        function = of_noise(FOLDED[name], 8)
        np.testing.assert_allclose(run_traced("cpu", function, points), run_plain(function, points))


def test_a_long_float32_sum_keeps_its_digits():
    def total(x):
        return gs.scan(lambda carry, _: (carry, carry), x, length=1_000_000)[1].sum()

    points = np.array([0.1, 0.7, np.inf], np.float32)
    np.testing.assert_allclose(run_traced("cpu", total, points), 1e6 * points, rtol=2e-7)
