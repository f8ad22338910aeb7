"""Products, assembly, counting and calculus agree with NumPy and SciPy on plain arrays."""

import numpy as np
import pytest
import scipy.spatial
from scipy import integrate, linalg, special
from scipy.spatial.distance import cdist, pdist, squareform

import gpusim as gs
from gpusim.compiler import TracedFunction, TraceError

from ..support import finite_differences, run_plain, run_traced

pytestmark = pytest.mark.filterwarnings("ignore:`distance_matrix` is deprecated")
RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(3, 6))
MATRIX, TALL, CUBE = RNG.normal(size=(6, 6)), RNG.normal(size=(30, 6)), RNG.normal(size=(2, 3, 6))
SIGNAL, GROUPS = RNG.normal(size=200), RNG.integers(0, 5, 30)
GRID = np.array([0, 0.5, 0.7, 2, 2.1, 4])
MODES = ("full", "same", "valid")


def added_at(x):
    totals, table = np.zeros(6), np.outer(x, x)
    np.add.at(totals, GROUPS, TALL @ x)
    np.subtract.at(totals, (x > 0).astype(int) - 1, x)
    np.add.at(table[1:], ([0, 0, 2], [1, 1, 5]), x[0])
    return totals, table


def transposed_view(x):
    table = np.outer(x, GRID)
    view = np.einsum("ij->ji", table)
    table[0] = 1
    return view


