"""This finds a function's `rng` parameter, and says where its generator goes in a call."""

import dis
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..engine.model import can_take


class RngParameter(NamedTuple):
    """`position` is its place among the positional arguments, or None to pass it by name."""

    position: int | None

    def call(self, function: Callable[..., Any], others: Sequence[Any], rng: Any) -> Any:
        if self.position is None:
            return function(*others, rng=rng)
        return function(*others[: self.position], rng, *others[self.position :])


def parameters_of(function: Any) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        # Some built-in functions have no signature.
        return []


def declared_rng(function: Any) -> inspect.Parameter | None:
    """Return the parameter named `rng`, unless its default shows it to be no generator."""
    own = next((each for each in parameters_of(function) if each.name == "rng"), None)
    if own is None or own.kind in (own.VAR_POSITIONAL, own.VAR_KEYWORD):
        return None
    is_open = own.default is own.empty or own.default is None
    return own if is_open or isinstance(own.default, np.random.Generator) else None


def rng_parameter(function: Any, count: int) -> RngParameter | None:
    """Return how to give it a generator beside so many other arguments, if it takes one."""
    if (own := declared_rng(function)) is None:
        return None
    place = [each.name for each in parameters_of(function)].index("rng")
    is_positional = own.kind is not own.KEYWORD_ONLY and place <= count
    found = RngParameter(place if is_positional else None)
    try:
        found.call(inspect.signature(function).bind, range(count), None)
    except TypeError:
        return None
    return found


def why_no_simulator(function: Any, *, has_inputs: bool, count: int) -> str:
    """Return why it cannot be called with a generator and so many `args`."""
    if declared_rng(function) is None:
        return (
            "inputs must be a distribution or a list of them; it may be left out only for a "
            "simulator, which is a function with a parameter named rng"
        )
    given = f"{'a draw of inputs' if has_inputs else 'no inputs'} and {count} in args"
    return (
        f"f takes {inspect.signature(function)}, and beside rng it is given {given}. It gets a "
        "draw first only if there are inputs, and then args."
    )


def is_simulator(function: Any, point: Callable[[], list[Any]], count: int, args: Any) -> bool:
    """Return whether a model takes a generator, after `count` points and then its `args`.

    `rng` may also be short for a range, which `args` or a default then supplies. Where the
    signature allows both readings, the function is tried with a generator, at `point()`.
    """
    if (found := rng_parameter(function, count + len(args))) is None:
        return False
    is_filled = found.position is not None and found.position < count + len(args)
    if not ((is_filled or count) and can_take(function, count + len(args))):
        return True
    try:
        found.call(function, [*point(), *args], _Tripwire(np.random.PCG64(0)))
    except _HasDrawn:
        return True
    except Exception:
        return False
    return _reads_rng(function)


def _reads_rng(function: Any) -> bool:
    """Return False only if the function's own code shows that it never uses `rng`."""
    code = getattr(getattr(function, "py_func", function), "__code__", None)
    if code is None or "rng" not in code.co_varnames:
        return True
    # One instruction may name two variables.
    names = (each.argval for each in dis.get_instructions(code))
    return any(each == "rng" or (isinstance(each, tuple) and "rng" in each) for each in names)


class _HasDrawn(BaseException):
    pass


class _Tripwire(np.random.Generator):
    def __getattribute__(self, name: str) -> Any:
        if name in vars(np.random.Generator) and not name.startswith("_"):
            raise _HasDrawn
        return super().__getattribute__(name)
