import numpy as np
import pytest

from gpusim.compiler import TracedFunction, branches_of_maximum
from gpusim.engine.lane_map import evaluate_on_host

POINTS = 2 * np.random.default_rng(0).standard_normal((2000, 3))


def by_branches(x):
    first, second = x[0], 5 * x[1]
    return first if first > second else second


@pytest.mark.parametrize(
    ("function", "scale", "shift", "count"),
    [
        (lambda x: np.max(x), 1, -2, 3),
        (lambda x: np.maximum(x[0], 100 * x[1] - 7), 1, -2, 2),
        (lambda x: max(x[0], x[1], x[2] ** 2), 1, -2, 3),
        (lambda x: min(3 - x[0], 4 - x[1]), -1, 0, 2),
        (lambda x: 5 - 2 * np.min(x), 1, -9, 3),
        (lambda x: (x[0] > 2) | (x[1] < -3), 1, -0.5, 2),
        (by_branches, 1, -2, 2),
        # All of the terms must be large here, so the function is its only branch.
        (lambda x: np.min(x), 1, 0, 1),
    ],
)
def test_some_branch_is_positive_just_where_the_event_happens(function, scale, shift, count):
    traced = TracedFunction.of(function, (3,))
    branches = traced.with_output(np.concatenate(branches_of_maximum(traced, scale, shift)))
    margins = evaluate_on_host(branches, POINTS)
    happens = [scale * function(x) + shift > 0 for x in POINTS]
    assert margins.shape[1] == count
    assert 0 < np.mean(happens) < 1
    np.testing.assert_array_equal((margins > 0).any(axis=1), happens)
