"""These modules define NumPy's and SciPy's linear algebra, so that each lane has its own matrix.

A small matrix gets straight-line code, which is differentiated as it stands. A larger one is worked
on in loops over tiles, and its derivatives are closed forms: Giles (2008), "Collected matrix
derivative results for forward and reverse mode algorithmic differentiation".
"""

from . import numpy_forms, scipy_forms
from .triangular import solve_lower

__all__ = ["LARGEST_MATRIX", "numpy_forms", "scipy_forms", "solve_lower"]

# This limits the methods that write out code for each row of a matrix.
LARGEST_MATRIX = 32
