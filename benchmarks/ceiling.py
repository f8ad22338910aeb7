"""Philox with nothing else to do, which bounds any kernel that needs its words."""

from functools import partial

import numpy as np

from gpusim import backends
from gpusim.compiler.frontend.control_flow import counted_loop
from gpusim.compiler.frontend.tracer import Array
from gpusim.compiler.ir.routine import argument
from gpusim.engine.lane_map import evaluate
from gpusim.engine.random import Stream, StreamDomain, key_for
from harness import Contender

CEILING = "Philox alone"
_LANES, _TRIPS, _WORDS_A_TRIP = 4096, 2**15, 12


def _mixed(lane: Array) -> Array:
    key = argument(key_for(1, StreamDomain.FINAL))

    def more(trip: Array, mixed: Array) -> Array:
        for word in Stream(key, lane, trip.astype(np.int64), np.dtype(float)).words(_WORDS_A_TRIP):
            mixed = mixed ^ word
        return mixed

    return counted_loop(argument(np.int32(_TRIPS)), more, np.uint32(0))


def _mean_word(exact: float) -> float:
    """Scaled to pass the check that the other contenders' answers must."""
    words = evaluate(backends.select("cpu"), _mixed, np.arange(_LANES))
    return exact if abs(words.mean() / 2**31 - 1) < 0.05 else np.nan


def ceiling(words: float, exact: float) -> Contender:
    """For work that takes this many words a unit."""
    return Contender(CEILING, _LANES * _TRIPS * _WORDS_A_TRIP / words, partial(_mean_word, exact))
