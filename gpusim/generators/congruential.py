"""These generators are those of Knuth, "The Art of Computer Programming", 3.2.1 and 3.2.2.

The spectral test finds the shortest vector of a lattice in exact arithmetic. The basis is reduced
as by Lenstra, Lenstra and Lovász (1982), and then searched as by Fincke and Pohst (1985).
"""

import math
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import special

from ..compiler import Array
from . import arithmetic
from .arithmetic import Residues
from .generator import Recurrence

_MOST_DIMENSIONS = 12
_LOVASZ = Fraction(99, 100)

Vector = list[int]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SpectralTest:
    """For each length of run, this has the parallel hyperplanes that lie furthest apart.

    Attributes:
        dimensions: The lengths of the runs.
        normals: For each, the shortest integer vector `h` for which `h @ run` has one fractional
            part over all runs of uniforms. A smaller one means a coarser lattice.
        nu_squared: The squared length of each.
        spacing: The distance between neighbouring hyperplanes, which is `1 / nu`.
        merit: The volume of a ball of radius `nu`, over the modulus. Knuth passes a multiplier with
            at least 0.1 in 2 to 6 dimensions, and calls 1 excellent.
    """

    dimensions: tuple[int, ...]
    normals: tuple[tuple[int, ...], ...]
    nu_squared: tuple[int, ...]
    spacing: np.ndarray
    merit: np.ndarray

    def __repr__(self) -> str:
        rows = zip(self.dimensions, self.spacing, self.merit, self.normals, strict=True)
        lines = [f"{t:>10}  {gap:9.3g}  {merit:9.3g}  {normal}" for t, gap, merit, normal in rows]
        return "\n".join(["dimensions    spacing      merit  normal", *lines])


def spectral_test(multiplier: int, modulus: int, dimensions: Any) -> SpectralTest:
    listed = dimensions if np.ndim(dimensions) else [dimensions]
    sizes = tuple(arithmetic.whole("dimensions", each, 2, _MOST_DIMENSIONS) for each in listed)
    if not sizes:
        raise ValueError("dimensions is empty")
    basis, shortest = [[modulus]], {}
    for size in range(2, max(sizes) + 1):
        # The reduced basis of one dimension is a good start for the next.
        last = [-pow(multiplier, size - 1, modulus), *[0] * (size - 2), 1]
        basis = _reduced([*([*row, 0] for row in basis), last])
        if size in sizes:
            shortest[size] = _shortest(basis)
    normals = tuple(shortest[size] for size in sizes)
    squares = tuple(_dot(normal, normal) for normal in normals)
    lengths, halves = np.array(squares, float), np.array(sizes) / 2
    merit = (np.pi * lengths) ** halves / special.gamma(halves + 1) / float(modulus)
    return SpectralTest(
        dimensions=sizes, normals=normals, nu_squared=squares, spacing=lengths**-0.5, merit=merit
    )


def _dot(a: Any, b: Any) -> int:
    return sum(x * y for x, y in zip(a, b, strict=True))


def _extend(basis: list[Vector], slants: list[list[Fraction]], heights: list[Fraction]) -> None:
    """Take one more vector through Gram-Schmidt, and append its coefficients and squared rest."""
    vector = basis[len(heights)]
    own: list[Fraction] = []
    for row, slant, height in zip(basis, slants, heights, strict=False):
        shared = sum(a * b * h for a, b, h in zip(own, slant, heights, strict=False))
        own.append((_dot(vector, row) - shared) / height)
    along = sum(a * a * h for a, h in zip(own, heights, strict=True))
    heights.append(Fraction(_dot(vector, vector)) - along)
    slants.append(own)


def _reduced(basis: list[Vector]) -> list[Vector]:
    slants: list[list[Fraction]] = []
    heights: list[Fraction] = []
    while (k := len(heights)) < len(basis):
        _extend(basis, slants, heights)
        for j in reversed(range(k)):
            if times := round(slants[k][j]):
                basis[k] = [a - times * b for a, b in zip(basis[k], basis[j], strict=True)]
                for i, slant in enumerate([*slants[j], Fraction(1)]):
                    slants[k][i] -= times * slant
        if k and heights[k] < (_LOVASZ - slants[k][k - 1] ** 2) * heights[k - 1]:
            basis[k - 1], basis[k] = basis[k], basis[k - 1]
            del slants[k - 1 :], heights[k - 1 :]
    return basis


def _shortest(basis: list[Vector]) -> tuple[int, ...]:
    slants: list[list[Fraction]] = []
    heights: list[Fraction] = []
    for _ in basis:
        _extend(basis, slants, heights)
    best = basis[0]

    def search(chosen: Vector, used: Fraction) -> None:
        """`chosen` are the multiples of the last few vectors, which account for `used`."""
        nonlocal best
        level = len(basis) - len(chosen) - 1
        if level < 0:
            if any(chosen):
                best = [_dot(chosen, column) for column in zip(*basis, strict=True)]
            return
        centre = -_dot(chosen, [slant[level] for slant in slants[level + 1 :]])
        for times, step in ((math.floor(centre), -1), (math.floor(centre) + 1, 1)):
            while (total := used + (times - centre) ** 2 * heights[level]) < _dot(best, best):
                search([times, *chosen], total)
                times += step

    search([], Fraction(0))
    sign = 1 if next(filter(None, best)) > 0 else -1
    return tuple(sign * each for each in best)


# No prime divides a modulus more often, so after this many steps any sequence is on its cycle.
_LONGEST_LEAD_IN = 64


