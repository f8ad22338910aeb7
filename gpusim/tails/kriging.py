"""Kriging predicts a function between its known values, and says how sure it is.

The Gaussian process is a Matern 5/2 one with a length for each axis, about a quadratic trend. Its
parameters maximise their posterior: Rasmussen and Williams (2006), "Gaussian Processes for Machine
Learning", chapter 5. The values are warped first, so that a few huge ones do not rule the fit:
Snelson, Rasmussen and Ghahramani (2004), "Warped Gaussian processes". Points are in rows.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from ..compiler import Array

# Points are measured in units of this, in which the trend's terms are of like size.
_UNIT = 4.0
# The parameters are the logs of the lengths, and then of the weights of the linear trend, of the
# quadratic one and of the nugget. These are their bounds.
_LENGTH_BOUNDS, _OTHER_BOUNDS = (-3.0, 4.0), ((-6.0, 12.0), (-10.0, 12.0), (-19.0, -3.0))
# Without a prior, few points are often fitted by ignoring an input, with far too much confidence.
_SPREAD_OF_LOG_LENGTHS = 1.0
# The warp is linear up to one of these multiples of a typical value, and logarithmic beyond.
_WARP_WIDTHS = (1e3, 1.0, 0.2, 0.04)
_MOST_ITERATIONS = 25
_LEAST_CAPACITY = 64


def first_parameters(dimension: int) -> np.ndarray:
    return np.append(np.full(dimension, 0.5 * math.log(dimension)), [0.0, -2.0, -14.0])


def _covariances(squares: Array, products: Array, weights: Array) -> Array:
    """Return the covariances of points with these squared distances and inner products."""
    distances = np.sqrt(5 * squares)
    matern = (1 + distances + 5 / 3 * squares) * np.exp(-distances)
    return matern + weights[0] * (1 + products) + weights[1] * products * products


class Kriging(NamedTuple):
    """It predicts the warped values, which have the signs of the values themselves."""

    points: np.ndarray
    parameters: np.ndarray
    # This is the inverse of the Cholesky factor of the points' covariances, which are in units of
    # the variance.
    whitening: np.ndarray
    coefficients: np.ndarray
    variance: float
    width: float

    @classmethod
    def fitted(cls, points: np.ndarray, values: np.ndarray, start: np.ndarray) -> "Kriging":
        """Return the fit whose parameters are found from `start`."""
        points = points / _UNIT
        usual = np.quantile(np.abs(values), 0.75) or np.abs(values).max() or 1
        gaps = np.square(points[:, None] - points)

        def loss(parameters: np.ndarray, width: float) -> tuple[float, np.ndarray]:
            value, gradient = _loss(parameters, points, gaps, np.arcsinh(values / width))
            return value + np.log(np.hypot(values, width)).sum(), gradient

        def optimised(width: float, parameters: np.ndarray, iterations: int) -> tuple:
            found = optimize.minimize(
                loss,
                parameters,
                (width,),
                "L-BFGS-B",
                jac=True,
                bounds=[*[_LENGTH_BOUNDS] * points.shape[1], *_OTHER_BOUNDS],
                options={"maxiter": iterations, "ftol": 1e-4},
            )
            return found.fun, width, found.x

        widths = usual * np.array(_WARP_WIDTHS)
        _, width, better = min((optimised(each, start, 4) for each in widths), key=lambda r: r[0])
        _, _, parameters = optimised(width, better, _MOST_ITERATIONS)
        whitening = _whitening(_matrix(parameters, points, gaps)[0])
        white = whitening @ np.arcsinh(values / width)
        return cls(
            points, parameters, whitening, white @ whitening, white @ white / len(white), width
        )

    def warped(self, values: np.ndarray) -> np.ndarray:
        return np.arcsinh(values / self.width)

    def unwarped(self, warped: np.ndarray) -> np.ndarray:
        return self.width * np.sinh(warped.clip(-100, 100))

    def _between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        scales, weights = np.exp(-self.parameters[:-3]), np.exp(self.parameters[-3:])
        a, b = first * scales, second * scales
        squares = np.square(a).sum(axis=1)[:, None] + np.square(b).sum(axis=1) - 2 * a @ b.T
        return _covariances(np.maximum(squares, 0), first @ second.T, weights)

    def predicted(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation at each point."""
        points = points / _UNIT
        across, squares = self._between(points, self.points), np.square(points).sum(axis=1)
        prior = _covariances(0 * squares, squares, np.exp(self.parameters[-3:]))
        left = prior - np.square(across @ self.whitening.T).sum(axis=1)
        return across @ self.coefficients, np.sqrt(self.variance * np.maximum(left, 1e-15 * prior))

    def covariance_at(self, points: np.ndarray) -> np.ndarray:
        points = points / _UNIT
        known = self._between(points, self.points) @ self.whitening.T
        return self.variance * (self._between(points, points) - known @ known.T)

    def tables(self) -> dict[str, np.ndarray]:
        """Return what `traced_prediction` takes. They grow by doubling, so few kernels are made."""
        more = max(_LEAST_CAPACITY, 1 << (len(self.points) - 1).bit_length()) - len(self.points)
        return {
            "points": np.pad(self.points, ((0, more), (0, 0))),
            "coefficients": np.pad(self.coefficients, (0, more)),
            "whitening": np.pad(self.whitening, (0, more)),
            "scales": np.exp(-self.parameters[:-3]),
            "weights": np.exp(self.parameters[-3:]),
            "variance": np.array(self.variance),
        }


