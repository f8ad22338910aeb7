"""A response surface is fitted to draws near the boundary of an event, and stands in for the model.

It is linear or quadratic in the normal scores, and linear in the inputs: Bucher and Bourgund
(1990), "A fast and efficient response surface approach for structural reliability problems". It is
zero on the boundary, and positive in the event. Points are in rows.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

ToInputs = Callable[[np.ndarray], np.ndarray]

_MOST_TERMS, _MOST_TO_ITERATE, _MOST_PAIRED = 2100, 320, 24
_POINTS_PER_TERM = 2.5
# A surface that leaves less than this share of the variance needs no more terms.
EXACT = 1e-7
_USELESS = 0.3
_RIDGE, _LARGEST = 1e-12, 1e150
_NONE = np.empty(0, int)


class SurfaceTerms(NamedTuple):
    """These are the places of the scores, the pairs of scores and the inputs that have a term."""

    linear: np.ndarray = _NONE
    left: np.ndarray = _NONE
    right: np.ndarray = _NONE
    inputs: np.ndarray = _NONE

    @property
    def size(self) -> int:
        return len(self.linear) + len(self.left) + len(self.inputs) + 1

    def at(self, scores: np.ndarray, points: np.ndarray | None) -> np.ndarray:
        """The last term is the squared distance, for the curvature that has no terms of its own."""
        inputs = [] if points is None else [points[:, self.inputs]]
        products = scores[:, self.left] * scores[:, self.right]
        squares = np.einsum("ij,ij->i", scores, scores)[:, None]
        return np.hstack([scores[:, self.linear], products, *inputs, squares])


class ResponseSurface(NamedTuple):
    terms: SurfaceTerms
    constant: float
    slopes: np.ndarray
    # The share of the variance that it would leave in new draws. For a surface that was fitted to
    # the sides alone, it is the deviance as a share of that with no terms.
    unexplained: float
    # The standard deviation of the residuals, or NaN if it was fitted to the sides alone.
    residual: float

    def at(self, scores: np.ndarray, points: np.ndarray | None) -> np.ndarray:
        return self.constant + self.terms.at(scores, points) @ self.slopes

    def values(self, scores: np.ndarray, to_inputs: ToInputs) -> np.ndarray:
        return self.at(scores, to_inputs(scores) if len(self.terms.inputs) else None)

    def gradient(self, scores: np.ndarray, to_inputs: ToInputs) -> np.ndarray:
        linear, left, right, inputs = self.terms
        own, paired, of_inputs = np.split(self.slopes[:-1], np.cumsum([len(linear), len(left)]))
        total = 2 * self.slopes[-1] * scores
        total[linear] += own
        np.add.at(total, left, paired * scores[right])
        np.add.at(total, right, paired * scores[left])
        if len(inputs):
            steps = 1e-4 * np.eye(len(scores))
            moved = to_inputs(scores + np.vstack([steps, -steps]))[:, inputs] @ of_inputs
            total += np.subtract(*np.split(moved, 2)) / 2e-4
        return total


def most_terms(dimension: int) -> int:
    """Return about how many terms the largest surface in so many scores has."""
    return min(3 * dimension + min(dimension, _MOST_PAIRED) ** 2 // 2, _MOST_TERMS)


def fitted_surface(
    scores: np.ndarray, points: np.ndarray | None, margins: np.ndarray, leading: np.ndarray
) -> ResponseSurface | None:
    """Return the surface that predicts best, by generalised cross-validation, or None.

    `leading` lists the scores that are known to matter, the greatest first. `points` are the
    inputs, unless they are linear in the scores or have jumps.
    """
    _, which, counts = np.unique(margins, return_inverse=True, return_counts=True)
    # A value that many draws share has been clipped or rounded, and does not say how far they are.
    is_telling = np.isfinite(margins) & (counts[which] <= max(len(margins) / 50, 2))
    is_telling &= points is None or (np.abs(points) < _LARGEST).all(axis=1)
    fit: Callable[[SurfaceTerms, np.ndarray, np.ndarray], ResponseSurface] = _by_least_squares
    most = _MOST_TERMS
    if is_telling.mean() > 0.25:
        sizes = np.abs(margins)
        is_kept = is_telling & (sizes <= np.quantile(sizes[is_telling], 0.95))
        scores, margins = scores[is_kept], margins[is_kept] / sizes[is_kept].max()
        points = None if points is None else points[is_kept]
    elif 0.05 < np.mean(margins > 0) < 0.95:
        fit, most = _by_sides, _MOST_TO_ITERATE
    else:
        return None
    surfaces: list[ResponseSurface] = []
    choices = _choices(scores.shape[1], 0 if points is None else points.shape[1], leading)
    for terms in sorted(choices, key=lambda each: each.size):
        if terms.size <= min(len(margins) / _POINTS_PER_TERM - 4, most):
            surfaces.append(fit(terms, terms.at(scores, points), margins))
            if surfaces[-1].unexplained < EXACT:
                return surfaces[-1]
    best = min(surfaces, key=lambda each: each.unexplained, default=None)
    if best is None:
        return None
    for terms in (each.terms for each in surfaces if each.terms.size <= _MOST_TO_ITERATE):
        if fit is _by_sides or best.unexplained < EXACT:
            break
        best = _by_trimming(terms, terms.at(scores, points), margins, best.unexplained) or best
    return best if best.unexplained < _USELESS else None


def _choices(dimension: int, inputs: int, leading: np.ndarray) -> Iterator[SurfaceTerms]:
    every = np.arange(dimension)
    for scope in [leading, every] if 0 < len(leading) < dimension else [every]:
        is_whole = scope is every
        own = np.arange(inputs) if is_whole else scope if inputs == dimension else _NONE
        paired = scope if len(scope) <= _MOST_PAIRED else leading[:_MOST_PAIRED]
        left, right = (np.append(scope, paired[each]) for each in np.triu_indices(len(paired), 1))
        yield SurfaceTerms(scope)
        if len(own):
            yield SurfaceTerms(inputs=own)
        yield SurfaceTerms(scope, scope, scope, own)
        if len(paired) > 1:
            yield SurfaceTerms(scope, left, right, own)


def _standardized(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the columns with no mean and of unit length, and their former means and lengths."""
    means = columns.mean(axis=0)
    centred = columns - means
    lengths = np.sqrt(np.einsum("ij,ij->j", centred, centred))
    lengths[lengths <= 1e-10 * np.abs(means)] = np.inf
    centred /= lengths
    return centred, means, lengths


