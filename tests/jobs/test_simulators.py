"""A job's function may take rng, with or without inputs."""

import pytest

from ..support import STANDARD_ERRORS

MODELS = """
def arrivals(rng, rate, hours=2):
    return rng.poisson(rate * hours)

def with_load(rng, x, *, scale):
    return rng.normal(x["load"] + x["count"], scale) ** 2

def no_rng(x):
    return x
"""


@pytest.mark.parametrize(
    ("lines", "exact"),
    [
        ('kind = "expectation"\nfunction = "sim.py:arrivals"\nargs.rate = 1.5', 3),
        ('kind = "quantile"\nfunction = "sim.py:arrivals"\nq = 0.5\nargs = [1.5, 4]', 6),
        (
            'kind = "expectation"\nfunction = "sim.py:with_load"\nargs.scale = 2\n'
            'inputs.load = {dist = "norm"}\ninputs.count = {dist = "poisson", mu = 1}',
            7,
        ),
    ],
)
def test_a_simulator_runs_as_a_job(desk, lines, exact):
    desk.write("sim.py", MODELS)
    ran = desk.run(f"n = 20000\nseed = 1\n{lines}")
    (value,), (stderr,) = ran.column("value"), ran.column("stderr")
    assert abs(value - exact) <= STANDARD_ERRORS * stderr < 0.4


def test_only_a_simulator_can_do_without_inputs(desk):
    desk.write("sim.py", MODELS)
    assert "needs 'inputs'" in desk.refusal('kind = "tail"\nabove = 1\nfunction = "sim.py:no_rng"')
