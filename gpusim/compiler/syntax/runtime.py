"""These are the names that converted code calls."""

import numpy as np

from ..frontend.failures import trying
from .branches import (
    and_,
    branch,
    caught,
    chain,
    choose,
    explored,
    is_in,
    is_same,
    not_,
    or_,
    truth,
)
from .calls import GeneratorExpression, callee, consume, listed, viewed
from .iterables import iterable, rows_of
from .lists import item, target
from .loops import for_each, while_
from .merging import read
from .snapshots import ANY_VALUE

# Indexing it gives the key itself, with any slices as objects.
KEYS = np.s_

__all__ = [
    "ANY_VALUE", "KEYS", "GeneratorExpression", "and_", "branch", "callee", "caught", "chain",
    "choose", "consume", "explored", "for_each", "is_in", "is_same", "item", "iterable", "listed",
    "not_", "or_", "read", "rows_of", "target", "truth", "trying",
    "viewed", "while_",
]  # fmt: skip
