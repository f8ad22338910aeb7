"""The first edges for cutting up a density, out to where its mass no longer matters."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .bisection import first_where

LogDensity = Callable[[np.ndarray], np.ndarray]

SMALLEST_TAIL = 1e-100
# Edges go on to here, so that what is missing is nothing beside the smallest tail.
_LOG_NEGLIGIBLE = math.log(SMALLEST_TAIL * 1e-20)
# In floats: a narrower piece would not have distinct nodes.
_NARROWEST = 2**11
_PROBES = 1024
# Below this a density may be zero only because it has underflowed.
_LOG_UNDERFLOW = -600


def is_near(a: np.ndarray | float, b: np.ndarray | float, factor: float = 1) -> np.ndarray:
    sizes = np.maximum(np.maximum(np.abs(a), np.abs(b)), 1e-290)
    return np.abs(a - b) < factor * _NARROWEST * np.spacing(sizes)


class _Side(NamedTuple):
    edges: np.ndarray
    end: float
    mass_beyond: float


class Edges:
    """`log_density` must give no NaN. `landmarks` are points that the mass lies around."""

    def __init__(
        self, log_density: LogDensity, ends: tuple[float, ...], landmarks: np.ndarray
    ) -> None:
        self._at = log_density
        is_inside = (landmarks > ends[0]) & (landmarks < ends[1]) & (np.abs(landmarks) < 1e290)
        marks = _distinct(
            landmarks[is_inside & ~is_near(landmarks, ends[0], 4) & ~is_near(landmarks, ends[1], 4)]
        )
        if len(marks) < 2:
            raise ValueError("the distribution is too narrow to be tabulated in float64")
        middle = len(marks) // 2
        step = float(np.diff(marks)[middle - 1 : middle + 1].min())
        lower, upper = (
            self._side(marks[middle], sign * step, outermost, end)
            for sign, outermost, end in zip((-1, 1), marks[[0, -1]], ends, strict=True)
        )
        first, last = lower.edges[-1], upper.edges[-1]
        inner = _distinct(np.concatenate([lower.edges, marks, upper.edges]))
        inner = inner[
            (inner > first) & (inner < last) & ~is_near(inner, first) & ~is_near(inner, last)
        ]
        self.points = np.concatenate([[first], inner, [last]])
        self.ends = (lower.end, upper.end)
        self.masses_beyond = (lower.mass_beyond, upper.mass_beyond)

    def _log_mass(self, x: float, origin: float) -> float:
        """Roughly, of the octave of distances from `origin` that ends at x."""
        return float(self._at(np.array(x))) + math.log(abs(x - origin))

    def _side(self, centre: float, step: float, outermost: float, end: float) -> _Side:
        """Edges double their distance from the centre, and then halve it to a finite end."""
        extra = np.empty(0)
        if math.isfinite(end) and not is_near(outermost, end, 4 * _PROBES):
            # An empty stretch, such as a histogram's bin, is not the end.
            probes = np.linspace(outermost, end, _PROBES)[:-1]
            is_positive = self._at(probes) > -np.inf
            extra = probes[1:][is_positive[1:] & ~is_positive[:-1]]
            outermost = extra[-1] if extra.size else outermost
        edges, origin = [centre], centre - step
        while True:
            is_closing = abs(edges[-1] + step - centre) > abs(end - centre) / 2 or origin == end
            origin = end if is_closing else origin
            edge, step = ((edges[-1] + end) / 2 if is_closing else edges[-1] + step), 2 * step
            if abs(edge) > 1e300 or (
                is_closing and (is_near(edge, end, 2) or abs(edge - end) < 1e-300)
            ):
                break
            is_past_marks = (edge - outermost) * (end - centre) > 0
            log_mass = self._log_mass(edge, origin)
            if (
                is_past_marks
                and log_mass == -math.inf
                and (stop := self._abrupt_end(edges[-1], edge)) is not None
                and not is_near(stop, end)
            ):
                return self._side(
                    centre, math.copysign(abs(stop - centre) / 64, end - centre), outermost, stop
                )
            edges.append(edge)
            if is_past_marks and log_mass < _LOG_NEGLIGIBLE:
                return _Side(np.concatenate([extra, edges]), end, 0.0)
        return _Side(np.concatenate([extra, edges]), end, self._mass_beyond(edges[-1], origin, end))

    def _abrupt_end(self, inside: float, outside: float) -> float | None:
        """Where the density stops, for one whose stated support is wider than its real one."""
        sign = math.copysign(1, outside - inside)

        def is_outside(x: np.ndarray) -> np.ndarray:
            held = sign * np.clip(x, sign * inside, sign * outside)
            return (x > sign * inside) & (self._at(held) == -np.inf)

        stop = sign * float(first_where(is_outside, np.zeros(())))
        just_inside = stop - sign * 8 * _NARROWEST * np.spacing(
            max(abs(stop), abs(outside - inside))
        )
        return stop if self._at(np.array(just_inside)) > _LOG_UNDERFLOW else None

    def _mass_beyond(self, last: float, origin: float, end: float) -> float:
        """It is taken to follow a power law, as it does at a singular end and in a heavy tail."""
        before = origin + (last - origin) * (2 if origin == end else 0.5)
        log_mass = self._log_mass(last, origin)
        power = (self._log_mass(before, origin) - log_mass) / abs(
            math.log((before - origin) / (last - origin))
        )
        if not power > 0 and log_mass > _LOG_NEGLIGIBLE:
            raise ValueError(f"the density cannot be tabulated: it does not fall off towards {end}")
        return math.exp(log_mass) / power if power > 0 else 0.0


def _distinct(points: np.ndarray) -> np.ndarray:
    ordered = np.unique(points)
    return ordered[np.append(True, ~is_near(ordered[1:], ordered[:-1]))[: len(ordered)]]
