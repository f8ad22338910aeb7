"""A path that got there is traced back through its ancestors, and then run again and recorded."""

from typing import Any, NamedTuple

import numpy as np

from ..compiler import INT64, Array, Tree, rows_at
from ..engine.context import RunContext
from ..engine.layout import DrawBuffer
from ..engine.random import StreamDomain, key_for
from ..engine.stepper import StepIndex, Stepper
from .multilevel import ChainPosition, ScoredChain, seed_of_step, stretch_seed

_MOST_PATHS, _STEPS_AT_ONCE = 16, 128
_MOST_RECORDED = 2**22


class _Stretch(NamedTuple):
    # It starts after so many steps, and its seed is that of this lane in this round.
    time: int
    lane: int
    round: int


def _stretches(descents: list[Any], lane: int) -> list[_Stretch]:
    """Return the stretches of this particle's path, from the first."""
    found: list[_Stretch] = []
    for round, descent in reversed(list(enumerate(descents))):
        if (time := int(descent.time[lane])) >= 0:
            found.insert(0, _Stretch(time, lane, round))
        lane = int(descent.parent[lane])
    return found


def successful_paths(
    context: RunContext,
    chain: ScoredChain,
    start: ChainPosition,
    above: float,
    descents: list[Any],
    size: int,
) -> list[np.ndarray]:
    """Return a path from each replicate of a pilot, with a row for each step.

    A row has the chain's state, which is a vector, and then the score. `descents` is as a
    `MultilevelSplitter` gives it. A path that is too long to keep is left out.
    """
    *rounds, has_arrived = descents
    arrivals = has_arrived.reshape(-1, size)
    # The last of a replicate's particles is not one that is ranked, nor always a clone.
    lanes = [
        number * size + np.flatnonzero(row)[row.sum() // 2]
        for number, row in enumerate(arrivals)
        if row.any()
    ]
    histories = [_stretches(rounds, lane) for lane in lanes[:_MOST_PATHS]]
    dtype, width = context.dtype, len(start.state) + 1

    def step(state: Tree, index: StepIndex, values: dict[str, Array]) -> tuple[Tree, Array]:
        place = index.lane * _STEPS_AT_ONCE + index.step - values["first"]
        lane, round = rows_at(values["stretches"], place, INT64)
        seed = seed_of_step(stretch_seed(values["key"], lane, round, dtype), index.step)
        new = chain.advance(state, index.step, seed)
        # Beyond its end a path stays where it is, since the model need not work there.
        return np.where(new.score <= values["above"], new.state, state), np.append(
            new.state, new.score
        )

    def parameters(first: int) -> dict[str, np.ndarray]:
        table = np.zeros((_MOST_PATHS, _STEPS_AT_ONCE, 2), INT64)
        for row, history in zip(table, histories, strict=False):
            for time, *address in history:
                row[max(time - first, 0) :] = address
        key = key_for(context.seed, StreamDomain.PILOT)
        return {
            "key": key,
            "first": np.array(first),
            "above": np.array(above, dtype),
            "stretches": table.reshape(-1, 2),
        }

    stepper = Stepper("record paths", context, start.state, parameters(0), step, is_long=None)
    stepper.start(len(histories), start.state)
    is_there = np.zeros(len(histories), bool)
    parts = [
        np.broadcast_to(np.append(start.state, start.score)[:, None], (1, width, len(histories)))
    ]
    for first in range(
        0, min(chain.horizon, _MOST_RECORDED // (width * _MOST_PATHS)), _STEPS_AT_ONCE
    ):
        records = DrawBuffer(width, len(histories), dtype)
        records.reserve(_STEPS_AT_ONCE)
        stepper.advance(range(first, first + _STEPS_AT_ONCE), parameters(first), records=records)
        parts.append(records.whole())
        is_there |= (parts[-1][:, -1] > above).any(axis=0)
        if is_there.all() or context.interrupted:
            break
    paths = np.moveaxis(np.concatenate(parts), -1, 0)[is_there]
    return [path[: np.argmax(path[:, -1] > above) + 1].copy() for path in paths]
