"""Rare events in time have their exact chances, and a poor score says so."""

import math
from collections import namedtuple

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim.engine.context import RunContext
from gpusim.engine.random import StreamDomain
from gpusim.tails.multilevel import MultilevelSplitter
from gpusim.tails.user_chain import UserChain

from ..problems import passages
from ..problems.passages import overflow, queue_step, reverting, ruin, tandem
from ..support import assert_within_error, force_launch_sizes, warns


def solved(problem, **options):
    return gs.passage_probability(
        problem.step, problem.start, **{"seed": 1} | problem.options | options
    )


def splitter(problem, backend="cpu"):
    context, given = RunContext(1, backend, "float64", False), problem.options.get
    rules = (given("score"), given("until"), (), given("above"), given("steps"), 10**6)
    return MultilevelSplitter(context, UserChain(context, problem.step, problem.start, *rules))


def test_the_references_agree_with_known_figures():
    assert tandem(16, 150).exact == pytest.approx(1.945186e-9, rel=1e-6)
    assert reverting(6.7, 200).exact == pytest.approx(1.161084e-9, rel=1e-5)
    assert ruin(50, safe=200).exact == pytest.approx(math.exp(-50 / 3) / 1.5)


@pytest.mark.parametrize(
    "problem",
    [
        overflow(40),
        ruin(50),
        tandem(16, 150),
        pytest.param(reverting(6.7, 200), marks=pytest.mark.long),
        pytest.param(overflow(100), marks=pytest.mark.long),
    ],
    ids=["queue", "ruin", "tandem", "reverting", "1e-37"],
)
def test_the_chance_is_found(problem):
    found = solved(problem, rtol=0.05)
    assert isinstance(found, gs.TailEstimate)
    assert (found.method, found.route) == ("splitting", "traced")
    assert_within_error(found, problem.exact, at_most=0.06 * problem.exact)


@pytest.mark.long
@pytest.mark.parametrize("problem", [overflow(8), ruin(12), tandem(6, 12), reverting(2.5, 10)])
def test_even_the_smallest_replicates_are_unbiased(problem):
    """Most ways to get ties or levels wrong bias a replicate by about one over its particles."""
    above = problem.options["above"]
    ratios = np.exp(splitter(problem).replicates(range(40_000), 32, above, StreamDomain.FINAL).logs)
    ratios /= problem.exact
    assert abs(ratios.mean() - 1) < 4 * st.sem(ratios) < 0.025


def test_replicates_are_the_same_on_every_back_end_and_in_any_batch(backend):
    problem = tandem(5, 30)
    found = splitter(problem, backend).replicates(range(1, 3), 32, 4.5, StreamDomain.FINAL)
    wanted = splitter(problem).replicates(range(4), 32, 4.5, StreamDomain.FINAL)
    np.testing.assert_array_equal(found.logs, wanted.logs[1:3])
    np.testing.assert_array_equal(found.steps, wanted.steps[1:3])
    assert len(set(wanted.logs)) == 4


def test_launch_sizes_change_no_bit(monkeypatch):
    wanted = solved(overflow(10), rtol=0.1)
    force_launch_sizes(monkeypatch, [40, 100])
    found = solved(overflow(10), rtol=0.1)
    assert (found.value, found.stderr, found.n) == (wanted.value, wanted.stderr, wanted.n)


def test_particles_stay_on_the_device():
    with gs.profile() as profile:
        found = solved(ruin(30), rtol=0.02)
    assert found.n > 10**7
    assert profile.bytes_copied < 2**20


def test_the_paths_are_real_ones_that_got_there():
    found = solved(tandem(16, 150), rtol=0.1)
    assert len(found.paths) == len(found.path_scores) == 16
    allowed = {(0, 0), (1, 0), (-1, 1), (0, -1)}
    for (first, second), scores in zip(found.paths, found.path_scores, strict=True):
        assert (first[0], second[0], first.dtype.kind) == (1, 0, "i")
        assert set(zip(np.diff(first), np.diff(second), strict=True)) <= allowed
        np.testing.assert_array_equal(scores, first + second)
        assert 0 < scores.min() <= scores[:-1].max() < scores[-1] == 16
        assert len(scores) <= 151


@pytest.mark.long
def test_the_paths_follow_the_law_given_the_event():
    """Given that it gets there, the walk has its drift reversed."""
    found = solved(overflow(100), rtol=0.2)
    moves = np.concatenate([np.diff(path)[path[:-1] > 10] for path in found.paths])
    assert abs(np.mean(moves > 0) - 0.7) < 4 * math.sqrt(0.21 / len(moves)) < 0.04


def test_the_paths_are_plotted_and_stored(tmp_path):
    found = solved(tandem(16, 150), rtol=0.1, checkpoint=tmp_path / "run.npz")
    loaded = gs.load(tmp_path / "run.npz")
    np.testing.assert_array_equal(loaded.paths[3], found.paths[3])
    lines = gs.plots.figures(loaded)["passage_paths"].axes[0].lines
    for line, scores in zip(lines, found.path_scores, strict=False):
        np.testing.assert_array_equal(line.get_ydata(), scores)
    assert lines[16].get_ydata()[0] == 15.5


