"""A model in plain Python may take seconds a call, so its calls are shared out and saved singly.

Kernels and searches run in this process as usual. Where they call the model, the whole batch of
points goes to any cluster, and each value goes to any checkpoint as it returns.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..compiler import External, TracedFunction
from ..compiler.frontend.external import CallOutcomes, is_repeat, tallying_calls
from ..compiler.ir.graph import Node
from .context import RunContext
from .dask_executor import DaskExecutor
from .executor import LaunchSizer
from .storage.calls import SavedCalls, digests_of

_MOST_REMEMBERED = 2**20
_MOST_RECALLED = 2**18
_MOST_FAILED_BATCHES = 64
_FIRST_OUTAGE_CHECK = 8
# A check for overflow makes at most this many calls, and takes this share of those that are saved.
CALLS_OF_A_CHECK, _SHARE_FOR_CHECKS = 8, 1 / 16


class _FailedBatch(NamedTuple):
    points: np.ndarray
    digests: np.ndarray
    # None stands for a NaN, or for a failure in an earlier run.
    errors: list[Exception | None]


class CostlyCalls:
    """All of a run's calls into Python go through this. A call that fails gives NaN."""

    def __init__(self, context: RunContext, probe: tuple) -> None:
        """`probe` is the model's entry in `RunContext.probes`."""
        self.context, self._probe = context, probe
        self._has_checked_workers = False
        # These calls went on telling an outage from points at which the model has no value.
        self.extra_calls = 0
        self._failed_in_turn: list[np.ndarray] = []
        self._outage_after = _FIRST_OUTAGE_CHECK
        self._functions: dict[tuple, _CostlyFunction] = {}
        self.failed: deque[_FailedBatch] = deque(maxlen=_MOST_FAILED_BATCHES)
        self._latest: deque[SavedCalls] = deque()
        self._latest_count = 0
        self.most_recalled: float = _MOST_RECALLED
        self.is_recalling = False
        context.send_only_calls()

    @contextmanager
    def recalling(self) -> Iterator[None]:
        """In here the model is never called. A value that is no longer known is NaN."""
        self.is_recalling = True
        try:
            yield
        finally:
            self.is_recalling = False

    def keep_latest(self, digests: np.ndarray, values: np.ndarray) -> None:
        self._latest.append(SavedCalls(digests.ravel(), values.ravel()))
        self._latest_count += values.size
        while self._latest_count - len(self._latest[0].values) >= self.most_recalled:
            self._latest_count -= len(self._latest.popleft().values)

    def recalled(self, digests: np.ndarray) -> np.ndarray:
        """Return the values with these rows of digests, from the latest calls or a checkpoint."""
        values = np.full(digests.shape, np.nan)
        is_saved, saved = self.context.phases.saved_calls(digests)
        values[is_saved] = saved
        if self._latest:
            known, latest = map(np.concatenate, zip(*self._latest, strict=True))
            order = np.argsort(known)
            places = order[
                np.minimum(np.searchsorted(known, digests, sorter=order), len(known) - 1)
            ]
            values = np.where(known[places] == digests, latest[places], values)
        return values

    def through(self, graph: TracedFunction) -> TracedFunction:
        """Return the graph with its calls into Python made here."""

        def redirect(call: Node) -> Callable[[tuple[Node, ...]], Node]:
            key = id(call.attr.function), call.shape
            if key not in self._functions:
                self._functions[key] = _CostlyFunction(self, call.attr, len(self._functions))
            return lambda inputs: Node("call", inputs, call.shape, call.dtype, self._functions[key])

        calls = [node for node in graph.nodes if isinstance(node.attr, External)]
        return graph.replacing({call: redirect(call) for call in calls}) if calls else graph

    def check_workers(self) -> None:
        """Raise an error if the cluster's copy of the model differs. Only the first call checks."""
        if self._has_checked_workers:
            return
        (name, external, points, expected), self._has_checked_workers = self._probe, True
        executor = DaskExecutor(self.context, external)
        for _, (values, errors) in executor.as_completed(external.attempts, points[:1]):
            if errors:
                raise errors[0]
            if not is_repeat(values.ravel(), expected[0].ravel().astype(float)):
                raise ValueError(
                    f"{name} returns other values on a worker; give the workers the "
                    "same packages and files as the client, and make every random quantity one of "
                    "its inputs"
                )

    def note_returned(self, digests: np.ndarray, errors: dict[int, Exception]) -> None:
        """After many exceptions in turn, end the run if the model fails where it once worked."""
        if not errors:
            self._failed_in_turn.clear()
            return
        worked = [row for row in range(len(digests)) if row not in errors]
        if worked:
            self._failed_in_turn.clear()
        self._failed_in_turn.extend(digests[max(worked, default=-1) + 1 :])
        if len(self._failed_in_turn) >= self._outage_after:
            self.extra_calls, self._outage_after = self.extra_calls + 1, 4 * self._outage_after
            _, external, points, _ = self._probe
            if external.attempts(points[:1]).errors:
                self.context.phases.forget_calls(np.concatenate(self._failed_in_turn))
                raise errors[max(errors)]

    def raise_failure_near(self, point: np.ndarray) -> None:
        """Raise what the model raised at the failed point nearest to this one, if it raised.

        The run is about to end there. So that batch's failures, and all later ones, are taken out
        of the checkpoint, and are tried again when it resumes.
        """
        batches = [each for each in self.failed if each.points[0].shape == point.shape]
        if not batches:
            return
        with np.errstate(invalid="ignore"):
            gaps = [np.abs(b.points - point).reshape(len(b.points), -1).sum(1) for b in batches]
        gaps = [np.nan_to_num(each, nan=np.inf) for each in gaps]
        number = int(np.argmin([each.min() for each in gaps]))
        error = batches[number].errors[int(gaps[number].argmin())]
        # An earlier run's failure may be one of many, and only calling again can tell.
        forgotten = [each.digests.ravel() for each in batches[number if error else 0 :]]
        self.context.phases.forget_calls(np.concatenate([*forgotten, *self._failed_in_turn]))
        if error:
            raise error


