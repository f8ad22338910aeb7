"""A function's own NumPy calls see traced values here, even where NumPy offers no hook.

`np.array([a, b])`, `np.max([a, b])`, `data.dot(x)` and `data[i]` never ask their arguments how to
proceed. So the function is run with a view of its globals in which NumPy, the built-in functions
and the arrays that it captured are thin wrappers that do. Nothing is patched: other code and other
threads see no change.
"""

import builtins
import contextlib
import functools
import types
from typing import Any

import numpy as np

from ..ir.graph import NeedsTracedArrays, TraceError
from ..syntax.expressions import RUNTIME
from ..syntax.rewriting import converted, runtime_cell
from . import capture, tracer
from .built_ins import TRACED_BUILTINS, TRACED_TYPES
from .composite import claimant
from .failures import guarding_handlers
from .inspection import (
    LIBRARIES,
    handles_exceptions,
    is_users,
    raises_on_float_errors,
    writes_globals,
)
from .stand_ins import stand_in_for
from .tracer import FUNCTIONS, is_traced_key

# Lists and dicts of functions or arrays are looked into, but not long ones, which hold data.
_LONGEST_ADAPTED = 64
_DEEPEST_ADAPTED = 2
_NUMPY_FUNCTION = (type(np.sum), types.BuiltinFunctionType, types.FunctionType)
_WRAPPED_PACKAGES = ("scipy", "math", "cmath")
_WRAPPED_MODULES = ("numpy", "numpy.linalg", "numpy.fft")
_HARMLESS_NAMES = (
    "init post_init new repr str eq hash call getattribute setattr delattr replace reduce "
    "getstate setstate"
)
_HARMLESS_METHODS = {f"__{name}__" for name in _HARMLESS_NAMES.split()}
_MAKERS: tuple[Any, ...] = (
    np.zeros,
    np.ones,
    np.empty,
    np.full,
    np.eye,
    np.zeros_like,
    np.ones_like,
    np.empty_like,
    np.identity,
    np.array,
    np.copy,
    np.diag,
)


def _new_array(array: Any, *, is_blank: bool = True) -> Any:
    """Return a new plain array, or a traced one if it is known to be given traced values."""
    state = capture.current()
    if state is None or not isinstance(array, np.ndarray) or type(array) not in (np.ndarray, _Data):
        return adapt(array)
    site = capture.call_site()
    # Arrays of integers are more often indices than results.
    is_assumed = state.traces_new_arrays and is_blank and array.dtype.kind in "fc"
    if site in state.traced_sites or is_assumed:
        return _traced_copy(array)
    adapted = adapt(array)
    if isinstance(adapted, _Data) and array.base is None:
        adapted.made_at = site
    return adapted


def _traced_copy(array: np.ndarray) -> Any:
    if array.dtype.kind == "c":
        return tracer.hook("to complex")(np.asarray(array), array.dtype)
    if array.size > 1 and not np.signbit(array).any() and not array.any():
        # Zeros need not be passed to the kernel.
        return np.broadcast_to(tracer.as_tracer(array.flat[0]), array.shape).copy()
    return tracer.as_tracer(array)


class _Data(np.ndarray):
    """This is a plain array whose methods accept traced values."""

    # The place in the user's code that made it, or the array that it is a view of.
    made_at: tuple | None = None

    def __array_finalize__(self, source: Any) -> None:
        if self.base is not None and isinstance(source, _Data):
            self.made_at = source.made_at

    def __setitem__(self, key: Any, value: Any) -> None:
        if tracer.holds_tracer(value) or is_traced_key(key):
            raise NeedsTracedArrays(self)
        super().__setitem__(key, value)

    def fill(self, value: Any) -> None:
        self[...] = value

    def astype(self, *args: Any, **options: Any) -> Any:
        converted = np.asarray(self).astype(*args, **options)
        return self if converted.base is not None else _new_array(converted, is_blank=False)

    def __getitem__(self, key: Any) -> Any:
        return tracer.part_of_plain(self, key) if is_traced_key(key) else super().__getitem__(key)

    def copy(self, order: Any = "C") -> Any:
        return _new_array(np.asarray(self).copy(order))

    def dot(self, b: Any, out: Any = None) -> Any:
        return FUNCTIONS[np.dot](self, b) if tracer.holds_tracer(b) else super().dot(b, out)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if array.ndim == 0:
            return array[()]
        return array if isinstance(array, _Data) else _new_array(array, is_blank=False)


