"""Back ends, routes, memory, Ctrl-C, warnings and bad input."""

import math
import re
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

import gpusim as gs
from gpusim.bootstrap import resample
from gpusim.compiler.lowering.lower import lower

from ..by_numba import opaque
from ..problems.bootstrap_data import OTHER, X, Y, correlation
from ..support import as_plain, warns

OPTIONS = {"resamples": 1000, "seed": 1}


def test_back_ends_agree(backend):
    def both(x, y):
        return correlation(x, y), np.median(x)

    found, expected = (
        resample(both, (X, Y), paired=True, backend=name, **OPTIONS) for name in (backend, "numpy")
    )
    np.testing.assert_allclose(found.replicates, expected.replicates, rtol=1e-12)
    np.testing.assert_allclose(found.ci(), expected.ci(), rtol=1e-12)


def test_many_rows_are_read_four_to_a_block_from_one_table(backend, dtype, monkeypatch):
    """Against NumPy on the very rows that were drawn, of which the last block has only three."""
    monkeypatch.setattr("gpusim.bootstrap.statistic._MOST_KEPT_WORDS", 100)
    monkeypatch.setattr("gpusim.bootstrap.statistic._MOST_NUMBERS_APART", 100)
    table = np.random.default_rng(0).uniform(1, 2, (203, 3))
    options = {"resamples": 40, "method": "percentile", "seed": 1}

    def statistic(pairs, z):
        return pairs[:, 0].std(), pairs[:, 1] @ z, np.sum(pairs * pairs), np.cumsum(z)[100]

    with warnings.catch_warnings(action="ignore", category=gs.MonteCarloWarning):
        rows = resample(lambda x: x, np.arange(203), backend="numpy", **options).replicates
        data = (table[:, :2], table[:, 2])
        found = resample(statistic, data, paired=True, backend=backend, dtype=dtype, **options)
    expected = [statistic(each[:, :2], each[:, 2]) for each in table[rows.astype(int)]]
    np.testing.assert_allclose(found.replicates, expected, rtol=100 * np.finfo(dtype).eps)


def test_more_resamples_only_add_to_them():
    longer = resample(np.mean, X, resamples=1500, seed=1).replicates
    np.testing.assert_array_equal(longer[:1000], resample(np.mean, X, **OPTIONS).replicates)


@pytest.mark.long
@pytest.mark.may_warn("compiled_by_numba", "interval_too_short", "few_rows")
def test_every_route_gives_the_same_answer():
    def in_numba(table, other, power):
        return math.pow(table[:, 0].sum() / table[:, 1].sum(), power) - opaque(other[0])

    def in_python(table, other, power):
        return np.divide(*map(math.fsum, as_plain(table).T)) ** power - other[0]

    def in_batches(tables, others, power):
        return np.divide(*np.einsum("bij->jb", as_plain(tables))) ** power - others[:, 0]

    def traced(tables, others, power):
        return (tables[..., 0].sum(-1) / tables[..., 1].sum(-1)) ** power - others[..., 0]

    def run(statistic, **options):
        data = (np.column_stack([X, Y]), OTHER)
        options |= {"resamples": 400, "method": "percentile", "seed": 1}
        return resample(statistic, data, args=(2.0,), **options)

    expected, found = run(traced), [run(traced, vectorized=True), run(in_numba)]
    with warns("plain_python"):
        found += [run(in_python), run(in_batches, vectorized=True)]
    assert [each.route for each in found] == ["traced", "numba", "python", "python"]
    for each in found:
        np.testing.assert_allclose(each.replicates, expected.replicates, atol=1e-12)


def test_python_is_warned_of_once_and_gives_the_same_bca_interval():
    with pytest.warns(gs.MonteCarloWarning) as caught:
        found = resample(lambda x: math.fsum(as_plain(x)), X, **OPTIONS)
    assert len(caught) == len(found.warnings) == 1
    assert found.ci() == pytest.approx(resample(np.sum, X, **OPTIONS).ci())


def test_columns_masks_and_integers_keep_their_types():
    frame = pd.DataFrame({"x": X, "is_high": Y > 5, "group": np.arange(61) % 2})[::-1]
    seen = set()

    def statistic(x, is_high, group):
        seen.add((x.dtype.kind, is_high.dtype.kind, group.dtype.kind))
        x.sort()
        return x[5:-5].mean() + np.mean(~is_high & (group >> 0 == 1))

    found = resample(statistic, (frame.x, frame.is_high, frame.group), paired=True, **OPTIONS)
    assert (seen, found.route) == ({("f", "b", "i")}, "traced")
    np.testing.assert_array_equal(frame.x, X[::-1])


@pytest.mark.may_warn("few_resamples")
def test_memory_does_not_grow_with_resamples_times_rows(monkeypatch):
    x, peaks = np.random.default_rng(0).normal(size=5000), []
    for resamples in (100, 100, 20_000):
        tracemalloc.start()
        resample(np.std, x, resamples=resamples, method="basic", seed=1, backend="cpu")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 200 * 20_000
    # Nor, with many rows, does that of a lane grow with them.
    backend, routines = gs.backends.select("cpu"), []
    compile_ = backend.compile
    monkeypatch.setattr(backend, "compile", lambda each: routines.append(each) or compile_(each))
    resample(np.std, np.tile(x, 8), resamples=32, seed=1, backend="cpu")
    assert len(routines) == 2
    assert max(buffer.size for each in routines for buffer in lower(each).buffers) <= 16
    # Each of the two passes makes a block once, for four rows.
    loops = [loop for each in routines for loop in lower(each).body.loops()]
    blocks = [loop.trips.attr for loop in loops for value in loop.values if value.op == "philox"]
    assert blocks == [10_000] * 2


