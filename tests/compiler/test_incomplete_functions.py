"""The incomplete gamma and beta functions against SciPy's, and their far tails against mpmath."""

import itertools

import mpmath as mp
import numpy as np
import pytest
import scipy
from scipy import special

import gpusim as gs
from gpusim.compiler import Chance, TracedFunction, log_beta_tail, log_gamma_tail, log_student_cdf

from ..support import finite_differences, needs_version, run_plain, run_traced


def spread_out(count, most):
    """Return shapes from 0.001 up, and probabilities that reach far into both tails."""
    rng = np.random.default_rng(0)
    a, b = np.exp(rng.uniform(np.log(1e-3), np.log(most), (2, count)))
    return a, b, special.ndtr(2.5 * rng.normal(size=count))


def all_tails(x):
    a, b, of_gamma, of_beta, of_student = x
    gammas = [special.gammainc(a, of_gamma), special.gammaincc(a, of_gamma)]
    betas = [special.betainc(a, b, of_beta), special.betaincc(a, b, of_beta)]
    return [*gammas, *betas, special.stdtr(a, of_student)]


def test_values_are_scipys(backend, dtype):
    a, b, u = spread_out(3000, 1e4 if dtype == "float64" else 100)
    columns = [a, b, special.gammaincinv(a, u), special.betaincinv(a, b, u), special.stdtrit(a, u)]
    points = np.column_stack(columns)
    is_ordinary = ((abs(points) > 1e-30) & (abs(points) < 1e30)).all(axis=1)
    points = points[is_ordinary & (points[:, :2] > (dtype == "float32") / 10).all(axis=1)]
    points = points.astype(dtype)
    found, expected = run_traced(backend, all_tails, points), all_tails(points.T.astype(float))
    rtol = {"float64": 2e-11, "float32": 3e-4}[dtype]
    np.testing.assert_allclose(found, np.transpose(expected), rtol=rtol, atol=1e-37)


@needs_version(scipy, "1.17.0")
@pytest.mark.parametrize("name", ["gammainc", "gammaincc", "stdtr", "pdtr", "pdtrc", "chdtrc"])
def test_ends_and_invalid_arguments(name):
    values = [-np.inf, -1, 0, 1e-20, 0.5, 1, 3, 1e20, np.inf, np.nan]
    points = np.array(list(itertools.product(values, repeat=2)))
    found = run_traced("numpy", lambda x: getattr(special, name)(*x), points)
    np.testing.assert_allclose(found, getattr(special, name)(*points.T), rtol=1e-6)


def test_ends_and_invalid_arguments_of_beta():
    shapes = [-1, 1e-20, 0.5, 3, 1e12, np.nan]
    points = np.array(list(itertools.product(shapes, shapes, [-1, 0, 0.3, 1, 2, np.nan])))
    for function in (special.betainc, special.betaincc):
        found = run_traced("numpy", lambda x, f=function: f(*x), points)
        np.testing.assert_allclose(found, function(*points.T), rtol=1e-6)


def test_gradients_by_every_argument(backend):
    def total(x):
        gamma_and_beta = special.gammaincc(x[0], x[2]) + special.betainc(x[0], x[1], x[3])
        return gamma_and_beta + special.stdtr(x[1], x[4])

    points = np.array(
        [
            [0.3, 0.6, 0.2, 0.1, -3],
            [2.5, 4, 3.5, 0.7, 0],
            [2, 2, 7, 0.5, 0.4],
            [400, 30, 420, 0.94, 2],
        ]
    )
    expected = [finite_differences(total, point) for point in points]
    found = run_traced(backend, gs.grad(total), points)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def log_integral(log_density, start, direction, length):
    """Return the log-integral from `start`, of a density that falls by e over about `length`."""
    top = log_density(start)
    steps = [0, 1, 4, 16, 64, 256]
    area = mp.quad(lambda s: mp.exp(log_density(start + direction * length * s) - top), steps)
    return float(top + mp.log(area * length))


@pytest.mark.parametrize(
    ("a", "x"), [(2, 1e4), (0.01, 1e30), (50, 1e-200), (1e9, 1.01e9), (1e14, 1e14 - 5e7)]
)
def test_far_tails_of_gamma(a, x):
    with mp.workdps(70):
        shape, length = mp.mpf(a), 1 / mp.mpf(abs(x - a))
        log_norm, sign = mp.loggamma(shape), 1 if x > a else -1
        exact = log_integral(lambda u: shape * u - mp.exp(u) - log_norm, mp.log(x), sign, length)
    with np.errstate(all="ignore"):
        assert log_gamma_tail(a, x, upper=x > a) == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize(
    ("a", "b", "logit"),
    [(3, 5, -2000), (3, 5, 900), (1e8, 2e8, -0.7), (1e25, 0.5, 50), (2, 1e12, -20)],
)
def test_far_tails_of_beta(a, b, logit):
    with mp.workdps(70):
        first, second = mp.mpf(a), mp.mpf(b)
        log_norm = mp.log(mp.beta(first, second))

        def log_density(u):
            return first * u - (first + second) * mp.log1p(mp.exp(u)) - log_norm

        slope = first - (first + second) / (1 + mp.exp(-logit))
        exact = log_integral(log_density, mp.mpf(logit), -mp.sign(slope), 1 / abs(slope))
    with np.errstate(all="ignore"):
        found = log_beta_tail(a, b, Chance.of_logits(np.float64(logit)), upper=slope < 0)
    assert found == pytest.approx(exact, rel=1e-9)


def test_the_far_tail_of_students_t_is_a_power():
    points = np.array([-1e20, -1e200])
    found = run_traced("numpy", lambda t: log_student_cdf(2.0, t), points)
    np.testing.assert_allclose(found, run_plain(lambda t: -np.log(2) - 2 * np.log(-t), points))


def test_the_graph_has_no_loop_and_does_not_grow_with_the_rows():
    def graph(rows):
        data = np.linspace(1, 5, rows)
        return TracedFunction.of(gs.grad(lambda a: special.gammaincc(a, data).sum()), ())

    assert len(graph(50).nodes) == len(graph(50_000).nodes)
    assert all(node.op != "loop" for node in graph(50).nodes)
