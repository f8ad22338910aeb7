"""A family of `scipy.stats` is described by formulae for its standard form, with no loc or scale.

Many families are a monotone function of an exponential, normal or gamma variable, and take their
tails and quantiles from that.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...compiler import Array, Chance, log_beta_tail, log_gamma_tail
from ..special_functions import log_exponential_tail

Formula = Callable[..., Any]
WHOLE_LINE, HALF_LINE, UNIT_INTERVAL = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)


def all_positive(*shapes: Array) -> Any:
    return functools.reduce(operator.and_, (shape > 0 for shape in shapes), np.True_)


class Tails(NamedTuple):
    """Each takes z or a probability, whether the tail is the upper one, and then the shapes.

    Either of the first two gives the other.
    """

    log_tail: Formula | None = None
    tail: Formula | None = None
    quantile: Formula | None = None


class StandardForm(NamedTuple):
    """Each formula takes the shapes last. It need be right only where SciPy calls its own.

    A NaN in z must give NaN.
    """

    log_density: Formula
    tails: Tails = Tails()
    # The two ends of the support, or a function from the shapes to them.
    ends: Any = HALF_LINE
    # Whether the density is zero at the ends, whatever the formula gives.
    is_open: bool = False
    is_valid: Formula = all_positive
    # The mean and the variance.
    moments: Formula | None = None
    # For where the exponential of `log_density` is less accurate than SciPy's own density.
    density: Formula | None = None


def of_exponential(
    to_exponential: Formula, inverse: Formula, *, rises: bool = True, is_log: bool = False
) -> Tails:
    """If it `is_log`, the two functions give and take the logarithm of the exponential variable."""

    def log_tail(z: Array, upper: bool, *shapes: Array) -> Array:
        value = to_exponential(z, *shapes)
        both = (np.exp(value), value) if is_log else (value, np.log(value))
        return log_exponential_tail(*both, upper == rises)

    def tail(z: Array, upper: bool, *shapes: Array) -> Array:
        value = to_exponential(z, *shapes)
        exponential = np.exp(value) if is_log else value
        return np.exp(-exponential) if upper == rises else -np.expm1(-exponential)

    def quantile(p: Array, upper: bool, *shapes: Array) -> Array:
        exponential = -np.log(p) if upper == rises else -np.log1p(-p)
        return inverse(np.log(exponential) if is_log else exponential, *shapes)

    return Tails(log_tail, tail, quantile)


def of_symmetric(base: Tails, to_base: Formula, inverse: Formula) -> Tails:
    """`base` holds functions of one argument, for the lower tail. `to_base` must rise."""

    def through(function: Formula | None) -> Formula | None:
        if function is None:
            return None
        return lambda z, upper, *shapes: function(_signed(to_base(z, *shapes), upper))

    def quantile(p: Array, upper: bool, *shapes: Array) -> Array:
        assert base.quantile is not None
        return inverse(_signed(base.quantile(p), upper), *shapes)

    return Tails(through(base.log_tail), through(base.tail), quantile)


def _signed(x: Array, is_negated: bool) -> Array:
    return -x if is_negated else x


def of_gamma(to_gamma: Callable[..., tuple[Any, Any]], *, rises: bool = True) -> Tails:
    """`to_gamma` returns the gamma variable's shape, and its value."""
    return Tails(lambda z, upper, *shapes: log_gamma_tail(*to_gamma(z, *shapes), upper == rises))


def of_beta(to_beta: Callable[..., tuple[Any, Any, Chance]], *, rises: bool = True) -> Tails:
    """`to_beta` returns the beta variable's two shapes, and its value."""
    return Tails(lambda z, upper, *shapes: log_beta_tail(*to_beta(z, *shapes), upper == rises))


def mirrored(form: StandardForm) -> StandardForm:
    """Return the form of minus a draw, for a family whose ends are fixed."""
    log_tail, tail, quantile = form.tails
    assert log_tail is not None
    assert tail is not None
    assert quantile is not None
    return StandardForm(
        lambda z, *shapes: form.log_density(-z, *shapes),
        Tails(
            lambda z, upper, *shapes: log_tail(-z, not upper, *shapes),
            lambda z, upper, *shapes: tail(-z, not upper, *shapes),
            lambda p, upper, *shapes: -quantile(p, not upper, *shapes),
        ),
        (-form.ends[1], -form.ends[0]),
    )


NORMAL = Tails(special.log_ndtr, special.ndtr, special.ndtri)
LOGISTIC = Tails(special.log_expit, special.expit, special.logit)
