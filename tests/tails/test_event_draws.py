"""Draws given the event follow their law, cost no calls, and outlast the run."""

import dataclasses
import pickle

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim.tails.explanation import thinned

from ..engine.storage.sample_calls import SAMPLES
from ..support import STANDARD_ERRORS, as_plain, force_launch_sizes, warns
from .test_regions import METHODS, NORMAL, marked_long, normals, tail

pytestmark = pytest.mark.may_warn(
    "approximation",
    "plain_python",
    "interrupted",
    "event_not_seen",
    "tolerance_not_met",
    "few_replicates",
)


def assert_follows(draws, law):
    assert st.kstest(draws, law).pvalue > 1e-4


def figures(found):
    return found.regions, found.samples(20)


@pytest.mark.parametrize("method", marked_long(METHODS, "subset", "surrogate"))
def test_draws_behind_a_plane_are_a_truncated_normal(method):
    found = tail(lambda x: 0.6 * x[0] + 0.8 * x[1], normals(2), above=2, method=method)
    draws = found.samples(1500)
    assert_follows(draws @ [0.6, 0.8], st.truncnorm(2, np.inf).cdf)
    assert_follows(draws @ [0.8, -0.6], NORMAL.cdf)


def test_exponentials_with_a_large_sum_share_it_evenly():
    draws = tail(np.sum, [st.expon()] * 3, above=20).samples(2000)
    assert_follows(draws.sum(axis=1), lambda total: 1 - st.gamma.sf(total, 3) / st.gamma.sf(20, 3))
    assert_follows(draws[:, 0] / draws.sum(axis=1), st.beta(1, 2).cdf)


@pytest.mark.parametrize("method", ["auto", "form"])
def test_regions_are_drawn_in_proportion(method):
    draws = tail(lambda x: max(x - 4, -4.2 - x), NORMAL, above=0, method=method).samples(2000)
    low, high = NORMAL.sf([4.2, 4])

    def exact(x):
        return np.where(x < 0, NORMAL.cdf(x), low + high - NORMAL.sf(x)) / (low + high)

    assert_follows(draws, exact)


def test_sorm_draws_from_its_paraboloid_and_says_so():
    found = tail(lambda x: x[0] - 0.25 * x[1] ** 2, normals(2), above=3, method="sorm")
    with warns("approximation", about="SORM"):
        draws = found.samples(2000)
    grid = np.linspace(-5, 5, 10_001)
    totals = np.cumsum(NORMAL.pdf(grid) * NORMAL.sf(3 + 0.25 * grid**2))
    assert_follows(draws[:, 1], lambda y: np.interp(y, grid, totals / totals[-1]))
    assert_follows(NORMAL.sf(draws[:, 0]) / NORMAL.sf(3 + 0.25 * draws[:, 1] ** 2), "uniform")


def test_form_draws_from_what_its_planes_leave_if_the_median_is_in_the_event():
    draws = tail(lambda x: x, NORMAL, above=-1, method="form").samples(2000)
    assert_follows(draws, st.truncnorm(-1, np.inf).cdf)


def test_a_seed_chooses_among_the_draws_and_too_many_get_a_warning():
    found = tail(lambda x: x, NORMAL, above=3)
    np.testing.assert_array_equal(found.samples(5), found.samples(5))
    assert len(np.unique(found.samples(500))) == 500
    assert not np.isin(found.samples(5, seed=2), found.samples(5)).any()
    with warns("low_ess", about=r"k=50,000 is more .* distinct"):
        assert found.samples(50_000).min() > 3
    with pytest.raises(ValueError, match="k must"):
        found.samples(0)


def test_thinning_keeps_the_expected_weight_of_every_draw():
    weights, rng, repeats = (
        np.array([0.5, 0.2, 0.1, 0.1, 0.06, 0.04]),
        np.random.default_rng(0),
        2000,
    )
    totals = np.zeros((repeats, len(weights)))
    for row in totals:
        kept, row[kept] = thinned(np.log(weights), 3, rng)
        assert len(kept) == 3
    errors = totals.std(axis=0) / np.sqrt(repeats)
    assert np.all(np.abs(totals.mean(axis=0) - weights) <= STANDARD_ERRORS * errors + 1e-12)


class Counted:
    calls = 0

    def __call__(self, x):
        type(self).calls += 1
        return 0.6 * as_plain(x)[0] + 0.8 * x[1]


@pytest.mark.parametrize("method", marked_long(METHODS, "subset", "surrogate"))
def test_a_costly_model_is_not_called_once_more(method, monkeypatch):
    def run():
        Counted.calls = 0
        return tail(Counted(), normals(2), above=2, method=method, rtol=0.1)

    found = run()
    assert found.reliability_index == pytest.approx(2, abs=0.01)
    assert len(found.samples(10)) == 10
    calls = Counted.calls
    monkeypatch.setattr("gpusim.tails.event_draws.RepeatedDraws.secure", lambda _: None)
    assert (run().n, Counted.calls) == (found.n, calls)


def test_nothing_is_launched_or_copied_until_it_is_read(monkeypatch):
    made = []
    monkeypatch.setattr("gpusim.tails.event_draws.SampleMap", lambda *_: made.append(1) or 1 / 0)
    found = tail(np.sum, normals(2), above=5)
    assert repr(found)
    assert not made
    with pytest.raises(ZeroDivisionError):
        found.samples(1)


