"""The mean and variance of numbers of any size, in a form that can be merged.

Values are held in units of a power of two that follows the largest seen. So neither a weight of
exp(-5000) nor the square of 1e-200 underflows, and changing the unit rounds nothing.

These functions run traced on a device, and on the host with the lanes as the last axis.
"""

import math
from typing import NamedTuple

import numpy as np

from ..trace import build
from ..trace.graph import BOOL, FLOAT64
from ..trace.tracer import Array, Tracer
from ..trace.ufuncs import fma
from .sums import ShiftedSums


class Weight(NamedTuple):
    """The number `mantissa * 2**exponent`, which may lie far outside the range of a float.

    The mantissa is near 1, or else 0. The exponent is a whole number, held in a float.
    """

    mantissa: Array
    exponent: Array

    @classmethod
    def from_log(cls, logarithm: Array) -> "Weight":
        floor = _lowest_exponent(logarithm.dtype) / 4
        counts = logarithm > floor
        held = np.where(counts, logarithm, floor)
        # Adding and removing a number with no bits to spare for a fraction rounds.
        big = 1.5 * 2.0 ** np.finfo(logarithm.dtype).nmant
        exponent = fma(held, 1 / math.log(2), big) - big
        # The first piece of ln 2 has so few bits that its product is exact.
        rest = fma(exponent, 0.693359375 - math.log(2), fma(exponent, -0.693359375, held))
        mantissa = Tracer(build.elementwise("exp_near_zero", rest.node))
        return cls(np.where(counts, mantissa, 0.0), exponent)

    def squared(self) -> "Weight":
        return Weight(self.mantissa * self.mantissa, 2 * self.exponent)


class Term(NamedTuple):
    """The product of a value and a weight, either of which may be absent.

    With a weight, the value may be a boolean.
    """

    value: Array | None
    weight: Weight | None = None

    def normalized(self) -> Weight:
        """The exponent does not wait for the weight's mantissa, which takes longest to compute."""
        if self.value is None:
            assert self.weight is not None
            return self.weight
        if self.value.dtype == BOOL and self.weight is not None:
            lowest = _lowest_exponent(self.weight.exponent.dtype)
            return Weight(
                *(
                    np.where(self.value, *pair)
                    for pair in zip(self.weight, (0.0, lowest), strict=True)
                )
            )
        exponent = _exponent_of(self.value)
        mantissa = self.value * _power_of_two(-exponent)
        if self.weight is not None:
            mantissa, exponent = mantissa * self.weight.mantissa, exponent + self.weight.exponent
        return Weight(
            mantissa, np.where(self.value == 0, _lowest_exponent(exponent.dtype), exponent)
        )


def _lowest_exponent(dtype: np.dtype) -> float:
    """Zero's exponent. It is low enough to leave room for exact arithmetic on exponents."""
    return -(2.0 ** (np.finfo(dtype).nmant - 2))


def _bits(x: Array) -> Array:
    return x.view(f"i{x.dtype.itemsize}")


def _power_of_two(exponent: Array) -> Array:
    """Zero where the power would be subnormal."""
    info = np.finfo(exponent.dtype)
    bias = info.maxexp - 1
    # Adding 2**nmant moves a whole number into the low bits.
    biased = np.maximum(-bias, exponent) + (2.0**info.nmant + bias)
    return (_bits(biased) << info.nmant).view(exponent.dtype)


def _exponent_of(x: Array) -> Array:
    info = np.finfo(x.dtype)
    bias, big = info.maxexp - 1, 2.0**info.nmant
    field = (_bits(x) >> info.nmant) & (2 * bias + 1)
    exponent = (field | (bias + info.nmant) << info.nmant).view(x.dtype) - (big + bias)
    return np.minimum(bias - 1, exponent)


class Tally(NamedTuple):
    """One lane's running sums, in the run's own precision and in units of `2**exponent`."""

    exponent: Array
    largest: Array
    sums: ShiftedSums

    @classmethod
    def empty(cls, like: Term) -> "Tally":
        example = like.normalized().mantissa
        shape, dtype = example.shape, example.dtype
        zeros = np.zeros(shape, dtype)
        return cls(np.full(shape, _lowest_exponent(dtype), dtype), zeros, ShiftedSums.about(zeros))

    def plus(self, term: Term, is_first: Array) -> "Tally":
        mantissa, size = term.normalized()
        exponent = np.where(size > self.exponent, size, self.exponent)
        value = mantissa * _power_of_two(size - exponent)
        rescale = _power_of_two(self.exponent - exponent)
        sums = self.sums.times(rescale)
        sums = sums._replace(shift=np.where(is_first, value, sums.shift))
        largest = self.largest * rescale
        return Tally(
            exponent, np.where(abs(value) > largest, abs(value), largest), sums.plus(value)
        )

    def moments(self, count: Array) -> "Moments":
        mean, squares = self.sums.mean_and_squares(count)
        return Moments(self.exponent.astype(FLOAT64), self.largest.astype(FLOAT64), mean, squares)


class Moments(NamedTuple):
    """In float64, and in units of `2**exponent`. `squares` sums squared distances from the mean."""

    exponent: Array
    largest: Array
    mean: Array
    squares: Array

    def in_units_of(self, exponent: Array) -> "Moments":
        factor = _power_of_two(self.exponent - exponent)
        return Moments(
            exponent, self.largest * factor, self.mean * factor, self.squares * factor * factor
        )

    def merged(self, count: Array, other: "Moments", other_count: Array) -> "Moments":
        """Chan, Golub and LeVeque (1979), "Updating formulae and a pairwise algorithm"."""
        exponent = np.maximum(self.exponent, other.exponent)
        a, b = self.in_units_of(exponent), other.in_units_of(exponent)
        share, gap = other_count / np.maximum(count + other_count, 1), b.mean - a.mean
        squares = a.squares + b.squares + gap * gap * (count * share)
        return Moments(exponent, np.maximum(a.largest, b.largest), a.mean + gap * share, squares)
