import numpy as np
import pytest

from gpusim.compiler.frontend.control_flow import counted_loop, masked_loop

from ..support import run_traced


def test_counted_loop_swaps_its_carries_at_once(backend):
    def fibonacci(x):
        return counted_loop(10, lambda i, pair: (pair[1], pair[0] + pair[1]), (0.0 * x, x))[0]

    np.testing.assert_array_equal(run_traced(backend, fibonacci, np.arange(5.0)), 55 * np.arange(5))


@pytest.mark.parametrize("size", [3, 50])
def test_counted_loop_over_data_with_an_array_carry(backend, size):
    rng = np.random.default_rng(0)
    data, points = rng.normal(size=(25, size)), rng.normal(size=(21, size))

    def step(i, state):
        return 0.9 * state[::-1] + data[i] * state.mean()

    expected = points.copy()
    for i in range(25):
        expected = np.array([step(i, state) for state in expected])

    np.testing.assert_allclose(
        run_traced(backend, lambda x: counted_loop(25, step, x), points), expected, rtol=1e-10
    )


def test_loop_of_no_trips_returns_its_start(backend):
    def model(x):
        return [
            counted_loop(0, lambda i, c: c + 1, x),
            masked_loop(lambda c: c < -9, lambda c: c + 1, x),
        ]

    np.testing.assert_array_equal(run_traced(backend, model, np.array([2.0])), [[2, 2]])


def collatz_steps(n):
    steps = 0
    while n != 1:
        n, steps = (3 * n + 1 if n % 2 else n // 2), steps + 1
    return steps


def traced_collatz_steps(n):
    def step(state):
        return np.where(state[0] % 2 == 1, 3 * state[0] + 1, state[0] // 2), state[1] + 1

    return masked_loop(lambda state: state[0] != 1, step, (n, 0))[1]


def test_masked_loop_runs_each_lane_for_its_own_time(backend):
    """From zero the loop never ends, and zero is what the lanes past the last one hold."""
    found = run_traced(backend, lambda x: traced_collatz_steps(x.astype(int)), np.arange(1.0, 38))
    np.testing.assert_array_equal(found, [collatz_steps(n) for n in range(1, 38)])


def test_lanes_that_left_an_outer_loop_stay_out_of_the_inner_one(backend):
    def total_steps(x):
        def step(state):
            return state[0] - 1, state[1] + traced_collatz_steps(state[0])

        return masked_loop(lambda state: state[0] > 0, step, (x.astype(int), 0))[1]

    expected = np.cumsum([0] + [collatz_steps(n) for n in range(1, 20)])
    np.testing.assert_array_equal(run_traced(backend, total_steps, np.arange(20.0)), expected)


def test_nested_counted_loops_see_the_outer_counter(backend):
    def model(x):
        return counted_loop(5, lambda i, c: counted_loop(i, lambda j, d: d + x * i * j, c), 0 * x)

    expected = sum(i * j for i in range(5) for j in range(i))
    np.testing.assert_array_equal(
        run_traced(backend, model, np.array([1.0, 2.0])), [expected, 2 * expected]
    )


def test_a_carry_must_keep_its_shape():
    with pytest.raises(TypeError, match="keep its shape"):
        run_traced("numpy", lambda x: counted_loop(2, lambda i, c: c[1:], x), np.zeros((1, 3)))
