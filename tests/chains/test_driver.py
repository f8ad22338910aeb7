"""Every kind of chain gets `extend`, targets and checkpoints from the one driver."""

import math
from functools import partial

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs

from ..problems.resumable_calls import LOG_GAMMA_MEAN, skewed
from ..reversible_jump.problems import SPLIT, rates
from ..support import assert_within_error, codes_of, warns
from ..tempering.models import NARROW_MEAN, narrow

RATES = rates()
OPTIONS = {"chains": 64, "warmup": 300, "method": "random_walk", "seed": 1}

# Each has its call, an estimate with its exact value and standard deviation, and its stored draws.
PROGRAMS = {
    "mcmc": (
        partial(gs.mcmc, skewed, np.zeros(2), **OPTIONS),
        (lambda run: run.mean, LOG_GAMMA_MEAN, np.sqrt(np.pi**2 / 6 - 1.25 + np.arange(2))),
        lambda run: run.draws,
    ),
    "tempering": (
        partial(gs.parallel_tempering, narrow, st.norm(), temperatures=6, **OPTIONS),
        (lambda run: run.mean, NARROW_MEAN, math.sqrt(0.01 / 1.01)),
        lambda run: run.draws,
    ),
    "reversible_jump": (
        partial(gs.reversible_jump.sample, RATES.models, SPLIT, **OPTIONS),
        (
            lambda run: run.probabilities["one"],
            RATES.probabilities[0],
            math.sqrt(RATES.probabilities.prod()),
        ),
        lambda run: run.models,
    ),
}
each_program = pytest.mark.parametrize(("call", "known", "draws"), PROGRAMS.values(), ids=PROGRAMS)


@each_program
def test_an_extended_run_has_the_draws_of_a_longer_one(call, known, draws):
    estimate, exact, _ = known
    first, whole = call(draws=1000), call(draws=2500)
    extended = first.extend(500).extend(1000)
    np.testing.assert_array_equal(draws(extended), draws(whole))
    np.testing.assert_allclose(estimate(extended).value, estimate(whole).value, rtol=1e-12)
    assert_within_error(estimate(extended), exact, at_most=0.85 * estimate(first).stderr)
    # The run that was extended is unchanged, and gives the same again.
    np.testing.assert_array_equal(draws(first.extend(200)), draws(whole)[:, :1200])


@each_program
def test_a_run_stops_soon_after_its_target(call, known, draws):
    estimate, exact, deviation = known
    few, many = call(target_ess=10_000), call(target_ess=100_000)
    assert_within_error(estimate(many), exact, at_most=1.05 * deviation / math.sqrt(100_000))
    assert 2 < draws(many).shape[1] / draws(few).shape[1] < 25


@each_program
def test_a_target_that_the_draws_cannot_meet_warns(call, known, draws):
    with warns("target_not_met"):
        run = call(target_ess=1e8, draws=1000)
    assert (draws(run).shape[1], list(codes_of(run.warnings))) == (1000, ["target_not_met"])


@each_program
def test_a_checkpoint_takes_a_later_target(call, known, draws, tmp_path):
    estimate, exact, deviation = known
    first = call(draws=1000, checkpoint=tmp_path / "run.npz")
    second = call(target_ess=100_000, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(draws(second)[:, :1000], draws(first))
    np.testing.assert_array_equal(draws(gs.load(tmp_path / "run.npz")), draws(second))
    assert_within_error(estimate(second), exact, at_most=1.05 * deviation / math.sqrt(100_000))


@pytest.mark.parametrize("names", [(3, 1), ((0, "a"), (1, "b")), (0.5, "half")])
def test_a_checkpoint_keeps_the_names_of_models(names, tmp_path):
    models = dict(zip(names, RATES.models.values(), strict=True))
    run = gs.reversible_jump.sample(models, checkpoint=tmp_path / "run.npz", **OPTIONS)
    stored = gs.load(tmp_path / "run.npz")
    assert (stored.names, stored.probabilities.value) == (names, run.probabilities.value)
    assert_within_error(stored.probabilities[names[0]], RATES.probabilities[0], at_most=0.01)
    np.testing.assert_array_equal(stored.draws[names[1]], run.draws[names[1]])
