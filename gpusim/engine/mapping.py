"""Applying one traced function in each lane, with no state."""

import math
from collections.abc import Callable

import numpy as np

from .. import backends
from ..backends.protocol import Backend
from ..trace import routine
from ..trace.graph import INT64
from ..trace.tracer import Array, as_node
from . import checks
from .job import Job
from .pacing import Pacer
from .staging import compile_routine
from .streams import Purpose, Stream, key_for, key_parameter

# The back end writes a row for each element; this much is turned to a row for each draw at a time.
_CHUNK_BYTES = 2**22


def draw_samples(
    job: Job, draw: Callable[[Stream], Array], indices: range, purpose: Purpose = Purpose.FINAL
) -> np.ndarray:
    """The samples with these indices, which are the very ones that the estimators average.

    After Ctrl-C, those that were finished.
    """
    backend = job.backend
    index = routine.lane() + routine.parameter("first_index", (), INT64)
    node = as_node(draw(Stream.of_sample(key_parameter(), index, job.dtype)))
    row_bytes = node.size * node.dtype.itemsize
    cure = "ask for fewer, or let expectation() average them without storing any"
    checks.fits_in_memory(f"n={len(indices):,} draws", len(indices) * row_bytes, cure)
    kernel = compile_routine(job, routine.Routine("sample", [routine.Store("draws", 0, node)]))
    samples = np.empty((len(indices), node.size), node.dtype)
    key, pacer, done = key_for(job.seed, purpose), Pacer(job), 0
    chunk = max(job.busy_lanes, _CHUNK_BYTES // row_bytes)
    while done < len(indices) and not job.interrupted:
        for part in pacer.lane_ranges(min(chunk, len(indices) - done)):
            host = np.empty((node.size, len(part)), node.dtype)
            staged = backend.stage(host)
            kernel.launch(len(part), {"draws": staged}, {"key": key, "first_index": indices[done]})
            backend.deliver(staged, host)
            samples[done : done + len(part)] = host.T
            done += len(part)
            job.advance(len(part))
    return samples[:done].reshape(done, *node.shape)


def evaluate(
    backend: Backend, function: Callable[[Array], Array], points: np.ndarray
) -> np.ndarray:
    """A traced function's value at each of a few points, in one launch."""
    shape = points.shape[1:]
    node = as_node(function(routine.load("points", 0, shape, points.dtype)))
    kernel = backend.compile(routine.Routine("evaluate", [routine.Store("values", 0, node)]))
    arrays = {
        "points": backend.upload(points.reshape(len(points), math.prod(shape)).T),
        "values": backend.empty(node.size, len(points), node.dtype),
    }
    kernel.launch(len(points), arrays, {})
    return backend.download(arrays["values"]).T.reshape(len(points), *node.shape)


def evaluate_on_host(function: Callable[[Array], Array], points: np.ndarray) -> np.ndarray:
    """Like `evaluate`, without compiling anything."""
    return evaluate(backends.reference(), function, points)
