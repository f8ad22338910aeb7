"""Running a job again, and what its folder holds."""

import csv
import errno
import hashlib
import json
import os
import shutil
import stat
from pathlib import Path

import pytest

import gpusim as gs
from gpusim.engine.storage.checkpoint import Checkpoint
from gpusim.engine.storage.files import locked
from gpusim.plots.figure import LooseFigure

UNSEEDED = 'kind = "expectation"\nfunction = "model.py:scaled"\ninputs = "norm"\nn = 65536\n'
JOB = UNSEEDED + "seed = 1\n"
SWEPT = JOB + "[sweep]\nargs.factor = [1, 2]"
WITH_DATA = JOB.replace("scaled", "weighted") + 'data = "w.csv"\n'


def test_the_record_has_what_reproduces_the_run(desk):
    desk.write("w.csv", "w\n1\n2\n")
    first = desk.run(WITH_DATA.replace("seed = 1\n", ""))
    record = json.loads((desk.results / "record.json").read_text())
    (run,) = record["runs"]
    assert (record["version"], run["backend"]) == (2, "numpy")
    assert run["versions"]["gpusim"] == gs.__version__
    assert run["files"] == {
        name: hashlib.sha256((desk.folder / name).read_bytes()).hexdigest()
        for name in ("model.py", "w.csv")
    }
    assert desk.run().out == first.out
    again = (desk.results / "job.toml").read_text() + f"seed = {record['seed']}"
    assert desk.run(again, "--output", desk.folder / "deep" / "er").out == first.out


def test_a_larger_budget_extends_each_case(desk):
    desk.run(SWEPT)
    longer = desk.run(SWEPT.replace("65536", "262144"))
    assert longer.column("n") == [262144] * 2
    assert longer.out == desk.run(None, "--output", desk.folder / "fresh").out


def test_cases_keep_their_numbers_and_files_as_the_sweep_changes(desk):
    desk.run(JOB + "[args]\nfactor = 2")
    stored = (desk.results / "cases" / "1.npz").read_bytes()
    for factors, numbers in [([1, 2.0], [2, 1]), ([3], [3]), ([2, 3, 4, 1], [1, 3, 4, 2])]:
        ran = desk.run(f"{JOB}[sweep]\nargs.factor = {factors}")
        assert [case["number"] for case in ran.cases] == numbers
        assert [case.parameters["args.factor"] for case in gs.load(desk.results)] == factors
    assert (desk.results / "cases" / "1.npz").read_bytes() == stored
    one = ran.column("value")[-1]
    assert ran.column("value") == pytest.approx([2 * one, 3 * one, 4 * one, one])


@pytest.mark.parametrize(
    ("name", "old", "new", "named"),
    [
        ("model.py", "w * x", "w + x", "model.py"),
        ("w.csv", "2", "3", "w.csv"),
        ("job.toml", "norm", "expon", 'inputs (was "norm", is "expon")'),
        ("job.toml", "seed = 1", "seed = 2", "seed (was 1, is 2)"),
        ("job.toml", '"expectation"', '"quantile"\nq = 0.5', "kind 'expectation'"),
    ],
)
def test_a_change_is_refused_by_name_until_it_is_undone(desk, name, old, new, named):
    desk.write("w.csv", "w\n1\n2\n")
    first = desk.run(WITH_DATA)
    text = (desk.folder / name).read_text()
    desk.write(name, text.replace(old, new))
    message = desk.refusal()
    assert named in message
    assert "--output" in message
    desk.write(name, text + "\n# only a comment\n")
    assert desk.run().out == first.out


def test_a_change_to_a_file_that_the_model_imports_is_refused(desk):
    desk.write("model.py", "from near import scaled")
    desk.write("near.py", "def scaled(x): return 2 * x")
    desk.run(JOB)
    desk.write("near.py", "def scaled(x): return 3 * x")
    assert "near.py" in desk.refusal()


def test_a_failing_case_does_not_lose_the_others(desk):
    ran = desk.run(JOB.replace("scaled", "root") + "[sweep]\nargs.shift = [9, 3.5, 16]", code=1)
    assert ran.statuses == ["done", "failed", "done"]
    assert "nan" in ran.cases[1]["error"].lower()
    assert ran.column("value")[-1] == pytest.approx(4, abs=0.01)
    assert not ran.cases[1]["estimates"]
    assert desk.command("summary", desk.results, "--json").out == ran.out
    assert "Error in case 2" in desk.command("summary", desk.results).out


