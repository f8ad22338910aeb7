"""While a simulator is traced, this stands in for its `numpy.random.Generator`."""

import inspect
import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from .. import compiler
from ..compiler import (
    INT64,
    Array,
    Effects,
    LazyVector,
    Shape,
    TooMuchWork,
    TraceError,
    as_python,
    holds_tracer,
)
from . import variates
from .sources import DrawSource
from .tape import METHODS, Tape, checksum
from .variates import Variate, refuse_where

# These choose among NumPy's algorithms, or its checks, and leave the distribution as it is.
_IGNORED_OPTIONS = ("method", "check_valid", "tol", "shuffle")
# So many calls take several seconds to compile.
_MOST_CALLS = 500


class Supply(Protocol):
    """This gives each call of a method its own draws."""

    dtype: np.dtype

    def source(self) -> DrawSource: ...

    def sources(
        self, length: Array, trial: Callable[[DrawSource], Any]
    ) -> Callable[[Array], DrawSource]:
        """Return the source for each element of a vector. `trial` shows what one element draws."""


def _as_number(value: Any, dtype: Any) -> Any:
    if isinstance(value, LazyVector):
        return value.astype(dtype)
    return (compiler.as_tracer(value) if holds_tracer(value) else np.asarray(value)).astype(dtype)


def _shape_of(size: Any) -> Shape:
    return tuple(map(operator.index, size if isinstance(size, tuple | list) else [size]))


def _random_length(size: Any, parameters: list[Any]) -> Array | None:
    """Return the length of the result, if that depends on traced values."""
    if holds_tracer(size):
        (length,) = size if isinstance(size, tuple | list) and len(size) == 1 else (size,)
        if isinstance(length, tuple | list) or length.ndim or length.dtype.kind != "i":
            raise TraceError("a size that is random must be one integer")
        refuse_where(length < 0, "negative dimensions are not allowed")
        return length
    return next((each.size for each in parameters if isinstance(each, LazyVector)), None)


class TracedGenerator(np.random.Generator):
    """It is a `Generator`, so that libraries accept it, but none of NumPy's own methods is left."""

    def __init__(self, supply: Supply, tape: Tape, effects: Effects) -> None:
        super().__init__(np.random.PCG64(0))
        self._supply, self._tape, self._effects = supply, tape, effects

    def __gpusim_reachable__(self) -> tuple:
        return ()

    def __reduce__(self) -> Any:
        raise TraceError("it copies its generator")

    def _drawn(self, variate: Variate, size: Any, parameters: list[Any]) -> Any:
        """Return the variate at this size, or else at the shape of its parameters."""
        if (length := _random_length(size, parameters)) is None:
            shape = np.broadcast_shapes(*(each.shape for each in parameters))
            if size is not None and np.broadcast_shapes(shape, _shape_of(size)) != _shape_of(size):
                raise TraceError(f"size {size} does not fit parameters of shape {shape}")
            shape = shape if size is None else _shape_of(size)
            if not math.prod(shape):
                raise TraceError("it draws an empty array")
            return np.broadcast_to(variate(self._supply.source(), shape, *parameters), shape).copy()

        def element(source: DrawSource, *own: Any) -> Array:
            with compiler.in_formula(), np.errstate(all="ignore"):
                return variate(source, (), *own)

        some = _for_a_trial(parameters)
        source_at = self._supply.sources(length, lambda source: element(source, *some))
        return LazyVector.of(length, lambda at, *own: element(source_at(at), *own), *parameters)

    def _recorded(self, name: str, args: tuple, options: dict, draw: Callable[[], Any]) -> Any:
        if self._effects.take("calls") == _MOST_CALLS:
            raise TooMuchWork(
                f"over {_MOST_CALLS:,} of its draws would each need code of their own, as in a "
                "long loop with no source file; draw them at once with size, or put it in a file"
            )
        with compiler.in_formula(), np.errstate(all="ignore"):
            result = draw()
            self._tape.write(checksum(name, args, options), result)
        return result

    def integers(self, *args: Any, **options: Any) -> Any:
        def draw(
            low: Any, high: Any = None, size: Any = None, dtype: Any = int, endpoint: bool = False
        ) -> Any:
            if np.dtype(dtype) != INT64:
                raise TraceError(f"integers of type {np.dtype(dtype)} are not supported")
            low, high = (
                _as_number(each, INT64) for each in ((0, low) if high is None else (low, high))
            )
            return self._drawn(variates.integers, size, [low, high + int(endpoint)])

        return self._recorded("integers", args, options, lambda: draw(*args, **options))

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
    ) -> Any:
        is_count = not isinstance(a, list | tuple | range) and not np.ndim(a)
        items = None if is_count else _as_items(a)
        population = _as_number(a if items is None else np.shape(items)[axis], INT64)[()]

        def draw() -> Any:
            weights = None if p is None else _checked_weights(p, population, self._supply.dtype)
            if not replace and size is not None:
                count, source = math.prod(_shape_of(size)), self._supply.source()
                return variates.distinct_indices(source, count, population, weights).reshape(size)
            if weights is None:
                return self._drawn(variates.integers, size, [np.array(0), population])
            return self._drawn(partial(variates.by_weights, p=weights), size, [])

        indices = self._recorded("choice", (population, size, p), {}, draw)
        if items is None:
            return as_python(indices) if size is None else indices
        if isinstance(indices, LazyVector):
            return LazyVector.of(indices.size, lambda _, at: _taken(items, at, axis), indices)
        return _taken(items, indices, axis)

    def _order(self, count: int) -> Array:
        def draw() -> Array:
            return variates.distinct_indices(self._supply.source(), count, count, None)

        return self._recorded("permutation", (count,), {}, draw)

    def permutation(self, x: Any, axis: int = 0) -> Any:
        if isinstance(x, int | np.integer):
            return self._order(int(x))
        items = _as_items(x)
        return _taken(items, self._order(np.shape(items)[axis]), axis)

    def shuffle(self, x: Any, axis: int = 0) -> None:
        shuffled = self.permutation(x, axis)
        if not isinstance(x, list):
            x[...] = shuffled
        elif shuffled.ndim > 1:
            raise TraceError("it shuffles a list of lists or arrays; shuffle their indices")
        else:
            are_python = all(type(each) in (int, float, bool) for each in x)
            x[:] = [as_python(each, are_python) for each in shuffled]


