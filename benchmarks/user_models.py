"""Models as their users write them, with Python's own loops and ifs, and calls into SciPy.

Each builder takes the length of its model's loops. It returns the model, and the means and the
standard deviations of its normal inputs.
"""

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.stats as st
from scipy import special
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline, RegularGridInterpolator
from scipy.linalg import solve_triangular
from scipy.optimize import brentq


def kalman_filter(rows):
    rng = np.random.default_rng(0)
    observed = np.cumsum(np.cumsum(rng.normal(0, 0.1, rows))) + rng.normal(size=rows)
    F = np.array([[1.0, 1.0], [0.0, 1.0]])

    def log_likelihood(theta):
        Q, r = np.diag(np.exp(theta[:2])), math.exp(theta[2])
        mean, P, total = np.zeros(2), 10 * np.eye(2), 0.0
        for y in observed:
            mean = F @ mean
            P = F @ P @ F.T + Q
            variance, innovation = P[0, 0] + r, y - mean[0]
            gain = P[:, 0] / variance
            mean = mean + gain * innovation
            P = P - np.outer(gain, P[0])
            total -= 0.5 * (math.log(2 * math.pi * variance) + innovation**2 / variance)
        return total

    return log_likelihood, [-4.0, -4.6, 0.0], [0.3] * 3


def truss(bays):
    """A cantilever of square bays, each with two chords, a post and a brace."""
    nodes = np.array([(bay, level) for bay in range(bays + 1) for level in (0, 1)], float)
    joins = [(0, 2), (1, 3), (2, 3), (1, 2)]
    members = np.array([(2 * bay + i, 2 * bay + j) for bay in range(bays) for i, j in joins])
    freedoms = 2 * len(nodes)

    def tip_deflection(x):
        modulus, load, areas = x[0], x[1], x[2:]
        K = np.zeros((freedoms, freedoms))
        for e in range(len(members)):
            i, j = members[e]
            span = nodes[j] - nodes[i]
            length = math.sqrt(span[0] ** 2 + span[1] ** 2)
            k = modulus * areas[e % 4] / length**3 * np.outer(span, span)
            K[2 * i : 2 * i + 2, 2 * i : 2 * i + 2] += k
            K[2 * j : 2 * j + 2, 2 * j : 2 * j + 2] += k
            K[2 * i : 2 * i + 2, 2 * j : 2 * j + 2] -= k
            K[2 * j : 2 * j + 2, 2 * i : 2 * i + 2] -= k
        forces = np.zeros(freedoms - 4)
        forces[-1] = -load
        return -np.linalg.solve(K[4:, 4:], forces)[-1]

    means = np.array([2e11, 1e4, 2e-3, 2e-3, 1e-3, 1e-3])
    return tip_deflection, means, 0.08 * means


def ode_fit(rows):
    def predation(t, z, birth, kill, death, growth):
        prey, predators = z
        return [(birth - kill * predators) * prey, (growth * prey - death) * predators]

    times, truth = np.arange(1.0, rows + 1), np.array([0.55, 0.028, 0.8, 0.024, 33.0, 6.0])
    exact = solve_ivp(predation, (0, rows), truth[4:], t_eval=times, args=tuple(truth[:4])).y
    counts = exact * np.random.default_rng(0).lognormal(0, 0.25, exact.shape)

    def log_likelihood(theta):
        solution = solve_ivp(
            predation, (0, rows), theta[4:], t_eval=times, args=tuple(theta[:4]), rtol=1e-6
        )
        if not solution.success:
            return -np.inf
        return -0.5 * np.sum((np.log(counts / solution.y) / 0.25) ** 2)

    return log_likelihood, truth, 0.05 * truth


def gaussian_process(points):
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 10, points))
    y, squares = np.sin(x) + rng.normal(0, 0.3, points), (x[:, None] - x) ** 2

    def log_likelihood(theta):
        amplitude, length, noise = np.exp(theta)
        K = amplitude**2 * np.exp(-0.5 * squares / length**2) + noise**2 * np.eye(points)
        L = np.linalg.cholesky(K)
        white = np.zeros(points)
        for i in range(points):
            white[i] = (y[i] - L[i] @ white) / L[i, i]
        return -0.5 * white @ white - np.log(np.diag(L)).sum()

    return log_likelihood, [0.0, 0.3, -1.2], [0.2] * 3


