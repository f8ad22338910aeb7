"""These plots show lattices, however large, and figures along a ladder of temperatures."""

import copy
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..engine import checks
from ..lattice import IsingGroundState, IsingRun
from ..lattice.ising import snapshot_of
from ..lattice.replicas import Bits, Snapshot
from ..tempering import TemperedRun
from ..tempering.ladder import LEAST_SWAP_RATE
from .sheet import (
    ALARM,
    LINES,
    MAIN,
    USUAL_PANELS,
    NothingToPlot,
    Sheet,
    evenly,
    remark,
    require,
    whole_ticks,
)

_MOST_PIXELS, _CORNER = 512, 128
_SPINS_AT_ONCE = 2**22
_MOST_LARGE = 4


class _Picture(NamedTuple):
    # The mean spin of each block.
    means: np.ndarray
    corner: np.ndarray


def lattice(result: IsingRun | IsingGroundState, *, replica: int = 0) -> Any:
    """Plot the last spins at a few of the betas, or the spins of a ground state.

    A side over 512 is shown as the means of blocks, with one corner spin by spin. Of three or more
    axes, one plane is shown. A chain or a graph is one row.

    Args:
        result: An IsingRun or an IsingGroundState.
        replica: Which of an IsingRun's replicas.
    """
    require("result", result, (IsingRun, IsingGroundState))
    is_run = isinstance(result, IsingRun)
    shape = (snapshot_of(result).storage if isinstance(result, IsingRun) else result.spins).shape
    replica = checks.count("replica", replica, 0, getattr(result, "replicas", 1) - 1)
    sides = [side for side in shape if side > 1]
    height, width = plane = (1, 1, *sides)[-2:]
    block = tuple(-(-side // _MOST_PIXELS) for side in plane)
    is_large, notes = max(block) > 1, []
    if isinstance(result, IsingRun):
        betas = np.ravel(result.beta)
        rungs = np.argsort(betas)[evenly(len(betas), _MOST_LARGE if is_large else USUAL_PANELS)]
        titles = [f"β = {betas[rung]:.6g}" for rung in rungs]
        snapshot = snapshot_of(result)
        sources: list[Iterable[np.ndarray]] = [
            _slabs(snapshot, snapshot.lattices[rung, replica]) for rung in rungs
        ]
        notes += [f"{len(rungs)} of {len(betas):,} betas."] * (len(rungs) < len(betas))
    else:
        titles, sources = [f"energy {result.energy:.6g} per spin"], [[result.spins]]
    sheet = Sheet(
        f"Last spins of replica {replica}" if is_run else "The lowest state found",
        len(titles) * (1 + is_large),
        columns=len(titles) if is_large and len(titles) > 1 else 3,
        inches=(3.2, 3 if len(titles) > 1 or is_large else 5.2),
    )
    for number, (title, slabs) in enumerate(zip(titles, sources, strict=True)):
        picture = _picture(slabs, plane, block)
        image = _show(sheet.panels[number], picture.means, block, plane, title)
        if is_large:
            panel = sheet.panels[len(titles) + number]
            _show(panel, picture.corner, (1, 1), picture.corner.shape, "its corner")
    label = "mean spin" if is_large else "spin"
    sheet.figure.colorbar(image, ax=sheet.panels, ticks=[-1, 0, 1], shrink=0.6, label=label)
    if len(sides) > 2:
        notes.append(f"The first {height:,} x {width:,} plane of a lattice of shape {shape}.")
    if is_large:
        notes.append(f"Each pixel of a whole lattice is the mean of {block[0]} x {block[1]} spins.")
    sheet.notes += notes
    return sheet.finished(result)


def _slabs(snapshot: Snapshot, number: int) -> Iterator[np.ndarray]:
    """Yield one lattice in pieces of whole rows, since a byte a spin may not fit in memory."""
    storage, strips = copy.copy(snapshot.storage), snapshot.cells[number]
    if isinstance(storage, Bits):
        sites = math.prod(storage.shape)
        width = next((side for side in storage.shape[::-1] if side > 1), 1)
        # Eight rows end on a whole byte.
        step = 8 * width * max(1, _SPINS_AT_ONCE // (8 * width))
        for start in range(0, sites, step):
            octets = strips[:, start // 8 : (start + step) // 8]
            yield Bits((min(step, sites - start),)).unpack(octets)
        return
    if len(strips) > 1:
        # A strip is laid out as a whole lattice of its own height would be.
        first, *rest = (side for side in storage.shape if side > 1)
        storage.shape = (first // len(strips), *rest)
    count = max(1, _SPINS_AT_ONCE // math.prod(storage.shape))
    for start in range(0, len(strips), count):
        yield storage.unpack(strips[start : start + count])


def _picture(
    slabs: Iterable[np.ndarray], plane: tuple[int, ...], block: tuple[int, ...]
) -> _Picture:
    starts = [np.arange(0, side, size) for side, size in zip(plane, block, strict=True)]
    sums, corner, done = np.zeros([len(each) for each in starts]), [], 0
    for slab in slabs:
        rows = slab.reshape(-1, plane[1])[: plane[0] - done]
        if done < _CORNER:
            corner.append(rows[: _CORNER - done, :_CORNER].copy())
        for band in range(done // block[0], -(-(done + len(rows)) // block[0])):
            own = rows[max(0, band * block[0] - done) : (band + 1) * block[0] - done]
            sums[band] += np.add.reduceat(own.sum(axis=0, dtype=np.int32), starts[1], dtype=int)
        if (done := done + len(rows)) == plane[0]:
            break
    sizes = [np.diff(each, append=side) for each, side in zip(starts, plane, strict=True)]
    return _Picture(sums / np.outer(*sizes), np.concatenate(corner))


def _show(
    panel: Any, values: np.ndarray, block: tuple[int, ...], plane: tuple[int, ...], title: str
) -> Any:
    bottom, right = np.multiply(values.shape, block) - 0.5
    aspect = "equal" if max(plane) <= 8 * min(plane) else "auto"
    extent = (-0.5, right, bottom, -0.5)
    image = panel.imshow(values, cmap="cividis", vmin=-1, vmax=1, extent=extent, aspect=aspect)
    panel.set(xlim=(-0.5, plane[1] - 0.5), ylim=(plane[0] - 0.5, -0.5))
    panel.set_title(title, fontsize="medium")
    panel.tick_params(labelsize="small")
    whole_ticks(panel.xaxis)
    whole_ticks(panel.yaxis)
    return image


_MOST_TICKS = 16
_OBSERVABLES = {
    "energy": "energy",
    "abs_magnetization": "|magnetisation|",
    "specific_heat": "specific heat",
    "susceptibility": "susceptibility",
    "binder": "Binder cumulant",
}


def swap_rates(run: TemperedRun | IsingRun, *, ax: Any = None) -> Any:
    """Plot the share of swaps accepted between each rung and the next. A gap cuts the ladder.

    Args:
        run: A TemperedRun, or an IsingRun with exchange.
        ax: Axes to draw on.
    """
    require("run", run, (TemperedRun, IsingRun))
    if (rates := run.swap_rates) is None:
        raise NothingToPlot("this run made no swaps; run ising with exchange=True")
    if np.isnan(rates).all():
        raise NothingToPlot("this run stopped before any swaps were counted")
    name = "β" if isinstance(run, IsingRun) else "temperature"
    rungs = run.beta if isinstance(run, IsingRun) else run.temperatures
    sheet = Sheet("Swap rates", ax=ax)
    (panel,) = sheet.panels
    middles, is_low = np.arange(len(rates)) + 0.5, rates < LEAST_SWAP_RATE
    panel.bar(middles, rates, 0.85, color=np.where(is_low, ALARM, MAIN))
    if is_low.any():
        # A bar of no height would not be seen.
        look = {"color": ALARM, "label": f"under {LEAST_SWAP_RATE:.0%}"}
        panel.plot(middles[is_low], rates[is_low] + 0.04, "v", **look)
    ticks = range(0, len(rungs), -(-len(rungs) // _MOST_TICKS))
    panel.set_xticks(ticks, [f"{rungs[at]:.4g}".replace("inf", "∞") for at in ticks], rotation=45)
    panel.set(xlabel=name, ylabel="share accepted", ylim=(0, 1))
    remark(panel, f"{run.round_trips:,} round trips", MAIN if run.round_trips else ALARM)
    sheet.legend()
    return sheet.finished(run)


def phase_curves(*runs: IsingRun, level: float = 0.95) -> Any:
    """Plot each thermal average, and the autocorrelation time, against beta.

    Args:
        runs: One IsingRun or several, such as of lattices whose Binder cumulants should cross.
        level: That of the confidence intervals.
    """
    if not runs:
        raise TypeError("phase_curves needs one or more runs of ising")
    for run in runs:
        require("each run", run, (IsingRun,))
    if not any(run.sweeps for run in runs):
        raise NothingToPlot("the run stopped before any sweep was measured")
    if sum(np.size(run.beta) for run in runs) < 2:
        raise NothingToPlot("a curve needs two or more betas; give ising a list of them")
    sheet = Sheet("Phase curves", len(_OBSERVABLES) + 1)
    shapes = [" x ".join(f"{side:,}" for side in snapshot_of(run).storage.shape) for run in runs]
    for number, (run, shape) in enumerate(zip(runs, shapes, strict=True)):
        order = np.argsort(run.beta, axis=None)
        betas = np.ravel(run.beta)[order]
        label = shape if shapes.count(shape) == 1 else f"{shape} (run {number + 1})"
        look = {"color": LINES[number % len(LINES)], "linewidth": 1}
        for panel, name in zip(sheet.panels, _OBSERVABLES, strict=False):
            estimate = getattr(run, name)
            value, low, high = (np.ravel(a)[order] for a in (estimate.value, *estimate.ci(level)))
            panel.plot(betas, value, ".-", label=label, **look)
            panel.vlines(betas, low, high, **look)
        sheet.panels[-1].plot(betas, np.ravel(run.autocorrelation_time)[order], ".-", **look)
    names = (*_OBSERVABLES.values(), "autocorrelation time")
    for panel, name in zip(sheet.panels, names, strict=True):
        panel.set(xlabel="β", ylabel=name)
    sheet.legend()
    sheet.notes.append(f"Bars are {100 * level:g}% confidence intervals.")
    return sheet.finished(*runs)
