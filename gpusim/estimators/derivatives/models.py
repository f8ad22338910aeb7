"""A call's inputs and its function are made again, at other settings."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...compiler import FLOAT64
from ...dist.base import Distribution
from ...dist.convert import with_new_members
from ...engine.context import RunContext
from ...engine.lane_map import evaluate_on_host
from ...engine.model import CompiledModel
from ...engine.unpacking import named_shapes
from ...simulators.inputs import SeededInputs
from ..driver import Integrand, model_of_draws
from .family import Payoff, payoff_of
from .settings import ModelWithArguments, Settings, checked_requests


def requests_of(context: RunContext, derivatives: Any) -> dict[Any, tuple[str, ...]]:
    """Return the derivatives that a call asks for. Any put the whole call in float64.

    Their slopes come from small differences, which float32 would round away.
    """
    requests = {} if derivatives is None else checked_requests(derivatives)
    if requests:
        context.dtype = FLOAT64
    return requests


def settings_of(model: ModelWithArguments, inputs: Any) -> Settings:
    """Return a call's settings. Inputs that a job has named go by those names."""
    names = named_shapes(model.function)
    return Settings(inputs=dict(zip(names, inputs, strict=True)) if names else inputs, args=model)


class MovableModel:
    """This is a function of random inputs. `points` are typical draws of their `source`."""

    def __init__(
        self,
        context: RunContext,
        model: ModelWithArguments,
        inputs: Any,
        source: Distribution,
        points: np.ndarray,
        vectorized: Any,
    ) -> None:
        self.settings = settings_of(model, inputs)
        self._context, self._inputs, self._source = context, inputs, source
        self._points, self._vectorized = points, vectorized

    def source_at(
        self, arguments: Mapping[str, Any], like: Distribution | None = None
    ) -> Distribution:
        """A simulator's source has the scores of the one that it is to be `like`."""
        source, new = like or self._source, arguments["inputs"]
        new = list(new.values()) if isinstance(new, dict) else new
        if not isinstance(source, SeededInputs):
            return with_new_members(source, self._inputs, new)
        assert source.inputs is not None
        inputs = with_new_members(source.inputs, self._inputs, new)
        return SeededInputs(inputs, source.max_steps, source.capacities)

    def compiled(self, model: ModelWithArguments) -> CompiledModel:
        context = self._context.aside()
        compiled = model_of_draws(
            context, "f", model.function, self._source, self._points, model.args, self._vectorized
        )
        self._context.took_route(context.route)
        return compiled

    def payoff_at(self, model: ModelWithArguments) -> Payoff:
        return payoff_of(Integrand(self.compiled(model), self._points, may_shift=False))


def typical_value(payoff: Payoff, points: np.ndarray) -> np.ndarray:
    """Return the mean of the payoff's finite values at these draws."""
    values = np.ma.masked_invalid(evaluate_on_host(payoff, points))
    return np.ma.filled(values.mean(axis=0), 0.0) + np.zeros(values.shape[1:])