def gaussian_process_by_scipy(points):
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 10, points))
    y, squares = np.sin(x) + rng.normal(0, 0.3, points), (x[:, None] - x) ** 2

    def log_likelihood(theta):
        amplitude, length, noise = np.exp(theta)
        K = amplitude**2 * np.exp(-0.5 * squares / length**2) + noise**2 * np.eye(points)
        L = np.linalg.cholesky(K)
        white = solve_triangular(L, y, lower=True)
        return -0.5 * white @ white - np.log(np.diag(L)).sum()

    return log_likelihood, [0.0, 0.3, -1.2], [0.2] * 3


def censored_regression(rows):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(rows), rng.normal(size=(rows, 2))])
    y = np.maximum(X @ [0.5, 1.0, -0.5] + rng.normal(size=rows), 0)
    censored = y == 0

    def log_likelihood(theta):
        mean, sigma = X @ theta[:3], math.exp(theta[3])
        seen = st.norm.logpdf(y[~censored], mean[~censored], sigma).sum()
        return seen + st.norm.logcdf(0, mean[censored], sigma).sum()

    return log_likelihood, [0.5, 1.0, -0.5, 0.0], [0.1] * 4


def euler_loop(steps):
    dt = 10 / steps

    def largest_swing(x):
        damping, stiffness, push = x
        u = np.zeros((steps + 1, 2))
        u[0, 1] = push
        for i in range(steps):
            u[i + 1, 0] = u[i, 0] + dt * u[i, 1]
            u[i + 1, 1] = u[i, 1] - dt * (damping * u[i, 1] + stiffness * math.sin(u[i, 0]))
        return np.abs(u[:, 0]).max()

    return largest_swing, [0.3, 4.0, 1.5], [0.03, 0.3, 0.2]


def garch(rows):
    returns = np.random.default_rng(0).standard_t(6, rows)

    def log_likelihood(theta):
        omega, alpha, beta = theta
        if omega <= 0 or alpha < 0 or beta < 0:
            return -np.inf
        variance, total = 1.0, 0.0
        for y in returns:
            total -= 0.5 * (math.log(variance) + y * y / variance)
            variance = omega + alpha * y * y + beta * variance
        return total

    return log_likelihood, [0.15, 0.1, 0.8], [0.01] * 3


def newton_by_while(epochs):
    """Kepler's equation, solved at each epoch of an orbit."""
    times = np.linspace(0.1, 20, epochs)

    def mean_distance(x):
        eccentricity, period = x
        total = 0.0
        for t in times:
            mean_anomaly = 2 * math.pi * t / period
            anomaly, change = mean_anomaly, 1.0
            while abs(change) > 1e-10:
                residual = anomaly - eccentricity * math.sin(anomaly) - mean_anomaly
                change = residual / (1 - eccentricity * math.cos(anomaly))
                anomaly -= change
            total += 1 - eccentricity * math.cos(anomaly)
        return total / epochs

    return mean_distance, [0.4, 3.0], [0.04, 0.1]


def branch_in_loop(rows):
    """Huber's loss, over rows of which some are missing."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows)
    y = np.where(rng.random(rows) < 0.05, np.nan, 1 + 2 * x + rng.standard_t(2, rows))

    def loss(theta):
        total = 0.0
        for i in range(len(y)):
            if math.isnan(y[i]):
                continue
            residual = (y[i] - theta[0] - theta[1] * x[i]) / theta[2]
            if abs(residual) < 1.345:
                total += 0.5 * residual**2
            else:
                total += 1.345 * (abs(residual) - 0.5 * 1.345)
        return total

    return loss, [1.0, 2.0, 1.0], [0.1, 0.1, 0.05]


def interpolated_tables(hours):
    """A turbine's energy, from a power curve and a table of losses by wind and temperature."""
    speeds, temperatures = np.linspace(0, 40, 41), np.linspace(-30, 60, 10)
    power = CubicSpline(speeds, 2 * special.expit(speeds / 1.5 - 6))
    losses = 0.002 * speeds[:, None] + 1e-5 * (temperatures - 15) ** 2
    loss = RegularGridInterpolator((speeds, temperatures), losses)
    gusts = np.minimum(np.random.default_rng(0).weibull(2, hours), 2.5)

    def energy(x):
        total = 0.0
        for hour in range(hours):
            wind, temperature = x[0] * gusts[hour], x[1] + x[2] * math.sin(hour * math.pi / 12)
            total += power(wind) * (1 - loss((wind, temperature)))
        return total

    return energy, [9.0, 12.0, 6.0], [0.7, 3.0, 1.0]


