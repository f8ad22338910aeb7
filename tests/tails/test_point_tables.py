"""What a search computes in the back end's memory is set beside NumPy's sums on the host."""

import numpy as np
import pytest
from scipy import special

from gpusim.engine.context import RunContext
from gpusim.engine.lane_summaries import ShortKernels
from gpusim.tails.point_tables import PointTable
from gpusim.tails.weighted_sums import ComponentFrames, MomentSums, RoundSums


def table_of(backend, *arrays):
    return PointTable.uploaded(ShortKernels(RunContext(1, backend, "float64", False)), *arrays)


def covariance_of(moments):
    return (moments.axes * moments.variances) @ moments.axes.T


def test_order_statistics_are_those_of_a_sort(backend):
    rng = np.random.default_rng(0)
    values = np.round(rng.standard_cauchy(1001), 1)
    values[:6] = np.nan, np.nan, np.inf, np.inf, -np.inf, 1e300
    table, ranked = table_of(backend, values, values), np.sort(values)[::-1]
    for count in (0, 1, 2, 3, 4, 5, 200, 500, 999, 1000):
        value, lower, reached = table.order_statistics([count]).read()[:, 0]
        np.testing.assert_equal(value, ranked[count])
        is_lower = ~np.isnan(values) if np.isnan(value) else values < value
        assert lower == values[is_lower].max(initial=-np.inf)
        assert reached == np.count_nonzero(~is_lower)


def test_a_weighted_order_statistic_is_numpys_weighted_quantile(backend):
    values, logs = np.random.default_rng(1).normal(size=(2, 700))
    weights = np.exp(logs)
    table = table_of(backend, values, values, logs - 900)
    found = table.weighted_order_statistic(np.log(0.3 * weights.sum()) - 900).read()[0, 0]
    assert found == np.quantile(values, 0.7, weights=weights, method="inverted_cdf")
    assert list(table.order_statistics([35, 630]).read()[0]) == list(np.sort(values)[[-36, -631]])


@pytest.mark.parametrize("size", [5, 128, 1001])
def test_each_member_is_cloned_in_proportion_to_its_weight(backend, size):
    rng = np.random.default_rng(2)
    values, logs = rng.normal(size=(2, size))
    scores = np.tile(np.arange(size), (4, 1))
    table = table_of(backend, scores, values, logs)._replace(level=np.median(values))
    clones = table.kernels.backend.download(table.running_totals(by_weight=True).resampled(3000))
    weights, chosen = np.exp(logs) * (values > table.level), clones[0].astype(int)
    assert np.abs(np.bincount(chosen, minlength=size) - 3000 * weights / weights.sum()).max() < 1
    assert (np.diff(chosen) >= 0).all()
    np.testing.assert_array_equal(clones[4:], [values[chosen], np.zeros(3000)])

    kept = weights > 0
    for found, whole in zip(table.sample(size), (scores, values, logs), strict=True):
        np.testing.assert_array_equal(found, whole[..., kept])
    assert table.sample(2)[0].shape == (4, 2)
    assert table._replace(level=np.inf).sample(2)[0].shape == (4, 0)


def test_a_level_that_is_chosen_on_the_device_selects_the_survivors(backend):
    scores = np.random.default_rng(3).normal(size=(4, 777))
    values, frames = scores.sum(axis=0), ComponentFrames(np.zeros((1, 4)), np.eye(4)[None])
    table = table_of(backend, scores, values)
    for threshold, level in ((np.inf, np.sort(values)[-101]), (0.5, 0.5)):
        sums = MomentSums(
            table._replace(level=threshold, ranked=table.order_statistics([100])), frames
        )
        kept, moments = scores[:, values > level], sums.moments()
        assert sums.total == kept.shape[1] == pytest.approx(moments.size)
        np.testing.assert_allclose(moments.mean, kept.mean(axis=1))
        np.testing.assert_allclose(covariance_of(moments), np.cov(kept, ddof=0))


def test_a_variance_keeps_its_digits_beside_ones_that_are_1e20_times_as_large(backend):
    rng = np.random.default_rng(4)
    axes = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    scores = 3 + axes @ (rng.normal(size=(4, 500)) * np.array([[1], [1], [1], [1e-10]]))
    frames = ComponentFrames(scores[:, :1].T, axes[None])
    found = MomentSums(table_of(backend, scores, scores[0]), frames).moments()
    spreads = np.linalg.svd(scores - scores.mean(axis=1, keepdims=True), compute_uv=False)
    np.testing.assert_allclose(np.sort(found.variances)[::-1], spreads**2 / 500, rtol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("dimension", [4, 40])
def test_a_rounds_sums_are_those_of_each_components_own_draws(backend, dimension):
    rng, size = np.random.default_rng(5), 3001
    centres, owners = 20 * np.eye(3, dimension), rng.integers(3, size=size)
    scores, values = rng.normal(size=(dimension, size)) + centres[owners].T, rng.normal(size=size)
    # The first component's weights are even enough, and the others' must be tempered.
    logs = rng.normal(size=size) * np.array([0.1, 3, 60])[owners] - 2000
    values[[7, 8]] = np.nan
    table = table_of(backend, scores, values, logs, owners)._replace(level=-0.5)
    axes = np.tile(np.eye(4), (3, 1, 1)) if dimension == 4 else None
    sums = RoundSums(table, None, ComponentFrames(centres, axes, 8, 90))

    hits = ~(values <= -0.5)
    assert sums.log_probability == pytest.approx(special.logsumexp(logs[hits], b=1 / size), 1e-12)
    assert sums.log_squares == pytest.approx(special.logsumexp(2 * logs[hits]), 1e-12)
    assert (sums.log_largest, sums.log_heaviest_nan) == (logs[hits].max(), logs[[7, 8]].max())
    assert sums.powers[0] == 1 > sums.powers[1] > sums.powers[2] > 0
    for number, power in enumerate(sums.powers):
        own, moments = hits & (owners == number), sums.moments(number)
        assert sums.counts[number] == own.sum()
        assert sums.log_masses[number] == pytest.approx(special.logsumexp(logs[own]), 1e-12)
        weights, sharper = (special.softmax(each * logs[own]) for each in (power, 2 * power))
        assert moments.size == pytest.approx(1 / (weights @ weights))
        assert moments.size >= 90
        assert power == 1 or 1 / (sharper @ sharper) < 90
        np.testing.assert_allclose(moments.mean, scores[:, own] @ weights)
        covariance = np.cov(scores[:, own], aweights=weights, ddof=0)
        if axes is None:
            np.testing.assert_allclose(moments.variances, np.diag(covariance))
        else:
            np.testing.assert_allclose(covariance_of(moments), covariance)


def test_a_round_with_no_hits_has_no_probability(backend):
    zeros = np.zeros(300)
    sums = RoundSums(table_of(backend, zeros, zeros, zeros, zeros)._replace(level=0.0))
    assert (sums.counts.sum(), sums.log_probability) == (0, -np.inf)
