"""Tail probabilities against closed forms and quadrature."""

import math
import re
from decimal import Decimal

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from benchmarks.tail_problems import STANDARD, harder, normals, total
from gpusim.tails import final_stage, search
from gpusim.tails.cross_entropy import ProposalFit
from gpusim.tails.normal_mixture import NormalMixture

from ..support import assert_within_error, warns

TAIL = st.norm.sf
UNIFORMS = [st.uniform()] * 2


def estimate(problem, **options):
    return gs.tail_probability(problem.f, problem.inputs, above=problem.above, seed=1, **options)


def assert_right(found, exact, rtol=0.01):
    assert_within_error(found, exact, at_most=rtol * found.value)


@pytest.mark.long
@pytest.mark.parametrize("name", STANDARD)
def test_standard_problems_with_defaults(name):
    assert_right(estimate(STANDARD[name]), STANDARD[name].exact)


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        *("12 sigma", "both tails", "10 lognormals", "10 Paretos", "200 exponentials"),
        *("binomial", "count of 50", "1,000-d plane", "ambush", "ambush in 50-d", "boolean"),
        *("small ball", "thin slab", "smallest of 8", "waves"),
    ],
)
def test_harder_problems_with_defaults(name):
    assert_right(estimate(harder()[name]), harder()[name].exact)


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 2])
def test_no_region_is_lost_among_thirty(seed):
    found = gs.tail_probability(np.max, normals(30), above=6, seed=seed, n=3e6)
    assert_right(found, 30 * TAIL(6))


@pytest.mark.parametrize(
    ("method", "used"),
    [("importance", "importance"), ("cross_entropy", "importance"), ("subset", "subset")],
)
@pytest.mark.parametrize("name", ["RP111", "four branches", "binomial"])
def test_each_method(name, method, used):
    problem = (STANDARD | harder())[name]
    found = estimate(problem, method=method, rtol=0.03)
    assert_right(found, problem.exact, 0.03)
    assert found.method == used


def test_cross_entropy_finds_a_region_that_its_levels_miss():
    assert_right(estimate(harder()["ambush"], method="cross_entropy"), harder()["ambush"].exact)


def test_splitting_owns_up_to_a_region_that_it_cannot_find():
    with warns("splitting_misses_region"):
        found = estimate(harder()["ambush"], method="subset", rtol=0.1)
    assert found.ci()[1] > harder()["ambush"].exact


def test_plain_counts_the_draws_of_sample():
    found = gs.tail_probability(
        abs, st.norm(), below=0.01, method="plain", rtol=None, n=10**5, seed=1
    )
    hits = np.count_nonzero(abs(gs.sample(st.norm(), 10**5, seed=1)) < 0.01)
    assert (found.value, found.n) == (pytest.approx(hits / 10**5), 10**5)
    assert found.ci() == pytest.approx(tuple(st.binomtest(hits, 10**5).proportion_ci()))


def test_auto_turns_to_splitting_when_weights_are_poor(monkeypatch):
    def unfitted(self, fit, particles, explorer):
        blind = NormalMixture.standard(len(particles.scores))
        return ProposalFit(blind, particles.log_probability, 1 / TAIL(4), 8192)

    monkeypatch.setattr(search.ProposalFitter, "augmented", unfitted)
    found = gs.tail_probability(total, normals(4), above=8, rtol=0.03, seed=1)
    assert found.method == "subset"
    assert_right(found, TAIL(4), 0.03)


def test_auto_turns_to_splitting_when_a_proposal_breaks_its_promise(monkeypatch):
    monkeypatch.setattr(final_stage, "_PATIENCE", 0.01)
    found = gs.tail_probability(total, normals(4), above=8, rtol=0.02, seed=1)
    assert found.method == "subset"
    assert_right(found, TAIL(4), 0.02)


@pytest.mark.long
@pytest.mark.parametrize(("method", "seeds"), [("auto", 60), ("subset", 40)])
def test_errors_are_calibrated(method, seeds):
    problem = STANDARD["four branches"]
    options = {"above": problem.above, "method": method, "rtol": 0.05, "n": 10**6}
    found = [
        gs.tail_probability(problem.f, problem.inputs, seed=s, **options) for s in range(seeds)
    ]
    scores = np.array([(each.value - problem.exact) / each.stderr for each in found])
    assert abs(scores.mean()) < 4 / math.sqrt(seeds)
    assert 1e-4 < st.chi2.sf(scores @ scores, seeds) < 1 - 1e-4


@pytest.mark.long
def test_every_kernel_on_every_back_end(backend, dtype):
    options = {"seed": 1, "backend": backend, "dtype": dtype, "rtol": 0.1}
    inputs = [st.norm(), st.expon()]
    exact = math.exp(0.5 - 12) * st.norm.cdf(11)
    found = gs.tail_probability(total, inputs, above=12, n=10**5, **options)
    assert_right(found, exact, 0.1)
    found = gs.tail_probability(total, inputs, above=5, method="subset", n=3 * 10**5, **options)
    assert_right(found, TAIL(5) + math.exp(0.5 - 5) * st.norm.cdf(4), 0.1)


