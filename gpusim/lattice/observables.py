"""One rung's block sums give its observables, with their errors.

Every observable is a function of means over all the replicas and sweeps. The jackknife removes its
bias: Busing, Meijer and van der Leeden (1999), "Delete-m jackknife for unequal m". Its error is
that of the mean of each block's influence on it, as in Wolff (2004), "Monte Carlo errors with less
errors": across replicas if there are enough, and otherwise from the blocks' autocorrelation.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..coded_warnings import CodedWarning
from ..diagnostics.effective_size import ENOUGH_MEANS, VarianceOfMean, across_chains, by_lag_window
from ..diagnostics.quantities import FEWEST_TO_SPLIT
from ..engine.results.intervals import skewness_of_mean
from .measurements import BlockSums, LatticeSums
from .model import IsingModel

# Whole replicas are too few to show a skewness, and single blocks may be correlated.
_PIECES_FOR_SKEWNESS = 256


class Observables(NamedTuple):
    energy: Any
    magnetization: Any
    abs_magnetization: Any
    specific_heat: Any
    susceptibility: Any
    signed_susceptibility: Any
    binder: Any
    imbalance: Any


class BlockSeries(NamedTuple):
    """This is one of the quantities that each sweep measures."""

    # With axes (replica, block).
    block_means: np.ndarray
    # In sweeps: 1 + 2 (the sum of the autocorrelations).
    time: float
    is_error_sound: bool


class BetaSummary(NamedTuple):
    values: Observables
    errors: Observables
    degrees_of_freedom: Observables
    # Of each estimate. Rare droplets make most of an ordered lattice's susceptibility.
    skewness: Observables
    # What each value owes to signs that are not in the proportion that the field gives them.
    sign_errors: Observables
    energy: BlockSeries
    modulus: BlockSeries
    magnetization: BlockSeries
    changes: int


def error_of_mean(values: np.ndarray) -> VarianceOfMean:
    """`values` has axes (replica, block)."""
    replicas, blocks = values.shape
    if replicas >= ENOUGH_MEANS or (replicas > 1 and blocks < FEWEST_TO_SPLIT):
        return across_chains(values)
    if blocks < FEWEST_TO_SPLIT:
        return VarianceOfMean(math.nan, 1, CodedWarning("few_draws", "there are too few sweeps"))
    return by_lag_window(values) if np.ptp(values) else VarianceOfMean(0.0, values.size - 1)


def analyse(blocks: BlockSums, rung: int, beta: float, model: IsingModel) -> BetaSummary:
    sites = model.sites
    lengths, (energies, moduli) = blocks.lengths, (first[rung] for first in blocks[2:])
    own = LatticeSums(*blocks.sums[:, rung])
    # About one replica's first values, so that a frozen lattice has a variance of exactly zero.
    sums = LatticeSums(
        *_shifted(own.energy, own.energy_squared, energies - energies[0], lengths),
        *_shifted(own.modulus, own.modulus_squared, (moduli - moduli[0]).astype(float), lengths),
        *own[4:],
    )
    cells, counts = np.array(sums), np.broadcast_to(lengths, sums.energy.shape)
    total, count = cells.sum(axis=(1, 2)), counts.sum()

    def observe(means: np.ndarray) -> np.ndarray:
        return np.array(_observables(LatticeSums(*means), energies[0], moduli[0], beta, model))

    def influences(groups: int) -> np.ndarray:
        """Return the influence of each replica's sweeps, cut into at most so many groups."""
        starts = np.unique(np.arange(groups) * len(lengths) // groups)
        parts, sizes = (np.add.reduceat(each, starts, axis=-1) for each in (cells, counts))
        without = observe((total[:, None, None] - parts) / (count - sizes))
        return (1 - sizes / count) * (plain[:, None, None] - without)

    plain, replicas = observe(total / count), len(energies)
    coarse = influences(-(-ENOUGH_MEANS // replicas))
    fine = coarse if replicas >= ENOUGH_MEANS else influences(len(lengths))
    of_means = Observables(*(error_of_mean(each * each.size) for each in fine))
    biases = np.nan_to_num(coarse.sum(axis=(1, 2)), posinf=0, neginf=0)
    # The first three are plain means, whose bias is only rounding.
    biases[:3] = 0
    spreads = _variances(LatticeSums(*total / count), moduli[0])
    energy, modulus, magnetization = [
        BlockSeries(
            series / lengths, count * error.variance * sites**2 / spread, error.warning is None
        )
        for series, error, spread in zip(
            (sums.energy, sums.modulus, sums.magnetization),
            (of_means.energy, of_means.abs_magnetization, of_means.magnetization),
            spreads,
            strict=True,
        )
    ]
    errors = Observables(*(np.sqrt(error.variance) for error in of_means))
    if model.has_field:
        # The square of a mean near zero has no error to first order, however uncertain that is.
        second_order = math.sqrt(2) * beta * (sites * of_means.magnetization.variance)
        widened = np.hypot(errors.signed_susceptibility, second_order)
        errors = errors._replace(signed_susceptibility=widened)
    pieces = influences(-(-_PIECES_FOR_SKEWNESS // replicas)).reshape(len(plain), -1)
    freedoms = np.array([error.degrees_of_freedom for error in of_means])
    if replicas < ENOUGH_MEANS:
        # However many blocks there are, a few may hold most of the variance: Satterthwaite (1946).
        squares = np.square(pieces / np.abs(pieces).max(axis=1, keepdims=True))
        freedoms = np.fmin(freedoms, 2 * squares.sum(axis=1) ** 2 / np.sum(squares**2, axis=1))
    return BetaSummary(
        Observables(*plain + biases),
        errors,
        Observables(*freedoms),
        Observables(*skewness_of_mean(pieces)),
        _sign_errors(Observables(*plain), Observables(*biases), beta, model),
        energy,
        modulus,
        magnetization,
        changes=int(sums.changes.sum()),
    )


def _sign_errors(
    plain: Observables, biases: Observables, beta: float, model: IsingModel
) -> Observables:
    """Return how far each value is from its average over turning every lattice over, or not.

    Both have the same expectation in equilibrium. The average gives each state and its opposite
    their exact Boltzmann weights, so it hardly depends on which of the two the run was in.
    """
    of_mean, field = plain.imbalance, float(np.mean(model.field))
    of_square = plain.magnetization**2 - (plain.magnetization - of_mean) ** 2
    of_slope = -beta * (model.sites * of_square) if model.has_field else 0.0
    errors = Observables(*[0.0] * len(plain))._replace(
        energy=field * of_mean,
        magnetization=of_mean,
        specific_heat=beta * (field * (field * of_slope)) + biases.specific_heat,
        signed_susceptibility=of_slope + biases.signed_susceptibility,
    )
    # The last digits of the imbalance depend on the back end.
    return Observables(*(float(f"{abs(each):.3g}") for each in errors))


def _shifted(
    first: np.ndarray, second: np.ndarray, by: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    moved = first + lengths * by[:, None]
    return moved, second + by[:, None] * (first + moved)


def _variances(means: LatticeSums, first_modulus: float) -> tuple[Any, Any, Any]:
    """Return the variances of the energy, of |M| and of M."""
    modulus, signed = first_modulus + means.modulus, means.magnetization
    spread = means.modulus_squared - means.modulus**2
    of_signed = spread + (modulus - signed) * (modulus + signed)
    return (means.energy_squared - means.energy**2, spread, of_signed)


def _observables(
    means: LatticeSums, first_energy: float, first_modulus: float, beta: float, model: IsingModel
) -> Observables:
    of_energy, of_modulus, of_signed = _variances(means, first_modulus)
    modulus, sites = first_modulus + means.modulus, model.sites
    if not model.has_field:
        # The mean of M is zero by symmetry, whichever signs the run saw.
        of_signed = of_modulus + modulus**2
    return Observables(
        energy=(first_energy + means.energy) / sites,
        magnetization=means.magnetization / sites,
        abs_magnetization=modulus / sites,
        specific_heat=beta * (beta * of_energy) / sites,
        susceptibility=beta * of_modulus / sites,
        signed_susceptibility=beta * of_signed / sites,
        binder=1 - means.fourth_power / (3 * (of_modulus + modulus**2) ** 2),
        imbalance=means.imbalance / sites,
    )
