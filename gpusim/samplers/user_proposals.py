"""Metropolis-Hastings and Gibbs kernels trace a user's own proposal or full conditionals.

These work in the user's own coordinates, and draw inside the kernel.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .. import compiler
from ..compiler import Array, Flag, TraceError, Tree
from ..dist.base import Distribution, KernelView
from ..dist.convert import as_distribution
from ..engine import checks
from .composition import Block, Cycle, Mixture
from .kernel import Kernel, Point, Target, Transition, Tuning, accept_or_reject
from .random import Random
from .space import Space


def checked_function(name: str, function: Any) -> Callable[..., Any]:
    if not callable(function) or hasattr(function, "rvs"):
        raise TypeError(f"{name} must be a function of the current values, not {function!r}")
    return function


def trace_user_code(
    name: str, function: Callable[[Any, Random], Tree], values: Any, random: Random
) -> Tree:
    """Trace `function(values, random)` over all its branches. It must `adapt` the user's code."""

    def on_copies(source: Random) -> Tree:
        return function(compiler.map_leaves(lambda leaf: leaf.copy(), values), source)

    def over(source: Random) -> Tree:
        return compiler.captured(lambda: source._in_branches(on_copies))

    constants = compiler.watching_constants()
    try:
        trial, result = over(random._copy()), over(random)
    except Exception as error:
        if not isinstance(error, TraceError) and "traced" not in compiler.why_tracing_failed(error):
            raise
        raise TypeError(
            f"{name} must be traceable, with gs.dist for its distributions: "
            f"{compiler.why_tracing_failed(error)}"
        ) from error
    if constants(trial) != constants(result):
        raise ValueError(
            f"{name} draws its own random numbers, which a kernel would do only once; return a "
            "distribution, or draw from the `random` that a move is given"
        )
    return result


class UserDistribution:
    """A user gives a distribution for the coordinates of a space, or one for each name."""

    def __init__(self, name: str, returned: Any, space: Space) -> None:
        self._name, self._space = name, space
        if isinstance(returned, Mapping) and space.is_named and set(returned) == set(space.shapes):
            parts = [(returned[key], at) for key, at in space.slices.items()]
        else:
            parts = [(returned, slice(0, space.size))]
        self._parts = [(self._checked(each, at), at) for each, at in parts]

    def _checked(self, returned: Any, at: slice) -> Distribution:
        law = as_distribution(f"what {self._name} gives", returned)
        labels, bounds = self._space.labels[at], self._space.bounds
        is_discrete = KernelView(law).discrete_parts.ravel()
        if len(is_discrete) != len(labels):
            raise ValueError(
                f"{self._name} gives a distribution of shape {law.shape} for {len(labels)} "
                "coordinates; give it parameters for each, or choose coordinates with .on(...)"
            )
        if (wrong := bounds.is_discrete[at] & ~is_discrete).any():
            raise ValueError(
                f"{self._name} is continuous, but {labels[wrong.argmax()]} is discrete"
            )
        if (wrong := bounds.is_transformed[at] & is_discrete).any():
            raise ValueError(
                f"{self._name} draws whole numbers for the bounded {labels[wrong.argmax()]}; say "
                "that it is discrete, with mcmc's discrete="
            )
        return law

    def draw(self, random: Random) -> Array:
        draws = [random.draw(each).ravel() for each, _ in self._parts]
        return np.concatenate(draws).astype(random._stream.dtype)

    def logpdf(self, flat: Array) -> Array:
        with compiler.in_formula():
            logs = [
                KernelView(each).joint_logpdf(flat[at].reshape(each.shape))
                for each, at in self._parts
            ]
            return sum(logs[1:], logs[0]).astype(flat.dtype)


def position_of(values: Array, current: Point, target: Target) -> tuple[Array, Flag]:
    """Return where some values of the user's lie, and whether they are within bounds.

    If not, it is the current position, so that `logp` is never called outside them.
    """
    bounds = target._space.bounds
    is_inside = bounds.contains(values).all()
    return np.where(is_inside, bounds.unconstrain(values), current.position), is_inside


