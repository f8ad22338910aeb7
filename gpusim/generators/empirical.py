"""These tests read many streams of a generator at once, or the rows of an array.

Knuth, "The Art of Computer Programming", sections 3.3.1 and 3.3.2; Marsaglia and Zaman (1993),
"Monkey tests for random number generators".
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..engine import checks
from ..engine.context import RunContext
from ..engine.fallback import falling_back
from ..engine.results.result import Result
from .generator import Generator, Reader, as_uniforms, pieces

_USUAL_STREAMS = 16
# Below this modulus, a test can see that even a perfect generator's values lie on a grid.
_FINE_MODULUS = 2**30


class Source:
    """`stored` is the length of an array's rows, and `bits` how many a value has."""

    def __init__(self, context: RunContext, source: Any, streams: Any) -> None:
        self._context, self._source, self.taken = context, source, 0
        self.stored: int | None = None
        if isinstance(source, Generator):
            self.streams = _USUAL_STREAMS if streams is None else checks.count("streams", streams)
            self.bits = (source.modulus - 1).bit_length()
            return
        self._source = values = _read_array(source)
        if streams is not None and checks.count("streams", streams) != len(values):
            raise ValueError("an array has a stream in each row; reshape it, and leave streams out")
        self.streams, self.stored = values.shape
        self.bits = 24 if np.asarray(source).dtype == np.float32 else 53

    def length(self, n: Any, usual: int, fewest: int, most: float = math.inf) -> int:
        """Return how many values to take from each stream."""
        n = int(min(self.stored or usual, most)) if n is None else checks.count("n", n)
        if self.stored is not None and n > self.stored:
            raise ValueError(f"n is {n:,}, and each row of the array has only {self.stored:,}")
        if not fewest <= n <= most:
            limit = f"at least {fewest:,}" if n < fewest else f"at most {most:,}"
            raise ValueError(
                f"with these options the test needs {limit} values from each stream, not {n:,}"
            )
        return n

    @contextmanager
    def reading(self, n: int, fewest: int, unit: int = 1) -> Iterator[Iterator[np.ndarray]]:
        """Give pieces of uniforms, with a column for each stream. `taken` then counts them."""
        context, n, source = self._context, n // unit * unit, self._source
        is_array = self.stored is not None
        if is_array:
            reader = Reader(self._from_array, 1)
        else:
            reader = source._open(context, source._drawn_starts(context.seed, self.streams))

        def uniforms() -> Iterator[np.ndarray]:
            spreader = np.random.default_rng([context.seed, 1])
            for piece in pieces(context, reader, n, self.streams, unit):
                self.taken += len(piece)
                if is_array:
                    yield piece
                elif source.modulus < _FINE_MODULUS:
                    yield (piece + spreader.random(piece.shape)) / source.modulus
                else:
                    yield as_uniforms(piece, source.modulus)

        with context.running(round(n * self.streams * reader.work), "steps"):
            yield uniforms()
        if self.taken < fewest:
            raise KeyboardInterrupt
        context.warn_if_cut_short(self.taken, n, "values a stream")
        if not is_array and self.taken * self.streams > math.prod(source._limits):
            context.warn(
                "period_exceeded",
                "the test took more values than the generator has states, so its streams repeat "
                "themselves or each other; lower n or streams",
            )

    def _from_array(self, count: int) -> np.ndarray:
        self._context.monitor.advance(count * self.streams)
        return self._source[:, self.taken : self.taken + count].T


def _read_array(source: Any) -> np.ndarray:
    if not hasattr(source, "__len__"):
        raise TypeError(
            f"source must be a generator from gs.generators or an array of uniforms, not "
            f"{source!r}; for one of NumPy's generators, pass rng.random((streams, n))"
        )
    values = checks.finite_array("source", source)
    if values.ndim not in (1, 2):
        raise ValueError(f"source must have a row for each stream, not shape {values.shape}")
    if values.shape[1:] == (1,):
        raise ValueError("source is one column, and a stream is a row; pass source.ravel()")
    if values.min() < 0 or values.max() > 1:
        raise ValueError(
            f"source must lie from 0 to 1, and goes from {values.min():g} to {values.max():g}; "
            "divide integers by their modulus"
        )
    return np.atleast_2d(values)


_KOLMOGOROV_SMIRNOV_VALUES = 10_000
# Runs for each cell: by default, and the fewest for which the chi-square law holds.
_USUAL_PER_CELL, _FEWEST_PER_CELL, _FEWEST_USUAL_RUNS = 20, 5, 10_000
_USUAL_CELLS, _MOST_CELLS = 4096, 2**30
# With fewer possible words, the number that are missing is too coarse to be normal.
_FEWEST_WORD_BITS, _USUAL_WORD_BITS, _MOST_WORD_BITS = 14, 20, 30
# Words typed, for each that is possible.
_USUAL_LOAD, _LEAST_LOAD, _MOST_LOAD = 2, 0.5, 4
_FLOAT_BITS = 53


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RandomnessTest(Result):
    """This is what one test found in each stream, and in all of them together.

    Attributes:
        name: Which test it was.
        pvalue: Of all the streams together, and two-sided: it is small if they are too uneven or
            too even. For a perfect generator it is uniform.
        statistics: The test's statistic in each stream.
        pvalues: For each stream, the chance that a perfect generator gives a larger statistic.
        expected: The mean of the statistic for a perfect generator.
        n: The values that were taken from each stream.
        warnings, seed, backend, route, interrupted: The record of the run.
    """

    name: str
    pvalue: float
    statistics: np.ndarray
    pvalues: np.ndarray
    expected: float
    n: int

    def _facts(self) -> str:
        statistic = f"statistic {self.statistics.mean():.6g} against {self.expected:.6g}"
        size = f"{len(self.pvalues):,} x {self.n:,} values"
        return f"{self.name}: pvalue={self.pvalue:.3g}, {statistic}, {size}"