class _CostlyFunction:
    """This takes the place of an `External` in a graph."""

    def __init__(self, calls: CostlyCalls, external: External, number: int) -> None:
        self._calls, self._context, self._external = calls, calls.context, external
        self._number, self.failure_reason = number, external.failure_reason
        self._size = math.prod(external.result_shape)
        self._sizer = LaunchSizer(calls.context.monitor)
        self._executor: DaskExecutor | None = None
        self._remembered: dict[int, np.ndarray] = {}
        # These calls were counted against the budget, and not made.
        self._spare = float(CALLS_OF_A_CHECK)
        # Only a point larger than any so far is checked for overflow.
        self._largest_checked = 0.0

    def __repr__(self) -> str:
        return repr(self._external)

    def __call__(self, points: np.ndarray, is_needed: np.ndarray) -> np.ndarray:
        """Return what an `External` does. Ctrl-C ends it between two calls."""
        values = np.full((len(points), self._size), np.nan)
        if is_needed.any():
            digests = digests_of(wanted := points[is_needed], self._number, self._size)
            # A point may come twice, as it does when NumPy fills up a batch of one.
            _, firsts, copies = np.unique(digests[:, 0], return_index=True, return_inverse=True)
            rows = np.sort(firsts)
            evaluate = self._remembered_or_new if self._external.takes_integers else self._values
            if self._calls.is_recalling:
                found = self._calls.recalled(digests[rows])
            else:
                self._calls.keep_latest(
                    digests[rows], found := evaluate(wanted[rows], digests[rows])
                )
            values[is_needed] = found[np.searchsorted(rows, firsts)[copies]]
        return values.reshape(len(points), *self._external.result_shape)

    def _remembered_or_new(self, points: np.ndarray, digests: np.ndarray) -> np.ndarray:
        """Discrete inputs come back to the same points again and again."""
        keys, remembered = digests[:, 0].tolist(), self._remembered
        if len(remembered) > _MOST_REMEMBERED:
            remembered.clear()
        rows = [row for row, key in enumerate(keys) if key not in remembered]
        found = self._values(points[rows], digests[rows])
        remembered.update(zip(digests[rows, 0].tolist(), found, strict=True))
        self._spare += _SHARE_FOR_CHECKS * (len(points) - len(rows))
        size = np.abs(points[rows]).reshape(len(rows), points[0].size).sum(axis=1).max(initial=0)
        if size > self._largest_checked and self._spare >= CALLS_OF_A_CHECK:
            self._largest_checked = size
            with tallying_calls() as tally:
                self._external.check_for_overflow(points[rows], found)
            self._spare -= tally.count
        return np.array([remembered[key] for key in keys])

    def _values(self, points: np.ndarray, digests: np.ndarray) -> np.ndarray:
        phases, monitor = self._context.phases, self._context.monitor
        values, called = np.empty((len(points), self._size)), 0
        errors: dict[int, Exception] = {}
        is_saved, saved = phases.saved_calls(digests)
        values[is_saved], rows = saved, np.flatnonzero(~is_saved)
        try:
            for part, (found, raised) in self._as_they_return(points[rows]) if len(rows) else ():
                done = rows[part.start : part.stop]
                values[done], called = found, called + len(done)
                errors |= {int(done[place]): error for place, error in raised.items()}
                phases.keep_calls(digests[done], found)
                self._calls.note_returned(digests[done], raised)
                monitor.advance(len(done))
        finally:
            # Whatever asked for these values reports them as its own work, once it has them all.
            monitor.advance(-called)
        if called < len(rows):
            raise KeyboardInterrupt
        if len(failed := np.flatnonzero(np.isnan(values).any(axis=1))):
            raised_there = [errors.get(int(row)) for row in failed]
            self._calls.failed.append(_FailedBatch(points[failed], digests[failed], raised_there))
        return values

    def _as_they_return(self, points: np.ndarray) -> Iterator[tuple[range, CallOutcomes]]:
        """Yield some of the rows, and what the function made of them. Ctrl-C cuts them short."""
        context, external = self._context, self._external
        if context.cluster:
            self._calls.check_workers()
            self._executor = self._executor or DaskExecutor(context, external)
            yield from self._executor.as_completed(external.attempts, points, external.vectorized)
        elif external.vectorized:
            if not context.monitor.pause():
                yield range(len(points)), external.attempts(points)
        elif context.phases.checkpoint:
            for row in range(len(points)):
                if context.monitor.pause():
                    return
                yield range(row, row + 1), external.attempts(points[row : row + 1])
        else:
            for part in self._sizer.lane_ranges(len(points), pauses=True):
                yield part, external.attempts(points[part.start : part.stop])
