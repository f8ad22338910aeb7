import pickle

import numpy as np
import pytest
import scipy.stats as st

from gpusim import markov

from ..interrupts import interrupted_after
from ..support import assert_within_error, force_launch_sizes, warns
from .chains import REDUCIBLE, STATIONARY, THREE, random_matrix, ring, two_rings

UNEVEN = random_matrix(11, 2, 0.4)


@pytest.mark.long
def test_every_back_end_takes_the_same_paths(backend):
    def found(backend):
        options = {"seed": 1, "backend": backend}
        return [
            markov.simulate(UNEVEN, 20, np.arange(11) / 55, paths=37, **options),
            markov.regenerative_mean(ring(40, 0.5, 0), range(40), cycles=300, **options).value,
        ]

    for ours, reference in zip(found(backend), found("numpy"), strict=True):
        np.testing.assert_allclose(ours, reference, rtol=1e-12)


def test_paths_follow_the_matrix_and_the_start():
    start = np.arange(11) / 55
    paths = markov.simulate(UNEVEN, 50, start, paths=20_000, seed=1)
    assert paths.shape == (20_000, 51)
    counts = np.zeros((12, 11))
    np.add.at(counts, (paths[:, :-1], paths[:, 1:]), 1)
    counts[11] = np.bincount(paths[:, 0])
    expected = np.vstack([UNEVEN, start]) * counts.sum(axis=1, keepdims=True)
    assert not counts[expected == 0].any()
    is_common = expected > 5
    misfit = np.sum((counts - expected)[is_common] ** 2 / expected[is_common])
    assert st.chi2.sf(misfit, is_common.sum() - 12) > 1e-4


def test_paths_do_not_depend_on_launches_thinning_or_their_number(monkeypatch):
    whole, times = markov.simulate(UNEVEN, 30, 4, paths=100, seed=1), return_times(trials=5000)
    force_launch_sizes(monkeypatch, [48, 100, 7000])
    part = markov.simulate(UNEVEN, 24, 4, paths=70, thin=3, seed=1, dtype="float32")
    np.testing.assert_array_equal(part, whole[:70, :25:3])
    np.testing.assert_array_equal(return_times(trials=4500).times, times.times[:4500])
    assert markov.simulate(UNEVEN, 0, 4).tolist() == [[4]]


def return_times(**options):
    return markov.return_times(THREE, 2, seed=1, **options)


def test_return_times_have_the_law_of_first_passage():
    found = pickle.loads(pickle.dumps(return_times()))
    assert_within_error(found, 21 / 4, at_most=0.03)
    steps = np.arange(1, 30)
    away = [THREE[2, :2] @ np.linalg.matrix_power(THREE[:2, :2], n - 1) @ [1, 1] for n in steps]
    assert_within_error(found.tail(steps), away, at_most=0.002)
    assert found.n == found.times.sum()
    assert found.tail(10_000).ci()[1] == pytest.approx(3.69e-5, rel=0.01)
    # These go on over many steps of the engine.
    assert_within_error(
        markov.return_times(ring(300, 0.5, 0), 0, trials=5000, seed=1), 300, at_most=5
    )


def test_independent_copies_meet_as_the_chain_of_pairs_says():
    is_apart = ~np.eye(3, dtype=bool).ravel()
    pairs = np.kron(THREE, THREE)[is_apart][:, is_apart]
    start, steps = np.kron([0, 0, 1], STATIONARY)[is_apart], np.arange(12)
    found = markov.coupling_times(THREE, 2, trials=100_000, seed=1)
    assert_within_error(found, start @ np.linalg.solve(np.eye(6) - pairs, np.ones(6)), at_most=0.01)
    exact = [np.sum(start @ np.linalg.matrix_power(pairs, n)) for n in steps]
    assert_within_error(found.tail(steps), exact, at_most=0.002)
    assert (found.tail(steps).ci(0.9999)[1] >= markov.Chain(THREE).distance(steps, 2)).all()


def test_a_common_uniform_couples_two_states_as_soon_as_can_be():
    found = markov.coupling_times([[0.9, 0.1], [0.2, 0.8]], 0, 1, method="common", seed=1)
    assert_within_error(found.tail(np.arange(9)), 0.7 ** np.arange(9), at_most=0.006)


