"""A derivative's path reaches the parameters of a process, through any monitors that watch it."""

from typing import Any

from ..engine.storage.identity import given_arguments
from ..estimators.derivatives.settings import Members, members_by_arguments, members_of
from .distribution import Paths
from .extremes import Crossing, PathMonitor, TwoCrossings
from .process import _Monitored
from .square_root import Heston


@members_of.register
def _of_heston(process: Heston) -> Members:
    own = members_by_arguments(process)
    if not process.shape:
        return own
    return own._replace(rebuilt=lambda new: own.rebuilt(new).with_variance())


@members_of.register
def _of_paths(paths: Paths) -> Members | None:
    if (own := members_of(paths._dynamics)) is None:
        return None
    grid = paths._grid
    options = {"substeps": grid.substeps, "construction": paths._construction}
    return own._replace(rebuilt=lambda new: own.rebuilt(new).at(grid.times, **options))


@members_of.register
def _of_monitored(process: _Monitored) -> Members:
    """A barrier goes by the name that it was given, unless an earlier monitor has that name."""
    inner, monitor = given_arguments(process).values()
    own = members_of(inner)
    assert own is not None
    barriers = {name: level for name, level in _barriers(monitor).items() if name not in own.parts}

    def rebuilt(new: dict[str, Any]) -> _Monitored:
        levels = {name: new.pop(name) for name in barriers if name in new}
        return _Monitored(own.rebuilt(new), _with_barriers(monitor, levels))

    return Members({**own.parts, **barriers}, rebuilt)


def _side(monitor: PathMonitor) -> str:
    return "above" if monitor.gauge.sign > 0 else "below"


def _barriers(monitor: PathMonitor) -> dict[str, Any]:
    if isinstance(monitor, TwoCrossings):
        return _barriers(monitor._first) | _barriers(monitor._second)
    if isinstance(monitor, Crossing):
        return {_side(monitor): monitor.gauge.value(monitor._level)}
    return {}


def _with_barriers(monitor: Any, levels: dict[str, Any]) -> Any:
    if isinstance(monitor, TwoCrossings):
        return TwoCrossings(*(_with_barriers(m, levels) for m in (monitor._first, monitor._second)))
    if (side := _side(monitor)) not in levels:
        return monitor
    return type(monitor)(monitor.gauge, monitor.gauge.checked_level(side, levels[side]))
