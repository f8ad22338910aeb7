"""These are lagged, shift-register and combined generators, and the Mersenne Twister.

The shift registers follow Marsaglia (2003), "Xorshift RNGs", J. Statistical Software 8.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..compiler import INT32, INT64, Array, literal, rows_at, stacking_loop
from ..engine import checks
from ..engine.context import RunContext
from ..engine.random import derived_seed
from . import arithmetic
from .arithmetic import WORD, Residues
from .generator import Generator, Reader, Recurrence

# A lane holds a few copies of its past values.
_LONGEST_LAG = 10_000
_OPERATIONS = ("add", "subtract", "multiply", "xor")


class LaggedFibonacci(Recurrence):
    """A step is `x[n] = x[n - long] op x[n - short]` modulo `modulus`, for `lags = (short, long)`.

    `operation` is "add", "subtract", "multiply" or "xor", which makes a generalised feedback shift
    register. A start is the last `long` values, oldest first. Marsaglia (1985), "A current view of
    random number generators".
    """

    _parameter_names = ("lags", "operation", "modulus")

    def __init__(self, lags: Sequence[int], operation: str = "add", modulus: int = 2**32) -> None:
        if np.shape(lags) != (2,):
            raise TypeError(f"lags must be a pair such as (24, 55), not {lags!r}")
        self.lags = tuple(sorted(arithmetic.whole("a lag", lag, 1, _LONGEST_LAG) for lag in lags))
        if self.lags[0] == self.lags[1]:
            raise ValueError(f"the two lags must differ, and are {self.lags}")
        self.operation = checks.choice("operation", operation, _OPERATIONS)
        self.modulus = arithmetic.checked_modulus("modulus", modulus)
        if operation == "xor" and not arithmetic.is_power_of_two(self.modulus):
            raise ValueError(f"'xor' needs a power of two for a modulus, not {self.modulus:,}")
        self._block = self.lags[0] * -(-self.lags[1] // self.lags[0])

    @property
    def _limits(self) -> list[int]:
        return [self.modulus] * self.lags[1]

    def _drawn_start(self, rng: np.random.Generator) -> np.ndarray:
        """Sums need an odd value somewhere, and products need values that have inverses."""
        start = rng.integers(self.modulus, size=self.lags[1], dtype=np.uint64)
        if self.operation != "multiply":
            start[0] = start[0] if (start & 1).any() else 1
        elif arithmetic.is_power_of_two(self.modulus):
            start |= 1
        else:
            while (is_bad := np.gcd(start, self.modulus) != 1).any():
                start[is_bad] = rng.integers(self.modulus, size=is_bad.sum(), dtype=np.uint64)
        return start

    def _step(self, state: Array) -> tuple[Array, Array]:
        """Runs of `short` values depend only on earlier runs, so each is made at once."""
        (short, long), ring = self.lags, Residues(self.modulus)
        functions: list[Any] = [ring.plus, ring.minus, ring.times, np.bitwise_xor]
        apply = functions[_OPERATIONS.index(self.operation)]
        whole_runs, rest = divmod(long, short)
        runs = state[: whole_runs * short].reshape(whole_runs, short)

        def next_run(trip: Array, recent: Array) -> tuple[Array, Array]:
            run = apply(rows_at(runs, trip, INT64), recent)
            return run, run

        recent, made = stacking_loop(literal(whole_runs, INT32), next_run, state[-short:])
        values = made.ravel()
        if rest:
            oldest = np.concatenate([state[-rest:], values[: short - rest]])
            values = np.concatenate([values, apply(oldest, recent)])
        return values[-long:], values


class MultiplyWithCarry(Recurrence):
    """A step is `carry, x[n] = divmod(multiplier * x[n - lag] + carry, base)`.

    A start is the last `lag` values, oldest first, and then a carry below the multiplier. Couture
    and L'Ecuyer (1997), "Distribution properties of multiply-with-carry random number generators".
    """

    _parameter_names = ("multiplier", "base", "lag")

    def __init__(self, multiplier: int, base: int = 2**32, lag: int = 1) -> None:
        self.base = self.modulus = arithmetic.whole("base", base, 2, 2**62)
        room = 2**64 if arithmetic.is_power_of_two(self.base) else 2**63
        self.multiplier = arithmetic.whole("multiplier", multiplier, 2, room // self.base)
        self.lag = self._block = arithmetic.whole("lag", lag, 1, _LONGEST_LAG)

    @property
    def _limits(self) -> list[int]:
        return [self.base] * self.lag + [self.multiplier]

    def _drawn_start(self, rng: np.random.Generator) -> np.ndarray:
        """The least and the greatest start never change."""
        greatest = np.array(self._limits, np.uint64) - 1
        while True:
            start = rng.integers(greatest, endpoint=True, dtype=np.uint64)
            if start.any() and (start != greatest).any():
                return start

    def _step(self, state: Array) -> tuple[Array, Array]:
        multiplier = arithmetic.word(self.multiplier)

        def next_value(trip: Array, carry: Array) -> tuple[Array, Array]:
            total = multiplier * rows_at(state, trip, INT64) + carry
            if arithmetic.is_power_of_two(self.base):
                return arithmetic.shifted_right(total, self.base.bit_length() - 1), total & (
                    self.base - 1
                )
            return divmod(total, self.base)

        carry, values = stacking_loop(literal(self.lag, INT32), next_value, state[-1])
        return np.append(values, carry), values


class ShiftRegister(Recurrence):
    """For each shift in turn, a step does `x ^= x << shift`, or `x ^= x >> -shift` if negative.

    `x` has `bits` bits, up to 64. A start is one `x`; zero never changes.
    """

    _parameter_names = ("shifts", "bits")

    def __init__(self, shifts: Sequence[int], bits: int = 32) -> None:
        self.bits = arithmetic.whole("bits", bits, 2, 64)
        self.modulus = 2**self.bits
        if np.ndim(shifts) != 1 or not len(shifts):
            raise TypeError(f"shifts must be a list such as (13, -17, 5), not {shifts!r}")
        most = self.bits - 1
        self.shifts = tuple(arithmetic.whole("a shift", s, 1 - self.bits, most) for s in shifts)
        if 0 in self.shifts:
            raise ValueError("a shift of 0 would clear every bit; leave it out")

    @property
    def _limits(self) -> list[int]:
        return [self.modulus]

    def _drawn_start(self, rng: np.random.Generator) -> np.ndarray:
        return rng.integers(1, self.modulus, 1, np.uint64)

    def _step(self, state: Array) -> tuple[Array, Array]:
        mask = arithmetic.word(self.modulus - 1)
        for shift in self.shifts:
            state = state ^ (
                (state << shift) & mask if shift > 0 else arithmetic.shifted_right(state, -shift)
            )
        return state, state

    @property
    def has_full_period(self) -> bool:
        """Return whether every start but zero leads through all other numbers of `bits` bits."""
        # Each power of the step is a matrix of bits, and a start of 1 picks its first column.
        step = np.eye(self.bits, dtype=np.int64)
        for shift in self.shifts:
            step = (step + np.eye(self.bits, k=-shift, dtype=np.int64) @ step) % 2
        squares = [step]
        while len(squares) < self.bits:
            squares.append(squares[-1] @ squares[-1] % 2)

        def returns_after(steps: int) -> bool:
            x = start = np.eye(self.bits, dtype=np.int64)[0]
            for place, square in enumerate(squares):
                x = square @ x % 2 if steps >> place & 1 else x
            return bool((x == start).all())

        full = self.modulus - 1
        if not returns_after(full):
            return False
        return arithmetic.least_period(arithmetic.factors(full), returns_after) == full


class MersenneTwister(Generator):
    """This is MT19937 of Matsumoto and Nishimura (1998), which NumPy runs on the host.

    A start is a 32-bit seed, as for the authors' `init_genrand` and C++'s `std::mt19937`.
    """

    modulus = 2**32

    @property
    def _limits(self) -> list[int]:
        return [2**32]

    def _open(self, context: RunContext, starts: np.ndarray) -> Reader:
        # Only the older interface seeds it as its authors do.
        twisters = [np.random.RandomState(start) for start in starts[0].tolist()]

        def take(count: int) -> np.ndarray:
            values = [twister.randint(2**32, size=count, dtype=np.uint32) for twister in twisters]
            context.monitor.advance(count * len(twisters))
            return np.stack(values, axis=1).astype(np.uint64)

        return Reader(take, 1)


class Combined(Generator):
    """This joins the parts' values, from left to right, by "add", "subtract" or "xor".

    With no `modulus` it is their uniforms that are joined, modulo 1 and exactly, as by Wichmann and
    Hill (1982). With one it is their integers, modulo that, as by L'Ecuyer (1988). A start is a
    list of the parts' starts.
    """

    def __init__(
        self, *parts: Generator, operation: str = "add", modulus: int | None = None
    ) -> None:
        if len(parts) < 2 or not all(isinstance(part, Generator) for part in parts):
            raise TypeError("Combined takes two or more generators, as in Combined(first, second)")
        self.parts = parts
        self.operation = checks.choice("operation", operation, ("add", "subtract", "xor"))
        self._is_scaled = modulus is None
        if modulus is None:
            modulus = math.lcm(*(part.modulus for part in parts))
            if modulus > WORD // 2 and modulus != WORD:
                raise ValueError(
                    "the parts' moduli have no common multiple that fits in 64 bits; give a "
                    "modulus, such as that of the first"
                )
        self.modulus = arithmetic.checked_modulus("modulus", modulus)
        if operation == "xor" and not arithmetic.is_power_of_two(self.modulus):
            raise ValueError("'xor' needs a power of two for a modulus; give one, such as 2**32")

    @property
    def _limits(self) -> list[int]:
        return [limit for part in self.parts for limit in part._limits]

    def _drawn_starts(self, seed: int, streams: int) -> np.ndarray:
        parts = enumerate(self.parts)
        return np.vstack([part._drawn_starts(derived_seed(seed, n), streams) for n, part in parts])

    def _open(self, context: RunContext, starts: np.ndarray) -> Reader:
        own = np.split(starts, np.cumsum([len(part._limits) for part in self.parts])[:-1])
        readers = [part._open(context, each) for part, each in zip(self.parts, own, strict=True)]

        def take(count: int) -> np.ndarray:
            outputs = [reader.take(count) for reader in readers]
            reached = min(map(len, outputs))
            terms = map(self._term, self.parts, (values[:reached] for values in outputs))
            return functools.reduce(self._joined, terms)

        return Reader(take, sum(reader.work for reader in readers))

    def _term(self, part: Generator, values: np.ndarray) -> np.ndarray:
        return values * (self.modulus // part.modulus) if self._is_scaled else self._reduced(values)

    def _joined(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if self.operation == "xor":
            return a ^ b
        return self._reduced(a + (b if self.operation == "add" else self.modulus % WORD - b))

    def _reduced(self, values: np.ndarray) -> np.ndarray:
        modulus = self.modulus
        return values & (modulus - 1) if arithmetic.is_power_of_two(modulus) else values % modulus

    def __repr__(self) -> str:
        modulus = "" if self._is_scaled else f", modulus={self.modulus}"
        listed = ", ".join(map(repr, self.parts))
        return f"Combined({listed}, operation={self.operation!r}{modulus})"
