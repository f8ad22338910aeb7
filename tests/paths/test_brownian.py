import numpy as np
import pytest
from scipy import stats

import gpusim as gs
from gpusim.engine.lane_map import evaluate_on_host

from .references import assert_normal_moments

TIMES = np.array([0.01, 0.1, 0.35, 0.4, 0.9, 1.0, 1.001, 1.5, 2.5, 2.6, 4.0])
COVARIANCE = np.minimum.outer(TIMES, TIMES)
CORRELATION = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
CONSTRUCTIONS = ["increments", "bridge", "pca"]


def as_matrix(construction, times):
    """The path that each score gives on its own, in columns."""
    source = gs.processes.Brownian().at(times, construction=construction)
    return evaluate_on_host(source._from_scores, np.eye(source._score_count)).T


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
def test_covariance_is_the_lesser_time_times_the_correlation(construction, dtype):
    options = {"construction": construction, "seed": 1, "dtype": dtype}
    paths = gs.brownian(TIMES, 50_000, **options)
    assert (paths.shape, paths.dtype) == ((50_000, 11), dtype)
    assert_normal_moments(paths, 0, COVARIANCE)
    assert stats.kstest(paths[:, -1] / 2, "norm").pvalue > 1e-4
    paths = gs.brownian(TIMES[::3], 50_000, correlation=CORRELATION, **options)
    assert_normal_moments(paths, 0, np.kron(COVARIANCE[::3, ::3], CORRELATION))


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
@pytest.mark.parametrize("count", [1, 2, 3, 8, 37, 130])
@pytest.mark.parametrize("first", [[], [0.0]])
def test_each_construction_is_an_exact_root_of_the_covariance(construction, count, first):
    times = np.append(first, np.cumsum(np.random.default_rng(count).lognormal(-3, 3, count)))
    root = as_matrix(construction, times)
    np.testing.assert_allclose(root @ root.T, np.minimum.outer(times, times), atol=1e-10)


def test_the_first_scores_decide_the_end_and_the_midpoint_or_the_principal_components():
    bridge = as_matrix("bridge", TIMES)
    np.testing.assert_allclose(bridge[-1], [2] + [0] * 10, atol=1e-14)
    np.testing.assert_allclose(bridge[4, 2:], 0, atol=1e-14)
    variances = np.square(as_matrix("pca", TIMES)).sum(axis=0)
    np.testing.assert_allclose(variances, np.linalg.eigvalsh(COVARIANCE)[::-1])


def test_time_zero_holds_zero_and_a_dimension_adds_an_axis():
    paths = gs.brownian([0, 1, 3], 20_000, dimensions=20, seed=2)
    assert paths.shape == (20_000, 3, 20)
    assert not paths[:, 0].any()
    assert_normal_moments(paths[:, 2, ::3], 0, 3 * np.eye(7))
    assert gs.brownian([1], 0, dimensions=1).shape == (0, 1, 1)


def test_a_singular_correlation_is_kept_exactly():
    paths = gs.brownian([1, 2], 5000, dimensions=2, correlation=-1, seed=1)
    np.testing.assert_allclose(paths[..., 0], -paths[..., 1], atol=1e-14)
    assert_normal_moments(paths[..., 0], 0, np.array([[1, 1], [1, 2]]))


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
def test_a_pinned_bridge_has_its_line_and_its_covariance(construction):
    paths = gs.brownian(TIMES, 50_000, end=-1.3, construction=construction, seed=3)
    assert (paths[:, -1] == -1.3).all()
    assert_normal_moments(paths, -1.3 * TIMES / 4, COVARIANCE - np.outer(TIMES, TIMES) / 4)


def test_pins_need_not_be_among_the_times():
    pins, values = np.array([0.5, 2.0]), np.array([[1.0, 0.0], [-2.0, 3.0]])
    paths = gs.brownian(TIMES[::2], 50_000, dimensions=2, through=(pins, values), seed=4)
    cross = np.minimum.outer(TIMES[::2], pins)
    gain = cross @ np.linalg.inv(np.minimum.outer(pins, pins))
    covariance = np.kron(COVARIANCE[::2, ::2] - gain @ cross.T, np.eye(2))
    assert_normal_moments(paths, (gain @ values).ravel(), covariance)


def test_refining_keeps_the_coarse_values_and_gives_a_brownian_path(dtype):
    """With one seed throughout, and on grids that round their shared times differently."""
    options = {"correlation": CORRELATION[:2, :2], "seed": 5, "dtype": dtype}
    times = np.linspace(0, 0.7, 3)
    paths = gs.brownian(times, 50_000, **options)
    for factor in (3, 2):
        finer = np.cumsum(np.r_[0, np.repeat(np.diff(times) / factor, factor)])
        refined = gs.brownian(finer, len(paths), through=(times, paths), **options)
        np.testing.assert_array_equal(refined[:, ::factor], paths)
        times, paths = finer, refined
    covariance = np.kron(np.minimum.outer(times, times), CORRELATION[:2, :2])
    assert_normal_moments(paths, 0, covariance)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0.1, 0.3, 0.3]}, "times must increase, and entry 2 is 0.3"),
        ({"times": [1, 0.5]}, "times must increase"),
        ({"times": [-1, 1]}, "times must not be negative"),
        ({"times": [0]}, "times must go beyond 0"),
        ({"times": []}, "times is empty"),
        ({"times": 1.0}, "times must be a list"),
        ({"times": [1, np.nan]}, "times must be finite"),
        ({"paths": 1.5}, "paths must be a whole number"),
        ({"paths": 1e13}, r"would need 160,000.0 GB.*chunk="),
        ({"paths": 1e13, "chunk": 1e13}, "make chunk smaller"),
        ({"correlation": [[1, 0.5], [0.4, 1]]}, "correlation must be symmetric"),
        ({"correlation": [[2, 0.5], [0.5, 1]]}, "ones on its diagonal"),
        ({"correlation": [[1, 1.5], [1.5, 1]]}, "between -1 and 1"),
        ({"correlation": -0.9, "dimensions": 3}, "positive semi-definite"),
        ({"correlation": CORRELATION, "dimensions": 2}, "each of the 2 Brownian motions"),
        ({"correlation": 0.5}, "correlation must have a row and a column"),
        ({"dimensions": 0}, "dimensions must be a whole number"),
        ({"construction": "levy"}, "construction must be one of"),
        ({"construction": "pca", "times": np.arange(5000)}, 'use "bridge"'),
        ({"end": [1, 2]}, "end must be one number"),
        ({"end": 1, "through": ([1], [0])}, "not both"),
        ({"through": ([1], np.zeros((4, 1)))}, "must have shape"),
        ({"through": ([0, 1], [1, 1])}, "must be 0 at time 0"),
        ({"on_device": True, "backend": "cpu"}, "needs a GPU"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        gs.brownian(**{"times": [1, 2], "paths": 3} | options)
