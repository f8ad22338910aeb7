"""Posterior draws under a weak prior give intervals where the likelihood is not normal.

Each lane is a Gibbs sampler, which draws every row's component and then the parameters: Diebolt and
Robert (1994), "Estimation of finite mixture distributions through Bayesian sampling".
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..compiler import FLOAT64, Array, choose, map_leaves
from ..dist import Gamma
from ..dist.base import KernelView
from ..engine.context import RunContext
from ..engine.random import Stream, StreamDomain, key_for
from ..engine.results.intervals import Interval
from ..engine.stepper import StepIndex, Stepper
from .em import DataBlocks
from .families import Arrays, ComponentFamily

_CHAINS = 64
# A chain takes so many strides, and gives a draw after each but the first ones.
_STRIDES, _WARMUP_STRIDES = 48, 16
_SHORTEST_STRIDE, _LONGEST_STRIDE = 10, 32


class _PosteriorState(NamedTuple):
    parameters: Arrays
    # The next ones, unless a component of theirs has collapsed.
    proposed: Arrays


@dataclass(frozen=True, eq=False)
class SpanningInterval:
    """This is the shortest to hold the value, a `normal` interval and the middle of `draws`."""

    normal: Interval
    draws: np.ndarray

    def bounds(self, value: Any, stderr: Any, level: float) -> tuple[Any, Any]:
        low, high = self.normal.bounds(value, stderr, level)
        ends = np.quantile(self.draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="nearest")
        return np.fmin(low, np.fmin(ends[0], value)), np.fmax(high, np.fmax(ends[1], value))


def posterior_draws(
    context: RunContext, family: ComponentFamily, fit: Arrays, optima: Arrays, iterations: int
) -> tuple[Arrays | None, int]:
    """Return draws along a first axis, matched to the components of `fit`, or None on Ctrl-C.

    The steps of all the chains come with them. These start from `optima`, which lie along a last
    axis. They forget their past as slowly as EM does, so their length follows its `iterations`.
    """
    table = DataBlocks(family, FLOAT64)
    no_sums = table.no_sums(fit)

    def step(
        old: _PosteriorState, step_index: StepIndex, inputs: dict[str, Array]
    ) -> tuple[_PosteriorState, None]:
        stream = Stream(inputs["key"], step_index.lane, step_index.step, FLOAT64)
        parameters = old.proposed
        prepared, is_proper = family.prepared(parameters)

        def add(inner: Stream, place: Array, totals: Arrays) -> tuple[Arrays, None]:
            _, sums = table.of_block(parameters, prepared, place, partial(family.labelled, inner))
            return {name: totals[name] + sums[name] for name in sums}, None

        sums = stream.stacking_loop(table.blocks, add, no_sums)[0]
        weights = KernelView(Gamma(1 + sums["rows"])).draw(stream)
        drawn = {"weights": weights / weights.sum()}
        drawn |= family.drawn(stream, parameters, prepared, sums)
        back = _PosteriorState(old.parameters, old.parameters)
        return choose(is_proper, _PosteriorState(parameters, drawn), back), None

    inputs = {"key": key_for(context.seed, StreamDomain.FINAL)}
    example = _PosteriorState(fit, fit)
    stepper = Stepper("mixture_posterior", context, example, inputs, step, is_long=True)
    chosen = np.arange(_CHAINS) % optima["weights"].shape[-1]
    starts = map_leaves(lambda leaf: leaf[..., chosen].astype(float), optima)
    stepper.start(_CHAINS, _PosteriorState(starts, starts))
    stride = min(max(2 * iterations // _STRIDES, _SHORTEST_STRIDE), _LONGEST_STRIDE)
    kept = []
    for number in range(_STRIDES):
        if stepper.advance(range(number * stride, (number + 1) * stride), inputs) < stride:
            return None, _CHAINS * number * stride
        if number >= _WARMUP_STRIDES:
            kept.append(stepper.state.download(lambda s: s._replace(proposed=None)).parameters)
    draws = map_leaves(lambda *leaves: np.moveaxis(np.concatenate(leaves, axis=-1), -1, 0), *kept)
    return _matched(family, draws, fit), _CHAINS * _STRIDES * stride


def _matched(family: ComponentFamily, draws: Arrays, fit: Arrays) -> Arrays:
    """Chains may swap their labels. Each draw takes those with the least Bhattacharyya distance."""
    # Not at the top, since it would slow `import gpusim`.
    from scipy.optimize import linear_sum_assignment

    means, variances = (each[:, None] for each in family.moments(fit))
    orders = []
    for own_means, own_variances in zip(*family.moments(draws), strict=True):
        both = variances + own_variances
        costs = (means - own_means) ** 2 / both + 2 * np.log(both)
        orders.append(linear_sum_assignment(costs.sum(axis=2))[1])
    at = np.arange(len(orders))[:, None], np.array(orders)
    return map_leaves(lambda leaf: leaf[at] if leaf.shape[1] > 1 else leaf, draws)
