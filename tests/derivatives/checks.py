import numpy as np

from ..support import assert_within_error
from .references import exact_derivatives

SPOT, VOLATILITY, STRIKE = "process.x0", "process.volatility", "args.0"
GAMMA = (SPOT, SPOT)


def assert_derivatives(run, formula, settings, methods, share=0.1, **options):
    """Check each derivative's estimator, and that its error is under this share of its size."""
    found = run(derivatives=list(methods), **{"seed": 1} | options)
    assert {key: each.method for key, each in found.derivatives.items()} == methods
    for key, exact in exact_derivatives(formula, settings, methods).items():
        assert_within_error(found.derivatives[key], exact, at_most=share * np.abs(exact).max())
    return found
