"""A model in plain Python gets few calls, and a checkpoint loses none of them."""

import math
import subprocess

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from benchmarks.tail_problems import STANDARD, harder, normals

from ..support import as_plain, assert_within_error, codes_of, python_command, warns

TAIL = st.norm.sf
pytestmark = pytest.mark.filterwarnings("ignore:f runs as plain Python")


class Solver:
    """This is a function that cannot be compiled, and that keeps a log of its calls."""

    # The log is the class's, so that a checkpoint does not take it for part of the model.
    entered, points, fails_at = 0, [], ()

    def __init__(self, f):
        self.f = f
        Solver.entered, Solver.points, Solver.fails_at = 0, [], ()

    def __call__(self, x):
        type(self).entered += 1
        x = as_plain(x)
        if len(type(self).points) in type(self).fails_at:
            type(self).fails_at = type(self).fails_at[1:]
            raise OSError("no licence is free")
        type(self).points.append(x.tobytes())
        return self.f(x)


def estimate(problem, **options):
    solver = Solver(problem.f)
    options = {"above": problem.above, "seed": 1, "backend": "numpy"} | options
    return gs.tail_probability(solver, problem.inputs, **options)


def test_the_reliability_set_takes_few_calls():
    calls = []
    for problem in STANDARD.values():
        found = estimate(problem, rtol=0.1)
        assert_within_error(found, problem.exact, at_most=0.1 * found.value)
        assert Solver.entered <= found.n <= 1.01 * Solver.entered + 3
        assert codes_of(found.warnings) == ["plain_python"]
        calls.append(found.n)
    assert np.median(calls) < 2500


@pytest.mark.parametrize(
    "name", ["12 sigma in 10-d", "10 Paretos", "ambush in 50-d", "boolean", "8 turned faces"]
)
def test_harder_problems_take_few_too(name):
    found = estimate(harder()[name], rtol=0.1)
    assert_within_error(found, harder()[name].exact, at_most=0.1 * found.value)
    assert found.n < 8000


def test_the_effort_follows_the_tolerance():
    loose, tight = (estimate(STANDARD["RP22"], rtol=rtol) for rtol in (0.2, 0.02))
    assert_within_error(tight, STANDARD["RP22"].exact, at_most=0.02 * tight.value)
    assert 6 * loose.n < tight.n < 20_000


@pytest.mark.parametrize("route", ["traced", "python"])
def test_a_way_to_fail_in_other_units_is_found_on_a_small_budget(route, monkeypatch):
    monkeypatch.setenv("GPUSIM_ROUTE", route)
    found = gs.tail_probability(
        lambda x: min(0.004 * (5.5 - x[0]), 2e7 * (5 - x[1])),
        normals(2),
        below=0,
        n=1e4,
        rtol=0.2,
        seed=1,
    )
    assert_within_error(found, TAIL(5.5) + TAIL(5), at_most=0.2 * found.value)


@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
@pytest.mark.parametrize(("n", "error"), [(300, 0.2), (1000, 0.1), (3000, 0.05)])
def test_a_small_budget_is_spent_well(n, error):
    f, inputs, above, exact = problem = STANDARD["RP8"]
    for found in (estimate(problem, n=n), gs.tail_probability(f, inputs, above=above, n=n, seed=1)):
        assert_within_error(found, exact, at_most=error * exact)
        assert found.n == n


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
@pytest.mark.parametrize("name", ["RP8", "RP55", "RP63", "boolean", "count of 50", "sphere"])
def test_n_is_a_hard_cap_and_the_interval_holds_under_it(name):
    problem = (STANDARD | harder())[name]
    for n in (40, 64, 150, 700, 2001, 5000, 21_000):
        for method in ("auto", "plain", "cross_entropy", "subset")[: 2 if n < 2000 else 4]:
            found = estimate(problem, n=n, method=method, above=[problem.above, problem.above + 1])
            assert Solver.entered <= found.n <= n, method
            low, high = found.ci(0.9999)
            assert low[0] <= problem.exact <= high[0], (n, method)