def test_unconverged_cases_have_their_own_exit_code(desk):
    ran = desk.run(JOB + "[sweep]\natol = [0.1, 1e-6]", code=3)
    assert ran.statuses == ["done", "unconverged"]
    assert ran.cases[1]["warning_codes"] == ["tolerance_not_met"]
    assert "atol=1e-06" in ran.cases[1]["warnings"][0]
    chains = 'kind = "mcmc"\nfunction = "model.py:logp"\ninit = [9]\nchains = 4\nwarmup = 0\n'
    short = desk.run(
        chains + 'draws = 2\nseed = 1\nmethod = "random_walk"', "-o", desk.folder / "b", code=3
    )
    assert short.column("rhat") == [None]


@pytest.mark.long
def test_a_probability_too_small_for_a_float_is_given_by_its_log(desk):
    job = JOB.replace("expectation", "tail").replace("n = 65536", "above = 40\nrtol = 0.05")
    assert desk.run(job).column("value", "log_probability_above") == [
        pytest.approx(-804.608, abs=0.2)
    ]


def test_text_stays_text_in_a_spreadsheet(desk):
    desk.write("model.py", "def scaled(x, tag): return x - 5")
    tags = ["=1+1", "@SUM(A1)", "-2+3", "007", "MARCH1", "\t=1", "Zürich, CH"]
    ran = desk.run(f"{JOB}[sweep]\nargs.tag = {json.dumps(tags)}")
    with (desk.results / "results.csv").open(encoding="utf-8", newline="") as file:
        assert file.read(1) == "\ufeff"
        rows = list(csv.DictReader(file))
    assert [row["sweep.args.tag"] for row in rows] == [*("'" + tag for tag in tags[:-1]), tags[-1]]
    assert [float(row["value"]) for row in rows] == ran.column("value")


def test_a_folder_in_use_is_refused_and_can_still_be_read(desk):
    first = desk.run(SWEPT)
    with locked(desk.results / "record.json"):
        assert "another run is using" in desk.refusal()
        assert desk.command("summary", desk.results, "--json").out == first.out


def test_a_folder_of_other_files_is_left_alone(desk):
    assert "holds other files" in desk.refusal(JOB, "--output", desk.folder)
    assert "not the results folder" in desk.command("summary", desk.folder).err


def test_a_truncated_checkpoint_costs_only_its_own_case(desk):
    first = desk.run(SWEPT)
    damaged = desk.results / "cases" / "2.npz"
    os.truncate(damaged, damaged.stat().st_size // 2)
    assert str(damaged) in desk.refusal()
    assert desk.command("summary", desk.results, "--json").statuses == ["done", "failed"]
    assert desk.command("summary", damaged).code == 2
    damaged.unlink()
    assert desk.run().out == first.out


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"cases"', '"cas', "is damaged"),
        ('"run": 0', '"run": 5', "is damaged"),
        ('"version": 2', '"version": 1000', "upgrade"),
    ],
)
def test_a_record_that_cannot_be_read_is_refused(desk, old, new, message):
    desk.run(JOB)
    record = desk.results / "record.json"
    record.write_text(record.read_text().replace(old, new))
    assert message in desk.refusal()


@pytest.mark.long
def test_a_disk_that_fills_at_any_write_loses_nothing(desk, monkeypatch):
    job, room = SWEPT.replace("65536", "1000"), [0]

    def fsync(descriptor):
        room[0] -= stat.S_ISREG(os.fstat(descriptor).st_mode)
        if room[0] < 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setenv("GPUSIM_CHECKPOINT_SECONDS", "1000")
    monkeypatch.setattr(os, "fsync", fsync)
    room[0] = 1000
    whole, failed_with_answer = desk.run(job), False
    for writes in range(8):
        shutil.rmtree(desk.results)
        room[0] = writes
        full = desk.command("run", desk.job, "--json", "--backend", "numpy")
        assert full.code == (2 if writes < 2 else 1)
        assert "the disk is full" in full.err
        if full.code == 1:
            stored = desk.command("summary", desk.results, "--json")
            assert stored.statuses.count("done") == full.statuses.count("done")
            failed_with_answer |= (
                full.statuses[0] == "failed" and full.column("value") == whole.column("value")[:1]
            )
        room[0] = 1000
        assert desk.run().out == whole.out
    assert failed_with_answer


