"""Complex values give what NumPy, Python and cmath give."""

import cmath
import itertools
from cmath import exp as complex_exp

import numpy as np
import pytest
import scipy.fft
import scipy.stats as st

import gpusim as gs
from gpusim.compiler.ir.graph import TraceError
from gpusim.compiler.library.complex_functions import OF_ONE_NUMBER

from ..support import assert_within_error, needs_version, run_plain, run_traced
from .comparisons import (
    assert_as_plain,
    assert_fails_where_plain_raises,
    assert_gradient_as_differences,
    graph_size,
    joined,
)

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(19, 6))
FREQUENCIES = np.linspace(0.1, 3, 20)
DATA = RNG.normal(size=20) + 1j * RNG.normal(size=20)
MATRIX = DATA[:9].reshape(3, 3)
FINITE = [0.0, -0.0, 1.0, -1.0, 0.5, 2.0, -2.0]
SPECIAL = [*FINITE, 800.0, -800.0, np.inf, -np.inf, np.nan]
CMATH = "sqrt exp log log10 sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh".split()  # noqa: SIM905


def grid(values, count=2):
    return np.array(list(itertools.product(values, repeat=count)))


def paired(x):
    """Return complex numbers with exactly these parts, which `a + 1j * b` would not keep."""
    return np.array([complex(real, imag) for real, imag in x.reshape(-1, 2)])


def filled_in_place(x):
    matrix = np.zeros((2, 3), dtype=complex)
    row = matrix[0]
    matrix[0, 0], matrix[1] = x[0] + 1j, x[:3]
    matrix[:, 2] += 2j * x[3]
    row *= 1j + x[4]
    matrix.real[1, 1] = 5
    matrix[abs(matrix) > 2] /= x[5] + 3j
    return matrix


def reflection(x):
    """A stack of thin films, by their transfer matrices."""
    total = np.eye(2, dtype=complex)
    for thickness, index in zip(x[:3], [1.5 + 0.1j, 2.3, 1.4], strict=True):
        c, s = np.cos(index * thickness), np.sin(index * thickness)
        total = total @ np.array([[c, 1j * s / index], [1j * index * s, c]])
    b, c = total @ [1, 1.5]
    return abs((b - c) / (b + c)) ** 2


def with_branch(x):
    root = cmath.sqrt(x[0] ** 2 - 4 * x[1])
    if root.imag > 0:
        root = root.conjugate() * 2
    return root.real + root.imag


