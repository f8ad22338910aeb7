"""A run that is stopped and resumed gives the bits of one that never was."""

import contextlib
import dataclasses
import json
import os
import signal
import subprocess
import warnings
from functools import partial

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim.engine import executor

from ...problems.resumable_calls import CASES, NORMALS, assert_same_bits, skewed, two_modes
from ...support import assert_within_error, python_command, run_python

KINDS = [
    "expectation",
    "tail",
    "quantile",
    "credit",
    "paths",
    "mcmc",
    "tempering",
    "jumps",
    "ising",
]


@pytest.fixture(autouse=True)
def short_launches(monkeypatch):
    monkeypatch.setattr(executor, "LAUNCH_SECONDS", 0.002)
    monkeypatch.setattr(executor, "_MOST_GROWTH", 2)


def stopped(call, meter, work, **options):
    """The result, or None if Ctrl-C came before there was any."""
    meter.stop_after(work)
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(KeyboardInterrupt):
        return call(**options)
    return None


def whole_work(name, meter):
    meter.stop_after(np.inf)
    CASES[name].call(seed=1)
    return meter.work


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_ctrl_c_again_and_again(name, path, meter, uninterrupted):
    call, estimate, exact = CASES[name]
    wanted, total = uninterrupted(name), whole_work(name, meter)
    if exact is not None:
        assert_within_error(estimate(wanted), exact)
    # The shares grow, since each attempt must get past the searches that it repeats.
    stops = 0
    for share in 0.02 * 1.45 ** np.arange(12):
        found = stopped(call, meter, share * total, seed=1, checkpoint=path)
        if found is not None and not found.interrupted:
            break
        assert gs.load(path).interrupted
        stops += 1
    assert stops >= 3
    assert meter.work < 0.9 * total
    assert_same_bits(found, wanted)
    assert_same_bits(gs.load(path), wanted)
    meter.stop_after(np.inf)
    assert_same_bits(call(checkpoint=path), wanted)
    assert meter.work == 0


@pytest.mark.long
@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks, to save importing each time")
def test_kill_9_at_random_moments(tmp_path):
    done = run_python(
        f"from tests.engine.storage import killer; killer.main({str(tmp_path)!r}, {KINDS})"
    )
    assert min(json.loads(done.stdout).values()) >= 4


@pytest.mark.long
@pytest.mark.parametrize("name", ["sobol", "integral", "tail", "quantile", "mcmc"])
def test_another_back_end_finishes_the_run(name, path, meter, uninterrupted):
    call, estimate, exact = CASES[name]
    wanted, total = estimate(uninterrupted(name)), whole_work(name, meter)
    assert stopped(call, meter, 0.8 * total, seed=1, checkpoint=path).interrupted
    meter.stop_after(np.inf)
    found = estimate(call(checkpoint=path, backend="numpy"))
    assert found.backend == "numpy"
    assert meter.work < found._pilots + 0.5 * total
    assert_within_error(found, exact, at_most=1.2 * wanted.stderr)
    assert np.all(np.abs(found.value - wanted.value) <= wanted.stderr)


def test_lattices_pass_between_all_back_ends_with_the_same_spins(backend, path, meter):
    def call(**options):
        given = {"replicas": 3, "sweeps": 60, "warmup": 10, "exchange": True, "series": True}
        return gs.ising((8, 8), [0.1, 0.15], **given, seed=1, **options)

    with warnings.catch_warnings(action="ignore"):
        wanted = call()
        assert stopped(call, meter, 30, checkpoint=path).sweeps < 60
        assert stopped(call, meter, 1, checkpoint=path, backend=backend).sweeps < 60
        assert_same_bits(call(checkpoint=path), wanted)


@pytest.mark.long
@pytest.mark.parametrize(
    "sampler",
    [
        partial(gs.mcmc, skewed, np.zeros(2)),
        partial(gs.parallel_tempering, two_modes, st.uniform(-5, 10), temperatures=3),
    ],
)
def test_chains_pass_between_all_back_ends(sampler, backend, path, meter):
    call = partial(sampler, chains=40, warmup=20, draws=200, method="random_walk", seed=1)

    with warnings.catch_warnings(action="ignore"):
        wanted = call()
        assert stopped(call, meter, 40 * 50, checkpoint=path).interrupted
        found = call(checkpoint=path, backend=backend)
    np.testing.assert_allclose(found.draws, wanted.draws, atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "first", "then"),
    [
        ("expectation", {"n": 700_001}, {}),
        ("importance", {"n": 300_000}, {}),
        ("sobol", {"n": 2**18}, {}),
        ("paths", {"n": 200_000}, {}),
        ("ising", {"sweeps": 4001, "warmup": 1500}, {"warmup": 1500}),
    ],
)
def test_a_larger_budget_gives_the_bits_of_asking_at_first(
    name, first, then, path, meter, uninterrupted
):
    call, total = CASES[name].call, whole_work(name, meter)
    call(seed=1, checkpoint=path, **first)
    meter.stop_after(np.inf)
    found = call(checkpoint=path, **then)
    assert meter.work < 0.7 * total
    assert_same_bits(found, uninterrupted(name))