def _transforms(margins: np.ndarray) -> np.ndarray:
    """Return the margins and some other functions of them, which are all zero on the boundary."""
    gentle = np.arcsinh(margins / (2 * np.median(np.abs(margins))))
    return np.column_stack([margins, gentle[:, None] ** np.arange(1, 6)])


def _regression(
    terms: SurfaceTerms, columns: np.ndarray, responses: np.ndarray
) -> tuple[ResponseSurface, np.ndarray]:
    """Return the fit to the best increasing mix of the responses, and that mix.

    An increasing function of the margin has the same boundary, and may be far nearer to linear, as
    the logarithm of a product is. Breiman and Friedman (1985), "Estimating optimal transformations
    for multiple regression and correlation".
    """
    (x, means, lengths), (y, middles, sizes) = _standardized(columns), _standardized(responses)
    gram = x.T @ x
    gram[np.diag_indices_from(gram)] += _RIDGE * len(gram)
    slopes = linalg.cho_solve(linalg.cho_factor(gram, check_finite=False), x.T @ y)
    residuals, mix = y - x @ slopes, np.eye(y.shape[1])[0]
    left = residuals.T @ residuals
    if left[0, 0] > EXACT / 100:
        ridge = 1e-13 * np.eye(len(left))
        other = linalg.eigh(left + ridge, y.T @ y + ridge, check_finite=False)
        share, best = other[0][0], other[1][:, 0]
        rises = np.diff(y[np.argsort(y[:, 0])] @ best)
        if share < left[0, 0] / 2 and np.abs(rises).sum() < 1.001 * abs(rises.sum()):
            mix = best * np.sign(rises.sum())
    count, squares = len(x), float(np.square(residuals @ mix).sum())
    free, found = count - terms.size - y.shape[1], slopes @ mix / lengths
    constant = float(middles @ (mix / sizes) - means @ found)
    figures = squares * (count / free) ** 2, math.sqrt(squares / free)
    return ResponseSurface(terms, constant, found, *figures), mix / sizes


