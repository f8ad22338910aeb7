"""A composite is a traced value that is not one node, such as a complex number."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

# Python's operators, and NumPy's name for each.
BINARY_OPERATORS = {
    "add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide",
    "floordiv": "floor_divide", "mod": "remainder", "pow": "power", "matmul": "matmul",
    "and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor",
    "lshift": "left_shift", "rshift": "right_shift", "divmod": "divmod",
}  # fmt: skip
OTHER_OPERATORS = {
    "lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal",
    "ne": "not_equal", "neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert",
}  # fmt: skip


def define_operators(kind: type, operate: Callable[..., Any]) -> None:
    """Give a class Python's operators, each as `operate(name of the ufunc, *operands)`."""

    def forward(name: str) -> Callable[..., Any]:
        return lambda *operands: operate(name, *operands)

    def reflected(name: str) -> Callable[..., Any]:
        return lambda self, other: operate(name, other, self)

    for symbol, name in (BINARY_OPERATORS | OTHER_OPERATORS).items():
        setattr(kind, f"__{symbol}__", forward(name))
    for symbol, name in BINARY_OPERATORS.items():
        setattr(kind, f"__r{symbol}__", reflected(name))
    # A traced value used as a key would silently miss where an equal number would match.
    setattr(kind, "__hash__", None)  # noqa: B010


class Composite:
    """Any operation with an operand that a subclass `claims` is handed to that subclass."""

    kinds: ClassVar[list[type[Composite]]] = []
    # Where two kinds meet, the one with the higher number takes the operation.
    precedence: ClassVar[int] = 0
    __pandas_priority__ = 5001

    def __init_subclass__(cls) -> None:
        Composite.kinds.append(cls)
        Composite.kinds.sort(key=lambda kind: -kind.precedence)

    @classmethod
    def claims(cls, value: Any) -> bool:
        return isinstance(value, cls)

    @classmethod
    def apply_ufunc(cls, name: str, method: str, *inputs: Any, **options: Any) -> Any:
        raise NotImplementedError

    @classmethod
    def apply_function(cls, function: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
        raise NotImplementedError

    @classmethod
    def apply_operator(cls, name: str, *operands: Any) -> Any:
        """Return the result of one of Python's operators, by the name of NumPy's ufunc."""
        return cls.apply_ufunc(name, "__call__", *operands)

    def parts(self) -> tuple[Any, ...]:
        """Return the tracers that hold its value. A change in place must be made to these."""
        raise NotImplementedError

    def with_parts(self, parts: Sequence[Any]) -> Composite:
        raise NotImplementedError

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        kind = claimant(inputs) or type(self)
        return kind.apply_ufunc(ufunc.__name__, method, *inputs, **options)

    def __array_function__(self, function: Any, types: Any, args: tuple, options: dict) -> Any:
        kind = claimant((*args, *options.values())) or type(self)
        return kind.apply_function(function, args, options)


def _members(values: Iterable[Any]) -> Iterable[Any]:
    for value in values:
        if isinstance(value, list | tuple):
            yield from _members(value)
        elif type(value) not in (float, int, bool):
            yield value


def claimant(values: Iterable[Any]) -> type[Composite] | None:
    """Return the kind that takes an operation on these values, if one does."""
    members = list(_members(values)) if Composite.kinds else []
    return next((kind for kind in Composite.kinds if any(map(kind.claims, members))), None)


def _operate(name: str, *operands: Any) -> Any:
    kind = claimant(operands)
    assert kind is not None
    return kind.apply_operator(name, *operands)


define_operators(Composite, _operate)
