"""A statistic of several arrays, as the function of one point that the engine takes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..engine.job import Job
from ..engine.mapping import evaluate_on_host
from ..engine.model import Model
from ..engine.unpacking import Part, of_one_vector
from ..trace import build, routine
from ..trace.function import TracedFunction
from ..trace.graph import Node
from ..trace.tracer import Array, Tracer
from .samples import Samples

# A route is checked at the data and at a few resamples, but not at more numbers than this.
_CHECKED_RESAMPLES, _MOST_CHECKED_NUMBERS = 7, 2**17
# So few stay in the nearest caches anyway, where columns would only add to the arithmetic.
_MOST_NUMBERS_APART = 2**13


class Statistic:
    """`function(*arrays, *args)`, for arrays of the shapes and types of those in `example`."""

    def __init__(
        self,
        job: Job,
        function: Callable[..., Any],
        example: Samples,
        args: Sequence[Any],
        vectorized: bool,
    ) -> None:
        if not callable(function):
            raise TypeError(
                f"statistic must be a function, such as np.mean, not a {type(function).__name__}; "
                "it comes before the data"
            )
        self._dtype = job.dtype
        self._ends = np.cumsum([0, *(array.size for array in example.arrays)]).tolist()
        rng, sizes = np.random.default_rng(0), example.sizes
        count = np.clip(_MOST_CHECKED_NUMBERS // self._ends[-1], 1, _CHECKED_RESAMPLES)
        checked = (example.at([rng.integers(n, size=n) for n in sizes]) for _ in range(count))
        self._points = np.array([each.point() for each in (example, *checked)])
        parts = [Part(array.shape, array.dtype.kind) for array in example.arrays]
        of_point = of_one_vector(function, parts, args, vectorized)
        try:
            self._model = Model(
                job, "statistic", of_point, self._points, args, vectorized=vectorized
            )
        except TypeError as error:
            if (given := len(example.arrays)) > 1:
                error.add_note(f"The statistic gets an argument for each of the {given} samples.")
            raise
        except (IndexError, AttributeError) as error:
            error.add_note("The statistic gets NumPy arrays, so a table's columns go by position.")
            raise

    def on_host(self, samples: Samples) -> np.ndarray:
        """By the user's own function."""
        return self._model.call(samples.point()[None])[0].astype(float)

    def rounding(self) -> np.ndarray:
        """How far the run's precision typically moves each component."""
        with np.errstate(all="ignore"):
            narrow = evaluate_on_host(self._model.graph, self._points.astype(self._dtype))
            wide = self._model.call(self._points).astype(float).reshape(narrow.shape)
            errors = np.nan_to_num(np.abs(narrow - wide), nan=np.inf, posinf=np.inf)
        return np.median(np.where(np.isfinite(wide), errors, 0), axis=0).ravel()

    def at_rows(self, samples: Samples, rows: Sequence[Array]) -> Array:
        """Traced, on these rows of each unit."""
        pieces = [
            build.reshape(build.take(table.node, rows[unit].node), -1)
            for table, unit in zip(self._tables(samples), samples.units, strict=True)
        ]
        point = build.concatenate(pieces, 0)
        graph = TracedFunction(point, self._model.graph(Tracer(point)).node)
        if len(pieces) > 1:
            parts = (n for n in graph.nodes if _is_slice_of(n, point))
            graph = graph.replacing({part: self._from_piece(part, pieces) for part in parts})
        return Tracer(graph.result).astype(self._dtype)

    def _tables(self, samples: Samples) -> list[Array]:
        """Large paired arrays are views of one table, so that a row is one fetch from memory."""
        is_paired = len(samples.sizes) == 1 < len(samples.arrays)
        if not is_paired or self._ends[-1] <= _MOST_NUMBERS_APART:
            return [routine.argument(array, self._dtype) for array in samples.arrays]
        columns = [array.reshape(len(array), -1) for array in samples.arrays]
        table = routine.argument(np.hstack(columns, dtype=self._dtype))
        parts = np.split(
            table, np.cumsum([each.shape[1] for each in columns[:-1]]).tolist(), axis=1
        )
        return [part.reshape(a.shape) for part, a in zip(parts, samples.arrays, strict=True)]

    def _from_piece(self, part: Node, pieces: Sequence[Node]) -> Callable[[Any], Node]:
        """Through the joined point, each element would be read from every array and then chosen."""
        kept = part.attr[-1]
        place = int(np.searchsorted(self._ends, kept[0], "right")) - 1
        start = self._ends[place]
        within = range(kept.start - start, kept.stop - start, kept.step)
        return lambda _: build.reshape(build.slice_(pieces[place], [within]), part.shape)


def _is_slice_of(node: Node, point: Node) -> bool:
    if node.op != "slice" or not node.size:
        return False
    # A vectorised function is traced on a batch of one.
    source = node.inputs[0]
    is_batch = source.op == "reshape" and source.shape == (1, point.size)
    return (source.inputs[0] if is_batch else source) is point
