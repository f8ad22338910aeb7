"""A table that could be read in two ways is refused, with its line and the cure.

So are rows that sum up others, which would otherwise pass for data.
"""

import csv
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ...engine import checks
from ...engine.results.formatting import listing
from ..spelling import places_of, suggestion
from . import layout as layouts
from .files import check_size, table_text
from .layout import DELIMITERS, MARKS, Row, TableLayout

MOST_BYTES = 100 * 10**6
_CELLS_AS_EVIDENCE = 1000


@dataclass(frozen=True)
class Dialect:
    """A job may say these things of a file. Whatever is None is found from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.encoding, str | None):
            raise TypeError(f'encoding must be a name such as "cp1252", not {self.encoding!r}')
        if self.delimiter is not None:
            checks.choice("delimiter", self.delimiter, DELIMITERS)
        if self.decimal is not None:
            checks.choice("decimal", self.decimal, MARKS)
        object.__setattr__(self, "skip", checks.count("skip", self.skip, least=0))


class DataTable:
    """`expected` holds names that the header may have, by which it is told from a title."""

    def __init__(self, path: Path, dialect: Dialect, expected: Collection[str] = ()) -> None:
        check_size(path, MOST_BYTES, "save the numbers with np.save or np.savez")
        self.path, self._dialect = path, dialect
        lines = table_text(path, dialect.encoding, expected).split("\n")
        self._lines: list[int] = []
        try:
            self._layout = self._found_layout(lines, expected)
            self._columns = self._read_columns(lines)
        except csv.Error as error:
            raise ValueError(f"{path}, {error}") from None
        self._header = (self._layout.header or [])[: self._layout.width]
        self._values: dict[int, np.ndarray] = {}

    @property
    def names(self) -> list[str]:
        return [name for name in self._header if name]

    def column(self, name: str) -> np.ndarray:
        if not self._header:
            raise ValueError(f"{self.path} has no header above its numbers, so no column {name!r}")
        places = places_of(name, self._header)
        if not places:
            hint = suggestion(name, self.names)
            raise ValueError(f"{self.path} has no column {name!r}; {hint}")
        if len(places) > 1:
            which = listing(str(at + 1) for at in places)
            raise ValueError(f"{self.path} has {name!r} over columns {which}; rename all but one")
        return self._numbers(places[0])

    def whole(self) -> np.ndarray:
        """Return a matrix of all the columns, or a vector if there is one."""
        places = [at for at, cells in enumerate(self._columns) if any(cells) or self._name(at)]
        if self._header and (bare := [at for at in places if not self._name(at)]):
            raise ValueError(
                f"{self.path}: column {bare[0] + 1} has no name, so it may only label the rows; "
                "name it, or list the columns that are wanted"
            )
        columns = [self._numbers(at, is_one_of_all=True) for at in places]
        return columns[0] if len(columns) == 1 else np.column_stack(columns)

    def line_of(self, row: int) -> int | None:
        return self._lines[row] if row < len(self._lines) else None

    def _name(self, place: int) -> str:
        return self._header[place] if place < len(self._header) else ""

    def _found_layout(self, lines: list[str], expected: Collection[str]) -> TableLayout:
        dialect, first_line = self._dialect, self._dialect.skip + 1
        delimiter = dialect.delimiter
        # Excel's own way to name the delimiter.
        if declared := re.match(r'"?sep=(.)', lines[0], re.IGNORECASE):
            delimiter, first_line = delimiter or declared[1], max(first_line, 2)
        layout = layouts.find_layout(
            lines, [delimiter] if delimiter else DELIMITERS, first_line, expected
        )
        if layout is None:
            raise ValueError(f"{self.path} holds no table of numbers")
        if delimiter or layout.header or layout.width != 2 or layout.delimiter not in ", ":
            return layout
        body = [line.strip() for line in lines[layout.first_line - 1 :] if line.strip()]
        if not all(map(layouts.is_number, body)):
            return layout
        if dialect.decimal:
            return layout._replace(delimiter=";", width=1, padded_width=1)
        raise ValueError(
            f"{self.path}, line {layout.first_line}: {body[0]!r} may be two numbers or one; give "
            f'delimiter = "{layout.delimiter}" for two, or decimal = "," or "." for one'
        )

    def _read_columns(self, lines: list[str]) -> list[list[str]]:
        layout = self._layout
        columns: list[list[str]] = [[] for _ in range(layout.padded_width)]
        has_quotes = any('"' in line for line in lines)
        for row in layouts.rows_of(lines, layout.delimiter, layout.first_line):
            cells = row.cells
            if layouts.is_comment(cells[0]) and (layout.delimiter == " " or _are_words(cells[1:])):
                continue
            if has_quotes:
                self._check_quotes(row)
            if len(cells) != layout.padded_width:
                cells = self._fitted(row)
            self._lines.append(row.line)
            for column, cell in zip(columns, cells, strict=True):
                column.append(cell)
        if not self._lines:
            raise ValueError(f"{self.path} has a header and no rows")
        if layout.width == 1:
            self._check_no_gap(lines)
        self._check_no_comment(columns[0])
        if label := last_total(columns):
            raise self._refusal_of_total(label, -1)
        return columns

    def _check_no_comment(self, first_cells: list[str]) -> None:
        """If every row starts with a hash, that is only how they are numbered."""
        marked = list(map(layouts.is_comment, first_cells))
        if any(marked) and not all(marked):
            row = marked.index(True)
            raise csv.Error(
                f"line {self._lines[row]}: the row {first_cells[row][:60]!r} may be a comment or "
                "data; delete the line, or its #"
            )

    def _check_no_gap(self, lines: list[str]) -> None:
        first = self._layout.first_line
        gaps = [n for n in range(first, self._lines[-1]) if not lines[n - 1].strip(' \t",;')]
        is_double_spaced = len(self._lines) > 2 and set(np.diff(self._lines)) == {2}
        if gaps and not is_double_spaced:
            raise csv.Error(
                f"line {gaps[0]}: in a table of one column, a blank line may be an empty cell; "
                "fill it in, or delete it"
            )

    def _check_quotes(self, row: Row) -> None:
        """A quote that is left open in a column of text would hide the rows after it."""
        delimiter, width = self._layout.delimiter, self._layout.width
        for cell in row.cells:
            for line in cell.split("\n")[1:]:
                parts = [part.strip() for part in line.split(delimiter)]
                if len(parts) >= width and any(map(layouts.is_number, parts)):
                    raise csv.Error(f"line {row.line}: a quote is opened and not closed; close it")

    def _fitted(self, row: Row) -> list[str]:
        layout = self._layout
        if len(row.cells) >= layout.width and not any(row.cells[layout.padded_width :]):
            return (row.cells + [""] * layout.padded_width)[: layout.padded_width]
        count = layouts.filled_width(row.cells)
        cure = "fill in the row, or delete it"
        if count > layout.width:
            cure = f"put quotes around any cell that holds {layout.delimiter!r}"
        if not layout.header:
            cure += ", or give skip, the number of lines above the table"
        raise csv.Error(
            f"line {row.line}: {layout.delimiter.join(row.cells)[:60]!r} has {count} "
            f"cell{'s' * (count > 1)}, and the {'header' if layout.header else 'first row'} has "
            f"{layout.width}; {cure}"
        )

    def _numbers(self, place: int, is_one_of_all: bool = False) -> np.ndarray:
        if place not in self._values:
            cells, values = self._columns[place], self._parsed(place, is_one_of_all)
            if pair := layouts.first_in_another_unit(cells, values):
                raise self._refusal(
                    place,
                    pair[1],
                    f"is not in the unit of {cells[pair[0]]!r} above it; write them all alike",
                )
            if total := first_total(self._suspected_totals, values):
                raise self._refusal_of_total(*total)
            self._values[place] = values
        return self._values[place]

    @cached_property
    def _suspected_totals(self) -> list[tuple[str, list[int]]]:
        return suspected_totals(self._columns)

    def _parsed(self, place: int, is_one_of_all: bool) -> np.ndarray:
        cells, stated = self._columns[place], self._dialect.decimal
        readings = {mark: layouts.reading(cells, mark) for mark in stated or MARKS}
        whole = {mark: each for mark, each in readings.items() if isinstance(each, np.ndarray)}
        if not whole:
            row = max(each for each in readings.values() if isinstance(each, int))
            fault = _fault(cells[row], stated)
            if is_one_of_all and not any(map(layouts.is_number, cells[:_CELLS_AS_EVIDENCE])):
                fault += ". To leave out a column of text, list the others, with columns = [...]"
            if row == 0 and cells[0] and not self._header:
                fault += f". If this line is above the table, give skip = {self._lines[0]}"
            raise self._refusal(place, row, fault)
        first, *others = whole.values()
        if not others or np.array_equal(first, others[0]):
            return first
        row = int(np.argmax(first != others[0]))
        marks = self._marks_elsewhere
        is_plain = self._layout.delimiter in ", " or self._layout.width == 1
        if not marks and is_plain and "," not in "".join(cells):
            marks = {"."}
        if len(marks) == 1:
            return whole[next(iter(marks))]
        raise self._refusal(
            place,
            row,
            f'is {first[row]:g} with decimal = "." and {others[0][row]:g} with decimal = ","; '
            "give one of those beside the file's name",
        )

    @cached_property
    def _marks_elsewhere(self) -> set[str]:
        """Return the decimal marks of the columns that can be read in only one way."""
        marks = set()
        for cells in self._columns:
            sample = [cell for cell in cells[:_CELLS_AS_EVIDENCE] if cell]
            fits = [m for m in MARKS if not isinstance(layouts.reading(sample, m), int)]
            if len(fits) == 1:
                marks.add(fits[0])
        return marks

    def _refusal(self, place: int, row: int, fault: str) -> ValueError:
        cell, name = self._columns[place][row], self._name(place)
        return ValueError(
            f"{self.path}, line {self._lines[row]}, column {repr(name) if name else place + 1}: "
            f"{repr(cell[:60]) if cell else 'the cell'} {fault}"
        )

    def _refusal_of_total(self, label: str, row: int) -> ValueError:
        which, cure = (repr(label), "rename it") if label else ("with a blank", "fill that in")
        return ValueError(
            f"{self.path}, line {self._lines[row]}: the row {which} seems to sum up others; "
            f"delete it, or {cure} if it is data"
        )


def _are_words(cells: list[str]) -> bool:
    return not any(layouts.is_number(cell) or layouts.is_missing(cell) for cell in cells)


def _fault(cell: str, given_mark: str | None) -> str:
    if not cell or layouts.is_missing(cell):
        return f"is {'a missing value' if cell else 'empty'}; fill it in, or delete the row"
    if not layouts.is_number(cell):
        return "is not a number; correct it, or delete the row"
    if given_mark:
        return f'is not a number with decimal = "{given_mark}"; correct one or the other'
    return "has another decimal mark than the cells above it; write them all alike"


_SUMS = r"(?:sub)?totals?|totale|totaal|sum|summe|suma|gesamt"
_MEANS = r"mean|average|avg"
_PLAINLY_A_TOTAL = re.compile(rf"(grand |sub-?)?totals?\b.*|({_SUMS}|{_MEANS}):?", re.I)
# These may well be names, as "Total SA" is, so their numbers must bear them out.
_MAYBE_A_TOTAL = re.compile(rf"\b(?:{_SUMS}|{_MEANS}|all|(?:gesamt)?ergebnis)\b", re.I)
_A_LETTER = re.compile(r"[a-df-zA-DF-Z]")
# For rounding: a share of a sum, and a share of the standard deviation about a mean.
_SUM_SLACK, _MEAN_SLACK = 1e-3, 0.05


def last_total(columns: Sequence[list[str]]) -> str | None:
    """Return the last row's label, if it says so and is not merely one that other rows have too."""
    said = (cells for cells in columns if _PLAINLY_A_TOTAL.fullmatch(cells[-1]))
    return next((cells[-1] for cells in said if cells.count(cells[-1]) == 1), None)


