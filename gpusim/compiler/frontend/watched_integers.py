"""Draws of discrete inputs reach a plain function as int64, and must never wrap round in silence.

gpusim chose that type, and NumPy reports none of its overflows in arrays. So the function gets
subclasses of NumPy's types that repeat their arithmetic in floats, to see how large it really is.
"""

import operator
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

import numpy as np

_LIMIT = 2.0**63
_GROWING_UFUNCS: dict[Any, Any] = {
    each: each for each in (np.add, np.subtract, np.multiply, np.power, np.square, np.matmul)
} | {np.vecdot: np.vecdot, np.left_shift: lambda x, places: x * 2.0**places}
_GROWING_FUNCTIONS = (np.dot, np.vdot, np.inner, np.outer, np.einsum, np.convolve, np.polyval)


class Wrapped(BaseException):
    """An integer wrapped round. A model's own `except Exception` must not hide that."""


class IntegerOverflow(OverflowError, ValueError):
    """A model needs integers of more than 64 bits. It is bad input, as well as an overflow."""


def overflow_error() -> IntegerOverflow:
    return IntegerOverflow(
        "discrete inputs are given as 64-bit integers, and arithmetic on them overflowed. Convert "
        "them first, with x.astype(float), or with int(x) for Python's unbounded integers."
    )


def watched(value: Any) -> Any:
    """Return int64 numbers in the types that report an overflow, and anything else as it is."""
    if type(value) is np.int64:
        return _WatchedInteger(value)
    is_array = type(value) is np.ndarray and value.dtype == np.int64
    return value.view(_WatchedArray) if is_array else value


def _plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    if isinstance(value, _WatchedArray):
        return value.view(np.ndarray)
    return np.int64(int(value)) if isinstance(value, _WatchedInteger) else value


def _in_floats(value: Any) -> Any:
    return value if isinstance(value, str) else np.asarray(value, float)


def _checked(result: Any, in_floats: Callable[[], Any]) -> Any:
    is_integer = getattr(result, "dtype", None) == np.int64
    # Wrapping moves a number by a multiple of 2**64, which is far more than rounding does.
    if is_integer and np.any(np.abs(in_floats() - np.asarray(result, float)) > _LIMIT):
        raise Wrapped
    return watched(result)


def _apply_ufunc(_: Any, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
    inputs, outputs = _plain(inputs), options.get("out")
    options = {name: _plain(value) for name, value in options.items()}
    if ufunc not in _GROWING_UFUNCS or method not in ("__call__", "reduce", "accumulate", "outer"):
        result = watched(getattr(ufunc, method)(*inputs, **options))
    else:
        # An operation in place is about to overwrite its operand.
        operands = [np.array(each) for each in inputs] if outputs else inputs
        kept = {name: value for name, value in options.items() if name not in ("out", "dtype")}
        result = _checked(
            getattr(ufunc, method)(*inputs, **options),
            lambda: getattr(_GROWING_UFUNCS[ufunc], method)(*map(_in_floats, operands), **kept),
        )
    return outputs[0] if outputs and len(outputs) == 1 else result


class _WatchedArray(np.ndarray):
    __array_ufunc__ = _apply_ufunc

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function not in _GROWING_FUNCTIONS:
            return watched(super().__array_function__(function, types, args, options))
        args = _plain(args)
        return _checked(function(*args, **options), lambda: function(*map(_in_floats, args)))

    def __getitem__(self, key: Any) -> Any:
        return watched(super().__getitem__(key))

    def __iter__(self) -> Any:
        return map(watched, self.view(np.ndarray))

    def __repr__(self) -> str:
        return repr(_plain(self))

    def dot(self, b: Any, out: Any = None) -> Any:
        return np.dot(self, b, out=out)


class _WatchedInteger(np.int64):
    __array_ufunc__ = _apply_ufunc


def _operator(name: str, ufunc: Any, *, is_reflected: bool) -> Callable[[Any, Any], Any]:
    function = getattr(operator, f"__{name}__")

    def apply(self: Any, other: Any) -> Any:
        operands = _plain((other, self) if is_reflected else (self, other))
        result = function(*operands)
        if ufunc is None or type(result) not in (np.int64, np.ndarray):
            return watched(result)
        return _checked(result, lambda: _GROWING_UFUNCS[ufunc](*map(_in_floats, operands)))

    return apply


_OPERATORS = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "pow": np.power,
    "lshift": np.left_shift, "floordiv": None, "mod": None,
}  # fmt: skip
for _name, _ufunc in _OPERATORS.items():
    setattr(_WatchedInteger, f"__{_name}__", _operator(_name, _ufunc, is_reflected=False))
    setattr(_WatchedInteger, f"__r{_name}__", _operator(_name, _ufunc, is_reflected=True))
for _name in ("__neg__", "__abs__"):
    setattr(_WatchedInteger, _name, lambda self, n=_name: watched(getattr(_plain(self), n)()))


def wraps_unwatched(call: Callable[[np.ndarray], Any], point: np.ndarray, value: Any) -> bool:
    """Return whether `value`, which `call` gave for a point of integers, rests on an overflow.

    `np.asarray(x)` and `np.prod(list(x))` shed the watching types. So the call is repeated on
    floats. An overflow shows as another value, with a number beyond int64 on the way to it.
    """
    sizes = [0.0]

    def on_event(frame: FrameType, event: str, returned: Any) -> None:
        if event == "return":
            sizes.extend(map(_largest_finite, (returned, *frame.f_locals.values())))

    previous = sys.getprofile()
    try:
        if np.allclose(call(point.astype(float)), value, rtol=1e-6, atol=0, equal_nan=True):
            return False
        sys.setprofile(on_event if previous is None else previous)
        call(point.astype(float))
    except Exception:
        # It needs integers, as an index does.
        return False
    finally:
        if previous is None:
            sys.setprofile(None)
    return max(sizes) >= _LIMIT


def _largest_finite(value: Any) -> float:
    is_numpys = type(value) is np.float64 or (type(value) is np.ndarray and value.dtype == float)
    return float(np.abs(value)[np.isfinite(value)].max(initial=0)) if is_numpys else 0.0
