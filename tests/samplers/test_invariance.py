"""Every kernel starts from exact draws of one target, and must stay there."""

import itertools

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim import samplers
from gpusim.samplers import hamiltonian

from ..problems import targets
from ..problems.targets import BOUNDS, CONDITIONALS, logp, quietly
from ..support import force_launch_sizes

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


class Barker(samplers.Kernel):
    """A kernel from the public protocol alone."""

    def start(self, setup):
        return {"scale": np.ones(setup.positions.shape[1])}

    def step(self, point, target, random, tuning):
        proposal = target.at(random.normal(point.position, tuning["scale"]))
        accepted = random.random() < 1 / (1 + np.exp(point.log_density - proposal.log_density))
        return samplers.Transition(samplers.choose(accepted, proposal, point), accepted, proposal)

    def adapt(self, tuning, round):
        return {"scale": 0.8 * round.positions.std(axis=0)}


STEP_OF_TAU = samplers.MetropolisHastings(lambda p: gs.dist.Normal(p["tau"], 1.5)).on("tau")
THE_REST = samplers.Gibbs({name: CONDITIONALS[name] for name in ("mu", "y")})
KERNELS = {
    "random walk": samplers.RandomWalk(),
    "several moves": samplers.RandomWalk(0.5, moves=3),
    "component-wise": samplers.ComponentWise(),
    "slice": samplers.Slice(),
    "narrow slice": samplers.Slice(0.1, tune=False),
    "differential evolution": samplers.DifferentialEvolution(),
    "mala": samplers.MALA(),
    "hmc": samplers.HMC(),
    "diagonal hmc": samplers.HMC(mass="diagonal"),
    "fixed hmc": samplers.HMC(0.7, trajectory_length=2, mass=MASS),
    "independence": samplers.Independence([st.expon(0, 2), st.t(3, 1.5), st.t(3, -1.5, 1.5)]),
    "asymmetric proposal": samplers.MetropolisHastings(drifting),
    "own move": samplers.Cycle(samplers.MetropolisHastings(move=stretch).on("tau"), THE_REST),
    "proposal past a bound": samplers.Cycle(STEP_OF_TAU, THE_REST),
    "gibbs": samplers.Gibbs(CONDITIONALS),
    "random gibbs": samplers.Gibbs(CONDITIONALS, order="random"),
    "hmc within slice": samplers.Cycle(samplers.HMC().on("y", "tau"), samplers.Slice().on("mu")),
    "mixture": samplers.Mixture(
        samplers.MALA(), samplers.Cycle(samplers.RandomWalk().on("tau"), THE_REST), weights=[2, 1]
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


class TooEager(samplers.RandomWalk):
    def step(self, point, target, random, tuning):
        proposal = target.at(random.normal(point.position, 0.7))
        return samplers.accept_or_reject(point, proposal, random, 0.1)


FAULTY = {
    "a tenth too eager": TooEager(),
    "no correction": samplers.Cycle(
        samplers.MetropolisHastings(move=lambda p, random: (stretch(p, random)[0], 0)).on("tau"),
        THE_REST,
    ),
    "a wrong conditional": samplers.Gibbs(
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

    honest = hamiltonian.PhasePoint.leapfrog
    monkeypatch.setattr(hamiltonian.PhasePoint, "leapfrog", damped)
    with pytest.raises(AssertionError, match="left the target"):
        assert_invariant(KERNELS["fixed hmc"])


EVERYTHING = samplers.Cycle(
    samplers.Mixture(KERNELS["hmc"], KERNELS["mala"], KERNELS["differential evolution"]),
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
