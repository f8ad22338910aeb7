"""A traced complex value is a pair of real arrays, so no back end needs to know of it."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from ..frontend import tracer
from ..frontend.python_numbers import as_python, python_flag
from ..frontend.text import refuse_unless_message
from ..frontend.tracer import Array, Tracer
from ..ir import build
from ..ir.graph import FLOAT32, FLOAT64, Node, Shape, TraceError
from .complex_functions import Pair
from .composite_arrays import CompositeArray, overwrite
from .selections import Selection

# mypy: disable-error-code="override, misc"
_METHOD_NAMES = (
    "all any cumprod cumsum diagonal dot mean prod ravel repeat round squeeze std sum swapaxes "
    "take trace var"
)


class ComplexArray(CompositeArray):
    """This is a complex array or scalar, whose parts are traced floats of one shape.

    The parts of a view are views, so they follow changes as NumPy's do. A scalar stands for one of
    Python's own complex numbers where its parts stand for Python's floats.
    """

    functions: ClassVar[dict[Any, Callable[..., Any]]] = {}
    methods = _METHOD_NAMES.split()

    def __init__(self, real: Array, imag: Array) -> None:
        if real.shape != imag.shape:
            shape = np.broadcast_shapes(real.shape, imag.shape)
            real, imag = (Tracer(build.broadcast(tracer.as_node(x), shape)) for x in (real, imag))
        self._real, self._imag = real, imag

    @classmethod
    def claims(cls, value: Any) -> bool:
        if isinstance(value, np.ndarray | np.generic):
            return value.dtype.kind == "c"
        return isinstance(value, ComplexArray | complex)

    def parts(self) -> Pair:
        return self._real, self._imag

    def with_parts(self, parts: Sequence[Array]) -> ComplexArray:
        return ComplexArray(*parts)

    @classmethod
    def refusal(cls, what: str) -> TraceError:
        return TraceError(f"{what} is not supported for traced complex numbers")

    @classmethod
    def apply_operator(cls, name: str, *operands: Any) -> Any:
        return cls.functions["operator"](name, *operands)

    def assign(self, value: Any) -> None:
        overwrite(self, as_complex(value))

    @property
    def real(self) -> Array:
        return self._real

    @real.setter
    def real(self, value: Any) -> None:
        overwrite(self._real, value)

    @property
    def imag(self) -> Array:
        return self._imag

    @imag.setter
    def imag(self, value: Any) -> None:
        overwrite(self._imag, value)

    @property
    def is_python(self) -> bool | Node:
        return python_flag(self._real)

    @property
    def shape(self) -> Shape:
        return self._real.shape

    @property
    def ndim(self) -> int:
        return self._real.ndim

    @property
    def size(self) -> int:
        return self._real.size

    @property
    def dtype(self) -> np.dtype:
        return np.promote_types(self._real.dtype, np.complex64)

    def each_part(self, function: Callable[[Array], Any]) -> Any:
        """Return the complex value whose parts are this function of these parts."""
        return from_parts(function(self._real), function(self._imag))

    def as_python(self, is_python: bool | Node = True) -> ComplexArray:
        return self.each_part(lambda part: as_python(part, is_python))

    def item(self) -> ComplexArray:
        return self.reshape(()).as_python()

    def tolist(self) -> Any:
        return [row.tolist() for row in self] if self.ndim else self.item()

    def conjugate(self) -> ComplexArray:
        return self.functions["conjugate"](self).as_python(self.is_python)

    conj = conjugate

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        if np.dtype(dtype).kind == "b":
            return self != 0
        if np.dtype(dtype).kind != "c":
            raise TraceError("it converts a complex number to a real one; take its real part")
        return self if not copy and dtype == self.dtype else to_complex(self, dtype)

    def __getitem__(self, key: Any) -> Any:
        return self.each_part(operator.itemgetter(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        is_selected = isinstance(value, Selection)
        real, imag = (value.real.copy(), value.imag.copy()) if is_selected else pairs(value)[0]
        self._real[key] = real
        self._imag[key] = imag

    def __len__(self) -> int:
        return len(self._real)

    def __iter__(self) -> Iterator[ComplexArray]:
        return (self[row] for row in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __repr__(self) -> str:
        refuse_unless_message()
        return f"<traced {self.dtype}{list(self.shape)}>"


def from_parts(real: Any, imag: Any) -> Any:
    """Return the complex value with these traced parts, or a list of them for lists of parts."""
    if isinstance(real, list | tuple):
        return type(real)(map(from_parts, real, imag))
    if isinstance(real, Selection):
        return real.holding(ComplexArray(real.candidates, imag.candidates))
    return ComplexArray(real, imag)


def is_complex(value: Any) -> bool:
    """Return whether a plain or traced value, which may be a nested list, holds complex numbers."""
    if isinstance(value, list | tuple):
        return any(map(is_complex, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return any(map(is_complex, value.flat))
    return ComplexArray.claims(value)


def _parts_of(value: Any) -> tuple[Any, Any]:
    """Return the parts as real operands. The second is None for a real value."""
    if not is_complex(value):
        return value, None
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        if not tracer.holds_tracer(value):
            return _parts_of(np.asarray(value))
        reals, imags = zip(*pairs(*value), strict=True)
        return np.stack(reals), np.stack(imags)
    return value.real, value.imag


def pairs(*values: Any) -> list[Pair]:
    """Return the parts of each value, as new traced arrays of one type of float.

    A real value gets an imaginary part of +0, as it does in NumPy.
    """
    parts = [_parts_of(value) for value in values]
    given = [part for pair in parts for part in pair if part is not None]
    nodes = iter(tracer.promote(*given, to_float=True))
    result: list[Pair] = []
    for _, imag in parts:
        real = next(nodes)
        zeros = build.broadcast(build.literal(0, real.dtype), real.shape)
        result.append((Tracer(real), Tracer(zeros if imag is None else next(nodes))))
    return result


def as_complex(value: Any) -> ComplexArray:
    return value if isinstance(value, ComplexArray) else ComplexArray(*pairs(value)[0])


@tracer.implements("to complex")
def to_complex(value: Any, dtype: Any = complex) -> ComplexArray:
    """Return a plain or traced value as a new traced array of this complex type."""
    if np.dtype(dtype) not in (np.complex64, np.complex128):
        raise TraceError(f"values of type {np.dtype(dtype)} are not supported")
    kind = FLOAT32 if np.dtype(dtype) == np.complex64 else FLOAT64
    return ComplexArray(*(tracer.traced_as(part, kind) for part in pairs(value)[0]))
