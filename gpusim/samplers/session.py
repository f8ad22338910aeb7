"""What stays the same while a run goes on, and the stages that take it further."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..engine.job import Job
from ..engine.text import listing
from .chains import Chains
from .goal import Goal
from .history import History
from .methods import Review
from .options import checked_draws
from .posterior import Expect, Posterior
from .report import Findings, interruption, report, step_doubts, unusable_notice
from .run import Run

_PILED_UP, _ENOUGH_TO_SHOW_A_PILE = 1e-4, 2**21
_MOST_MASS_LOST = 1e-3


@dataclass(frozen=True)
class Session:
    """Each stage has a job of its own, with this one's options."""

    job: Job
    posterior: Posterior
    expect: Expect | None
    thin: int
    keep: int
    history: History
    # Those of setting the models up, which every later stage repeats.
    warnings: tuple[str, ...] = ()

    def extend(self, draws: Any, ess: Any, rhat: Any, progress: bool | None) -> Run:
        goal, done, size = Goal.of(ess, rhat), self.history.draws, self.posterior.space.size
        if not done:
            raise ValueError("this run was interrupted before its first draw; start it again")
        cluster, backend = self.job.cluster, self.job.backend.name
        client = cluster.client if cluster and cluster.client.status == "running" else None
        backend = self.job.record()["backend"] if client else backend
        job = Job(self.job.seed, backend, self.job.dtype, progress, client=client)
        job.probes = self.job.probes
        draws = checked_draws(job, draws, goal, self.thin, self.keep, size, done)
        job.took_route(self.job.route)
        job.warn(*self.warnings)
        return self.run(job, 0, draws, goal)

    def run(
        self,
        job: Job,
        warmup: int,
        draws: int,
        goal: Goal | None,
        review: Review | None = None,
    ) -> Run:
        history = replace(self.history, counts=self.history.counts.copy())
        chains = Chains(job, self.posterior, history, self.expect, review, self.thin, self.keep)
        session = replace(self, warnings=job.record()["warnings"])
        limit, before = history.draws + draws, history.steps

        def wanted() -> int:
            more = draws if goal is None else goal.more_draws(history.segments)
            return sum(chains.unfinished) or max(0, min(more, limit - history.draws))

        def state() -> tuple[int, dict]:
            return chains.count * chains.steps, chains.saved()

        def so_far(job: Job, goal: Goal | None = None) -> Run:
            return replace(session, history=chains.so_far())._report(job, goal)

        with (
            job.running(chains.count * (warmup + self.thin * wanted()), "steps"),
            job.showing(lambda _: so_far(job.aside())),
            job.stage("chains", state) as saved,
        ):
            if saved is not None:
                chains.restore(saved)
                chains.plan_at_most(limit)
            chains.warm_up(warmup)
            while not job.interrupted and (batch := wanted()):
                job.expect(chains.count * (warmup + history.steps - before + batch * self.thin))
                chains.sample(batch)
        return so_far(job, goal)

    def _report(self, job: Job, goal: Goal | None) -> Run:
        history, space = self.history, self.posterior.space
        chains, counts = len(history.point.log_density), history.counts
        if history.records is None:
            shape = (0, space.size + len(history.recorded), self.keep)
            history.records = np.empty(shape, job.dtype)
        findings = Findings(
            method=history.kernel.name,
            segments=history.segments,
            records=history.records,
            last=self.posterior.values(history.point).T,
            acceptance_rate=counts["accepted"] / (history.steps * chains or math.nan),
            evaluations=counts["evaluations"] + self.posterior.evaluations,
            tuning=history.kernel.describe(history.tuning),
            recorded=history.recorded,
            lp_offset=self.posterior.offset,
            divergences=int(counts["diverging"]),
            restarted=tuple(sorted(history.restarted)),
            expected_shape=None if self.expect is None else self.expect.shape,
            notices=self._notices(job),
            doubts=self._doubts(goal),
            last_doubts=self._kernel_doubts(),
        )
        return report(job, space, findings, Run, _extend=self.extend)

    def _notices(self, job: Job) -> list[str]:
        history, found = self.history, []
        if job.interrupted:
            found.append(f"{interruption(history.draws)}; `last` holds each chain's position")
        if history.unusable_position is not None:
            where = self.posterior.describe(history.unusable_position)
            found.append(unusable_notice(history.counts, where))
        return found

    def _doubts(self, goal: Goal | None) -> list[str]:
        history = self.history
        steps = history.steps * len(history.point.log_density)
        found = [] if goal is None else goal.doubts(history.segments)
        found += step_doubts(history.counts, steps)
        found += self._pile_up_doubts()
        return found + self.posterior.rounding_doubts(history.point.position.T)

    def _pile_up_doubts(self) -> list[str]:
        """The mass between a bound and the last float before it is mostly lost."""
        space, records = self.posterior.space, self.history.records
        assert records is not None
        # Only some, since they may be on disk, and spread out, since a chain stays long in a pile.
        stride = -(-len(records) * self.keep * space.size // _ENOUGH_TO_SHOW_A_PILE)
        stored = np.moveaxis(records[:: -max(stride, 1), : space.size], 1, -1)
        last = self.posterior.values(self.history.point).T
        values = stored if stored.size > last.size else last
        shares = (space.bounds.count_at_ends(values) - 1) * space.size / values.size
        is_piled = shares > _PILED_UP
        if values is last:
            # The chains may be too few for any to be in the pile just now.
            is_piled |= space.bounds.mass_beyond_ends(last) > _MOST_MASS_LOST
        if not (piled := [space.labels[i] for i in np.flatnonzero(is_piled)]):
            return []
        return [
            f"the density of {listing(piled)} has mass nearer to a bound than {self.job.dtype} can "
            "hold, which biases every figure; write the model in the logarithm or the logit"
        ]

    def _kernel_doubts(self) -> list[str]:
        history, space = self.history, self.posterior.space
        if history.segments is None:
            return []
        means = np.hstack(list(history.segments.means[:, : space.size])).T
        return history.kernel._doubts(history.tuning, space, space.bounds.unconstrain(means))
