"""A loss that takes whole values has its whole distribution found by Fourier inversion.

Given the factors, defaults are independent, so the loss's characteristic function is a product. It
is averaged over the factors and inverted by one FFT: Merino and Nyfeler (2002), "Calculating
portfolio loss", Risk 15.
"""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..compiler import INT32, Array, argument, counted_loop, fma, rows_at
from ..dist.base import KernelView
from ..engine import checks
from ..engine.accumulators import Term
from ..engine.averaging import Average
from ..engine.block_tree import Observation
from ..engine.context import RunContext
from ..engine.lane_map import evaluate_on_host
from ..engine.numerics import one_thread
from ..engine.phases import resumable
from ..engine.random import Stream
from ..engine.results.estimate import Estimate
from ..engine.results.formatting import MOST_ROWS_IN_HTML, Report, ReportRows, with_error
from ..engine.results.intervals import StudentInterval
from ..engine.results.result import Result
from ..estimators.driver import why_no_scores
from ..estimators.reduction.quasi_random import SobolDesign
from .portfolio import Portfolio, checked_portfolio

_SHOWN_TAILS = (0.5, 0.1, 0.05, 0.01, 1e-3, 1e-4, 1e-5, 1e-6)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LossDistribution(Result):
    """This holds the probability of each loss that a portfolio can have.

    Attributes:
        losses: The multiples of the exposures' greatest common divisor, from 0 to their total.
        pmf: An `Estimate` of P(loss == losses).
        tail: An `Estimate` of P(loss > losses).
        warnings, seed, backend, route, interrupted: The record of the run.
    """

    losses: np.ndarray
    pmf: Estimate
    tail: Estimate

    def _facts(self) -> str:
        mean = self.losses @ self.pmf.value
        return f"{len(self.losses):,} losses up to {self.losses[-1]:,}, mean {mean:.4g}"

    def _report(self) -> Report:
        losses, tail = self.losses, self.tail
        places, remarks = np.arange(len(losses)), []
        if len(losses) > MOST_ROWS_IN_HTML:
            # Where the tail is within its error of zero, the loss that passes a share is noise.
            firsts = [int(np.argmax(tail.value <= share)) for share in _SHOWN_TAILS]
            places = np.unique([0, *(at for at in firsts if tail.value[at] > tail.stderr[at])])
            remarks.append(f"{len(places)} of the losses, at round probabilities of a larger one.")

        def row(number: int) -> list[str]:
            at = places[number]
            figures = (with_error(each.value[at], each.stderr[at]) for each in (self.pmf, tail))
            return [f"{losses[at]:,}", *figures]

        header = ["loss", "P(this loss)", "P(a larger loss)"]
        return Report(self._facts(), ReportRows(header, len(places), row), remarks)


_SCRAMBLINGS = 32
_FREQUENCIES_AT_ONCE = 128
# Several obligors a pass, since the product is too long for registers.
_OBLIGORS_AT_ONCE = 8
_MOST_LOSSES = 2**22
# In an end that fewer scenarios than this stand for, the scramblings may all have missed the same.
_FEWEST_TO_RESOLVE = 30


