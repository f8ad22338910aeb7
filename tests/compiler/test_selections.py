"""Selections by a mask that depends on the point give what they give on plain arrays."""

import numpy as np
import pytest
import scipy.stats as st
from scipy import special

import gpusim as gs
from gpusim.compiler.ir.graph import TraceError

from ..support import assert_within_error, run_traced
from .comparisons import (
    assert_as_plain,
    assert_fails_where_plain_raises,
    assert_gradient_as_differences,
    graph_size,
    joined,
)

RNG = np.random.default_rng(0)
DATA = RNG.normal(size=40)
TABLE = RNG.normal(size=(6, 3))
COUNTS = np.array([3, 0, 5, 1, 2, 4])
# Each of these has at least two positive numbers and one negative one.
POINTS = np.array([RNG.permutation(p * [1, 1, -1, *np.sign(RNG.normal(size=3))]) for p in
                   abs(RNG.normal(size=(21, 6)))])  # fmt: skip
# These select nothing, everything and one element, and hold NaN and infinities on either side.
AWKWARD = np.array(
    [
        [-1, -2, -3, -4, -5, -6],
        [1, 2, 2, 4, 5, 6],
        [-1, 0, 3, -4, -5, -6],
        [np.nan, 1, -np.inf, 2, 0, 3],
        [1, np.inf, -1, 2, np.nan, 3],
    ]
)


def two_pieces(x):
    out = np.zeros(6)
    is_positive = x > 0
    out[is_positive] = np.log(x[is_positive]) * DATA[:6][is_positive]
    out[~is_positive] += np.sqrt(1 - x[~is_positive])
    out[x > 1] *= x[0]
    return out


def rows_and_columns(x):
    table = TABLE * x[0]
    table[x > 0] = table[x > 0] ** 2 + TABLE[0]
    table[x < 0, 1] = x[x < 0]
    table[:, x[:3] > 0] -= 1
    table[table > 1] = np.sqrt(table[table > 1])
    table[x > 0.5] = TABLE[1]
    return table


def through_positions(x):
    out, table = x.copy(), TABLE * x[1]
    places = np.where(x > 0)[0]
    out[places] = np.exp(x[places])
    out[np.flatnonzero(np.diff(x) > 0) + 1] += 2
    table[np.nonzero(table < 0)] = 0
    return np.append(out, table)


def changing_the_selection(x):
    kept = x[x > 0]
    alias = kept
    kept -= 0.5
    kept[kept < 0] = 0.25
    kept.sort()
    return [alias.cumsum().sum(), x.sum()]


def by_functions(x):
    out = np.zeros(6)
    np.putmask(out, x > 0, np.log(x))
    np.copyto(out, x[0], where=x < -1)
    return out


def whole_numbers(x):
    counts = COUNTS.copy()
    counts[x > 0] = 2.7 * COUNTS[x > 0]
    counts[x < -1] += 1
    return counts


def with_branch(x):
    kept = x[x > 0]
    if len(kept) == 0:
        return -1.0
    return kept.max() + kept[0]


def first_passage(x):
    (crossings,) = np.nonzero(np.cumsum(x) > 1)
    return crossings[0] if crossings.size else 99


