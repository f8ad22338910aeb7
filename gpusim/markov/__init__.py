"""These Markov chains are on the states 0 to n - 1, and may be dense or sparse.

`Chain` gives exact answers, by linear algebra on the host. The functions simulate.
"""

from .chain import Chain, metropolis_hastings
from .simulation import simulate
from .times import Times, coupling_times, regenerative_mean, return_times

__all__ = [
    "Chain",
    "Times",
    "coupling_times",
    "metropolis_hastings",
    "regenerative_mean",
    "return_times",
    "simulate",
]
