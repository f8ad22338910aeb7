"""A job names its derivatives as it names what it sweeps."""

import re

import numpy as np
import pytest
import scipy.stats as st

from ..support import STANDARD_ERRORS

MODEL = """
import numpy as np

def margin(x, factor):
    return x["strength"] - factor * x["load"]

def total(x):
    return x @ x

def parts(x):
    return x
"""
TAIL = """
kind = "tail"
function = "risk.py:margin"
below = 0
rtol = 0.02
seed = 1
derivatives = {paths}
args.factor = 1
[inputs]
strength = {{ dist = "lognorm", s = 0.1, scale = 10 }}
load = {{ dist = "lognorm", s = 0.2, scale = 4 }}
"""
LIST = """
kind = "expectation"
function = "risk.py:total"
n = 20000
seed = 1
derivatives = {paths}
inputs = [{{ dist = "norm", scale = 2, size = 3 }}, {{ dist = "norm", scale = 3 }}]
"""


def assert_figures(ran, exact):
    for quantity, truth in exact.items():
        values, errors = (np.array(ran.column(field, quantity)) for field in ("value", "stderr"))
        assert np.shape(values) == np.shape(np.atleast_1d(truth)), quantity
        assert np.all(abs(values - truth) <= STANDARD_ERRORS * errors), quantity
        assert np.all(errors < 0.2 * np.abs(truth)), quantity


def test_named_inputs_and_args(desk):
    desk.write("risk.py", MODEL)
    ran = desk.run(TAIL.format(paths='["inputs.strength.scale", "inputs.load.s", "args.factor"]'))
    spread = np.hypot(0.1, 0.2)
    index = np.log(10 / 4) / spread
    slopes = {
        "inputs.strength.scale": -1 / 10,
        "inputs.load.s": index * 0.2 / spread,
        "args.factor": 1,
    }
    assert_figures(
        ran, {f"derivative by {k}": st.norm.pdf(index) / spread * v for k, v in slopes.items()}
    )
    assert ran.column("at", "bias of derivative by args.factor") == [0]
    assert desk.command("summary", desk.results, "--json").out == ran.out


def test_a_list_of_inputs_and_a_second_derivative(desk):
    desk.write("risk.py", MODEL)
    ran = desk.run(LIST.format(paths='["inputs.0.2.scale", ["inputs.1.scale", "inputs.1.scale"]]'))
    second = "derivative by inputs.1.scale and inputs.1.scale"
    assert_figures(ran, {"derivative by inputs.0.2.scale": 4, second: 2})


@pytest.mark.parametrize(
    ("job", "path", "text"),
    [
        (TAIL, "inputs.lode.s", "choices are inputs.load.s, .* inputs.strength.s"),
        (TAIL, "inputs.load.sd", "choices are inputs.load.s, inputs.load.scale"),
        (LIST, "inputs.0.scale", "as in inputs.0.0.scale"),
        (LIST, "inputs.2.scale", "inputs.0 to inputs.1"),
    ],
)
def test_a_path_that_names_nothing_is_refused(desk, job, path, text):
    desk.write("risk.py", MODEL)
    assert re.search(text, desk.refusal(job.format(paths=f'["{path}"]')))


def test_contributions(desk):
    desk.write("risk.py", MODEL)
    ran = desk.run("""
        kind = "shortfall"
        function = "risk.py:parts"
        q = [0.5, 0.9]
        n = 20000
        seed = 1
        contributions = true
        inputs = [{ dist = "norm", scale = 3 }, { dist = "norm", scale = 4 }]
    """)
    whole = 5 * st.norm.pdf(st.norm.ppf([0.5, 0.9])) / [0.5, 0.1]
    assert_figures(ran, {"contribution[0]": 9 / 25 * whole, "contribution[1]": 16 / 25 * whole})
