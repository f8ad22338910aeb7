"""A user's `Jump` or `BirthAndDeath` gives directed jumps, which are checked before any work."""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .. import compiler
from ..chains.posterior import near
from ..compiler import INT32, Array, TraceError, Tree
from ..dist.convert import as_distribution
from ..engine.context import RunContext
from ..engine.lane_map import SampleMap, evaluate_on_host
from ..engine.model import CompiledModel
from ..engine.random import Stream, StreamDomain
from ..samplers.random import Random
from ..samplers.user_proposals import checked_function
from .directed_jumps import (
    AugmentedSpace,
    DirectedJump,
    RoundTrip,
    as_function,
    by_differences,
    log_determinant,
)
from .models import BirthAndDeath, Jump, TracedModel
from .proposals import JumpProposal, JumpProposer, JumpState, padded, when

# A map may give NaN in every round with no exception, so the searches for one are limited.
_MOST_SEARCHES, _MOST_TRIALS, _TRIALS_AT_ONCE = 16, 2**23, 2**12


class UserJumps(JumpProposer):
    """This takes one of the jumps that leave the chain's model, each as likely as the next."""

    def __init__(self, context: RunContext, jumps: Any, traced_models: list[TracedModel]) -> None:
        self._context, self._searches = context, 0
        self.directed_jumps = tuple(_read_jumps(context, jumps, traced_models))
        self._sources, self._targets = (
            np.array(
                [
                    traced_models.index(getattr(directed, end).traced_model)
                    for directed in self.directed_jumps
                ]
            )
            for end in ("source", "target")
        )
        self._degrees = np.bincount(self._sources, minlength=len(traced_models))
        links = (np.ones(len(self.directed_jumps)), (self._sources, self._targets))
        labels = csgraph.connected_components(sparse.coo_array(links, (len(traced_models),) * 2))[1]
        if labels.any():
            raise ValueError(
                f"no jumps lead from model {traced_models[0].name!r} to model "
                f"{traced_models[labels.argmax()].name!r}, so the chains could not compare them"
            )

    def propose(self, place: JumpState, random: Random, tables: dict[str, Array]) -> JumpProposal:
        turn = random.integers(compiler.rows_at(self._degrees, place.model, INT32))
        never = np.full_like(place.log_density, -math.inf)
        proposal = JumpProposal(place.model, place.position, never)
        for number, source in enumerate(self._sources.tolist()):
            own_turn = int(np.sum(self._sources[:number] == source))
            is_chosen = (place.model == source) & (turn == own_turn)
            proposal = when(is_chosen, random, partial(self._along, number, place), proposal)
        return proposal

    def explain_failure(self, number: int, position: np.ndarray, trials: int) -> None:
        """A chain keeps no record of a jump's draws, so fresh ones are tried until one fails."""
        if self._context.route == "python" or self._searches >= _MOST_SEARCHES:
            return
        self._searches += 1
        directed = self.directed_jumps[number]
        space = directed.source.space
        values = space.bounds.constrain(position[: space.size])[0]

        def fails(stream: Stream, _: dict) -> Array:
            trip = directed.travel(compiler.argument(values, stream.dtype), Random(stream))
            return trip.is_nan | (trip.is_possible & ~trip.returns)

        search, stop = SampleMap(self._context.on_host(), fails), min(trials, _MOST_TRIALS)
        for start in range(0, stop, _TRIALS_AT_ONCE):
            if search.take(range(start, start + _TRIALS_AT_ONCE), StreamDomain.PILOT).any():
                return

    def _along(self, number: int, place: JumpState, random: Random) -> JumpProposal:
        directed = self.directed_jumps[number]
        source = self._sources[number]
        target = self._targets[number]
        here, there = directed.source.space, directed.target.space
        round_trip = directed.travel(place.values[: here.size], random)
        position = there.bounds.unconstrain(round_trip.arrival[: there.size])
        # The maps work on the user's values, so the Jacobians of the bounds must cancel.
        bounding = here.bounds.constrain(place.position[: here.size])[1]
        bounding = bounding - there.bounds.constrain(position)[1]
        choosing = math.log(self._degrees[source] / self._degrees[target])
        is_allowed = round_trip.is_possible & ~round_trip.is_nan
        log_ratio = np.where(is_allowed, round_trip.log_ratio + bounding + choosing, -math.inf)
        position = padded(position.astype(place.position.dtype), place.position)
        faults = round_trip.is_nan, ~round_trip.returns
        return JumpProposal(np.int32(target), position, log_ratio, np.int32(number), *faults)


