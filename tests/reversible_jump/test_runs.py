import dataclasses
import math
import pickle

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim import reversible_jump
from gpusim.engine.results.intervals import ShareInterval

from ..interrupts import interrupted_after
from ..support import as_plain, codes_of, force_launch_sizes, warns
from .problems import (
    COUNTS,
    SPLIT,
    Problem,
    assert_exact,
    log_poisson_gamma,
    merge,
    rates,
    small_run,
)

Normal = gs.dist.Normal


def figures(run):
    return [run.probabilities.value, run.probabilities.stderr, run.mean["two"].value, run.visits]


def test_the_figures_are_those_of_the_draws_whatever_the_launches(monkeypatch):
    whole = small_run(chains=100, draws=41, thin=3)
    assert whole.models.shape == (100, 41)
    for number, name in enumerate(whole.names):
        draws = whole.draws[name]
        assert whole.probabilities[name].value == pytest.approx(np.mean(whole.models == number))
        assert whole.mean[name].value == pytest.approx(draws.mean(axis=0))
        assert whole.std[name] == pytest.approx(draws.std(axis=0))
    times = np.sum(whole.models == 0, axis=1)
    totals = np.bincount(np.repeat(np.arange(100), times), whole.draws["one"], 100)
    spread = np.linalg.norm(totals - times * whole.mean["one"].value) / times.sum()
    assert whole.mean["one"].stderr == pytest.approx(spread, rel=0.01)
    assert whole.probabilities["one"].stderr == pytest.approx(st.sem(times / 41))
    np.testing.assert_equal(figures(pickle.loads(pickle.dumps(whole))), figures(whole))
    force_launch_sizes(monkeypatch, [48, 300, 7000])
    cut = small_run(chains=100, draws=41, thin=3, keep=7)
    np.testing.assert_equal(figures(cut), figures(whole))
    np.testing.assert_array_equal(cut.models, whole.models[:7])


def test_one_chain_and_none_kept():
    run = small_run(chains=1, draws=20_000, keep=0)
    assert_exact(run, rates(), at_most=0.01)
    assert run.draws["two"].shape == (0, 2)


def test_diagnostics_do_not_take_a_models_pooled_draws_for_chains():
    run = small_run()
    with pytest.raises(TypeError, match="no axis of chains"):
        gs.diagnostics.mean_interval(run)
    share = gs.diagnostics.mean_interval(run.models == 0)
    assert share.value == pytest.approx(run.probabilities[run.names[0]].value)


def test_the_interval_of_a_binomial_share_is_clopper_and_pearsons():
    for hits in (0, 3, 500, 1000):
        share = hits / 1000
        stderr = math.sqrt(share * (1 - share) / 1000) or 1 / 1000
        exact = st.binomtest(hits, 1000).proportion_ci(0.9)
        assert ShareInterval(1e12).bounds(share, stderr, 0.9) == pytest.approx(tuple(exact))
    assert ShareInterval(9).bounds(0.5, math.inf, 0.9) == (0, 1)


@pytest.mark.parametrize(
    ("steps", "message"), [(50, "in warm-up"), (150, "in w"), (450, "after 2")]
)
def test_ctrl_c_keeps_what_was_finished(monkeypatch, steps, message):
    whole = small_run()
    force_launch_sizes(monkeypatch, [2560])
    with interrupted_after(256 * steps), warns("interrupted", about=message):
        part = small_run()
    np.testing.assert_array_equal(part.models, whole.models[:, : max(0, steps - 200)])
    assert np.isnan(part.probabilities["one"].value) == (steps < 200)
    assert "interrupted" in part.summary()


def warnings_of(*arguments, **options):
    with pytest.warns(gs.MonteCarloWarning):
        run = small_run(*arguments, **options)
    assert not run.converged
    assert run.probabilities.warnings == run.warnings
    return run, codes_of(run.warnings)


def changed(**changes):
    return dataclasses.replace(SPLIT, **changes)


def nested(centre, scale=1.0):
    def logp(x):
        return Normal().logpdf(x[0]) + Normal(centre, scale).logpdf(x[1])

    models = {
        0: reversible_jump.Model(lambda x: Normal().logpdf(x), 0.0),
        1: reversible_jump.Model(logp, [0, 0], weight=3),
    }
    return Problem(models, np.zeros(2), [0, [0, centre]])


def test_chains_that_never_change_model_have_no_error_bars():
    run, warned = warnings_of(nested(30).models, reversible_jump.BirthAndDeath(Normal()))
    assert "disconnected_models" in warned
    assert run.probabilities[0].ci() == (0, 1)


@pytest.mark.long
def test_warm_up_goes_on_until_the_chains_forget_their_first_models():
    problem, births = nested(0, 0.003), reversible_jump.BirthAndDeath(Normal())
    assert "remembered_start" in warnings_of(problem.models, births, chains=1024)[1]
    run = small_run(problem.models, births, warmup=None, draws=5000)
    assert run.warmup > 1000
    assert_exact(run, problem, at_most=0.01)


