"""A mixture of normals in standard normal space has a component for each region of an event.

Points are in columns.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiler import INT32, Array, rows_at
from ..engine.random import Stream
from .mixture_tables import LAYER_SHARES, evened, layer_edges, log_sum_over, padded
from .weighted_sums import MOST_ROTATED, ComponentFrames, PointMoments, RoundSums


class FittedNormal(NamedTuple):
    mean: np.ndarray
    axes: np.ndarray | None
    variances: np.ndarray


def fit_normal_to(moments: PointMoments, dtype: np.dtype, copies: int = 1) -> FittedNormal:
    """Return a normal for these points, of which `copies` are worth one independent one."""
    mean, axes, variances, _ = moments
    dimension, size = len(mean), max(moments.size / copies, 1)
    if axes is None:
        if size < 8:
            denoised = _denoised(mean, np.full(dimension, 1 / size))
            return FittedNormal(denoised, None, np.ones(dimension))
        variances = np.maximum(variances * (size / (size - 1)), _finest(mean, dtype))
        logs = _denoised(np.log(variances) + 1 / size, np.full(dimension, 2 / (size - 2)))
        return FittedNormal(_denoised(mean, variances / size), None, np.exp(logs))
    if size < 2 * dimension + 4:
        return FittedNormal(mean, np.eye(dimension), np.ones(dimension))
    finest = _finest(np.abs(axes.T) @ np.abs(mean), dtype)
    return FittedNormal(mean, axes, np.maximum(variances * (size / (size - dimension - 2)), finest))


def _finest(mean: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Draws must span many floats, or their density would not be the normal one."""
    info = np.finfo(dtype)
    return np.maximum(np.square(256 * float(info.eps) * mean), float(info.tiny) ** 0.5)


