"""A traced scalar may stand for one of Python's own numbers, which differ from NumPy's.

They raise on a division by zero, their booleans add up, and a negative power of an integer is a
float. Which kind a value is may depend on the lane, as in `max(0.0, x)`, so it is a flag.
"""

import sys
from typing import Any

import numpy as np

from ..ir import build
from ..ir.graph import BOOL, FLOAT64, INT64, Node, TraceError
from . import capture, integers
from .failures import both, fail_where
from .tracer import FUNCTIONS, UFUNCS, Array, Tracer, as_node, as_tracer

PYTHON_NUMBERS = (bool, int, float)
_DIVISIONS = ("divide", "floor_divide", "remainder", "divmod")
# On booleans these give another number in Python than in NumPy, or NumPy refuses them.
_COUNTING = ("add", "subtract", "negative", "positive", "invert")
_LARGEST_EXACT_FLOAT = 2.0**53
_DISPATCHERS = ("gpusim.compiler.frontend.tracer", "gpusim.compiler.frontend.composite")
_ACTING_FOR_PYTHON = (
    "gpusim.compiler.frontend",
    "gpusim.compiler.syntax",
    "gpusim.compiler.library.python_",
    "gpusim.compiler.library.complex",
)


def as_python(value: Array, is_python: bool | Node = True) -> Tracer:
    """Return a traced scalar that stands for a Python number, in the lanes where the flag holds."""
    number = Tracer(as_node(value))
    number.is_python = is_python if not number.ndim else False
    return number


def python_flag(value: Any) -> bool | Node:
    """Return whether the value is a Python number: always, never, or where a node says."""
    return value.is_python if type(value) is Tracer else type(value) in PYTHON_NUMBERS


def flag_node(flag: bool | Node) -> Node:
    return flag if isinstance(flag, Node) else build.literal(flag, BOOL)


def chosen(condition: Node, if_true: Any, if_false: Any) -> Tracer:
    """Return what Python's conditional expression gives, for two numbers or arrays."""
    condition_value = Tracer(condition)
    value = FUNCTIONS[np.where](condition_value, if_true, if_false)
    first, second = python_flag(if_true), python_flag(if_false)
    if first is not second:
        first = build.elementwise("where", condition, flag_node(first), flag_node(second))
    return as_python(value, first)


def operate(name: str, *operands: Any) -> Any:
    """Return the result of one of Python's operators, which NumPy's ufunc of this name is near."""
    flag: bool | Node = True
    for each in map(python_flag, operands):
        if each is False:
            return UFUNCS[name](*operands)
        if each is not True and each is not flag:
            flag = both(None if flag is True else flag_node(flag), flag_node(each))
    if _is_asked_by_a_formula():
        return UFUNCS[name](*operands)
    if name in _COUNTING and all(_kind(operand) == "b" for operand in operands):
        if flag is not True:
            raise TraceError("Python's booleans add up and NumPy's do not; multiply one by 1")
        operands = tuple(as_tracer(operand).astype(INT64) for operand in operands)
    if name in _DIVISIONS:
        _fail_in_python(flag, np.equal(operands[1], 0), ZeroDivisionError("division by zero"))
        if name != "divide" and _kind(operands[0]) == "f":
            # The float may stand for a long integer, whose last digits it has lost.
            _fail_in_python(flag, np.abs(operands[0]) > _LARGEST_EXACT_FLOAT, None)
    if name.endswith("shift"):
        _fail_in_python(flag, np.less(operands[1], 0), ValueError("negative shift count"))
    result = _power(flag, *operands) if name == "power" else UFUNCS[name](*operands)
    if isinstance(result, tuple):
        return tuple(as_python(part, flag) for part in result)
    return as_python(result, flag)


def _is_asked_by_a_formula() -> bool:
    """gpusim's formulae turn plain numbers into NumPy's, so they take traced ones as those too."""
    frame = sys._getframe(2)
    while frame.f_back is not None and frame.f_globals.get("__name__") in _DISPATCHERS:
        frame = frame.f_back
    module = str(frame.f_globals.get("__name__"))
    return module.startswith("gpusim.") and not module.startswith(_ACTING_FOR_PYTHON)


def _kind(value: Any) -> str:
    return (value.dtype if isinstance(value, Tracer) else np.dtype(type(value))).kind


def _fail_in_python(flag: bool | Node, fails: Any, error: Exception | None) -> None:
    if isinstance(fails, Tracer) or fails:
        fail_where(fails if flag is True else Tracer(flag_node(flag)) & fails, error)


def _power(flag: bool | Node, base: Any, exponent: Any) -> Array:
    if "f" not in (_kind(base), _kind(exponent)):
        is_natural = not isinstance(exponent, Tracer) and exponent >= 0
        if is_natural or integers.power_fits(as_node(base, INT64), as_node(exponent, INT64)):
            return UFUNCS["power"](base, exponent)
        if flag is not True:
            fails = ~Tracer(flag_node(flag)) & (exponent < 0)
            fail_where(fails, ValueError("Integers to negative integer powers are not allowed."))
    x = Tracer(as_node(base, None if _kind(base) == "f" else FLOAT64))
    result = UFUNCS["power"](x, exponent)
    with capture.in_formula():
        is_finite = np.isfinite(x) & np.isfinite(exponent)
        if isinstance(exponent, Tracer) or exponent < 0:
            has_pole = (x == 0) & (exponent < 0) & is_finite
            _fail_in_python(flag, has_pole, ZeroDivisionError("zero to a negative power"))
        _fail_in_python(flag, np.isinf(result) & is_finite, OverflowError("result too large"))
        if _kind(exponent) == "f":
            # Python's answer is a complex number.
            _fail_in_python(flag, np.isnan(result) & is_finite, None)
    return result


def to_int(value: Array) -> Tracer:
    """Return Python's `int` of a traced number."""
    x = value.reshape(())
    if x.dtype.kind == "f":
        with capture.in_formula():
            fail_where(np.isnan(x), ValueError("cannot convert float NaN to integer"))
            fail_where(np.isinf(x), OverflowError("cannot convert float infinity to integer"))
        integers.fail_beyond(as_node(x))
    return as_python(x.astype(INT64))


def rounded(value: Tracer, digits: int | None = None) -> Array:
    """Return Python's `round` of a traced number."""
    if value.ndim:
        raise TypeError("type numpy.ndarray doesn't define __round__ method")
    if digits is None:
        return to_int(value.round())
    result: Array = value.round(digits)
    if value.is_python is not False and value.dtype.kind == "f":
        result = _rounded_exactly(value, digits, result)
    return as_python(result, value.is_python)


def _rounded_exactly(value: Tracer, digits: int, numpys: Array) -> Array:
    """Python rounds the exact value, where NumPy's product may itself round to a tie.

    The product's error comes from the splitting of Dekker (1971), Numerische Mathematik 18.
    """
    if not 0 <= digits <= 10:
        raise TraceError("round() of a Python float takes 0 to 10 digits; use np.round")
    with capture.in_formula():
        scale = 10.0**digits
        product, spread = value * np.float64(scale), value * np.float64(2**27 + 1)
        high = spread - (spread - value)
        error = (high * scale - product) + (value - high) * scale
        is_false_tie = (product - np.floor(product) == 0.5) & (abs(error) > 0)
        exact = (np.floor(product) + (error > 0)) / scale
        return np.where(is_false_tie & Tracer(flag_node(value.is_python)), exact, numpys)


FUNCTIONS.update({"operator": operate, round: rounded})
