"""Estimates and their errors, against exact answers."""

import numpy as np
import pytest
from scipy import sparse, stats

import gpusim as gs

from ..support import assert_within_error, codes_of, warns
from . import exact

pytestmark = pytest.mark.parametrize("method", ["gibbs", "metropolis"])
quiet = pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")


def assert_matches(run, matrix, field, at_most=0.03):
    for name, value in exact.enumerated(matrix, field, run.beta)[0].items():
        assert_within_error(getattr(run, name), value, at_most=at_most * np.maximum(1, abs(value)))


@pytest.mark.long
@pytest.mark.parametrize("side", exact.SQUARE)
def test_square_lattices_match_kaufmans_solution(side, method):
    energy, specific_heat = map(np.array, exact.SQUARE[side])
    # The critical point is far slower than the rest. A large lattice fills a vector by itself.
    for rows, sweeps in (([0, 1, 3], 20_000), ([2], max(20_000, 30 * side**2))):
        betas, replicas = np.array(exact.BETAS)[rows], {64: 4, 128: 2}.get(side, 16)
        run = gs.ising((side, side), betas, sweeps=sweeps, replicas=replicas, method=method, seed=1)
        assert_within_error(run.energy, energy[rows], at_most=0.005)
        assert_within_error(
            run.specific_heat, specific_heat[rows], at_most=0.05 * specific_heat[rows]
        )


@pytest.mark.parametrize(
    ("shape", "boundary", "coupling", "field"),
    [
        ((4, 4), ("periodic",) * 2, 1.0, 0.0),
        ((4, 4), ("periodic",) * 2, -0.8, 0.9),
        ((2, 2, 4), ("periodic",) * 3, 0.5, -0.1),
        ((2, 2), ("periodic",) * 2, 1.0, 0.0),
        ((3, 5), ("periodic",) * 2, -1.0, 0.3),
        ((4, 3), ("open",) * 2, 1.0, np.linspace(-1, 0.5, 12).reshape(4, 3)),
        ((2, 3, 2), ("open", "periodic", "open"), 0.7, 0.0),
        ((8,), ("periodic",), 1.0, 0.0),
    ],
)
def test_small_lattices_match_enumeration(shape, boundary, coupling, field, method):
    options = {"boundary": boundary, "coupling": coupling, "field": field, "method": method}
    run = gs.ising(shape, [0.02, 0.25, 0.5], sweeps=8000, replicas=64, seed=2, **options)
    matrix = exact.lattice_matrix(shape, [word == "periodic" for word in boundary], coupling)
    assert_matches(run, matrix, np.ravel(field))


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_matrix, sparse.csc_array])
def test_frustrated_graphs_with_fields_match_enumeration(form, method):
    matrix, field = exact.glass(13, seed=3)
    options = {"coupling": form(matrix), "field": field, "method": method}
    assert_matches(
        gs.ising(13, [0.2, 0.7], sweeps=5000, replicas=32, seed=3, **options), matrix, field
    )


@pytest.mark.long
@pytest.mark.parametrize("interval", [True, 3])
def test_exchange_equilibrates_a_glass_that_is_otherwise_stuck(interval, method):
    matrix, field = exact.glass(14, seed=4, density=1)
    options = {"coupling": matrix, "field": field, "method": method, "replicas": 32, "seed": 4}
    betas = np.geomspace(3, 0.15, 8)
    with pytest.warns(gs.MonteCarloWarning) as caught:
        gs.ising(14, betas, sweeps=3000, **options)
    assert "autocorrelation_too_long" in codes_of(caught)
    run = gs.ising(14, betas, sweeps=3000, exchange=interval, **options)
    assert_matches(run, matrix, field)
    assert run.round_trips > 100


@pytest.mark.long
def test_exchange_on_a_packed_lattice_swaps_as_often_as_it_should(method):
    betas, matrix = np.array([0.2, 0.3, 0.45, 0.6]), exact.lattice_matrix((4, 4), [True] * 2)
    options = {"sweeps": 3000, "replicas": 64, "field": 0.05, "method": method, "seed": 5}
    run = gs.ising((4, 4), betas, exchange=True, **options)
    assert_matches(run, matrix, 0.05)
    levels, counts = np.unique(
        exact.energies(exact.every_state(16), matrix, 0.05), return_counts=True
    )
    weights = counts * np.exp(-betas[:, None] * levels)
    weights /= weights.sum(axis=1, keepdims=True)
    for pair, gap in enumerate(np.diff(betas)):
        rate = (
            weights[pair]
            @ np.minimum(1, np.exp(gap * (levels - levels[:, None])))
            @ weights[pair + 1]
        )
        offers = 64 * 3000 / 2 / run.autocorrelation_time.max()
        assert abs(run.swap_rates[pair] - rate) < 4 * np.sqrt(rate * (1 - rate) / offers)


@pytest.mark.parametrize("shape", [(6, 6), (4, 4, 4), (5, 5)])
def test_spins_are_fair_and_independent_at_infinite_temperature(shape, method):
    sites = np.prod(shape)
    run = gs.ising(shape, 0, warmup=0, start="cold", histogram=True, method=method, seed=6)
    assert_within_error(run.energy, 0, at_most=0.004)
    assert_within_error(run.magnetization, 0, at_most=0.003)
    assert_within_error(run.binder, 2 / (3 * sites), at_most=0.02)
    assert run.specific_heat.value == run.susceptibility.value == 0
    expected = stats.binom(sites, 0.5).pmf(np.arange(sites + 1)) * 16_000
    common = expected > 10
    misfit = np.sum((run.histogram.counts - expected)[common] ** 2 / expected[common])
    assert stats.chi2(common.sum()).sf(misfit) > 1e-4