def _by_least_squares(
    terms: SurfaceTerms, columns: np.ndarray, margins: np.ndarray
) -> ResponseSurface:
    return _regression(terms, columns, _transforms(margins))[0]


_CONCENTRATIONS, _SHARE_KEPT = 8, 0.6


def _by_trimming(
    terms: SurfaceTerms, columns: np.ndarray, margins: np.ndarray, to_beat: float
) -> ResponseSurface | None:
    """Return a fit to one margin of a series system, if the draws that it leaves out lie above it.

    Rousseeuw and Van Driessen (2006), "Computing LTS regression for large data sets". Below it they
    would show a corner, beyond which the surface says nothing of the event.
    """
    responses, rows = _transforms(margins), np.arange(len(margins))
    if (count := int(_SHARE_KEPT * len(rows))) < 2 * terms.size + 16:
        return None
    last = math.inf
    for step in range(_CONCENTRATIONS):
        surface, mix = _regression(terms, columns[rows], responses[rows])
        fitted = surface.constant + columns @ surface.slopes
        residuals = responses @ mix - fitted
        # The margin that is wanted lies under the others, so the first steps keep the lowest draws.
        is_early = step < _CONCENTRATIONS // 2
        if surface.unexplained < EXACT or not (is_early or surface.unexplained < 0.8 * last):
            break
        order = np.argsort(residuals if is_early else np.abs(residuals), kind="stable")
        rows, last = order[:count], surface.unexplained
    is_below = residuals < -max(4 * surface.residual, 1e-3 * fitted.std())
    return surface if surface.unexplained < to_beat / 100 and is_below.mean() < 0.01 else None


_NEWTON_STEPS, _PENALTY = 30, 1e-5


def _by_sides(terms: SurfaceTerms, columns: np.ndarray, margins: np.ndarray) -> ResponseSurface:
    """Return the log-odds of the event, by logistic regression with a slight ridge."""
    x, means, lengths = _standardized(columns)
    scale, signs = math.sqrt(len(x)), np.where(margins > 0, 1.0, -1.0)
    x = np.column_stack([np.ones(len(x)), scale * x]) * signs[:, None]
    slopes = np.zeros(x.shape[1])

    def loss(trial: np.ndarray) -> float:
        return _PENALTY / 2 * (trial @ trial) - special.log_expit(x @ trial).sum()

    for _ in range(_NEWTON_STEPS):
        wrong = special.expit(-(x @ slopes))
        hessian = (x.T * (wrong * (1 - wrong))) @ x + _PENALTY * np.eye(len(slopes))
        step, before = np.linalg.solve(hessian, wrong @ x - _PENALTY * slopes), loss(slopes)
        slopes = min((slopes + size * step for size in (2, 1, 0.25, 0.05, 0)), key=loss)
        if before - loss(slopes) < 0.01:
            break
    found = slopes[1:] * scale / lengths
    unexplained = (loss(slopes) + terms.size) / (len(x) * math.log(2))
    return ResponseSurface(terms, slopes[0] - means @ found, found, unexplained, math.nan)


_MOST_STEPS, _STEP_SIZES = 100, 0.5 ** np.arange(10)


def nearest_on(
    surface: ResponseSurface, start: np.ndarray, to_inputs: ToInputs
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the zero of the surface that is locally nearest to the origin, and the gradient there.

    Zhang and Der Kiureghian (1995), "Two improved algorithms for reliability analysis".
    """
    point, value = start, surface.values(start[None], to_inputs)[0]
    for _ in range(_MOST_STEPS):
        gradient = surface.gradient(point, to_inputs)
        if not 0 < (slope := np.linalg.norm(gradient)) < math.inf:
            return None
        target = (gradient @ point - value) / slope**2 * gradient
        if np.linalg.norm(target - point) < 1e-4:
            return target, gradient
        trials = point + _STEP_SIZES[:, None] * (target - point)
        values = surface.values(trials, to_inputs)
        price = 2 * max(np.linalg.norm(point), np.linalg.norm(target)) / slope
        merits = np.square(trials).sum(axis=1) / 2 + price * np.abs(values)
        best = int(np.nan_to_num(merits, nan=np.inf).argmin())
        point, value = trials[best], values[best]
    return (point, gradient) if abs(value) < 1e-2 * slope else None
