"""Factorisations and solutions agree with LAPACK's, and their gradients with finite differences."""

import itertools

import numpy as np
import pytest
import scipy.stats as st
from scipy import linalg

import gpusim as gs
from gpusim.compiler import FLOAT64, TracedFunction, TraceError, routine
from gpusim.compiler.frontend.tracer import as_node
from gpusim.compiler.lowering.lower import lower

from ..support import assert_within_error, finite_differences, run_plain, run_traced

# Straight-line code, the same with closed-form derivatives, and tiles that the matrix ends inside.
SIZES = (1, 3, 10, 27)


def random_matrices(size, count=3):
    return np.random.default_rng(size).normal(size=(count, size, size))


def positive(a):
    """Either triangle makes a positive definite matrix, and the two differ."""
    return a / len(a) + 4 * np.eye(len(a))


def joined(*parts):
    return np.concatenate([np.ravel(part) for part in parts])


def sine_of(values, vectors):
    return (vectors * np.sin(values)) @ vectors.T


CASES = {
    "cholesky": lambda a: linalg.cho_solve((np.linalg.cholesky(positive(a)), True), a[0]),
    "solve": lambda a: np.linalg.solve(a, np.cos(a[:, :6])),
    "determinants": lambda a: joined(*np.linalg.slogdet(a), np.linalg.det(positive(a) / 4)),
    "eigh": lambda a: sine_of(*np.linalg.eigh(a)),
    "expm": lambda a: linalg.expm(6 * a / len(a) ** 0.5),
}
OPTIONS = {
    "upper": lambda a: joined(
        np.linalg.cholesky(positive(a), upper=True), linalg.cholesky(positive(a))
    ),
    # SciPy promises nothing of the other triangle.
    "cho_factor": lambda a: joined(
        np.triu(linalg.cho_factor(positive(a))[0]), np.tril(linalg.cho_factor(positive(a), True)[0])
    ),
    "cho_solve": lambda a: linalg.cho_solve(linalg.cho_factor(positive(a)), a),
    "triangular": lambda a: joined(
        linalg.solve_triangular(positive(a), a[0]),
        linalg.solve_triangular(positive(a), a[:, :2], "T"),
        linalg.solve_triangular(positive(a), a[0], lower=True, trans=1),
        linalg.solve_triangular(positive(a), a[0], lower=True, unit_diagonal=True),
    ),
    "assume_a": lambda a: joined(
        linalg.solve(positive(a), a[0], assume_a="pos"),
        linalg.solve(positive(a), a[0], assume_a="sym", lower=True),
        linalg.solve(a, a[0], transposed=True),
    ),
    "inverse": lambda a: joined(
        np.linalg.inv(a), linalg.inv(positive(a)), linalg.det(positive(a) / 4)
    ),
    "lu_factor": lambda a: joined(*linalg.lu_factor(a)),
    "lu_solve": lambda a: joined(
        *(linalg.lu_solve(linalg.lu_factor(a), a[0] ** 2, t) for t in (0, 1))
    ),
    "eigenvalues": lambda a: joined(
        np.linalg.eigvalsh(a, "U"), linalg.eigvalsh(a, subset_by_index=[0, len(a) // 2])
    ),
    "vibration": lambda a: joined(
        sine_of(*linalg.eigh(a, positive(a.T))),
        sine_of(*linalg.eigh(a, positive(np.ones(a.shape)), lower=False, type=2)),
        sine_of(*linalg.eigh(a, positive(a), type=3)),
    ),
    "plain matrix": lambda a: joined(
        np.linalg.solve(random_matrices(len(a))[0], a[0]),
        linalg.solve(positive(random_matrices(len(a))[0]), a[0], assume_a="pos"),
        linalg.lu_solve(linalg.lu_factor(random_matrices(len(a))[0]), a[0], trans=1),
    ),
}


def assert_close(found, expected, tolerance=1e-11):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def weighted(f):
    def total(a):
        values = np.ravel(f(a))
        return values @ np.cos(np.arange(len(values)))

    return total


def assert_slopes_are_right(backend, f, points):
    """The gradient is compared along one random direction."""
    direction = np.random.default_rng(0).normal(size=points.shape[1:])
    expected = [
        finite_differences(lambda t, a=a: f(a + t * direction), np.zeros(()), 1e-6) for a in points
    ]
    found = (run_traced(backend, gs.grad(f), points) * direction).reshape(len(points), -1).sum(1)
    np.testing.assert_allclose(found, np.ravel(expected), rtol=2e-6, atol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "size"),
    [("cholesky", 27), ("solve", 27), ("determinants", 2), ("eigh", 9), ("expm", 2)],
)
def test_on_every_back_end(backend, name, size):
    """A gradient is right only if the values are, so one kernel checks both."""
    assert_slopes_are_right(backend, weighted(CASES[name]), random_matrices(size))


@pytest.mark.parametrize(
    ("name", "size"), [*itertools.product(CASES, SIZES), *itertools.product(OPTIONS, (1, 3, 13))]
)
def test_values_and_gradients(name, size):
    f, points = (CASES | OPTIONS)[name], random_matrices(size, 2)
    assert_close(run_traced("numpy", f, points), run_plain(f, points))
    assert_slopes_are_right("numpy", weighted(f), points)


@pytest.mark.parametrize("name", CASES)
def test_second_derivatives(name):
    point, *directions = random_matrices(11)

    def f(t):
        return weighted(CASES[name])(point + t[0] * directions[0] + t[1] * directions[1])

    found = gs.grad(lambda t: gs.grad(f)(t)[0])(np.zeros(2))
    expected = finite_differences(lambda t: gs.grad(f)(t)[0], np.zeros(2))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_float32(name):
    f, points = CASES[name], random_matrices(22)
    found = run_traced("numpy", f, points.astype(np.float32))
    assert found.dtype == np.float32
    assert_close(found, run_plain(f, points), 1e-3)


@pytest.mark.long
def test_256_rows():
    def f(a):
        return joined(CASES["cholesky"](a), np.linalg.solve(a, a[0]), np.linalg.eigvalsh(a))

    points = random_matrices(256, 2)
    assert_close(run_traced("cpu", f, points), run_plain(f, points))


@pytest.mark.parametrize("name", CASES)
def test_the_graph_does_not_grow_with_the_rows(name):
    sizes = [
        len(TracedFunction.of(gs.grad(weighted(CASES[name])), (n, n)).nodes) for n in (40, 400)
    ]
    assert sizes[0] == sizes[1]


def test_a_factorisation_holds_one_copy_of_its_matrix():
    matrix = routine.load("matrix", 0, (100, 100), FLOAT64)
    for f in (CASES["cholesky"], lambda a: np.linalg.solve(a, a[0])):
        result = as_node(TracedFunction.of(f, matrix.shape)(matrix))
        buffers = lower(routine.Routine("solve", [routine.Store("x", 0, result)])).buffers
        assert sum(buffer.size for buffer in buffers) < 1.5 * matrix.size


@pytest.mark.parametrize(("where", "size"), [("cpu", 2), ("numpy", 2), ("numpy", 12)])
def test_stacks_of_matrices(where, size):
    points = random_matrices(size, 12).reshape(2, 2, 3, size, size)

    def f(a):
        values, vectors = np.linalg.eigh(a[0])
        return joined(
            np.linalg.cholesky(a / size + 4 * np.eye(size)),
            np.linalg.solve(a, a[0, 0, 0]),
            np.linalg.solve(a[:, :1], a[0, :, :, :1]),
            np.linalg.solve(a[0, 0], a),
            np.linalg.slogdet(a).logabsdet,
            vectors**2 * values[:, None],
        )

    assert_close(run_traced(where, f, points), run_plain(f, points))
    assert_slopes_are_right("numpy", weighted(f), points)


def test_rows_are_swapped_in_only_some_lanes():
    points = random_matrices(13, 4)
    points[0] += 20 * np.eye(13)
    points[1] = np.roll(np.eye(13), 1, 0)

    def f(a):
        return joined(*linalg.lu_factor(a), np.linalg.det(a))

    np.testing.assert_allclose(run_traced("cpu", f, points), run_plain(f, points), atol=1e-11)


def test_the_determinant_of_large_singular_matrices():
    points = random_matrices(12) / 2
    points[0, :, 5] = points[1, 7] = points[2, :, :2] = 0
    np.testing.assert_array_equal(run_traced("numpy", np.linalg.det, points), 0)
    assert_slopes_are_right("numpy", np.linalg.det, points)


def test_a_determinant_whose_partial_products_overflow():
    points = np.diag(np.repeat([1e100, -1e-100], 5))[None]
    np.testing.assert_allclose(run_traced("numpy", np.linalg.det, points), [-1], rtol=1e-12)


def test_hard_eigenvalue_problems():
    size, (a, b, _) = 9, random_matrices(9)
    ring = np.roll(np.eye(size), 1, 0)
    graded = np.logspace(0, -8, size)
    wilkinson = np.diag(abs(np.arange(size) - 4.0)) + np.eye(size, k=-1)
    points = np.array(
        [
            *(0 * a, np.eye(size), np.diag(a[0]), np.ones_like(a), ring + ring.T, wilkinson),
            *(1e200 * a, 1e-200 * a, a * np.outer(graded, graded), np.outer(a[0], a[0])),
            linalg.block_diag(a[:4, :4], b[:5, :5]),
        ]
    )

    def f(matrix):
        values, vectors = np.linalg.eigh(matrix)
        return np.vstack([values, (vectors * values) @ vectors.T, vectors @ vectors.T])

    for found, expected in zip(run_traced("cpu", f, points), run_plain(f, points), strict=True):
        assert_close(found[: size + 1], expected[: size + 1], 1e-13)
        assert_close(found[size + 1 :], np.eye(size), 1e-13)


def test_gradients_where_eigenvalues_repeat():
    points = np.array([np.eye(5), np.eye(5) + 1])
    assert_slopes_are_right("numpy", lambda a: np.exp(np.linalg.eigvalsh(a)).sum(), points)
    equicorrelated = weighted(lambda x: sine_of(*np.linalg.eigh(x[0] * np.eye(5) + x[1])))
    assert_slopes_are_right("numpy", equicorrelated, np.array([[1.0, 0.3], [2.0, -0.1]]))


def test_exponentials_of_stiff_and_lopsided_matrices():
    points = np.array(
        [[[0, 0], [0, 0]], [[1, 1e7], [0, -1]], [[-300, 300], [2, -2]], [[-50, 1], [1, -60]]]
    )
    values, vectors = np.linalg.eig(points)
    exact = (vectors * np.exp(values)[:, None]) @ np.linalg.inv(vectors)
    np.testing.assert_allclose(run_traced("numpy", linalg.expm, points), exact, rtol=1e-12)


@pytest.mark.parametrize("size", [3, 22])
@pytest.mark.parametrize(
    ("function", "bad", "error"),
    [
        (np.linalg.cholesky, -1.0, np.linalg.LinAlgError),
        (linalg.cholesky, 0.0, np.linalg.LinAlgError),
        (np.linalg.inv, 0.0, np.linalg.LinAlgError),
        (lambda a: linalg.solve_triangular(a, a), 0.0, np.linalg.LinAlgError),
        (lambda a: linalg.eigh(np.ones_like(a), a)[0], -1.0, np.linalg.LinAlgError),
        (linalg.cholesky, np.inf, ValueError),
    ],
)
def test_failures_reach_a_handler_and_are_never_absorbed(function, bad, error, size):
    def absorbing(x):
        matrix = np.eye(size)
        matrix[1, 1] = x
        return max(0.0, np.sum(function(matrix)))

    def handling(x):
        try:
            return absorbing(x)
        except error:
            return -1.0

    points = np.array([2.0, bad])
    assert run_plain(handling, points)[1] == -1
    np.testing.assert_allclose(run_traced("numpy", handling, points), run_plain(handling, points))
    assert np.isnan(run_traced("numpy", absorbing, points)).tolist() == [False, True]


def test_the_triangle_that_is_not_read_may_hold_anything():
    points = positive(random_matrices(22)[0])[None] + np.triu(np.full((22, 22), np.nan), 1)

    def f(a):
        solved = linalg.solve_triangular(a, a[-1], lower=True, check_finite=False)
        return joined(np.linalg.cholesky(a), np.linalg.eigvalsh(a), solved)

    assert_close(run_traced("numpy", f, points), run_plain(f, points))
    assert_slopes_are_right("numpy", weighted(f), points)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a: linalg.solve(a, a, assume_a="banded"), "assume_a='banded'"),
        (lambda a: linalg.eigh(a, subset_by_value=(0, 1))[0], "unknown size"),
        (lambda a: np.linalg.inv(a[:2]), "square"),
        (lambda a: np.linalg.solve(a, a[:2]), "cannot solve"),
    ],
)
def test_what_is_not_supported_says_so(function, message):
    with pytest.raises(TraceError, match=message):
        TracedFunction.of(function, (3, 3))


def test_the_mean_log_determinant_of_a_wishart_matrix():
    size, freedom = 24, 30

    def log_determinant(z):
        rows = z.reshape(freedom, size)
        return 2 * np.log(np.diag(np.linalg.cholesky(rows.T @ rows))).sum()

    exact = sum(st.chi2(freedom - i).expect(np.log) for i in range(size))
    normals = gs.dist.Normal(np.zeros(freedom * size), 1)
    assert_within_error(
        gs.expectation(log_determinant, normals, n=4000, seed=1), exact, at_most=0.05
    )
