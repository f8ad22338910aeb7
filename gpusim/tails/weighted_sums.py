"""The sums that a search fits its normals by are made where the points lie, in a fixed order.

Points are in columns. The sums are in float64, whatever the points' type.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..compiler import FLOAT64, Array, Flag, Tree, argument, rows_at
from ..engine.lane_summaries import (
    PARTS,
    DeviceSummary,
    KernelInputs,
    LaneArray,
    group_of,
    over_columns,
    over_parts,
)
from .mixture_tables import padded
from .point_tables import PointTable, is_member, log_weight

# Up to here a normal has a full covariance. Beyond, too few draws could not fit one.
MOST_ROTATED = 16
# The weights are summed at each of these powers. Twice each of the later ones is among them too,
# and the two sums give the effective number of the points.
_POWERS = np.concatenate([2.0 ** np.arange(1, -4.5, -0.5), 2.0 ** np.arange(-5, -13, -1), [0.0]])
_UNTEMPERED = 2
_DOUBLED = [int(np.abs(_POWERS - 2 * power).argmin()) for power in _POWERS[_UNTEMPERED:]]
_NARROWEST = 1e-10
_LOWEST = float(np.finfo(float).min)


class PointMoments(NamedTuple):
    """These are the weighted mean of some points, and their variances along their own axes."""

    mean: np.ndarray
    # The principal axes as columns, or None where the inputs are too many to have any but theirs.
    axes: np.ndarray | None
    variances: np.ndarray
    # The effective number of the points.
    size: float

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray) -> "PointMoments":
        """Return those of points on the host, whose weights sum to 1."""
        mean, size = points @ weights, 1 / float(weights @ weights)
        centred = points - mean[:, None]
        if len(points) > MOST_ROTATED:
            return cls(mean, None, np.square(centred, out=centred) @ weights, size)
        variances, axes = np.linalg.eigh((centred * weights) @ centred.T)
        if variances[0] < _NARROWEST * variances[-1]:
            # Squaring loses a direction this narrow, unless it lies along an axis.
            turned = axes.T @ centred
            axes, variances = _principal(axes, (turned * weights) @ turned.T)
        return cls(mean, axes, variances, size)


def _principal(frame: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the principal axes and the variances, from a covariance along the frame's columns."""
    variances, axes = np.linalg.eigh(covariance)
    if variances[0] > _NARROWEST * variances[-1]:
        return frame @ axes, variances
    # Correlations keep the digits of a narrow direction that lies near one of the frame's.
    spreads = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    shares, axes = np.linalg.eigh(np.clip(covariance / spreads / spreads[:, None], -1, 1))
    axes, spreads, _ = np.linalg.svd((frame * spreads) @ (axes * np.sqrt(shares.clip(0))))
    return axes, spreads**2


class ComponentFrames(NamedTuple):
    """Each component's sums are taken about a centre and along axes that nearly fit its points.

    That keeps the digits of a variance which is far smaller than the others.
    """

    centres: np.ndarray
    axes: np.ndarray | None
    # The tables are padded to this many components, so that one kernel serves any number.
    room: int = 1
    # A component's weights are tempered to this effective number, or to half of its draws.
    effective: float = 0.0
    # The components may describe only the coordinates along these columns.
    basis: np.ndarray | None = None

    def tables(self) -> dict[str, np.ndarray]:
        tables = {"centres": self.centres} | ({} if self.axes is None else {"axes": self.axes})
        return padded(tables, self.room if len(self.centres) > 1 else 1, FLOAT64)


