"""A traced value has no digits, so a model that computes with its text must not be traced."""

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs

from ..support import assert_within_error, warns

# All five fail too seldom for the points at which a traced model is checked.
COINS = [st.bernoulli(0.4)] * 5


@pytest.mark.parametrize(
    "text_of",
    [
        lambda x: "".join(str(each) for each in x),
        lambda x: "".join(map(str, x.tolist())),
        lambda x: "".join([f"{int(each)}" for each in x]),
        lambda x: repr([int(each) for each in x]).replace(", ", ""),
        lambda x: str(x).replace(" ", ""),
    ],
)
def test_a_model_that_reads_its_inputs_as_text_runs_as_python(text_of):
    with warns("plain_python"):
        found = gs.expectation(
            lambda x: float("11111" in text_of(x)), COINS, n=4000, seed=1, backend="numpy"
        )
    assert_within_error(found, 0.4**5, at_most=0.002)


def test_text_in_a_message_leaves_a_model_traced(capsys):
    def f(x):
        print(f"at {x[0]:.3f}")
        if x[0] > 100:
            raise ValueError(f"{x[0]} is too large")
        return np.sum(x)

    assert gs.expectation(f, [st.norm()] * 2, n=1000, seed=1).route == "traced"
    assert "at <traced" in capsys.readouterr().out
