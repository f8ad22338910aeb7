"""What the first release pickled still opens. It wrote samples/pickles-1: never make them again."""

import importlib
import json
import pickle

import numpy as np
import pytest

from .sample_calls import SAMPLES

FOLDER = SAMPLES / "pickles-1"
SHOWN = json.loads((FOLDER / "shown.json").read_text())


@pytest.fixture(scope="module")
def results():
    return pickle.loads((FOLDER / "results.pkl").read_bytes())


@pytest.mark.parametrize("name", SHOWN)
def test_a_result_shows_what_it_did_and_can_be_pickled_again(name, results):
    for result in (results[name], pickle.loads(pickle.dumps(results[name]))):
        assert (repr(result), str(result)) == (SHOWN[name]["repr"], SHOWN[name]["str"])
        if SHOWN[name]["ci"] is not None:
            np.testing.assert_allclose(result.ci(), np.array(SHOWN[name]["ci"], float), atol=1e-9)
        warnings = getattr(result, "warnings", ())
        assert list(warnings) == SHOWN[name]["warnings"]
        assert "unknown" not in [warning.code for warning in warnings]


def test_draws_are_kept(results):
    assert results["mcmc"].draws["a"].mean() == pytest.approx(results["mcmc"].mean["a"].value)
    run = results["jump"]
    assert np.mean(run.models == 0) == pytest.approx(run.probabilities["a"].value)
    assert run.draws["b"].mean(axis=0) == pytest.approx(run.mean["b"].value)


def test_every_class_that_a_pickle_could_name_is_found():
    for line in (FOLDER / "classes.txt").read_text().splitlines():
        module, name = line.split()
        assert isinstance(getattr(importlib.import_module(module), name), type), line
