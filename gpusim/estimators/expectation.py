"""Plain Monte Carlo."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..dist.convert import as_distribution
from ..engine import checks
from ..engine.estimate import BinomialInterval, Estimate
from ..engine.job import Job
from ..engine.moments import Term
from ..engine.streams import Stream
from ..engine.summary import Observation, Summary
from .conclusions import Conclusion, in_plain_units, mean_of
from .estimation import estimate_fields, model_of_draws, run_estimator, typical_points
from .integrand import Integrand
from .pile_ups import pile_up_doubts
from .stopping import Stopping


def expectation(
    f: Callable[..., Any],
    inputs: Any,
    *,
    n: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: str = "plain",
    args: Sequence[Any] = (),
    vectorized: bool = False,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Estimate:
    """Estimate the mean of `f(x, *args)` over independent draws of `x`.

    Metropolis and Ulam (1949), "The Monte Carlo method".

    Args:
        f: A NumPy function of one draw. It returns a number or an array; a boolean gives a
            probability, with an exact binomial interval.
        inputs: A distribution, or a list of independent ones, whose draws `f` gets as a vector.
        n: The number of samples (default 1e6). With a tolerance, the most to take (default 1e9).
        rtol: Stop once the standard error is at most `rtol * abs(value)`.
        atol: Stop once the standard error is at most `atol`.
        method: "plain".
        args: Further arguments for `f`, such as data.
        vectorized: Whether `f` takes many draws at once, along a first axis.
        seed, backend, dtype, progress: See `help(gpusim)`.
    """
    job, stopping = Job(seed, backend, dtype, progress), Stopping(n, rtol, atol)
    checks.choice("method", method, ("plain",))
    source = as_distribution("inputs", inputs)
    points = typical_points(job, source)
    integrand = Integrand(
        model_of_draws(job, "f", f, source, points, args, vectorized), points, may_shift=True
    )

    doubts = integrand.doubts + pile_up_doubts(source, points, integrand.function)

    def observe(stream: Stream) -> Observation:
        value, is_invalid = integrand.evaluate(source._draw(stream))
        return Observation({"f": Term(value.astype(job.dtype))}, is_invalid)

    def conclude(summary: Summary) -> Conclusion:
        moments, count = summary.moments["f"], int(summary.count)
        found = in_plain_units(mean_of(moments, count, job.dtype), moments.exponent)
        value = found.value + integrand.offset
        if integrand.is_constant:
            return Conclusion(value, np.zeros_like(value), found.interval, [])
        # Zeros give no scale for what was never drawn, so that of an indicator is assumed.
        stderr = np.where(moments.largest == 0, 1 / count, found.stderr)
        interval = BinomialInterval(count) if integrand.is_indicator else found.interval
        is_settled = found.is_settled and (integrand.is_indicator or np.all(moments.largest > 0))
        return Conclusion(value, stderr, interval, found.doubts + doubts, bool(is_settled))

    found, summary = run_estimator(
        job, source, stopping, observe, conclude, integrand.explain_failure
    )
    job.warn(*found.doubts)
    return Estimate(**estimate_fields(job, found, int(summary.count)))
