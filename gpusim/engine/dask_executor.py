"""This executor hands work to a Dask cluster. Dask is imported only when one is used.

How work is cut decides no bit of a result. Dask runs again whatever a lost worker held.
"""

import atexit
import bisect
import itertools
import logging
import math
import os
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any

from .. import backends
from ..compiler import leaves
from . import dask_worker
from .dask_worker import Payload, hardware, packed, perform
from .executor import LaunchSizer, Output
from .storage.checkpoint import build_digest

# About what it takes to send a task and get its result, and a length of task that hides that.
ROUND_TRIP_SECONDS, TASK_SECONDS = 0.04, 2.0
_SECONDS_FOR_A_WORKER = 60
_SECONDS_BETWEEN_LOOKS = 0.1
_MOST_PAYLOADS = 4
_MOST_BYTES_FROM_A_TASK = 2**25


class Cluster:
    def __init__(self, client: Any, backend: str) -> None:
        self.client = lasting(client)
        # An adaptive cluster starts a worker only once there is a task for it.
        nudge = self.client.submit(int, pure=False)
        try:
            self.client.wait_for_workers(1, timeout=_SECONDS_FOR_A_WORKER)
        except TimeoutError:
            raise ValueError(f"client had no workers for {_SECONDS_FOR_A_WORKER} s") from None
        finally:
            nudge.release()
        self._slots: list[str] = []
        # The work that the workers hold, oldest first.
        self._sent: deque[DaskExecutor] = deque()
        workers = set(self.slots())
        asked = [self.submit(worker, hardware, backend, build_digest()) for worker in workers]
        kinds = set(self.client.gather(asked))
        if len(names := {name for name, _ in kinds}) > 1:
            raise ValueError(
                f"the client's workers would use different back ends, {sorted(names)}; choose one "
                "with backend"
            )
        (self.backend,) = names
        is_here = not isinstance(backends.probe(self.backend), str)
        self.is_like_here = is_here and kinds == {hardware(self.backend, build_digest())}

    def slots(self) -> list[str]:
        """Return a worker's address for each of its threads, with the workers taking turns."""
        columns = ([address] * count for address, count in sorted(self.client.nthreads().items()))
        slots = [each for row in itertools.zip_longest(*columns) for each in row if each]
        # With none left, tasks wait in the scheduler until one comes.
        self._slots = slots or self._slots
        return self._slots

    def note_sent(self, executor: "DaskExecutor") -> None:
        self._sent.append(executor)
        self.release(keeping=_MOST_PAYLOADS)

    def release(self, keeping: int = 0) -> None:
        """Free the workers' memory. Work that is needed again is sent again."""
        while len(self._sent) > keeping:
            self._sent.popleft().release()

    def submit(self, worker: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """The worker is only a hint, without which all tasks would go where their payload is."""
        with warnings.catch_warnings():
            # Scattered data would be lost with its worker, where a task's arguments are not.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(
                function, *arguments, pure=False, workers=[worker], allow_other_workers=True
            )


def _items_within(work: float, first: int, cost: Callable[[range], int]) -> int:
    """Return how many items from the first on take no more than this work, and at least one."""
    counts = range(1, 2**40)
    return max(1, bisect.bisect(counts, work, key=lambda n: cost(range(first, first + n))))


class _Sealed:
    """This keeps Dask from looking through a task's arguments for tasks of its own."""

    def __init__(self, items: tuple) -> None:
        self._items = items

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)


