import sys
from importlib.machinery import ModuleSpec
from types import SimpleNamespace

import numpy as np
import pytest

from gpusim import backends
from gpusim.cli import bench, main, peers, report, selftest
from gpusim.cli.default_calls import tail


@pytest.fixture
def numpy_as_cupy(monkeypatch):
    cupy = SimpleNamespace(**vars(np) | {"__spec__": ModuleSpec("cupy", None)})
    monkeypatch.setitem(sys.modules, "cupy", cupy)


@pytest.mark.long
@pytest.mark.usefixtures("numpy_as_cupy")
def test_the_report_has_every_part_and_outlasts_one_that_fails(tmp_path, monkeypatch, capsys):
    def broken(**_):
        raise RuntimeError("an illegal address")

    monkeypatch.setattr(report, "CALLS", {"broken": broken, "tail": tail})
    monkeypatch.setattr(report, "_SECONDS_FOR_A_RATE", 1e-6)
    monkeypatch.setattr(report, "_DTYPES", ("float32",))
    monkeypatch.setattr(selftest, "FAMILIES", {})
    path = tmp_path / "report.txt"
    assert main(["report", "--backend", "cpu", "-o", str(path)]) == 1
    text = path.read_text()
    assert text in capsys.readouterr().out
    assert text.count("FAIL") == text.count("FAIL RuntimeError: an illegal address") == 1
    for expected in ("0 did not", "Rates of cpu", "Rates of cupy", "M updates/s", "launches: "):
        assert expected in text
    assert str(tmp_path.parent) not in text


def test_without_a_gpu_the_report_says_why_and_is_never_overwritten(tmp_path, monkeypatch, capsys):
    real = backends.probe
    monkeypatch.setattr(
        backends, "probe", lambda name: "no driver" if name == "cuda" else real(name)
    )
    monkeypatch.chdir(tmp_path)
    assert main(["report"]) == 1
    assert "unavailable: no driver" in (text := (tmp_path / "gpusim-report.txt").read_text())
    assert main(["report"]) == 2
    assert "--output" in capsys.readouterr().err
    assert (tmp_path / "gpusim-report.txt").read_text() == text


def test_parts_are_left_out_once_the_time_is_up(tmp_path, capsys):
    main(["report", "--backend", "cpu", "--minutes", "1e-9", "-o", str(tmp_path / "report.txt")])
    printed = capsys.readouterr().out
    assert printed.count("==") == printed.count("left out") > 10


def stepped(number, lanes, steps):
    code, rng = peers._CODES[number], np.random.default_rng(1)
    state = np.zeros(code.shape(lanes))
    for _ in range(steps):
        state = code.step(np, peers._RandomArrays(rng.standard_normal, rng.random), state)
    return state


def test_the_peers_solve_the_same_problems():
    times = np.arange(1, bench.PATH_STEPS + 1) / bench.PATH_STEPS
    spins = stepped(3, 1024, 150)[0]
    for samples, exact in [
        (stepped(0, 4000, 1)[0], bench.DIMENSIONS),
        (stepped(1, 1000, 500)[0].ravel() ** 2, 1),
        (stepped(2, 4000, bench.PATH_STEPS)[1], 100 * np.exp(0.05 * times).sum()),
        # Half of Onsager's energy at this beta, from bonds that are far apart.
        ((spins * np.roll(spins, 1, 0))[::4, ::4].ravel(), 0.55304),
    ]:
        assert abs(samples.mean() - exact) < 4 * samples.std() / np.sqrt(samples.size)
