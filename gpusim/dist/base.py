"""Every distribution provides these operations."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import (
    Array,
    Shape,
    TracedFunction,
    TraceError,
    Tree,
    as_tracer,
    fail_where,
    holds_tracer,
)
from ..engine.model import CompiledModel
from ..engine.random import Stream
from ..engine.storage.identity import RecordsArguments
from .masked import over_selections, with_mask

# A distribution must span this many floats, or rounding shows in its moments.
_FEWEST_SPACINGS = 256


class MassAtBound(NamedTuple):
    """These draws, which floats cannot tell from an end of the support, are put next to it."""

    # Its place in a flattened draw.
    element: int
    mass: float
    drawn: float
    end: float


# This gives any distribution's draw, always from the same random numbers.
Drawing = Callable[["Distribution"], Array]


class PathSteps(Protocol):
    """A draw that is the path of a Markov process can be made one time after another."""

    count: int
    # Whether the path's first row is its start, which otherwise it leaves out.
    shows_start: bool
    # This is 1 or -1 for each element of a row that is a running maximum or minimum, and else 0.
    trends: np.ndarray

    @property
    def has_many_chances(self) -> bool:
        """Return whether it forgets where it was many times over, so may peak at any time."""

    def start(self, stream: Stream) -> Tree: ...

    def advance(self, state: Tree, interval: Array, stream: Stream) -> Tree: ...

    def value(self, state: Tree) -> Array:
        """Return the path's row in this state."""

    def is_sound(self, value: Array) -> Array: ...


