import numpy as np
import pytest

import gpusim as gs
from gpusim.engine.context import RunContext
from gpusim.engine.lane_pooling import LanePooler, Pooled
from gpusim.engine.layout import LaneLayout

from ..support import assert_within_error


@pytest.mark.parametrize(("lanes", "groups"), [(1, 1), (19, 19), (20, 10), (77, 10), (1003, 16)])
def test_each_lane_counts_once_and_the_first_lanes_are_the_samples(backend, lanes, groups):
    context = RunContext(1, backend, "float64", False)
    layout = LaneLayout((np.zeros(3), np.zeros((), np.int64)))
    values = np.random.default_rng(0).integers(1000, size=(3, lanes)).astype(float)
    table = layout.upload(context.backend, (values, np.arange(lanes)), lanes)
    pooler = LanePooler(context, layout, lambda lane: Pooled(lane[0], lane[1]), lanes, 10)
    pooled = pooler(table).download()
    assert pooled.totals.sum(axis=1).tolist() == values.sum(axis=1).tolist()
    assert pooled.samples.tolist() == list(range(groups))


@pytest.mark.parametrize(("method", "rate"), [("random_walk", 0.337), ("hmc", 0.8)])
def test_many_chains_are_tuned_and_counted_as_few_are(method, rate):
    scales = np.array([0.01, 30])
    options = {"chains": 9001, "draws": 300, "warmup": 300, "keep": 0, "method": method, "seed": 1}
    run = gs.mcmc(lambda x: -0.5 * np.sum((x / scales - 1) ** 2), np.zeros(2), **options)
    assert_within_error(run.mean, scales)
    assert run.acceptance_rate == pytest.approx(rate, abs=0.06)
    assert run.mean.n >= 9001 * 600


@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
@pytest.mark.parametrize("wrap", [lambda own: own, lambda own: gs.samplers.Cycle(own.on(0))])
def test_a_users_kernel_adapts_to_every_chain(wrap):
    class Watched(gs.samplers.RandomWalk):
        def adapt(self, tuning, round):
            seen.add((len(round.positions), len(round.acceptance)))
            return tuning

    seen = set()
    options = {"chains": 5000, "draws": 4, "warmup": 10, "seed": 1}
    gs.mcmc(lambda x: -x @ x, np.zeros(1), method=wrap(Watched()), **options)
    assert seen == {(5000, 5000)}
