"""A tail's regions are in a job's table, JSON and folder, under the names of its inputs."""

import csv

import pytest

import gpusim as gs

MODEL = """
def margin(x):
    return max(0.6 * x["wind"] + 0.8 * x["loads"][1] - 4, -x["wind"] - 4.2)
"""
JOB = """
kind = "tail"
function = "model.py:margin"
rtol = 0.05
seed = 1
inputs = { wind = "norm", loads = { dist = "norm", size = 2 } }
sweep = { above = [0] }
"""


def test_regions_are_reported_by_name(desk):
    desk.write("model.py", MODEL)
    ran = desk.run(JOB)
    first, second = ran.cases[0]["regions"]
    assert ran.column("quantity") == ["probability_above"]
    assert list(first["design_point"]) == ["loads[1]", "wind", "loads[0]"]
    exact = {"loads[1]": 3.2, "wind": 2.4, "loads[0]": 0}
    assert first["design_point"] == pytest.approx(exact, abs=1e-6)
    assert second["importance_factors"]["wind"] == pytest.approx(1)
    assert (second["region"], second["reliability_index"]) == (2, pytest.approx(4.2))
    assert desk.command("summary", desk.results, "--json").out == ran.out

    lines = [line.split() for line in desk.command("summary", desk.results).out.splitlines()]
    assert ["wind", "2.4", "36.0%"] in lines
    with open(desk.results / "regions.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [(row["region"], row["input"]) for row in rows[2:4]] == [
        ("1", "loads[0]"),
        ("2", "wind"),
    ]
    assert float(rows[3]["design_point"]) == pytest.approx(-4.2)
    assert "loads[1]" in gs.load(desk.results)[0].result.summary()
