"""Transition matrices, states and laws are read here. Within the package a matrix is sparse.

A chain's structure follows from its positive entries: Norris (1997), "Markov Chains", chapter 1.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..dist.categories import SUM_TOLERANCE
from ..engine import checks

# A `sparse.csr_array` with sorted columns and no stored zeros.
Matrix = Any
# Up to this many states, a cubic algorithm takes about a second.
MOST_DENSE_STATES = 1500


def read_matrix(name: str, entries: Any) -> Matrix:
    """Return a copy whose rows sum to 1 to rounding."""
    if hasattr(entries, "columns") and hasattr(entries, "index"):
        _check_labels(name, entries.index, entries.columns)
    if not sparse.issparse(entries):
        entries = checks.numeric_array(name, entries, "; a transition matrix must be square")
    if entries.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must be an array of real numbers, dense or sparse, not {entries!r}"
        )
    if entries.ndim != 2 or entries.shape[0] != entries.shape[1] or not entries.shape[0]:
        raise ValueError(
            f"{name} must be square, with a row for each state, and has shape {entries.shape}"
        )
    matrix = tidied(sparse.csr_array(entries.astype(float)))
    if (bad := np.flatnonzero(~(np.isfinite(matrix.data) & (matrix.data > 0)))).size:
        row, column = rows_of(matrix)[bad[0]], matrix.indices[bad[0]]
        raise ValueError(
            f"row {row} of {name} holds {matrix.data[bad[0]]} in column {column}; each entry must "
            "be a probability"
        )
    sums = matrix.sum(axis=1)
    if (bad := np.flatnonzero(abs(sums - 1) > SUM_TOLERANCE)).size:
        others = f" (nor do {bad.size - 1:,} more rows)" if bad.size > 1 else ""
        cure = "divide each row by its sum"
        if (abs(matrix.sum(axis=0) - 1) <= SUM_TOLERANCE).all():
            cure = "its columns do, so pass its transpose"
        elif sums[bad[0]] == 0:
            cure = "a state that is never left has a 1 on the diagonal"
        raise ValueError(
            f"row {bad[0]} of {name} sums to {sums[bad[0]]:.9g}, not 1{others}; {cure}"
        )
    return normalized(matrix)


def _check_labels(name: str, of_rows: Any, of_columns: Any) -> None:
    """A table is read by position, so a label must mean one state."""
    rows, columns = ([str(label) for label in labels] for labels in (of_rows, of_columns))
    is_only_counted = rows == [str(row) for row in range(len(rows))] and set(rows) != set(columns)
    if rows != columns and set(rows) & set(columns) and not is_only_counted:
        raise ValueError(
            f"the rows and columns of {name} are not labelled in one order; use "
            f"{name}.reindex(columns={name}.index, fill_value=0)"
        )


def tidied(matrix: Matrix) -> Matrix:
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def normalized(matrix: Matrix) -> Matrix:
    matrix.data /= matrix.sum(axis=1)[rows_of(matrix)]
    return matrix


def rows_of(matrix: Matrix) -> np.ndarray:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def reverse_entries(matrix: Matrix) -> np.ndarray:
    """Return the entry (j, i) for each stored entry (i, j)."""
    return matrix[matrix.indices, rows_of(matrix)]


def among(matrix: Matrix, states: np.ndarray) -> Matrix:
    return matrix[states][:, states]


def power(matrix: Matrix, steps: int) -> Matrix:
    """Square repeatedly, and rescale the rows each time so that rounding does not compound."""
    size = matrix.shape[0]
    is_dense = size <= MOST_DENSE_STATES or matrix.nnz > size * size / 10
    base = matrix.toarray() if is_dense else matrix

    def product(a: Any, b: Any) -> Any:
        if is_dense:
            square = a @ b
            return square / square.sum(axis=1, keepdims=True)
        entries = np.minimum((a != 0) @ np.diff(b.indptr).astype(float), size).sum()
        cure = "take fewer steps, or ask for the law from one start"
        checks.fits_in_memory(f"the matrix of {steps:,} steps", int(24 * entries), cure)
        return normalized(a @ b)

    result = base if steps else sparse.eye_array(size)
    for bit in f"{steps:b}"[1:]:
        result = product(result, result)
        result = product(result, base) if bit == "1" else result
    return tidied(sparse.csr_array(result))


def read_state(name: str, state: Any, size: int) -> int:
    return checks.count(name, state, least=0, most=size - 1)


def read_law(name: str, start: Any, size: int) -> np.ndarray:
    """Return a law, from one state or from a probability for each."""
    if np.ndim(start) == 0:
        return (np.arange(size) == read_state(name, start, size)).astype(float)
    law = checks.finite_array(name, start)
    if law.shape != (size,):
        raise ValueError(
            f"{name} must be a state, or a probability for each of the {size:,} states, and has "
            f"shape {law.shape}"
        )
    if (law < 0).any() or abs(law.sum() - 1) > SUM_TOLERANCE:
        raise ValueError(
            f"{name} must hold probabilities that sum to 1; its least is {law.min():g}, and its "
            f"sum {law.sum():.9g}"
        )
    return law / law.sum()


def read_steps(steps: Any) -> np.ndarray:
    """Return one number of steps, or an array of them."""
    counts = [checks.count("steps", each, least=0) for each in np.ravel(steps).tolist()]
    return np.array(counts, np.int64).reshape(np.shape(steps))


class Structure(NamedTuple):
    # Each state's class. Classes are numbered in the order of their first states.
    labels: np.ndarray
    # The rest have an entry for each class.
    is_closed: np.ndarray
    periods: np.ndarray

    @classmethod
    def of(cls, matrix: Matrix) -> "Structure":
        count, components = csgraph.connected_components(matrix, connection="strong")
        firsts = np.unique(components, return_index=True)[1]
        labels = np.argsort(np.argsort(firsts))[components]
        rows, columns = rows_of(matrix), matrix.indices
        stays = labels[rows] == labels[columns]
        is_closed = np.bincount(labels[rows[~stays]], minlength=count) == 0
        rows, columns = rows[stays], columns[stays]
        within = sparse.csr_array((np.ones(len(rows)), (rows, columns)), matrix.shape)
        depths = _depths(within, firsts).astype(np.int64)
        # The length of any cycle is the sum of these slips along it.
        periods = np.zeros(count, np.int64)
        np.gcd.at(periods, labels[rows], depths[rows] + 1 - depths[columns])
        return cls(labels, is_closed, periods)

    def members(self) -> list[np.ndarray]:
        order = np.argsort(self.labels, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.labels))[:-1])


def _depths(graph: Matrix, sources: np.ndarray) -> np.ndarray:
    # SciPy's shortest paths take only 32-bit indices.
    narrow = (graph.data, graph.indices.astype(np.int32), graph.indptr.astype(np.int32))
    graph = sparse.csr_array(narrow, graph.shape)
    return csgraph.dijkstra(graph, indices=sources, unweighted=True, min_only=True)


def reached(graph: Matrix, is_source: np.ndarray) -> np.ndarray:
    """Return which states some path from a source comes to, the sources among them."""
    if not is_source.any():
        return is_source
    return np.isfinite(_depths(sparse.csr_array(graph), np.flatnonzero(is_source)))
