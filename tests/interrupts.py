import contextlib
import signal
from unittest import mock

from gpusim.engine.monitor import Monitor


@contextlib.contextmanager
def interrupted_after(work):
    """Sends Ctrl-C once the engine has reported this much work."""
    done = []

    def advance(job, more):
        done.append(more)
        if sum(done) >= work and not job.interrupted:
            signal.raise_signal(signal.SIGINT)

    with mock.patch.object(Monitor, "advance", advance):
        yield
