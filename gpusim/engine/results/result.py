"""All results share the record of their run, and the way that they are shown."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...coded_warnings import CodedWarning
from ..storage.migrations import migrated_pickle
from .formatting import Report, as_html, as_text


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """Every result records these facts about its run.

    Attributes:
        warnings: Reasons to doubt it, in plain words. Each is a `str` with a stable `code`.
        seed: The seed that reproduces it.
        backend: The name of the back end that ran it.
        route: How the user's functions ran: "traced", "numba" or "python", whichever is slowest.
        interrupted: Whether Ctrl-C stopped the run early.
    """

    warnings: tuple[CodedWarning, ...]
    seed: int
    backend: str
    route: str
    interrupted: bool

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(migrated_pickle(state))

    def _brief(self) -> str:
        """Return a few words for a progress bar."""
        return ""

    def _facts(self) -> str:
        """Return what it found, in a line."""
        raise NotImplementedError

    def _report(self) -> Report:
        return Report(self._facts())

    def __repr__(self) -> str:
        record = f"seed={self.seed}, backend={self.backend!r}, route={self.route!r}"
        warnings = f", warnings={len(self.warnings)}" if self.warnings else ""
        return f"{type(self).__name__}({self._facts()}, {record}{warnings})"

    def _repr_html_(self) -> str:
        return as_html(self)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TabulatedResult(Result):
    """This result has too many figures for a line, so it prints as its summary."""

    def summary(self) -> str:
        """Return a table of the figures, with any warnings."""
        return as_text(self)

    def __str__(self) -> str:
        return self.summary()


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ChainResult(TabulatedResult):
    """Markov chains give a result of this kind, which can be extended."""

    # The axes are (draw, row, kept chain). Each kind of chain says what the rows hold.
    _entries: np.ndarray
    _extend: Callable[..., Any] | None = None

    @property
    def _draw_count(self) -> int:
        return len(self._entries)

    def __getstate__(self) -> dict[str, Any]:
        # A compiled model cannot be pickled, and draws that the entries hold need not be twice.
        cached = ("draws", "models") if self._entries.size else ()
        return {k: v for k, v in vars(self).items() if k not in cached} | {"_extend": None}

    def extend(
        self,
        draws: int | None = None,
        *,
        target_ess: float | None = None,
        target_rhat: float | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Return a longer run, with the very draws that asking for more at first would have given.

        Args:
            draws, target_ess, target_rhat, progress: As for `mcmc`. `draws` counts only new ones.
        """
        if self._extend is None:
            raise ValueError(
                "only a run that was made in this process can be extended; repeat the call with "
                "its checkpoint and more draws, or start another from this one's `last`"
            )
        return self._extend(draws, target_ess, target_rhat, progress)


def brief(result: Result) -> str:
    """Return a few words about a result, for a progress bar."""
    return result._brief()
