"""What a job file may say, against the Python call that it stands for."""

import math
import re

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim.jobs import load_folder

from ..support import STANDARD_ERRORS, assert_within_error
from . import answers

HEAD = 'kind = "expectation"\nfunction = "model.py:scaled"\nn = 1e3\nseed = 1\n'
PLAIN = HEAD + 'inputs = "norm"\n'
OPTIONS = {"seed": 1, "backend": "numpy"}


def mean_of(inputs, f=lambda x: x, **options):
    return np.ravel(gs.expectation(f, inputs, n=1000, **OPTIONS | options).value).tolist()


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ('{dist = "normal", loc = 2}', gs.dist.Normal(2)),
        ('{dist = "lognorm", s = 0.5, scale = 3}', st.lognorm(0.5, scale=3)),
        ('{dist = "uniform", loc = 1, scale = 3}', gs.dist.Uniform(1, 4)),
        ('{dist = "uniform", low = 1, high = 3}', gs.dist.Uniform(1, 3)),
        ('{dist = "triang", c = 0.3}', st.triang(0.3)),
        ('[{dist = "norm", size = 2}, "expon"]', [st.norm(), st.norm(), st.expon()]),
        (
            '{dist = "multivariate_normal", mean = [0, 1], cov = "cov.csv"}',
            st.multivariate_normal([0, 1], [[2, 0.5], [0.5, 1]]),
        ),
        (
            '{dist = "Mixture", components = ["norm", {dist = "Normal", loc = 4}]}',
            gs.dist.Mixture([st.norm(), st.norm(4)]),
        ),
        ('"own.py:inputs"', gs.dist.Gumbel(3)),
        (
            '{dist = "ClaytonCopula", theta = 2, marginals = ["expon", {dist = "norm", size = 2}]}',
            gs.dist.ClaytonCopula(2, [st.expon(), st.norm(), st.norm()]),
        ),
    ],
    ids=range(10),
)
def test_a_distribution_is_the_one_of_that_name(desk, written, meant):
    desk.write("cov.csv", "2;0,5\n0,5;1\n")
    desk.write("own.py", "import gpusim as gs\ninputs = gs.dist.Gumbel(3)")
    assert desk.run(f"{HEAD}inputs = {written}").column("value") == mean_of(meant)


@pytest.mark.parametrize(
    ("body", "option", "route"),
    [
        ('np.array([x["a"], x["b"][1]]).sum()', "", "traced"),
        ('x["a"] + x["b"][:, 1]', "vectorized = true", "traced"),
        ('math.ldexp(x["a"] + x["b"][1], 0)', "", "numba"),
        ('float(str(x["a"])) + x["b"][1]', "", "python"),
    ],
)
def test_named_inputs_arrive_as_a_dict_whatever_their_order(desk, body, option, route, monkeypatch):
    if route == "numba":
        monkeypatch.setenv("GPUSIM_ROUTE", route)
    desk.write("model.py", f"import math, numpy as np\ndef scaled(x): return {body}")
    named = '[inputs]\nb = {dist = "norm", loc = 10, size = 2}\na = "expon"'
    backend = "cpu" if route == "numba" else "numpy"
    found = desk.run(f"{HEAD}{option}\n{named}", "--backend", backend).column("value")
    monkeypatch.delenv("GPUSIM_ROUTE", raising=False)
    meant = mean_of([st.expon(), st.norm(10), st.norm(10)], lambda x: x[0] + x[2])
    assert found == pytest.approx(meant, rel=1e-12)
    assert load_folder(desk.results)[0].result.route == route


def test_parameters_are_found_by_name_in_args_and_data_and_defaults(desk):
    desk.write("near.py", "HUNDRED = 100")
    desk.write(
        "model.py",
        """
        import numpy as np
        from near import HUNDRED
        print("chatter")
        def scaled(x, y, skipped=7, weights=None, z=None, *, side):
            assert side == "call"
            return x + np.array([y[1], skipped, (2 * weights)[0], z[0], HUNDRED])
        """,
    )
    desk.write("points.csv", "Title\nlabel; Y \na;1,5\nb;2,5\n")
    np.savez(desk.folder / "more.npz", z=[9])
    job = PLAIN + 'data = ["points.csv", "more.npz"]\n[args]\nside = "call"\nweights = [3, 4]'
    found = np.array(desk.run(job).column("value")) - mean_of(st.norm())
    np.testing.assert_allclose(found, [2.5, 7, 6, 9, 100])


