"""Nested values as JSON and named arrays, and back. Nothing that is read is ever run as code.

Only registered classes are rebuilt. Their names and those of their fields are part of the stored
format, so renaming one takes a migration.
"""

import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...compiler.ir.tree import Tree

Kind = TypeVar("Kind", bound=type)

_LARGE_SIDE = 256

_CLASSES: dict[str, Any] = {}
_NAMES: dict[type, str] = {}


class UnknownType(Exception):
    pass


class Unstorable(TypeError):
    pass


@dataclasses.dataclass(frozen=True)
class OpaqueState:
    """Marks a value that must come back as it is, with no example to give it its shape."""

    value: Any


class OnDisk(NamedTuple):
    """Stands for draws that are in a file of their own."""

    shape: list[int]
    dtype: str
    # Of the last entry, to tell that file from another run's.
    checksum: int


def stored(name: str) -> Callable[[Kind], Kind]:
    """Registers a dataclass or named tuple, or a class with `_to_stored` and `_from_stored`."""

    def register(kind: Kind) -> Kind:
        _CLASSES[name], _NAMES[kind] = kind, name
        return kind

    return register


def fields_of(value: Any) -> dict[str, Any]:
    return {name: getattr(value, name) for name in _field_names(type(value))}


def _field_names(kind: Any) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [each.name for each in dataclasses.fields(kind) if each.init]
    return list(getattr(kind, "_fields", ()))


def encode(value: Any, place: str, arrays: dict[str, np.ndarray]) -> Any:
    """Adds its numbers to `arrays`, under names that begin with `place`."""

    def each(items: Mapping[Any, Any]) -> dict[str, Any]:
        return {key: encode(v, f"{place}/{_plain_name(key)}", arrays) for key, v in items.items()}

    if value is None or type(value) in (bool, int, str):
        return value
    if isinstance(value, float | np.generic | np.ndarray) and np.asarray(value).dtype != object:
        while place in arrays:
            place += "_"
        if _is_large_and_diagonal(array := np.asarray(value)):
            arrays[place] = array.diagonal()
            return {"diagonal": place}
        arrays[place] = array
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        return {"float" if type(value) is float else kind: place}
    if isinstance(value, OpaqueState):
        _refuse_named_tuples(value.value, place)
        return encode(value.value, place, arrays)
    if isinstance(value, OnDisk):
        return {"draws": value._asdict()}
    if name := _NAMES.get(type(value)):
        found = value._to_stored() if hasattr(value, "_to_stored") else fields_of(value)
        return {"type": name, "fields": each({k.lstrip("_"): v for k, v in found.items()})}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return {"dict": each(fields_of(value))}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {"dict": each(value)}
    if isinstance(value, tuple | list):
        items = each(dict(enumerate(value))).values()
        return {"tuple" if isinstance(value, tuple) else "list": list(items)}
    raise _unstorable(value, place)


def _unstorable(value: Any, place: str) -> Unstorable:
    return Unstorable(
        "a checkpoint holds only numbers, arrays and text, in plain tuples, lists and dicts with "
        f"text for keys, and {place} is a {type(value).__name__} that is none of those"
    )


def _refuse_named_tuples(value: Any, place: str) -> None:
    if hasattr(value, "_fields"):
        raise _unstorable(value, place)
    if isinstance(value, dict | list | tuple):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            _refuse_named_tuples(part, f"{place}/{key}")


def _is_large_and_diagonal(array: np.ndarray) -> bool:
    """As a sampler's covariance may be, which would otherwise outweigh the rest of a file."""
    if array.ndim != 2 or not _LARGE_SIDE < len(array) == array.shape[1] or array[0, 1:].any():
        return False
    return bool(np.count_nonzero(array) == np.count_nonzero(array.diagonal()))


def _plain_name(key: Any) -> str:
    return re.sub(r"[^\w-]+", "_", str(key), flags=re.ASCII)[:64]


def decode(node: Any, array: Callable[[str], np.ndarray], draws: Callable[[OnDisk], Any]) -> Any:
    """A named tuple that is not registered comes back as a dict."""
    if not isinstance(node, dict):
        return node
    if "type" in node:
        if (kind := _CLASSES.get(node["type"])) is None:
            raise UnknownType(f"a {node['type']!r}, which this release does not know")
        own_names = {name.lstrip("_"): name for name in _field_names(kind)}
        found = {own_names.get(k, k): decode(v, array, draws) for k, v in node["fields"].items()}
        return getattr(kind, "_from_stored", kind)(**found)
    ((form, content),) = node.items()
    if form == "dict":
        return {key: decode(value, array, draws) for key, value in content.items()}
    if form in ("tuple", "list"):
        items = [decode(value, array, draws) for value in content]
        return tuple(items) if form == "tuple" else items
    if form == "draws":
        return draws(OnDisk(**content))
    values = array(content)
    if form == "diagonal":
        return np.diag(values)
    return values if form == "array" else float(values) if form == "float" else values[()]


def shaped_like(example: Tree, decoded: Tree) -> Tree:
    """Gives a decoded tree the named tuples of an example, which may hold anything."""
    if example is None or decoded is None:
        return None
    if isinstance(example, dict):
        return {key: shaped_like(part, decoded[key]) for key, part in example.items()}
    if not isinstance(example, tuple):
        return decoded
    if not (names := getattr(example, "_fields", None)):
        return tuple(shaped_like(*pair) for pair in zip(example, decoded, strict=True))
    decoded = decoded if isinstance(decoded, dict) else fields_of(decoded)
    return type(example)(*(shaped_like(getattr(example, n), decoded[n]) for n in names))
