"""`math` for compiled code that fails where Python's does. numba's own returns NaN instead."""

import math
import types
from collections.abc import Callable
from typing import Any

_OF_ONE = "sqrt log log2 log10 log1p exp expm1 asin acos acosh atanh sinh cosh gamma lgamma"


def _checked(function: Callable[[float], float]) -> Callable[[float], float]:
    def call(x: float) -> float:
        y = function(x)
        if (math.isnan(y) and not math.isnan(x)) or (math.isinf(y) and not math.isinf(x)):
            raise ValueError("math domain error")
        return y

    return call


def replacements(jit: Callable[..., Any]) -> dict[Any, Any]:
    """For the module and for each of its functions that can fail, what to compile in its place."""
    functions = {name: jit(_checked(getattr(math, name))) for name in _OF_ONE.split()}
    module = types.ModuleType("checked_math")
    vars(module).update({n: v for n, v in vars(math).items() if not n.startswith("_")} | functions)
    return {math: module} | {getattr(math, name): function for name, function in functions.items()}
