"""A tail's failure regions are reported beside its estimates, under the names of the inputs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..tails.result import TailEstimate, explanation_in
from ..tails.summary import leading_inputs, likeliest_regions

# The result itself has all of them.
_MOST_REGIONS, _MOST_INPUTS = 16, 100


class RegionRecord(NamedTuple):
    # The threshold.
    at: float
    # Its number, from 1 for the nearest.
    region: int
    share: float
    reliability_index: float
    is_rough: bool
    # Each of these has the inputs by name, the most important first.
    design_point: dict[str, float]
    importance_factors: dict[str, float]


def region_records(result: Any) -> Iterator[RegionRecord]:
    if not isinstance(result, TailEstimate):
        return
    explanation = explanation_in(result)
    labels, stored = explanation.labels, explanation.stored_places
    for at, place in zip(
        np.ravel(result.thresholds).tolist(), explanation.places.flat, strict=True
    ):
        if place not in stored or isinstance(regions := explanation.regions_at(place), str):
            continue
        for number in likeliest_regions(regions, _MOST_REGIONS):
            region = regions[number]
            point, factors = (
                {
                    labels[i]: float(np.ravel(each)[i])
                    for i in leading_inputs([region], _MOST_INPUTS)
                }
                for each in (region.design_point, region.importance_factors)
            )
            figures = region.share, region.reliability_index, region.is_rough
            yield RegionRecord(at, number + 1, *figures, point, factors)
