import itertools

import numpy as np
import pytest
import scipy.stats as st

from gpusim import backends
from gpusim.backends.protocol import round_keys
from gpusim.compiler.frontend.control_flow import counted_loop
from gpusim.engine import random
from gpusim.engine.lane_map import evaluate
from gpusim.engine.random import Stream, StreamDomain, key_for

# Counter, key and output, from the known answers published with Random123 (D. E. Shaw Research).
KNOWN_ANSWERS = [
    (
        "00000000 00000000 00000000 00000000",
        "00000000 00000000",
        "6627e8d5 e169c58d bc57ac4c 9b00dbd8",
    ),
    (
        "ffffffff ffffffff ffffffff ffffffff",
        "ffffffff ffffffff",
        "408f276d 41c83b0e a20bc7c6 6d5451fd",
    ),
    (
        "243f6a88 85a308d3 13198a2e 03707344",
        "a4093822 299f31d0",
        "d16cfe09 94fdcceb 5001e420 24126ea1",
    ),
]
KEY = key_for(1, StreamDomain.FINAL)
FLOAT64 = np.dtype(float)
# Each test of fit fails by chance once in this many seeds.
SIGNIFICANCE = 1e-4


def run(backend, function, points):
    return evaluate(backends.select(backend), function, np.asarray(points))


@pytest.mark.parametrize("answer", KNOWN_ANSWERS)
def test_philox_known_answers(backend, answer):
    counter, key, expected = (
        np.array([int(w, 16) for w in part.split()], np.uint32) for part in answer
    )
    found = run(
        backend, lambda c: np.stack(random.philox(list(c), round_keys(key))), [counter] * 20
    )
    np.testing.assert_array_equal(found, [expected] * 20)


def test_extreme_words_give_open_uniforms_and_finite_normals(backend, dtype):
    dtype = np.dtype(dtype)
    per_uniform = dtype.itemsize // 4
    corners = [0, 0x7FFFFFFF, 0x80000000, 0x40000000, 0xFFFFFFFF]
    words = np.array(list(itertools.product(corners, repeat=per_uniform + 1)), np.uint32)

    def draws(w):
        coarse, fine = (random.uniform_from(w[:count], dtype) for count in (1, per_uniform))
        return np.stack([coarse, fine, *random.normal_pair_from(w, dtype)])

    found = run(backend, draws, words)
    assert found.dtype == dtype
    assert ((found[:, :2] > 0) & (found[:, :2] < 1)).all()
    assert np.isfinite(found).all()
    assert np.abs(found[:, 2:]).max() > (9.4 if dtype == FLOAT64 else 6.7)
    if dtype != FLOAT64:
        assert (found[:, 2:] != 0).all()


def test_float64_normals_are_finely_resolved_past_eight_sigma():
    low = int(np.exp(-32) * 2.0**64)
    words = np.array([[0, low, 0], [0, low + 1, 0]], np.uint32)
    radii = np.hypot(
        *run("numpy", lambda w: np.stack(random.normal_pair_from(w, FLOAT64)), words).T
    )
    assert radii == pytest.approx(8, abs=1e-5)
    assert 0 < radii[0] - radii[1] < 1e-6


def test_lanes_and_steps_past_32_bits_do_not_repeat(backend):
    numbers = [0, 1, 2**16, 2**32 - 1, 2**32, 2**32 + 1, 2**47, 2**48 - 1]
    addresses = np.array(list(itertools.product(numbers, repeat=2)))

    def words(address):
        return Stream(KEY, address[0], address[1], FLOAT64).words(8)

    found = run(backend, words, addresses)
    assert len(np.unique(found)) == found.size
    np.testing.assert_array_equal(found, run("numpy", words, addresses))


def test_sample_indices_past_48_bits_do_not_repeat():
    indices = [0, 2**32, 2**48, 2**49, 2**62]
    found = run("numpy", lambda index: Stream.of_sample(KEY, index, FLOAT64).words(4), indices)
    assert len(np.unique(found)) == found.size


def test_seeds_and_purposes_have_their_own_keys():
    seeds = [0, 1, 2, 2**32, 2**64, 2**64 + 1]
    assert len(
        {key_for(seed, purpose).tobytes() for seed in seeds for purpose in StreamDomain}
    ) == len(seeds) * len(StreamDomain)


def test_no_word_is_used_twice_in_or_around_loops(backend):
    def words(lane):
        stream = Stream(KEY, lane, 0, FLOAT64)

        def push(inner, history):
            return np.concatenate([history[3:], inner.words(3)])

        before, empty = stream.words(5), np.zeros(12, np.uint32)
        counted = stream.stacking_loop(
            4, lambda inner, _, history: (push(inner, history), None), empty
        )[0]
        masked = stream.masked_loop(lambda history: history[0] == 0, push, empty)
        return np.concatenate([before, counted, masked, stream.words(9)])

    found = run(backend, words, np.arange(20))
    assert len(np.unique(found)) == found.size


def test_a_stream_refuses_a_loop_in_which_it_would_repeat():
    def repeating(lane):
        stream = Stream(KEY, lane, 0, FLOAT64)
        return counted_loop(3, lambda _, total: total + stream.uniform(), 0.0)

    with pytest.raises(RuntimeError, match="repeat"):
        run("numpy", repeating, [0])


def test_rejection_sampling_in_a_masked_loop(backend):
    def beyond_one(lane):
        stream = Stream(KEY, lane, 0, FLOAT64)
        return stream.masked_loop(lambda x: x < 1, lambda inner, _: inner.normal(), 0.0)

    assert (
        st.kstest(run(backend, beyond_one, np.arange(20_000)), st.truncnorm(1, np.inf).cdf).pvalue
        > SIGNIFICANCE
    )


@pytest.mark.long
@pytest.mark.parametrize("size", [3, 10, 41])
def test_draws_of_one_step_are_independent(dtype, size):
    def draws(lane):
        stream = Stream(KEY, lane, 7, np.dtype(dtype))
        return np.append(stream.normal((size,)), stream.uniform(coarse=True))

    found = run("cpu", draws, np.arange(200_000)).astype(float)
    uniforms = np.column_stack([st.norm.cdf(found[:, :-1]), found[:, -1]])
    cells = np.minimum(uniforms.T * 8, 7).astype(np.uint8, order="C")
    pairs = list(itertools.combinations(cells, 2))
    counts = [np.bincount(8 * a + b, minlength=64) for a, b in pairs]
    worst = st.chisquare(counts, axis=1).pvalue.min()
    assert worst > SIGNIFICANCE / len(pairs)
