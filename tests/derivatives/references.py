"""Closed forms and quadratures, whose derivatives come from differences of the formula."""

import numpy as np
import scipy.stats as st
from scipy.special import ndtr

RATE = 0.05


def exact_derivatives(formula, settings, keys):
    """`settings` has the formula's arguments in order, under their paths."""

    def slope(at, paths):
        if not paths:
            return formula(*at.values())
        step = 2e-3 * (abs(at[paths[0]]) or 1)
        near, far = (
            slope(at | {paths[0]: at[paths[0]] + k * step}, paths[1:])
            - slope(at | {paths[0]: at[paths[0]] - k * step}, paths[1:])
            for k in (1, 2)
        )
        return (8 * near - far) / (12 * step)

    return {key: slope(settings, key if isinstance(key, tuple) else (key,)) for key in keys}


def digital(spot, volatility, strike=100, drift=RATE):
    """Return the chance that the price after a year is above the strike."""
    return ndtr((np.log(spot / strike) + drift) / volatility - volatility / 2)


def call(spot, volatility, strike=100, drift=RATE):
    """Return Black and Scholes's value, not discounted."""
    forward = spot * np.exp(drift) * digital(spot, volatility, strike, drift + volatility**2)
    return forward - strike * digital(spot, volatility, strike, drift)


def down_and_out(spot, volatility, barrier=90):
    """Return the value of a call that dies at a barrier, by the method of images."""
    power = 2 * RATE / volatility**2 - 1
    return call(spot, volatility) - (barrier / spot) ** power * call(barrier**2 / spot, volatility)


def down_and_out_at_dates(spot, volatility, dates=12, barrier=90):
    """Return the same with the barrier watched at equally spaced dates, by quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(300)
    levels = np.log(barrier) + nodes + 1
    step = st.norm((RATE - volatility**2 / 2) / dates, volatility / np.sqrt(dates))
    moves = step.pdf(levels - levels[:, None]) * weights
    value = call(np.exp(levels), step.std(), drift=RATE / dates)
    for _ in range(dates - 2):
        value = moves @ value
    return step.pdf(levels - np.log(spot)) * weights @ value


def geometric_asian(spot, volatility, times):
    spread = volatility * np.sqrt(np.minimum.outer(times, times).mean())
    return call(spot, spread, drift=(RATE - volatility**2 / 2) * times.mean() + spread**2 / 2)


def heston_call(spot, v0, kappa, theta, xi, rho):
    """Return the value of a call at 100 after a year, by Lewis's (2001) integral."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    u, forward = 100 * (nodes + 1), spot * np.exp(RATE)
    b = kappa - rho * xi * (1j * u + 0.5)
    d = np.sqrt(b * b + xi * xi * (u * u + 0.25))
    g, decay = (b - d) / (b + d), np.exp(-d)
    of_level = kappa * theta * (b - d - 2 * np.log((1 - g * decay) / (1 - g)))
    transform = np.exp((of_level + v0 * (b - d) * (1 - decay) / (1 - g * decay)) / xi**2)
    terms = (np.exp(1j * u * np.log(forward / 100)) * transform).real / (u * u + 0.25)
    return forward - np.sqrt(100 * forward) / np.pi * 100 * weights @ terms


# A strength, and a load that args.0 multiplies.
MARGIN_INPUTS = [st.norm(10, 1), st.norm(4, 0.8)]
MARGIN_SETTINGS = {"inputs.0.loc": 10.0, "inputs.1.scale": 0.8, "args.0": 1.0}


def margin(x, factor):
    return x[0] - factor * x[1]


def law_of_margin(strength, spread, factor):
    return st.norm(strength - 4 * factor, np.hypot(1, factor * spread))


def normal_shortfall(law, q):
    return law.mean() + law.std() * st.norm.pdf(st.norm.ppf(q)) / (1 - q)


POSITIONS = np.array([1.0, 2.0, 3.0])
COVARIANCE = np.array([[1, 0.3, 0], [0.3, 1, -0.5], [0, -0.5, 1]])


def normal_contributions(q, is_shortfall):
    law = st.norm(0, np.sqrt(POSITIONS @ COVARIANCE @ POSITIONS))
    total = normal_shortfall(law, q) if is_shortfall else law.ppf(q)
    return total * POSITIONS * (COVARIANCE @ POSITIONS) / law.var()


def credit_contributions(exposures, chances, loading, q):
    """Return each obligor's part in the value at risk and in the shortfall, for whole exposures."""
    factors, weights = np.polynomial.hermite_e.hermegauss(120)
    weights = weights / weights.sum()
    given = ndtr((st.norm.ppf(chances)[:, None] + loading * factors) / np.sqrt(1 - loading**2))

    def masses(forced=None):
        """Return the chance of each loss, together with that obligor's default."""
        table = np.zeros((exposures.sum() + 1, len(factors)))
        table[0] = 1
        for number, (exposure, p) in enumerate(zip(exposures, given, strict=True)):
            table = table * (1 - p) * (number != forced) + np.roll(table, exposure, axis=0) * p
        return table @ weights

    whole = masses()
    level = np.searchsorted(np.cumsum(whole), q)
    joint = exposures[:, None] * np.array([masses(each) for each in range(len(exposures))])
    at_level = joint[:, level] / whole[level]
    beyond = joint[:, level + 1 :].sum(axis=1) + (whole[: level + 1].sum() - q) * at_level
    return at_level, beyond / (1 - q)
