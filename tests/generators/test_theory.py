"""Periods and the spectral test, against enumeration and Knuth's table."""

import itertools
import math

import numpy as np
import pytest

from gpusim.generators import LinearCongruential, QuadraticCongruential, ShiftRegister
from gpusim.generators.arithmetic import factors


def cycle_length(step, x):
    seen = {}
    while x not in seen:
        seen[x], x = len(seen), step(x)
    return len(seen) - seen[x]


@pytest.mark.parametrize("m", [2, 7, 8, 12, 18, 25, 27, 36])
def test_linear_periods_by_enumeration(m):
    for a, c in itertools.product(range(m), repeat=2):
        generator = LinearCongruential(a, c, m)
        lengths = [cycle_length(lambda x, a=a, c=c: (a * x + c) % m, start) for start in (0, 1)]
        assert [generator.period(0), generator.period()] == lengths
        assert generator.has_full_period == (lengths[0] == m)


@pytest.mark.parametrize("m", [4, 8, 9, 16, 18, 25, 27, 36])
def test_quadratic_conditions_by_enumeration(m):
    for d, a, c in itertools.product(range(m), range(m), range(min(m, 9))):
        length = cycle_length(lambda x, d=d, a=a, c=c: (d * x * x + a * x + c) % m, 0)
        assert QuadraticCongruential(d, a, c, m).has_full_period == (length == m), (d, a, c)


def test_the_periods_of_famous_generators():
    assert LinearCongruential(65539, 0, 2**31).period() == 2**29
    assert LinearCongruential(16807, 0, 2**31 - 1).period() == 2**31 - 2
    assert LinearCongruential(6364136223846793005, 1, 2**64).period() == 2**64
    conditions = LinearCongruential(3, 1, 16).period_conditions()
    assert [name for name, holds in conditions.items() if not holds] == [
        "if 4 divides the modulus, it divides multiplier - 1"
    ]
    assert factors((2**31 - 1) * (2**31 + 11)) == {2**31 - 1: 1, 2**31 + 11: 1}
    assert factors(43**2 * 3215031751) == {43: 2, 151: 1, 751: 1, 28351: 1}


def test_shift_register_periods():
    assert ShiftRegister((13, -17, 5)).has_full_period
    assert ShiftRegister((13, -7, 17), 64).has_full_period
    assert not ShiftRegister((17, -13, 5)).has_full_period
    for a, b, c in itertools.product(range(1, 8), repeat=3):

        def step(x, a=a, b=b, c=c):
            x ^= x << a & 255
            x ^= x >> b
            return x ^ x << c & 255

        assert ShiftRegister((a, -b, c), 8).has_full_period == (cycle_length(step, 1) == 255)


@pytest.mark.parametrize(
    ("parameters", "squares"),
    [
        ((23, 0, 10**8 + 1), (530, 530, 530, 530, 447)),
        ((137, 187, 256), (274, 30, 14, 6, 4)),
        ((65539, 0, 2**31), (536936458, 118, 116, 116, 116)),
        ((69069, 1, 2**32), (4243209856, 2072544, 52804, 6990, 242)),
        ((16807, 0, 2**31 - 1), (282475250, 408197, 21682, 4439, 895)),
        ((48271, 0, 2**31 - 1), (1990735345, 1433881, 47418, 4404, 1402)),
    ],
)
def test_knuths_table_of_the_spectral_test(parameters, squares):
    assert LinearCongruential(*parameters).spectral_test().nu_squared == squares


def test_the_shortest_vector_by_enumeration():
    rest = np.array(list(itertools.product(range(-12, 13), repeat=3)))
    for a in range(1, 1009, 7):
        first = (504 - rest @ [a, a**2, a**3]) % 1009 - 504
        squares = first**2 + np.sum(rest**2, axis=1)
        found = LinearCongruential(a, 0, 1009).spectral_test(4)
        assert found.nu_squared == (squares[squares > 0].min(),)


def test_randus_triples_lie_on_fifteen_planes():
    randu = LinearCongruential(65539, 0, 2**31)
    found = randu.spectral_test([2, 3])
    assert found.normals[1] == (9, -6, 1)
    assert found.spacing[1] == pytest.approx(1 / math.sqrt(118))
    assert found.merit == pytest.approx([3.14, 1e-5], rel=0.01)
    planes = randu.uniforms(30_000, seed=1).reshape(-1, 3) @ found.normals[1]
    assert np.unique(planes).tolist() == list(range(-5, 10))
