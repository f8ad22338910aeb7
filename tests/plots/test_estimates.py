"""Plots of estimates and of paths, against closed forms."""

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim import plots

from .reading import band, drawn, foot, quietly, remark


def test_the_running_estimate_is_the_mean_of_the_first_draws():
    estimate = quietly(gs.expectation, np.exp, st.norm(), n=50_000)
    terms = np.exp(quietly(gs.sample, st.norm(), 50_000))
    left, right = plots.running_estimate(estimate, level=0.9).axes
    n, low, high = band(left, "90% interval")
    assert len(n) > 3
    assert n[-1] == 50_000
    means, errors = np.transpose([(terms[:k].mean(), st.sem(terms[:k])) for k in n.astype(int)])
    np.testing.assert_allclose(drawn(left, "estimate").get_ydata(), means)
    np.testing.assert_allclose([low, high], st.norm.interval(0.9, means, errors), rtol=1e-5)
    np.testing.assert_allclose(drawn(right, "estimate").get_ydata(), errors, rtol=1e-3)


@pytest.mark.long
def test_thresholds_that_took_turns_count_their_own_samples():
    estimate = quietly(gs.tail_probability, np.positive, st.norm(), above=[1, 25], rtol=0.05)
    *_, left, right = plots.running_estimate(estimate).axes
    n, value = drawn(left, "estimate").get_data()
    assert left.get_ylabel() == "P(f > 25) / 1e-138"
    assert value[-1] == pytest.approx(st.norm.sf(25) * 1e138, rel=0.2)
    assert n[-1] == estimate._largest.count
    assert right.get_ylabel().endswith("1e-138")


def test_heavy_weights_rise_above_the_guide_and_light_ones_do_not(heavy_estimate):
    light = quietly(gs.importance_sample, np.square, st.norm(), st.norm(0, 1.5), n=2**17)
    for estimate, scale in ((light, 1.5), (heavy_estimate, 0.4)):
        sizes, shares = plots.weights(estimate).axes
        x = quietly(gs.sample, st.norm(0, scale), 2**17)
        terms = x**2 * st.norm.pdf(x) / st.norm.pdf(x, 0, scale)
        found, guide = (drawn(sizes, name).get_ydata() for name in ("terms", "Pareto k = 0.5"))
        assert found[0] == pytest.approx(terms.max() / terms.mean())
        assert shares.lines[0].get_ydata()[0] == pytest.approx(terms.max() / terms.sum())
        assert (found[:50] > guide[:50]).tolist() == [scale < 1] * 50
        assert remark(sizes) == f"Pareto k = {estimate.pareto_k:.2f}"
    assert "Warning: " in foot(sizes.figure)


def test_exceedance_with_an_event_that_was_never_seen():
    count, thresholds = 20_000, [2, 9, 0, 1]
    found = quietly(
        gs.tail_probability, np.positive, st.norm(), above=thresholds, method="plain", n=count
    )
    (panel,) = plots.exceedance(found, level=0.9999).axes
    assert panel.get_yscale() == "log"
    assert drawn(panel, "estimate").get_xdata().tolist() == [0, 1, 2]
    for (x, low), (_, high) in drawn(panel, "99.99% interval").get_segments():
        assert 0.8 * st.norm.sf(x) < low < st.norm.sf(x) < high < 1.4 * st.norm.sf(x)
    bound = 1 - 0.00005 ** (1 / count)
    np.testing.assert_allclose(drawn(panel, "never seen: a bound").get_xydata(), [[9, bound]])


def test_exceedance_below_the_range_of_a_float(tiny_tail):
    found = plots.figures(tiny_tail)
    (panel,) = found["exceedance"].axes
    x, y = drawn(panel, "estimate").get_data()
    np.testing.assert_allclose(y, st.norm.logcdf(x) / np.log(10), atol=4 * 0.05 / np.log(10))
    assert panel.get_ylim()[0] < y[0] < -349
    assert panel.get_ylabel() == "log₁₀ P(f < threshold)"
    assert found["running_estimate"].axes[0].get_ylabel() == "P(f < -2)"
    assert len(found["running_estimate"].axes) == 2


@pytest.mark.parametrize(("q", "law"), [([0.99, 0.5], st.norm.sf), ([0.01, 0.2], st.norm.cdf)])
def test_quantiles_lie_on_the_curve_of_their_own_tail(q, law):
    found = quietly(gs.quantile, np.positive, st.norm(), q, n=40_000)
    x, y = drawn(plots.exceedance(found).axes[0], "estimate").get_data()
    np.testing.assert_allclose(law(x), y, rtol=4 / np.sqrt(400))


def test_shortfalls_of_upper_levels():
    found = quietly(
        gs.expected_shortfall, np.positive, st.expon(), [0.1, 0.01], upper=True, n=40_000
    )
    (panel,) = plots.exceedance(found).axes
    x, y = drawn(panel, "estimate").get_data()
    assert (panel.get_xlabel(), y.tolist()) == ("expected shortfall", [0.01, 0.1])
    np.testing.assert_allclose(x, 1 - np.log(y), atol=4 * found.stderr.max())


def test_losses_are_binomial_and_stop_where_only_rounding_is_left(binomial_losses):
    found, law = plots.figures(binomial_losses), st.binom(40, 0.1)
    x, y = drawn(found["exceedance"].axes[0], "estimate").get_data()
    x, y = x[np.isfinite(y)][:-1], y[np.isfinite(y)][:-1]
    np.testing.assert_allclose(y, law.sf(x // 5), rtol=0.05)
    assert y[-1] < 1e-11
    assert "only an upper bound" in foot(found["exceedance"])
    x, y = np.array(found["histogram"].axes[0].collections[0].get_segments())[:, 1].T
    np.testing.assert_allclose(y, law.pmf(x // 5))


def test_a_fan_of_brownian_paths_widens_as_a_root():
    times = np.linspace(0.01, 4, 600)
    steps = np.random.default_rng(1).normal(size=(9000, 600)) * np.sqrt(np.diff(times, prepend=0))
    figure = plots.fan(steps.cumsum(axis=1), times)
    x, low, high = band(figure.axes[0], "90% of the paths")
    assert (x[0], x[-1]) == (0.01, 4)
    np.testing.assert_allclose([-low, high] / np.sqrt(x), st.norm.ppf(0.95), atol=4 * 0.0235)
    assert "8,192 of 9,000 paths and 512 of 600 times" in foot(figure)


def test_each_component_of_a_path_has_a_panel():
    paths = np.broadcast_to([[1, 5], [2, 7]], (3, 2, 2))
    medians = [drawn(panel, "median").get_ydata() for panel in plots.fan(paths, [1, 2]).axes]
    np.testing.assert_array_equal(medians, [[1, 2], [5, 7]])


@pytest.mark.parametrize(
    ("paths", "times", "error", "message"),
    [
        (np.ones((2, 3)), [1, 2], ValueError, "each of the 2 times"),
        (np.ones((0, 2)), [1, 2], ValueError, "at least one path"),
        (np.ones((2, 2)), [2, 1], ValueError, "increasing"),
        ([[1, np.inf]], [1, 2], ValueError, "path 0 is inf at time 2"),
        (iter([]), [1], TypeError, "array of real numbers"),
        (np.ma.masked_equal([[1, 2]], 2), [1, 2], ValueError, "masked"),
    ],
)
def test_bad_paths_are_refused(paths, times, error, message):
    with pytest.raises(error, match=message):
        plots.fan(paths, times)
