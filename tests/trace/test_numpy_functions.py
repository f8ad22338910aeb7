"""Each function gives on every back end what it gives when called on plain arrays."""

import functools

import numpy as np
import pytest
from numpy import array

from gpusim.compiler.ir.graph import TraceError

from ..support import run_plain, run_traced

RNG = np.random.default_rng(0)
MATRIX, TALL, WIDE = RNG.normal(size=(6, 6)), RNG.normal(size=(300, 6)), RNG.normal(size=(6, 40))
GROUPS, ROWS = RNG.integers(0, 6, 300), RNG.normal(size=300)
SQUARE = RNG.normal(size=(40, 40))


def unpacking(x):
    a, b, *rest = x
    return a * b + sum(rest)


def in_place(x):
    y = x * 2
    alias, part = y, y[1:4]
    y += 1
    part *= x[:3]
    y[0] = x[5]
    y.reshape(2, 3).T[2] -= 7
    return np.concatenate([alias, part, x])


def assignment(x):
    y = np.zeros_like(x)
    y[1:] = x[:-1]
    y[[0, 5]] = x[2], 4.0
    y[y < 0] = -1
    return y


def plain_accumulator(x):
    total = np.zeros(6)
    for power in range(3):
        total += x**power
    return total


def stencil(x):
    y = x @ WIDE
    for _ in range(12):
        y = y[1:] - 0.5 * y[:-1]
    return y


def helper(a, b):
    return np.max([a, b, 0.1])


def recursive(x, depth=3):
    return np.array([x[0], x[1]]) if depth == 0 else 2 * recursive(x, depth - 1)


class Model:
    weights = MATRIX

    def logp(self, x):
        return np.asarray(x, dtype=float) @ self.weights[0]


def scaled(x, by):
    return np.min([x[0], x[1]]) * by


def whole(x):
    return (x * 7).astype(int)


