import numpy as np
import pytest
from scipy import stats

from gpusim import diagnostics

from ..support import STANDARD_ERRORS, warns
from .series import ar1, variance_of_mean

REPEATS = 500


def assert_share(events, expected):
    error = np.sqrt(expected * (1 - expected) / events.size)
    assert abs(events.mean() - expected) < STANDARD_ERRORS * error


def assert_average(values, exact):
    error = values.std(axis=-1, ddof=1) / np.sqrt(values.shape[-1])
    assert np.all(np.abs(values.mean(axis=-1) - exact) <= STANDARD_ERRORS * error + 1e-12)


@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
@pytest.mark.parametrize(
    ("phi", "chains", "draws", "method"),
    [
        (0.8, 1, 4000, "batch_means"),
        (0.8, 1, 4000, "lag_window"),
        (0.9, 4, 1000, "lag_window"),
        (0.9, 4, 100, "lag_window"),
        (-0.7, 2, 1000, "lag_window"),
        (0.9, 4, 200, "chains"),
        (0.9, 64, 20, "auto"),
    ],
)
def test_intervals_cover(phi, chains, draws, method):
    found = diagnostics.mean_interval(ar1(phi, chains, draws, REPEATS), level=0.9, method=method)
    assert_share((found.low < 0) & (found.high > 0), 0.9)
    assert_average(found.stderr**2, variance_of_mean(phi, chains, draws))


def test_intervals_from_whole_chains_and_batches_are_students():
    draws = ar1(0.0, 2, 400)
    for means, options in [
        (draws.mean(axis=1), {"method": "chains"}),
        (draws.reshape(10, 80).mean(axis=1), {"method": "batch_means", "batches": 5}),
    ]:
        found = diagnostics.mean_interval(draws, **options)
        expected = stats.ttest_1samp(means, 0).confidence_interval(0.95)
        assert (found.low, found.high) == pytest.approx(tuple(expected))


@pytest.mark.parametrize(
    ("call", "options"),
    [
        (diagnostics.mean_interval, {"method": "batch_means"}),
        (diagnostics.mean_interval, {"method": "lag_window"}),
        (diagnostics.integrated_time, {}),
        (diagnostics.stationarity, {}),
    ],
)
def test_a_chain_too_short_for_its_memory_gets_a_warning(call, options):
    with warns("autocorrelation_too_long"):
        call(ar1(0.99, 1, 1000), **options)


def test_autocorrelation_is_unbiased_in_many_short_chains():
    found = diagnostics.autocorrelation(ar1(0.9, 2000, 30, 20), max_lag=29)
    assert_average(found, 0.9 ** np.arange(30))


def test_autocorrelation_is_the_plain_sum():
    draws = ar1(0.5, 3, 41)
    x = draws - draws.mean()
    expected = [np.mean(x[:, lag:] * x[:, : 41 - lag]) / x.var() for lag in range(21)]
    assert diagnostics.autocorrelation(draws) == pytest.approx(expected)


@pytest.mark.parametrize("phi", [-0.8, 0.0, 0.5, 0.9])
def test_integrated_time(phi):
    assert_average(diagnostics.integrated_time(ar1(phi, 32, 2000, 20)), (1 + phi) / (1 - phi))


def test_integrated_time_takes_in_a_weak_slow_part():
    draws = 0.2 * ar1(0.99, 32, 5000, 10) + ar1(0.0, 32, 5000, 10, seed=1)
    assert_average(diagnostics.integrated_time(draws), (0.04 * 199 + 1) / 1.04)


def test_nested_rhat_with_one_draw_in_each_of_4096_chains():
    starts = np.repeat(3 * stats.norm.ppf((np.arange(32) + 0.5) / 32), 128)[:, None]
    chains = ar1(0.8, 4096, 60, 20, start=starts)
    early, late = (diagnostics.nested_rhat(chains[:, [step]], 32) for step in (5, 59))
    remembered = 0.8**10 * starts[::128].var(ddof=1) / (1 - 0.8**10)
    assert_average(early**2, 1 + 1 / 128 + remembered)
    assert_average(late**2, 1 + 1 / 128)
    assert diagnostics.nested_rhat(chains[:, [5], 0], 32, method="rank") > 1.1
    assert diagnostics.nested_rhat(chains[:, [59], 0], 32, method="rank") < 1.01


def test_nested_rhat_takes_labels_in_any_order():
    draws, order = ar1(0.9, 12, 10), np.random.default_rng(0).permutation(12)
    grouped = draws.reshape(3, 4, 10)
    within = grouped.mean(2).var(1, ddof=1).mean() + grouped.var(2, ddof=1).mean()
    expected = np.sqrt(1 + grouped.mean((1, 2)).var(ddof=1) / within)
    labels = np.repeat(["b", "c", "a"], 4)
    assert diagnostics.nested_rhat(draws[order], labels[order]) == pytest.approx(expected)


def test_rhat_history_is_rhat_of_each_beginning():
    draws = ar1(0.9, 8, 1000, 2, start=np.linspace(-30, 30, 8)[:, None])
    lengths, values = diagnostics.rhat_history(draws, points=10)
    assert lengths.tolist() == list(range(100, 1001, 100))
    assert values[2] == pytest.approx(diagnostics.rhat(draws[:, :300]))
    assert np.all(values[0] > values[-1])
    assert diagnostics.rhat_history(draws[:, :6]).lengths.tolist() == [4, 5, 6]


@pytest.mark.parametrize(("chains", "draws"), [(2, 1000), (32, 40)])
def test_stationary_chains_fail_the_test_as_often_as_its_level(chains, draws):
    assert_share(diagnostics.stationarity(ar1(0.5, chains, draws, REPEATS)).pvalue < 0.05, 0.05)


@pytest.mark.parametrize(("chains", "start"), [(1, 100.0), (4, 30.0), (1024, 1.0), (1024, 0.0)])
def test_a_transient_is_found_and_cut(chains, start):
    draws = ar1(0.9, chains, 600, start=start)
    assert diagnostics.stationarity(draws).pvalue < 0.01
    cut = diagnostics.burn_in(draws)
    assert isinstance(cut, int)
    assert cut < 150
    # What is left of the start in the mean and in the mean square is less than their errors.
    memory, error = 0.9 ** np.arange(cut, 600), np.sqrt(variance_of_mean(0.9, chains, 600 - cut))
    assert start * memory.mean() < error
    assert abs(start**2 - 1) * np.mean(memory**2) < error


def test_burn_in_spares_stationary_chains_and_warns_of_unsettled_ones():
    assert diagnostics.burn_in(ar1(0.9, 256, 50)) == 0
    assert diagnostics.burn_in(ar1(0.5, 2, 2000)) < 100
    for chains in (2, 256):
        with warns("drift"):
            diagnostics.burn_in(ar1(0.5, chains, 400) + np.linspace(0, 20, 400))
