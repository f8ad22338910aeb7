"""Every back end renders the operations in this table.

Sources
    constant    `value`; a kernel argument unless `attr` is "literal"
    parameter   a kernel argument named `attr`, given at each launch
    lane        the lane's position in its launch
    iota        each element's own position, counted along the flattened array
    empty       an array whose elements are written before they are used
    load        rows of a lane array; `attr` is (name, first row)
    load_at     the same from the column that its input gives, clipped to those of the array
Element-wise, with NumPy's broadcasting
    those in `ELEMENTWISE`, and cast, bitcast
Several results, each read by a `pick` whose `attr` is its position
    philox      Philox4x32 of four counter words, then two key words for each round
    sincospi    sin(pi x) and cos(pi x), for |x| <= 1/2
    normal_pair, exponential
                float64 draws from random words, as in `library/draws.py`; on `cuda` alone
    loop        see `graph.Loop`; its body reads `counter` and `carry` nodes
Views, which move no data
    reshape, broadcast, transpose (`attr`: axes), slice (`attr`: a range for each axis),
    take (rows of the first input, at indices clipped to its length)
Others
    concatenate (`attr`: axis), reduce (`attr`: operation, axes),
    accumulate (`attr`: operation, axis), matmul (two matrices),
    scatter_add (zeros, with each row of the first input added at the second's index, clipped),
    update      the first input, with the third written at the flat positions in the second, if
                the fourth is true. `attr` is "add", "set" (the last of equal positions wins) or
                "set_distinct". It is done in place where `in_place.py` finds that it can be.
    sort, argsort (along the last axis, with NaN last and ties in their first order)
    call        `attr`, an `External`, at the first input in the lanes where the second is true
    linked_call the same in compiled code; `attr` is a `Linked`, whose arguments are the other
                inputs
Annotations, whose value is their first input's, and which no back end sees
    with_derivative
                its derivative by the second input is `attr` of that
    with_pullback
                `attr` takes its cotangent to those of the other inputs
    recalled    a value that a loop saved, which stands for the second input on the way back
    checked     Python would have raised where the second input is true; a float is NaN there
    refilled    the first flag of a masked loop, which is flattened in rounds of so many trips
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

ARITHMETIC = ("add", "subtract", "multiply", "negative", "minimum", "maximum")
COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
BITWISE = ("bitwise_and", "bitwise_or", "bitwise_xor", "invert", "left_shift", "right_shift")

# Functions of floats, by their name in NumPy and in C.
C_FUNCTIONS = {
    **{name: name for name in ("sqrt", "cbrt", "hypot", "copysign", "fabs", "fmod")},
    **{name: name for name in ("floor", "ceil", "trunc", "rint")},
    **{name: name for name in ("exp", "exp2", "expm1", "log", "log2", "log10", "log1p")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "arctan2": "atan2",
    "power": "pow",
}

# Those of SciPy, by their name there and in CUDA.
SPECIAL_FUNCTIONS = {"erf": "erf", "erfcx": "erfcx", "gammaln": "lgamma", "ndtri": "normcdfinv"}

# What each operation means is what this NumPy function does.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in (*ARITHMETIC, *COMPARISONS, *BITWISE, *C_FUNCTIONS)},
    **{name: getattr(special, name) for name in SPECIAL_FUNCTIONS},
    "divide": np.divide,
    "where": np.where,
    # With one rounding or two.
    "fma": lambda a, b, c: a * b + c,
    # Only for 1e-30 <= x <= 1.
    "log_regular": np.log,
    # Only for |x| <= 0.35.
    "exp_near_zero": np.exp,
    # Only for a dividend that is not negative and a divisor that is positive.
    "quotient": np.floor_divide,
}

MULTIPLE_RESULTS = {"philox": 4, "sincospi": 2, "normal_pair": 2, "exponential": 1}
CALLS = ("call", "linked_call")
ANNOTATIONS = ("with_derivative", "with_pullback", "recalled", "checked", "refilled")
VIEWS = ("reshape", "broadcast", "transpose", "slice", "take")


def identity(op: str, dtype: np.dtype) -> Any:
    """Return the value that a reduction by `op` starts from."""
    if op in ("minimum", "maximum"):
        if dtype.kind == "f":
            return dtype.type(np.inf if op == "minimum" else -np.inf)
        return dtype.type(np.iinfo(dtype).max if op == "minimum" else np.iinfo(dtype).min)
    return np.asarray({"multiply": 1, "bitwise_and": -1}.get(op, 0)).astype(dtype)[()]
