"""Which addresses a warp touches together, and what passes between the host and the device."""

from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

import gpusim as gs
from gpusim.compiler.ir import routine
from gpusim.compiler.ir.graph import FLOAT32, FLOAT64
from gpusim.engine import executor

pytestmark = pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")

OPTIONS = {"seed": 1, "backend": "cuda"}
DESIGN = np.random.default_rng(0).normal(size=(1000, 3))


def walk(steps, **options):
    options |= {"chains": 70, "draws": steps, "warmup": 0, "method": "random_walk"}
    return gs.mcmc(lambda x: -0.5 * np.sum(x**2), np.zeros(3), **options, **OPTIONS)


def average(steps):
    return gs.expectation(np.sin, gs.dist.Normal(), n=256 * steps, **OPTIONS)


def sweep(steps):
    return gs.ising((16, 16), 0.3, sweeps=steps, warmup=0, replicas=32, **OPTIONS)


def sum_over_rows(backend, rows):
    total = np.sum(np.exp(routine.argument(DESIGN[:rows]) @ routine.load("x", 0, (3,), FLOAT64)))
    kernel = backend.compile(routine.Routine("rows", [routine.Store("y", 0, total.node)], 2))
    arrays = {"x": backend.upload(np.zeros((3, 2))), "y": backend.empty(1, 2, FLOAT64)}
    kernel.launch(2, arrays, {})


@pytest.fixture
def accesses(cuda_on_host, monkeypatch):
    """Gets a list for each launch."""
    monkeypatch.setattr(cuda_on_host.cupy, "allocations", [])
    monkeypatch.setattr(cuda_on_host.cupy, "accesses", [])
    return cuda_on_host.cupy.accesses


def is_whole(access):
    return len(set(access.addresses)) == 32


def test_state_and_stored_draws_are_coalesced(accesses, cuda_on_host, allow_work):
    allow_work(10**9)
    run = walk(4, keep=50)
    everything = [access for launch in accesses for access in launch]
    assert all(access.is_coalesced for access in everything)
    assert {access.is_store for access in everything if is_whole(access)} == {False, True}
    # The draws are among what was watched.
    written = {access.array for access in everything if access.is_store}
    held = np.concatenate([cuda_on_host.cupy.allocations[each] for each in written]).tobytes()
    assert run.draws[:, -1, 0].tobytes() in held


def test_tallies_and_their_merging_are_coalesced(accesses):
    average(32)
    assert sum(any(map(is_whole, launch)) for launch in accesses) > 3
    assert all(access.is_coalesced for launch in accesses for access in launch)


def test_spins_are_coalesced(accesses):
    sweep(2)
    spins = next(each.array for each in accesses[0] if each.is_store and each.size == 4)
    found = [access for launch in accesses for access in launch if access.array == spins]
    assert {access.is_store for access in found} == {False, True}
    assert all(access.is_coalesced and is_whole(access) for access in found)


def test_a_warp_reads_its_rows_of_data_side_by_side(accesses, cuda_on_host):
    sum_over_rows(cuda_on_host, 1000)
    assert sum(map(is_whole, accesses[0])) == 2 * 3 * (1000 // 32)
    assert all(access.is_coalesced for access in accesses[0])
    assert [len(access.addresses) for access in accesses[0] if access.is_store] == [1, 1]


def test_data_left_in_rows_would_be_caught(accesses, cuda_on_host, monkeypatch):
    for module in ("compiler.lowering.reductions", "backends.cuda.backend"):
        monkeypatch.setattr(f"gpusim.{module}.is_by_column", lambda _: False)
    # Another shape, or the kernel would come from the cache.
    sum_over_rows(cuda_on_host, 999)
    assert not all(access.is_coalesced for access in accesses[0])


@pytest.mark.parametrize("call", [lambda steps: walk(steps, keep=0), average, sweep])
def test_copies_do_not_grow_with_the_steps(call, events, allow_work):
    def copies(steps):
        events.clear()
        call(steps)
        return [event for event in events if event[0] != "launch"]

    allow_work(10**9)
    # An average has a wave for each check of its error, and chains have a fixed count of segments.
    assert 0 < len(copies(1024)) <= len(copies(128))


def test_nothing_is_copied_between_the_launches_of_a_stretch_of_steps(events, allow_work):
    def counts(work):
        allow_work(work)
        events.clear()
        walk(256, keep=0)
        copies = [event for event in events if event[0] != "launch"]
        return len(events) - len(copies), copies

    (few, expected), (many, found) = counts(10**9), counts(70)
    assert many > 256 > 4 * few
    assert found == expected


def test_data_is_sent_once_and_a_large_parameter_only_when_it_changes(events, cuda_on_host):
    """In device memory the data lies between the two parameters."""
    sizes = {"wide": (500, FLOAT64), "narrow": (1001, FLOAT32)}
    terms = [routine.parameter(name, (size,), dtype) for name, (size, dtype) in sizes.items()]
    total = sum(np.sum(each * routine.lane()) for each in (*terms, routine.argument(DESIGN)))
    kernel = cuda_on_host.compile(routine.Routine("sums", [routine.Store("y", 0, total.node)]))
    arrays = {"y": cuda_on_host.empty(1, 2, FLOAT64)}
    for wide, narrow, sent in [(1, 2, [4000, 4008]), (1, 2, []), (1, 3, [4008]), (0, 3, [4000])]:
        events.clear()
        kernel.launch(2, arrays, {"wide": wide, "narrow": narrow})
        assert [size for kind, size in events if kind != "launch"] == sent
        expected = 500 * wide + 1001 * narrow + DESIGN.sum()
        assert cuda_on_host.download(arrays["y"])[0, 1] == pytest.approx(expected)


def test_a_few_slow_chains_on_a_wide_device_take_one_step_in_a_launch(
    events, cuda_on_host, monkeypatch
):
    """A display's watchdog ends a launch after about two seconds, and here each takes 1.5."""
    monkeypatch.setattr(cuda_on_host, "fewest_lanes", 128 * 128)
    monkeypatch.setattr(executor, "time", SimpleNamespace(perf_counter=count(0, 1.5).__next__))
    walk(256, keep=0)
    assert sum(kind == "launch" for kind, _ in events) > 256
