"""The bootstrap against closed forms, enumeration and SciPy."""

import itertools
import math

import numpy as np
import pytest
import scipy.stats as st

from gpusim.bootstrap import resample, statistic

from ..problems.bootstrap_data import OTHER, RNG, X, Y, correlation
from ..support import STANDARD_ERRORS, assert_within_error, warns


def assert_exact_moments(found, values, chances):
    mean = chances @ values
    assert_within_error(found.bias, mean - found.value)
    assert_within_error(found.mse, chances @ (values - found.value) ** 2)
    spread = np.sqrt(chances @ (values - mean) ** 2)
    assert_within_error(found.std, spread, at_most=0.01 * spread)
    assert found.stderr == found.std.value


@pytest.mark.parametrize("rows", [21, 1000, 3000])
def test_the_moments_of_a_mean_and_a_variance(rows, dtype):
    x = np.sort(np.random.default_rng(rows).normal(size=rows))
    found = resample(lambda x: [x.mean(), x.var()], x, resamples=20_000, seed=1, dtype=dtype)
    assert found.value.tolist() == [x.mean(), x.var()]
    second, fourth = (np.mean((x - x.mean()) ** power) for power in (2, 4))
    of_variance = (rows - 1) * ((rows - 1) * fourth - (rows - 3) * second**2) / rows**3
    errors = np.sqrt([second / rows, of_variance])
    assert_within_error(found.bias, [0, -second / rows], at_most=0.008 * errors)
    assert_within_error(found.std, errors, at_most=0.007 * errors)


def test_a_median_has_its_exact_bootstrap_law():
    found = resample(np.median, X, resamples=40_000, seed=1)
    assert found.route == "traced"
    chances = np.diff(st.binom.sf(30, 61, np.arange(62) / 61))
    assert_exact_moments(found, np.sort(X), chances)


@pytest.mark.may_warn("few_rows")
def test_pairs_against_all_resamples():
    x, y = X[:5], Y[:5]
    rows = np.array(list(itertools.product(range(5), repeat=5)))
    options = {"paired": True, "resamples": 50_000, "method": "basic", "seed": 1}
    found = resample(lambda x, y: x @ y / y.sum(), (x, y), **options)
    values = np.vecdot(x[rows], y[rows]) / y[rows].sum(axis=1)
    assert_exact_moments(found, values, np.full(len(rows), 1 / len(rows)))


def pearson(x, y, axis):
    return st.pearsonr(x, y, axis=axis).statistic


@pytest.mark.may_warn("interval_too_short")
@pytest.mark.parametrize(
    ("ours", "theirs", "data", "paired"),
    [
        (np.std, np.std, (X,), False),
        (correlation, pearson, (X, Y), True),
        (
            lambda a, b: a.mean() / b.mean(),
            lambda a, b, axis: a.mean(axis) / b.mean(axis),
            (X, OTHER),
            False,
        ),
    ],
)
def test_against_scipy(ours, theirs, data, paired):
    found = resample(ours, data, paired=paired, resamples=30_000, seed=1)
    seeded = {"method": "basic", "random_state": np.random.default_rng(2)}
    other = st.bootstrap(data, theirs, paired=paired, n_resamples=30_000, **seeded)
    gap = abs(found.stderr - other.standard_error)
    assert gap < STANDARD_ERRORS * math.sqrt(2) * found.std.stderr
    assert st.ks_2samp(found.replicates, other.bootstrap_distribution).pvalue > 1e-4
    # Given our replicates, SciPy must find our very intervals.
    other.bootstrap_distribution = found.replicates
    for method, level in itertools.product(("percentile", "basic", "bca"), (0.8, 0.95)):
        options = {"method": method, "confidence_level": level, "bootstrap_result": other}
        expected = st.bootstrap(data, theirs, paired=paired, n_resamples=0, **options)
        assert found.ci(level, method=method) == pytest.approx(
            expected.confidence_interval, rel=1e-9
        )


def test_a_jackknife_in_groups_finds_the_acceleration_of_sorted_data():
    x = np.sort(RNG.gamma(0.1, size=9001))
    found = resample(np.mean, x, resamples=1000, seed=1)
    assert found.n == 1000 + 1801
    exact = st.skew(x) / (6 * math.sqrt(len(x)))
    assert found._interval.components[0].acceleration == pytest.approx(exact, abs=0.1 * exact)


