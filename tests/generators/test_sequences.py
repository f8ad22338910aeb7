"""Each generator against published values, and against its recurrence in Python's integers."""

import operator

import numpy as np
import pytest

import gpusim as gs
from gpusim.generators import (
    Combined,
    EngineStreams,
    LaggedFibonacci,
    LinearCongruential,
    MersenneTwister,
    MultiplyWithCarry,
    QuadraticCongruential,
    ShiftRegister,
)

from ..support import force_launch_sizes, warns

MINSTD = LinearCongruential(16807, 0, 2**31 - 1)
LECUYER = (LinearCongruential(40014, 0, 2147483563), LinearCongruential(40692, 0, 2147483399))


def last(generator, n, start):
    return int(generator.integers(n, start=start)[-1])


def test_the_values_that_the_cpp_standard_requires():
    assert last(MINSTD, 10_000, 1) == 1043618065
    assert last(LinearCongruential(48271, 0, 2**31 - 1), 10_000, 1) == 399268537
    assert last(MersenneTwister(), 10_000, 5489) == 4123659995


def test_the_values_that_boost_checks():
    assert last(Combined(*LECUYER, operation="subtract", modulus=2147483562), 10_000, [1, 1]) == (
        2060321752
    )
    rand48 = LinearCongruential(0x5DEECE66D, 11, 2**48)
    assert last(rand48, 10_000, 1 << 16 | 0x330E) >> 17 == 1993516219


def test_the_values_of_marsaglias_1999_test_program():
    steps = 2_000_256
    assert last(LinearCongruential(69069, 1234567, 2**32), steps, 12345) == 1529210297
    assert last(ShiftRegister((17, -13, 5)), steps, 34221) == 2642725982
    assert last(LaggedFibonacci((1, 2)), 999_999, [9983651, 95746118]) == 3519793928
    z = last(MultiplyWithCarry(36969, 2**16), steps, [12345, 0])
    w, after = MultiplyWithCarry(18000, 2**16).integers(steps + 1, start=[65435, 0])[-2:].tolist()
    carry = (after - 18000 * w) % 2**16
    assert ((z + carry << 16) + w) % 2**32 == 904977562


def test_the_first_values_of_xorshift_and_of_glibc():
    assert last(ShiftRegister((13, -17, 5)), 1, 2463534242) == 723471715
    assert last(ShiftRegister((13, -7, 17), 64), 1, 88172645463325252) == 8748534153485358512
    table = [1, *MINSTD.integers(30, start=1).tolist()]
    values = LaggedFibonacci((3, 31)).integers(313, start=table[3:] + table[:3])
    assert (values[310:] >> 1).tolist() == [1804289383, 846930886, 1681692777]


def by_hand(generator, start, n):
    g, values = generator, list(start)
    if isinstance(g, MultiplyWithCarry):
        carry = values.pop()
    for _ in range(n):
        if isinstance(g, MultiplyWithCarry):
            carry, x = divmod(g.multiplier * values[-g.lag] + carry, g.base)
        elif isinstance(g, LaggedFibonacci):
            apply = getattr(operator, "xor" if g.operation == "xor" else g.operation[:3])
            x = apply(values[-g.lags[1]], values[-g.lags[0]])
        elif isinstance(g, ShiftRegister):
            x = values[-1]
            for shift in g.shifts:
                x = (x ^ (x << shift if shift > 0 else x >> -shift)) % g.modulus
        else:
            x = (getattr(g, "quadratic", 0) * values[-1] + g.multiplier) * values[-1] + g.increment
        values.append(x % g.modulus)
    return values[-n:]


def assert_as_by_hand(generator, backend, n=150):
    rng = np.random.default_rng(1)
    starts = [[int(rng.integers(top, dtype=np.uint64)) for top in generator._limits] for _ in "abc"]
    starts.append([top - 1 for top in generator._limits])
    found = generator.integers(n, start=starts, streams=4, backend=backend)
    assert found.tolist() == [by_hand(generator, start, n) for start in starts]


def test_wide_products_and_lags_are_exact_on_every_back_end(backend):
    assert_as_by_hand(QuadraticCongruential(2**63 - 99, 3**39, 7**22, 2**63 - 25), backend)
    assert_as_by_hand(LaggedFibonacci((7, 17), "subtract", 2**64), backend)
    assert_as_by_hand(MultiplyWithCarry(4294957665, lag=3), backend)


