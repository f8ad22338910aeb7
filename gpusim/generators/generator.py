"""Every generator gives streams from chosen or random starts, which are read in pieces."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..compiler import FLOAT64, INT64, UINT32, Array, routine, rows_at
from ..engine import checks
from ..engine.context import RunContext
from ..engine.fallback import falling_back
from ..engine.layout import DrawBuffer
from ..engine.random import Stream, StreamDomain, derived_seed, key_for
from ..engine.stepper import StepIndex, Stepper
from .arithmetic import WORD, whole

_VALUES_PER_PIECE = 2**20
_BELOW_ONE = 1 - 2.0**-53


class Reader(NamedTuple):
    """This reads some streams of a generator, and knows how far they have got."""

    # The next values as uint64, with a column for each stream. Ctrl-C leaves fewer rows.
    take: Callable[[int], np.ndarray]
    # The work that the context is told of, for each value.
    work: float


class Generator(abc.ABC):
    """This is the base of the generators here.

    One holds no state, so each call begins at its start.

    Attributes:
        modulus: Its integers are from 0 to one less than this.
    """

    modulus: int
    _parameter_names: ClassVar[tuple[str, ...]] = ()

    @property
    @abc.abstractmethod
    def _limits(self) -> list[int]:
        """Return each number in a start lies below its limit."""

    def _drawn_start(self, rng: np.random.Generator) -> np.ndarray:
        """Return a random start that avoids any that is known to be bad."""
        return np.array([rng.integers(limit, dtype=np.uint64) for limit in self._limits], np.uint64)

    @abc.abstractmethod
    def _open(self, context: RunContext, starts: np.ndarray) -> Reader:
        """`starts` is of uint64, with a column for each stream."""

    def _drawn_starts(self, seed: int, streams: int) -> np.ndarray:
        checks.fits_in_memory(f"{streams:,} streams", 32 * streams * len(self._limits), "use fewer")
        rng = np.random.default_rng(derived_seed(seed, 0))
        return np.transpose([self._drawn_start(rng) for _ in range(streams)])

    @falling_back
    def integers(
        self,
        n: int,
        *,
        start: Any = None,
        streams: int | None = None,
        seed: int | None = None,
        backend: str | None = None,
        dtype: Any = "float64",
        progress: bool | None = None,
    ) -> np.ndarray:
        """Return the `n` values that follow a start, as uint64.

        They are the same on every back end.

        Args:
            n: How many values each stream gives.
            start: The state to begin from, as the class describes it; with `streams`, a list of
                one for each. With none, starts are drawn at random from `seed`.
            streams: How many to run side by side, as the rows of the result.
            seed, backend, dtype, progress: See `help(gpusim)`. `dtype` changes nothing.
        """
        context, n = RunContext(seed, backend, dtype, progress), checks.count("n", n, least=0)
        count = 1 if streams is None else checks.count("streams", streams)
        checks.fits_in_memory(f"{count * n:,} values", 16 * count * n, "ask for fewer")
        if start is None:
            starts = self._drawn_starts(context.seed, count)
        elif seed is not None:
            raise ValueError("give start or seed, not both: the seed only chooses a start")
        else:
            starts = self._given_starts([start] if streams is None else start, count)
        values, done = np.empty((count, n), np.uint64), 0
        reader = self._open(context, starts)
        with context.running(round(count * n * reader.work), "steps"):
            for piece in pieces(context, reader, n, count):
                values[:, done : done + len(piece)] = piece.T
                done += len(piece)
        context.warn_if_cut_short(done, n, "values")
        return values[0, :done] if streams is None else values[:, :done]

    def uniforms(
        self,
        n: int,
        *,
        start: Any = None,
        streams: int | None = None,
        seed: int | None = None,
        backend: str | None = None,
        dtype: Any = "float64",
        progress: bool | None = None,
    ) -> np.ndarray:
        """Return `integers` over the modulus, which are at least 0, below 1, and of `dtype`."""
        options: dict[str, Any] = {"seed": seed, "backend": backend, "progress": progress}
        integers = self.integers(n, start=start, streams=streams, dtype=dtype, **options)
        uniforms = as_uniforms(integers, self.modulus).astype(dtype, copy=False)
        # Rounding to float32 may reach 1.
        return np.minimum(uniforms, 1 - np.finfo(uniforms.dtype).epsneg, out=uniforms)

    def _given_starts(self, starts: Any, count: int) -> np.ndarray:
        if not hasattr(starts, "__len__") or len(starts) != count:
            raise ValueError(f"with streams={count:,}, start must list a start for each of them")
        limits, columns = self._limits, []
        for start in starts:
            numbers = _flattened(start)
            if len(numbers) != len(limits):
                raise ValueError(
                    f"a start of {self!r} holds {len(limits)} number{'s' * (len(limits) > 1)}, "
                    f"not {len(numbers)}; for several starts, give streams too"
                )
            pairs = zip(numbers, limits, strict=True)
            columns.append([whole("start", number, 0, limit - 1) for number, limit in pairs])
        return np.array(columns, np.uint64).T

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._parameter_names)
        return f"{type(self).__name__}({listed})"


class Recurrence(Generator):
    """This generator runs in a kernel, with a stream in each lane."""

    # How many values a step gives.
    _block = 1

    @abc.abstractmethod
    def _step(self, state: Array) -> tuple[Array, Array]:
        """Return the vector of int64 that follows this one, and the values on the way."""

    def _open(self, context: RunContext, starts: np.ndarray) -> Reader:
        return stepped(context, starts, lambda state, _: self._step(state), self._block)


def stepped(
    context: RunContext,
    starts: np.ndarray,
    step: Callable[[Array, StepIndex], tuple[Array, Array]],
    block: int,
) -> Reader:
    states, streams = starts.view(INT64), starts.shape[1]
    stepper = Stepper(
        "generator", context, states[:, 0], {}, lambda state, step_index, _: step(state, step_index)
    )
    stepper.start(streams, states)
    spare, taken = np.empty((0, streams), INT64), 0

    def take(count: int) -> np.ndarray:
        nonlocal spare, taken
        steps = range(taken, taken + max(-(-(count - len(spare)) // block), 0))
        records = DrawBuffer(block, streams, INT64)
        records.reserve(len(steps))
        done = stepper.advance(steps, {}, records=records)
        values = np.concatenate([spare, records.whole().reshape(-1, streams)])
        spare, taken = values[count:], taken + done
        return values[:count].view(np.uint64)

    return Reader(take, 1 / block)


def pieces(
    context: RunContext, reader: Reader, n: int, streams: int, unit: int = 1
) -> Iterator[np.ndarray]:
    """Yield the first `n` values, in whole units. Ctrl-C cuts them short."""
    size = unit * max(1, _VALUES_PER_PIECE // (unit * streams))
    for done in range(0, n, size):
        piece = reader.take(min(size, n - done))
        if len(piece) >= unit:
            yield piece[: len(piece) // unit * unit]
        if context.interrupted:
            return


def as_uniforms(values: np.ndarray, modulus: int) -> np.ndarray:
    if modulus == WORD:
        return (values >> 11) * 2.0**-53
    return np.minimum(values.view(INT64) / float(modulus), _BELOW_ONE)


def _flattened(start: Any) -> list[Any]:
    """NumPy would turn a list with an integer past 2**63 into floats, so it is not used."""
    if isinstance(start, np.ndarray):
        return start.ravel().tolist()
    if isinstance(start, list | tuple | range):
        return [number for part in start for number in _flattened(part)]
    return [start]


# Two slots of a step.
_BLOCK = 8
_NEIGHBOURING_SEEDS = 1024


class EngineStreams(Generator):
    """This is gpusim's own Philox4x32-10, with neighbouring addresses side by side.

    With `across="steps"` a stream runs along one lane, taking eight words from each step. With
    "lanes" it takes the first word of one step from lanes 0, 1, 2 and so on. With "seeds" it takes
    that word of one lane under each of 1,024 consecutive seeds, and then moves on a step.

    A start is a pair: the seed, and the number of the lane, or for "lanes" of the step. Streams
    that run together share their seed. From a `seed`, they have that very seed, and are numbered
    from 0.
    """

    modulus = 2**32
    _parameter_names = ("across",)

    def __init__(self, across: str = "steps") -> None:
        self.across = checks.choice("across", across, ("steps", "lanes", "seeds"))

    @property
    def _limits(self) -> list[int]:
        return [2**64, 2**48]

    def _drawn_starts(self, seed: int, streams: int) -> np.ndarray:
        if seed >= 2**64:
            raise ValueError(f"EngineStreams takes a seed below 2**64, not {seed}")
        return np.array([[seed] * streams, range(streams)], np.uint64)

    def _open(self, context: RunContext, starts: np.ndarray) -> Reader:
        if (starts[0] != starts[0, 0]).any():
            raise ValueError("the starts of EngineStreams must share one seed")
        seed, count = int(starts[0, 0]), _NEIGHBOURING_SEEDS if self.across == "seeds" else 1
        words = np.array([key_for(seed + n, StreamDomain.FINAL) for n in range(count)])
        keys = routine.argument(words)

        block = _BLOCK if self.across == "steps" else 1

        def step(state: Array, step_index: StepIndex) -> tuple[Array, Array]:
            key = rows_at(keys, step_index.step % count, UINT32)
            lane, moment = state[0], step_index.step // count
            if self.across == "lanes":
                lane, moment = moment, lane
            return state, Stream(key, lane, moment, FLOAT64).words(block).astype(INT64)

        return stepped(context, starts[1:], step, block)
