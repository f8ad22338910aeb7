"""What every distribution provides."""

import abc
from typing import Any, ClassVar, Self

import numpy as np

from ..engine import checks
from ..engine.streams import Stream
from ..trace.function import TracedFunction
from ..trace.graph import Shape
from ..trace.tracer import Array, as_tracer, holds_tracer

# A distribution must span this many floats, or rounding shows in its moments.
_FEWEST_SPACINGS = 256


class Distribution(abc.ABC):
    """The base of gpusim's own distributions, for `isinstance`. It is not meant to be extended."""

    # The shape of one draw.
    shape: Shape
    is_discrete = False
    _discrete_parts = False
    _parameter_names: ClassVar[tuple[str, ...]] = ()

    def logpdf(self, x: Any) -> Array:
        """The log of the density, for plain arrays or inside a model."""
        with np.errstate(all="ignore"):
            return self._logpdf(as_tracer(x) if holds_tracer(x) else np.asarray(x, float))[()]

    @abc.abstractmethod
    def _logpdf(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _draw(self, stream: Stream) -> Array: ...

    def _joint_logpdf(self, x: Array) -> Array:
        """The log-density of one whole draw."""
        return np.sum(self._logpdf(x))

    def _draw_with_logpdf(self, stream: Stream) -> tuple[Array, Array]:
        """The same draw as `_draw` gives, with its joint log-density."""
        x = self._draw(stream)
        return x, TracedFunction.of(self._joint_logpdf, self.shape)(x)

    def __repr__(self) -> str:
        shown = (f"{name}={_show(getattr(self, name))}" for name in self._parameter_names)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _check_resolved(self, location: Any, spread: Any, dtype: np.dtype) -> None:
        info = np.finfo(dtype)
        spacing = np.maximum(np.abs(location) * float(info.eps), float(info.smallest_normal))
        too_narrow = (spread > 0) & (spread < _FEWEST_SPACINGS * spacing)
        if np.any(too_narrow | (np.abs(location) + spread > float(info.max) / _FEWEST_SPACINGS)):
            cure = "shift or rescale it" + ("" if dtype == np.float64 else ", or use dtype=float64")
            raise ValueError(f"{dtype} cannot resolve the draws of {self!r}; {cure}")


class Univariate(Distribution):
    """A distribution of one number. Arrays of parameters give that many independent components."""

    def _set_parameters(self, **given: Any) -> None:
        values = {name: checks.finite_array(name, value) for name, value in given.items()}
        try:
            self.shape = np.broadcast_shapes(*(value.shape for value in values.values()))
        except ValueError:
            shapes = " and ".join(f"{name} {value.shape}" for name, value in values.items())
            raise ValueError(f"the shapes of {shapes} do not broadcast together") from None
        vars(self).update(values)

    @classmethod
    def _stack(cls, members: list[Self]) -> Self:
        """One distribution whose components are those of all the members, in order."""
        flat = {
            name: np.concatenate([np.broadcast_to(getattr(m, name), m.shape).ravel() for m in members])
            for name in cls._parameter_names
        }
        return cls(**flat)


def require(condition: Array, message: str) -> None:
    """Traced parameters cannot be checked: a bad one gives a density of NaN."""
    if not holds_tracer(condition) and not np.all(condition):
        raise ValueError(message)


def _show(value: Array) -> str:
    if holds_tracer(value):
        return repr(value)
    return " ".join(np.array2string(np.asarray(value), separator=", ", threshold=12).split())
