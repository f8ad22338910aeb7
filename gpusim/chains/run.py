"""A `Run` is the result of running chains, with its warnings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import Shape
from ..diagnostics.batch_moments import BatchMoments
from ..diagnostics.scale_reduction import nested_rhat_of_moments, read_groups
from ..engine import checks
from ..engine.context import RunContext, usable_backend
from ..engine.fallback import falling_back
from ..engine.results.estimate import Estimate, NamedEstimate
from ..engine.results.formatting import Report, ReportRows, listing, with_error
from ..engine.results.intervals import StudentInterval
from ..engine.results.result import ChainResult
from ..samplers.space import PerChain, Space, labels_of
from .convergence import Convergence, check_convergence, with_verdict
from .stored_draws import average_over_draws, predictions, to_arviz

_WORST_ROWS = 5
_STATISTIC_TYPES = {"diverging": bool, "n_steps": int}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Run(ChainResult):
    """A run holds draws from Markov chains. Every statistic covers all the chains, stored or not.

    With named values, `draws`, `std`, `ess`, `rhat` and `last` are dicts, and `mean[name]` is an
    `Estimate`.

    Attributes:
        draws: The stored draws, with axes (chain, draw, ...).
        mean: The mean of each coordinate, with its Monte Carlo error.
        std: The standard deviation of each coordinate.
        ess: The number of independent draws that would give each mean as precisely.
        rhat: Split R-hat for each coordinate; near 1 if the chains agree.
        expected: The mean of what the call's `expect` returns, or None.
        converged: Whether the draws passed every check.
        acceptance_rate: The share of proposals that were accepted after warm-up.
        divergences: How many trajectories diverged after warm-up.
        stranded: The numbers of any chains that stayed far from the rest.
        restarted: The numbers of any chains that warm-up found at a far lower density than the
            rest, and moved to them.
        last: Where each chain ended, with axes (chain, ...). It can be the `init` of another run.
        tuning: What warm-up settled on, by name.
        method: The sampler's name.
        chains: The number of chains.
        warnings, seed, backend, route, interrupted: The record of the run.
    """

    mean: Estimate
    std: Any
    ess: Any
    rhat: Any
    expected: Estimate | None
    converged: bool
    acceptance_rate: float
    divergences: int
    stranded: tuple[int, ...]
    restarted: tuple[int, ...]
    last: Any
    tuning: dict[str, Any]
    method: str
    chains: int
    _space: Space
    _labels: tuple[str, ...]
    _convergence: Convergence
    _batches: BatchMoments | None
    # The rows of `_entries` are the coordinates, and then these statistics.
    _recorded: tuple[str, ...]
    _lp_offset: float

    @property
    def _statistics(self) -> np.ndarray:
        return self._entries[:, self._space.size :]

    @property
    def _records(self) -> np.ndarray:
        """Return the draws, with axes (draw, coordinate, kept chain)."""
        return self._entries[:, : self._space.size]

    @property
    def _sample_stats(self) -> dict[str, np.ndarray]:
        """Return the sampler's statistics, with axes (kept chain, draw)."""
        rows = self._statistics.transpose(1, 2, 0)
        statistics = dict(zip(self._recorded, rows, strict=True))
        return statistics | (
            {"lp": statistics["lp"].astype(float) + self._lp_offset} if self._lp_offset else {}
        )

    @cached_property
    def draws(self) -> Any:
        flat = np.moveaxis(self._records, -1, 0)
        # Making integers of them takes a copy, which draws on disk may be too many for.
        has_room = checks.has_room(8 * flat.size)
        return self._space.unpack(flat) if has_room else self._space.split(flat)

    def __post_init__(self) -> None:
        if isinstance(self.last, dict):
            object.__setattr__(self, "last", PerChain(self.last))

    @falling_back
    def expectation(
        self, f: Callable[..., Any], *, args: Sequence[Any] = (), progress: bool | None = None
    ) -> Estimate:
        """Return the mean of `f(x, *args)` over the stored draws, with its Monte Carlo error.

        Args:
            f: A function of one point, as `logp` is, that returns a number or an array.
            args: Further arguments for `f`.
            progress: See `help(gpusim)`.
        """
        records = self._stored("give the function to mcmc as expect, or keep some chains")
        context = self._context(self.seed, progress)
        fields, warnings = average_over_draws(context, self._space, records, f, args)
        context.warn_of(*(warnings if self.converged else self.warnings))
        return Estimate(**fields, **context.record())

    def predict(
        self,
        f: Callable[..., Any],
        *,
        args: Sequence[Any] = (),
        draws: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Return draws from the posterior predictive distribution, with axes (chain, draw, ...).

        Args:
            f: A function of `(x, *args)` that returns the `gs.dist` distribution of new data at
                that point, or a dict of them.
            args: Further arguments for `f`.
            draws: How many of each stored chain's draws to use, evenly spaced. By default all.
            seed: By default the run's own, from which predictions take numbers of their own.
            progress: See `help(gpusim)`.
        """
        records = self._stored("keep some chains")
        if draws is not None:
            draws = checks.count("draws", draws, most=len(records))
            records = records[(np.arange(1, draws + 1) * len(records)) // draws - 1]
        context = self._context(self.seed if seed is None else seed, progress)
        return predictions(context, self._space, records, f, args)

    def nested_rhat(self, superchains: Any) -> Any:
        """Return the nested R-hat of all the chains, stored or not (Margossian and others, 2024).

        Args:
            superchains: As for `gs.diagnostics.nested_rhat`. The chains of a group should share a
                start, and the groups' starts should lie far apart.
        """
        if self._batches is None:
            raise ValueError("this run was interrupted before its first draw; start it again")
        (draws,), (means,), (squares,) = self._batches.regrouped(1)
        ids = read_groups(superchains, self.chains, int(draws))
        pairs = zip(means[: self._space.size], squares / max(draws - 1, 1), strict=False)
        return self._space.figures(np.array([nested_rhat_of_moments(*pair, ids) for pair in pairs]))

    def to_arviz(self) -> Any:
        """Return the stored draws and statistics for ArviZ, which is in the `arviz` extra."""
        kept = self._stored("keep some chains").shape[::-2]
        statistics = self._sample_stats.items()
        notes = {name: v.astype(_STATISTIC_TYPES.get(name, v.dtype)) for name, v in statistics}
        if np.ndim(step_size := self.tuning.get("step_size", ())) == 0:
            notes["step_size"] = np.full(kept, step_size)
        return to_arviz(self.draws if self._space.is_named else {"x": self.draws}, notes)

    def _context(self, seed: int, progress: bool | None) -> RunContext:
        """The run may have been made on another machine."""
        return RunContext(seed, usable_backend(self.backend), self._entries.dtype, progress)

    def _stored(self, cure: str) -> np.ndarray:
        if not self._records.size:
            raise ValueError(f"this run stored no draws; {cure}")
        return self._records

    def _facts(self) -> str:
        diverged = f", {self.divergences:,} diverged" if self.divergences else ""
        return (
            f"{self.method}: {self.chains:,} chains of {len(self._records):,} draws, acceptance "
            f"rate {self.acceptance_rate:.2f}{diverged}"
        )

    def _report(self) -> Report:
        mean, stderr, std, ess, rhat = self._convergence[:5]

        def row(at: int) -> list[str]:
            figures = f"{std[at]:.4g}", f"{ess[at]:,.0f}", f"{rhat[at]:.3f}"
            return [self._labels[at], with_error(mean[at], stderr[at]), *figures]

        worst = np.argsort(-np.nan_to_num(rhat, nan=np.inf), kind="stable")[:_WORST_ROWS].tolist()
        rows = ReportRows(["", "mean", "std", "ess", "rhat"], len(self._labels), row, worst)
        agree = "the chains agree" if self.chains > 1 else "the chain's halves agree"
        grounds = f"{agree}, and each mean rests on {np.min(ess):,.0f} or more effective draws"
        return with_verdict(Report(self._facts(), rows, self._remarks()), self, grounds)

    def _remarks(self) -> list[str]:
        if not self.restarted:
            return []
        return [
            f"Warm-up moved {len(self.restarted):,} chains that were stranded at a far lower "
            f"density than the rest: {listing(self.restarted)}."
        ]

    def _brief(self) -> str:
        if self._batches is None:
            return "warming up"
        first = with_error(self._convergence.mean[0], self._convergence.stderr[0])
        return f"{self._labels[0]} = {first}, R-hat {np.max(self._convergence.rhat):.3f}"


SomeRun = TypeVar("SomeRun", bound=Run)


class RunDetails(NamedTuple):
    """Plots may read these, which users are not offered. All values are flat vectors."""

    space: Space
    labels: tuple[str, ...]
    convergence: Convergence
    batches: BatchMoments | None
    # The axes are (draw, coordinate, kept chain).
    values: np.ndarray
    # Each stored statistic has axes (draw, kept chain).
    statistics: dict[str, np.ndarray]

    @classmethod
    def of(cls, run: Run) -> "RunDetails":
        statistics = dict(zip(run._recorded, run._statistics.swapaxes(0, 1), strict=True))
        return cls(
            run._space, run._labels, run._convergence, run._batches, run._records, statistics
        )


@dataclass(frozen=True, kw_only=True)
class ChainOutput:
    """All values are the user's own, as flat vectors."""

    method: str
    # Of the values, then of any expected quantities, and last of the log-density.
    batches: BatchMoments | None
    # With axes (draw, row, kept chain). The rows are the coordinates, and then `recorded`.
    records: np.ndarray
    # With axes (chain, coordinate).
    last: np.ndarray
    acceptance_rate: float
    evaluations: int
    tuning: dict[str, Any]
    # By ArviZ's names. The log-density is what "lp" holds plus `lp_offset`.
    recorded: tuple[str, ...] = ()
    lp_offset: float = 0.0
    divergences: int = 0
    restarted: tuple[int, ...] = ()
    expected_shape: Shape | None = None
    # The first of these leave the figures sound, and the second count against convergence. So do
    # the third, which are raised only if there is no other such warning.
    harmless_warnings: Sequence[CodedWarning] = ()
    warnings: Sequence[CodedWarning] = ()
    last_warnings: Sequence[CodedWarning] = ()


def build_run(
    context: RunContext, space: Space, output: ChainOutput, kind: type[SomeRun], **more: Any
) -> SomeRun:
    """Return the run, with a subclass's fields from `more`, and raise its warnings."""
    shape, size = output.expected_shape, space.size
    labels = (*space.labels, *([] if shape is None else labels_of("expect", shape)))
    convergence = check_convergence(output.batches, labels, context.dtype)
    warnings = [*output.warnings, *convergence.warnings]
    if output.batches is not None and not np.isfinite(convergence.mean[size:]).all():
        text = "expect was not finite at some draws, so it has no mean"
        warnings.append(CodedWarning("invalid_values", text))
    warnings = warnings or list(output.last_warnings)
    context.warn_of(*output.harmless_warnings, *warnings)
    common = context.record()
    interval = StudentInterval(convergence.degrees_of_freedom)
    shared: dict[str, Any] = {"n": output.evaluations, "_interval": interval}
    mean, stderr, std, ess, rhat = (space.figures(each[:size]) for each in convergence[:5])
    expected = None
    if shape is not None:
        value, error = (each[size:].reshape(shape) for each in convergence[:2])
        expected = Estimate(value=value, stderr=error, **shared, **common)
    return kind(
        mean=(NamedEstimate if space.is_named else Estimate)(
            value=mean, stderr=stderr, **shared, **common
        ),
        std=std,
        ess=ess,
        rhat=rhat,
        expected=expected,
        converged=output.batches is not None and not warnings,
        acceptance_rate=float(output.acceptance_rate),
        divergences=output.divergences,
        stranded=convergence.stranded,
        restarted=output.restarted,
        last=space.unpack(output.last.copy()),
        tuning=output.tuning,
        method=output.method,
        chains=len(output.last),
        _space=space,
        _labels=labels,
        _convergence=convergence,
        _batches=output.batches,
        _entries=output.records,
        _recorded=output.recorded,
        _lp_offset=output.lp_offset,
        **common,
        **more,
    )
