"""A skewed, shifted, correlated and bounded target, with exact draws and exact conditionals.

tau ~ Gamma(3, rate 2), mu | tau ~ N(2, 1 / tau) and y | mu ~ N(mu - 3, 1).
"""

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs

quietly = pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")

START = {"tau": 1.0, "mu": 0.0, "y": 0.0}
BOUNDS = {"tau": (0, None)}
MEANS = {"tau": 1.5, "mu": 2.0, "y": -1.0}


def logp(p):
    tau, mu, y = p["tau"], p["mu"], p["y"]
    return 2.5 * np.log(tau) - tau * (2 + 0.5 * (mu - 2) ** 2) - 0.5 * (y - mu + 3) ** 2


CONDITIONALS = {
    "tau": lambda p: gs.dist.Gamma(3.5, scale=1 / (2 + 0.5 * (p["mu"] - 2) ** 2)),
    "mu": lambda p: gs.dist.Normal(
        (2 * p["tau"] + p["y"] + 3) / (p["tau"] + 1), 1 / np.sqrt(p["tau"] + 1)
    ),
    "y": lambda p: gs.dist.Normal(p["mu"] - 3),
}


def exact_draws(count):
    rng = np.random.default_rng(0)
    tau = rng.gamma(3, 0.5, count)
    mu = rng.normal(2, tau**-0.5)
    return [
        {"tau": tau, "mu": mu, "y": y}
        for tau, mu, y in zip(tau, mu, rng.normal(mu - 3), strict=True)
    ]


def normal_scores(p):
    """Three rows that are independent standard normals if the draws follow the target."""
    first = st.norm.ppf(st.gamma(3, scale=0.5).cdf(p["tau"]))
    return np.array([first, (p["mu"] - 2) * np.sqrt(p["tau"]), p["y"] - p["mu"] + 3], float)


def run(**options):
    return gs.mcmc(logp, START, **{"bounds": BOUNDS, "seed": 1, "chains": 256} | options)
