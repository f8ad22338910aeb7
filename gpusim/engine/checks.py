"""These functions check the arguments that users give."""

import math
import numbers
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..compiler import as_tracer, holds_tracer

_LONGEST_SHOWN = 80


def _shown(value: Any) -> str:
    """A whole table, given in the wrong place, would bury the message."""
    text = repr(value)
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}..."


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def count(name: str, value: Any, least: int = 1, most: int = 2**62) -> int:
    """Return a whole number, which may be written as a float such as 1e9."""
    if not _is_number(value):
        raise TypeError(f"{name} must be a whole number, not {_shown(value)}")
    if not least <= value <= most or value != math.floor(value):
        bound = f"at most {most:,}" if most < value else f"at least {least:,}"
        raise ValueError(f"{name} must be a whole number, {bound}, not {_shown(value)}")
    return math.floor(value)


def positive(name: str, value: Any) -> float:
    if not _is_number(value):
        raise TypeError(f"{name} must be a number, not {_shown(value)}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {_shown(value)}")
    return float(value)


def fraction(name: str, value: Any, example: float) -> float:
    """Return a number that is strictly between 0 and 1."""
    if not _is_number(value):
        raise TypeError(f"{name} must be a number, not {_shown(value)}")
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as {example}, not {_shown(value)}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return a boolean, for which None passes as False."""
    if value is not None and not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {_shown(value)}")
    return bool(value)


def optional_flag(name: str, value: Any) -> bool | None:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True, False or None, not {_shown(value)}")
    return None if value is None else bool(value)


def function(name: str, value: Any, of: str = "one point") -> Callable[..., Any]:
    if not callable(value):
        raise TypeError(f"{name} must be a function of {of}, not {_shown(value)}")
    return value


def further_arguments(args: Any) -> Sequence[Any]:
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple; for one argument write args=(data,)")
    return args


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, options))}, not {_shown(value)}"
        )
    return value


def finite_array(name: str, value: Any) -> Any:
    array = real_array(name, value)
    if not holds_tracer(array) and np.isinf(array).any():
        raise ValueError(f"{name} must be finite, and holds {array[np.isinf(array)].flat[0]}")
    return array


def real_array(name: str, value: Any) -> Any:
    """Return a float64 copy. A traced value has no numbers to check yet, and passes."""
    if holds_tracer(value):
        traced = as_tracer(value)
        return traced.copy() if traced.dtype.kind == "f" else traced.astype(float)
    array = numeric_array(name, value)
    if array.size == 0:
        raise ValueError(f"{name} is empty")
    if np.isnan(array).any():
        raise ValueError(f"{name} must be finite, and holds nan")
    return array.astype(float)


def numeric_array(name: str, value: Any, if_ragged: str = "") -> np.ndarray:
    """Return an array of booleans, integers or floats, copied only if need be. NaN passes."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked values; drop them, as with compressed(), or fill them")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(
            f"{name} must be a rectangular array, and its rows differ in length{if_ragged}"
        ) from None
    if array.dtype == object and all(isinstance(x, numbers.Real | np.bool_) for x in array.flat):
        # Such as fractions, or a table with a column of booleans.
        array = array.astype(float)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must be a real number or an array of real numbers, not {_shown(value)}"
        )
    return array


def number(name: str, value: Any, *, may_be_infinite: bool = False) -> np.ndarray:
    """Return a number as an array, which a kernel takes as an argument."""
    array = (real_array if may_be_infinite else finite_array)(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, and has shape {array.shape}")
    return array


def ends(low: Any, high: Any) -> tuple[Any, Any]:
    """Return the ends of a support. None is an open end, as it is in `bounds`."""
    return -math.inf if low is None else low, math.inf if high is None else high


def vector(name: str, value: Any) -> Any:
    array = finite_array(name, value)
    if array.ndim != 1:
        raise ValueError(f"{name} must be a vector, and has shape {array.shape}")
    return array


def dimensions(what: str, size: int, most: int, cure: str = "") -> None:
    if size > most:
        raise ValueError(f"{what} has {size:,} dimensions, and the limit is {most:,}{cure}")


def has_room(size: int) -> bool:
    return size <= _memory_limit()


def fits_in_memory(what: str, size: int, cure: str) -> None:
    """Refuse at once what the system would grant and then kill the process for."""
    limit = _memory_limit()
    if size > limit:
        raise ValueError(
            f"{what} would need {size / 1e9:,.1f} GB, and this machine has {limit / 1e9:,.1f} GB; "
            f"{cure}"
        )


def _memory_limit() -> float:
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    try:
        with open("/sys/fs/cgroup/memory.max", encoding="ascii") as container_limit:
            limits.append(int(container_limit.read()))
    except (OSError, ValueError):
        pass
    return min(limits)
