"""Distributions, processes and methods, by the names and parameters that they have in Python."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from .. import dist, methods, processes, samplers
from ..engine.text import listing
from .spelling import check_keys, folded, suggestion

_ABSTRACT = ("Distribution", "Process", "Kernel")
_SYNONYMS = {"min": "low", "lower": "low", "max": "high", "upper": "high"}
# Of any other distribution, to take these for loc and scale would give a wrong answer.
_MOMENTS = {"mean": "loc", "mu": "loc", "sd": "scale", "std": "scale", "sigma": "scale"}
_NORMALS = ("normal", "norm")
_SYNONYMS_FOR_A_PROCESS = {"mu": "drift", "sigma": "volatility", "vol": "volatility", "s0": "x0"}


class Family(NamedTuple):
    name: str
    make: Callable[..., Any]
    keys: list[str]
    required: list[str]
    # The key, if any, whose list is spread over the positional parameters.
    spread: str | None = None

    @classmethod
    def of(cls, make: Callable[..., Any]) -> "Family":
        every = inspect.signature(make).parameters.values()
        return cls(
            make.__name__,
            make,
            [each.name for each in every],
            [each.name for each in every if each.default is each.empty],
            next((each.name for each in every if each.kind is each.VAR_POSITIONAL), None),
        )

    def build(self, where: str, values: Mapping[str, Any]) -> Any:
        where = f"{where} ({self.name})"
        self._check_keys(where, values)
        if missing := [key for key in self.required if key not in values]:
            raise ValueError(f"{where} needs {' and '.join(missing)}")
        named = {key: value for key, value in values.items() if key != self.spread}
        try:
            return self.make(*(values[self.spread] if self.spread else ()), **named)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{where}: {error}") from None

    def _check_keys(self, where: str, values: Mapping[str, Any]) -> None:
        moments = [key for key in values if folded(key) in _MOMENTS and key not in self.keys]
        if moments and "loc" in self.keys and folded(self.name) not in _NORMALS:
            raise ValueError(
                f"{where} has an unknown key {moments[0]!r}; it takes {listing(self.keys)}, and "
                "loc and scale need not be its mean and standard deviation"
            )
        synonyms = _SYNONYMS_FOR_A_PROCESS if "x0" in self.keys else _SYNONYMS | _MOMENTS
        check_keys(where, values, self.keys, synonyms)


def _classes(module: Any, base: type = object) -> dict[str, type]:
    found = {name: getattr(module, name) for name in module.__all__ if name not in _ABSTRACT}
    return {
        n: each for n, each in found.items() if isinstance(each, type) and issubclass(each, base)
    }


# What `type` may name, under each key of a job.
TYPES = {
    "process": _classes(processes),
    "method": _classes(methods) | _classes(samplers, samplers.Kernel),
}
CONTROL = Family.of(methods.Control)


def typed_family(where: str, key: str, name: str) -> Family:
    if family := _among(TYPES[key], name):
        return family
    raise ValueError(f"{where}: type {name!r} is unknown; {suggestion(name, TYPES[key])}")


def distribution_family(where: str, name: str, keys: set[str]) -> Family:
    """Where gpusim and SciPy share a name they share its meaning, and the keys choose one."""
    ours = _among(_classes(dist), name)
    if ours and keys <= set(ours.keys):
        return ours
    from scipy import stats

    univariate = stats.rv_continuous | stats.rv_discrete
    theirs = {key: each for key, each in vars(stats).items() if isinstance(each, univariate)}
    if (frozen := theirs.get(name.lower())) is not None:
        shapes = (frozen.shapes or "").replace(",", " ").split()
        placing = ["loc"] if isinstance(frozen, stats.rv_discrete) else ["loc", "scale"]
        if ours is None or keys <= {*shapes, *placing}:
            return Family(name, frozen, shapes + placing, shapes)
    if ours:
        return ours
    hint = suggestion(name.rpartition(".")[2], [*_classes(dist), *theirs], {"gaussian": "Normal"})
    if "(" in name:
        hint = 'give parameters by name, as in {dist = "norm", loc = 0, scale = 1}'
    raise ValueError(f"{where}: {name!r} is in neither gpusim.dist nor scipy.stats; {hint}")


def _among(classes: Mapping[str, type], name: str) -> Family | None:
    return next((Family.of(c) for key, c in classes.items() if folded(key) == folded(name)), None)
