"""A folder of each format version, which every later release must read. Never make them again."""

import json
import math
import platform
import shutil
from pathlib import Path

import pytest

from gpusim.jobs import load_folder

from ..support import assert_within_error

SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture(params=[1, 2])
def folder(request, tmp_path):
    return shutil.copytree(SAMPLES, tmp_path / "samples") / f"version_{request.param}.results"


def test_a_folder_is_read(desk, folder):
    done, failed = load_folder(folder)
    assert (done.number, done.parameters, done.status) == (1, {"args.shift": 0}, "done")
    assert_within_error(done.result, 2 / 3, at_most=1.1 * math.sqrt(1 / 18 / 1000))
    assert (failed.status, failed.result) == ("failed", None)
    assert "returned nan" in failed.error
    assert desk.command("summary", folder, "--json").column("value") == [done.result.value]


def test_a_folder_is_extended(desk, folder):
    record = json.loads((folder / "record.json").read_text())
    if not platform.python_version().startswith(record["runs"][0]["versions"]["python"][:4]):
        pytest.skip("a checkpoint resumes only on the version of Python that wrote it")
    job = folder.with_suffix(".toml")
    job.write_text(job.read_text().replace("n = 1000", "n = 1e5").replace("-0.01", "1"))
    assert desk.command("run", job).code == 0
    extended, added = load_folder(folder)
    assert (extended.result.n, extended.result.seed, added.number) == (1e5, record["seed"], 3)
    assert_within_error(extended.result, 2 / 3, at_most=1e-3)


def test_a_warning_that_version_1_kept_as_text_gets_its_code(tmp_path):
    folder = shutil.copytree(SAMPLES / "version_1.results", tmp_path / "copy.results")
    record = json.loads((folder / "record.json").read_text())
    record["cases"][0]["warnings"] = ["the tolerance was not reached"]
    (folder / "record.json").write_text(json.dumps(record))
    assert [each.code for each in load_folder(folder)[0].warnings] == ["tolerance_not_met"]
