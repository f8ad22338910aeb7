"""The levels and rounds of a search send only summaries to the host, and keep the right laws."""

import math

import numpy as np
import scipy.stats as st

import gpusim as gs
from gpusim.engine.context import RunContext
from gpusim.engine.lane_summaries import ShortKernels
from gpusim.tails.mixture_tables import LAYER_SHARES
from gpusim.tails.normal_mixture import Component, NormalMixture
from gpusim.tails.proposals import ProposalSampler
from gpusim.tails.simulated import limit_state_of
from gpusim.tails.subset_simulation import SubsetSimulation
from gpusim.tails.weighted_sums import RoundSums


def problem_of(inputs, particles=4096):
    context = RunContext(1, "cpu", "float64", False)
    problem = limit_state_of(context, np.sum, inputs, (), False, 1000, may_search=True)
    problem.begin(10**9)
    problem.effort = problem.effort._replace(particles=particles)
    return problem, ShortKernels(context)


def test_a_level_takes_one_copy_whose_size_does_not_depend_on_the_particles():
    sizes = set()
    for particles in (512, 4096):
        levels = SubsetSimulation(*problem_of([st.norm()] * 4, particles))
        levels.begin()
        climb = levels.climb(math.inf, -100, 0)
        next(climb)
        with gs.profile() as profile:
            for _ in range(5):
                next(climb)
        assert profile.copies == 5
        sizes.add(profile.bytes_copied)
        # The upper limit is Au and Beck's bound on one standard error.
        error = levels.log_estimate - st.norm(0, 2).logsf(levels.level)
        assert abs(error) < 2 * (levels.log_upper - levels.log_estimate)
    assert len(sizes) == 1


def test_a_round_takes_one_copy_whose_size_does_not_depend_on_the_draws():
    proposer, sizes = ProposalSampler(*problem_of([st.norm()] * 4)), set()
    mixture = NormalMixture([Component.around(np.full(4, 2.0), np.ones(1))], np.ones(1))
    for size in (1000, 50_000):
        with gs.profile() as profile:
            sums = RoundSums(proposer.table(mixture, 8.0, size), None, mixture.frames)
            fitted, _ = mixture.refitted(sums, np.dtype(float))
        assert profile.copies == 1
        sizes.add(profile.bytes_copied)
        errors = fitted.components[0].mean - st.truncnorm(4, np.inf).mean() / 2
        assert np.abs(errors).max() < 4 / math.sqrt(sums.moments(0).size)
    assert len(sizes) == 1


def test_a_mixtures_weights_on_the_host_are_those_of_scipys_densities():
    rng = np.random.default_rng(0)
    turns = [np.linalg.qr(rng.normal(size=(3, 3)))[0] for _ in range(2)]
    parts = [Component.defended(rng.normal(size=3), axes, rng.uniform(0.1, 2, 3)) for axes in turns]
    mixture, points = NormalMixture(parts, np.array([0.3, 0.7])), 3 * rng.normal(size=(50, 3))
    density = sum(
        share * layer * st.multivariate_normal(mean, (axes * spread**2) @ axes.T).pdf(points)
        for share, (mean, axes, spreads) in zip(mixture.shares, parts, strict=True)
        for layer, spread in zip(LAYER_SHARES, spreads, strict=True)
    )
    wanted = st.norm.logpdf(points).sum(axis=1) - np.log(density)
    np.testing.assert_allclose(mixture.log_weights_at(points.T), wanted)


def test_widened_draws_have_the_narrower_law_once_they_are_narrowed_and_weighted():
    levels = SubsetSimulation(*problem_of([st.bernoulli(0.01), st.norm()]))
    levels.begin(2.0)
    narrowed = levels.subset_chains.narrowed(levels.subset_chains.table, 2.0, 1.25)
    scores, weights = narrowed.read_scores(), np.exp(narrowed.read(narrowed.log_weights))
    for edge in (-1.0, 0.5, 2.6, 3.0):
        terms = weights * (scores > edge)
        assert (abs(terms.mean(axis=1) - st.norm.sf(edge / 1.25)) < 4 * st.sem(terms, axis=1)).all()
