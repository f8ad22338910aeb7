"""A derivative is right, or says that it is unknown, where its graph or its samples mislead."""

import math
from functools import partial

import numpy as np
import pytest
import scipy.stats as st
from scipy import special

import gpusim as gs

from ..support import assert_within_error, warns
from . import references
from .checks import SPOT, assert_derivatives
from .test_greeks import pricing
from .test_means import mean

K, TWICE = "args.0", ("args.0", "args.0")
RARE_SHOCK = [st.norm(), st.bernoulli(1e-9)]


@pytest.mark.parametrize(
    ("call", "inputs", "path"),
    [
        (partial(gs.expectation, n=5000), RARE_SHOCK, "inputs.1.p"),
        (partial(gs.expectation, n=5000), [st.norm(), st.poisson(1e-9)], "inputs.1.mu"),
        (partial(gs.expectation, n=5000), RARE_SHOCK, ("inputs.1.p", "inputs.1.p")),
        (partial(gs.expected_shortfall, q=0.9, n=5000), RARE_SHOCK, "inputs.1.p"),
        (partial(gs.tail_probability, above=1, method="plain"), RARE_SHOCK, "inputs.1.p"),
    ],
)
@pytest.mark.may_warn("no_variation")
def test_a_rare_value_that_was_never_drawn(call, inputs, path):
    with warns("event_not_seen", about="rare value of an input"):
        found = call(
            lambda x: x[0] + 100 * x[1], inputs, derivatives=[path], seed=1, backend="numpy"
        )
    assert found.derivatives[path].stderr == np.inf


def root_by_bisection(square):
    low, high = 0.0, 4.0
    while high - low > 1e-6:
        middle = (low + high) / 2
        low, high = (middle, high) if middle * middle < square else (low, middle)
    return low


@pytest.mark.parametrize(
    ("of_setting", "value", "exact"),
    [
        (root_by_bisection, 2.0, 0.5 / math.sqrt(2)),
        (lambda a: float(np.float32(math.exp(-a))), 0.03, -math.exp(-0.03)),
        *((lambda r: (1 - math.exp(-10 * r)) / r, r, 1000 / 3 * r - 50) for r in (1e-5, 1e-8)),
    ],
)
def test_work_on_the_host_that_is_noisy(of_setting, value, exact):
    run = mean(lambda x, a: x * of_setting(a), st.norm(1, 0.1), args=(value,), n=20_000)
    found = run(derivatives=[K], seed=1).derivatives[K]
    assert_within_error(found, exact, at_most=0.01 * abs(exact))


def test_a_quotient_whose_terms_cancel_in_the_graph():
    run = mean(lambda x, r: x * (1 - math.exp(-10 * r)) / r, st.norm(1, 0.1), args=(1e-8,), n=2000)
    found = run(derivatives=[K, TWICE], seed=1).derivatives
    assert_within_error(found[K], -50, at_most=0.5)
    assert_within_error(found[TWICE], 1000 / 3, at_most=5)


def test_a_jump_whose_size_is_zero_at_the_given_settings():
    def note(s, coupon):
        return s[-1] * (1 + coupon) + (100 * coupon if s[-1] > 100 else 0)

    def formula(spot, coupon):
        forward = spot * np.exp(references.RATE)
        return forward * (1 + coupon) + 100 * coupon * references.digital(spot, 0.2)

    run = pricing(note, args=(0,), backend="numpy")
    assert_derivatives(run, formula, {SPOT: 100.0, K: 0.0}, {(K, SPOT): "mixed"})


@pytest.mark.parametrize("size", [1e-7, 0.1 + 0.2 - 0.3])
def test_a_setting_that_is_nearly_zero(size):
    run = mean(lambda x, k: (x > k) + k * x, st.norm(1), args=(size,))
    found = run(derivatives=[K], seed=1).derivatives[K]
    assert_within_error(found, 1 - st.norm.pdf(1), at_most=0.02)


@pytest.mark.parametrize(
    "step",
    [
        lambda d: (np.maximum(d, 0) - np.maximum(d - 1e-6, 0)) / 1e-6,
        lambda d: special.expit(1e7 * d),
        lambda d: 0.5 + (np.arctan(d) + np.arctan(1 / d)) / np.pi,
    ],
)
def test_a_ramp_that_is_too_steep_for_any_sample_counts_as_a_jump(step):
    settings = {"inputs.loc": 0.3, K: 0.1}
    run = mean(lambda x, k: x + step(x - k), st.norm(0.3), args=(0.1,))
    methods = dict(zip(settings, ("likelihood_ratio", "differences"), strict=True))
    assert_derivatives(run, lambda m, k: m + special.ndtr(m - k), settings, methods)


def test_a_bare_pair_is_not_taken_for_two_first_derivatives():
    with pytest.raises(TypeError, match="put the pair in a list"):
        mean(np.power, st.norm(), args=(2,))(derivatives=TWICE)
