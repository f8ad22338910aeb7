"""Long draws that take the four words of each Philox block in turn, and are never stored.

A reduction over them takes four rows in each trip, and so makes each block once. Any other reader
makes a block for each word.
"""

from collections.abc import Sequence

from ..graph import UNROLLED, Node


class Interleaving:
    """`draws` holds each such `philox` node, with its counters and its four results.

    `readers` are the reductions over anything long that is computed from them.
    """

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.draws: set[Node] = set()
        self.readers: set[Node] = set()
        long: set[Node] = set()
        for node in nodes:
            if picks := _stacked_picks(node):
                draw = picks[0].inputs[0]
                self.draws |= {draw, *draw.inputs, *picks}
                long.add(node)
            elif not long.isdisjoint(node.inputs):
                if node.op in ("reduce", "matmul"):
                    self.readers.add(node)
                if node.size > UNROLLED and node.op not in ("sort", "argsort"):
                    long.add(node)


def _stacked_picks(node: Node) -> list[Node]:
    """The node's columns, if they are the four results of one draw."""
    if node.op != "concatenate" or node.shape[1:] != (4,) or node.shape[0] <= UNROLLED:
        return []
    picks = [piece.inputs[0] for piece in node.inputs if piece.op == "reshape"]
    draws = [pick.inputs[0] for pick in picks if pick.op == "pick"]
    is_one_draw = len(draws) == 4 and len(set(draws)) == 1 and draws[0].op == "philox"
    return picks if is_one_draw else []
