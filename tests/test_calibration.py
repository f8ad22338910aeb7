"""The cases of benchmarks/calibration.py still run, and it can tell a bad interval from a good."""

import math

import numpy as np
import pytest

from benchmarks.calibration_suite import measuring, page
from benchmarks.calibration_suite.cases import Case, Section, data_source, read_normal
from benchmarks.calibration_suite.sections import SECTIONS
from gpusim.engine.phases import only_checking

from .support import ROOT

CASES = {case.name: case for section in SECTIONS for case in section.cases}
PUBLISHED = page.lines_by_case((ROOT / "docs" / "calibration.md").read_text(encoding="utf-8"))
pytestmark = pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")


@pytest.fixture(autouse=True)
def _without_compiling(monkeypatch):
    monkeypatch.setenv("GPUSIM_BACKEND", "numpy")


def test_the_page_has_every_case_once_and_no_failure():
    assert list(PUBLISHED) == [case.name for section in SECTIONS for case in section.cases]
    assert min(case.seeds for case in CASES.values()) >= 200
    assert not [line for lines in PUBLISHED.values() for line in lines if page.FAILED in line]


@pytest.mark.long
def test_every_case_makes_a_call_that_is_accepted():
    for case in CASES.values():
        with only_checking():
            case.run(case.first_seed)


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        "Sobol",
        "`samples_needed`",
        "Self-normalised",
        "`adaptive_rejection`",
        "Shortfall of counts, 0.99",
        "Brownian maximum on 16 times, `continuous`",
        "Gibbs",
        "4 chains of 1,000",
        "Packed 4 x 4, β = 0.4",
        "`return_times`, 5,000 trials",
        "`annealing.minimize`",
        "Mean of 100 rows, float32",
        "N(0, 1) and N(4, 0.5²), 500 rows",
    ],
)
def test_a_case_gives_its_rows_and_is_near_its_answers(name):
    readings = CASES[name].run(CASES[name].first_seed)
    assert list(readings) == [line.split(" | ")[1] for line in PUBLISHED[name]]
    assert all(np.abs(reading.z).max() < 5 for reading in readings.values())


def normal_case(name, stated_error, warns=False):
    def run(seed):
        return {"mean": read_normal(data_source(seed).normal(), stated_error, 0, warns)}

    return Case(name, run, seeds=400)


@pytest.mark.parametrize(
    ("stated_error", "warns", "seeds", "has_failed"),
    [
        (1, False, 400, False),
        (2, False, 400, False),
        (0.8, False, 1000, True),
        (0.8, True, 1000, False),
    ],
)
def test_a_wrong_error_shows(stated_error, warns, seeds, has_failed):
    (row,) = measuring.measure(normal_case("normal", stated_error, warns))
    assert (row.seeds, row.has_failed, row.warned) == (seeds, has_failed, warns)
    assert row.spread == pytest.approx(1 / stated_error, rel=4 / math.sqrt(2 * seeds))
    assert (page.FAILED in page.line(row)) == has_failed


def test_rows_merge_into_the_page(tmp_path):
    path, cases = tmp_path / "page.md", [normal_case("first", 1), normal_case("second", 0.5)]
    path.write_text(f"# Kept\n\n{page.MARK}\n", encoding="utf-8")
    sections, rows = [Section("Normals", "Text.", cases=cases)], list(map(measuring.measure, cases))
    for number in (1, 0, 1):
        page.merge(path, sections, cases[number], rows[number])
    text = path.read_text(encoding="utf-8")
    assert text.startswith("# Kept")
    assert list(page.lines_by_case(text).values()) == [[page.line(row)] for (row,) in rows]
    assert "1 cover less and do not" in " ".join(text.split())
