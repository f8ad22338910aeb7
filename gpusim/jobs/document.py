"""A job file has settings, and a sweep that makes cases of them."""

import copy
import itertools
import json
import math
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..engine import checks
from .data.files import check_size, decoded, marked_encoding
from .spelling import check_keys, suggestion

MOST_BYTES = 10**6
MOST_CASES = 10_000
_MOST_IN_A_RANGE = 10**7
_ADVICE = (
    (r"=.*\b(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*(None|null)\b", 'write "none"'),
    ("[\u201c\u201d\u2018\u2019]", "use straight quotes"),
    ("\xa0", "it holds a no-break space; type a plain one"),
    (r'"[^"]*\\', "write paths with /, or between single quotes"),
    (r"=\s*[+-]?\d+(,\d+)+\s*$", "write numbers with a decimal point and no commas"),
    (r"[=\[, -]\.\d|\d\.(?!\w)", "write a digit on each side of a decimal point"),
    (r"\d\s*(\*\*|\^)", "write powers of ten as in 1e9"),
    (r"^\s*[\w.]+\s*:", "write key = value"),
    (r"=\s*(?!true|false|inf|nan)[A-Za-z]", "put quotes around text"),
)


class Document(NamedTuple):
    path: Path
    raw: bytes
    # Without the sweep.
    settings: dict[str, Any]
    # The values of each swept key, which is a dotted path into the settings.
    sweep: dict[str, list[Any]]

    @classmethod
    def read(cls, path: Path) -> "Document":
        if path.suffix.lower() == ".py":
            raise ValueError(
                f'a job is a TOML file, which names its model as in function = "{path.name}:f"; '
                "`gpusim run --help` shows one"
            )
        check_size(path, MOST_BYTES, "move long arrays to data files")
        raw = path.read_bytes()
        text = decoded(path, raw, marked_encoding(raw) or "utf-8", "save the file as UTF-8")
        settings = _parsed(path, text)
        sweep = settings.pop("sweep", {})
        if not isinstance(sweep, dict):
            raise ValueError("sweep must be a table, with a list of values for each key")
        document = cls(path, raw, settings, dict(_axes(sweep)))
        if (count := math.prod(map(len, document.sweep.values()))) > MOST_CASES:
            raise ValueError(f"the sweep has {count:,} cases, and the limit is {MOST_CASES:,}")
        return document

    def grid(self) -> list[dict[str, Any]]:
        """Return the parameters of each case. The last key varies fastest."""
        points = itertools.product(*self.sweep.values())
        return [dict(zip(self.sweep, point, strict=True)) for point in points]


def _parsed(path: Path, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text + "\n")
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply to be a job") from None
    except tomllib.TOMLDecodeError as error:
        message = f"{path} is not valid TOML: {error}"
    if at := re.search(r"at line (\d+)", message):
        line = text.split("\n")[int(at[1]) - 1]
        advice = next((f"; {cure}" for sign, cure in _ADVICE if re.search(sign, line)), "")
        message += f", in {line.strip()[:80]!r}{advice}"
    raise ValueError(message)


def is_range(value: Any) -> bool:
    return isinstance(value, dict) and {"start", "stop"} <= value.keys()


def spaced(where: str, table: Mapping[str, Any], most: int = _MOST_IN_A_RANGE) -> np.ndarray:
    """Return values as `np.linspace` does, or with `log` as `np.geomspace` does."""
    synonyms = dict.fromkeys(["step", "count", "n"], "num")
    check_keys(where, table, ("start", "stop", "num", "log"), synonyms)
    if "num" not in table:
        raise ValueError(f"{where} needs num, the number of values from start to stop")
    count = checks.count(f"{where}.num", table["num"], most=most)
    is_log = checks.flag(f"{where}.log", table.get("log"))
    check = checks.positive if is_log else checks.number
    start, stop = (check(f"{where}.{end}", table[end]) for end in ("start", "stop"))
    return (np.geomspace if is_log else np.linspace)(start, stop, count)


def _axes(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    for name, values in table.items():
        key = prefix + re.sub(r"\[(\d+)\]", r".\1", name)
        if is_range(values):
            values = _rounded(spaced(f"sweep.{key}", values, MOST_CASES), bool(values.get("log")))
        if isinstance(values, dict):
            yield from _axes(values, key + ".")
            continue
        if not isinstance(values, list) or not values:
            raise ValueError(
                f"sweep.{key} must be a list of values, or {{start, stop, num}}, not {values!r}; "
                "a setting that is not swept goes above the first [table]"
            )
        if key == "kind":
            raise ValueError("kind cannot be swept; write a job for each kind")
        if len(set(map(identity, values))) < len(values):
            raise ValueError(f"sweep.{key} holds a value twice; to repeat a case, sweep seed")
        yield key, values


def _rounded(values: np.ndarray, is_log: bool) -> list[float | int]:
    """Round, so that a finer range has the very values of a coarser one, and keeps its cases."""
    noise = 0 if is_log else 1e-14 * np.abs(values).max()
    rounded = [float(f"{value:.12g}") if abs(value) > noise else 0.0 for value in values]
    return [int(each) if each.is_integer() and abs(each) < 2**53 else each for each in rounded]


def with_parameters(settings: Mapping[str, Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
    changed = copy.deepcopy(dict(settings))
    # Shorter keys first, so that a swept table can have a swept entry.
    for key in sorted(parameters, key=lambda key: key.count(".")):
        holder: Any = changed
        *parents, last = key.split(".")
        for part in parents:
            if isinstance(holder, dict) and part not in holder and holder is not changed:
                raise ValueError(f"sweep.{key}: there is no {part!r}; {suggestion(part, holder)}")
            place = _place(holder, part, key)
            holder = holder[place] if isinstance(holder, list) else holder.setdefault(place, {})
        holder[_place(holder, last, key)] = copy.deepcopy(parameters[key])
    return changed


def _place(holder: Any, part: str, key: str) -> Any:
    if isinstance(holder, dict):
        return part
    if not isinstance(holder, list):
        raise ValueError(f"sweep.{key}: {holder!r} has no {part!r}; write it as a table")
    if not (part.isdecimal() and int(part) < len(holder)):
        raise ValueError(
            f"sweep.{key}: in place of {part!r} give a place in the list, from 0 to "
            f"{len(holder) - 1}"
        )
    return int(part)


def setting_at(settings: Any, key: str) -> Any:
    """Return the setting at a dotted key, or None if there is none."""
    for part in key.split("."):
        if isinstance(settings, list):
            settings = {str(place): each for place, each in enumerate(settings)}
        settings = settings.get(part) if isinstance(settings, dict) else None
    return settings


def for_json(value: Any) -> Any:
    """JSON has no infinity or date, so these become text."""
    if isinstance(value, dict):
        return {key: for_json(each) for key, each in value.items()}
    if isinstance(value, list):
        return [for_json(each) for each in value]
    is_plain = isinstance(value, int | None) or (isinstance(value, float) and math.isfinite(value))
    return value if is_plain else str(value)


def identity(value: Any) -> str:
    """Return text that is the same for values that mean the same, as 1000 and 1e3 do."""

    def whole_or_not(text: str) -> float | int:
        return int(float(text)) if float(text).is_integer() else float(text)

    plain = json.loads(json.dumps(for_json(value)), parse_float=whole_or_not)
    return json.dumps(plain, sort_keys=True)
