"""A checkpoint knows what its file held, what it should hold, and when to write it.

A call that resumes runs again from its start. Each long phase finds its saved state by a label that
says what the phase computes, and goes on from there. Brief pilots are simply repeated.
"""

import dataclasses
import functools
import hashlib
import json
import math
import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...backends.cuda.render import hand_written
from ...coded_warnings import CodedWarning
from ...compiler import TracedFunction, Tree
from ..layout import DrawBuffer, LaneTable
from ..results.estimate import ConvergenceTrace
from ..results.result import ChainResult
from . import archive, draws
from .calls import CallJournal
from .codec import Unstorable, copy_state
from .draws import OnDisk
from .files import CheckpointError, is_locked, resolved
from .identity import OPTIONAL, WITHIN, identity_of

# A run may be resumed with any of these that it has not passed, and with any goals.
BUDGETS = ("n", "draws", "sweeps")
GOALS = ("rtol", "atol", "target_ess", "target_rhat")

_SHORTEST_WAIT, _USUAL_WAIT, _LONGEST_WAIT = 1.0, 60.0, 1800.0
# So that writing takes half of one percent of a run.
_WAIT_PER_WRITING = 200
_MOST_NAMED = 5
# A phase whose search has changed is begun again, unless it has outweighed that by so much.
_WORTH_KEEPING = 30
# The calls of a costly model are stored as a phase with this key.
_CALLS = "calls"


class AlreadyFinished(Exception):
    """The stored result answers the call. Its arguments are the warnings raised so far."""


