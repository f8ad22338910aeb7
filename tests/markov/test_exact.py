import math
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse, special

from gpusim import markov

from ..support import warns
from .chains import REDUCIBLE, STATIONARY, THREE, random_matrix, ring, two_rings


@pytest.fixture(params=[np.array, sparse.coo_matrix, sparse.csc_array])
def form(request):
    return request.param


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def test_the_chain_of_three_states(form):
    chain = markov.Chain(form(THREE))
    assert chain.stationary() == pytest.approx(STATIONARY, rel=1e-14)
    assert chain.mean_return_times() == pytest.approx([2.1, 3, 5.25])
    assert (chain.is_irreducible, chain.period, chain.is_reversible) == (True, 1, False)
    # The trace is 1.4 and the determinant 0.03, so the others are 0.3 and 0.1.
    assert chain.second_eigenvalue() == pytest.approx(0.3)
    steps = np.arange(8)
    assert chain.coupling_bound(steps) == pytest.approx(0.3**steps)
    for start in range(3):
        assert (chain.distance(steps, start) <= chain.coupling_bound(steps)).all()
    assert chain.distance(1, 0) == pytest.approx(0.6 - 10 / 21)
    assert sparse.issparse(chain.matrix) == (form is not np.array)
    assert "3 states" in repr(chain)


def test_laws_after_any_number_of_steps(form):
    matrix, start = random_matrix(7, 1, 0.3), np.arange(7) / 21
    chain, steps = markov.Chain(form(matrix)), [[5, 0], [1000, 2]]
    exact = [[start @ np.linalg.matrix_power(matrix, n) for n in row] for row in steps]
    assert chain.law(steps, start) == pytest.approx(np.array(exact))
    assert chain.law(1, 3) == pytest.approx(matrix[3])
    assert chain.law(1e18, 0) == pytest.approx(chain.stationary(), rel=1e-12)
    for n in (0, 1, 11):
        assert dense(chain.power(n).matrix) == pytest.approx(np.linalg.matrix_power(matrix, n))
    assert markov.Chain(ring(3, 1, 0)).law(10**18 + 1, 0).tolist() == [0, 0, 1]


def test_a_reducible_chain(form):
    chain = markov.Chain(form(REDUCIBLE))
    assert [each.tolist() for each in chain.classes] == [[0, 1], [2], [3, 5], [4]]
    assert [each.tolist() for each in chain.closed_classes] == [[2], [3, 5]]
    assert chain.is_recurrent.tolist() == [False, False, True, True, False, True]
    assert (chain.periods.tolist(), chain.period) == ([2, 2, 1, 2, 0, 2], 2)
    assert dense(chain.stationary_laws()).tolist() == [[0, 0, 1, 0, 0, 0], [0, 0, 0, 0.5, 0, 0.5]]
    assert chain.mean_return_times().tolist() == [math.inf, math.inf, 1, 2, math.inf, 2]
    assert chain.mean_hitting_times(3).tolist() == [math.inf] * 3 + [0, math.inf, 1]
    assert chain.mean_hitting_times([2, 3]) == pytest.approx([2, 2, 0, 0, 2, 1])
    assert chain.second_eigenvalue() == 1
    with pytest.raises(ValueError, match=r"reducible.*states 2 and 3.*stationary_laws"):
        chain.stationary()
    with warns("uninformative_bound", about="closed classes"):
        assert chain.coupling_bound(50) == 1