CASES = {
    "arithmetic": [
        lambda x: 1 / (1 - (FREQUENCIES / x[0]) ** 2 + 2j * x[1] * FREQUENCIES),
        lambda x: [paired(x) * DATA[:3] - x[0], x[1] - paired(x) / DATA[:3], -paired(x)],
        lambda x: [complex(x[0], x[1]) / (2 - 1j), complex(x[0]) * x[1], 1j * float(x[2]) + 1],
        lambda x: [abs(paired(x)), np.angle(paired(x), deg=True), np.angle(x[:3] + 0j)],
        lambda x: [paired(x).real, np.imag(paired(x).conj()), paired(x) == x[0] + 1j * x[1]],
        lambda x: np.where(x[:3] > 0, paired(x), 2.0) + np.where(x[3:] > 0, 1j, x[0]),
        lambda x: np.select([x > 1, x < 0], [1j * x, DATA[:6]], x[0]),
        with_branch,
    ],
    "powers": [
        lambda x: [paired(x) ** p for p in (0, 1, 2, 7, -1, -3, 0.5, 1.7, 0.3 - 2j)],
        lambda x: [paired(x) ** x[0], 2.0 ** paired(x), paired(x) ** paired(x[::-1])],
        lambda x: (x[0] + 1j) ** np.arange(-2, 4),
        lambda x: (1j * FREQUENCIES * x[0]) ** abs(x[1]),
    ],
    "arrays": [
        filled_in_place,
        reflection,
        lambda x: [(DATA * x[0]).sum(), np.mean(paired(x)), paired(x).prod(), sum(paired(x))],
        lambda x: [np.cumsum(DATA + x[0]), np.cumprod(DATA / (2 + x[1] ** 2))],
        lambda x: [
            (DATA + x[0] / 9).prod(),
            np.var(DATA * paired(x)[0]),
            np.linalg.norm(paired(x)),
        ],
        lambda x: np.concatenate([paired(x)[::-1], x, np.stack([paired(x), x[:3]]).T.ravel()]),
        lambda x: [MATRIX @ x[:3], paired(x) @ MATRIX, np.outer(x[:3], paired(x)).sum(0)],
        lambda x: [np.dot(paired(x), DATA[:3]), np.vdot(paired(x), DATA[:3])],
        lambda x: np.polyval(x[:3], 1j * FREQUENCIES) / np.polyval([1, 2, 3], paired(x)[0]),
        lambda x: np.trapezoid(np.exp(1j * FREQUENCIES * x[0]), FREQUENCIES),
        lambda x: (DATA * x[0])[np.argmax(x)] + np.array(x, dtype=complex)[1],
    ],
    "linear algebra": [
        lambda x: np.linalg.solve(MATRIX + np.diag(paired(x)), x[:3]),
        lambda x: np.linalg.solve(MATRIX.real, paired(x)),
        lambda x: np.linalg.inv(MATRIX[:2, :2] - x[0] * np.eye(2)),
        lambda x: [np.linalg.det(MATRIX + x[0]), np.linalg.det(np.outer(DATA[:6], x) + np.eye(6))],
        lambda x: np.linalg.multi_dot([MATRIX, MATRIX.real * x[0], paired(x)]),
        lambda x: np.linalg.matrix_power(MATRIX * x[0] / 3, 5),
    ],
    "transforms": [
        lambda x: np.fft.fftshift(np.fft.fft(x[:5])),
        lambda x: np.fft.ifft(paired(x), 4, norm="ortho"),
        lambda x: scipy.fft.rfft(x, norm="forward"),
        lambda x: np.unwrap(np.angle((1 + 1j * FREQUENCIES * x[0]) ** -6)),
        lambda x: np.fft.irfft(np.fft.rfft(x) * DATA[:4]),
        lambda x: np.fft.fft(x.reshape(3, 2), n=2, axis=0),
    ],
    "cmath": [
        lambda x: [complex_exp(1j * x[0]), cmath.log(x[0], 2 + 1j), cmath.rect(x[0], x[1])],
        lambda x: [*cmath.polar(complex(x[0], x[1])), cmath.phase(x[2] + 1j)],
        lambda x: [cmath.isclose(x[0] + 1j, 1j, abs_tol=0.5), cmath.isfinite(x[0])],
    ],
}
FUNCTIONS = [lambda x, name=name: getattr(np, name)(paired(x)) for name in OF_ONE_NUMBER]


@pytest.mark.parametrize("family", CASES)
def test_complex_values_equal_plain_ones(backend, family):
    assert_as_plain(backend, joined(CASES[family]), POINTS, 1e-10)


@pytest.mark.parametrize("family", CASES)
def test_gradients(family):
    assert_gradient_as_differences("numpy", joined(CASES[family]), POINTS[:2])


@needs_version(np, "2.4.0")
def test_functions_on_cuts_and_at_infinities(backend):
    # The sign of an infinity beside a NaN is left open by the C standard.
    points = grid(SPECIAL)
    found, expected = (
        run_traced(backend, joined(FUNCTIONS), points),
        run_plain(joined(FUNCTIONS), points),
    )
    is_open = np.isnan(expected).reshape(-1, 2).any(axis=1).repeat(2).reshape(expected.shape)
    found, expected = (np.where(is_open, abs(each), each) for each in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-15)


def test_gradients_on_the_axes(backend):
    # The cut of arccosh takes in all of the real axis that the others leave free.
    shifted = [lambda x: np.arccosh(paired(x) + 2)]
    functions = [f for name, f in zip(OF_ONE_NUMBER, FUNCTIONS, strict=True) if name != "arccosh"]
    points = np.array([[0.3, 0.0], [0.0, 0.3], [0.0, -0.7], [0.6, 0.6], [-1.3, 2.2]])
    assert_gradient_as_differences(backend, joined(functions + shifted), points)


def test_a_frequency_of_zero_leaves_the_gradient_finite():
    s = 1j * np.array([0.0, 1.0, 2.0])

    def impedance(x):
        return [
            np.sqrt(s * x[0]),
            (s * x[0]) ** x[1],
            (s * x[0]) ** 0.8,
            abs(s * x[1]),
            s**2 * x[0],
        ]

    assert_gradient_as_differences("numpy", joined([impedance]), np.array([[1.3, 0.7], [0.4, 1.0]]))


def test_single_precision(backend):
    cases = [*FUNCTIONS[6:], *CASES["powers"]]
    assert_as_plain(backend, joined(cases), POINTS[:, :6].astype(np.float32), 2e-4)