def test_ctrl_c_keeps_the_resamples_so_far(interrupt_at):
    expected = resample(np.mean, X, resamples=3072, seed=1)
    interrupt_at(3000)
    with warns("interrupted", about="3,072"):
        found = resample(np.mean, X, resamples=1e6, seed=1)
    assert found.interrupted
    assert found.ci() == expected.ci()


def test_an_exception_on_a_resample_reaches_the_caller():
    def statistic(x):
        if x.mean() > X.mean() + 0.45:
            raise OverflowError("too large")
        return x.mean()

    with pytest.raises(OverflowError, match="too large"):
        resample(statistic, X, seed=1)


RARE = np.arange(61) < 3


@pytest.mark.parametrize(
    ("statistic", "data", "options", "code", "fact"),
    [
        (np.mean, np.full(30, 0.1), {}, "degenerate_bootstrap", "zero"),
        (np.max, X, {}, "degenerate_bootstrap", "6.%"),
        (np.median, np.round(X), {}, "degenerate_bootstrap", "%"),
        (np.mean, X[:8], {}, "few_rows", "8 rows"),
        (np.mean, np.append(X, 100), {}, "few_rows", "1 of the 62"),
        (np.mean, np.append(X, 100), {"method": "percentile"}, "few_rows", "1 of the 62"),
        (np.std, X, {"method": "bca"}, "interval_too_short", "'bca'"),
        (lambda x: np.sum(np.diff(np.sort(x)) > 0), X, {}, "biased_bootstrap", "lower on 100%"),
        (
            lambda x, on: x @ on / on.sum(),
            (X, RARE),
            {"paired": True},
            "invalid_values",
            "NaN on 4.. of 10,000",
        ),
        (
            lambda x, on: x.sum() / on.sum(),
            (X, RARE),
            {"paired": True},
            "invalid_values",
            "infinite on 4.. of",
        ),
        (lambda x: [x.mean(), 1, 2], X, {}, "degenerate_bootstrap", r"statistic\[1\] .* 1 more"),
        (np.mean, X, {"resamples": 100}, "few_resamples", "95%"),
        (np.mean, X + 1e7, {"dtype": "float32"}, "rounding", "float64"),
        (lambda x: x.mean() / (len(x) - 60), X, {}, "jackknife_not_finite", "BCa"),
    ],
)
def test_warnings_are_raised(statistic, data, options, code, fact):
    with pytest.warns(gs.MonteCarloWarning) as caught:
        found = resample(statistic, data, seed=1, backend="numpy", **options)
    assert found.warnings == tuple(str(each.message) for each in caught)
    assert any(w.code == code and re.search(fact, w) for w in found.warnings), found.warnings
    assert not np.isnan([*found.ci(), found.stderr, found.bias.value]).any()


@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
def test_a_statistic_as_long_as_the_data_gets_only_intervals_that_need_no_jackknife():
    skewed = np.exp(2 * X)
    options = {"backend": "numpy", **OPTIONS}
    found = resample(np.cumsum, skewed, method="percentile", **options)
    assert np.shape(found.ci()) == (2, len(X))
    with pytest.raises(ValueError, match="fewer rows, where it gives 60 numbers, not 61"):
        resample(np.cumsum, skewed, **options)


def test_a_level_beyond_the_resamples_warns_when_it_is_asked_for():
    found = resample(np.mean, X, method="percentile", **OPTIONS)
    found.ci(0.98)
    with warns("few_resamples", about="99.9%"):
        found.ci(0.999)
    with pytest.raises(ValueError, match="needs the jackknife"):
        found.ci(method="bca")


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_the_scale_of_the_data_does_not_matter(scale):
    found, expected = (resample(np.mean, X * each, **OPTIONS) for each in (scale, 1))
    for measure in (lambda f: f.ci(), lambda f: f.stderr, lambda f: f.std.stderr):
        np.testing.assert_allclose(np.divide(measure(found), scale), measure(expected), rtol=1e-9)


@pytest.mark.parametrize(
    ("statistic", "data", "options", "message"),
    [
        (correlation, (X, Y), {}, "paired=True"),
        (correlation, (X, OTHER), {"paired": True}, r"\[61, 37\]"),
        (correlation, [X, Y], {}, "give a tuple"),
        (X, np.mean, {}, "the statistic comes first"),
        (np.mean, [1.0], {}, "from 2 to"),
        (np.mean, ["a", "b"], {}, "real numbers"),
        (np.mean, [[1, 2], [3]], {}, "differ in length"),
        (np.mean, np.append(X, np.nan), {}, "drop the rows that are not finite"),
        (np.mean, np.ma.masked_less(X, 1), {}, "masked"),
        (lambda x: x @ Y, X, {}, "Use method='percentile'"),
        (lambda x: np.random.choice(x), X, {}, "its own random numbers"),
        (np.mean, (X, OTHER), {}, "an argument for each of the 2 samples"),
        (np.mean, X, {"method": "BC"}, "method must be one of"),
        (np.mean, X, {"resamples": 1e14}, "would need"),
    ],
)
def test_bad_input_names_its_cause(statistic, data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        resample(statistic, data, **options)


def test_tables_go_by_position_and_pairs_by_one_index():
    frame = pd.DataFrame({"x": X, "y": Y, "is_high": X.mean() < X})
    found = resample(lambda rows: rows[:, 2].mean(), frame, **OPTIONS)
    assert found.value == pytest.approx(frame.is_high.mean())
    with pytest.raises(IndexError) as caught:
        resample(lambda rows: rows["x"].mean(), frame, **OPTIONS)
    assert "by position" in caught.value.__notes__[-1]
    with pytest.raises(ValueError, match="different indexes"):
        resample(correlation, (frame.x, frame.y.sort_values()), paired=True, **OPTIONS)
