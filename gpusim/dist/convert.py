"""Users describe their inputs in several ways, and each becomes one distribution here."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from ..coded_warnings import CodedWarning, warn
from ..compiler import Array, gather
from ..engine.random import Stream
from . import elementary
from .base import Distribution, Drawing, MassAtBound
from .categories import Dirichlet, Multinomial
from .counts import Bernoulli, Binomial, Geometric, NegativeBinomial, Poisson
from .gamma import Beta, Gamma, InverseGamma
from .multivariate_normal import MultivariateNormal
from .normal import LogNormal, Normal, TruncatedNormal
from .tabulated import (
    Tabulated,
    can_share_code,
    is_frozen_univariate,
    parameters_of,
    tabulated,
    unwrapped,
)
from .univariate import Univariate

_MOST_SEPARATE_TABLES = 4


class Independent(Distribution):
    """A draw is the members' draws, flattened and joined in order.

    Members of one family are drawn as one array, so a list of 1,000 normals is a loop.
    """

    def __init__(self, members: list[Distribution]) -> None:
        if alone := [member for member in members if not member._can_be_joined]:
            raise TypeError(f"{alone[0]!r} cannot be one of a list; pass it on its own")
        self._members, self._sizes = members, [math.prod(member.shape) for member in members]
        places = _consecutive(self._sizes)
        self.shape = (sum(map(len, places)),)
        self.is_discrete = all(member.is_discrete for member in members)
        self._numbers = _by_family(members)
        self._groups = [
            (
                members[numbers[0]]
                if len(numbers) == 1
                else cast(Univariate, members[numbers[0]])._stack([members[i] for i in numbers]),
                np.concatenate([places[i] for i in numbers]),
            )
            for numbers in self._numbers
        ]

    @property
    def _discrete_parts(self) -> np.ndarray:
        return np.concatenate([member._discrete_parts.ravel() for member in self._members])

    @property
    def _dimension(self) -> int:
        return sum(member._dimension for member in self._members)

    def _masses_at_bounds(self, dtype: np.dtype) -> list[MassAtBound]:
        masses = [(group._masses_at_bounds(dtype), places) for group, places in self._groups]
        return [m._replace(element=places[m.element]) for own, places in masses for m in own]

    def _draw(self, stream: Stream) -> Array:
        return self._in_order([group._draw(stream) for group, _ in self._groups])

    def _draw_with_logpdf(self, stream: Stream) -> tuple[Array, Array]:
        draws, parts = zip(*(g._draw_with_logpdf(stream) for g, _ in self._groups), strict=True)
        return self._in_order(draws), sum(parts[1:], parts[0])

    @property
    def _score_count(self) -> int:
        return sum(member._score_count for member in self._members)

    def _from_scores(self, scores: Array) -> Array:
        """Scores come in the members' order, so that the first of them sets the first input."""
        places = _consecutive([member._score_count for member in self._members])
        orders = [np.concatenate([places[i] for i in numbers]) for numbers in self._numbers]
        pairs = zip(self._groups, orders, strict=True)
        return self._in_order([group._from_scores(gather(scores, at)) for (group, _), at in pairs])

    def _from_normal(self, scores: Array) -> Array:
        """Return each member's value at the quantile of its own score. All are single numbers."""
        groups: list[tuple[Any, np.ndarray]] = self._groups
        parts = [g._from_normal(gather(scores, places).reshape(g.shape)) for g, places in groups]
        return self._in_order(parts)

    @property
    def _has_jumps(self) -> bool:
        return any(member._has_jumps for member in self._members)

    def _jumps(self, count: int) -> np.ndarray:
        places = _consecutive([member._score_count for member in self._members])
        jumps = super()._jumps(count)
        for (group, _), numbers in zip(self._groups, self._numbers, strict=True):
            jumps[np.concatenate([places[i] for i in numbers])] = group._jumps(count)
        return jumps

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        return sum(group._unresolved_mass(dtype) for group, _ in self._groups)

    def _in_order(self, draws: Sequence[Array]) -> Array:
        joined = np.concatenate([draw.ravel() for draw in draws])
        return gather(joined, np.argsort(np.concatenate([places for _, places in self._groups])))

    def _logpdf(self, x: Array) -> Array:
        leading = x.shape[:-1]
        parts = [g.logpdf(x[..., places].reshape(leading + g.shape)) for g, places in self._groups]
        return cast(Array, sum(part.reshape(*leading, -1).sum(axis=-1) for part in parts))

    def _joint_logpdf(self, x: Array) -> Array:
        parts = [g._joint_logpdf(gather(x, places).reshape(g.shape)) for g, places in self._groups]
        return sum(parts[1:], parts[0])

    def _changed(self, other: Distribution) -> dict[int, Distribution]:
        """Return the other list's members that may differ from these, by their numbers."""
        pairs = enumerate(zip(self._members, cast(Independent, other)._members, strict=True))
        return {number: new for number, (old, new) in pairs if new is not old}

    @property
    def _has_smooth_density(self) -> bool:
        return all(member._has_smooth_density for member in self._members)

    def _has_density_ratio(self, other: Distribution) -> bool:
        changed = self._changed(other)
        return all(self._members[at]._has_density_ratio(new) for at, new in changed.items())

    def _log_ratio(self, other: Distribution, draw: Drawing) -> Array:
        changed, places = self._changed(other), _consecutive(self._sizes)
        x = gather(draw(self), np.concatenate([places[at] for at in changed]))
        old, new = Independent([self._members[at] for at in changed]), [*changed.values()]
        return Independent(new)._joint_logpdf(x) - old._joint_logpdf(x)

    def __repr__(self) -> str:
        return repr(self._members)


