"""Independent trials that each run until something happens, one to a lane."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..engine.intervals import SkewedInterval, StudentInterval
from ..engine.job import Job
from ..engine.stepper import Stepper, Tick
from ..engine.streams import Purpose, Stream, key_for
from ..samplers.kernel import choose
from ..trace.graph import INT64
from ..trace.tracer import Array
from ..trace.tree import Tree

# A step of the engine makes up to this many moves, so a lane that has finished costs little.
_MOVES_PER_STEP = 64
_FIRST_WAVE, _LARGEST_WAVE, _MOST_WAVE_BYTES = 2**12, 2**17, 2**27
_FEWEST_TELLING = 20


class Trial(NamedTuple):
    is_done: Array
    moves: Array
    state: Tree


class Rules(NamedTuple):
    """Both functions give a state, and whether the trial ends there."""

    example: Tree
    begin: Callable[[Stream], tuple[Tree, Array]]
    move: Callable[[Stream, Tree], tuple[Tree, Array]]


def waves(job: Job, name: str, rules: Rules, count: int, most_moves: int) -> Iterator[Trial]:
    """The ends of so many trials, a wave at a time, with the trials as each array's last axis.

    Short trials end first, so Ctrl-C drops the whole of the wave that it cuts.
    """

    def is_going(trial: Trial, given: dict) -> Array:
        return ~trial.is_done & (trial.moves < given["most_moves"])

    def step(trial: Trial, tick: Tick, given: dict) -> tuple[Trial, None]:
        stream = Stream(given["key"], tick.lane + given["first_trial"], tick.step, job.dtype)
        state, is_done = rules.begin(stream)
        trial = choose(tick.step == 0, Trial(is_done, 0, state), trial)
        pause = (tick.step + 1) * _MOVES_PER_STEP

        def move(inner: Stream, trial: Trial) -> Trial:
            state, is_done = rules.move(inner, trial.state)
            return Trial(is_done, trial.moves + 1, state)

        return stream.masked_loop(
            lambda t: is_going(t, given) & (t.moves < pause), move, trial
        ), None

    given = {
        "key": key_for(job.seed, Purpose.FINAL),
        "first_trial": np.zeros((), INT64),
        "most_moves": np.array(most_moves, INT64),
    }
    example = Trial(np.zeros((), bool), np.zeros((), INT64), rules.example)
    stepper = Stepper(name, job, example, given, step)
    largest = max(1, min(count, _LARGEST_WAVE, _MOST_WAVE_BYTES // stepper.layout.bytes_per_lane))
    done = work = 0
    while lanes := min(count - done, max(done, _FIRST_WAVE), largest):
        stepper.start(lanes)
        steps, is_unfinished = range(1), True
        while is_unfinished:
            # The later waves are expected to last as long as this one has.
            job.expect(work + (count - done) * steps.stop)
            if stepper.advance(steps, given | {"first_trial": done}) < len(steps):
                if not done:
                    raise KeyboardInterrupt
                return
            flags = stepper.state.download(lambda trial: trial._replace(state=None))
            is_unfinished = is_going(flags, given).any()
            steps = range(steps.stop, steps.stop + 1 + steps.stop // 4)
        yield stepper.state.download()
        done, work = done + lanes, work + lanes * steps.start


def cut_short_warning(cut: int, count: int, what: str, most_moves: int) -> str:
    return (
        f"{cut:,} of {count:,} {what} had not ended after max_steps={most_moves:,}, so nothing "
        "bounds the error; raise max_steps"
    )


def judge_residuals(
    squares: Any, cubes: Any, fourths: Any, count: int, lowest: float = -np.inf
) -> tuple[SkewedInterval, list[str]]:
    """The interval for a mean, and any doubt, from sums of powers of the residuals.

    A few long trials may hold most of the variance, which then has few degrees of freedom.
    Satterthwaite (1946), "An approximate distribution of estimates of variance components".
    """
    varies = (np.asarray(fourths) > 0) & (np.asarray(squares) > 0)
    telling = np.min(np.square(squares)[varies] / np.asarray(fourths)[varies], initial=count)
    skewness = np.where(varies, cubes, 0) / np.where(varies, squares, 1) ** 1.5
    student = StudentInterval(min(2 * telling, count - 1), lowest)
    interval = SkewedInterval(student, skewness.clip(-1, 1))
    if telling >= _FEWEST_TELLING:
        return interval, []
    return interval, [
        f"about {telling:.0f} of the {count:,} trials decide the variance, so the standard error "
        "cannot be trusted; take more"
    ]
