"""Any graph, at one byte a spin, with its sites sorted into colours that share no bond.

Couplings and fields are rounded to whole multiples of a tiny power of two. Local fields and
energies are then sums of integers, which are the same in any order and on any back end.
"""

import math
from typing import Any

import numpy as np

from ..engine import checks
from .model import IsingModel, Units
from .sites import decay_table, rates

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
        self.cells = checks.count(
            "the number of sites, unless shape is a periodic lattice with even sides,",
            model.sites,
            most=_MOST_SITES,
        )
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
        rows[:-1, 1] = starts[:-1] + np.bincount(
            owners[matrix.indices < owners], minlength=self.cells
        )
        rows[:-1, 2] = np.rint(fields / unit)
        self.tables = (
            np.append(0, np.cumsum(self._sizes)).astype(np.int64),
            rows,
            matrix.indices.astype(np.int32),
            np.rint(matrix.data / unit).astype(np.int64),
            decay_table(),
        )
        self.units = Units(self.cells, 0, unit, unit)
        # Roughly the cycles of one core that a sweep of one lattice takes.
        self.work = 32 * self.cells + 2 * matrix.nnz

    def chances(self, betas: np.ndarray, method: str) -> np.ndarray:
        return rates(betas, self.units.bond)

    def ordered(self, ups: np.ndarray) -> np.ndarray:
        """Lanes in which each colour is all up or all down. `ups` has axes (lattice, colour)."""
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
    """A checkerboard, with a third colour if a ring is odd."""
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
    worst = max(
        np.abs(values - np.rint(values / unit) * unit).max(initial=0)
        for values in (matrix.data, fields)
    )
    strengths = bonds + np.abs(fields)
    if worst and worst > _COARSEST_ROUNDING * np.median(strengths[strengths > 0]):
        raise ValueError(
            "coupling and field span too wide a range for their small terms to count; to pin a "
            "spin, a field of 1,000 / beta more than its couplings is plenty"
        )
    return unit
