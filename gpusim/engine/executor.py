"""An executor runs pieces of work, here or on a cluster, and returns their results in order.

Pieces and launches are sized by the clock, so nothing that is decided here may change a result.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

from .monitor import Monitor

# Long enough to hide a launch's overhead; short enough for Ctrl-C, and for a display's watchdog.
LAUNCH_SECONDS = 0.1
_MOST_GROWTH = 8
_LONGEST_ALLOWANCE = 1.0


Output = TypeVar("Output")


class Executor(Protocol):
    """A task is a method of the object that the executor was made for.

    It must be a pure function of its arguments, since it may run anywhere, or twice.
    """

    def stream(
        self,
        task: Callable[..., Iterable[Output]],
        items: range,
        *arguments: Any,
        cost: Callable[[range], int] = len,
    ) -> Iterator[Output]:
        """Yield what `task(some_items, *arguments)` yields, for consecutive parts of the items.

        `cost` gives the work in a range of items, even one that goes past their end. Ctrl-C cuts
        the results short.
        """

    def remote_work(self, remaining: int) -> int:
        """Return how much work to give `map_shards` next, or 0 to do the remaining work here."""

    def map_shards(
        self,
        task: Callable[..., Output],
        lanes: int,
        arguments: Callable[[range], tuple],
        work: int,
        unit: int = 1,
    ) -> dict[range, Output]:
        """Cut the lanes into shards, and return `task(*arguments(shard))` by shard, in order.

        Shards hold whole multiples of `unit` where that is even. After Ctrl-C there are none.
        """


class LocalExecutor:
    """This runs each task whole, in this process. The task reports its own progress."""

    def stream(
        self,
        task: Callable[..., Iterable[Output]],
        items: range,
        *arguments: Any,
        cost: Callable[[range], int] = len,
    ) -> Iterator[Output]:
        return iter(task(items, *arguments))

    def remote_work(self, remaining: int) -> int:
        return 0

    def map_shards(
        self,
        task: Callable[..., Output],
        lanes: int,
        arguments: Callable[[range], tuple],
        work: int,
        unit: int = 1,
    ) -> dict[range, Output]:
        return {range(lanes): task(*arguments(range(lanes)))}


class LaunchSizer:
    """This sizes each launch from the time that the last one took."""

    def __init__(
        self,
        monitor: Monitor,
        fewest_lanes: int = 1,
        seconds: float | None = None,
        wait: Callable[[], None] = lambda: None,
    ) -> None:
        """`wait` returns once the launches so far have finished."""
        self._monitor, self._wait = monitor, wait
        self._fewest = fewest_lanes
        self._seconds = seconds or LAUNCH_SECONDS
        # The next launch should take this many steps, summed over lanes. That may be less than
        # the fewest lanes: a few slow chains on a wide device must still go one step at a time.
        self.work = 1
        self._quickest = math.inf

    def lane_ranges(self, lanes: int, steps: int = 1, *, pauses: bool = False) -> Iterator[range]:
        """Split the lanes into launches, timing the caller's work on each. Ends early on Ctrl-C.

        It `pauses` only for a caller whose stage could be saved before any of them.
        """
        start = 0
        while start < lanes and not (
            self._monitor.pause() if pauses else self._monitor.interrupted
        ):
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
        self._wait()
        self.took(work, time.perf_counter() - began)

    def took(self, work: int, seconds: float) -> None:
        # Even the smallest launch may be slow, as NumPy's are on a long graph. That time may be all
        # overhead, so launches are let grow until they take twice as long.
        self._quickest = min(self._quickest, seconds)
        aim = max(self._seconds, min(2 * self._quickest, _LONGEST_ALLOWANCE))
        fitting = int(work * min(aim / max(seconds, 1e-9), _MOST_GROWTH))
        # A small launch that was quick says nothing against a larger one.
        self.work = max(1, fitting, self.work if seconds < aim else 0)
