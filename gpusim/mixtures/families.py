"""A family gives EM what it needs to know of normal or of Poisson components."""

import abc
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import compiler
from ..compiler import INT32, LARGEST_MATRIX, LOG_ROOT_TWO_PI, Array, Flag, routine
from ..dist import Binomial, Gamma, Poisson
from ..dist.base import KernelView
from ..engine.random import Stream

# Arrays by name, each with the components first. Parameters have "weights" and "means" at least,
# and the sums of an E-step have "rows", which is each component's share of them.
Arrays = dict[str, Array]


class ComponentFamily(abc.ABC):
    """A family is a kind of component, with the data in the units that its kernel works in."""

    # The observations, one to a row, and how many times each occurs.
    table: np.ndarray
    counts: np.ndarray
    # Every observation, on a scale on which distances suit the choice of starts.
    points: np.ndarray
    # What the densities leave out of the log-likelihood.
    constant: float
    # A component with a smaller share of the rows than this has collapsed.
    fewest_rows = 1e-8
    # What to try if every start collapses.
    cure = "use fewer components"

    @abc.abstractmethod
    def started(self, centres: Array, variances: Array) -> Arrays:
        """Return traced parameters, but for weights, from centres and the spread there."""

    def prepared(self, parameters: Arrays) -> tuple[Arrays, Flag]:
        """Return what `log_densities` needs, and whether the components are still proper."""
        return parameters, True

    @abc.abstractmethod
    def log_densities(self, prepared: Arrays, block: Array) -> Array:
        """Return the log-densities of some rows of `table`, with the components first."""

    @abc.abstractmethod
    def sums(self, parameters: Arrays, block: Array, shares: Array) -> Arrays:
        """Return the block's sufficient statistics, about the means so that nothing cancels."""

    @abc.abstractmethod
    def maximised(self, parameters: Arrays, sums: Arrays) -> Arrays:
        """Return the M-step, but for the weights."""

    @abc.abstractmethod
    def score(self, parameters: Arrays, sums: Arrays) -> Arrays:
        """Return the gradient of the log-likelihood, but for the weights, on plain arrays."""

    @abc.abstractmethod
    def directions(self, parameters: Arrays) -> Iterator[tuple[str, np.ndarray]]:
        """Yield a move for each free parameter but the weights, about as long as is safe."""

    @abc.abstractmethod
    def labelled(self, stream: Stream, chances: Array, counts: Array) -> Array:
        """Return a draw of how many of each row's observations each component gave."""

    @abc.abstractmethod
    def drawn(self, stream: Stream, parameters: Arrays, prepared: Arrays, sums: Arrays) -> Arrays:
        """Take a Gibbs step under a weak prior, but for the weights, from labelled rows' sums."""

    @abc.abstractmethod
    def moments(self, parameters: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """Return plain means and variances, with last axes (component, column)."""

    def is_on_edge(self, parameters: Arrays) -> np.ndarray:
        """Return which means lie at the end of their range, where the likelihood has no peak."""
        return np.zeros(parameters["means"].shape, bool)


def moved_at(like: np.ndarray, component: int, move: Any) -> np.ndarray:
    """Return zeros, but for one component."""
    moves = np.zeros_like(like)
    moves[component] = move
    return moves


COVARIANCES = ("full", "diagonal", "shared")
# A spread of fewer roundings than this is on its way to zero.
_FEWEST_ROUNDINGS = 1000
# Of the gamma prior on the scale that the components share, in units of a column's range squared.
_SCALE_SHAPE, _SCALE_RATE = 0.2, 5


class NormalFamily(ComponentFamily):
    """Parameters have "covariances" too: one matrix for each component, or one for all."""

    def __init__(self, data: np.ndarray, covariance: str) -> None:
        rows, self._columns = data.shape
        if self._columns > LARGEST_MATRIX:
            raise ValueError(
                f"data may have up to {LARGEST_MATRIX} columns, and has shape {data.shape}; each "
                "row must be one observation"
            )
        self.centre = np.median(data, axis=0)
        # A far outlier must not shrink all the others to rounding errors.
        self.unit = np.array([_typical_distance(column) for column in (data - self.centre).T])
        self.table = self.points = (data - self.centre) / self.unit
        self.counts = np.ones(rows)
        self.constant = -rows * float(np.sum(np.log(self.unit) + LOG_ROOT_TWO_PI))
        self._is_shared, self._is_diagonal = covariance == "shared", covariance == "diagonal"
        if self._columns > 1 and not self._is_diagonal and _is_flat(self.table):
            raise ValueError(
                "a column of data is a combination of the others, so the likelihood has no "
                "maximum; drop it, or use covariance='diagonal'"
            )
        if not self._is_shared:
            # A covariance needs one row more than it has free dimensions. Half a row is slack.
            self.fewest_rows = 0.5 + (1 if self._is_diagonal else self._columns)
            self.cure = "remove outliers, or use fewer components or covariance='shared'"

    def started(self, centres: Array, variances: Array) -> Arrays:
        matrix, count = np.diag(variances), 1 if self._is_shared else len(centres)
        return {"means": centres, "covariances": np.broadcast_to(matrix, (count, *matrix.shape))}

    def prepared(self, parameters: Arrays) -> tuple[Arrays, Array]:
        means, covariances = parameters["means"], parameters["covariances"]
        identity = routine.argument(np.eye(self._columns), means.dtype)

        def factorise(trip: Array, _: None) -> tuple[None, tuple[Array, ...]]:
            matrix = compiler.rows_at(covariances, trip, means.dtype)
            factor = np.linalg.cholesky(matrix)
            whitener = compiler.solve_lower(factor, identity)
            return None, (whitener, np.diagonal(factor), np.diagonal(matrix))

        trips = compiler.literal(len(covariances), INT32)
        whiteners, pivots, variances = compiler.stacking_loop(trips, factorise, None)[1]
        least = _FEWEST_ROUNDINGS * float(np.finfo(means.dtype).eps)
        is_proper = (pivots > least * (1 + abs(means))) & (pivots * pivots > least * variances)
        prepared = {"means": means, "whiteners": whiteners, "log_sizes": np.log(pivots).sum(axis=1)}
        return prepared, is_proper.all()

    def log_densities(self, prepared: Arrays, block: Array) -> Array:
        scores = (block - prepared["means"][:, None]) @ prepared["whiteners"]
        return -0.5 * np.sum(scores * scores, axis=2) - prepared["log_sizes"][:, None]

    def sums(self, parameters: Arrays, block: Array, shares: Array) -> Arrays:
        gaps = block - parameters["means"][:, None]
        weighted = shares[..., None] * gaps
        return {"gaps": weighted.sum(axis=1), "squares": weighted.swapaxes(1, 2) @ gaps}

    def maximised(self, parameters: Arrays, sums: Arrays) -> Arrays:
        rows = sums["rows"][:, None]
        moves = sums["gaps"] / rows
        scatter = sums["squares"] - sums["gaps"][:, :, None] * moves[:, None]
        scatter = (scatter + scatter.swapaxes(1, 2)) / 2
        if self._is_shared:
            covariances = scatter.sum(axis=0, keepdims=True) / rows.sum()
        else:
            covariances = scatter / rows[..., None]
        if self._is_diagonal:
            covariances = np.where(np.eye(self._columns, dtype=bool), covariances, 0)
        return {"means": parameters["means"] + moves, "covariances": covariances}

    def score(self, parameters: Arrays, sums: Arrays) -> Arrays:
        precisions = np.linalg.inv(parameters["covariances"])
        slopes = precisions @ sums["squares"] @ precisions
        slopes = (slopes - sums["rows"][:, None, None] * precisions) / 2
        return {
            "means": (precisions @ sums["gaps"][..., None])[..., 0],
            "covariances": slopes.sum(axis=0, keepdims=True) if self._is_shared else slopes,
        }

    def directions(self, parameters: Arrays) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the columns of each Cholesky factor, along which the likelihood is about round."""
        means, covariances = parameters["means"], parameters["covariances"]
        axes = np.linalg.cholesky(covariances).swapaxes(1, 2)
        for component, axis in np.ndindex(means.shape):
            yield "means", moved_at(means, component, axes[component % len(axes), axis])
        for component, i, j in np.ndindex(covariances.shape):
            if i == j or (j < i and not self._is_diagonal):
                product = np.outer(axes[component, i], axes[component, j])
                yield "covariances", moved_at(covariances, component, (product + product.T) / 2)

    def labelled(self, stream: Stream, chances: Array, counts: Array) -> Array:
        ends = np.cumsum(chances, axis=0)
        labels = np.sum(ends < ends[-1] * stream.uniform(counts.shape, coarse=True), axis=0)
        return (labels == np.arange(len(chances))[:, None]) * counts

    def drawn(self, stream: Stream, parameters: Arrays, prepared: Arrays, sums: Arrays) -> Arrays:
        """A mean is uniform beforehand, over twice the range of the data."""
        low, high = self.table.min(axis=0), self.table.max(axis=0)
        middle, span = map(routine.argument, ((low + high) / 2, high - low))
        roots = self._drawn_roots(stream, prepared, sums, span)
        means, rows = parameters["means"], sums["rows"][:, None]
        noise = (roots @ stream.normal(means.shape)[..., None])[..., 0]
        anywhere = middle + span * (2 * stream.uniform(means.shape) - 1)
        new = np.where(rows > 0, means + (sums["gaps"] + np.sqrt(rows) * noise) / rows, anywhere)
        is_inside = (abs(new - middle) <= span).all(axis=1, keepdims=True)
        covariances = roots @ roots.swapaxes(1, 2)
        return {"means": np.where(is_inside, new, means), "covariances": covariances}

    def _drawn_roots(self, stream: Stream, prepared: Arrays, sums: Arrays, span: Array) -> Array:
        """Return square roots of inverse Wishart matrices, by Bartlett's decomposition.

        The prior's scale is itself drawn, as in Richardson and Green (1997), "On Bayesian analysis
        of mixtures with an unknown number of components".
        """
        rows, squares, identity = sums["rows"], sums["squares"], np.eye(self._columns)
        if self._is_shared:
            rows, squares = (each.sum(axis=0, keepdims=True) for each in (rows, squares))
        # The fewest that leave each variance's prior with two, and each correlation's uniform.
        freedom = 2 if self._is_diagonal else self._columns + 1
        shapes = np.full(self._columns, _SCALE_SHAPE + len(rows) * freedom / 2)
        rates = _SCALE_RATE / span**2 + np.square(prepared["whiteners"]).sum(axis=(0, 2)) / 2
        scatter = squares + identity * (KernelView(Gamma(shapes)).draw(stream) / rates)
        lost = np.arange(self._columns) * (not self._is_diagonal)
        chi = KernelView(Gamma((freedom + rows[:, None] - lost) / 2)).draw(stream)
        pivots = np.sqrt(2 * chi)[:, None]
        if self._is_diagonal or self._columns == 1:
            return np.sqrt(identity * scatter) / pivots
        factors = identity * pivots + np.tri(self._columns, k=-1) * stream.normal(scatter.shape)

        def root(trip: Array, _: None) -> tuple[None, Array]:
            stacks = (factors, scatter)
            factor, matrix = (compiler.rows_at(each, trip, scatter.dtype) for each in stacks)
            return None, compiler.solve_lower(factor, np.linalg.cholesky(matrix))

        return compiler.stacking_loop(compiler.literal(len(rows), INT32), root, None)[1]

    def moments(self, parameters: Arrays) -> tuple[np.ndarray, np.ndarray]:
        return parameters["means"], np.diagonal(parameters["covariances"], axis1=-2, axis2=-1)


def _typical_distance(gaps: np.ndarray) -> float:
    if not gaps.any():
        raise ValueError("data, or a column of it, has only one value, so it has no spread to fit")
    return float(np.median(np.abs(gaps[gaps != 0])))


def _is_flat(table: np.ndarray) -> bool:
    gaps = table - table[np.abs(table).sum(axis=1).argmin()]
    sizes = np.linalg.svdvals(gaps / np.maximum(np.abs(gaps).max(axis=1, keepdims=True), 1))
    return bool(sizes[-1] < 1e-7 * sizes[0])


# EM cannot leave a mean of exactly zero, and its logarithm must be finite even in float32.
_LEAST_START, _LEAST_MEAN = 0.01, 1e-20
# A component that expects fewer events than this in all of its rows has a mean of zero.
_FEWEST_EVENTS = 1e-3


class PoissonFamily(ComponentFamily):
    """Equal counts are one row of the table, so an iteration does not grow with the data."""

    def __init__(self, data: np.ndarray) -> None:
        values, counts = np.unique(data, return_counts=True)
        self.table, self.counts = values[:, None], counts.astype(float)
        # The square root makes the spread the same at every mean.
        self.points = np.sqrt(data)[:, None]
        self.constant = float(counts @ Poisson(values).logpmf(values))

    def started(self, centres: Array, variances: Array) -> Arrays:
        return {"means": centres[:, 0] ** 2 + _LEAST_START}

    def log_densities(self, prepared: Arrays, block: Array) -> Array:
        """Divide by the density at a mean equal to the count, or large counts would cancel."""
        means, values = prepared["means"][:, None], block[:, 0]
        return values * np.log(means / np.maximum(values, 1)) - (means - values)

    def sums(self, parameters: Arrays, block: Array, shares: Array) -> Arrays:
        return {"gaps": np.sum(shares * (block[:, 0] - parameters["means"][:, None]), axis=1)}

    def maximised(self, parameters: Arrays, sums: Arrays) -> Arrays:
        return {"means": np.maximum(parameters["means"] + sums["gaps"] / sums["rows"], _LEAST_MEAN)}

    def score(self, parameters: Arrays, sums: Arrays) -> Arrays:
        return {"means": sums["gaps"] / parameters["means"]}

    def directions(self, parameters: Arrays) -> Iterator[tuple[str, np.ndarray]]:
        means = parameters["means"]
        for component, mean in enumerate(means):
            yield "means", moved_at(means, component, min(mean, np.sqrt(mean)))

    def labelled(self, stream: Stream, chances: Array, counts: Array) -> Array:
        if len(chances) == 1:
            return counts[None]
        from_here = np.cumsum(chances[::-1], axis=0)[::-1]
        shares = np.where(from_here > 0, chances / from_here, 1)

        def take(inner: Stream, component: Array, left: Array) -> tuple[Array, Array]:
            share = compiler.rows_at(shares, component, shares.dtype)
            taken = KernelView(Binomial(left, share)).draw(inner)
            return left - taken, taken

        left, taken = stream.stacking_loop(len(chances) - 1, take, counts)
        return np.concatenate([taken, left[None]])

    def drawn(self, stream: Stream, parameters: Arrays, prepared: Arrays, sums: Arrays) -> Arrays:
        """The prior is exponential, on the scale of the largest count."""
        events = np.maximum(sums["gaps"] + sums["rows"] * parameters["means"], 0)
        rates = sums["rows"] + routine.argument(np.array(1 / (1 + self.table.max())))
        totals = KernelView(Gamma(1 + events)).draw(stream)
        return {"means": np.maximum(totals / rates, _LEAST_MEAN)}

    def moments(self, parameters: Arrays) -> tuple[np.ndarray, np.ndarray]:
        return parameters["means"][..., None], parameters["means"][..., None]

    def is_on_edge(self, parameters: Arrays) -> np.ndarray:
        return parameters["means"] * parameters["weights"] * self.counts.sum() < _FEWEST_EVENTS
