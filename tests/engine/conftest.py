import functools
import signal

import pytest

from gpusim.engine.executor import LaunchSizer
from gpusim.engine.monitor import Monitor
from gpusim.lattice.replicas import Replicas

from ..problems.resumable_calls import CASES


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture(scope="session")
def uninterrupted():
    return functools.cache(lambda name: CASES[name].call(seed=1))


@pytest.fixture
def meter(monkeypatch):
    """Counts a run's work, and calls `meter.action` once when that reaches `meter.limit`."""
    advance, took, sweep, units = Monitor.advance, LaunchSizer.took, Replicas.advance, {}

    class Meter:
        work, limit = 0, float("inf")
        action = staticmethod(lambda: signal.raise_signal(signal.SIGINT))

        def stop_after(self, work):
            self.work, self.limit = 0, work

    def advancing(job, work):
        advance(job, work)
        found.work += work * job.is_running
        if found.work >= found.limit and job.is_running:
            found.limit = float("inf")
            found.action()

    def taking(pacer, work, seconds):
        """On a quick machine, one launch could go far past the limit."""
        took(pacer, work, seconds)
        pacer.work = max(1, int(min(pacer.work, found.limit / 8 * units.get(pacer, 1))))

    def sweeping(lattices, *given):
        """Their pacer counts a sweep by its cost, and their job counts it once."""
        units[lattices._sizer] = lattices.storage.work
        return sweep(lattices, *given)

    found = Meter()
    monkeypatch.setattr(LaunchSizer, "took", taking)
    monkeypatch.setattr(Replicas, "advance", sweeping)
    monkeypatch.setattr(Monitor, "advance", advancing)
    return found
