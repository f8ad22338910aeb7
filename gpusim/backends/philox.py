"""The constants of Philox4x32-10.

Salmon, Moraes, Dror and Shaw (2011), "Parallel random numbers: as easy as 1, 2, 3", SC11.
"""

import numpy as np

MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
ROUNDS = 10


def round_keys(key: np.ndarray) -> np.ndarray:
    """Two words for each round. As kernel arguments they cost a kernel no arithmetic."""
    return (key + np.outer(np.arange(ROUNDS), _KEY_STEPS)).astype(np.uint32).ravel()
