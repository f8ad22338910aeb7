"""Inside a model, the distributions of `scipy.stats` are replaced by stand-ins that can be traced.

They mean what SciPy's own do, which differs from `gs.dist`: an invalid parameter gives NaN and no
error, and a masked array loses its mask. None of this imports `scipy.stats`.
"""
