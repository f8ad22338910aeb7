"""Accumulators keep running statistics in a lane, in a form that neither cancels nor underflows.

Each is an immutable named tuple of arrays. `empty` makes one, and `add` returns it with one more
observation. Those whose lanes are pooled also have `merge`. The same code runs traced on a device,
and on the host with the lanes as the last axis.
"""

import math
from operator import itemgetter
from typing import NamedTuple, Protocol, Self

import numpy as np

from .. import compiler
from ..compiler import BOOL, FLOAT32, FLOAT64, INT64, Array, Flag, Shape, Tree
from ..compiler.frontend.tracer import Tracer, as_node
from ..compiler.ir import build


class Accumulator(Protocol):
    """An accumulator of this form keeps one statistic of the values that it is given."""

    def add(self, value: Array, /) -> Self:
        """Return the accumulator with this value taken in."""

    def total(self) -> Array:
        """Return the statistic, in the highest precision that the accumulator holds."""


class LastValue(NamedTuple):
    """This keeps the latest value that is not NaN."""

    value: Array

    @classmethod
    def empty(cls, shape: Shape, dtype: np.dtype) -> "LastValue":
        return cls(np.full(shape, np.nan, dtype))

    def add(self, value: Array) -> "LastValue":
        return LastValue(np.where(np.isnan(value), self.value, value))

    def total(self) -> Array:
        return self.value


class Sum(NamedTuple):
    """A float32 sum is compensated (Kahan, 1965), which a GPU does faster than a float64 one."""

    rounded: Array
    surplus: Array | None

    @classmethod
    def empty(cls, shape: Shape, dtype: np.dtype) -> "Sum":
        return cls(np.zeros(shape, dtype), np.zeros(shape, dtype) if dtype == FLOAT32 else None)

    def add(self, term: Array) -> "Sum":
        if self.surplus is None:
            return Sum(self.rounded + term, None)
        term = term - self.surplus
        rounded = self.rounded + term
        return Sum(rounded, (rounded - self.rounded) - term)

    def add_square(self, root: Array) -> "Sum":
        if self.surplus is None:
            return Sum(compiler.fma(root, root, self.rounded), None)
        return self.add(root * root)

    def times(self, factor: Array) -> "Sum":
        return Sum(self.rounded * factor, None if self.surplus is None else self.surplus * factor)

    def total(self) -> Array:
        return self.rounded if self.surplus is None else self.rounded.astype(FLOAT64) - self.surplus


class ShiftedSums(NamedTuple):
    """These are sums of the distances from a typical value, and of their squares.

    Chan, Golub and LeVeque (1983), "Algorithms for computing the sample variance".
    """

    shift: Array
    first: Sum
    second: Sum

    @classmethod
    def empty(cls, shift: Array) -> "ShiftedSums":
        return cls(shift, Sum.empty(shift.shape, shift.dtype), Sum.empty(shift.shape, shift.dtype))

    def add(self, value: Array) -> "ShiftedSums":
        distance = value - self.shift
        return ShiftedSums(self.shift, self.first.add(distance), self.second.add_square(distance))

    def times(self, factor: Array) -> "ShiftedSums":
        squared = factor * factor
        shift = self.shift * factor
        return ShiftedSums(shift, self.first.times(factor), self.second.times(squared))

    def mean_and_squares(self, count: Array) -> tuple[Array, Array]:
        """Return the mean, and the sum of squared distances from it, in float64."""
        first = self.first.total()
        distance = first / np.maximum(count, 1)
        return self.shift + distance, np.maximum(self.second.total() - first * distance, 0)


class Weight(NamedTuple):
    """This is the number `mantissa * 2**exponent`, which may lie far outside the range of a float.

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
        exponent = compiler.fma(held, 1 / math.log(2), big) - big
        # The first piece of ln 2 has so few bits that its product is exact.
        coarse = compiler.fma(exponent, -0.693359375, held)
        rest = compiler.fma(exponent, 0.693359375 - math.log(2), coarse)
        mantissa = Tracer(build.elementwise("exp_near_zero", as_node(rest)))
        return cls(np.where(counts, mantissa, 0.0), exponent)

    def squared(self) -> "Weight":
        return Weight(self.mantissa * self.mantissa, 2 * self.exponent)


class Term(NamedTuple):
    """A term is the product of a value and a weight, either of which may be absent.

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
            pairs = zip(self.weight, (0.0, lowest), strict=True)
            return Weight(*(np.where(self.value, *pair) for pair in pairs))
        exponent = _exponent_of(self.value)
        mantissa = self.value * _power_of_two(-exponent)
        if self.weight is not None:
            mantissa, exponent = mantissa * self.weight.mantissa, exponent + self.weight.exponent
        of_zero = _lowest_exponent(exponent.dtype)
        return Weight(mantissa, np.where(self.value == 0, of_zero, exponent))


def _lowest_exponent(dtype: np.dtype) -> float:
    """Return Zero's exponent. It is low enough to leave room for exact arithmetic on exponents."""
    return -(2.0 ** (np.finfo(dtype).nmant - 2))


