import itertools
import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
from scipy import optimize

from gpusim.annealing import minimize

from ..by_numba import opaque
from ..interrupts import interrupted_after
from ..support import assert_within_error, force_launch_sizes, warns

SHIFT = np.linspace(-3, 2, 10)


def rastrigin(x):
    x = x - SHIFT[: len(x)]
    return np.sum(10 + x**2 - 10 * np.cos(2 * np.pi * x))


def small_run(f=rastrigin, bounds=((-5.12, 5.12),) * 2, **options):
    return minimize(f, bounds, **{"starts": 64, "seed": 1} | options)


@pytest.mark.long
def test_rastrigin_in_ten_dimensions_beside_scipy():
    bounds = [(-5.12, 5.12)] * 10
    found = minimize(rastrigin, bounds, starts=1024, seed=1)
    peer = optimize.dual_annealing(rastrigin, bounds, seed=1)
    assert found.value == rastrigin(found.x) < peer.fun + 1e-8
    assert found.x == pytest.approx(SHIFT, abs=1e-5)
    assert found.stalled
    assert np.sum(found.values < 0.5) >= found.hits > 512


@pytest.mark.long
def test_a_box_on_every_back_end(backend):
    found = small_run(cooling=0.6, tolerance=1e-5, patience=3, backend=backend)
    assert found.x == pytest.approx(SHIFT[:2], abs=1e-3)


@pytest.mark.parametrize(
    ("f", "bounds", "least"),
    [
        (lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), [(-5, 5)] * 6, 1),
        (lambda x: 1e-20 * rastrigin(x), optimize.Bounds([-5, -5], [5, 5]), SHIFT[:2]),
        (lambda x: np.cosh(x - 3), (-100, 100), 3),
        (lambda x: np.sqrt(x[0]) - x[1], [(0, 1), (-2, 3)], [0, 3]),
        (lambda x: np.where(x @ x < 1, x[0], np.inf), [(-20, 20)] * 2, [-1, 0]),
    ],
    ids=["curved valley", "tiny values", "huge values", "corner", "constraint"],
)
def test_awkward_functions(f, bounds, least):
    assert small_run(f, bounds).x == pytest.approx(least, abs=1e-3)


def test_float32_keeps_an_offset_and_stays_in_bounds():
    found = small_run(lambda x: rastrigin(x) + 1e8, [(-5, 5), (-2.4, 0.1)], dtype="float32")
    assert found.x == pytest.approx([-3, -2.4], abs=1e-3)
    assert found.states[:, 1].min() >= -2.4
    assert found.values.min() == pytest.approx(found.value, abs=1e-4)


def test_names_with_whole_numbers_and_data():
    def f(p, wanted):
        return np.sum((p["n"] - wanted) ** 2) + (p["share"] - p["n"][0] / 10) ** 2

    bounds = {"n": [(0, 1000), (-3.5, 2.5)], "share": (0, 1)}
    found = small_run(f, bounds, discrete="n", args=(np.array([6.7, 9]),))
    assert found.x["n"].tolist() == [7, 2]
    assert found.x["share"] == pytest.approx(0.7, abs=1e-3)
    again = minimize(f, bounds, init=found.states, discrete="n", args=(np.zeros(2),), seed=1)
    assert (len(again.values), again.x["n"].tolist()) == (64, [0, 0])


CITIES = np.random.default_rng(0).random((8, 2))
DISTANCES = np.linalg.norm(CITIES[:, None] - CITIES, axis=-1)


def tour_length(order):
    return DISTANCES[order, np.roll(order, 1)].sum()


@pytest.fixture(scope="module")
def shortest_tour():
    return min(tour_length(np.array((0, *rest))) for rest in itertools.permutations(range(1, 8)))


@pytest.mark.long
def test_a_tour_against_enumeration_on_every_back_end(backend, shortest_tour):
    options = {"cooling": 0.6, "patience": 2, "backend": backend}
    found = small_run(tour_length, None, init=np.arange(8), move="reverse", **options)
    assert found.value == pytest.approx(shortest_tour)
    assert (np.sort(found.states) == np.arange(8)).all()