class DaskExecutor:
    """This is the `Executor` for a cluster. Each thread of each worker keeps a copy of the work."""

    def __init__(self, context: Any, work: object) -> None:
        self._context = context
        self._cluster: Cluster = context.cluster
        self._turn = 0
        self._payload = None
        self._packed = packed((work, context.probes), context), context.for_worker()
        with self._saving_on_failure():
            self._slots = self._cluster.slots()
        self._sizer = LaunchSizer(context.monitor, seconds=TASK_SECONDS)
        # Work up to this amount is quicker to do here than to send.
        self._work_to_keep = 0.0

    def stream(
        self,
        task: Callable[..., Iterable[Output]],
        items: range,
        *arguments: Any,
        cost: Callable[[range], int] = len,
    ) -> Iterator[Output]:
        costs: deque[int] = deque()
        most_work = math.inf

        def calls(rest: range) -> Iterator[tuple]:
            while rest:
                timely = _items_within(min(self._sizer.work, most_work), rest.start, cost)
                # Tasks shrink towards the end, so that the workers finish together.
                count = min(timely, max(-(-len(rest) // self.width), timely // 32))
                costs.append(cost(rest[:count]))
                yield rest[:count], *arguments
                rest = rest[count:]

        for outputs, seconds in self._in_order(task, calls(items)):
            work = costs.popleft()
            size = sum(getattr(leaf, "nbytes", 0) for leaf in leaves(tuple(outputs)))
            most_work = work * _MOST_BYTES_FROM_A_TASK / max(size, 1)
            self._sizer.took(work, seconds)
            self._context.monitor.advance(work)
            yield from outputs

    def as_completed(
        self, task: Callable[[Any], Output], items: Any, is_even: bool = False
    ) -> Iterator[tuple[range, Output]]:
        """Yield parts of the items with `task(items[part])`, in the order in which they finish.

        With `is_even`, each of the cluster's threads gets one part. Ctrl-C cuts the results short.
        """
        running: dict[Any, range] = {}
        rest, finished = range(len(items)), threading.Event()
        share = -(-len(items) // self.width)
        try:
            while rest or running:
                with self._saving_on_failure():
                    while rest and len(running) < 2 * self.width:
                        timely = min(self._sizer.work, -(-len(rest) // self.width))
                        part = rest[: share if is_even else timely]
                        future = self._submit(task.__func__, (items[part.start : part.stop],))  # type: ignore[attr-defined]
                        future.add_done_callback(lambda _: finished.set())
                        running[future], rest = part, rest[len(part) :]
                    finished.wait(_SECONDS_BETWEEN_LOOKS)
                    finished.clear()
                    done = [future for future in running if future.done()]
                # Those that have succeeded go first, so that a failure loses none of them.
                for future in sorted(done, key=lambda each: each.status != "finished"):
                    with self._saving_on_failure():
                        output, seconds = future.result()
                    part = running.pop(future)
                    future.release()
                    self._sizer.took(len(part), seconds)
                    yield part, output
                if self._context.monitor.pause():
                    return
        finally:
            for future in running:
                future.release()

    def remote_work(self, remaining: int) -> int:
        return 0 if remaining <= self._work_to_keep else self._sizer.work

    def map_shards(
        self,
        task: Callable[..., Output],
        lanes: int,
        arguments: Callable[[range], tuple],
        work: int,
        unit: int = 1,
    ) -> dict[range, Output]:
        shards = self._shards(lanes, unit)
        calls = [arguments(shard) for shard in shards]
        with self._sizer.timing(work):
            finished = list(self._in_order(task, calls))
        if len(finished) < len(shards):
            return {}
        outputs, seconds = zip(*finished, strict=True)
        self._context.monitor.advance(work)
        # Brief work is better done here, but only if it would round as on a worker.
        if self._cluster.is_like_here:
            self._work_to_keep = work * ROUND_TRIP_SECONDS / sum(seconds)
        return dict(zip(shards, outputs, strict=True))

    @property
    def width(self) -> int:
        """Return how many tasks can run at once."""
        return len(self._slots)

    def release(self) -> None:
        if self._payload is not None:
            self._payload.release()
        self._payload = None

    @contextmanager
    def _saving_on_failure(self) -> Iterator[None]:
        """Here the state of the run is whole, since no result is half taken in."""
        import distributed

        try:
            yield
        except Exception as error:
            self._context.phases.save_now()
            is_gone = self._cluster.client.status != "running"
            kinds = (CancelledError, distributed.KilledWorker, distributed.comm.CommClosedError)
            if not (is_gone or isinstance(error, kinds)):
                raise
            cure = "; the same call will resume it" * (self._context.phases.checkpoint is not None)
            raise ConnectionError(f"the cluster failed during the run{cure}. {error}") from error

    def _shards(self, lanes: int, unit: int) -> list[range]:
        """Return a shard for each of the cluster's threads, in whole units where that is even."""
        with self._saving_on_failure():
            self._slots, self._turn = self._cluster.slots(), 0
        unit = unit if lanes >= 8 * unit * self.width else 1
        ends = [lanes * each // self.width // unit * unit for each in range(self.width)]
        return [range(*pair) for pair in itertools.pairwise([*ends, lanes]) if pair[0] < pair[1]]

    def _in_order(self, task: Any, calls: Iterable[tuple]) -> Iterator[tuple[Any, float]]:
        """Yield the task's output and its seconds on a worker, for each tuple of arguments.

        Calls are taken a little ahead of their results, so that no worker waits for its next.
        """
        waiting, running = iter(calls), deque[Any]()
        try:
            while True:
                with self._saving_on_failure():
                    room = max(0, 2 * self.width - len(running))
                    batch = itertools.islice(waiting, room)
                    running.extend(self._submit(task.__func__, a) for a in batch)
                    if not running or not self._has_finished(running[0]):
                        return
                    result = running[0].result()
                running.popleft().release()
                yield result
        finally:
            for future in running:
                future.release()

    def _submit(self, method: Callable[..., Any], arguments: tuple) -> Any:
        if self._turn >= self.width:
            self._slots, self._turn = self._cluster.slots(), 0
        worker, self._turn = self._slots[self._turn], self._turn + 1
        if self._payload is None:
            self._payload = self._cluster.submit(worker, Payload, *self._packed)
            self._cluster.note_sent(self)
        return self._cluster.submit(worker, perform, self._payload, method, _Sealed(arguments))

    def _has_finished(self, future: Any) -> bool:
        finished = threading.Event()
        future.add_done_callback(lambda _: finished.set())
        while not self._context.monitor.pause():
            if not future.done():
                # Dask also calls back for a result that it has lost, and must compute again.
                finished.wait(_SECONDS_BETWEEN_LOOKS)
                finished.clear()
            if future.done():
                return True
        return False


_LOOPBACK = "127.0.0.1"
_kept: dict[str, tuple[Any, ExitStack]] = {}


class MissingDask(ImportError, ValueError):
    """This is an `ImportError` as for other extras, and a `ValueError` for those who catch that."""


def _distributed() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise MissingDask(
            "client needs Dask; install gpusim with its `dask` extra, or `pip install distributed`"
        ) from error
    return distributed


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """Return a client, or None for None. Whatever is opened here is closed at the end."""
    if client is None:
        yield None
        return
    distributed = _distributed()
    with ExitStack() as opened:
        if isinstance(client, str):
            target = opened.enter_context(_on_each_gpu()) if client == "gpus" else client
            try:
                client = opened.enter_context(distributed.Client(target, set_as_default=False))
            except (OSError, ValueError) as error:
                raise ValueError(f"client={client!r} is no Dask scheduler: {error}") from error
        if not isinstance(client, distributed.Client) or client.asynchronous:
            raise TypeError(
                'client must be a distributed.Client, the address of a scheduler, or "gpus", not '
                f"{client!r}"
            )
        if client.status == "closed":
            raise ValueError("client has been closed")
        yield client


def lasting(client: Any) -> Any:
    """Return a client as `connected` does, which serves later calls until the process ends."""
    if isinstance(client, str) and client in _kept:
        kept, opened = _kept[client]
        if kept.status == "running" and (client != "gpus" or kept.nthreads()):
            return kept
        opened.close()
    opened = ExitStack()
    kept = opened.enter_context(connected(client))
    if isinstance(client, str):
        _kept[client] = kept, opened
        atexit.register(opened.close)
    return kept


def _on_each_gpu() -> Any:
    """Return a cluster with a process for each device, as dask-cuda would set one up."""
    distributed = _distributed()
    preload = [dask_worker.__name__]
    shared = {"host": _LOOPBACK, "nthreads": 1, "memory_limit": 0, "preload": preload}
    shared["silence_logs"] = logging.WARNING
    envs = {n: {"env": {"CUDA_VISIBLE_DEVICES": n}} for n in backends.visible_devices()}
    workers = {f"gpu-{n}": {"cls": distributed.Nanny, "options": shared | envs[n]} for n in envs}
    options = {"host": _LOOPBACK, "port": 0, "dashboard_address": f"{_LOOPBACK}:0"}
    scheduler = {"cls": distributed.Scheduler, "options": options | {"dashboard": False}}
    before = dict(os.environ)
    try:
        return distributed.SpecCluster(workers, scheduler, silence_logs=logging.WARNING)
    finally:
        # Dask sets its workers' variables, such as OMP_NUM_THREADS, in this process too.
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)
