"""The entry point for Markov chain Monte Carlo."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..engine import checks
from ..engine.estimate import Estimate, StudentInterval, plain
from ..engine.job import Job
from ..engine.log_density import LogDensity
from ..engine.model import Model, describe_point
from ..engine.stepper import MOST_STEPS_PER_LAUNCH, empty_records
from ..engine.streams import MAX_LANES, MAX_STEPS
from ..trace.graph import Shape
from ..trace.tracer import Array
from .chains import Chains, Outcome, log_densities
from .random_walk import RandomWalk
from .run import Run
from .transition import Point
from .verdict import judge, listing

DEFAULT_CHAINS = 1024
_TYPICAL_POINTS = 16
# The state, its sums and their copies, in numbers for each coordinate of each chain.
_WORKING_COPIES = 32


def mcmc(
    logp: Callable[..., Any],
    init: Any,
    *,
    chains: int | None = None,
    draws: int = 1000,
    warmup: int = 1000,
    thin: int = 1,
    method: str = "auto",
    args: Sequence[Any] = (),
    vectorized: bool = False,
    keep: int | None = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Run:
    """Sample the density `exp(logp(x, *args))` with many Markov chains.

    Metropolis, Rosenbluth, Rosenbluth, Teller and Teller (1953); Hastings (1970).

    Args:
        logp: A NumPy function of one point: the log of the density, up to a constant.
        init: Where to start. A number or a vector is one point for all chains. An array with two or
            more axes has a point for each chain along its first axis.
        chains: The number of chains: by default 1,024, or as many as `init` has points.
        draws: The draws from each chain, after warm-up and thinning.
        warmup: The steps in which the sampler is tuned. They give no draws.
        thin: The steps from one draw to the next.
        method: "random_walk", or "auto" to let gpusim choose.
        args: Further arguments for `logp`, such as data.
        vectorized: Whether `logp` takes many points at once, along a first axis.
        keep: The number of chains whose draws are stored: by default all, and 0 for none.
        seed, backend, dtype, progress: See `help(gpusim)`.
    """
    job = Job(seed, backend, dtype, progress)
    checks.choice("method", method, ("auto", "random_walk"))
    warmup = checks.count("warmup", warmup, least=0, most=MAX_STEPS)
    thin = checks.count("thin", thin, most=MOST_STEPS_PER_LAUNCH)
    draws = checks.count("draws", draws, most=MAX_STEPS // thin)
    points, chains = _starting_points(init, chains, job.dtype)
    shape, size = points.shape[1:], points[0].size
    records = _room_for_draws(chains, keep, draws, size, job.dtype)

    typical = _near(points)
    model = Model(
        job, "logp", logp, typical, args, vectorized=bool(checks.flag("vectorized", vectorized))
    )
    density = LogDensity("logp", model.graph, typical)

    def log_density(position: Array) -> Array:
        return density(position.reshape(shape))

    def own_log_density(position: np.ndarray) -> float:
        return model.call(position.reshape(1, *shape)).item()

    sampler = RandomWalk(log_density, size, job.dtype)
    starts = _checked_starts(job, log_density, points, chains, own_log_density)
    outcome = Chains(job, sampler, starts, own_log_density).run(warmup, thin, records)

    last = outcome.positions.T.reshape(chains, *shape)
    names = tuple("x" + (str(list(index)) if index else "") for index in np.ndindex(shape))
    verdict = judge(outcome.segments, names, job.dtype)
    done = 0 if outcome.segments is None else outcome.segments.draws
    evaluations = chains * outcome.steps + len(points)
    doubts = _mishaps(job, outcome, shape, done, evaluations) + verdict.doubts
    if outcome.segments is not None and not verdict.doubts:
        doubts += sampler.doubts(np.hstack(list(outcome.segments.means[:, :-1])))
    job.warn(*doubts, *density.rounding_doubts(_reaching_out(last)))
    common = job.record()
    return Run(
        draws=np.moveaxis(records[:done], -1, 0).reshape(records.shape[-1], done, *shape),
        mean=Estimate(
            value=verdict.mean.reshape(shape),
            stderr=verdict.stderr.reshape(shape),
            n=evaluations,
            _interval=StudentInterval(verdict.degrees_of_freedom),
            **common,
        ),
        std=plain(verdict.std.reshape(shape)),
        ess=plain(verdict.ess.reshape(shape)),
        rhat=plain(verdict.rhat.reshape(shape)),
        acceptance_rate=outcome.acceptance_rate,
        stranded=verdict.stranded,
        restarted=outcome.restarted,
        last=last,
        tuning=sampler.describe_tuning(),
        method="random_walk",
        chains=chains,
        _names=names,
        **common,
    )


def _starting_points(init: Any, chains: Any, dtype: np.dtype) -> tuple[np.ndarray, int]:
    """One point, or one for each chain, along the first axis."""
    points = checks.finite_array("init", init)
    chains = None if chains is None else checks.count("chains", chains, most=MAX_LANES)
    if points.ndim < 2:
        return points[None].astype(dtype), chains or DEFAULT_CHAINS
    if chains is not None and len(points) not in (1, chains):
        raise ValueError(
            f"init has {len(points):,} points along its first axis, but chains={chains:,}; "
            "give one point, or one for each chain"
        )
    return points.astype(dtype), chains or len(points)


def _near(points: np.ndarray) -> np.ndarray:
    """Some starts, and points around them, since a start such as zero hides most mistakes."""
    starts = points[np.arange(4) % len(points)]
    sizes = np.array([1e-3, 0.03, 0.3, 1.0]).reshape(-1, *[1] * (points.ndim - 1))
    moved = starts + sizes * np.random.default_rng(0).standard_normal(starts.shape)
    return np.concatenate([points[:4], moved]).astype(points.dtype)


def _reaching_out(positions: np.ndarray) -> np.ndarray:
    """Some chains' positions, and points just past the outermost, where an overflow may be a
    wall.
    """
    flat = positions.reshape(len(positions), -1)[:, :_TYPICAL_POINTS]
    outermost = positions[np.concatenate([flat.argmin(axis=0), flat.argmax(axis=0)])]
    beyond = outermost + 0.1 * (outermost - np.median(positions, axis=0))
    return np.concatenate([positions[:_TYPICAL_POINTS], beyond])


def _room_for_draws(chains: int, keep: Any, draws: int, size: int, dtype: np.dtype) -> np.ndarray:
    kept = chains if keep is None else checks.count("keep", keep, least=0, most=chains)
    checks.fits_in_memory(
        f"chains={chains:,}", chains * size * 8 * _WORKING_COPIES, "use fewer chains"
    )
    checks.fits_in_memory(
        f"storing {draws:,} draws of {kept:,} chains",
        kept * draws * size * dtype.itemsize,
        "store fewer chains with keep (keep=0 stores none), or take fewer draws with a larger thin",
    )
    return empty_records(draws, size, kept, dtype)


def _checked_starts(
    job: Job,
    log_density: Callable[[Array], Array],
    points: np.ndarray,
    chains: int,
    own_log_density: Callable[[np.ndarray], float],
) -> Point:
    positions = points.reshape(len(points), -1).T
    values = log_densities(job, log_density, positions)
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        own = own_log_density(points[bad[0]])
        own = values[bad[0]] if np.isfinite(own) else own
        which = "every chain" if len(points) == 1 else f"chains {listing(bad.tolist())}"
        raise ValueError(
            f"logp is not finite at init for {which}: it is {own} at "
            f"{describe_point(points[bad[0]])}. Start each chain where the density is positive."
        )
    return Point(
        np.broadcast_to(positions, (len(positions), chains)), np.broadcast_to(values, chains)
    )


def _mishaps(job: Job, outcome: Outcome, shape: Shape, done: int, evaluations: int) -> list[str]:
    found = []
    if job.interrupted:
        when = f"after {done:,} draws" if done else "in warm-up, so there are no draws"
        found.append(f"interrupted {when}; `last` holds each chain's position")
    if outcome.unusable_position is not None:
        found.append(
            f"logp was NaN or +inf at {outcome.unusable:,} of {evaluations:,} proposals, which "
            f"were rejected; one is {describe_point(outcome.unusable_position.reshape(shape))}. "
            "Return -inf where the density is zero."
        )
    return found