CASES = {
    "einsum": [
        lambda x: np.einsum("ij,j->i", TALL, x),
        lambda x: np.einsum("i, ij, j", x, MATRIX, x, optimize=True),
        lambda x: np.einsum("ni,ij,nj->n", TALL - x, MATRIX, TALL - x),
        lambda x: np.einsum("bA,a", TALL[:2] * x, x[:3]),
        lambda x: (
            np.einsum("ii", MATRIX * x),
            np.einsum("iji->ij", x[:, None, None] * CUBE[0].T[:, :, None].T),
        ),
        lambda x: np.einsum("...i,...i", CUBE, TALL[:3] * x),
        lambda x: np.einsum("a...,a...->...", CUBE * x, TALL[:2, :1]),
        lambda x: np.einsum("ij,jk", x[:, None], MATRIX),
        lambda x: np.einsum("bij,bkj->bik", CUBE * x, CUBE),
        lambda x: np.einsum("ij,jk,kl,l,->", TALL, MATRIX, MATRIX, x, 2.0),
        lambda x: np.einsum(CUBE, [..., 30, 1], x, [1], [30, ...]),
        lambda x: (np.einsum("i,i", x > 0, x > 1), np.einsum("i,ji", x > 0, np.eye(6, dtype=int))),
        transposed_view,
    ],
    "products": [
        lambda x: (
            np.tensordot(CUBE, x, 1),
            np.tensordot(x, x[:2], 0),
            np.tensordot(MATRIX * x, MATRIX),
        ),
        lambda x: np.tensordot(CUBE * x, CUBE, axes=([2, 0], [-1, 0])),
        lambda x: (
            np.kron(x.reshape(2, 3), MATRIX[:3, :2]),
            np.kron(x[:2], CUBE),
            np.kron(x[0], x),
        ),
        lambda x: (np.cross(x[:3], x[3:]), np.cross(TALL[:3, :2], x[:3], axisa=0, axisc=0)),
        lambda x: (np.linalg.cross(x[:3], TALL[:4, :3]), np.vdot(x.reshape(2, 3), GRID)),
        lambda x: (np.vecdot(CUBE, x), np.trace(CUBE * x, 1, 1, 2)),
        lambda x: [np.linalg.matrix_power(x[:4].reshape(2, 2), n) for n in (0, 1, 6, -3)],
        lambda x: (
            np.linalg.multi_dot([x, TALL.T, TALL, x]),
            np.linalg.multi_dot([TALL, MATRIX * x, x]),
        ),
    ],
    "convolutions": [
        lambda x: [np.convolve(x, x[:width], mode) for mode in MODES for width in (3, 4)],
        lambda x: [np.correlate(x[:width], x, mode) for mode in MODES for width in (2, 3, 6)],
        lambda x: [np.correlate(x[:5], x[:2], "same"), np.convolve(x[:2], x[:5], "same")],
        lambda x: (np.convolve(TALL @ x, SIGNAL), np.correlate(SIGNAL * x[0], TALL @ x)),
    ],
    "logarithms": [
        lambda x: (
            special.softmax(x),
            special.softmax(TALL * x, axis=1),
            special.softmax(CUBE * x),
        ),
        lambda x: (special.log_softmax(x), special.log_softmax(CUBE * x, axis=(0, 2))),
        lambda x: (np.logaddexp.reduce(TALL * x), np.logaddexp.reduce(CUBE * x, -1, keepdims=True)),
        lambda x: (np.logaddexp.reduce([x[0], x[0], x[1]]), np.logaddexp.reduce(CUBE * x, None)),
        lambda x: (np.logaddexp.accumulate(x), np.logaddexp.accumulate(CUBE * x, axis=1)),
    ],
    "assembly": [
        lambda x: np.block([[np.outer(x, x), x[:, None]], [x, 1.0]]),
        lambda x: (np.block([x, 2, x[0]]), linalg.block_diag(x[0], MATRIX[:2, :3], x[:2])),
        lambda x: (linalg.toeplitz(x[:3]), linalg.toeplitz(x[:2], x[2:]), linalg.circulant(x[:3])),
        lambda x: (linalg.hankel(x[:3]), np.vander(x[:3]), np.vander(x[:2], 4, increasing=True)),
        lambda x: [np.pad(x, (2, 8), mode) for mode in ("edge", "reflect", "symmetric", "wrap")],
        lambda x: np.pad(x.reshape(2, 3), ((1, 0), (2, 1)), constant_values=((x[0], 1), (2, 3))),
        lambda x: (np.pad(x, 1), *np.meshgrid(x[:2], GRID, x[:3])),
        lambda x: np.meshgrid(x[:2], x, indexing="ij", sparse=True),
        lambda x: (np.linspace(x[0], x[1]), np.linspace(0, x, 3, axis=1), np.linspace(x[0], 1, 1)),
        lambda x: (*np.linspace(x[0], 2, 4, False, True), np.logspace(x[0], 1, 3, base=2)),
    ],
    "counting": [
        lambda x: (np.bincount(GROUPS, TALL @ x), np.bincount(GROUPS, TALL @ x, minlength=9)),
        lambda x: np.bincount((TALL @ x > 0) + GROUPS, minlength=7),
        lambda x: np.bincount(np.argmax(TALL * x, axis=1), weights=TALL @ x, minlength=6),
        added_at,
    ],
    "calculus": [
        lambda x: (np.gradient(x), np.gradient(x, GRID), np.gradient(x, GRID, edge_order=2)),
        lambda x: (*np.gradient(MATRIX * x, x[0], GRID), np.gradient(CUBE * x, 2, axis=0)),
        lambda x: (np.trapezoid(MATRIX * x, GRID, axis=0), integrate.trapezoid(x, dx=x[0])),
        lambda x: integrate.cumulative_trapezoid(MATRIX * x, GRID, axis=0, initial=0),
        lambda x: integrate.cumulative_trapezoid(GRID, x),
        lambda x: [integrate.simpson(x[:n], x=GRID[:n]) for n in (2, 3, 4, 5, 6)],
        lambda x: integrate.simpson(MATRIX * x, dx=x[1], axis=0),
    ],
    "distances": [
        lambda x: [
            cdist(TALL[:3] * x, MATRIX, m) for m in ("sqeuclidean", "cityblock", "chebyshev")
        ],
        lambda x: (cdist(MATRIX * x, MATRIX * x), cdist(x[None], MATRIX, "minkowski", p=3)),
        lambda x: (squareform(pdist(MATRIX * x)), scipy.spatial.distance_matrix(MATRIX, x[None])),
    ],
}


