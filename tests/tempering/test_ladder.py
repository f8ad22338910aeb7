import numpy as np
import pytest
from scipy import special

from gpusim.engine.accumulators import LogSum
from gpusim.tempering import ladder
from gpusim.tempering.result import stepping_stone_estimate


def test_a_replica_that_is_never_refused_goes_straight_up_and_down():
    rungs, trips, places = 5, [], []
    names, headings = np.arange(rungs), np.full(rungs, ladder.NOT_YET_AT_PRIOR)
    for sweep in range(40):
        swaps = ladder.chosen_swaps(np.ones(rungs - 1), np.full(rungs - 1, 0.5), sweep)
        names, headings = ladder.exchanged((names, headings), swaps)
        headings, has_returned = ladder.updated_directions(headings)
        trips.append(has_returned)
        places.append(names.tolist().index(0))
        assert sorted(names) == list(range(rungs))
    assert places[:20] == [1, 2, 3, 4, 4, 3, 2, 1, 0, 0] * 2
    # No trip counts before one that began at the hot end. Then each replica takes 2 * rungs sweeps.
    assert not any(trips[: 2 * rungs - 1])
    assert sum(trips[20:]) == 10
    assert ladder.NOT_YET_AT_PRIOR not in headings


def test_swaps_follow_the_ratio_of_the_joint_densities():
    betas, levels = np.array([0, 0.1, 0.4, 0.7, 1]), np.array([-np.inf, -np.inf, -2, -1, -3])
    expected = [0, 0, np.exp(0.4 * -1 + 0.7 * -2 - (0.4 * -2 + 0.7 * -1)), 1]
    with np.errstate(invalid="ignore"):
        assert ladder.swap_chances(np.diff(betas), levels) == pytest.approx(expected)


@pytest.mark.parametrize("hottest", [0.0, 1e-3])
def test_respacing_finds_the_geometric_ladder_of_a_normal_target(hottest):
    """With a prior of precision 1e-8, the rates depend only on the ratios of the precisions."""
    betas = np.linspace(hottest, 1, 12)
    for _ in range(60):
        rejections = special.erf(np.diff(np.log(1e-8 + betas)) / 4)
        betas = ladder.respaced(betas, rejections, 12).betas
    assert 1e-8 + betas == pytest.approx(np.geomspace(1e-8 + hottest, 1 + 1e-8, 12), rel=1e-6)
    finer = ladder.respaced(betas, rejections, 23)
    assert finer.betas[::2] == pytest.approx(betas, rel=1e-6)
    assert finer.nearest[::2].tolist() == list(range(12))
    assert ladder.rungs_for(rejections, special.erf(special.erfinv(rejections[0]) / 1.99)) == 23


def test_weights_far_below_one_are_summed_in_logs():
    logs = np.array([[-np.inf, -5000, -5003, -4990, -np.inf, -6000], [-np.inf] * 6]).T
    total = LogSum.empty(2, np.dtype(float))
    for row in logs:
        total = total.add(row)
    assert total.total() == pytest.approx([special.logsumexp(logs[:, 0]), -np.inf], abs=1e-11)


def test_the_error_allows_for_rungs_that_rise_and_fall_together():
    weights = np.random.default_rng(0).gamma(20, size=400)
    log_sums = np.broadcast_to(np.log(10 * weights), (2, 3, 400))
    stones = stepping_stone_estimate(np.array([10, 10]), log_sums, np.dtype(float))
    assert stones.log_evidence == pytest.approx(3 * np.log(weights.mean()))
    assert stones.stderr == pytest.approx(3 * weights.std(ddof=1) / weights.mean() / 20)
