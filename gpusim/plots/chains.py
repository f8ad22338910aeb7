"""These plots show how chains move, and whether they agree."""

import warnings
from typing import Any

import numpy as np

from .. import diagnostics
from ..chains.convergence import LARGEST_RHAT
from ..chains.run import Run, RunDetails
from ..coded_warnings import MonteCarloWarning
from ..diagnostics.effective_size import correlations, lagged_products, self_consistent_window
from ..diagnostics.quantities import FEWEST_TO_SPLIT, is_still
from ..engine import checks
from .densities import density_of
from .draws import MOST_OUTLIERS, Draws, DrawSubset, extremes, moments_of, naming, outlier_chains
from .sheet import (
    ALARM,
    GUIDE,
    LINES,
    MAIN,
    NothingToPlot,
    Sheet,
    chosen,
    draw_bands,
    evenly,
    literal,
    remark,
    require,
    whole_ticks,
)

_TRACE_POINTS = 2000
_RANK_BINS, _FEWEST_IN_BIN, _BINS_TO_JUDGE = 20, 5, 10
_FEWEST_LAGS, _CHAINS_IN_BAND = 20, 256
_STILL = "no chain moves"


def trace(draws: Any, *, select: Any = None) -> Any:
    """Plot each coordinate against the draw's number, with its histogram at the side.

    Up to eight chains are lines. More become bands, with lines for the chains of lowest and
    highest mean, and for any that are stranded or stuck.

    Args:
        draws: A Run, an IsingRun with series, an array with axes (chain, draw, ...), or a dict of
            such arrays.
        select: See `help(gpusim.plots)`.
    """
    source = Draws(draws, select)
    part = source.part(_TRACE_POINTS, also=extremes(source))
    inches = (4.4, 1.5 if len(source.names) > 1 else 3)
    sheet = Sheet(
        "Traces", 2 * len(source.names), columns=2, inches=inches, sharey="row", width_ratios=(8, 1)
    )
    panels, sides = sheet.panels[::2], sheet.panels[1::2]
    rows = zip(panels, sides, source.names, source.read(part), strict=True)
    for panel, side, name, values in rows:
        _draw_trace(panel, part, values)
        panel.set_ylabel(name.replace("[β", "\n[β"))
        panel.margins(x=0)
        panel.tick_params(labelbottom=panel is panels[-1])
        whole_ticks(panel.xaxis)
        density, edges, _ = density_of(values)
        side.stairs(density, edges, orientation="horizontal", fill=True, color=MAIN, alpha=0.5)
        side.set_axis_off()
    panels[-1].set_xlabel("draw")
    sheet.legend()
    sheet.notes += source.notes + source.sentence(part)
    return sheet.finished(draws)


def _draw_trace(panel: Any, part: DrawSubset, values: np.ndarray) -> None:
    odd = outlier_chains(values)
    style = {"linewidth": 0.6, "marker": "." if len(part.draws) == 1 else ""}
    if len(values) <= len(LINES):
        for chain, row, colour in zip(part.chains, values, LINES, strict=False):
            panel.plot(part.draws, row, color=colour, alpha=0.8, label=f"chain {chain}", **style)
    else:
        draw_bands(panel, part.draws, values, "chains")
        usual = np.setdiff1d(np.arange(len(values)), odd)
        means = values[usual].mean(axis=1)
        ends = {"lowest": usual[means.argmin()], "highest": usual[means.argmax()]}
        for (which, row), colour in zip(ends.items(), LINES[5::-3], strict=True):
            label = f"chain of {which} mean"
            panel.plot(part.draws, values[row], color=colour, alpha=0.7, label=label, **style)
        for row in odd[:MOST_OUTLIERS]:
            panel.plot(part.draws, values[row], color=ALARM, label="stranded or stuck", zorder=4)
    if is_still(values):
        remark(panel, _STILL)
    elif odd.size:
        remark(panel, naming(part.chains[odd]))


