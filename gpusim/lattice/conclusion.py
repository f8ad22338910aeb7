"""Turning a finished run's sums into its estimates and warnings."""

from typing import Any

import numpy as np

from ..engine.estimate import Estimate, plain
from ..engine.intervals import SkewedInterval, StudentInterval
from ..engine.job import Job
from . import doubts, starts
from .analysis import Observables, Rung, analyse
from .model import Model
from .replicas import Replicas
from .tally import Tally

_SIGNED = ("magnetization", "signed_susceptibility")
_OF_MODULUS = ("abs_magnetization", "susceptibility", "signed_susceptibility", "binder")


def conclude(
    job: Job,
    model: Model,
    betas: np.ndarray,
    replicas: Replicas,
    tally: Tally,
    warmup: int,
    start: str | np.ndarray,
) -> dict[str, Any]:
    """Raises the warnings, and returns the fields of the result that follow from the sums."""
    flat, sweeps, rungs, of_signs = betas.ravel(), tally.sweeps, [], []
    traffic = None if replicas.exchange is None else replicas.exchange.traffic()
    if job.interrupted:
        when = f"after {sweeps:,} sweeps" if sweeps else "before any sweep was measured"
        job.warn(f"interrupted {when}; `spins` can be the start of another run")
    if sweeps:
        blocks = tally.blocks()
        with np.errstate(all="ignore"):
            rungs = [analyse(blocks, rung, beta, model) for rung, beta in enumerate(flat)]
            found = doubts.of_rungs(rungs, flat, sweeps, model.has_energy)
            found += doubts.of_moduli(rungs, flat, model)
            of_signs = doubts.of_signs(rungs, flat, sweeps, model, starts.is_weighted(start, model))
            for number in np.flatnonzero(doubts.doubtful_signs(rungs, sweeps)).tolist():
                rungs[number] = _spanning_both_phases(rungs[number])
            if traffic is None:
                found += doubts.of_valleys(
                    model, flat, replicas.count, starts.is_ordered(start, model)
                )
        job.warn(*found, *(doubts.of_ladder(traffic, flat) if traffic else []))
    if model.has_field:
        job.warn(*of_signs)
        of_signs = []
    # Its axes are (value, error, degrees of freedom or skewness; observable; beta).
    figures = np.full((4, len(Observables._fields), betas.size), np.nan)
    times = np.full(betas.size, np.nan)
    for number, rung in enumerate(rungs):
        figures[:, :, number] = _figures(rung, model)
        times[number] = np.fmax(rung.energy.time, rung.modulus.time)
    record = job.record()
    fields = record | {
        "autocorrelation_time": plain(times.reshape(betas.shape)),
        "swap_rates": traffic and traffic.swap_rates,
        "round_trips": traffic and traffic.round_trips,
    }
    for number, name in enumerate(Observables._fields[:-1]):
        value, stderr, degrees_of_freedom, skewness = figures[:, number].reshape(4, *betas.shape)
        own = record.copy()
        own["warnings"] += tuple(of_signs if name == "magnetization" else ())
        fields[f"_{name}" if name in _SIGNED else name] = Estimate(
            value=value,
            stderr=stderr,
            n=(warmup + sweeps) * replicas.lattices,
            _interval=SkewedInterval(StudentInterval(degrees_of_freedom), skewness),
            **own,
        )
    return fields


def _spanning_both_phases(rung: Rung) -> Rung:
    """The spread of signs that were kept says little: it is least where they are furthest out."""
    return rung._replace(errors=Observables(*np.maximum(rung.errors, rung.sign_errors)))


def _figures(rung: Rung, model: Model) -> np.ndarray:
    errors = rung.errors
    if doubts.has_still_modulus(rung, model):
        errors = errors._replace(**dict.fromkeys(_OF_MODULUS, np.nan))
    figures = np.array([rung.values, errors, rung.degrees_of_freedom, rung.skewness])
    # An energy that never varied shows nothing of how far off the estimates are.
    if model.has_energy and rung.changes == 0 and not np.ptp(rung.energy.block_means):
        figures[1] = np.nan
    return figures
