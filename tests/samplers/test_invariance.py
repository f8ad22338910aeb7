"""Every kernel starts from exact draws of one target, and must stay there."""

import itertools

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim import samplers as kernels
from gpusim.samplers import leapfrog

from ..engine.test_reproducibility import force_launch_sizes
from . import targets
from .targets import BOUNDS, CONDITIONALS, logp, quietly

pytestmark = quietly

CHAINS = 20_000
STARTS = targets.exact_draws(CHAINS)
MASS = np.array([[3.0, 0.5, 0.2], [0.5, 2.0, -0.8], [0.2, -0.8, 1.0]])
# The harness makes 12 tests, so a right kernel fails it once in about 8,000 runs.
LEAST_P = 1e-5


def drifting(p):
    return {
        "tau": st.lognorm(0.5, scale=1.2 * p["tau"]),
        "mu": gs.dist.Normal(0.7 * p["mu"] + 1, 0.7),
        "y": gs.dist.Laplace(p["y"] - 0.1, 0.5),
    }


def stretch(p, random):
    """It branches on its own random numbers, and uses them again in each branch."""
    u = random.uniform(-1, 1)
    if u > 0:
        return p["tau"] * np.exp(u), u
    return p["tau"] / np.exp(abs(u)), u


class Barker(kernels.Kernel):
    """A kernel from the public protocol alone."""

    def start(self, setup):
        return {"scale": np.ones(setup.positions.shape[1])}

    def step(self, point, target, random, tuning):
        proposal = target.at(random.normal(point.position, tuning["scale"]))
        accepted = random.random() < 1 / (1 + np.exp(point.log_density - proposal.log_density))
        return kernels.Transition(kernels.choose(accepted, proposal, point), accepted, proposal)

    def adapt(self, tuning, round):
        return {"scale": 0.8 * round.positions.std(axis=0)}


STEP_OF_TAU = kernels.MetropolisHastings(lambda p: gs.dist.Normal(p["tau"], 1.5)).on("tau")
THE_REST = kernels.Gibbs({name: CONDITIONALS[name] for name in ("mu", "y")})
KERNELS = {
    "random walk": kernels.RandomWalk(),
    "several moves": kernels.RandomWalk(0.5, moves=3),
    "component-wise": kernels.ComponentWise(),
    "slice": kernels.Slice(),
    "narrow slice": kernels.Slice(0.1, tune=False),
    "differential evolution": kernels.DifferentialEvolution(),
    "mala": kernels.MALA(),
    "hmc": kernels.HMC(),
    "diagonal hmc": kernels.HMC(mass="diagonal"),
    "fixed hmc": kernels.HMC(0.7, trajectory_length=2, mass=MASS),
    "independence": kernels.Independence([st.expon(0, 2), st.t(3, 1.5), st.t(3, -1.5, 1.5)]),
    "asymmetric proposal": kernels.MetropolisHastings(drifting),
    "own move": kernels.Cycle(kernels.MetropolisHastings(move=stretch).on("tau"), THE_REST),
    "proposal past a bound": kernels.Cycle(STEP_OF_TAU, THE_REST),
    "gibbs": kernels.Gibbs(CONDITIONALS),
    "random gibbs": kernels.Gibbs(CONDITIONALS, order="random"),
    "hmc within slice": kernels.Cycle(kernels.HMC().on("y", "tau"), kernels.Slice().on("mu")),
    "mixture": kernels.Mixture(
        kernels.MALA(), kernels.Cycle(kernels.RandomWalk().on("tau"), THE_REST), weights=[2, 1]
    ),
    "user's kernel": Barker(),
}


def assert_invariant(kernel, warmup=0, dtype="float64"):
    options = {"bounds": BOUNDS, "warmup": warmup, "draws": 40, "keep": 0, "dtype": dtype}
    last = gs.mcmc(logp, STARTS, method=kernel, seed=1, backend="cpu", **options).last
    for name, values in last.items():
        assert np.corrcoef(values, [start[name] for start in STARTS])[0, 1] < 0.5, "hardly moved"
    scores = targets.normal_scores(last)
    sums = [*scores.sum(axis=1), *((scores**2 - 1).sum(axis=1) / np.sqrt(2))]
    sums += [first @ second for first, second in itertools.combinations(scores, 2)]
    p_values = [*2 * st.norm.sf(np.abs(sums) / np.sqrt(CHAINS))]
    p_values += [st.kstest(row, "norm").pvalue for row in scores]
    assert min(p_values) > LEAST_P, "left the target"


@pytest.mark.long
@pytest.mark.parametrize("warmup", [0, 60], ids=["untuned", "tuned"])
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_leaves_the_target_invariant(name, warmup):
    assert_invariant(KERNELS[name], warmup)


@pytest.mark.long
@pytest.mark.parametrize("name", ["slice", "hmc", "asymmetric proposal", "mixture"])
def test_so_it_does_in_float32(name):
    assert_invariant(KERNELS[name], 60, "float32")


class TooEager(kernels.RandomWalk):
    def step(self, point, target, random, tuning):
        proposal = target.at(random.normal(point.position, 0.7))
        return kernels.accept_or_reject(point, proposal, random, 0.1)


FAULTY = {
    "a tenth too eager": TooEager(),
    "no correction": kernels.Cycle(
        kernels.MetropolisHastings(move=lambda p, random: (stretch(p, random)[0], 0)).on("tau"),
        THE_REST,
    ),
    "a wrong conditional": kernels.Gibbs(
        CONDITIONALS | {"y": lambda p: gs.dist.Normal(p["mu"] - 3, 1.05)}
    ),
}


@pytest.mark.parametrize("name", FAULTY)
def test_the_harness_fails_on_a_planted_error(name):
    with pytest.raises(AssertionError, match="left the target"):
        assert_invariant(FAULTY[name])


def test_the_harness_fails_on_a_leapfrog_with_friction(monkeypatch):
    def damped(self, *given):
        after = honest(self, *given)
        return after._replace(momentum=0.9 * after.momentum)

    honest = leapfrog.Phase.leapfrog
    monkeypatch.setattr(leapfrog.Phase, "leapfrog", damped)
    with pytest.raises(AssertionError, match="left the target"):
        assert_invariant(KERNELS["fixed hmc"])


EVERYTHING = kernels.Cycle(
    kernels.Mixture(KERNELS["hmc"], KERNELS["mala"], KERNELS["differential evolution"]),
    *(KERNELS[name] for name in ("slice", "component-wise", "several moves", "own move")),
    KERNELS["asymmetric proposal"],
)


@pytest.mark.long
def test_every_back_end_takes_the_same_steps(backend):
    found, expected = (
        targets.run(method=EVERYTHING, chains=19, warmup=10, draws=6, backend=each)
        for each in (backend, "numpy")
    )
    assert found.mean.n == expected.mean.n
    for name, draws in found.draws.items():
        np.testing.assert_allclose(draws, expected.draws[name], rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", EVERYTHING], ids=["auto", "everything"])
def test_bits_depend_on_neither_threads_nor_launch_sizes(method, monkeypatch):
    def draws():
        return targets.run(method=method, chains=99, warmup=60, draws=10, backend="cpu").draws

    expected = draws()
    monkeypatch.setenv("GPUSIM_THREADS", "3")
    force_launch_sizes(monkeypatch, [48, 96, 300, 5000])
    np.testing.assert_equal(draws(), expected)