@pytest.mark.parametrize("seed", range(30))
def test_random_chains_against_the_definitions(seed):
    rng = np.random.default_rng(seed)
    matrix = np.zeros((7, 7))
    for row in matrix:
        row[rng.choice(7, rng.integers(1, 3))] = 1
    matrix *= rng.uniform(0.2, 1, matrix.shape)
    matrix /= matrix.sum(axis=1, keepdims=True)
    chain = markov.Chain(matrix)
    powers = np.array([np.linalg.matrix_power(matrix, n) > 0 for n in range(30)])
    leads = powers.any(axis=0)
    classes = sorted({tuple(np.flatnonzero(row)) for row in leads & leads.T})
    assert list(map(tuple, chain.classes)) == classes
    assert chain.is_recurrent.tolist() == (leads <= leads.T).all(axis=1).tolist()
    assert chain.periods.tolist() == [math.gcd(*np.flatnonzero(powers[:, i, i])) for i in range(7)]
    laws = chain.stationary_laws()
    assert laws @ matrix == pytest.approx(laws)
    assert len(laws) == linalg.null_space(matrix - np.eye(7), 1e-10).shape[1]
    flows = laws.sum(axis=0)[:, None] * matrix
    assert chain.is_reversible == np.allclose(flows, flows.T)
    second = chain.second_eigenvalue()
    assert abs(np.linalg.det(matrix - second * np.eye(7))) < 1e-12
    assert abs(second) == pytest.approx(np.sort(abs(np.linalg.eigvals(matrix)))[-2], abs=1e-3)


def test_a_chain_of_one_state():
    chain = markov.Chain([[1]])
    assert (chain.stationary(), chain.second_eigenvalue(), chain.coupling_bound(1)) == (1, 0, 0)
    assert chain.mean_hitting_times(0) == 0


def test_hitting_times_of_a_walk_on_a_circle():
    for size in (30, 3000):
        places = np.arange(size)
        found = markov.Chain(ring(size, 0.25, 0.25)).mean_hitting_times(0)
        assert found == pytest.approx(2 * places * (size - places))


def test_rare_moves_keep_their_digits():
    chain = markov.Chain(two_rings(5, 1e-30, 3e-30))
    assert chain.stationary() == pytest.approx([0.15] * 5 + [0.05] * 5, rel=1e-13)
    assert chain.mean_hitting_times(5)[0] == pytest.approx(5e30, rel=1e-13)


def test_a_large_chain_with_rare_moves_is_solved_or_says_why_not():
    exact = np.repeat([0.75, 0.25], 1000) / 1000
    assert markov.Chain(two_rings(1000, 1e-5, 3e-5)).stationary() == pytest.approx(exact)
    with warns("ill_conditioned"):
        markov.Chain(two_rings(1000, 1e-14, 3e-14)).stationary()
    with pytest.raises(ValueError, match="all their digits"):
        markov.Chain(two_rings(1000, 1e-30, 3e-30)).stationary()


def test_a_large_chain_that_mixes_quickly():
    """Each state leads to three at random, which no sparse factorisation could bear."""
    size, rng = 50_000, np.random.default_rng(0)
    rows, columns = np.repeat(np.arange(size), 3), rng.integers(size, size=3 * size)
    matrix = sparse.coo_array((np.tile([0.5, 0.3, 0.2], size), (rows, columns)), (size, size))
    law = markov.Chain(matrix).stationary()
    assert abs(law @ matrix - law).sum() < 1e-13
    assert law.sum() == pytest.approx(1)


def test_second_eigenvalues_of_circles():
    turn = np.exp(2j * np.pi / 9)
    assert markov.Chain(ring(9, 1, 0)).second_eigenvalue() == pytest.approx(turn)
    assert markov.Chain(ring(9, 0.5, 0)).second_eigenvalue() == pytest.approx((1 + turn) / 2)
    assert markov.Chain(ring(9, 0.5, 0.5)).second_eigenvalue() == pytest.approx(-np.cos(np.pi / 9))
    gap = 1 - markov.Chain(ring(1600, 0.25, 0.25)).second_eigenvalue()
    assert gap == pytest.approx(np.sin(np.pi / 1600) ** 2, rel=1e-6)
    nearly_periodic = markov.Chain(ring(1501, 0.5, 0.5)).second_eigenvalue()
    assert 1 + nearly_periodic == pytest.approx(1 - np.cos(np.pi / 1501), rel=1e-6)
    with warns("eigenvalue_incomplete"):
        found = markov.Chain(ring(1600, 0.5, 0)).second_eigenvalue()
    assert found == pytest.approx((1 + np.exp(2j * np.pi / 1600)) / 2, abs=1e-10)