def _bits(x: Array) -> Array:
    return x.view(f"i{x.dtype.itemsize}")


def _power_of_two(exponent: Array) -> Array:
    """Return 2**exponent, or zero where that would be subnormal."""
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


class ScaledSums(NamedTuple):
    """These sums give the mean and variance of numbers of any size, in the run's own precision.

    They are in units of `2**exponent`, which follows the largest value seen. So neither a weight of
    exp(-5000) nor the square of 1e-200 underflows, and changing the unit rounds nothing.
    """

    exponent: Array
    largest: Array
    sums: ShiftedSums

    @classmethod
    def empty(cls, like: Term) -> "ScaledSums":
        example = like.normalized().mantissa
        shape, dtype = example.shape, example.dtype
        zeros = np.zeros(shape, dtype)
        return cls(np.full(shape, _lowest_exponent(dtype), dtype), zeros, ShiftedSums.empty(zeros))

    def add(self, term: Term, is_first: Array) -> "ScaledSums":
        mantissa, size = term.normalized()
        exponent = np.where(size > self.exponent, size, self.exponent)
        value = mantissa * _power_of_two(size - exponent)
        rescale = _power_of_two(self.exponent - exponent)
        sums = self.sums.times(rescale)
        sums = sums._replace(shift=np.where(is_first, value, sums.shift))
        largest = self.largest * rescale
        larger = np.where(abs(value) > largest, abs(value), largest)
        return ScaledSums(exponent, larger, sums.add(value))

    def moments(self, count: Array) -> "Moments":
        mean, squares = self.sums.mean_and_squares(count)
        return Moments(self.exponent.astype(FLOAT64), self.largest.astype(FLOAT64), mean, squares)


class Moments(NamedTuple):
    """Moments are in float64, in units of `2**exponent`. `squares` is taken about the mean."""

    exponent: Array
    largest: Array
    mean: Array
    squares: Array

    def in_units_of(self, exponent: Array) -> "Moments":
        factor = _power_of_two(self.exponent - exponent)
        squares = self.squares * factor * factor
        return Moments(exponent, self.largest * factor, self.mean * factor, squares)

    def merge(self, count: Array | int, other: "Moments", other_count: Array | int) -> "Moments":
        """Return the pooled moments, by the pairwise formulae of Chan, Golub and LeVeque (1979)."""
        exponent = np.maximum(self.exponent, other.exponent)
        a, b = self.in_units_of(exponent), other.in_units_of(exponent)
        share, gap = other_count / np.maximum(count + other_count, 1), b.mean - a.mean
        squares = a.squares + b.squares + gap * gap * (count * share)
        return Moments(exponent, np.maximum(a.largest, b.largest), a.mean + gap * share, squares)


class LogSum(NamedTuple):
    """This is a running sum of exponentials, kept as a multiple of its largest term."""

    top: Array
    multiple: Sum

    @classmethod
    def empty(cls, size: int, dtype: np.dtype) -> "LogSum":
        return cls(np.full(size, np.finfo(dtype).min, dtype), Sum.empty((size,), dtype))

    def add(self, logs: Array) -> "LogSum":
        is_top, ratio = logs > self.top, np.exp(-abs(logs - self.top))
        multiple = self.multiple.times(np.where(is_top, ratio, 1)).add(np.where(is_top, 1, ratio))
        return LogSum(np.where(is_top, logs, self.top), multiple)

    def total(self) -> np.ndarray:
        """Return the logarithm of the sum, on the host."""
        with np.errstate(divide="ignore"):
            return self.top.astype(float) + np.log(self.multiple.total())


_MOST_EXAMPLES = 4


class ErrorRecord(NamedTuple):
    """This records how often something went wrong in a lane, and where it last did."""

    number: Array
    position: Tree

    @classmethod
    def empty(cls, like: Tree) -> "ErrorRecord":
        return cls(np.zeros((), INT64), compiler.map_leaves(np.zeros_like, like))

    def add(self, is_faulty: Flag, position: Tree) -> "ErrorRecord":
        latest = compiler.choose(is_faulty, position, self.position)
        return ErrorRecord(self.number + is_faulty, latest)

    def add_rows(self, are_faulty: Array, positions: Array) -> "ErrorRecord":
        """Return what `add` would, if it were given each row in turn."""
        last = np.max(np.where(are_faulty, np.arange(len(are_faulty), dtype=compiler.INT32), -1))
        position = np.take(positions, last, axis=0, mode="clip")
        latest = compiler.choose(last >= 0, position, self.position)
        return ErrorRecord(self.number + np.sum(are_faulty), latest)

    def examples(self) -> list[Tree]:
        """Return a few downloaded positions, at which to call the function and see."""
        lanes = np.flatnonzero(self.number)[:_MOST_EXAMPLES]
        return [compiler.map_leaves(itemgetter((..., lane)), self.position) for lane in lanes]
