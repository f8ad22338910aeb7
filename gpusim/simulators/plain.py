"""A simulator that cannot be fused is called with a real generator, seeded anew for each sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..compiler import watched
from ..engine.model import describe_point
from .inputs import SeededInputs, seed_as_integer
from .signature import RngParameter
from .tape import METHODS


class EndlessTrial(ValueError):
    """A trial has reached `max_steps`."""

    @classmethod
    def of(cls, name: str, what: str, most: int) -> "EndlessTrial":
        return cls(
            f"a trial of {name} {what} max_steps={most:,} times, and may never end. Leaving it out "
            "would bias the result. If trials can be that long, raise max_steps; if not, give the "
            "simulator a way to stop, such as a time limit."
        )


class _OutOfDraws(BaseException):
    """No `except Exception` in a simulator may hide this."""


class _CountingGenerator(np.random.Generator):
    draws_left = 0


def _counting(name: str) -> Callable[..., Any]:
    real = getattr(np.random.Generator, name)

    def method(self: _CountingGenerator, *args: Any, **options: Any) -> Any:
        self.draws_left -= 1
        if self.draws_left < 0:
            raise _OutOfDraws
        return real(self, *args, **options)

    return method


for _name in METHODS:
    setattr(_CountingGenerator, _name, _counting(_name))


@dataclass(frozen=True)
class PlainSimulator:
    """This is the user's function as one of a point. Without `rng`, it takes no generator."""

    name: str
    function: Callable[..., Any]
    rng: RngParameter | None
    source: SeededInputs
    most_draws: int

    def with_generator(self, function: Any, point: Any, args: Sequence[Any], generator: Any) -> Any:
        """Return the result of the function, or of its traced form, with this generator."""
        others = [*map(watched, self.source.arguments_in(point)), *args]
        return function(*others) if self.rng is None else self.rng.call(function, others, generator)

    def __call__(self, point: np.ndarray, *args: Any) -> Any:
        generator = _CountingGenerator(np.random.PCG64(seed_as_integer(self.source.seed_in(point))))
        generator.draws_left = self.most_draws
        try:
            return self.with_generator(self.function, point, args, generator)
        except _OutOfDraws:
            raise EndlessTrial.of(self.name, "has drawn from rng", self.most_draws) from None

    def describe_inputs(self, point: np.ndarray) -> list[str]:
        return [describe_point(x) for x in self.source.arguments_in(point)]

    def describe(self, point: np.ndarray) -> str:
        generator = f"rng = np.random.default_rng({seed_as_integer(self.source.seed_in(point))})"
        return " and ".join([*self.describe_inputs(point), generator])
