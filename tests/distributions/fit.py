import numpy as np
import scipy.stats as st

# Each test of fit fails by chance once in this many seeds.
SIGNIFICANCE = 1e-5
_EDGES = np.array([1e-4, 1e-3, 0.01, *np.linspace(0.05, 0.95, 19), 0.99, 0.999, 0.9999])


def assert_fits(draws, theirs):
    """A chi-squared test on cells that include both tails. It suits discrete distributions too."""
    edges = np.unique(theirs.ppf(_EDGES))
    # A cell that rounding could blur is merged with its neighbour.
    spacing = np.spacing(np.abs(edges).astype(draws.dtype if draws.dtype.kind == "f" else float))
    low, high = theirs.support()
    is_clear = (np.minimum(edges - low, high - edges) > 1e3 * spacing) | (draws.dtype.kind == "i")
    edges = edges[
        is_clear
        & (theirs.sf(edges) > 0)
        & (np.abs(edges) < 1e30)
        & ((np.abs(edges) > 1e-30) | (edges == 0))
    ]
    expected = np.diff(theirs.cdf(edges), prepend=0, append=1) * len(draws)
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert len(expected) > 1
    assert st.chisquare(observed, expected).pvalue > SIGNIFICANCE, (observed, expected.round())
