"""Each lane simulates a path of a chain, or a trial that runs until something happens.

A step is integer work, so every back end takes the same path.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..coded_warnings import CodedWarning
from ..compiler import INT32, INT64, Array, Flag, Tree, argument, as_tracer, choose, rows_at
from ..engine import checks
from ..engine.context import RunContext
from ..engine.fallback import falling_back
from ..engine.lane_map import SampleMap
from ..engine.layout import DrawBuffer
from ..engine.random import MAX_LANES, MAX_STEPS, Stream, StreamDomain, key_for
from ..engine.results.intervals import SkewedInterval, StudentInterval
from ..engine.stepper import MOST_STEPS_PER_LAUNCH, StepIndex, Stepper
from .chain import Chain, as_chain
from .matrices import Matrix, read_law, read_state, rows_of

_CERTAIN = 2**62


def ticket(stream: Stream) -> Array:
    """Return a uniform draw from the whole numbers below 2**62."""
    upper, lower = stream.words(2).astype(INT64)
    return (upper << 30) | (lower >> 2)


class RowSampler:
    """This inverts a row's distribution function, by bisection among the row's own entries."""

    def __init__(self, matrix: Matrix) -> None:
        firsts, rows = matrix.indptr[:-1], rows_of(matrix)
        shares = np.rint(matrix.data * _CERTAIN).astype(INT64)
        # What rounding leaves over goes to each row's largest entry, which it changes least.
        largest = np.flatnonzero(shares == np.maximum.reduceat(shares, firsts)[rows])
        largest = largest[np.searchsorted(largest, firsts)]
        shares[largest] += _CERTAIN - np.add.reduceat(shares, firsts)
        shares[firsts[1:]] -= _CERTAIN
        self._edges = argument(np.cumsum(shares))
        self._firsts = argument(matrix.indptr, INT32)
        self._columns = argument(matrix.indices, INT32)
        self._halvings = int(np.diff(matrix.indptr).max() - 1).bit_length()

    def after(self, state: Array, ticket: Array) -> Array:
        place, end = (rows_at(self._firsts, row, INT32) for row in (state, state + 1))
        for power in reversed(range(self._halvings)):
            probe = place + np.minimum(2**power - 1, end - 1 - place)
            place = np.where(rows_at(self._edges, probe, INT64) <= ticket, probe + 1, place)
        return rows_at(self._columns, place, INT32)


class LawSampler:
    def __init__(self, law: np.ndarray) -> None:
        self._row = RowSampler(sparse.csr_array(law[None]))

    def draw(self, stream: Stream) -> Array:
        return self._row.after(as_tracer(np.int32(0)), ticket(stream))


@falling_back
def simulate(
    chain: Any,
    steps: int,
    start: Any,
    *,
    paths: int = 1,
    thin: int = 1,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> np.ndarray:
    """Return independent paths, as int32 with shape `(paths, steps // thin + 1)`.

    Each begins with its start. After Ctrl-C they are shorter.

    Args:
        chain: A `Chain` or a transition matrix.
        steps: The steps in each path.
        start: A state, or a probability for each, from which every path draws its own.
        paths: The number of paths.
        thin: The steps from one stored state to the next. It must divide `steps`.
        seed, backend, dtype, progress: See `help(gpusim)`. `dtype` changes nothing.
    """
    context, chain = RunContext(seed, backend, dtype, progress), as_chain(chain)
    steps = checks.count("steps", steps, least=0, most=MAX_STEPS)
    paths = checks.count("paths", paths, most=MAX_LANES)
    thin = checks.count("thin", thin, most=MOST_STEPS_PER_LAUNCH)
    if steps % thin:
        raise ValueError(f"thin must divide steps, and {thin:,} does not divide {steps:,}")
    length = steps // thin + 1
    what, cure = f"{paths:,} paths of {length:,} states", "take fewer paths, or a larger thin"
    checks.fits_in_memory(what, paths * (length + 4) * INT32.itemsize, cure)
    starts, moves = LawSampler(read_law("start", start, len(chain))), RowSampler(chain._matrix)

    def step(state: Array, step_index: StepIndex, inputs: dict) -> tuple[Array, Array]:
        state = moves.after(
            state, ticket(Stream(inputs["key"], step_index.lane, step_index.step, context.dtype))
        )
        return state, state.reshape(1)

    parameters = {"key": key_for(context.seed, StreamDomain.FINAL)}
    stepper = Stepper("finite_chain", context, np.zeros((), INT32), parameters, step)
    records = DrawBuffer(1, paths, INT32)
    records.reserve(length)
    with context.running(paths * (steps + 1), "steps"):
        sample_map = SampleMap(context, lambda stream, _: starts.draw(stream))
        records.room(1)[:] = first = sample_map.take(range(paths), StreamDomain.WARMUP)
        records.keep(1)
        stepper.start(paths, first)
        done = stepper.advance(range(steps), parameters, records=records, thin=thin)
    context.warn_if_cut_short(done, steps, "steps")
    return records.whole()[:, 0].T


# A step of the engine makes up to this many moves, so a lane that has finished costs little.
_MOVES_PER_STEP = 64
_FIRST_BATCH, _LARGEST_BATCH, _MOST_BATCH_BYTES = 2**12, 2**17, 2**27
_FEWEST_EFFECTIVE = 20


class Trial(NamedTuple):
    is_done: Array
    moves: Array
    state: Tree


class Rules(NamedTuple):
    """Both functions give a state, and whether the trial ends there."""

    example: Tree
    begin: Callable[[Stream], tuple[Tree, Flag]]
    move: Callable[[Stream, Tree], tuple[Tree, Array]]


def run_trials(
    context: RunContext, name: str, rules: Rules, count: int, most_moves: int
) -> Iterator[Trial]:
    """Yield the ends of so many trials, a batch at a time, with the trials as the last axis.

    Short trials end first, so Ctrl-C drops the whole of the batch that it cuts.
    """

    def is_going(trial: Trial, inputs: dict) -> Array:
        return ~trial.is_done & (trial.moves < inputs["most_moves"])

    def step(trial: Trial, step_index: StepIndex, inputs: dict) -> tuple[Trial, None]:
        lane = step_index.lane + inputs["first_trial"]
        stream = Stream(inputs["key"], lane, step_index.step, context.dtype)
        state, is_done = rules.begin(stream)
        trial = choose(step_index.step == 0, Trial._make((is_done, 0, state)), trial)
        pause = (step_index.step + 1) * _MOVES_PER_STEP

        def move(inner: Stream, trial: Trial) -> Trial:
            state, is_done = rules.move(inner, trial.state)
            return Trial(is_done, trial.moves + 1, state)

        return stream.masked_loop(
            lambda t: is_going(t, inputs) & (t.moves < pause), move, trial
        ), None

    inputs = {"key": key_for(context.seed, StreamDomain.FINAL)}
    inputs |= {"first_trial": np.zeros((), INT64), "most_moves": np.array(most_moves, INT64)}
    example = Trial(np.zeros((), bool), np.zeros((), INT64), rules.example)
    stepper = Stepper(name, context, example, inputs, step)
    largest = max(1, min(count, _LARGEST_BATCH, _MOST_BATCH_BYTES // stepper.layout.bytes_per_lane))
    done = work = 0
    while lanes := min(count - done, max(done, _FIRST_BATCH), largest):
        stepper.start(lanes)
        steps, is_unfinished = range(1), True
        while is_unfinished:
            # The later batches are expected to last as long as this one has.
            context.monitor.expect(work + (count - done) * steps.stop)
            if stepper.advance(steps, inputs | {"first_trial": done}) < len(steps):
                if not done:
                    raise KeyboardInterrupt
                return
            flags = stepper.state.download(lambda trial: trial._replace(state=None))
            is_unfinished = bool(is_going(flags, inputs).any())
            steps = range(steps.stop, steps.stop + 1 + steps.stop // 4)
        yield stepper.state.download()
        done, work = done + lanes, work + lanes * steps.start


def cut_short_warning(cut: int, count: int, what: str, most_moves: int) -> CodedWarning:
    return CodedWarning(
        "trials_cut_short",
        f"{cut:,} of {count:,} {what} had not ended after max_steps={most_moves:,}, so nothing "
        "bounds the error; raise max_steps",
    )


def judge_residuals(
    squares: Any, cubes: Any, fourths: Any, count: int, lowest: float = -np.inf
) -> tuple[SkewedInterval, list[CodedWarning]]:
    """Return a mean's interval and warnings, from sums of powers of the residuals.

    A few long trials may hold most of the variance, which then has few degrees of freedom.
    Satterthwaite (1946), "An approximate distribution of estimates of variance components".
    """
    varies = (np.asarray(fourths) > 0) & (np.asarray(squares) > 0)
    effective = np.min(np.square(squares)[varies] / np.asarray(fourths)[varies], initial=count)
    skewness = np.where(varies, cubes, 0) / np.where(varies, squares, 1) ** 1.5
    student = StudentInterval(min(2 * effective, count - 1), lowest)
    interval = SkewedInterval(student, skewness.clip(-1, 1))
    if effective >= _FEWEST_EFFECTIVE:
        return interval, []
    text = (
        f"about {effective:.0f} of the {count:,} trials decide the variance, so the standard error "
        "cannot be trusted; take more"
    )
    return interval, [CodedWarning("dominated_variance", text)]


_FALSE_ALARMS = 1e-6


def read_recurrent_state(chain: Chain, value: Any) -> int:
    state = read_state("state", value, len(chain))
    if not chain.is_recurrent[state]:
        raise ValueError(
            f"state {state} is transient, so the chain may never come back to it; take a recurrent "
            f"one, such as {chain.is_recurrent.argmax()}"
        )
    return state


def warnings_beside_exact(
    value: Any, stderr: Any, interval: SkewedInterval, exact: Any
) -> list[CodedWarning]:
    """No sample shows the rare, long cycles that it lacks. A small chain's equations do."""
    low, high = interval.student.bounds(value, stderr, 1 - _FALSE_ALARMS / np.size(value))
    rounding = 1e-12 * abs(exact)
    if not (is_off := np.ravel((exact + rounding < low) | (exact - rounding > high))).any():
        return []
    simulated, wanted = (np.ravel(each)[is_off.argmax()] for each in (value, exact))
    text = (
        f"the trials give {simulated:.6g} where the exact equations give {wanted:.6g}, so they "
        "missed rare excursions that matter, and the error is too small; take far more of them"
    )
    return [CodedWarning("differs_from_exact", text)]
