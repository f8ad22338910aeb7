"""A periodic lattice with even sides is packed at one bit a spin.

A 32-bit word holds spins of one colour from one row, which runs along the last axis. If rows are
short, the other axes are folded, so that a word also holds rows that lie far apart. The first axis
may instead be cut into strips. Each strip is a lane: one element of a vector, or one thread's
column. The layout depends on the shape alone, since it decides which random bits a spin gets.
"""

import math
from functools import cached_property

import numpy as np

from .model import IsingModel, Units, up_thresholds

_BITS = 32
# A spin's random number has its top byte in a word's eight bit planes, which are two Philox blocks.
# The rest is the top of the first word of a block of its own, which one spin in 256 needs.
PLANES, LOW_BITS = 8, 24
PLANE_SLOTS = PLANES // 4
SLOTS_PER_WORD = PLANE_SLOTS + _BITS
# Enough words of each colour to hide the cost of turning to a lane.
_FEWEST_WORDS = 16
# Taller strips have fewer rows at an edge, and more strips keep more cores busy.
_TALL_STRIP, _MANY_STRIPS = 32, 64
_MOST_WORDS_TO_FOLD = 256
# So that a lane's totals and offsets fit in 32 bits.
_MOST_CELLS = 2**24


def _divisors(number: int) -> list[int]:
    small = [each for each in range(1, math.isqrt(number) + 1) if number % each == 0]
    return sorted({*small, *(number // each for each in small)})


def _folds(side: int, room: int) -> int:
    """Each fold keeps an even number of rows, so that a word has one colour."""
    return max(count for count in range(1, room + 1) if side // 2 % count == 0)


def _strips(side: int, words_per_row: int) -> int:
    heights = [2 * half for half in _divisors(side // 2)]
    heights = [h for h in heights if h * words_per_row >= _FEWEST_WORDS] or [side]
    tall = [h for h in heights if h <= _TALL_STRIP and side // h >= _MANY_STRIPS]
    return side // max(tall, default=heights[0])


def packing_for(model: IsingModel) -> "Packing | None":
    pairs = zip(model.shape, model.is_periodic, strict=True)
    is_even_torus = all(side == 1 or (wraps and side % 2 == 0) for side, wraps in pairs)
    if not (model.is_uniform and is_even_torus and model.dimensions in (2, 3)):
        return None
    packing = Packing(model)
    return packing if packing.cells <= _MOST_CELLS else None


class Packing:
    """A lane's cells are words, with axes (colour, row along each axis but the last, word)."""

    dtype = np.dtype(np.uint32)
    colours = totals = 2

    def __init__(self, model: IsingModel) -> None:
        self.shape, self._coupling, self._field = model.shape, model.coupling, model.field
        first, *middle, last = (side for side in model.shape if side > 1)
        self.neighbours = 2 * model.dimensions
        self._row_sites = last // 2
        self._row_bits, self._row_words = min(self._row_sites, _BITS), -(-self._row_sites // _BITS)
        room = _BITS // self._row_bits
        inner_folds = [_folds(side, room) for side in middle]
        room //= math.prod(inner_folds)
        inner = [side // count for side, count in zip(middle, inner_folds, strict=True)]
        layer = math.prod(inner) * self._row_words
        outer_folds = _folds(first, room) if first * layer <= _MOST_WORDS_TO_FOLD else 1
        self.strips = 1 if outer_folds > 1 else _strips(first, layer)
        self._folds = (outer_folds, *inner_folds)
        self._heights = (first // outer_folds // self.strips, *inner)
        self.cells = 2 * self._heights[0] * layer
        # So many words at each end of a colour have neighbours in another strip.
        self.edge = layer if self.strips > 1 else 0
        bonds = model.dimensions * model.sites
        # The count is of the bonds whose spins agree.
        self.units = Units(model.sites, -bonds // 2, 2 * model.coupling, model.field)
        # Roughly the cycles of one core that a sweep of one lattice takes.
        self.work = 12 * self.strips * self.cells

    def chances(self, betas: np.ndarray, method: str) -> np.ndarray:
        """Return the thresholds, with axes (beta, part, old spin, neighbours up).

        The second part is what lies below the top byte, and reaches 2**24 for a certainty. The
        first holds terms whose exclusive or is the top byte. A term counts if at least so many
        neighbours are up, and for the second old spin only if the spin is up.
        """
        sums = np.arange(-self.neighbours, self.neighbours + 1, 2)
        thresholds = up_thresholds(betas, self._coupling * sums + self._field, method)
        terms = np.minimum(thresholds >> LOW_BITS, 2**PLANES - 1)
        rests = thresholds - (terms << LOW_BITS)
        terms[:, 1:] ^= terms[:, :-1].copy()
        terms[..., 1:] ^= terms[..., :-1].copy()
        return np.stack([terms, rests], axis=1).astype(np.uint32)

    @cached_property
    def _places(self) -> tuple[np.ndarray, ...]:
        """Return each cell's colour, rows and word in its row."""
        return np.unravel_index(np.arange(self.cells), (2, *self._heights, self._row_words))

    def _width(self, word: np.ndarray) -> np.ndarray:
        return np.minimum(self._row_bits, self._row_sites - _BITS * word)

    @property
    def _row_starts(self) -> int:
        return sum(1 << (row * self._row_bits) for row in range(math.prod(self._folds)))

    @property
    def _valid(self) -> np.ndarray:
        return ((1 << self._width(self._places[-1])) - 1) * self._row_starts

    @property
    def tables(self) -> tuple[np.ndarray]:
        """Return the links, with axes (cell, neighbour, field).

        A word's first neighbour is the one that faces it in the other colour, and that link holds
        only the mask of valid bits. Any other is (source word, mask, turn, other turn). Bits in the
        mask come from the source, rotated left by the turn. The rest come by the other turn: from
        the facing word in the last link, and otherwise from the source too.
        """
        along = [self._along(axis, way) for axis in range(len(self._heights)) for way in (-1, 1)]
        links = np.empty((self.cells, self.neighbours, 4), np.uint32)
        for number, link in enumerate([(self._valid, 0, 0, 0), *along, self._sideways()]):
            for place, field in enumerate(link):
                links[:, number, place] = field % _BITS if place > 1 else field
        return (links,)

    def _along(self, axis: int, way: int) -> tuple[np.ndarray, ...]:
        place, folds = list(self._places[1:]), self._folds[axis]
        place[axis] = place[axis] + way
        source = np.ravel_multi_index(place, (*self._heights, self._row_words), mode="wrap")
        wraps = (place[axis] < 0) | (place[axis] == self._heights[axis])
        stride, end = self._row_bits * math.prod(self._folds[axis + 1 :]), max(way, 0) * (folds - 1)
        mask = sum(1 << bit for bit in range(_BITS) if bit // stride % folds == end)
        return source, wraps * mask, wraps * way * (folds - 1) * stride, wraps * -way * stride

    def _sideways(self) -> tuple[np.ndarray, ...]:
        """Of the two neighbours in a row, one faces the spin and the other is a bit further on."""
        colour, *rows, word = self._places
        is_odd = (colour + sum(rows)) % 2 == 1
        beside = (word + np.where(is_odd, 1, -1)) % self._row_words
        top = self._width(np.where(is_odd, word, beside)) - 1
        places = np.arange(self.cells) % (self.cells // 2) - word + beside
        starts = self._row_starts << np.where(is_odd, top, 0)
        return (places, starts, np.where(is_odd, top, -top), np.where(is_odd, -1, 1))

    def ordered(self, ups: np.ndarray) -> np.ndarray:
        """Return lanes whose colours are all up or all down, by `ups` (lattice, colour)."""
        is_up = ups.repeat(self.strips, axis=0).repeat(self.cells // 2, axis=1)
        return is_up * self._valid.astype(np.uint32)

    def pack(self, spins: np.ndarray) -> np.ndarray:
        """Turn spins with axes (lattice, ...) into words with axes (lane, cell)."""
        split = [size for pair in zip(self._folds, self._heights, strict=True) for size in pair]
        ups = (spins > 0).reshape(-1, *split, self._row_sites, 2)
        ups = np.where(self._is_odd_row, ups[..., ::-1], ups)
        spare = self._row_words * self._row_bits - self._row_sites
        ups = np.pad(ups, [(0, 0)] * (ups.ndim - 2) + [(0, spare), (0, 0)])
        ups = ups.reshape(-1, *split, self._row_words, self._row_bits, 2).transpose(self._order)
        bits = np.zeros((len(ups), self.cells, _BITS), bool)
        bits[..., : math.prod(self._folds) * self._row_bits] = ups.reshape(len(ups), self.cells, -1)
        return np.packbits(bits, axis=-1, bitorder="little").view("<u4")[..., 0]

    def unpack(self, words: np.ndarray) -> np.ndarray:
        octets = np.ascontiguousarray(words, "<u4")[..., None].view(np.uint8)
        used = math.prod(self._folds) * self._row_bits
        ups = np.unpackbits(octets, axis=-1, count=used, bitorder="little").view(np.int8)
        ups = ups.reshape(-1, 2, *self._heights, self._row_words, *self._folds, self._row_bits)
        ups = ups.transpose(np.argsort(self._order))
        ups = ups.reshape(*ups.shape[:-3], -1, 2)[..., : self._row_sites, :]
        spins = np.where(self._is_odd_row, ups[..., ::-1], ups).reshape(-1, *self.shape)
        spins *= 2
        spins -= 1
        return spins

    @property
    def _is_odd_row(self) -> np.ndarray:
        """Return the rows that begin with the second colour."""
        shape = [size for height in self._heights for size in (1, height)]
        return (np.indices(self._heights).sum(axis=0) % 2 == 1).reshape(*shape, 1, 1)

    @property
    def _order(self) -> list[int]:
        """Return a lane's order of the axes (lane, fold and row of each, word, bit, colour)."""
        word = 2 * len(self._heights) + 1
        return [0, word + 2, *range(2, word, 2), word, *range(1, word, 2), word + 1]