@pytest.mark.long
def test_swaps_traced_and_in_python(shortest_tour):
    def swap(order, random):
        i, j = random.choice(8, 2, replace=False)
        order[[i, j]] = order[[j, i]]
        return order

    found = small_run(tour_length, None, init=np.arange(8), move="swap")
    assert found.value == pytest.approx(shortest_tour)
    with warns("plain_python", about="random.choice"):
        found = minimize(tour_length, init=np.arange(8), move=swap, cooling=0.6, patience=2, seed=1)
    assert found.value == pytest.approx(shortest_tour)
    assert (found.route, len(found.values)) == ("python", 16)


def flip(x, random):
    return np.where(np.arange(len(x)) == random.integers(len(x)), 1 - x, x)


def test_a_knapsack_with_a_move_of_the_users_against_enumeration():
    worth, weight = np.random.default_rng(1).uniform(1, 9, (2, 14))
    every = np.array(list(itertools.product([0, 1], repeat=14)))
    best = every[np.argmax(np.where(every @ weight <= 30, every @ worth, 0))]

    def loss(x):
        return -(worth @ x) if weight @ x <= 30 else np.inf

    found = minimize(loss, init=np.ones(14, int), move=flip, seed=1)
    assert found.x.tolist() == best.tolist()
    assert found.route == "traced"


LEVELS = np.array([0.0, 2.0, 0.5, 1.0])


def hop(x, random):
    return x + 2 * random.integers(2) - 1


def level(x):
    assert 0 <= x <= 3
    return LEVELS[x]


def test_each_temperature_is_sampled_by_the_metropolis_rule():
    temperatures = [3.0, 3.0, 0.7, 0.7]
    found = minimize(level, (0, 3), init=1, move=hop, cooling=temperatures, steps=1000, seed=1)
    assert found.temperatures.tolist() == temperatures
    for stage in (1, 3):
        weights = np.exp(-LEVELS / temperatures[stage])
        exact = np.minimum(weights[1:], weights[:-1]).sum() / weights.sum()
        assert found.acceptance_rates[stage] == pytest.approx(exact, abs=0.003)
    # Many starts end in another state, but all have seen the best.
    assert (found.x, found.hits, found.stalled) == (0, 2048, False)


def test_the_hit_rate_is_the_chance_of_one_start():
    """With no heat, a start on the ridge falls to either side, and stays there."""
    found = minimize(level, (0, 3), init=1, move=hop, cooling=[0.0], seed=1)
    assert_within_error(found.hit_rate, 0.5, at_most=0.012)


def test_the_first_temperature_accepts_most_uphill_moves():
    found = small_run(lambda x: 1e5 * np.sum(x), None, init=np.zeros(6, int), move=flip)
    assert found.temperatures[0] == pytest.approx(-1e5 / math.log(0.8))
    assert found.temperatures[1:] / found.temperatures[:-1] == pytest.approx(0.9)


def test_a_hot_search_has_not_stalled_however_long_its_best_has_stood():
    found = small_run(init=SHIFT[:2], temperature=1e6)
    assert (found.history == 0).all()
    assert found.stalled
    assert found.temperatures[-1] < 1e-7
    assert len(small_run(patience=None, stages=400).history) == 400


def test_a_cooling_function_that_stays_warm_gets_a_warning():
    with warns("optimum_reached_once", about="20 stages"):
        found = small_run(temperature=50, cooling=lambda k: 1 / np.log2(k + 2), stages=20)
    assert found.temperatures == pytest.approx(50 / np.log2(np.arange(20) + 2))
    assert found.n == 64 * (1 + 20 * 32)


def test_a_lone_best_or_a_flat_function_gets_a_warning():
    with warns("optimum_reached_once"):
        small_run(starts=1)
    with warns("no_uphill_move"):
        small_run(lambda x: np.where(x @ x < 1e-20, 0.0, 1.0))