def ranks(draws: Any, *, select: Any = None) -> Any:
    """Plot a histogram of each chain's ranks among all the draws.

    They are flat if the chains agree.

    More than eight chains become bands, with a line for the least flat. Vehtari, Gelman, Simpson,
    Carpenter and Bürkner (2021), "Rank-normalization, folding, and localization".

    Args:
        draws, select: As for `trace`.
    """
    source = Draws(draws, select, fewest_draws=2 * _FEWEST_IN_BIN)
    part = source.part(also=extremes(source))
    sheet = Sheet("Ranks of each chain's draws", len(source.names))
    bins = min(_RANK_BINS, len(part.draws) // _FEWEST_IN_BIN)
    edges = np.linspace(0, 1, bins + 1)
    has_confined = False
    # The first and last bins are drawn out to the ends.
    x = np.concatenate([[0], (edges[1:] + edges[:-1]) / 2, [1]])
    for panel, name, values in zip(sheet.panels, source.names, source.read(part), strict=True):
        if source.chains == 1:
            values = values[0, len(part.draws) % 2 :].reshape(2, -1)
        heights = np.pad(_rank_histograms(values, bins), ((0, 0), (1, 1)), "edge")
        labels = [f"chain {chain}" for chain in part.chains[: len(LINES)]]
        is_confined = ((heights[:, 1:-1] == 0).mean(axis=1) >= 0.5) & (bins >= _BINS_TO_JUDGE)
        has_confined |= is_confined.any()
        if is_still(values):
            remark(panel, _STILL)
        elif len(values) <= len(LINES):
            labels = labels if source.chains > 1 else ["first half", "second half"]
            for label, row, colour in zip(labels, heights, LINES, strict=False):
                panel.step(x, row, where="mid", color=colour, label=label)
        else:
            draw_bands(panel, x, heights, "chains", has_range=False, step="mid")
            worst = int(heights[:, 1:-1].var(axis=1).argmax())
            colour = ALARM if is_confined[worst] else LINES[5]
            label = "least flat chain" + ", confined" * bool(is_confined[worst])
            panel.step(x, heights[worst], where="mid", color=colour, label=label)
        if is_confined.any() and source.chains > 1:
            remark(panel, f"confined: {naming(part.chains[is_confined])}")
        panel.axhline(1, color=GUIDE, linestyle=":")
        panel.set(xlim=(0, 1), ylim=(0, max(2, 1.05 * heights.max())))
        panel.set(xlabel=f"rank of {name}", ylabel="density")
    sheet.legend()
    sheet.notes += ["A confined chain misses half of the bins or more."] * bool(has_confined)
    sheet.notes += source.notes + source.sentence(part)
    return sheet.finished(draws)


def _rank_histograms(values: np.ndarray, bins: int) -> np.ndarray:
    """Ties are broken at random, or else discrete draws would favour the first chains."""
    shuffle = np.random.default_rng(0).permutation(values.size)
    chains = shuffle[np.argsort(values.ravel()[shuffle])] // values.shape[1]
    cells = chains * bins + np.arange(values.size) * bins // values.size
    counts = np.bincount(cells, minlength=len(values) * bins).reshape(-1, bins)
    return counts * bins / values.shape[1]


def autocorrelation(draws: Any, *, select: Any = None, max_lag: int | None = None) -> Any:
    """Plot the correlation of draws against their distance, as `diagnostics.autocorrelation`.

    It does not fall to zero if the chains disagree. The band holds 90% of single chains' own.

    Args:
        draws, select: As for `trace`.
        max_lag: The last lag. By default, a little past where the correlation has died out.
    """
    source = Draws(draws, select, fewest_draws=FEWEST_TO_SPLIT)
    if max_lag is not None:
        max_lag = checks.count("max_lag", max_lag, 1, source.length - 1)
    part = source.part(is_unbroken=True)
    if len(part.draws) < source.length and not _is_long_enough(source, part, max_lag):
        part = source.part()
    step = int(part.draws[1] - part.draws[0])
    sheet = Sheet("Autocorrelation", len(source.names))
    for panel, name, values in zip(sheet.panels, source.names, source.read(part), strict=True):
        panel.set(xlabel="lag", ylabel=name)
        panel.axhline(0, color=GUIDE, linestyle=":")
        if is_still(values):
            remark(panel, _STILL)
        else:
            _draw_correlations(panel, values, step, max_lag)
    sheet.legend()
    sheet.notes += source.notes + source.sentence(part)
    return sheet.finished(draws)


def _is_long_enough(source: Draws, part: DrawSubset, max_lag: int | None) -> bool:
    if max_lag is not None:
        return max_lag < len(part.draws)
    moving = (_centred(values) for values in source.read(part) if not is_still(values))
    return all(self_consistent_window(lagged_products(each)).is_closed for each in moving)


def _centred(values: np.ndarray) -> np.ndarray:
    """Centre the values and scale them, so that products neither overflow nor vanish."""
    distances = values - values.mean()
    return distances / np.abs(distances).max()


def _draw_correlations(panel: Any, values: np.ndarray, step: int, max_lag: int | None) -> None:
    distances = _centred(values)
    products = lagged_products(distances)
    window = self_consistent_window(products)
    usual = min(max(window.last_lag, _FEWEST_LAGS), values.shape[1] // 2)
    last = usual if max_lag is None else min(-(-max_lag // step), values.shape[1] - 1)
    lags = evenly(last + 1, _TRACE_POINTS)
    if len(values) > len(LINES):
        rows = [row for row in distances[evenly(len(values), _CHAINS_IN_BAND)] if row.any()]
        own = [correlations(lagged_products(row[None]))[lags] for row in rows]
        ends = np.quantile(own, [0.05, 0.95], axis=0) if own else np.zeros((2, len(lags)))
        look = {"color": MAIN, "alpha": 0.2, "linewidth": 0, "label": "90% of the chains"}
        panel.fill_between(lags * step, *ends, **look)
    panel.plot(lags * step, correlations(products)[lags], color=MAIN, label="all chains")
    panel.set_ylim(max(-1.05, min(-0.1, panel.get_ylim()[0])), 1.05)
    whole_ticks(panel.xaxis)
    if not window.is_closed:
        remark(panel, "too long to measure")
    elif step == 1 or window.time > 2:
        remark(panel, f"integrated time {window.time * step:,.1f}", GUIDE)


_MOST_DOTS, _MOST_TICKS = 8192, 24
# No chain of a continuous coordinate stands still for this long by chance.
_MANY_DRAWS = 200
# R-hat less 1 is on a log scale from here up.
_NEAR_ONE = 0.01


def rhat(draws: Any, *, select: Any = None, method: str = "split", ax: Any = None) -> Any:
    """Plot the R-hat of the first so many draws, as `diagnostics.rhat_history` gives it.

    It should fall towards 1.

    For a Run, a dot at the end gives the run's own split R-hat, which covers every chain.

    Args:
        draws, select: As for `trace`.
        method: As for `diagnostics.rhat`.
        ax: Axes to draw on.
    """
    source = Draws(draws, select, fewest_draws=FEWEST_TO_SPLIT, most=len(LINES))
    part = source.part()
    sheet = Sheet("R-hat as the chains grow", ax=ax)
    (panel,) = sheet.panels
    shown = []
    rows = zip(source.names, source.places, source.read(part), LINES, strict=False)
    for name, place, values, colour in rows:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MonteCarloWarning)
            history = diagnostics.rhat_history(values, method=method)
        if not np.isfinite(history.rhat).any():
            sheet.notes.append(f"The chains move too little in {name} to have an R-hat.")
        lengths = part.draws[history.lengths - 1] + 1
        # A legend skips a label that starts with an underscore.
        panel.plot(lengths, history.rhat, ".-", color=colour, markersize=3, label=f" {name}")
        shown += list(history.rhat)
        if source.run is not None and method == "split":
            shown.append(RunDetails.of(source.run).convergence.rhat[place])
            panel.plot(source.length, shown[-1], "o", color=colour)
    _scale_for_rhat(panel, np.array(shown))
    panel.set(xlabel="draws in each chain", ylabel=f"{method} R-hat")
    panel.set_xlim(0, 1.04 * source.length)
    sheet.legend()
    sheet.notes += source.notes + source.sentence(part)
    if source.run is not None and method == "split":
        sheet.notes.append("Large dots cover every draw of every chain.")
    return sheet.finished(draws)


def _scale_for_rhat(panel: Any, values: np.ndarray) -> None:
    """Set a scale that shows 1.01 and 20 alike."""
    finite = values[np.isfinite(values)]
    top = 1 + 2 * (finite.max(initial=LARGEST_RHAT) - 1)
    panel.set_yscale(
        "function",
        functions=(lambda r: np.arcsinh((r - 1) / _NEAR_ONE), lambda y: 1 + _NEAR_ONE * np.sinh(y)),
    )
    ticks = [1, 1.01, 1.03, 1.1, 1.3, 2, 4, *10.0 ** np.arange(1, np.log10(top))]
    ticks = [ticks[at] for at in evenly(len(ticks), 10)]
    panel.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    panel.set_ylim(max(finite.min(initial=1), 1 - _NEAR_ONE) - _NEAR_ONE / 3, top)
    panel.axhline(LARGEST_RHAT, color=ALARM, linestyle="--", linewidth=1)
    panel.axhline(1, color=GUIDE, linestyle=":")


def _require_moments(run: Any) -> None:
    require("run", run, (Run,))
    if RunDetails.of(run).batches is None:
        raise NothingToPlot("this run stopped in warm-up, so it has no draws to judge")


def convergence(run: Run) -> Any:
    """Plot the R-hat and the effective sample size of every coordinate, over every chain.

    Args:
        run: A Run, which need not have stored its draws.
    """
    _require_moments(run)
    labels = RunDetails.of(run).labels
    rhats, ess = RunDetails.of(run).convergence.rhat, RunDetails.of(run).convergence.ess
    sheet = Sheet("Convergence of each coordinate", 2, columns=1, inches=(7, 2), sharex=True)
    upper, lower = sheet.panels
    places, is_bad = np.arange(len(labels)), ~(rhats <= LARGEST_RHAT)
    size = 6 if len(labels) <= _MOST_TICKS else 3
    for panel, values in ((upper, rhats), (lower, ess)):
        for which, colour in ((~is_bad, MAIN), (is_bad, ALARM)):
            panel.plot(places[which], values[which], "o", color=colour, markersize=size)
        if (missing := places[~np.isfinite(values)]).size:
            along_top = {"transform": panel.get_xaxis_transform(), "clip_on": False}
            panel.plot(missing, np.ones(len(missing)), "x", color=ALARM, **along_top)
    if not np.isfinite([rhats, ess]).all():
        sheet.notes.append("A cross stands for a figure that is NaN or infinite.")
    _scale_for_rhat(upper, rhats)
    upper.set_ylabel("split R-hat")
    if np.isfinite(rhats).any():
        worst = int(np.nanargmax(rhats))
        remark(upper, f"worst: {literal(labels[worst])}", ALARM if is_bad[worst] else GUIDE)
    lower.set(ylabel="effective draws", xlim=(-0.5 - len(labels) / 100, len(labels) * 1.01 - 0.5))
    if (usable := ess[np.isfinite(ess) & (ess > 0)]).size:
        lower.set(yscale="log", ylim=(usable.min() / 10, usable.max() * 10))
    else:
        lower.set_yticks([])
    ticks = evenly(len(labels), _MOST_TICKS)
    lower.set_xticks(ticks, [literal(labels[at]) for at in ticks], rotation=45, ha="right")
    return sheet.finished(run)


def chain_means(run: Run, *, select: Any = None) -> Any:
    """Plot the mean of each chain against its number. Chains that agree form one narrow cloud.

    The band is one standard deviation of a typical chain's draws, about the median of the means.

    Args:
        run: A Run, which need not have stored its draws.
        select: See `help(gpusim.plots)`.
    """
    _require_moments(run)
    notes: list[str] = []
    places = chosen(RunDetails.of(run).labels, select, notes, RunDetails.of(run).convergence.rhat)
    sheet = Sheet("The mean of each chain", len(places))
    for panel, place in zip(sheet.panels, places, strict=True):
        moments = moments_of(run, place)
        assert moments is not None
        panel.set(xlabel="chain", ylabel=literal(RunDetails.of(run).labels[place]))
        means, spreads = moments.means.ravel(), np.sqrt(moments.squares.ravel() / moments.draws)
        if not np.isfinite(means).all():
            remark(panel, "not finite")
            continue
        centre, spread = np.median(means), np.median(spreads)
        look = {"color": GUIDE, "alpha": 0.15, "linewidth": 0, "label": "spread within a chain"}
        panel.axhspan(centre - spread, centre + spread, **look)
        shown = np.union1d(evenly(run.chains, _MOST_DOTS), [means.argmin(), means.argmax()])
        size = float(np.clip(60 / np.sqrt(len(shown)), 2, 10))
        panel.plot(shown, means[shown], ".", color=MAIN, markersize=size, label="a chain's mean")
        is_still = (spreads == 0) & (spread > 0) & (moments.draws >= _MANY_DRAWS)
        is_still &= not RunDetails.of(run).space.bounds.is_discrete[place : place + 1].any()
        stuck = np.flatnonzero(is_still & (place < RunDetails.of(run).space.size))
        odd = np.union1d(moments.stranded(), stuck)
        if odd.size:
            marked = odd[evenly(len(odd), _MOST_DOTS)]
            label = "stranded or stuck"
            panel.plot(marked, means[marked], "o", color=ALARM, markersize=4, label=label)
            remark(panel, naming(odd))
        whole_ticks(panel.xaxis)
    sheet.legend()
    sheet.notes += notes
    if run.chains > _MOST_DOTS:
        note = f"Subsampled to {_MOST_DOTS:,} of {run.chains:,} chains, and the most extreme."
        sheet.notes.append(note)
    return sheet.finished(run)