class MomentSums:
    """This begins the sums of the members' moments, which cross when they are first asked for."""

    def __init__(
        self,
        points: PointTable,
        frames: ComponentFrames,
        owners: LaneArray | None = None,
        tempering: DeviceSummary | None = None,
    ) -> None:
        """`owners` has each point's component, and `tempering` is from `_choose_powers`."""
        kernels, (arrays, parameters) = points.kernels, points.bound()
        arrays |= {"scores": points.scores} | ({} if owners is None else {"owners": owners})
        arrays["tempering"] = kernels.unused if tempering is None else tempering.array[:2]
        parameters |= frames.tables() | {"is_tempered": tempering is not None}
        parts = kernels.table(_sum_moments, len(frames.centres) * PARTS, arrays, parameters)
        self._frames, self._totals = frames, kernels.totals(parts)

    def _of(self, component: int) -> np.ndarray:
        return self._totals.read().reshape(-1, len(self._frames.centres))[:, component]

    @property
    def total(self) -> float:
        """Return the first component's weight."""
        return float(self._of(0)[0])

    def moments(self, component: int = 0) -> PointMoments:
        """Return those of a component that has some points."""
        sums, centre = self._of(component), self._frames.centres[component]
        size, means = float(sums[0] / sums[1] * sums[0]), sums[2:] / sums[0]
        shift, seconds = means[: len(centre)], means[len(centre) :]
        if self._frames.axes is None:
            return PointMoments(centre + shift, None, np.maximum(seconds - shift**2, 0), size)
        frame = self._frames.axes[component]
        covariance = seconds.reshape(frame.shape) - np.outer(shift, shift)
        return PointMoments(centre + frame @ shift, *_principal(frame, covariance), size)


class RoundSums:
    """This describes a round's draws that are in an event, from sums that cross in one copy.

    A fit goes by `log_wanted`, or else by the draws' own weights. With `frames`, each component's
    weights are tempered as in `estimators.weights.tempered`, and their moments are summed.

    Attributes:
        counts: The draws of each component.
        powers: The power that tempered each one's weights.
        log_masses: The log of the sum of each one's wanted weights, before tempering.
        log_total, log_squares, log_largest: The logs of the sum of all of those weights, of the
            sum of their squares, and of the largest.
        log_probability: The log of the event's probability, as the draws estimate it.
        log_heaviest_nan: The largest log-weight of a draw whose value is NaN.
    """

    def __init__(
        self,
        draws: PointTable,
        log_wanted: LaneArray | None = None,
        frames: ComponentFrames | None = None,
    ) -> None:
        self.draws, kernels, (arrays, parameters) = draws, draws.kernels, draws.bound()
        self._wanted = wanted = (
            draws if log_wanted is None else draws._replace(log_weights=log_wanted)
        )
        count, owners = 1 if frames is None else len(frames.centres), None
        if frames is not None and frames.basis is not None:
            basis = {"basis": frames.basis}
            along = kernels.table(_project, draws.size, {"scores": draws.scores}, basis)
            wanted = wanted._replace(scores=along)
        if count > 1:
            owners = arrays["owners"] = draws.sources
        arrays["log_wanted"] = wanted.log_weights
        parts = kernels.table(_sum_powers, count * PARTS, arrays, parameters)
        limit = {"effective": 0.0 if frames is None else float(frames.effective)}
        tempering = kernels.summary(_choose_powers, count, {"parts": parts}, limit)
        if frames is not None:
            self.moments = MomentSums(wanted, frames, owners, tempering).moments
        tops, self.powers, counts, self.log_masses, squares, totals, at_nan = tempering.read()
        self.counts, self.log_largest = counts.astype(int), float(tops.max())
        self.log_squares, self.log_heaviest_nan = _log_sum(squares), float(at_nan.max())
        self.log_total = _log_sum(self.log_masses)
        self.log_probability = _log_sum(totals) - math.log(draws.size)

    @property
    def log_effective(self) -> float:
        """Return the log of the effective number of the wanted weights."""
        return 2 * self.log_total - self.log_squares

    @cached_property
    def _hits(self) -> tuple[np.ndarray, ...]:
        batch = self.draws.on_host()
        is_own = self._wanted is self.draws
        wanted = batch.log_weights if is_own else self.draws.read(self._wanted.log_weights)
        hits = np.flatnonzero(~(batch.values <= self.draws.level))
        return tuple(each[..., hits] for each in (*batch, wanted))

    def hits(self) -> tuple[np.ndarray, ...]:
        """Return the scores, values and log-weights of the draws in the event, on the host."""
        return self._hits[:3]

    def wanted_hits(self) -> tuple[np.ndarray, ...]:
        """Return their scores, wanted log-weights and sources, for a fit that needs the points."""
        scores, _, _, sources, log_wanted = self._hits
        return scores, log_wanted, sources


def _log_sum(logs: np.ndarray) -> float:
    return float(np.logaddexp.reduce(logs))


def _project(given: KernelInputs) -> Array:
    scores = given.load("scores")
    return (scores.astype(FLOAT64) @ given["basis"]).astype(scores.dtype)


