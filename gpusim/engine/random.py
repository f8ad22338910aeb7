"""Random numbers are addressed by (seed, domain, lane, step, slot), and have no stored state.

Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) takes its key from the seed and the domain. Its
counter holds 48 bits of lane, 48 of step and 32 of slot; a slot gives four words.
"""

import copy
import enum
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .. import compiler
from ..backends.protocol import MULTIPLIERS, ROUNDS, round_keys
from ..compiler import FLOAT64, INT32, INT64, UINT32, Array, Shape, Tree, routine
from ..compiler.frontend.control_flow import open_loop
from ..compiler.frontend.tracer import Tracer, as_node
from ..compiler.ir import build
from ..compiler.ir.graph import Node
from ..compiler.library.draws import exponential_from, normal_pair_from, uniform_from
from .context import RunContext

MAX_LANES = MAX_STEPS = 2**48


class StreamDomain(enum.IntEnum):
    """Stages in different domains never share random numbers."""

    FINAL = 0
    WARMUP = 1
    PILOT = 2
    RESAMPLING = 3
    SCRAMBLING = 4
    SPLITTING = 5
    RANDOM_SEARCH = 6
    PLAIN_PILOT = 7
    SCALED_SIGMA = 8


@functools.lru_cache(maxsize=64)
def key_for(seed: int, domain: StreamDomain) -> np.ndarray:
    sequence = np.random.SeedSequence(seed, spawn_key=(int(domain),))
    key = round_keys(sequence.generate_state(2, np.uint32))
    key.flags.writeable = False
    return key


def key_parameter() -> Array:
    return routine.parameter("key", (2 * ROUNDS,), UINT32)


def philox(counter: list[Any], key: Any) -> list[Array]:
    inputs = [as_node(word, UINT32) for word in (*counter, *key)]
    return [Tracer(word) for word in build.multiple_results("philox", *inputs)]