CASES = {
    "arithmetic": [
        lambda x: (x + 1) * (2 - x) / (x * x + 3) - -x + +x,
        lambda x: [x**2, x**3, x**4, x**-1, x**-2, x**0.5, x**0, x**1, 2**x, abs(x) ** 1.7, x**x],
        lambda x: [x // 0.3, x % 0.3, x % -0.3, 1 // x, np.fmod(x, 0.3), divmod(x, -0.7)[0]],
        lambda x: [x < 0, x <= x[0], x > 0.5, x >= x[1], x == x[2], x != x[3]],
        lambda x: [(x > 0) & (x < 1), (x > 0) | (x < -1), (x > 0) ^ (x > 1), ~(x > 0)],
        lambda x: [
            (x > 0) + (x > 1),
            (x > 0) * (x > 1),
            (x > 0) * 2,
            (x > 0) / 2,
            (x > 0) > (x > 1),
        ],
        lambda x: [np.logical_and(x, x > 0), np.logical_or(x > 1, x < 0), np.logical_not(x > 0)],
        lambda x: [np.where(x > 0, x, 0), np.where(x[0] > 0, 1, x), np.clip(x, -0.5, 0.7)],
        lambda x: [x.clip(0), np.clip(0.1, x, None), np.select([x > 1, x > 0], [x, -x], 3.0)],
        lambda x: [np.round(x), x.round(2), np.round(x * 100, -1), np.nan_to_num(np.log(x), nan=2)],
        lambda x: [np.sign(x), np.square(x), np.reciprocal(x), np.heaviside(x, 0.5), np.signbit(x)],
        lambda x: [np.logaddexp(x, 1), np.deg2rad(x), np.degrees(x), np.float_power(2, x)],
    ],
    "integers": [
        lambda x: [whole(x) // 3, whole(x) % 3, whole(x) // -3, whole(x) % -3, 20 // whole(x)],
        lambda x: [20 % whole(x), np.fmod(whole(x), 3), abs(whole(x)), np.sign(whole(x))],
        lambda x: [whole(x) ** 5, 2 ** abs(whole(x)), whole(x) / 4, np.floor(whole(x))],
        lambda x: [whole(x) & 5, whole(x) << 2, whole(x) >> 1, ~whole(x), whole(x) >> 70],
        lambda x: [
            np.argmax(x),
            x.argmin(),
            np.count_nonzero(x > 0),
            (x > 0).sum(),
            whole(x).max(),
        ],
        lambda x: x.astype(np.float32) * 1.0 == x.astype(np.float32),
    ],
    "reductions": [
        lambda x: [x.sum(), x.prod(), x.min(), np.max(x), x.mean(), x.var(), x.std(ddof=1)],
        lambda x: [np.any(x > 1), np.all(x > -1), np.linalg.norm(x), np.linalg.norm(x, 1)],
        lambda x: [np.linalg.norm(x, np.inf), np.linalg.norm(MATRIX * x), np.trace(MATRIX * x)],
        lambda x: [(MATRIX * x).sum(axis=0), (MATRIX * x).max(axis=1), (MATRIX * x).argmax(axis=0)],
        lambda x: (MATRIX * x).reshape(2, 3, 6).sum(axis=(0, -1), keepdims=True),
        lambda x: [np.cumsum(x), x.cumprod(), np.maximum.accumulate(x), np.cumsum(x > 0)],
        lambda x: [np.cumsum(MATRIX * x, axis=0), np.cumsum(MATRIX * x, axis=-1)],
        lambda x: np.concatenate([np.cumsum(x @ WIDE), np.diff(x), np.diff(x, 2)]),
        lambda x: [np.add.reduce(x), x[:0].sum(), x[:0].prod(), np.log(x).max(), np.log(x).min()],
        lambda x: [np.sum(x[0], axis=-1), np.mean(x > 0, dtype=float), np.sum(x, 0, float)],
        lambda x: [np.outer(x, x), np.subtract.outer(x, MATRIX[0])],
    ],
    "products": [
        lambda x: [MATRIX @ x, x @ MATRIX, np.dot(MATRIX, x), MATRIX.dot(x), x.dot(MATRIX.T)],
        lambda x: [x @ x, x @ MATRIX @ x, np.inner(x, MATRIX[0]), np.dot(x[0], 3), x @ ([1] * 6)],
        lambda x: x.reshape(2, 3) @ x.reshape(3, 2),
        lambda x: (MATRIX * x).reshape(3, 2, 6) @ WIDE[:, :2],
        lambda x: (MATRIX * x).reshape(3, 4, 3) @ MATRIX.reshape(3, 3, 4),
        lambda x: [x[:3] @ MATRIX.reshape(3, 3, 4), np.dot(x[:3], MATRIX.reshape(3, 3, 4))],
        lambda x: np.linalg.solve(MATRIX + np.diag(x) / 9, x) * np.linalg.slogdet(MATRIX * x)[1],
        lambda x: np.linalg.cholesky(np.outer(x, x) + np.eye(6)),
        lambda x: np.tanh(np.tanh(x @ WIDE) @ SQUARE) @ SQUARE,
    ],
    "data": [
        lambda x: np.sum((ROWS - TALL @ x) ** 2),
        lambda x: TALL.T @ (ROWS - np.tanh(TALL @ np.exp(x))),
        lambda x: [np.sum(np.exp(x)[GROUPS] * ROWS), np.std(TALL @ x), np.max(TALL * x)],
        lambda x: np.log(np.exp(-((ROWS[:, None] - x) ** 2)).sum(axis=1)).sum(),
        lambda x: np.sum(np.concatenate([x[:1], TALL @ x, ROWS])[::2] ** 2),
        lambda x: np.sum((TALL @ x).reshape(20, 15).T.ravel() * ROWS),
        lambda x: np.sum((TALL @ x)[ROWS > 0]),
        lambda x: (TALL * x).sum(axis=1)[::50],
        stencil,
    ],
    "indexing": [
        lambda x: np.concatenate([x[1:], x[::-1], x[4:1:-2], x[-2:], x[3:3], x[None, 2], x[...]]),
        lambda x: np.concatenate(
            [x[[0, 0, -1]], x[np.array([True, False] * 3)], np.take(x, [1, 2])]
        ),
        lambda x: [(MATRIX * x)[[0, 1], [2, 3]], (MATRIX * x)[1, [2, 3]], (MATRIX * x)[[4, 5], -1]],
        lambda x: (MATRIX * x).reshape(2, 3, 6)[:, [[0], [2]], [1, 5, 3]],
        lambda x: (MATRIX * x).reshape(2, 3, 6)[[0, 1], :, [1, 5]],
        lambda x: (MATRIX * x).reshape(2, 3, 6)[0, None, :, [1, 5]],
        lambda x: (MATRIX * x).reshape(2, 3, 6)[..., [1, 5]],
        lambda x: (MATRIX * x)[MATRIX > 0],
        lambda x: [x[np.argmax(x)], ROWS[np.argmin(x) - 3], MATRIX[np.argmax(x), np.argmin(x)]],
        lambda x: [MATRIX[np.argmax(x)], (MATRIX * x)[:, np.argmin(x)], (x @ WIDE)[whole(x) % 40]],
        lambda x: [np.take(GROUPS, whole(x), mode="wrap"), np.take(x, whole(x), mode="clip")],
        lambda x: [np.searchsorted(np.sort(ROWS), x), np.searchsorted([0, 1], x, side="right")],
        lambda x: [np.interp(x, np.sort(ROWS), TALL[:, 0]), np.interp(x, [0, 1], x[:2], right=5)],
        unpacking,
    ],
    "joining": [
        lambda x: np.array([x[0], x[1] ** 2, 3]),
        lambda x: np.array([[x[0], 0], [1, x[1]]], dtype=float) @ array([x[2], x[3]]),
        lambda x: np.where(np.array([x[0], x[1]]) > 0, np.exp([x[2], x[3]]), 0),
        lambda x: [
            np.min([x[0], x[1], 0.2]),
            np.sum([x[0], x[1]]),
            np.maximum.reduce([x[0], x[1]]),
        ],
        lambda x: [np.stack([x, -x], axis=1), np.column_stack([x, MATRIX[0]]), np.vstack([x, x]).T],
        lambda x: np.hstack([x, 1.0, x[0], np.append(x, 2), *np.split(x, 3), np.full(2, x[1])]),
        lambda x: np.concatenate([np.roll(x, 2), np.tile(x, 2), x.repeat(2), np.flip(x)]),
        lambda x: [np.diag(x), np.tril(MATRIX * x), np.broadcast_to(x, (6, 6))],
        lambda x: np.moveaxis(np.expand_dims(x.reshape(2, 3), 1), 0, -1).squeeze().swapaxes(0, 1),
    ],
    "python": [
        in_place,
        assignment,
        lambda x: [(y := x * 1).astype(float, copy=False).__imul__(2), y],
        plain_accumulator,
        lambda x: helper(x[0], x[1]),
        recursive,
        Model().logp,
        functools.partial(scaled, by=2.0),
        lambda x: sum(np.sin(x[0] * row) for row in ROWS[:60]),
        lambda x: [len(x), x.size, x.ndim, np.shape(x)[0], x[:1].item(), x.tolist()[2]],
    ],
}


@pytest.mark.parametrize("family", CASES)
def test_traced_equals_plain(backend, family):
    # 37 lanes fill no whole number of vectors.
    points = np.random.default_rng(1).normal(size=(37, 6))

    def all_cases(x):
        return np.concatenate([np.ravel(np.array(case(x))) for case in CASES[family]])

    np.testing.assert_allclose(
        run_traced(backend, all_cases, points), run_plain(all_cases, points), rtol=1e-11, atol=1e-12
    )


@pytest.mark.parametrize("family", CASES)
def test_shapes_and_types_are_numpys(family):
    points = np.random.default_rng(1).normal(size=(2, 6))
    for case in CASES[family]:
        traced, plain = run_traced("numpy", case, points), run_plain(case, points)
        assert (traced.shape, traced.dtype) == (plain.shape, plain.dtype)


def test_arrays_passed_in_args(backend):
    points = np.random.default_rng(2).normal(size=(5, 6))

    def misfit(x, design, observed, power):
        return np.sum(np.abs(observed - design.dot(x)) ** power)

    args = (TALL, ROWS, 1.5)
    np.testing.assert_allclose(
        run_traced(backend, misfit, points, args), run_plain(misfit, points, args)
    )


def test_traced_index_out_of_range_is_nan(backend):
    points = np.array([[0.0], [2.0], [3.0], [-3.0], [-4.0], [1e18]])
    table = np.array([10.0, 20.0, 30.0])
    found = run_traced(backend, lambda x: table[x[0].astype(int)], points)
    np.testing.assert_array_equal(found, [10, 30, np.nan, 10, np.nan, np.nan])


def test_array_changed_during_the_function_keeps_both_values():
    def model(x):
        buffer = np.ones(40)
        first = np.sum(buffer * x)
        buffer[:] = 3
        return first + np.sum(buffer * x)

    assert run_traced("numpy", model, np.array([2.0])) == 320


def test_long_float32_sum_does_not_stall(backend):
    data = np.full(2_000_000, 0.1)
    points = np.array([1, np.inf], np.float32)
    np.testing.assert_allclose(
        run_traced(backend, lambda x: np.sum(x * data), points), [2e5, np.inf], rtol=1e-3
    )


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda x: x[x > 0].sum(), TraceError, "np.where"),
        (lambda x: np.fft.fft(x), TraceError, "fft is not supported"),
        (lambda x: np.sum(x, initial=1), TraceError, "numpy.sum is not supported with"),
        (lambda x: x * 1j, TraceError, "real numbers"),
        (lambda x: x * np.ma.masked_less(ROWS[:6], 0), TraceError, "masked arrays"),
        (lambda x: GROUPS[np.argmax(x)], TraceError, "out of range"),
        (lambda x: np.add(x, 1, out=MATRIX[0]), TraceError, "plain array"),
        (lambda x: x[6], IndexError, "out of bounds"),
        (lambda x: x[[0, 6]], IndexError, "out of bounds"),
        (lambda x: x + np.ones(5), ValueError, "broadcast"),
        (lambda x: x @ np.ones(5), ValueError, "shapes"),
        (lambda x: sum(x[0] for _ in range(10**6)), TraceError, "100,000 operations"),
    ],
)
def test_what_cannot_be_traced_says_why(function, error, message):
    with pytest.raises(error, match=message):
        run_traced("numpy", function, np.zeros((1, 6)))