def _read_jumps(
    context: RunContext, jumps: Any, traced_models: list[TracedModel]
) -> list[DirectedJump]:
    listed = [jumps] if isinstance(jumps, Jump | BirthAndDeath) else jumps
    is_list = isinstance(listed, list | tuple) and len(listed) > 0
    if not is_list or not all(isinstance(each, Jump | BirthAndDeath) for each in listed):
        raise TypeError(
            f"jumps must be 'auto', a Jump, a BirthAndDeath or a list of them, not {jumps!r}"
        )
    by_name, directed_jumps = {each.name: each for each in traced_models}, []
    for jump in listed:
        if isinstance(jump, Jump):
            names = [jump.source, jump.target]
        else:
            names = list(by_name if jump.models is None else jump.models)
        if unknown := [name for name in names if name not in by_name]:
            raise ValueError(
                f"a jump names model {unknown[0]!r}, but the models are {list(by_name)}"
            )
        if len(set(names)) < max(2, len(names)):
            raise ValueError(f"a jump must join different models, and has {names}")
        for source, target in itertools.pairwise(by_name[name] for name in names):
            try:
                if isinstance(jump, Jump):
                    directed_jumps += directed_jumps_of(context, jump, source, target)
                else:
                    directed_jumps += birth_and_death(context, jump.proposal, source, target)
            except Exception as error:
                error.add_note(f"This is in the jump from {source.name!r} to {target.name!r}.")
                raise
    return directed_jumps


def birth_and_death(
    context: RunContext, proposal: Any, small: TracedModel, large: TracedModel
) -> list[DirectedJump]:
    kept, born = _nesting(small, large)
    function = as_function(proposal)

    def for_all(law_or_laws: Any, count: int) -> Any:
        law = as_distribution("proposal", law_or_laws)
        return [law] * count if law.shape == () else law

    def auxiliary(x: Any) -> Any:
        law_or_laws = function(x)
        if not isinstance(law_or_laws, Mapping):
            return for_all(law_or_laws, sum(map(len, born.values())))
        if not large.space.is_named:
            raise TypeError("proposal is a dict, but the unknowns have no names")
        if missing := [name for name in born if name not in law_or_laws]:
            raise ValueError(f"proposal is a dict, and has no distribution for {missing[0]!r}")
        return {name: for_all(law_or_laws[name], len(places)) for name, places in born.items()}

    here = AugmentedSpace(small, "proposal", auxiliary)
    there = AugmentedSpace(large, "proposal", None)
    # Where each entry of the small side lies in the large.
    places = np.concatenate([kept, *born.values()])
    if here.size != there.size:
        raise ValueError(
            f"the dimensions do not match: proposal draws {here.draws.size} numbers, and the "
            f"larger model has {there.size - len(kept)} new ones"
        )
    if (is_unlike := here.is_discrete != there.is_discrete[places]).any():
        raise ValueError(
            f"{large.space.labels[places[is_unlike.argmax()]]} must be discrete in both models and "
            "in proposal, or in none of them"
        )
    grow, shrink = (
        (lambda x: compiler.gather(x, np.argsort(places))),
        (lambda y: compiler.gather(y, places)),
    )
    return [
        DirectedJump(here, there, grow, shrink, lambda *_: 0.0, typical_vectors(context, there)[0]),
        DirectedJump(there, here, shrink, grow, lambda *_: 0.0, typical_vectors(context, here)[0]),
    ]


def _nesting(small: TracedModel, large: TracedModel) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return where the larger model has the smaller one's unknowns, and its new ones, by name."""
    old, new = small.space.shapes if small.space.size else {}, large.space.shapes
    is_nested = (small.space.is_named == large.space.is_named or not old) and all(
        name in new and shape[1:] == new[name][1:] and math.prod(shape) <= math.prod(new[name])
        for name, shape in old.items()
    )
    if not is_nested or small.space.size >= large.space.size:
        both = (small, large)
        shapes = [each.space.shapes if each.space.is_named else each.space.shape for each in both]
        raise ValueError(
            f"a birth needs a model that holds all the unknowns of the one before it, and more; "
            f"their shapes are {shapes[0]} and {shapes[1]}"
        )
    places = {name: np.arange(at.start, at.stop) for name, at in large.space.slices.items()}
    counts = {name: math.prod(old.get(name, (0,))) for name in new}
    kept = np.concatenate([np.empty(0, int), *(places[name][: counts[name]] for name in old)])
    born = {name: places[name][counts[name] :] for name in new}
    return kept, {name: each for name, each in born.items() if each.size}


_TRIALS, _DIFFERENCED = 32, 8
_JACOBIAN_TOLERANCE = 0.01


