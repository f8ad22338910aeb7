"""Options, results, warnings and refusals."""

import inspect
import pickle
import re
import runpy
import sys

import numpy as np
import pytest
from scipy import sparse

import gpusim as gs
from gpusim.lattice import ising_ground_state
from gpusim.lattice.measurements import Binning

from ..support import ROOT, assert_within_error, codes_of, run_python, warns
from . import exact

quiet = pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")


@quiet
@pytest.mark.parametrize("shape", [(6, 8), (5, 3)])
@pytest.mark.parametrize("exchange", [False, 1000, 7])
def test_series_histogram_and_spins_tell_one_story(shape, exchange):
    options = {"sweeps": 1237, "replicas": 3, "field": 0.1, "exchange": exchange, "seed": 1}
    run = gs.ising(shape, [0.3, 0.25], series=True, histogram=9, **options)
    energy, m = run.series["energy"], run.series["magnetization"]
    assert energy.shape == m.shape == (3, 1237, 2)
    np.testing.assert_allclose(run.energy.value, energy.mean(axis=(0, 1)))
    np.testing.assert_allclose(run.abs_magnetization.value, np.abs(m).mean(axis=(0, 1)))
    assert (run.spins.shape, run.spins.dtype) == ((3, 2, *shape), np.int8)
    flat, matrix = run.spins.reshape(3, 2, -1), exact.lattice_matrix(shape, [True] * 2)
    np.testing.assert_allclose(exact.energies(flat, matrix, 0.1) / len(matrix), energy[:, -1])
    counts, edges = run.histogram
    np.testing.assert_array_equal(counts[1], np.histogram(m[..., 1], edges)[0])
    thinned = gs.ising(shape, [0.3, 0.25], series=10, dtype="float32", **options)
    assert thinned.series["energy"].dtype == np.float32
    np.testing.assert_array_equal(thinned.series["energy"], energy[:, 9::10].astype(np.float32))
    np.testing.assert_array_equal(thinned.binder.value, run.binder.value)


@pytest.mark.parametrize("sites", [1, 2, 15, 16, 1024, 1089, 2**28])
@pytest.mark.parametrize("most", [1, 2, 9, 50, 257])
def test_bins_are_equal_symmetric_and_cover_every_value(sites, most):
    counts, edges = Binning(most, np.zeros(()), sites).finished()
    assert len(counts) == len(edges) - 1 <= most
    np.testing.assert_array_equal(edges, -edges[::-1])
    assert edges[1] > -1 > edges[0]


def test_one_beta_gives_plain_numbers_and_a_result_that_pickles():
    run = gs.ising((8, 8), 0.3, series=True, seed=1)
    assert isinstance(run.energy.value, float)
    assert run.spins.shape == (16, 8, 8)
    assert run.energy.n == 16 * 1250
    assert run.histogram is run.swap_rates is run.round_trips is None
    assert str(run.energy) in run.summary()
    assert "shape=(8, 8)" in repr(run)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(run)).spins, run.spins)
    assert gs.ising((8, 8), 0.3).seed != run.seed


def test_the_autocorrelation_time_of_one_spin_is_exact():
    """It flips from down for certain, and from up with chance p, so its correlation is (-p)^lag."""
    run = gs.ising(2, 1.0, coupling=0, field=[0.5, 0], method="metropolis", replicas=2000, seed=1)
    p = np.exp(-1)
    assert_within_error(run.energy, -0.25 * np.tanh(0.5), at_most=1e-3)
    time = run.energy.stderr**2 * 2000 * 1000 / (0.25**2 / np.cosh(0.5) ** 2)
    assert time == pytest.approx((1 - p) / (1 + p), rel=4 * np.sqrt(2 / 2000))