@pytest.mark.parametrize(
    ("job", "call"),
    [
        (
            'kind = "quantile"\ninputs = "norm"\nq = [0.5, 0.9]',
            lambda f, **o: gs.quantile(f, st.norm(), [0.5, 0.9], **o),
        ),
        (
            'kind = "shortfall"\ninputs = "norm"\nq = 0.9',
            lambda f, **o: gs.expected_shortfall(f, st.norm(), 0.9, **o),
        ),
        (
            'kind = "importance"\ntarget = "norm"\nproposal = {dist = "norm", scale = 2}',
            lambda f, **o: gs.importance_sample(f, st.norm(), st.norm(scale=2), **o),
        ),
        (
            'kind = "integral"\nbounds = [0, 2]\nmethod = {type = "Sobol", scramblings = 16}',
            lambda f, **o: gs.integrate(f, (0, 2), method=gs.methods.Sobol(16), **o),
        ),
        (
            'kind = "tail"\ninputs = "norm"\nbelow = -1\nrtol = "none"\nmethod = "plain"',
            lambda f, **o: gs.tail_probability(
                f, st.norm(), below=-1, rtol=None, method="plain", **o
            ),
        ),
        (
            'kind = "expectation"\ninputs = "norm"\n'
            'controls = [{function = "model.py:logp", mean = -0.5}]',
            lambda f, **o: gs.expectation(
                f, st.norm(), controls=[(lambda x: -0.5 * x**2, -0.5)], **o
            ),
        ),
    ],
    ids=["quantile", "shortfall", "importance", "integral", "tail", "controls"],
)
def test_a_job_gives_the_very_answer_of_its_call(desk, job, call):
    ran = desk.run(f'function = "model.py:scaled"\nn = 65536\nseed = 1\n{job}')
    assert ran.column("value") == np.ravel(call(lambda x: x, n=65536, **OPTIONS).value).tolist()
    assert desk.command("summary", desk.job, "--json").out == ran.out


def test_a_sweep_covers_options_distributions_and_arguments(desk):
    ran = desk.run(
        HEAD
        + """inputs = [{dist = "norm"}]
        [sweep]
        seed = [1, 2]
        "inputs[0].loc" = {start = 0.1, stop = 0.3, num = 3}
        args.factor = [5]
        """
    )
    grid = [(seed, loc) for seed in (1, 2) for loc in (0.1, 0.2, 0.3)]
    assert [tuple(case["parameters"].values()) for case in ran.cases] == [(*p, 5) for p in grid]
    meant = [mean_of([st.norm(loc)], lambda x: 5 * x, seed=seed)[0] for seed, loc in grid]
    assert ran.column("value") == meant


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_job_may_be_saved_on_windows(desk, encoding):
    text = PLAIN.replace('"model.py:scaled"', r"'.\model.py:scaled'") + "# Größe\n"
    desk.job.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert desk.run().column("value") == mean_of(st.norm())


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (
            PLAIN + "rtoll = 0.1",
            "'rtoll' is not a key of this expectation job; did you mean 'rtol'?",
        ),
        (PLAIN.replace("function", "model"), "did you mean 'function'?"),
        (PLAIN.replace("expectation", "tail_probability"), "did you mean 'tail'?"),
        (PLAIN.replace("kind", "type"), 'needs a line such as kind = "tail"'),
        (PLAIN + "[options]\nrtol = 0.1", "write the options at the top"),
        (HEAD + '[args]\ninputs = "norm"', "needs 'inputs'; move it out of [args]"),
        (PLAIN + "[args]\nrtol = 0.1", "An option goes above the first [table]"),
        (PLAIN + "[args]\nfacter = 2", "did you mean 'factor'?"),
        (PLAIN.replace("scaled", "root"), "takes 'shift'; give it in [args]"),
        (PLAIN.replace("scaled", "scale"), "has no 'scale'; did you mean 'scaled'?"),
        (PLAIN.replace("model.py", "models.py"), "did you mean 'model.py'?"),
        (PLAIN.replace(".py:", "."), 'as in "model.py:loss"'),
        (PLAIN.replace("1e3", "1.5"), "n must be a whole number"),
        (PLAIN.replace("1e3", "10**3"), "line 3, column 7), in 'n = 10**3'; write powers of ten"),
        (PLAIN + "rtol = 0,01", "with a decimal point"),
        (PLAIN + "vectorized = True", "in lower case"),
        (PLAIN + "method = sobol", "put quotes around text"),
        (HEAD + 'inputs = "lognorml"', "did you mean 'LogNormal'?"),
        (HEAD + 'inputs = {dist = "norm", sd = 2}', "unknown key 'sd'; did you mean 'scale'?"),
        (HEAD + 'inputs = {dist = "gumbel", mean = 2}', "need not be its mean"),
        (HEAD + 'inputs = {dist = "lognorm", sigma = 2}', "'sigma'; it takes s, loc, scale"),
        (HEAD + 'inputs = {dist = "lognorm"}', "inputs (lognorm) needs s"),
        (HEAD + 'inputs = {dist = "Normal", scale = -1}', "inputs (Normal): scale must be"),
        (HEAD + 'inputs = {name = "norm", loc = 1}', "dist ="),
        (HEAD + 'inputs = "norm(0, 0.5)"', "give parameters by name"),
        (HEAD + 'inputs = "scipy.stats.norm"', "did you mean 'norm'?"),
        (
            HEAD.replace("scaled", "root") + 'inputs = {x = "norm", shift = "norm"}',
            'write x["shift"]',
        ),
        (PLAIN + "n = 5", "Cannot overwrite a value (at line 6"),
        (PLAIN + "[sweep]\nn = {start = 2, stop = 4, step = 1}", "did you mean 'num'?"),
        (PLAIN + "[sweep]\nn = 5", "sweep.n must be a list"),
        (PLAIN + "[sweep]\nn = [1000, 1e3]", "holds a value twice"),
        (PLAIN + "[sweep]\nfactor = [1, 2]", "write args.factor"),
        (PLAIN + "[sweep]\nn = [1000, -1]", "case 2 (n = -1): n must be"),
        (
            PLAIN + "[sweep]\nn = {start = 2, stop = 3, num = 200}\n"
            "seed = {start = 1, stop = 200, num = 200}",
            "40,000 cases, and the limit is 10,000",
        ),
        (PLAIN + "#" * 1_100_000, "the limit is 1 MB"),
    ],
    ids=lambda text: text[-30:],
)
def test_a_bad_job_is_refused_with_the_cure_and_leaves_nothing(desk, job, message):
    assert message in desk.refusal(job)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("\ndef scaled(x) return x", "model.py, line 2: SyntaxError"),
        ("import missing_package", "model.py, line 1: ModuleNotFoundError"),
        ("def scaled(x):\n    return x * k", "model.py, line 2: NameError: name 'k'"),
        ("def scaled(x): return np.ones(2)['a']\nimport numpy as np", "give [inputs] as a table"),
        ("raise SystemExit(0)", "exits when it is run"),
    ],
)
def test_a_fault_in_the_model_is_told_with_its_line(desk, model, message):
    desk.write("model.py", model)
    assert message in desk.refusal(PLAIN)


