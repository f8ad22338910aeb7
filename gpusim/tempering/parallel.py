"""The entry point for parallel tempering."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from ..chains.options import checked_chains, checked_draws, checked_thin, checked_warmup
from ..chains.posterior import Expect
from ..engine import checks
from ..engine.context import RunContext
from ..engine.resumable import resumable
from ..samplers.kernel import Kernel
from ..samplers.selection import SmoothnessCheck, check_method, kernel_for
from .path import AnnealingPath
from .program import USUAL_TUNING, Warmup, first_ladders, read_temperatures
from .result import TemperedRun, conclude


@resumable("parallel_tempering")
def parallel_tempering(
    loglik: Callable[..., Any],
    prior: Any = None,
    *,
    reference: Any = None,
    chains: int = 256,
    temperatures: Any = None,
    draws: int = 1000,
    warmup: int | None = None,
    thin: int = 1,
    method: str | Kernel = "auto",
    args: Sequence[Any] = (),
    vectorized: bool = False,
    keep: int | None = None,
    expect: Callable[..., Any] | None = None,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> TemperedRun:
    """Sample a posterior that may have many modes, and estimate its evidence.

    Each chain is a ladder of replicas, which sample the prior times the likelihood to the power
    1 / temperature and swap with their neighbours. Syed, Bouchard-Côté, Deligiannidis and Doucet
    (2022), "Non-reversible parallel tempering: a scalable highly parallel MCMC scheme".

    Args:
        loglik: A NumPy function of one point: the log of the likelihood, with its constants if the
            evidence matters. With `reference`, it is the log of the whole density.
        prior: A distribution, a list of independent ones, or a dict of those by name.
        reference: In place of `prior`, and in its forms: a distribution that covers the density.
        chains: The number of independent ladders.
        temperatures: How many rungs to space for equal swap rates: by default 16, and more if they
            are needed. A list from 1 upwards is used as it is, with infinity added for the prior.
        draws: The draws from each ladder's coldest rung, after warm-up and thinning.
        warmup: The sweeps before the first draw. By default it goes on until the ladders stop
            drifting and their replicas have been to the prior, or to about 20,000 with 16 rungs.
        thin: The sweeps from one draw to the next. The evidence uses every sweep.
        method: The local step, as for `mcmc`. It is tuned for each rung.
        args: Further arguments for `loglik`, such as data.
        vectorized: Whether `loglik` takes many points at once, along a first axis.
        keep: The number of ladders whose draws are stored: by default all, and 0 for none.
        expect: A function of one point, whose mean over every draw becomes `Run.expected`.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    job = RunContext(seed, backend, dtype, progress, checkpoint, client)
    if (prior is None) == (reference is None):
        raise TypeError(
            "give either prior, with a log-likelihood, or reference, with a whole log-density; an "
            "improper prior has no evidence, and needs the second form"
        )
    check_method(method)
    if isinstance(method, Kernel) and not method._follows_any_target:
        raise ValueError(
            "method draws from Gibbs conditionals, which hold only at temperature 1; use kernels "
            "that read the density"
        )
    chains, keep = checked_chains(chains, keep)
    thin = checked_thin(thin)
    warmup = None if warmup is None else checked_warmup(warmup)
    ladder = read_temperatures(temperatures, job.dtype)
    planned = USUAL_TUNING if warmup is None else warmup
    path = AnnealingPath(
        job,
        loglik,
        prior if reference is None else reference,
        args,
        chains=chains,
        is_reference=reference is not None,
        vectorized=checks.flag("vectorized", vectorized),
    )
    space = path.space
    draws = checked_draws(job, draws, None, thin, keep, space.size)
    job.check_offset("loglik", path.density.offset)
    watched = None if expect is None else Expect(space, job, expect, path.typical)

    is_cheap, review = job.route != "python", None
    kernel = kernel_for(method, space, planned, path.has_gradient, is_cheap)
    if method == "auto" and kernel._differentiates:
        review = SmoothnessCheck(space, path.slopes_at, is_cheap)
    ladders = first_ladders(job, path, watched, kernel, ladder, chains)
    warming = Warmup(
        job, path, ladders, review, respaces=isinstance(ladder, int), grows=temperatures is None
    )
    shape = None if watched is None else watched.shape

    def so_far(job: RunContext) -> TemperedRun:
        return conclude(job, path, ladders, ladders.so_far(thin, keep), warming, shape)

    def state() -> tuple[int, dict]:
        return chains * (warming.sweeps + ladders.sweeps), warming.saved()

    with (
        job.running(chains * (planned + draws * thin), "sweeps"),
        job.showing(lambda _: so_far(job.aside())),
        job.stage("ladders", state) as saved,
    ):
        if saved is not None:
            warming.restore(saved)
        warming.run(warmup, draws * thin)
        ladders.sample(draws, thin, keep)
    return so_far(job)
