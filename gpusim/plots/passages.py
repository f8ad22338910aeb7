"""This plot shows how a rare event came about."""

from typing import Any

from ..tails.passage import PassageEstimate
from .sheet import ALARM, NothingToPlot, Sheet, colours_for, require, whole_ticks


def passage_paths(estimate: PassageEstimate, *, ax: Any = None) -> Any:
    """Return a figure of the score at each step, for the paths that got there.

    Args:
        estimate: What `passage_probability` returned.
        ax: A matplotlib Axes to draw in.
    """
    require("estimate", estimate, (PassageEstimate,))
    if not estimate.path_scores:
        raise NothingToPlot("this estimate has no path that got there")
    sheet = Sheet("Paths that got there", inches=(6.0, 3.8), ax=ax)
    (panel,) = sheet.panels
    for scores, colour in zip(
        estimate.path_scores, colours_for(len(estimate.path_scores)), strict=True
    ):
        panel.plot(scores, color=colour, linewidth=1, marker="o", markersize=3, markevery=[-1])
    panel.axhline(estimate.thresholds, linestyle="--", color=ALARM, label="threshold")
    panel.set(xlabel="step", ylabel="score")
    whole_ticks(panel.xaxis)
    sheet.legend()
    sheet.notes.append(f"The chance of getting there is {estimate}.")
    return sheet.finished(estimate)