def _for_a_trial(parameters: list[Any]) -> list[Any]:
    """Return stand-ins for a trial draw, which reads nothing of a lazy vector but its type."""
    return [
        compiler.parameter("trial", (), each.dtype) if isinstance(each, LazyVector) else each
        for each in parameters
    ]


def _as_items(items: Any) -> Array:
    if holds_tracer(items):
        if not (traced := compiler.as_tracer(items)).ndim:
            raise TraceError("it permutes a random number of items")
        return traced
    return np.asarray(items)


def _taken(items: Array, indices: Array, axis: int) -> Any:
    if items.dtype.kind in "biuf":
        return np.take(compiler.as_tracer(items), indices, axis=axis, mode="clip")
    if indices.ndim or items.ndim != 1:
        raise TraceError("it draws an array of things that are not numbers; draw their indices")
    return compiler.one_of(list(items), indices)


def _tolerance(precision: np.dtype) -> float:
    """Return how far NumPy lets probabilities of this type miss a sum of 1."""
    return math.sqrt(np.finfo(precision).eps)


def _checked_weights(p: Any, population: Any, precision: np.dtype) -> Array:
    weights = _as_number(p, float)
    if weights.ndim != 1:
        raise TraceError("p must be a vector")
    refuse_where(population != len(weights), "a and p must have the same size")
    is_wrong = np.any(weights < 0) | ~(abs(weights.sum() - 1) <= _tolerance(precision))
    refuse_where(is_wrong, "p must hold probabilities that sum to 1")
    return weights


def _standing_in(name: str, variate: Variate) -> Callable[..., Any]:
    """Return the method, which takes the variate's parameters and then `size`."""
    own = list(inspect.signature(variate).parameters.values())[2:]
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    signature = inspect.Signature([*own, inspect.Parameter("size", kind, default=None)])

    def method(self: TracedGenerator, *args: Any, **options: Any) -> Any:
        kept = {key: value for key, value in options.items() if key not in _IGNORED_OPTIONS}
        if np.dtype(kept.pop("dtype", float)) != float or kept.pop("out", None) is not None:
            raise TraceError(f"rng.{name} is not supported with dtype or out")
        bound = signature.bind(*args, **kept)
        bound.apply_defaults()
        *given, size = bound.args

        def draw() -> Any:
            parameters = [_as_number(each, float) for each in given]
            if name in variates.OF_NUMBERS:
                return self._drawn(variate, size, parameters)
            shape = () if size is None else _shape_of(size)
            return variate(self._supply.source(), shape, *parameters)

        result = self._recorded(name, args, options, draw)
        return as_python(result) if size is None and not result.ndim else result

    return method


def _refusing(name: str) -> Callable[..., Any]:
    def refuse(*_: Any, **__: Any) -> Any:
        raise TraceError(f"rng.{name} is not supported")

    return refuse


for _name, _variate in (variates.OF_NUMBERS | variates.OF_VECTORS).items():
    setattr(TracedGenerator, _name, _standing_in(_name, _variate))
for _name in set(METHODS) - vars(TracedGenerator).keys():
    setattr(TracedGenerator, _name, _refusing(_name))
setattr(TracedGenerator, "bit_generator", property(_refusing("bit_generator")))  # noqa: B010