def with_new_members(source: Distribution, old: Any, new: Any) -> Distribution:
    """Return `new` as a distribution, with the members of `source` that `old` shares with it."""
    if not (isinstance(source, Independent) and isinstance(new, list | tuple)):
        return source if new is old else as_distribution("inputs", new)
    return Independent(
        [with_new_members(*each) for each in zip(source._members, old, new, strict=True)]
    )


def _by_family(members: list[Distribution]) -> list[list[int]]:
    """Return the numbers of the members that are drawn together, for each such group."""
    # A few tables are quicker on their own, where each one's search is written out.
    joins_tables = sum(map(can_share_code, members)) > _MOST_SEPARATE_TABLES
    groups: dict[Any, list[int]] = defaultdict(list)
    for number, member in enumerate(members):
        family = (
            Tabulated
            if joins_tables and can_share_code(member)
            else getattr(member, "_family", None)
        )
        groups[family or number, member._parameter_names].append(number)
    return list(groups.values())


def _consecutive(sizes: list[int]) -> list[np.ndarray]:
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])


# A table that does not hold down to here could spoil an ordinary run.
_TRUSTED_TAIL = 1e-12


def _uniform(loc: Any = 0.0, scale: Any = 1.0) -> elementary.Uniform:
    return elementary.Uniform(loc, Normal(loc, scale)._placed(cast(Array, 1.0)))


def _truncated_normal(a: Any, b: Any, loc: Any = 0.0, scale: Any = 1.0) -> TruncatedNormal:
    low, high = (Normal(loc, scale)._placed(np.asarray(end, float)) for end in (a, b))
    return TruncatedNormal(loc, scale, low=low, high=high)


# By the name of SciPy's class, with SciPy's own parameters. Importing scipy.stats takes a second.
_FROM_SCIPY: dict[str, Callable[..., Distribution]] = {
    "norm": Normal,
    "uniform": _uniform,
    "lognorm": lambda s, **placing: LogNormal(sigma=s, **placing),
    "truncnorm": _truncated_normal,
    "expon": elementary.Exponential,
    "laplace": elementary.Laplace,
    "logistic": elementary.Logistic,
    "gamma": Gamma,
    "erlang": Gamma,
    "invgamma": InverseGamma,
    "chi2": lambda df, loc=0.0, scale=1.0: Gamma(
        np.divide(df, 2), loc=loc, scale=np.multiply(scale, 2)
    ),
    "beta": Beta,
    "t": elementary.StudentT,
    "cauchy": elementary.Cauchy,
    "weibull_min": elementary.Weibull,
    "rayleigh": elementary.Rayleigh,
    "gumbel_r": elementary.Gumbel,
    "pareto": elementary.Pareto,
}
_COUNTS_FROM_SCIPY: dict[str, Callable[..., Distribution]] = {
    "bernoulli": Bernoulli,
    "binom": Binomial,
    "geom": Geometric,
    "nbinom": NegativeBinomial,
    "poisson": Poisson,
}
_VECTORS_FROM_SCIPY: dict[str, Callable[[Any], Distribution]] = {
    "multivariate_normal_frozen": lambda frozen: MultivariateNormal(frozen.mean, frozen.cov),
    "dirichlet_frozen": lambda frozen: Dirichlet(frozen.alpha),
    "multinomial_frozen": lambda frozen: Multinomial(int(frozen.n), frozen.p),
}