ALWAYS = {
    "sums": [
        lambda x: [x[x > 0].sum(), x[x > 0].prod(), np.mean(x[x > 0]), sum(x[x > 0], 2.0)],
        lambda x: [x[x > 0].var(), np.std(x[x > 0], ddof=1), np.linalg.norm(x[x > 0])],
        lambda x: np.log(DATA[x[0] - 1 < DATA] - x[0] + 1).sum(),
        lambda x: np.log(x[x > 0] * COUNTS[x > 0] + x[x > 0]).sum(),
        lambda x: [special.gammaln(x[x > 0]).sum(), special.logsumexp(x[x > 0])],
        lambda x: special.xlogy(COUNTS[x > 0], x[x > 0]).sum(),
        lambda x: [x[x > 0] @ x[x > 0], np.dot(COUNTS[x > 0], x[x > 0])],
        lambda x: np.where(x[x > 0] > 1, x[x > 0], x[0]).clip(-1, 2).sum(),
        lambda x: x[x > 0][x[x > 0] < 1].sum(),
        lambda x: [
            x[x > 0].max(initial=0.5),
            np.min(x, where=x > 0, initial=2),
            x.std(where=x > 0),
        ],
        lambda x: [np.log(x).sum(where=x > 0), *np.mean(TABLE, 0, where=x[:, None] > 0)],
        lambda x: np.concatenate([[1.0], x[x > 0], x[x < -1]]).cumsum().sum(),
        lambda x: np.interp(x[x > 0], [0, 1, 9], [0, 2, 3]).sum(),
        lambda x: np.sqrt(x[x < 0] + 0j).sum(),
    ],
    "counts": [
        lambda x: [len(x[x > 0]), x[x > 0].size, TABLE[x > 0].size, TABLE.T[:, x > 0].shape[1]],
        lambda x: [(x[x > 0] > 1).any(), np.all(x[x > 0] > 1), any(x[x > 0] > 1), all(x[x > 0])],
        lambda x: [np.count_nonzero(COUNTS[x > 0]), COUNTS[x > 0].sum(), len(np.where(x > 0)[0])],
        lambda x: [max(x[x > 0], default=-1.0), len(np.argwhere(x[0] < TABLE))],
        lambda x: DATA[COUNTS[x > 0] * 7].sum(),
        lambda x: [np.take(DATA, np.flatnonzero(x > 0)).sum(), np.compress(x > 0, COUNTS).sum()],
        lambda x: [np.outer(x[x > 0], COUNTS).sum(), np.flip(x[x > 0]).cumsum().sum()],
        lambda x: [np.searchsorted(np.sort(x[x > 0]), 0.7), np.histogram(x[x > 0], [0, 1])[0][0]],
        lambda x: np.select([x[x > 0] > 1], [x[x > 0]], 3).sum(),
        with_branch,
        first_passage,
    ],
    "tables": [
        lambda x: TABLE[x > 0].mean(axis=0),
        lambda x: [TABLE[x > 0, 0].sum(), TABLE.T[:, x > 0].var(), TABLE[x[0] < TABLE].sum()],
        lambda x: np.exp(TABLE[x > 0] @ x[:3]).sum(),
        lambda x: TABLE[x > 0].T @ (TABLE[x > 0] * x[x > 0][:, None]),
        lambda x: (TABLE * x[0])[x > 0].max(axis=1).sum(),
        lambda x: np.column_stack([x[x > 0], np.ones_like(x[x > 0])]).sum(0, keepdims=True),
        lambda x: DATA[:36].reshape(2, 3, 6)[1, :, x > 0].sum(axis=0),
        lambda x: TABLE[np.where(x > 0)[0], 1:].sum(axis=0),
    ],
    "assignments": [
        two_pieces,
        rows_and_columns,
        through_positions,
        changing_the_selection,
        whole_numbers,
        by_functions,
        lambda x: np.piecewise(x, [x < -1, x > 0], [lambda v: v**2, np.log, 3.0]),
        lambda x: np.piecewise(x[0], [x[0] > 0], [np.sqrt, lambda v: -v]),
    ],
    "order": [
        lambda x: [np.median(x[x > 0]), np.median(DATA[np.tanh(x[0]) < DATA])],
        lambda x: [
            np.sort(x[x > 0])[-2:].sum(),
            x[x > 0][::2].sum(),
            x[x > 0][:0:-1].cumsum().sum(),
        ],
        lambda x: [(np.diff(x[x > 0]) ** 2).sum(), (x[x > 0][1:] * x[x > 0][:-1]).sum()],
        lambda x: np.trapezoid(x[x > 0], np.arange(6.0)[x > 0]),
    ],
}
UNLESS_EMPTY = [
    lambda x: [x[x > 0].max(), np.min(x[x > 0]), max(x[x > 0]), min(COUNTS[x > 0])],
    lambda x: [x[x > 0][0], x[x > 0][-1], x[x > 0][1], x[x > 0][-2], TABLE[x > 0][0, 1]],
    lambda x: [x[x > 0].argmax(), np.argmin(x[x > 0]), np.where(x > 0)[0][-1]],
    lambda x: np.average(x[x > 0], weights=COUNTS[x > 0] + 1),
    lambda x: np.percentile(x[x > 0], [10, 50, 100]),
    lambda x: DATA[:6][x > 0][np.argsort(x[x > 0])][0],
    lambda x: np.cov(x[x > 0], DATA[:6][x > 0]),
]


@pytest.mark.parametrize("family", ALWAYS)
def test_selections_equal_plain_ones(backend, family):
    assert_as_plain(backend, joined(ALWAYS[family]), np.concatenate([POINTS, AWKWARD]))


