"""A credit portfolio is read from a table with a row for each obligor."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..credit import Portfolio
from ..engine import checks
from ..engine.results.formatting import listing
from .arguments import Values, columns_of
from .data import ArrayFile
from .data.table import DataTable
from .sources import names_data, names_python
from .spelling import check_keys, folded, places_of

# The headers that are taken for each key that a job leaves out.
_HEADERS = {
    "exposures": ("exposure", "exposures", "ead"),
    "lgd": ("lgd", "loss_given_default"),
    "default_probabilities": ("pd", "default_probability", "default_probabilities"),
    "intercepts": ("intercept", "intercepts"),
    "loadings": ("loading", "loadings"),
}
_NUMBERED_LOADING = re.compile(r"loadings?(\d+)")
_OWN_KEYS = (*_HEADERS, "factors", "link")


def portfolio_of(values: Values, setting: Any) -> Any:
    if names_python(setting):
        return values.sources.python(setting)
    table = {"file": setting} if isinstance(setting, str) else setting
    if not isinstance(table, dict):
        raise TypeError(f'portfolio must name a file, as in "loans.csv", not {setting!r}')
    file = None
    if "file" in table:
        named = [name for key in _HEADERS for name in _chosen_columns(table.get(key))]
        usual = [name for key in _HEADERS if key not in table for name in _HEADERS[key]]
        file = values.sources.data("portfolio", table, named + usual, _OWN_KEYS)
    else:
        check_keys("portfolio", table, ["file", *_OWN_KEYS])
    parts = {key: _part(values, file, key, table[key]) for key in _HEADERS if key in table}
    if file is not None:
        parts = _usual_parts(file, table) | parts
    keys = ("factors", "link")
    options = {k: values.of(f"portfolio.{k}", k, table[k]) for k in keys if k in table}
    _check_complete(parts, options, file)
    try:
        return _built(parts, options)
    except (TypeError, ValueError) as error:
        raise ValueError(_located(str(error), file)) from None


def _chosen_columns(value: Any) -> list[str]:
    items = value if isinstance(value, list) else [value]
    return [v for v in items if isinstance(v, str) and not (names_data(v) or names_python(v))]


def _part(values: Values, file: DataTable | ArrayFile | None, key: str, value: Any) -> Any:
    if not _chosen_columns(value):
        return values.of(f"portfolio.{key}", key, value)
    if file is None:
        raise ValueError(f"portfolio.{key} names a column, so portfolio needs a file")
    return columns_of(file, f"portfolio.{key}", value)


def _usual_parts(file: DataTable | ArrayFile, table: Mapping[str, Any]) -> dict[str, Any]:
    chosen = set(table)
    if chosen & (rivals := {"default_probabilities", "intercepts"}):
        chosen |= rivals
    parts = {}
    for key in (key for key in _HEADERS if key not in chosen):
        names = [name for name in file.names if places_of(name, _HEADERS[key])]
        numbered = _numbered_loadings(file) if key == "loadings" else []
        if len(names) + bool(numbered) > 1:
            raise ValueError(
                f"{file.path} has {listing(names + numbered)}; choose with portfolio.{key}"
            )
        if names or numbered:
            parts[key] = columns_of(file, f"portfolio.{key}", numbered or names[0])
    # Leaving out a column that was meant to count would give a wrong answer and no sign of it.
    for key, word in (("lgd", "lgd"), ("lgd", "recovery"), ("loadings", "loading")):
        used = {*map(folded, _HEADERS[key]), *map(folded, _numbered_loadings(file))}
        stray = [name for name in file.names if word in folded(name) and folded(name) not in used]
        if stray and key not in table and not (key == "lgd" and key in parts):
            unless = ", or lgd = 1 if the exposures allow for it" if key == "lgd" else ""
            raise ValueError(
                f"{file.path} has {stray[0]!r}, which would not be used; give "
                f"portfolio.{key}{unless}"
            )
    return parts


def _numbered_loadings(file: DataTable | ArrayFile) -> list[str]:
    matches = [(_NUMBERED_LOADING.fullmatch(folded(name)), name) for name in file.names]
    return [name for _, name in sorted((int(match[1]), name) for match, name in matches if match)]


def _check_complete(
    parts: Mapping[str, Any], options: Mapping[str, Any], file: DataTable | ArrayFile | None
) -> None:
    is_general = "intercepts" in parts
    if is_general and "default_probabilities" in parts:
        raise ValueError(
            "portfolio has default_probabilities and intercepts; choose one by its key"
        )
    if options and not is_general:
        raise ValueError(
            f"portfolio.{next(iter(options))} needs intercepts; default_probabilities make a "
            "Gaussian copula"
        )
    for key in ("exposures", "intercepts" if is_general else "default_probabilities", "loadings"):
        if key not in parts and file is None:
            raise ValueError(f"portfolio needs {key}, or a file with a column of them")
        if key not in parts and file is not None:
            raise ValueError(
                f"{file.path} has no column {_HEADERS[key][0]!r}, only "
                f"{listing(file.names) or 'numbers'}; give portfolio.{key} a column's name or a "
                "number" + (". A loading is the root of an asset correlation" * (key == "loadings"))
            )


def _built(parts: Mapping[str, Any], options: Mapping[str, Any]) -> Portfolio:
    exposures = checks.finite_array("exposures", parts["exposures"])
    shares = checks.finite_array("lgd", parts.get("lgd", 1))
    if shares.shape not in ((), exposures.shape):
        raise ValueError(f"lgd must hold one number, or one for each of {exposures.size} exposures")
    if (bad := np.flatnonzero((shares < 0) | (shares > 1))).size:
        raise ValueError(f"lgd[{bad[0]}] must lie between 0 and 1, and is {shares.flat[bad[0]]:g}")
    losses = exposures * shares
    # 0.55 * 100 is not 55, and loss_distribution and thresholds both turn on whole numbers.
    losses = np.where(np.isclose(losses, np.rint(losses), 4e-16, 0), np.rint(losses), losses)
    if "intercepts" in parts:
        return Portfolio(losses, parts["intercepts"], parts["loadings"], **options)
    return Portfolio.gaussian_copula(losses, parts["default_probabilities"], parts["loadings"])


def _located(message: str, file: DataTable | ArrayFile | None) -> str:
    """Return the message with the line of the obligor in place of its index."""
    index = re.search(r"\[(\d+)\]", message)
    if index and isinstance(file, DataTable) and (line := file.line_of(int(index[1]))):
        return f"{file.path}, line {line}: {message.replace(index[0], '', 1)}"
    return f"portfolio: {message}"