def test_an_exceedance_curve_keeps_the_order_and_shape_of_its_thresholds():
    thresholds = np.array([[8, -1, 0, 2, 3], [4, 4, 4.001, 6, 12]])
    found = gs.tail_probability(total, normals(4), below=-2 * thresholds, seed=1)
    assert_right(found, TAIL(thresholds))
    assert (found.method == np.where(thresholds < 3, "plain", "importance")).all()
    low, high = found.ci()
    assert ((low < found.value) & (found.value < high)).all()
    assert (np.diff(found.value.ravel()[np.argsort(thresholds.ravel())]) <= 0).all()
    np.testing.assert_allclose(found.log_value, np.log(found.value))


def test_a_curve_by_splitting():
    thresholds = np.array([2, 2.3, 3.5])
    found = gs.tail_probability(
        total, normals(4), above=2 * thresholds, method="subset", rtol=0.03, seed=1
    )
    assert_right(found, TAIL(thresholds), 0.03)


@pytest.mark.long
@pytest.mark.parametrize(("inputs", "above"), [(st.norm(), 40), (st.expon(), 1000)])
def test_log_value_serves_below_the_range_of_a_float(inputs, above):
    with warns("read_log_value"):
        found = gs.tail_probability(lambda x: x, inputs, above=above, seed=1)
    assert abs(found.log_value - inputs.logsf(above)) < 4 * found.log_stderr <= 0.04
    assert found.value == 0
    assert str(found).endswith(f"e{math.floor(found.log_value / math.log(10))}")


def test_a_curve_prints_what_is_below_the_range_of_a_float():
    with warns("read_log_value"):
        found = gs.tail_probability(lambda x: x, st.norm(), above=[40, 40.1], seed=1)
    decades = np.floor(st.norm.logsf([40, 40.1]) / math.log(10))
    assert re.findall(r"\)e(-\d+)", str(found)) == [f"{decade:.0f}" for decade in decades]


@pytest.mark.parametrize("method", ["auto", "plain", "cross_entropy", "subset"])
def test_events_of_probability_one_and_zero(method):
    options = {"method": method, "n": 10**7, "seed": 1}
    assert gs.tail_probability(total, UNIFORMS, above=-1, **options).value == 1
    with warns("event_not_seen"):
        never = gs.tail_probability(total, UNIFORMS, above=3, **options)
    assert never.value == never.ci()[0] == 0 < never.stderr < never.ci()[1] < 1e-6


@pytest.mark.long
def test_ties_at_the_threshold_do_not_count():
    coins = [st.bernoulli(0.1)] * 12
    assert_right(gs.tail_probability(total, coins, above=11, seed=1), 1e-12)
    with warns("event_not_seen", about="rises no further"):
        assert gs.tail_probability(total, coins, above=12, seed=1).value == 0


def test_a_budget_is_kept_and_an_unmet_tolerance_is_reported():
    with warns("tolerance_not_met", about="rtol=0.01"):
        found = gs.tail_probability(total, normals(4), above=10, n=10**4, seed=1)
    assert found.n <= 10**4
    assert_right(found, TAIL(5), 0.2)
    with warns("event_not_seen"):
        found = gs.tail_probability(total, normals(4), above=30, n=3000, method="subset", seed=1)
    assert found.n <= 3000
    assert found.ci()[1] > TAIL(15)
    assert gs.tail_probability(total, normals(4), above=10, rtol=None, n=10**5, seed=1).n == 10**5


@pytest.mark.parametrize("method", ["auto", "cross_entropy"])
@pytest.mark.parametrize(
    "f",
    [
        lambda x: x[0] + 0 * np.sqrt(2.3 + x[1]),
        lambda x: x[0] + 0 * np.sqrt(5 - x[0]),
        lambda x: x[0] + 0 * np.sqrt(5.5 + x[1]),
        lambda x: np.tanh(x[0]) + 0 * np.sqrt(6 + x[1]),
        lambda x: 7.0 * (np.log(x[0] + 2.3) > 1),
    ],
    ids=["on 1%", "before the event", "aside and likelier", "under a bound", "compared"],
)
def test_a_nan_that_could_matter_is_an_error_with_a_point(f, method):
    with pytest.raises(ValueError, match=r"(?i)nan.* at x = \["):
        gs.tail_probability(f, normals(2), above=6, method=method, seed=1)


@pytest.mark.long
def test_a_nan_or_an_exception_far_beyond_the_event_is_not():
    found = gs.tail_probability(
        lambda x: x[0] + 0 * np.sqrt(10 + x[1]), normals(2), above=4, seed=1
    )
    assert_right(found, TAIL(4))

    def in_python(x):
        return float(Decimal(float(x[0]))) + 0 * math.sqrt(10 + x[1])

    with warns("plain_python"):
        found = gs.tail_probability(in_python, normals(2), above=4, rtol=0.05, n=50_000, seed=1)
    assert_right(found, TAIL(4), 0.05)


