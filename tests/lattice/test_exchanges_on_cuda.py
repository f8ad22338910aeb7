"""Small lattices make their exchanges inside the launch that sweeps them."""

import numpy as np
import pytest

import gpusim as gs
from gpusim.lattice.sweepers import cuda

pytestmark = [
    pytest.mark.usefixtures("cuda_on_host"),
    pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning"),
]


@pytest.mark.parametrize(
    ("shape", "replicas", "interval", "is_one_kernel"),
    [
        ((8, 8), 3, 1, True),
        ((8, 8), 16, 3, True),
        # Each of the two blocks has its own replicas.
        ((8, 8), 64, 2, True),
        ((32, 64), 8, 1, True),
        ((3, 5), 64, 1, True),
        ((8, 8), 16, 20, False),
    ],
)
@pytest.mark.parametrize("most_work", [2**23, 2**10])
def test_spins_and_swaps_are_those_of_cpu(
    shape, replicas, interval, is_one_kernel, most_work, monkeypatch
):
    def run(backend):
        options = {"sweeps": 41, "warmup": 7, "replicas": replicas, "exchange": interval}
        betas = np.linspace(0.40, 0.42, 5)
        return gs.ising(shape, betas, series=True, seed=1, backend=backend, **options)

    monkeypatch.setattr(cuda, "_MOST_SERIAL_WORK", most_work)
    with gs.profile() as profile:
        found = run("cuda")
    expected = run("cpu")
    np.testing.assert_array_equal(found.spins, expected.spins)
    np.testing.assert_array_equal(found.swap_rates, expected.swap_rates)
    np.testing.assert_array_equal(found.energy.value, expected.energy.value)
    assert expected.swap_rates.min() > 0
    if most_work == 2**23:
        assert ("ising_exchange" not in profile.kernels) == is_one_kernel
