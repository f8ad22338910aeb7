"""Finding chains that a proposal tuned to the rest would take too long to bring in."""

import numpy as np

# The fractions of warm-up at which to look: late enough for chains to have found their own modes,
# and early enough for a restarted chain to forget the one that it was copied from.
CHECKS = (0.4, 0.55, 0.7)

# A mode this much lower holds no mass that matters, even if it is 100 times wider in every
# direction.
_DEFICIT = 20
_DEFICIT_PER_DIMENSION = 5
_DEFICIT_IN_SPREADS = 10


def donors(log_densities: np.ndarray, accepted: np.ndarray, dimensions: int) -> np.ndarray:
    """For each chain, the chain whose position it should take: its own, unless it straggles."""
    median, upper = np.quantile(log_densities, [0.5, 0.75])
    deficit = max(
        _DEFICIT + _DEFICIT_PER_DIMENSION * dimensions, _DEFICIT_IN_SPREADS * (upper - median)
    )
    # A chain that hardly moves may be on the side of a peak that is too narrow for the proposal.
    is_straggler = (log_densities < median - deficit) & (accepted > np.median(accepted) / 4)
    chosen = np.arange(len(log_densities))
    chosen[is_straggler] = np.flatnonzero(log_densities >= median - deficit)[: is_straggler.sum()]
    return chosen
