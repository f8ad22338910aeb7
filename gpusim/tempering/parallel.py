"""`parallel_tempering` samples a density with several modes, and estimates its evidence."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from ..chains.driver import run_chains
from ..chains.options import USUAL_DRAWS, ChainOptions, StoppingRule, checked_draws, checked_warmup
from ..chains.posterior import Expect, kernels_for
from ..chains.program import ChainState, LaneState
from ..engine import checks
from ..engine.context import RunContext
from ..engine.phases import resumable
from ..samplers.kernel import Kernel, traits_of
from ..samplers.schedule import SCHEDULE
from ..samplers.selection import check_method
from .path import AnnealingPath
from .program import USUAL_TUNING, TemperingProgram, initial_ladders, read_temperatures
from .result import TemperedRun
from .sweep import TemperingState


@resumable("parallel_tempering")
def parallel_tempering(
    loglik: Callable[..., Any],
    prior: Any = None,
    *,
    reference: Any = None,
    chains: int = 256,
    temperatures: Any = None,
    draws: int = USUAL_DRAWS,
    warmup: int | None = None,
    thin: int = 1,
    method: str | Kernel = "auto",
    args: Sequence[Any] = (),
    vectorized: bool = False,
    keep: int | None = None,
    expect: Callable[..., Any] | None = None,
    target_ess: float | None = None,
    target_rhat: float | None = None,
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
        draws: The draws from each ladder's coldest rung, after warm-up and thinning. With a target
            it is the most to take, as for `mcmc`.
        warmup: The sweeps before the first draw. By default it goes on until the ladders stop
            drifting and their replicas have been to the prior, or to about 20,000 with 16 rungs.
        thin: The sweeps from one draw to the next. The evidence uses every sweep.
        method: The local step, as for `mcmc`. It is tuned for each rung.
        args: Further arguments for `loglik`, such as data.
        vectorized: Whether `loglik` takes many points at once, along a first axis.
        keep: The number of ladders whose draws are stored: by default all, and 0 for none.
        expect: A function of one point, whose mean over every draw becomes `Run.expected`.
        target_ess, target_rhat: As for `mcmc`, for the draws of the coldest rung.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context = RunContext(seed, backend, dtype, progress, checkpoint, client)
    if (prior is None) == (reference is None):
        raise TypeError(
            "give either prior, with a log-likelihood, or reference, with a whole log-density; an "
            "improper prior has no evidence, and needs the second form"
        )
    check_method(method)
    if isinstance(method, Kernel) and not traits_of(method).follows_any_target:
        raise ValueError(
            "method draws from Gibbs conditionals, which hold only at temperature 1; use kernels "
            "that read the density"
        )
    options = ChainOptions.of(chains, keep, thin)
    warmup = None if warmup is None else checked_warmup(warmup)
    rule = StoppingRule.of(target_ess, target_rhat)
    rungs = read_temperatures(temperatures, context.dtype)

    # 1. Trace the densities that lead from the prior to the posterior.
    path = AnnealingPath(
        context,
        loglik,
        prior if reference is None else reference,
        args,
        chains=options.chains,
        is_reference=reference is not None,
        vectorized=checks.flag("vectorized", vectorized),
    )
    draws = checked_draws(context, draws, rule, options, path.space.size)
    expected = None if expect is None else Expect(path.space, context, expect, path.typical)

    # 2. Choose the kernel that every rung takes.
    planned = USUAL_TUNING if warmup is None else warmup
    kernels = kernels_for(context, method, path.space, planned, path)

    # 3. Start every ladder from draws of the prior.
    replicas, betas, tunings, evaluations = initial_ladders(
        path, kernels.first, rungs, options.chains
    )
    growth = list(SCHEDULE.ladder_growth) if temperatures is None else []
    host = TemperingState(betas, tunings, growth, kernels.smoothness_check(path.space.size))
    start = ChainState(LaneState(replicas), host, Counter(evaluations=evaluations))

    # 4. Tune the kernels and the ladder, let them settle, draw, and estimate the evidence.
    program = TemperingProgram(
        path, kernels, expected, options, warmup, context.dtype, respaces=isinstance(rungs, int)
    )
    return run_chains(context, program, start, draws, rule)
