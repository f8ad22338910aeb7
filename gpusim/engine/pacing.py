"""Sizing launches by the clock. Nothing that is decided here may change a result."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from .job import Job

# Long enough to hide a launch's overhead; short enough for Ctrl-C, and for a display's watchdog.
LAUNCH_SECONDS = 0.1
_MOST_GROWTH = 8


class Pacer:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._fewest = job.fewest_lanes
        # The steps, summed over lanes, that the next launch should take.
        self.work = self._fewest

    def lane_ranges(self, lanes: int, steps: int = 1) -> Iterator[range]:
        """Split the lanes into launches, timing the caller's work on each. Ends early on Ctrl-C."""
        start = 0
        while start < lanes and not self._job.interrupted:
            width = max(1, self.work // steps // self._fewest) * self._fewest
            # Several steps are only ever asked of all the lanes at once.
            stop = lanes if steps > 1 else min(lanes, start + width)
            with self._timing((stop - start) * steps):
                yield range(start, stop)
            start = stop

    @contextmanager
    def _timing(self, work: int) -> Iterator[None]:
        began = time.perf_counter()
        yield
        seconds = max(time.perf_counter() - began, 1e-9)
        fitting = int(work * min(LAUNCH_SECONDS / seconds, _MOST_GROWTH))
        # A small launch that was quick says nothing against a larger one.
        self.work = max(self._fewest, fitting, self.work if seconds < LAUNCH_SECONDS else 0)
