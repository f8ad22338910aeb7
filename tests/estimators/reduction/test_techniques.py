"""Each way to reduce variance: right within its error, and gaining what theory says."""

import math

import numpy as np
import pytest
import scipy.stats as st
from scipy import special

import gpusim as gs
from gpusim.estimators.reduction.options import (
    Antithetic,
    Control,
    Halton,
    RaoBlackwell,
    Sobol,
    Stratified,
)

from ...support import assert_within_error, warns

INPUTS = [st.norm(), st.uniform(), st.gamma(3)]
MEAN = math.exp(0.125) * (math.e - 1) + 3
CONTROLS = [(lambda x: x, [0, 0.5, 3]), Control(lambda x: np.exp(x[1]), math.e - 1, form="ratio")]
CONDITIONAL = RaoBlackwell(lambda x: np.exp(0.125 + x[1]) + x[2])
METHODS = {
    "antithetic": {"method": "antithetic"},
    "controls": {"controls": CONTROLS},
    "stratified": {"method": Stratified((5, 3, 7))},
    "neyman": {"method": Stratified(12, allocation="neyman", direction=[1, 0.5, 2])},
    "latin_hypercube": {"method": "latin_hypercube"},
    "sobol": {"method": Sobol(scramblings=16)},
    "halton": {"method": Halton()},
    "all": {"method": [CONDITIONAL, Antithetic(), "stratified"], "controls": CONTROLS},
}


def f(x):
    return np.exp(0.5 * x[0] + x[1]) + x[2]


@pytest.mark.long
@pytest.mark.parametrize("name", ["neyman", "latin_hypercube", "sobol", "halton", "all"])
def test_every_kernel_on_every_back_end(name, backend):
    found, plain = (
        gs.expectation(f, INPUTS, n=20_000, seed=1, backend=each, **METHODS[name])
        for each in (backend, "numpy")
    )
    assert_within_error(found, MEAN, at_most=0.01)
    assert found.value == pytest.approx(plain.value, rel=1e-9)
    assert 16_000 < found.n <= 20_000


@pytest.mark.long
@pytest.mark.parametrize("name", METHODS)
def test_errors_are_calibrated_and_gains_are_real(name):
    found = [gs.expectation(f, INPUTS, n=8192, seed=seed, **METHODS[name]) for seed in range(30)]
    errors = np.array([each.value - MEAN for each in found])
    claimed = np.mean([each.stderr**2 for each in found])
    assert abs(errors.mean()) < 4 * math.sqrt(claimed / 30)
    assert 1e-4 < st.chi2.sf(errors @ errors / claimed, 30) < 1 - 1e-4
    variance = math.exp(0.5) * (math.e**2 - 1) / 2 - (MEAN - 3) ** 2 + 3
    for each in found:
        assert each.gain == pytest.approx(math.prod(each.gains.values()))
        points = each.n - each._pilots
        assert each.gain * each.stderr**2 * points == pytest.approx(variance, rel=0.25)
    assert np.median([each.gain for each in found]) > 3


@pytest.mark.parametrize("name", METHODS)
def test_a_tolerance_in_float32_with_an_offset(name):
    found = gs.expectation(
        lambda x: f(x) + (0 if "controls" in METHODS[name] else 1e8),
        INPUTS, atol=3e-3, dtype="float32", seed=1, **METHODS[name],
    )  # fmt: skip
    assert_within_error(found, MEAN + (0 if "controls" in METHODS[name] else 1e8), at_most=3e-3)
    assert found.n < 300_000


def test_gains_that_are_known():
    e, options = math.e, {"seed": 1, "n": 10**6}
    variance = (e * e - 1) / 2 - (e - 1) ** 2
    pairs = gs.expectation(np.exp, st.uniform(), method="antithetic", **options)
    assert pairs.gains == {
        "antithetic": pytest.approx(variance / (variance + e - (e - 1) ** 2), rel=0.01)
    }
    line = gs.expectation(np.exp, st.uniform(), controls=(lambda u: u, 0.5), **options)
    assert line.gains == {
        "controls": pytest.approx(1 / (1 - 3 * (3 - e) ** 2 / variance), rel=0.01)
    }
    # An error from 128 replicates has a variance that is known to an eighth.
    strata = gs.expectation(lambda u: u, st.uniform(), method=Stratified(10), **options)
    assert abs(math.log(strata.gain / 100)) < 4 / 8


@pytest.mark.long
def test_neymans_rule_spends_its_points_where_f_varies():
    def corner(x):
        return np.where(x[0] > 63 / 64, x[1], 0)

    even, aimed = (
        gs.expectation(corner, [st.uniform(), st.norm()], method=method, seed=1)
        for method in ("stratified", "neyman")
    )
    assert_within_error(aimed, 0, at_most=even.stderr / 5)