Walker = namedtuple("Walker", "place is_lost")


def in_place(state, generator, up):
    state["places"][1] += 1 if generator.random() < up else -1
    return {"time": state["time"] + generator.exponential(), "places": state["places"]}


def of_walker(state, up, rng):
    place = queue_step(state.place, rng)
    return Walker(place, place == 0 and up > 0)


@pytest.mark.parametrize(
    ("step", "start", "score", "until"),
    [
        (
            in_place,
            {"places": np.array([7, 1]), "time": 0},
            lambda s: s["places"][1],
            lambda s, up: s["places"][1] < up,
        ),
        (of_walker, Walker(1, False), lambda s: s.place, lambda s: s.is_lost),
        (
            lambda s, rng, up: [queue_step(s[0], rng), s[1] / 2],
            [1, 1],
            lambda s: s[0],
            lambda s: s[0] == 0,
        ),
    ],
    ids=["dict", "named tuple", "list"],
)
def test_kinds_of_state(step, start, score, until, dtype):
    options = {"score": score, "until": until, "args": (0.3,), "dtype": dtype}
    found = gs.passage_probability(step, start, above=11.5, rtol=0.05, seed=1, **options)
    assert_within_error(found, overflow(12).exact, at_most=0.06 * found.value)
    assert found.route == "traced"


def test_only_a_score_above_the_threshold_counts(dtype):
    def tenths(queue):
        return queue / 10

    found = solved(overflow(4), above=0.3, score=tenths, dtype=dtype)
    assert_within_error(found, overflow(4).exact, at_most=0.001)


def test_steps_and_until_end_a_path():
    up = 0.3
    assert_within_error(solved(overflow(4), steps=3), up**3, at_most=0.001)
    assert_within_error(solved(overflow(4), until=None, steps=4), up**3, at_most=0.001)
    with warns("event_not_seen", about="`until` must not hold"):
        assert solved(overflow(4), until=lambda queue: queue in (0, 4), n=10**6).value == 0


def test_a_start_that_settles_it():
    assert solved(overflow(40), above=0.5).value == 1
    with warns("impossible_event", about="holds at the start"):
        assert solved(overflow(40), until=lambda queue: queue == 1).value == 0


@pytest.mark.long
@pytest.mark.may_warn("tolerance_not_met", "few_replicates")
def test_a_step_in_plain_python():
    def step(queue, rng):
        return queue + (1 if rng.zipf(2.0) > 2 else -1)

    odds = 1 / st.zipf(2.0).sf(2) - 1
    with warns("plain_python", about="zipf"):
        found = gs.passage_probability(step, 1, above=5.5, until=lambda q: q == 0, n=40_000, seed=1)
    assert_within_error(found, (odds - 1) / (odds**6 - 1), at_most=0.25 * found.value)


@pytest.mark.long
@pytest.mark.parametrize("part", [0, 1], ids=["first queue", "second queue"])
@pytest.mark.parametrize("seed", [1, 2])
def test_a_score_that_hides_a_queue_gives_a_warning_and_a_wide_error(part, seed):
    problem = tandem(16, 150)
    with warns("poor_score"):
        found = solved(
            problem, score=lambda q: 99 if sum(q) == 16 else q[part], rtol=0.1, n=10**8, seed=seed
        )
    assert found.stderr > 0.999 * found.value


@pytest.mark.parametrize("n", [10**4, 10**6, 10**8])
@pytest.mark.parametrize(
    ("shape", "premium", "above", "exact"), [(3, 1, 500, 2.28e-7), (6, 0.4, 40, 4.18e-9)]
)
def test_one_large_jump_that_splitting_misses_is_within_the_error(shape, premium, above, exact, n):
    """The answers are from the forward equation on a grid."""
    with warns("poor_score", "event_not_seen"):
        found = gs.passage_probability(
            lambda x, rng: x + rng.pareto(shape) - premium, 0.0, above=above, steps=30, n=n, seed=1
        )
    assert exact < found.ci()[1] < 0.2


@pytest.mark.long
def test_a_score_that_lags_behind_the_state_gives_a_warning():
    def swing(state, rng):
        speed = 0.95 * state[1] - 0.1 * state[0] + 0.1 * rng.normal()
        return state[0] + 0.3 * speed, speed

    with warns("poor_score"):
        gs.passage_probability(
            swing, (0.0, 0.0), above=3, score=lambda s: s[0], steps=100, n=10**8, seed=1
        )


def test_a_score_that_gives_no_hint_gives_a_bound():
    problem = tandem(16, 150)
    with warns("event_not_seen", about="score rises no further"):
        found = solved(problem, score=lambda q: 99 * (sum(q) == 16), n=10**7)
    assert found.value == 0
    assert problem.exact < found.ci()[1] < 0.01