class _NumpyFunction:
    def __init__(self, function: Any, method: str = "__call__") -> None:
        self._function, self._method = function, method

    def __getattr__(self, name: str) -> Any:
        if name in ("reduce", "accumulate", "outer", "at"):
            return _NumpyFunction(self._function, name)
        return getattr(self._function, name)

    def __call__(self, *args: Any, **options: Any) -> Any:
        if not tracer.holds_tracer((args, tuple(options.values()))):
            result = getattr(self._function, self._method)(*args, **options)
            if self._function in (np.empty, np.empty_like):
                # What is left in the array would differ from one trace to the next.
                result = np.zeros_like(result)
            if any(result is each for each in args) or getattr(result, "base", None) is not None:
                return adapt(result)
            return _new_array(result, is_blank=self._function in _MAKERS)
        if self._method == "at" and not tracer.holds_tracer(args[0]):
            raise NeedsTracedArrays(args[0])
        if isinstance(self._function, np.ufunc):
            return tracer.apply_ufunc(self._function, self._method, *args, **options)
        if self._function is np.fill_diagonal and not tracer.holds_tracer(args[0]):
            raise NeedsTracedArrays(args[0])
        if self._function in FUNCTIONS or claimant(args):
            return tracer.apply_function(self._function, args, options)
        operands = (tracer.as_operand(a) if tracer.holds_tracer(a) else a for a in args)
        return self._function(*operands, **options)


class _ModuleView:
    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._module, name)
        # Any of NumPy's functions may return an array that a traced value will then index.
        is_numpys = self._module is np and isinstance(value, _NUMPY_FUNCTION)
        return _NumpyFunction(value) if is_numpys else adapt(value)


class _Instance:
    """This stands for `self` in an object whose methods and arrays are adapted."""

    def __init__(self, real: Any) -> None:
        object.__setattr__(self, "_gpusim_real", real)

    def __gpusim_unwrapped__(self) -> Any:
        return object.__getattribute__(self, "_gpusim_real")

    def __gpusim_reachable__(self) -> tuple[Any]:
        return (object.__getattribute__(self, "_gpusim_real"),)

    def __getattribute__(self, name: str) -> Any:
        real = object.__getattribute__(self, "_gpusim_real")
        getter = users_property(type(real), name)
        return adapt(getattr(real, name) if getter is None else getter(self))

    def __setattr__(self, name: str, value: Any) -> None:
        if tracer.holds_tracer(value):
            raise TraceError(
                "it stores a traced value on its object; keep that in a local variable"
            )
        setattr(object.__getattribute__(self, "_gpusim_real"), name, value)

    def __call__(self, *args: Any, **options: Any) -> Any:
        return adapt(object.__getattribute__(self, "_gpusim_real").__call__)(*args, **options)


def _import(*args: Any, **options: Any) -> Any:
    return adapt(builtins.__import__(*args, **options))


_BUILTINS = vars(builtins) | TRACED_BUILTINS | {"__import__": _import}


class _Globals(dict):
    """This looks each name up in the real globals at the moment that it is used."""

    def __init__(self, real: dict[str, Any]) -> None:
        super().__init__({key: value for key, value in real.items() if key.startswith("__")})
        self["__builtins__"] = _BUILTINS
        self.real = real

    def __missing__(self, name: str) -> Any:
        return adapt(self.real[name]) if name in self.real else _BUILTINS[name]


def adapt(value: Any, depth: int = _DEEPEST_ADAPTED) -> Any:
    """Return the value, or a wrapper that acts alike and also accepts traced values."""
    if type(value) is np.ndarray and value.ndim and value.dtype != object:
        return value.view(_Data)
    if isinstance(value, types.ModuleType):
        is_wrapped = value.__name__.partition(".")[0] in _WRAPPED_PACKAGES
        return _ModuleView(value) if is_wrapped or value.__name__ in _WRAPPED_MODULES else value
    if type(value) in (float, int, bool, str, tracer.Tracer):
        return value
    if (stand_in := stand_in_for(value)) is not None:
        return stand_in
    if isinstance(value, np.ufunc) or (
        isinstance(value, _NUMPY_FUNCTION)
        and (value in FUNCTIONS or value in _MAKERS)
        and value.__module__ != "builtins"
    ):
        return _NumpyFunction(value)
    if isinstance(value, types.FunctionType) and _is_adaptable(value):
        return _AdaptedFunction(value)
    if isinstance(value, types.MethodType) and _is_adaptable(value.__func__):
        return types.MethodType(_AdaptedFunction(value.__func__), _Instance(value.__self__))
    if type(value) is type and value in TRACED_TYPES:
        return TRACED_TYPES[value]
    if _is_plain_record(value) or (callable(value) and _is_adaptable(type(value).__call__)):
        return _Instance(value)
    if type(value) is functools.partial:
        options = {key: adapt(option) for key, option in value.keywords.items()}
        return functools.partial(adapt(value.func), *map(adapt, value.args), **options)
    if type(value) in (list, tuple, dict) and len(value) <= _LONGEST_ADAPTED and depth:
        return _adapt_members(value, depth - 1)
    return value


def _refuse_change(*_: Any, **__: Any) -> None:
    raise TraceError("it changes a list or dict from outside that holds arrays; use a local one")


# A change to one of these copies would be lost.
_COPIES: dict[type, type] = {
    kind: type(kind.__name__, (kind,), dict.fromkeys(changers.split(), _refuse_change))
    for kind, changers in {
        list: "__setitem__ __delitem__ __iadd__ append extend insert pop remove clear sort reverse",
        dict: "__setitem__ __delitem__ __ior__ setdefault update pop popitem clear",
    }.items()
}


