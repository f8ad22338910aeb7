"""The functions that the jobs in this folder name."""

import numpy as np


def stress_ratio(x):
    return x["load"] / x["strength"]


def is_in_ball(x, radius):
    return np.sum(x**2) < radius**2


def line_posterior(line, t, y, noise):
    residuals = y - line["intercept"] - line["slope"] * t
    return -0.5 * np.sum((residuals / noise) ** 2)


def two_peaks(x, distance, width):
    """The log-density of an even mixture of two normals, at `distance` to either side of 0."""
    left, right = -0.5 * ((x + distance) / width) ** 2, -0.5 * ((x - distance) / width) ** 2
    return np.logaddexp(left, right) - np.log(2 * width * np.sqrt(2 * np.pi))


def geometric_asian_call(path, strike, rate):
    return np.exp(-rate) * np.maximum(np.exp(np.mean(np.log(path))) - strike, 0)


def polynomial_posterior(coefficients, t, y, noise):
    """The log of the likelihood times standard normal priors, with the constant of each prior."""
    residuals = y - np.polyval(coefficients, t)
    log_prior = -0.5 * np.sum(coefficients**2 + np.log(2 * np.pi))
    return log_prior - 0.5 * np.sum((residuals / noise) ** 2)


def total_claims(rng, rate):
    return rng.exponential(size=rng.poisson(rate)).sum()


def queue_step(length, rng, arrival):
    return length + (1 if rng.random() < arrival else -1)


def is_empty(length):
    return length == 0
