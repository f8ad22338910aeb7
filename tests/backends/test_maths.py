"""Element-wise functions against NumPy's, over the whole range of each type."""

import numpy as np
import pytest

from gpusim import backends
from gpusim.compiler.frontend.tracer import Tracer
from gpusim.compiler.ir import build, ops
from gpusim.engine.lane_map import evaluate

MOST_ULPS = 4
ROUNDED_ONCE = ("add", "subtract", "multiply", "divide", "minimum", "maximum", "fmin", "fmax")
BINARY = (*ROUNDED_ONCE, "arctan2", "copysign", "fmod", "hypot", "power", "remainder")
UNARY = (*(name for name in ops.C_FUNCTIONS if name not in BINARY), "negative", "sign")
TESTS = (*ops.COMPARISONS, "isnan", "isinf", "isfinite")


def edge_values(dtype):
    info = np.finfo(dtype)
    sizes = [0, info.smallest_subnormal, info.smallest_normal / 3, info.smallest_normal, info.eps]
    sizes += [0.5, 1 - info.epsneg, 1, 1 + info.eps, 1.5, 2, 2.5, 3, info.max, np.inf, np.nan]
    sizes += [np.log(info.max), -np.log(info.smallest_normal), -np.log(info.smallest_subnormal)]
    return np.array(sizes + [-size for size in sizes], dtype)


def many_values(dtype, count):
    rng = np.random.default_rng(0)
    every_exponent = rng.integers(0, 256, count * np.dtype(dtype).itemsize, np.uint8).view(dtype)
    limit = 1.1 * np.log(np.finfo(dtype).max)
    ranges = [rng.uniform(-reach, reach, count) for reach in (1e-3, 1, 10, limit, 1.5 * limit, 2e5)]
    near_one, near_axes = (
        1 + rng.normal(size=count) * 1e-4,
        np.arange(-70_000, 70_000, 7) * (np.pi / 2),
    )
    ordinary = np.concatenate([*ranges, near_one, near_axes]).astype(dtype)
    return np.concatenate([edge_values(dtype), every_exponent[~np.isnan(every_exponent)], ordinary])


def assert_match(backend, names, points):
    def functions(x):
        return np.stack([getattr(np, name)(*x[: getattr(np, name).nin]) for name in names])

    found = evaluate(backends.select(backend), functions, points).T
    with np.errstate(all="ignore"):
        for name, actual, expected in zip(names, found, functions(points.T), strict=True):
            np.testing.assert_array_equal(np.isnan(actual), np.isnan(expected), err_msg=name)
            known = ~np.isnan(expected)
            actual, expected, where = actual[known], expected[known], points[known]
            if actual.dtype != bool:
                # Which zero is the smaller of the two is left open by NumPy.
                if "min" not in name and "max" not in name:
                    wrong = np.signbit(actual) != np.signbit(expected)
                    assert not wrong.any(), (name, where[wrong][:3])
                actual, expected = (np.abs(x).view(f"i{x.itemsize}") for x in (actual, expected))
            ulps = np.abs(actual.astype(np.int64) - expected)
            allowed = 0 if name in ROUNDED_ONCE or name in TESTS else MOST_ULPS
            assert ulps.max() <= allowed, (name, ulps.max(), where[ulps.argmax()])


def test_functions_of_one_number(backend, dtype):
    assert_match(backend, UNARY, many_values(dtype, 30_000)[:, None])


@pytest.mark.parametrize("names", [BINARY, TESTS], ids=["functions", "comparisons"])
def test_functions_of_two_numbers(backend, dtype, names):
    edges, values = edge_values(dtype), many_values(dtype, 3000)
    grid = np.stack(np.meshgrid(edges, edges), axis=-1).reshape(-1, 2)
    pairs = np.column_stack([values, np.random.default_rng(1).permutation(values)])
    assert_match(backend, names, np.concatenate([grid, pairs]))


def test_powers_that_reach_far_from_one(backend, dtype):
    """An error in the logarithm is multiplied by the logarithm of the result."""
    rng = np.random.default_rng(0)
    bases = np.exp(rng.normal(size=60_000) * np.repeat([1e-4, 0.05, 1, 15], 15_000))
    exponents = rng.uniform(-1.05, 1.05, len(bases)) * np.log(np.finfo(dtype).max) / np.log(bases)
    assert_match(backend, ["power"], np.column_stack([bases, exponents]).astype(dtype))


def test_a_lane_does_not_depend_on_its_neighbours(backend):
    """One huge angle sends its whole vector down a slower path."""
    angles = np.linspace(0, 100, 64)
    mixed = np.where(np.arange(64) % 4 == 0, 1e300, angles)
    alone, together = (evaluate(backends.select(backend), np.sin, x) for x in (angles, mixed))
    np.testing.assert_array_equal(alone[mixed < 1e300], together[mixed < 1e300])


def test_the_logarithm_of_a_uniform(backend, dtype):
    rng = np.random.default_rng(0)
    cells = np.arange(1, 129) / 128
    ends = [cells, np.nextafter(cells, 0), np.nextafter(cells[:-1], 1)]
    spread = [rng.random(50_000), np.exp(-69 * rng.random(50_000)), 1 - rng.random(20_000) ** 8]
    x = np.concatenate(ends + spread).astype(dtype)
    found = evaluate(
        backends.select(backend), lambda u: Tracer(build.elementwise("log_regular", u.node)), x
    )
    exact = np.log(x)
    assert (abs(found - exact) <= MOST_ULPS * abs(np.spacing(exact))).all()
    assert (found[x == 1] == 0).all()
