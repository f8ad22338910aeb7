"""A job's estimates are plotted against what its sweep varies."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .sheet import ALARM, LINES, Sheet, literal

_MOST_PANELS = 6
# Positive numbers that span more than this ratio get a logarithmic axis.
_LINEAR_SPAN = 50


class Mark(NamedTuple):
    """This is one estimate of one case, with its 95% interval."""

    quantity: str
    # Each swept value, as a number or as text.
    parameters: Mapping[str, float | str]
    value: float
    low: float
    high: float
    is_unreliable: bool


def sweep(marks: Sequence[Mark], unfinished: int) -> Any:
    """Plot a panel for each quantity, and a line for each setting of the keys off the axis."""
    key = _axis_key(marks)
    quantities = list(dict.fromkeys(mark.quantity for mark in marks))
    lines = list(dict.fromkeys(_line_of(mark, key) for mark in marks))
    sheet = Sheet("The sweep, with 95% intervals", min(len(quantities), _MOST_PANELS))
    places = _places([mark.parameters[key] for mark in marks])
    for panel, quantity in zip(sheet.panels, quantities, strict=False):
        own = [mark for mark in marks if mark.quantity == quantity]
        for colour, line in zip(LINES, lines, strict=False):
            on_line = [mark for mark in own if _line_of(mark, key) == line]
            x = [places.get(mark.parameters[key], mark.parameters[key]) for mark in on_line]
            _draw(panel, x, on_line, colour, line, is_joined=not places)
        if places:
            panel.set_xticks(list(places.values()), [literal(_text(each)) for each in places])
            panel.set_xlim(-0.5, len(places) - 0.5)
        elif _is_wide([mark.parameters[key] for mark in own]):
            panel.set_xscale("log")
        # An event that was never seen has the value 0, and shows as its interval.
        if _is_wide([mark.value or mark.high for mark in own]):
            panel.set_yscale("log")
        panel.set(xlabel=literal(key), ylabel=literal(quantity))
    for count, what in (
        (len(quantities) - _MOST_PANELS, "further quantities"),
        (len(lines) - len(LINES), "further lines"),
        (unfinished, "cases that failed or are unfinished"),
    ):
        sheet.notes += [f"Not shown, {what}: {count:,}."] if count > 0 else []
    sheet.legend()
    return sheet.finished()


def _axis_key(marks: Sequence[Mark]) -> str:
    """Return the last key that varies and holds numbers, since seeds are only repeats."""

    def fitness(key: str) -> tuple[bool, ...]:
        values = {mark.parameters[key] for mark in marks}
        return len(values) > 1, key != "seed", not _places(list(values))

    return max(reversed(list(marks[0].parameters)), key=fitness)


def _places(values: Sequence[float | str]) -> dict[float | str, int]:
    """Return where each value stands on the axis, or nothing if all are numbers."""
    if not any(isinstance(each, str) for each in values):
        return {}
    return {each: place for place, each in enumerate(dict.fromkeys(values))}


def _text(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"


def _line_of(mark: Mark, key: str) -> tuple[str, ...]:
    return tuple(f"{name} = {_text(v)}" for name, v in mark.parameters.items() if name != key)


def _is_wide(values: Sequence[Any]) -> bool:
    finite = [each for each in values if math.isfinite(each)]
    return bool(finite) and 0 < _LINEAR_SPAN * min(finite) < max(finite)


def _draw(
    panel: Any, x: list, marks: list[Mark], colour: str, line: Sequence[str], is_joined: bool
) -> None:
    if not marks:
        return
    rows = [(at, m.value, m.low, m.high, m.is_unreliable) for at, m in zip(x, marks, strict=True)]
    at, value, low, high, warnings = np.array(sorted(rows), float).T
    label = ", ".join(map(literal, line))
    panel.plot(at, value, ".-" if is_joined else ".", color=colour, linewidth=1, label=label)
    panel.vlines(at, low, high, color=colour, linewidth=1)
    # The ends still show where another line's interval lies over this one.
    panel.scatter([*at, *at], [*low, *high], marker="_", color=colour)
    if (is_unreliable := warnings > 0).any():
        ring = {"color": ALARM, "markersize": 10, "fillstyle": "none", "label": "unconverged"}
        panel.plot(at[is_unreliable], np.where(value, value, high)[is_unreliable], "o", **ring)
