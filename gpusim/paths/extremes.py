"""Between its steps a path is taken for a Brownian bridge, which gives its extremes.

Beaglehole, Dybvig and Zhou (1997), Financial Analysts Journal 53. For a diffusion whose volatility
is held still over a step: Gobet (2000), Stochastic Processes and their Applications 87.
"""

import abc
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..compiler import Array, Tree, masked_loop, traced_as, without_gradient
from ..engine import checks
from ..engine.storage.identity import RecordsArguments


class Piece(NamedTuple):
    """This is a part of a step in which a process does not jump, or else one jump."""

    # These three have an element for each of its components.
    before: Array
    after: Array
    variances: Array
    t: Array
    dt: Array
    # This is the monitor's own, and ends at this place in the step's noise.
    noise: Array
    noise_end: int


class Bridge(NamedTuple):
    """This is one step of one component, whose ends are heights."""

    begin: Array
    end: Array
    variance: Array
    t: Array
    dt: Array
    # The component's own value at the end.
    value: Array


class Gauge(NamedTuple):
    """This turns a component into a height, which is a Brownian motion that is watched upwards."""

    component: int
    sign: int
    is_logarithmic: bool
    is_never_negative: bool

    def height(self, value: Array) -> Array:
        return self.sign * (np.log(value) if self.is_logarithmic else value)

    def value(self, height: Array) -> Array:
        if self.is_logarithmic:
            return np.exp(self.sign * height)
        return np.maximum(self.sign * height, 0) if self.is_never_negative else self.sign * height

    def watched(self, values: Array) -> Array:
        return np.ravel(values)[self.component]

    def bridge(self, piece: Piece) -> Bridge:
        old, new, variance = map(self.watched, piece[:3])
        return Bridge(self.height(old), self.height(new), variance, piece.t, piece.dt, new)

    def checked_level(self, name: str, level: Any) -> np.ndarray:
        level = checks.number(name, level)
        if self.is_logarithmic and level <= 0:
            raise ValueError(f"{name} must be positive, as the process is, not {level:g}")
        return np.asarray(self.height(level))


class PathMonitor(RecordsArguments, abc.ABC):
    name: str
    # The normal draws that it takes at each step, and once for a path.
    noise_count = start_count = 0
    has_jumps = False
    # This is 1 or -1 for each of its columns that is a running maximum or minimum, and else 0.
    trends: tuple[int, ...] = (0,)

    def __init__(self, gauge: Gauge) -> None:
        self.gauge = gauge

    @abc.abstractmethod
    def start(self, value: Array, noise: Array) -> Tree: ...

    @abc.abstractmethod
    def step(self, held: Tree, bridge: Bridge, noise: Array) -> Tree: ...

    def value(self, held: Tree) -> Array:
        return held


class Extreme(PathMonitor):
    """This draws the top of each bridge, by inverting its distribution."""

    noise_count = 1

    def __init__(self, gauge: Gauge) -> None:
        super().__init__(gauge)
        self.name = "with_maximum" if gauge.sign > 0 else "with_minimum"
        self.trends = (gauge.sign,)

    def start(self, value: Array, noise: Array) -> Array:
        return value

    def step(self, held: Array, bridge: Bridge, noise: Array) -> Array:
        exponential = -special.log_ndtr(-noise[0])
        reach = np.sqrt((bridge.end - bridge.begin) ** 2 + 2 * bridge.variance * exponential)
        top = self.gauge.value(0.5 * (bridge.begin + bridge.end + reach))
        further = np.maximum if self.gauge.sign > 0 else np.minimum
        # Rounding must not leave the path's own value beyond its extreme.
        return further(held, further(top, bridge.value))


def _is_positive(x: Array) -> Array:
    """Return a condition on which two formulae meet, at a kink that a derivative may pass over."""
    return without_gradient(x) > 0


class Crossing(PathMonitor):
    name = "with_crossing"

    def __init__(self, gauge: Gauge, level: np.ndarray) -> None:
        super().__init__(gauge)
        self._level = level

    def start(self, value: Array, noise: Array) -> Tree:
        level = self._level
        if self.gauge.is_logarithmic:
            # The host and a kernel may round the logarithm of one number differently.
            level = level - np.finfo(value.dtype).eps * (1 + 2 * abs(level))
        return (self.gauge.height(value) >= level).astype(value.dtype)

    def step(self, held: Tree, bridge: Bridge, noise: Array) -> Tree:
        # The chance of crossing, and not of surviving, so that a small one keeps its digits.
        chance = self.chance_in(bridge)
        return np.where(_is_positive(1 - chance), held + (1 - held) * chance, 1)

    def chance_in(self, bridge: Bridge) -> Array:
        before, after = self._level - bridge.begin, self._level - bridge.end
        is_clear = _is_positive(before) & _is_positive(after)
        return np.where(is_clear, np.exp(-2 * before * after / bridge.variance), 1)


# A bridge whose variance is this many squared widths stays inside with a chance under 1e-16.
_HOPELESS_VARIANCE = 8


