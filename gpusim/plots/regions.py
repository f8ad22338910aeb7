"""These plots show which inputs bring a tail's event about, and where it lies among them."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ..engine import checks
from ..tails.explanation import FailureRegion, generator_for
from ..tails.result import TailEstimate, explanation_in
from ..tails.summary import leading_inputs, likeliest_regions
from .sheet import GUIDE, LINES, NothingToPlot, Sheet, chosen, literal, require

_USUAL_BARS, _MOST_BARS, _USUAL_AXES, _MOST_AXES = 12, 24, 3, 5
_MOST_REGIONS, _DOTS = 6, 1500


class _ShownEvent(NamedTuple):
    # The threshold's place in the explanation.
    place: int
    title: str
    labels: list[str]
    # Each is under its entry in the legend.
    regions: dict[str, FailureRegion]
    notes: list[str]

    @classmethod
    def of(cls, estimate: TailEstimate, threshold: Any) -> "_ShownEvent":
        require("estimate", estimate, (TailEstimate,))
        explanation, thresholds = explanation_in(estimate), np.ravel(estimate.thresholds)
        wanted = np.argsort(np.ravel(estimate.log_value), kind="stable")
        if threshold is not None:
            wanted = np.flatnonzero(thresholds == checks.number("threshold", threshold))
            if not len(wanted):
                raise ValueError(f"threshold must be one of the estimate's own, {thresholds}")
        for at in wanted:
            place = int(explanation.places.flat[at])
            if not isinstance(regions := explanation.regions_at(place), str):
                break
        if isinstance(regions, str):
            raise NothingToPlot(f"this estimate has no design point, since {regions}")
        shown = likeliest_regions(regions, _MOST_REGIONS)
        notes = [f"The probability is {_probability(estimate, at)}."]
        if threshold is None and len(thresholds) > 1:
            notes.append("This is the rarest event that was seen; threshold chooses another.")
        if (rest := 1 - sum(regions[each].share for each in shown)) > 0.005:
            notes.append(f"Other regions have {rest:.0%} of the probability.")
        if any(regions[each].is_rough for each in shown):
            notes.append("A design point that is marked ≈ is only roughly known.")
        entries = {_entry(each, regions[each], len(regions)): regions[each] for each in shown}
        title = f"{estimate.side} {thresholds[at]:.6g}"
        return cls(place, title, explanation.labels, entries, notes)

    def inputs(self, select: Any, usual: int, most: int) -> list[int]:
        if select is not None:
            return chosen(self.labels, select, self.notes, most=most)
        if len(self.labels) > usual:
            count = f"{usual} most important of {len(self.labels):,} inputs"
            self.notes.append(f"The {count}; select chooses others.")
        return leading_inputs(list(self.regions.values()), usual).tolist()


def _probability(estimate: TailEstimate, at: int) -> str:
    if (log := np.ravel(estimate.log_value)[at]) < -700:
        return f"about 1e{log / np.log(10):.0f}"
    return f"{np.ravel(estimate.value)[at]:.3g}"


def _entry(number: int, region: FailureRegion, count: int) -> str:
    index = f"β {'≈' if region.is_rough else '='} {region.reliability_index:.2f}"
    return index if count == 1 else f"{number + 1}: {index}, {region.share:.0%}"


def importance_factors(
    estimate: TailEstimate, *, threshold: float | None = None, select: Any = None, ax: Any = None
) -> Any:
    """Return a figure of each input's importance factor, with its value at the design point.

    Each region has a colour, and the legend gives its reliability index and its share.

    Args:
        estimate: A TailEstimate.
        threshold: One of its thresholds; by default that of the rarest event.
        select: See `help(gpusim.plots)`. By default the most important inputs are shown.
        ax: A matplotlib Axes to draw in.
    """
    event = _ShownEvent.of(estimate, threshold)
    places, count = event.inputs(select, _USUAL_BARS, _MOST_BARS), len(event.regions)
    inches = (6.0, min(1.6 + len(places) * (0.12 + 0.12 * count), 12))
    sheet = Sheet(f"Importance factors, {event.title}", inches=inches, ax=ax)
    (panel,), height = sheet.panels, 0.8 / count
    for number, (entry, region) in enumerate(event.regions.items()):
        factors, point = np.ravel(region.importance_factors), np.ravel(region.design_point)
        rows = np.arange(len(places)) + height * (number - (count - 1) / 2)
        bars = panel.barh(rows, factors[places], height, color=LINES[number], label=entry)
        is_named = (factors[places] > 0.005) | (count == 1)
        texts = [
            f"{point[at]:.4g}" * int(named) for at, named in zip(places, is_named, strict=True)
        ]
        panel.bar_label(bars, texts, padding=3, fontsize=8)
    panel.set_yticks(range(len(places)), [literal(event.labels[at]) for at in places])
    panel.set(xlabel="importance factor", ylim=(len(places) - 0.4, -0.6))
    panel.margins(x=0.15)
    sheet.legend()
    sheet.notes += ["Beside each bar is the input's value at the design point.", *event.notes]
    return sheet.finished(estimate)


def failure_regions(
    estimate: TailEstimate, *, threshold: float | None = None, select: Any = None
) -> Any:
    """Return a figure of draws of the inputs given the event, in pairs, with the design points.

    Args:
        estimate, threshold, select: As for `importance_factors`.
    """
    event = _ShownEvent.of(estimate, threshold)
    if isinstance(held := explanation_in(estimate).draws_at(event.place), str):
        raise NothingToPlot(f"this estimate has no draws of its event, since {held}")
    places = event.inputs(select, _USUAL_AXES, _MOST_AXES)
    count = min(_DOTS, len(held.weights))
    draws = held.resampled(count, generator_for(estimate.seed, 0)).reshape(count, -1)
    pairs = list(itertools.combinations(places, min(len(places), 2)))
    sheet = Sheet(f"Draws given the event, {event.title}", len(pairs), inches=(3.2, 2.8))
    for panel, pair in zip(sheet.panels, pairs, strict=True):
        look = {"color": GUIDE, "label": "draws"}
        if len(pair) == 1:
            panel.hist(draws[:, pair[0]], 60, alpha=0.6, **look)
        else:
            panel.scatter(*draws[:, pair].T, s=7, alpha=0.35, linewidths=0, **look)
        for colour, (entry, region) in zip(LINES, event.regions.items(), strict=False):
            point = np.ravel(region.design_point)[list(pair)]
            if len(pair) == 1:
                panel.axvline(point[0], color=colour, label=entry)
            else:
                panel.plot(*point, "X", color=colour, markersize=10, mec="white", label=entry)
        names = [literal(event.labels[at]) for at in pair]
        panel.set(xlabel=names[0], ylabel=names[1] if len(pair) > 1 else "draws")
    sheet.legend()
    sheet.notes += event.notes
    return sheet.finished(estimate)