class MetropolisHastings(Kernel):
    """This takes any proposal, continuous or discrete: Hastings (1970), Biometrika 57.

    The function gets all the unknowns as `logp` does, and proposes those that the kernel is on.

    Args:
        proposal: A function from the current values to the `gs.dist` distribution of the proposed
            ones, or to a dict of distributions by name. The correction is worked out from that.
        move: In its place, a function of `(x, random)` that returns the proposed values `y`, and
            `log q(x | y) - log q(y | x)`, which is 0 for a symmetric move.
    """

    name = "metropolis_hastings"

    def __init__(
        self, proposal: Callable[..., Any] | None = None, *, move: Callable[..., Any] | None = None
    ) -> None:
        if (proposal is None) == (move is None):
            raise TypeError("MetropolisHastings takes either proposal or move")
        self._role = "proposal" if move is None else "move"
        self._function = checked_function(self._role, proposal if move is None else move)

    def step(self, point: Point, target: Target, random: Random, tuning: Tuning) -> Transition:
        space, dtype = target._space, point.position.dtype
        old, old_jacobian = space.bounds.constrain(point.position)

        def forth(x: Any, inner: Random) -> tuple[Array, Array]:
            if self._role == "proposal":
                law = UserDistribution("proposal", compiler.adapt(self._function)(x), space)
                new = law.draw(inner)
                return new, -law.logpdf(new)
            outcome = compiler.adapt(self._function)(x, inner)
            is_pair = isinstance(outcome, tuple) and len(outcome) == 2
            if not is_pair or compiler.as_tracer(outcome[1]).size != 1:
                raise TypeError("move must return a pair: the proposed values, and one log ratio")
            moved = space.pack("move", outcome[0], dtype)
            return moved, compiler.as_tracer(outcome[1]).astype(dtype).sum()

        def back(y: Any, _: Random) -> Array:
            return UserDistribution("proposal", compiler.adapt(self._function)(y), space).logpdf(
                old
            )

        new, log_ratio = trace_user_code(self._role, forth, target.values(point), random)
        position, is_inside = position_of(new, point, target)
        proposal = target.at(position)
        if self._role == "proposal":
            backward = trace_user_code("proposal", back, target.values(proposal), random)
            log_ratio = log_ratio + backward
        # The proposal is a density of the user's values, so the target's Jacobians must cancel.
        log_ratio = log_ratio + old_jacobian - space.bounds.constrain(position)[1]
        is_nan = is_inside & np.isnan(log_ratio) & np.isfinite(proposal.log_density)
        is_broken = np.isnan(new).any() | (is_nan)
        inside_ratio = np.where(is_inside, log_ratio, -math.inf)
        outcome = accept_or_reject(point, proposal, random, inside_ratio)
        return outcome._replace(statistics={"nan_draws": is_broken})


class Independence(MetropolisHastings):
    """This proposes from one distribution, whatever the current values (Tierney, 1994).

    Its tails should be no lighter than the target's.

    Args:
        proposal: A distribution or a list of them, or a dict of distributions by name.
    """

    name = "independence"

    def __init__(self, proposal: Any) -> None:
        if isinstance(proposal, Mapping):
            law: Any = {k: as_distribution(f"proposal[{k!r}]", v) for k, v in proposal.items()}
        else:
            law = as_distribution("proposal", proposal)
        super().__init__(lambda _: law)


class _Conditional(Kernel):
    name = "gibbs"
    _reads_density = _follows_any_target = False

    def __init__(self, role: str, function: Callable[..., Any]) -> None:
        self._role, self._function = role, checked_function(role, function)

    def step(self, point: Point, target: Target, random: Random, tuning: Tuning) -> Transition:
        def draw(x: Any, inner: Random) -> Array:
            law = compiler.adapt(self._function)(x)
            return UserDistribution(self._role, law, target._space).draw(inner)

        new = trace_user_code(self._role, draw, target.values(point), random)
        position, is_inside = position_of(new, point, target)
        proposal = target.at(position)
        # Staying put after a draw that is not allowed is right for the truncated conditional.
        accepted = is_inside & np.isfinite(proposal.log_density)
        statistics = {"nan_draws": np.isnan(new).any()}
        chosen = compiler.choose(accepted, proposal, point)
        return Transition(chosen, accepted, proposal, statistics)


class Gibbs(Kernel):
    """This draws from full conditionals: Gelfand and Smith (1990), JASA 85.

    Args:
        conditionals: Functions from all the current values to a `gs.dist` distribution. A dict has
            one for each name or index, or tuple of them. A list has one for each coordinate.
        order: "fixed" takes each in turn. "random" takes one in each step, chosen at random.
    """

    name = "gibbs"
    _reads_density = _follows_any_target = False

    def __init__(self, conditionals: Any, *, order: str = "fixed") -> None:
        if isinstance(conditionals, Sequence):
            conditionals = dict(enumerate(conditionals))
        if not isinstance(conditionals, Mapping) or not conditionals:
            raise TypeError(
                "conditionals must be a dict from names to functions, or a list of functions; not "
                f"{conditionals!r}"
            )
        blocks = [
            Block(_Conditional(f"conditionals[{key!r}]", function), (key,))
            for key, function in conditionals.items()
        ]
        is_random = checks.choice("order", order, ("fixed", "random")) == "random"
        self._scan = Mixture(*blocks) if is_random else Cycle(*blocks)

    def step(self, point: Point, target: Target, random: Random, tuning: Tuning) -> Transition:
        outcome = self._scan.step(point, target, random, {})
        broken = [flag for name, flag in outcome.statistics.items() if name.endswith("nan_draws")]
        count = outcome.statistics["evaluations"]
        has_nan = np.any(np.stack(broken))
        return outcome._replace(statistics={"nan_draws": has_nan, "evaluations": count})

    def _moves(self, space: Space) -> np.ndarray:
        return self._scan._moves(space)