class TwoCrossings(PathMonitor):
    """This gives the chance that a path has reached either of two barriers.

    It holds the chance of each, and how far the chance of neither falls short of their
    independence, as a share. That comes by the method of images: Anderson (1960), Annals of
    Mathematical Statistics 31.
    """

    name = "with_crossing"

    def __init__(self, first: Crossing, second: Crossing) -> None:
        """The two watch one component, from opposite sides."""
        super().__init__(first.gauge)
        self._first, self._second = first, second

    @staticmethod
    def are_opposite(first: PathMonitor, second: PathMonitor) -> bool:
        is_mirrored = first.gauge._replace(sign=-first.gauge.sign) == second.gauge
        return type(first) is type(second) is Crossing and is_mirrored

    def start(self, value: Array, noise: Array) -> Tree:
        first, second = (each.start(value, noise) for each in (self._first, self._second))
        return first, second, np.zeros_like(first)

    def step(self, held: Tree, bridge: Bridge, noise: Array) -> Tree:
        mirrored = bridge._replace(begin=-bridge.begin, end=-bridge.end)
        first, second = self._first.chance_in(bridge), self._second.chance_in(mirrored)
        apart = (1 - first) * (1 - second)
        lack = (first * second - self._chance_of_both(bridge, _is_positive(apart))) / apart
        lack = np.where(_is_positive(apart), np.clip(lack, 0, 1), 0)
        crossed = (
            self._first.step(held[0], bridge, noise),
            self._second.step(held[1], mirrored, noise),
        )
        return *crossed, held[2] + (1 - held[2]) * lack

    def _chance_of_both(self, bridge: Bridge, is_inside: Array) -> Array:
        """Return minus infinity where the bridge cannot stay between them."""
        width = traced_as(self._first._level + self._second._level, bridge.end.dtype)
        before, after = self._first._level - bridge.begin, self._first._level - bridge.end
        is_hopeless = _is_positive(bridge.variance - _HOPELESS_VARIANCE * width * width)

        def image(a: Array, b: Array) -> Array:
            return np.exp(-2 * a * b / bridge.variance)

        def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            _, shift, total = state
            gained = image(shift, shift + before - after) + image(shift, shift - before + after)
            far = shift + width
            lost = image(shift + before, shift + after) + image(far - before, far - after)
            # The next terms are at most about this.
            return (
                _is_positive(image(far, shift) - np.finfo(width.dtype).eps * gained),
                far,
                total + gained - lost,
            )

        start = is_inside & ~is_hopeless, width, np.zeros_like(width)
        return np.where(is_hopeless, -np.inf, masked_loop(lambda state: state[0], add, start)[2])

    def value(self, held: Tree) -> Array:
        first, second, lack = held[:3]
        return first + (1 - first) * (second + (1 - second) * lack)


class EachOfTwoCrossings(TwoCrossings):
    """This gives a column for each barrier, such that their product is right too.

    The two chances are not those of independent events. So one draw moves them in opposite
    directions, by amounts that leave each mean alone and supply the missing covariance.
    """

    start_count = 1
    has_jumps = True
    trends = (0, 0)

    def start(self, value: Array, noise: Array) -> Tree:
        return *super().start(value, noise), special.ndtr(noise[0])

    def step(self, held: Tree, bridge: Bridge, noise: Array) -> Tree:
        return *super().step(held, bridge, noise), held[3]

    def value(self, held: Tree) -> Array:
        a, b, lack, draw = held
        covariance = np.minimum(lack * (1 - a) * (1 - b), a * b)
        # The two moves are equally likely, unless that would take a column out of [0, 1].
        odds = np.clip(1, covariance / (a * (1 - b)), (1 - a) * b / covariance)
        up, down = 1 / (1 + odds), odds / (1 + odds)
        of_a, of_b = np.minimum(a / up, (1 - a) / down), np.minimum(b / down, (1 - b) / up)
        share = np.sqrt(covariance / of_a / of_b / (up * down)) * np.where(draw < up, down, -up)
        moves = np.where(covariance > 0, share * np.stack([of_a, -of_b]), 0)
        return np.clip(np.stack([a, b]) + moves, 0, 1)


class PassageTime(Crossing):
    """The path crosses in the step where its chance of having done so passes one uniform draw.

    Within that step, time gone over time left has an inverse Gaussian law, which is drawn as in
    Michael, Schucany and Haas (1976), The American Statistician 30.
    """

    name = "with_passage_time"
    start_count = 3
    has_jumps = True

    def start(self, value: Array, noise: Array) -> Tree:
        chance = super().start(value, noise)
        draws = special.ndtr(-noise[0]), noise[1] ** 2, special.ndtr(noise[2])
        return np.where(chance > 0, np.zeros_like(chance), np.inf), chance, draws

    def step(self, held: Tree, bridge: Bridge, noise: Array) -> Tree:
        time, chance, draws = held
        threshold, square, choice = draws
        chance = super().step(chance, bridge, noise)
        before, after = self._level - bridge.begin, abs(self._level - bridge.end)
        product, spread = before * after, 0.5 * square * bridge.variance
        # The two roots are before**2 / scale and scale / after**2.
        scale = product + spread + np.sqrt(spread * (spread + 2 * product))
        is_early = choice * (scale + product) <= scale
        share = np.where(is_early, before**2 / (before**2 + scale), scale / (scale + after**2))
        is_now = (time == np.inf) & (chance >= threshold) & (chance > 0)
        return np.where(is_now, bridge.t + share * bridge.dt, time), chance, draws

    def value(self, held: Tree) -> Array:
        return held[0]
