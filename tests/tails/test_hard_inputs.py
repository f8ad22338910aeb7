"""Discrete inputs, many inputs, fresh problems, and runs that are cut short."""

import math

import numpy as np
import pytest
import scipy.stats as st
from scipy import special

import gpusim as gs
from benchmarks.random_tail_problems import KINDS, random_problem
from benchmarks.tail_problems import (
    STANDARD,
    discrete,
    field_factor,
    harder,
    normals,
    oscillator,
    oscillator_rows,
    tail_of_largest,
    total,
)
from gpusim.tails import final_stage

from ..support import assert_within_error, codes_of

TAIL = st.norm.sf


def estimate(problem, **options):
    options = {"above": problem.above, "rtol": 0.05, "seed": 1} | options
    return gs.tail_probability(problem.f, problem.inputs, **options)


@pytest.mark.long
@pytest.mark.parametrize("name", discrete())
def test_rare_discrete_inputs(name):
    found = estimate(discrete()[name])
    assert_within_error(found, discrete()[name].exact, at_most=0.05 * found.value)
    assert found.n < 2e6


@pytest.mark.long
def test_discrete_inputs_on_every_back_end(backend, dtype):
    """A bridge is cut by either pair of end links, or by the middle link with two others."""

    def is_cut(x):
        ends = x[0] * x[1] + x[3] * x[4]
        return ends + x[2] * (x[0] * x[4] + x[1] * x[3]) > 0

    options = {"rtol": 0.05, "n": 3e5, "seed": 1, "backend": backend, "dtype": dtype}
    found = gs.tail_probability(is_cut, [st.bernoulli(1e-4)] * 5, above=0.5, **options)
    assert_within_error(found, 2e-8 + 2e-12, at_most=0.05 * found.value)


@pytest.mark.long
def test_splitting_narrows_discrete_scores_without_bias():
    found = estimate(discrete()["7 of 100"], method="subset", rtol=0.03)
    assert found.method == "subset"
    assert_within_error(found, discrete()["7 of 100"].exact, at_most=0.03 * found.value)


@pytest.mark.long
def test_rare_losses_of_random_size():
    inputs = [st.bernoulli(0.002)] * 20 + [st.gamma(20, scale=0.05)] * 20
    counts = np.arange(1, 21)
    exact = st.binom.pmf(counts, 20, 0.002) @ special.gammaincc(20 * counts, 5.5 / 0.05)
    found = gs.tail_probability(lambda x: x[:20] @ x[20:], inputs, above=5.5, rtol=0.05, seed=1)
    assert_within_error(found, exact, at_most=0.05 * found.value)


@pytest.mark.long
def test_components_with_several_states():
    capacity = st.rv_discrete(values=([0, 60, 100], [1e-4, 5e-3, 1 - 5.1e-3]))
    masses = np.ones(1)
    for _ in range(12):
        masses = np.convolve(masses, capacity.pmf(np.arange(101)))
    found = gs.tail_probability(total, [capacity] * 12, below=950, rtol=0.03, seed=1)
    assert_within_error(found, masses[:950].sum(), at_most=0.03 * found.value)


@pytest.mark.long
def test_failures_that_are_written_as_uniforms_below_their_chances():
    found = gs.tail_probability(
        lambda u: np.sum(u < 0.001), [st.uniform()] * 100, above=6.5, rtol=0.05, seed=1
    )
    assert_within_error(found, st.binom.sf(6, 100, 0.001), at_most=0.05 * found.value)


@pytest.mark.long
def test_few_of_a_thousand_directions_matter():
    axes = np.linalg.qr(field_factor()[[100, 400, 600, 900]].T)[0].T
    radii = np.linspace(0, 8, 4001)
    exact = np.trapezoid(st.chi.pdf(radii, 3) * TAIL(3 + 2 * radii**2), radii)

    def f(x):
        return axes[0] @ x - 2 * np.sum((axes[1:] @ x) ** 2)

    found = gs.tail_probability(f, normals(1000), above=3, rtol=0.03, seed=1)
    assert_within_error(found, exact, at_most=0.03 * found.value)
    assert found.gain * found.value > 0.05


