"""All plots share this figure, with its panels, notes and colours, and its choice of rows."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..engine.results.formatting import listing
from ..engine.results.result import Result

# From Okabe and Ito's (2008) palette for colour-blind readers. Vermilion is kept for trouble.
MAIN, ALARM, GUIDE = "#0072b2", "#d55e00", "#808080"
LINES = (MAIN, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#5d3a9b", "#8c6d31", "#404040")
_BANDS = ((0, 1, "all", 0.1), (0.05, 0.95, "90%", 0.2), (0.25, 0.75, "50%", 0.3))
_NARROWEST, _LETTERS_PER_INCH, _LINE_INCHES = 6.4, 15, 0.15
_MOST_WARNINGS, _LONGEST_WARNING, _LONGEST_NAME = 3, 300, 32
_SMALL: dict[str, Any] = {"fontsize": 8, "parse_math": False}


class NothingToPlot(ValueError):
    """The result is of the right kind, but lacks the data for this plot."""


def require(name: str, value: Any, kinds: tuple[type, ...]) -> None:
    if not isinstance(value, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"{name} must be of type {wanted}, not {type(value).__name__}")


def literal(name: str) -> str:
    """Return a user's name, short enough for an axis, and safe from being read as mathematics."""
    if len(name) > _LONGEST_NAME:
        name = f"{name[: _LONGEST_NAME // 2]}…{name[1 - _LONGEST_NAME // 2 :]}"
    return name.replace("$", r"\$")


