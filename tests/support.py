import contextlib
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

from gpusim import backends
from gpusim.coded_warnings import MonteCarloWarning
from gpusim.compiler.frontend.function import TracedFunction
from gpusim.engine import executor
from gpusim.engine.lane_map import evaluate

ROOT = Path(__file__).parents[1]
# A right answer lies further out than this once in 16,000 times.
STANDARD_ERRORS = 4


def assert_within_error(estimate, exact, *, at_most=np.inf):
    """`at_most` bounds the standard error, so that a huge one cannot pass."""
    assert np.all(np.abs(estimate.value - exact) <= STANDARD_ERRORS * estimate.stderr), (
        estimate,
        exact,
    )
    assert np.all(estimate.stderr <= at_most), estimate


@contextlib.contextmanager
def warns(*codes, about=""):
    """Expect a warning with one of these codes, and let any others through.

    `about` is a pattern for a fact that the warning must give, such as a name or a count.
    """
    with pytest.warns(MonteCarloWarning) as caught:
        yield caught
    expected = [each for each in caught if getattr(each.message, "code", None) in codes]
    assert any(re.search(about, str(each.message)) for each in expected), codes_of(caught)
    for each in caught:
        if each not in expected:
            warnings.warn(each.message, stacklevel=3)


def codes_of(warned):
    """Return the codes of a result's warnings, or of those that `pytest.warns` caught."""
    return [getattr(each, "message", each).code for each in warned]


def as_plain(x):
    """Return the same numbers, in a way that neither tracing nor numba can follow."""
    return np.array(memoryview(np.asarray(x)))[()]


def run_traced(backend, function, points, args=()):
    traced = TracedFunction.of(function, points.shape[1:], args)
    return evaluate(backends.select(backend), traced, points)


def run_plain(function, points, args=()):
    with np.errstate(all="ignore"):
        return np.array([function(point.copy(), *args) for point in points])


def python_command(code):
    return [sys.executable, "-c", f"import sys; sys.path.insert(0, {str(ROOT)!r})\n{code}"]


def run_python(code, **environment):
    done = subprocess.run(
        python_command(code),
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done


def finite_differences(function, point, step=1e-5):
    """The gradient by central differences of fourth order."""
    moves = step * np.eye(point.size).reshape(-1, *point.shape)
    near, far = (
        run_plain(function, point + k * moves) - run_plain(function, point - k * moves)
        for k in (1, 2)
    )
    return ((8 * near - far) / (12 * step)).reshape(point.shape)


def force_launch_sizes(monkeypatch, sizes):
    def work(_):
        return int(rng.choice(sizes))

    rng = np.random.default_rng(0)
    monkeypatch.setattr(
        executor.LaunchSizer, "work", property(work, lambda *_: None), raising=False
    )


def needs_version(package, version):
    """Skip a comparison at degenerate arguments, which earlier versions answer in other ways."""
    is_older = np.lib.NumpyVersion(package.__version__) < version
    return pytest.mark.skipif(is_older, reason=f"it needs {package.__name__} {version}")
