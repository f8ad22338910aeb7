"""A tail probability is the mean of an indicator, and has that mean's derivatives.

With importance sampling, the likelihood ratio costs no call of the model: Rubinstein (1986), "The
score function approach for sensitivity analysis of computer simulation models".
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import FLOAT64, Array, argument
from ..engine.random import Stream
from ..estimators.derivatives.result import FoundDerivative, found_derivatives
from ..estimators.derivatives.selection import Derivatives
from .exceedance import ThresholdGroup
from .limit_state import LimitState, Outcome
from .second_pass import DerivativeRequests, FinalSamples, averaged_again

_UNSETTLED = CodedWarning(
    "poor_proposal", "the probability itself was not seen or is in doubt, so this is unknown"
)


def derivatives_of_group(
    problem: LimitState, requests: DerivativeRequests, samples: FinalSamples, levels: np.ndarray
) -> dict[Any, FoundDerivative]:
    """Return the derivatives at these levels."""

    def is_hit(value: Array) -> Array:
        return (~(value <= argument(levels, FLOAT64))).astype(FLOAT64)

    family = requests.family(problem, samples, is_hit)
    derivatives = Derivatives(
        family,
        requests.paths,
        np.zeros(len(levels)),
        is_costly=problem.is_costly,
        samples=samples.count,
    )

    def terms(stream: Stream, outcome: Outcome) -> dict[str, Array]:
        point = samples.point_of(stream, outcome)
        return derivatives.at(point, lambda: is_hit(outcome.value))[1]

    summary = averaged_again(problem, samples, terms, (levels,))
    return found_derivatives(derivatives, summary)


def joined_derivatives(
    requests: DerivativeRequests, groups: Sequence[ThresholdGroup], places: np.ndarray
) -> dict[Any, FoundDerivative]:
    """Return each derivative at the user's thresholds, which have these places among the levels."""
    joined = {}
    for key, shape in requests.shapes().items():
        parts = []
        for group in groups:
            found = (group.derivatives or {}).get(key)
            if found is None:
                found = FoundDerivative.unknown((len(group.values), *shape), _UNSETTLED)
            elif (is_doubtful := (group.values == 0) | group.is_widened).any():
                is_doubtful = is_doubtful.reshape(-1, *(1,) * len(shape))
                stderr = np.where(is_doubtful, math.inf, found.stderr)
                found = found._replace(stderr=stderr, warnings=[_UNSETTLED])
            parts.append(found)
        joined[key] = FoundDerivative.joined(parts).at(places)
    return joined
