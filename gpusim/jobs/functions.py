"""Fitting the user's function to a call, which passes one point and then `args` in order."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..dist.convert import as_distribution
from ..engine.text import listing
from ..engine.unpacking import Part
from .data import ArrayFile, Table
from .sources import names_data, names_python
from .spelling import folded, places_of, suggestion
from .values import Values


def function_of(values: Values, reference: Any) -> Callable[..., Any]:
    if not names_python(reference):
        raise ValueError(
            f'function must name a file and a function in it, as in "model.py:loss", not '
            f"{reference!r}"
        )
    if not callable(function := values.sources.python(reference)):
        raise TypeError(f"{reference} is not a function, but a {type(function).__name__}")
    return function


def with_args(
    values: Values, function: Callable[..., Any], settings: Mapping[str, Any]
) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """Each parameter after the first is found by name: in `args`, in `data`, or as its default."""
    given, label = settings.get("args", {}), settings["function"]
    if isinstance(given, list) and "data" not in settings:
        return function, tuple(values.argument(f"args.{at}", v) for at, v in enumerate(given))
    if not isinstance(given, dict):
        raise TypeError(f"args must be a table of {label}'s parameters by name, not {given!r}")
    parameters = _further_parameters(function)
    for name in given:
        if name not in parameters:
            raise ValueError(f"args.{name} {_why_no_parameter(name, label, parameters)}")
    found = {name: values.argument(f"args.{name}", value) for name, value in given.items()}
    files = _data_files(values, settings, [name for name in parameters if name not in found])
    found |= _columns(files, [name for name in parameters if name not in found], label)
    for name, parameter in parameters.items():
        if name not in found and parameter.default is parameter.empty:
            _check_is_no_coordinate(name, label, settings)
            raise ValueError(f"{label} takes {name!r}; {_how_to_give(name, files)}")
    by_name = {n: v for n, v in found.items() if parameters[n].kind is parameters[n].KEYWORD_ONLY}
    in_order = [n for n, each in parameters.items() if each.kind is not each.KEYWORD_ONLY]
    while in_order and in_order[-1] not in found:
        in_order.pop()
    args = tuple(found.get(name, parameters[name].default) for name in in_order)
    return (functools.partial(function, **by_name) if by_name else function), args


def _further_parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    try:
        every = list(inspect.signature(function).parameters.values())
    except ValueError:
        # Some built-in functions have no signature.
        return {}
    return {p.name: p for p in every[1:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def _why_no_parameter(name: str, label: str, parameters: Mapping[str, Any]) -> str:
    hint = suggestion(name, parameters)
    if not hint.endswith("?"):
        takes = listing(parameters) or "nothing"
        hint = f"after its point it takes {takes}. An option goes above the first [table]"
    return f"is not a parameter of {label}; {hint}"


def _data_files(
    values: Values, settings: Mapping[str, Any], wanted: list[str]
) -> list[Table | ArrayFile]:
    given = settings.get("data", [])
    if isinstance(given, dict) and "file" not in given:
        raise ValueError(
            'data must name files, as in data = "points.csv", whose columns go to the parameters '
            "of the same names; to give a parameter a file of its own, put that line in [args]"
        )
    listed = given if isinstance(given, list) else [given]
    return [values.sources.data("data", each, wanted) for each in listed]


def _columns(files: list[Table | ArrayFile], wanted: list[str], label: str) -> dict[str, Any]:
    found: dict[str, np.ndarray] = {}
    for file in files:
        names = [name for name in wanted if places_of(name, file.names)]
        # Of parameters t and T, only one can be the column of that letter.
        names = [
            n for n in names if n in file.names or list(map(folded, names)).count(folded(n)) == 1
        ]
        if not names:
            raise ValueError(
                f"{label} uses nothing in {file.path}; name its parameters after the columns "
                f"({listing(file.names) or 'which need a header'}), or {_in_args(wanted, file)}"
            )
        if twice := [name for name in names if name in found]:
            raise ValueError(f"{twice[0]!r} is in two data files; choose one for it in [args]")
        found |= {name: file.column(name) for name in names}
    return found


def _in_args(wanted: list[str], file: Table | ArrayFile) -> str:
    name = wanted[0] if wanted else "y"
    return f'choose in [args], as in {name} = {{file = "{file.path.name}", column = "..."}}'


def named_point(settings: Mapping[str, Any]) -> tuple[str, list[str]]:
    """The key that names the parts of the function's point, and those names, sorted; or none."""
    for key in ("inputs", "prior", "reference", "init"):
        table = settings.get(key)
        is_one_value = isinstance(table, dict) and isinstance(table.get("dist"), str)
        if isinstance(table, dict) and not (is_one_value or names_data(table)):
            return key, sorted(table)
    return "", []


def _check_is_no_coordinate(name: str, label: str, settings: Mapping[str, Any]) -> None:
    key, names = named_point(settings)
    if name in names:
        raise ValueError(
            f"{label} takes {name!r} apart, but gets all of {key} as one dict, in its first "
            f'parameter; write x["{name}"]'
        )


def _how_to_give(name: str, files: list[Table | ArrayFile]) -> str:
    if not files:
        return "give it in [args], or as a column of a file in data"
    paths, names = listing(str(f.path) for f in files), [n for f in files for n in f.names]
    hint = suggestion(name, names)
    if not hint.endswith("?"):
        hint += f". Rename it, or {_in_args([name], files[0])}"
    return f"it is neither in [args] nor a column of {paths}; {hint}"


def named_inputs(inputs: Mapping[str, Any]) -> tuple[list[Any], dict[str, Part]]:
    """The inputs as a list, and the part of their vector that each name stands for.

    The names are sorted, since the order of a TOML table means nothing.
    """
    members = {name: as_distribution(f"inputs.{name}", inputs[name]) for name in sorted(inputs)}
    return list(members.values()), {name: Part(member.shape) for name, member in members.items()}
