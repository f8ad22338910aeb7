"""These functions plot results, and need the `plot` extra.

Each returns a matplotlib `Figure` that pyplot does not hold. It needs no display and no closing,
and has `savefig` and `show`. A plot that takes `ax` draws there if given one, and returns that.

Where a plot takes `select`, that is a name, a label such as "theta[3]", a position among all the
coordinates, or a list of those. By default it shows a few, and of a `Run` those with the worst
R-hat. Whatever a plot leaves out, it says so at its foot, where it also repeats any warnings.
"""

from .chains import autocorrelation, chain_means, convergence, ranks, rhat, trace
from .densities import fan, histogram, marginals, pairs
from .estimates import exceedance, running_estimate, weights
from .everything import figures
from .lattices import lattice, phase_curves, swap_rates
from .passages import passage_paths
from .regions import failure_regions, importance_factors

__all__ = [
    "autocorrelation",
    "chain_means",
    "convergence",
    "exceedance",
    "failure_regions",
    "fan",
    "figures",
    "histogram",
    "importance_factors",
    "lattice",
    "marginals",
    "pairs",
    "passage_paths",
    "phase_curves",
    "ranks",
    "rhat",
    "running_estimate",
    "swap_rates",
    "trace",
    "weights",
]
