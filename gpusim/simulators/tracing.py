"""A simulator is traced once. One graph gives its value, and another what a trial did."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import compiler
from ..compiler import BOOL, FLOAT64, INT32, INT64, Array, Effects, TracedFunction
from ..engine.lane_map import evaluate_on_host
from .generator import TracedGenerator
from .inputs import seed_as_words
from .plain import PlainSimulator
from .supplies import Place, ScorePool, ScoreSupply, WordSupply
from .tape import WINDOW_START, Tape

MOST_STEPS = "max_steps"
# Further loops are counted with earlier ones.
_MOST_LOOPS = 16


class TrialRecords(NamedTuple):
    """Each field has a row for each of some samples."""

    values: np.ndarray
    is_endless: np.ndarray
    # Of each loop whose length is random.
    trips: np.ndarray
    # The scores that each place in the code has taken.
    scores_taken: np.ndarray
    tape_length: np.ndarray
    window: np.ndarray


class SimulatorTrace:
    """`graph` has the limit on a loop's trips as a parameter, and `limited` as a constant."""

    def __init__(
        self,
        simulator: PlainSimulator,
        args: Sequence[Any],
        dtype: np.dtype,
        places: dict[Place, int],
        strategies: Any = compiler.STRATEGIES,
    ) -> None:
        source, function = (
            simulator.source,
            getattr(simulator.function, "py_func", simulator.function),
        )
        counts = np.zeros(len(source.capacities) or 1, INT64)
        notes = (np.zeros(1, BOOL), np.zeros(_MOST_LOOPS, INT64), counts)
        blanks = [compiler.literal(each, each.dtype) for each in notes]
        effects = Effects([*blanks, *Tape.blank()], self._on_trip)
        self._is_endless, self._trips = effects.arrays[:2]

        def of_one_point(point: Array, *args: Any) -> Any:
            effects.restart()
            scores_taken, *tape = effects.arrays[2:]
            with compiler.in_formula():
                compiler.fail_where(~np.all(source.is_sound(point)), None)
                seed = seed_as_words(source.seed_in(point))
            supply = WordSupply(seed, dtype, effects)
            if source.capacities:
                pool = ScorePool(source.scores_in(point), source.capacities, scores_taken, places)
                supply = ScoreSupply(seed, dtype, effects, pool)
            generator = TracedGenerator(supply, Tape(*tape), effects)
            return simulator.with_generator(compiler.adapt(function), point, args, generator)

        with effects.tracking():
            self.graph = TracedFunction.of(of_one_point, source.shape, args, strategies)
        limit = {MOST_STEPS: simulator.most_draws}
        self.limited = self.graph.given(**limit)
        parts = [self.graph.output, *effects.arrays[:-1], effects.arrays[-1][1:-1]]
        self._ends = np.cumsum([each.size for each in parts])[:-1]
        joined = np.concatenate([each.astype(FLOAT64).ravel() for each in parts])
        self._recording = self.graph.with_output(joined).given(**limit)

    def _on_trip(self, loop: int, trip: Array, is_unbounded: bool) -> None:
        with compiler.in_formula():
            with compiler.ignoring_failures():
                self._trips[loop % _MOST_LOOPS] += 1
            if is_unbounded:
                is_over = trip >= compiler.parameter(MOST_STEPS, (), INT32)
                self._is_endless |= is_over
                compiler.fail_where(is_over, None)

    def records(self, points: np.ndarray, window_start: int = 0) -> TrialRecords:
        """Return what the samples at these points do, in float64."""
        recording = self._recording.given(**{WINDOW_START: window_start})
        rows = evaluate_on_host(recording, points.astype(float))
        values, is_endless, trips, taken, length, window = np.split(rows, self._ends, axis=1)
        values = values.reshape(len(points), *self.graph.result.shape)
        return TrialRecords(
            values, is_endless[:, 0] > 0, trips, taken, length[:, 0].astype(int), window
        )
