"""Results as HTML."""

import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim.engine.results.formatting import as_html

from .reading import quietly

RESULTS = [
    *("stranded_run", "unstored_run", "tempered_run", "ising_run", "ground_state"),
    *("binomial_losses", "tiny_tail", "heavy_estimate"),
]


def rows(result):
    page = ElementTree.fromstring(as_html(result))
    return [[cell.text or "" for cell in row] for row in page.iter("tr")]


def text(result):
    return "".join(ElementTree.fromstring(as_html(result)).itertext())


@pytest.mark.long
@pytest.mark.parametrize("name", RESULTS)
def test_warnings_come_first_and_are_escaped(name, request):
    warning = '<script>alert("&")</script>'
    result = replace(request.getfixturevalue(name), warnings=(warning,), interrupted=True)
    page = ElementTree.fromstring(as_html(result))
    title, unfinished, warned = ("".join(block.itertext()) for block in page[:3])
    assert title.startswith(type(result).__name__)
    assert unfinished.startswith("Unfinished")
    assert warned == f"Warning: {warning}"
    assert "background:rgba" in page[2].get("style")
    # A fixed colour of text, or an opaque ground, would fail in one theme or the other.
    assert not re.search(r"color:|background:(?!rgba)", as_html(result))


def test_a_number_with_its_interval_and_diagnostics(heavy_estimate):
    shown = text(heavy_estimate)
    assert str(heavy_estimate) in shown
    assert f"pareto_k {heavy_estimate.pareto_k:.2f}" in shown
    ends = map(float, re.search(r"interval: (\S+) to (\d\.\d+?)131,072", shown).groups())
    assert list(ends) == pytest.approx(heavy_estimate.ci(), abs=heavy_estimate.stderr / 10)


def test_a_probability_below_the_range_of_a_float(tiny_tail):
    header, first, second = rows(tiny_tail)
    assert (header[0], first[0], second[0]) == ("below", "-40", "-2")
    value, error = map(float, re.fullmatch(r"\((\S+) \+/- (\S+)\)e-350", first[1]).groups())
    assert abs(value - np.exp(st.norm.logcdf(-40) + 350 * np.log(10))) < 4 * error < 1


def test_a_long_array_is_cut():
    table = np.arange(600.0).reshape(20, 30)
    found = rows(quietly(gs.expectation, lambda x: table + x, st.norm(), n=1000))
    assert (len(found), found[11], found[-1][0]) == (17, ["… 585 more rows"], "[19, 29]")
    assert float(found[-1][1].split()[0]) == pytest.approx(599, abs=0.2)


def test_named_values(stranded_run):
    for result in (stranded_run, stranded_run.mean):
        found = rows(result)
        assert [row[0] for row in found[1:]] == ["$mu", "<b>[0]", "<b>[1]"]
        assert found[1][1] == str(stranded_run.mean["$mu"])


def test_a_cut_keeps_the_worst_coordinate(unstored_run):
    found = {row[0]: row for row in rows(unstored_run)}
    assert found["x[41]"][-1] == f"{unstored_run.rhat[41]:.3f}"
    assert len(found) < 30
    assert "Do not rely" in text(unstored_run)


def test_each_kind_shows_its_own_figures(tempered_run, ising_run, ground_state, binomial_losses):
    assert f"Log evidence: {tempered_run.log_evidence}" in text(tempered_run)
    assert rows(ising_run)[1][0] == "0.8"
    assert rows(ising_run)[1][1] in str(ising_run.energy)
    assert rows(ground_state)[1] == [f"{ground_state.energy:.10g}", str(ground_state.hits)]
    losses = [int(row[0]) for row in rows(binomial_losses)[2:5]]
    assert losses == (5 * st.binom(40, 0.1).isf([0.5, 0.1, 0.05])).tolist()


@pytest.mark.parametrize("name", RESULTS)
def test_a_notebook_finds_the_html(name, request):
    result = request.getfixturevalue(name)
    assert result._repr_html_() == as_html(result)


def test_a_summary_is_cut_like_the_page_and_is_what_prints(unstored_run, ising_run):
    lines = unstored_run.summary().splitlines()
    assert lines[0].endswith(f"seed {unstored_run.seed}, on {unstored_run.backend} (traced)")
    assert any(line.lstrip().startswith("x[41]") for line in lines)
    assert len({len(line) for line in lines if line.lstrip().startswith("x[")}) == 1
    for result in (unstored_run, ising_run):
        assert str(result) == repr(result.summary())


@pytest.mark.parametrize("name", RESULTS)
def test_every_repr_ends_with_the_record(name, request):
    result = replace(request.getfixturevalue(name), warnings=("one", "two"), seed=7)
    assert repr(result).endswith(f"seed=7, backend={result.backend!r}, route='traced', warnings=2)")


def test_the_bias_of_a_statistic_is_not_that_of_time_steps():
    found = quietly(gs.bootstrap.resample, np.mean, np.arange(30.0), resamples=500)
    assert f"Bias: {found.bias}" in text(found)
    assert "Time-step" not in text(found)