@pytest.mark.long
@pytest.mark.may_warn("dominated_variance")
def test_regenerative_intervals_cover():
    values, chain = np.arange(11.0) ** 2, markov.Chain(UNEVEN)
    exact = np.linalg.matrix_power(UNEVEN, 500)[0] @ values
    runs = [markov.regenerative_mean(chain, values, cycles=2000, seed=s) for s in range(200)]
    covered = sum(run.ci(0.8)[0] < exact < run.ci(0.8)[1] for run in runs)
    assert st.binomtest(covered, 200, 0.8).pvalue > 1e-3


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
def test_few_cycles_of_a_queue_still_cover():
    """Most of the mean comes from rare, long excursions."""
    matrix = 0.3 * np.eye(12, k=1) + 0.4 * np.eye(12, k=-1)
    chain, states = markov.Chain(matrix + np.diag(1 - matrix.sum(axis=1))), np.arange(12)
    exact = np.average(states, weights=0.75**states)
    runs = (markov.regenerative_mean(chain, states, cycles=200, seed=s) for s in range(200))
    misses = sum(not low < exact < high for low, high in (run.ci() for run in runs))
    assert misses <= st.binom.isf(0.01, 200, 0.05)


def test_means_of_arrays_with_offsets_and_of_any_size(dtype):
    def f(state):
        return [[1e8 + state, 1e-200 * state], [state == 1, 7]]

    found = markov.regenerative_mean(THREE, f, state=2, seed=1, dtype=dtype)
    exact = [[1e8 + 5 / 7, 1e-200 * 5 / 7], [1 / 3, 7]]
    assert_within_error(found, exact, at_most=[[0.003, 3e-203], [0.002, 0]])


def test_cycles_need_no_aperiodicity_and_keep_to_their_class():
    with warns("reducible_chain", about="state 3 "):
        assert markov.regenerative_mean(REDUCIBLE, np.arange(6), state=3, seed=1).value == 4
    assert_within_error(markov.regenerative_mean(ring(4, 0.5, 0.5), range(4), seed=1), 1.5)


def test_cycles_that_miss_rare_excursions_get_a_warning():
    matrix = two_rings(3, 1e-9, 1e-9)
    with warns("differs_from_exact", about=r" 2\.5,"):
        markov.regenerative_mean(matrix, np.arange(6), seed=1)
    with warns("differs_from_exact", about=" 6,"):
        markov.return_times(matrix, 0, seed=1)
    with warns("dominated_variance", about="30 trials"):
        markov.regenerative_mean(THREE, [0, 1, 2], cycles=30, seed=1)


@pytest.mark.parametrize("method", ["independent", "common"])
def test_couplings_that_miss_rare_excursions_get_a_warning(method):
    matrix = [[0.3 - 1e-7, 0.7, 1e-7], [0.6, 0.4, 0], [1e-9, 0, 1 - 1e-9]]
    with warns("differs_from_exact"):
        markov.coupling_times(matrix, 0, 1, method=method, seed=1)
    assert not markov.coupling_times(UNEVEN, 0, method=method, seed=1).warnings


def test_trials_that_are_cut_short_have_no_error_bar():
    with warns("trials_cut_short", about="max_steps=5"):
        found = return_times(max_steps=5)
    assert (found.stderr, found.ci()) == (np.inf, (0, np.inf))
    np.testing.assert_array_equal(found.times, np.minimum(return_times().times, 6))
    with pytest.raises(ValueError, match="raise max_steps"):
        found.tail(6)
    with warns("trials_cut_short", about="cycles"):
        found = markov.regenerative_mean(THREE, [0, 1, 2], max_steps=5, seed=1)
    assert (found.stderr, found.ci()) == (np.inf, (-np.inf, np.inf))


def test_ctrl_c_keeps_whole_steps_and_whole_batches(monkeypatch):
    whole, times = markov.simulate(THREE, 100, 0, paths=64, seed=1), return_times(trials=20_000)
    force_launch_sizes(monkeypatch, [640])
    with interrupted_after(64 * 31), warns("interrupted", about="30 of 100"):
        part = markov.simulate(THREE, 100, 0, paths=64, seed=1)
    np.testing.assert_array_equal(part, whole[:, :31])
    with interrupted_after(9000), warns("interrupted"):
        found = return_times(trials=20_000)
    assert found.interrupted
    assert len(found.times) in (4096, 8192)
    np.testing.assert_array_equal(found.times, times.times[: len(found.times)])
    with interrupted_after(1), pytest.raises(KeyboardInterrupt):
        return_times()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: markov.simulate(THREE, 10, 0, thin=3), "thin must divide"),
        (lambda: markov.simulate(THREE, 1e9, 0, paths=1e6), "GB.*thin"),
        (lambda: markov.return_times(REDUCIBLE, 0), "transient.*such as 2"),
        (lambda: markov.coupling_times(REDUCIBLE, 0, 1), "reducible.*never meet"),
        (lambda: markov.coupling_times(ring(4, 0.5, 0.5), 0), "period 2.*lazy"),
        (lambda: markov.coupling_times(THREE, 0, method="maximal"), "method must"),
        (lambda: markov.regenerative_mean(REDUCIBLE, range(6)), "reducible.*give state"),
        (lambda: markov.regenerative_mean(THREE, [1, 2]), "each of the 3 states"),
        (lambda: markov.regenerative_mean(THREE, [1, 2, np.nan]), "f must be finite"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
