"""`minimize` looks for the least value of a function, by simulated annealing."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..engine import checks
from ..engine.context import RunContext
from ..engine.fallback import falling_back
from ..engine.lane_map import draw_samples
from ..engine.numerics import LogDensity
from ..engine.random import MAX_LANES, MAX_STEPS, StreamDomain
from ..samplers.space import model_on
from .cooling import Stall, read_schedule
from .moves import BoxMove, Move, Rearrangement, UserMove, read_domain
from .search import AnnealingChains, AnnealingSearch, Minimum

_USUAL_STARTS, _STARTS_IN_PYTHON = 2048, 16
_STEPS_PER_COORDINATE, _FEWEST_STEPS = 10, 32
_TYPICAL_POINTS = 8
# The state and its copies, in numbers for each coordinate of each start.
_WORKING_COPIES = 24


@falling_back
def minimize(
    f: Callable[..., Any],
    bounds: Any = None,
    *,
    init: Any = None,
    move: Callable[..., Any] | str | None = None,
    discrete: Any = None,
    starts: int | None = None,
    temperature: float | None = None,
    cooling: Any = 0.9,
    stages: int | None = None,
    steps: int | None = None,
    patience: int | None = 10,
    tolerance: float | None = None,
    args: Sequence[Any] = (),
    vectorized: bool = False,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Minimum:
    """Look for the least value of `f(x, *args)`, by cooling many independent starts.

    Kirkpatrick, Gelatt and Vecchi (1983), "Optimization by simulated annealing".

    Args:
        f: A NumPy function of one state. It may return inf at a state that is not allowed.
        bounds: A (low, high) pair for each coordinate, or a dict of those by name. The ends are
            allowed. With `move` they are optional, and a move past them is refused.
        init: A state for all the starts, or one for each, as for `mcmc`. By default they are
            spread over the box at random.
        move: A function of `(x, random)` that returns a state near `x`; or "swap" or "reverse",
            which rearrange a vector. By default the moves suit a box.
        discrete: True if all coordinates are whole numbers, or the names or indices of those that
            are. By default none is, or with `move`, those that `init` gives as integers.
        starts: How many: by default 2,048, or 16 if `f` or `move` runs as plain Python, or as many
            as `init` has states.
        temperature: The first. By default a pilot run finds one that accepts 80% of uphill moves.
        cooling: The ratio of each temperature to the last; or a function from a stage's number,
            from 0, to its temperature as a multiple of the first; or a list of the temperatures.
        stages: The most temperatures to pass through: by default enough to fall far below the
            tolerance, or 1,000 with a function.
        steps: The moves of each start at each temperature: by default 10 for each coordinate, and
            at least 32.
        patience: Stop after this many stages in which the best value, and the present values of
            nine in ten starts, have not changed. With None, all the stages are run.
        tolerance: A change in `f` that counts as none: by default 1e-8, or less if its changes are
            all small.
        args: Further arguments for `f`, such as data.
        vectorized: Whether `f` takes many states at once, along a first axis.
        client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context = RunContext(seed, backend, dtype, progress, client=client)
    if not (move is None or callable(move) or isinstance(move, str)):
        raise TypeError(
            f"move must be a function of (x, random), 'swap' or 'reverse', not {move!r}"
        )
    space, points = read_domain(bounds, init, discrete, move is not None, context.dtype)
    schedule = read_schedule(temperature, cooling, stages)
    stall = Stall(patience, tolerance, context.dtype)
    steps = max(_FEWEST_STEPS, _STEPS_PER_COORDINATE * space.size) if steps is None else steps
    steps = checks.count("steps", steps, most=MAX_STEPS // schedule.stages)

    # 1. Choose the move, and trace `f` with it.
    mover: Move
    if move is None:
        mover = box = BoxMove(space.bounds, context.dtype)
        host = context.on_host()
        typical = draw_samples(host, box.draw, range(_TYPICAL_POINTS), StreamDomain.WARMUP)
    else:
        assert points is not None
        if isinstance(move, str):
            mover = Rearrangement(move, space)
        else:
            mover = UserMove(context, move, space, points[0])
        typical = points[:_TYPICAL_POINTS].astype(context.dtype)
    model = model_on(space, context, "f", f, typical, args, checks.flag("vectorized", vectorized))
    objective = LogDensity("f", model.graph, typical.reshape(-1, *space.shape))

    # 2. Put a start in each lane.
    count = _read_starts(starts, points, context.route)
    needed = count * space.size * 8 * _WORKING_COPIES
    checks.fits_in_memory(f"starts={count:,}", needed, "use fewer starts")
    if points is None:
        points = draw_samples(context.on_host(), box.draw, range(count), StreamDomain.WARMUP)
    own_bounds = None if move is None else space.bounds
    first = np.broadcast_to(points.astype(context.dtype), (count, space.size))
    chains = AnnealingChains(
        context, lambda x: objective(x.reshape(space.shape)), mover, own_bounds, first
    )

    # 3. Cool them stage by stage, until the schedule ends or the search stalls.
    search = AnnealingSearch(context, space, model, chains, stall)
    search.run(schedule, steps)
    return search.result(objective.offset)


def _read_starts(starts: Any, points: np.ndarray | None, route: str) -> int:
    count = 1 if points is None else len(points)
    if starts is None:
        return count if count > 1 else _STARTS_IN_PYTHON if route == "python" else _USUAL_STARTS
    starts = checks.count("starts", starts, most=MAX_LANES)
    if count not in (1, starts):
        raise ValueError(
            f"init has {count:,} states along its first axis, but starts={starts:,}; give one "
            "state, or one for each start"
        )
    return starts
