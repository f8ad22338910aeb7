"""A tracer stands in for an array, and records what NumPy is asked to do with it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn, TypeAlias

import numpy as np

from ..ir import build, graph
from ..ir.graph import NeedsTracedArrays, Node, TraceError
from . import capture
from .capture import check_key, check_method, check_not_table, is_column, note_column
from .composite import BINARY_OPERATORS, Composite, claimant, define_operators
from .memory import ArrayMemory
from .text import refuse_unless_message

# This is a NumPy array or a tracer, since code that is written against NumPy runs on either.
Array: TypeAlias = np.ndarray
# In one lane, a number or a truth value may also be a constant of Python's or NumPy's.
Number: TypeAlias = Array | np.number | float
Flag: TypeAlias = Array | np.bool_ | bool

# Filled by the modules that implement each part of NumPy.
UFUNCS: dict[str, Callable[..., Any]] = {}
FUNCTIONS: dict[Any, Callable[..., Any]] = {}

_METHOD_NAMES = (
    "all any argmax argmin argsort clip cumprod cumsum diagonal dot max mean min nonzero prod "
    "ravel repeat round searchsorted squeeze std sum swapaxes take trace var"
)
_METHODS = frozenset(_METHOD_NAMES.split())


def implements(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Register the decorated function as the traced form of these NumPy functions."""

    def register(implementation: Callable[..., Any]) -> Callable[..., Any]:
        FUNCTIONS.update(dict.fromkeys(functions, implementation))
        return implementation

    return register


# mypy: disable-error-code="override, misc"
class Tracer(ArrayMemory):
    """A tracer is an array whose value is a node."""

    __slots__ = ()
    # Makes a pandas column leave an operation with a tracer to the tracer.
    __pandas_priority__ = 5000

    @property
    def T(self) -> Tracer:
        return self.transpose()

    def transpose(self, *axes: Any) -> Tracer:
        return FUNCTIONS[np.transpose](self, axes[0] if len(axes) == 1 else axes or None)

    def reshape(self, *shape: Any) -> Tracer:
        return FUNCTIONS[np.reshape](self, shape[0] if len(shape) == 1 else shape)

    def flatten(self) -> Tracer:
        return self.reshape(-1).copy()

    def sort(self, *args: Any, **options: Any) -> None:
        FUNCTIONS["sort in place"](self, *args, **options)

    def copy(self) -> Tracer:
        return Tracer(self.node)

    __copy__ = copy

    def __deepcopy__(self, memo: dict) -> Tracer:
        return self.copy()

    def to_numpy(self) -> Tracer:
        """Return the tracer itself, which would be a pandas column on plain arrays."""
        return self

    values = property(to_numpy)

    def item(self) -> Tracer:
        number = self.reshape(())
        number.is_python = True
        return number

    def fill(self, value: Any) -> None:
        self[...] = value

    def conjugate(self) -> Tracer:
        return self.copy()

    conj = conjugate

    @property
    def real(self) -> Tracer:
        return self

    @property
    def imag(self) -> Array:
        return np.zeros_like(self)

    def tolist(self) -> Any:
        return [row.tolist() for row in self] if self.ndim else self.item()

    def astype(self, dtype: Any, copy: bool = True) -> Array:
        if not copy and dtype == self.dtype:
            return self
        if np.dtype(dtype).kind == "c":
            return hook("to complex")(self, np.dtype(dtype))
        return Tracer(build.cast(self.node, supported_dtype(_not_wrapping(np.dtype(dtype)))))

    def view(self, dtype: Any) -> Tracer:
        if capture.current() is not None:
            raise TraceError("a model cannot view a number's bits as another type")
        return Tracer(build.bitcast(self.node, supported_dtype(dtype)))

    def _call_method(self, name: str, *args: Any, **options: Any) -> Any:
        check_method(name, self.shape, options)
        return apply_function(getattr(np, name), (self, *args), options)

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS:
            return functools.partial(self._call_method, name)
        # On an array of objects, NumPy computes np.exp by calling each object's exp().
        if name in UFUNCS and not self.ndim:
            return functools.partial(UFUNCS[name], self)
        raise AttributeError(f"the array attribute {name!r} is not supported")

    def __getitem__(self, key: Any) -> Tracer:
        check_key(key, self.shape)
        return FUNCTIONS["get item"](self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        FUNCTIONS["set item"](self, key, value)

    def __len__(self) -> int:
        if not self.ndim:
            raise TypeError("a scalar has no len()")
        return self.shape[0]

    def __iter__(self) -> Iterator[Tracer]:
        return (FUNCTIONS["get item"](self, row) for row in range(len(self)))

    def __bool__(self) -> bool:
        return FUNCTIONS["truth"](self)

    def __float__(self) -> NoReturn:
        raise TraceError(
            "a traced value is used as a plain number: by a library that cannot be traced, as a "
            "size, or in an array that was made elsewhere"
        )

    __int__ = __index__ = __float__

    def __repr__(self) -> str:
        refuse_unless_message()
        return f"<traced {self.dtype}{list(self.shape)}>"

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __round__(self, digits: int | None = None) -> Tracer:
        return FUNCTIONS[round](self, digits)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, *inputs, **options)

    def __array_function__(self, function: Any, types: Any, args: tuple, options: dict) -> Any:
        return apply_function(function, args, options)


