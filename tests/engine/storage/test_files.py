"""Full disks, damaged files, two runs at once, and reading a run that is going on."""

import contextlib
import json
import shutil
import signal
import types
import zipfile
from functools import partial

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim.engine import checks, executor, monitor
from gpusim.engine.storage.checkpoint import checkpoint_status

from ...problems.resumable_calls import CASES, assert_same_bits, skewed, two_modes
from ...support import assert_within_error, codes_of, run_python


@pytest.fixture(autouse=True)
def saving_at_every_launch(monkeypatch):
    monkeypatch.setattr(executor, "LAUNCH_SECONDS", 0.004)
    monkeypatch.setenv("GPUSIM_CHECKPOINT_SECONDS", "0")


@contextlib.contextmanager
def disk():
    """Yields a function that makes the system refuse to write beyond so many bytes of a file."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    try:
        yield lambda size: resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_disk_that_is_full_from_the_start_stops_the_run_at_once(path, meter, uninterrupted):
    uninterrupted("expectation")
    meter.stop_after(np.inf)
    with disk() as fill:
        fill(100)
        with pytest.raises(gs.CheckpointError, match=r"run\.npz: the disk is full"):
            CASES["expectation"].call(checkpoint=path)
    assert meter.work == 0
    assert not list(path.parent.glob("*.part"))


def test_a_disk_that_fills_costs_neither_the_result_nor_the_checkpoint(path, meter, uninterrupted):
    call, wanted = CASES["expectation"].call, uninterrupted("expectation")
    with disk() as fill:
        meter.stop_after(600_000)
        meter.action = lambda: fill(100)
        with (
            pytest.warns(RuntimeWarning) as caught,
            pytest.raises(gs.CheckpointError, match="the disk is full") as raised,
        ):
            call(seed=1, checkpoint=path)
    assert codes_of(caught) == ["checkpoint_not_saved"]
    assert_same_bits(raised.value.result, wanted)
    assert 0 < gs.load(path).n < 600_000
    assert_same_bits(call(checkpoint=path), wanted)


def test_draws_that_fill_the_disk(path, uninterrupted):
    call, wanted = CASES["mcmc"].call, uninterrupted("mcmc")
    with disk() as fill:
        fill(1_000_000)
        with pytest.raises(gs.CheckpointError, match=r"draws\.npy: the disk is full"):
            call(seed=1, checkpoint=path)
    assert_same_bits(call(checkpoint=path), wanted)


def test_draws_that_could_not_fit_on_the_disk_are_refused_at_once(path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=10**9))
    with pytest.raises(gs.CheckpointError, match=r"would need 39\.2 GB.*1\.0 GB free.*keep"):
        CASES["mcmc"].call(draws=10**7, checkpoint=path)


@pytest.mark.long
def test_draws_beyond_memory_stream_to_a_file(path, monkeypatch):
    code = f"""
import tracemalloc, numpy as np, gpusim as gs
from gpusim.engine import checks
from gpusim.engine.storage import draws
checks._memory_limit, draws._BUFFER_BYTES = lambda: 5e7, 2**22
def call(**more):
    return gs.mcmc(lambda x: -x @ x / 2, np.zeros(8), method="random_walk", seed=1, **more)
