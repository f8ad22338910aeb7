"""Sets of models whose evidences and posterior means are known."""

from typing import NamedTuple

import numpy as np
import scipy.stats as st
from scipy import special

import gpusim as gs
from gpusim import reversible_jump

from ..support import assert_within_error


class Problem(NamedTuple):
    models: dict
    log_evidences: np.ndarray
    means: list

    @property
    def probabilities(self):
        weights = [model.weight for model in self.models.values()]
        return special.softmax(self.log_evidences + np.log(weights))


SHAPE, SCALE, SPREAD = 3.0, 0.5, 2.0


def regression(designs, y):
    """The variance is inverse gamma, and the coefficients given it are normal."""

    def logp(p, design):
        deviation = np.sqrt(p["variance"])
        prior = gs.dist.InverseGamma(SHAPE, scale=SCALE).logpdf(p["variance"])
        prior += gs.dist.Normal(0, SPREAD * deviation).logpdf(p["beta"]).sum()
        return prior + gs.dist.Normal(design @ p["beta"], deviation).logpdf(y).sum()

    models, log_evidences, means = {}, [], []
    for name, design in designs.items():
        size = design.shape[1]
        init = {"beta": np.zeros(size), "variance": 1.0}
        models[name] = reversible_jump.Model(
            logp, init, bounds={"variance": (0, None)}, args=(design,)
        )
        spread = np.eye(len(y)) + SPREAD**2 * design @ design.T
        marginal = st.multivariate_t(shape=SCALE / SHAPE * spread, df=2 * SHAPE)
        log_evidences.append(marginal.logpdf(y))
        beta = np.linalg.solve(design.T @ design + np.eye(size) / SPREAD**2, design.T @ y)
        variance = (SCALE + y @ np.linalg.solve(spread, y) / 2) / (SHAPE + len(y) / 2 - 1)
        means.append({"beta": beta, "variance": variance})
    return Problem(models, np.array(log_evidences), means)


def polynomials(degrees=range(5)):
    t = np.linspace(-1, 1, 25)
    y = 0.5 + t - 0.6 * t**2 + 0.4 * np.random.default_rng(0).standard_normal(t.size)
    return regression({degree: t[:, None] ** np.arange(degree + 1) for degree in degrees}, y)


def autoregressions(orders=(1, 2, 3)):
    series = np.random.default_rng(1).standard_normal(83) / 2
    for t in range(2, len(series)):
        series[t] += 0.6 * series[t - 1] - 0.3 * series[t - 2]
    lags = np.stack([series[3 - lag : -lag] for lag in (1, 2, 3)], axis=1)
    return regression({order: lags[:, :order] for order in orders}, series[3:])


COUNTS = np.array([4.0, 11.0])


def log_poisson_gamma(rates):
    prior = gs.dist.Gamma(2.0, scale=3.0).logpdf(rates).sum()
    return prior + gs.dist.Poisson(rates).logpdf(COUNTS).sum()


def rates(logp=log_poisson_gamma, weight=1.0):
    """Whether two Poisson counts share a rate."""
    bounds = (0, None)
    models = {
        "one": reversible_jump.Model(logp, 5.0, bounds=bounds, weight=weight),
        "two": reversible_jump.Model(logp, [5.0, 5.0], bounds=bounds),
    }
    total = int(COUNTS.sum())
    shared = st.nbinom(2, 1 / 7).logpmf(total) + st.binom(total, 0.5).logpmf(COUNTS[0])
    log_evidences = np.array([shared, st.nbinom(2, 1 / 4).logpmf(COUNTS).sum()])
    return Problem(models, log_evidences, [(2 + total) / (7 / 3), (2 + COUNTS) / (4 / 3)])


def split(rate, u):
    return rate * np.exp(np.array([-u, u]))


def merge(rates):
    return np.sqrt(rates[0] * rates[1]), np.log(rates[1] / rates[0]) / 2


SPLIT = reversible_jump.Jump("one", "two", split, merge, auxiliary=st.norm(0.2, 0.5))


def small_run(models=None, jumps=SPLIT, **options):
    usual = {"chains": 256, "draws": 300, "warmup": 200, "seed": 1}
    return reversible_jump.sample(
        rates().models if models is None else models, jumps, **usual | options
    )


def assert_exact(run, problem, at_most):
    """The probabilities, and the means in each model that is likely enough to have them."""
    low, high = (np.array([*end.values()]) for end in run.probabilities.ci(1 - 6e-5))
    assert np.all((low <= problem.probabilities) & (problem.probabilities <= high)), run.summary()
    assert max(run.probabilities.stderr.values()) < at_most
    for name, exact, share in zip(run.names, problem.means, problem.probabilities, strict=True):
        for key, value in (exact if isinstance(exact, dict) else {None: exact}).items():
            if share > 0.01:
                found = run.mean[name] if key is None else run.mean[name][key]
                assert_within_error(found, value, at_most=20 * at_most)
