"""A stand-in passes each call to SciPy, unless a parameter or an argument is traced."""

import types
from collections.abc import Callable
from typing import Any

import numpy as np

from ...compiler import TraceError, adapt, adapts, holds_tracer, in_formula
from ..convert import as_scalar_distribution
from ..masked import over_selections
from ..tabulated import ScipyStandIn
from . import multivariate
from .univariate import ScipyUnivariate, form_of
from .variates import is_traced_generator, univariate_variates, vector_variates

# Each method that can be traced, with the name of its own argument if it has one.
_CONTINUOUS_METHODS = {
    **dict.fromkeys(["pdf", "logpdf", "cdf", "logcdf", "sf", "logsf"], "x"),
    **dict.fromkeys(["ppf", "isf"], "q"),
    **dict.fromkeys(["mean", "median", "std", "var", "support"]),
    "interval": "confidence",
}
_DISCRETE_METHODS = _CONTINUOUS_METHODS | dict.fromkeys(
    ["pmf", "logpmf", "cdf", "logcdf", "sf", "logsf"], "k"
)
_VECTOR_METHODS: dict[str, str | None] = dict.fromkeys(["pdf", "logpdf", "pmf", "logpmf"], "x")
# The traced form of each family of vectors, and the attributes that hold a frozen one's parameters.
_VECTORS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "multivariate_normal": (
        multivariate.ScipyMultivariateNormal,
        ("mean", "cov_object", "allow_singular"),
    ),
    "multivariate_t": (multivariate.ScipyMultivariateT, ("loc", "shape", "df", "allow_singular")),
    "dirichlet": (multivariate.ScipyDirichlet, ("alpha",)),
    "multinomial": (multivariate.ScipyMultinomial, ("n", "p")),
}


def _is_traced(args: tuple, options: dict[str, Any]) -> bool:
    return holds_tracer((args, tuple(options.values())))


def _is_univariate(family: Any) -> bool:
    return hasattr(family, "shapes") and hasattr(family, "badvalue")


def _name_of(family: Any) -> str:
    if _is_univariate(family):
        return str(family.name)
    return type(family).__name__.removesuffix("_gen").removesuffix("_frozen")


def _traced_member(family: Any, args: tuple, options: dict[str, Any]) -> Any:
    """Return the traced form of the family's member with these parameters."""
    name = _name_of(family)
    with np.errstate(all="ignore"), in_formula():
        if _is_univariate(family) and (form := form_of(family)) is not None:
            return ScipyUnivariate(family, form, *args, **options)
        if not _is_univariate(family) and name in _VECTORS:
            return _VECTORS[name][0](*args, **options)
    raise TraceError(f"the distribution {name} of scipy.stats is not supported")


def _split_arguments(
    family: Any, name: str, args: tuple, options: dict[str, Any]
) -> tuple[tuple, tuple, dict[str, Any]]:
    """Return a method's own argument, if it has one, and then the positional and named others."""
    methods = _DISCRETE_METHODS if hasattr(family, "pmf") else _CONTINUOUS_METHODS
    methods = methods if _is_univariate(family) else _VECTOR_METHODS
    if name not in methods:
        raise TraceError(f"the method {name} of scipy.stats.{_name_of(family)} is not supported")
    if (own_name := methods[name]) is None:
        return (), args, options
    if args:
        return args[:1], args[1:], options
    return (options[own_name],), (), {key: v for key, v in options.items() if key != own_name}


def _only_argument(family: Any, name: str, args: tuple, options: dict[str, Any]) -> tuple:
    own, *others = _split_arguments(family, name, args, options)
    if any(others):
        raise TraceError(f"{name} of a frozen distribution takes no further arguments")
    return own


def _result(member: Any, name: str, own: tuple) -> Any:
    with np.errstate(all="ignore"), in_formula():
        result = getattr(member, name)(*own)
    # A result may be the very array that was passed in, which the model could then change.
    return result if isinstance(result, tuple) else adapt(result.copy()[()])


def _call(family: Any, name: str, own: tuple, parameters: tuple, named: dict[str, Any]) -> Any:
    def on_elements(*values: Any) -> Any:
        first_named = len(own) + len(parameters)
        options = dict(zip(named, values[first_named:], strict=True))
        member = _traced_member(family, values[len(own) : first_named], options)
        return _result(member, name, values[: len(own)])

    values = (*own, *parameters, *named.values())
    return over_selections(on_elements, *values) if _is_univariate(family) else on_elements(*values)


def _is_draw(name: str, args: tuple, options: dict[str, Any]) -> bool:
    return name == "rvs" and any(map(is_traced_generator, (*args, *options.values())))


def _variates(family: Any, args: tuple, options: dict[str, Any]) -> Any:
    if not _is_univariate(family):
        return vector_variates(_name_of(family), args, options)

    def quantile(share: Any, *shapes: Any) -> Any:
        if form_of(family) is not None or holds_tracer(shapes):
            return _call(family, "ppf", (share,), shapes, {})
        with np.errstate(all="ignore"), in_formula():
            return as_scalar_distribution("the distribution", family(*shapes)).ppf(share)

    return univariate_variates(family, args, options, quantile)


