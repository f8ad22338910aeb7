import json
import pkgutil
import re
import signal
import subprocess
import tomllib

import pytest

from gpusim import backends
from gpusim.backends.numpy import _OTHERS
from gpusim.cli import main

from ..support import ROOT, python_command, run_python

INTERRUPTED_START = """
import pkgutil, signal
def interrupt(event, arguments):
    if event == "import" and arguments[0] == "numpy":
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(interrupt)
pkgutil.resolve_name({entry!r})(["info"])
"""


def test_info_says_why_a_back_end_is_unavailable(capsys, monkeypatch):
    real = backends.probe
    monkeypatch.setattr(
        backends, "probe", lambda name: "no driver" if name == "cuda" else real(name)
    )
    assert main(["info"]) == 0
    printed = capsys.readouterr().out
    assert "cuda    unavailable: no driver" in printed
    assert "default cpu" in printed
    assert main(["selftest", "--backend", "cuda"]) == 2
    assert "no driver" in capsys.readouterr().err


@pytest.mark.long
def test_selftest_passes(backend, capsys):
    assert main(["selftest", "--backend", backend]) == 0, capsys.readouterr().out
    assert f"{21 if backend == 'numpy' else 23} checks held, 0 did not" in capsys.readouterr().out


@pytest.mark.long
def test_selftest_fails_on_a_broken_back_end(capsys, monkeypatch):
    monkeypatch.setitem(_OTHERS, "sincospi", lambda node, x: (x, x))
    assert main(["selftest", "--backend", "numpy"]) == 1
    assert "FAIL P(sum of 10 > 5 sigma)" in capsys.readouterr().out


def test_without_a_command_the_commands_are_listed(capsys):
    with pytest.raises(SystemExit, match="2"):
        main([])
    assert "run or resume a job file" in capsys.readouterr().err


def test_bench_reports_the_work_that_it_did(capsys, monkeypatch):
    monkeypatch.setattr(backends, "NAMES", ("cuda", "numpy"))
    real = backends.probe
    monkeypatch.setattr(backends, "probe", lambda name: "none" if name == "cuda" else real(name))
    assert main(["bench", "--seconds", "1e-6", "--json"]) == 0
    missing, measured = json.loads(capsys.readouterr().out)["backends"]
    assert missing == {"backend": "cuda", "unavailable": "none"}
    for workload in measured["workloads"]:
        assert workload["profile"]["kernel_seconds"] < workload["seconds"]
        assert workload["per_second"] == workload["count"] / workload["seconds"]
    assert [each["count"] for each in measured["workloads"][::2]] == [4096, 256 * 256]
    assert main(["bench", "--seconds", "1e-6"]) == 0
    assert "M updates/s" in capsys.readouterr().out
    assert main(["bench", "--backend", "cuda"]) == 2


def test_a_jobs_profile_goes_beside_its_json(tmp_path, capsys):
    job = ROOT / "examples" / "jobs" / "credit.toml"
    assert main(["run", str(job), "-o", str(tmp_path / "results"), "--profile", "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)
    assert re.search(r"^  average .* launches: [1-9]", printed.err, re.MULTILINE)


def installed_entry():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    return settings["project"]["scripts"]["gpusim"]


def test_ctrl_c_while_the_command_loads_shows_no_traceback():
    command = python_command(INTERRUPTED_START.format(entry=installed_entry()))
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (-signal.SIGINT, "")


def test_once_it_has_loaded_ctrl_c_is_pythons_again(monkeypatch):
    monkeypatch.setattr("gpusim.cli.selftest.info", lambda: signal.getsignal(signal.SIGINT))
    assert pkgutil.resolve_name(installed_entry())(["info"]) is signal.default_int_handler


def test_help_does_not_wait_for_numpy():
    code = f"""
import contextlib, pkgutil
with contextlib.suppress(SystemExit):
    pkgutil.resolve_name({installed_entry()!r})(["run", "--help"])
print("loaded:", sorted({{"numpy", "scipy", "llvmlite"}} & sys.modules.keys()))
"""
    printed = run_python(code).stdout
    assert "reversible_jump" in printed
    assert "loaded: []" in printed