class Checkpoint:
    def __init__(
        self, path: Path, call: str, arguments: Mapping[str, Any], effort: Mapping[str, Any]
    ) -> None:
        """`arguments` are all those that decide the result, but for the budgets and goals."""
        self.path, self._call, self._arguments = path, call, arguments
        self._identity, self._effort = identity_of(arguments), _as_json(effort)
        self._interval, self._due = _chosen_interval(), math.inf
        self._phases: dict[str, dict[str, Any]] = {}
        self._agreed: dict[str, Tree] = {}
        self._uses: Counter[str] = Counter()
        self._records: draws.DiskDrawBuffer | None = None
        self._stored: dict[str, Any] = {}
        self._header: dict[str, Any] = {}
        self.result: Any = None
        # Whether a finished call must still be gone through, for what no file can hold.
        self.replays = False
        self.is_unchanged = self._calls_models = self._began_untraced = False
        # Places that the model's own calls change.
        self._scratch: set[str] = set()
        self.journal = CallJournal(path)
        if path.exists():
            self._read()

    def _read(self) -> None:
        with archive.reading(self.path) as stored:
            manifest, state = stored.manifest, stored.state()
            # One that holds no work binds nobody to its model, which may well have been at fault.
            self.journal.read(state["stages"].get(_CALLS, {}).get("state"))
            if state["stages"] or manifest["finished"] or len(self.journal.calls().values):
                self._stored, self.result = manifest, stored.result()
                self._phases, self._agreed = state["stages"], state["agreed"]
                self._scratch = set(manifest["scratch"])

    def settle(self, seed: int | None, fresh_seed: int, dtype: np.dtype) -> int:
        """Return the run's seed, unless the stored work is already seen to be another call's."""
        stored = self._stored
        seed = stored.get("seed", fresh_seed) if seed is None else seed
        self._header = {"call": self._call, "seed": seed, "dtype": dtype.name, "python": _python()}
        if not stored:
            return seed
        for names in (["call"], ["seed", "dtype"]):
            old, new = ({n: str(each[n]) for n in names} for each in (stored, self._header))
            self._refuse(differences(old, new).values())
        changes = differences(stored["identity"], self._identity, self._scratch)
        # Within a function, it may yet turn out to be a workspace.
        within = (place.partition(WITHIN) for place in changes)
        if any(not inner or not self._may_work_in(name) for name, _, inner in within):
            self.verify()
        self._refuse(self._shrunken_budgets())
        return seed

    def _may_work_in(self, argument: str) -> bool:
        return argument == "args" or callable(self._arguments.get(argument))

    def _shrunken_budgets(self) -> Iterator[str]:
        done = {
            "n": max([getattr(self.result, "n", 0), *(s["work"] for s in self._phases.values())]),
            "draws": self.result._draw_count if isinstance(self.result, ChainResult) else 0,
            "sweeps": getattr(self.result, "sweeps", 0),
        }
        for name in BUDGETS:
            old, new = self._stored["effort"].get(name), self._effort.get(name)
            if new is not None and new < min(done[name], old or math.inf):
                yield f"{name} is now {new:,.0f}, and {done[name]:,} have been done"

    def verify(self) -> None:
        """Verify the call once its functions have been called, which shows their workspaces."""
        self._scratch |= workspaces(self._identity, identity_of(self._arguments))
        if stored := self._stored:
            changes = list(differences(stored["identity"], self._identity, self._scratch).values())
            if changes and stored["python"] != _python():
                change = f"Python was {stored['python']}, and no other version knows its functions"
                changes.insert(0, change)
            self._refuse(changes)

    def _refuse(self, changes: Iterable[str]) -> None:
        if listed := list(changes):
            more = f"; and {len(listed) - _MOST_NAMED} more" * (len(listed) > _MOST_NAMED)
            raise CheckpointError(
                f"{self.path} belongs to another run: {'; '.join(listed[:_MOST_NAMED])}{more}. "
                "Undo that to resume, or use another path to start again."
            )

    def _refuse_model(self, change: str) -> None:
        """Refuse the model, and name what has changed in it if the digests know that."""
        self.verify()
        self._refuse([change])

    def _key(self, *label: Any) -> str:
        """Alike things are told apart by the order in which they come."""
        text = json.dumps(label, default=lambda array: array.tolist())
        self._uses[text] += 1
        return f"{text} {self._uses[text]}"

    def agreed(self, label: Any, value: Tree) -> Tree:
        """Return what the stored work used for this, or else this value, which is then stored."""
        return self._agreed.setdefault(self._key(label), value)

    def check_values(self, name: str, points: np.ndarray, call: Callable, now: np.ndarray) -> None:
        """A function may depend on what no digest sees, such as a file that it reads."""
        old_points, old = self.agreed(["values", name], (points, now))
        if not are_close(old, now if np.array_equal(old_points, points) else call(old_points)):
            self._refuse_model(f"{name} returns other values than it did")

    def check_graph(self, name: str, graph: TracedFunction | None) -> bool:
        """A graph shows what a few points do not, but only to the build that traced it.

        Returns whether the function was traced when the run began.
        """
        self._calls_models |= graph is None
        now = None if graph is None else (build_digest(), *outline(graph))
        old = self.agreed(["graph", name], now)
        self._began_untraced |= not old
        if now and old and old[0] == now[0] and not _is_same_outline(old[1:], now[1:]):
            self._refuse_model(f"{name} computes something else than it did")
        return bool(old)

    def first_route(self, route: str) -> str:
        """Return what `route`, that of the functions so far, was when the run began."""
        if self._stored:
            # An earlier release kept only the route of the whole run, in its result.
            whole = getattr(self.result, "route", None) or route
            route = whole if self._began_untraced else "traced"
        return str(self.agreed("route", route))

    def saved_state(self, kind: type) -> Any:
        """Return the state of a saved phase of this class, to look at, or None."""
        return next((p["state"] for p in self._phases.values() if type(p["state"]) is kind), None)

    def begin(self, warned: Sequence[CodedWarning]) -> None:
        """The call has been verified, and its work is about to start."""
        stored = self._stored
        self.is_unchanged = bool(
            stored
            and stored["finished"]
            and _without_none(stored["effort"]) == _without_none(self._effort)
        )
        if self.is_unchanged and not self.replays:
            raise AlreadyFinished(*warned)
        self._header["identity"] = stored.get("identity", self._identity)
        self._began = self._due = time.monotonic()
        if not stored:
            # Any journal is left from a run whose checkpoint has been removed.
            self.journal.clear()
        self.save(lambda: None)

    @property
    def is_resumed(self) -> bool:
        return bool(self._stored)

    @property
    def has_begun(self) -> bool:
        return "identity" in self._header

    def open_phase(self, label: Any, pilots: int) -> tuple[str, int, Any]:
        """Return a phase's key, the work that it has done, and its saved state or None."""
        key = self._key(label)
        saved = self._phases.get(key)
        # A poorer search, under a smaller budget, may have missed what this one has found.
        if not saved or (saved["pilots"] != pilots and saved["work"] < _WORTH_KEEPING * pilots):
            return key, 0, None

        def opened(leaf: Any) -> Any:
            return draws.opened(self.path, leaf) if isinstance(leaf, OnDisk) else _frozen_copy(leaf)

        return key, saved["work"], copy_state(saved["state"], opened)

    def keep_phase(self, key: str, pilots: int, work: int, state: Tree) -> None:
        if work:
            frozen = copy_state(state, _frozen_copy)
            self._phases[key] = {"pilots": pilots, "work": work, "state": frozen}

    def draw_buffer(self, rows: int, lanes: int, dtype: np.dtype, count: int) -> DrawBuffer:
        self._records = draws.DiskDrawBuffer(self.path, rows, lanes, dtype, count)
        return self._records

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, update: Callable[[], Any], *, is_finished: bool = False) -> None:
        """`update` brings the phases up to date, and gives the result so far or None."""
        if self.is_unchanged:
            return
        began = time.monotonic()
        try:
            result = update()
            self.result = self.result if result is None else result
            if self._records is not None:
                self._records.sync()
            if self._calls_models:
                self._scratch |= workspaces(self._identity, identity_of(self._arguments))
            header = self._header | {"effort": self._effort, "finished": is_finished}
            header["scratch"] = sorted(self._scratch)
            if len((calls := self.journal.calls()).values) or _CALLS in self._phases:
                self._phases[_CALLS] = {"pilots": 0, "work": 0, "state": calls}
            state = {"stages": self._phases, "agreed": self._agreed}
            archive.write(self.path, header, {"result": self.result, "state": state})
            self.journal.clear()
        except Unstorable as error:
            raise CheckpointError(f"cannot write {self.path}: {error}.") from None
        finally:
            now = time.monotonic()
            wait = np.clip((now - self._began) / 4, _SHORTEST_WAIT, _USUAL_WAIT)
            wait = np.clip(_WAIT_PER_WRITING * (now - began), wait, _LONGEST_WAIT)
            self._due = now + (wait if self._interval is None else self._interval)

    def close(self) -> None:
        self.journal.close()
        if self._records is not None:
            self._records.close()


