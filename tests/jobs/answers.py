"""The exact answers of the example jobs, by each case's quantity."""

import math

import numpy as np
from scipy import special, stats

from ..support import ROOT

EXAMPLES = ROOT / "examples" / "jobs"


def tail():
    sigmas = np.log(np.array([300, 400, 500]) / 100) / math.hypot(0.2, 0.15)
    return {"probability_above": stats.norm.sf(sigmas)}


def expectation():
    half = np.array([2, 3, 10]) / 2
    return {"mean": (np.pi / 4) ** half / special.gamma(half + 1)}


def mcmc():
    t, y = np.loadtxt(EXAMPLES / "line.csv", delimiter=",", skiprows=1).T
    slope, intercept = np.polyfit(t, y, 1)
    return {"intercept": [intercept], "slope": [slope]}


def tempering():
    return {"x": [0], "log_evidence": [stats.norm.logpdf(4, scale=math.hypot(5, 0.2))]}


def reversible_jump():
    t, y = np.loadtxt(EXAMPLES / "line.csv", delimiter=",", skiprows=1).T
    covariances = (x @ x.T + 0.5**2 * np.eye(len(t)) for x in (np.vander(t, 2), np.vander(t, 3)))
    line, parabola = special.softmax(
        [stats.multivariate_normal(cov=c).logpdf(y) for c in covariances]
    )
    return {"probability_of_line": [line], "probability_of_parabola": [parabola]}


def ising():
    twice = 2 * np.array([0.2, 0.3, 0.5, 0.6])
    elliptic = special.ellipk((2 * np.sinh(twice) / np.cosh(twice) ** 2) ** 2)
    return {"energy": -(1 + 2 / np.pi * (2 * np.tanh(twice) ** 2 - 1) * elliptic) / np.tanh(twice)}


def paths():
    times, strikes = np.linspace(0.02, 1, 50), np.array([90, 100, 110])
    mean = math.log(100) + (0.05 - 0.2**2 / 2) * times.mean()
    spread = 0.2 * math.sqrt(np.minimum.outer(times, times).mean())
    low = (mean - np.log(strikes)) / spread
    calls = math.exp(mean + spread**2 / 2) * special.ndtr(low + spread) - strikes * special.ndtr(
        low
    )
    return {"mean": math.exp(-0.05) * calls}


def loss_probabilities():
    """Of each whole loss on loans.csv, by convolution given the factor and then quadrature."""
    loans = np.loadtxt(EXAMPLES / "loans.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))
    factor, weights = special.roots_hermitenorm(200)
    given = np.zeros((len(factor), int(loans[:, 0].sum()) + 1))
    given[:, 0] = 1
    for exposure, p, loading in loans:
        chance = special.ndtr((special.ndtri(p) + loading * factor) / math.sqrt(1 - loading**2))
        given += chance[:, None] * (np.roll(given, int(exposure), axis=1) - given)
    return weights @ given / weights.sum()


def credit():
    return {"probability_above": [loss_probabilities()[above + 1 :].sum() for above in (100, 250)]}


def simulator():
    k = np.arange(1, 200)
    return {"probability_above": [stats.poisson.pmf(k, 3) @ stats.gamma.sf(20, k)]}


def passage():
    odds = np.array([0.7 / 0.3, 0.6 / 0.4])
    return {"probability_above": (odds - 1) / (odds**20 - 1)}
