"""What every format version stored still opens whole, and still resumes."""

import json
import shutil
import sys
import warnings

import numpy as np
import pytest

import gpusim as gs
from gpusim.engine.storage.schema import FORMAT_VERSION

from ...support import assert_within_error
from . import migration_calls
from .sample_calls import CALLS, NAMES_BY_VERSION, SAMPLES, figures

each_sample = pytest.mark.parametrize(
    ("version", "name"),
    [(v, name) for v in range(1, FORMAT_VERSION + 1) for name in NAMES_BY_VERSION[v]],
)


def require_its_python(path):
    with np.load(path) as file:
        python = json.loads(file["manifest.json"])["python"]
    if python != "{}.{}".format(*sys.version_info):
        pytest.skip(f"its model is known by the bytecode of Python {python}")


@each_sample
def test_it_opens_with_the_figures_that_it_had(version, name):
    folder = SAMPLES / f"version-{version}"
    result = gs.load(folder / f"{name}.npz")
    wanted, found = json.loads((folder / "figures.json").read_text())[name], figures(name, result)
    # An interval's ends come from SciPy, whose last digits may move.
    numbers = (np.array(each.pop("numbers"), float) for each in (found, wanted))
    np.testing.assert_allclose(*numbers, rtol=1e-12)
    assert found == wanted
    assert (result.seed, result.interrupted) == (1, bool(CALLS[name][3]))


@each_sample
@pytest.mark.filterwarnings("ignore:f runs as plain Python|FORM is an approximation")
def test_it_resumes(version, name, tmp_path, meter):
    path = shutil.copytree(SAMPLES / f"version-{version}", tmp_path / "copy") / f"{name}.npz"
    call, estimate, exact, done = CALLS[name]
    if name in ("warming", "mcmc", "tempering", "jumps"):
        require_its_python(path)
    with warnings.catch_warnings(action="ignore" if name == "cut_short" else None):
        found = call(checkpoint=path)
    assert not found.interrupted
    assert_within_error(estimate(found), exact)
    resumed = meter.work
    if done:
        meter.stop_after(np.inf)
        call(seed=1)
    assert resumed <= meter.work - (done or 0) / 3
    assert done or not resumed


@pytest.mark.long
@pytest.mark.parametrize("name", migration_calls.CALLS)
def test_a_migrated_run_ends_where_an_unbroken_one_does(name, tmp_path, meter):
    path = shutil.copy(SAMPLES / "version-1-migrations" / f"{name}.npz", tmp_path)
    require_its_python(path)
    call, estimate, exact, share = migration_calls.CALLS[name]
    assert gs.load(path).interrupted
    resumed = estimate(call(checkpoint=path))
    work = meter.work
    meter.stop_after(np.inf)
    unbroken = estimate(call(seed=1))
    assert_within_error(resumed, exact, at_most=2 * unbroken.stderr)
    assert work <= (1 - share / 2) * meter.work