@pytest.mark.may_warn("plain_python", "tolerance_not_met", "poor_proposal")
def test_a_search_that_is_too_small_says_so_and_allows_for_what_it_missed():
    problem = harder()["8 turned faces"]
    with warns("search_cut_short"):
        found = estimate(problem, n=400)
    assert found.value < problem.exact / 2
    assert found.ci()[1] > problem.exact


def test_a_curve_shares_its_design_points():
    thresholds = np.array([-1, 3, 3.2, 5])
    found = gs.tail_probability(
        Solver(lambda x: x.sum() / 2), normals(4), above=thresholds, rtol=0.1, seed=1
    )
    assert_within_error(found, TAIL(thresholds), at_most=0.1 * found.value)
    assert list(found.method) == ["plain", *["importance"] * 3]
    assert found.n < 4000


def test_every_back_end_and_precision(backend, dtype):
    found = estimate(STANDARD["RP111"], rtol=0.1, backend=backend, dtype=dtype)
    assert_within_error(found, STANDARD["RP111"].exact, at_most=0.1 * found.value)
    assert Solver.entered <= found.n < 3000


def test_a_vectorized_model_gets_batches():
    sizes = []

    def f(x):
        sizes.append(len(x := as_plain(x)))
        return x.sum(axis=1)

    found = gs.tail_probability(f, normals(9), above=12, rtol=0.1, vectorized=True, seed=1)
    assert_within_error(found, TAIL(4), at_most=0.1 * found.value)
    assert sum(sizes) <= found.n
    assert len(sizes) < 25


def test_a_gradient_that_is_given_takes_the_place_of_differences():
    slopes = np.linspace(1, 2, 400) / np.linalg.norm(np.linspace(1, 2, 400))
    f = gs.with_gradient(Solver(lambda x: slopes @ x), lambda x: slopes + 0 * as_plain(x))
    with warns("approximation"):
        found = gs.tail_probability(f, normals(400), above=4, method="form", seed=1)
    assert found.reliability_index == pytest.approx(4, abs=1e-3)
    assert Solver.entered < 200


def test_discrete_inputs_are_not_called_twice_at_one_point():
    found = gs.tail_probability(
        Solver(np.sum), [st.bernoulli(0.01)] * 8, above=4.5, rtol=0.1, seed=1
    )
    assert_within_error(found, st.binom.sf(4, 8, 0.01), at_most=0.1 * found.value)
    assert Solver.entered < 600


def test_a_solver_that_crashes_far_out_does_no_harm():
    def f(x):
        return x[0] + 0 * math.sqrt(6.5 + x[1])

    found = gs.tail_probability(Solver(f), normals(12), above=3.5, rtol=0.1, seed=1)
    assert_within_error(found, TAIL(3.5), at_most=0.1 * found.value)
    assert found.n < 3000


@pytest.mark.parametrize("method", ["auto", "surrogate"])
def test_a_solver_that_crashes_where_it_matters_ends_the_run(method):
    def f(x):
        return x[0] + 0 * math.sqrt(2.5 + x[1])

    with pytest.raises(ValueError, match=r"math domain error|nonnegative") as raised:
        gs.tail_probability(Solver(f), normals(2), above=4, rtol=0.1, method=method, seed=1)
    assert "f raised this at x = [" in raised.value.__notes__[0]


@pytest.mark.parametrize(
    ("options", "failing"),
    [
        ({"rtol": 0.1}, 20),
        ({"rtol": 0.1}, 1000),
        ({"rtol": 0.1, "method": "cross_entropy"}, 700),
        ({"rtol": 0.2, "method": "surrogate", "backend": "cpu"}, 18),
    ],
)
def test_a_call_that_fails_loses_nothing(options, failing, tmp_path):
    problem, path = STANDARD["RP111"], tmp_path / "run.npz"
    unbroken, wanted = estimate(problem, **options), set(Solver.points)
    solver = Solver(problem.f)
    options = {"above": problem.above, "seed": 1, "backend": "numpy", "checkpoint": path} | options
    Solver.fails_at = [failing]
    with pytest.raises(OSError, match="no licence"):
        gs.tail_probability(solver, problem.inputs, **options)
    found = gs.tail_probability(solver, problem.inputs, **options)
    assert (found.value, found.stderr, found.n) == (unbroken.value, unbroken.stderr, unbroken.n)
    # Each start calls the model at one known point, to see that it gives the same value.
    assert set(Solver.points) == wanted
    assert len(Solver.points) == len(wanted) + 2
    assert not path.with_name("run.npz.calls").exists()