def test_data_that_change_after_the_call_change_nothing():
    weights = np.array([0.6, 0.8])
    found = tail(lambda x, w: w @ x, normals(2), above=4, args=(weights,))
    weights[:] = 1, 0
    np.testing.assert_allclose(found.design_point, [2.4, 3.2], atol=1e-6)


@pytest.mark.parametrize("method", marked_long(["auto", "plain", "subset", "sorm"], "subset"))
def test_a_stored_or_pickled_result_keeps_them(method, tmp_path):
    options = {"above": [2.5, 2], "method": method, "rtol": 0.05}
    live = tail(np.max, normals(2), **options)
    tail(np.max, normals(2), checkpoint=tmp_path / "run.npz", **options)
    for other in (gs.load(tmp_path / "run.npz"), pickle.loads(pickle.dumps(live))):
        np.testing.assert_equal(figures(other), figures(live))
        assert other.summary() == live.summary()


@pytest.mark.parametrize(
    ("f", "options", "work"),
    [
        (np.sum, {"rtol": 0.003}, 250_000),
        (np.sum, {"method": "subset", "rtol": 0.01}, 900_000),
        (Counted(), {"rtol": 0.02}, 9000),
    ],
    ids=["weighted", "split", "costly"],
)
@pytest.mark.long
def test_a_resumed_run_gives_the_same(f, options, work, tmp_path, interrupt_at):
    options = {"above": 4, "backend": "cpu"} | options
    whole = tail(f, normals(2), **options)
    expected = figures(whole)
    interrupt_at(work)
    cut_short = tail(f, normals(2), checkpoint=tmp_path / "run.npz", **options)
    assert cut_short.n < whole.n
    with pytest.raises(ValueError, match="interrupted"):
        cut_short.samples(1)
    interrupt_at(np.inf)
    resumed = tail(f, normals(2), checkpoint=tmp_path / "run.npz", **options)
    np.testing.assert_equal(figures(resumed), expected)


@pytest.mark.long
def test_a_stored_curve_explains_some_of_its_thresholds():
    thresholds = np.linspace(0.1, 1, 40)
    live = tail(lambda x: x, NORMAL, above=thresholds, method="plain")
    stored = pickle.loads(pickle.dumps(live)).design_point
    np.testing.assert_allclose(live.design_point, thresholds, atol=1e-6)
    assert np.count_nonzero(stored == live.design_point) == 32
    assert np.count_nonzero(np.isnan(stored[1:-1])) == 8


def test_bits_do_not_depend_on_launch_sizes_or_threads(monkeypatch):
    expected = figures(tail(np.max, normals(2), above=4, backend="cpu"))
    force_launch_sizes(monkeypatch, [600, 3000, 50_000])
    monkeypatch.setenv("GPUSIM_THREADS", "3")
    np.testing.assert_equal(figures(tail(np.max, normals(2), above=4, backend="cpu")), expected)


def test_a_threshold_that_was_never_passed_is_nan_among_others():
    found = tail(lambda x: x, NORMAL, above=[1, 8], method="plain", n=20_000)
    np.testing.assert_allclose(found.design_point, [1, np.nan], atol=1e-6)
    assert np.isnan(found.samples(3)).tolist() == [[False] * 3, [True] * 3]
    assert [len(each) for each in found.regions] == [1, 0]


def split_in_time():
    walk = gs.processes.GBM(1, 0, 0.2).at(np.linspace(0, 1, 33))
    return tail(np.max, walk, above=1.5, method="splitting", rtol=0.2, backend="cpu")


def passage():
    options = {"above": 2, "steps": 3, "rtol": 0.2, "seed": 1, "backend": "cpu"}
    return gs.passage_probability(lambda x, rng: x + rng.normal(), 0.0, **options)


def from_an_earlier_release():
    return pickle.loads((SAMPLES / "pickles-1" / "results.pkl").read_bytes())["tail"]


@pytest.mark.parametrize(
    ("estimate", "reason"),
    [
        (lambda: tail(lambda x: x, NORMAL, above=8, method="plain", n=1000), "never seen"),
        (lambda: tail(lambda rng: rng.normal(), None, above=1, method="plain"), "no inputs"),
        pytest.param(split_in_time, "split in time", marks=pytest.mark.long),
        pytest.param(passage, "its paths", marks=pytest.mark.long),
        (from_an_earlier_release, "earlier release"),
    ],
)
def test_where_they_have_no_meaning_the_error_says_why(estimate, reason):
    found = estimate()
    for read in (lambda: found.design_point, lambda: found.regions, lambda: found.samples(1)):
        with pytest.raises(ValueError, match=reason):
            read()
    assert not hasattr(found, "importance_factors")
    assert "reliability" not in found.summary()
    assert "importance_factors" not in gs.plots.figures(found)


def test_an_approximation_from_an_earlier_release_keeps_its_design_point():
    old = dataclasses.replace(tail(lambda x: x, NORMAL, above=3, method="form"), _explanation=None)
    assert old.design_point == pytest.approx(3)
    assert "reliability index 3.0" in old.summary()


def test_a_few_plain_draws_in_the_event_give_samples_but_no_design_point():
    found = tail(lambda x: x, NORMAL, above=3, method="plain", n=2000)
    assert found.samples(1)[0] > 3
    with pytest.raises(ValueError, match="raise n"):
        _ = found.design_point


def test_the_summary_names_the_inputs_and_the_regions():
    text = tail(lambda x: max(x[0] - 4, x[2] - 4.3), normals(3), above=0).summary()
    assert text.splitlines()[2].split() == ["x[0]", "4", "100.0%"]
    assert "reliability index 4.300, x[2] = 4.3 (100%)" in text
