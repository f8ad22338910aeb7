import numpy as np
import pytest
from scipy import sparse

from gpusim.lattice import ising_ground_state

from ..support import warns
from . import exact


@pytest.mark.parametrize("method", ["gibbs", "metropolis"])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_glass_reaches_the_lowest_of_all_its_states(method, scale):
    matrix, field = (scale * each for each in exact.glass(17, seed=1, density=1))
    found = ising_ground_state(17, coupling=matrix, field=field, method=method, seed=1)
    states = exact.every_state(17)
    energies = exact.energies(states, matrix, field)
    np.testing.assert_array_equal(found.spins, states[energies.argmin()])
    assert found.total_energy == pytest.approx(energies.min(), rel=1e-12)
    assert found.energy == found.energies.min() == found.total_energy / 17
    assert found.hits == np.sum(found.energies == found.energy) > 50


def test_a_planted_state_is_found_among_more_than_could_be_listed():
    planted = np.random.default_rng(1).choice([-1, 1], 216)
    matrix = exact.lattice_matrix((6, 6, 6), [True] * 3) * np.outer(planted, planted)
    found = ising_ground_state((6, 6, 6), coupling=sparse.csr_array(matrix), replicas=8, seed=1)
    assert abs(found.spins.ravel() @ planted) == 216
    assert found.energy == -3


def test_every_back_end_anneals_alike(backend):
    options = {"coupling": -1, "beta": [0.3, 0.5, 1], "sweeps": 60, "replicas": 33, "seed": 1}
    found, expected = (ising_ground_state((8, 8), backend=b, **options) for b in (backend, "cpu"))
    assert found.energy == -2
    np.testing.assert_array_equal(found.spins, expected.spins)
    np.testing.assert_array_equal(found.energies, expected.energies)


def test_a_lowest_energy_that_was_reached_once_gets_a_warning():
    matrix, field = exact.glass(400, seed=1, density=0.02)
    with warns("optimum_reached_once"):
        ising_ground_state(400, coupling=matrix, field=field, sweeps=10, replicas=8, seed=1)


def test_an_interrupted_search_gives_the_best_so_far(interrupt_at):
    interrupt_at(256 * 5)
    with warns("interrupted", about=" 5 "):
        found = ising_ground_state((6, 6), seed=1)
    matrix = exact.lattice_matrix((6, 6), [True] * 2)
    assert found.total_energy == exact.energies(found.spins.ravel(), matrix, 0)


def test_a_schedule_longer_than_the_run_is_refused():
    with pytest.raises(ValueError, match="raise sweeps"):
        ising_ground_state((6, 6), beta=np.linspace(0, 1, 50), sweeps=20)