def _frozen_variates(
    family: Any, parameters: tuple, named: dict, args: tuple, options: dict
) -> Any:
    own = dict(zip(("size", "random_state"), args, strict=False))
    return _variates(family, parameters, named | own | options)


class _Forwarding(ScipyStandIn):
    """This passes for SciPy's own object, in comparisons and in `isinstance` too."""

    def __getattr__(self, name: str) -> Any:
        if name == "real":
            raise AttributeError(name)
        value = getattr(self.real, name)
        if not isinstance(value, types.MethodType):
            return adapt(value)

        def method(*args: Any, **options: Any) -> Any:
            if _is_traced(args, options) or _is_draw(name, args, options):
                return self.call_traced(name, args, options)
            return adapt(value(*args, **options))

        return method

    def call_traced(self, name: str, args: tuple, options: dict[str, Any]) -> Any:
        raise NotImplementedError

    def __setattr__(self, name: str, value: Any) -> None:
        raise TraceError("it changes a distribution of scipy.stats; make a new one instead")

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self.real)

    def __eq__(self, other: object) -> bool:
        return self.real is getattr(other, "real", other)

    def __hash__(self) -> int:
        return hash(self.real)

    def __repr__(self) -> str:
        return repr(self.real)


class _FamilyStandIn(_Forwarding):
    """This stands for an object such as `scipy.stats.norm`."""

    def __call__(self, *args: Any, **options: Any) -> Any:
        if _is_traced(args, options):
            return _FrozenWhileTraced(self.real, args, options)
        return adapt(self.real(*args, **options))

    def call_traced(self, name: str, args: tuple, options: dict[str, Any]) -> Any:
        if _is_draw(name, args, options):
            return _variates(self.real, args, options)
        own, parameters, named = _split_arguments(self.real, name, args, options)
        if name == "logpdf" and _name_of(self.real) == "multivariate_t":
            # This one method always allows a singular matrix.
            named = dict(**named, allow_singular=None)
        return _call(self.real, name, own, parameters, named)


class _FrozenStandIn(_Forwarding):
    """This stands for a distribution that was frozen with plain parameters."""

    def call_traced(self, name: str, args: tuple, options: dict[str, Any]) -> Any:
        frozen = self.real
        if hasattr(frozen, "kwds"):
            family, parameters, named = frozen.dist, frozen.args, frozen.kwds
        else:
            attributes = _VECTORS.get(_name_of(frozen), (None, ()))[1]
            # Older versions of SciPy do not keep `allow_singular`.
            parameters = tuple(getattr(frozen, each, None) for each in attributes)
            family, named = frozen, {}
        if _is_draw(name, args, options):
            is_normal = _name_of(family) == "multivariate_normal"
            parameters = (frozen.mean, frozen.cov) if is_normal else parameters
            return _frozen_variates(family, parameters, named, args, options)
        return _call(family, name, _only_argument(family, name, args, options), parameters, named)


class _FrozenWhileTraced(ScipyStandIn):
    """This is what a family gives when it is called with parameters that are traced."""

    def __init__(self, family: Any, args: tuple, options: dict[str, Any]) -> None:
        self._family, self._member, self._parameters = family, None, (args, options)
        # SciPy checks and factorises a vector's parameters at once, and reads others at each call.
        if _is_univariate(family):
            self.dist, self.args, self.kwds = _FamilyStandIn(family), args, options
        else:
            self._member = _traced_member(family, args, options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "real":
            # SciPy keeps the parameters unread, so this can become one of gs.dist to be drawn from.
            return self._family(*self._parameters[0], **self._parameters[1])
        is_moment = name in ("mean", "cov") and self._member is not None
        if is_moment or not callable(getattr(self._family, name, None)):
            raise TraceError(f"the attribute {name} of a frozen distribution is not supported")

        def method(*args: Any, **options: Any) -> Any:
            if _is_draw(name, args, options):
                return _frozen_variates(self._family, *self._parameters, args, options)
            own = _only_argument(self._family, name, args, options)
            if self._member is None:
                return _call(self._family, name, own, self.args, self.kwds)
            return _result(self._member, name, own)

        return method


@adapts("scipy.stats")
def _stand_in(value: Any) -> Any:
    if isinstance(value, types.MethodType):
        owner = _stand_in(value.__self__)
        name = value.__func__.__name__
        return owner if owner is None or name == "__call__" else getattr(owner, name)
    kinds = {kind.__name__ for kind in type(value).__mro__}
    if kinds & {"rv_generic", "multi_rv_generic"}:
        return _FamilyStandIn(value)
    return _FrozenStandIn(value) if kinds & {"rv_frozen", "multi_rv_frozen"} else None