@pytest.mark.parametrize(
    "generator",
    [
        *(
            LinearCongruential(m - 2, m - 1, m)
            for m in (2, 3, 10, 2**32 + 15, 2**53 + 1, 2**61 - 1, 2**63 - 1, 2**63, 2**64)
        ),
        QuadraticCongruential(6, 7, 5, 2**64),
        ShiftRegister((-63, 63, -1), 64),
        ShiftRegister((3, -2), 7),
        LaggedFibonacci((24, 55), "multiply", 10**18 + 9),
        LaggedFibonacci((55, 24), "add", 10**9),
        LaggedFibonacci((103, 250), "xor"),
        LaggedFibonacci((1, 63), "multiply"),
        LaggedFibonacci((5, 10)),
        MultiplyWithCarry(7, 10),
        MultiplyWithCarry(2**32, 2**32),
        MultiplyWithCarry(2**31, 2**32 - 1, lag=40),
    ],
    ids=repr,
)
def test_awkward_moduli_and_lags(generator):
    assert_as_by_hand(generator, "cpu", 600)
    values = generator.uniforms(50, streams=3, seed=1, backend="numpy")
    assert 0 <= values.min() <= values.max() < 1


def test_combinations():
    parts = [LinearCongruential(a, 0, m) for a, m in ((171, 30269), (172, 30307), (170, 30323))]
    each = [part.uniforms(99, start=n) for n, part in enumerate(parts, 1)]
    found = Combined(*parts).uniforms(99, start=[1, 2, 3])
    np.testing.assert_allclose(found, sum(each) % 1, atol=1e-15)
    wide, lagged = ShiftRegister((13, -7, 17), 64), LaggedFibonacci((2, 3))
    a, b = wide.integers(99, start=2**63 + 1), lagged.integers(99, start=[1, 2, 3])
    for operation, expected in (("xor", a ^ b << 32), ("subtract", a - (b << 32))):
        both = Combined(wide, lagged, operation=operation)
        np.testing.assert_array_equal(both.integers(99, start=[2**63 + 1, [1, 2, 3]]), expected)


def test_the_engines_streams_are_those_that_its_methods_draw():
    def first_draws(seed, n):
        return gs.sample(gs.dist.Uniform(), n, seed=seed)

    lanes = EngineStreams("lanes").uniforms(100, seed=5)
    np.testing.assert_allclose(lanes, first_draws(5, 100), atol=2**-32, rtol=0)
    seeds = EngineStreams("seeds").uniforms(1025, streams=2, seed=5)
    expected = np.transpose([first_draws(seed, 2) for seed in (5, 6, 7)])
    np.testing.assert_allclose(seeds[:, :3], expected, atol=2**-32, rtol=0)
    steps = EngineStreams("steps").uniforms(9, streams=2, seed=5)
    np.testing.assert_array_equal(steps[:, [0, 8]], seeds[:, [0, 1024]])


def test_values_do_not_depend_on_pieces_launches_or_streams(monkeypatch):
    generator = Combined(LaggedFibonacci((5, 17)), MersenneTwister(), EngineStreams())
    expected = generator.integers(200, streams=5, seed=3)
    assert len(np.unique(expected)) == expected.size
    monkeypatch.setattr(gs.generators.generator, "_VALUES_PER_PIECE", 21)
    force_launch_sizes(monkeypatch, [3, 16, 50])
    np.testing.assert_array_equal(generator.integers(150, streams=3, seed=3), expected[:3, :150])


def test_ctrl_c_returns_the_first_values(interrupt_at):
    expected = MINSTD.integers(5000, start=1)
    interrupt_at(2000)
    with warns("interrupted", about="2,048"):
        found = MINSTD.integers(10**7, start=1)
    np.testing.assert_array_equal(found, expected[:2048])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LinearCongruential(5, 1, 1e9), "modulus must be an integer"),
        (lambda: LinearCongruential(5, 1, 2**64 - 59), "at most 2\\*\\*63, or else"),
        (lambda: LinearCongruential(16, 1, 16), "multiplier must be from 0 to 15"),
        (lambda: ShiftRegister((13, 32)), "a shift must be from -31 to 31"),
        (lambda: ShiftRegister(13), "must be a list"),
        (lambda: LaggedFibonacci((5, 5)), "must differ"),
        (lambda: LaggedFibonacci((5, 17), "xor", 1000), "power of two"),
        (lambda: MultiplyWithCarry(2**33), "multiplier must be from"),
        (lambda: Combined([MINSTD, MINSTD]), "two or more generators"),
        (lambda: Combined(MINSTD, *LECUYER), "give a modulus"),
        (lambda: MINSTD.integers(5, start=2**31), "start must be from 0"),
        (lambda: MINSTD.integers(5, start=[1, 2]), "holds 1 number, not 2"),
        (lambda: MINSTD.integers(5, start=1, streams=2), "a start for each"),
        (lambda: MINSTD.integers(5, start=1, seed=1), "not both"),
        (lambda: MINSTD.integers(1e15), "would need"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_dtype_only_rounds_the_uniforms():
    counter, start = LinearCongruential(1, 1, 2**32), 2**32 - 3
    assert counter.integers(3, start=start, dtype="float32").tolist() == [start + 1, start + 2, 0]
    found = counter.uniforms(3, start=start, dtype="float32")
    assert (found.dtype, found.tolist()) == (np.float32, [1 - 2**-24, 1 - 2**-24, 0])
