"""Blocks that the device merges give the host's own bits, wherever the launches are cut."""

import itertools

import numpy as np
import pytest

from gpusim.compiler import map_leaves
from gpusim.engine.accumulators import ScaledSums, ShiftedSums, Sum
from gpusim.engine.block_reducer import BlockReducer
from gpusim.engine.block_tree import BLOCK_LANES, BlockTree, LaneSummary
from gpusim.engine.context import RunContext
from gpusim.engine.layout import LaneLayout

BLOCKS = 27
# Each lane holds one sample. The axes are (component, member of a block, block).
VALUES = np.random.default_rng(0).lognormal(0, 3, (2, BLOCK_LANES, BLOCKS))


def lanes_of(blocks):
    mantissas, exponents = np.frexp(VALUES[..., blocks].reshape(2, -1))
    zero, ones = Sum(np.zeros_like(mantissas), None), np.ones(mantissas.shape[1], np.int32)
    sums = ScaledSums(exponents.astype(float), mantissas, ShiftedSums(mantissas, zero, zero))
    return LaneSummary(ones, -ones.astype(np.int64), {"x": sums})


@pytest.mark.parametrize("replicates", [1, 128])
def test_subtrees_make_the_tree_that_single_blocks_do(backend, replicates):
    context = RunContext(1, backend, "float64", False)
    layout = LaneLayout(map_leaves(lambda leaf: leaf[..., 0], lanes_of([0])))
    reducer = BlockReducer(context, layout, ("x",))
    reducer.start(BLOCKS * BLOCK_LANES)

    def reduced(blocks):
        table = layout.upload(context.backend, lanes_of(blocks), len(blocks) * BLOCK_LANES)
        subtrees, sizes = reducer.reduce(table, blocks, replicates, with_sizes=True)
        np.testing.assert_allclose(2 ** sizes["x"], VALUES[..., blocks].reshape(2, -1), 1e-13)
        return subtrees

    on_host = BlockTree()
    for block in range(BLOCKS):
        on_host.extend(reduced(range(block, block + 1)).summaries)
    for cuts in ([], [1, 2, 16], [3, 22], [8, 9, 24]):
        tree = BlockTree()
        for start, stop in itertools.pairwise([0, *cuts, BLOCKS]):
            subtrees = reduced(range(start, stop))
            assert len(subtrees.levels) <= 2 * (stop - start).bit_length()
            tree.add(subtrees)
        np.testing.assert_equal(tree.stages(), on_host.stages())
    moments = tree.total().moments["x"]
    by_replicate = VALUES.reshape(2, -1, replicates, BLOCKS)
    unit, count = 2**moments.exponent, BLOCKS * BLOCK_LANES // replicates
    np.testing.assert_allclose(moments.mean * unit, by_replicate.mean(axis=(1, 3)), 1e-12)
    np.testing.assert_allclose(moments.squares * unit**2, count * by_replicate.var((1, 3)), 1e-12)


def test_a_tree_goes_on_from_blocks_that_a_checkpoint_left_unmerged():
    context = RunContext(1, "numpy", "float64", False)
    layout = LaneLayout(map_leaves(lambda leaf: leaf[..., 0], lanes_of([0])))
    reducer, tree = BlockReducer(context, layout, ()), BlockTree()
    reducer.start(BLOCKS * BLOCK_LANES)
    for blocks in (range(1), range(1, 2), range(2, 3), range(3, BLOCKS)):
        table = layout.upload(context.backend, lanes_of(blocks), len(blocks) * BLOCK_LANES)
        subtrees, _ = reducer.reduce(table, blocks, 1, with_sizes=False)
        tree.add(subtrees._replace(levels=None) if len(blocks) == 1 else subtrees)
        assert (tree.backlog is None) == (len(blocks) > 1)
    means = [(s.moments["x"].mean * 2 ** s.moments["x"].exponent)[:, 0] for s in tree.stages()]
    expected = [VALUES[..., :blocks].mean(axis=(1, 2)) for blocks in (1, 2, 4, 8, 16, BLOCKS)]
    np.testing.assert_allclose(means, expected, 1e-12)
