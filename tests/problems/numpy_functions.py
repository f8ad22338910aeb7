"""These NumPy expressions are checked for their values and for their gradients."""

import functools

import numpy as np
from numpy import array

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
