"""Many derivatives are averaged in a pass of their own, and their errors come from batch means.

To keep the moments of hundreds of terms at every sample would cost more than to work them out.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from ...compiler import INT32, INT64, Array, Tree, argument, counted_loop, map_leaves
from ...engine.accumulators import Term
from ...engine.averaging import Average, SamplingSchedule
from ...engine.block_tree import Observation, Summary
from ...engine.context import RunContext
from ...engine.random import Stream, key_parameter

# From so many terms, a pass of their own is the quicker.
FEWEST_FOR_BATCHES = 48
_LARGEST_BATCH, _FEWEST_BATCHES = 32, 4096


def batch_means(
    context: RunContext, terms_of: Callable[[Stream], dict[str, Array]], count: int
) -> Summary | None:
    """Return the moments of means over the run's first `count` samples, or None after Ctrl-C.

    The few samples that do not fill a last batch are left out.
    """
    size = min(max(count // _FEWEST_BATCHES, 1), _LARGEST_BATCH)

    def observe(stream: Stream) -> Observation:
        trips = argument(size, INT32)

        def add(number: Array, sums: Tree) -> Tree:
            index = stream.sample_index * trips + number.astype(INT64)
            terms = terms_of(Stream.of_sample(key_parameter(), index, stream.dtype))
            return map_leaves(np.add, sums, terms)

        zeros = map_leaves(lambda term: np.zeros(term.shape), terms_of(stream))
        sums = counted_loop(trips, add, zeros)
        return Observation({name: Term(total / trips) for name, total in sums.items()}, np.False_)

    return further_pass(context, observe, SamplingSchedule(count // size), "batches", size)


def further_pass(
    context: RunContext,
    observe: Callable[[Stream], Observation],
    schedule: SamplingSchedule,
    *label: Any,
) -> Summary | None:
    """Return the moments in each replicate, or None after Ctrl-C, which must not lose the value."""
    with context.phases.labelled(*label), contextlib.suppress(KeyboardInterrupt):
        summary = None if context.interrupted else Average(context, observe, schedule).run()
        return None if context.interrupted else summary
    context.monitor.interrupted = True
    return None
