"""These functions judge Markov chains by their draws.

Each function takes a `Run`, an array with axes (chain, draw, ...), or a dict of such arrays. A
vector is one chain. Each quantity is judged apart: the answer has the shape of one draw, and a
dict gives a dict.
"""

from .drift import burn_in, stationarity
from .effective_size import autocorrelation, ess, integrated_time, mcse, mean_interval
from .scale_reduction import nested_rhat, rhat, rhat_history

__all__ = [
    "autocorrelation",
    "burn_in",
    "ess",
    "integrated_time",
    "mcse",
    "mean_interval",
    "nested_rhat",
    "rhat",
    "rhat_history",
    "stationarity",
]
