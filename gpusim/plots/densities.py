"""These plots show where draws lie, the distributions that results hold, and fans of paths."""

from typing import Any

import numpy as np

from ..chains.run import RunDetails
from ..credit import LossDistribution
from ..engine import checks
from ..lattice import IsingGroundState, IsingRun
from ..samplers.space import labels_of
from .draws import Draws, DrawSubset, gathered, in_groups
from .sheet import (
    ALARM,
    GUIDE,
    LINES,
    MAIN,
    NothingToPlot,
    Sheet,
    chosen,
    colours_for,
    draw_bands,
    evenly,
    remark,
    require,
    whole_ticks,
)

_MOST_BINS, _MOST_PAIR_BINS = 80, 48
# In interquartile ranges. A histogram of a wider span would be one bar.
_WIDEST_SPAN = 40
_USUAL_IN_PAIRS, _MOST_IN_PAIRS = 4, 8
_MOST_DIVERGENCES = 2000


def edges_for(values: np.ndarray, most: int) -> np.ndarray:
    """Return bins for all of the values, or for all but the far ends of a heavy tail."""
    shares = np.array([0, 0.001, 0.01, 0.25])
    lows, highs = np.quantile(values, [shares, 1 - shares], method="nearest")
    spans = highs - lows
    fitting = np.flatnonzero(spans[:-1] <= _WIDEST_SPAN * spans[-1])
    choice = fitting[0] if fitting.size else 2 if spans[-1] else 0
    low, high = lows[choice], highs[choice]
    if low == high:
        # One wide bar would pass for a uniform distribution.
        return low + (abs(low) / 100 or 1) * np.linspace(-1, 1, most // 2 * 2)
    bins = int(np.clip(np.sqrt(values.size) / 2, 8, most))
    if max(abs(low), abs(high)) < 2**40 and (values == np.rint(values)).all():
        # Each bin takes equally many whole numbers, so no comb appears.
        width = -(-(high - low + 1) // most)
        return low - 0.5 + width * np.arange((high - low) // width + 2)
    room = max(0, bins * 4 * np.spacing(max(abs(low), abs(high))) - (high - low))
    return np.linspace(low - room, high + room, bins + 1)


def density_of(
    values: np.ndarray, edges: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the density in each bin, the edges, and the share of the values outside them."""
    edges = edges_for(values, _MOST_BINS) if edges is None else edges
    counts = np.histogram(values, edges)[0]
    return counts / values.size / np.diff(edges), edges, 1 - counts.sum() / values.size


def _draw_marginal(panel: Any, values: np.ndarray, edges: np.ndarray | None = None) -> np.ndarray:
    density, edges, outside = density_of(values, edges)
    panel.stairs(density, edges, fill=True, color=MAIN, alpha=0.4, label="all draws")
    if values.min() == values.max():
        remark(panel, f"every draw is {values.flat[0]:.6g}")
    elif outside:
        remark(panel, f"{100 * outside:.2g}% off the scale", GUIDE)
    if (edges % 1 == 0.5).all():
        whole_ticks(panel.xaxis)
    return edges


def marginals(draws: Any, *, select: Any = None) -> Any:
    """Plot a histogram of each coordinate, with outlines for each half of the run.

    Args:
        draws, select: As for `trace`.
    """
    source = Draws(draws, select)
    part = source.part()
    sheet = Sheet("Marginals", len(source.names))
    for panel, name, values in zip(sheet.panels, source.names, source.read(part), strict=True):
        edges = _draw_marginal(panel, values)
        halves = np.array_split(values, 2, axis=1) if source.length > 1 else []
        for half, which, colour in zip(halves, ("first", "second"), LINES[1::4], strict=False):
            panel.stairs(density_of(half, edges)[0], edges, color=colour, label=f"{which} half")
        panel.set(xlabel=name, ylabel="density")
    sheet.legend()
    sheet.notes += source.notes + source.sentence(part)
    return sheet.finished(draws)


def pairs(draws: Any, *, select: Any = None) -> Any:
    """Plot a histogram of each pair of coordinates, shaded by the log of the count.

    Draws whose trajectory diverged are marked.

    Args:
        draws, select: As for `trace`.
    """
    source = Draws(draws, select, usual=_USUAL_IN_PAIRS, most=_MOST_IN_PAIRS)
    if (size := len(source.names)) < 2:
        raise NothingToPlot("pairs needs two or more coordinates; for one, use marginals")
    part, side = source.part(), max(2.0, 6.4 / size)
    sheet = Sheet("Pairs", size * size, columns=size, inches=(side, side))
    columns = [values.ravel() for values in source.read(part)]
    edges = [edges_for(values, _MOST_PAIR_BINS) for values in columns]
    # Bins 0 and the last are for what lies outside.
    bins = [
        np.searchsorted(np.append(own[:-1], np.nextafter(own[-1], np.inf)), values, "right")
        for own, values in zip(edges, columns, strict=True)
    ]
    diverged = _divergences(source, part, sheet.notes)
    for number, panel in enumerate(sheet.panels):
        row, column = divmod(number, size)
        if column > row:
            panel.remove()
            continue
        if column == row:
            _draw_marginal(panel, columns[row], edges[row])
            panel.set_yticks([])
        else:
            shape = len(edges[row]) + 1, len(edges[column]) + 1
            counts = np.bincount(bins[row] * shape[1] + bins[column], minlength=np.prod(shape))
            counts = np.ma.masked_equal(counts.reshape(shape)[1:-1, 1:-1], 0)
            shades = {"cmap": "Blues", "norm": "log", "vmin": 0.1, "vmax": counts.filled(1).max()}
            panel.pcolormesh(edges[column], edges[row], counts, rasterized=True, **shades)
            if diverged.size:
                where = columns[column][diverged], columns[row][diverged]
                panel.plot(*where, ".", color=ALARM, markersize=3, label="diverged")
            panel.set_ylim(edges[row][[0, -1]])
        panel.set_xlim(edges[column][[0, -1]])
        panel.tick_params(labelbottom=row == size - 1, labelleft=column == 0)
        panel.set_xlabel(source.names[column] if row == size - 1 else "")
        panel.set_ylabel(source.names[row] if column == 0 < row else "")
    sheet.notes += source.notes + source.sentence(part)
    return sheet.finished(draws)


def _divergences(source: Draws, part: DrawSubset, notes: list[str]) -> np.ndarray:
    """Return the places of the divergences among the flattened draws."""
    run = source.run
    if run is None or not run.divergences or "diverging" not in RunDetails.of(run).statistics:
        return np.empty(0, int)
    flags = RunDetails.of(run).statistics["diverging"].T
    places = np.flatnonzero(gathered(flags, *part))
    places = places[evenly(len(places), _MOST_DIVERGENCES)]
    notes.append(f"Dots mark {len(places):,} of the {run.divergences:,} divergences.")
    return places


_MOST_BETAS, _MOST_BARS, _MOST_LEVELS = 8, 400, 60
_LEFT_OUT = 1e-4


def histogram(result: IsingRun | IsingGroundState | LossDistribution, *, ax: Any = None) -> Any:
    """Plot the magnetisation at a few betas, the energies that annealing reached, or a loss.

    Args:
        result: An IsingRun with a histogram, an IsingGroundState or a LossDistribution.
        ax: Axes to draw on.
    """
    require("result", result, (IsingRun, IsingGroundState, LossDistribution))
    if isinstance(result, IsingRun):
        sheet = _magnetization(result, ax)
    elif isinstance(result, IsingGroundState):
        sheet = _energies(result, ax)
    else:
        sheet = _losses(result, ax)
    sheet.legend()
    return sheet.finished(result)


def _magnetization(run: IsingRun, ax: Any) -> Sheet:
    if run.histogram is None or not run.histogram.counts.any():
        raise NothingToPlot("this run has counted no histogram; run ising with histogram=True")
    sheet, betas, edges = Sheet("Magnetisation", ax=ax), np.ravel(run.beta), run.histogram.edges
    (panel,) = sheet.panels
    rungs = np.argsort(betas)[evenly(len(betas), _MOST_BETAS)]
    for rung, colour in zip(rungs, colours_for(len(rungs)), strict=True):
        counts = run.histogram.counts.reshape(len(betas), -1)[rung]
        density = counts / counts.sum() / np.diff(edges)
        panel.stairs(density, edges, color=colour, linewidth=1.3, label=f"β = {betas[rung]:.6g}")
    panel.set(xlabel="mean spin", ylabel="density")
    if len(rungs) < len(betas):
        sheet.notes.append(f"{len(rungs)} of {len(betas):,} betas.")
    return sheet


def _energies(state: IsingGroundState, ax: Any) -> Sheet:
    sheet = Sheet("Where each replica ended", ax=ax)
    (panel,) = sheet.panels
    levels, counts = np.unique(state.energies, return_counts=True)
    if len(levels) <= _MOST_LEVELS:
        panel.vlines(levels, 0, counts, color=MAIN, linewidth=4)
    else:
        panel.stairs(
            *np.histogram(state.energies.astype(float), _MOST_LEVELS), fill=True, color=MAIN
        )
    panel.set(xlabel="energy per spin", ylabel="replicas", ylim=(0, None))
    whole_ticks(panel.yaxis)
    remark(panel, f"{state.hits:,} of {len(state.energies):,} at the lowest", GUIDE)
    return sheet


def _losses(result: LossDistribution, ax: Any) -> Sheet:
    if not np.isfinite(result.pmf.value).all():
        raise NothingToPlot("this run stopped before it had a distribution")
    sheet, losses = Sheet("Distribution of the loss", ax=ax), result.losses
    (panel,) = sheet.panels
    count = int(np.argmax(result.tail.value < _LEFT_OUT)) + 1
    width = -(-count // _MOST_BARS)
    starts = np.arange(0, count, width)
    count = min(len(losses), starts[-1] + width)
    masses = np.add.reduceat(result.pmf.value[:count], starts)
    if count <= _MOST_LEVELS:
        panel.vlines(losses[:count], 0, masses, color=MAIN, linewidth=4)
    else:
        panel.stairs(masses, (np.append(starts, count) - 0.5) * losses[1], fill=True, color=MAIN)
    whole_ticks(panel.xaxis)
    panel.set(xlabel="loss", ylabel="probability", ylim=(0, None))
    if width > 1:
        sheet.notes.append(f"Each bar sums {width:,} losses.")
    if count < len(losses):
        note = f"Larger losses have an estimated probability under {_LEFT_OUT:g} in all."
        sheet.notes.append(note)
    return sheet


_MOST_TIMES, _MOST_VALUES, _PATHS_SHOWN = 512, 2**22, 5


def fan(paths: Any, times: Any, *, select: Any = None, ax: Any = None) -> Any:
    """Plot the median of paths over time, bands that hold 50% and 90%, and a few as lines.

    Args:
        paths: An array with axes (path, time, ...), as `simulate` and `brownian` give.
        times: The time of each column.
        select: See `help(gpusim.plots)`. Each component has a panel.
        ax: Axes to draw on, for one component.
    """
    times, array = checks.finite_array("times", times), checks.numeric_array("paths", paths)
    if times.ndim != 1 or (np.diff(times) <= 0).any():
        raise ValueError("times must be a list of increasing numbers")
    if array.shape[1:2] != times.shape or not array.size:
        raise ValueError(
            f"paths must have axes (path, time, ...), with a column for each of the {len(times):,} "
            f"times and at least one path; its shape is {array.shape}"
        )
    notes: list[str] = []
    labels = labels_of("x", array.shape[2:])
    places = chosen(labels, select, notes)
    columns = evenly(len(times), _MOST_TIMES)
    rows = in_groups(len(array), _MOST_VALUES // len(columns))
    sheet = Sheet(f"{len(array):,} path{'s' * (len(array) > 1)}", len(places), ax=ax)
    for panel, place in zip(sheet.panels, places, strict=True):
        component: Any = np.unravel_index(place, array.shape[2:])
        values = gathered(array[:, :, *component], rows, columns)
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise ValueError(
                f"paths must be finite, and path {rows[row]} is {values[row, column]} at time "
                f"{times[columns[column]]:g}"
            )
        draw_bands(panel, times[columns], values, "paths", has_range=False)
        for path in values[:_PATHS_SHOWN]:
            panel.plot(times[columns], path, color=GUIDE, linewidth=0.6, label="single paths")
        panel.set(xlabel="time", ylabel=labels[place])
        panel.margins(x=0)
    sheet.legend()
    sheet.notes += notes
    sizes = {"paths": (len(rows), len(array)), "times": (len(columns), len(times))}
    if cut := [f"{some:,} of {all_:,} {of}" for of, (some, all_) in sizes.items() if some < all_]:
        sheet.notes.append(f"Subsampled to {' and '.join(cut)}.")
    return sheet.finished()
