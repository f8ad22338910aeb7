"""`path_expectation` estimates the mean of a function of one whole path."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..engine import checks
from ..engine.context import RunContext
from ..engine.phases import resumable
from ..engine.results.estimate import Estimate
from ..estimators.derivatives.models import requests_of
from ..estimators.derivatives.settings import ModelWithArguments
from ..estimators.driver import Stopping
from ..estimators.reduction.options import ReductionPlan
from .levels import Level, Multilevel, PathEstimate, measured_bias, no_bias
from .problem import UNRESOLVED, PathProblem
from .process import Process, checked_process
from .time_stepping import TimeGrid

_MULTILEVEL = "multilevel"
# A pair of paths for each of the two halvings costs nine plain paths. So a bias that nobody asked
# for at most doubles a long run.
_PATHS_FOR_EACH_PAIR = 9
_AFFORDABLE_PAIRS = 2**13


@resumable("path_expectation")
def path_expectation(
    payoff: Callable[..., Any],
    process: Process,
    times: Any,
    *,
    n: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: Any = "plain",
    controls: Any = None,
    drift_change: Any = None,
    substeps: int = 1,
    continuous: bool = False,
    bias: bool | None = None,
    construction: str = "auto",
    derivatives: Any = None,
    args: Sequence[Any] = (),
    vectorized: bool = False,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> PathEstimate:
    """Estimate the mean of `payoff(path, *args)` over paths of a process, storing none of them.

    Boyle (1977), "Options: a Monte Carlo approach". A payoff that only reduces along time is folded
    into the time loop. A path that blows up raises an error that gives its time.

    Args:
        payoff: A NumPy function of one path, of shape `(len(times), *process.shape)`. It returns a
            number, a boolean or an array.
        process: An object from `gpusim.processes`.
        times: Increasing times. A path starts at time 0, which need not be among them.
        n, rtol, atol: As for `expectation`.
        method: As for `expectation`, or "multilevel", which halves the steps until the bias and the
            standard error together meet the tolerance.
        controls: As for `expectation`, with functions of the path.
        drift_change: Add this drift to each Brownian motion, and weight each path by its likelihood
            ratio. It is a number, one for each motion, or a function of `(x, t)` that gives those.
        substeps: How many equal steps to take from each time to the next.
        continuous: Whether `times` only stands in for continuous time. The bias then includes the
            grid's own, and `payoff` is also given paths on finer grids.
        bias: Whether to estimate the time-step bias. With None, less is spent on it, and a warning
            says if it is plainly larger than the sampling error.
        construction: How the noise is built: "increments", "bridge" or "pca". "auto" takes the
            bridge for a `method` that places its points, such as "sobol", and else increments.
        derivatives: As for `expectation`, with paths such as "process.x0" or "args.0". They are
            those of the mean at these steps, and cannot be had from a multilevel run.
        args: Further arguments, such as data, for `payoff` and for any control or conditional.
        vectorized: Whether those functions take many paths at once, along a first axis.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context = RunContext(seed, backend, dtype, progress, checkpoint, client)
    grid = TimeGrid.of(times, substeps)
    bias, plan = checks.optional_flag("bias", bias), _plan(method, controls, bias)
    stopping = Stopping(n, rtol, atol, (plan or ReductionPlan.of("plain")).usual_count)
    if checks.flag("continuous", continuous) and grid.substeps > 1:
        raise ValueError("with continuous=True, give more times in place of substeps")
    if (requests := requests_of(context, derivatives)) and plan is None:
        raise ValueError(
            'method="multilevel" gives no derivatives; choose the steps, and another method'
        )

    # 1. Trace the payoff with the time loop, as a function of one whole path.
    problem = PathProblem(
        context,
        checked_process(process),
        grid,
        construction=construction,
        drift_change=drift_change,
        is_continuous=bool(continuous),
        model=ModelWithArguments(payoff, args),
        vectorized=vectorized,
        may_refine=plan is None,
    )

    # 2. Sum corrections over ever finer steps, or average at these steps and measure the bias.
    if plan is None:
        return Multilevel(problem, payoff, stopping).run()
    return _at_one_level(problem, payoff, plan, stopping, bias, requests)


def _plan(method: Any, controls: Any, bias: Any) -> ReductionPlan | None:
    """Return the plan for reducing variance, or None for a multilevel run."""
    names = list(method) if isinstance(method, list | tuple) else [method]
    if not any(isinstance(name, str) and name == _MULTILEVEL for name in names):
        try:
            return ReductionPlan.of(method, controls)
        except ValueError as error:
            raise ValueError(
                str(error).replace("'plain'", f"'plain', {_MULTILEVEL!r}", 1)
            ) from None
    if len(names) > 1 or not ReductionPlan.of("plain", controls).is_plain:
        raise ValueError('method="multilevel" cannot be combined with another, or with controls')
    if bias is not None and not bias:
        raise ValueError('method="multilevel" must estimate the bias; leave out bias=False')
    return None


def _at_one_level(
    problem: PathProblem,
    payoff: Any,
    plan: ReductionPlan,
    stopping: Stopping,
    wants_bias: bool | None,
    requests: dict[Any, tuple[str, ...]],
) -> PathEstimate:
    context, mean = problem.context, problem.mean
    integrand = mean.integrand("payoff", payoff)
    is_measured = wants_bias is not False and not problem.is_exact
    # Traced first, so that a payoff that cannot take finer grids wastes no run.
    corrections = [Level.of_correction(problem, payoff, level) for level in (1, 2) if is_measured]
    derivatives = mean.derivatives(integrand, problem, requests, plan)
    fields: dict[str, Any]
    with context.running(0, "samples"):
        # Only the reduced mean looks at the tails of what it averages, as weights need.
        if plan.is_plain and not problem.is_weighted:
            fields = mean.plain(integrand, stopping, derivatives) | {"gain": 1.0, "gains": {}}
        else:
            fields = mean.reduced(integrand, stopping, plan, derivatives)
        bias = no_bias(context, fields["value"]) if problem.is_exact else None
        if is_measured:
            count = fields["n"]
            usual = max(count // _PATHS_FOR_EACH_PAIR, min(count, _AFFORDABLE_PAIRS))
            pairs = count if wants_bias else usual
            with context.monitor.showing(lambda _: fields["_history"]):
                bias = measured_bias(context, corrections, pairs, fields["stderr"])
    if is_measured and bias is None:
        context.warn("interrupted", "interrupted before the time-step bias was estimated")
    elif is_measured and not problem.resolves(len(corrections)):
        context.warn_of(UNRESOLVED)
    elif wants_bias is None and bias is not None and _is_beyond(bias, fields["stderr"]):
        context.warn(
            "time_step_bias",
            f"the time-step bias, {bias}, is larger than the sampling error, which alone sets "
            'stderr and ci(); take smaller steps, use method="multilevel", or pass bias=True and '
            "allow for the result's bias",
        )
    return PathEstimate(**fields | context.record(), bias=bias)


def _is_beyond(bias: Estimate, stderr: Any) -> bool:
    return bool(np.any(np.abs(bias.value) - 2 * bias.stderr > 2 * stderr))
