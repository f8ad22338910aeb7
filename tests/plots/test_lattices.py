"""Plots of lattices and of ladders."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import gpusim as gs
from gpusim import plots
from gpusim.lattice.model import read_model
from gpusim.lattice.packing import Packing
from gpusim.lattice.replicas import Snapshot

from .reading import drawn, foot, quietly, remark


def images(figure):
    return [image.get_array() for panel in figure.axes for image in panel.images]


@pytest.mark.parametrize("shape", [(8, 6), (1, 128, 70), (5, 3), (64, 6, 40), (7,)])
def test_a_small_lattice_is_shown_spin_by_spin(shape, tmp_path):
    options = {"sweeps": 1, "warmup": 0, "replicas": 2, "start": "hot"}
    run = quietly(gs.ising, shape, [0.3, 0.1], **options, checkpoint=tmp_path / "run.npz")
    found = images(plots.lattice(run, replica=1))
    np.testing.assert_array_equal(
        images(plots.lattice(gs.load(tmp_path / "run.npz"), replica=1)), found
    )
    for image, spins in zip(found, run.spins[1, ::-1], strict=True):
        np.testing.assert_array_equal(image, spins[0] if len(shape) == 3 else np.atleast_2d(spins))


def test_a_large_lattice_is_shown_as_block_means(monkeypatch, tmp_path):
    # Pieces whose ends fall inside blocks.
    monkeypatch.setattr(plots.lattices, "_SPINS_AT_ONCE", 45_000)
    options = {"sweeps": 1, "warmup": 0, "replicas": 1, "start": "hot"}
    run = quietly(gs.ising, (1030, 1026), 0.3, **options, checkpoint=tmp_path / "run.npz")
    padded = np.pad(run.spins[0].astype(float), ((0, 2), (0, 0)), constant_values=np.nan)
    for result in (run, gs.load(tmp_path / "run.npz")):
        means, corner = images(plots.lattice(result))
        np.testing.assert_allclose(means, np.nanmean(padded.reshape(344, 3, 342, 3), axis=(1, 3)))
        np.testing.assert_array_equal(corner, run.spins[0, :128, :128])


@pytest.mark.long
@pytest.mark.parametrize("is_loaded", [False, True])
def test_a_huge_lattice_is_never_unpacked_whole(ising_run, is_loaded):
    packing = Packing(read_model((16384, 16384), 1.0, 0.0, None))
    cells = np.zeros((1, packing.strips, packing.cells), np.uint32)
    cells[:, : packing.strips // 4] = 2**32 - 1
    snapshot = Snapshot(packing, cells, np.zeros((1, 1), int))
    if is_loaded:
        snapshot = Snapshot.from_stored(packing.shape, cells.view(np.uint8).reshape(1, 1, -1))
    run = replace(ising_run, beta=0.4, _snapshot=snapshot)
    tracemalloc.start()
    try:
        figure = plots.lattice(run)
        assert tracemalloc.get_traced_memory()[1] < 16384**2 / 4
    finally:
        tracemalloc.stop()
    assert (images(figure)[0] == np.where(np.arange(512) < 128, 1, -1)[:, None]).all()
    assert "32 x 32 spins" in foot(figure)


def test_a_ring_has_its_exact_energy_curve(ising_run):
    found = plots.figures(ising_run)
    assert set(found) == {
        "lattice",
        "phase_curves",
        "histogram",
        "swap_rates",
        "trace",
        "autocorrelation",
    }
    bars = np.array(
        plots.phase_curves(ising_run, level=0.9999).axes[0].collections[0].get_segments()
    )
    betas, (low, high) = bars[:, 0, 0], bars[:, :, 1].T
    assert betas.tolist() == [0.2, 0.5, 0.8]
    assert ((low < -np.tanh(betas)) & (-np.tanh(betas) < high) & (high - low < 0.15)).all()
    density, edges, _ = drawn(found["histogram"].axes[0], "β = 0.8").get_data()
    expected = np.histogram(ising_run.series["magnetization"][..., 0], edges, density=True)[0]
    np.testing.assert_allclose(density, expected)
    panel = plots.trace(ising_run, select="energy[β=0.5]").axes[0]
    np.testing.assert_array_equal(
        drawn(panel, "chain 3").get_ydata(), ising_run.series["energy"][3, :, 1]
    )
    (panel,) = found["swap_rates"].axes
    assert [bar.get_height() for bar in panel.patches] == ising_run.swap_rates.tolist()


def test_a_gap_in_a_ladder_is_marked(tempered_run):
    (panel,) = plots.swap_rates(tempered_run).axes
    assert [bar.get_height() for bar in panel.patches] == tempered_run.swap_rates.tolist()
    assert [label.get_text() for label in panel.get_xticklabels()] == ["1", "1.5", "1e+06", "∞"]
    assert drawn(panel, "under 5%").get_xdata().tolist() == [1.5]


def test_a_ground_state(ground_state):
    found = plots.figures(ground_state)
    np.testing.assert_array_equal(images(found["lattice"])[0], ground_state.spins)
    (panel,) = found["histogram"].axes
    tops = np.array(panel.collections[0].get_segments())[:, 1]
    np.testing.assert_allclose(tops[0], [ground_state.energy, ground_state.hits])
    assert tops[:, 1].sum() == 16
    assert remark(panel).startswith(f"{ground_state.hits} of 16")


def test_what_a_run_did_not_keep_is_named():
    run = quietly(gs.ising, (4, 4), 0.3, sweeps=2, warmup=0)
    assert list(plots.figures(run)) == ["lattice"]
    for plot, cure in (
        (plots.trace, "series=True"),
        (plots.histogram, "histogram=True"),
        (plots.swap_rates, "exchange=True"),
        (plots.phase_curves, "two or more betas"),
    ):
        with pytest.raises(ValueError, match=cure):
            plot(run)
    with pytest.raises(ValueError, match="at most 15"):
        plots.lattice(run, replica=16)
