"""This arithmetic is exact, in a kernel's wrapping 64-bit integers or for finding periods."""

import itertools
import math
import numbers
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from ..compiler import FLOAT64, INT64, Array, routine

WORD = 2**64


def whole(name: str, value: Any, least: int, most: int) -> int:
    """Unlike a count it may not be a float, which would have lost its last digits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must be from {least:,} to {most:,}, not {int(value):,}")
    return int(value)


def is_power_of_two(number: int) -> bool:
    return number & (number - 1) == 0


def checked_modulus(name: str, value: Any) -> int:
    modulus = whole(name, value, 2, WORD)
    if WORD // 2 < modulus < WORD:
        raise ValueError(f"{name} must be at most 2**63, or else 2**64, not {modulus:,}")
    return modulus


def word(number: int) -> Array:
    """Return a kernel argument with the last 64 bits of this number."""
    return routine.argument(np.uint64(number % WORD).view(INT64))


def shifted_right(bits: Array, places: int) -> Array:
    """Shift to the right with zeros coming in, whatever the sign."""
    return (bits >> places) & (2 ** (64 - places) - 1) if places else bits


class Residues:
    """These are sums and products of traced numbers, from 0 to below a modulus."""

    def __init__(self, modulus: int) -> None:
        self._is_masked = is_power_of_two(modulus)
        self._mask, self._modulus = word(modulus - 1), word(modulus)
        self._reciprocal = routine.argument(np.float64(1 / modulus))

    def minus(self, a: Array, b: Array) -> Array:
        return (a - b) & self._mask if self._is_masked else self._raised(a - b)

    def plus(self, a: Array, b: Array) -> Array:
        return self.minus(a, self._modulus - b)

    def times(self, a: Array, b: Array) -> Array:
        """Multiply by Horner's rule on the halves of `b`, so that each quotient is small."""
        if self._is_masked:
            return (a * b) & self._mask
        high, low, size = b >> 32, b & 0xFFFFFFFF, a.astype(FLOAT64)
        part = self._reduced(a * high, size * high)
        return self._raised(self._reduced((part << 32) + a * low, part * 2.0**32 + size * low))

    def _reduced(self, last_bits: Array, rough: Array) -> Array:
        """A float gives the quotient. The remainder is small, so its last 64 bits are all of it."""
        return last_bits - np.rint(rough * self._reciprocal).astype(INT64) * self._modulus

    def _raised(self, residue: Array) -> Array:
        return np.where(residue < 0, residue + self._modulus, residue)


# As witnesses these make no mistake below 3e24: Sorenson and Webster (2017), Math. Comp. 86.
_SMALL_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41)


def factors(number: int) -> Counter[int]:
    """Return each prime factor, with its power."""
    if number == 1:
        return Counter()
    divisor = next((prime for prime in _SMALL_PRIMES if number % prime == 0), None)
    if divisor == number or (divisor is None and _is_prime(number)):
        return Counter([number])
    divisor = divisor or _some_divisor(number)
    return factors(divisor) + factors(number // divisor)


def _is_prime(number: int) -> bool:
    """Apply the test of Miller (1976) and Rabin (1980) to a number with no small factor."""
    twos = ((number - 1) & (1 - number)).bit_length() - 1
    odd = (number - 1) >> twos
    return all(
        pow(witness, odd, number) == 1
        or any(pow(witness, odd << power, number) == number - 1 for power in range(twos))
        for witness in _SMALL_PRIMES
    )


def _some_divisor(number: int) -> int:
    """Return a divisor, by Pollard (1975), "A Monte Carlo method for factorization"."""
    for offset in itertools.count(1):
        slow, fast, divisor = 2, 2, 1
        while divisor == 1:
            slow = (slow * slow + offset) % number
            fast = ((fast * fast + offset) ** 2 + offset) % number
            divisor = math.gcd(slow - fast, number)
        if divisor != number:
            break
    return divisor


def least_period(multiple: Counter[int], returns_after: Callable[[int], bool]) -> int:
    """Return the period, from the factors of a number of steps after which a sequence returns."""
    period = math.prod(multiple.elements())
    for prime in multiple.elements():
        if returns_after(period // prime):
            period //= prime
    return period