def test_functions_that_cannot_be_traced():
    def by_fractions(x):
        return float(abs(Fraction(x[0]) - 1)) + abs(x[1] - 1)

    with warns("compiled_by_numba"):
        found = small_run(lambda x: math.cosh(opaque(x[0]) - 1) + math.fabs(x[1]))
    assert (found.route, found.value) == ("numba", pytest.approx(1))
    with warns("plain_python"):
        found = minimize(
            by_fractions, [(-2, 2)] * 2, cooling=0.5, tolerance=1e-4, patience=2, seed=1
        )
    assert found.x == pytest.approx([1, 1], abs=0.01)


def test_nan_is_passed_over_with_a_warning_and_exceptions_surface():
    with warns("invalid_values", about="x = -"):
        assert small_run(lambda x: x - np.log(x), (-3, 3)).value == pytest.approx(1)

    def fussy(x):
        if x > 0.999:
            raise OverflowError("too far")
        return -x

    with pytest.raises(OverflowError, match="too far"):
        small_run(fussy, (0, 1))


def test_bits_do_not_depend_on_launches_and_ctrl_c_keeps_the_best(monkeypatch):
    whole = pickle.loads(pickle.dumps(small_run()))
    force_launch_sizes(monkeypatch, [48, 640, 7000])
    np.testing.assert_array_equal(small_run().states, whole.states)
    with interrupted_after(50_000), warns("interrupted"):
        part = small_run()
    assert part.interrupted
    np.testing.assert_array_equal(part.history[:-1], whole.history[: len(part.history) - 1])
    assert part.value == pytest.approx(part.history[-1])


def moving(move, init=(0, 1)):
    return {"bounds": None, "init": list(init), "move": move}


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"bounds": None}, TypeError, "give bounds"),
        ({"move": flip}, TypeError, "init and move"),
        ({"bounds": [(0, 1), (0, None)]}, ValueError, r"x\[1\] need two finite ends"),
        ({"bounds": [(1, 0)]}, ValueError, "low below its high"),
        ({"bounds": [0, 1, 2]}, ValueError, "pair for each"),
        ({"bounds": [(0.2, 0.8)], "discrete": True}, ValueError, "no whole number"),
        ({"bounds": [(1e6, 1e6 + 1)], "dtype": "float32"}, ValueError, "resolved in float32"),
        ({"init": [0, 6]}, ValueError, r"x\[1\] = 6.0, which is out of bounds"),
        ({"init": np.zeros((3, 2))}, ValueError, "3 states .* starts=64"),
        ({"f": lambda x: x}, ValueError, "f must return one number"),
        ({"f": lambda x: np.log(x[0] - 9)}, ValueError, "not finite at any of"),
        ({"cooling": 1.1}, ValueError, "must be below 1"),
        ({"cooling": [2, 1], "temperature": 2}, ValueError, "leave out temperature"),
        ({"cooling": lambda k: 1 - k}, ValueError, "gives -1 at stage 2"),
        ({"temperature": 0}, ValueError, "temperature must be positive"),
        ({"starts": 1e12}, ValueError, "GB.*fewer starts"),
        (moving("shuffle"), ValueError, "move must be one of"),
        (moving(flip, (True, False)), TypeError, "booleans"),
        (moving(3), TypeError, "move must be a function"),
        (moving(lambda x, random: None), TypeError, "returns None"),
        (moving(lambda x, random: x[:1]), ValueError, "form of init"),
        (moving(lambda x, random: x + random.normal()), ValueError, "give init as floats"),
        (moving(lambda x, random: np.log(x - random.random()), (0.0, 1.0)), ValueError, "gave NaN"),
        (moving(lambda x, random: x + np.random.random()), ValueError, "own random numbers"),
        (moving(lambda x, random: x + unknown), NameError, "unknown"),  # noqa: F821
    ],
)
def test_bad_input_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        small_run(**options)
