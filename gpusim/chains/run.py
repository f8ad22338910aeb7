"""The result of running chains.

From what some chains found to a `Run`, with its warnings.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..compiler.ir.graph import Shape
from ..diagnostics.batch_moments import BatchMoments
from ..diagnostics.scale_reduction import nested_rhat_of_moments, read_groups
from ..diagnostics.to_arviz import to_arviz
from ..engine import checks
from ..engine.context import RunContext, usable_backend
from ..engine.results.estimate import Estimate, NamedEstimate
from ..engine.results.formatting import Report, ReportRows, listing, with_error
from ..engine.results.intervals import StudentInterval
from ..engine.results.result import TabulatedResult
from ..engine.storage.codec import fields_of
from ..engine.storage.draws import reference
from ..samplers.space import PerChain, Space, labels_of
from .convergence import Convergence, check_convergence, with_verdict
from .stored_draws import average_over_draws, predictions

_WORST_ROWS = 5
_STATISTIC_TYPES = {"diverging": bool, "n_steps": int}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Run(TabulatedResult):
    """Draws from Markov chains. Every statistic covers all the chains, stored or not.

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
    _verdict: Convergence
    _segments: BatchMoments | None
    # As in `ChainOutput`.
    _entries: np.ndarray
    _recorded: tuple[str, ...]
    _lp_offset: float
    _extend: Callable[..., "Run"] | None = field(default=None)

    @property
    def _records(self) -> np.ndarray:
        """With axes (draw, coordinate, kept chain)."""
        return self._entries[:, : self._space.size]

    @property
    def _sample_stats(self) -> dict[str, np.ndarray]:
        """With axes (kept chain, draw)."""
        rows = self._entries[:, self._space.size :].transpose(1, 2, 0)
        found = dict(zip(self._recorded, rows, strict=True))
        return found | (
            {"lp": found["lp"].astype(float) + self._lp_offset} if self._lp_offset else {}
        )

    @cached_property
    def draws(self) -> Any:
        flat = np.moveaxis(self._records, -1, 0)
        # Making integers of them takes a copy, which draws on disk may be too many for.
        return (
            self._space.unpack(flat) if checks.has_room(8 * flat.size) else self._space.split(flat)
        )

    def __getstate__(self) -> dict[str, Any]:
        """A compiled model cannot be pickled, and the draws need not be pickled twice."""
        return {k: v for k, v in vars(self).items() if k != "draws"} | {"_extend": None}

    def _to_stored(self) -> dict[str, Any]:
        found = {name: value for name, value in fields_of(self).items() if name != "_extend"}
        return found | {"_entries": reference(self._entries)}

    @classmethod
    def _from_stored(cls, *, last: Any, **fields: Any) -> "Run":
        return cls(last=PerChain(last) if isinstance(last, dict) else last, **fields)

    def extend(
        self,
        draws: int | None = None,
        *,
        target_ess: float | None = None,
        target_rhat: float | None = None,
        progress: bool | None = None,
    ) -> "Run":
        """A longer run, with the very draws that asking for more at first would have given.

        Args:
            draws, target_ess, target_rhat, progress: As for `mcmc`. `draws` counts only new ones.
        """
        if self._extend is None:
            raise ValueError(
                "only a run that mcmc made in this process can be extended; repeat the call with "
                "its checkpoint and more draws, or start another from this one's `last`"
            )
        return self._extend(draws, target_ess, target_rhat, progress)

    def expectation(
        self, f: Callable[..., Any], *, args: Sequence[Any] = (), progress: bool | None = None
    ) -> Estimate:
        """The mean of `f(x, *args)` over the stored draws, with its Monte Carlo error.

        Args:
            f: A function of one point, as `logp` is, that returns a number or an array.
            args: Further arguments for `f`.
            progress: See `help(gpusim)`.
        """
        records = self._stored("give the function to mcmc as expect, or keep some chains")
        job = self._job(self.seed, progress)
        fields, doubts = average_over_draws(job, self._space, records, f, args)
        job.warn(*(doubts if self.converged else self.warnings))
        return Estimate(**fields, **job.record())

    def predict(
        self,
        f: Callable[..., Any],
        *,
        args: Sequence[Any] = (),
        draws: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Draws from the posterior predictive distribution, with axes (chain, draw, ...).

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
        job = self._job(self.seed if seed is None else seed, progress)
        return predictions(job, self._space, records, f, args)

    def nested_rhat(self, superchains: Any) -> Any:
        """Nested R-hat of all the chains, stored or not: Margossian and others (2024), "Nested
        R-hat: assessing the convergence of Markov chain Monte Carlo when running many short
        chains".

        Args:
            superchains: As for `gs.diagnostics.nested_rhat`. The chains of a group should share a
                start, and the groups' starts should lie far apart.
        """
        if self._segments is None:
            raise ValueError("this run was interrupted before its first draw; start it again")
        (draws,), (means,), (squares,) = self._segments.regrouped(1)
        ids = read_groups(superchains, self.chains, int(draws))
        pairs = zip(means[: self._space.size], squares / max(draws - 1, 1), strict=False)
        return self._space.figures(np.array([nested_rhat_of_moments(*pair, ids) for pair in pairs]))

    def to_arviz(self) -> Any:
        """The stored draws and the sampler's statistics, for ArviZ. It needs the `arviz` extra."""
        kept = self._stored("keep some chains").shape[::-2]
        notes = {
            name: values.astype(_STATISTIC_TYPES.get(name, values.dtype))
            for name, values in self._sample_stats.items()
        }
        if np.ndim(step_size := self.tuning.get("step_size", ())) == 0:
            notes["step_size"] = np.full(kept, step_size)
        return to_arviz(self.draws if self._space.is_named else {"x": self.draws}, notes)

    def _job(self, seed: int, progress: bool | None) -> RunContext:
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

    def _page(self) -> Report:
        mean, stderr, std, ess, rhat = self._verdict[:5]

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
        if self._segments is None:
            return "warming up"
        first = with_error(self._verdict.mean[0], self._verdict.stderr[0])
        return f"{self._labels[0]} = {first}, R-hat {np.max(self._verdict.rhat):.3f}"


SomeRun = TypeVar("SomeRun", bound=Run)

# Divergences rarer than this leave out too little of a posterior to show in its figures.
_TOLERABLE_DIVERGENCES = 7e-5


@dataclass(frozen=True, kw_only=True)
class ChainOutput:
    """All values are the user's own, as flat vectors."""

    method: str
    # Of the values, then of any expected quantities, and last of the log-density.
    segments: BatchMoments | None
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
    # Warnings that leave the figures sound; those that do not; and those to raise if none other is.
    notices: Sequence[str] = ()
    doubts: Sequence[str] = ()
    last_doubts: Sequence[str] = ()


def step_warnings(counts: Counter, steps: int) -> list[str]:
    """From how many of all the chains' steps were "diverging", and how many had "nan_draws"."""
    found = []
    if counts["diverging"] > _TOLERABLE_DIVERGENCES * steps:
        found.append(
            f"{counts['diverging']:,.0f} of {steps:,} trajectories diverged, so the chains may "
            "miss a narrow part of the density, such as the neck of a funnel; write the model "
            "in other coordinates (non-centred, if it is hierarchical)"
        )
    if counts["nan_draws"]:
        found.append(
            f"a proposal or a conditional gave NaN {counts['nan_draws']:,.0f} times, and the "
            "chain then stayed where it was; check the parameters of its distribution"
        )
    return found


def interruption(draws: int) -> str:
    when = f"after {draws:,} draws" if draws else "in warm-up, so there are no draws"
    return f"interrupted {when}"


def invalid_density_warning(counts: Counter, where: str) -> str:
    return (
        f"logp was NaN or +inf at {counts['unusable']:,} of {counts['evaluations']:,} proposals, "
        f"which were rejected; one is {where}. Return -inf where the density is zero, or give "
        "bounds."
    )


def build_run(
    job: RunContext, space: Space, found: ChainOutput, kind: type[SomeRun], **more: Any
) -> SomeRun:
    """Raises the warnings. `more` holds the fields that a subclass of `Run` adds."""
    shape, size = found.expected_shape, space.size
    labels = (*space.labels, *([] if shape is None else labels_of("expect", shape)))
    verdict = check_convergence(found.segments, labels, job.dtype)
    doubts = [*found.doubts, *verdict.doubts]
    if found.segments is not None and not np.isfinite(verdict.mean[size:]).all():
        doubts.append("expect was not finite at some draws, so it has no mean")
    doubts = doubts or list(found.last_doubts)
    job.warn(*found.notices, *doubts)
    common = job.record()
    shared: dict[str, Any] = {
        "n": found.evaluations,
        "_interval": StudentInterval(verdict.degrees_of_freedom),
    }
    mean, stderr, std, ess, rhat = (space.figures(each[:size]) for each in verdict[:5])
    expected = None
    if shape is not None:
        value, error = (each[size:].reshape(shape) for each in verdict[:2])
        expected = Estimate(value=value, stderr=error, **shared, **common)
    last = space.unpack(found.last.copy())
    return kind(
        mean=(NamedEstimate if space.is_named else Estimate)(
            value=mean, stderr=stderr, **shared, **common
        ),
        std=std,
        ess=ess,
        rhat=rhat,
        expected=expected,
        converged=found.segments is not None and not doubts,
        acceptance_rate=float(found.acceptance_rate),
        divergences=found.divergences,
        stranded=verdict.stranded,
        restarted=found.restarted,
        last=PerChain(last) if space.is_named else last,
        tuning=found.tuning,
        method=found.method,
        chains=len(found.last),
        _space=space,
        _labels=labels,
        _verdict=verdict,
        _segments=found.segments,
        _entries=found.records,
        _recorded=found.recorded,
        _lp_offset=found.lp_offset,
        **common,
        **more,
    )
