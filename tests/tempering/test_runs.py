import copy
import pickle
import signal

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim import samplers
from gpusim.engine.monitor import Monitor
from gpusim.engine.stepper import Stepper

from ..support import assert_within_error, force_launch_sizes, warns
from .models import log_normal, mixture, narrow, quietly, small_run


def figures(run):
    evidence = run.log_evidence
    return [evidence.value, evidence.stderr, run.mean.value, run.swap_rates, run.round_trips]


@quietly
def test_bits_do_not_depend_on_launches_threads_or_what_is_kept(monkeypatch):
    options = {"chains": 100, "warmup": 40, "draws": 21, "thin": 3, "backend": "cpu"}
    whole = small_run(**options)
    force_launch_sizes(monkeypatch, [48, 100, 700])
    monkeypatch.setenv("GPUSIM_THREADS", "3")
    cut = small_run(keep=7, **options)
    np.testing.assert_equal(figures(cut), figures(whole))
    np.testing.assert_array_equal(cut.draws, whole.draws[:7])
    np.testing.assert_array_equal(whole.last, whole.draws[:, -1])
    assert whole.mean.value == pytest.approx(whole.draws.mean())
    every = small_run(**options | {"draws": 63, "thin": 1})
    np.testing.assert_array_equal(every.draws[:, 2::3], whole.draws)
    assert every.log_evidence.value == pytest.approx(whole.log_evidence.value)
    np.testing.assert_equal(figures(pickle.loads(pickle.dumps(whole))), figures(whole))


def test_the_ladder_and_the_kernels_are_frozen_for_the_draws(monkeypatch):
    advance, warming, drawing = Stepper.advance, [], []

    def watched(self, sweeps, parameters, **options):
        (drawing if "records" in options else warming).append(copy.deepcopy(parameters))
        return advance(self, sweeps, parameters, **options)

    monkeypatch.setattr(Stepper, "advance", watched)
    run = small_run(chains=4, draws=4000)
    assert len(drawing) > 2
    np.testing.assert_equal(drawing, [drawing[0]] * len(drawing))
    assert drawing[0]["betas"][::-1] == pytest.approx(1 / run.temperatures)
    assert drawing[0]["betas"] != pytest.approx(warming[0]["betas"])


@pytest.mark.parametrize(("sweeps", "message"), [(50, "in warm-up"), (450, "after 2")])
def test_ctrl_c_keeps_what_was_finished(monkeypatch, sweeps, message):
    whole, done = small_run(), []

    def advance(self, work):
        done.append(work)
        if sum(done) >= 64 * sweeps and not self.interrupted:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Monitor, "advance", advance)
    force_launch_sizes(monkeypatch, [640])
    with warns("interrupted", about=message):
        part = small_run()
    np.testing.assert_array_equal(part.draws, whole.draws[:, : max(0, sweeps - 200)])
    assert np.isnan(part.log_evidence.value) == (sweeps < 200)
    assert "interrupted" in part.summary()


def warnings_of(*arguments, **options):
    with pytest.warns(gs.MonteCarloWarning):
        run = small_run(*arguments, **options)
    assert not run.converged
    assert run.log_evidence.warnings == run.warnings
    return {warning.code: warning for warning in run.warnings}


def test_too_few_rungs_or_too_short_a_warm_up_get_a_warning():
    prior = [st.norm(0, 10)] * 10
    assert "few_round_trips" in warnings_of(mixture, prior, temperatures=16)
    warned = warnings_of(lambda x: log_normal(x, 2.0, 1e-5), temperatures=[1, 2])
    assert "2 and inf" in warned["low_swap_rate"]
    assert "few_evidence_draws" in warned


@pytest.mark.long
def test_warm_up_waits_for_a_mode_that_is_slow_to_fill():
    """Hot rungs see little of the narrow mode, so replicas make their trips without finding it."""

    def logp(x):
        return np.logaddexp(log_normal(x, -3.0, 1.0), log_normal(x, 3.0, 0.3))

    options = {"reference": [st.norm(0, 4)] * 4, "temperatures": 8, "chains": 256, "keep": 0}
    assert "drift" in warnings_of(logp, warmup=500, draws=1000, **options)
    run = small_run(logp, warmup=None, draws=20_000, **options)
    assert_within_error(run.log_evidence, np.log(2), at_most=0.03)
    assert_within_error(run.mean, 0, at_most=0.1)


def test_a_reference_that_cuts_the_density_off_gets_a_warning():
    assert " x," in warnings_of(narrow, reference=st.uniform(1.8, 2))["missed_support"]
    run = small_run(narrow, reference=st.uniform(0, 4))
    assert_within_error(run.log_evidence, 0, at_most=0.02)


def test_a_density_with_no_finite_integral_gets_a_warning():
    assert warnings_of(lambda x: 0 * x, reference=st.norm())


def test_nan_counts_as_no_likelihood_with_one_warning():
    with warns("invalid_values", about="x = -") as caught:
        run = small_run(np.log)
    assert len(caught) == 1
    assert_within_error(run.log_evidence, st.norm.logpdf(0), at_most=0.01)


class Forgetful(samplers.Kernel):
    def step(self, point, target, random, tuning):
        return samplers.Transition(samplers.Point(point.position, point.log_density), True)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"prior": lambda x: 0.0}, TypeError, "improper or unnormalised prior"),
        ({"prior": {"a": lambda x: 0.0}}, TypeError, r"prior\['a'\] must be a distribution"),
        ({"prior": st.uniform(0, np.inf)}, ValueError, "finite"),
        ({"reference": None}, TypeError, "either prior"),
        ({"prior": st.norm(), "reference": st.norm()}, TypeError, "either prior"),
        ({"prior": {}}, TypeError, "at least one"),
        ({"prior": st.dirichlet([1, 2, 3])}, ValueError, "independent Gamma"),
        ({"prior": st.poisson(3)}, ValueError, "cannot move the discrete"),
        ({"loglik": lambda x: x * np.ones(2)}, ValueError, "loglik must return one number"),
        ({"loglik": lambda x: np.log(x - 50)}, ValueError, "not finite at any of 1,048,576"),
        ({"temperatures": 1}, ValueError, "at least 2"),
        ({"temperatures": [1, 0.5, 0.1]}, ValueError, "1 / betas"),
        ({"temperatures": [2, 4]}, ValueError, "lowest is 1"),
        ({"temperatures": [1, 2, 2]}, ValueError, "must all differ"),
        ({"method": "nuts"}, ValueError, "method must be one of"),
        ({"method": samplers.Gibbs([lambda x: gs.dist.Normal()])}, ValueError, "temperature 1"),
        ({"method": Forgetful()}, TypeError, "must return a whole point"),
        ({"keep": 65}, ValueError, "keep must"),
        ({"warmup": -1}, ValueError, "warmup must"),
        ({"draws": 1e12}, ValueError, "GB.*keep"),
        ({"chains": 1e11, "keep": 0}, ValueError, "fewer chains"),
    ],
)
def test_bad_input_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        small_run(**options)
