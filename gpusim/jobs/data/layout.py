"""These functions find a table's header and delimiter, and read numbers as spreadsheets do.

`csv.Sniffer` is misled by titles and by decimal commas. So each delimiter is tried on the first
rows, and the one that shows the wanted names, and then the most numbers beneath them, is taken.
"""

import csv
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..spelling import folded

MARKS = (".", ",")
_CURRENCIES = "$€£¥₹"
_PLAIN_SIGNS = str.maketrans("\u2212\u2013\u2019\xa0\u202f\u2009", "--'   ")
# The full-width forms of East Asian keyboards.
_PLAIN_SIGNS |= {code + 0xFEE0: code for code in range(ord("!"), ord("~"))}
_TRUTHS = {"true": 1.0, "false": 0.0}
_INFINITIES = {f"{sign}{word}" for sign in ("", "+", "-") for word in ("inf", "infinity")}
_MISSING = re.compile(r"#?n/?a|[+-]?nan|null|none|missing|[-?.]+|#[\w/]+[!?]", re.IGNORECASE)


def _pattern(mark: str) -> re.Pattern[str]:
    between = f"[{',' if mark == '.' else '.'} ']"
    # The pairs are those of Indian lakhs and crores.
    grouped = rf"[1-9]\d{{0,2}}(?:{between}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    return re.compile(
        rf"(?P<sign>[+-]?)(?:[{_CURRENCIES}] ?(?P<late_sign>-?))?(?=[{mark}]?\d)"
        rf"(?P<whole>\d*|{grouped})(?:[{mark}](?P<fraction>\d*))?"
        rf"(?:[eEdD](?P<exponent>[+-]?\d{{1,4}}))? ?(?:(?P<percent>%)|[{_CURRENCIES}])?"
    )


_PATTERNS = {mark: _pattern(mark) for mark in MARKS}


def number(cell: str, mark: str) -> float | None:
    """Return the cell's value if `mark` is the decimal mark, or None if it then has none."""
    text = cell.translate(_PLAIN_SIGNS)
    # Accountants have two other ways to write a negative number.
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if not (parts := _PATTERNS[mark].fullmatch(text)):
        return float(text) if text.lower() in _INFINITIES else _TRUTHS.get(text.lower())
    sign = "-" if "-" in (parts["sign"], parts["late_sign"]) else ""
    # Moving the exponent gives 0.7% the very bits of 0.007, as dividing would not.
    exponent = int(parts["exponent"] or 0) - (2 if parts["percent"] else 0)
    digits = "".join(filter(str.isdigit, parts["whole"]))
    return float(f"{sign}{digits}.{parts['fraction'] or 0}e{exponent}")


def is_number(cell: str) -> bool:
    return any(number(cell, mark) is not None for mark in MARKS)


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def reading(cells: Sequence[str], mark: str) -> np.ndarray | int:
    """Return the values of all the cells, or else the place of the first that has none."""
    whole = "\n".join(cells)
    # Most columns hold nothing but bare numbers, which Python reads ten times as fast.
    if not re.search(rf"[^0-9eE+\n{mark}-]", whole):
        try:
            bare = whole.replace(mark, ".").split("\n")
            if len(bare) == len(cells):
                return np.fromiter(map(float, bare), float, len(bare))
        except ValueError:
            pass
    values = np.empty(len(cells))
    for place, cell in enumerate(cells):
        if (value := number(cell, mark)) is None:
            return place
        values[place] = value
    return values


def unit(cell: str) -> str:
    return "".join(sign for sign in "%" + _CURRENCIES if sign in cell)


def first_in_another_unit(cells: Sequence[str], values: np.ndarray) -> tuple[int, int] | None:
    """Return two places whose cells differ in a per cent or currency sign, zeros aside."""
    if not unit("".join(cells)):
        return None
    first, *rest = np.flatnonzero(values).tolist() or [0]
    usual = unit(cells[first])
    return next(((first, place) for place in rest if unit(cells[place]) != usual), None)


# In a tie the first is taken: decimal commas can pass for delimiters, but not the reverse.
DELIMITERS = ("\t", ";", "|", ",", " ")
_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 20_000
# A mistyped number in the first row must not pass for a header.
_NEARLY_A_NUMBER = re.compile(r"\W*\d[\d\W]*\w{0,3}")


class Row(NamedTuple):
    line: int
    cells: list[str]


class TableLayout(NamedTuple):
    delimiter: str
    header: list[str] | None
    first_line: int
    # The cells that each row must have, and those that it may, if the rest are blank in the header.
    width: int
    padded_width: int
    # The wanted names that the header holds, and the numbers in the sampled rows that fit it.
    score: tuple[int, int]


