"""Python's `sorted`, and NumPy's functions that rank, bin or skip NaN, act as on plain arrays."""

from collections import namedtuple

import numpy as np
import pytest

from gpusim.compiler.ir.graph import TraceError

from ..support import run_traced
from .comparisons import (
    assert_as_plain,
    assert_fails_where_plain_raises,
    assert_gradient_as_differences,
    joined,
)

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(19, 6))
TIED = np.round(RNG.normal(size=(19, 6)))
WITH_NAN = np.where(RNG.random((19, 6)) < np.linspace(0, 1, 19)[:, None], np.nan, TIED)
DATA = RNG.normal(size=30)
Job = namedtuple("Job", "due cost")

SORTED = [
    lambda x: sorted(x),
    lambda x: sorted([x[0], 0.5, x[1], 2], reverse=True),
    lambda x: sorted(v * v for v in x)[-2:],
    lambda x: sorted(x, key=abs),
    lambda x: sorted(x, key=abs, reverse=True),
    lambda x: sorted(zip(x[:3], x[3:], range(3), strict=True)),
    lambda x: sorted(enumerate(x), key=lambda pair: (pair[1] > 0, -abs(pair[1])), reverse=True),
    lambda x: [job.cost for job in sorted(Job(x[i], x[i + 3]) for i in range(3))],
    lambda x: sorted(x.reshape(3, 2), key=lambda row: row[1]),
    lambda x: sorted(x[:3] + 1j * x[3:], key=lambda z: z.imag),
    lambda x: np.copysign(1, sorted(x, reverse=True)),
]
RANKS_AND_BINS = [
    lambda x: [np.partition(x, 2)[2], np.partition(x, -2)[-2:].sum(), x[np.argpartition(x, 4)[4]]],
    lambda x: np.lexsort((x[:3], x[3:])),
    lambda x: [np.digitize(x, [-1, 0, 1]), np.digitize(x, [1, 0, 0, -2], right=True)],
    lambda x: [np.isin(x, [0, 2]), np.isin(x, np.arange(-40, 1, 2), invert=True)],
    lambda x: [np.isclose(x, x[0]), np.isclose(x, 1, atol=1), np.isclose(x, x[1], equal_nan=True)],
    lambda x: [np.allclose(x[:2], 0, atol=1), np.array_equal(x[:2], x[2:4])],
    lambda x: np.histogram(x, [-2, -1, 0, 1])[0],
    lambda x: np.histogram(x, 4, (-2, 2), weights=DATA[:6])[0],
    lambda x: np.histogram(x, [-9, 0, 1, 9], density=True)[0],
]
SKIPPING_NAN = [
    lambda x: [np.nanmin(x), np.nanmax(x), np.nanmean(x), np.nanprod(x), np.nanmedian(x)],
    lambda x: [np.nanvar(x), np.nanstd(x, ddof=1), np.nanpercentile(x, 30)],
    lambda x: [f(x.reshape(2, 3), axis=1) for f in (np.nanmax, np.nanmean, np.nanmedian)],
    lambda x: np.nancumsum(x),
]


def test_sorted_is_stable_with_keys_and_tuples(backend):
    assert_as_plain(backend, joined(SORTED), np.concatenate([POINTS, TIED]))


def test_sorted_gives_a_list_of_the_same_kinds_of_number():
    def f(x):
        low, high = sorted([x[0], 0.0])
        return 1 / low + len(sorted(x) + sorted([low, high]))

    assert_fails_where_plain_raises(f, POINTS, ZeroDivisionError)


def test_sorted_fails_rather_than_guess_where_a_nan_goes():
    points = np.array([[2, np.nan, 1, 0], [2, 3, 1, 0], [2, 3, 1, np.nan]])
    found = run_traced("numpy", lambda x: sorted(x[:3])[0], points)
    np.testing.assert_array_equal(found, [np.nan, 1, 1])
    # A NaN that only rides along is never compared.
    found = run_traced("numpy", lambda x: sorted(zip(x[:3], x[:0:-1], strict=True))[0][0], points)
    np.testing.assert_array_equal(found, [np.nan, 1, 1])
    assert_as_plain("numpy", joined([lambda x: sorted(x[:2])]), WITH_NAN)


def test_sorted_refuses_items_that_it_cannot_move():
    with pytest.raises(TraceError, match="sorted can move only"):
        run_traced(
            "numpy",
            lambda x: len(sorted(zip(x, "abcdef", strict=True), key=lambda p: p[0])),
            POINTS,
        )


def test_ranks_and_bins(backend):
    assert_as_plain(backend, joined(RANKS_AND_BINS), np.concatenate([POINTS, TIED, WITH_NAN]))


def test_traced_bins_must_be_in_order():
    assert_as_plain("numpy", lambda x: np.digitize(DATA, x[0] * np.arange(4)), POINTS)
    assert_fails_where_plain_raises(lambda x: np.digitize(0.0, x[:3]), POINTS, ValueError)


def test_reductions_that_skip_nan(backend):
    assert_as_plain(backend, joined(SKIPPING_NAN), np.concatenate([POINTS, WITH_NAN]))
    assert_fails_where_plain_raises(lambda x: np.nanargmax(x), WITH_NAN, ValueError)


def test_gradients():
    holes = np.array([1, np.nan, 1, 1, 1, np.nan])
    skipping = [lambda x, case=case: case(x * holes) for case in SKIPPING_NAN]
    assert_gradient_as_differences("numpy", joined([*SORTED, *skipping]), POINTS[:3])
