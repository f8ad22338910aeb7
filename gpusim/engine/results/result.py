"""What all results share: the record of their run, and how they are shown."""

from dataclasses import dataclass

from ..storage.codec import stored
from .formatting import Report, as_html, as_text


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """What every result records of its run.

    Attributes:
        warnings: Reasons to doubt it, in plain words.
        seed: The seed that reproduces it.
        backend: The name of the back end that ran it.
        route: How the user's functions ran: "traced", "numba" or "python", whichever is slowest.
        interrupted: Whether Ctrl-C stopped the run early.
    """

    warnings: tuple[str, ...]
    seed: int
    backend: str
    route: str
    interrupted: bool

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("gpusim."):
            stored(cls.__name__)(cls)

    def _facts(self) -> str:
        """What it found, in a line."""
        raise NotImplementedError

    def _page(self) -> Report:
        return Report(self._facts())

    def __repr__(self) -> str:
        record = f"seed={self.seed}, backend={self.backend!r}, route={self.route!r}"
        doubts = f", warnings={len(self.warnings)}" if self.warnings else ""
        return f"{type(self).__name__}({self._facts()}, {record}{doubts})"

    def _repr_html_(self) -> str:
        return as_html(self)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TabulatedResult(Result):
    """One with too many figures for a line, which prints as its summary."""

    def summary(self) -> str:
        """A table of the figures, with any warnings."""
        return as_text(self)

    def __str__(self) -> str:
        return self.summary()