@pytest.mark.long
def test_an_oscillator_under_many_loads():
    rows = oscillator_rows(500)
    wanted, error = tail_of_largest(np.vstack([rows, -rows]), 1.8)
    found = gs.tail_probability(oscillator(500), normals(500), above=1.8, rtol=0.03, seed=1)
    assert abs(found.value - wanted) < 4 * math.hypot(found.stderr, error)
    assert (found.method, found.n < 3e5) == ("importance", True)


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 1])
def test_no_region_is_lost_when_most_wide_draws_fall_in_known_ones(seed):
    problem = harder()["100 Paretos"]
    assert_within_error(estimate(problem, rtol=0.01, seed=seed), problem.exact, at_most=5e-11)


@pytest.mark.long
@pytest.mark.may_warn("plain_python")
@pytest.mark.parametrize("route", ["traced", "python"])
@pytest.mark.parametrize("kind", KINDS)
def test_problems_drawn_at_random(kind, route, monkeypatch):
    monkeypatch.setenv("GPUSIM_ROUTE", route)
    for number in range(2 if route == "traced" else 4):
        problem = random_problem(kind, number, most_inputs=12)
        found = estimate(problem, rtol=0.1)
        assert_within_error(found, problem.exact, at_most=0.1 * found.value)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
@pytest.mark.parametrize("n", [3000, 3e4, 3e5])
def test_a_run_that_does_not_converge_has_an_interval_that_holds(n):
    def greatest_loss(x):
        return np.max(np.cumsum(x[:300] - 1.5 * x[300:]))

    ruin = gs.tail_probability(greatest_loss, [st.expon()] * 600, above=50, n=n, seed=1)
    count = estimate(discrete()["7 of 100"], n=n)
    # Within 300 claims, ruin is a little less likely than it is in the end.
    for found, exact in ((ruin, math.exp(-50 / 3) / 1.5), (count, discrete()["7 of 100"].exact)):
        assert found.n <= n
        assert found.ci(0.999)[0] <= exact <= found.ci(0.999)[1]
        assert found.stderr < 0.05 * found.value or found.warnings


@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
def test_weights_that_miss_the_event_give_way_to_the_search(monkeypatch):
    by_plan = final_stage.FinalStage.by_plan

    def misplaced(self, search, plan, waiting):
        plan.proposal.tables["means"][0] += 4
        return by_plan(self, search, plan, waiting)

    monkeypatch.setattr(final_stage.FinalStage, "by_plan", misplaced)
    found = gs.tail_probability(total, normals(9), above=15, method="importance", n=5e5, seed=1)
    assert found.ci()[0] <= TAIL(5) <= found.ci()[1] < 100 * TAIL(5)
    assert set(codes_of(found.warnings)) > {"tolerance_not_met"}


@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
@pytest.mark.parametrize(
    ("call", "options"),
    [
        (gs.tail_probability, {"above": [24, 25, 30]}),
        (gs.tail_probability, {"above": 24, "method": "cross_entropy"}),
        (gs.expected_shortfall, {"q": 1e-30, "upper": True, "n": 2e6}),
    ],
)
def test_a_search_is_saved_level_by_level(call, options, interrupt_at, tmp_path, monkeypatch):
    options |= {"seed": 1, "rtol": 0.05}
    unbroken, path = call(total, normals(4), **options), tmp_path / "run.npz"
    stop = unbroken._pilots * 2 // 5
    interrupt_at(stop)
    with pytest.raises(KeyboardInterrupt):
        call(total, normals(4), checkpoint=path, **options)
    work = []
    monkeypatch.setattr(gs.engine.monitor.Monitor, "advance", lambda _, more: work.append(more))
    found = call(total, normals(4), checkpoint=path, **options)
    np.testing.assert_equal((found.value, found.n), (unbroken.value, unbroken.n))
    assert sum(work) < unbroken.n - stop / 2
    work.clear()
    call(total, normals(4), checkpoint=path, **options | {"rtol": 0.5})
    # Only the plain draws are made again, and those that describe each threshold's regions.
    assert sum(work) < 20_000 + 2**14 * np.size(options.get("above", []))


@pytest.mark.may_warn("event_not_seen")
def test_a_bound_from_few_particles_allows_for_their_error():
    problem = STANDARD["RP110"]
    thresholds = problem.above + np.array([-2, 0, 0.3, 1, 5])
    found = estimate(problem, above=thresholds, n=4598, method="subset", rtol=None, seed=136)
    assert found.value[1] == 0
    assert found.ci()[1][1] > problem.exact
