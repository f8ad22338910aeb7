import pytest

from gpusim import backends
from gpusim.backends.numpy import operations
from gpusim.cli import main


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


def test_selftest_passes(backend, capsys):
    assert main(["selftest", "--backend", backend]) == 0, capsys.readouterr().out
    assert "11 checks held, 0 did not" in capsys.readouterr().out


def test_selftest_fails_on_a_broken_back_end(capsys, monkeypatch):
    monkeypatch.setitem(operations._OTHERS, "sincospi", lambda node, x: (x, x))
    assert main(["selftest", "--backend", "numpy"]) == 1
    assert "FAIL P(sum of 10 > 5 sigma)" in capsys.readouterr().out


def test_a_command_is_required():
    with pytest.raises(SystemExit, match="2"):
        main([])
