"""Whether chains agree. Only `rhat` needs stored draws."""

import warnings
from typing import Any

import numpy as np

from .. import diagnostics
from ..chains.convergence import LARGEST_RHAT
from ..chains.run import Run
from ..diagnostics.quantities import FEWEST_TO_SPLIT
from ..engine.context import MonteCarloWarning
from .draws import Draws, moments_of, naming
from .sheet import (
    ALARM,
    GUIDE,
    LINES,
    MAIN,
    NothingToPlot,
    Sheet,
    chosen,
    evenly,
    literal,
    remark,
    require,
    whole_ticks,
)

_MOST_DOTS, _MOST_TICKS = 8192, 24
# No chain of a continuous coordinate stands still for this long by chance.
_MANY_DRAWS = 200
# R-hat less 1 is on a log scale from here up.
_NEAR_ONE = 0.01


def rhat(draws: Any, *, select: Any = None, method: str = "split", ax: Any = None) -> Any:
    """R-hat of the first so many draws, as `diagnostics.rhat_history`. It should fall towards 1.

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
    for name, place, values, colour in zip(
        source.names, source.places, source.read(part), LINES, strict=False
    ):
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
            shown.append(source.run._verdict.rhat[place])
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
    """It shows 1.01 and 20 alike."""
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
    if run._segments is None:
        raise NothingToPlot("this run stopped in warm-up, so it has no draws to judge")


def convergence(run: Run) -> Any:
    """The R-hat and the effective sample size of every coordinate, over every chain.

    Args:
        run: A Run, which need not have stored its draws.
    """
    _require_moments(run)
    labels = run._labels
    found, ess = run._verdict.rhat, run._verdict.ess
    sheet = Sheet("Convergence of each coordinate", 2, columns=1, inches=(7, 2), sharex=True)
    upper, lower = sheet.panels
    places, is_bad = np.arange(len(labels)), ~(found <= LARGEST_RHAT)
    size = 6 if len(labels) <= _MOST_TICKS else 3
    for panel, values in ((upper, found), (lower, ess)):
        for which, colour in ((~is_bad, MAIN), (is_bad, ALARM)):
            panel.plot(places[which], values[which], "o", color=colour, markersize=size)
        if (missing := places[~np.isfinite(values)]).size:
            along_top = {"transform": panel.get_xaxis_transform(), "clip_on": False}
            panel.plot(missing, np.ones(len(missing)), "x", color=ALARM, **along_top)
    if not np.isfinite([found, ess]).all():
        sheet.notes.append("A cross stands for a figure that is NaN or infinite.")
    _scale_for_rhat(upper, found)
    upper.set_ylabel("split R-hat")
    if np.isfinite(found).any():
        worst = int(np.nanargmax(found))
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
    """The mean of each chain against its number. Chains that agree form one narrow cloud.

    The band is one standard deviation of a typical chain's draws, about the median of the means.

    Args:
        run: A Run, which need not have stored its draws.
        select: See `help(gpusim.plots)`.
    """
    _require_moments(run)
    notes: list[str] = []
    places = chosen(run._labels, select, notes, run._verdict.rhat)
    sheet = Sheet("The mean of each chain", len(places))
    for panel, place in zip(sheet.panels, places, strict=True):
        moments = moments_of(run, place)
        assert moments is not None
        panel.set(xlabel="chain", ylabel=literal(run._labels[place]))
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
        is_still &= not run._space.bounds.is_discrete[place : place + 1].any()
        odd = np.union1d(moments.stranded(), np.flatnonzero(is_still & (place < run._space.size)))
        if odd.size:
            marked = odd[evenly(len(odd), _MOST_DOTS)]
            panel.plot(
                marked, means[marked], "o", color=ALARM, markersize=4, label="stranded or stuck"
            )
            remark(panel, naming(odd))
        whole_ticks(panel.xaxis)
    sheet.legend()
    sheet.notes += notes
    if run.chains > _MOST_DOTS:
        sheet.notes.append(
            f"Subsampled to {_MOST_DOTS:,} of {run.chains:,} chains, and the most extreme."
        )
    return sheet.finished(run)
