"""An explanation says how each threshold's event happens, by its regions and by draws of it.

It is worked out when it is first read, or else when its result is stored.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..compiler import Shape
from ..dist.base import Distribution, KernelView
from ..engine.numerics import one_thread
from ..engine.random import derived_seed
from ..engine.results.estimate import plain
from ..samplers.space import labels_of
from ..simulators.inputs import SeededInputs
from .event_draws import NoDraws, ScoreMap
from .limit_state import LimitState, TailProblem
from .regions import ScoredRegion

MOST_FOR_A_JACOBIAN = 2048
# A result holds at most so many draws for a threshold, and about so many numbers in all.
_MOST_HELD, _FEWEST_HELD, _MOST_NUMBERS = 2**13, 64, 2**20
_MOST_STORED = 32
_NOT_STORED = f"a stored curve explains only {_MOST_STORED} of its thresholds"


class FailureRegion(NamedTuple):
    """This is one of the separate ways in which a tail's event happens.

    Attributes:
        design_point: Its likeliest point, in the inputs' own units.
        reliability_index: That point's distance from the median inputs, in standard normal space.
        importance_factors: Each input's share in that distance. They sum to 1.
        share: Its share of the event's probability.
        is_rough: Whether the draws leave its design point only roughly known.
    """

    design_point: Any
    reliability_index: float
    importance_factors: Any
    share: float
    is_rough: bool


class WeightedPoints(NamedTuple):
    """These are distinct draws of the inputs, along a first axis. Their weights sum to 1."""

    points: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, flat: np.ndarray, weights: np.ndarray, source: Distribution) -> "WeightedPoints":
        """Return flat rows of inputs in the shape and the type that the model gets."""
        points = flat.reshape(len(flat), *source.shape)
        return cls(np.rint(points).astype(np.int64) if source.is_discrete else points, weights)

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights @ self.weights))

    def resampled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return so many of them, by systematic resampling in a random order.

        One is repeated only if its weight is over `1 / count`.
        """
        order = rng.permutation(len(self.weights))
        marks = (np.arange(count) + rng.random()) / count
        chosen = np.searchsorted(np.cumsum(self.weights[order])[:-1], marks)
        return self.points[rng.permutation(order[chosen])]


# Where one of these has no meaning, it is the reason why.
Regions = list[FailureRegion] | str
Points = WeightedPoints | str


class Explanation:
    """This has the regions and the draws of each distinct threshold, or functions that give them.

    `places` are the user's thresholds among those. `names` has the shape of each named input.
    """

    def __init__(
        self,
        regions: list[Regions | Callable[[], Regions]],
        draws: list[Points | Callable[[], Points]],
        places: np.ndarray,
        names: Mapping[str, Shape],
    ) -> None:
        self._regions, self._draws, self.places, self.names = regions, draws, places, dict(names)

    @classmethod
    def lacking(cls, reason: str, shape: Shape) -> "Explanation":
        return cls([reason], [reason], np.zeros(shape, int), {})

    @property
    def labels(self) -> list[str]:
        """Return a name for each element of a flattened draw."""
        return [label for name, shape in self.names.items() for label in labels_of(name, shape)]

    @property
    def stored_places(self) -> list[int]:
        """On a long curve, explaining every threshold would take far longer than the run."""
        return evenly_spaced(len(self._draws), _MOST_STORED)

    def regions_at(self, place: int) -> Regions:
        return _worked_out(self._regions, place)

    def draws_at(self, place: int) -> Points:
        return _worked_out(self._draws, place)

    def to_stored(self) -> dict[str, Any]:
        """Work it out. Plain tuples and arrays hold it, and none of the model."""
        pairs: list[tuple[Regions, Points]] = [(_NOT_STORED, _NOT_STORED)] * len(self._draws)
        for at in self.stored_places:
            pairs[at] = self.regions_at(at), self.draws_at(at)
        return {
            "regions": [r if isinstance(r, str) else _in_columns(r) for r, _ in pairs],
            "draws": [each if isinstance(each, str) else tuple(each) for _, each in pairs],
            "places": self.places,
            "names": self.names,
        }

    @classmethod
    def from_stored(cls, regions: list, draws: list, places: np.ndarray, names: dict) -> Self:
        return cls(
            [each if isinstance(each, str) else _in_rows(each) for each in regions],
            [each if isinstance(each, str) else WeightedPoints(*each) for each in draws],
            places,
            names,
        )

    def __reduce__(self) -> tuple:
        return self.from_stored, tuple(self.to_stored().values())


