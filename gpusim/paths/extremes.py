"""Between its steps a path is taken for a Brownian bridge, which gives its extremes.

Beaglehole, Dybvig and Zhou (1997), Financial Analysts Journal 53. For a diffusion whose volatility
is held still over a step: Gobet (2000), Stochastic Processes and their Applications 87.
"""

import abc
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..compiler import Array, Tree
from ..engine import checks
from ..engine.storage.identity import RecordsArguments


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

    def bridge(self, old: Array, new: Array, variance: Array, t: Array, dt: Array) -> Bridge:
        return Bridge(self.height(old), self.height(new), variance, t, dt, new)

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

    def start(self, value: Array, noise: Array) -> Array:
        return value

    def step(self, held: Array, bridge: Bridge, noise: Array) -> Array:
        exponential = -special.log_ndtr(-noise[0])
        reach = np.sqrt((bridge.end - bridge.begin) ** 2 + 2 * bridge.variance * exponential)
        top = self.gauge.value(0.5 * (bridge.begin + bridge.end + reach))
        further = np.maximum if self.gauge.sign > 0 else np.minimum
        # Rounding must not leave the path's own value beyond its extreme.
        return further(held, further(top, bridge.value))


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
        before, after = self._level - bridge.begin, self._level - bridge.end
        chance = np.exp(-2 * before * after / bridge.variance)
        # The chance of crossing, and not of surviving, so that a small one keeps its digits.
        return np.where((before > 0) & (after > 0), held + (1 - held) * chance, 1)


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