def test_float32_keeps_an_offset_and_owns_up_to_a_blur():
    options = {"dtype": "float32", "seed": 1}
    assert_right(
        gs.tail_probability(lambda x: 1e8 + x, st.norm(), above=1e8 + 12, **options), TAIL(12)
    )
    with warns("rounding"):
        gs.tail_probability(lambda x: x, st.uniform(), above=1 - 1e-6, **options)


@pytest.mark.long
def test_a_tie_at_a_decimal_threshold_does_not_count_in_float32():
    tenths, options = st.binom(10, 0.2), {"dtype": "float32", "rtol": 0.03, "seed": 1}
    found = gs.tail_probability(lambda k: k / 10, tenths, above=[0.3, 0.7 - 1e-9, 0.8], **options)
    assert_right(found, tenths.sf([3, 6, 8]), 0.03)
    found = gs.tail_probability(lambda k: k / 10, st.binom(10, 0.9), below=0.7, **options)
    assert_right(found, st.binom(10, 0.9).cdf(6), 0.03)


@pytest.mark.parametrize(("p", "method"), [(0.6, "plain"), (0.6, "auto"), (0.1, "auto")])
def test_a_tie_that_float32_rounds_across_the_threshold_is_reported(p, method):
    options = {"method": method, "dtype": "float32", "rtol": 0.05, "seed": 1}
    with warns("threshold_tie", about=r" 0\.9 "):
        gs.tail_probability(lambda k: 0.1 * k, st.binom(12, p), above=0.9, **options)


@pytest.mark.parametrize(
    ("inputs", "above", "method"),
    [(st.geom(1e-5), 3e6, "importance"), (st.nbinom(2, 2e-5), 3e5, "plain")],
)
def test_counts_that_are_too_spread_out_for_a_table(inputs, above, method):
    found = gs.tail_probability(lambda k: k, inputs, above=above, rtol=0.03, seed=1)
    assert found.method == method
    assert_right(found, inputs.sf(above), 0.03)


def test_plain_draws_need_no_table(monkeypatch):
    monkeypatch.setattr(gs.dist.Gamma, "_at_score", None)
    options = {"method": "plain", "n": 10**5, "seed": 1}
    assert_within_error(gs.quantile(abs, st.gamma(2), 0.5, **options), st.gamma(2).median())
    assert_right(gs.tail_probability(abs, st.gamma(2), above=1, **options), 2 / math.e)


def test_a_bound_allows_for_where_a_table_ends():
    with warns("event_not_seen"):
        found = gs.tail_probability(lambda x: x, st.t(3), above=1e35, seed=1)
    assert found.ci()[1] > st.t(3).sf(1e35)


def test_inputs_without_a_quantile_function_are_drawn_plainly():
    inputs = gs.dist.Composition(st.gamma(2), gs.dist.Poisson)
    found = gs.tail_probability(lambda x: x[1], inputs, above=6, rtol=0.03, seed=1)
    assert found.method == "plain"
    assert_right(found, st.nbinom.sf(6, 2, 0.5), 0.03)
    with pytest.raises(ValueError, match="no quantile function"):
        gs.tail_probability(lambda x: x[1], inputs, above=6, method="subset")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of above and below"),
        ({"above": 1, "below": -1}, "both tails"),
        ({"above": math.nan}, "above must be finite"),
        ({"below": []}, "below is empty"),
        ({"above": 1, "method": "taylor"}, "method must be one of"),
        ({"above": 1, "rtol": 0}, "rtol must be positive"),
        ({"above": 1, "method": "subset", "n": 100}, "n is under"),
        ({"above": 1, "f": lambda x: x}, "f must return one number"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        gs.tail_probability(**{"f": total, "inputs": normals(2)} | options)


def _parallel_in_other_units(x):
    return 5 - x[0], 1000 * (0.6 - np.min(x[1:]))


@pytest.mark.long
@pytest.mark.parametrize(
    ("f", "threshold"),
    [
        (lambda x: np.minimum(*_parallel_in_other_units(x)), {"below": 0}),
        (lambda x: 3 - 2 * min(_parallel_in_other_units(x)), {"above": 3}),
        (lambda x: np.any(np.stack(_parallel_in_other_units(x)) < 0), {"above": 0.5}),
    ],
    ids=["numpy", "python", "boolean"],
)
@pytest.mark.parametrize("seed", [1, 2])
def test_a_way_to_fail_in_other_units_is_found(f, threshold, seed):
    found = gs.tail_probability(f, normals(11), rtol=0.03, seed=seed, **threshold)
    assert_right(found, TAIL(5) + TAIL(0.6) ** 10, 0.03)


def test_a_small_steep_region_beside_a_wide_one_is_found():
    def f(x):
        return np.maximum(x[0] - 5.5, 100 * (0.02 - np.hypot(x[0] + 2, x[1] - 2)))

    assert_right(
        gs.tail_probability(f, normals(2), above=0, seed=0), TAIL(5.5) + st.ncx2.cdf(0.02**2, 2, 8)
    )


def test_an_exception_that_matters_names_its_point():
    with pytest.raises(OverflowError, match="f raised this at x = "):
        gs.tail_probability(lambda x: math.exp(float(x)), st.t(3), above=1e200, seed=1)
