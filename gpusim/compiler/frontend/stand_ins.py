"""Parts of the library register stand-ins here for other packages' functions and objects.

They go by the name of the module, so nothing is imported until a model has imported it.
"""

import importlib
import types
from collections.abc import Callable
from typing import Any

# From a function, a class, an instance or a bound method to its stand-in, or to None.
Adapter = Callable[[Any], Any]
_ADAPTERS: dict[str, list[tuple[str, Adapter]]] = {}
# These are built on the compiler, and a program may have had no other reason to load them.
_ADAPTED_ELSEWHERE = {"scipy.stats": "gpusim.dist"}


def adapts(module: str) -> Callable[[Adapter], Adapter]:
    """Register the decorated adapter for whatever is defined in this module or under it."""

    def register(adapter: Adapter) -> Adapter:
        _ADAPTERS.setdefault(module.partition(".")[0], []).append((module, adapter))
        return adapter

    return register


def stand_in_for(value: Any) -> Any:
    """Return what acts as this value does and also takes traced values, or else None."""
    owner = value.__self__ if isinstance(value, types.MethodType) else value
    is_named = isinstance(owner, type | types.FunctionType | types.BuiltinFunctionType)
    name = str((owner if is_named else type(owner)).__module__)
    if package := _ADAPTED_ELSEWHERE.get(name.partition("._")[0]):
        importlib.import_module(package)
    for module, adapter in _ADAPTERS.get(name.partition(".")[0], ()):
        if f"{name}.".startswith(f"{module}.") and (found := adapter(value)) is not None:
            return found
    return None
