"""These are SciPy's functions that find a root of one variable, with its options and its errors."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from ...autodiff import differentiate, variable
from ...frontend.capture import in_formula
from ...frontend.failures import TraceBlock, fail_where, inside, pass_on
from ...frontend.namespace import adapt
from ...frontend.python_numbers import as_python
from ...frontend.tracer import Array, as_node, traced_as
from ...ir.graph import BOOL, INT32, Shape, TraceError
from ..ufuncs import with_pullback, without_gradient
from . import elementwise_roots, roots
from .callbacks import Callback, SolverMessage, Subgraph, floats, machine_epsilon, number

_LEAST_RTOL = 4 * np.finfo(float).eps


class TracedRootResults:
    flag = SolverMessage("<the solver's flag>")

    def __init__(self, root: Array, has_converged: Array) -> None:
        self.root, self.converged = root, as_python(has_converged)

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        raise TraceError(f"a root's result has a traced root and converged, but no {name}")


def _of_one_number(
    function: Any, args: Sequence[Any], shape: Shape = (), *, takes_python_floats: bool = False
) -> roots.Function:
    """The function is given the number in this shape."""
    callback = Callback(function, args, takes_python_floats=takes_python_floats)
    return lambda x: number(callback(x.reshape(shape)))


def _of_each_element(function: Any, args: Sequence[Any]) -> roots.Function:
    callback = Callback(function, args)

    def apply(x: Array) -> Array:
        if (result := callback(x)).shape != x.shape:
            raise TraceError(f"newton's function takes shape {x.shape} to shape {result.shape}")
        return result

    return apply


def _as_tuple(args: Any) -> tuple:
    return args if isinstance(args, tuple) else (args,)


def _tolerances(absolute: Any, relative: Any, maxiter: int) -> roots.Tolerances:
    if not 0 < operator.index(maxiter) < 2**31:
        raise TraceError(f"maxiter must be positive and fit in 32 bits, and is {maxiter}")
    fail_where(absolute <= 0, ValueError("the absolute tolerance is too small"))
    return roots.Tolerances(number(absolute), number(relative), traced_as(maxiter, INT32))


def _implicit_derivative(f: roots.Function, shape: Shape = ()) -> roots.Function:
    """Return what gives a root its derivative by the implicit function theorem.

    This comes before the search. Whatever `f` stores for the model to read afterwards is then from
    inside the search's loop, and is refused for that.
    """
    residual, surroundings = Subgraph.of(f, shape)
    if shape and not residual.is_elementwise:
        raise TraceError("from several starting points, newton needs an element-wise function")
    is_varying = [
        each.dtype.kind == "f" and as_node(each).op != "constant" for each in surroundings
    ]
    rule = functools.partial(_cotangents_of_root, residual, is_varying)
    return lambda root: with_pullback(without_gradient(root), surroundings, rule)


def _cotangents_of_root(
    residual: Subgraph, is_varying: list[bool], cotangent: Array, root: Array, *surroundings: Array
) -> list[Array | None]:
    """The root and whatever varies are joined, so that one backward pass gives all the slopes."""
    varying = [each for each, varies in zip(surroundings, is_varying, strict=True) if varies]

    def parts(vector: Array, others: Sequence[Any]) -> list[Any]:
        pieces = iter(
            np.split(vector[root.size :], np.cumsum([each.size for each in varying], dtype=int))
        )
        described = zip(surroundings, is_varying, others, strict=True)
        return [
            next(pieces).reshape(s.shape) if varies else other for s, varies, other in described
        ]

    def traced_again() -> tuple[Array, Array]:
        vector = variable(np.concatenate([each.reshape(-1) for each in (root, *varying)]))
        x = vector[: root.size].reshape(root.shape)
        return vector, residual(x, *parts(vector, surroundings))

    joined, values = traced_again()
    _, slopes = differentiate(values.sum(), joined)
    weights = -cotangent / slopes[: root.size].reshape(root.shape)
    # A root that the model does not use may have no slope at all.
    weights = np.where(np.isnan(weights) & (cotangent == 0), 0, weights)
    if root.ndim:
        # A second copy, since the weights depend on the first and are to be held fixed.
        again, values = traced_again()
        _, products = differentiate(np.where(weights == 0, 0, weights * values).sum(), again)
    else:
        products = weights * slopes
        products = np.where(np.isnan(products) & ((weights == 0) | (slopes == 0)), 0, products)
    return parts(products, [None] * len(surroundings))


def _search_bracket(
    method: str,
    f: Callable[..., Any],
    a: Any,
    b: Any,
    args: Any = (),
    xtol: Any = 2e-12,
    rtol: Any = _LEAST_RTOL,
    maxiter: int = 100,
) -> roots.BracketSearch:
    tolerances, a, b = _tolerances(xtol, rtol, maxiter), number(a), number(b)
    fail_where(rtol < _LEAST_RTOL, ValueError("rtol too small"))
    function = _of_one_number(f, _as_tuple(args), takes_python_floats=True)
    with_derivative = _implicit_derivative(function)
    bracket = roots.Bracket(a, b, function(a), function(b))
    with in_formula():
        ends = [(b, bracket.at_b), (a, bracket.at_a)]
        is_one_sign = np.sign(bracket.at_a) * np.sign(bracket.at_b) > 0
        fail_where(is_one_sign, ValueError("f(a) and f(b) must have different signs"))
        root, has_converged, met_nan = roots.BRACKETING[method](function, bracket, tolerances)
        for end, value in ends:
            root, has_converged = np.where(value == 0, end, root), has_converged | (value == 0)
        for end, value in ends:
            root, met_nan = np.where(np.isnan(value), end, root), met_nan | np.isnan(value)
    return roots.BracketSearch(as_python(with_derivative(root)), has_converged & ~met_nan, met_nan)


def in_bracket(
    method: str,
    f: Callable[..., Any],
    a: Any,
    b: Any,
    args: Any = (),
    xtol: Any = 2e-12,
    rtol: Any = _LEAST_RTOL,
    maxiter: int = 100,
    full_output: bool = False,
    disp: bool = True,
) -> Any:
    """Return what `brentq`, `brenth` or `bisect` does."""
    root, has_converged, met_nan = _search_bracket(method, f, a, b, args, xtol, rtol, maxiter)
    fail_where(met_nan, ValueError("The function value is NaN; solver cannot continue."))
    if disp:
        fail_where(~has_converged, RuntimeError(f"Failed to converge after {maxiter} iterations."))
    return (root, TracedRootResults(root, has_converged)) if full_output else root


def _away_from_root(derivative: roots.Function, x: Array, value: Array) -> Array:
    """SciPy stops at an exact root without a call of the derivative, which might raise there."""
    is_called = as_node(value != 0, BOOL)
    with inside(TraceBlock()) as block:
        block.assumptions.append(is_called)
        result = derivative(x)
    pass_on(block.failures, is_called)
    return result


def _forward_difference(f: roots.Function, x: Array, value: Array) -> tuple[Array, None]:
    step = np.sqrt(machine_epsilon()) * np.where(x >= 0, 1, -1) * np.maximum(1, abs(x))
    return (_away_from_root(f, x + step, value) - value) / ((x + step) - x), None


def newton(
    func: Callable[..., Any],
    x0: Any,
    fprime: Any = None,
    args: Sequence[Any] = (),
    tol: Any = 1.48e-8,
    maxiter: int = 50,
    fprime2: Any = None,
    x1: Any = None,
    rtol: Any = 0.0,
    full_output: bool = False,
    disp: bool = True,
) -> Any:
    """Return the root by Newton's method, Halley's or the secant method, as `newton` chooses."""
    x0 = floats(x0)
    if x0.size > 1:
        if full_output:
            raise TraceError("from several starting points, newton cannot take full_output")
        # SciPy has no relative tolerance here.
        return _from_each_start(func, x0, fprime, args, _tolerances(tol, 0, maxiter), fprime2)
    shape, x0 = x0.shape, number(x0)
    tolerances, f = _tolerances(tol, rtol, maxiter), _of_one_number(func, args, shape)
    if fprime is None:
        second = x0 * (1 + 1e-4)
        second = second + np.where(second >= 0, 1e-4, -1e-4) if x1 is None else number(x1)
        if x1 is not None:
            fail_where(second == x0, ValueError("x1 and x0 must be different"))
        search = functools.partial(roots.secant, f, x0, second)
    elif fprime is _forward_difference:
        search = functools.partial(roots.newton, f, functools.partial(fprime, f), x0)
    else:
        slope, curvature = (_of_one_number(each, args, shape) for each in (fprime, fprime2))

        def derivatives(x: Array, value: Array) -> tuple[Array, Array | None]:
            first = _away_from_root(slope, x, value)
            if not fprime2:
                return first, None
            return first, _away_from_root(curvature, x, np.where(first == 0, 0, value))

        search = functools.partial(roots.newton, f, derivatives, x0)
    with_derivative = _implicit_derivative(f)
    with in_formula():
        root, has_converged, has_failed = search(tolerances)
    if disp:
        fail_where(has_failed, RuntimeError("Failed to converge."))
    root = with_derivative(root).reshape(shape)
    return (root, TracedRootResults(root, has_converged)) if full_output else root


def _from_each_start(
    func: Any, x0: Array, fprime: Any, args: Any, tolerances: roots.Tolerances, fprime2: Any
) -> Array:
    f, slope, curvature = (_of_each_element(each, args) for each in (func, fprime, fprime2))

    def derivatives(x: Array, _: Array) -> tuple[Array, Array | None]:
        return slope(x), None if fprime2 is None else curvature(x)

    with_derivative = _implicit_derivative(f, x0.shape)
    with in_formula():
        if fprime is None:
            search = elementwise_roots.secant(f, x0, tolerances)
        else:
            search = elementwise_roots.newton(f, derivatives, x0, tolerances)
    fail_where((search.is_open & ~search.is_flat).all(), RuntimeError("all failed to converge"))
    # SciPy returns the others with a warning, which a kernel cannot give.
    fail_where(search.is_open.any(), None)
    return with_derivative(search.x)


def root_scalar(
    f: Callable[..., Any],
    args: Any = (),
    method: str | None = None,
    bracket: Any = None,
    fprime: Any = None,
    fprime2: Any = None,
    x0: Any = None,
    x1: Any = None,
    xtol: Any = None,
    rtol: Any = None,
    maxiter: int | None = None,
    options: dict[str, Any] | None = None,
) -> TracedRootResults:
    if fprime2 is True or fprime is True:
        together = f
        f, fprime = (_part(together, place) for place in (0, 1))
        fprime2 = _part(together, 2) if fprime2 is True else fprime2
    given = {"xtol": xtol, "rtol": rtol, "maxiter": maxiter}
    settings = {name: value for name, value in given.items() if value is not None} | (options or {})
    if bracket is not None:
        usual = "brentq"
    elif fprime:
        usual = "halley" if fprime2 else "newton"
    else:
        usual = "newton" if x1 is None else "secant"
    method = (method or usual).lower()
    if method in roots.BRACKETING:
        search = _search_bracket(method, f, bracket[0], bracket[1], args, **settings)
        return TracedRootResults(search.root, search.has_converged)
    by_method: dict[str, dict[str, Any]] = {
        "secant": {"x1": x1},
        "newton": {"fprime": fprime or _forward_difference},
        "halley": {"fprime": fprime, "fprime2": fprime2},
    }
    if method not in by_method or x0 is None or (method == "halley" and not (fprime and fprime2)):
        raise TraceError(f"root_scalar's method {method!r} is not supported with these arguments")
    if "xtol" in settings:
        settings["tol"] = settings.pop("xtol")
    settings |= by_method[method] | {"full_output": True, "disp": False}
    return newton(f, x0, args=_as_tuple(args), **settings)[1]


def _part(function: Callable[..., Any], place: int) -> Callable[..., Any]:
    return lambda *values: adapt(function)(*values)[place]