def _over_members(
    given: KernelInputs, add: Callable[[Array, Flag, Tree], Tree], start: Tree
) -> Tree:
    """Return the lane's part of a sum over the members that its component owns."""

    def add_member(column: Array, exists: Flag, total: Tree) -> Tree:
        return add(column, exists & is_member(given, column), total)

    def is_own(column: Array) -> Array:
        return given.load("owners", column)[0] == group_of(given)

    return over_columns(given, add_member, start, is_own if "owners" in given else None)


def _sum_powers(given: KernelInputs) -> Array:
    """Return the largest log-weights of three kinds, and then sums of weights over the largest.

    The kinds are wanted, plain, and plain at a NaN. The wanted ones are summed at every power.
    """

    def logs_at(column: Array, counts: Flag) -> Array:
        plain = log_weight(given, column)
        at_nan = np.where(np.isnan(given.number("values", column)), plain, -np.inf)
        logs = np.stack([given.number("log_wanted", column), plain, at_nan])
        return np.where(counts, logs, -np.inf)

    def add(column: Array, counts: Flag, sums: Array) -> Array:
        return sums + np.where(counts, _at_powers(logs_at(column, True), tops), 0.0)

    tops = _over_members(
        given, lambda column, counts, top: np.maximum(top, logs_at(column, counts)), _no_logs()
    )
    return np.concatenate([tops, _over_members(given, add, np.zeros(len(_POWERS) + 1))])


def _no_logs() -> np.ndarray:
    return np.full(3, -np.inf)


def _at_powers(logs: Array, tops: Array) -> Array:
    """Return a wanted weight over the largest at every power, and then the plain one over its."""
    wanted, plain = np.maximum(logs[:2] - np.maximum(tops[:2], _LOWEST), -1e300)
    is_plain = np.arange(len(_POWERS) + 1) == len(_POWERS)
    return np.exp(np.where(is_plain, plain, argument(np.append(_POWERS, 0)) * wanted))


def _choose_powers(given: KernelInputs) -> Array:
    """Return a component's largest wanted log-weight, its power, and what `RoundSums` lists."""

    def part(number: Array) -> tuple[Array, Array]:
        whole = given.load("parts", given.lane * PARTS + number)
        return whole[:3], whole[3:]

    def add(number: Array, sums: Array) -> Array:
        own_tops, own_sums = part(number)
        return sums + own_sums * _at_powers(own_tops, tops)

    tops = over_parts(lambda number, top: np.maximum(top, part(number)[0]), _no_logs())
    sums = over_parts(add, np.zeros(len(_POWERS) + 1))
    count, firsts = sums[-2], sums[_UNTEMPERED:-1]
    wanted = np.minimum(count / 2, given["effective"])
    is_enough = firsts * firsts >= wanted * sums[np.array(_DOUBLED)]
    power = np.max(np.where(is_enough, argument(_POWERS[_UNTEMPERED:]), 0.0))
    logs = np.log(np.stack([firsts[0], sums[0], sums[-1]]))
    logs = logs + np.stack([tops[0], 2 * tops[0], tops[1]])
    return np.concatenate([np.stack([tops[0], power, count]), logs, tops[2:]])


def _sum_moments(given: KernelInputs) -> Array:
    """Return the sums of the weights, of their squares, and of first and second moments."""
    component = group_of(given) if "owners" in given else 0
    centre = rows_at(given["centres"], component, FLOAT64)
    top, power = np.where(given["is_tempered"], given.load("tempering", component), [0.0, 1.0])

    def add(column: Array, counts: Flag, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        logs = power * np.maximum(log_weight(given, column) - top, -1e300)
        weight = np.where(counts, np.exp(logs), 0.0)
        step = np.where(counts, given.load("scores", column).astype(FLOAT64) - centre, 0.0)
        if "axes" in given:
            step = step @ rows_at(given["axes"], component, FLOAT64)
        first = weight * step
        second = np.outer(first, step) if "axes" in given else first * step
        terms = np.stack([weight, weight * weight]), first, second
        return tuple(total + term for total, term in zip(sums, terms, strict=True))

    shapes = 2, centre.shape, centre.shape * (1 + ("axes" in given))
    sums = _over_members(given, add, tuple(map(np.zeros, shapes)))
    return np.concatenate([each.ravel() for each in sums])