@pytest.mark.long
@pytest.mark.parametrize(("name", "draws"), [("mcmc", 300), ("tempering", 500)])
def test_more_draws_are_so_many_in_all(name, draws, path, uninterrupted):
    call, estimate, exact = CASES[name]
    wanted, earlier = uninterrupted(name), call(seed=1, draws=draws, checkpoint=path)
    found = call(checkpoint=path)
    np.testing.assert_array_equal(found.draws, wanted.draws)
    np.testing.assert_array_equal(earlier.draws, wanted.draws[:, :draws])
    np.testing.assert_allclose(found.mean.value, wanted.mean.value, rtol=1e-12)
    assert_within_error(estimate(found), exact)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "absurd"),
    [("expectation", {"n": 10**15}), ("mcmc", {"draws": 10**5}), ("tempering", {"draws": 10**5})],
)
def test_a_budget_may_come_down_to_anything_not_yet_passed(
    name, absurd, path, meter, uninterrupted
):
    (call, estimate, _), wanted = CASES[name], uninterrupted(name)
    work = 0.8 * whole_work(name, meter)
    assert stopped(call, meter, work, seed=1, checkpoint=path, **absurd).interrupted
    found = call(checkpoint=path)
    assert estimate(found).n == estimate(wanted).n
    np.testing.assert_allclose(estimate(found).value, estimate(wanted).value, rtol=1e-12)


def test_splitting_in_larger_replicates_starts_again(path):
    call = partial(CASES["splitting"].call, above=8, rtol=None, seed=1)
    with warnings.catch_warnings(action="ignore"):
        call(n=10**6, checkpoint=path)
        assert_same_bits(call(n=2 * 10**6, checkpoint=path), call(n=2 * 10**6))


def test_a_run_from_another_machine_keeps_its_record_and_can_be_used(path, tmp_path):
    call = CASES["mcmc"].call
    call(seed=1, checkpoint=path)
    assert call(checkpoint=path, backend="numpy").backend != "numpy"
    (link := tmp_path / "link.npz").symlink_to(path)
    run = dataclasses.replace(gs.load(link), backend="cuda")
    assert_within_error(run.expectation(lambda x: np.exp(x[0])), 3)


def test_a_finished_run_can_still_be_extended_in_memory(path, uninterrupted):
    for _ in range(2):
        run = CASES["mcmc"].call(seed=1, draws=300, checkpoint=path)
    np.testing.assert_array_equal(run.extend(200).draws, uninterrupted("mcmc").draws)
    assert gs.load(path).draws.shape[1] == 300


def test_an_extended_lattice_keeps_the_warm_up_that_it_had(path):
    call = CASES["ring"].call
    call(seed=1, sweeps=1000, checkpoint=path)
    assert_same_bits(call(checkpoint=path), call(seed=1, warmup=250))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "tighter"),
    [("tail", {"rtol": 0.002}), ("splitting", {"rtol": 0.01}), ("quantile", {"n": 10**6})],
)
def test_a_tighter_tolerance_goes_on_from_the_work_done(name, tighter, path, meter):
    call, _, exact = CASES[name]
    first = call(seed=1, checkpoint=path)
    meter.stop_after(np.inf)
    found = call(checkpoint=path, **tighter)
    # The fewest replicates may by chance have met the tighter tolerance at one of the thresholds.
    at_most = np.maximum(0.75 * first.stderr, tighter.get("rtol", 0) * found.value)
    assert_within_error(found, exact, at_most=at_most)
    assert meter.work < found.n - 0.5 * (first.n - first._pilots)


@pytest.mark.long
def test_samples_from_a_starved_search_are_not_mixed_into_a_larger_run(path):
    def call(**options):
        return gs.tail_probability(np.max, NORMALS, above=5, rtol=None, seed=1, **options)

    with warnings.catch_warnings(action="ignore"):
        call(n=30_000, checkpoint=path)
    assert_same_bits(call(n=10**6, checkpoint=path), call(n=10**6))


def test_a_design_that_a_larger_budget_cuts_differently_starts_again(path):
    def call(**options):
        return gs.expectation(np.exp, st.norm(), method="latin_hypercube", seed=1, **options)

    call(n=50_000, checkpoint=path)
    assert_same_bits(call(n=120_000, checkpoint=path), call(n=120_000))


@pytest.mark.long
def test_sigterm_saves_and_then_ends_the_process(path, meter, uninterrupted):
    code = f"""
import signal
from gpusim.engine.monitor import Monitor
from tests.problems.resumable_calls import CASES
advance, work = Monitor.advance, [0]
def advancing(monitor, more):
    advance(monitor, more)
    work.append(work[-1] + more)
    if work[-2] < 100_000 <= work[-1]:
        signal.raise_signal(signal.SIGTERM)
Monitor.advance = advancing
CASES["mcmc"].call(seed=1, checkpoint={str(path)!r})
print("went on")
"""
    done = subprocess.run(python_command(code), capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (-signal.SIGTERM, "")
    assert gs.load(path).draws.shape[1] >= 230
    assert_same_bits(CASES["mcmc"].call(checkpoint=path), uninterrupted("mcmc"))
