"""Sizing launches by the clock. Nothing that is decided here may change a result."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from .context import RunContext

# Long enough to hide a launch's overhead; short enough for Ctrl-C, and for a display's watchdog.
LAUNCH_SECONDS = 0.1
_MOST_GROWTH = 8
_LONGEST_ALLOWANCE = 1.0


class LaunchSizer:
    def __init__(self, job: RunContext, seconds: float | None = None) -> None:
        self._job, self._seconds = job, seconds or LAUNCH_SECONDS
        self._fewest = job.fewest_lanes
        # The steps, summed over lanes, that the next launch should take. It may be less than
        # the fewest lanes: a few slow chains on a wide device must still go one step at a time.
        self.work, self._quickest = 1, math.inf

    def lane_ranges(self, lanes: int, steps: int = 1, *, pauses: bool = False) -> Iterator[range]:
        """Split the lanes into launches, timing the caller's work on each. Ends early on Ctrl-C.

        It `pauses` only for a caller whose stage could be saved before any of them.
        """
        start = 0
        while start < lanes and not (self._job.pause() if pauses else self._job.interrupted):
            width = max(1, self.work // steps // self._fewest) * self._fewest
            # Several steps are only ever asked of all the lanes at once.
            stop = lanes if steps > 1 else min(lanes, start + width)
            with self.timing((stop - start) * steps):
                yield range(start, stop)
            start = stop

    @contextmanager
    def timing(self, work: int) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.took(work, time.perf_counter() - began)

    def took(self, work: int, seconds: float) -> None:
        # Even the smallest launch may be slow, as NumPy's are on a long graph. That time may be all
        # overhead, so launches are let grow until they take twice as long.
        self._quickest = min(self._quickest, seconds)
        aim = max(self._seconds, min(2 * self._quickest, _LONGEST_ALLOWANCE))
        fitting = int(work * min(aim / max(seconds, 1e-9), _MOST_GROWTH))
        # A small launch that was quick says nothing against a larger one.
        self.work = max(1, fitting, self.work if seconds < aim else 0)
