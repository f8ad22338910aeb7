"""The CUDA source of each workload's main kernel, taken from a call as a user would make it."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy import linalg

import gpusim as gs
from cuda_machine_code import DRAWS, EXPONENTIATES, LOCAL_MEMORY, SPILL
from gpusim.backends.cuda.arrangement import arranged
from gpusim.backends.cuda.render import render
from gpusim.backends.numpy import NumpyBackend
from tail_problems import STANDARD

SIZE, COLUMNS, STEPS, RUNGS = 10, 25, 256, 16


class _Reached(BaseException):
    """Ends a call once it has made the routine that is wanted."""


class Workload(NamedTuple):
    call: Callable
    routine: str
    # What one trip of the hot loop does, and an instruction that marks it.
    trip: str
    marker: str = DRAWS
    # The tests require these to have no faults, and `cuda_gates.py` checks the rest.
    is_headline: bool = False
    # The faults that it may have, since its state does not fit in a thread's registers.
    excused: tuple[str, ...] = ()

    def source(self, dtype):
        compile_ = NumpyBackend.compile

        def watch(backend, routine):
            if routine.name == self.routine:
                raise _Reached(routine)
            return compile_(backend, routine)

        with mock.patch.object(NumpyBackend, "compile", watch), warnings.catch_warnings():
            warnings.simplefilter("ignore", gs.MonteCarloWarning)
            try:
                self.call(seed=1, backend="numpy", dtype=dtype)
            except _Reached as reached:
                return render(arranged(*reached.args))
        raise LookupError(f"the call made no routine named {self.routine}")


def _walk(**options):
    start = np.zeros(SIZE)
    gs.mcmc(lambda x: -0.5 * np.sum(x**2), start, chains=4096, method="random_walk", **options)


def _weigh(**options):
    target, proposal = (gs.dist.Normal(np.full(SIZE, mean)) for mean in (0, 1.5))
    gs.importance_sample(lambda x: x.sum() > 15, target, proposal, n=10**8, **options)


def _asian(**options):
    process, times = gs.processes.GBM(2, 0.05, 0.5), np.arange(1, STEPS + 1) / STEPS
    gs.path_expectation(lambda s: np.maximum(s.mean() - 2, 0), process, times, n=10**8, **options)


def _tail(**options):
    problem = STANDARD["RP8"]
    gs.tail_probability(problem.f, problem.inputs, above=problem.above, **options)


def _logistic(rows, chains, **options):
    def logp(beta, design, outcomes):
        z = design @ beta
        return np.sum(outcomes * z - np.logaddexp(0, z))

    rng = np.random.default_rng(0)
    data = rng.normal(size=(rows, COLUMNS)), (rng.random(rows) < 0.5).astype(float)
    options |= {"chains": chains, "warmup": 0, "keep": 0, "method": "hmc"}
    gs.mcmc(logp, np.zeros(COLUMNS), args=data, **options)


def _temper(**options):
    def loglik(x):
        return np.logaddexp(*(-0.5 * np.sum((x - centre) ** 2) for centre in (-3, 3)))

    prior = gs.dist.Normal(np.zeros(SIZE), 10.0)
    gs.parallel_tempering(loglik, prior, temperatures=RUNGS, method="random_walk", **options)


def _wide_hmc(**options):
    gs.mcmc(lambda x: -0.5 * np.sum(x**2), np.zeros(10_000), draws=10, **options)


def _gaussian_process(**options):
    times = np.linspace(0, 10, 200)
    squares, y = np.square(times[:, None] - times), np.sin(times)

    def logp(logs):
        scale, length, noise = np.exp(logs)
        root = np.linalg.cholesky(scale * np.exp(-squares / length) + noise * np.eye(len(y)))
        white = linalg.solve_triangular(root, y, lower=True)
        return -0.5 * (white @ white + logs @ logs) - np.log(np.diag(root)).sum()

    gs.mcmc(logp, np.zeros(3), **options)


def _wide_tempering(**options):
    prior = gs.dist.Normal(np.zeros(100), 10.0)
    gs.parallel_tempering(lambda x: -0.5 * np.sum((x - 3) ** 2), prior, temperatures=32, **options)


# Their lanes have far more state than a thread can hold.
LARGE = {
    "HMC in 10,000 dimensions": Workload(_wide_hmc, "chains", ""),
    "A Gaussian process on 200 points": Workload(_gaussian_process, "chains", ""),
    "100-d tempering on 32 rungs": Workload(_wide_tempering, "tempering", ""),
}
_MANY_CHAINS, _FEW_CHAINS = partial(_logistic, 1000, 16_384), partial(_logistic, 100_000, 64)
WORKLOADS = {
    "Random walk": Workload(_walk, "chains", "a step", is_headline=True),
    "Importance sampling": Workload(_weigh, "average", "a sample", is_headline=True),
    "Asian paths": Workload(_asian, "average", "8 steps", is_headline=True),
    "Tail": Workload(_tail, "average", "a sample"),
    "Logistic gradient": Workload(_MANY_CHAINS, "start", "a row", EXPONENTIATES, is_headline=True),
    "Logistic gradient, by warps": Workload(_FEW_CHAINS, "start", "a row", EXPONENTIATES),
    "Logistic HMC": Workload(_MANY_CHAINS, "chains", "a row", EXPONENTIATES, excused=(SPILL,)),
    "Logistic HMC, by warps": Workload(
        _FEW_CHAINS, "chains", "a row", EXPONENTIATES, excused=(SPILL,)
    ),
    "Tempering": Workload(_temper, "tempering", "a sweep", excused=(SPILL, LOCAL_MEMORY)),
}
