"""What a job file says becomes the arguments of a call, and of the user's own function."""

import functools
import inspect
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import FrameType
from typing import Any

import numpy as np

from ..compiler import is_installed
from ..dist.convert import as_distribution
from ..engine import checks
from ..engine.results.formatting import listing
from ..engine.unpacking import VectorPart
from ..simulators.signature import parameters_of
from .data import ArrayFile
from .data.table import DataTable
from .document import is_range, spaced
from .kinds import CONTROL, MODEL, TYPES, distribution_family, typed_family
from .sources import Sources, names_data, names_python
from .spelling import check_keys, folded, places_of, suggestion

# The keys whose values are distributions, in a job or among a distribution's own parameters.
_DISTRIBUTION_KEYS = {
    *("inputs", "prior", "reference", "target", "proposal", "factors"),
    *("auxiliary", "back_auxiliary"),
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
            resolved = self.sources.python(value)
            return self.wrap(resolved) if callable(resolved) else resolved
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
        """Return a value for the user's function, which gets a list of numbers as an array."""
        if isinstance(value, str) and not (names_python(value) or names_data(value)):
            return value
        is_table = isinstance(value, dict)
        if is_table and not (names_data(value) or is_range(value) or "dist" in value):
            return {key: self.argument(f"{where}.{key}", each) for key, each in value.items()}
        if not isinstance(value, list):
            return self.of(where, "", value)
        items = [self.argument(f"{where}.{at}", each) for at, each in enumerate(value)]
        are_numbers = all(isinstance(each, int | float | np.ndarray) for each in items)
        return np.array(items) if are_numbers and len(set(map(np.shape, items))) == 1 else items

    def array(self, where: str, setting: Any) -> np.ndarray:
        table = setting if isinstance(setting, dict) else {}
        if {"column", "columns"} <= table.keys():
            raise ValueError(f"{where} must have column or columns, not both")
        chosen = table.get("column", table.get("columns"))
        names = column_names(where, chosen) if chosen is not None else []
        file = self.sources.data(where, setting, names, ("column", "columns"))
        if chosen is None:
            return file.whole()
        return columns_of(file, where, chosen)

    def _list(self, where: str, key: str, items: list[Any]) -> list[Any]:
        values: list[Any] = []
        for at, item in enumerate(items):
            value = self.of(f"{where}.{at}", key, item)
            values += value if _is_distribution(item) and "size" in item else [value]
        return values

    def _table(self, where: str, key: str, table: dict[str, Any]) -> Any:
        if _is_distribution(table):
            return self._distribution(where, table)
        if is_range(table) and (key not in _NAMING_KEYS or "num" in table):
            return spaced(where, table)
        if key == "controls":
            return CONTROL.build(where, self._parameters(where, table))
        if key in ("kernels", *TYPES):
            return self._typed(where, "method" if key == "kernels" else key, table)
        if key in _DISTRIBUTION_KEYS:
            _check_named_distributions(where, table)
        return {name: self.of(f"{where}.{name}", key, each) for name, each in table.items()}

    def _distribution(self, where: str, table: dict[str, Any]) -> Any:
        # A distribution's own functions take its own values, and not the job's inputs.
        plain = replace(self, wrap=lambda function: function)
        parameters = plain._parameters(where, table, "dist", "size")
        family = distribution_family(where, table["dist"], set(parameters))
        made = family.build(where, parameters)
        if "size" not in table:
            return made
        return [made] * checks.count(f"{where}.size", table["size"], most=_MOST_COPIES)

    def _typed(self, where: str, key: str, table: dict[str, Any]) -> Any:
        if not isinstance(table.get("type"), str):
            raise ValueError(f"{where} needs type, which is one of {', '.join(TYPES[key])}")
        family = typed_family(where, key, table["type"])
        return family.build(where, self._parameters(where, table, "type"))

    def _parameters(self, where: str, table: dict[str, Any], *own_keys: str) -> dict[str, Any]:
        parameters = {}
        for key, value in table.items():
            if key == "args" and isinstance(value, list):
                numbered = enumerate(value)
                parameters[key] = [self.argument(f"{where}.args.{at}", v) for at, v in numbered]
            elif key not in own_keys:
                parameters[key] = self.of(f"{where}.{key}", key, value)
        return parameters


def column_names(where: str, chosen: Any) -> list[str]:
    names = chosen if isinstance(chosen, list) else [chosen]
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{where} must choose columns by their names in the header, not {chosen!r}")
    return names


def columns_of(file: DataTable | ArrayFile, where: str, chosen: Any) -> np.ndarray:
    """Return a vector for one name, and a matrix for a list of them."""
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
    values: Values,
    function: Callable[..., Any],
    settings: Mapping[str, Any],
    points: int = 1,
    supplied: Sequence[str] = (),
) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """Each parameter is found by name: in `args`, in `data`, or as its default.

    The call itself gives those that are `supplied`, and the first so many `points` of the others.
    """
    from_job, label = settings.get("args", {}), settings["function"]
    if isinstance(from_job, list) and "data" not in settings:
        return function, tuple(values.argument(f"args.{at}", v) for at, v in enumerate(from_job))
    if not isinstance(from_job, dict):
        raise TypeError(f"args must be a table of {label}'s parameters by name, not {from_job!r}")
    parameters = _further_parameters(function, points, supplied)
    for name in from_job:
        if name not in parameters:
            raise ValueError(f"args.{name} {_why_no_parameter(name, label, parameters)}")
    by_key = {name: values.argument(f"args.{name}", value) for name, value in from_job.items()}
    files = _data_files(values, settings, [name for name in parameters if name not in by_key])
    by_key |= _columns(files, [name for name in parameters if name not in by_key], label)
    for name, parameter in parameters.items():
        if name not in by_key and parameter.default is parameter.empty:
            _check_is_no_coordinate(name, label, settings)
            raise ValueError(f"{label} takes {name!r}; {_how_to_give(name, files)}")
    by_name = {n: v for n, v in by_key.items() if parameters[n].kind is parameters[n].KEYWORD_ONLY}
    in_order = [n for n, each in parameters.items() if each.kind is not each.KEYWORD_ONLY]
    while in_order and in_order[-1] not in by_key:
        in_order.pop()
    args = tuple(by_key.get(name, parameters[name].default) for name in in_order)
    return (functools.partial(function, **by_name) if by_name else function), args


