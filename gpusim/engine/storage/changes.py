"""These functions say in words how a call differs from the one that a checkpoint holds."""

import functools
import hashlib
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from ...backends.cuda.render import hand_written
from ...compiler import TracedFunction
from .identity import OPTIONAL, WITHIN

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


def are_close(old: np.ndarray, new: np.ndarray, *, each_alone: bool = False) -> bool:
    """Return whether they agree to within another machine's rounding, at any scale."""
    old, new = old.astype(float), new.astype(float)
    scale = 0 if each_alone else np.abs(old[np.isfinite(old)]).max(initial=0)
    return old.shape == new.shape and np.allclose(new, old, 1e-9, 1e-12 * scale, equal_nan=True)


@functools.cache
def build_digest() -> str:
    digest = hashlib.sha256("".join(hand_written()).encode())
    for path in sorted(Path(__file__).resolve().parents[1].rglob("*.py")):
        digest.update(path.read_text(encoding="utf-8").encode())
    return digest.hexdigest()[:24]