@resumable("credit.loss_distribution")
def loss_distribution(
    portfolio: Portfolio,
    *,
    n: int = 2**13,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> LossDistribution:
    """Estimate the probability of every loss, for exposures that are whole numbers.

    Only the factors are drawn, as scrambled Sobol points. The work goes as `n` times the obligors
    times the total exposure. For tails under about `1 / n`, use `tail_probability`.

    Args:
        portfolio: A `Portfolio`.
        n: The number of scenarios for the factors; a power of two is best.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context = RunContext(seed, backend, dtype, progress, checkpoint, client)
    portfolio = checked_portfolio(portfolio)
    units, step = _in_whole_units(portfolio.exposures)
    if reason := why_no_scores(portfolio.factors):
        raise ValueError(f"{reason}, which the factors need")

    # 1. Average the characteristic function over Sobol points of the factors.
    dimension = KernelView(portfolio.factors).score_count
    design = SobolDesign(context, dimension, checks.count("n", n), _SCRAMBLINGS)
    size, count, parts = int(units.sum()) + 1, design.schedule.budget, []
    rotation = _principal_rotation(portfolio)
    starts = range(0, size // 2 + 1, _FREQUENCIES_AT_ONCE)
    with context.running(len(starts) * count, "samples"):
        for start in starts:
            parts.append(_averaged(context, portfolio, design, rotation, units, start))
            # A part of the frequencies is no distribution at all.
            if context.interrupted:
                raise KeyboardInterrupt

    # 2. Invert each scrambling's average, and take the errors from their spread.
    masses = np.fft.irfft(np.hstack(parts)[:, : size // 2 + 1], size)
    tails = np.cumsum(masses[:, :0:-1], axis=1)[:, ::-1]
    tails = np.pad(tails, ((0, 0), (0, 1)))
    rounding = math.sqrt(len(portfolio)) * 8 * float(np.finfo(context.dtype).eps)
    unseen = 1 / count if portfolio.loadings.any() else 0
    above = tails.mean(axis=0)
    is_end = np.minimum(above + masses.mean(axis=0), 1 - above) < _FEWEST_TO_RESOLVE / count
    # Where a factor jumps, they may all miss one sliver alike, whatever the loss.
    may_miss = is_end | KernelView(portfolio.factors).has_jumps

    def estimate(replicates: np.ndarray) -> Estimate:
        spread = replicates.std(axis=0, ddof=1) / math.sqrt(_SCRAMBLINGS)
        mean = np.clip(replicates.mean(axis=0), 0, 1)
        error = np.maximum(spread, rounding + unseen * may_miss)
        interval = StudentInterval(_SCRAMBLINGS - 1, 0.0)
        return Estimate(value=mean, stderr=error, n=count, _interval=interval, **context.record())

    losses = step * np.arange(size)
    record = context.record()
    return LossDistribution(losses=losses, pmf=estimate(masses), tail=estimate(tails), **record)


def _in_whole_units(exposures: np.ndarray) -> tuple[np.ndarray, int]:
    if (bad := np.flatnonzero((exposures != np.rint(exposures)) | (exposures > 2**53))).size:
        raise ValueError(
            f"exposures must be whole numbers, and exposures[{bad[0]}] is {exposures[bad[0]]:g}; "
            "round them to a unit, or use tail_probability"
        )
    step = int(np.gcd.reduce(exposures.astype(np.int64)))
    if exposures.sum() / step >= _MOST_LOSSES:
        raise ValueError(
            f"the loss can take {exposures.sum() / step:,.0f} values, and {_MOST_LOSSES:,} is the "
            "most; round the exposures to a larger unit"
        )
    return exposures.astype(np.int64) // step, step


def _principal_rotation(portfolio: Portfolio) -> np.ndarray:
    """Return a rotation of the factors' scores that puts first what moves the loss most.

    Sobol's first coordinates are the most even. Any rotation leaves the scores' law alone.
    """
    steps = np.eye(KernelView(portfolio.factors).score_count)
    factors_at = KernelView(portfolio.factors).from_scores
    up, down = (evaluate_on_host(factors_at, each) for each in (steps, -steps))
    with one_thread():
        effects = (up - down).reshape(len(steps), -1) @ portfolio.loadings.T * portfolio.exposures
        return np.linalg.eigh(effects @ effects.T)[1][:, ::-1]


def _averaged(
    context: RunContext,
    portfolio: Portfolio,
    design: SobolDesign,
    rotation: np.ndarray,
    units: np.ndarray,
    start: int,
) -> np.ndarray:
    """Return each scrambling's mean characteristic function, at frequencies from `start`."""
    # With no exposure, an obligor that fills the last group changes nothing.
    units = np.pad(units, (0, -len(units) % _OBLIGORS_AT_ONCE))
    size, (distinct, kinds) = int(units.sum()) + 1, np.unique(units, return_inverse=True)
    frequencies = start + np.arange(_FREQUENCIES_AT_ONCE)
    angles = np.outer(distinct, frequencies) % size * (-2 * math.pi / size)
    # An obligor's factor is 1 + p * (exp(i * angle) - 1).
    real_steps, imaginary_steps = -2 * np.sin(angles / 2) ** 2, np.sin(angles)

    def observe(stream: Stream) -> Observation:
        scores = argument(rotation, stream.dtype) @ design.place(stream).scores
        factors = KernelView(portfolio.factors).from_scores(scores)
        chances, dtype = portfolio._probabilities(factors), stream.dtype

        def times_next(group: Array, product: tuple[Array, Array]) -> tuple[Array, Array]:
            # Subnormal numbers would slow the loop many times over.
            a, b = (np.where(abs(part) < np.finfo(dtype).eps ** 2, 0, part) for part in product)
            for member in range(_OBLIGORS_AT_ONCE):
                obligor = group * _OBLIGORS_AT_ONCE + member
                p, kind = rows_at(chances, obligor, dtype), rows_at(kinds, obligor, INT32)
                real = fma(p, rows_at(real_steps, kind, dtype), 1)
                imaginary = p * rows_at(imaginary_steps, kind, dtype)
                a, b = fma(a, real, -b * imaginary), fma(a, imaginary, b * real)
            return a, b

        one = tuple(argument(np.full(_FREQUENCIES_AT_ONCE, part), dtype) for part in (1, 0))
        parts = counted_loop(argument(len(kinds) // _OBLIGORS_AT_ONCE, INT32), times_next, one)
        return Observation({"parts": Term(np.stack(parts))}, np.any(np.isnan(factors)))

    with context.phases.labelled(start):
        summary = Average(context, observe, design.schedule).run()
    if (summary.invalid_index >= 0).any():
        raise ValueError(f"{portfolio.factors!r} gives draws of nan")
    moments = summary.moments["parts"]
    real, imaginary = moments.in_units_of(np.zeros(())).mean
    return (real + 1j * imaginary).T