@pytest.mark.may_warn("interval_too_short")
@pytest.mark.parametrize("kept_words", [100, 10])
def test_rows_are_uniform_and_independent(kept_words, monkeypatch):
    """Rows that come from one word are among these pairs."""
    monkeypatch.setattr(statistic, "_MOST_KEPT_WORDS", kept_words)
    data = (np.arange(20), np.arange(24))
    options = {"resamples": 8000, "method": "percentile", "seed": 1}
    with warns("biased_bootstrap"):
        rows = resample(lambda a, b: np.append(a, b), data, **options).replicates.astype(int)
    sizes, pvalues = np.repeat([20, 24], [20, 24]), []
    for i, j in itertools.combinations(range(44), 2):
        counts = np.bincount(rows[:, i] * sizes[j] + rows[:, j], minlength=sizes[i] * sizes[j])
        pvalues.append(st.chisquare(counts).pvalue)
    assert min(pvalues) > 1e-3 / len(pvalues)
    assert st.kstest(pvalues, "uniform").pvalue > 1e-3


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
def test_intervals_cover():
    rng, trials = np.random.default_rng(1), 300
    found = [
        resample(np.mean, rng.gamma(4, size=200), resamples=1000, seed=s) for s in range(trials)
    ]
    for method in ("percentile", "basic", "bca"):
        covered = np.mean(
            [low < 4 < high for low, high in (f.ci(0.8, method=method) for f in found)]
        )
        assert abs(covered - 0.8) < 3 * math.sqrt(0.8 * 0.2 / trials)


def test_the_expanded_interval_of_a_symmetric_mean_is_students():
    x = st.norm.ppf((np.arange(20) + 0.5) / 20)
    found = resample(np.mean, x, resamples=100_000, seed=1)
    assert found.ci() == pytest.approx(st.t.interval(0.95, 19, scale=st.sem(x)), rel=0.02)
    with warns("interval_too_short", about="20 .*'bca'"):
        assert found.ci(method="bca")[1] < 0.93 * found.ci()[1]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
@pytest.mark.parametrize("sign", [1, -1])
def test_the_expanded_interval_covers_where_a_few_rows_hold_the_variance(sign):
    rng, statistic = np.random.default_rng(3), lambda x: sign * x.var()
    found = [
        resample(statistic, rng.exponential(size=50), resamples=500, seed=s) for s in range(200)
    ]
    expanded, bca = (
        sum(not low < sign < high for low, high in (each.ci(method=method) for each in found))
        for method in ("expanded", "bca")
    )
    assert expanded <= st.binom.isf(0.01, len(found), 0.05) < bca


@pytest.mark.parametrize("sign", [1, -1])
def test_with_heavy_tails_the_expanded_interval_ends_where_halls_statistic_is_critical(sign):
    x = sign * np.repeat([0.0, 1, 10], [150, 46, 4])
    with warns("few_rows"):
        found = resample(np.mean, x, seed=1)
    t = (found.value - found.ci()[sign > 0]) / found.stderr
    skewness, freedom = st.skew(x) / math.sqrt(x.size), 2 * x.size / st.kurtosis(x, fisher=False)
    transformed = t + skewness * t**2 / 3 + skewness**2 * t**3 / 27 + skewness / 6
    assert transformed == pytest.approx(-sign * st.t.ppf(0.975, freedom))


@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
def test_the_interval_of_a_high_correlation_stays_below_one():
    for seed in range(40):
        x, noise = np.random.default_rng(seed).normal(size=(2, 20))
        assert resample(correlation, (x, x + noise / 3), paired=True, seed=seed).ci()[1] < 1


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
def test_basic_intervals_for_a_median_seldom_miss_without_a_warning():
    rng, options = np.random.default_rng(2), {"resamples": 1000, "method": "basic"}
    found = [resample(np.median, rng.exponential(size=41), seed=s, **options) for s in range(150)]
    misses = [each for each in found if not each.ci()[0] < math.log(2) < each.ci()[1]]
    assert len(misses) > 0.1 * len(found)
    assert sum(not each.warnings for each in misses) < 0.05 * len(found)
