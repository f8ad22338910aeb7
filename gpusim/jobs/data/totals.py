"""Rows that sum up others, which would otherwise pass for data."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

_SUMS = r"(?:sub)?totals?|totale|totaal|sum|summe|suma|gesamt"
_MEANS = r"mean|average|avg"
_PLAINLY_A_TOTAL = re.compile(rf"(grand |sub-?)?totals?\b.*|({_SUMS}|{_MEANS}):?", re.I)
# These may well be names, as "Total SA" is, so their numbers must bear them out.
_MAYBE_A_TOTAL = re.compile(rf"\b(?:{_SUMS}|{_MEANS}|all|(?:gesamt)?ergebnis)\b", re.I)
_A_LETTER = re.compile(r"[a-df-zA-DF-Z]")
# For rounding: a share of a sum, and a share of the standard deviation about a mean.
_SUM_SLACK, _MEAN_SLACK = 1e-3, 0.05


def last_total(columns: Sequence[list[str]]) -> str | None:
    """The last row's label, if it says so and is not merely one that other rows have too."""
    said = (cells for cells in columns if _PLAINLY_A_TOTAL.fullmatch(cells[-1]))
    return next((cells[-1] for cells in said if cells.count(cells[-1]) == 1), None)


def suspected_totals(columns: Sequence[list[str]]) -> list[tuple[str, list[int]]]:
    """Each label that suggests a total, with its rows. So does a last row that alone has none."""
    found: list[tuple[str, list[int]]] = []
    for cells in columns:
        if not cells[-1] and cells.count("") == 1:
            found.append(("", [len(cells) - 1]))
        # Columns of numbers, whose only letter is an exponent's, are passed over at once.
        if _A_LETTER.search("\n".join(cells)):
            rows = defaultdict(list)
            for row in (row for row, cell in enumerate(cells) if _MAYBE_A_TOTAL.search(cell)):
                rows[cells[row]].append(row)
            found += rows.items()
    return found


def first_total(
    suspects: Sequence[tuple[str, list[int]]], values: np.ndarray
) -> tuple[str, int] | None:
    """A label and its first row, if each of its rows sums up the rows above or below it."""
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