class Sheet:
    """`panels` run along the rows. With `ax`, that is the one panel."""

    def __init__(
        self,
        title: str,
        count: int = 1,
        *,
        columns: int = 3,
        inches: tuple[float, float] = (3.4, 2.4),
        ax: Any = None,
        **grid: Any,
    ) -> None:
        self._given, self.notes = ax, list[str]()
        kind = figure_type()
        if ax is not None:
            if not hasattr(ax, "plot") or count > 1:
                raise TypeError("ax must be one matplotlib Axes, for a plot of one panel")
            self.figure, self.panels = ax.figure, [ax]
            return
        rows = -(-count // columns)
        columns = -(-count // rows)
        height = rows * inches[1] + 0.7 if count > 1 else max(inches[1], 3.8)
        width = max(columns * inches[0], _NARROWEST)
        self.figure = kind(figsize=(width, height), layout="constrained")
        self.figure.suptitle(title)
        cells = self.figure.subplots(rows, columns, squeeze=False, **grid).ravel()
        self.panels = list(cells[:count])
        for spare in cells[count:]:
            spare.remove()
        for panel in self.panels:
            panel.spines[["top", "right"]].set_visible(False)

    def legend(self) -> None:
        """Draw one legend for all the panels, beside them, where it hides nothing."""
        entries: dict[str, Any] = {}
        for panel in self.panels:
            handles, labels = panel.get_legend_handles_labels()
            entries |= zip(labels, handles, strict=True)
        if not entries:
            return
        style = {"fontsize": "small", "frameon": False}
        if self._given is not None:
            self._given.legend(entries.values(), entries.keys(), **style)
            return
        self.figure.legend(entries.values(), entries.keys(), loc="outside right center", **style)
        self.figure.set_figwidth(self.figure.get_figwidth() + 1.2)

    def finished(self, *sources: Any) -> Any:
        """Write the notes at the foot, with the warnings of any results among `sources`."""
        owner = self.figure if self._given is None else self._given
        width = max(20, int(owner.bbox.width / self.figure.dpi * _LETTERS_PER_INCH))
        alarms, notes = (
            [line for text in texts for line in textwrap.wrap(text, width)]
            for texts in (_alarms(sources), [" ".join(self.notes)])
        )
        if self._given is not None:
            _write_under(owner, alarms, color=ALARM)
            _write_under(owner, notes)
        elif alarms or notes:
            # The layout makes room for this one text, so it has blank lines for the notes.
            text = "\n".join(alarms + [" "] * len(notes))
            owner.supxlabel(text, x=0.01, ha="left", color=ALARM, **_SMALL)
            owner.text(0.01, 0.04 / owner.get_figheight(), "\n".join(notes), va="bottom", **_SMALL)
            owner.set_figheight(owner.get_figheight() + _LINE_INCHES * len(alarms + notes))
        return owner


def _write_under(ax: Any, lines: list[str], **style: Any) -> None:
    """Write under the label of the x axis, or under what an earlier plot wrote there."""
    if lines:
        above = [ax.xaxis.label, *(text for text in ax.texts if text.get_gid() == "foot")][-1]
        place = {"xycoords": ("axes fraction", above), "textcoords": "offset points", "va": "top"}
        ax.annotate("\n".join(lines), (0, 0), (0, -4), gid="foot", **place, **_SMALL, **style)


def _alarms(sources: Sequence[Any]) -> list[str]:
    results = [each for each in sources if isinstance(each, Result)]
    warnings = list(dict.fromkeys(each for result in results for each in result.warnings))
    lines = ["This run is unfinished."] if any(result.interrupted for result in results) else []
    lines += [
        f"Warning: {textwrap.shorten(each, _LONGEST_WARNING, placeholder=' …')}"
        for each in warnings[:_MOST_WARNINGS]
    ]
    if len(warnings) > _MOST_WARNINGS:
        lines.append(f"And {len(warnings) - _MOST_WARNINGS} more in the result's warnings.")
    return lines


def figure_type() -> Any:
    try:
        from .figure import LooseFigure
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != "matplotlib":
            raise
        raise ImportError(
            "plots need matplotlib; install gpusim with its `plot` extra, or "
            "`pip install matplotlib`"
        ) from None
    return LooseFigure


def draw_bands(
    panel: Any, x: np.ndarray, values: np.ndarray, of: str, *, has_range: bool = True, **style: Any
) -> None:
    """Draw the median and the central shares of the rows of `values`, at each `x`."""
    bands = _BANDS[0 if has_range else 1 :]
    median, *ends = np.quantile(values, [0.5, *(q for band in bands for q in band[:2])], axis=0)
    for (*_, share, alpha), low, high in zip(bands, ends[::2], ends[1::2], strict=True):
        look = {"color": MAIN, "alpha": alpha, "label": f"{share} of the {of}"}
        if len(x) > 1:
            panel.fill_between(x, low, high, linewidth=0, **look, **style)
        else:
            # One point has no width to fill.
            panel.vlines(x, low, high, linewidth=24, **look)
    drawstyle = "steps-mid" if style.get("step") else "default"
    marker = "o" if len(x) == 1 else ""
    panel.plot(x, median, color=MAIN, label="median", drawstyle=drawstyle, marker=marker, zorder=3)


def remark(panel: Any, text: str, colour: str = ALARM) -> None:
    """Write above the panel's right corner."""
    panel.set_title(text, loc="right", fontsize=8, color=colour)


def whole_ticks(axis: Any) -> None:
    axis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def colours_for(count: int) -> Any:
    """Return colours for lines that have an order."""
    from matplotlib import colormaps

    return colormaps["viridis"](np.linspace(0, 0.85, count))


USUAL_PANELS, MOST_PANELS = 6, 24


def evenly(count: int, most: int) -> np.ndarray:
    """Return at most so many of `range(count)`, with both of its ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def chosen(
    labels: Sequence[str],
    select: Any,
    notes: list[str],
    rhat: np.ndarray | None = None,
    usual: int = USUAL_PANELS,
    most: int = MOST_PANELS,
) -> list[int]:
    """Return positions among `labels`. If some are left out, `notes` gains a sentence."""
    places = list(range(len(labels))) if select is None else _named(labels, select)
    room = usual if select is None else most
    if len(places) <= room:
        return places
    if rhat is None or np.isnan(rhat).all():
        notes.append(f"The first {room} of {len(places):,} coordinates; select chooses others.")
        return places[:room]
    note = f"The {room} of {len(places):,} coordinates with the worst R-hat; select chooses others."
    notes.append(note)
    worst = np.argsort(-np.nan_to_num(rhat[places], nan=np.inf), kind="stable")[:room]
    return [places[each] for each in np.sort(worst)]


def _named(labels: Sequence[str], select: Any) -> list[int]:
    keys = [select] if isinstance(select, str) or not np.iterable(select) else list(select)
    places: list[int] = []
    for key in keys:
        if isinstance(key, str):
            wanted = key.replace(" ", "")
            matches = [
                place
                for place, label in enumerate(labels)
                if wanted in (bare := label.replace(" ", ""), bare.rpartition("[")[0] or bare)
            ]
            if not matches:
                raise ValueError(f"select has {key!r}, but the coordinates are {listing(labels)}")
            places += matches
        elif isinstance(key, bool) or not isinstance(key, int | np.integer):
            raise TypeError(f"select must hold names or whole numbers, not {key!r}")
        elif not -len(labels) <= key < len(labels):
            raise ValueError(f"select has {key}, but there are {len(labels):,} coordinates")
        else:
            places.append(int(key) % len(labels))
    if not places:
        raise ValueError("select is empty; give None for the usual choice")
    return list(dict.fromkeys(places))