@pytest.mark.long
def test_a_model_whose_chains_have_not_arrived_is_not_given_up():
    def logp(x):
        return Normal().logpdf(x[0]) + Normal(200, 1).logpdf(x[1])

    slow = reversible_jump.Model(
        logp, [0, 0], weight=3, method=gs.samplers.RandomWalk(0.5, tune=False)
    )
    problem = nested(200)._replace(models=nested(0).models | {1: slow})
    for warmup in (0, 3, 1000):
        run, codes = warnings_of(problem.models, "auto", warmup=warmup)
        assert " 1 " in run.warnings[codes.index("drift")]
    assert_exact(small_run(problem.models, "auto", warmup=None), problem, at_most=0.003)


def test_a_model_that_every_chain_leaves_gets_a_bound():
    with warns("one_model_left", about="'one'"):
        run = small_run(rates(weight=1e-30).models)
    assert 1 - 1e-3 < run.probabilities["two"].ci()[0] < run.probabilities["two"].value == 1


@pytest.mark.long
def test_nan_is_refused_and_reported_and_exceptions_surface():
    def unbounded(rates):
        return np.sum(np.log(rates) - rates / 3 - np.log(9)) + np.sum(
            COUNTS * np.log(rates) - rates
        )

    models = {
        name: reversible_jump.Model(unbounded, model.init) for name, model in rates().models.items()
    }
    with warns("invalid_values", about="in model"):
        assert_exact(small_run(models), rates(), at_most=0.004)
    with warns("invalid_jump", about="'one' to 'two' at x = "):
        run = small_run(jumps=changed(auxiliary=lambda x: Normal(0, (9 - x) / 4)))
    assert_exact(run, rates(), at_most=0.01)

    def fussy(rates):
        if np.max(rates) > 20:
            raise OverflowError("too fast")
        return log_poisson_gamma(rates)

    with pytest.raises(OverflowError, match="too fast"):
        small_run(rates(fussy).models)


def with_two(*arguments, **options):
    return rates().models | {"two": reversible_jump.Model(*arguments, **options)}


def untraced(x, u):
    return [x / math.exp(as_plain(u)), x * math.exp(u)]


@pytest.mark.may_warn("plain_python")
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"jumps": changed(auxiliary=None)}, ValueError, "do not match.*draw 1 more in auxiliary"),
        ({"jumps": changed(back_auxiliary=Normal())}, ValueError, "dimensions do not match"),
        ({"jumps": changed(forward=lambda x, u: x + u)}, ValueError, "gives 1 numbers .* of 2"),
        ({"jumps": changed(backward=lambda y: y[0])}, TypeError, "backward must return a pair"),
        ({"jumps": changed(forward=lambda x, u: {"a": x})}, ValueError, "a number or an array"),
        (
            {"jumps": changed(backward=lambda y: (y.mean(), merge(y)[1]))},
            ValueError,
            "not inverses of each other: the jump from 'one' to 'two' takes 5",
        ),
        ({"jumps": changed(forward=untraced)}, TypeError, "cannot be traced.*log_jacobian"),
        ({"jumps": changed(log_jacobian=lambda x, u: np.log(x))}, ValueError, "differences of"),
        ({"jumps": changed(auxiliary=st.dirichlet([1, 1]))}, ValueError, "fixed sum"),
        ({"jumps": changed(auxiliary=3)}, TypeError, "auxiliary must be a gpusim.dist"),
        ({"jumps": changed(target="three")}, ValueError, "names model 'three'"),
        ({"jumps": changed(target="one")}, ValueError, "different models"),
        (
            {"jumps": reversible_jump.BirthAndDeath(Normal(), models=["two", "one"])},
            ValueError,
            "holds all the unkn",
        ),
        (
            {"jumps": reversible_jump.BirthAndDeath([Normal()] * 2)},
            ValueError,
            "draws 2 numbers.* 1 new",
        ),
        (
            {"jumps": reversible_jump.BirthAndDeath(st.poisson(3))},
            ValueError,
            r"x\[1\] must be discrete",
        ),
        ({"jumps": []}, TypeError, "jumps must be"),
        ({"jumps": "birth"}, ValueError, "jumps must be"),
        (
            {"models": rates().models | {3: reversible_jump.Model(np.cos, 0.0)}},
            ValueError,
            "no jumps lead",
        ),
        ({"models": {"one": np.cos, "two": np.sin}}, TypeError, r"Model\(logp, init\)"),
        ({"models": [reversible_jump.Model(np.cos, 0.0)]}, ValueError, "two or more"),
        ({"models": with_two(np.log, -1.0)}, ValueError, "(?s)not finite at init.*model 'two'"),
        ({"models": with_two(np.cos, 0.0, weight=0)}, ValueError, "weight must be positive"),
        ({"models": with_two(lambda x: -np.inf, [])}, ValueError, "one finite number"),
        ({"models": with_two(np.cos, 0, discrete=True), "jumps": "auto"}, ValueError, "discrete"),
        ({"method": "nuts"}, ValueError, "method must be one of"),
        ({"keep": 257}, ValueError, "keep must"),
        ({"draws": 1e12}, ValueError, "GB.*keep"),
        ({"chains": 1e11, "keep": 0}, ValueError, "fewer chains"),
    ],
)
def test_bad_input_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        small_run(**options)