def models_of(values: Values, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the models of a reversible-jump job. Each may take the job's `data`, or its own."""
    tables = settings["models"]
    if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
        raise TypeError("models must hold a table for each model, such as [models.first]")
    shared = {"data": settings["data"]} if "data" in settings else {}
    models = {}
    for name, table in tables.items():
        where, own_keys = f"models.{name}", ("function", "data", "args")
        others = [key for key in MODEL.keys if key not in ("logp", "args")]
        check_keys(where, table, [*own_keys, *others], {"logp": "function"})
        if "function" not in table:
            raise ValueError(f"{where} needs function")
        try:
            logp, args = with_args(values, function_of(values, table["function"]), shared | table)
        except (TypeError, ValueError) as error:
            error.add_note(f"This is in {where}.")
            raise
        options = {
            k: values.of(f"{where}.{k}", k, v) for k, v in table.items() if k not in own_keys
        }
        models[name] = MODEL.build(where, options | {"logp": logp, "args": args})
    return models


def _further_parameters(
    function: Callable[..., Any], points: int, supplied: Sequence[str]
) -> dict[str, inspect.Parameter]:
    every = [each for each in parameters_of(function) if each.name not in supplied]
    return {p.name: p for p in every[points:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def _why_no_parameter(name: str, label: str, parameters: Mapping[str, Any]) -> str:
    hint = suggestion(name, parameters)
    if not hint.endswith("?"):
        takes = listing(parameters) or "nothing"
        hint = f"after its point it takes {takes}. An option goes above the first [table]"
    return f"is not a parameter of {label}; {hint}"


def _data_files(
    values: Values, settings: Mapping[str, Any], wanted: list[str]
) -> list[DataTable | ArrayFile]:
    setting = settings.get("data", [])
    if isinstance(setting, dict) and "file" not in setting:
        raise ValueError(
            'data must name files, as in data = "points.csv", whose columns go to the parameters '
            "of the same names; to give a parameter a file of its own, put that line in [args]"
        )
    listed = setting if isinstance(setting, list) else [setting]
    return [values.sources.data("data", each, wanted) for each in listed]


def _columns(files: list[DataTable | ArrayFile], wanted: list[str], label: str) -> dict[str, Any]:
    columns: dict[str, np.ndarray] = {}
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
        if twice := [name for name in names if name in columns]:
            raise ValueError(f"{twice[0]!r} is in two data files; choose one for it in [args]")
        columns |= {name: file.column(name) for name in names}
    return columns


def _in_args(wanted: list[str], file: DataTable | ArrayFile) -> str:
    name = wanted[0] if wanted else "y"
    return f'choose in [args], as in {name} = {{file = "{file.path.name}", column = "..."}}'


def named_point(settings: Mapping[str, Any]) -> tuple[str, list[str]]:
    """Return the key that names the parts of the function's point, and those names, sorted."""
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


def _how_to_give(name: str, files: list[DataTable | ArrayFile]) -> str:
    if not files:
        return "give it in [args], or as a column of a file in data"
    paths, names = listing(str(f.path) for f in files), [n for f in files for n in f.names]
    hint = suggestion(name, names)
    if not hint.endswith("?"):
        hint += f". Rename it, or {_in_args([name], files[0])}"
    return f"it is neither in [args] nor a column of {paths}; {hint}"


def named_inputs(inputs: Mapping[str, Any]) -> tuple[list[Any], dict[str, VectorPart]]:
    """Return the inputs as a list, and the part of their vector that each name stands for.

    The names are sorted, since the order of a TOML table means nothing.
    """
    members = {name: as_distribution(f"inputs.{name}", inputs[name]) for name in sorted(inputs)}
    parts = {name: VectorPart(member.shape) for name, member in members.items()}
    return list(members.values()), parts


_NOT_A_DICT = (
    ". A list of inputs and a whole table are arrays, without names; for names, give [inputs] as a "
    "table, and a file's columns through data. Index with a column's astype(int)"
)


def described(error: BaseException, settings: Mapping[str, Any]) -> str:
    """Return the error's text, with the job's names for the parts of a point if they help."""
    text = _with_place(error)
    key, names = named_point(settings)
    is_attribute = isinstance(error, AttributeError) and isinstance(error.obj, dict)
    if names and (is_attribute or isinstance(error, KeyError)):
        return f'{text}. The point is a dict of {listing(names)}, read as in x["{names[0]}"]'
    # The call itself knows named inputs only as a vector.
    if key == "inputs" and "x = [" in text:
        return f"{text.removesuffix('.')}. In that x, the order is {listing(names)}."
    return text


def _with_place(error: BaseException) -> str:
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {type(error).__name__}: {error.msg}"
    frames = [each for each in traceback.walk_tb(error.__traceback__) if _is_users(each[0])]
    notes = "".join(f" ({note})" for note in getattr(error, "__notes__", ()))
    named = f"{type(error).__name__}: {error}{notes}"
    if frames:
        frame, line = frames[-1]
        if isinstance(error, IndexError) and str(error).startswith("only integers"):
            named += _NOT_A_DICT
        return f"{frame.f_code.co_filename}, line {line}: {named}"
    return f"{error}{notes}" if isinstance(error, ValueError | TypeError | OSError) else named


def _is_users(frame: FrameType) -> bool:
    return not (is_installed(frame.f_globals) or frame.f_code.co_filename.startswith("<"))
