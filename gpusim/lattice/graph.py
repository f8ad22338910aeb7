"""Any graph takes one byte a spin, with its sites sorted into colours that share no bond.

Couplings and fields are rounded to whole multiples of a tiny power of two. Local fields and
energies are then sums of integers, which are the same in any order and on any back end.

numba and numba.cuda compile the one source that updates the sites. A decision must come out the
same on every machine, so it never calls `exp` or adds floats, which a compiler might fuse with a
product. x, as `model.py` defines it, is cut to 35 binary places, and exp(-x) is a product of five
factors from a table, one for each byte of x.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends.protocol import MULTIPLIERS, ROUNDS
from ..engine import checks
from .model import IsingModel, Units

FRACTION_BITS, DECAY_BYTES = 35, 5
ONE = 2**FRACTION_BITS
# exp(-32) is far below the least chance that 32 random bits can give.
LARGEST_X = float(256**DECAY_BYTES - 1)
SITES_PER_BLOCK = 4
POINTER_TYPES = tuple(map(np.dtype, ("i8", "u4", "i1", "f8", "i8", "i4", "i8", "f8", "i8")))

_FIRST, _SECOND = map(np.uint64, MULTIPLIERS)
_HALF, _LOW_HALF = np.uint64(32), np.uint64(0xFFFFFFFF)


def decay_table() -> np.ndarray:
    return np.exp(-np.outer(256.0 ** np.arange(DECAY_BYTES), np.arange(256)) / ONE)


def rates(betas: np.ndarray, unit: float) -> np.ndarray:
    """Return what turns the size of a local field, in units, into x in its last places."""
    with np.errstate(over="ignore"):
        return np.minimum(betas * (2 * unit * ONE), LARGEST_X)


def philox(c0: Any, c1: Any, c2: Any, c3: Any, key: Any) -> tuple[Any, Any, Any, Any]:
    """Words are held as uint64: numbers under numba, or arrays under NumPy."""
    for round_ in range(ROUNDS):
        first, second = c0 * _FIRST, c2 * _SECOND
        c0 = (second >> _HALF) ^ c1 ^ key[2 * round_]
        c1 = second & _LOW_HALF
        c2 = (first >> _HALF) ^ c3 ^ key[2 * round_ + 1]
        c3 = first & _LOW_HALF
    return c0, c1, c2, c3


def build(jit: Callable[..., Any]) -> Callable[..., int]:
    random_block = jit(philox)

    def update_sites(
        task: Any,
        key: Any,
        spins: Any,
        rate: Any,
        rows: Any,
        neighbours: Any,
        weights: Any,
        decay: Any,
        totals: Any,
    ) -> int:
        """Update, in order, one lattice's sites that lie in a range and in some blocks of four.

        Every argument is a pointer. A block of sites takes a block of Philox's words.
        """
        start, stop, block, stride, pitch = task[0], task[1], task[2], task[3], task[4]
        stream, step, is_metropolis = np.uint64(task[5]), task[6], task[7] != 0
        early, late = np.uint64(step & 0xFFFFFFFF), np.uint64(step >> 32 << 16)
        bond_total = ups = field_total = 0
        while block * SITES_PER_BLOCK < stop:
            first = block * SITES_PER_BLOCK
            one, two, three, four = random_block(stream, np.uint64(block), early, late, key)
            for site in range(max(first, start), min(first + SITES_PER_BLOCK, stop)):
                # numba.cuda cannot index a tuple by a variable.
                word = (four if site & 1 else three) if site & 2 else (two if site & 1 else one)
                settled, field = 0, rows[3 * site + 2]
                for bond in range(rows[3 * site], rows[3 * site + 1]):
                    settled += weights[bond] * spins[neighbours[bond] * pitch]
                local = settled + field
                for bond in range(rows[3 * site + 1], rows[3 * site + 3]):
                    local += weights[bond] * spins[neighbours[bond] * pitch]

                x = np.int64(min(np.float64(abs(local)) * rate[0], LARGEST_X))
                falloff = decay[x & 255]
                for byte in range(1, DECAY_BYTES):
                    falloff *= decay[256 * byte + (x >> 8 * byte & 255)]
                # The middle of the word's cell, out of 2**33.
                drawn, favoured = 2 * np.int64(word) + 1, 1 if local >= 0 else -1
                if is_metropolis:
                    old: Any = np.int64(spins[site * pitch])
                    chance = np.float64(ONE + min(x, ONE)) * (falloff if old == favoured else 1.0)
                    new = -old if np.float64(drawn << (FRACTION_BITS - 32)) < chance else old
                else:
                    is_against = np.float64(drawn) < falloff * np.float64(2**33 - drawn)
                    new = -favoured if is_against else favoured
                spins[site * pitch] = new

                # A bond to an earlier colour now has both of its final spins.
                bond_total += new * settled
                ups += (new + 1) >> 1
                field_total += new * field
            block += stride
        totals[0] += bond_total
        totals[1] += ups
        totals[2] += field_total
        return 0

    return update_sites


_MOST_SITES = 2**31 - 1
# All the weights together take this many bits.
_ENERGY_BITS = 61
_COARSEST_ROUNDING = 2.0**-24
# While the graph is being built.
_BYTES_PER_NEIGHBOUR = 64


class Graph:
    """A lane is a lattice, and its cells are its sites in the order of their colours."""

    dtype = np.dtype(np.int8)
    totals, strips, edge = 3, 1, 0

    def __init__(self, model: IsingModel) -> None:
        self.shape = model.shape
        what = "the number of sites, unless shape is a periodic lattice with even sides,"
        self.cells = checks.count(what, model.sites, most=_MOST_SITES)
        matrix = _lattice_matrix(model) if model.is_lattice else model.coupling
        colours = _lattice_colours(model) if model.is_lattice else _greedy_colours(matrix)
        self._order, self._sizes = np.argsort(colours, kind="stable"), np.bincount(colours)
        self.colours = len(self._sizes)
        matrix = matrix[self._order][:, self._order]
        matrix.sort_indices()
        fields = np.broadcast_to(model.field, self.cells)[self._order]
        unit = _unit(matrix, fields)
        starts = matrix.indptr.astype(np.int64)
        owners = np.arange(self.cells).repeat(np.diff(starts))
        # For each site: its first bond, its first bond to a later colour, and its field.
        rows = np.zeros((self.cells + 1, 3), np.int64)
        rows[:, 0] = starts
        earlier = np.bincount(owners[matrix.indices < owners], minlength=self.cells)
        rows[:-1, 1] = starts[:-1] + earlier
        rows[:-1, 2] = np.rint(fields / unit)
        bounds = np.append(0, np.cumsum(self._sizes)).astype(np.int64)
        weights = np.rint(matrix.data / unit).astype(np.int64)
        self.tables = (bounds, rows, matrix.indices.astype(np.int32), weights, decay_table())
        self.units = Units(self.cells, 0, unit, unit)
        # Roughly the cycles of one core that a sweep of one lattice takes.
        self.work = 32 * self.cells + 2 * matrix.nnz

    def chances(self, betas: np.ndarray, method: str) -> np.ndarray:
        return rates(betas, float(self.units.bond))

    def ordered(self, ups: np.ndarray) -> np.ndarray:
        """Return lanes whose colours are all up or all down, by `ups` (lattice, colour)."""
        return (2 * ups.astype(np.int8) - 1).repeat(self._sizes, axis=1)

    def pack(self, spins: np.ndarray) -> np.ndarray:
        return spins.reshape(len(spins), -1)[:, self._order]

    def unpack(self, cells: np.ndarray) -> np.ndarray:
        spins = np.empty_like(cells)
        spins[:, self._order] = cells
        return spins.reshape(-1, *self.shape)


def _lattice_matrix(model: IsingModel) -> Any:
    from scipy import sparse

    checks.fits_in_memory(
        f"the bonds of shape {model.shape}",
        2 * model.dimensions * model.sites * _BYTES_PER_NEIGHBOUR,
        "a periodic lattice with even sides and a uniform field takes only a bit a spin",
    )
    numbers = np.arange(model.sites, dtype=np.int32).reshape(model.shape)
    matrix = sparse.csr_array((model.sites, model.sites))
    for axis, (side, wraps) in enumerate(zip(model.shape, model.is_periodic, strict=True)):
        near = np.arange(side if wraps and side > 1 else side - 1)
        ends = [numbers.take(near + way, axis, mode="wrap").ravel() for way in (0, 1)]
        matrix += sparse.csr_array((np.full(len(ends[0]), model.coupling), ends), matrix.shape)
    return (matrix + matrix.T).tocsr()


def _lattice_colours(model: IsingModel) -> np.ndarray:
    """Return a checkerboard, with a third colour if a ring is odd."""
    total = np.zeros((), np.int8)
    for side, is_odd in zip(model.shape, model.odd_rings, strict=True):
        line = (np.arange(side) % 2).astype(np.int8)
        if is_odd:
            line[-1] = 2
        total = np.add.outer(total, line)
    return total.ravel() % (3 if any(model.odd_rings) else 2)


def _greedy_colours(matrix: Any) -> np.ndarray:
    """Each site takes the first colour that none of its neighbours has."""
    colours, starts = np.full(matrix.shape[0], -1), matrix.indptr.tolist()
    for site in range(len(colours)):
        taken, colour = set(colours[matrix.indices[starts[site] : starts[site + 1]]].tolist()), 0
        while colour in taken:
            colour += 1
        colours[site] = colour
    return colours


def _unit(matrix: Any, fields: np.ndarray) -> float:
    bonds = abs(matrix).sum(axis=1)
    total = bonds.sum() / 2 + np.abs(fields).sum()
    unit = max(math.ldexp(1, math.frexp(total)[1] - _ENERGY_BITS), np.finfo(float).tiny)
    errors = [np.abs(values - np.rint(values / unit) * unit) for values in (matrix.data, fields)]
    worst = max(each.max(initial=0) for each in errors)
    strengths = bonds + np.abs(fields)
    if worst and worst > _COARSEST_ROUNDING * np.median(strengths[strengths > 0]):
        raise ValueError(
            "coupling and field span too wide a range for their small terms to count; to pin a "
            "spin, a field of 1,000 / beta more than its couplings is plenty"
        )
    return unit