def test_the_second_eigenvalue_of_a_large_product_of_chains():
    matrix = sparse.csr_array(THREE)
    for _ in range(3):
        matrix = sparse.kron(matrix, ring(3, 0.4, 0.3))
    # A register that shifts in a random bit forgets its state altogether in five steps.
    matrix = sparse.kron(matrix, np.tile(np.repeat(np.eye(16), 2, axis=1), (2, 1)) / 2)
    assert markov.Chain(matrix).second_eigenvalue() == pytest.approx(0.3)


def test_the_second_eigenvalue_of_a_drifting_chain_is_right_or_warns():
    ruin = 0.1 * np.eye(102, k=1) + 0.9 * np.eye(102, k=-1)
    ruin[0], ruin[-1] = np.eye(102)[0], np.eye(102)[0]
    assert abs(markov.Chain(ruin).second_eigenvalue()) == pytest.approx(0.6 * np.cos(np.pi / 101))
    # A winning streak forgets its start altogether, so the exact value is 0.
    streak = np.eye(100, k=1) / 2
    streak[:, 0], streak[-1, -1] = 0.5, 0.5
    queue = 0.8 * np.eye(200, k=-1) + 0.1 * np.eye(200, k=2)
    for matrix in (streak, queue + np.diag(1 - queue.sum(axis=1))):
        with warns("ill_conditioned"):
            markov.Chain(matrix).second_eigenvalue()


def test_a_rare_state_of_a_large_chain_that_mixes_quickly():
    size, rng = 1600, np.random.default_rng(0)
    matrix = np.zeros((size, size))
    for row in matrix[:-1]:
        row[rng.choice(size - 1, 5, replace=False)] = 0.2
    matrix[0, -1], matrix[-1, [0, -1]] = 1e-25, (0.4, 0.6)
    law = markov.Chain(matrix).stationary()
    assert law[-1] / law[0] * 1e25 == pytest.approx(1 / 0.4)


def test_targets_may_be_a_set_or_a_mask():
    chain = markov.Chain(THREE)
    for target in ({1, 2}, np.arange(3) > 0):
        assert chain.mean_hitting_times(target) == pytest.approx([2.5, 0, 0])


def test_a_table_must_have_its_states_in_one_order():
    table = pd.DataFrame(THREE, index=list("abc"), columns=list("abc"))
    for good in (table, table.reset_index(drop=True), pd.DataFrame(THREE, columns=[1, 2, 3])):
        assert markov.Chain(good).stationary() == pytest.approx(STATIONARY)
    for bad in (table[list("cab")], pd.DataFrame(THREE)[[2, 0, 1]]):
        with pytest.raises(ValueError, match="not labelled in one order"):
            markov.Chain(bad)


def test_acceptances_that_underflow_are_named_if_they_matter():
    walk = (np.eye(4, k=1) + np.eye(4, k=-1) + np.diag([1, 0, 0, 1])) / 2
    for logs in ([0, -800, -400, 5], [0, -743, 1, 0], [0, -800, 0, 0]):
        with warns("underflow", about="0 to 1"):
            markov.metropolis_hastings(logs, walk, log=True)
    chain = markov.metropolis_hastings([0, 0, -800, -900], walk, log=True)
    assert chain.stationary() == pytest.approx([0.5, 0.5, 0, 0])


def test_a_bound_that_needs_a_lag():
    chain = markov.Chain(ring(5, 0.25, 0.25))
    with warns("uninformative_bound", about="lag"):
        assert chain.coupling_bound(9) == 1
    assert chain.coupling_bound(9, lag=2) == pytest.approx((1 - 5 / 16) ** 4)


