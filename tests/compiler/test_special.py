"""Special functions against SciPy's, and small linear algebra against NumPy's."""

import mpmath
import numpy as np
import pytest
from scipy import special

import gpusim as gs

from ..support import run_plain, run_traced

RNG = np.random.default_rng(0)
EDGES = [0.0, 1, 2, 0.5, -1, -2, 1e-30, np.inf, -np.inf, np.nan]
LINE = np.concatenate(
    [EDGES, RNG.uniform(-3, 3, 2000), RNG.uniform(-40, 40, 2000), np.geomspace(1e-300, 1e300, 999)]
)
PROBABILITIES = np.concatenate([RNG.random(2000), 1 - np.geomspace(1e-16, 0.5, 300)])
NAMES = (
    "gammaln",
    "erf",
    "erfc",
    "erfcx",
    "ndtr",
    "log_ndtr",
    "ndtri",
    "expit",
    "logit",
    "log_expit",
    "psi",
    "gamma",
)


def reference(name, x):
    """SciPy's, but mpmath's near the zeros and poles at which SciPy's loses digits."""
    values = getattr(special, name)(x)
    exact = {"gammaln": lambda v: mpmath.log(abs(mpmath.gamma(v))), "psi": mpmath.digamma}.get(name)
    if exact is not None:
        with mpmath.workdps(30):
            for at in np.flatnonzero(np.isfinite(values) & (x < 3) & (np.abs(x) > 0.1)):
                values[at] = exact(x[at])
    return values


@pytest.mark.long
def test_functions_of_one_number(backend, dtype):
    with np.errstate(all="ignore"):
        points = np.concatenate([LINE, PROBABILITIES]).astype(dtype)
        found = run_traced(backend, lambda x: [getattr(special, name)(x) for name in NAMES], points)
        info, x = np.finfo(dtype), points.astype(float)
        for name, actual in zip(NAMES, found.T, strict=True):
            expected = reference(name, x).astype(dtype)
            # The first four carry the rounding of an exponent, in SciPy too. Near its zeros, a
            # difference of large terms has only absolute accuracy.
            exponent = {"gamma": 3 * np.abs(special.gammaln(x))}.get(
                name, x * x * (name in ("erfc", "erfcx", "ndtr", "log_ndtr"))
            )
            relative = info.eps * (16 + np.minimum(np.nan_to_num(exponent), 2500))
            absolute = (
                64 * info.eps * (name == "psi" or (name == "gammaln") & (x < 0))
                + 4 * info.smallest_normal
            )
            scipys_own = np.nan_to_num(np.abs(getattr(special, name)(x) - reference(name, x)))
            absolute = absolute + scipys_own * (name == "gammaln")
            is_near = np.abs(actual - expected) <= relative * np.abs(expected) + absolute
            is_right = is_near | (actual == expected) | (np.isnan(actual) & np.isnan(expected))
            assert is_right.all(), (
                name,
                x[~is_right][:5],
                actual[~is_right][:5],
                expected[~is_right][:5],
            )


def test_functions_of_two_numbers(backend):
    sizes = [0.0, 1e-8, 0.3, 1, 9.5, 11, 1e3, 1e15]
    points = np.array([(a, b) for a in sizes for b in sizes])

    def f(x):
        return [
            special.xlogy(*x),
            special.xlog1py(*x),
            special.betaln(*(x + 1e-9)),
            np.logaddexp(*np.log(x)),
        ]

    np.testing.assert_allclose(
        run_traced(backend, f, points), run_plain(f, points), rtol=1e-11, atol=1e-14
    )


def test_logsumexp(backend):
    points = np.array(
        [[1e4, 1e4, 0, 1], [-np.inf] * 4, [np.inf, 0, 0, 0], [-800, -801, -np.inf, -802]]
    )

    def f(x):
        square = x.reshape(2, 2)
        return np.hstack(
            [gs.logsumexp(x), gs.logsumexp(square, axis=1), gs.logsumexp(x, b=[2, 0, 1, 0.5])]
        )

    np.testing.assert_allclose(run_traced(backend, f, points), run_plain(f, points))


@pytest.mark.long
@pytest.mark.parametrize("size", [1, 3, 18])
def test_linear_algebra(backend, size):
    # Four architectures at the largest size would take a minute to compile.
    size = min(size, 9) if backend == "cuda" else size

    def f(a):
        factor, (sign, log_size) = np.linalg.cholesky(a @ a.T + np.eye(size)), np.linalg.slogdet(a)
        parts = [factor.ravel(), np.linalg.solve(a, a[0]), sign, log_size]
        return np.hstack(parts + ([np.linalg.inv(a).ravel(), np.linalg.det(a)] if size < 9 else []))

    points = np.random.default_rng(size).normal(size=(5, size, size))
    # This one cannot be solved without swapping rows.
    points[0, 0, 0] = size == 1
    np.testing.assert_allclose(
        run_traced(backend, f, points), run_plain(f, points), rtol=1e-9, atol=1e-11
    )


def test_matrices_that_cannot_be_factorised():
    zeros = np.zeros((1, 2, 2))
    assert np.isnan(run_traced("numpy", lambda a: np.linalg.cholesky(a - np.eye(2)), zeros)).all()
    found = run_traced("numpy", lambda a: list(np.linalg.slogdet(a)), zeros)
    np.testing.assert_array_equal(found, [[0, -np.inf]])


def test_factorials_are_exact(backend):
    found = run_traced(backend, lambda n: special.gamma(n + 1), np.arange(23.0))
    assert found.tolist() == [special.factorial(n, exact=True) for n in range(23)]
