"""What the adaptive estimators share with the rest: the same bits, and an answer to Ctrl-C."""

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs

from ..support import assert_within_error, codes_of, force_launch_sizes, warns

NORMALS = [st.norm()] * 3
PORTFOLIO = gs.credit.Portfolio.gaussian_copula(np.arange(1, 21), 0.02, 0.5)


def results(**options):
    def peak(x):
        return np.exp(-np.sum((x - 3) ** 2))

    found = [
        gs.tail_probability(np.max, NORMALS, above=[3, 5], rtol=0.05, **options),
        gs.tail_probability(np.sum, NORMALS, above=4, rtol=0.1, n=3e5, method="subset", **options),
        gs.expected_shortfall(np.sum, NORMALS, 1e-5, upper=True, n=10**5, **options),
        gs.integrate(peak, [(None, None)] * 2, n=40_000, **options),
        gs.expectation(peak, NORMALS, method="neyman", controls=(np.sum, 0), n=4e5, **options),
        gs.credit.value_at_risk(PORTFOLIO, 0.999, n=20_000, **options),
    ]
    return [(each.value, each.stderr, each.n) for each in found]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
def test_bits_do_not_depend_on_launch_sizes_or_threads(monkeypatch):
    expected = results(seed=5, backend="cpu")
    force_launch_sizes(monkeypatch, [600, 3000, 50_000])
    monkeypatch.setenv("GPUSIM_THREADS", "3")
    np.testing.assert_equal(results(seed=5, backend="cpu"), expected)


@pytest.mark.parametrize(
    ("call", "options", "exact"),
    [
        (gs.tail_probability, {"above": 4}, st.norm.sf(4)),
        (gs.tail_probability, {"above": 2, "method": "subset"}, st.norm.sf(2)),
        (gs.quantile, {"q": 0.9}, st.norm.ppf(0.9)),
    ],
)
def test_an_interrupted_run_keeps_its_samples(call, options, exact, interrupt_at):
    interrupt_at(1_500_000)
    with pytest.warns(gs.MonteCarloWarning) as raised:
        found = call(lambda x: x, st.norm(), rtol=1e-6, seed=1, **options)
    assert codes_of(raised)[0] == "interrupted"
    assert found.interrupted
    assert found.n < 1_600_000
    assert_within_error(found, exact, at_most=0.05 * exact)


def test_an_interrupted_curve_keeps_its_finished_part(interrupt_at):
    interrupt_at(600_000)
    with warns("interrupted"):
        found = gs.tail_probability(lambda x: x, st.norm(), above=[3, 12], seed=1)
    assert list(found.method) == ["importance", "bound"]
    assert_within_error(found, st.norm.sf([3, 12]), at_most=0.002)


def test_a_search_that_is_interrupted_has_nothing_to_return(interrupt_at):
    interrupt_at(50_000)
    with pytest.raises(KeyboardInterrupt):
        gs.tail_probability(lambda x: x, st.norm(), above=12, seed=1)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
def test_float32_kernels_hold_no_double_arithmetic(tmp_path, monkeypatch):
    monkeypatch.setenv("GPUSIM_DUMP", str(tmp_path))
    options = {"seed": 5, "backend": "cpu", "dtype": "float32"}
    results(**options)
    gs.tail_probability(np.min, [st.gamma(2)] * 8, above=5, rtol=0.1, **options)
    gs.expected_shortfall(lambda x: np.maximum(x, 4), st.norm(), 0.99, n=10**5, **options)
    gs.credit.loss_distribution(PORTFOLIO, n=32, **options)
    for method in ("halton", "latin_hypercube"):
        gs.expectation(np.sum, NORMALS, method=method, n=1000, **options)
    # Sums are merged, a search's points are ranked and summed, and a model is checked in float64.
    of_search = ("spread", "select", "accumulate", "clone", "add_parts", "count_moves", "hide")
    in_float64 = ("sum", "merge", "eval", *of_search, "choose_powers", "by_", "narrow")
    graphs = [p for p in tmp_path.glob("*.graph") if not p.name.startswith(in_float64)]
    assert {p.name.partition("-")[0] for p in graphs} == {
        "sample",
        "walk",
        "random_search",
        "average",
    }
    assert [p.name for p in graphs if "f64" in p.read_text()] == []