def _frozen_copy(leaf: Any) -> Any:
    """Return a part of a state on the host, in a form that later work cannot change."""
    if isinstance(leaf, LaneTable):
        return leaf.download()
    if isinstance(leaf, DrawBuffer):
        return leaf.to_stored()
    return leaf.copy(order="K") if isinstance(leaf, np.ndarray) and leaf.flags.writeable else leaf


def _without_none(effort: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out unused goals, which an earlier release may not have had."""
    return {name: value for name, value in effort.items() if value is not None}


def _python() -> str:
    return "{}.{}".format(*sys.version_info)


def _as_json(effort: Mapping[str, Any]) -> dict[str, float | None]:
    """The call itself refuses any that is not a number."""
    is_number = {k: isinstance(v, int | float | np.number) for k, v in effort.items()}
    return {name: float(value) if is_number[name] else None for name, value in effort.items()}


def _chosen_interval() -> float | None:
    if not (setting := os.environ.get("GPUSIM_CHECKPOINT_SECONDS", "").strip()):
        return None
    try:
        if float(setting) >= 0:
            return float(setting)
    except ValueError:
        pass
    raise ValueError(f"GPUSIM_CHECKPOINT_SECONDS must be a number from 0 up, not {setting!r}")


UNFINISHED = CodedWarning(
    "unfinished", "this run has not finished, so these are its figures so far"
)


class Status(NamedTuple):
    call: str
    is_finished: bool
    is_running: bool
    # The names of the arguments that decide its result, less those left at their defaults.
    arguments: frozenset[str]


def checkpoint_status(path: str | os.PathLike) -> Status:
    is_running = is_locked(resolved(path))
    with archive.reading(resolved(path)) as stored:
        manifest = stored.manifest
        arguments = frozenset(place.partition(WITHIN)[0] for place in manifest["identity"])
        return Status(manifest["call"], manifest["finished"], is_running, arguments)


def load_checkpoint(path: str | os.PathLike) -> Any:
    with archive.reading(resolved(path)) as stored:
        result, manifest = stored.result(), stored.manifest
        if result is None:
            record = {"seed": manifest["seed"], "backend": "", "route": ""}
            result = ConvergenceTrace.nothing().estimate(warnings=(), interrupted=True, **record)
        if manifest["finished"]:
            return result
    return dataclasses.replace(result, interrupted=True, warnings=(UNFINISHED, *result.warnings))


# Follows a place in which others come and go.
_ANY_MORE = WITHIN + "*"


def workspaces(before: Mapping[str, str], after: Mapping[str, str]) -> set[str]:
    """Return what a model's own calls changed between two identities, which is not its data."""
    changed = {place for place in before.keys() & after.keys() if before[place] != after[place]}
    holders = (place.rpartition(WITHIN)[0] for place in before.keys() ^ after.keys())
    return changed | {each + _ANY_MORE for each in holders if each in before and each in after}


def differences(
    stored: Mapping[str, str], present: Mapping[str, str], scratch: Collection[str] = ()
) -> dict[str, str]:
    """Return the outermost differences by place, but for those in `scratch`, from `workspaces`."""
    changes: dict[str, str] = {}
    for place in sorted(stored.keys() | present.keys()):
        old, new = stored.get(place), present.get(place)
        if old == new:
            continue
        names = place.split(WITHIN)
        around = [WITHIN.join(names[:count]) for count in range(1, len(names) + 1)]
        may_be_absent = place.endswith(OPTIONAL) or f"{OPTIONAL}{WITHIN}" in place
        may_be_absent |= any(each + _ANY_MORE in scratch for each in around[:-1])
        if any(each in scratch or each in changes for each in around):
            continue
        if None not in (old, new) or not may_be_absent:
            changes[place] = _in_words(names, old, new)
    return changes


def _in_words(names: list[str], old: str | None, new: str | None) -> str:
    argument, *parts = (name.removesuffix(OPTIONAL) for name in names)
    what = f"{argument} (its {'.'.join(parts)})" if parts else argument
    shown = [each or ("unset" if parts else "the default") for each in (old, new)]
    if any(each.startswith("#") for each in shown):
        return f"{what} differs"
    return f"{what} was {shown[0]} and is now {shown[1]}"


def outline(graph: TracedFunction) -> tuple[str, np.ndarray]:
    """Return its operations and the sizes of its constants, in an order that tracing cannot change.

    They show whatever a traced function depends on, however it came by it.
    """
    names, counts = np.unique([node.op for node in graph.nodes], return_counts=True)
    sizes = []
    for node in graph.nodes:
        if node.op == "constant":
            values = np.ravel(node.value).astype(float)
            finite = np.where(np.isfinite(values), values, 0) / max(len(values), 1)
            ramp = np.linspace(1, 2, len(values))
            sizes += [np.maximum(finite, 0) @ ramp, np.minimum(finite, 0) @ ramp]
    return " ".join(map("{}*{}".format, names, counts)), np.sort(sizes)


def _is_same_outline(old: Sequence[Any], new: Sequence[Any]) -> bool:
    return old[0] == new[0] and are_close(old[1], new[1], each_alone=True)


def are_close(old: np.ndarray, new: np.ndarray, *, each_alone: bool = False) -> bool:
    """Return whether they agree to within another machine's rounding, at any scale."""
    old, new = old.astype(float), new.astype(float)
    scale = 0 if each_alone else np.abs(old[np.isfinite(old)]).max(initial=0)
    return old.shape == new.shape and np.allclose(new, old, 1e-9, 1e-12 * scale, equal_nan=True)


@functools.cache
def build_digest() -> str:
    digest = hashlib.sha256("".join(hand_written()).encode())
    for path in sorted(Path(__file__).resolve().parents[2].rglob("*.py")):
        digest.update(path.read_text(encoding="utf-8").encode())
    return digest.hexdigest()[:24]