class Distribution(RecordsArguments, abc.ABC):
    """This is the base of gpusim's own distributions, for `isinstance`.

    It is not meant to be extended.

    Attributes:
        shape: The shape of one draw.
        is_discrete: Whether its draws are integers.
    """

    shape: Shape
    is_discrete = False
    _parameter_names: tuple[str, ...] = ()
    # How many of the last axes of an argument of `logpdf` make one value.
    _axes_of_one_value = 1
    # Whether traced parameters are valid. Plain ones are checked at once.
    _is_valid: Array | np.bool_ | None = None
    # Whether a list may join its draws to others. `_guarded` could not find them there.
    _can_be_joined = True
    # Reasons to doubt any estimate from its draws.
    _warnings: tuple[CodedWarning, ...] = ()

    def logpdf(self, x: Any) -> Array:
        """Return the log-density, or the log-probability if discrete, inside a model too."""
        return self._outside_mask(self._checked_logpdf, x)

    def logpmf(self, k: Any) -> Array:
        """Return the `logpdf` of a discrete distribution, under SciPy's name for it."""
        if not self.is_discrete:
            raise TypeError(f"{type(self).__name__} is continuous; use logpdf")
        return self.logpdf(k)

    def _checked_logpdf(self, x: Any) -> Array:
        with np.errstate(all="ignore"):
            return self._where_valid(self._logpdf(as_floats(x)))[()]

    def _outside_mask(self, method: Callable[..., Array], x: Any, **options: bool) -> Array:
        """Return `method(x)`, masked wherever `x` is. A vector with a masked entry is masked."""
        if not isinstance(x, np.ma.MaskedArray):
            if self.shape or self._axes_of_one_value:
                return method(x, **options)
            return over_selections(functools.partial(method, **options), x)
        mask = np.ma.getmaskarray(x).any(axis=tuple(range(-self._axes_of_one_value, 0)))
        return with_mask(method(_without_gaps(x), **options), mask)

    @abc.abstractmethod
    def _logpdf(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _draw(self, stream: Stream) -> Array:
        """Return one draw, in the stream's type of float even if it is a whole number."""

    @property
    def _score_count(self) -> int:
        """Return how many independent standard normal scores make one draw."""
        return math.prod(self.shape)

    def _from_scores(self, scores: Array) -> Array:
        """Return one draw as a function of scores, or raise `TraceError` if there is none."""
        raise TraceError(f"{type(self).__name__} has none")

    def _mirrored_draws(self, stream: Stream) -> tuple[Array, Array]:
        """Return two draws whose scores are opposite."""
        scores = stream.normal((self._score_count,))
        return self._from_scores(scores), self._from_scores(-scores)

    def _check_draws(self, draws: np.ndarray) -> None:
        """Raise if one of these plain draws, which are in rows, went wrong in the making."""
        return

    @property
    def _steps(self) -> PathSteps | None:
        return None

    def _is_sound(self, x: Array) -> Array | bool:
        """Return whether `_check_draws` would pass this traced draw."""
        return True

    def _guarded(self, model: CompiledModel) -> CompiledModel:
        """Return the model, failing also at each draw that `_check_draws` would refuse."""
        return model

    @property
    def _has_jumps(self) -> bool:
        """Return whether `_from_scores` is discontinuous."""
        return bool(self._discrete_parts.any())

    def _jumps(self, count: int) -> np.ndarray:
        """Return a row for each score, of the places where it changes a discrete input of its own.

        A row has up to `count` on each side of the median, and NaN for the rest.
        """
        return np.full((self._score_count, 2 * count), np.nan)

    def _unresolved_mass(self, dtype: np.dtype) -> float:
        """Return the probability of the scores too far out for `_from_scores` to be right."""
        return 0.0

    def _joint_logpdf(self, x: Array) -> Array:
        """Return the log-density of one whole draw."""
        return np.sum(self.logpdf(x))

    def _draw_with_logpdf(self, stream: Stream) -> tuple[Array, Array]:
        """Return the same draw as `_draw` gives, with its joint log-density."""
        x = self._draw(stream)
        return x, TracedFunction.of(self._joint_logpdf, self.shape)(x)

    @property
    def _discrete_parts(self) -> np.ndarray:
        """Return for each element of a draw, whether it is discrete."""
        return np.full(self.shape, self.is_discrete)

    @property
    def _dimension(self) -> int:
        """Return the dimension of the support. Densities of unlike dimension have no ratio."""
        return math.prod(self.shape)

    def _masses_at_bounds(self, dtype: np.dtype) -> list[MassAtBound]:
        return []

    @property
    def _density_jumps(self) -> np.ndarray | None:
        """Return all the places where the density may jump, or None if they are not known."""
        return None

    @property
    def _has_smooth_density(self) -> bool:
        """Return whether the density has no kink between those places, nor has any member's."""
        parts = (getattr(self, name) for name in self._parameter_names)
        members = (each for part in parts if isinstance(part, list) for each in part)
        return all(member._has_smooth_density for member in members)

    def _has_density_ratio(self, other: "Distribution") -> bool:
        own, others = self._density_jumps, other._density_jumps
        return own is not None and others is not None and np.array_equal(own, others)

    def _held_draw(self, other: "Distribution", draw: Drawing) -> Array:
        return draw(self)

    def _log_ratio(self, other: "Distribution", draw: Drawing) -> Array:
        x = draw(self)
        return other._joint_logpdf(x) - self._joint_logpdf(x)

    def _can_match_draw(self, other: "Distribution") -> bool:
        return False

    def _matched_draw(self, anchor: "Distribution", other: "Distribution", draw: Drawing) -> Array:
        raise TraceError(f"the random numbers behind a draw of {type(self).__name__} are not known")

    def __repr__(self) -> str:
        shown = (f"{name}={_show(getattr(self, name))}" for name in self._parameter_names)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _require(self, condition: Array, message: str) -> None:
        """Bad traced parameters make a model fail, and give draws and densities of NaN."""
        if holds_tracer(condition):
            fail_where(~condition.all(), ValueError(message))
            self._is_valid = (
                condition.all() if self._is_valid is None else self._is_valid & condition.all()
            )
        elif not np.all(condition):
            raise ValueError(message)

    def _require_positive(self, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            # To print an array takes far longer than to check it.
            if holds_tracer(value) or not np.all(value > 0):
                self._require(value > 0, f"{name} must be positive, not {_show(value)}")

    def _where_valid(self, value: Array) -> Array:
        return value if self._is_valid is None else np.where(self._is_valid, value, np.nan)

    def _check_resolved(self, location: Any, spread: Any, dtype: np.dtype) -> None:
        if holds_tracer((location, spread)):
            return
        info = np.finfo(dtype)
        spacing = np.maximum(np.abs(location) * float(info.eps), float(info.smallest_normal))
        too_narrow = (spread > 0) & (spread < _FEWEST_SPACINGS * spacing)
        largest = 1 / float(info.eps) if self.is_discrete else float(info.max) / _FEWEST_SPACINGS
        if np.any((too_narrow & (not self.is_discrete)) | (np.abs(location) + spread > largest)):
            cure = "shift or rescale it" + ("" if dtype == np.float64 else ", or use dtype=float64")
            raise ValueError(f"{dtype} cannot resolve the draws of {self!r}; {cure}")

    def _until_accepted(
        self, stream: Stream, shape: Shape, attempt: Callable[[Stream], tuple[Array, Array]]
    ) -> Array:
        """Draw each element by rejection sampling. `attempt` gives candidates, and which to reject.

        A NaN must not count as a rejection, or a kernel would never end.
        """

        def again(inner: Stream, state: tuple[Array, Array]) -> tuple[Array, Array]:
            candidates, is_rejected = attempt(inner)
            is_open = state[1] & is_rejected
            if self._is_valid is not None:
                is_open = is_open & self._is_valid
            return np.where(state[1], candidates, state[0]), is_open

        start = (*in_precision(stream, np.zeros(shape)), np.ones(shape, bool))
        return stream.masked_loop(lambda state: state[1].any(), again, start)[0]


class KernelView:
    """Methods use a distribution through this view, which lists all that they may rely on.

    These operations are not attributes of the distribution itself, since they are not public.
    """

    def __init__(self, distribution: Distribution) -> None:
        self._distribution = distribution

    @property
    def score_count(self) -> int:
        """Return how many independent standard normal scores make one draw."""
        return self._distribution._score_count

    @property
    def dimension(self) -> int:
        """Return the dimension of the set that the draws fill."""
        return self._distribution._dimension

    @property
    def discrete_parts(self) -> np.ndarray:
        """Return whether each element of a draw is discrete."""
        return self._distribution._discrete_parts

    @property
    def has_jumps(self) -> bool:
        """Return whether `from_scores` is discontinuous."""
        return self._distribution._has_jumps

    @property
    def warnings(self) -> tuple[CodedWarning, ...]:
        """Return the reasons to doubt any estimate from its draws."""
        return self._distribution._warnings

    @property
    def steps(self) -> PathSteps | None:
        """Return how to make a draw step by step, if it is a path."""
        return self._distribution._steps

    def jumps(self, count: int) -> np.ndarray:
        """Return where each score changes a discrete input of its own: so many a side, or NaN."""
        return self._distribution._jumps(count)

    def draw(self, stream: Stream) -> Array:
        """Return one draw, in the stream's type of float even if it is a whole number."""
        return self._distribution._draw(stream)

    def draw_with_logpdf(self, stream: Stream) -> tuple[Array, Array]:
        """Return the same draw as `draw` does, with its joint log-density."""
        return self._distribution._draw_with_logpdf(stream)

    def mirrored_draws(self, stream: Stream) -> tuple[Array, Array]:
        """Return two draws whose normal scores are opposite."""
        return self._distribution._mirrored_draws(stream)

    def from_scores(self, scores: Array) -> Array:
        """Return the draw at these normal scores, or raise `TraceError` if there is none."""
        return self._distribution._from_scores(scores)

    def joint_logpdf(self, x: Array) -> Array:
        """Return the log-density of one whole draw."""
        return self._distribution._joint_logpdf(x)

    @property
    def has_smooth_density(self) -> bool:
        """Return whether its density has no kink, inside its support."""
        return self._distribution._has_smooth_density

    def has_density_ratio(self, other: Distribution) -> bool:
        """Return whether another of its kind has a smooth density against it, on one support."""
        return self._distribution._has_density_ratio(other)

    def held_draw(self, other: Distribution, draw: Drawing) -> Array:
        """Return its own draw, with the other's value for any part that is not random."""
        return self._distribution._held_draw(other, draw)

    def log_ratio(self, other: Distribution, draw: Drawing) -> Array:
        """Return the log of the other's density over its own, at that draw."""
        return self._distribution._log_ratio(other, draw)

    def can_match_draw(self, other: Distribution) -> bool:
        """Return whether `matched_draw` can take the other as its anchor."""
        return self._distribution._can_match_draw(other)

    def matched_draw(self, anchor: Distribution, other: Distribution, draw: Drawing) -> Array:
        """Return the other's draw from the random numbers at which the anchor's is the held one."""
        return self._distribution._matched_draw(anchor, other, draw)

    def check_draws(self, draws: np.ndarray) -> None:
        """Raise an error if one of these rows of plain draws went wrong in the making."""
        self._distribution._check_draws(draws)

    def is_sound(self, x: Array) -> Array | bool:
        """Return whether `check_draws` would pass this traced draw."""
        return self._distribution._is_sound(x)

    def guarded(self, model: CompiledModel) -> CompiledModel:
        """Return the model, made to fail also at each draw that `check_draws` would refuse."""
        return self._distribution._guarded(model)

    def unresolved_mass(self, dtype: np.dtype) -> float:
        """Return the probability of the scores too far out for `from_scores` to be right."""
        return self._distribution._unresolved_mass(dtype)

    def masses_at_bounds(self, dtype: np.dtype) -> list[MassAtBound]:
        """Return the draws that floats cannot tell from an end of the support."""
        return self._distribution._masses_at_bounds(dtype)


def joined_density_jumps(members: Sequence[Distribution]) -> np.ndarray | None:
    """Return the places where any of their densities may jump, or None if some are not known."""
    known = [edges for member in members if (edges := member._density_jumps) is not None]
    return np.concatenate(known) if len(known) == len(members) else None


def _without_gaps(x: np.ma.MaskedArray) -> np.ndarray:
    """Return the data with a real value under the mask, where a user's function may be applied."""
    return np.asarray(x.filled(x.compressed()[0] if x.count() else 0))


def as_floats(x: Any) -> Array:
    if not holds_tracer(x):
        return np.asarray(x, float)
    return as_tracer(x) if as_tracer(x).dtype.kind == "f" else as_tracer(x).astype(float)


def in_precision(stream: Stream, *values: Any) -> list[Array]:
    """Return parameters traced in the stream's type, so that nothing built on them is wider."""
    return [as_tracer(np.asarray(v) if np.isscalar(v) else v).astype(stream.dtype) for v in values]


def _show(value: Array) -> str:
    if not isinstance(value, np.ndarray | np.generic):
        return repr(value)
    return " ".join(np.array2string(np.asarray(value), separator=", ", threshold=12).split())
