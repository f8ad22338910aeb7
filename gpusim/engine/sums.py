"""Running sums that neither cancel nor stall, for one lane."""

from typing import NamedTuple

import numpy as np

from ..trace.graph import FLOAT32, FLOAT64, Shape
from ..trace.tracer import Array
from ..trace.ufuncs import fma


class Sum(NamedTuple):
    """In float32, with the compensation of Kahan (1965), "Further remarks on reducing truncation
    errors": a GPU does that many times faster than one float64 addition.
    """

    rounded: Array
    surplus: Array | None

    @classmethod
    def zero(cls, shape: Shape, dtype: np.dtype) -> "Sum":
        return cls(np.zeros(shape, dtype), np.zeros(shape, dtype) if dtype == FLOAT32 else None)

    def plus(self, term: Array) -> "Sum":
        if self.surplus is None:
            return Sum(self.rounded + term, None)
        term = term - self.surplus
        rounded = self.rounded + term
        return Sum(rounded, (rounded - self.rounded) - term)

    def plus_square(self, root: Array) -> "Sum":
        if self.surplus is None:
            return Sum(fma(root, root, self.rounded), None)
        return self.plus(root * root)

    def times(self, factor: Array) -> "Sum":
        return Sum(self.rounded * factor, None if self.surplus is None else self.surplus * factor)

    def in_float64(self) -> Array:
        return self.rounded if self.surplus is None else self.rounded.astype(FLOAT64) - self.surplus


class ShiftedSums(NamedTuple):
    """Sums of the distances from a typical value and of their squares.

    Chan, Golub and LeVeque (1983), "Algorithms for computing the sample variance".
    """

    shift: Array
    first: Sum
    second: Sum

    @classmethod
    def about(cls, shift: Array) -> "ShiftedSums":
        return cls(shift, Sum.zero(shift.shape, shift.dtype), Sum.zero(shift.shape, shift.dtype))

    def plus(self, value: Array) -> "ShiftedSums":
        distance = value - self.shift
        return ShiftedSums(self.shift, self.first.plus(distance), self.second.plus_square(distance))

    def times(self, factor: Array) -> "ShiftedSums":
        squared = factor * factor
        return ShiftedSums(
            self.shift * factor, self.first.times(factor), self.second.times(squared)
        )

    def mean_and_squares(self, count: Array) -> tuple[Array, Array]:
        """The mean, and the sum of squared distances from it, in float64."""
        first = self.first.in_float64()
        distance = first / np.maximum(count, 1)
        return self.shift + distance, np.maximum(self.second.in_float64() - first * distance, 0)
