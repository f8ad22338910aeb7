"""Stored draws, with axes (draw, coordinate, chain), give expectations and predictions."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import INT64, Array, Tree, adapt
from ..diagnostics.batch_moments import BatchMoments, batch_lengths
from ..dist.convert import as_distribution
from ..engine import checks
from ..engine.context import RunContext
from ..engine.lane_map import RowMap
from ..engine.random import Stream, StreamDomain, key_for, key_parameter
from ..engine.results.intervals import StudentInterval
from ..samplers.random import Random
from ..samplers.space import Space, labels_of, model_on
from ..samplers.user_proposals import checked_function, trace_user_code
from ..version import __version__
from .convergence import check_convergence

_CHUNK_ELEMENTS = 2**21


def _rows(records: np.ndarray) -> np.ndarray:
    return records.transpose(0, 2, 1).reshape(-1, records.shape[1])


def _chunks(context: RunContext, records: np.ndarray, width: int, draws: range) -> Iterator[range]:
    step = max(1, _CHUNK_ELEMENTS // (records.shape[2] * max(width, records.shape[1])))
    for start in range(0, len(draws), step):
        yield draws[start : start + step]
        if context.interrupted:
            raise KeyboardInterrupt
        context.monitor.advance(len(draws[start : start + step]) * records.shape[2])


def average_over_draws(
    context: RunContext,
    space: Space,
    records: np.ndarray,
    f: Callable[..., Any],
    args: Sequence[Any],
) -> tuple[dict[str, Any], list[CodedWarning]]:
    """Return the fields of an `Estimate` but for the context's record, and its warnings."""
    draws, size, chains = records.shape
    typical = _rows(records[np.linspace(0, draws - 1, 8).astype(int), :, :1])
    model = model_on(space, context, "f", f, typical, args)
    shape, width = model.graph.result.shape, model.graph.result.size

    def of_row(row: Array, _: Array) -> Array:
        return model.graph(row.reshape(space.shape)).astype(float).ravel()

    # In float64 whatever the draws are, since rounding in `f` would go unseen.
    evaluate = RowMap("posterior_mean", context, of_row, size, np.dtype(float))

    def moments(chunk: range) -> BatchMoments:
        rows = _rows(records[chunk.start : chunk.stop])
        values = evaluate(rows)
        if not context.interrupted and not (is_finite := np.isfinite(values).all(axis=0)).all():
            bad = rows[is_finite.argmin()]
            own = model.value_at_failure(bad.reshape(space.shape))
            raise ValueError(
                f"f must be finite at every draw, and is {own} at {space.describe(bad)}"
            )
        values = values.reshape(width, len(chunk), chains)
        means = values[:, 0] + (values - values[:, :1]).mean(axis=1)
        squares = np.sum((values - means[:, None]) ** 2, axis=1)
        return BatchMoments(np.array([len(chunk)]), means[None], squares[None])

    parts, ends = [], np.cumsum([0, *batch_lengths(chains, draws)]).tolist()
    with context.running(draws * chains, "draws"):
        for part in map(range, ends, ends[1:]):
            chunks = map(moments, _chunks(context, records, width, part))
            whole = next(chunks)
            for chunk in chunks:
                whole = whole.merge(chunk).regrouped(1)
            parts.append(whole)
    batches = BatchMoments.concatenated(parts)
    convergence = check_convergence(batches, tuple(labels_of("f", shape)), np.dtype(float))
    mean, stderr = convergence.mean.reshape(shape), convergence.stderr.reshape(shape)
    interval = StudentInterval(convergence.degrees_of_freedom)
    fields = {"value": mean, "stderr": stderr, "n": draws * chains, "_interval": interval}
    return fields, convergence.warnings


def predictions(
    context: RunContext,
    space: Space,
    records: np.ndarray,
    f: Callable[..., Any],
    args: Sequence[Any],
) -> Any:
    """Return a draw from the distribution `f(x, *args)` at each x, with (chain, draw) in front."""
    checked_function("f", f)
    args = checks.further_arguments(args)
    (draws, size, chains), is_discrete = records.shape, {}

    def draw(x: Any, random: Random) -> Tree:
        returned = adapt(f)(x, *map(adapt, args))
        named = returned if isinstance(returned, Mapping) else {None: returned}
        laws = {name: as_distribution("what f gives", each) for name, each in named.items()}
        is_discrete.update({name: law.is_discrete for name, law in laws.items()})
        return {name: random.draw(law) for name, law in laws.items()}

    def of_row(row: Array, number: Array) -> Tree:
        random = Random(Stream.of_sample(key_parameter(), number, context.dtype))
        return trace_user_code("f", draw, space.unpack(row), random)

    evaluate = RowMap("predict", context, of_row, size, context.dtype)
    width = sum(evaluate.layout.rows.values())
    what = f"{draws:,} predictions for each of {chains:,} chains"
    checks.fits_in_memory(what, 8 * width * draws * chains, "ask for fewer with draws")
    predicted = {
        name: np.empty((chains, draws, *field.shape), INT64 if is_discrete[name] else context.dtype)
        for name, field in evaluate.layout.fields.items()
    }
    key = key_for(context.seed, StreamDomain.RESAMPLING)
    with context.running(draws * chains, "draws"):
        for chunk in _chunks(context, records, width, range(draws)):
            rows = _rows(records[chunk.start : chunk.stop])
            for name, values in evaluate(rows, chunk.start * chains, key=key).items():
                is_bad = np.isnan(values).reshape(-1, len(rows)).any(axis=0)
                if is_bad.any() and not context.interrupted:
                    where = space.describe(rows[is_bad.argmax()])
                    raise ValueError(f"f gives a distribution with invalid parameters at {where}")
                values = values.reshape(*values.shape[:-1], len(chunk), chains)
                predicted[name][:, chunk.start : chunk.stop] = np.moveaxis(values, (-1, -2), (0, 1))
    return predicted.get(None, predicted)


_SAMPLE_AXES = ("chain", "draw")


def to_arviz(posterior: Mapping[str, np.ndarray], sample_stats: Mapping[str, np.ndarray]) -> Any:
    """Return an `InferenceData` under ArviZ 0.x, or a `DataTree` under 1.x.

    Every array has axes (chain, draw, ...).
    """
    if not posterior or any(np.size(draws) == 0 for draws in posterior.values()):
        raise ValueError("there are no stored draws to give to ArviZ; run again with a larger keep")
    if taken := [name for name in posterior if name in _SAMPLE_AXES]:
        raise ValueError(f"ArviZ keeps the name {taken[0]!r} for an axis; rename that parameter")
    try:
        import arviz
    except ModuleNotFoundError as error:
        if error.name != "arviz":
            raise
        raise ImportError(
            "to_arviz needs ArviZ; install gpusim with its `arviz` extra, or `pip install arviz`"
        ) from None
    groups: dict[str, Any] = {"posterior": dict(posterior)}
    if sample_stats:
        groups["sample_stats"] = dict(sample_stats)
    with warnings.catch_warnings():
        # ArviZ takes that for a sign that the axes were swapped.
        warnings.filterwarnings("ignore", "More chains|Found chain dimension", UserWarning)
        if arviz.__version__.startswith("0."):
            data = arviz.from_dict(**groups)
        else:
            # It would otherwise name the axes by the user's own settings.
            data = arviz.from_dict(groups, sample_dims=list(_SAMPLE_AXES))
    for group in groups:
        data[group].attrs.update(inference_library="gpusim", inference_library_version=__version__)
    return data