@pytest.mark.parametrize(
    ("knots", "values"),
    [
        ([0, 49], [0, 49]),
        ([0, 2, 4, 6, 8, 10], [-np.inf, -np.inf, -1, 0, -2, -np.inf]),
        ([-np.inf, 2, 4, np.inf], [0, 0, 1, 1]),
    ],
)
def test_interpolation_keeps_whole_numbers_and_infinities(backend, knots, values):
    x = np.append(np.arange(-1.0, 12), np.nan)
    found = run_traced(backend, lambda x: np.interp(x, knots, values), x)
    np.testing.assert_array_equal(found, np.interp(x, knots, values))


def test_clipping_with_no_bounds_makes_a_copy():
    def f(x):
        clipped = np.clip(x, None, None)
        clipped += 1
        return x

    np.testing.assert_array_equal(run_traced("numpy", f, MATRIX), MATRIX)


def test_a_diagonal_follows_its_matrix():
    def f(x):
        matrix = np.outer(x, x)
        views = np.diag(matrix), matrix.diagonal()
        matrix[matrix > 1] = 0
        return np.stack(views)

    np.testing.assert_array_equal(run_traced("numpy", f, MATRIX), run_plain(f, MATRIX))


@pytest.mark.parametrize("capped", [lambda v: min(v, 2), lambda v: round(v)])
def test_booleans_that_may_be_pythons_are_not_added(capped):
    with pytest.raises(TraceError, match="booleans add up"):
        run_traced("numpy", lambda x: (capped(x[0]) >= 2) + (capped(x[1]) >= 2), MATRIX)