@pytest.mark.filterwarnings("ignore:FORM is an approximation")
@pytest.mark.parametrize(
    ("inputs", "options", "failing"),
    [
        (normals(3), {"rtol": 0.1}, 120),
        (normals(3), {"method": "form"}, 30),
        ([st.bernoulli(0.01)] * 9, {"rtol": 0.1}, 60),
    ],
)
def test_an_outage_ends_the_run_at_once_and_loses_nothing(inputs, options, failing, tmp_path):
    options |= {"above": 4.5, "seed": 1}
    unbroken, solver = gs.tail_probability(Solver(np.sum), inputs, **options), Solver(np.sum)
    Solver.fails_at = [failing] * 40
    with pytest.raises(OSError, match="no licence"):
        gs.tail_probability(solver, inputs, checkpoint=tmp_path / "run.npz", **options)
    assert Solver.fails_at
    Solver.fails_at = ()
    found = gs.tail_probability(solver, inputs, checkpoint=tmp_path / "run.npz", **options)
    assert (found.value, found.n) == (unbroken.value, unbroken.n)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
@pytest.mark.parametrize("n", [2000, 3000, 10_000])
def test_a_network_on_a_small_budget_allows_for_the_cuts_that_it_has_lost(n):
    chances = np.array([1e-3, 2e-3, 1e-3, 3e-3, 1.5e-3, 2e-3])
    inputs, exact = [*map(st.bernoulli, chances.repeat(2))], 1 - np.prod(1 - chances**2)
    for seed in range(8):
        solver = Solver(lambda x: np.any(x[::2] * x[1::2]))
        found = gs.tail_probability(solver, inputs, above=0.5, rtol=0.1, n=n, seed=seed)
        assert found.ci(0.999)[0] <= exact <= found.ci(0.999)[1]


def test_the_first_design_point_may_take_most_of_the_budget():
    found = gs.tail_probability(Solver(np.sum), normals(400), above=80, rtol=0.2, n=1500, seed=1)
    assert_within_error(found, TAIL(4), at_most=0.2 * found.value)


@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
@pytest.mark.parametrize("inputs", [normals(3), [st.poisson(3)] * 3], ids=["normal", "discrete"])
@pytest.mark.parametrize("n", [2, 3, 6, 7, 9, 16, 30])
def test_n_caps_the_calls_however_small_it_is(inputs, n):
    options = {"n": n, "seed": 1, "backend": "numpy"}
    found = gs.tail_probability(Solver(np.sum), inputs, above=30, **options)
    assert len(Solver.points) <= found.n <= n
    assert found.ci()[1] > 0.1
    found = gs.quantile(Solver(np.sum), inputs, 0.5, **options)
    assert len(Solver.points) <= found.n <= n


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
@pytest.mark.parametrize("n", [2000, 3000, 10_000])
def test_a_quantile_keeps_to_n_and_allows_for_the_regions_that_it_has_missed(n):
    exact = st.norm.isf(-math.expm1(math.log1p(-1e-6) / 4))
    for seed in range(3):
        options = {"n": n, "seed": seed, "backend": "numpy"}
        upper = gs.quantile(Solver(np.max), normals(4), 1e-6, upper=True, **options)
        assert Solver.entered <= upper.n <= n
        lower = gs.quantile(Solver(np.min), normals(4), 1e-6, **options)
        assert upper.ci(0.9999)[0] < exact < upper.ci(0.9999)[1]
        assert lower.ci(0.9999)[0] < -exact < lower.ci(0.9999)[1]
        # A few thousand calls may give only a bound, as 3,000 do about once in seven times.
        assert n < 10_000 or np.isfinite([upper.ci(), lower.ci()]).all()