@pytest.mark.may_warn("tolerance_not_met", "few_replicates", "event_not_seen")
@pytest.mark.parametrize("n", [1000, 10**5, 10**6])
def test_a_small_budget_is_kept_to_and_is_honest(n):
    problem = overflow(40)
    found = solved(problem, n=n)
    assert found.n < 1.3 * n
    assert found.warnings
    low, high = found.ci(0.999)
    assert low <= problem.exact <= high


def fails_far_out(x, rng):
    return queue_step(x, rng) + 0 * [1, 1][x // 10]


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"until": None}, ValueError, "give until or steps"),
        ({"above": [1, 2]}, ValueError, "above must be one number"),
        ({"start": (1, 0), "step": passages.tandem_step}, ValueError, "give a score"),
        ({"start": np.nan}, ValueError, "nan"),
        ({"start": "empty"}, TypeError, "start"),
        ({"step": lambda x: x}, TypeError, r"step\(state, rng\)"),
        ({"step": lambda x, rng: None}, TypeError, "what step returns is None"),
        ({"step": lambda x, rng: np.array([x, x])}, ValueError, "a state like start"),
        ({"score": lambda x: np.array([x, x])}, ValueError, "score must return one number"),
        ({"step": fails_far_out}, IndexError, "out of range"),
        ({"score": lambda x: np.log(20.5 - x) * 0 + x}, ValueError, "nan"),
        ({"step": lambda x, rng: 20.5 if x > 20 else queue_step(x, rng)}, TypeError, "write 0.0"),
        ({"until": lambda x: x > 99, "max_steps": 500}, ValueError, "max_steps=500 times"),
    ],
)
def test_bad_input_names_its_cause(options, error, text):
    usual = {"step": queue_step, "start": 1, "above": 39.5, "until": lambda x: x == 0, "seed": 1}
    with pytest.raises(error, match=text):
        gs.passage_probability(**usual | options)


REVERTING = gs.processes.OrnsteinUhlenbeck(0, 1, 0, 2**0.5)
TIMES = 0.05 * np.arange(1, 201)


@pytest.mark.long
@pytest.mark.parametrize(
    ("f", "times", "side", "share"),
    [
        (np.max, TIMES, {"above": 5.5}, 1),
        (lambda x: 1 + 2 * x[1:].min(), np.append(0, TIMES), {"below": -10}, 1),
        # A path that reaches both is far rarer than the error.
        (lambda x: max(np.abs(x)), TIMES, {"above": 5.5}, 2),
    ],
)
def test_a_tail_of_a_paths_extreme_is_split_in_time(f, times, side, share):
    found = gs.tail_probability(f, REVERTING.at(times), rtol=0.05, seed=1, **side)
    assert found.method == "splitting"
    assert_within_error(found, share * reverting(5.5, 200).exact, at_most=0.06 * found.value)


@pytest.mark.long
def test_a_running_maximum_a_moving_barrier_and_several_thresholds():
    times, options = np.linspace(0, 30, 61), {"rtol": 0.05, "seed": 1, "method": "splitting"}
    paths = gs.processes.Brownian(0, -1).with_maximum().at(times, substeps=2)
    found = gs.tail_probability(lambda path: path[-1, 1], paths, above=[6, 3], **options)
    assert_within_error(found, np.exp([-12, -6]), at_most=0.06 * found.value)
    drifting, driftless = (gs.processes.Brownian(0, drift).at(times) for drift in (-1, 0))
    wanted = gs.tail_probability(np.max, drifting, above=5, **options)
    found = gs.tail_probability(lambda w: np.max(w - times), driftless, above=5, **options)
    assert (
        abs(found.value - wanted.value) < 4 * math.hypot(found.stderr, wanted.stderr) < found.value
    )


@pytest.mark.long
def test_a_path_that_peaks_at_its_end_keeps_importance_sampling():
    paths = gs.processes.Brownian().with_maximum().at(np.linspace(0, 1, 33))
    found = gs.tail_probability(lambda path: path[-1, 1], paths, above=5, rtol=0.05, seed=1)
    assert found.method == "importance"
    assert_within_error(found, 2 * st.norm.sf(5))


@pytest.mark.parametrize(
    ("f", "side"),
    [
        (np.max, "below"),
        (np.mean, "above"),
        (lambda x: x[-1], "above"),
        (lambda x: np.max(x - x[0]), "above"),
        (lambda x: np.max(np.diff(x)), "above"),
        (lambda x: np.max(x[::-1] + x), "above"),
        (lambda x: max(np.max(x), 2.5), "above"),
        (lambda x: np.max(x) + np.min(x), "above"),
    ],
)
def test_what_is_no_running_maximum_is_not_split(f, side):
    with pytest.raises(ValueError, match="running maximum"):
        gs.tail_probability(
            f, REVERTING.at(TIMES), method="splitting", backend="numpy", **{side: 3}
        )
