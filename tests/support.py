import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from gpusim import backends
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
