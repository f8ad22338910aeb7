"""SciPy's `rvs` draws from a simulator's generator while that is traced.

It makes the very calls to the generator that SciPy would, so that a sample can be played again to
the user's own function. `_rvs` is the method by which SciPy lets a family define its draws.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ...compiler import (
    INT64,
    LazyVector,
    TraceError,
    as_python,
    as_tracer,
    fail_where,
    holds_tracer,
    in_formula,
)
from .univariate import GENERIC_CLASSES


def is_traced_generator(value: Any) -> bool:
    return isinstance(value, np.random.Generator) and hasattr(value, "__gpusim_reachable__")


def _has_own(family: Any, method: str) -> bool:
    owner = next(kind for kind in type(family).__mro__ if method in vars(kind))
    return owner.__name__ not in GENERIC_CLASSES


def _are_allowed(family: Any, shapes: list[Any]) -> Any:
    """SciPy's default check would branch, and so double the paths of the trace at each call."""
    if _has_own(family, "_argcheck"):
        return np.all(family._argcheck(*shapes))
    return functools.reduce(operator.and_, (np.all(each > 0) for each in shapes), np.True_)


def univariate_variates(
    family: Any, args: tuple, options: dict[str, Any], quantile: Callable[..., Any]
) -> Any:
    """Return `family.rvs(*args, **options)`. `quantile` takes a share and the shape parameters."""
    is_discrete, names = hasattr(family, "pmf"), (family.shapes or "").replace(",", " ").split()
    order = [*names, "loc", *["scale"] * (not is_discrete), "size"]
    given = dict(zip(order, args, strict=False)) | options
    rng, size = given.pop("random_state"), given.pop("size", None)
    loc, scale = given.pop("loc", 0), given.pop("scale", 1)
    if len(args) > len(order) or given.keys() != set(names):
        raise TraceError(f"rvs of scipy.stats.{family.name} is not supported with these arguments")
    shapes: list[Any] = [
        each if holds_tracer(each) else np.asarray(each) for each in map(given.get, names)
    ]
    if size is None:
        size = np.broadcast_shapes(*map(np.shape, (*shapes, loc, scale)))
    size = size if isinstance(size, tuple) else (size,)
    # With a scale of 0 SciPy draws nothing, which a kernel's record could not show.
    with in_formula():
        fail_where(~(_are_allowed(family, shapes) & np.all(np.greater(scale, 0))), None)
    if _has_own(family, "_rvs"):
        with in_formula():
            draws = family._rvs(*shapes, size=size, random_state=rng)
    elif isinstance(shares := rng.uniform(size=size), LazyVector):
        draws = LazyVector.of(shares.size, lambda _, share: quantile(share, *shapes), shares)
    else:
        draws = quantile(shares, *shapes)
    if not holds_tracer(draws):
        raise TraceError(f"rvs of scipy.stats.{family.name} is not supported")
    draws = draws * scale + loc
    if isinstance(draws, LazyVector):
        return draws.astype(INT64) if is_discrete else draws
    return as_python(as_tracer(draws).astype(INT64)) if is_discrete else draws


# The generator's method for each family of vectors, and the names of that family's parameters.
_VECTOR_METHODS = {
    "multivariate_normal": ("mean", "cov"),
    "dirichlet": ("alpha",),
    "multinomial": ("n", "p"),
}


def vector_variates(name: str, args: tuple, options: dict[str, Any]) -> Any:
    if name not in _VECTOR_METHODS:
        raise TraceError(f"rvs of scipy.stats.{name} is not supported")
    given = (
        dict(zip((*_VECTOR_METHODS[name], "size", "random_state"), args, strict=False)) | options
    )
    parameters = [given[each] for each in _VECTOR_METHODS[name]]
    size = given.get("size", None if name == "multinomial" else 1)
    draws = getattr(given["random_state"], name)(*parameters, size)
    return draws.squeeze()[()] if name == "multivariate_normal" else draws