def _adapt_members(container: Any, depth: int) -> Any:
    """Copy a container only if need be, so that a function can still add to its own lists."""
    members = list(container.values() if isinstance(container, dict) else container)
    adapted = [adapt(member, depth) for member in members]
    if all(new is old for new, old in zip(adapted, members, strict=True)):
        return container
    kind = _COPIES.get(type(container), tuple)
    return kind(zip(container, adapted, strict=True) if isinstance(container, dict) else adapted)


class _AdaptedFunction:
    """This adapts a function's surroundings only when called, since it may be recursive."""

    def __init__(self, function: Any) -> None:
        self.__wrapped__ = function

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)

    def __gpusim_unwrapped__(self) -> Any:
        return self.__wrapped__

    def __gpusim_reachable__(self) -> tuple[Any]:
        return (self.__wrapped__,)

    def __call__(self, *args: Any, **options: Any) -> Any:
        original, state = self.__wrapped__, capture.current()
        code, cells = original.__code__, original.__closure__ or ()
        if raises_on_float_errors(code):
            raise TraceError("a kernel cannot raise FloatingPointError; test the value instead")
        copies = tuple(map(_adapt_cell, cells))
        closure, is_guarded = copies, handles_exceptions(code)
        if (state is None or state.strategy != "re-executed") and (new := converted(original)):
            by_name = dict(zip(code.co_freevars, copies, strict=True)) | {RUNTIME: runtime_cell()}
            code, closure, is_guarded = new, tuple(map(by_name.__getitem__, new.co_freevars)), False
        defaults = tuple(map(adapt, original.__defaults__ or ()))
        scope = _Globals(original.__globals__)
        function = types.FunctionType(code, scope, original.__name__, defaults, closure)
        function.__kwdefaults__ = {k: adapt(v) for k, v in (original.__kwdefaults__ or {}).items()}
        pairs = [pair for pair in zip(cells, copies, strict=True) if pair[0] is not pair[1]]
        before = [(cell, cell.cell_contents) for pair in pairs for cell in pair]
        with guarding_handlers() if is_guarded else contextlib.nullcontext():
            result = function(*args, **options)
        if any(cell.cell_contents is not contents for cell, contents in before):
            raise TraceError("it rebinds an array or a function with nonlocal; return it instead")
        return result


def adapt_callee(function: Any) -> Any:
    """Return `adapt(function)`, except that an object that the model has made stays itself."""
    kind = type(function)
    if kind in (_NumpyFunction, _AdaptedFunction, _Instance, types.BuiltinFunctionType):
        return function
    if kind is types.MethodType and isinstance(function.__func__, types.FunctionType):
        if _is_adaptable(function.__func__):
            return types.MethodType(_AdaptedFunction(function.__func__), function.__self__)
    elif isinstance(function, type):
        return functools.partial(_constructed, function) if _has_own_init(function) else function
    elif callable(function) and _is_adaptable(kind.__call__):
        return types.MethodType(_AdaptedFunction(kind.__call__), function)
    return adapt(function)


def users_property(kind: type, name: str) -> Any:
    """Return the adapted function behind this attribute, if it is a property that a user wrote."""
    member: Any = next((vars(each)[name] for each in kind.__mro__ if name in vars(each)), None)
    is_users_own = type(member) is property and _is_adaptable(member.fget)
    return _AdaptedFunction(member.fget) if is_users_own else None


def _has_own_init(kind: Any) -> bool:
    is_ordinary = type(kind).__call__ is type.__call__ and kind.__new__ is object.__new__
    return is_ordinary and _is_adaptable(kind.__init__) and converted(kind.__init__) is not None


def _constructed(kind: Any, /, *args: Any, **options: Any) -> Any:
    instance = object.__new__(kind)
    _AdaptedFunction(kind.__init__)(instance, *args, **options)
    return instance


def _adapt_cell(cell: types.CellType) -> types.CellType:
    try:
        contents = cell.cell_contents
    except ValueError:
        return cell
    adapted = adapt(contents)
    return cell if adapted is contents else types.CellType(adapted)


def _is_adaptable(function: Any) -> bool:
    if not is_users(function) or isinstance(function.__globals__, _Globals):
        return False
    # Such a function keeps its real globals, or its writes would be lost.
    return not writes_globals(function.__code__)


def _is_plain_record(value: Any) -> bool:
    """Return whether this is a user's object that serves only through its attributes and calls."""
    if type(value) is types.SimpleNamespace:
        return True
    classes = type(value).__mro__[:-1]
    if not classes or any(c.__module__.partition(".")[0] in LIBRARIES for c in classes):
        return False
    members = [pair for each_class in classes for pair in vars(each_class).items()]
    methods = {name for name, each in members if name.startswith("__") and callable(each)}
    return methods <= _HARMLESS_METHODS
