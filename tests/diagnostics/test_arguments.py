from functools import partial

import numpy as np
import pytest

import gpusim as gs
from gpusim import diagnostics

from ..support import warns
from .series import ar1

DRAWS = ar1(0.3, 4, 400)
CALLS = {name: getattr(diagnostics, name) for name in diagnostics.__all__}
CALLS["nested_rhat"] = partial(diagnostics.nested_rhat, superchains=2)


def figures(answer):
    """Without the lengths that R-hat's history begins with."""
    return np.asarray(getattr(answer, "rhat", answer), float)


@pytest.mark.parametrize("name", CALLS)
def test_each_quantity_is_judged_apart(name):
    call, draws = CALLS[name], ar1(0.3, 4, 400, 2, 3)
    found = call({"matrix": draws, "number": draws[:, :, 1, 2]})
    assert figures(found["matrix"]).shape[-2:] == (2, 3)
    assert figures(found["matrix"])[..., 1, 2] == pytest.approx(figures(found["number"]))


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("levels", [(0.1, 0.1), (0.1, 0.7)])
def test_constant_chains_give_nan_with_one_warning(name, levels):
    draws = np.stack([ar1(0.0, 2, 2000), np.repeat(levels, 2000).reshape(2, -1)], axis=-1)
    with warns("stuck_chains", about=r"draws\[:, :, 1\]") as caught:
        found = figures(CALLS[name](draws))
    assert len(caught) == 1
    assert np.isfinite(found[..., 0]).all()
    assert np.isnan(found[..., 1]).all()


def test_a_vector_is_one_chain():
    assert diagnostics.ess(DRAWS[0].tolist()) == diagnostics.ess(DRAWS[:1])
    assert diagnostics.rhat(np.arange(100) + DRAWS[0, :100]) > 1.5
    for call in (diagnostics.rhat, diagnostics.ess):
        with warns("stuck_chains"):
            assert np.isnan(call(np.full(2000, 0.1)))


def test_a_stuck_chain_among_moving_ones_is_named():
    draws = DRAWS.copy()
    draws[2] = 0.0
    with warns("stuck_chains", about="chains 2 "):
        assert diagnostics.rhat(draws) > 1.1


def test_events_can_be_judged():
    for event in (DRAWS > -2, np.median(DRAWS) < DRAWS, DRAWS > 2):
        expected = diagnostics.ess(event, method="mean")
        assert diagnostics.ess(event, method="tail") == pytest.approx(expected)
        assert diagnostics.rhat(event) == pytest.approx(diagnostics.rhat(event, method="split"))


def test_a_run_is_judged_by_its_stored_draws():
    options = {"chains": 64, "draws": 400, "method": "random_walk", "seed": 1}
    run = gs.mcmc(lambda x: -0.5 * x**2, 0.0, **options)
    assert diagnostics.ess(run) == diagnostics.ess(np.array(run.draws))
    assert diagnostics.mean_interval(run).stderr == pytest.approx(run.mean.stderr)
    with pytest.raises(ValueError, match=r"keep=0.*summary\(\)"):
        diagnostics.rhat(gs.mcmc(lambda x: -0.5 * x**2, 0.0, keep=0, **options))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: diagnostics.rhat(DRAWS[:, :1]), ValueError, "use nested_rhat"),
        (lambda: diagnostics.rhat(DRAWS, method="bulk"), ValueError, "method must be one of"),
        (lambda: diagnostics.ess([[1, 2, 3, 4], [1, 2]]), ValueError, "cut the chains"),
        (lambda: diagnostics.ess({}), ValueError, "empty dict"),
        (lambda: diagnostics.ess(DRAWS[:0]), ValueError, "is empty"),
        (lambda: diagnostics.ess("draws"), TypeError, "real numbers"),
        (lambda: diagnostics.ess(1.0), TypeError, "must be a Run"),
        (lambda: diagnostics.ess(DRAWS + 1j), TypeError, "real numbers"),
        (lambda: diagnostics.ess(np.ma.masked_less(DRAWS, 0)), ValueError, "masked"),
        (lambda: diagnostics.mcse({"a": [1, 2, np.nan, 4]}), ValueError, "'a'.* nan at draw 2"),
        (lambda: diagnostics.nested_rhat(DRAWS, 3), ValueError, "equal groups"),
        (lambda: diagnostics.nested_rhat(DRAWS, 1), ValueError, "superchains must be a whole"),
        (lambda: diagnostics.nested_rhat(DRAWS, [0, 1]), ValueError, "a label for each"),
        (lambda: diagnostics.nested_rhat(DRAWS, [0, 0, 0, 1]), ValueError, "all of one size"),
        (lambda: diagnostics.nested_rhat(DRAWS[:, :1], 4), ValueError, "group several"),
        (lambda: diagnostics.autocorrelation(DRAWS, max_lag=400), ValueError, "at most 399"),
        (lambda: diagnostics.mean_interval(DRAWS, level=95), ValueError, "such as 0.95"),
        (lambda: diagnostics.mean_interval(DRAWS, batches=4), ValueError, "batch_means"),
        (lambda: diagnostics.mean_interval(DRAWS[0], method="chains"), ValueError, "two chains"),
        (lambda: diagnostics.stationarity(DRAWS, first=0.6), ValueError, "add up"),
        (lambda: diagnostics.stationarity(DRAWS[:, :4]), ValueError, "longer chains"),
        (lambda: diagnostics.rhat_history(DRAWS, points=0), ValueError, "points"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