def suspected_totals(columns: Sequence[list[str]]) -> list[tuple[str, list[int]]]:
    """Return each label that suggests a total with its rows, and a last row with no label."""
    suspects: list[tuple[str, list[int]]] = []
    for cells in columns:
        if not cells[-1] and cells.count("") == 1:
            suspects.append(("", [len(cells) - 1]))
        # Columns of numbers, whose only letter is an exponent's, are passed over at once.
        if _A_LETTER.search("\n".join(cells)):
            rows = defaultdict(list)
            for row in (row for row, cell in enumerate(cells) if _MAYBE_A_TOTAL.search(cell)):
                rows[cells[row]].append(row)
            suspects += rows.items()
    return suspects


def first_total(
    suspects: Sequence[tuple[str, list[int]]], values: np.ndarray
) -> tuple[str, int] | None:
    """Return a label and its first row, if each of its rows sums up the rows above or below it."""
    ends = np.unique([-1, len(values), *(row for _, rows in suspects for row in rows)])

    def is_total(label: str, row: int) -> bool:
        at = int(np.searchsorted(ends, row))
        blocks = [values[ends[at - 1] + 1 : row], values[row + 1 : ends[at + 1]]]
        return any(_sums_up(label, values[row], block) for block in blocks)

    with np.errstate(all="ignore"):
        for label, rows in suspects:
            if all(is_total(label, row) for row in rows):
                return label, rows[0]
    return None


def _sums_up(label: str, figure: float, parts: np.ndarray) -> bool:
    if np.count_nonzero(parts) < 2:
        return False
    if re.search(_MEANS, label, re.I):
        return abs(figure - parts.mean()) < _MEAN_SLACK * parts.std()
    return abs(figure - parts.sum()) < _SUM_SLACK * abs(figure)