@pytest.mark.long
@pytest.mark.parametrize("shape", [(32, 32), (33, 31)])
def test_rare_flips_come_at_the_right_rate_at_low_temperature(shape, method):
    run = gs.ising(shape, 1.5, sweeps=4000, method=method, seed=7)
    # The first two terms of the low-temperature series: lone spins and pairs.
    u = np.exp(-4 * 1.5)
    assert_within_error(run.energy, -2 + 8 * u**2 + 24 * u**3, at_most=5e-6)
    assert_within_error(run.abs_magnetization, 1 - 2 * u**2 - 8 * u**3, at_most=1e-6)


@pytest.mark.parametrize("shape", [(8, 8), (4, 4, 4), (7, 7)])
@pytest.mark.parametrize("beta", [20, 1e300])
def test_a_frozen_lattice_gives_its_ground_state_and_no_error_bar(shape, beta, method):
    with warns("frozen_spins"):
        run = gs.ising(shape, beta, field=-0.5, method=method, seed=8)
    assert (run.spins == -1).all()
    assert (run.energy.value, run.specific_heat.value) == (-len(shape) - 0.5, 0)
    assert np.isnan(run.energy.stderr)


def test_stripes_that_trap_the_textbook_metropolis_dissolve(method):
    """Every flip here costs nothing, so with certain acceptance the stripes only ever alternate."""
    stripes = np.repeat([[1], [-1], [1], [-1]], 4, axis=1)
    run = gs.ising((4, 4), 0.4, sweeps=4000, start=stripes, method=method, seed=9)
    assert_within_error(run.energy, exact.SQUARE[4][0][1], at_most=0.01)


@pytest.mark.long
@quiet
@pytest.mark.parametrize(("replicas", "sweeps"), [(1, 8000), (4, 2000), (16, 500)])
def test_intervals_cover(replicas, sweeps, method):
    """Each of 300 equal betas is an independent run."""
    options = {"replicas": replicas, "sweeps": sweeps, "field": 0.05, "method": method}
    run = gs.ising((4, 4), [0.35] * 300, seed=10, **options)
    for name, value in exact.enumerated(exact.lattice_matrix((4, 4), [True] * 2), 0.05, 0.35)[
        0
    ].items():
        low, high = getattr(run, name).ci(0.95)
        assert abs(np.mean((low < value) & (value < high)) - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 300)


@quiet
def test_replicas_that_keep_their_signs_still_give_honest_errors(method):
    """Where the signs happen to balance, the square of the mean has no error to first order."""
    run = gs.ising((4, 4), [1.0] * 200, sweeps=500, method=method, seed=12)
    answers = exact.enumerated(exact.lattice_matrix((4, 4), [True] * 2), 0, 1.0)[0]
    low, high = run.signed_susceptibility.ci(0.99999)
    assert (
        (low < answers["signed_susceptibility"]) & (answers["signed_susceptibility"] < high)
    ).all()


@pytest.mark.long
@quiet
def test_ratios_are_not_biased_by_short_runs(method):
    """Plain variances of so few sweeps would be too low by many times the error of this mean."""
    run = gs.ising((4, 4), [0.3] * 1500, sweeps=3, method=method, seed=11)
    answers = exact.enumerated(exact.lattice_matrix((4, 4), [True] * 2), 0, 0.3)[0]
    for name in ("specific_heat", "susceptibility", "binder"):
        values = getattr(run, name).value
        assert abs(values.mean() - answers[name]) < 4 * stats.sem(values), name


def coverage(estimate, answer):
    low, high = estimate.ci(0.95)
    return np.mean((low < answer) & (answer < high))


@pytest.mark.long
@quiet
def test_intervals_allow_for_the_rare_droplets_of_an_ordered_lattice(method):
    """Student's intervals would cover about 83% of the time."""
    run = gs.ising((6, 6), [0.6] * 300, method=method, seed=13)
    assert coverage(run.susceptibility, exact.fluctuations_of_square(6, 0.6)[0]) > 0.9


@quiet
def test_intervals_allow_for_signs_that_were_tossed_once(method):
    """The spread of the 16 signs alone would cover 92.3% of the time."""
    run = gs.ising((8, 8), [1.0] * 600, sweeps=50, warmup=20, method=method, seed=14)
    assert coverage(run.magnetization, 0) > 0.95


@quiet
@pytest.mark.parametrize(("field", "replicas"), [(0, 1), (0.04, 1), (0.04, 16), (-0.02, 4)])
def test_errors_reach_the_phase_that_a_run_never_saw(field, replicas, method):
    options = {"field": field, "replicas": replicas, "start": "cold", "method": method}
    run = gs.ising((4, 4), 1.0, sweeps=32_000 // replicas, seed=1, **options)
    assert "one_phase" in codes_of(run.magnetization.warnings)
    matrix = exact.lattice_matrix((4, 4), (True, True))
    for name, value in exact.enumerated(matrix, field, 1.0)[0].items():
        assert_within_error(getattr(run, name), value)


def test_a_modulus_that_never_varied_has_no_error_bar(method):
    """The triangle's lowest states differ in energy, and all have |m| = 1/3."""
    with warns("frozen_spins", "no_variation"):
        run = gs.ising(3, 5, coupling=-1, field=[0, 0.01, 0.02], method=method, seed=1)
    assert np.isnan([run.abs_magnetization.stderr, run.binder.stderr]).all()
    assert run.energy.stderr > 0
