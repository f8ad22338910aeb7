"""This sweeper works in plain NumPy, with all the lanes in one tile."""

import itertools
from typing import Any

import numpy as np

from ...backends import profiling
from ..graph import DECAY_BYTES, LARGEST_X, ONE, SITES_PER_BLOCK, philox
from ..packing import LOW_BITS, PLANE_SLOTS, PLANES, SLOTS_PER_WORD, Packing
from .protocol import KERNEL_NAME, Lanes, Sweeper

# Cells are updated in batches whose arrays stay within the processor's caches.
_MOST_ELEMENTS = 2**16


class NumpySweeper(Sweeper):
    def _tile_width(self) -> int:
        return self._live_lanes

    def _prepare(self) -> None:
        storage, self._about = self._storage, Lanes(*self._lanes)
        self._streams = self._about.stream.astype(np.uint64)
        is_packed = isinstance(storage, Packing)
        bounds = [0, storage.cells // 2, storage.cells] if is_packed else self._tables[0].tolist()
        degree = 1 if is_packed else max(1, self._tables[2].size // storage.cells)
        size = max(1, _MOST_ELEMENTS // self._tile // degree)
        colours = itertools.pairwise(bounds)
        self._batches = [range(i, min(i + size, b)) for a, b in colours for i in range(a, b, size)]
        self._update = self._update_words if is_packed else self._update_sites

    def sweep(self, key: np.ndarray, steps: range, rungs: np.ndarray, totals: np.ndarray) -> None:
        rung = rungs.ravel()[self._about.lattice].astype(np.int64)
        columns, chances = rung * self._replicas + self._about.replica, self._chances[rung]
        kinds = self._storage.totals
        with profiling.launching(KERNEL_NAME, self._live_lanes):
            for number, step in enumerate(steps):
                counter = (np.uint64(step & 0xFFFFFFFF), np.uint64(step >> 32 << 16), key)
                sums = sum(self._update(batch, chances, counter) for batch in self._batches)
                np.add.at(totals, (kinds * number + np.arange(kinds)[:, None], columns), sums)

    def _update_words(self, batch: range, chances: np.ndarray, counter: tuple) -> Any:
        links = self._tables[0][batch.start : batch.stop, :, :, None]
        valid, old = links[:, 0, 0], self._spins[0, batch.start : batch.stop]
        neighbours = self._neighbours(batch, links)
        # Which terms count for each spin: by its neighbours that are up, and by its old value.
        at_least = [np.full_like(old, 0xFFFFFFFF), *[np.zeros_like(old)] * len(neighbours)]
        for each in neighbours:
            at_least[1:] = [more | (less & each) for less, more in itertools.pairwise(at_least)]
        is_metropolis = self._method == "metropolis"
        counted = np.array([*at_least, *(at_least & old if is_metropolis else [])])
        terms = chances[:, 0].reshape(self._tile, -1).T[:, None]

        slots = SLOTS_PER_WORD * np.array(batch, np.uint64)
        blocks = [philox(self._streams, slots[:, None] + k, *counter) for k in range(2)]
        up, undecided = np.zeros_like(old), np.broadcast_to(valid, old.shape)
        for plane, word in enumerate(itertools.chain(*blocks), 1):
            threshold = np.bitwise_xor.reduce(counted & -(terms >> PLANES - plane & 1))
            random = word.astype(np.uint32)
            up |= undecided & threshold & ~random
            undecided = undecided & ~(threshold ^ random)

        cell, lane = np.nonzero(undecided)
        entry, bit = np.nonzero(undecided[cell, lane, None] >> np.arange(32) & 1)
        cell, lane, bit = cell[entry], lane[entry], bit.astype(np.uint32)
        random = philox(self._streams[lane], slots[cell] + PLANE_SLOTS + bit, *counter)[0]
        was_up, *ups = (words[cell, lane] >> bit & 1 for words in (old, *neighbours))
        is_up = random >> 32 - LOW_BITS < chances[lane, 1, was_up * is_metropolis, sum(ups)]
        np.bitwise_or.at(up, (cell, lane), is_up << bit)

        old[...] = up
        agreeing = [valid & ~(up ^ each) for each in neighbours] if self._is_last(batch) else []
        return np.array([_ones(agreeing, up), _ones([up], up)])

    def _is_last(self, batch: range) -> bool:
        return batch.start >= self._storage.cells // 2

    def _neighbours(self, batch: range, links: np.ndarray) -> list[np.ndarray]:
        words, edge = self._storage.cells // 2, self._storage.edge
        others = self._spins[0, :words] if self._is_last(batch) else self._spins[0, words:]
        word = np.array(batch) % words
        is_last = word >= words - edge
        crossings = {1: (word < edge, self._about.above), 2: (is_last, self._about.below)}
        linked = [others[word]]
        for number in range(1, links.shape[1]):
            source, mask, turn, other_turn = links[:, number].swapaxes(0, 1)
            first = others[source[:, 0]]
            if number in crossings:
                crosses, lanes = crossings[number]
                first[crosses] = first[crosses][:, lanes]
            second = linked[0] if number == links.shape[1] - 1 else first
            linked.append(mask & _rotated(first, turn) | ~mask & _rotated(second, other_turn))
        return linked

    def _update_sites(self, batch: range, rates: np.ndarray, counter: tuple) -> Any:
        spins, (_, rows, neighbours, weights, decay) = self._spins[0], self._tables
        (starts, middles, fields), stops = rows[batch].T, rows[1:][batch, 0]
        bonds = slice(starts[0], stops[-1])
        running = np.zeros((bonds.stop - bonds.start + 1, self._tile), np.int64)
        np.cumsum(weights[bonds, None] * spins[neighbours[bonds]], axis=0, out=running[1:])
        before, between, after = (running[ends - bonds.start] for ends in (starts, middles, stops))
        local = after - before + fields[:, None]

        x = np.minimum(np.abs(local) * rates, LARGEST_X).astype(np.int64)
        falloff = decay[0, x & 255]
        for byte in range(1, DECAY_BYTES):
            falloff *= decay[byte, x >> 8 * byte & 255]
        first, skipped = divmod(batch.start, SITES_PER_BLOCK)
        slots = np.arange(first, -(-batch.stop // SITES_PER_BLOCK), dtype=np.uint64)
        words = np.stack(philox(self._streams, slots[:, None], *counter), axis=1)
        uniform = (words.reshape(-1, self._tile)[skipped : skipped + len(batch)] + 0.5) / 2**32
        old, favoured = spins[batch.start : batch.stop], np.where(local >= 0, 1, -1)
        if self._method == "metropolis":
            eagerness = np.minimum(1, (1 + x / ONE) / 2)
            old[uniform < eagerness * np.where(old == favoured, falloff, 1)] *= -1
        else:
            old[...] = np.where(uniform < falloff * (1 - uniform), -favoured, favoured)
        return np.sum([old * (between - before), old > 0, old * fields[:, None]], axis=1)


def _rotated(words: np.ndarray, turn: np.ndarray) -> np.ndarray:
    return words << turn | words >> (32 - turn) % 32


def _ones(arrays: list[np.ndarray], like: np.ndarray) -> np.ndarray:
    stacked = np.reshape(np.array(arrays, np.uint32), (-1, like.shape[1]))
    return np.bitwise_count(stacked).sum(axis=0, dtype=np.int64)
