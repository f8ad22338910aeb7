"""Accepting the several ways in which users describe their inputs."""

from collections.abc import Callable
from typing import Any

from .base import Distribution
from .exponential import Exponential
from .independent import Independent
from .multivariate_normal import MultivariateNormal
from .normal import Normal
from .uniform import Uniform

# By the name of SciPy's class, with SciPy's own parameters. Importing scipy.stats takes a second.
_FROM_SCIPY: dict[str, Callable[..., Distribution]] = {
    "norm_gen": Normal,
    "uniform_gen": lambda loc=0.0, scale=1.0: Uniform(loc, _plus(loc, scale)),
    "expon_gen": lambda loc=0.0, scale=1.0: Exponential(loc=loc, scale=scale),
}


def _plus(loc: Any, scale: Any) -> Any:
    checked = Normal(loc, scale)
    return checked.loc + checked.scale


def _is_from_scipy(value: Any) -> bool:
    return type(value).__module__.startswith("scipy.stats")


def describes_distribution(value: Any) -> bool:
    """Whether the value is meant as a distribution, and not as a log-density."""
    is_class = isinstance(value, type) and issubclass(value, Distribution)
    return is_class or _is_from_scipy(value) or not callable(value)


def as_distribution(name: str, value: Any) -> Distribution:
    if isinstance(value, Distribution):
        return value
    if isinstance(value, list | tuple):
        if not value:
            raise ValueError(f"{name} is an empty list; it needs at least one distribution")
        return Independent([as_distribution(f"{name}[{i}]", item) for i, item in enumerate(value)])
    if _is_from_scipy(value) and not callable(value):
        return _from_scipy(name, value)
    if callable(value) and describes_distribution(value):
        raise TypeError(f"{name} is a whole family of distributions; call it with its parameters")
    raise TypeError(
        f"{name} must be a gpusim.dist distribution, a frozen scipy.stats one, or a list of them, "
        f"not {value!r}"
    )


def _from_scipy(name: str, frozen: Any) -> Distribution:
    if type(frozen).__name__ == "multivariate_normal_frozen":
        return MultivariateNormal(frozen.mean, frozen.cov)
    family = type(getattr(frozen, "dist", frozen)).__name__
    if family not in _FROM_SCIPY:
        raise TypeError(
            f"{name} is SciPy's {family.removesuffix('_gen')}, which is not supported; "
            "those that are: norm, uniform, expon and multivariate_normal"
        )
    return _FROM_SCIPY[family](*frozen.args, **frozen.kwds)
