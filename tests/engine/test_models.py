"""What happens when a user's function cannot be traced, or would be traced wrongly."""

import math

import numpy as np
import pytest

import gpusim as gs


def run(f, **options):
    return gs.expectation(f, gs.dist.Normal(np.zeros(2)), n=100, seed=1, backend="numpy", **options)


def test_a_bug_surfaces_as_itself():
    def buggy(x):
        return {}["missing"]

    with pytest.raises(KeyError, match="missing") as caught:
        run(buggy)
    assert caught.traceback[-1].name == "buggy"


def test_an_untraceable_line_is_named_with_its_cure():
    def branching(x):
        return x[0] if x[1] > 0 else 0.0

    with pytest.raises(TypeError, match=r"(?s)np\.where.*line \d+: return x\[0\] if"):
        run(branching)
    with pytest.raises(TypeError, match="NumPy's functions"):
        run(lambda x: math.exp(x[0]))


@pytest.mark.parametrize("f", [
    lambda x: x[0] + np.random.default_rng().normal(),
    lambda x: x[0] + np.random.default_rng().normal(size=50).mean() > 9,
])  # fmt: skip
def test_a_model_that_draws_its_own_numbers_is_refused(f):
    with pytest.raises(ValueError, match="its own random numbers"):
        run(f)


def test_a_trace_that_differs_from_the_function_is_refused():
    def aliased(x):
        total = np.zeros(2)
        alias = total
        total += x
        return alias.sum()

    for f in (aliased, lambda x: x[0] + isinstance(x, np.ndarray)):
        with pytest.raises(TypeError, match="when traced"):
            run(f)


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (3, {}, "f must be a function"),
        (lambda x: None, {}, "must return a real number"),
        (lambda x: "a", {}, "must return a real number"),
        (lambda x, data: x, {"args": np.ones(3)}, r"args=\(data,\)"),
    ],
)
def test_bad_models(f, options, message):
    with pytest.raises(TypeError, match=message):
        run(f, **options)


def test_tracing_leaves_numpy_and_the_users_data_alone():
    data, calls, original = np.arange(40.0), [], np.array

    def f(x):
        calls.append(type(x))
        return np.array([x[0], 1.0]).sum() * data.sum()

    run(f)
    assert np.array is original
    assert type(data) is np.ndarray
    assert len(set(calls)) == 2
