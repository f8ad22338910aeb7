"""Random functions with branches, loops, exceptions and mutation, against plain Python."""

import contextlib

import numpy as np
import pytest

import gpusim as gs
from gpusim.compiler import TraceError

from ..problems.random_programs import RESULTS, Writer, compiled
from ..support import run_traced

pytestmark = pytest.mark.long
# These once gave wrong values.
FOUND_FAULTS = [50, 55, 90]


def in_python(function, points):
    """Return its values, with NaN where it raises, as a kernel does."""
    values = np.full((len(points), RESULTS), np.nan)
    for row, point in enumerate(points):
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            values[row] = function(point.copy())
    return values


def traced_programs(seeds, apply):
    """Yield the programs that can be traced. The others take another route, which is no fault."""
    for seed in seeds:
        source, points = Writer(seed).program(), np.random.default_rng(seed).normal(size=(40, 4))
        function = compiled(source)
        expected = in_python(function, points)
        if not np.isnan(expected).all():
            with contextlib.suppress(TraceError):
                yield source, function, points, expected, apply(function, points)


def test_values_and_exceptions_are_pythons(backend):
    seeds = {"numpy": [*range(1, 45), *FOUND_FAULTS], "cpu": range(60, 75), "cuda": range(75, 80)}
    programs = list(traced_programs(seeds[backend], lambda f, x: run_traced(backend, f, x)))
    for source, _, _, expected, found in programs:
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8, err_msg=source)
    assert len(programs) >= 0.4 * len(seeds[backend])


def test_gradients_agree_with_differences():
    weights, direction = np.linspace(1, 2, RESULTS), np.array([0.3, -0.5, 0.7, 0.4])

    def slopes(function, points):
        return run_traced("numpy", gs.grad(lambda x: function(x) @ weights), points) @ direction

    programs = list(traced_programs(range(100, 125), slopes))
    for source, function, points, _, found in programs:
        up, down = (in_python(function, points + step * direction) for step in (1e-7, -1e-7))
        expected = (up - down) @ weights / 2e-7
        is_defined = np.isfinite(expected)
        np.testing.assert_allclose(
            found[is_defined], expected[is_defined], rtol=1e-4, atol=1e-4, err_msg=source
        )
    assert len(programs) >= 10