def _denoised(estimates: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Shrink those that do not stand out towards their mean: James and Stein (1961).

    Each input's noise adds to the variance of a log-weight, and many inputs are alike or idle.
    """
    is_usual = (estimates - np.median(estimates)) ** 2 < 2 * math.log(4 * len(estimates)) * noise
    if is_usual.sum() < 4:
        return estimates
    centre = np.average(estimates[is_usual], weights=1 / noise[is_usual])
    scatter = np.mean((estimates[is_usual] - centre) ** 2 / noise[is_usual])
    kept = 1 - 1 / max(scatter, 1)
    return np.where(is_usual, centre + kept * (estimates - centre), estimates)


def draws_to_fit(dimension: int, available: float) -> float:
    """Return the effective number of draws that tempering should leave."""
    return min(available / 2, 40 + dimension * (8 if dimension <= MOST_ROTATED else 1.5))


_MOST_COMPONENTS = 128
# A direction with less variance than this is one in which the region is narrow.
_NARROW = 0.5
_FEWEST_TO_REFIT = 4
# Components whose means are nearer than this have found the same region.
_SAME_REGION = 1.0


def most_components(dimension: int) -> int:
    return max(8, min(_MOST_COMPONENTS, 2**20 // dimension**2))


class Component(NamedTuple):
    mean: np.ndarray
    # Its principal axes as columns, or None if they are the inputs' own.
    axes: np.ndarray | None
    # The standard deviation along each axis, with a row for each layer.
    spreads: np.ndarray

    @classmethod
    def defended(
        cls, mean: np.ndarray, axes: np.ndarray | None, variances: np.ndarray
    ) -> "Component":
        """Return a normal with two wider layers, which bound the weights where it fits poorly.

        Hesterberg (1995), "Weighted average importance sampling and defensive mixture
        distributions". The second is wider where the region is narrow, as its edges are seldom
        normal. The third is nowhere narrower than the inputs, so the variance is finite.
        """
        is_narrow = variances < _NARROW
        layers = [
            np.where(is_narrow, 1.2 * variances, variances),
            np.where(is_narrow, np.minimum(6 * variances, 1), variances),
            np.maximum(variances, 1) * (1 + 2 / math.sqrt(len(mean))),
        ]
        return cls(mean, axes, np.sqrt(layers))

    @classmethod
    def around(cls, mean: np.ndarray, spreads: np.ndarray) -> "Component":
        """Return a component with the inputs' own axes."""
        axes = np.eye(len(mean)) if len(mean) <= MOST_ROTATED else None
        return cls(mean, axes, np.broadcast_to(spreads, (len(LAYER_SHARES), len(mean))))


class NormalMixture(NamedTuple):
    components: list[Component]
    shares: np.ndarray

    @classmethod
    def standard(cls, dimension: int) -> "NormalMixture":
        return cls([Component.around(np.zeros(dimension), np.ones(1))], np.ones(1))

    def joined(self, other: "NormalMixture", share: float) -> "NormalMixture":
        shares = np.concatenate([(1 - share) * self.shares, share * other.shares])
        return NormalMixture(self.components + other.components, shares)

    def widened(self, factor: float) -> "NormalMixture":
        wider = [each._replace(spreads=factor * each.spreads) for each in self.components]
        return self._replace(components=wider)

    @property
    def draws_to_fit(self) -> int:
        dimension = len(self.components[0].mean)
        return len(self.components) * dimension * (48 if dimension <= MOST_ROTATED else 16)

    @property
    def frames(self) -> ComponentFrames:
        means, axes, _ = zip(*self.components, strict=True)
        dimension, turned = len(means[0]), None if axes[0] is None else np.array(axes)
        limits = most_components(dimension), draws_to_fit(dimension, math.inf)
        return ComponentFrames(np.array(means), turned, *limits)

    def refitted(self, sums: RoundSums, dtype: np.dtype) -> tuple["NormalMixture", bool]:
        """Refit each component to its own draws, so that a poor one is mended, not outweighed.

        This is a step of stochastic EM (Celeux and Diebolt, 1985), since the component that gave a
        draw has the law that an E-step would compute.
        """
        masses = np.exp(sums.log_masses - sums.log_total)
        kept: list[Component] = []
        kept_masses, unsettled = np.zeros(len(masses)), 0.0
        for number in np.argsort(-masses, kind="stable"):
            component = self.components[number]
            if sums.counts[number] >= _FEWEST_TO_REFIT:
                component = Component.defended(*fit_normal_to(sums.moments(number), dtype))
                unsettled += (sums.powers[number] < 1) * masses[number]
            gaps = [np.linalg.norm(component.mean - other.mean) for other in kept]
            if min(gaps, default=math.inf) < _SAME_REGION * component.spreads[0].max().clip(max=1):
                kept_masses[np.argmin(gaps)] += masses[number]
            else:
                kept_masses[len(kept)] = masses[number]
                kept.append(component)
        return NormalMixture(kept, evened(kept_masses[: len(kept)])), unsettled < 0.5

    def log_weights_at(self, scores: np.ndarray) -> np.ndarray:
        logs = np.full(scores.shape[1], -np.inf)
        for (mean, axes, spreads), peaks in zip(self.components, self._log_peaks(), strict=True):
            steps = scores - mean[:, None]
            squares = np.square(steps if axes is None else axes.T @ steps)
            terms = peaks[:, None] - 0.5 * spreads**-2.0 @ squares
            top = np.maximum(terms.max(axis=0), logs)
            logs = top + np.log(np.exp(logs - top) + np.exp(terms - top).sum(axis=0))
        return -0.5 * np.square(scores).sum(axis=0) - logs

    def _log_peaks(self) -> np.ndarray:
        """Return the log of each layer's share times its greatest density, but for a constant."""
        spreads = np.array([each.spreads for each in self.components])
        return np.log(np.outer(self.shares, LAYER_SHARES)) - np.log(spreads).sum(axis=-1)

    def tables(self, dtype: np.dtype) -> dict[str, np.ndarray]:
        means, axes, spreads = zip(*self.components, strict=True)
        room, deviations = most_components(len(means[0])), np.array(spreads)
        stacked = {"means": np.array(means), "spreads": deviations}
        stacked |= {"inverse_spreads": 1 / deviations, "log_peaks": self._log_peaks()}
        stacked |= {} if axes[0] is None else {"axes": np.array(axes)}
        tables, shares = padded(stacked, room, dtype), np.outer(self.shares, LAYER_SHARES)
        edges = layer_edges(shares, room, dtype)
        return tables | {"edges": edges, "count": np.array(len(means), INT32)}

    @staticmethod
    def draw(tables: dict[str, Array], stream: Stream) -> tuple[Array, Array, Array]:
        dimension, dtype = tables["means"].shape[1], stream.dtype
        noise = stream.normal((dimension,))
        layer = np.searchsorted(tables["edges"], stream.uniform())
        source = layer // len(LAYER_SHARES)
        step = rows_at(tables["spreads"].reshape(-1, dimension), layer, dtype) * noise
        if "axes" in tables:
            step = rows_at(tables["axes"], source, dtype) @ step
        scores = rows_at(tables["means"], source, dtype) + step
        return scores, _log_weight(tables, scores), source


def _log_weight(tables: dict[str, Array], scores: Array) -> Array:
    dtype = scores.dtype

    def log_terms(number: Array) -> Array:
        step = scores - rows_at(tables["means"], number, dtype)
        if "axes" in tables:
            step = step @ rows_at(tables["axes"], number, dtype)
        scaled = rows_at(tables["inverse_spreads"], number, dtype) * step
        return rows_at(tables["log_peaks"], number, dtype) - 0.5 * np.sum(scaled * scaled, axis=1)

    return -0.5 * (scores @ scores) - log_sum_over(tables["count"], log_terms, dtype)
