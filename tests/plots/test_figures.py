"""What holds for all plots: how they are made and shown, and unfinished results."""

import io
import signal
import sys

import numpy as np
import pytest
import scipy.stats as st
from matplotlib import pyplot
from matplotlib.figure import Figure

import gpusim as gs
from gpusim import plots
from gpusim.engine.monitor import Monitor

from ..support import run_python
from .reading import drawn, foot, quietly


@pytest.mark.long
def test_matplotlib_is_imported_late_and_pyplot_never():
    done = run_python(
        """
import gpusim, gpusim.plots
assert "matplotlib" not in sys.modules
gpusim.plots.fan([[1, 2]], [1, 2])._repr_png_()
print("matplotlib.pyplot" in sys.modules)
"""
    )
    assert done.stdout == "False\n"


def test_a_missing_matplotlib_names_the_extra(monkeypatch, unstored_run):
    monkeypatch.delitem(sys.modules, "gpusim.plots.figure", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    for call in (lambda: plots.figures(unstored_run.mean), lambda: plots.fan([[1]], [1])):
        with pytest.raises(ImportError, match="`plot` extra"):
            call()


def test_pyplot_holds_a_figure_only_once_it_is_shown(monkeypatch):
    pyplot.switch_backend("agg")
    shown = []
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    figure = plots.fan([[1, 2]], [1, 2])
    assert not pyplot.get_fignums()
    figure.show()
    figure.show()
    assert (shown, len(pyplot.get_fignums())) == ([figure] * 2, 1)
    pyplot.close(figure)


@pytest.mark.long
def test_awkward_names_and_warnings_are_rendered(stranded_run):
    found = plots.figures(stranded_run)
    assert list(found) == [
        *("convergence", "chain_means", "trace", "ranks", "autocorrelation", "rhat"),
        *("marginals", "pairs"),
    ]
    assert all("are stranded" in foot(figure) for figure in found.values())
    figure = plots.rhat({"$^$": np.arange(9), "_a": np.arange(9)})
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert [text.get_text().strip() for text in figure.legends[0].texts] == [r"\$^\$", "_a"]


def test_a_notebook_gets_every_picture(ground_state):
    assert plots.figures(ground_state)._repr_html_().count("data:image/png;base64,iVBOR") == 2


def test_plots_share_given_axes(tiny_tail):
    figure = Figure()
    ax = figure.subplots()
    assert plots.exceedance(tiny_tail, ax=ax) is plots.exceedance(tiny_tail, ax=ax) is ax
    assert len(ax.lines) == 2
    assert "below the range" in ax.texts[1].get_text()
    figure.savefig(io.BytesIO())
    with pytest.raises(TypeError, match="one panel"):
        plots.fan(np.ones((1, 1, 2)), [1], ax=ax)


def test_the_wrong_kind_of_result_is_refused(ground_state):
    with pytest.raises(TypeError, match="for paths use fan"):
        plots.figures(np.ones((2, 2)))
    with pytest.raises(TypeError, match=r"TailEstimate or .* not IsingGroundState"):
        plots.exceedance(ground_state)


def interrupt_after(monkeypatch, work):
    advance, left = Monitor.advance, [work]

    def advancing(job, more):
        advance(job, more)
        left[0] -= more * job.is_running
        if left[0] <= 0 and not job.interrupted:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Monitor, "advance", advancing)


@pytest.mark.parametrize(
    ("call", "arguments", "options", "work", "names"),
    [
        (gs.mcmc, (lambda x: -x * x, 0.0), {"chains": 8, "warmup": 10**6}, 1, []),
        (gs.ising, ((4, 4), [0.1, 0.2]), {"warmup": 10**6, "exchange": True}, 1, ["lattice"]),
        (gs.expectation, (np.exp, st.norm()), {"n": 1e9}, 10**5, ["running_estimate"]),
        (
            gs.quantile,
            (np.exp, st.norm(), [0.5, 0.9]),
            {"n": 1e8},
            10**5,
            ["running_estimate", "exceedance"],
        ),
    ],
)
def test_unfinished_work_gives_what_it_has(
    call, arguments, options, work, names, monkeypatch, tmp_path
):
    interrupt_after(monkeypatch, work)
    quietly(call, *arguments, **options, checkpoint=tmp_path / "run.npz")
    found = plots.figures(gs.load(tmp_path / "run.npz"))
    assert list(found) == names
    assert all("This run is unfinished." in foot(figure) for figure in found.values())


def test_loaded_draws_are_drawn_as_the_run_made_them(tmp_path):
    options = {"chains": 3, "draws": 20, "warmup": 0, "method": "random_walk"}
    run = quietly(gs.mcmc, lambda x: -x * x, 0.0, **options, checkpoint=tmp_path / "run.npz")
    panel = plots.trace(gs.load(tmp_path / "run.npz")).axes[0]
    np.testing.assert_array_equal(drawn(panel, "chain 2").get_ydata(), run.draws[2])
