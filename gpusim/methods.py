"""These objects carry options for `method` and `controls` in `expectation` and `integrate`."""

from .estimators.reduction.options import (
    Antithetic,
    Control,
    Halton,
    LatinHypercube,
    RaoBlackwell,
    Sobol,
    Stratified,
)

__all__ = [
    "Antithetic",
    "Control",
    "Halton",
    "LatinHypercube",
    "RaoBlackwell",
    "Sobol",
    "Stratified",
]
