"""One seed gives the same bits however the work is cut up, and the same value on every back end."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpusim as gs
from gpusim import backends
from gpusim.engine import averaging
from gpusim.engine.block_tree import BLOCK_LANES
from gpusim.engine.lane_map import evaluate

from ..support import force_launch_sizes

DESIGN = np.random.default_rng(0).normal(size=(40, 3))


def logp(x):
    return -np.sum(np.log1p(np.exp(DESIGN @ x))) - np.sum(np.abs(x - 1) ** 1.5)


def results(**options):
    with warnings.catch_warnings(action="ignore", category=gs.MonteCarloWarning):
        proposal = gs.dist.Normal(np.zeros(3), 0.5)
        ratio = gs.importance_sample(lambda x: x, logp, proposal, n=30_011, **options)
        stopped = gs.expectation(lambda x: x[0] ** 2, proposal, rtol=0.006, **options)
        run = gs.mcmc(
            logp, np.zeros(3), chains=289, draws=12, warmup=30, thin=3, keep=270, **options
        )
    return [
        *(ratio.value, ratio.stderr, ratio.ess, stopped.value, stopped.stderr, stopped.n),
        *(run.draws, run.mean.value, run.mean.stderr, run.acceptance_rate, run.last),
        gs.sample(proposal, 1001, **options),
    ]


@pytest.mark.long
def test_bits_do_not_depend_on_launch_sizes(backend, dtype, monkeypatch):
    expected = results(seed=5, backend=backend, dtype=dtype)
    for sizes in ([10**9], [144, 288, 600, 3000, 50_000]):
        force_launch_sizes(monkeypatch, sizes)
        np.testing.assert_equal(results(seed=5, backend=backend, dtype=dtype), expected)


@pytest.mark.parametrize("threads", ["1", "3", "7"])
def test_bits_do_not_depend_on_threads(threads, monkeypatch):
    expected = results(seed=5, backend="cpu")
    monkeypatch.setenv("GPUSIM_THREADS", threads)
    np.testing.assert_equal(results(seed=5, backend="cpu"), expected)


@pytest.mark.long
def test_bits_do_not_depend_on_launch_sizes_in_a_long_run(monkeypatch):
    def run():
        found = gs.expectation(np.exp, gs.dist.Normal(), n=80_000_001, seed=5, backend="cpu")
        return found.value, found.stderr, found.n

    expected = run()
    assert expected[2] == 80_000_001
    force_launch_sizes(monkeypatch, [30_000, 700_000, 5_000_000])
    assert run() == expected


@pytest.mark.long
def test_back_ends_agree_to_rounding(backend):
    for found, expected in zip(
        results(seed=5, backend=backend), results(seed=5, backend="numpy"), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


def test_a_fresh_seed_is_recorded_and_reproduces_the_result():
    first, second = (gs.expectation(np.sin, gs.dist.Normal(), n=1000) for _ in range(2))
    assert first.seed != second.seed
    assert gs.expectation(np.sin, gs.dist.Normal(), n=1000, seed=first.seed).value == first.value


@given(st.integers(1, 2**62) | st.integers(1, 10**8))
def test_blocks_tile_the_samples(samples):
    last, after = (averaging.block_at(averaging.blocks_for(samples) + step) for step in (-1, 0))
    assert last.first_index < samples <= after.first_index
    assert after.first_index - last.first_index == last.steps * BLOCK_LANES


def test_a_long_matrix_product_does_not_depend_on_the_other_lanes():
    rng = np.random.default_rng(0)
    weights, points = rng.normal(size=(3, 9000)), rng.normal(size=(37, 9000, 2))
    few, many = (
        evaluate(backends.select("numpy"), lambda x: weights @ x, points[:lanes])
        for lanes in (3, 37)
    )
    np.testing.assert_array_equal(few, many[:3])
