"""The tests pass good generators, fail bad ones, and give uniform p-values."""

import numpy as np
import pytest
import scipy.stats as st

from gpusim import generators
from gpusim.generators.empirical import missing_word_moments

from ..support import warns

RANDU = generators.LinearCongruential(65539, 0, 2**31)
RNG = np.random.default_rng(0)
FAILS, PASSES = 1e-12, 1e-4


def test_randu_fails_in_three_dimensions_and_not_in_fewer():
    assert generators.kolmogorov_smirnov(RANDU, n=2000, seed=1).pvalue > PASSES
    assert generators.serial(RANDU, 2, seed=1).pvalue > PASSES
    assert generators.serial(RANDU, 3, seed=1).pvalue < FAILS
    assert generators.monkey(RANDU, 3, streams=2, seed=1).pvalue < FAILS


@pytest.mark.parametrize(
    "generator",
    [*map(generators.EngineStreams, ("steps", "lanes", "seeds")), generators.MersenneTwister()],
    ids=repr,
)
def test_gpusims_streams_and_the_twister_pass(generator):
    found = [
        generators.kolmogorov_smirnov(generator, streams=4, seed=1),
        generators.serial(generator, 2, seed=1),
        generators.serial(generator, 3, seed=1),
        generators.monkey(generator, 2, bits=8, seed=1),
        generators.monkey(generator, 8, bits=2, skip=30, seed=1),
    ]
    assert min(each.pvalue for each in found) > PASSES, found


def test_the_engines_streams_are_the_same_on_every_back_end(backend):
    generator = generators.EngineStreams("seeds")
    found = generator.integers(1100, streams=3, seed=1, backend=backend)
    np.testing.assert_array_equal(found, generator.integers(1100, streams=3, seed=1, backend="cpu"))


def test_known_weaknesses_are_found_and_combining_cures_them():
    congruential, fibonacci = (
        generators.LinearCongruential(69069, 1, 2**32),
        generators.LaggedFibonacci((1, 2)),
    )
    assert generators.monkey(congruential, bits=8, skip=24, seed=1).pvalue < FAILS
    assert generators.serial(fibonacci, 3, streams=2, seed=1).pvalue < FAILS
    mixed = generators.Combined(congruential, generators.MultiplyWithCarry(698769069), fibonacci)
    assert generators.monkey(mixed, bits=8, skip=24, seed=1).pvalue > PASSES
    assert generators.serial(mixed, 3, streams=2, seed=1).pvalue > PASSES


def test_numbers_that_are_too_even_fail_too():
    golden = np.arange(1, 40_001).reshape(8, -1) * (np.sqrt(5) - 1) / 2 % 1
    assert generators.serial(golden, 1).pvalue < FAILS
    assert generators.kolmogorov_smirnov(golden).pvalue < FAILS
    assert generators.kolmogorov_smirnov(RNG.random((8, 5000)) ** 1.1).pvalue < FAILS


def test_the_statistics_against_scipy_and_counting(monkeypatch):
    monkeypatch.setattr(generators.generator, "_VALUES_PER_PIECE", 700)
    values = RNG.random((2, 20_002))
    gaps, cells = generators.kolmogorov_smirnov(values), generators.serial(values, 3, divisions=5)
    words = generators.monkey(values, 3, bits=5, skip=2)
    for stream, row in enumerate(values):
        expected = st.kstest(row, "uniform")
        assert (gaps.statistics[stream], gaps.pvalues[stream]) == pytest.approx(expected[:2])
        counts = np.histogramdd(row[:-1].reshape(-1, 3), 5, [(0, 1)] * 3)[0]
        expected = st.chisquare(counts.ravel())
        assert (cells.statistics[stream], cells.pvalues[stream]) == pytest.approx(expected[:2])
        typed = (row * 128).astype(int) % 32
        seen = set(zip(typed, typed[1:], typed[2:], strict=False))
        assert words.statistics[stream] == 2**15 - len(seen)


@pytest.mark.parametrize(
    ("letters", "mean", "deviation"),
    [(2, 141909.33, 290.462), (4, 141909.60, 294.656), (10, 141910.40, 337.290)],
)
def test_the_exact_moments_of_opso_oqso_and_dna(letters, mean, deviation):
    found, variance = missing_word_moments(2**21 - letters + 1, letters, 20 // letters)
    assert found == pytest.approx(mean, abs=0.2)
    assert np.sqrt(variance) == pytest.approx(deviation, abs=0.02)


@pytest.mark.parametrize(
    "test",
    [
        lambda values: generators.kolmogorov_smirnov(values, n=50),
        lambda values: generators.serial(values, 3, n=2000),
        lambda values: generators.monkey(values),
        lambda values: generators.monkey(values, 14, bits=1),
    ],
)
def test_p_values_are_uniform(test):
    rng = np.random.default_rng(1)
    found = [test(rng.random((2, 2**14))) for _ in range(400)]
    for pvalues in ([each.pvalue for each in found], np.ravel([each.pvalues for each in found])):
        assert st.kstest(pvalues, "uniform").pvalue > 1e-3


def test_a_generator_with_too_few_states_is_reported():
    with warns("period_exceeded"):
        generators.serial(generators.LinearCongruential(137, 187, 256), seed=1)


def test_ctrl_c_tests_the_values_so_far(interrupt_at):
    interrupt_at(16 * 2000)
    with warns("interrupted"):
        found = generators.serial(RANDU, 3, divisions=4, n=1e12, seed=1)
    assert found.interrupted
    assert found.n == 2046
    expected = generators.serial(RANDU.uniforms(2046, streams=16, seed=1), 3, divisions=4)
    np.testing.assert_array_equal(found.statistics, expected.statistics)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: generators.serial(RNG), "rng.random"),
        (lambda: generators.serial([3, 4, 5]), "divide integers by their modulus"),
        (lambda: generators.serial(RNG.random(30)), "at least 40 values"),
        (lambda: generators.serial(RNG.random(300), n=400), "has only 300"),
        (lambda: generators.serial(RNG.random(300), streams=3), "a stream in each row"),
        (lambda: generators.serial(RANDU, 10, divisions=100), "too many"),
        (lambda: generators.monkey(RANDU, bits=3), "from 14 to 30 bits"),
        (lambda: generators.monkey(RANDU, skip=22), "only 31"),
        (lambda: generators.monkey(RANDU, n=1e8), "at most 4,194,305"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("modulus", [256, 1000])
def test_a_small_modulus_alone_fails_no_test(modulus):
    coarse = generators.Combined(
        generators.MersenneTwister(), generators.EngineStreams(), modulus=modulus
    )
    assert generators.kolmogorov_smirnov(coarse, seed=1).pvalue > PASSES
    assert generators.serial(coarse, 1, seed=1).pvalue > PASSES
    assert generators.monkey(coarse, bits=8, seed=1).pvalue > PASSES


def test_a_column_is_not_taken_for_many_streams():
    with pytest.raises(ValueError, match="ravel"):
        generators.kolmogorov_smirnov(RNG.random((50, 1)))