NAMED = HEAD + 'inputs = {width = "norm", depth = "expon"}\n'


@pytest.mark.parametrize("use", ["x['Width']", "x.width", "x[0]"])
def test_a_misread_point_is_told_with_its_names(desk, use):
    desk.write("model.py", f"def scaled(x): return {use}")
    assert 'a dict of depth, width, read as in x["depth"]' in desk.refusal(NAMED)


def test_an_error_that_cases_share_is_told_once_with_the_names_of_its_point(desk):
    desk.write("model.py", "import numpy as np\ndef scaled(x, k): return k * np.sqrt(x['width'])")
    desk.run(NAMED + "[sweep]\nargs.k = [1, 2]", code=1)
    [error] = [line for line in desk.command("summary", desk.job).out.split("\n") if "nan" in line]
    assert re.match(r"Error in cases 1, 2: .* x = \[ *[\d.]+ *, -.* order is depth, width", error)


@pytest.mark.parametrize("other", ["Other", "k"], ids=["no column is used", "one is"])
def test_the_cure_for_a_column_that_no_parameter_can_be_named_after_works(desk, other):
    desk.write("model.py", "def scaled(x, w, k=0): return w.sum() * x")
    desk.write("plate 7.csv", f"Weight (g);{other}\n1,5;0\n2,5;0\n")
    message = desk.refusal(PLAIN + 'data = "plate 7.csv"')
    cure = message.partition("as in ")[2].replace("...", "Weight (g)")
    assert desk.run(f"{PLAIN}[args]\n{cure}").column("value") == mean_of(st.norm(), lambda x: 4 * x)


def test_the_job_in_the_help_runs(desk, capsys):
    with pytest.raises(SystemExit):
        desk.command("run", "--help")
    job = re.search(r"(?s)    kind =.*(?=kinds:)", capsys.readouterr().out)[0]
    desk.write("model.py", re.search(r"def .*", job)[0])
    ran = desk.run(job)
    misses = ran.column("value") - st.norm.sf(np.array([8, 7]) / np.sqrt(2))
    assert (np.abs(misses) < STANDARD_ERRORS * np.array(ran.column("stderr"))).all()


def test_a_command_on_the_wrong_file_names_the_right_one(desk):
    desk.write("job.toml", PLAIN)
    assert "a job is a TOML file" in desk.command("run", desk.folder / "model.py").err
    assert "did you mean 'job.toml'?" in desk.command("run", desk.folder / "job").err
    assert "run it first" in desk.command("summary", desk.job).err
    ran = desk.run()
    assert desk.command("summary", desk.results / "results.csv", "--json").out == ran.out