def hook(key: Any) -> Callable[..., Any]:
    """Return what the library has registered under this key."""
    if key not in FUNCTIONS:
        raise TraceError(f"this is not supported: {getattr(key, '__name__', key)}")
    return FUNCTIONS[key]


def apply_ufunc(ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    name = ufunc.__name__
    if kind := claimant(inputs):
        return kind.apply_ufunc(name, method, *inputs, **options)
    check_not_table(name, inputs)
    if name not in UFUNCS:
        raise TraceError(f"the function {name} is not supported")
    if method != "__call__":
        if f"ufunc.{method}" not in FUNCTIONS:
            raise TraceError(f"{name}.{method} is not supported")
        return FUNCTIONS[f"ufunc.{method}"](name, *inputs, **options)
    out = options.pop("out", None)
    if options:
        raise TraceError(f"the option {next(iter(options))}= of {name} is not supported")
    result = UFUNCS[name](*inputs)
    target = out[0] if isinstance(out, tuple) else out
    if isinstance(target, Tracer):
        return _store_result(target, result)
    if target is not None:
        raise NeedsTracedArrays(target)
    return result


def apply_function(function: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
    name = f"{function.__module__}.{function.__name__}"
    if kind := claimant((*args, *options.values())):
        return kind.apply_function(function, args, options)
    check_not_table(function.__name__, args)
    if function not in FUNCTIONS:
        raise TraceError(f"{name} is not supported")
    try:
        return FUNCTIONS[function](*args, **options)
    except TypeError as error:
        if isinstance(error, TraceError) or "argument" not in str(error):
            raise
        raise TraceError(f"{name} is not supported with these arguments") from error


def _store_result(target: Tracer, result: Tracer) -> Tracer:
    if not np.can_cast(result.dtype, target.dtype, "same_kind"):
        raise TypeError(f"cannot store a {result.dtype} result in an array of {target.dtype}")
    target.overwrite(build.broadcast(build.cast(result.node, target.dtype), target.shape))
    return target


def _operate(name: str, *operands: Any) -> Any:
    if not all(type(operand) in (Tracer, float, int) for operand in operands):
        if kind := claimant(operands):
            return kind.apply_operator(name, *operands)
        check_not_table(name, operands)
        is_sequence = any(isinstance(operand, list | tuple) for operand in operands)
        if is_sequence and any(type(o) is Tracer and not o.ndim for o in operands):
            _check_sequence_operand(name, operands)
    return FUNCTIONS["operator"](name, *operands)


def _check_sequence_operand(name: str, operands: Sequence[Any]) -> None:
    (number,) = (operand for operand in operands if type(operand) is Tracer)
    if name == "multiply" or number.is_python is not False:
        raise TraceError("it repeats a list, or compares one, with a traced number; use an array")


def _in_place(name: str) -> Callable[..., Any]:
    # NumPy's scalars are immutable, so only arrays change in place.
    return lambda self, other: (
        _store_result(self, _operate(name, self, other))
        if self.ndim
        else _operate(name, self, other)
    )


define_operators(Tracer, _operate)
for _symbol, _name in BINARY_OPERATORS.items():
    setattr(Tracer, f"__i{_symbol}__", _in_place(_name))


def supported_dtype(dtype: Any) -> np.dtype:
    """Return the type that kernels use for values of this NumPy type."""
    dtype = np.dtype(dtype)
    if dtype in (graph.BOOL, graph.INT32, graph.UINT32, graph.FLOAT32):
        return dtype
    capture.check_numeric(np.empty(0, dtype))
    return graph.FLOAT64 if dtype.kind == "f" else graph.INT64


def _not_wrapping(dtype: np.dtype) -> np.dtype:
    """Kernels hold small integers in 64 bits, where they would not overflow as NumPy's do."""
    if dtype.kind in "iu" and supported_dtype(dtype) != dtype:
        raise TraceError(
            f"arithmetic in {dtype} is not supported; convert the data with astype(int)"
        )
    return dtype


def holds_tracer(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(holds_tracer, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return any(map(holds_tracer, value.flat))
    return isinstance(value, Tracer | Composite)


def is_traced_key(key: Any) -> bool:
    if isinstance(key, slice):
        return holds_tracer((key.start, key.stop, key.step))
    return any(map(is_traced_key, key)) if isinstance(key, tuple) else holds_tracer(key)


def part_of_plain(array: np.ndarray, key: Any) -> Any:
    """Return `array[key]` for a traced key. A write through it needs the array itself traced."""
    if array.dtype.kind == "c":
        return hook("to complex")(np.asarray(array), array.dtype)[key]
    whole = as_tracer(array)
    whole.may_be(array)
    return whole[key]


def as_operand(value: Any) -> Any:
    """Return a tracer, a Python number or a numeric array, whichever the value amounts to."""
    if type(value) in (Tracer, float, int, bool):
        return value
    if isinstance(value, Composite):
        raise TraceError(f"a traced {type(value).__name__} cannot be used in this way")
    if holds_tracer(value):
        if isinstance(value, np.ndarray):
            return FUNCTIONS[np.stack](list(value.flat)).reshape(value.shape)
        return FUNCTIONS[np.stack](value)
    if is_column(value):
        note_column(value)
    array = np.asanyarray(value)
    if array.dtype == object and array.ndim:
        # Such as a pandas column of tracers, or of a nullable type.
        return as_operand(array if holds_tracer(array) else np.array(array.tolist(), float))
    capture.check_numeric(array)
    return np.asarray(array)


def common_dtype(operands: Sequence[Any]) -> np.dtype:
    """Promote as NumPy does, except that a traced float sets the precision of the operation."""
    floats = {o.dtype for o in operands if isinstance(o, Tracer) and o.dtype.kind == "f"}
    if floats:
        return graph.FLOAT64 if graph.FLOAT64 in floats else graph.FLOAT32
    dtype = np.result_type(*(getattr(operand, "dtype", operand) for operand in operands))
    return graph.FLOAT64 if dtype.kind == "f" else supported_dtype(dtype)


def as_node(value: Any, dtype: np.dtype | None = None) -> Node:
    operand = as_operand(value)
    dtype = common_dtype([operand]) if dtype is None else dtype
    if isinstance(operand, Tracer):
        return build.cast(operand.node, dtype)
    return capture.capture_constant(operand, dtype)


def traced_as(value: Any, dtype: np.dtype) -> Array:
    """Return a plain or traced value as a traced array of this type."""
    return Tracer(as_node(value, dtype))


def as_tracer(value: Any) -> Tracer:
    return value if isinstance(value, Tracer) else Tracer(as_node(value))


def literal(value: Any, dtype: np.dtype) -> Array:
    """Return a constant that is written into the kernel, where the compiler can use it."""
    return Tracer(build.literal(value, dtype))


def quotient(dividend: Array, divisor: Array) -> Array:
    """Return `//` for integers of one type that are not negative, without NumPy's other checks."""
    return Tracer(build.elementwise("quotient", as_node(dividend), as_node(divisor)))


def promote(*values: Any, to_float: bool = False, to_compare: bool = False) -> list[Node]:
    """Return the values as nodes of one type."""
    operands = [as_operand(value) for value in values]
    dtype = common_dtype(operands)
    if to_float and dtype.kind != "f":
        dtype = graph.FLOAT64
    elif dtype.kind != "f" and not to_compare:
        _not_wrapping(np.result_type(*(getattr(operand, "dtype", operand) for operand in operands)))
    return [as_node(operand, dtype) for operand in operands]


def promoted(*values: Any, **options: bool) -> list[Array]:
    """Return the values as traced values of one type."""
    return [Tracer(node) for node in promote(*values, **options)]
