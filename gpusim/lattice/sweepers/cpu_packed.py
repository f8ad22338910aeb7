"""This is the kernel of `ising_packed.cu` in LLVM vectors, with a word from each lane.

Most vectors have a spin or two that the bit planes leave undecided. Words with such spins are
queued, and finished a full vector at a time after each batch.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

from ...backends.cpu.ir import Operand, intrinsic, scatter, select
from ...backends.cpu.jit import CpuTarget
from ...backends.numba_link import HandWritten
from ...compiler import INT32, INT64, UINT32
from ..packing import LOW_BITS, PLANE_SLOTS, PLANES, SLOTS_PER_WORD
from .cpu_frame import Frame, Philox, bitwise, compressed, count_ones, count_true

# So many terms share a table, which has a row for each subset of them.
_GROUP = 3
_MORE_OF_THREE = (
    lambda a, b, c: a | b | c,
    lambda a, b, c: a & b | (a | b) & c,
    lambda a, b, c: a & b & c,
)


class ThresholdPlanes:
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
        """Return the byte in its table at which the group from this term has its subset."""
        return self._function.offset(self._picks, "i32", term)

    def rest(self, term: Operand, lanes: Operand) -> Operand:
        """Return what lies below the planes."""
        return self._frame.gather(self._rests, term * self._frame.width + lanes, UINT32)

    def of_word(
        self, neighbours: list[Operand], old: Operand, is_mixed: bool
    ) -> Callable[[int, Operand], Operand]:
        """Return a map from a plane and its random bits to where the thresholds' bits differ."""
        terms_from = (self._by_lane if is_mixed else self._by_table)(_at_least(neighbours))

        def difference(plane: int, random: Operand) -> Operand:
            differing = _parity([random, *terms_from(plane * self._terms)])
            if not self._is_metropolis:
                return differing
            further = _parity(terms_from(plane * self._terms + self._counts))
            return bitwise(_with_term, differing, old, further)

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
    """Return the spins with at least 0, 1, ... neighbours up."""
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


# The words whose neighbours are kept at once, which must stay in the first cache.
_BATCH = 64


@functools.cache
def packed_kernel(neighbours: int, method: str, target: CpuTarget) -> HandWritten:
    source = _Writer(neighbours, method == "metropolis", target).write()
    return HandWritten("ising_packed", source, lambda: source)


def _choice(mask: Any, inside: Any, outside: Any) -> Any:
    return mask & inside | ~mask & outside


