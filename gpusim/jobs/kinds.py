"""Each kind of job is one call, whose own parameters are the job's keys.

Distributions, processes and methods have the names and parameters that they have in Python.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from .. import credit, dist, methods, processes, reversible_jump, samplers
from ..chains.mcmc import mcmc
from ..choices import JOB_KINDS
from ..engine.results.formatting import listing
from ..estimators.expectation import expectation
from ..estimators.importance import importance_sample
from ..estimators.integral import integrate
from ..lattice import ising
from ..paths import path_expectation
from ..tails.passage import passage_probability
from ..tails.probability import tail_probability
from ..tails.quantiles import expected_shortfall, quantile
from ..tempering import parallel_tempering
from .spelling import check_keys, folded, suggestion

_CALLS: dict[str, Callable[..., Any]] = {
    "tail": tail_probability,
    "quantile": quantile,
    "shortfall": expected_shortfall,
    "expectation": expectation,
    "importance": importance_sample,
    "integral": integrate,
    "mcmc": mcmc,
    "tempering": parallel_tempering,
    "reversible_jump": reversible_jump.sample,
    "ising": ising,
    "paths": path_expectation,
    "passage": passage_probability,
}
_CREDIT_MEASURES: dict[str, Callable[..., Any]] = {
    "tail_probability": credit.tail_probability,
    "value_at_risk": credit.value_at_risk,
    "expected_shortfall": credit.expected_shortfall,
    "loss_distribution": credit.loss_distribution,
}
# What the command decides, and how.
_NOT_IN_A_JOB = {
    "checkpoint": "each case has one in the results folder, which --output names",
    "output": "give --output on the command line",
    "client": "give --scheduler or --gpus on the command line",
    "scheduler": "give --scheduler on the command line",
    "progress": "give --progress or --no-progress on the command line",
    "options": "write the options at the top of the file, above any [table]",
    "job": "write its keys at the top of the file, above any [table]",
}
_SYNONYMS = {
    **dict.fromkeys(["f", "logp", "loglik", "payoff", "model", "file"], "function"),
    **dict.fromkeys(["distribution", "dist", "variables"], "inputs"),
    **dict.fromkeys(["parameters", "params", "arguments"], "args"),
    **dict.fromkeys(["samples", "paths", "budget"], "n"),
    "threshold": "above",
    "tolerance": "rtol",
    "level": "q",
    "burn_in": "warmup",
    "grid": "sweep",
    "size": "shape",
}


class Kind(NamedTuple):
    name: str
    call: Callable[..., Any]

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Kind":
        if "kind" not in settings:
            raise ValueError(
                f'a job needs a line such as kind = "tail", above any [table]; the kinds are '
                f"{listing(JOB_KINDS)}"
            )
        if (name := settings["kind"]) not in JOB_KINDS:
            synonyms = {c.__name__: kind for kind, c in _CALLS.items()}
            hint = suggestion(str(name), JOB_KINDS, synonyms)
            raise ValueError(f"kind {name!r} is unknown; {hint}")
        return cls(name, _CALLS[name] if name in _CALLS else _credit_measure(settings))

    @property
    def parameters(self) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(self.call).parameters

    @property
    def function_parameter(self) -> str | None:
        """Return the call's own name for what a job calls `function`."""
        return next(iter(self.parameters)) if "args" in self.parameters else None

    @property
    def keys(self) -> list[str]:
        hidden = (self.function_parameter, *_NOT_IN_A_JOB)
        return [
            "kind",
            *(["function", "data"] if self.function_parameter else []),
            *(["measure"] if self.name == "credit" else []),
            *(["data"] if self.name == "reversible_jump" else []),
            *(name for name in self.parameters if name not in hidden),
            "sweep",
        ]

    def check_keys(self, settings: Mapping[str, Any]) -> None:
        known = self.keys
        for key in settings:
            if key not in known:
                hint = _NOT_IN_A_JOB.get(key) or suggestion(key, known, _SYNONYMS)
                if hint.startswith("the choices") and self.function_parameter:
                    hint += f". If the function takes it, write args.{key}"
                raise ValueError(f"{key!r} is not a key of this {self.name} job; {hint}")
        for name, parameter in self.parameters.items():
            key = "function" if name == self.function_parameter else name
            # Whether it needs inputs depends on the function.
            if (
                parameter.default is parameter.empty
                and key not in settings
                and not self.may_simulate(key)
            ):
                raise self.missing(key, settings)

    def may_simulate(self, key: str = "inputs") -> bool:
        """Return whether this key is the inputs, which a simulator may do without."""
        return key == "inputs" and {"inputs", "max_steps"} <= self.parameters.keys()

    def missing(self, key: str, settings: Mapping[str, Any]) -> ValueError:
        return ValueError(f"this {self.name} job needs {key!r}{_whereabouts(key, settings)}")


