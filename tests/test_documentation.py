import inspect
import re
import runpy
import shlex
import shutil
from operator import attrgetter
from pathlib import Path

import pytest

import gpusim as gs
from gpusim.cli import main

from .support import ROOT

PAGES = {
    page.name: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
LONG_PAGES = {
    "annealing.md",
    "credit.md",
    "derivatives.md",
    "paths.md",
    "reversible_jump.md",
    "tails.md",
    "tempering.md",
}


def blocks(page, language):
    return [code for marked, code in BLOCK.findall(PAGES[page]) if marked == language]


def prose(page):
    return BLOCK.sub("", PAGES[page])


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.long] if page in LONG_PAGES else [])
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_code_in_the_manual_runs_without_warnings(page, tmp_path, capsys):
    # As a script, since control flow is converted only in code that has a source file.
    script = tmp_path / "example.py"
    script.write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    runpy.run_path(str(script), run_name="__main__")
    assert "+/-" in capsys.readouterr().out


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "toml")])
def test_jobs_in_the_manual_run_by_its_commands(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples" / "jobs", tmp_path / "jobs"))
    for job in blocks(page, "toml"):
        name = re.match(r"# (\w+\.toml)\n", job)[1]
        Path(name).write_text(job, encoding="utf-8")
        assert main(["run", name, "--check"]) == 0, capsys.readouterr()
    for command in re.findall(r"^gpusim (.*)", "".join(blocks(page, "sh")), re.MULTILINE):
        assert main(shlex.split(command, comments=True)) == 0, capsys.readouterr()
    assert "+/-" in capsys.readouterr().out
    assert list(Path().glob("*.results/plots/*"))


def test_no_block_is_marked_so_that_it_escapes_these_tests():
    marks = {marked for text in PAGES.values() for marked, _ in BLOCK.findall(text)}
    assert marks <= {"python", "toml", "sh", ""}


def test_links_and_anchors_resolve():
    broken = []
    for page in PAGES:
        folder = ROOT if page == "README.md" else ROOT / "docs"
        for link in re.findall(r"\]\((?!https://)([^)]+)\)", prose(page)):
            file, _, anchor = link.partition("#")
            target = folder / (file or page)
            if not target.exists() or (anchor and anchor not in anchors(target.name)):
                broken.append((page, link))
    assert not broken


def test_the_readme_leads_to_every_page():
    assert {*re.findall(r"\(docs/(\w+\.md)", prose("README.md")), "README.md"} == set(PAGES)


def test_the_source_files_that_the_manual_names_exist():
    folders = ("gpusim", "kernels", "tests", "benchmarks", "examples")
    files = [path.as_posix() for folder in folders for path in (ROOT / folder).rglob("*.*")]
    named = {name for page in PAGES for name in re.findall(r"`([\w/]+\.(?:py|cuh?))`", prose(page))}
    assert not [name for name in named if not any(file.endswith(f"/{name}") for file in files)]


def test_the_table_of_calls_says_which_take_a_checkpoint_and_a_client():
    rows = re.findall(r"^\|.*?\| (\[`.*) \|( yes | )\|( yes | )\|$", prose("choosing.md"), re.M)
    assert len(rows) > 15
    for calls, *marks in rows:
        for name in re.findall(r"`([\w.]+)`", calls):
            parameters = inspect.signature(attrgetter(name)(gs)).parameters
            taken = [option in parameters for option in ("checkpoint", "client")]
            assert taken == ["yes" in mark for mark in marks], name


def test_the_main_job_gives_the_exact_answers():
    found = runpy.run_path(str(ROOT / "examples" / "main_job.py"))
    p, mean = found["p"], found["run"].mean
    assert abs(p.value - 2.86652e-7) < 4 * p.stderr
    line = found["np"].polyfit(found["t"], found["y"], 1)[::-1]
    assert (abs(mean.value[:2] - line) < 4 * mean.stderr[:2]).all()


@pytest.mark.parametrize(
    "call",
    [
        gs.sample,
        gs.expectation,
        gs.importance_sample,
        gs.integrate,
        gs.tail_probability,
        gs.quantile,
        gs.expected_shortfall,
        gs.credit.tail_probability,
        gs.credit.value_at_risk,
        gs.credit.expected_shortfall,
        gs.credit.loss_distribution,
        gs.brownian,
        gs.simulate,
        gs.path_expectation,
        gs.mcmc,
        gs.parallel_tempering,
        gs.reversible_jump.sample,
        gs.annealing.minimize,
        gs.markov.simulate,
        gs.markov.return_times,
        gs.markov.coupling_times,
        gs.markov.regenerative_mean,
        gs.bootstrap.resample,
        gs.mixtures.fit_normal,
        gs.mixtures.fit_poisson,
        gs.generators.kolmogorov_smirnov,
        gs.generators.serial,
        gs.generators.monkey,
        gs.sampling.accept_reject,
        gs.sampling.adaptive_rejection,
        gs.sampling.importance_resample,
    ],
)
def test_each_call_takes_the_common_options_and_documents_its_own(call):
    parameters = inspect.signature(call).parameters
    assert list(parameters)[-4:] == ["seed", "backend", "dtype", "progress"]
    documented = re.findall(
        r"\w+", " ".join(re.findall(r"^ +([\w, ]+): ", call.__doc__, re.MULTILINE))
    )
    assert documented == list(parameters)