def rows_of(lines: Sequence[str], delimiter: str, first_line: int) -> Iterator[Row]:
    """Yield the rows that are not blank, with each cell trimmed."""
    rest = itertools.islice(lines, first_line - 1, None)
    reader = csv.reader((line + "\n" for line in rest), delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            if any(trimmed := [cell.strip() for cell in cells]):
                yield Row(line, trimmed)
            line = first_line + reader.line_num
    except csv.Error as error:
        raise csv.Error(f"line {line}: {error}; look there for a quote left open") from None


def filled_width(cells: Sequence[str]) -> int:
    return max(place for place, cell in enumerate(cells, 1) if cell)


def find_layout(
    lines: Sequence[str], delimiters: Sequence[str], first_line: int, names: Collection[str]
) -> TableLayout | None:
    """Return the layout, or None if there is no header with those names and no number."""
    wanted, layouts, failure = set(map(folded, names)), [], None
    for delimiter in delimiters:
        try:
            sample = _sample(rows_of(lines, delimiter, first_line))
        except csv.Error as error:
            failure = error
            continue
        if layout := _under_names(sample, delimiter, wanted) or _over_numbers(sample, delimiter):
            layouts.append(layout)
    if failure and not layouts:
        raise failure
    # Spaces also part the words of titles and names, so they must do better to count.
    if any(each.padded_width > 1 and each.score[1] for each in layouts if each.delimiter != " "):
        # A wanted name with no numbers beneath it is a word of a title.
        layouts = [each for each in layouts if each.score[1]]
        best = max(each.score[0] for each in layouts if each.delimiter != " ")
        layouts = [each for each in layouts if each.delimiter != " " or each.score[0] > best]
    return max(layouts, key=lambda each: each.score, default=None)


def _sample(rows: Iterator[Row]) -> list[Row]:
    sample, cells = [], 0
    for row in itertools.islice(rows, _SAMPLE_ROWS):
        sample.append(row)
        if (cells := cells + len(row.cells)) > _SAMPLE_CELLS and len(sample) > 3:
            break
    return sample


def _as_header(row: Row, delimiter: str) -> list[str]:
    """`np.savetxt` writes the header as a comment."""
    first, *rest = row.cells
    if first == "#":
        return rest if delimiter == " " and any(rest) else row.cells
    return [first.removeprefix("#").strip() or first, *rest]


def _under_names(sample: list[Row], delimiter: str, wanted: set[str]) -> TableLayout | None:
    headers = [_as_header(row, delimiter) for row in sample]
    matches = [len(wanted.intersection(map(folded, header))) for header in headers]
    if not any(matches):
        return None
    # A title may hold a wanted name too, but nothing above a header is a row of data.
    at = matches.index(max(matches))
    while matches[at + 1 : at + 2] == [matches[at]] and not _holds_data(sample[at + 1]):
        at += 1
    return _scored(sample[at + 1 :], delimiter, headers[at], sample[at].line + 1, matches[at])


def _over_numbers(sample: list[Row], delimiter: str) -> TableLayout | None:
    at = next((at for at, row in enumerate(sample) if _holds_data(row)), None)
    if at is None:
        return None
    if at and _is_spoilt_cell(sample[at - 1], sample[at]):
        at -= 1
    header = _as_header(sample[at - 1], delimiter) if at else None
    if header and filled_width(header) == 1 < filled_width(sample[at].cells):
        header = None
    first_line = sample[at - 1].line + 1 if header else sample[at].line
    return _scored(sample[at:], delimiter, header, first_line, 0)


def _is_spoilt_cell(row: Row, below: Row) -> bool:
    """In a single column nothing else tells "about 1.5" from a header."""
    is_single = filled_width(row.cells) == filled_width(below.cells) == 1
    return is_single and not is_comment(row.cells[0]) and any(map(is_number, row.cells[0].split()))


def _holds_data(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    if all(map(is_missing, filled)):
        return True
    numbers = sum(bool(is_number(cell) or _NEARLY_A_NUMBER.fullmatch(cell)) for cell in filled)
    return numbers > 0 and not is_comment(filled[0])


def is_comment(first_cell: str) -> bool:
    """Not every hash begins one: "#N/A" and "#12" are cells."""
    return first_cell == "#" or first_cell.startswith("# ")


def _scored(
    body: list[Row], delimiter: str, header: list[str] | None, first_line: int, matches: int
) -> TableLayout:
    cells = header or body[0].cells
    width, padded = filled_width(cells), len(cells)
    fitting = (row for row in body if len(row.cells) >= width and not any(row.cells[padded:]))
    numbers = sum(is_number(cell) for row in fitting for cell in row.cells)
    return TableLayout(delimiter, header, first_line, width, padded, (matches, numbers))
