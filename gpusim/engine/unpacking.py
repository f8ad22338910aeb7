"""A function of several arrays becomes a function of one flat vector, as a model must be."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..compiler import Shape, watched
from . import checks

CALL_SOURCE = "<the call of the function>"
_CONVERSIONS = {"f": "{}", "i": "{}.astype(np.int64)", "b": "{} != 0"}
_CONVERSIONS["discrete"] = f"watched({_CONVERSIONS['i']})"


class VectorPart(NamedTuple):
    shape: Shape
    # Of the type that the function gets: "f", "i" or "b", or "discrete" for integers whose type
    # gpusim chose, and which must therefore not overflow in silence.
    kind: str = "f"


def of_one_vector(
    function: Callable[..., Any],
    parts: Sequence[VectorPart] | Mapping[str, VectorPart],
    args: Any,
    vectorized: bool = False,
    rng: Any = None,
) -> Callable[..., Any]:
    """Return the function as one of a flat vector, in which the parts lie one after another.

    Each part is an argument, or with names they make one dict. The result is written as source,
    since numba compiles neither a loop over unlike arrays, nor a call with both a dict of them and
    `*args`. With a simulator's `RngParameter`, it passes a generator on.
    """
    rows, start, texts = ":, " if vectorized else "", 0, []
    for shape, kind in parts.values() if isinstance(parts, Mapping) else parts:
        stop = start + math.prod(shape)
        text = f"x[{rows}{start}:{stop}]" if shape else f"x[{rows}{start}]"
        if len(shape) > 1:
            text += f".reshape({(-1,) * vectorized + shape})"
        start = stop
        texts.append(_CONVERSIONS[kind].format(text))
    passed = ", ".join(texts)
    if isinstance(parts, Mapping):
        passed = "{" + ", ".join(map("{!r}: {}".format, parts, texts)) + "}"
    rest = "".join(f", argument{number}" for number in range(len(checks.further_arguments(args))))
    # Under a name of gpusim's own, tracing would take it for a library's function.
    scope = {"__name__": "gpusim_unpacking", "np": np, "function": function, "watched": watched}
    scope["shapes"] = {k: v.shape for k, v in parts.items()} if isinstance(parts, Mapping) else {}
    source = f"lambda x{rest}: function({passed}{rest})"
    if rng is not None:
        given = [passed, *rest.split(", ")[1:]]
        call = rng.call(
            lambda *texts, rng="": ", ".join(texts) + ", rng=rng" * bool(rng), given, "rng"
        )
        source = f"lambda x{rest}, *, rng: function({call})"
    return eval(compile(source, CALL_SOURCE, "eval"), scope)


def named_shapes(function: Any) -> dict[str, Shape]:
    """Return the shape of each named part of the vector, if `of_one_vector` made the function."""
    return {} if unwrapped(function) is function else function.__globals__["shapes"]


def unwrapped(function: Any) -> Any:
    """Return the user's function, from what `of_one_vector` made of it."""
    is_wrapper = getattr(getattr(function, "__code__", None), "co_filename", "") == CALL_SOURCE
    return function.__globals__["function"] if is_wrapper else function
