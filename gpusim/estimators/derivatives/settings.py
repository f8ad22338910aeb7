"""A path such as "process.x0" names a setting of a call, which can then be given other values."""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...dist.convert import as_distribution, is_from_scipy
from ...dist.tabulated import is_frozen_univariate, parameters_of
from ...engine.results.formatting import listing
from ...engine.storage.identity import RecordsArguments, given_arguments
from ...engine.unpacking import unwrapped
from ...simulators import signature

_MOST_CHOICES = 24
# An entry of one of these matrices moves together with its mirror image.
_SYMMETRIC = ("correlation", "cov", "precision")


class Members(NamedTuple):
    """These are the named parts of a value, and the way to make it again with some replaced."""

    parts: Mapping[str, Any]
    rebuilt: Callable[[dict[str, Any]], Any]
    # Further names, and the part that each stands for.
    synonyms: Mapping[str, str] = {}


class ModelWithArguments(NamedTuple):
    function: Any
    args: Sequence[Any]
    # A simulator may have none before its further arguments.
    has_point: bool = True


@functools.singledispatch
def members_of(value: Any) -> Members | None:
    """Return the parts of a value that a path can go into, or None if it has none."""
    if is_frozen_univariate(value):
        placing = {"loc": 0.0} if hasattr(value.dist, "pmf") else {"loc": 0.0, "scale": 1.0}
        given = parameters_of(value)
        parts = given | {name: usual for name, usual in placing.items() if name not in given}
        return Members(parts, lambda new: value.dist(**parts | new))
    if is_from_scipy(value) and not callable(value):
        return members_of(as_distribution("inputs", value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        parts = {name: getattr(value, name) for name in names}
        return Members(parts, lambda new: dataclasses.replace(value, **new))
    return None


@members_of.register(dict)
def _of_dict(value: dict) -> Members:
    return Members({k: v for k, v in value.items() if isinstance(k, str)}, lambda new: value | new)


@members_of.register(list)
@members_of.register(tuple)
def _of_sequence(value: Any) -> Members:
    parts = {str(place): item for place, item in enumerate(value)}
    make = getattr(value, "_make", type(value))
    synonyms = dict(zip(getattr(value, "_fields", ()), parts, strict=False))
    return Members(parts, lambda new: make((parts | new).values()), synonyms)


@members_of.register
def members_by_arguments(value: RecordsArguments) -> Members:
    """Return the arguments that made the value, with the numbers that it took by default."""
    given, parts = given_arguments(value), {}
    for name, parameter in inspect.signature(type(value).__init__).parameters.items():
        part = given.get(name, parameter.default)
        if name != "self":
            parts[name] = getattr(value, name, None) if part is None else part
    return Members(parts, lambda new: type(value)(**given | new))


@members_of.register
def _of_model(model: ModelWithArguments) -> Members:
    function, in_order = model.function, _of_sequence(tuple(model.args))
    keywords = function.keywords if isinstance(function, functools.partial) else {}
    parameters = signature.parameters_of(unwrapped(function))
    further = [each.name for each in parameters if each.name != "rng"][model.has_point :]

    def rebuilt(new: dict[str, Any]) -> ModelWithArguments:
        by_name = {name: new.pop(name) for name in keywords if name in new}
        bound = functools.partial(function, **by_name) if by_name else function
        return model._replace(function=bound, args=in_order.rebuilt(new))

    synonyms = dict(zip(further, in_order.parts, strict=False))
    return Members({**in_order.parts, **keywords}, rebuilt, synonyms)


def _numbers_in(value: Any) -> np.ndarray | None:
    """Return a number or an array of them as floats, or None for anything else."""
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        rows = [_numbers_in(item) for item in value]
        shapes = {None if row is None else row.shape for row in rows}
        is_table = len(shapes) == 1 and None not in shapes
        return np.array(rows) if is_table else None
    if isinstance(value, numbers.Real) or hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.astype(float) if array.dtype.kind in "iuf" and array.size else None
    return None


def _like(old: Any, new: np.ndarray) -> Any:
    if isinstance(old, list | tuple):
        return type(old)(_like(*pair) for pair in zip(old, new, strict=True))
    if isinstance(old, np.ndarray) or new.ndim:
        # A table with labels keeps them.
        return new if isinstance(old, np.ndarray) else old * 0.0 + new
    return np.float64(new) if isinstance(old, np.generic) else float(new)


class Setting(NamedTuple):
    """This is a number, or an array of them, that a derivative is taken by."""

    path: str
    # The names that lead to the array that holds it.
    place: tuple[str, ...]
    # Where its elements lie in `Settings.numbers`, in its own shape.
    which: np.ndarray


class Settings:
    """This holds a call's arguments, and in one vector all the numbers that paths have named."""

    def __init__(self, **arguments: Any) -> None:
        self.arguments = arguments
        self.numbers = np.empty(0)
        self._places: dict[tuple[str, ...], np.ndarray] = {}

    def named(self, path: str) -> Setting:
        """Return the setting with this path, or raise an error that lists the choices."""
        value: Any = self.arguments
        place: tuple[str, ...] = ()
        names = path.split(".")
        while (array := _numbers_in(value)) is None:
            members = members_of(value) or Members({}, dict)
            name = members.synonyms.get(names[0], names[0]) if names else None
            if name is None or name not in members.parts:
                raise self._unknown(path, value, place)
            value, place, names = members.parts[name], (*place, name), names[1:]
        if place not in self._places:
            self._places[place] = len(self.numbers) + np.arange(array.size).reshape(array.shape)
            self.numbers = np.append(self.numbers, array)
        pairs = zip(names, array.shape, strict=False)
        if len(names) > array.ndim or not all(n.isdecimal() and int(n) < top for n, top in pairs):
            raise ValueError(
                f"derivatives: {path!r} names no setting, since {'.'.join(place)} has shape "
                f"{array.shape}; the choices are {listing(self._choices(), _MOST_CHOICES)}"
            )
        which = np.asarray(self._places[place][tuple(map(int, names))])
        if not np.isfinite(self.numbers[which]).all():
            raise ValueError(f"derivatives: {path} is not finite, so nothing has a slope by it")
        return Setting(path, place, which)

    def _choices(self) -> list[str]:
        return list(_paths_in(self.arguments, ()))

    def _unknown(self, path: str, reached: Any, place: tuple[str, ...]) -> ValueError:
        choices = list(_paths_in(reached, place)) or self._choices()
        hint = f"the choices are {listing(choices, _MOST_CHOICES)}" if choices else "there are none"
        return ValueError(f"derivatives: {path!r} names no setting; {hint}")

    def at(self, numbers: np.ndarray, moving: Collection[Setting]) -> dict[str, Any]:
        """Return the arguments with these settings made anew, and all else as it was given."""
        return self._rebuilt(self.arguments, numbers, {each.place for each in moving}, ())

    def _rebuilt(self, value: Any, numbers: np.ndarray, places: set, here: tuple[str, ...]) -> Any:
        if here in places:
            new = numbers[self._places[here], ...]
            if here[-1] in _SYMMETRIC and new.ndim == 2:
                change = new - self.numbers[self._places[here]]
                new = new + change.T - np.diag(change.diagonal())
            return _like(value, np.array(new))
        members = members_of(value)
        assert members is not None
        names = {place[len(here)] for place in places if place[: len(here)] == here}
        return members.rebuilt(
            {n: self._rebuilt(members.parts[n], numbers, places, (*here, n)) for n in names}
        )


def _paths_in(value: Any, place: tuple[str, ...]) -> Iterator[str]:
    if _numbers_in(value) is not None:
        yield ".".join(place)
    elif members := members_of(value):
        for name, part in members.parts.items():
            yield from _paths_in(part, (*place, name))


def checked_requests(derivatives: Any) -> dict[Any, tuple[str, ...]]:
    """Return the one or two paths of each derivative, by its key in the result."""
    example = 'such as ["inputs.0.loc", ("args.0", "args.0")]'
    if isinstance(derivatives, str):
        derivatives = [derivatives]
    if not isinstance(derivatives, Mapping | list | tuple):
        raise TypeError(f"derivatives must be a list of paths, {example}, not {derivatives!r}")
    if (
        isinstance(derivatives, tuple)
        and len(derivatives) == 2
        and derivatives[0] == derivatives[1]
    ):
        raise TypeError(f"for a second derivative, put the pair in a list: [{derivatives!r}]")
    requests = {}
    labelled = derivatives.items() if isinstance(derivatives, Mapping) else None
    for key, request in labelled or ((None, each) for each in derivatives):
        is_pair = isinstance(request, list | tuple) and len(request) == 2
        paths = tuple(request) if is_pair else (request,)
        if not all(isinstance(path, str) for path in paths):
            raise TypeError(
                f"each of derivatives must be a path, or a pair of them for a second derivative, "
                f"{example}, not {request!r}"
            )
        requests[(paths if is_pair else request) if key is None else key] = paths
    return requests
