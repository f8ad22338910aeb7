"""A function of eigenvectors is traced only if their signs cannot change its value."""

import numpy as np
import pytest
from scipy import linalg

import gpusim as gs
from gpusim.compiler import TracedFunction, TraceError
from gpusim.compiler.library.linalg.eigenvector_signs import refuse_if_signs_matter

from ..support import run_plain, run_traced

RNG = np.random.default_rng(0)
POINTS, LOAD = RNG.normal(size=(20, 4, 4)), RNG.normal(size=4)


def upright(w, v):
    mode = v[:, 0]
    if mode[-1] < 0:
        mode = -mode
    return mode


def modal_sum(w, v):
    def add_mode(total, i):
        return total + v[:, i] * (v[:, i] @ LOAD) / w[i], None

    return gs.scan(add_mode, np.zeros(4), np.arange(4))[0]


def filled(w, v):
    shapes = np.zeros((4, 4))
    for i in range(4):
        shapes[:, i] = v[:, i] * w[i]
    return shapes @ v.T


INVARIANT = [
    lambda w, v: v @ np.diag(np.exp(w)) @ v.T,
    lambda w, v: v @ (v.T @ LOAD / w),
    lambda w, v: np.einsum("ik,k,jk->ij", v, w, v),
    lambda w, v: np.diag(v.T @ POINTS[0] @ v),
    lambda w, v: abs(v[:, 0]).max() + np.linalg.norm(v[:2, 1]) + v[0, 2] ** 6,
    lambda w, v: v / v[-1],
    lambda w, v: v * np.sign(v[0]),
    lambda w, v: v * np.where(v.sum(0) > 0, 1.0, -1.0),
    lambda w, v: v[:, 0] / v[np.argmax(abs(v[:, 0])), 0],
    lambda w, v: (v[:, np.argsort(abs(w))].T @ LOAD) ** 2,
    upright,
    modal_sum,
    filled,
]
DEPENDENT = [
    lambda w, v: v[0, 0],
    lambda w, v: v[0, 0] * v[0, 1],
    lambda w, v: v @ (np.exp(w) * LOAD),
    lambda w, v: np.sum(v[0]) ** 2,
    lambda w, v: v @ POINTS[0] @ v.T,
    lambda w, v: v[:, 0].max(),
    lambda w, v: v * np.sign(v[:, :1]),
    lambda w, v: np.where(v[0, 0] > 0, w[0], w[1]),
    lambda w, v: v[0, 0] if w[0] > 100 else 0.0,
    lambda w, v: v[0, np.argmax(abs(w))] * v[0, np.argmin(abs(w))],
    lambda w, v: gs.scan(lambda total, x: (total + x, None), 0.0, v[0])[0] ** 2,
    lambda w, v: gs.scan(lambda _, x: (0.0, x), 0.0, v[0])[1].sum() ** 2,
]


def check(function, shape=(4, 4)):
    refuse_if_signs_matter(TracedFunction.of(function, shape).result)


@pytest.mark.parametrize("use", INVARIANT)
def test_uses_that_no_sign_can_change(use):
    def f(a):
        return use(*np.linalg.eigh(a))

    check(f)
    np.testing.assert_allclose(run_traced("numpy", f, POINTS), run_plain(f, POINTS), atol=1e-10)


@pytest.mark.parametrize("use", DEPENDENT)
def test_uses_that_a_sign_can_change(use):
    with pytest.raises(TraceError, match="signs of eigenvectors"):
        check(lambda a: use(*np.linalg.eigh(a)))


def test_each_matrix_has_signs_of_its_own():
    check(lambda a: np.linalg.eigh(a)[1] ** 2, (2, 4, 4))
    for f in (
        lambda a: np.linalg.eigh(a)[1].sum(0) ** 2,
        lambda a: np.linalg.eigh(a[0])[1] * linalg.eigh(a[0])[1],
    ):
        with pytest.raises(TraceError, match="signs of eigenvectors"):
            check(f, (2, 4, 4))


def test_modes_of_a_generalised_problem():
    check(lambda a: linalg.eigh(a[0], a[1])[1] ** 2, (2, 30, 30))
    with pytest.raises(TraceError, match="signs of eigenvectors"):
        check(lambda a: linalg.eigh(a[0], a[1])[1][0, 0], (2, 30, 30))


def test_the_gradient_of_an_invariant_function():
    check(gs.grad(lambda a: np.linalg.eigvalsh(a)[0] + np.linalg.eigh(a)[1][0, 1] ** 2))
