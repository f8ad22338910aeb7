"""`ising_ground_state` finds the lowest energy that simulated annealing reaches."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine import checks
from ..engine.context import RunContext
from ..engine.fallback import falling_back
from ..engine.random import MAX_STEPS, StreamDomain
from ..engine.results.formatting import Report, ReportRows
from ..engine.results.result import Result
from .model import METHODS, IsingModel, read_betas, read_model
from .replicas import Replicas, place_spins, read_start

_STAGES = 200
# The ends of the usual schedule, as beta times the typical size of a site's local field.
_HOTTEST, _COLDEST = 0.5, 10.0
# One sweep in so many is kept for the end, when no flip may raise the energy.
_QUENCH_SHARE = 20
_ZERO_TEMPERATURE = np.finfo(float).max
_SAME_ENERGY = 1e-12


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class IsingGroundState(Result):
    """This is the best state that any replica ended in. Nothing proves that there is none lower.

    Attributes:
        spins: That state, as int8 in the lattice's shape.
        energy: Its energy per spin.
        total_energy: Its energy.
        hits: How many of the independent replicas ended at that energy.
        energies: The energy per spin at which each replica ended.
        warnings, seed, backend, route, interrupted: The record of the run.
    """

    spins: np.ndarray
    energy: float
    total_energy: float
    hits: int
    energies: np.ndarray

    def _facts(self) -> str:
        return (
            f"energy={self.energy:.10g}, total_energy={self.total_energy:.10g}, "
            f"hits={self.hits:,} of {len(self.energies):,}"
        )

    def _report(self) -> Report:
        levels, counts = np.unique(self.energies, return_counts=True)
        return Report(
            f"of shape {self.spins.shape}: energy {self.total_energy:.10g}, or {self.energy:.10g} "
            f"per spin, reached by {self.hits:,} of {len(self.energies):,} replicas",
            ReportRows(
                ["energy per spin", "replicas"],
                len(levels),
                lambda at: [f"{levels[at]:.10g}", f"{counts[at]:,}"],
            ),
            ["Nothing proves that there is no lower state."],
        )


@falling_back
def ising_ground_state(
    shape: Any,
    *,
    beta: Any = None,
    sweeps: int = 1000,
    replicas: int = 256,
    field: Any = 0.0,
    coupling: Any = 1.0,
    method: str = "metropolis",
    boundary: Any = None,
    start: Any = "hot",
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> IsingGroundState:
    """Look for the spins of lowest energy, by cooling many replicas of the model of `ising`.

    Kirkpatrick, Gelatt and Vecchi (1983), "Optimization by simulated annealing".

    Args:
        shape: As for `ising`.
        beta: The inverse temperatures to pass through, for an equal time each. By default they rise
            geometrically, over a range that suits the couplings and fields.
        sweeps: The sweeps of each replica. The last twentieth are at zero temperature.
        replicas: The number of independent attempts.
        field, coupling, method, boundary, start: As for `ising`.
        seed, backend, dtype, progress: See `help(gpusim)`. `dtype` is only the type of `energies`.
    """
    context = RunContext(seed, backend, dtype, progress)
    model = read_model(shape, coupling, field, boundary)
    sweeps = checks.count("sweeps", sweeps, most=MAX_STEPS)
    count = checks.count("replicas", replicas)
    cooling = sweeps - -(-sweeps // _QUENCH_SHARE)
    betas = _schedule(model, min(cooling, _STAGES)) if beta is None else read_betas(beta).ravel()
    if len(betas) > cooling:
        raise ValueError(
            f"beta lists {len(betas):,} temperatures, and only {cooling:,} of the sweeps are for "
            "cooling; raise sweeps"
        )
    checks.choice("method", method, METHODS)
    start = read_start(start, model, np.zeros(()), count)
    lattices = Replicas(context, model, method, 1, count)
    place_spins(lattices, start, model, np.append(betas, _ZERO_TEMPERATURE)[:1], context.seed)
    ends = [0, *(cooling * (stage + 1) // len(betas) for stage in range(len(betas))), sweeps]
    launches: list[range] = []
    with context.running(count * sweeps, "sweeps"):
        for stage, steps in zip([*betas, _ZERO_TEMPERATURE], itertools.pairwise(ends), strict=True):
            lattices.sweeper.set_betas(np.array([stage]))
            lattices.advance(range(*steps), StreamDomain.FINAL, launches.append)
            del launches[:-1]
    if not launches:
        raise KeyboardInterrupt
    totals = lattices.downloaded_totals(len(launches[-1]))[:, -1, 0]
    energies = lattices.storage.units.measure(totals).energy
    best = int(energies.argmin())
    hits = int(np.sum(energies - energies[best] <= _SAME_ENERGY * abs(energies[best])))
    if context.interrupted:
        text = f"interrupted after {launches[-1].stop:,} sweeps, before the lattices were cold"
        context.warn("interrupted", text)
    elif hits < 2:
        context.warn(
            "optimum_reached_once",
            "only one replica reached the lowest energy, so there may well be a lower one; raise "
            "sweeps or replicas",
        )
    return IsingGroundState(
        spins=lattices.snapshot().spins(np.array(best)),
        energy=float(energies[best]) / model.sites,
        total_energy=float(energies[best]),
        hits=hits,
        energies=(energies / model.sites).astype(context.dtype),
        **context.record(),
    )


def _schedule(model: IsingModel, stages: int) -> np.ndarray:
    sizes = np.hypot(model.pulls, model.field)
    # A few very weak or pinned sites must not stretch the range.
    weak, strong = np.quantile(sizes[sizes > 0], [0.05, 0.95]) if sizes.any() else (1, 1)
    return np.geomspace(_HOTTEST / strong, _COLDEST / weak, stages)
