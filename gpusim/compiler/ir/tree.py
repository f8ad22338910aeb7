"""A tree is made of nested tuples and dicts of arrays. None stands for an absent part."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..frontend.tracer import Flag

Tree = Any
_BRANCHES = (tuple, dict)


def map_leaves(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    if not isinstance(tree, _BRANCHES):
        return None if tree is None else function(tree, *others)
    if isinstance(tree, dict):
        return {key: map_leaves(function, tree[key], *[o[key] for o in others]) for key in tree}
    if others:
        parts = [map_leaves(function, *each) for each in zip(tree, *others, strict=True)]
    else:
        parts = [map_leaves(function, each) for each in tree]
    return type(tree)(*parts) if hasattr(tree, "_fields") else tuple(parts)


def leaves(tree: Tree) -> list[Any]:
    collected: list[Any] = []
    map_leaves(collected.append, tree)
    return collected


def with_leaves(tree: Tree, values: Iterable[Any]) -> Tree:
    """Return the structure of `tree`, holding `values` in the order of `leaves`."""
    remaining = iter(values)
    return map_leaves(lambda _: next(remaining), tree)


def choose(condition: Flag, if_true: Tree, if_false: Tree) -> Tree:
    """Return `np.where` for whole points, or any tuples and dicts of arrays."""
    return map_leaves(lambda new, old: np.where(condition, new, old), if_true, if_false)