@pytest.mark.long
def test_summary_and_plot_run_none_of_the_job(desk):
    desk.run(
        """
        kind = "paths"
        function = "model.py:weighted"
        args.w = 1
        times = [0.5, 1]
        n = 1e4
        seed = 1
        process = {type = "SDE", x0 = 1, drift = "model.py:scaled", diffusion = "model.py:scaled"}
        bias = false
        """
    )
    desk.write("model.py", "raise AssertionError")
    checkpoint = desk.results / "cases" / "1.npz"
    assert "mean" in desk.command("summary", checkpoint).out
    drawn = desk.command("plot", desk.results).out.splitlines()
    assert str(desk.results / "plots" / "1-fan.png") in drawn[1:]
    assert all(Path(file).read_bytes().startswith(b"\x89PNG") for file in drawn)
    assert desk.command("plot", checkpoint, "--format", "svg", "-o", desk.folder).code == 0
    assert (desk.folder / "1-fan.svg").exists()
    assert "has no case 2" in desk.command("plot", desk.results, "--case", 2).err


@pytest.fixture
def drawn_sweep(desk, monkeypatch):
    """The first panel of the sweep's figure, with the slow plots of each case left out."""
    saved = {}
    monkeypatch.setattr(gs.plots, "figures", lambda result: {})
    monkeypatch.setattr(LooseFigure, "savefig", lambda self, file: saved.update({file.name: self}))

    def draw():
        assert desk.command("plot", desk.job).code == 0
        saved["sweep.png"].draw_without_rendering()
        return saved["sweep.png"].axes[0]

    return draw


def test_a_sweep_is_drawn_against_its_numbers(desk, drawn_sweep):
    job = JOB.replace("scaled", "root").replace("seed = 1\n", "")
    ran = desk.run(job + "[sweep]\nargs.shift = [1e6, 0, 9]\nseed = [1, 2]", code=1)
    panel = drawn_sweep()
    assert panel.get_xlabel() == "args.shift"
    assert panel.get_xscale() == panel.get_yscale() == "log"
    assert [line.get_label() for line in panel.lines] == ["seed = 1", "seed = 2"]
    values, lows, highs = (ran.column(field) for field in ("value", "low", "high"))
    assert panel.lines[1].get_xydata().tolist() == [[9, values[3]], [1e6, values[1]]]
    assert panel.collections[0].get_segments()[0].tolist() == [[9, lows[2]], [9, highs[2]]]
    assert "failed or are unfinished: 2" in panel.figure.texts[-1].get_text()


@pytest.mark.parametrize(("kind", "key"), [("tail", "above"), ("quantile", "q")])
def test_a_swept_threshold_or_level_gives_one_curve(desk, drawn_sweep, kind, key):
    job = JOB.replace("expectation", kind) + f'method = "plain"\n[sweep]\n{key} = [0.2, 0.4, 0.6]'
    values = desk.run(job).column("value")
    panel = drawn_sweep()
    assert len(panel.figure.axes) == 1
    assert panel.lines[0].get_xydata().T.tolist() == [[0.2, 0.4, 0.6], values]


def test_a_sweep_over_words_is_drawn_with_its_unconverged_cases_ringed(desk, drawn_sweep):
    ran = desk.run(JOB + 'atol = 1e-3\n[sweep]\nmethod = ["plain", "sobol"]', code=3)
    assert ran.statuses == ["unconverged", "done"]
    panel = drawn_sweep()
    assert [label.get_text() for label in panel.get_xticklabels()] == ["plain", "sobol"]
    assert panel.lines[0].get_ydata().tolist() == ran.column("value")
    assert (panel.lines[1].get_label(), panel.lines[1].get_xdata().tolist()) == ("unconverged", [0])


@pytest.mark.parametrize("side", ["above", "below"])
def test_an_unfinished_tail_is_labelled_as_a_finished_one(desk, side, monkeypatch):
    job = JOB.replace("expectation", "tail") + f'method = "plain"\n{side} = [0, 1]\n'
    job = job.replace("65536", "1e6") + "rtol = 1e-6"
    save, left_by_a_crash = Checkpoint.save, desk.folder / "unfinished.npz"

    def keeping_a_copy(checkpoint, update, is_finished=False):
        if is_finished:
            shutil.copy(checkpoint.path, left_by_a_crash)
        save(checkpoint, update, is_finished=is_finished)

    monkeypatch.setattr(Checkpoint, "save", keeping_a_copy)
    monkeypatch.setenv("GPUSIM_CHECKPOINT_SECONDS", "0")
    finished = desk.run(job, code=3)
    so_far = desk.command("summary", left_by_a_crash, "--json")
    assert type(gs.load(left_by_a_crash)) is gs.Estimate
    assert so_far.column("quantity") == finished.column("quantity") == [f"probability_{side}"] * 2
    assert so_far.column("at") == [0, 1]
    assert "threshold" in desk.command("summary", left_by_a_crash).out
