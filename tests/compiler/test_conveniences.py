import numpy as np
import pytest

from .against_scipy import assert_as_scipy

POINTS = np.random.default_rng(0).normal(size=(5, 3, 4))
CALLS = {
    "flips": lambda m: [np.fliplr(m), np.flipud(m), *(np.rot90(m, k) for k in (1, 2, -1))],
    "shapes": lambda m: [np.matrix_transpose(m), np.atleast_3d(m[0]), np.dstack([m, 2 * m])],
    "splits": lambda m: [np.hsplit(m, 2)[1], np.hsplit(m[0], 2)[1], np.vsplit(m, 3)[2]],
    "copies": lambda m: [
        np.diagflat(m[:2], 1),
        np.resize(m, (5, 3)),
        *np.broadcast_arrays(m, m[0]),
    ],
    "insert": lambda m: [
        np.insert(m[0], 0, 0),
        np.insert(m, [1, 3], m[:, :2], 1),
        np.insert(m, 2, m[0], 0),
    ],
    "differences": lambda m: [np.diff(m, prepend=0), np.diff(m, 2, 0, m[:2], 1.0), np.ediff1d(m)],
    "elements": lambda m: [
        np.sinc(m * (m > 0)),
        np.fix(3 * m),
        np.logaddexp2(m, 1),
        np.isneginf(np.log(m * (m > 0))),
    ],
    "products": lambda m: [np.nancumprod(np.sqrt(m), 1), np.linalg.vector_norm(m, ord=1)],
    "indices": lambda m: [np.choose((m > 0) * 1, [m, 7]), *np.unravel_index(m.argmax(), m.shape)],
    "along an axis": lambda m: [np.apply_along_axis(lambda v: np.outer(v, v[:2]), 0, m)],
}


@pytest.mark.parametrize("name", CALLS)
def test_values_are_numpys(name):
    assert_as_scipy("numpy", CALLS[name], POINTS)
