"""`figures` draws all the plots that suit a result."""

import base64
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ..chains.run import Run
from ..credit import LossDistribution
from ..engine.results.estimate import Estimate
from ..engine.results.result import Result
from ..lattice import IsingGroundState, IsingRun
from ..tails.passage import PassageEstimate
from ..tails.quantiles import QuantileEstimate
from ..tails.result import TailEstimate
from ..tempering import TemperedRun
from .chains import autocorrelation, chain_means, convergence, ranks, rhat, trace
from .densities import histogram, marginals, pairs
from .estimates import exceedance, running_estimate, weights
from .lattices import lattice, phase_curves, swap_rates
from .passages import passage_paths
from .regions import failure_regions, importance_factors
from .sheet import NothingToPlot, figure_type

_PLOTS: dict[type, tuple[Callable[[Any], Any], ...]] = {
    Estimate: (running_estimate, weights),
    TailEstimate: (exceedance, importance_factors, failure_regions),
    PassageEstimate: (passage_paths,),
    QuantileEstimate: (exceedance,),
    LossDistribution: (exceedance, histogram),
    Run: (convergence, chain_means, trace, ranks, autocorrelation, rhat, marginals, pairs),
    TemperedRun: (swap_rates,),
    IsingRun: (lattice, phase_curves, histogram, swap_rates, trace, autocorrelation),
    IsingGroundState: (lattice, histogram),
}


class _Figures(dict[str, Any]):
    """A notebook shows the pictures, where a plain dict would list their names."""

    def _repr_html_(self) -> str | None:
        images = (base64.b64encode(figure._repr_png_()).decode() for figure in self.values())
        tags = [f'<div><img src="data:image/png;base64,{image}"></div>' for image in images]
        return "".join(tags) or None


def figures(result: Any) -> dict[str, Any]:
    """Return every plot that suits a result, finished or not, by the name of its function.

    Those for which the result has no data are left out, so there may be none.

    Args:
        result: An Estimate, a Run, an IsingRun, an IsingGroundState or a LossDistribution.
    """
    if not isinstance(result, Result):
        raise TypeError(
            f"result must be what a call of gpusim returned, not {type(result).__name__}; for "
            "paths use fan, and for an array of draws use trace or another plot by its name"
        )
    # A missing matplotlib is an error even when there is nothing to draw yet.
    figure_type()
    drawn = _Figures()
    for kind, plots in _PLOTS.items():
        for plot in plots if isinstance(result, kind) else ():
            with suppress(NothingToPlot):
                drawn[plot.__name__] = plot(result)
    return drawn