def is_from_scipy(value: Any) -> bool:
    return any(kind.__module__.startswith("scipy.stats") for kind in type(value).__mro__)


def describes_distribution(value: Any) -> bool:
    """Return whether the value is meant as a distribution, and not as a log-density."""
    value = unwrapped(value)
    is_class = isinstance(value, type) and issubclass(value, Distribution)
    return is_class or is_from_scipy(value) or not callable(value)


def as_distribution(name: str, value: Any) -> Distribution:
    value = unwrapped(value)
    if isinstance(value, Distribution):
        return value
    if isinstance(value, list | tuple):
        if not value:
            raise ValueError(f"{name} is an empty list; it needs at least one distribution")
        return Independent([as_distribution(f"{name}[{i}]", item) for i, item in enumerate(value)])
    if getattr(value, "numargs", None) == 0 and not type(value).__name__.endswith("_gen"):
        # Such as rv_histogram(...), which is one distribution and has no parameters to be given.
        value = value()
    if is_from_scipy(value) and not callable(value):
        return _from_scipy(name, value)
    if callable(value) and describes_distribution(value):
        raise TypeError(f"{name} is a whole family of distributions; call it with its parameters")
    if isinstance(value, dict):
        raise TypeError(
            f"{name} takes no names; give a list of distributions, and unpack the point inside "
            f"the function, as in `{', '.join(map(str, value))} = x`"
        )
    raise TypeError(
        f"{name} must be a gpusim.dist distribution, a frozen scipy.stats one, or a list of them, "
        f"not {value!r}"
    )


def as_scalar_distribution(name: str, value: Any) -> Univariate:
    law = as_distribution(name, value)
    if not isinstance(law, Univariate) or law.shape:
        raise ValueError(f"{name} must be a distribution of one number, not of shape {law.shape}")
    return law


def from_scipy_family(frozen: Any) -> Distribution:
    """Return gpusim's own form of a frozen one-dimensional distribution, or else a table of it."""
    family, settings = type(frozen.dist), parameters_of(frozen)
    known = family.__name__.removesuffix("_gen") if family.__module__.startswith("scipy") else ""
    if known in _FROM_SCIPY:
        return _FROM_SCIPY[known](**settings)
    if known in _COUNTS_FROM_SCIPY and not np.any(settings.pop("loc", 0)):
        return _COUNTS_FROM_SCIPY[known](**settings)
    return tabulated(frozen)


def _from_scipy(name: str, frozen: Any) -> Distribution:
    if (kind := type(frozen).__name__) in _VECTORS_FROM_SCIPY:
        return _VECTORS_FROM_SCIPY[kind](frozen)
    if not is_frozen_univariate(frozen):
        raise TypeError(
            f"{name} is SciPy's {kind}, which is not supported; use a frozen one-dimensional "
            "distribution such as norm(0, 1), or multivariate_normal, dirichlet or multinomial"
        )
    table = from_scipy_family(frozen)
    if isinstance(table, Tabulated) and table.smallest_tail > _TRUSTED_TAIL:
        text = (
            f"SciPy's density for {name} turns to noise in a tail, so probabilities under "
            f"{table.smallest_tail:.1g} are unreliable; pass gs.dist.Tabulated(...) to accept that"
        )
        warn(CodedWarning("unresolved_tail", text))
    return table
