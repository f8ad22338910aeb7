"""These stand for the result of `solve_ivp`, whose own steps differ in number from lane to lane."""

from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from ...frontend.failures import fail_where
from ...frontend.python_numbers import as_python
from ...frontend.tracer import Array
from ...ir.graph import TraceError
from .callbacks import SolverMessage


def _refuse_steps(*_: Any, **__: Any) -> NoReturn:
    raise TraceError(
        "without t_eval, only the first, last, least and greatest values of solve_ivp's solution "
        "are kept; give t_eval"
    )


class OdeSteps:
    """This stands for an array with an axis over the steps, of which a lane keeps four values."""

    def __init__(
        self, first: Array, last: Array, least: Array, greatest: Array, *, is_by_row: bool = False
    ) -> None:
        self._kept = (first, last, least, greatest)
        # Whether the steps lie along the first axis, and not the last.
        self._is_by_row = is_by_row or not first.ndim

    @property
    def T(self) -> "OdeSteps":
        return OdeSteps(*self._kept, is_by_row=not self._is_by_row)

    def __getitem__(self, key: Any) -> Any:
        parts, ndim = list(key) if isinstance(key, tuple) else [key], self._kept[0].ndim + 1
        if parts and parts[0] is Ellipsis:
            parts = [*[slice(None)] * (ndim + 1 - len(parts)), *parts[1:]]
        if len(parts) > ndim or any(part is None or part is Ellipsis for part in parts):
            _refuse_steps()
        parts += [slice(None)] * (ndim - len(parts))
        step = parts.pop(0 if self._is_by_row else -1)
        if isinstance(step, int | np.integer) and step in (0, -1):
            return self._kept[-step][tuple(parts)].copy()
        if not isinstance(step, slice) or step != slice(None) or np.ndim(*parts or [0]) > 1:
            _refuse_steps()
        return OdeSteps(*(each[tuple(parts)] for each in self._kept), is_by_row=self._is_by_row)

    def __iter__(self) -> Iterator[Any]:
        if self._is_by_row:
            _refuse_steps()
        return (self[row] for row in range(len(self._kept[0])))

    def min(self, axis: int | None = None, out: None = None) -> Array:
        return self._kept[2].min() if axis is None else self._along_steps(self._kept[2], axis, out)

    def max(self, axis: int | None = None, out: None = None) -> Array:
        return self._kept[3].max() if axis is None else self._along_steps(self._kept[3], axis, out)

    def _along_steps(self, extreme: Array, axis: int, out: None) -> Array:
        if out is not None or axis % (extreme.ndim + 1) != (0 if self._is_by_row else 1):
            _refuse_steps()
        return extreme.copy()

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        _refuse_steps()


for _name in "array len bool eq ne lt le gt ge neg abs setitem".split():  # noqa: SIM905
    setattr(OdeSteps, f"__{_name}__", _refuse_steps)
for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    setattr(OdeSteps, f"__{_name}__", _refuse_steps)
    setattr(OdeSteps, f"__r{_name}__", _refuse_steps)


class TracedOdeResult:
    t_events = y_events = None
    message = SolverMessage("<the solver's message>")

    def __init__(
        self, t: Any, y: Any, has_failed: Array, interpolant: Callable[[Any], Array] | None
    ) -> None:
        self._t, self._y, self._has_failed, self._interpolant = t, y, has_failed, interpolant

    @property
    def success(self) -> Array:
        return as_python(~self._has_failed)

    @property
    def status(self) -> Array:
        return as_python(np.where(self._has_failed, -1, 0))

    @property
    def t(self) -> Any:
        return self._unless_cut_short(self._t)

    @property
    def y(self) -> Any:
        return self._unless_cut_short(self._y)

    @property
    def sol(self) -> Callable[[Any], Array] | None:
        return None if self._interpolant is None else self._interpolated

    def _interpolated(self, t: Any) -> Array:
        assert self._interpolant is not None
        fail_where(self._has_failed, None)
        return self._interpolant(t)

    def _unless_cut_short(self, array: Any) -> Any:
        """After a failure SciPy's arrays are shorter, which matters only if they are read."""
        if not isinstance(array, OdeSteps):
            fail_where(self._has_failed, None)
        return array

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        raise TraceError(f"the {name} of solve_ivp's result is not supported")
