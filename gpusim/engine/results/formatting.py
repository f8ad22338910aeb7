"""All results and warnings format their numbers, lists and tables here, as text or HTML."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from html import escape
from typing import Any, NamedTuple


class Text(str):
    """This text shows as itself at a prompt, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def with_error(value: float, error: float, spec: str = "") -> str:
    """Return the value and its error, by default to the error's second significant digit."""
    if spec:
        return f"{value:{spec}} +/- {error:{spec}}"
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:{'.15g' if error == 0 else '.3g'}} +/- {error:g}"
    last = _decade(error, 2) - 1
    leading = _decade(max(abs(value), error), 17)
    if -5 < leading < 16 and leading - 20 < last <= 0:
        return f"{value:z.{-last}f} +/- {error:.{-last}f}"
    if abs(value) <= 10.0**last / 2:
        return f"0 +/- {error:.1e}"
    return f"{value:.{min(max(_decade(abs(value), 17) - last, 0), 16)}e} +/- {error:.1e}"


def _decade(number: float, digits: int) -> int:
    return int(f"{number:.{digits - 1}e}".partition("e")[2])


def span(low: float, high: float, error: float) -> str:
    """Return an interval as text, with the digits that the error supports."""
    return " to ".join(with_error(end, error).partition(" +/- ")[0] for end in (low, high))


def listing(items: Iterable, most: int = 20) -> str:
    every = list(items)
    rest = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(map(str, every[:most])) + rest


def aligned(rows: Sequence[Sequence[str]], right: Collection[int] = ()) -> list[str]:
    """`right` holds the places of the columns that are set flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(width) if place in right else cell.ljust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


_MOST_ROWS_IN_TEXT, MOST_ROWS_IN_HTML = 64, 20
# Text takes the page's own colour and backgrounds are translucent, so any theme suits.
_ALERT = "border-left:4px solid #e8710a;background:rgba(232,113,10,.16);padding:.3em .7em"
_CELL = "text-align:right;padding:.15em .7em;white-space:nowrap"
_BLOCK = "margin:.35em 0"


class ReportRows(NamedTuple):
    """This is a table, of which only the rows that are shown are worked out."""

    header: Sequence[str]
    length: int
    row: Callable[[int], Sequence[str]]
    # Rows that a cut must keep.
    kept: Sequence[int] = ()

    def shown(self, most: int) -> Iterator[Sequence[str] | int]:
        """Yield the cells of each row, or how many rows are left out there."""
        numbers: Sequence[int] = range(self.length)
        if self.length > most:
            numbers = sorted({*numbers[: most // 2], *self.kept, *numbers[-most // 4 :]})
        for before, number in zip([-1, *numbers], numbers, strict=False):
            if left_out := number - before - 1:
                yield self.row(before + 1) if left_out == 1 else left_out
            yield self.row(number)


class Report(NamedTuple):
    headline: str
    rows: ReportRows | None = None
    remarks: Sequence[str] = ()
    verdict: str | None = None
    # Whether the verdict is against the figures.
    is_adverse: bool = False


def _record(result: Any) -> str:
    return f"seed {result.seed}, on {result.backend} ({result.route})"


def as_text(result: Any) -> str:
    report = result._report()
    lines = [f"{report.headline}; {_record(result)}"]
    if report.rows is not None:
        shown = [report.rows.header, *report.rows.shown(_MOST_ROWS_IN_TEXT)]
        cells = [each for each in shown if not isinstance(each, int)]
        table = iter(aligned(cells, right=range(len(report.rows.header))))
        lines += [f"and {each:,} more" if isinstance(each, int) else next(table) for each in shown]
    lines += [*report.remarks, *(f"Warning: {text}" for text in result.warnings)]
    return Text("\n".join(lines + [f"Verdict: {report.verdict}"] * bool(report.verdict)))


def as_html(result: Any) -> str:
    report = result._report()
    alerts = [("Unfinished", "these are the figures so far.")] * bool(result.interrupted)
    alerts += [("Warning", text) for text in result.warnings]
    remarks = list(report.remarks)
    if report.is_adverse:
        alerts.append(("Verdict", report.verdict))
    elif report.verdict:
        remarks.append(f"Verdict: {report.verdict}")
    blocks = [
        _block(f"<b>{escape(type(result).__name__)}</b> {escape(report.headline)}"),
        *(_block(f"<b>{word}:</b> {escape(text)}", _ALERT) for word, text in alerts),
        "" if report.rows is None else _block(_table(report.rows), "overflow-x:auto"),
        *(_block(escape(text)) for text in remarks),
        _block(escape(_record(result)), "opacity:.7;font-size:.9em"),
    ]
    # Otherwise a notebook would read the text between two dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'


def _block(inner: str, style: str = "") -> str:
    return f'<div style="{_BLOCK};{style}">{inner}</div>'


def _table(rows: ReportRows) -> str:
    def line(tag: str, cells: Sequence[str], span: int = 1) -> str:
        start = f'<{tag} style="{_CELL}"' + (f' colspan="{span}">' if span > 1 else ">")
        return f"<tr>{''.join(f'{start}{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    lines = (
        line("td", [f"… {each:,} more rows"], len(rows.header))
        if isinstance(each, int)
        else line("td", each)
        for each in rows.shown(MOST_ROWS_IN_HTML)
    )
    return (
        '<table style="border-collapse:collapse;font-variant-numeric:tabular-nums">'
        f"<thead>{line('th', rows.header)}</thead><tbody>{''.join(lines)}</tbody></table>"
    )
