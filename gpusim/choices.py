"""The command lists these choices in its help, which must not wait for NumPy to load."""

# "auto" takes the first of these that is available.
BACKEND_NAMES = ("cuda", "cpu", "numpy")

JOB_KINDS = (
    "tail",
    "quantile",
    "shortfall",
    "expectation",
    "importance",
    "integral",
    "mcmc",
    "tempering",
    "reversible_jump",
    "ising",
    "paths",
    "credit",
    "passage",
)
