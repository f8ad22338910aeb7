"""A finished run's sums give its estimates, and the warnings about them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from ..coded_warnings import CodedWarning, with_subject
from ..diagnostics.effective_size import ENOUGH_MEANS, across_chains
from ..engine.context import RunContext
from ..engine.results.estimate import Estimate, plain
from ..engine.results.formatting import listing
from ..engine.results.intervals import SkewedInterval, StudentInterval
from ..tempering import ladder
from .exchange import SwapCounts
from .measurements import LatticeAccumulator
from .model import IsingModel
from .observables import BetaSummary, BlockSeries, Observables, analyse, error_of_mean
from .replicas import Replicas, is_ordered, is_weighted

# In autocorrelation times: of each replica, and of them all together.
_SHORTEST_REPLICA, _SHORTEST_RUN = 10, 100
_FEWEST_CHANGES = 100
# For each kind of test, over all the rungs.
_FALSE_ALARMS = 2e-4
_FEWEST_BLOCKS_TO_COMPARE = 8
# A fully connected spin glass freezes where beta times the pull of a site's neighbours is this.
_GLASSY = 1.0
# In standard errors.
_FAR = 3


def _mixing_warnings(
    rungs: Sequence[BetaSummary], betas: np.ndarray, sweeps: int, has_energy: bool
) -> list[CodedWarning]:
    chance = _FALSE_ALARMS / (2 * len(rungs))
    is_frozen = np.array([has_energy and rung.changes < _FEWEST_CHANGES for rung in rungs])
    traces = [(rung.energy, rung.modulus) for rung in rungs]
    is_short = [any(_is_short(t, sweeps) or _remembers(t, chance) for t in own) for own in traces]
    is_drifting = [any(_drifts(trace, chance) for trace in own) for own in traces]
    if sweeps * len(rungs[0].energy.block_means) < 2 * _FEWEST_CHANGES:
        # So few sweeps could not have made many changes, however warm the lattice.
        is_frozen &= [rung.changes == 0 and sweeps > 1 for rung in rungs]
        is_short = [True] * len(rungs)
    return [
        *_naming(
            betas[is_frozen],
            CodedWarning(
                "frozen_spins",
                f"the spins are all but frozen at beta = {{}}: fewer than {_FEWEST_CHANGES} "
                "sweeps changed the energy, so the errors cannot be trusted, and are NaN if it "
                "never varied; raise sweeps or replicas",
            ),
        ),
        *_naming(
            betas[is_short & ~is_frozen],
            CodedWarning(
                "autocorrelation_too_long",
                "the run is too short for its autocorrelation time at beta = {}, or the "
                "replicas are stuck in different states, so the estimates may be biased and "
                "their errors too small; raise sweeps and warmup, or use exchange with a list of "
                "betas",
            ),
        ),
        *_naming(
            betas[is_drifting & ~is_frozen],
            CodedWarning(
                "drift",
                "the lattices were still drifting at beta = {}, so the estimates are biased; raise "
                "warmup",
            ),
        ),
    ]


def _modulus_warnings(
    rungs: Sequence[BetaSummary], betas: np.ndarray, model: IsingModel
) -> list[CodedWarning]:
    return _naming(
        betas[[has_still_modulus(rung, model) for rung in rungs]],
        CodedWarning(
            "no_variation",
            "|m| never varied at beta = {}, so the errors of abs_magnetization, binder and the "
            "susceptibilities are NaN; raise sweeps or replicas",
        ),
    )


def has_still_modulus(rung: BetaSummary, model: IsingModel) -> bool:
    """Return whether |M| stood still while the energy varied, as frustration allows."""
    is_still = np.isnan(rung.modulus.time) and not np.ptp(rung.modulus.block_means)
    return bool(is_still and rung.changes and model.sites > 1)


def _kept_signs(rungs: Sequence[BetaSummary], sweeps: int) -> np.ndarray:
    """Return where the lattices seldom turned over, as an ordered one does."""
    return _imbalanced(rungs) | [_is_short(rung.magnetization, sweeps) for rung in rungs]


def _has_unreliable_sign(rungs: Sequence[BetaSummary], sweeps: int) -> np.ndarray:
    """One short visit to the other phase leaves too few degrees of freedom to prove anything."""
    is_far = [abs(r.values.imbalance) > _FAR * r.errors.magnetization for r in rungs]
    return _kept_signs(rungs, sweeps) | is_far


def _imbalanced(rungs: Sequence[BetaSummary]) -> np.ndarray:
    def limit(rung: BetaSummary) -> float:
        critical = _critical(rung.degrees_of_freedom.imbalance, _FALSE_ALARMS / len(rungs))
        return max(critical * rung.errors.imbalance, 2 * rung.errors.magnetization, 1e-12)

    return np.array([abs(rung.values.imbalance) > limit(rung) for rung in rungs])


def _sign_warnings(
    rungs: Sequence[BetaSummary],
    betas: np.ndarray,
    sweeps: int,
    model: IsingModel,
    is_weighted: bool,
) -> list[CodedWarning]:
    """The start `is_weighted` if it gave the lattices their signs as the field would."""
    is_fair = is_weighted or not model.has_field
    # Many replicas may each keep a sign, if the signs are in the right proportion.
    is_excused = is_fair and len(rungs[0].magnetization.block_means) >= ENOUGH_MEANS
    what = "the estimates describe" if model.has_field else "magnetization describes"
    return _naming(
        betas[_imbalanced(rungs) if is_excused else _kept_signs(rungs, sweeps)],
        CodedWarning(
            "one_phase",
            f"the lattices seldom or never turned over at beta = {{}}, so {what} the phase that "
            "they began in, and not equilibrium, and errors that depend on the sign are widened "
            "to reach the other; use more replicas with start='auto', or exchange with a list of "
            "betas",
        ),
    )


def _metastability_warnings(
    model: IsingModel, betas: np.ndarray, replicas: int, is_ordered: bool
) -> list[CodedWarning]:
    """A replica in a metastable state looks well mixed. Only the others give it away."""
    if replicas >= ENOUGH_MEANS or is_ordered or (model.is_uniform and model.dimensions < 2):
        return []
    text = (
        "this model may have states that trap a lattice at beta = {}, and so few replicas cannot "
        f"show it; use {ENOUGH_MEANS} or more, or exchange with a list of betas"
    )
    warning = CodedWarning("metastable_states", text)
    return _naming(betas[betas >= _GLASSY / model.pulls.max()], warning)


def _exchange_warnings(swap_counts: SwapCounts, betas: np.ndarray) -> list[CodedWarning]:
    rates = swap_counts.swap_rates
    if np.isnan(rates).any():
        text = "some betas were never offered a swap; raise sweeps, or lower exchange"
        return [CodedWarning("low_swap_rate", text)]
    if rates[worst := int(rates.argmin())] < ladder.LEAST_SWAP_RATE:
        text = (
            f"only {rates[worst]:.1%} of swaps between beta = {betas[worst]:g} and "
            f"{betas[worst + 1]:g} were accepted, so exchange does little for the colder side; try "
            f"the {rungs_needed(rates)} betas that this run's balanced_beta() gives"
        )
        return [CodedWarning("low_swap_rate", text)]
    if swap_counts.share_not_at_prior > ladder.MOST_NOT_YET_AT_PRIOR:
        text = (
            f"{swap_counts.share_not_at_prior:.0%} of the lattices never reached the lowest beta, "
            "so the estimates may still depend on the start; raise warmup and sweeps"
        )
        return [CodedWarning("few_round_trips", text)]
    return []


def rungs_needed(swap_rates: np.ndarray) -> int:
    return ladder.rungs_for(1 - swap_rates)


def _naming(betas: np.ndarray, message: CodedWarning) -> list[CodedWarning]:
    return [with_subject(message, listing([f"{beta:g}" for beta in betas]))] if betas.size else []


def _critical(degrees_of_freedom: float, chance: float) -> float:
    return -special.stdtrit(degrees_of_freedom, chance / 2)


def _is_short(trace: BlockSeries, sweeps: int) -> bool:
    """A quantity that never varied has a time of NaN, and passes."""
    shortest = max(_SHORTEST_REPLICA, _SHORTEST_RUN / len(trace.block_means))
    return not trace.is_error_sound or sweeps < shortest * trace.time


def _remembers(trace: BlockSeries, chance: float) -> bool:
    """Return whether a replica's first quarter foretells its last.

    A few stuck replicas among very many show here long before they do in the autocorrelation time.
    """
    means = trace.block_means
    if not (quarter := means.shape[1] // 4):
        return False
    early, late = (part.mean(axis=1) for part in (means[:, :quarter], means[:, -quarter:]))
    products = (early - early.mean()) * (late - late.mean())
    return products.sum() > -special.ndtri(chance) * np.sqrt(np.sum(products**2))


def _drifts(trace: BlockSeries, chance: float) -> bool:
    """Return whether the first block, or the first quarter, differs from the second half."""
    replicas, blocks = trace.block_means.shape
    if blocks < _FEWEST_BLOCKS_TO_COMPARE:
        return False
    late = trace.block_means[:, blocks // 2 :]
    for early in (trace.block_means[:, : max(1, blocks // share)] for share in (16, 4)):
        differences = early.mean(axis=1, keepdims=True) - late.mean(axis=1, keepdims=True)
        if replicas >= ENOUGH_MEANS:
            variance, degrees_of_freedom, _ = across_chains(differences)
        else:
            # The late part gives both errors, since a transient would inflate its own and so hide.
            variance, degrees_of_freedom, _ = error_of_mean(late)
            variance *= 1 + late.size / early.size
        if abs(differences.mean()) > _critical(degrees_of_freedom, chance / 2) * np.sqrt(variance):
            return True
    return False


_SIGNED = ("magnetization", "signed_susceptibility")
_OF_MODULUS = ("abs_magnetization", "susceptibility", "signed_susceptibility", "binder")


def conclude(
    context: RunContext,
    model: IsingModel,
    betas: np.ndarray,
    replicas: Replicas,
    accumulator: LatticeAccumulator,
    warmup: int,
    start: str | np.ndarray,
) -> dict[str, Any]:
    """Raise the warnings, and return the fields of the result that follow from the sums."""
    flat, sweeps, rungs, of_signs = betas.ravel(), accumulator.sweeps, [], []
    swap_counts = None if replicas.exchange is None else replicas.exchange.swap_counts()
    if context.interrupted:
        when = f"after {sweeps:,} sweeps" if sweeps else "before any sweep was measured"
        context.warn("interrupted", f"interrupted {when}; `spins` can be the start of another run")
    if sweeps:
        blocks = accumulator.blocks()
        with np.errstate(all="ignore"):
            rungs = [analyse(blocks, rung, beta, model) for rung, beta in enumerate(flat)]
            warnings = _mixing_warnings(rungs, flat, sweeps, model.has_energy)
            warnings += _modulus_warnings(rungs, flat, model)
            of_signs = _sign_warnings(rungs, flat, sweeps, model, is_weighted(start, model))
            for number in np.flatnonzero(_has_unreliable_sign(rungs, sweeps)).tolist():
                rungs[number] = _spanning_both_phases(rungs[number])
            if swap_counts is None:
                was_ordered = is_ordered(start, model)
                warnings += _metastability_warnings(model, flat, replicas.count, was_ordered)
        context.warn_of(*warnings, *(_exchange_warnings(swap_counts, flat) if swap_counts else []))
    if model.has_field:
        context.warn_of(*of_signs)
        of_signs = []
    # Its axes are (value, error, degrees of freedom or skewness; observable; beta).
    figures = np.full((4, len(Observables._fields), betas.size), np.nan)
    times = np.full(betas.size, np.nan)
    for number, rung in enumerate(rungs):
        figures[:, :, number] = _figures(rung, model)
        times[number] = np.fmax(rung.energy.time, rung.modulus.time)
    record = context.record()
    fields = record | {
        "autocorrelation_time": plain(times.reshape(betas.shape)),
        "swap_rates": swap_counts and swap_counts.swap_rates,
        "round_trips": swap_counts and swap_counts.round_trips,
    }
    for number, name in enumerate(Observables._fields[:-1]):
        value, stderr, degrees_of_freedom, skewness = figures[:, number].reshape(4, *betas.shape)
        own = record.copy()
        own["warnings"] += tuple(of_signs if name == "magnetization" else ())
        interval = SkewedInterval(StudentInterval(degrees_of_freedom), skewness)
        steps = (warmup + sweeps) * replicas.lattices
        fields[f"_{name}" if name in _SIGNED else name] = Estimate(
            value=value, stderr=stderr, n=steps, _interval=interval, **own
        )
    return fields


def _spanning_both_phases(rung: BetaSummary) -> BetaSummary:
    """The spread of signs that were kept says little: it is least where they are furthest out."""
    return rung._replace(errors=Observables(*np.maximum(rung.errors, rung.sign_errors)))


def _figures(rung: BetaSummary, model: IsingModel) -> np.ndarray:
    errors = rung.errors
    if has_still_modulus(rung, model):
        errors = errors._replace(**dict.fromkeys(_OF_MODULUS, np.nan))
    figures = np.array([rung.values, errors, rung.degrees_of_freedom, rung.skewness])
    # An energy that never varied shows nothing of how far off the estimates are.
    if model.has_energy and rung.changes == 0 and not np.ptp(rung.energy.block_means):
        figures[1] = np.nan
    return figures