class Stream:
    """A stream gives the random numbers of one lane at one step. Each draw takes fresh words."""

    def __init__(
        self,
        key: Array,
        lane: Array,
        step: Array,
        dtype: np.dtype,
        slot: Array | int | np.integer = 0,
    ) -> None:
        self.dtype = dtype
        self._key, self._lane, self._step, self._slot = key, lane, step, slot
        self._spare: Array = np.empty(0, UINT32)
        self._loop = open_loop()

    @classmethod
    def of_sample(cls, key: Array, index: Array, dtype: np.dtype) -> "Stream":
        """Independent samples spread their 64-bit index over the lane and the step."""
        return cls(key, index & 0xFFFFFFFF, index >> 32, dtype)

    @property
    def sample_index(self) -> Array:
        """Return the index that `of_sample` was given."""
        return self._lane | self._step << 32

    @property
    def step(self) -> Array:
        return self._step

    @property
    def next_slot(self) -> Array:
        return compiler.traced_as(self._slot, UINT32)

    def skip_to(self, slot: Array | int) -> None:
        """Go on from this slot, and drop any words that were left of the last."""
        self._slot = slot
        self._spare = np.empty(0, UINT32)

    def shared_by_all_lanes(self, slot: int) -> "Stream":
        """Return a stream for this step that is the same in every lane."""
        return Stream(self._key, compiler.as_tracer(MAX_LANES - 1), self._step, self.dtype, slot)

    def words(self, count: int) -> Array:
        self._check_loop()
        if count > len(self._spare):
            fresh = self._blocks(-(-(count - len(self._spare)) // 4))
            self._spare = np.concatenate([self._spare, *fresh] if len(self._spare) else fresh)
        words, self._spare = self._spare[:count], self._spare[count:]
        return words

    def words_by_block(self, count: int) -> Array:
        """Return each block's words in turn, so that a long sum over them need not store any."""
        self._check_loop()
        return np.stack(self._blocks(-(-count // 4)), axis=1).ravel()[:count]

    def _check_loop(self) -> None:
        if open_loop() is not self._loop:
            raise RuntimeError("in a loop a stream would repeat itself; use the stream's own loops")

    def _blocks(self, count: int) -> list[Array]:
        slots = compiler.literal(np.arange(count), UINT32) + self._slot
        self._slot = self._slot + count
        # The slot is not multiplied in the first round, so all slots share that round's products.
        return philox([self._lane, slots, self._step, self._upper_bits()], self._key)

    def _upper_bits(self) -> Array:
        return (self._lane >> 32) | (self._step >> 32 << 16)

    @property
    def _words_per_uniform(self) -> int:
        return 2 if self.dtype == FLOAT64 else 1

    def uniform(self, shape: Shape = (), *, coarse: bool = False) -> Array:
        """Return draws strictly between 0 and 1. A `coarse` one has 32 bits in float64 too."""
        return uniform_from(self._uniform_words(shape, coarse), self.dtype)

    def exponential(self, shape: Shape = (), *, coarse: bool = False) -> Array:
        return exponential_from(self._uniform_words(shape, coarse), self.dtype)

    def _uniform_words(self, shape: Shape, is_coarse: bool) -> Array:
        each = 1 if is_coarse else self._words_per_uniform
        return self.words(each * math.prod(shape)).reshape(each, *shape)

    def _words_for_normals(self, count: int) -> int:
        """A pair takes a uniform for its radius, and one word for its angle."""
        return (self._words_per_uniform + 1) * -(-count // 2)

    def normal(self, shape: Shape = ()) -> Array:
        size = math.prod(shape)
        words = self.words(self._words_for_normals(size)).reshape(-1, -(-size // 2))
        return np.concatenate(normal_pair_from(words, self.dtype))[:size].reshape(shape)

    def integers(self, span: Any, shape: Shape = ()) -> Array:
        """Return draws from 0 up to `span`, which is left out and is under 2**31."""
        # Two words, so that no value is favoured by more than a part in 2**33.
        upper, lower = self.words(2 * math.prod(shape)).reshape(2, *shape).astype(INT64)
        span = compiler.as_tracer(span).astype(INT64)
        return (upper * span + (lower * span >> 32)) >> 32

    def stacking_loop(
        self, trips: int, body: Callable[["Stream", Array, Tree], tuple[Tree, Tree]], initial: Tree
    ) -> tuple[Tree, Tree]:
        """Run `stacking_loop`, with a stream for the body that has new numbers on each trip."""

        def step(trip: Array, carry: tuple[Array, Tree]) -> tuple[Tree, Tree]:
            inner = self._from_slot(carry[0])
            result, output = body(inner, trip, carry[1])
            return (inner._slot, result), output

        count = compiler.literal(trips, INT32)
        start = self._with_slot(initial)
        (self._slot, result), outputs = compiler.stacking_loop(count, step, start)
        return result, outputs

    def mapping_loop(self, trips: int, body: Callable[["Stream", Array], Tree]) -> Tree:
        """Return the stacked outputs of trips that share nothing, and so may run side by side."""
        first, stride = self.next_slot, build.constant(0, UINT32, literal=False)

        def step(trip: Array, _: None) -> tuple[None, Tree]:
            start = first + trip.astype(UINT32) * Tracer(stride)
            output = body(inner := self._from_slot(start), trip)
            # Only the traced body shows how many slots each trip needs.
            used = _distance(as_node(start), as_node(inner.next_slot))
            stride.value = np.array(_SLOTS // 2 // trips if used is None else used, UINT32)
            return None, output

        _, outputs = compiler.stacking_loop(compiler.literal(trips, INT32), step, None)
        self._slot = self._slot + trips * int(stride.value)
        return outputs

    def masked_loop(
        self,
        condition: Callable[[Tree], Array],
        body: Callable[["Stream", Tree], Tree],
        initial: Tree,
    ) -> Tree:
        """Run `masked_loop`, with a stream for the body that has new numbers on each trip."""

        def step(carry: tuple[Array, Tree]) -> Tree:
            inner = self._from_slot(carry[0])
            result = body(inner, carry[1])
            return inner._slot, result

        start = self._with_slot(initial)
        self._slot, result = compiler.masked_loop(lambda carry: condition(carry[1]), step, start)
        return result

    def _with_slot(self, carry: Tree) -> tuple[Array, Tree]:
        return Tracer(as_node(self._slot, UINT32)), carry

    def _from_slot(self, slot: Array | int) -> "Stream":
        other = copy.copy(self)
        other.skip_to(slot)
        other._loop = open_loop()
        return other


# The first digits of pi. A seeded stream's counter holds its seed, so any key would do.
_FIXED_KEY = round_keys(np.array([0x243F6A88, 0x85A308D3], UINT32))
_WORDS_IN_A_BLOCK = 4


class SeededStream(Stream):
    """This stream belongs to two random words, and so needs neither a run's key nor a lane.

    Its steps have 32 bits. Streams split as in Claessen and Palka (2013), "Splittable pseudorandom
    number generators using cryptographic hashing".
    """

    def __init__(self, seed: Sequence[Array], step: Any, dtype: np.dtype, slot: int = 0) -> None:
        key: Any = [compiler.literal(word, UINT32) for word in _FIXED_KEY]
        super().__init__(key, seed[0], step, dtype, slot)
        self._upper = seed[1]

    def _upper_bits(self) -> Array:
        return self._upper

    def block(self) -> Array:
        """Return the words of the next slot. The first two can seed another stream."""
        return self.words(_WORDS_IN_A_BLOCK)


def seed_from(scores: Array) -> list[Array]:
    """Return the two words of a seed, which are a hash of three normal scores.

    The last bits of a float64 are left out, since back ends round them differently.
    """
    words = np.floor(scores * 2.0**24).astype(INT64).astype(UINT32)
    return [
        words[0] + words[2] * np.uint32(MULTIPLIERS[0]),
        words[1] + words[2] * np.uint32(MULTIPLIERS[1]),
    ]


def _distance(start: Node, end: Node) -> int | None:
    """Return how far the slot has moved, or None if that is known only as the kernel runs."""
    distance = 0
    while end is not start:
        if end.op != "add" or not end.inputs[1].is_literal:
            return None
        end, distance = end.inputs[0], distance + int(end.inputs[1].value)
    return distance


# No draw goes further: the radius comes from a uniform of at least 2**-65.
LARGEST_NORMAL = 9.5
_SLOTS = 2**32


def normal_rows(stream: Stream, rows: int, shape: Shape) -> Callable[[Array], Array]:
    """Return a function that computes a row of normal draws from its number, and stores none.

    It can be read inside any loop. The stream goes on after it.
    """
    first, each = stream._slot, -(-stream._words_for_normals(math.prod(shape)) // _WORDS_IN_A_BLOCK)
    if rows * each >= _SLOTS // 2:
        raise ValueError("one sample would need too many random numbers; take fewer steps")
    stream._slot = first + rows * each
    return lambda row: stream._from_slot(row.astype(UINT32) * each + first).normal(shape)


def derived_seed(seed: int, *labels: int) -> int:
    """Return a seed that shares no numbers with this one, nor with those of other labels."""
    # A purpose's key has one label, so the first here keeps these apart from all of those.
    sequence = np.random.SeedSequence(seed, spawn_key=(len(labels), *labels))
    return int(sequence.generate_state(1, np.uint64)[0])


@contextmanager
def reseeded(context: RunContext, *labels: int) -> Iterator[None]:
    """In here the context draws the numbers of a derived seed."""
    seed, context.seed = context.seed, derived_seed(context.seed, *labels)
    try:
        yield
    finally:
        context.seed = seed
