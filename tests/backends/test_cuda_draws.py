"""The fixed-point draws of the `cuda` back end, against the same formulas in long doubles."""

import itertools

import numpy as np
import pytest

from cuda_machine_code import ARCHITECTURES, DRAWS, MachineCode
from cuda_workloads import WORKLOADS
from gpusim.backends.cuda.render import render
from gpusim.compiler.ir import routine
from gpusim.compiler.ir.graph import FLOAT64, UINT32
from gpusim.compiler.library.draws import exponential_from, normal_pair_from
from gpusim.engine.lane_map import evaluate

WIDE = np.longdouble


def draws(words):
    exponentials = (exponential_from(words[:count], FLOAT64) for count in (1, 2))
    return np.stack([*exponentials, *normal_pair_from(words, FLOAT64)])


def words_of_all_sizes():
    rng = np.random.default_rng(0)
    words = rng.integers(2**32, size=(400_000, 3), dtype=np.uint64)
    numerators = (words[:, 0] << 32 | words[:, 1]) >> rng.integers(64, size=len(words), dtype="u8")
    small = np.c_[numerators >> 32, numerators & 0xFFFFFFFF, words[:, 2]].astype(np.uint32)
    corners = [0, 1, 2**23 - 1, 2**23, 2**30 - 1, 2**30, 2**31 - 1, 2**31, 3 * 2**30, 2**32 - 1]
    edges = np.array(list(itertools.product(corners, repeat=3)), np.uint32)
    return np.vstack([words.astype(np.uint32), small, ~small, edges])


@pytest.mark.skipif(np.finfo(WIDE).nmant < 63, reason="long doubles are no wider than doubles")
def test_they_are_right_to_rounding_however_far_out(cuda_on_host):
    source = render(
        routine.Routine(
            "t", [routine.store("y", draws(routine.load("w", 0, (3,), UINT32)), FLOAT64)]
        )
    )
    assert (source.count("gpusim::normal_pair("), source.count("gpusim::exponential(")) == (1, 2)
    words = words_of_all_sizes()
    found = evaluate(cuda_on_host, draws, words)
    high, low, turn = words.astype(WIDE).T
    coarse, fine = -np.log((high + 0.5) / 2**32), -np.log((high + (low + 0.5) / 2**32) / 2**32)
    np.testing.assert_allclose(found[:, :2], np.c_[coarse, fine], rtol=2e-16, atol=1e-15)
    assert (found[:, :2] > 0).all()
    cell = (turn + 0.5) / 2**31 - 1
    angle, radius = 4 * np.arctan(WIDE(1)) * (abs(cell) - 0.5), np.sqrt(2 * np.maximum(fine, 2e-16))
    expected = np.copysign(radius, cell)[:, None] * np.c_[np.sin(angle), np.cos(angle)]
    # An error in the square, such as that of rounding the uniform, grows as the radius shrinks.
    assert (1e-15 * (radius + 1 / radius) > abs(found[:, 2:] - expected).T).all()
    assert (np.sign(found[:, 2:]) == np.sign(expected)).all()
    assert abs(found[:, 2:]).max() > 9.49


@pytest.mark.long
@pytest.mark.usefixtures("cuda_on_host")
def test_a_step_of_the_walk_has_few_double_instructions():
    source = WORKLOADS["Random walk"].source("float64")
    for architecture in ARCHITECTURES:
        assert MachineCode(source, architecture).hot_loop(DRAWS).doubles <= 150
