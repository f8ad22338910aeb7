import pytest

from gpusim.engine import executor


@pytest.fixture
def events(cuda_on_host, monkeypatch):
    """Gets each launch, with the threads in a block, and each copy, with its bytes."""
    monkeypatch.setattr(cuda_on_host.cupy, "events", [])
    return cuda_on_host.cupy.events


@pytest.fixture
def allow_work(monkeypatch):
    """Sets the steps in each launch, over all its lanes, whatever the clock says."""

    def allow(work):
        fixed = property(lambda _: work, lambda *_: None)
        monkeypatch.setattr(executor.LaunchSizer, "work", fixed, raising=False)

    return allow