def test_check_runs_nothing(desk):
    desk.run(PLAIN.replace("1e3", "1e15"), "--check")
    assert not desk.results.exists()


CREDIT = 'kind = "credit"\nabove = 5\nrtol = "none"\nn = 4096\nmethod = "plain"\nseed = 1\n'


@pytest.mark.parametrize(
    ("table", "keys", "meant"),
    [
        (
            "Name;EAD;LGD;PD;Loading 2;Loading 1\na;10;50%;20%;0,1;0,3\nb;8;100%;30%;0,2;0,4\n",
            "",
            gs.credit.Portfolio.gaussian_copula([5, 8], [0.2, 0.3], [[0.3, 0.1], [0.4, 0.2]]),
        ),
        (
            "amount,a,pd\n4,-1,x\n8,0,x\n",
            ', exposures = "amount", intercepts = "a", loadings = 0.5, '
            'link = "logit", factors = "expon"',
            gs.credit.Portfolio([4, 8], [-1, 0], 0.5, link="logit", factors=st.expon()),
        ),
    ],
    ids=["usual columns", "chosen columns"],
)
def test_a_portfolio_is_read_from_its_table(desk, table, keys, meant):
    desk.write("loans.csv", table)
    exact = gs.credit.tail_probability(meant, 5, rtol=None, n=4096, method="plain", **OPTIONS)
    ran = desk.run(f'{CREDIT}portfolio = {{file = "loans.csv"{keys}}}')
    assert ran.column("value") == [exact.value]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("exposure,pd,loading\n1,0.1,0.3\n\n2,3,0.3", "line 4: default_probabilities must lie"),
        ("exposure,pd,loading\n1,,0.3", "line 2, column 'pd': the cell is empty"),
        ("size,pd,loading\n1,0.1,0.3", "no column 'exposure', only size, pd, loading"),
        ("exposure,pd,correlation\n1,0.1,0.3", "A loading is the root of an asset correlation"),
        ("exposure,ead,pd,loading\n1,1,0.1,0.3", "choose with portfolio.exposures"),
        ("exposure,pd,loading,LGD (%)\n1,0.1,0.3,45", "'LGD (%)', which would not be used"),
        ("exposure,pd,loading,lgd\n1,0.1,0.3,45", "line 2: lgd must lie between 0 and 1"),
    ],
)
def test_a_doubtful_portfolio_is_refused(desk, table, message):
    desk.write("loans.csv", table)
    assert message in desk.refusal(CREDIT + 'portfolio = "loans.csv"')


def test_the_other_measures_of_a_portfolio(desk):
    head = f"kind = 'credit'\nportfolio = '{answers.EXAMPLES / 'loans.csv'}'\nseed = 1\n"
    chances = answers.loss_probabilities()
    ran = desk.run(head + "q = 0.9\nn = 2e4")
    assert ran.column("value", "value_at_risk") == [np.argmax(np.cumsum(chances) >= 0.9)]
    desk.run(head + "measure = 'loss_distribution'\nn = 1024", "-o", desk.folder / "all")
    assert_within_error(load_folder(desk.folder / "all")[0].result.pmf, chances[::5], at_most=2e-3)
    assert "more" in desk.command("summary", desk.folder / "all").out


JUMPS = """
kind = "reversible_jump"
chains = 64
seed = 1
models.one = { function = "normals.py:logp", init = [0] }
models.two = { function = "normals.py:logp", init = [0, 0], weight = 2 }
"""
NORMALS = "def logp(x): return -0.5 * (x @ x)"


def test_a_job_weighs_models_and_says_which_warnings_it_raised(desk):
    desk.write("normals.py", NORMALS)
    outcome = desk.run(f"target_ess = 1e9\ndraws = 400\n{JUMPS}", code=3)
    (case,) = gs.load(desk.results)
    exact = 1 / (1 + 2 * math.sqrt(2 * math.pi))
    assert_within_error(case.result.probabilities["one"], exact, at_most=0.01)
    assert case.result.probabilities["one"].value in outcome.column("value")
    assert outcome.cases[0]["warning_codes"] == ["target_not_met"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("weight = 2", "wieght = 2", "did you mean 'weight'"),
        ('function = "normals.py:logp", init = [0] ', "init = [0] ", "models.one needs function"),
        (", init = [0] ", " ", "init"),
        ("seed = 1", 'jumps = "all"', "jumps must be"),
    ],
)
def test_a_job_with_faulty_models_is_refused(desk, old, new, message):
    desk.write("normals.py", NORMALS)
    assert message in desk.refusal(JUMPS.replace(old, new))