def test_conditioning_estimates_an_event_that_is_never_drawn():
    conditional = RaoBlackwell(lambda x: special.ndtr(0.1 * x[1] - 6))
    found = gs.expectation(
        lambda x: x[0] + 0.1 * x[1] > 6, [st.norm()] * 2, method=conditional, seed=1
    )
    exact = st.norm.sf(6 / math.sqrt(1.01))
    assert_within_error(found, exact, at_most=1e-3 * exact)
    assert found.gains["rao_blackwell"] == pytest.approx(
        exact / found.stderr**2 / found.n, rel=0.01
    )


def test_the_ratio_form_is_the_ratio_of_the_averages():
    control = Control(lambda x: x, 3, form="ratio")
    found = gs.expectation(lambda x: x**1.5, st.gamma(3), controls=control, n=10**5, seed=1)
    x = gs.sample(st.gamma(3), found.n - found._pilots, seed=1)
    ratio = np.mean(x**1.5) / x.mean()
    assert found.value == pytest.approx(3 * ratio, rel=1e-12)
    assert found.stderr == pytest.approx(st.sem(x**1.5 - ratio * x), rel=0.03)


def test_vector_values_and_redundant_controls():
    controls = [(lambda x: x, 0), (lambda x: 1e-9 * x, 0), (lambda x: 1e-9 * x * x, 1e-9)]
    found = gs.expectation(
        lambda x: np.stack([np.sin(x), np.cos(x)]), st.norm(), controls=controls, seed=1
    )
    assert_within_error(found, [0, math.exp(-0.5)], at_most=3e-4)
    assert (found.gain > 6).all()


def test_wrong_claims_are_noticed():
    with warns("wrong_control_mean", about=r"controls\[1\]"):
        gs.expectation(f, INPUTS, controls=[CONTROLS[0], (lambda x: x[0] ** 2, 1.05)], seed=1)
    with warns("wrong_conditional"):
        gs.expectation(f, INPUTS, method=RaoBlackwell(lambda x: np.exp(x[1]) + x[2]), seed=1)


@pytest.mark.parametrize("method", ["sobol", "latin_hypercube", Stratified(128)])
def test_a_sliver_that_all_replicates_miss_is_allowed_for(method):
    edge = 0.5 + 2e-5
    for seed in range(5):
        found = gs.expectation(
            lambda u: u + (u > edge), st.uniform(), method=method, n=2**14, seed=seed
        )
        assert_within_error(found, 1.5 - edge, at_most=1e-4)


@pytest.mark.parametrize("options", [{"method": "antithetic"}, {"controls": (lambda x: x, 0)}])
def test_variance_that_cancels_in_every_sample_leaves_a_bound(options):
    with warns("no_variation"):
        found = gs.expectation(lambda x: np.minimum(x, 4.5), st.norm(), n=10**4, seed=1, **options)
    assert_within_error(found, 4.5 * st.norm.sf(4.5) - st.norm.pdf(4.5), at_most=3e-4)


@pytest.mark.parametrize("method", ["sobol", "halton"])
def test_a_short_run_of_even_points_has_no_false_heavy_tail(method):
    assert_within_error(gs.expectation(lambda x: x, st.expon(), n=4096, method=method, seed=1), 1)


@pytest.mark.parametrize("name", ["antithetic", "neyman", "sobol"])
def test_a_nan_is_an_error_with_its_point(name):
    with pytest.raises(ValueError, match=r"f returned nan at x = \[-[2-9]"):
        gs.expectation(lambda x: np.sqrt(x[0] + 2.3), INPUTS, seed=1, **METHODS[name])


def test_a_nan_in_a_control_names_it():
    with pytest.raises(ValueError, match=r"controls\[0\] returned nan"):
        gs.expectation(f, INPUTS, controls=(lambda x: np.log(x[0]), 0), seed=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"method": "sobel"}, "method must be one of"),
        (lambda: {"method": Sobol}, "call it"),
        (lambda: {"method": ["sobol", "stratified"]}, "cannot combine sobol with stratified"),
        (lambda: {"method": ["antithetic"] * 2}, "twice"),
        (lambda: {"method": Sobol(10)}, "scramblings must be one of"),
        (lambda: {"method": "halton", "n": 20}, "n is too small"),
        (lambda: {"method": Stratified(1000), "n": 5000}, "n is too small"),
        (lambda: {"method": Stratified((2,) * 4)}, "4 counts, for 3 inputs"),
        (lambda: {"method": Stratified(direction=[0, 0, 0])}, "not zero"),
        (lambda: {"method": RaoBlackwell(lambda x: x)}, "conditional returns shape"),
        (lambda: {"controls": [f]}, r"\(function, mean\) pairs"),
        (lambda: {"controls": (f, [1, 2])}, "its mean has shape"),
        (lambda: {"controls": Control(f, 0, form="ratio")}, "mean of zero"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gs.expectation(f, INPUTS, **options())
