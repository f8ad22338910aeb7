"""The sums that the device makes of a round are NumPy's, and no larger for more chains."""

import numpy as np
import pytest

import gpusim as gs
from gpusim.chains.round_sums import BATCH, ChainTotals, RoundSummer
from gpusim.compiler import map_leaves
from gpusim.engine.context import RunContext
from gpusim.engine.lane_pooling import LanePooler, Pooled
from gpusim.engine.layout import LaneLayout
from gpusim.samplers.summaries import OutlierRule

from ..support import assert_within_error

SIZE = 3


@pytest.mark.parametrize(("chains", "sets", "is_dense"), [(256, 1, False), (333, 3, True)])
def test_the_sums_are_those_of_the_chains_that_are_not_outliers(backend, chains, sets, is_dense):
    rng, context = np.random.default_rng(0), RunContext(1, backend, "float64", False)
    offsets = 1e6 * np.arange(1, sets + 1)[:, None]
    vectors = offsets + rng.uniform(-1, 1, (2, SIZE, sets, chains))
    is_outlier = rng.random((sets, chains)) < 0.1
    vectors[1, 0][is_outlier] = rng.choice([1e200, -1e9, np.inf], is_outlier.sum())
    # Most criteria are 1, so that is the cap. A chain's slope is its criterion times `ratios`.
    chees, ratios = np.ones((sets, chains)), rng.random((sets, chains))
    chees[:, 7] = 1e12
    named = {"accepted": rng.random((sets, chains)), "chees": chees, "slope": chees * ratios}
    lanes = Pooled(ChainTotals(named, None, np.ones((sets, chains))), vectors)
    layout = LaneLayout(map_leaves(lambda leaf: leaf[..., 0], lanes))
    pooler = LanePooler(context, layout, lambda lane: lane, chains, chains)
    table = pooler(layout.upload(context.backend, lanes, chains))
    matrices = np.eye(SIZE) + is_dense * rng.uniform(-0.3, 0.3, (sets, 2, SIZE, SIZE))
    matrices *= rng.uniform(1, 2, (sets, 2, SIZE, 1))
    summer = RoundSummer(context, table, OutlierRule(8, np.inf), is_dense=is_dense)
    found = summer(matrices if is_dense else matrices.diagonal(0, 2, 3), with_positions=True)

    np.testing.assert_array_equal(found.positions, vectors[0, :, -1, :BATCH].T)
    for number, (totals, scatter, criterion) in enumerate(found.sums):
        kept = vectors[:, :, number, ~is_outlier[number]] - offsets[number]
        assert (totals.chains, scatter.count) == (chains, kept.shape[-1])
        assert totals.statistics["accepted"] == pytest.approx(named["accepted"][number].sum())
        np.testing.assert_allclose(criterion, [chains, ratios[number].sum()])
        shift, covariances = scatter.mean_and_covariance()
        expected = np.array([np.cov(each, bias=True) for each in matrices[number] @ kept])
        np.testing.assert_allclose(
            covariances, expected if is_dense else expected.diagonal(0, 1, 2)
        )
        centre = found.centres[number] - offsets[number]
        mean = centre + np.linalg.solve(matrices[number, 0], shift[0])
        np.testing.assert_allclose(mean, kept[0].mean(axis=-1), atol=1e-9)
        # The median of a sample of uniforms has a standard error of 1 / sqrt(BATCH).
        assert np.abs(centre).max() < 4 / np.sqrt(BATCH)


def normal(x):
    return -0.5 * x @ x


def by_mcmc(method):
    return lambda **options: gs.mcmc(normal, np.zeros(2), method=method, **options)


def by_tempering(**options):
    prior = gs.dist.Normal(np.zeros(2), 3.0)
    return gs.parallel_tempering(normal, prior, temperatures=[1, 3], method="mala", **options)


@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
@pytest.mark.parametrize(
    ("call", "most_bytes"),
    [
        (by_mcmc("random_walk"), 200),
        (by_mcmc("hmc"), 400),
        (by_mcmc("component_wise"), 100_000),
        (by_tempering, 800),
    ],
)
def test_a_round_takes_one_copy_that_does_not_grow_with_the_chains(call, most_bytes):
    def traffic(chains, warmup):
        with gs.profile() as profile:
            call(chains=chains, warmup=warmup, draws=4, keep=0, seed=1, backend="cpu")
        return np.array([profile.copies, profile.bytes_copied])

    # The longer warm-up has ten more rounds, and as many resets of outliers.
    few, many = ((traffic(n, 200) - traffic(n, 150)) / 10 for n in (1024, 4096))
    assert few.tolist() == many.tolist()
    assert many[0] == 1
    assert many[1] <= most_bytes


@pytest.mark.parametrize("method", ["random_walk", "mala"])
def test_chains_that_stay_far_away_do_not_spoil_the_covariance(method):
    """A fifth of the chains sit in a second mode, which is as high as the first."""
    covariance = np.array([[1e-4, 0.009], [0.009, 1.0]])
    precision, far = np.linalg.inv(covariance), np.array([1e4, 0])

    def logp(x):
        distance = np.where(x[0] > far[0] / 2, x - far, x)
        return -0.5 * distance @ precision @ distance

    starts = np.outer(np.arange(512) < 100, far)
    with pytest.warns(gs.MonteCarloWarning):
        run = gs.mcmc(logp, starts, method=method, draws=20, seed=1)
    learned = run.tuning["inverse_mass" if method == "mala" else "proposal_covariance"]
    # Each variance of 412 points has a standard error of 7%, and so their ratio one of 10%.
    smaller, larger = np.sort(np.linalg.eigvals(learned @ precision).real)
    assert larger / smaller < 1.4


@pytest.mark.parametrize("chains", [200, 300])
def test_every_evaluation_is_counted_whether_or_not_the_device_sums(chains):
    method = gs.samplers.RandomWalk(moves=3)
    run = gs.mcmc(normal, np.zeros(2), method=method, chains=chains, warmup=200, draws=100, seed=1)
    assert_within_error(run.mean, np.zeros(2))
    # The one more is that of the start.
    assert run.mean.n == 3 * chains * 300 + 1
