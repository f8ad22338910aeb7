"""The result of running chains."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..engine.estimate import Estimate, Result, with_error
from .verdict import listing

_MOST_ROWS = 40


class _Text(str):
    """Shows as itself at a prompt, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Run(Result):
    """Draws from Markov chains. Every statistic covers all the chains, stored or not.

    Attributes:
        draws: The stored draws, with axes (chain, draw, ...).
        mean: The mean of each coordinate, with its Monte Carlo error.
        std: The standard deviation of each coordinate.
        ess: The number of independent draws that would give each mean as precisely.
        rhat: Split R-hat for each coordinate; near 1 if the chains agree.
        acceptance_rate: The share of proposals that were accepted after warm-up.
        stranded: The numbers of any chains that stayed far from the rest.
        restarted: The numbers of any chains that warm-up found at a far lower density than the
            rest, and moved to them.
        last: Where each chain ended, with axes (chain, ...).
        tuning: What warm-up settled on, by name.
        method: The sampler's name.
        chains: The number of chains.
        warnings, seed, backend, route, interrupted: The record of the run.
    """

    draws: Any
    mean: Estimate
    std: Any
    ess: Any
    rhat: Any
    acceptance_rate: float
    stranded: tuple[int, ...]
    restarted: tuple[int, ...]
    last: Any
    tuning: dict[str, np.ndarray]
    method: str
    chains: int
    _names: tuple[str, ...] = field(compare=False)

    def summary(self) -> str:
        """A table of the coordinates, and a verdict."""
        columns = map(np.ravel, (self.mean.value, self.mean.stderr, self.std, self.ess, self.rhat))
        rows = [("", "mean", "std", "ess", "rhat")] + [
            (name, with_error(mean, stderr), f"{std:.4g}", f"{ess:,.0f}", f"{rhat:.3f}")
            for name, mean, stderr, std, ess, rhat in zip(
                self._names[:_MOST_ROWS], *columns, strict=False
            )
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [self._headline()] + ["  ".join(map(str.rjust, row, widths)) for row in rows]
        if len(self._names) > _MOST_ROWS:
            lines.append(f"and {len(self._names) - _MOST_ROWS:,} more coordinates")
        if self.restarted:
            lines.append(
                f"Warm-up moved {len(self.restarted):,} chains that were stranded at a far lower "
                f"density than the rest: {listing(self.restarted)}."
            )
        lines += [f"Warning: {warning}" for warning in self.warnings] or [
            "No check found a problem."
        ]
        return _Text("\n".join(lines))

    def _headline(self) -> str:
        return (
            f"{self.method}: {self.chains:,} chains of {self.draws.shape[1]:,} draws on "
            f"{self.backend} ({self.route}), seed {self.seed}, acceptance rate "
            f"{self.acceptance_rate:.2f}"
        )

    def __repr__(self) -> str:
        doubts = f", warnings={len(self.warnings)}" if self.warnings else ""
        return f"Run({self._headline()}{doubts})"