def test_a_shortfall_takes_few_calls_and_a_failure_loses_none(tmp_path):
    options = {"upper": True, "rtol": 0.01, "seed": 1, "checkpoint": tmp_path / "run.npz"}
    solver = Solver(np.sum)
    Solver.fails_at = (500,) * 20
    with pytest.raises(OSError, match="no licence"):
        gs.expected_shortfall(solver, normals(4), 1e-5, backend="numpy", **options)
    Solver.fails_at = ()
    found = gs.expected_shortfall(solver, normals(4), 1e-5, backend="numpy", **options)
    assert_within_error(found, 2 * st.norm.pdf(st.norm.isf(1e-5)) / 1e-5)
    known = Solver.points[0]
    others = [each for each in Solver.points if each != known]
    assert len(set(others)) == len(others) <= found.n < 15_000


KILLED = """
import os, warnings, numpy as np, scipy.stats as st, gpusim as gs
warnings.simplefilter("ignore")
def f(x):
    x = np.array(memoryview(x))
    with open({log!r}, "ab") as log:
        if log.tell() == 24 * int(open({log!r} + ".last").read()):
            os.kill(os.getpid(), 9)
        log.write(x.tobytes())
    return x.sum() ** 2
p = gs.tail_probability(f, [st.norm()] * 3, above=60, seed=1, **{options!r})
print(p.value, p.stderr, p.n)
"""


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "kills"),
    [({"rtol": 0.1}, (7, 150, 900)), ({"rtol": 0.05, "method": "surrogate"}, (9, 21))],
)
def test_a_killed_run_repeats_no_call(options, kills, tmp_path):
    def run(name, last_call, **more):
        code = KILLED.format(log=str(tmp_path / name), options=options | more)
        (tmp_path / f"{name}.last").write_text(str(last_call))
        return subprocess.run(python_command(code), capture_output=True, text=True)

    def points(name):
        return np.fromfile(tmp_path / name).reshape(-1, 3)

    unbroken, path = run("whole", -1), str(tmp_path / "run.npz")
    for last_call in kills:
        assert run("parts", last_call, checkpoint=path).returncode == -9
        # Nor does a record that the kill has torn do any harm.
        with open(f"{path}.calls", "ab") as journal:
            journal.write(b"torn")
    assert run("parts", -1, checkpoint=path).stdout == unbroken.stdout != ""
    known = points("whole")[0]
    whole, parts = (each[(each != known).any(axis=1)] for each in map(points, ("whole", "parts")))
    np.testing.assert_array_equal(parts, whole)
    assert len(points("parts")) == len(points("whole")) + len(kills)


def test_a_tighter_tolerance_keeps_the_calls_that_were_made(tmp_path):
    problem, solver = STANDARD["RP22"], Solver(STANDARD["RP22"].f)
    options = {"above": problem.above, "seed": 1, "checkpoint": tmp_path / "run.npz"}
    gs.tail_probability(solver, problem.inputs, rtol=0.1, **options)
    found = gs.tail_probability(solver, problem.inputs, rtol=0.03, **options)
    assert_within_error(found, problem.exact, at_most=0.03 * found.value)
    assert len(Solver.points) == len(set(Solver.points)) + 2 <= found.n + 1


def test_a_journal_without_its_checkpoint_is_not_believed(tmp_path):
    options = {"above": 3, "rtol": 0.1, "seed": 1, "checkpoint": tmp_path / "run.npz"}
    solver, Solver.fails_at = Solver(lambda x: x[0]), [20]
    with pytest.raises(OSError, match="no licence"):
        gs.tail_probability(solver, normals(2), **options)
    with pytest.raises(gs.CheckpointError, match="another run"):
        gs.tail_probability(Solver(lambda x: x[0] + 1), normals(2), **options)
    options["checkpoint"].unlink()
    assert_within_error(
        gs.tail_probability(Solver(lambda x: x[0] + 1), normals(2), **options), TAIL(2)
    )


@pytest.mark.may_warn("plain_python", "interrupted", "tolerance_not_met")
def test_ctrl_c_ends_the_run_after_the_call_that_is_under_way(interrupt_at, tmp_path):
    interrupt_at(9000)
    found = estimate(STANDARD["RP22"], rtol=0.02, checkpoint=tmp_path / "run.npz")
    assert found.interrupted
    assert found.n <= Solver.entered < 4000
    assert_within_error(found, STANDARD["RP22"].exact, at_most=0.15 * found.value)