class _Writer:
    def __init__(self, neighbours: int, is_metropolis: bool, target: CpuTarget) -> None:
        self._neighbours, self._is_metropolis = neighbours, is_metropolis
        self._frame = frame = Frame(target.width, target.extension)
        self._function, self._width = function, width = frame.function, frame.width
        self._thresholds = ThresholdPlanes(frame, neighbours, is_metropolis)
        self._stream = frame.reserve(1)
        self._slot_products = frame.reserve(2 * PLANE_SLOTS * _BATCH // width)
        self._kept = [frame.reserve(_BATCH) for _ in range(neighbours)]
        # Places and undecided spins. A word joins the queue once for each undecided spin.
        self._queue = [frame.reserve(32 * _BATCH + 1) for _ in range(2)]
        self._words, self._edge = frame.number("cells") >> 1, frame.number("edge")
        self._start = frame.tile * self._words * (2 * width)
        spins, colour = frame.pointer("spins"), self._words * width
        self._others = function.offset(spins, "i32", (1 - frame.colour) * colour)
        self._own = function.offset(spins, "i32", self._start + frame.colour * colour)
        self._queued = self._variable(function.number(0, INT64))

    def write(self) -> str:
        frame, function = self._frame, self._function
        with function.when(frame.colour.equals(0)):
            frame.prefetch_totals(2)
        stream = frame.about("stream").astype(UINT32)
        function.store(stream, self._stream)
        philox = Philox(stream, frame.step, frame.key())
        sums = [self._variable(function.number(0, UINT32, self._width)) for _ in range(2)]
        first, stop = frame.piece(self._words)
        with function.count(stop - first, _BATCH) as offset:
            start = first + offset
            size = intrinsic("smin", stop - start, _BATCH)
            self._prepare_slots(start, size, philox)
            for is_mixed in (False, True):
                is_taken = self._thresholds.is_mixed.equals(is_mixed)
                with function.when(is_taken), function.count(size) as row:
                    self._compare_planes(start + row, row, philox, is_mixed)
            self._finish_queue(start)
            # Every bond has one end in the second colour, and both ends are now final.
            with function.when(frame.colour.equals(1)), function.count(size) as row:
                self._measure(start + row, row, sums)
        with function.when(frame.colour.equals(1)):
            frame.add_totals([frame.vector(total) for total in sums])
        return frame.text()

    def _variable(self, value: Operand) -> str:
        place = self._function.allocate(value.type)
        self._function.store(value, place)
        return place

    def _link(self, word: Operand, neighbour: int, field: int) -> Operand:
        cell = self._frame.colour * self._words + word
        at = (cell * self._neighbours + neighbour) * 4 + field
        return self._function.load(self._function.offset(self._frame.table(0), "i32", at), UINT32)

    def _products(self, row: Operand) -> str:
        return self._function.offset(self._slot_products, "i64", row * PLANE_SLOTS)

    def _prepare_slots(self, start: Operand, size: Operand, philox: Philox) -> None:
        function, places = self._function, [divmod(k, PLANE_SLOTS) for k in range(self._width)]
        slots = function.constants((row * SLOTS_PER_WORD + k for row, k in places), UINT32)
        with function.count(size, self._width // PLANE_SLOTS) as row:
            cell = self._frame.colour * self._words + start + row
            philox.prepare(slots + (cell * SLOTS_PER_WORD).astype(UINT32), self._products(row))

    def _linked(self, word: Operand) -> list[Operand]:
        frame, function = self._frame, self._function
        near = function.offset(self._others, "i32", self._start)
        is_last = word >= self._words - self._edge
        crossings = {1: (word < self._edge, "above"), 2: (is_last, "below")}
        words = [frame.vector(frame.row(near, word))]
        for number in range(1, self._neighbours):
            source = self._link(word, number, 0).astype(INT64)
            either = self._variable(frame.vector(frame.row(near, source)))
            if number in crossings:
                crosses, strip = crossings[number]
                with function.when(crosses):
                    row = frame.row(self._others, source)
                    function.store(frame.gather(row, frame.about(strip), UINT32), either)
            if number == self._neighbours - 1:
                function.store(self._turned(word, number, frame.vector(either), words[0]), either)
            else:
                # Only a row that wraps round is turned.
                with function.when(self._link(word, number, 1).differs(0)):
                    first = frame.vector(either)
                    function.store(self._turned(word, number, first, first), either)
            words.append(frame.vector(either))
        return words

    def _turned(self, word: Operand, number: int, first: Operand, second: Operand) -> Operand:
        mask, turn, other_turn = (self._link(word, number, k) for k in (1, 2, 3))
        first = intrinsic("fshl", first, first, turn)
        return bitwise(_choice, mask, first, intrinsic("fshl", second, second, other_turn))

    def _compare_planes(self, word: Operand, row: Operand, philox: Philox, is_mixed: bool) -> None:
        frame, function = self._frame, self._function
        neighbours, old = self._linked(word), frame.vector(frame.row(self._own, word))
        for kept, neighbour in zip(self._kept, neighbours, strict=True):
            function.store(neighbour, frame.row(kept, row))
        difference = self._thresholds.of_word(neighbours, old, is_mixed)
        planes = philox.prepared_blocks(self._products(row), PLANE_SLOTS)
        differences = [difference(*pair) for pair in enumerate(planes)]
        # Of the planes that differ from the threshold's, the highest decides.
        down = planes[-1]
        for plane in reversed(range(PLANES - 1)):
            down = bitwise(_choice, differences[plane], planes[plane], down)
        undecided = valid = self._link(word, 0, 0)
        for pair in zip(differences[::2], differences[1::2], strict=True):
            undecided = bitwise(lambda a, b, c: ~(a | b) & c, *pair, undecided)
        up = ~down & valid
        if self._is_metropolis:
            # It keeps its old value until then, since the queue has to read that.
            up = bitwise(_choice, undecided, old, up)
        function.store(up, frame.row(self._own, word))
        lanes = function.lane_numbers(INT32, self._width)
        self._enqueue((row * self._width).astype(INT32) + lanes, undecided)

    def _enqueue(self, places: Operand, undecided: Operand) -> None:
        function, is_waiting = self._function, undecided.differs(0)
        end = function.load(self._queued, INT64)
        waiting = compressed([places, undecided], is_waiting)
        for queue, value in zip(self._queue, waiting, strict=True):
            function.store(value, function.offset(queue, "i32", end))
        function.store(end + count_true(is_waiting), self._queued)

    def _finish_queue(self, start: Operand) -> None:
        """Each turn takes a vector from the queue, and decides one spin of each word."""
        frame, function, width = self._frame, self._function, self._width
        head = self._variable(start.like(0))
        with function.loop() as done:
            first, end = (function.load(place, INT64) for place in (head, self._queued))
            function.leave_unless(first < end, done)
            function.store(intrinsic("smin", first + width, end), head)
            is_live = function.lane_numbers(INT32, width) < (end - first).astype(INT32)
            places, undecided = (
                select(is_live, frame.vector(function.offset(queue, "i32", first)), 0)
                for queue in self._queue
            )
            bit = undecided & -undecided
            self._enqueue(places, undecided ^ bit)
            self._decide(start, places.astype(INT32), bit, is_live)
        function.store(start.like(0), self._queued)

    def _decide(self, start: Operand, places: Operand, bit: Operand, is_live: Operand) -> None:
        frame, function, width = self._frame, self._function, self._width
        lanes, own = places & (width - 1), frame.row(self._own, start)
        old, term = frame.gather(own, places, UINT32), lanes.like(0)
        for kept in self._kept:
            term = select((frame.gather(kept, places, UINT32) & bit).differs(0), term + 1, term)
        if self._is_metropolis:
            term = select((old & bit).differs(0), term + (self._neighbours + 1), term)
        offsets = places >> width.bit_length() - 1
        cells = (frame.colour * self._words + start).astype(INT32) + (offsets)
        slot = cells * SLOTS_PER_WORD + PLANE_SLOTS + intrinsic("ctpop", bit - 1)
        stream = frame.gather(self._stream, lanes, UINT32)
        random = Philox(stream, frame.step, frame.key()).block(slot.astype(UINT32))[0]
        is_up = random >> (32 - LOW_BITS) < self._thresholds.rest(term, lanes)
        new = select(is_up, old | bit, old & ~bit)
        scatter(new, function.offset(own, "i32", places), is_live)

    def _measure(self, word: Operand, row: Operand, sums: list[str]) -> None:
        frame = self._frame
        up, valid = frame.vector(frame.row(self._own, word)), self._link(word, 0, 0)
        neighbours = [frame.vector(frame.row(kept, row)) for kept in self._kept]
        agreeing = [valid & ~(up ^ neighbour) for neighbour in neighbours]
        for total, marks in zip(sums, (agreeing, [up, neighbours[0]]), strict=True):
            self._function.store(frame.vector(total) + count_ones(marks), total)