def _whereabouts(key: str, settings: Mapping[str, Any]) -> str:
    """In TOML a line belongs to the last [table] above it, which surprises many."""
    for name, value in settings.items():
        table = value[-1] if isinstance(value, list) and value else value
        if isinstance(table, dict) and key in table:
            return f"; move it out of [{name}], to above the first table"
    return ""


def _credit_measure(settings: Mapping[str, Any]) -> Callable[..., Any]:
    name = settings.get("measure", "value_at_risk" if "q" in settings else "tail_probability")
    if not isinstance(name, str) or name not in _CREDIT_MEASURES:
        synonyms = {"var": "value_at_risk", "es": "expected_shortfall"}
        hint = suggestion(str(name), _CREDIT_MEASURES, synonyms)
        raise ValueError(f"measure {name!r} is unknown; {hint}")
    return _CREDIT_MEASURES[name]


_ABSTRACT = ("Distribution", "Process", "Kernel")
_PARAMETER_SYNONYMS = {"min": "low", "lower": "low", "max": "high", "upper": "high"}
# Of any other distribution, to take these for loc and scale would give a wrong answer.
_MOMENTS = {"mean": "loc", "mu": "loc", "sd": "scale", "std": "scale", "sigma": "scale"}
_NORMALS = ("normal", "norm")
_SYNONYMS_FOR_A_PROCESS = {"mu": "drift", "sigma": "volatility", "vol": "volatility", "s0": "x0"}


class ObjectFamily(NamedTuple):
    name: str
    make: Callable[..., Any]
    keys: list[str]
    required: list[str]
    # The key, if any, whose list is spread over the positional parameters.
    spread: str | None = None

    @classmethod
    def of(cls, make: Callable[..., Any]) -> "ObjectFamily":
        every = inspect.signature(make).parameters.values()
        required = [each.name for each in every if each.default is each.empty]
        variadic = next((each.name for each in every if each.kind is each.VAR_POSITIONAL), None)
        return cls(make.__name__, make, [each.name for each in every], required, variadic)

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
        synonyms = _SYNONYMS_FOR_A_PROCESS if "x0" in self.keys else _PARAMETER_SYNONYMS | _MOMENTS
        check_keys(where, values, self.keys, synonyms)


def _classes(module: Any, base: type = object) -> dict[str, type]:
    members = {name: getattr(module, name) for name in module.__all__ if name not in _ABSTRACT}
    return {
        n: each for n, each in members.items() if isinstance(each, type) and issubclass(each, base)
    }


# What `type` may name, under each key of a job.
TYPES = {
    "process": _classes(processes),
    "method": _classes(methods) | _classes(samplers, samplers.Kernel),
    "jumps": {"Jump": reversible_jump.Jump, "BirthAndDeath": reversible_jump.BirthAndDeath},
}
MODEL = ObjectFamily.of(reversible_jump.Model)
CONTROL = ObjectFamily.of(methods.Control)


def typed_family(where: str, key: str, name: str) -> ObjectFamily:
    if family := _among(TYPES[key], name):
        return family
    raise ValueError(f"{where}: type {name!r} is unknown; {suggestion(name, TYPES[key])}")


def distribution_family(where: str, name: str, keys: set[str]) -> ObjectFamily:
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
            return ObjectFamily(name, frozen, shapes + placing, shapes)
    if ours:
        return ours
    hint = suggestion(name.rpartition(".")[2], [*_classes(dist), *theirs], {"gaussian": "Normal"})
    if "(" in name:
        hint = 'give parameters by name, as in {dist = "norm", loc = 0, scale = 1}'
    raise ValueError(f"{where}: {name!r} is in neither gpusim.dist nor scipy.stats; {hint}")


def _among(classes: Mapping[str, type], name: str) -> ObjectFamily | None:
    return next(
        (ObjectFamily.of(c) for key, c in classes.items() if folded(key) == folded(name)), None
    )