def parts_of(result):
    return result if isinstance(result, list | tuple) else [result]


def joined(cases):
    return lambda x: np.concatenate([np.ravel(p) * 1.0 for f in cases for p in parts_of(f(x))])


@pytest.mark.long
@pytest.mark.parametrize("family", CASES)
def test_values(backend, family):
    f = joined(CASES[family])
    np.testing.assert_allclose(
        run_traced(backend, f, POINTS), run_plain(f, POINTS), rtol=1e-11, atol=1e-12
    )


@pytest.mark.parametrize("family", CASES)
def test_shapes_and_types(family):
    for case in CASES[family]:
        found = []

        def note_results(x, case=case, found=found):
            found[:] = [(np.shape(part), part.dtype) for part in parts_of(case(x))]
            return x

        TracedFunction.of(note_results, (6,))
        assert found == [(part.shape, part.dtype) for part in parts_of(case(POINTS[0]))]


@pytest.mark.parametrize("family", CASES)
def test_gradients(family):
    for case in CASES[family]:

        def weighted(x, case=case):
            values = joined([case])(x)
            return values @ np.cos(np.arange(len(values)))

        expected = finite_differences(weighted, POINTS[0])
        np.testing.assert_allclose(gs.grad(weighted)(POINTS[0]), expected, rtol=2e-6, atol=2e-6)


def test_infinities_and_nan(backend):
    points = np.array(
        [
            [-np.inf, 0, 1, 2],
            [1, np.inf, 0, 3],
            [-np.inf] * 4,
            [np.inf, np.inf, 0, -np.inf],
            [1, np.nan, 2, 800],
            [900, 800, -900, 0],
            [0, -50, -60, -700],
        ]
    )
    f = joined(
        [
            lambda x: (special.softmax(x), special.log_softmax(x)),
            lambda x: (np.logaddexp.reduce(x), np.logaddexp.accumulate(x)),
            lambda x: (np.convolve(GRID + 1, x), np.gradient(x, 2.0), np.gradient(x, np.arange(4))),
            lambda x: cdist(x[None], MATRIX[:, :4], "chebyshev"),
        ]
    )
    np.testing.assert_allclose(run_traced(backend, f, points), run_plain(f, points), rtol=1e-12)


def test_a_bin_out_of_range_is_not_absorbed(backend):
    def f(x):
        return max(0.0, np.bincount(x.astype(int), minlength=3)[0])

    found = run_traced(backend, f, np.array([[0.0, 2], [0, 3], [0, -1]]))
    np.testing.assert_array_equal(found, [1, np.nan, np.nan])


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda x: np.einsum("i,i", x, x[:3]), ValueError, "do not fit"),
        (lambda x: np.einsum("i->j", x), ValueError, "never appeared"),
        (lambda x: np.einsum("i", x, dtype=int), TraceError, "these arguments"),
        (lambda x: np.bincount(x > 0), TraceError, "minlength"),
        (lambda x: np.pad(x, 1, "mean"), TraceError, "mode='mean'"),
        (lambda x: np.pad(x, 1, "reflect", reflect_type="odd"), TraceError, "options"),
        (lambda x: np.maximum.at(x, [0], 1), TraceError, "maximum.at"),
        (lambda x: np.add.at(GRID, [0], x[0]), TraceError, "plain array"),
        (lambda x: cdist(x[None], MATRIX, w=GRID), TraceError, "no weights"),
        (lambda x: cdist(x[None], MATRIX, "cosine"), TraceError, "only the metrics"),
    ],
)
def test_what_is_not_supported_says_so(function, error, message):
    with pytest.raises(error, match=message):
        TracedFunction.of(function, (6,))


def test_the_graph_of_a_convolution_does_not_grow():
    def nodes(size):
        return len(TracedFunction.of(lambda x: np.convolve(x, np.ones(size)), (size,)).nodes)

    assert nodes(100) == nodes(1000)