call(draws=1000, keep=1)
tracemalloc.start()
run = call(draws=2000, checkpoint={str(path)!r})
print(run.draws.shape, run.draws.nbytes, tracemalloc.get_traced_memory()[1], sep=";")
"""
    shape, size, peak = run_python(code, GPUSIM_CHECKPOINT_SECONDS="").stdout.split(";")
    assert shape == "(1024, 2000, 8)"
    assert int(peak) < int(size) / 3
    monkeypatch.setattr(checks, "_memory_limit", lambda: 5e7)
    run = gs.load(path)
    np.testing.assert_allclose(run.draws.mean(axis=(0, 1)), run.mean.value, atol=1e-12)
    with pytest.raises(ValueError, match="send them to a file with checkpoint"):
        gs.mcmc(lambda x: -x @ x / 2, np.zeros(8), draws=2000)


@pytest.mark.long
@pytest.mark.parametrize("damage", ["empty", "half", "end", "flipped", "other"])
def test_a_damaged_checkpoint_is_refused_and_left_alone(damage, path):
    call = CASES["importance"].call
    call(seed=1, checkpoint=path)
    whole = path.read_bytes()
    middle = len(whole) // 2
    broken = {
        "empty": b"",
        "half": whole[:middle],
        "end": whole[:-10],
        "flipped": whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :],
        "other": b"my notes",
    }[damage]
    path.write_bytes(broken)
    with pytest.raises(gs.CheckpointError, match=r"run\.npz is truncated, damaged or not a gpusim"):
        call(checkpoint=path)
    assert path.read_bytes() == broken


@pytest.mark.parametrize("fault", ["missing", "truncated", "damaged"])
def test_draws_that_do_not_match_their_checkpoint(fault, path):
    call, file = CASES["mcmc"].call, path.with_name("run.npz.draws.npy")
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("GPUSIM_CHECKPOINT_SECONDS")
        call(seed=1, checkpoint=path)
    whole = file.read_bytes()
    file.unlink()
    if fault != "missing":
        file.write_bytes(whole[:-8] + b"12345678" * (fault == "damaged"))
    for use in (gs.load, lambda path: call(checkpoint=path, draws=600)):
        with pytest.raises(gs.CheckpointError, match=rf"draws\.npy, which .* is {fault}"):
            use(path)


def test_a_later_format_asks_for_an_upgrade(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format_version": 1000}))
    with pytest.raises(gs.CheckpointError, match=r"format version 1000.*upgrade"):
        gs.load(path)


def test_paths_that_cannot_be_a_checkpoint(tmp_path, monkeypatch):
    def call(path):
        return gs.expectation(np.exp, st.norm(), n=10**4, seed=1, checkpoint=path)

    (tmp_path / "file").touch()
    with pytest.raises(gs.CheckpointError, match="is a folder"):
        call(tmp_path)
    with pytest.raises(gs.CheckpointError, match="cannot write"):
        call(tmp_path / "file" / "run.npz")
    with pytest.raises(TypeError, match="checkpoint must be the path of a file"):
        call(True)
    with pytest.raises(FileNotFoundError):
        gs.load(tmp_path / "absent.npz")
    assert call(str(tmp_path / "new" / "folders" / "run")).n == 10**4
    monkeypatch.setenv("GPUSIM_CHECKPOINT_SECONDS", "often")
    with pytest.raises(ValueError, match="GPUSIM_CHECKPOINT_SECONDS"):
        call(tmp_path / "run.npz")


@pytest.mark.long
@pytest.mark.parametrize("name", ["expectation", "tail", "quantile", "paths", "mcmc", "ring"])
def test_a_run_can_be_read_and_not_joined_while_it_goes_on(name, path, meter, uninterrupted):
    (call, estimate, exact), seen = CASES[name], []
    wanted = uninterrupted(name)
    meter.stop_after(np.inf)
    call(seed=1)

    def look():
        with pytest.raises(gs.CheckpointError, match="in use by another run"):
            call(checkpoint=path)
        seen.extend([gs.load(path), checkpoint_status(path)])

    meter.stop_after(0.95 * meter.work)
    meter.action = look
    assert_same_bits(call(seed=1, checkpoint=path), wanted)
    so_far, state = seen
    assert (state.is_running, state.is_finished, so_far.interrupted) == (True, False, True)
    assert so_far.warnings[0].code == "unfinished"
    assert_within_error(estimate(so_far), exact, at_most=5 * estimate(wanted).stderr)
    assert checkpoint_status(path)[1:3] == (True, False)


@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
@pytest.mark.parametrize(
    "sampler",
    [
        partial(gs.mcmc, skewed, np.zeros(2)),
        partial(gs.parallel_tempering, two_modes, st.uniform(-5, 10), temperatures=3),
    ],
)
def test_a_result_so_far_has_the_batch_under_way(sampler, path, meter):
    call, seen = partial(sampler, chains=32, warmup=0, method="random_walk", seed=1), []
    meter.stop_after(32 * 10)
    meter.action = lambda: seen.append(gs.load(path))
    call(checkpoint=path)
    (so_far,) = seen
    shorter = call(draws=so_far.draws.shape[1])
    np.testing.assert_array_equal(so_far.draws, shorter.draws)
    np.testing.assert_allclose(so_far.mean.value, shorter.mean.value, rtol=1e-12)
    assert so_far.mean.n == shorter.mean.n


def test_a_wide_chain_stores_no_square_matrix_of_zeros(path, monkeypatch):
    monkeypatch.delenv("GPUSIM_CHECKPOINT_SECONDS")
    options = {"chains": 2, "draws": 2, "warmup": 0, "method": "random_walk", "checkpoint": path}
    with pytest.warns(gs.MonteCarloWarning):
        run = gs.mcmc(lambda x: -x @ x, np.zeros(2000), **options)
    assert path.stat().st_size < 2000**2
    name = "proposal_covariance"
    np.testing.assert_array_equal(gs.load(path).tuning[name], run.tuning[name])


def test_numpy_alone_opens_everything(path, uninterrupted, monkeypatch):
    monkeypatch.delenv("GPUSIM_CHECKPOINT_SECONDS")
    run, lattices = (CASES[k].call(seed=1, checkpoint=path.with_stem(k)) for k in ("mcmc", "ising"))
    with np.load(path.with_stem("mcmc")) as file:
        assert json.loads(file["manifest.json"])["seed"] == 1
        assert all(file[name] is not None for name in file)
        np.testing.assert_array_equal(file["result/mean/stderr"], run.mean.stderr)
    entries = np.load(path.with_name("mcmc.npz.draws.npy"))
    np.testing.assert_array_equal(entries[:, :2].transpose(2, 0, 1), run.draws)
    with np.load(path.with_stem("ising")) as file:
        ups = np.unpackbits(file["result/snapshot/bits"], axis=-1)
    np.testing.assert_array_equal(ups.reshape(5, 3, 16, 16), lattices.spins > 0)
    np.testing.assert_array_equal(gs.load(path.with_stem("ising")).spins, lattices.spins)


@pytest.mark.parametrize(
    ("name", "shown"), [("tail", " +/- "), ("mcmc", "R-hat 1.0"), ("ring", "energy -0.46")]
)
def test_the_bar_shows_the_estimate_so_far(name, shown, capsys, monkeypatch):
    monkeypatch.setattr(monitor, "_SECONDS_BEFORE_BAR", 0)
    monkeypatch.setattr(monitor, "_WAIT_PER_READING", 1)
    CASES[name].call(seed=1, progress=True)
    assert shown in capsys.readouterr().err
