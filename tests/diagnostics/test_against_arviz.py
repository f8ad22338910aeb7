import sys
import warnings

import numpy as np
import pytest

import gpusim as gs
from gpusim.chains.stored_draws import to_arviz

from .series import ar1

CHAINS = {
    "independent": ar1(0.0, 4, 1000),
    "slow": ar1(0.95, 4, 1000),
    "antithetic": ar1(-0.7, 4, 500),
    "odd length": ar1(0.6, 3, 333),
    "skewed": np.exp(2 * ar1(0.8, 4, 600)),
    "heavy-tailed": ar1(0.5, 4, 500) / ar1(0.5, 4, 500, seed=1),
    "tied": np.round(2 * ar1(0.7, 4, 500)),
    "shifted apart": ar1(0.5, 4, 300) + np.arange(4)[:, None],
    "of unlike spread": ar1(0.5, 4, 300) * np.arange(1, 5)[:, None],
    "far from zero": 1e6 + ar1(0.5, 4, 300),
    "many and short": ar1(0.8, 1000, 20),
    **{f"{draws} draws": ar1(0.3, 8, draws, seed=draws) for draws in range(4, 16)},
}
FIGURES = [
    *(("rhat", method) for method in ("rank", "split", "folded")),
    *(("ess", method) for method in ("bulk", "tail", "mean", "sd")),
    *(("mcse", method) for method in ("mean", "sd")),
]


@pytest.mark.parametrize(("figure", "method"), FIGURES)
def test_figures_equal_those_of_arviz(arviz, figure, method):
    tails = {"prob": (0.05, 0.95)} if method == "tail" else {}
    for kind, draws in CHAINS.items():
        theirs = np.asarray(getattr(arviz, figure)(draws, method=method, **tails)).item()
        ours = getattr(gs.diagnostics, figure)(draws, method=method)
        assert ours == pytest.approx(theirs, rel=1e-6), kind


def test_nested_rhat_equals_that_of_arviz(arviz):
    if not hasattr(arviz, "rhat_nested"):
        pytest.skip("ArviZ has nested R-hat from version 1")
    draws, labels = ar1(0.9, 64, 21), np.arange(64) % 8
    for ours, theirs in (("plain", "identity"), ("rank", "rank")):
        expected = arviz.rhat_nested(draws, superchain_ids=labels, method=theirs)
        assert gs.diagnostics.nested_rhat(draws, labels, method=ours) == pytest.approx(expected)


def test_arviz_summarises_and_plots_what_it_is_given(arviz):
    import matplotlib

    matplotlib.use("agg")
    posterior = {"mu": ar1(0.5, 4, 100), "theta": ar1(0.5, 4, 100, 2, seed=1)}
    stats = {"energy": ar1(0.5, 4, 100, seed=2), "diverging": ar1(0.0, 4, 100, seed=3) > 2}
    data = to_arviz(posterior, stats)
    assert data["posterior"].attrs["inference_library"] == "gpusim"
    assert data["sample_stats"]["diverging"].dtype == bool
    with warnings.catch_warnings():
        # What ArviZ's own dependencies tell it is no fault in the data.
        for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", category)
        table = arviz.summary(data, round_to="none")
        for plot in (arviz.plot_trace, arviz.plot_energy):
            assert plot(data) is not None
    matplotlib.pyplot.close("all")
    assert list(table.index) == ["mu", "theta[0]", "theta[1]"]
    ours = gs.diagnostics.ess(posterior)
    assert table["ess_bulk"].to_numpy() == pytest.approx([ours["mu"], *ours["theta"]])


def test_more_chains_than_draws_go_to_arviz_without_a_warning(arviz):
    data = to_arviz({"x": ar1(0.5, 50, 6, 3)}, {})
    assert dict(data["posterior"].sizes) == {"chain": 50, "draw": 6, "x_dim_0": 3}


def test_the_axes_keep_their_names_whatever_the_users_settings(arviz):
    if arviz.__version__.startswith("0."):
        pytest.skip("ArviZ lets users name the axes from version 1")
    with arviz.rc_context({"data.sample_dims": ["sample"]}):
        data = to_arviz({"x": ar1(0.5, 4, 6, 3)}, {})
    assert dict(data["posterior"].sizes) == {"chain": 4, "draw": 6, "x_dim_0": 3}


def test_what_cannot_go_to_arviz_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="larger keep"):
        to_arviz({"x": np.empty((0, 10))}, {})
    with pytest.raises(ValueError, match="'draw' for an axis"):
        to_arviz({"draw": np.ones((2, 10))}, {})
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="`arviz` extra"):
        to_arviz({"x": np.ones((2, 10))}, {})