@falling_back
def kolmogorov_smirnov(
    source: Any,
    *,
    n: int | None = None,
    streams: int | None = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> RandomnessTest:
    """Test that values are uniform, by the largest gap between their distribution and that.

    It is blind to their order. The streams' p-values are pooled by Fisher's method.

    Args:
        source: A generator, or an array of numbers from 0 to 1, with a row for each stream.
        n: The values to take from each stream: by default 10,000, or all of an array.
        streams: How many, from random starts: by default 16, or the rows of an array.
        seed, backend, dtype, progress: See `help(gpusim)`. `dtype` changes nothing.
    """
    # Imported only now, since it takes longer than the rest of gpusim.
    from scipy.stats import kstwo

    context = RunContext(seed, backend, dtype, progress)
    reader = Source(context, source, streams)
    n = reader.length(n, _KOLMOGOROV_SMIRNOV_VALUES, fewest=1)
    checks.fits_in_memory(f"n={n:,}", 32 * n * reader.streams, "lower n or streams")
    with reader.reading(n, fewest=1) as pieces:
        parts = list(pieces)
    ranked = np.sort(np.concatenate(parts).T)
    n = reader.taken
    above = np.arange(1, n + 1) / n - ranked
    gaps = np.maximum(above.max(axis=1), 1 / n - above.min(axis=1))
    pvalues = kstwo.sf(gaps, n)
    with np.errstate(divide="ignore"):
        pooled = _two_sided(-2 * np.log(pvalues).sum(), 2 * reader.streams)
    # The mean of the limiting law, with its first correction.
    expected = math.sqrt(math.pi / (2 * n)) * math.log(2) - 1 / (6 * n)
    return _result(context, "Kolmogorov-Smirnov", pooled, gaps, pvalues, expected, n)


@falling_back
def serial(
    source: Any,
    dimensions: int = 2,
    *,
    divisions: int | None = None,
    n: int | None = None,
    streams: int | None = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> RandomnessTest:
    """Test that runs of consecutive values fill a cube evenly, by chi-square on a grid of cells.

    The runs do not overlap. The streams' statistics are pooled by adding them.

    Args:
        source: A generator, or an array of numbers from 0 to 1, with a row for each stream.
        dimensions: The length of a run. With 1 this is the frequency test.
        divisions: The cells along each edge: by default as many as make up to 4,096 in all.
        n: The values to take from each stream: by default 20 runs for each cell, and at least
            10,000 runs, or all of an array. There must be 5 runs for each cell.
        streams: How many, from random starts: by default 16, or the rows of an array.
        seed, backend, dtype, progress: See `help(gpusim)`. `dtype` changes nothing.
    """
    context = RunContext(seed, backend, dtype, progress)
    reader = Source(context, source, streams)
    length = checks.count("dimensions", dimensions, most=30)
    if divisions is None:
        values = reader.stored if n is None else checks.count("n", n)
        room = min(_USUAL_CELLS, (values or math.inf) / (length * _FEWEST_PER_CELL))
        divisions = max(2, int(room ** (1 / length) + 1e-9))
    divisions = checks.count("divisions", divisions, least=2)
    if (cells := divisions**length) > _MOST_CELLS:
        raise ValueError(f"{divisions:,}**{length} cells are too many; lower divisions")
    checks.fits_in_memory(f"{cells:,} cells", 32 * cells * reader.streams, "lower divisions")
    fewest = length * cells * _FEWEST_PER_CELL
    n = reader.length(n, length * max(_USUAL_PER_CELL * cells, _FEWEST_USUAL_RUNS), fewest)
    counts = np.zeros((reader.streams, cells), np.int64)
    with reader.reading(n, fewest, unit=length) as pieces:
        for piece in pieces:
            digits = _digits(piece, divisions).reshape(-1, length, reader.streams)
            places = divisions ** np.arange(length) @ digits
            np.add.at(counts.ravel(), places + cells * np.arange(reader.streams), 1)
    each = reader.taken // length / cells
    sums = np.square(counts - each).sum(axis=1) / each
    pooled = _two_sided(sums.sum(), reader.streams * (cells - 1), step=2 / each)
    name, pvalues = f"serial, {divisions}**{length} cells", special.chdtrc(cells - 1, sums)
    return _result(context, name, pooled, sums, pvalues, cells - 1, reader.taken)


@falling_back
def monkey(
    source: Any,
    letters: int = 2,
    *,
    bits: int | None = None,
    skip: int = 0,
    n: int | None = None,
    streams: int | None = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> RandomnessTest:
    """Type a letter from each value, and count the words that never appear, overlaps included.

    2, 4 and 10 letters make Marsaglia's OPSO, OQSO and DNA tests. The streams' counts are pooled
    by adding them.

    Args:
        source: A generator, or an array of numbers from 0 to 1, with a row for each stream.
        letters: The length of a word.
        bits: Those in a letter: by default as many as make up to 20 in a word, or as the values
            allow. A word must have from 14 to 30.
        skip: How many of each value's leading bits to pass over, to test the lower ones.
        n: The values to take from each stream: by default enough to type twice as many words as
            are possible. From a half to four times as many are allowed.
        streams: How many, from random starts: by default 16, or the rows of an array.
        seed, backend, dtype, progress: See `help(gpusim)`. `dtype` changes nothing.
    """
    context = RunContext(seed, backend, dtype, progress)
    reader, letters = Source(context, source, streams), checks.count("letters", letters)
    if bits is None:
        values = reader.stored if n is None else checks.count("n", n)
        room = math.log2(max((values or math.inf) - letters + 1, 1) / _LEAST_LOAD)
        bits = max(int(min(_USUAL_WORD_BITS, room)) // letters, -(-_FEWEST_WORD_BITS // letters))
    bits = checks.count("bits", bits)
    if not _FEWEST_WORD_BITS <= letters * bits <= _MOST_WORD_BITS:
        raise ValueError(
            f"a word must have from {_FEWEST_WORD_BITS} to {_MOST_WORD_BITS} bits, and "
            f"letters * bits is {letters * bits}; change bits"
        )
    skip, usable = checks.count("skip", skip, least=0), min(reader.bits, _FLOAT_BITS)
    if skip + bits > usable:
        raise ValueError(f"skip + bits is {skip + bits}, and a value has only {usable} to test")
    words, lead_in = 2 ** (letters * bits), letters - 1
    checks.fits_in_memory(f"{words:,} words", 2 * words * reader.streams, "lower bits or streams")
    fewest, most = int(_LEAST_LOAD * words) + lead_in, _MOST_LOAD * words + lead_in
    n = reader.length(n, _USUAL_LOAD * words + lead_in, fewest, most)
    is_seen = np.zeros((reader.streams, words), bool)
    typed = np.empty((reader.streams, 0), np.int32)
    with reader.reading(n, fewest) as pieces:
        for piece in pieces:
            fresh = (_digits(piece, 2 ** (skip + bits)) & (2**bits - 1)).astype(np.int32)
            typed = np.concatenate([typed[:, max(typed.shape[1] - lead_in, 0) :], fresh.T], axis=1)
            _mark_words(is_seen, typed, letters, bits)
    missing = words - np.count_nonzero(is_seen, axis=1)
    mean, variance = missing_word_moments(reader.taken - lead_in, letters, bits)
    scores = (missing - mean) / math.sqrt(variance)
    pooled = 2 * special.ndtr(-abs(scores.sum()) / math.sqrt(reader.streams))
    name = f"monkey, {letters} letters of {bits} bits"
    return _result(context, name, pooled, missing, special.ndtr(-scores), mean, reader.taken)


def missing_word_moments(typed: int, letters: int, bits: int) -> tuple[float, float]:
    """Return the mean and variance of the number missing, to leading order in the number of words.

    Two words that can overlap tend to be missing together. That adds to the variance of the empty
    cells among independent throws, by a term for each distance at which they can.
    """
    words = 2 ** (letters * bits)
    load, alphabets = typed / words, 2.0 ** (bits * np.arange(1, letters))
    chance = math.exp(typed * math.log1p(-1 / words))
    overlaps = np.sum(alphabets * np.expm1(load / alphabets) - load)
    return words * chance, float(words * chance * (1 - chance * (1 + load - 2 * overlaps)))


def _mark_words(is_seen: np.ndarray, typed: np.ndarray, letters: int, bits: int) -> None:
    if (count := typed.shape[1] - letters + 1) > 0:
        for seen, own in zip(is_seen, typed, strict=True):
            codes = own[:count]
            for place in range(1, letters):
                codes = codes << bits | own[place : place + count]
            seen[codes] = True


def _digits(uniforms: np.ndarray, base: int) -> np.ndarray:
    return np.minimum((uniforms * base).astype(np.int64), base - 1)


def _two_sided(total: float, freedom: int, step: float = 0.0) -> float:
    """A statistic that moves in steps stands for half a step more, so none is impossibly low."""
    below = special.chdtr(freedom, total + step / 2)
    return min(2 * min(below, special.chdtrc(freedom, total)), 1.0)


def _result(
    context: RunContext,
    name: str,
    pooled: float,
    statistics: Any,
    pvalues: Any,
    expected: float,
    n: int,
) -> RandomnessTest:
    return RandomnessTest(
        name=name,
        pvalue=float(pooled),
        statistics=statistics,
        pvalues=pvalues,
        expected=float(expected),
        n=n,
        **context.record(),
    )
