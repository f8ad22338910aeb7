"""The bit planes of each spin's threshold, for the bit-packed kernel."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

from ...backends.cpu.ir import Operand
from ...trace.graph import INT32, INT64, UINT32
from ..packing import PLANES
from .cpu_frame import Frame
from .cpu_vectors import bitwise

# So many terms share a table, which has a row for each subset of them.
_GROUP = 3
_MORE_OF_THREE = (
    lambda a, b, c: a | b | c,
    lambda a, b, c: a & b | (a | b) & c,
    lambda a, b, c: a & b & c,
)


class Thresholds:
    """A plane of a threshold is the exclusive or of some terms: see `Packing.chances`.

    Each lane may have a beta of its own, and so its own terms. If all have the same, as they mostly
    do, each word's few subsets of terms are worked out first, and a plane only looks its own up.
    """

    def __init__(self, frame: Frame, neighbours: int, is_metropolis: bool) -> None:
        self._frame, self._function = frame, frame.function
        self._counts, self._is_metropolis = neighbours + 1, is_metropolis
        self._terms = terms = self._counts * (1 + is_metropolis)
        # Any short group holds the first term, which is constant, and so takes the least work.
        self._groups = [range(max(0, k - _GROUP), k) for k in range(self._counts, 0, -_GROUP)]
        # The rungs come first in scratch memory, where the sweeper can mark them as stale.
        self._rung, self._rests = frame.reserve(1), frame.reserve(terms)
        self._planes = frame.reserve(PLANES * terms)
        self._picks = frame.reserve(-(-PLANES * terms // frame.width))
        self._tables = [frame.reserve(2 ** len(group)) for group in self._groups]
        with self._function.when(frame.rung.differs(frame.vector(self._rung)).any()):
            self._spread()
        self.is_mixed = frame.rung.differs(frame.rung.first_lane()).any()

    def _spread(self) -> None:
        """Each bit of each lane's terms becomes a word of ones or zeros, top bit first."""
        frame, function, terms = self._frame, self._function, self._terms
        function.store(frame.rung, self._rung)
        with function.count(function.number(terms, INT64)) as term:
            places = frame.rung.astype(INT64) * (2 * terms) + term
            top, rest = (
                frame.gather(frame.pointer("chances"), places + part * terms, INT32)
                for part in range(2)
            )
            function.store(rest, frame.row(self._rests, term))
            for plane in range(PLANES):
                place = frame.row(self._planes, term + plane * terms)
                function.store(top << (plane + 32 - PLANES) >> 31, place)
        # The first lane's subsets serve for all, unless the lanes are mixed.
        with function.count(function.number(PLANES * terms, INT64), self._counts) as first:
            for group in self._groups:
                bits = (function.load(frame.row(self._planes, first + k), UINT32) for k in group)
                subset = _parity([word & 1 << place for place, word in enumerate(bits)])
                function.store(subset * (4 * frame.width), self._pick(first + group.start))

    def _pick(self, term: Operand | int) -> str:
        """Where in its table, in bytes, the group that begins with this term has its subset."""
        return self._function.offset(self._picks, "i32", term)

    def rest(self, term: Operand, lanes: Operand) -> Operand:
        """What lies below the planes."""
        return self._frame.gather(self._rests, term * self._frame.width + lanes, UINT32)

    def of_word(
        self, neighbours: list[Operand], old: Operand, is_mixed: bool
    ) -> Callable[[int, Operand], Operand]:
        """A function from a plane's number and random bits to where the thresholds' bits differ."""
        terms_from = (self._by_lane if is_mixed else self._by_table)(_at_least(neighbours))

        def difference(plane: int, random: Operand) -> Operand:
            found = _parity([random, *terms_from(plane * self._terms)])
            if not self._is_metropolis:
                return found
            further = _parity(terms_from(plane * self._terms + self._counts))
            return bitwise(_with_term, found, old, further)

        return difference

    def _by_lane(self, counted: list[Operand]) -> Callable[[int], list[Operand]]:
        def terms_from(first: int) -> list[Operand]:
            rows = (self._frame.row(self._planes, first + k) for k in range(self._counts))
            total, *terms = map(self._frame.vector, rows)
            for marks, term in zip(counted[1:], terms, strict=True):
                total = bitwise(_with_term, total, marks, term)
            return [total]

        return terms_from

    def _by_table(self, counted: list[Operand]) -> Callable[[int], list[Operand]]:
        frame, function = self._frame, self._function
        for table, group in zip(self._tables, self._groups, strict=True):
            subsets = [counted[0] ^ counted[0]]
            for k in group:
                subsets += [each ^ counted[k] for each in subsets]
            for row, subset in enumerate(subsets):
                function.store(subset, frame.row(table, row))

        def terms_from(first: int) -> list[Operand]:
            picks = (function.load(self._pick(first + g.start), UINT32) for g in self._groups)
            pairs = zip(self._tables, picks, strict=True)
            return [frame.vector(function.offset(t, "i8", p.astype(INT64))) for t, p in pairs]

        return terms_from


def _at_least(neighbours: list[Operand]) -> list[Operand]:
    """The spins with at least 0, 1, ... neighbours up."""
    more = [bitwise(rule, *neighbours[:3]) for rule in _MORE_OF_THREE]
    for neighbour in neighbours[3:]:
        middle = [bitwise(_promoted, neighbour, *pair) for pair in itertools.pairwise(more)]
        more = [more[0] | neighbour, *middle, more[-1] & neighbour]
    return [more[0] | -1, *more]


def _promoted(is_up: Any, fewer: Any, enough: Any) -> Any:
    return enough | fewer & is_up


def _with_term(total: Any, marks: Any, term: Any) -> Any:
    return total ^ marks & term


def _parity(words: list[Operand]) -> Operand:
    return functools.reduce(operator.xor, words)
