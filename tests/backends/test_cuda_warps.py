"""Few lanes with much data get a warp each."""

import numpy as np
import pytest
from scipy import linalg, special

import gpusim as gs
from cuda_workloads import Workload
from gpusim.backends.cuda.arrangement import WarpLayout, arranged
from gpusim.backends.cuda.backend import LaunchShape
from gpusim.compiler.frontend.control_flow import masked_loop
from gpusim.compiler.frontend.function import TracedFunction
from gpusim.compiler.ir import routine
from gpusim.compiler.ir.graph import FLOAT64
from gpusim.engine import stepper
from gpusim.engine.context import RunContext
from gpusim.engine.dask_worker import packed, unpacked

from ..host_cuda import compiled
from ..host_cuda.cupy import Kernel
from ..support import run_plain

pytestmark = pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")


def table(rows, columns):
    rng = np.random.default_rng(0)
    return rng.normal(size=(rows, columns)), (rng.random(rows) < 0.5).astype(float)


def logistic(beta, design, y):
    z = design @ beta
    return np.sum(y * z - np.logaddexp(0, z))


def routine_of(function, size, args, lanes, dtype=FLOAT64):
    traced = TracedFunction.of(function, (size,), args)
    result = traced(routine.load("x", 0, (size,), np.dtype(dtype)))
    return routine.Routine("test", [routine.Store("y", 0, result.node)], lanes)


def by_warps(backend, made, points):
    assert isinstance(arranged(made), WarpLayout)
    result = made.stores[0].node
    arrays = {
        "x": backend.upload(points.T),
        "y": backend.empty(result.size, len(points), result.dtype),
    }
    backend.compile(made).launch(len(points), arrays, {})
    return backend.download(arrays["y"]).T


@pytest.mark.long
def test_value_and_gradient_of_64_chains_on_100_000_rows(cuda_on_host, dtype):
    design, y = (each.astype(dtype).astype(float) for each in table(100_003, 5))
    betas = np.random.default_rng(1).normal(size=(64, 5)).astype(dtype)
    both = gs.grad(logistic, with_value=True)
    made = routine_of(lambda *given: np.append(*both(*given)), 5, (design, y), 64, dtype)
    z = betas @ design.T
    expected = np.c_[z @ y - np.logaddexp(0, z).sum(axis=1), (y - special.expit(z)) @ design]
    # A few roundings of the largest total. A row left out would be 1e-5 of it.
    tolerance = (8 if dtype == "float32" else 200) * np.finfo(dtype).eps * len(y)
    np.testing.assert_allclose(by_warps(cuda_on_host, made, betas), expected, 0, tolerance)


def every_kind(x, design, wide, cube):
    z = design @ x
    residuals = z - z.mean()
    scalars = [
        *(z.max(), z.min(), np.argmax(z), np.any(z > 4), np.all(z > -4), np.sum(z > 0)),
        *(np.prod(1 + z / 1000), residuals @ residuals, np.sum(np.sin(x[0] * cube))),
        # One row makes this NaN in some lanes.
        np.max(np.sqrt(z + 3)),
        # A long sum inside another, and then inside a loop that is not spread.
        np.sum(np.log(np.sum(np.exp(x[0] * wide), axis=1))),
        np.cumsum(np.sum(np.cos(x[1] * wide[:200]), axis=1))[-1],
    ]
    return np.concatenate([np.array(scalars), (design.T * residuals @ design).ravel()])