def test_extremes_and_elements(backend):
    assert_as_plain(backend, joined(UNLESS_EMPTY), POINTS)


@pytest.mark.parametrize("family", [*ALWAYS, "unless empty"])
def test_gradients_pass_through_kept_elements_only(family):
    cases = ALWAYS.get(family, UNLESS_EMPTY)
    assert_gradient_as_differences("numpy", joined(cases), POINTS[:3])


def test_gradient_is_clear_of_nan_in_data_that_is_masked_out(backend):
    design = np.column_stack([DATA, DATA**2])
    design[DATA < -1] = np.nan

    def likelihood(x):
        is_kept = np.tanh(x[2]) < DATA
        return np.log1p((design[is_kept] @ x[:2]) ** 2).sum() + np.sqrt(x[x > 0]).mean()

    assert_gradient_as_differences(backend, likelihood, POINTS[:4])


def test_single_precision(backend):
    assert_as_plain(backend, joined(ALWAYS["sums"]), POINTS.astype(np.float32), 1e-4)


def test_pythons_extremes_keep_a_nan_only_if_it_is_first():
    points = np.array([[np.nan, 1, 2, -1], [-1, np.nan, 1, 2], [1, np.nan, 2, -1]])
    cases = [lambda x: [max(x[~(x < 0)]), min(x[~(x < 0)]), x[~(x < 0)].max()]]
    assert_as_plain("numpy", joined(cases), points)


@pytest.mark.parametrize(
    ("function", "error"),
    [
        (lambda x: x[x > 0].max(), ValueError),
        (lambda x: min(x[x > 0]), ValueError),
        (lambda x: x[x > 0].argmin(), ValueError),
        (lambda x: x[x > 0][0], IndexError),
        (lambda x: x[x > 0][-2], IndexError),
        (lambda x: np.where(x > 0)[0][0], IndexError),
        (lambda x: DATA[:5][COUNTS[x > 0]].sum(), IndexError),
        (lambda x: 1 / len(x[x > 0]), ZeroDivisionError),
        (lambda x: np.average(x[x > 0], weights=x[x > 0]), ZeroDivisionError),
    ],
)
def test_a_failure_is_where_numpy_raises(function, error):
    assert_fails_where_plain_raises(function, np.concatenate([POINTS, AWKWARD]), error)


def test_integers_that_are_masked_out_do_not_overflow():
    large = np.array([2, 2**40, 3, 4, 5, 6])
    assert_as_plain("numpy", lambda x: (large[large < 9 + x[0]] ** 2).sum(), POINTS)


def test_the_exception_reaches_the_user_or_a_handler():
    def guarded(x):
        try:
            return x[x > 0].min()
        except ValueError:
            return -1.0

    assert_as_plain("numpy", guarded, AWKWARD)
    with pytest.raises(ValueError, match="zero-size array"):
        gs.expectation(lambda x: x[x > -1].max() > 0, [st.norm()] * 3, n=20_000, seed=1)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[x > 0],
        lambda x: (x[x > 0] + x[x > 1]).sum(),
        lambda x: (x[x > 0] + x[x >= 0]).sum(),
        lambda x: (x[x > 0] + x).sum(),
        lambda x: (x[x > 0][:, None] - x[x > 0]).sum(),
        lambda x: x[x > 0] @ x,
        lambda x: x[x > 0].sum(where=True),
        lambda x: np.unique(x[x > 0]).sum(),
        lambda x: x[x > 0].reshape(2, -1).sum(),
    ],
)
def test_what_needs_the_unknown_size_is_refused(function):
    with pytest.raises(TraceError):
        run_traced("numpy", function, POINTS)


def test_a_mask_that_is_changed_is_another_mask():
    def f(x):
        mask = x > 0
        first = x[mask]
        mask[0] = True
        return (first + x[mask]).sum()

    with pytest.raises(TraceError, match="same mask"):
        run_traced("numpy", f, POINTS)


def test_the_graph_does_not_grow_with_the_data():
    def excesses(rows):
        data = RNG.normal(size=rows)
        return lambda u: (data[data > u] - u).std() + data[data > u][0]

    assert graph_size(excesses(100), ()) == graph_size(excesses(10_000), ())


def test_sum_of_the_positive_parts(backend):
    estimate = gs.expectation(
        lambda x: x[x > 0].sum(), [st.norm()] * 20, n=50_000, seed=1, backend=backend
    )
    assert_within_error(estimate, 20 * st.norm.pdf(0), at_most=0.02)
