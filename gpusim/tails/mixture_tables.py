"""The mixtures that serve as proposals share their padded tables and their traced density."""

from collections.abc import Callable

import numpy as np

from ..compiler import Array, argument, counted_loop

# Each component has a fitted layer and two wider ones, which take these shares of its draws.
LAYER_SHARES = np.array([0.6, 0.2, 0.2])
_EVEN_SHARE = 0.15


def padded(
    tables: dict[str, np.ndarray], room: int, dtype: np.dtype, filling: float = 0
) -> dict[str, np.ndarray]:
    """Return the tables with so many rows each, so that one kernel serves any number of them."""
    whole = {}
    for name, rows in tables.items():
        whole[name] = np.full((room, *rows.shape[1:]), filling, dtype)
        whole[name][: len(rows)] = rows
    return whole


def layer_edges(shares: np.ndarray, room: int, dtype: np.dtype) -> np.ndarray:
    """Return the cumulative shares that choose a layer, padded for `room` components."""
    edges = np.full(room * len(LAYER_SHARES) - 1, np.inf, dtype)
    edges[: shares.size - 1] = np.cumsum(shares)[:-1]
    return edges


def evened(masses: np.ndarray) -> np.ndarray:
    """Return shares that starve no component, so that one that was underrated can show it."""
    return (1 - _EVEN_SHARE) * masses / masses.sum() + _EVEN_SHARE / len(masses)


def log_sum_over(count: Array, log_terms: Callable[[Array], Array], dtype: np.dtype) -> Array:
    """Return the log of the sum of all the terms of so many components, in one traced pass.

    Milakov and Gimelshein (2018), "Online normalizer calculation for softmax".
    """

    def add(number: Array, running: tuple[Array, Array]) -> tuple[Array, Array]:
        terms = log_terms(number)
        top = np.maximum(running[0], terms.max())
        return top, running[1] * np.exp(running[0] - top) + np.exp(terms - top).sum()

    top, total = counted_loop(count, add, (argument(np.finfo(dtype).min), argument(0, dtype)))
    return top + np.log(total)
