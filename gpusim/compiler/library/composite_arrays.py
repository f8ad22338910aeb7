"""Complex arrays and masked selections share their way of finding NumPy's functions."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ..frontend import capture, tracer
from ..frontend.composite import BINARY_OPERATORS, Composite
from ..frontend.tracer import Array
from ..ir import build
from ..ir.graph import NeedsTracedArrays, TraceError

# Like a tracer, these have an array's interface, so a type checker is told that they are arrays.
# mypy: disable-error-code="override, misc"
if TYPE_CHECKING:
    _ArrayLike = np.ndarray
else:
    _ArrayLike = object


class CompositeArray(Composite, _ArrayLike):
    """This is the base of a composite that acts as an array does."""

    # Its forms of NumPy's and Python's functions, and of ufuncs and their methods by name.
    functions: ClassVar[dict[Any, Callable[..., Any]]]
    # The methods that are NumPy's functions of the same name.
    methods: ClassVar[Sequence[str]]

    @classmethod
    def refusal(cls, what: str) -> TraceError:
        """Return the error that says that this operation cannot take such a value."""
        raise NotImplementedError

    @classmethod
    def claims(cls, value: Any) -> bool:
        return type(value) is cls

    @classmethod
    def implements(cls, *keys: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
        """Register the decorated function as this kind's form of these functions."""

        def register(implementation: Callable[..., Any]) -> Callable[..., Any]:
            cls.functions.update(dict.fromkeys(keys, implementation))
            return implementation

        return register

    @classmethod
    def ufunc_named(cls, name: str) -> Callable[..., Any] | None:
        return cls.functions.get(name)

    @classmethod
    def apply_ufunc(cls, name: str, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__":
            return cls._call(f"ufunc.{method}", f"{name}.{method}", (name, *inputs), options)
        out, ufunc = options.pop("out", None), cls.ufunc_named(name)
        if options or ufunc is None:
            raise cls.refusal(f"{name} with {next(iter(options))}=" if options else name)
        result = ufunc(*inputs)
        return result if out is None else _store(out[0] if isinstance(out, tuple) else out, result)

    @classmethod
    def apply_function(cls, function: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
        return cls._call(function, function.__name__, args, options)

    @classmethod
    def _call(cls, key: Any, name: str, args: Sequence[Any], options: dict[str, Any]) -> Any:
        if key not in cls.functions:
            raise cls.refusal(name)
        try:
            return cls.functions[key](*args, **options)
        except TypeError as error:
            if isinstance(error, TraceError) or "argument" not in str(error):
                raise
            raise cls.refusal(f"{name} with these arguments") from error

    def assign(self, value: Any) -> None:
        """Write a value, which broadcasts against this one, over all of its elements."""
        raise NotImplementedError

    def _call_method(self, name: str, *args: Any, **options: Any) -> Any:
        capture.check_method(name, self.parts()[0].shape, options)
        return getattr(np, name)(self, *args, **options)

    def __getattr__(self, name: str) -> Any:
        if name in self.methods:
            return functools.partial(self._call_method, name)
        raise AttributeError(f"a traced {type(self).__name__} has no attribute {name!r}")

    @property
    def T(self) -> Any:
        return np.transpose(self)

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    def reshape(self, *shape: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape)

    def flatten(self) -> Any:
        return np.ravel(self).copy()

    def fill(self, value: Any) -> None:
        self.assign(value)

    def copy(self) -> Any:
        return self.with_parts([part.copy() for part in self.parts()])

    __copy__ = copy

    def __deepcopy__(self, memo: dict) -> Any:
        return self.copy()

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise self.refusal("conversion to a plain array or number")

    __float__ = __int__ = __complex__ = __array__

    def __format__(self, specification: str) -> str:
        return repr(self)


def overwrite(array: Array, value: Array) -> None:
    """Write a value of the same kind over the whole of a real or complex array."""
    targets, sources = (x.parts() if isinstance(x, Composite) else (x,) for x in (array, value))
    nodes = [tracer.as_node(new, old.dtype) for old, new in zip(targets, sources, strict=True)]
    for target, node in zip(targets, nodes, strict=True):
        tracer.as_tracer(target).overwrite(build.broadcast(node, target.shape))


def _store(target: Any, result: Any) -> Any:
    if not tracer.holds_tracer(target):
        raise NeedsTracedArrays(target)
    if not np.can_cast(result.dtype, target.dtype, "same_kind"):
        raise TypeError(f"cannot store a {result.dtype} result in an array of {target.dtype}")
    if isinstance(target, CompositeArray):
        target.assign(result)
    else:
        overwrite(target, tracer.as_tracer(result))
    return target


def _in_place(symbol: str) -> Callable[[Any, Any], Any]:
    def apply(array: Any, other: Any) -> Any:
        result = getattr(array, f"__{symbol}__")(other)
        # NumPy's scalars are immutable, so only arrays change in place.
        return _store(array, result) if array.ndim else result

    return apply


def _answers(builtin: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args, **options: args[0].apply_function(builtin, args, options)


for _symbol in BINARY_OPERATORS:
    setattr(CompositeArray, f"__i{_symbol}__", _in_place(_symbol))
for _builtin in (len, sum, min, max, any, all):
    tracer.implements(_builtin)(_answers(_builtin))
