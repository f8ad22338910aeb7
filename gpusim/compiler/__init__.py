"""From NumPy code to a graph, and from a graph to one lane's loops. Private."""

# Importing these fills the tracer's tables of NumPy functions.
from .frontend import branches  # noqa: F401
from .library import indexing, linalg, reductions, shaping, sorting, special, ufuncs  # noqa: F401