def evenly_spaced(count: int, most: int) -> list[int]:
    """Return at most so many of `range(count)`, with both of its ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def _worked_out(items: list[Any], place: int) -> Any:
    if callable(work := items[place]):
        try:
            with one_thread(), np.errstate(all="ignore"):
                items[place] = work()
        except NoDraws as reason:
            items[place] = str(reason)
        except np.linalg.LinAlgError as error:
            # This must not cost a finished run its checkpoint.
            items[place] = f"the fit to its draws broke down ({error})"
    return items[place]


def _in_columns(regions: list[FailureRegion]) -> tuple[np.ndarray, ...]:
    return tuple(map(np.array, zip(*regions, strict=True)))


def _in_rows(columns: Sequence[np.ndarray]) -> list[FailureRegion]:
    return [
        FailureRegion(plain(point), float(index), plain(factors), float(share), bool(is_rough))
        for point, index, factors, share, is_rough in zip(*columns, strict=True)
    ]


def names_of(problem: TailProblem) -> dict[str, Shape]:
    """Return the shape of each input that a job has named, or else one name for the whole draw."""
    if not isinstance(problem, LimitState):
        return {"factors": problem.source.shape}
    source = inputs_of(problem)
    shapes = getattr(problem.model, "named_shapes", None)
    return shapes or {"x": () if source is None else source.shape}


def inputs_of(problem: TailProblem) -> Distribution | None:
    """Return the law of the user's inputs. A simulator's own draws are not among them."""
    return problem.source.inputs if isinstance(problem.source, SeededInputs) else problem.source


def generator_for(seed: int, purpose: int) -> np.random.Generator:
    """Return a generator for choices on the host, which shares no numbers with the run."""
    return np.random.default_rng(derived_seed(seed, 0, 0, purpose))


def room_for_points(size: int, thresholds: int) -> int:
    """Return how many draws a result may hold for each of its thresholds."""
    return min(max(_MOST_NUMBERS // (size * thresholds), _FEWEST_HELD), _MOST_HELD)


def failure_region(
    inputs: ScoreMap, region: ScoredRegion, side: int, is_rough: bool = False
) -> FailureRegion:
    """Return the region in the inputs' own terms. With `side=-1` it is a way out of the event."""
    return FailureRegion(
        plain(inputs(region.scores[None]).reshape(inputs.source.shape)),
        float(side * region.distance) + 0.0,
        plain(importance_factors(inputs, region.scores, region.normal)),
        float(region.share),
        bool(region.is_rough or is_rough),
    )


def thinned(
    log_weights: np.ndarray, most: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return at most so many distinct places, with weights that leave every mean unbiased.

    Fearnhead and Clifford (2003), "On-line inference for hidden Markov models via particle
    filters".
    """
    weights = np.exp(log_weights - log_weights.max())
    if len(weights) > most and np.count_nonzero(weights) > most:
        falling = np.sort(weights)[::-1]
        cuts = np.cumsum(falling[::-1])[::-1][:most] / np.arange(most, 0, -1)
        cut = cuts[np.argmax(falling[:most] <= cuts)]
        ends = np.cumsum(np.minimum(weights / cut, 1)) + rng.random()
        weights = np.where(np.diff(np.floor(ends), prepend=0) > 0, np.maximum(weights, cut), 0)
    kept = np.flatnonzero(weights)
    return kept, weights[kept] / weights[kept].sum()


def importance_factors(inputs: ScoreMap, point: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Return the squares of the gradient by the inputs, each in units of its own spread there.

    For independent inputs they are those of the unit normal. Der Kiureghian (2005), "First- and
    second-order reliability methods".
    """
    shape, factors = inputs.source.shape, normal
    if inputs.dimension <= MOST_FOR_A_JACOBIAN:
        steps = np.vstack([np.eye(inputs.dimension), -np.eye(inputs.dimension)])
        jacobian = np.subtract(*np.split(inputs(point + 1e-4 * steps), 2))
        if KernelView(inputs.source).has_jumps:
            # A discrete input moves only over a long step.
            across = np.subtract(*np.split(inputs(point + steps), 2))
            jacobian = np.where(jacobian.any(axis=0), jacobian, across)
        jacobian /= np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
        moves = jacobian != 0
        if (moves.sum(axis=1) > 1).any():
            factors = np.linalg.lstsq(np.nan_to_num(jacobian), normal, rcond=1e-6)[0]
        elif inputs.dimension != inputs.size or moves.sum() > moves.trace():
            # An input may have several scores to itself, as a mixture does.
            factors = np.sqrt(np.square(normal) @ moves)
    elif inputs.dimension != math.prod(shape):
        return np.full(shape, np.nan)
    return (factors**2 / (factors @ factors)).reshape(shape)
