"""A model that calls this cannot be traced, so numba compiles it."""

import numba


@numba.njit
def opaque(x):
    return x
