"""From what a job file says to what a call takes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..engine import checks
from . import objects
from .data import ArrayFile, Table
from .document import is_range, spaced
from .sources import Sources, names_data, names_python

# The keys whose values are distributions, in a job or among a distribution's own parameters.
_DISTRIBUTION_KEYS = {
    *("inputs", "prior", "reference", "target", "proposal", "factors"),
    *("components", "marginals", "base", "first", "frozen"),
}
# Their tables hold the user's own names, which may well be start and stop.
_NAMING_KEYS = ("init", "bounds")
_MOST_COPIES = 10**5


@dataclass(frozen=True)
class Values:
    sources: Sources
    # Applied to each function that the job names.
    wrap: Callable[[Any], Any] = lambda function: function

    def of(self, where: str, key: str, value: Any) -> Any:
        """`key` is the parameter that gets the value, and `where` its whole path, for messages."""
        if names_python(value):
            found = self.sources.python(value)
            return self.wrap(found) if callable(found) else found
        if names_data(value):
            return self.array(where, value)
        if isinstance(value, list):
            return self._list(where, key, value)
        if isinstance(value, dict):
            return self._table(where, key, value)
        if isinstance(value, str) and value.lower() == "none":
            return None
        if isinstance(value, str) and key in _DISTRIBUTION_KEYS:
            return self._distribution(where, {"dist": value})
        if isinstance(value, str) and key == "process":
            return self._typed(where, key, {"type": value})
        return value

    def argument(self, where: str, value: Any) -> Any:
        """For the user's own function, which gets a list of numbers as an array."""
        if isinstance(value, str) and not (names_python(value) or names_data(value)):
            return value
        if isinstance(value, dict) and not (
            names_data(value) or is_range(value) or "dist" in value
        ):
            return {key: self.argument(f"{where}.{key}", each) for key, each in value.items()}
        if not isinstance(value, list):
            return self.of(where, "", value)
        items = [self.argument(f"{where}.{at}", each) for at, each in enumerate(value)]
        are_numbers = all(isinstance(each, int | float | np.ndarray) for each in items)
        return np.array(items) if are_numbers and len(set(map(np.shape, items))) == 1 else items

    def array(self, where: str, given: Any) -> np.ndarray:
        table = given if isinstance(given, dict) else {}
        if {"column", "columns"} <= table.keys():
            raise ValueError(f"{where} must have column or columns, not both")
        chosen = table.get("column", table.get("columns"))
        names = column_names(where, chosen) if chosen is not None else []
        file = self.sources.data(where, given, names, ("column", "columns"))
        if chosen is None:
            return file.whole()
        return columns_of(file, where, chosen)

    def _list(self, where: str, key: str, items: list[Any]) -> list[Any]:
        found: list[Any] = []
        for at, item in enumerate(items):
            value = self.of(f"{where}.{at}", key, item)
            found += value if _is_distribution(item) and "size" in item else [value]
        return found

    def _table(self, where: str, key: str, table: dict[str, Any]) -> Any:
        if _is_distribution(table):
            return self._distribution(where, table)
        if is_range(table) and (key not in _NAMING_KEYS or "num" in table):
            return spaced(where, table)
        if key == "controls":
            return objects.CONTROL.build(where, self._parameters(where, table))
        if key in ("kernels", *objects.TYPES):
            return self._typed(where, "method" if key == "kernels" else key, table)
        if key in _DISTRIBUTION_KEYS:
            _check_named_distributions(where, table)
        return {name: self.of(f"{where}.{name}", key, each) for name, each in table.items()}

    def _distribution(self, where: str, table: dict[str, Any]) -> Any:
        # A distribution's own functions take its own values, and not the job's inputs.
        plain = replace(self, wrap=lambda function: function)
        parameters = plain._parameters(where, table, "dist", "size")
        family = objects.distribution_family(where, table["dist"], set(parameters))
        made = family.build(where, parameters)
        if "size" not in table:
            return made
        return [made] * checks.count(f"{where}.size", table["size"], most=_MOST_COPIES)

    def _typed(self, where: str, key: str, table: dict[str, Any]) -> Any:
        if not isinstance(table.get("type"), str):
            raise ValueError(f"{where} needs type, which is one of {', '.join(objects.TYPES[key])}")
        family = objects.typed_family(where, key, table["type"])
        return family.build(where, self._parameters(where, table, "type"))

    def _parameters(self, where: str, table: dict[str, Any], *own_keys: str) -> dict[str, Any]:
        found = {}
        for key, value in table.items():
            if key == "args" and isinstance(value, list):
                found[key] = [self.argument(f"{where}.args.{at}", v) for at, v in enumerate(value)]
            elif key not in own_keys:
                found[key] = self.of(f"{where}.{key}", key, value)
        return found


def column_names(where: str, chosen: Any) -> list[str]:
    names = chosen if isinstance(chosen, list) else [chosen]
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{where} must choose columns by their names in the header, not {chosen!r}")
    return names


def columns_of(file: Table | ArrayFile, where: str, chosen: Any) -> np.ndarray:
    """A vector for one name, and a matrix for a list of them."""
    columns = [file.column(name) for name in column_names(where, chosen)]
    return columns[0] if isinstance(chosen, str) else np.column_stack(columns)


def _is_distribution(value: Any) -> bool:
    return isinstance(value, dict) and isinstance(value.get("dist"), str)


def _check_named_distributions(where: str, table: dict[str, Any]) -> None:
    for word in ("name", "type", "distribution", "family"):
        if isinstance(table.get(word), str):
            raise ValueError(f'{where}: write dist = "{table[word]}" in place of {word}')
    numbers = [key for key, value in table.items() if isinstance(value, int | float)]
    if numbers and len(numbers) == len(table):
        raise ValueError(f'{where} needs the name of its distribution, as in dist = "Normal"')
    if numbers:
        raise ValueError(
            f"{where}.{numbers[0]} is not a distribution; a constant goes in [args], and an option "
            "above the first [table]"
        )