def traced_prediction(tables: dict[str, Array], point: Array, deviations: Array | None) -> Array:
    """Return the mean at one point, plus so many standard deviations."""
    point = point / _UNIT
    gaps = (tables["points"] - point) * tables["scales"]
    across = _covariances(np.sum(gaps * gaps, axis=1), tables["points"] @ point, tables["weights"])
    mean = across @ tables["coefficients"]
    if deviations is None:
        return mean
    known, square = tables["whitening"] @ across, point @ point
    left = _covariances(0 * square, square, tables["weights"]) - known @ known
    return mean + deviations * np.sqrt(tables["variance"] * np.maximum(left, 0))


def _matrix(
    parameters: np.ndarray, points: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points' covariances, and their squared distances in units of the lengths."""
    squares, weights = gaps @ np.exp(-2 * parameters[:-3]), np.exp(parameters[-3:])
    matrix = _covariances(squares, points @ points.T, weights)
    # The second term keeps it positive definite, whatever rounding the trend brings.
    matrix[np.diag_indices_from(matrix)] += weights[2] + 1e-12 * matrix.diagonal().max()
    return matrix, squares


def _whitening(matrix: np.ndarray) -> np.ndarray:
    return linalg.lapack.dtrtri(linalg.cholesky(matrix, lower=True), lower=True)[0]


def _loss(
    parameters: np.ndarray, points: np.ndarray, gaps: np.ndarray, values: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return minus the log-posterior at the likeliest variance, and its gradient."""
    matrix, squares = _matrix(parameters, points, gaps)
    whitening, weights = _whitening(matrix), np.exp(parameters[-3:])
    white = whitening @ values
    variance, solved = max(white @ white / len(values), 1e-300), white @ whitening
    loss = 0.5 * len(values) * math.log(variance) - np.log(whitening.diagonal()).sum()
    # This is the derivative by each covariance.
    slopes = (whitening.T @ whitening - np.outer(solved, solved) / variance) / 2
    distances, products = np.sqrt(5 * squares), points @ points.T
    by_squares = slopes * (5 / 3) * (1 + distances) * np.exp(-distances)
    by_lengths = np.tensordot(by_squares, gaps) * np.exp(-2 * parameters[:-3])
    sums = (np.sum(slopes * (1 + products)), np.sum(slopes * products**2), np.trace(slopes))
    unlike = (parameters[:-3] - parameters[:-3].mean()) / _SPREAD_OF_LOG_LENGTHS
    gradient = np.append(by_lengths + unlike / _SPREAD_OF_LOG_LENGTHS, weights * sums)
    return loss + 0.5 * unlike @ unlike, gradient