def test_every_kind_of_reduction(cuda_on_host):
    rng = np.random.default_rng(2)
    data = rng.normal(size=(1001, 3)), rng.normal(size=(290, 270)), rng.normal(size=(5, 33, 7))
    points = rng.normal(size=(5, 3)) * np.geomspace(0.2, 2, 5)[:, None]
    expected = run_plain(every_kind, points, data)
    assert 0 < np.isnan(expected[:, 9]).sum() < 5
    assert set(expected[:, 3]) == set(expected[:, 4]) == {0, 1}
    found = by_warps(cuda_on_host, routine_of(every_kind, 3, data, 5), points)
    np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_the_gradient_of_effects_by_group(cuda_on_host):
    rng = np.random.default_rng(3)
    groups, y, points = rng.integers(20, size=5001), rng.normal(size=5001), rng.normal(size=(3, 20))
    slope = gs.grad(lambda effects, groups, y: -0.5 * np.sum((y - effects[groups]) ** 2))
    found = by_warps(cuda_on_host, routine_of(slope, 20, (groups, y), 3), points)
    np.testing.assert_allclose(found, [np.bincount(groups, y - x[groups]) for x in points], 1e-11)


def test_a_masked_loop_that_ends_on_a_pooled_total(cuda_on_host):
    """Each lane has its own count of trips, and one has none."""
    data = np.random.default_rng(4).random(1001)
    limits, weights = np.array([[2000.0], [700], [30], [0.5]]), routine.argument(data)
    limit = routine.load("x", 0, (), FLOAT64)
    _, trips = masked_loop(
        lambda state: state[0] > limit,
        lambda state: (np.sum(np.exp(-weights * 2.0 ** state[1])), state[1] + 1),
        (1001.0, 0.0),
    )
    made = routine.Routine("test", [routine.Store("y", 0, trips.node)], 4)
    totals = np.array([1001, *(np.exp(-data * 2.0**k).sum() for k in range(30))])
    expected = (totals > limits).sum(axis=1)
    assert len(set(expected)) == 4
    assert by_warps(cuda_on_host, made, limits).ravel().tolist() == expected.tolist()


def chains(backend):
    options = {"draws": 4, "warmup": 10, "thin": 2, "keep": 3, "method": "hmc", "seed": 1}
    run = gs.mcmc(logistic, np.zeros(2), args=table(1001, 2), chains=5, backend=backend, **options)
    return run.draws, run.last, run.mean.value


@pytest.mark.long
def test_hmc_agrees_with_the_other_back_ends_and_its_bits_ignore_launch_sizes(
    cuda_on_host, events, allow_work, monkeypatch
):
    expected = chains("cuda")
    assert {threads for kind, threads in events if kind == "launch"} == {32}
    assert len(np.unique(expected[0])) > 12
    for other in ("numpy", "cpu"):
        for found, wanted in zip(chains(other), expected, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-7)
    monkeypatch.setattr(cuda_on_host, "fewest_lanes", 1)
    for work in (2, 10**9):
        allow_work(work)
        np.testing.assert_equal(chains("cuda"), expected)


@pytest.mark.parametrize(("lanes", "blocks"), [(64, 7), (100_000, 1)])
def test_a_worker_arranges_its_shard_as_the_whole_run(lanes, blocks, cuda_on_host):
    cuda_on_host.cupy.widest_grid = 0
    data, context = routine.argument(table(1001, 1)[0]), RunContext(1, "cuda", "float64", False)

    def step(x, tick, _):
        return np.mean(np.cos(data * (x + tick.lane))), None

    whole = stepper.Stepper("test", context, np.zeros(()), {}, step, lanes=lanes)
    whole.start(7, np.zeros(7))
    whole.advance(range(3), {})
    worker, part = unpacked(packed(whole, context), context), stepper._StepSpan(range(3), 0, {}, 1)
    shard, _ = worker._advance_shard(4, {FLOAT64: np.zeros((1, 3))}, part, (0, 0, 0))
    assert shard[FLOAT64][0].tolist() == whole.state.download()[4:].tolist()
    assert cuda_on_host.cupy.widest_grid == blocks


def recurrence(beta, design, y):
    last = gs.scan(lambda h, row: (np.tanh(h + row @ beta), h), 0.0, design)[0]
    return np.sum(np.abs(y - last))


