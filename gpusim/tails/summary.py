"""A tail's summary shows where its event happens, and which inputs matter there."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..engine.results.formatting import Report, ReportRows
from .explanation import Explanation, FailureRegion, evenly_spaced

_MOST_INPUTS, _MOST_NAMED, _MOST_REGIONS, _MOST_THRESHOLDS = 12, 3, 8, 8


def leading_inputs(regions: Sequence[FailureRegion], most: int) -> np.ndarray:
    """Return the places of at most so many inputs, by their greatest factor in these regions."""
    factors = np.array([np.ravel(each.importance_factors) for each in regions])
    return np.argsort(-np.nan_to_num(factors).max(axis=0), kind="stable")[:most]


def likeliest_regions(regions: Sequence[FailureRegion], most: int) -> list[int]:
    """Return the places of the nearest region and of those with the greatest shares, in order."""
    others = sorted(range(1, len(regions)), key=lambda at: -regions[at].share)
    return [0, *sorted(others[: most - 1])]


def with_regions(report: Report, explanation: Explanation, thresholds: Any) -> Report:
    """Return the report with the regions at its threshold, or at a few of them."""
    lines, labels = list(report.remarks), explanation.labels
    if np.ndim(thresholds):
        for at in evenly_spaced(np.size(thresholds), _MOST_THRESHOLDS):
            if not isinstance(regions := explanation.regions_at(explanation.places.flat[at]), str):
                count = f", the nearest of {len(regions)} regions" * (len(regions) > 1)
                where = f"at {np.ravel(thresholds)[at]:.12g}{count}"
                lines.append(f"{where}: {_described(regions[0], labels)}")
        return report._replace(remarks=lines)
    if isinstance(regions := explanation.regions_at(0), str):
        return report
    nearest, shown = regions[0], leading_inputs(regions[:1], _MOST_INPUTS)
    point, factors = np.ravel(nearest.design_point), np.ravel(nearest.importance_factors)
    if len(labels) > _MOST_INPUTS:
        shown = shown[: max(np.count_nonzero(factors[shown] >= 5e-4), 1)]
    rows = [[labels[at], f"{point[at]:.5g}", f"{factors[at]:.1%}"] for at in shown]
    if rest := len(labels) - len(rows):
        rows.append([f"{rest:,} others", "", f"{max(1 - factors[shown].sum(), 0):.1%}"])
    if len(regions) == 1:
        lines.append(_index(nearest))
    for at in likeliest_regions(regions, _MOST_REGIONS) if len(regions) > 1 else ():
        share = f"{regions[at].share:.1%} of the probability"
        lines.append(
            f"region {at + 1} of {len(regions)}, {share}: {_described(regions[at], labels)}"
        )
    if (unlisted := 1 - sum(each.share for each in regions)) > 0.01:
        lines.append(
            f"{unlisted:.0%} of the probability is in further regions, which are not listed"
        )
    table = ReportRows(["input", "design point", "importance"], len(rows), rows.__getitem__)
    return report._replace(rows=report.rows or table, remarks=lines)


def _index(region: FailureRegion) -> str:
    index = region.reliability_index
    return f"reliability index {f'{index:.2g} (rough)' if region.is_rough else f'{index:.3f}'}"


def _described(region: FailureRegion, labels: list[str]) -> str:
    point, factors = np.ravel(region.design_point), np.ravel(region.importance_factors)
    leading = [at for at in leading_inputs([region], _MOST_NAMED) if factors[at] >= 0.005]
    inputs = [f"{labels[at]} = {point[at]:.5g} ({factors[at]:.0%})" for at in leading]
    return ", ".join([_index(region), *inputs])
