import pytest

import gpusim as gs
from gpusim import backends

from ..support import run_python


def chosen(**options):
    return gs.expectation(lambda x: x, gs.dist.Normal(), n=10, **options).backend


@pytest.fixture
def without(monkeypatch):
    def remove(*names):
        real = backends.probe
        monkeypatch.setattr(
            backends, "probe", lambda n: "it was unplugged" if n in names else real(n)
        )

    return remove


@pytest.mark.usefixtures("cuda_on_host")
def test_auto_takes_the_best_that_works(without):
    assert chosen() == "cuda"
    without("cuda")
    assert chosen() == "cpu"
    without("cuda", "cpu")
    assert chosen(backend="auto") == "numpy"


def test_a_named_back_end_is_refused_and_never_swapped(without):
    without("cuda")
    with pytest.raises(ValueError, match="backend='cuda' is unavailable: it was unplugged"):
        chosen(backend="cuda")


def test_the_environment_sets_the_default(monkeypatch):
    monkeypatch.setenv("GPUSIM_BACKEND", "numpy")
    assert (chosen(), chosen(backend="cpu")) == ("numpy", "cpu")
    monkeypatch.setenv("GPUSIM_BACKEND", "gpu")
    with pytest.raises(ValueError, match="GPUSIM_BACKEND must be"):
        chosen()


def test_numpy_serves_without_llvmlite():
    code = "sys.modules['llvmlite'] = None\nfrom gpusim.cli import main\nmain(['info'])"
    assert "cpu     unavailable: llvmlite did not load" in run_python(code).stdout


def test_a_forked_child_can_still_launch():
    code = """
import multiprocessing, gpusim as gs
def run(seed):
    return gs.expectation(lambda x: x, gs.dist.Normal(), seed=seed, backend="cpu").value
expected = run(1)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map(run, [1]) == [expected])
"""
    assert run_python(code).stdout == "True\n"
