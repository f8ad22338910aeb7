"""A tail's final samples are made again, for its derivatives and for a loss's contributions.

They are addressed by their indices, so they are the very ones that gave the estimate. A costly
model's values are recalled, and it is not called again.
"""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..compiler import Array, Shape
from ..dist.base import Distribution
from ..engine import checks
from ..engine.accumulators import Term, Weight
from ..engine.averaging import SamplingSchedule
from ..engine.block_tree import Observation, Summary
from ..engine.context import RunContext
from ..engine.random import Stream
from ..estimators.derivatives.batches import further_pass
from ..estimators.derivatives.family import Family, Payoff, Randomness
from ..estimators.derivatives.models import MovableModel, requests_of, settings_of
from ..estimators.derivatives.selection import check_can_move
from ..estimators.derivatives.settings import ModelWithArguments
from .limit_state import LimitState, Outcome, TailProblem


class FinalSamples(NamedTuple):
    draw: Callable[[Stream], Outcome]
    count: int  # type: ignore[assignment]
    # If they are weighted, a NaN whose weight has a smaller logarithm than this has no say.
    log_negligible: float | None = None

    def point_of(self, stream: Stream, outcome: Outcome) -> Array:
        """Return what fixes the sample, as `Randomness` has it."""
        return stream.sample_index if outcome.scores is None else outcome.scores


def averaged_again(
    problem: TailProblem,
    samples: FinalSamples,
    terms_of: Callable[[Stream, Outcome], Mapping[str, Array]],
    label: tuple,
    *,
    log_unit: float = 0.0,
    replicates: int = 1,
) -> Summary | None:
    """Return the moments of these terms in each replicate, or None after Ctrl-C.

    Each term is multiplied by its sample's weight, over `exp(log_unit)`.
    """

    def observe(stream: Stream) -> Observation:
        outcome = samples.draw(stream)
        log_weight = (
            np.zeros_like(outcome.value) if outcome.log_weight is None else outcome.log_weight
        )
        is_known = ~np.isnan(outcome.value)
        is_excused = log_weight < (
            -np.inf if samples.log_negligible is None else samples.log_negligible
        )
        weight, terms = Weight.from_log(log_weight - log_unit), {}
        for name, term in terms_of(stream, outcome).items():
            is_sound = is_known & np.isfinite(term)
            terms[name] = Term(np.where(is_sound, term, np.where(is_excused, 0, np.nan)), weight)
        return Observation(terms, np.False_)

    calls = problem.costly_calls
    schedule = SamplingSchedule(samples.count, replicates=replicates, pilots=problem.pilots)
    with contextlib.nullcontext() if calls is None else calls.recalling():
        return further_pass(problem.context, observe, schedule, "second pass", *label)


class DerivativeRequests(NamedTuple):
    """These are the derivatives that a call asks for, with the arguments that they may name."""

    paths: Mapping[Any, tuple[str, ...]]
    model: ModelWithArguments
    inputs: Any
    vectorized: Any

    @classmethod
    def of(
        cls, context: RunContext, derivatives: Any, f: Any, inputs: Any, args: Any, vectorized: Any
    ) -> "DerivativeRequests | None":
        """Return the checked requests, or None if there are none."""
        if not (paths := requests_of(context, derivatives)):
            return None
        if pairs := [each for each in paths.values() if each[1:]]:
            raise ValueError(
                f"derivatives: {pairs[0]} asks for a second derivative, which only expectation and "
                "path_expectation give"
            )
        model = ModelWithArguments(f, checks.further_arguments(args), has_point=inputs is not None)
        requests = cls(paths, model, inputs, vectorized)
        requests.shapes()
        return requests

    def shapes(self) -> dict[Any, Shape]:
        """Return the shape of each one's setting, or raise an error if it names none."""
        settings = settings_of(self.model, self.inputs)
        return {key: settings.named(paths[0]).which.shape for key, paths in self.paths.items()}

    def prepare(self, problem: LimitState) -> None:
        """Refuse a setting that cannot be moved, before any work is spent."""
        samples = FinalSamples(problem.plain, 0)
        family = self.family(problem, samples, lambda value: value)
        settings = [family.settings.named(paths[0]) for paths in self.paths.values()]
        check_can_move(family, settings, problem.is_costly)

    def family(
        self, problem: LimitState, samples: FinalSamples, of_value: Callable[[Array], Array]
    ) -> Family:
        """Return the family of a function of the problem's value, at the samples' own points."""
        randomness = Randomness.by_index()
        if samples.log_negligible is None:
            problem = problem.for_plain_draws()
        else:

            def of_stream(stream: Stream) -> tuple[Array, Array | None]:
                outcome = samples.draw(stream)
                return samples.point_of(stream, outcome), outcome.log_weight

            randomness = Randomness.by_scores(problem.dimension)._replace(of_stream=of_stream)
        movable = _MovableLimitState(problem, self, of_value)
        payoff, points = movable.payoff_of(problem.at_draw), problem.typical_points
        return Family(problem.context, movable, randomness, problem.source, payoff, points)


class _MovableLimitState:
    def __init__(
        self, problem: LimitState, requests: DerivativeRequests, of_value: Callable[[Array], Array]
    ) -> None:
        self._problem, self._of_value = problem, of_value
        plain = problem.for_plain_draws()
        self._model = MovableModel(
            problem.context,
            requests.model,
            requests.inputs,
            plain.source,
            plain.typical_points,
            requests.vectorized,
        )
        self.settings = self._model.settings

    def source_at(self, arguments: Mapping[str, Any]) -> Distribution:
        return self._model.source_at(arguments, self._problem.source)

    def payoff_of(self, value: Callable[[Array], Array]) -> Payoff:
        return lambda x: self._of_value(value(x))

    def payoff_at(self, model: ModelWithArguments) -> Payoff:
        return self.payoff_of(self._problem.with_model(self._model.compiled(model)).at_draw)
