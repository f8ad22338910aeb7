"""Plots of draws, against series whose answers are known."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats as st
from scipy import signal

import gpusim as gs
from gpusim import plots

from ..dist.fit import SIGNIFICANCE
from .reading import STUCK, band, drawn, foot, quietly, remark

OF_DRAWS = [
    plots.trace,
    plots.ranks,
    plots.autocorrelation,
    plots.rhat,
    plots.marginals,
    plots.pairs,
]


def normals(*shape):
    return np.random.default_rng(1).normal(size=shape)


def autoregressive(chains, length, rho):
    noise = normals(chains, length)
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise)


def test_trace_bands_are_quantiles_across_chains():
    drift = np.linspace(5, 0, 20)
    panel = plots.trace(normals(20_000, 20) + drift).axes[0]
    # The standard error of the 5% point of 20,000 normals is 0.015.
    for label, share in (("90% of the chains", 0.95), ("50% of the chains", 0.75)):
        x, low, high = band(panel, label)
        np.testing.assert_array_equal(x, np.arange(20))
        np.testing.assert_allclose([drift - low, high - drift], st.norm.ppf(share), atol=0.06)
    np.testing.assert_allclose(drawn(panel, "median").get_ydata(), drift, atol=0.04)
    assert not remark(panel)


def test_few_chains_are_drawn_whole():
    draws = normals(3, 50)
    np.testing.assert_array_equal(
        [each.get_ydata() for each in plots.trace(draws).axes[0].lines], draws
    )


@pytest.mark.long
def test_one_stranded_chain_survives_subsampling(stranded_run):
    assert STUCK not in plots.draws.in_groups(1300, 2**20 // 900)
    for source in (stranded_run, stranded_run.draws):
        figure = plots.trace(source, select="$mu")
        assert remark(figure.axes[0]) == f"chain {STUCK}"
        np.testing.assert_allclose(
            drawn(figure.axes[0], "stranded or stuck").get_ydata(), 30, atol=0.1
        )
        assert "of 1,300 chains" in foot(figure)
    panel = plots.ranks(stranded_run, select="$mu").axes[0]
    assert drawn(panel, "least flat chain, confined").get_ydata()[1:-1].tolist() == [0] * 19 + [20]
    panel = plots.chain_means(stranded_run).axes[0]
    np.testing.assert_allclose(
        drawn(panel, "stranded or stuck").get_xydata(), [[STUCK, 30]], atol=0.1
    )
    np.testing.assert_allclose(
        drawn(panel, "a chain's mean").get_ydata(),
        stranded_run.draws["$mu"].mean(axis=1),
        atol=1e-9,
    )


def test_a_chain_that_stands_still_among_the_rest_is_named():
    draws = normals(100, 200)
    draws[17] = 0.1
    assert remark(plots.trace(draws).axes[0]) == "chain 17"


def test_ranks_of_two_modes_fill_a_half_each():
    panel = plots.ranks(normals(2, 100) + np.array([[0], [50]])).axes[0]
    assert drawn(panel, "chain 0").get_ydata()[1:-1].tolist() == [2] * 10 + [0] * 10
    assert remark(panel) == "confined: chains 0, 1"


def test_ties_favour_no_chain():
    panel = plots.ranks(normals(4, 20_000) > 0).axes[0]
    heights = [drawn(panel, f"chain {chain}").get_ydata() for chain in range(4)]
    np.testing.assert_allclose(heights, 1, atol=4 / np.sqrt(1000))
    assert not remark(panel)


@pytest.mark.parametrize(
    ("chains", "length", "rho", "max_lag", "said"),
    [
        (500, 1000, 0.8, None, ""),
        (1024, 3000, 0.8, 30, "the last 1,024 of 3,000 draws"),
        (1024, 4000, 0.99, None, "1,000 of 4,000 draws, 4 apart"),
    ],
)
def test_autocorrelation_is_geometric_however_it_is_subsampled(chains, length, rho, max_lag, said):
    figure = plots.autocorrelation(autoregressive(chains, length, rho), max_lag=max_lag)
    lags, found = drawn(figure.axes[0], "all chains").get_data()
    time = (1 + rho) / (1 - rho)
    np.testing.assert_allclose(found, rho**lags, atol=4 * np.sqrt(time / (chains * 1000)))
    assert lags[-1] == max_lag if max_lag else rho ** lags[-1] < 0.01
    assert float(remark(figure.axes[0]).split()[-1]) == pytest.approx(time, rel=0.1)
    assert said in foot(figure)


def test_two_modes_keep_rhat_and_autocorrelation_high():
    draws = normals(400, 200, 2)
    draws[::2, :, 0] += 6
    split, whole = plots.rhat(draws).axes[0].lines[:2]
    # The modes add a variance of 9 to the chains' own of 1.
    np.testing.assert_allclose(split.get_ydata(), np.sqrt(10), rtol=0.05)
    np.testing.assert_allclose(whole.get_ydata(), 1, atol=0.02)
    assert whole.get_xdata()[-1] == 200
    panel = plots.autocorrelation(draws).axes[0]
    np.testing.assert_allclose(drawn(panel, "all chains").get_ydata()[1:], 0.9, atol=0.01)
    assert remark(panel) == "too long to measure"


def test_marginals_are_densities_even_where_a_tail_is_cut():
    count, laws = 200_000, {"heavy": st.cauchy(), "whole": st.poisson(3)}
    draws = {name: law.rvs((4, count // 4), random_state=1) for name, law in laws.items()}
    figure = plots.marginals(draws)
    for panel, law in zip(figure.axes, laws.values(), strict=True):
        density, edges, _ = drawn(panel, "all draws").get_data()
        shares = np.array([density * np.diff(edges), np.diff(law.cdf(edges))])
        found, expected = count * np.column_stack([shares, 1 - shares.sum(axis=1)])
        is_ample = expected > 5
        misfit = ((found - expected) ** 2 / expected)[is_ample].sum()
        assert st.chi2.sf(misfit, is_ample.sum()) > SIGNIFICANCE
    assert remark(figure.axes[0]) == "2% off the scale"
    assert edges[:3].tolist() == [-0.5, 0.5, 1.5]


def test_pairs_count_each_draw_with_the_axes_the_right_way_round():
    x, y = normals(2, 10, 500)
    y = 100 + x**2 + y
    (mesh,) = plots.pairs({"x": x, "y": y}).axes[1].collections
    corners = mesh.get_coordinates()
    expected = np.histogram2d(y.ravel(), x.ravel(), [corners[:, 0, 1], corners[0, :, 0]])[0]
    np.testing.assert_array_equal(mesh.get_array().filled(0), expected)
    assert expected.sum() == 5000


@pytest.mark.long
def test_pairs_mark_divergences():
    def funnel(x):
        return -(x[0] ** 2) / 18 - 0.5 * x[1] ** 2 * np.exp(-x[0]) - x[0] / 2

    run = quietly(gs.mcmc, funnel, np.zeros(2), chains=64, draws=40, warmup=40, method="hmc")
    expected = run.draws[run._sample_stats["diverging"] > 0]
    assert len(expected) == run.divergences > 0
    np.testing.assert_array_equal(
        drawn(plots.pairs(run).axes[1], "diverged").get_xydata(), expected
    )


def test_with_no_draws_the_worst_of_many_coordinates_is_shown(unstored_run):
    found = plots.figures(unstored_run)
    assert list(found) == ["convergence", "chain_means"]
    upper = found["convergence"].axes[0]
    dots = np.concatenate([line.get_xydata() for line in upper.lines[:2]])
    np.testing.assert_array_equal(dots[np.argsort(dots[:, 0]), 1], unstored_run.rhat)
    assert remark(upper) == "worst: x[41]"
    assert "x[41]" in [panel.get_ylabel() for panel in found["chain_means"].axes]
    assert "6 of 60 coordinates" in foot(found["chain_means"])
    with pytest.raises(ValueError, match="keep=0"):
        plots.trace(unstored_run)


@pytest.mark.long
def test_a_file_larger_than_memory_is_subsampled(stranded_run, tmp_path):
    # The file is all holes but for its last draw.
    shape = (2**21, *stranded_run._entries.shape[1:])
    np.memmap(tmp_path / "draws", float, "w+", shape=shape)[-1] = 7
    run = replace(
        stranded_run, _entries=np.asarray(np.memmap(tmp_path / "draws", float, "r", shape=shape))
    )
    assert run._entries.nbytes > 60e9
    tracemalloc.start()
    try:
        found = {plot: plot(run, select=[0, 2] if plot is plots.pairs else 2) for plot in OF_DRAWS}
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()
        (tmp_path / "draws").unlink()
    assert all("1,024 of 2,097,152 draws" in foot(figure) for figure in found.values())
    assert drawn(found[plots.trace].axes[0], "median").get_xydata()[-1].tolist() == [2**21 - 1, 7]


def test_constant_draws_do_not_look_healthy():
    draws = np.full((12, 40), 0.3)
    for plot in (plots.trace, plots.ranks, plots.autocorrelation):
        assert remark(plot(draws).axes[0]) == "no chain moves"
    assert remark(plots.marginals(draws).axes[0]) == "every draw is 0.3"
    assert "move too little" in foot(plots.rhat(draws))


def test_select_takes_names_labels_and_positions():
    draws = {"a": normals(2, 9), "b": normals(2, 9, 2, 2), "c": normals(2, 9, 2)}
    figure = plots.marginals(draws, select=["b[1,0]", "c", 0, -1])
    assert [panel.get_xlabel() for panel in figure.axes] == ["b[1, 0]", "c[0]", "c[1]", "a"]


@pytest.mark.parametrize(
    ("draws", "select", "error", "message"),
    [
        (normals(2, 9), "y", ValueError, "the coordinates are x"),
        (normals(2, 9), 1, ValueError, "there are 1"),
        (normals(2, 9), 0.0, TypeError, "whole numbers"),
        (normals(2, 9), [], ValueError, "empty"),
        ([[0, 1], [2, np.nan]], None, ValueError, "draw 1 of chain 1"),
        ({"a": normals(2, 9), "b": normals(3, 9)}, None, ValueError, "same numbers"),
        ("run.npz", None, TypeError, "must be a Run"),
    ],
)
def test_bad_draws_are_refused(draws, select, error, message):
    with pytest.raises(error, match=message):
        plots.trace(draws, select=select)
