"""Users describe their models, and the jumps between them, with these classes."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..chains.initialization import initial_points
from ..chains.posterior import Posterior
from ..compiler import Array
from ..engine import checks
from ..engine.context import RunContext
from ..engine.storage.identity import RecordsArguments
from ..samplers.kernel import Kernel, Point, Tuning
from ..samplers.selection import kernel_for
from ..samplers.space import Space, read_init

# The steps for which, by default, the chains keep to their first models and tune their kernels.
TUNING_STEPS = 500


@dataclass(frozen=True, eq=False)
class Model(RecordsArguments):
    """This is a model, given as `gs.mcmc` takes one, with its prior probability.

    Args:
        logp: The log of the prior density times the likelihood, **with every constant** that is not
            the same in all the models. An improper prior gives a meaningless answer.
        init: Where the model's chains start. A model with no unknowns has `[]` or `{}`.
        weight: The model's prior probability, in proportion to the others'.
        method: The sampler within this model, in place of the one given to `sample`.
        bounds, discrete, args, vectorized: As for `gs.mcmc`.
    """

    logp: Callable[..., Any]
    init: Any
    _: KW_ONLY
    weight: float = 1.0
    method: str | Kernel | None = None
    bounds: Any = None
    discrete: Any = False
    args: Sequence[Any] = ()
    vectorized: bool = False


class TracedModel:
    """This is a traced model. Its `posterior` and `kernel` are None if it has no unknowns."""

    def __init__(self, context: RunContext, name: Hashable, model: Model, method: Any) -> None:
        self.name, self.log_weight = name, math.log(checks.positive("weight", model.weight))
        checks.function("logp", model.logp)
        self.posterior: Posterior | None = None
        self.kernel: Kernel | None = None
        self._context = context
        if _is_empty(model.init):
            self.space = Space.of({} if isinstance(model.init, Mapping) else (0,))
            self.starts = np.empty((1, 0), context.dtype)
            self.log_constant = self.log_weight + self._constant(model)
            return
        self.space, values, _ = read_init(model.init, None, model.bounds, model.discrete)
        self.starts = self.space.bounds.unconstrain(values).astype(context.dtype)
        vectorized = checks.flag("vectorized", model.vectorized)
        posterior = Posterior(context, self.space, model.logp, self.starts, model.args, vectorized)
        method = method if model.method is None else model.method
        # Whether HMC suits a density shows only in warm-up, too late for a kernel of many models.
        has_gradient = (lambda: False) if method == "auto" else posterior.has_gradient
        is_cheap = context.planned_route != "python"
        self.kernel = kernel_for(method, self.space, TUNING_STEPS, has_gradient, is_cheap)
        # What the log-densities in a kernel lack.
        self.posterior, self.log_constant = posterior, self.log_weight + posterior.offset
        posterior.checked_starts(self.starts, with_gradient=False)

    def _constant(self, model: Model) -> float:
        nothing = self.space.unpack(self.starts if model.vectorized else self.starts[0])
        value = np.asarray(model.logp(nothing, *model.args), float)
        if value.size != 1 or not np.isfinite(value):
            raise ValueError(f"logp must return one finite number, and returns {value}")
        return value.item()

    def begin(self, chains: int) -> tuple[Tuning, Point]:
        """Return the first tuning, and the points of so many chains, which are the last axis."""
        if self.posterior is None or self.kernel is None:
            return {}, Point(np.empty((0, chains), self._context.dtype), np.zeros(chains))
        kernel, starts = self.kernel, self.starts
        starts = starts if len(starts) == 1 else starts[np.arange(chains) % len(starts)]
        is_traced = self._context.route == "traced"
        return initial_points(self.posterior, kernel, starts, chains, is_traced)

    def at(self, position: Array) -> Point:
        if self.posterior is None:
            return Point(position, np.zeros((), position.dtype))
        return self.posterior.target.at(position)


def padded_size(models: Sequence[TracedModel]) -> int:
    """Return the length to which every model's vector is padded."""
    return max(1, *(each.space.size for each in models))


def _is_empty(init: Any) -> bool:
    if isinstance(init, np.ndarray):
        return not init.size
    return isinstance(init, Mapping | list | tuple) and not init


def read_models(context: RunContext, models: Any, method: Any) -> list[TracedModel]:
    named = dict(enumerate(models)) if isinstance(models, list | tuple) else models
    if not isinstance(named, Mapping) or not all(isinstance(m, Model) for m in named.values()):
        raise TypeError(
            "models must be a dict or a list of gs.reversible_jump.Model(logp, init), not "
            f"{models!r}"
        )
    if len(named) < 2:
        raise ValueError("models must hold two or more; for one, use gs.mcmc")
    traced = []
    for name, model in named.items():
        try:
            traced.append(TracedModel(context, name, model, method))
        except Exception as error:
            error.add_note(f"This is in model {name!r}.")
            raise
    return traced


@dataclass(frozen=True, eq=False)
class Jump(RecordsArguments):
    """A jump is a pair of maps between two models, each the inverse of the other.

    Green (1995), "Reversible jump Markov chain Monte Carlo computation and Bayesian model
    determination". The unknowns `x` and `y` are in the forms that the models' `logp` take. `x` and
    the draws `u` must hold as many continuous numbers as `y` and the draws `v`.

    Args:
        source, target: The names of the models, or their places in a list.
        forward: From `(x, u)` to `(y, v)`. Where there is no `u` it takes just `x`, and where there
            is no `v` it returns just `y`.
        backward: From `(y, v)` to `(x, u)`, likewise.
        auxiliary: The distribution of `u`, a list or dict of independent ones, or a function from
            `x` to any of those.
        back_auxiliary: The same for `v`, with `y`.
        log_jacobian: A function of the arguments of `forward`: the log of the size of the
            determinant of its Jacobian. It is needed only if `forward` cannot be traced.
    """

    source: Hashable
    target: Hashable
    forward: Callable[..., Any]
    backward: Callable[..., Any]
    _: KW_ONLY
    auxiliary: Any = None
    back_auxiliary: Any = None
    log_jacobian: Callable[..., Any] | None = None


@dataclass(frozen=True, eq=False)
class BirthAndDeath(RecordsArguments):
    """These jumps go along nested models. A birth draws the new unknowns, and a death drops them.

    The others keep their values. An array grows at the end of its first axis. With named values,
    any of them may grow, and new names may appear.

    Args:
        proposal: The distribution of each new number, or of all of them together; a dict of those
            by name; or a function from the smaller model's unknowns to any of these.
        models: The names of the models, from the smallest up. By default all, in their order.
    """

    proposal: Any
    _: KW_ONLY
    models: Sequence[Hashable] | None = None
