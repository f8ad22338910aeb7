import numpy as np
import scipy.stats as st

import gpusim as gs

# Each test of fit fails by chance once in this many seeds.
SIGNIFICANCE = 1e-5
_EDGES = np.array([1e-4, 1e-3, 0.01, *np.linspace(0.05, 0.95, 19), 0.99, 0.999, 0.9999])


def in_groups(members, count):
    """The time to compile a kernel grows faster than its length."""
    return [members[first::count] for first in range(count)]


def sample_to_judge(distribution, n, backend):
    """NumPy is slow at rejection. It takes a fifth of the draws, and each must equal the one from
    `cpu`, whose fit is judged on all of them.
    """
    if backend != "numpy":
        return gs.sample(distribution, n, seed=1, backend=backend)
    draws, twins = (gs.sample(distribution, n // 5, seed=1, backend=b) for b in ("numpy", "cpu"))
    np.testing.assert_allclose(draws, twins, rtol=1e-11)
    return draws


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