@pytest.mark.parametrize("replicas", [1, 200])
def test_the_autocorrelation_time_is_that_of_the_series(replicas):
    run = gs.ising((8, 8), 0.4, sweeps=400_000 // replicas, replicas=replicas, series=True, seed=1)
    time = gs.diagnostics.integrated_time(np.abs(run.series["magnetization"]))
    assert run.autocorrelation_time == pytest.approx(time, rel=4 * np.sqrt(2 / 100))


@quiet
@pytest.mark.parametrize("shape", [(16, 16), (15, 17)])
def test_starts(shape):
    def after_one_sweep(beta=50, **options):
        return gs.ising(shape, beta, sweeps=1, warmup=0, replicas=40, seed=1, **options).spins

    assert (after_one_sweep(start="cold", field=-0.1) == 1).all()
    assert (after_one_sweep(field=-0.1) == -1).all()
    assert set(after_one_sweep().mean(axis=(1, 2))) == {-1, 1}
    assert np.abs(after_one_sweep(start="hot").mean(axis=(1, 2))).max() < 0.7
    neel = after_one_sweep(coupling=-1, boundary=None if shape[0] % 2 == 0 else "open")
    assert (neel[:, 1:] == -neel[:, :-1]).all()
    # Each replica and beta has a band of its own, which no single flip can improve.
    rows = np.arange(shape[0])[:, None] < np.random.default_rng(1).integers(2, 13, (40, 2, 1, 1))
    given = np.broadcast_to(np.where(rows, 1, -1), (40, 2, *shape))
    np.testing.assert_array_equal(after_one_sweep([50, 60], start=given), given)
    assert (after_one_sweep([50, 60], start=given[0, 0]) == given[0, 0]).all()


@pytest.mark.parametrize(
    ("code", "options"),
    [
        ("autocorrelation_too_long", {"beta": 0.44, "sweeps": 300, "warmup": 20_000}),
        (
            "autocorrelation_too_long",
            {"beta": 0.44, "sweeps": 3000, "warmup": 20_000, "replicas": 1},
        ),
        ("autocorrelation_too_long", {"beta": 0.1, "sweeps": 1, "replicas": 1}),
        ("autocorrelation_too_long", {"beta": 0.8, "start": "hot", "warmup": 2000}),
        ("drift", {"beta": 0.3, "warmup": 0}),
        ("drift", {"beta": 0.3, "warmup": 0, "replicas": 1}),
        ("frozen_spins", {"beta": 2.2}),
        ("one_phase", {"beta": 0.6, "start": "cold", "field": -0.01}),
        ("one_phase", {"beta": 0.6, "start": "cold", "field": 1e-4}),
        ("metastable_states", {"beta": 0.6, "coupling": -1, "field": np.eye(64), "replicas": 2}),
        ("low_swap_rate", {"beta": [0.1, 0.3], "exchange": True}),
        ("few_round_trips", {"beta": np.linspace(0.1, 0.2, 30), "exchange": 50, "sweeps": 300}),
        ("low_swap_rate", {"beta": [0.1, 0.2], "exchange": 2000}),
    ],
)
def test_unreliable_runs_say_so(code, options):
    with pytest.warns(gs.MonteCarloWarning) as caught:
        run = gs.ising((64, 64), seed=1, **options)
    assert run.warnings == run.energy.warnings == tuple(str(each.message) for each in caught)
    assert code in codes_of(run.warnings), run.warnings
    assert caught[0].filename == __file__


def test_a_few_stuck_replicas_among_many_are_noticed():
    start = np.ones((2000, 32, 32), np.int8)
    start[:40, :16] = -1
    with warns("autocorrelation_too_long"):
        gs.ising((32, 32), 1.0, replicas=2000, sweeps=200, start=start, seed=1)


def test_with_no_field_only_those_who_read_the_sign_are_warned_of_it():
    run = gs.ising((32, 32), 0.6, start="cold", seed=1)
    assert not run.warnings
    with warns("one_phase"):
        assert run.magnetization.warnings
    modulus = (1 - np.sinh(1.2) ** -4) ** 0.125
    assert_within_error(run.abs_magnetization, modulus, at_most=1e-3)
    signed = run.susceptibility.value + 0.6 * 32**2 * modulus**2
    assert_within_error(run.signed_susceptibility, signed, at_most=0.2)
    assert_within_error(gs.ising((32, 32), 0.6, seed=1).magnetization, 0)


@pytest.mark.long
@pytest.mark.parametrize("order", [1, -1])
def test_balanced_betas_even_out_the_swaps(order):
    options = {"exchange": True, "sweeps": 2000, "seed": 1}
    first = gs.ising((8, 8), np.linspace(0.1, 0.7, 8)[::order], **options)
    betas = first.balanced_beta(8)
    assert (betas[[0, -1]] == first.beta[[0, -1]]).all()
    assert np.ptp(gs.ising((8, 8), betas, **options).swap_rates) < np.ptp(first.swap_rates) / 2
    assert gs.ising((8, 8), first.balanced_beta(), **options).swap_rates.min() > 0.4
    with pytest.raises(ValueError, match="exchange=True"):
        gs.ising((8, 8), 0.1, seed=1).balanced_beta()


@quiet
def test_an_interrupted_run_is_the_shorter_run(interrupt_at):
    options = {"warmup": 10, "replicas": 2, "exchange": 3, "seed": 1}
    interrupt_at(4 * (10 + 700))
    part = gs.ising((16, 16), [0.2, 0.21], sweeps=1e12, **options)
    assert part.interrupted
    assert part.warnings[0].code == "interrupted"
    assert " 700 " in part.warnings[0]
    whole = gs.ising((16, 16), [0.2, 0.21], sweeps=700, **options)
    np.testing.assert_array_equal(part.spins, whole.spins)
    np.testing.assert_array_equal(part.specific_heat.ci(), whole.specific_heat.ci())


def test_an_interrupted_warm_up_keeps_the_spins(interrupt_at):
    interrupt_at(16 * 20)
    with warns("interrupted"):
        run = gs.ising((16, 16), [0.2, 0.3], series=True, histogram=True, exchange=True, seed=1)
    assert np.isnan(run.energy.ci()).all()
    assert run.series["energy"].shape == (16, 0, 2)
    assert 0 < np.mean(run.spins > 0) < 1
    assert "nan" in run.summary()


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's peak memory")
def test_a_big_lattice_takes_under_a_byte_a_spin():
    code = """
import warnings, gpusim as gs
warnings.simplefilter("ignore")
for side in (64, 16_384):
    gs.ising((side, side), 0.3, replicas=1, warmup=0, sweeps=2, start="hot", backend="cpu")
    print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024)
"""
    small, large = map(int, run_python(code).stdout.split())
    assert 16_384**2 / 8 < large - small < 0.5 * 16_384**2


ONE_WAY = np.triu(np.ones((4, 4)), 1)


@pytest.mark.parametrize(
    ("error", "message", "options"),
    [
        (ValueError, "side in shape.*at least 1", {"shape": (8, -8)}),
        (ValueError, "shape.*at least 1", {"shape": -8}),
        (ValueError, "side in shape", {"shape": (8, 2.5)}),
        (ValueError, "shape is empty", {"shape": ()}),
        (TypeError, "shape", {"shape": "8x8"}),
        (ValueError, "sites in shape.*at most", {"shape": (2**30, 2**30)}),
        (ValueError, "GB.*fewer replicas", {"shape": (2**16, 2**16), "replicas": 1e6}),
        (ValueError, "number of sites", {"shape": (2**16 + 1, 2**16)}),
        (ValueError, "GB.*fewer replicas", {"replicas": 1e12}),
        (ValueError, "beta.*nan", {"beta": [0.3, np.nan]}),
        (ValueError, "beta.*inf", {"beta": np.inf}),
        (ValueError, "beta.*antiferromagnet", {"beta": -0.1}),
        (ValueError, "beta.*shape", {"beta": [[0.1]]}),
        (ValueError, "beta is empty", {"beta": []}),
        (TypeError, "beta", {"beta": "hot"}),
        (ValueError, r"symmetric.*\[0, 1\] is 1 but", {"shape": 4, "coupling": ONE_WAY}),
        (ValueError, "symmetric", {"shape": 4, "coupling": sparse.coo_array(ONE_WAY)}),
        (ValueError, "diagonal", {"shape": 4, "coupling": np.ones((4, 4))}),
        (ValueError, "coupling.*64 sites", {"coupling": ONE_WAY}),
        (ValueError, "coupling.*64 sites", {"coupling": [1, 2]}),
        (ValueError, "coupling.*rectangular", {"coupling": [[1], [2, 3]]}),
        (ValueError, "coupling.*nan", {"coupling": np.nan}),
        (ValueError, "coupling.*nan", {"shape": 4, "coupling": sparse.csr_array(ONE_WAY * np.nan)}),
        (TypeError, "coupling", {"shape": 4, "coupling": sparse.csr_array(ONE_WAY * 1j)}),
        (ValueError, "coupling.*too large", {"coupling": 1e200}),
        (ValueError, "too wide a range", {"field": np.append(1e20, np.zeros(63))}),
        (ValueError, "boundary is for", {"shape": 4, "coupling": 0 * ONE_WAY, "boundary": "open"}),
        (ValueError, "boundary must be one of", {"boundary": "free"}),
        (ValueError, "boundary.*2 axes", {"boundary": ["open"]}),
        (ValueError, "field.*shape", {"field": [0.1, 0.2]}),
        (ValueError, "field.*inf", {"field": np.inf}),
        (ValueError, "method must be one of", {"method": "wolff"}),
        (ValueError, "sweeps", {"sweeps": 0}),
        (TypeError, "sweeps", {"sweeps": None}),
        (ValueError, "warmup", {"warmup": -1}),
        (ValueError, "replicas", {"replicas": 0}),
        (ValueError, "start must be one of", {"start": "warm"}),
        (ValueError, "start.*-1 and 1", {"start": np.zeros((8, 8))}),
        (ValueError, "start must have shape", {"start": np.ones((3, 8, 8))}),
        (TypeError, "start", {"start": None}),
        (ValueError, "exchange needs", {"exchange": True}),
        (ValueError, "exchange needs", {"exchange": True, "beta": [0.1, 0.3, 0.2]}),
        (TypeError, "series must be True", {"series": "yes"}),
        (ValueError, "series.*at most sweeps", {"series": 2000}),
        (ValueError, "series would need", {"series": True, "sweeps": 1e12}),
        (ValueError, "histogram", {"histogram": -1}),
    ],
)
def test_bad_input_is_refused(error, message, options):
    with pytest.raises(error, match=message):
        gs.ising(**{"shape": (8, 8), "beta": 0.3} | options)


def test_a_matrix_with_no_bonds_is_free_spins(backend):
    run = gs.ising(3, 0.5, coupling=np.zeros((3, 3)), field=1, sweeps=200, seed=1, backend=backend)
    assert_within_error(run.magnetization, np.tanh(0.5), at_most=0.02)


@pytest.mark.parametrize("call", [gs.ising, ising_ground_state])
def test_each_call_takes_the_common_options_and_documents_its_own(call):
    parameters = list(inspect.signature(call).parameters)
    assert parameters[-4:] == ["seed", "backend", "dtype", "progress"]
    listed = re.findall(r"^ +([\w, ]+): ", call.__doc__, re.MULTILINE)
    assert ", ".join(listed).split(", ") == parameters


@pytest.mark.long
def test_the_example_finds_the_critical_point():
    """With a sixteenth of its work, and so four times its error."""
    example = runpy.run_path(str(ROOT / "examples" / "ising_critical_point.py"))
    beta, error = example["critical_point"](example["binder_curves"](replicas=4))
    assert abs(beta - exact.CRITICAL_BETA) < 4 * error
    assert error / 4 < 0.0005 * exact.CRITICAL_BETA


def test_signs_that_froze_in_a_weak_uneven_field_get_a_warning():
    field = np.full((16, 16), 0.008)
    field[0, 0] *= 1.001
    with pytest.warns(gs.MonteCarloWarning) as raised:
        gs.ising((16, 16), 0.7, field=field, seed=0)
    assert "one_phase" in codes_of(raised)


def test_one_hot_lattice_that_may_keep_its_domains_gets_a_warning():
    with warns("metastable_states"):
        gs.ising((16, 16, 16), 0.5, replicas=1, start="hot", seed=2)
