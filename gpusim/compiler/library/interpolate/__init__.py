"""A model sees these stand-ins for the functions, classes and objects of `scipy.interpolate`."""

import types
from collections.abc import Callable
from typing import Any

from ...frontend.namespace import adapt
from ...frontend.stand_ins import adapts
from ...ir.graph import TraceError
from . import base, grids, one_dimension, polynomials, splines

# By the name of an object's class, or of a class that it derives from.
_INTERPOLATORS: dict[str, type[base.TracedInterpolator]] = {
    "interp1d": one_dimension.TracedInterp1d,
    "PPoly": polynomials.TracedPPoly,
    "BSpline": splines.TracedBSpline,
    "UnivariateSpline": splines.TracedUnivariateSpline,
    "RectBivariateSpline": splines.TracedBivariateSpline,
    "SmoothBivariateSpline": splines.TracedBivariateSpline,
    "LSQBivariateSpline": splines.TracedBivariateSpline,
    "RegularGridInterpolator": grids.TracedGridInterpolator,
}
# These build an interpolator from traced values, and take SciPy's own builder first.
_BUILDERS: dict[str, Callable[..., Any]] = {
    "interp1d": one_dimension.interp1d,
    "CubicSpline": polynomials.cubic_spline,
    "BSpline": splines.b_spline,
    "make_interp_spline": splines.make_interp_spline,
    "RegularGridInterpolator": grids.grid_interpolator,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {"splev": splines.splev, "interpn": grids.interpn}


class _InterpolationFunction:
    """This calls one of SciPy's functions or classes, unless an argument is traced."""

    def __init__(self, real: Any) -> None:
        self.real = real

    def __getattr__(self, name: str) -> Any:
        return adapt(getattr(self.real, name))

    def __instancecheck__(self, value: Any) -> bool:
        is_stand_in = isinstance(value, base.TracedInterpolator)
        return isinstance(value.real if is_stand_in else value, self.real)

    def __call__(self, *args: Any, **options: Any) -> Any:
        name = self.real.__name__
        given = [each for each in (*args, *options.values()) if _is_stand_in(each)]
        if not base.is_traced(args, options) and not any(each.tables for each in given):
            options = {key: _real(value) for key, value in options.items()}
            return adapt(self.real(*map(_real, args), **options))
        if name in _FUNCTIONS:
            return _FUNCTIONS[name](*args, **options)
        if name in _BUILDERS:
            return _BUILDERS[name](self.real, *args, **options)
        raise TraceError(
            f"scipy.interpolate's {name} cannot take a value that depends on the point"
        )


def _is_stand_in(value: Any) -> bool:
    return isinstance(value, base.TracedInterpolator)


def _real(value: Any) -> Any:
    return value.real if _is_stand_in(value) else value


def _interpolator(value: Any) -> base.TracedInterpolator | None:
    # A user's own subclass may evaluate in another way.
    if not type(value).__module__.startswith("scipy."):
        return None
    names = [each.__name__ for each in type(value).__mro__ if each.__name__ in _INTERPOLATORS]
    return _INTERPOLATORS[names[0]](value) if names else None


@adapts("scipy.interpolate")
def _stand_in(value: Any) -> Any:
    if isinstance(value, types.MethodType):
        owner = _interpolator(value.__self__)
        if owner is not None and hasattr(type(owner), value.__name__):
            return getattr(owner, value.__name__)
    if isinstance(value, type | types.FunctionType | types.MethodType):
        return _InterpolationFunction(value)
    return _interpolator(value)