def test_the_sign_of_a_zero_survives_arithmetic():
    def roots(x):
        z = paired(x)
        return np.sqrt([1 - z, -z, z - 3, z * 2, z.conj(), z / 2, 1 / z, z**3, x[:1] + 0j])

    assert_as_plain("numpy", joined([roots]), grid([0.0, -0.0, 2.0, -2.0]))


def test_the_sign_of_a_zero_survives_pythons_arithmetic():
    def sides(x):
        z, r = complex(x[0], x[1]), float(x[2])
        results = [r + z, z + r, r - z, z - r, r * z, z * r, z / (r or 1), r / (z or 1), z**3]
        return [cmath.phase(each) for each in results]

    assert_as_plain("numpy", sides, grid([0.0, -0.0, 2.0, -2.0], 3))


def test_quotients_and_powers_at_zeros_and_infinities():
    def quotient(x):
        z, w = paired(x)
        return z / w

    def powers(x):
        z, w = paired(x)
        return [z**w, z**w.real, z**-2, z**1.5]

    assert_as_plain("numpy", joined([quotient]), grid([0.0, -0.0, 2.0, np.inf, np.nan], 4))
    assert_as_plain("numpy", joined([powers]), grid([0.0, 1.0, -2.0, 0.5], 4))


def test_a_whole_power_is_exact():
    k = np.arange(-9.0, 10)
    np.testing.assert_array_equal(run_traced("numpy", lambda k: (1j**k).real, k), (1j**k).real)


def test_nothing_overflows_on_the_way(backend):
    def f(x):
        z, w = paired(x)
        return [z / w, abs(z) / x[0], np.sqrt(z) / np.sqrt(x[0]), np.log(z), np.tanh(z.real + 1j)]

    points = np.array([[1, 2, 3, -1]]) * np.array([[1e300], [1e-300]])
    assert_as_plain(backend, joined([f]), points)


@pytest.mark.parametrize("name", CMATH)
def test_cmath_gives_its_value_or_its_exception(name):
    function = eval(f"lambda z: cmath.{name}(z)")

    def outcome(x):
        try:
            z = function(complex(x[0], x[1]))
        except ValueError:
            return np.array([1.0, 0.0, 0.0])
        except OverflowError:
            return np.array([2.0, 0.0, 0.0])
        return np.array([0.0, z.real, z.imag]) if cmath.isfinite(z) else np.array([3.0, 0.0, 0.0])

    assert_as_plain("numpy", outcome, grid(SPECIAL))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 1 / complex(x[0], x[1]),
        lambda x: 1 / (1j * x[0]),
        lambda x: (2 + 1j) / x[0],
        lambda x: complex(x[0], x[1]) ** -1,
        lambda x: complex(x[0], x[1]) ** (1 + 1j),
        lambda x: cmath.log(2, x[0]),
    ],
)
def test_pythons_complex_numbers_raise(function):
    assert_fails_where_plain_raises(function, grid(FINITE), (ZeroDivisionError, ValueError))


def test_numpys_complex_numbers_do_not_raise():
    cases = [lambda x: np.isfinite([1 / (x[0] * 1j), np.divide(1j, x[0]), 1 / paired(x)[0]])]
    assert_as_plain("numpy", joined(cases), grid(FINITE))


def stores_in_a_real_array(x):
    out = np.zeros(2)
    out[0] = 1j * x[0]
    return out


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 1j * x,
        lambda x: (1j * x > 0).sum(),
        lambda x: np.max(1j * x).real,
        lambda x: (1j * x).astype(float),
        lambda x: (1j * x).sum(dtype=float),
        lambda x: np.linalg.eigvals(MATRIX * x[0]).real,
        lambda x: np.fft.fft(x, 10_000).real,
        lambda x: np.linalg.norm(MATRIX * x[0], 2),
        stores_in_a_real_array,
    ],
)
def test_what_has_no_traced_form_is_refused(function):
    with pytest.raises(TraceError):
        run_traced("numpy", function, POINTS)


def test_the_graph_does_not_grow_with_the_data():
    def response(count):
        poles = np.exp(1j * np.arange(count))
        return lambda x: abs(np.prod(x - poles) + np.sum(1 / (x - poles)))

    assert graph_size(response(100), ()) == graph_size(response(1000), ())


def test_characteristic_function_of_a_normal(backend):
    t = np.array([0.5, 1.0, 2.0])
    estimate = gs.expectation(
        lambda x: np.exp(1j * t * x).real, st.norm(1, 1), n=50_000, seed=1, backend=backend
    )
    assert_within_error(estimate, np.cos(t) * np.exp(-(t**2) / 2), at_most=0.005)
