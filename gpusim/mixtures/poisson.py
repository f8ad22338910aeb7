"""Poisson components."""

from collections.abc import Iterator

import numpy as np

from ..dist import Binomial, Gamma, Poisson
from ..engine.streams import Stream
from ..trace import routine
from ..trace.searching import rows_at
from ..trace.tracer import Array
from .family import Arrays, Family, moved_at

# EM cannot leave a mean of exactly zero, and its logarithm must be finite even in float32.
_LEAST_START, _LEAST_MEAN = 0.01, 1e-20
# A component that expects fewer events than this in all of its rows has a mean of zero.
_FEWEST_EVENTS = 1e-3


class PoissonFamily(Family):
    """Equal counts are one row of the table, so an iteration does not grow with the data."""

    def __init__(self, data: np.ndarray) -> None:
        values, counts = np.unique(data, return_counts=True)
        self.table, self.counts = values[:, None], counts.astype(float)
        # The square root makes the spread the same at every mean.
        self.points = np.sqrt(data)[:, None]
        self.constant = float(counts @ Poisson(values).logpmf(values))

    def started(self, centres: Array, variances: Array) -> Arrays:
        return {"means": centres[:, 0] ** 2 + _LEAST_START}

    def log_densities(self, prepared: Arrays, block: Array) -> Array:
        """Over the density at a mean equal to the count, so that large counts do not cancel."""
        means, values = prepared["means"][:, None], block[:, 0]
        return values * np.log(means / np.maximum(values, 1)) - (means - values)

    def sums(self, parameters: Arrays, block: Array, shares: Array) -> Arrays:
        return {"gaps": np.sum(shares * (block[:, 0] - parameters["means"][:, None]), axis=1)}

    def maximised(self, parameters: Arrays, sums: Arrays) -> Arrays:
        return {"means": np.maximum(parameters["means"] + sums["gaps"] / sums["rows"], _LEAST_MEAN)}

    def score(self, parameters: Arrays, sums: Arrays) -> Arrays:
        return {"means": sums["gaps"] / parameters["means"]}

    def directions(self, parameters: Arrays) -> Iterator[tuple[str, np.ndarray]]:
        means = parameters["means"]
        for component, mean in enumerate(means):
            yield "means", moved_at(means, component, min(mean, np.sqrt(mean)))

    def labelled(self, stream: Stream, chances: Array, counts: Array) -> Array:
        if len(chances) == 1:
            return counts[None]
        from_here = np.cumsum(chances[::-1], axis=0)[::-1]
        shares = np.where(from_here > 0, chances / from_here, 1)

        def take(inner: Stream, component: Array, left: Array) -> tuple[Array, Array]:
            taken = Binomial(left, rows_at(shares, component, shares.dtype))._draw(inner)
            return left - taken, taken

        left, taken = stream.stacking_loop(len(chances) - 1, take, counts)
        return np.concatenate([taken, left[None]])

    def drawn(self, stream: Stream, parameters: Arrays, prepared: Arrays, sums: Arrays) -> Arrays:
        """The prior is exponential, on the scale of the largest count."""
        events = np.maximum(sums["gaps"] + sums["rows"] * parameters["means"], 0)
        rates = sums["rows"] + routine.argument(np.array(1 / (1 + self.table.max())))
        return {"means": np.maximum(Gamma(1 + events)._draw(stream) / rates, _LEAST_MEAN)}

    def moments(self, parameters: Arrays) -> tuple[np.ndarray, np.ndarray]:
        return parameters["means"][..., None], parameters["means"][..., None]

    def is_on_edge(self, parameters: Arrays) -> np.ndarray:
        return parameters["means"] * parameters["weights"] * self.counts.sum() < _FEWEST_EVENTS