@pytest.mark.parametrize(
    ("model", "rows", "lanes", "is_spread"),
    [
        (logistic, 100_000, 1, True),
        (logistic, 100_000, 4096, True),
        (logistic, 100_000, 16_384, False),
        (logistic, 100_000, None, False),
        (logistic, 100, 64, False),
        # Most of its work cannot be shared.
        (recurrence, 100_000, 64, False),
    ],
)
def test_the_choice(model, rows, lanes, is_spread):
    plain = routine_of(model, 3, table(rows, 3), lanes)
    chosen = arranged(plain)
    assert isinstance(chosen, WarpLayout) == is_spread
    assert (chosen.fingerprint != plain.fingerprint) == is_spread


@pytest.mark.parametrize("size", [37, pytest.param(150, marks=pytest.mark.long)])
def test_a_warp_shares_a_cholesky_factorisation_and_its_gradient(cuda_on_host, size):
    times = np.linspace(0, 10, size)
    shape, y = np.exp(-np.square(times[:, None] - times)), np.sin(times)

    def log_likelihood(x):
        root = np.linalg.cholesky(x[0] * shape + x[1] * np.eye(size))
        white = linalg.solve_triangular(root, y, lower=True)
        return -0.5 * white @ white - np.log(np.diag(root)).sum()

    def exact(x):
        """Rasmussen and Williams (2006), equation 5.9."""
        inverse = np.linalg.inv(x[0] * shape + x[1] * np.eye(size))
        slopes = (np.outer(inverse @ y, inverse @ y) - inverse) / 2
        return [log_likelihood(x), np.sum(slopes * shape), np.trace(slopes)]

    both = gs.grad(log_likelihood, with_value=True)
    made = routine_of(lambda x: np.append(*both(x)), 2, (), 1024)
    points = np.random.default_rng(0).uniform(0.5, 2, (3, 2))
    # The stand-in takes a warp's threads in forward and reverse order by turns.
    for _ in range(2):
        found = by_warps(cuda_on_host, made, points)
        np.testing.assert_allclose(found, run_plain(exact, points), rtol=1e-10)


def tempered(**options):
    prior, data = gs.dist.Normal(np.zeros(2)), table(1001, 2)
    gs.parallel_tempering(logistic, prior, args=data, chains=8, temperatures=4, **options)


def annealed(**options):
    gs.annealing.minimize(
        lambda x, *data: -logistic(x, *data), [(-1, 1)] * 2, args=table(1001, 2), **options
    )


def jumping(**options):
    models = [gs.reversible_jump.Model(logistic, np.zeros(k), args=table(1001, k)) for k in (1, 2)]
    gs.reversible_jump.sample(models, chains=8, **options)


@pytest.mark.parametrize(
    ("call", "name"),
    [(tempered, "tempering"), (annealed, "annealing"), (jumping, "reversible_jump")],
)
def test_other_methods_of_few_lanes_are_spread(call, name):
    assert "#define GPUSIM_LANE_THREADS 32" in Workload(call, name, "").source("float64")


def test_the_stand_in_notices_a_shuffle_that_part_of_a_warp_misses(cuda_on_host):
    source = """extern "C" __global__ void __launch_bounds__(32) part(int* out, int count) {
        if (threadIdx.x < count) out[threadIdx.x] = __shfl_sync(~0u, (int)threadIdx.x, 7);
    }"""
    kernel = Kernel(cuda_on_host.cupy, source, compiled(source, "sm_75").ptx.decode(), "part")
    out, shape = cuda_on_host.empty(1, 32, np.dtype(np.int32)), LaunchShape("part", 32, 1, 32)
    cuda_on_host.run_blocks(kernel, shape, [(out, np.int32(32))])
    assert cuda_on_host.download(out).tolist() == [[7] * 32]
    with pytest.raises(AssertionError, match="only some threads"):
        cuda_on_host.run_blocks(kernel, shape, [(out, np.int32(31))])