class _Congruential(Recurrence):
    def __init__(self, multiplier: Any, increment: Any, modulus: Any) -> None:
        self.modulus = arithmetic.checked_modulus("modulus", modulus)
        self.multiplier = arithmetic.whole("multiplier", multiplier, 0, self.modulus - 1)
        self.increment = arithmetic.whole("increment", increment, 0, self.modulus - 1)

    @property
    def _limits(self) -> list[int]:
        return [self.modulus]

    def _drawn_start(self, rng: np.random.Generator) -> np.ndarray:
        """With no increment, a factor that the start shares with the modulus never leaves."""
        while True:
            start = super()._drawn_start(rng)
            if self.increment or math.gcd(int(start[0]), self.modulus) == 1:
                return start

    def period_conditions(self) -> dict[str, bool]:
        """Return the conditions for a period as long as the modulus, and whether each holds."""
        is_coprime = math.gcd(self.increment, self.modulus) == 1
        return {"the increment shares no factor with the modulus": is_coprime}

    @property
    def has_full_period(self) -> bool:
        """Return whether every start leads through all the numbers below the modulus."""
        return all(self.period_conditions().values())


class LinearCongruential(_Congruential):
    """A step is `x = (multiplier * x + increment) % modulus`, after Lehmer (1951).

    A start is one `x`.

    The modulus may be anything up to 2**63, or 2**64.
    """

    _parameter_names = ("multiplier", "increment", "modulus")

    def _step(self, state: Array) -> tuple[Array, Array]:
        ring = Residues(self.modulus)
        product = ring.times(state, arithmetic.word(self.multiplier))
        state = ring.plus(product, arithmetic.word(self.increment))
        return state, state

    def period_conditions(self) -> dict[str, bool]:
        """Return Hull and Dobell's (1962) conditions for a full period, and whether each holds."""
        less_one, modulus = self.multiplier - 1, self.modulus
        return super().period_conditions() | {
            "each prime factor of the modulus divides multiplier - 1": all(
                less_one % prime == 0 for prime in arithmetic.factors(modulus)
            ),
            "if 4 divides the modulus, it divides multiplier - 1": bool(
                modulus % 4 or less_one % 4 == 0
            ),
        }

    def period(self, start: int = 1) -> int:
        """Return the exact length of the cycle that this start leads to."""
        x = self._after(arithmetic.whole("start", start, 0, self.modulus - 1), _LONGEST_LEAD_IN)
        primes = arithmetic.factors(self.modulus)
        # Modulo each prime power p**k, the period divides p**k * (p - 1).
        multiple = sum((arithmetic.factors(prime - 1) for prime in primes), Counter(primes))
        return arithmetic.least_period(multiple, lambda steps: self._after(x, steps) == x)

    def _after(self, x: int, steps: int) -> int:
        a, c = self.multiplier, self.increment
        while steps:
            if steps & 1:
                x = (a * x + c) % self.modulus
            a, c, steps = a * a % self.modulus, (a * c + c) % self.modulus, steps >> 1
        return x

    def spectral_test(self, dimensions: Any = (2, 3, 4, 5, 6)) -> SpectralTest:
        """Return how far apart the hyperplanes lie that hold all runs of consecutive values.

        Coveyou and MacPherson (1967), "Fourier analysis of uniform random number generators".
        With no increment and a power of two for a modulus, the period is at most a quarter of
        that, and the quarter takes its place, as in Knuth's section 3.3.4. If the multiplier
        is then 3 modulo 4, the runs may alternate between two such sets of planes.

        Args:
            dimensions: The length of the runs, from 2 to 12, or a list of lengths.
        """
        is_quartered = (
            not self.increment and arithmetic.is_power_of_two(self.modulus) and self.modulus >= 8
        )
        modulus = self.modulus // (4 if is_quartered else 1)
        return spectral_test(self.multiplier, modulus, dimensions)


class QuadraticCongruential(_Congruential):
    """A step is `x = (quadratic * x**2 + multiplier * x + increment) % modulus`, from one `x`."""

    _parameter_names = ("quadratic", "multiplier", "increment", "modulus")

    def __init__(self, quadratic: int, multiplier: int, increment: int, modulus: int) -> None:
        super().__init__(multiplier, increment, modulus)
        self.quadratic = arithmetic.whole("quadratic", quadratic, 0, self.modulus - 1)

    def _step(self, state: Array) -> tuple[Array, Array]:
        ring = Residues(self.modulus)
        product = ring.times(state, arithmetic.word(self.quadratic))
        slope = ring.plus(product, arithmetic.word(self.multiplier))
        state = ring.plus(ring.times(state, slope), arithmetic.word(self.increment))
        return state, state

    def period_conditions(self) -> dict[str, bool]:
        """Return Knuth's conditions (3.2.2-8) for a full period, and whether each holds."""
        d, less_one, modulus = self.quadratic, self.multiplier - 1, self.modulus
        return super().period_conditions() | {
            "each odd prime factor of the modulus divides quadratic and multiplier - 1": all(
                d % prime == less_one % prime == 0
                for prime in arithmetic.factors(modulus)
                if prime > 2
            ),
            "if 2 divides the modulus, it divides quadratic - multiplier + 1": bool(
                modulus % 2 or (d - less_one) % 2 == 0
            ),
            "if 4 divides the modulus, it divides that too, and quadratic is even": bool(
                modulus % 4 or (d - less_one) % 4 == d % 2 == 0
            ),
            "if 9 divides the modulus, it does not divide quadratic - 3 * increment": bool(
                modulus % 9 or (d - 3 * self.increment) % 9
            ),
        }