def rate_of_return(years):
    def internal_rate(x):
        outlay, income, growth = x

        def present_value(rate):
            flows = (income * ((1 + growth) / (1 + rate)) ** year for year in range(1, years + 1))
            return sum(flows) - outlay

        return brentq(present_value, -0.2, 1.0)

    return internal_rate, [100.0, 12.0, 0.02], [8.0, 1.0, 0.005]


def softmax_regression(rows):
    rng = np.random.default_rng(0)
    X, labels = rng.normal(size=(rows, 4)), rng.integers(0, 3, rows)

    def log_likelihood(theta):
        scores = np.einsum("ij,jk->ik", X, theta.reshape(4, 3))
        return special.log_softmax(scores, axis=1)[np.arange(rows), labels].sum()

    return log_likelihood, [0.0] * 12, [0.3] * 12


def hidden_markov(rows):
    observed = np.random.default_rng(0).normal(size=rows) + np.sin(np.arange(rows) / 9)

    def log_likelihood(theta):
        moves = np.exp(theta[3:].reshape(3, 3))
        moves = moves / moves.sum(axis=1).reshape(3, 1)
        belief, total = np.ones(3) / 3, 0.0
        for y in observed:
            belief = (belief @ moves) * np.exp(-0.5 * (y - theta[:3]) ** 2)
            total += math.log(belief.sum())
            belief = belief / belief.sum()
        return total

    return log_likelihood, [-1, 0, 1, *2 * np.eye(3).ravel()], [0.2] * 12


def resonant_circuit(frequencies):
    sweep = 2 * math.pi * np.geomspace(1e3, 3e4, frequencies)

    def peak_gain(x):
        resistance, inductance, capacitance, delay = x
        peak = 0.0
        for omega in sweep:
            load = 1 / (1j * omega * capacitance)
            gain = load / (resistance + 1j * omega * inductance + load)
            peak = max(peak, abs(gain + 0.1 * cmath.exp(-1j * omega * delay)))
        return peak

    means = np.array([30.0, 1e-2, 1e-7, 2e-5])
    return peak_gain, means, 0.05 * means


class Model(NamedTuple):
    title: str
    build: Callable[[int], tuple]
    size: int
    # Whether numba can compile the model as it is written.
    suits_numba: bool = True
    # The longest loops that are compiled, if not ten times `size`.
    longest: int | None = None


MODELS = {
    model.build.__name__: model
    for model in [
        Model("Kalman filter", kalman_filter, 200),
        Model("Truss", truss, 6),
        Model("ODE fit by `solve_ivp`", ode_fit, 20, suits_numba=False),
        Model("Gaussian process", gaussian_process, 100, longest=250),
        Model("The same by SciPy", gaussian_process_by_scipy, 100, suits_numba=False, longest=250),
        Model("Censored regression", censored_regression, 500, suits_numba=False),
        Model("Euler loop that fills an array", euler_loop, 1000),
        Model("GARCH", garch, 2000),
        Model("Newton by `while`", newton_by_while, 50),
        Model("`if` in a loop over rows", branch_in_loop, 500),
        Model("Interpolated tables", interpolated_tables, 48, suits_numba=False),
        Model("Rate of return by `brentq`", rate_of_return, 30, suits_numba=False),
        Model("Softmax regression by `einsum`", softmax_regression, 500, suits_numba=False),
        Model("Hidden Markov model", hidden_markov, 200),
        Model("Complex numbers", resonant_circuit, 200),
    ]
}