def test_the_metropolis_hastings_matrix(form):
    proposal = [[0, 0.5, 0.5], [0.25, 0.25, 0.5], [1, 0, 0]]
    chain = markov.metropolis_hastings([4, 2, 1], form(proposal))
    exact = [[5 / 8, 1 / 8, 1 / 4], [1 / 4, 3 / 4, 0], [1, 0, 0]]
    assert dense(chain.matrix) == pytest.approx(np.array(exact))
    assert chain.stationary() == pytest.approx(np.array([4, 2, 1]) / 7)
    assert chain.is_reversible
    assert sparse.issparse(chain.matrix) == (form is not np.array)


def test_metropolis_hastings_with_awkward_weights():
    logs = -5000 + 150 * np.cos(np.linspace(0, 4 * np.pi, 5000)) + np.linspace(0, 1, 5000)
    chain = markov.metropolis_hastings(logs, markov.Chain(ring(5000, 0.6, 0.4)), log=True)
    np.testing.assert_allclose(chain.stationary(), special.softmax(logs), rtol=1e-9)
    chain = markov.metropolis_hastings([0, 0, 1, 3], ring(4, 0.5, 0.5))
    assert chain.stationary() == pytest.approx([0, 0, 0.25, 0.75])
    assert markov.metropolis_hastings(np.full(6, 0.1), ring(6, 0.5, 0.5)).period == 2
    with warns("reducible_chain"):
        markov.metropolis_hastings([1, 0, 1, 0], ring(4, 0.5, 0.5))


def test_the_matrix_is_copied_and_may_be_rounded_or_in_fractions():
    given = sparse.csr_array(np.full((3, 3), 0.3333333))
    chain = markov.Chain(given)
    chain.matrix.data[:] = chain.stationary()[:] = 0
    assert (given.data == 0.3333333).all()
    assert chain.law(1, 0) == pytest.approx(chain.stationary(), rel=1e-15)
    third = Fraction(1, 3)
    assert markov.Chain([[third, 2 * third], [1, 0]]).stationary() == pytest.approx([0.6, 0.4])


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0.5, 0.5], [0.5, 0.4]], r"row 1 of matrix sums to 0\.9, not 1; divide"),
        (THREE.T, r"row 0 .* 1\.3, not 1 \(nor do 1 more rows\).*transpose"),
        ([[1, 0], [0, 0]], "row 1 .* 1 on the diagonal"),
        ([[1, 0], [1.5, -0.5]], "row 1 of matrix holds -0.5 in column 1"),
        ([[np.nan, 1], [0, 1]], "row 0 of matrix holds nan"),
        ([[0.5, 0.5]], "square"),
    ],
)
def test_a_bad_matrix_is_refused(matrix, message, form):
    with pytest.raises(ValueError, match=message):
        markov.Chain(form(matrix))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda c: markov.Chain([[1], [0.5, 0.5]]), ValueError, "differ in length"),
        (lambda c: markov.Chain("abc"), TypeError, "real numbers"),
        (lambda c: c.law(-1, 0), ValueError, "steps must"),
        (lambda c: c.law(1.5, 0), ValueError, "steps must"),
        (lambda c: c.law(1, 3), ValueError, "start must .* at most 2"),
        (lambda c: c.law(1, [0.5, 0.5]), ValueError, "each of the 3 states"),
        (lambda c: c.law(1, [0, 1, 2]), ValueError, "sum to 1"),
        (lambda c: c.mean_hitting_times([]), ValueError, "empty"),
        (lambda c: c.mean_hitting_times([True, False]), TypeError, "target must"),
        (lambda c: markov.metropolis_hastings([1, 2], c), ValueError, "3 states"),
        (lambda c: markov.metropolis_hastings([1, -2, 1], c), ValueError, r"weights\[1\].*log="),
        (lambda c: markov.metropolis_hastings([0, 0, 0], c), ValueError, "all zero"),
        (lambda c: markov.metropolis_hastings([1, 1], np.ones((2, 2))), ValueError, "of proposal"),
    ],
)
def test_bad_arguments_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call(markov.Chain(THREE))
