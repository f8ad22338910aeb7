"""The codec turns nested values into JSON and named arrays, and back. It never runs what it reads.

Only the classes that the schema lists are stored and rebuilt.
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...coded_warnings import CodedWarning
from .draws import OnDisk, reference
from .schema import DRAWS_FIELD, STORED_TYPES, StoredType, stored_type_of

_LARGE_SIDE = 256
_KEYS = (str, int, float, tuple)


class UnknownType(Exception):
    pass


class Unstorable(TypeError):
    pass


@dataclass
class Typed:
    """An instance of a stored type has this form until any migrations are done."""

    name: str
    fields: dict[str, Any]


def copy_state(state: Any, convert: Callable[[Any], Any] = lambda leaf: leaf) -> Any:
    """Return a copy of the containers and stored classes in a state, with `convert` of the rest."""

    def copied(part: Any) -> Any:
        return copy_state(part, convert)

    if stored := stored_type_of(type(state)):
        return type(state)(**{a: copied(getattr(state, a)) for a in stored.attributes.values()})
    if type(state) in (dict, Counter):
        return type(state)({key: copied(part) for key, part in state.items()})
    return type(state)(map(copied, state)) if type(state) in (list, tuple) else convert(state)


def encode(value: Any, place: str, arrays: dict[str, np.ndarray]) -> Any:
    """Return JSON for a value, and add its numbers to `arrays` under names that begin `place`."""

    def each(items: Mapping[Any, Any]) -> dict[str, Any]:
        return {key: encode(v, f"{place}/{_plain_name(key)}", arrays) for key, v in items.items()}

    if value is None or type(value) in (bool, int, str):
        return value
    if isinstance(value, CodedWarning):
        return {"warning": [value.code, str(value)]}
    if isinstance(value, float | np.generic | np.ndarray) and np.asarray(value).dtype != object:
        while place in arrays:
            place += "_"
        if _is_large_and_diagonal(array := np.asarray(value)):
            arrays[place] = array.diagonal()
            return {"diagonal": place}
        arrays[place] = array
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        return {"float" if type(value) is float else kind: place}
    if isinstance(value, OnDisk):
        return {"draws": value._asdict()}
    if stored := stored_type_of(type(value)):
        return {"type": stored.name, "fields": each(_stored_fields(value, stored))}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {"counter" if isinstance(value, Counter) else "dict": each(value)}
    if isinstance(value, Mapping) and all(isinstance(key, _KEYS) for key in value):
        return {"items": encode(list(value.items()), place, arrays)}
    if isinstance(value, tuple | list) and not hasattr(value, "_fields"):
        items = each(dict(enumerate(value))).values()
        return {"tuple" if isinstance(value, tuple) else "list": list(items)}
    raise Unstorable(
        "a checkpoint holds only numbers, arrays and text, in plain tuples, lists and dicts, and "
        f"{place} is a {type(value).__name__} that is none of those"
    )


def _stored_fields(value: Any, stored: StoredType) -> dict[str, Any]:
    """Return the fields by their stored names. A class may pack them, by `to_stored`."""
    if hasattr(value, "to_stored"):
        return value.to_stored()
    fields = {name: getattr(value, attribute) for name, attribute in stored.attributes.items()}
    if DRAWS_FIELD in fields:
        fields[DRAWS_FIELD] = reference(fields[DRAWS_FIELD])
    return fields


def _is_large_and_diagonal(array: np.ndarray) -> bool:
    """A sampler's covariance may be so, and would otherwise outweigh the rest of a file."""
    if array.ndim != 2 or not _LARGE_SIDE < len(array) == array.shape[1] or array[0, 1:].any():
        return False
    return bool(np.count_nonzero(array) == np.count_nonzero(array.diagonal()))


def _plain_name(key: Any) -> str:
    return re.sub(r"[^\w-]+", "_", str(key), flags=re.ASCII)[:64]


def decode(node: Any, array: Callable[[str], np.ndarray]) -> Any:
    """Return the value that `encode` was given, with a `Typed` for each stored class."""
    if not isinstance(node, dict):
        return node
    if "type" in node:
        return Typed(node["type"], {k: decode(v, array) for k, v in node["fields"].items()})
    ((form, content),) = node.items()
    if form in ("dict", "counter"):
        items = {key: decode(value, array) for key, value in content.items()}
        return items if form == "dict" else Counter(items)
    if form in ("tuple", "list"):
        parts = [decode(value, array) for value in content]
        return tuple(parts) if form == "tuple" else parts
    if form == "items":
        return dict(decode(content, array))
    if form == "warning":
        return CodedWarning(*content)
    if form == "draws":
        return OnDisk(**content)
    values = array(content)
    if form == "diagonal":
        return np.diag(values)
    return values if form == "array" else float(values) if form == "float" else values[()]


def instantiate(decoded: Any, draws: Callable[[OnDisk], Any]) -> Any:
    """Return a decoded value with its classes rebuilt, and `draws` of each reference to draws."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, Typed):
            return draws(leaf) if isinstance(leaf, OnDisk) else leaf
        if (stored := STORED_TYPES.get(leaf.name)) is None:
            raise UnknownType(f"a {leaf.name!r}, which this release does not know")
        fields = {stored.attributes[k]: copy_state(v, convert) for k, v in leaf.fields.items()}
        kind = stored.python_class()
        return getattr(kind, "from_stored", kind)(**fields)

    return copy_state(decoded, convert)