def directed_jumps_of(
    context: RunContext, jump: Jump, source: TracedModel, target: TracedModel
) -> list[DirectedJump]:
    sides = {"auxiliary": (source, jump.auxiliary), "back_auxiliary": (target, jump.back_auxiliary)}
    here, there = (
        AugmentedSpace(traced_model, name, None if auxiliary is None else as_function(auxiliary))
        for name, (traced_model, auxiliary) in sides.items()
    )
    _check_dimensions(here, there)
    points, arrivals = typical_vectors(context, here), typical_vectors(context, there)
    forward = _model(context, "forward", jump.forward, here, there.flattened, points)
    backward = _model(context, "backward", jump.backward, there, here.flattened, arrivals)
    places = np.flatnonzero(~there.is_discrete), np.flatnonzero(~here.is_discrete)
    volume: Callable[[Array], Array]
    if jump.log_jacobian is None:
        try:
            volume = log_determinant(forward.graph, *places)
        except TraceError as failure_reason:
            reason = "it cannot be traced" if forward.graph.has_calls else failure_reason
            raise TypeError(
                f"forward has no Jacobian, since {reason}; rewrite it, or give log_jacobian"
            ) from None
    else:
        model = _model(context, "log_jacobian", jump.log_jacobian, here, _one_number, points)
        volume = model.inside_draw
    forth, back = forward.inside_draw, backward.inside_draw
    out = DirectedJump(here, there, forth, back, lambda x, _: volume(x), arrivals[0])
    home = DirectedJump(there, here, back, forth, lambda _, x: -volume(x), points[0])
    directed_jumps = [out, home]
    for directed in directed_jumps:
        _check_inverse(context, directed)
    if jump.log_jacobian is not None and places[0].size:
        _check_jacobian(forward, volume, here, points[:_DIFFERENCED], places)
    return directed_jumps


def _check_dimensions(here: AugmentedSpace, there: AugmentedSpace) -> None:
    counts = [
        [int(np.sum(~part.bounds.is_discrete)) for part in (side.space, side.draws)]
        for side in (here, there)
    ]
    if (gap := sum(counts[1]) - sum(counts[0])) != 0:
        raise ValueError(
            "the dimensions do not match: the source has {} continuous unknowns and {} draws, but "
            "the target has {} and {}; ".format(*counts[0], *counts[1])
            + f"draw {abs(gap)} more in {'auxiliary' if gap > 0 else 'back_auxiliary'}"
        )
    if not (here.size and there.size):
        raise ValueError("a side of this jump has no unknowns and no draws; use jumps='auto'")


def _near_starts(
    context: RunContext, side: AugmentedSpace, use: Callable[[Array, Random], Tree]
) -> Tree:
    """Return what `use` makes of values around the model's start, with the trials last."""
    table = near(side.space, side.traced_model.starts)

    def draw(stream: Stream, _: dict) -> Tree:
        values = compiler.rows_at(table, stream.sample_index % len(table), context.dtype)
        return use(values, Random(stream))

    with np.errstate(all="ignore"):
        return SampleMap(context.on_host(), draw).take(range(_TRIALS), StreamDomain.PILOT)


def typical_vectors(context: RunContext, side: AugmentedSpace) -> np.ndarray:
    """Return typical augmented vectors, in rows."""
    vectors = _near_starts(context, side, side.completed).T
    if not np.isfinite(vectors[0]).all():
        raise ValueError(
            f"the auxiliary draws are not finite at the init of model {side.traced_model.name!r}; "
            "check the parameters of their distribution"
        )
    return vectors[np.isfinite(vectors).all(axis=1)]


def _model(
    context: RunContext,
    name: str,
    function: Any,
    side: AugmentedSpace,
    flatten: Callable[[str, Any], Array],
    points: np.ndarray,
) -> CompiledModel:
    checked_function(name, function)

    def of_vector(flat: Array) -> Array:
        own = compiler.adapt(function) if compiler.holds_tracer(flat) else function
        return flatten(name, own(*side.arguments(flat)))

    return CompiledModel(context, name, of_vector, points)


def _one_number(name: str, returned: Any) -> Array:
    if np.size(returned) != 1:
        raise ValueError(f"{name} must return one number, and returns shape {np.shape(returned)}")
    return np.sum(returned) * 1.0


def _check_inverse(context: RunContext, directed: DirectedJump) -> None:
    """Maps that fail only in some places are left to the chains, which test every jump."""
    round_trips: RoundTrip = _near_starts(context, directed.source, directed.travel)
    is_lost = round_trips.is_possible & ~round_trips.returns
    if is_lost.sum() > max(0.75 * round_trips.is_possible.sum(), _TRIALS / 8):
        vectors = (round_trips.origin, round_trips.arrival, round_trips.back)
        origin, arrival, back = (each[:, is_lost.argmax()] for each in vectors)
        raise ValueError(
            f"forward and backward are not inverses of each other: {directed} takes "
            f"{directed.source.describe(origin)} to {directed.target.describe(arrival)}, and the "
            f"way back takes that to {directed.source.describe(back)}"
        )


def _check_jacobian(
    forward: CompiledModel,
    volume: Callable[[Array], Array],
    side: AugmentedSpace,
    points: np.ndarray,
    places: tuple[np.ndarray, np.ndarray],
) -> None:
    points = points.astype(float)
    with np.errstate(all="ignore"):
        claimed = evaluate_on_host(volume, points)
        long, short = np.transpose([by_differences(forward.call, x, *places) for x in points])
        is_steady = abs(long - short) < _JACOBIAN_TOLERANCE / 10
        is_wrong = (is_steady) & ~(abs(long - claimed) < _JACOBIAN_TOLERANCE)
    if is_wrong.any():
        at = is_wrong.argmax()
        raise ValueError(
            f"log_jacobian gives {claimed[at]:.6g} at {side.describe(points[at])}, where "
            f"differences of forward give {long[at]:.6g}"
        )
