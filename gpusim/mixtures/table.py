"""The data as a kernel reads them: a block of rows at a time."""

from collections.abc import Callable

import numpy as np

from ..trace import routine
from ..trace.graph import UNROLLED
from ..trace.searching import rows_at
from ..trace.tracer import Array
from .family import Arrays, Family

# A lane holds a few numbers for each row of a block, and none for the other rows.
_BLOCK_ROWS, _ROWS_ROUNDED_TO = 128, 16


class Table:
    def __init__(self, family: Family, dtype: np.dtype) -> None:
        self._family, self._dtype = family, dtype
        rows = len(family.table)
        self.blocks = blocks = -(-rows // _BLOCK_ROWS)
        # A shorter block would be written out row by row, and be very slow to compile.
        padding = max(-rows % (blocks * _ROWS_ROUNDED_TO), UNROLLED + 1 - rows)
        table = np.pad(family.table, [(0, padding), (0, 0)], "edge")
        self._table = routine.argument(table.reshape(blocks, -1, table.shape[1]), dtype)
        self._counts = routine.argument(
            np.pad(family.counts, (0, padding)).reshape(blocks, -1), dtype
        )

    def no_sums(self, example: Arrays) -> Arrays:
        """Zeros in the shapes of the sums, for parameters like these."""
        traced = routine.arguments(example)
        sums = self.of_block(traced, self._family.prepared(traced)[0], 0)[1]
        return {name: np.zeros(part.shape, self._dtype) for name, part in sums.items()}

    def of_block(
        self,
        parameters: Arrays,
        prepared: Arrays,
        place: Array,
        label: Callable[[Array, Array], Array] | None = None,
    ) -> tuple[Array, Arrays]:
        """The log-likelihood of a block of rows, and its sums.

        Rows are shared among the components as is expected, or by `label(chances, counts)`.
        """
        block, counts = (rows_at(t, place, self._dtype) for t in (self._table, self._counts))
        log_weights = np.log(parameters["weights"] / parameters["weights"].sum())
        logs = log_weights[:, None] + self._family.log_densities(prepared, block)
        largest = logs.max(axis=0)
        terms = np.exp(logs - largest)
        total = terms.sum(axis=0)
        shares = terms * (counts / total) if label is None else label(terms / total, counts)
        sums = {"rows": shares.sum(axis=1), **self._family.sums(parameters, block, shares)}
        return np.sum(counts * (largest + np.log(total))), sums
