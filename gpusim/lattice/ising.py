"""`ising` estimates the thermal averages of an Ising model."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..coded_warnings import warn
from ..engine import checks
from ..engine.context import RunContext
from ..engine.phases import resumable
from ..engine.random import MAX_STEPS
from ..engine.results.estimate import Estimate, plain
from ..engine.results.formatting import Report, ReportRows, with_error
from ..engine.results.result import TabulatedResult, brief
from ..tempering import ladder
from .convergence import conclude, rungs_needed
from .driver import IsingOptions, IsingSimulation, IsingState
from .measurements import USUAL_BINS, Histogram
from .model import METHODS, read_betas, read_model
from .replicas import Snapshot, place_spins, read_start

_SHORTEST_WARMUP = 100


@resumable("ising")
def ising(
    shape: Any,
    beta: Any,
    *,
    sweeps: int = 1000,
    warmup: int | None = None,
    replicas: int = 16,
    field: Any = 0.0,
    coupling: Any = 1.0,
    method: str = "gibbs",
    boundary: Any = None,
    start: Any = "auto",
    exchange: bool | int = False,
    series: bool | int = False,
    histogram: bool | int = False,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> IsingRun:
    """Sample spins of -1 and 1 with energy H = -sum over bonds of J s_i s_j - sum of h s_i.

    Sites that share no bond are updated together. A 2-D or 3-D periodic lattice with even sides and
    a uniform field takes one bit a spin, and is by far the quickest. One seed gives the same spins
    on every back end. Geman and Geman (1984), "Stochastic relaxation, Gibbs distributions, and the
    Bayesian restoration of images".

    Args:
        shape: The sides of the lattice, or with a coupling matrix the number of sites.
        beta: The inverse temperature, or a list of them.
        sweeps: How many to measure. A sweep updates each spin once.
        warmup: The sweeps before those. By default a quarter as many, and at least 100.
        replicas: The number of independent lattices at each beta.
        field: h, as a number or an array with an element for each site.
        coupling: J, as a number for neighbours on the lattice. Or a symmetric matrix, dense or
            `scipy.sparse`, whose [i, j] and [j, i] both hold the J of the one bond between those
            sites, numbered in C order.
        method: "gibbs" (the heat bath) or "metropolis".
        boundary: "periodic", which is the default, "open", or one of those for each axis.
        start: "hot" (random), "cold" (all up), or an array of spins, such as another run's. "auto"
            is an ordered state for a uniform, unfrustrated lattice, and otherwise hot.
        exchange: Whether neighbouring betas swap lattices after each sweep. A whole number offers
            swaps once in so many sweeps.
        series: Whether to keep each sweep's energy and magnetisation. A whole number keeps one
            sweep in so many.
        histogram: Whether to count the magnetisation's values, in at most 257 bins. A whole number
            is the most bins.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`. Spins and sums are
            exact or float64, so `dtype` is only the type of the series.
    """
    context = RunContext(seed, backend, dtype, progress, checkpoint, client)
    model, betas = read_model(shape, coupling, field, boundary), read_betas(beta)
    sweeps = checks.count("sweeps", sweeps, most=MAX_STEPS)
    warmup = max(_SHORTEST_WARMUP, sweeps // 4) if warmup is None else warmup
    # The default grows with the sweeps, but a run that is extended has had its warm-up.
    checked = checks.count("warmup", warmup, least=0, most=MAX_STEPS)
    warmup = context.phases.agreed("warmup", checked)
    count, flat = checks.count("replicas", replicas), betas.ravel()
    checks.choice("method", method, METHODS)
    start = read_start(start, model, betas, count)
    if swap_interval := _switch("exchange", exchange, 1):
        _check_ladder(flat)
    interval, bins = _switch("series", series, 1), _switch("histogram", histogram, USUAL_BINS)
    if interval > sweeps:
        raise ValueError(f"series must be at most sweeps, which is {sweeps:,}, not {interval:,}")

    # 1. Lay out a lattice for each replica and beta, and place its first spins.
    options = IsingOptions(model, method, betas, count, swap_interval, interval, bins)
    run = IsingSimulation(context, options, range(count))
    run.begin_records(sweeps)
    lattices, accumulator = run.lattices, run.accumulator
    place_spins(lattices, start, model, flat, context.seed)

    def so_far(context: RunContext) -> IsingRun:
        return IsingRun(
            **conclude(context, model, betas, lattices, accumulator, run.warmup_sweeps, start),
            beta=plain(betas),
            series=run.series.finished() if run.series else None,
            histogram=run.binning.finished() if run.binning else None,
            sweeps=accumulator.sweeps,
            replicas=count,
            _snapshot=lattices.snapshot(),
        )

    def state() -> tuple[int, IsingState]:
        return lattices.lattices * (run.warmup_sweeps + accumulator.sweeps), run.download()

    # 2. Warm up, and then sweep and measure. The jackknife gives the figures from the sums.
    with (
        context.running(
            lattices.lattices * (warmup + sweeps), "sweeps", lambda _: so_far(context.silenced())
        ),
        context.phase("lattices", state) as saved,
    ):
        if saved is not None:
            run.upload(saved)
        run.run(warmup, sweeps)
    return so_far(context)


def _switch(name: str, value: Any, when_true: int) -> int:
    """Return a count, which is zero for an option that is off."""
    if value is None or isinstance(value, bool | np.bool_):
        return when_true if value else 0
    try:
        return checks.count(name, value, least=0, most=MAX_STEPS)
    except TypeError:
        raise TypeError(f"{name} must be True, False or a whole number, not {value!r}") from None


def _check_ladder(betas: np.ndarray) -> None:
    gaps = np.diff(betas)
    if not gaps.size or not ((gaps > 0).all() or (gaps < 0).all()):
        raise ValueError(
            "exchange needs beta to be a list of two or more that only rises or only falls, and it "
            f"is {np.array2string(betas, threshold=20)}"
        )


AVERAGES = ("energy", "abs_magnetization", "specific_heat", "susceptibility", "binder")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class IsingRun(TabulatedResult):
    """A run holds the thermal averages of an Ising model.

    Each is an `Estimate` with the shape of `beta`.

    N is the number of spins, H the energy, and m the mean spin.

    Attributes:
        beta: The inverse temperatures, as they were given.
        energy: <H> / N.
        magnetization: <m>.
        abs_magnetization: <|m|>.
        specific_heat: beta^2 Var(H) / N.
        susceptibility: beta N Var(|m|), which peaks at the transition of a finite lattice.
        signed_susceptibility: beta N Var(m), which is the slope of <m> against a uniform field.
        binder: 1 - <m^4> / (3 <m^2>^2).
        autocorrelation_time: The sweeps that are worth one independent sample of H or of |m|,
            whichever is more.
        spins: The last spins, as int8 with axes (replica, beta, ...). They are unpacked when first
            read. If `beta` is one number there is no axis for it, here or below.
        series: If asked for, a dict of "energy" and "magnetization" per spin, with axes (replica,
            sweep, beta).
        histogram: If asked for, the `counts` of m with axes (beta, bin), and the bins' `edges`.
        swap_rates: With exchange, the share of swaps accepted between each beta and the next.
        round_trips: With exchange, how often a lattice came back to the lowest beta from the
            highest, after warm-up.
        sweeps: The sweeps of each lattice that were measured.
        replicas: The number of lattices at each beta.
        warnings, seed, backend, route, interrupted: The record of the run.
    """

    beta: Any
    energy: Estimate
    abs_magnetization: Estimate
    specific_heat: Estimate
    susceptibility: Estimate
    binder: Estimate
    autocorrelation_time: Any
    series: dict[str, np.ndarray] | None
    histogram: Histogram | None
    swap_rates: np.ndarray | None
    round_trips: int | None
    sweeps: int
    replicas: int
    _magnetization: Estimate
    _signed_susceptibility: Estimate
    _snapshot: Snapshot

    @property
    def magnetization(self) -> Estimate:
        return self._with_its_warnings(self._magnetization)

    @property
    def signed_susceptibility(self) -> Estimate:
        return self._with_its_warnings(self._signed_susceptibility)

    def _with_its_warnings(self, estimate: Estimate) -> Estimate:
        """With no field the sign matters to nothing else, so only those who ask for it are told."""
        for message in estimate.warnings[len(self.warnings) :]:
            warn(message)
        return estimate

    @cached_property
    def spins(self) -> np.ndarray:
        lattices = self._snapshot.lattices.T.reshape(self.replicas, *np.shape(self.beta))
        needed = lattices.size * int(np.prod(self._snapshot.storage.shape))
        checks.fits_in_memory("spins, at a byte each,", needed, "use fewer replicas or betas")
        return self._snapshot.spins(lattices)

    def balanced_beta(self, count: int | None = None) -> np.ndarray:
        """Return betas between the same ends for another run, spaced for equal rates of swapping.

        Args:
            count: How many. By default, enough for about half of the swaps to be accepted.
        """
        if self.swap_rates is None or np.isnan(self.swap_rates).any():
            raise ValueError("balanced_beta needs swap rates; run with exchange=True")
        count = rungs_needed(self.swap_rates) if count is None else checks.count("count", count, 2)
        order = slice(None, None, 1 if self.beta[0] < self.beta[-1] else -1)
        return ladder.respaced(self.beta[order], 1 - self.swap_rates[order], count).betas[order]

    def _facts(self) -> str:
        return (
            f"shape={self._snapshot.storage.shape}, betas={np.size(self.beta)}, "
            f"replicas={self.replicas:,}, sweeps={self.sweeps:,}"
        )

    def _report(self) -> Report:
        betas, times = np.ravel(self.beta), np.ravel(self.autocorrelation_time)
        estimates = [getattr(self, name) for name in AVERAGES]

        def row(at: int) -> list[str]:
            figures = (with_error(np.ravel(e.value)[at], np.ravel(e.stderr)[at]) for e in estimates)
            return [f"{betas[at]:.6g}", *figures, f"{times[at]:.3g}"]

        remarks = []
        if (rates := self.swap_rates) is not None:
            trips = f"{self.round_trips:,} round trips"
            remarks.append(f"Swap rates {rates.min():.2f} to {rates.max():.2f}, {trips}.")
        peak = int(np.nan_to_num(np.ravel(self.susceptibility.value)).argmax())
        return Report(
            f"{self.replicas:,} lattices of shape {self._snapshot.storage.shape} at each beta, for "
            f"{self.sweeps:,} sweeps",
            ReportRows(["beta", *AVERAGES, "time"], len(betas), row, [peak]),
            remarks,
        )

    def _brief(self) -> str:
        return f"energy {brief(self.energy)}" if self.sweeps else "warming up"


def snapshot_of(run: IsingRun) -> Snapshot:
    """Return the last spins as they are stored, so that a plot need not unpack them all."""
    return run._snapshot


def sound_magnetization(run: IsingRun) -> Estimate | None:
    """Return the mean spin, unless there is no field and the lattices kept their sign."""
    return run._magnetization if run._magnetization.warnings == run.warnings else None
