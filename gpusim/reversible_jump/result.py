"""The result of reversible-jump sampling.

From what the chains found to a `JumpRun`, with its warnings.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..chains.convergence import check_convergence, with_verdict
from ..chains.run import interruption, invalid_density_warning, step_warnings
from ..diagnostics.batch_moments import BatchMoments
from ..engine.context import RunContext, warn
from ..engine.results.estimate import Estimate, NamedEstimate
from ..engine.results.formatting import Report, ReportRows, listing
from ..engine.results.intervals import ShareInterval, StudentInterval
from ..engine.results.result import TabulatedResult
from .probabilities import FEWEST_VISITS, ModelProbabilities, moments_within_model
from .program import JumpChains, JumpSample, Warmed


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class JumpRun(TabulatedResult):
    """What chains over several models found. Each dict has an entry for each model, by its name.

    Attributes:
        probabilities: The models' posterior probabilities. `probabilities[name]` is an `Estimate`,
            and `probabilities.value` a dict.
        mean: Each model's `Estimate` of the mean of its unknowns, or NaN if no chain was there.
        std: Their standard deviations.
        draws: The stored draws in each model, along one axis, chain after chain.
        names: The models' names, in order.
        models: The place in `names` of each stored draw's model, with axes (chain, draw).
        visits: How many stays in each model ended after warm-up.
        jump_rates: The share of the steps in each model that ended with a jump out of it.
        acceptance_rates: The share of its own kernel's proposals that each model accepted.
        converged: Whether the draws passed every check.
        chains: The number of chains.
        warmup: The steps that warm-up took.
        warnings, seed, backend, route, interrupted: The record of the run.
    """

    probabilities: Any
    mean: dict[Hashable, Estimate]
    std: dict[Hashable, Any]
    draws: dict[Hashable, Any]
    names: tuple[Hashable, ...]
    models: np.ndarray
    visits: dict[Hashable, int]
    jump_rates: dict[Hashable, float]
    acceptance_rates: dict[Hashable, float]
    converged: bool
    chains: int
    warmup: int
    _shares: ModelProbabilities | None
    _log_weights: np.ndarray

    def log_bayes_factor(self, first: Hashable, second: Hashable) -> Estimate:
        """The log of the first model's evidence over the second's, which no `weight` changes."""
        if unknown := [name for name in (first, second) if name not in self.names]:
            raise ValueError(f"there is no model {unknown[0]!r}; the models are {list(self.names)}")
        if self._shares is None:
            raise ValueError("this run was interrupted before its first draw; start it again")
        a, b = self.names.index(first), self.names.index(second)
        is_seldom = np.array([*self.visits.values()]) < FEWEST_VISITS
        value, stderr = self._shares.log_odds(a, b, is_seldom)
        rarer, doubts = min((first, second), key=self.probabilities.value.get), []
        if self.visits[rarer] < FEWEST_VISITS:
            doubts.append(
                f"model {rarer!r} had only {self.visits[rarer]} visits, so the factor is rough; "
                "raise its weight"
            )
            warn(doubts[0])
        return replace(
            self.probabilities[first],
            value=value - (self._log_weights[a] - self._log_weights[b]),
            stderr=stderr,
            warnings=(*self.warnings, *doubts),
            _interval=StudentInterval(self._shares.degrees_of_freedom),
        )

    def _facts(self) -> str:
        return (
            f"{len(self.names)} models: {self.chains:,} chains of {self.models.shape[1]:,} draws, "
            f"after {self.warmup:,} steps of warm-up"
        )

    def _page(self) -> Report:
        def row(at: int) -> list[str]:
            name = self.names[at]
            share = self.probabilities[name]
            shown = f"below {share.ci()[1]:.2g}" if share.value == 0 else str(share)
            return [str(name), shown, f"{self.visits[name]:,}", f"{self.jump_rates[name]:.2g}"]

        likeliest = int(np.argmax([*self.probabilities.value.values()]))
        header = ["model", "probability", "visits", "jump rate"]
        page = Report(self._facts(), ReportRows(header, len(self.names), row, [likeliest]))
        return with_verdict(page, self, "the chains agree")


# A model is checked if it has this probability, or if a visit to it lasts this much of a run.
_NOTABLE_SHARE, _LONG_STAY = 0.01, 0.05
_TOLERABLE_ONE_WAY_SHARE = 1e-4


class _ModelMoments(NamedTuple):
    """Of one model's unknowns."""

    mean: np.ndarray
    stderr: np.ndarray
    std: np.ndarray
    degrees_of_freedom: float = 1
    # Only where the model was visited.
    segments: BatchMoments | None = None


def conclude(
    job: RunContext, chains: JumpChains, sample: JumpSample, warmed: Warmed, thin: int
) -> JumpRun:
    candidates, segments, traffic = chains.candidates, sample.segments, sample.traffic
    names = tuple(each.name for each in candidates)
    figures = [_ModelMoments(*np.full((3, each.space.size), np.nan)) for each in candidates]
    shares, doubts = None, []
    value = stderr = np.full(len(names), np.nan)
    if segments is not None:
        shares = ModelProbabilities.of(
            segments.of_quantities(slice(len(names))), traffic, warmed.traffic, thin
        )
        value, stderr = shares.value, shares.stderr
        for model in np.flatnonzero(value).tolist():
            figures[model] = _figures(chains, segments, model)
        doubts = _doubts(job, chains, sample, warmed, shares, figures)
    job.warn(*_notices(job, chains, sample, shares), *doubts)
    evaluations = chains.totals["evaluations"] + sum(
        each.posterior.evaluations for each in candidates if each.posterior
    )
    common: dict[str, Any] = {"n": evaluations, **job.record()}
    means = {}
    for each, found, visits, share in zip(candidates, figures, traffic.exits, value, strict=True):
        is_seldom = visits < FEWEST_VISITS and share < _NOTABLE_SHARE
        seldom = (f"model {each.name!r} had only {visits:.0f} visits; raise its weight",) * int(
            is_seldom
        )
        means[each.name] = (NamedEstimate if each.space.is_named else Estimate)(
            value=each.space.figures(found.mean),
            stderr=each.space.figures(found.stderr),
            _interval=StudentInterval(found.degrees_of_freedom),
            **common | {"warnings": common["warnings"] + seldom},
        )
    models, values = sample.records[:, 0].T.astype(int), sample.records[:, 1:].transpose(2, 0, 1)
    with np.errstate(invalid="ignore"):
        jump_rates = traffic.exits / traffic.steps
        acceptance_rates = traffic.accepted / traffic.steps

    def by_name(entries: Any) -> dict:
        return dict(zip(names, entries, strict=True))

    return JumpRun(
        probabilities=NamedEstimate(
            value=by_name(value.tolist()),
            stderr=by_name(stderr.tolist()),
            _interval=ShareInterval(1 if shares is None else shares.degrees_of_freedom),
            **common,
        ),
        mean=means,
        std=by_name(c.space.figures(f.std) for c, f in zip(candidates, figures, strict=True)),
        draws=by_name(
            each.space.unpack(values[..., : each.space.size][models == model])
            for model, each in enumerate(candidates)
        ),
        names=names,
        models=models,
        visits=by_name(traffic.exits.astype(int).tolist()),
        jump_rates=by_name(jump_rates.tolist()),
        acceptance_rates=by_name(acceptance_rates.tolist()),
        converged=segments is not None and not doubts,
        chains=len(chains.places().model),
        warmup=warmed.steps,
        _shares=shares,
        _log_weights=np.array([each.log_weight for each in candidates]),
        **job.record(),
    )


def _figures(chains: JumpChains, segments: BatchMoments, model: int) -> _ModelMoments:
    sizes = [each.space.size for each in chains.candidates]
    first = len(sizes) + sum(sizes[:model])
    indicator = segments.of_quantities(slice(model, model + 1))
    distances = segments.of_quantities(slice(first, first + sizes[model]))
    with np.errstate(all="ignore"):
        linear, std = moments_within_model(
            indicator, distances, chains.centres[model, : sizes[model]]
        )
        stderr, degrees_of_freedom = linear.standard_error()
        mean = linear.mean_and_variance()[0]
    # The error rests on those batches that visited the model, in proportion to their time in it.
    batches = -(-(degrees_of_freedom + 1) // segments.chains)
    times = indicator.regrouped(batches).means
    telling = times.sum() ** 2 / np.sum(times**2)
    if telling < 2:
        return _ModelMoments(mean, np.full_like(stderr, math.inf), std, 1, linear)
    stderr = stderr * math.sqrt(
        telling / (telling - 1) * degrees_of_freedom / (degrees_of_freedom + 1)
    )
    return _ModelMoments(mean, stderr, std, telling - 1, linear)


def _doubts(
    job: RunContext,
    chains: JumpChains,
    sample: JumpSample,
    warmed: Warmed,
    shares: ModelProbabilities,
    figures: list[_ModelMoments],
) -> list[str]:
    candidates, traffic, found = chains.candidates, sample.traffic, []
    visited = np.flatnonzero(shares.value)
    if (apart := visited[shares.groups[visited] != shares.groups[visited[0]]]).size:
        pair = f"models {candidates[visited[0]].name!r} and {candidates[apart[0]].name!r}"
        what = f"no chain went between {pair}" if traffic.exits.any() else "no chain changed model"
        return [
            f"{what} after warm-up, so the probabilities show only where the chains were put; make "
            "the jumps land where the other model's density is high, or use jumps='auto'"
        ]
    if warmed.unsettled:
        found.append(
            f"the chains of model {listing([repr(candidates[m].name) for m in warmed.unsettled])} "
            "had not settled when they began to jump, so its probability may be far too low; "
            "raise warmup, or give it a better init or method"
        )
    if warmed.remembers_start:
        found.append(
            "at the end of warm-up the chains had not forgotten which models they began in, so the "
            "probabilities are biased; raise warmup, or improve the jumps"
        )
    stays = (
        traffic.steps
        / np.maximum(traffic.exits, 1)
        / (traffic.steps.sum() / shares.indicators.chains)
    )
    parts, labels = [], []
    for model in visited[(shares.value[visited] >= _NOTABLE_SHARE) | (stays[visited] > _LONG_STAY)]:
        each = candidates[model]
        # The absences from a model that is nearly certain are judged as stays in the others.
        if shares.value[model] <= 1 - _NOTABLE_SHARE:
            parts.append(shares.indicators.of_quantities(slice(model, model + 1)))
            labels.append(f"the probability of model {each.name!r}")
        parts.append(figures[model].segments)
        labels += [f"{label} of model {each.name!r}" for label in each.space.labels]
    if labels:
        moments = (np.concatenate([part[k] for part in parts], axis=1) for k in (1, 2))
        found += check_convergence(
            BatchMoments(shares.indicators.lengths, *moments), tuple(labels), job.dtype
        ).doubts
    found += step_warnings(sample.outcomes, int(traffic.steps.sum()))
    jumps = traffic.exits.sum() + warmed.traffic.exits.sum()
    if (refused := chains.totals["one_way_jumps"]) > _TOLERABLE_ONE_WAY_SHARE * jumps:
        found.append(
            f"forward and backward are not inverses of each other everywhere: {refused:,} jumps "
            f"were refused for having no way back, such as {_jump_at(chains, 'one_way_jumps')}"
        )
    places = chains.places()
    for model, each in enumerate(candidates):
        positions = places.position[: each.space.size, places.model == model].T
        if each.posterior is not None and len(positions):
            found += each.posterior.rounding_doubts(positions)
    return list(dict.fromkeys(found))


def _jump_at(chains: JumpChains, kind: str) -> str:
    number, position = chains.faults[kind]
    way = chains.proposer.ways[number]
    space = way.source.space
    return f"{way} at {space.describe(space.bounds.constrain(position[: space.size])[0])}"


def _notices(
    job: RunContext, chains: JumpChains, sample: JumpSample, shares: ModelProbabilities | None
) -> list[str]:
    found, totals = [], chains.totals
    if job.interrupted:
        found.append(interruption(len(sample.records)))
    if "unusable" in chains.faults:
        model, position = chains.faults["unusable"]
        each = chains.candidates[model]
        assert each.posterior is not None
        where = f"{each.posterior.describe(position[: each.space.size])} in model {each.name!r}"
        found.append(invalid_density_warning(totals, where))
    if "nan_jumps" in chains.faults:
        found.append(
            f"a map, its Jacobian or its draws were not finite in {totals['nan_jumps']:,} jumps, "
            f"which were refused, such as {_jump_at(chains, 'nan_jumps')}"
        )
    if shares is not None and np.count_nonzero(shares.value) == 1:
        others = [
            repr(c.name) for c, p in zip(chains.candidates, shares.value, strict=True) if not p
        ]
        found.append(
            f"no chain changed model after warm-up, by when all had left {listing(others)}; so "
            "there are only upper bounds for those. Raise a model's weight to measure it"
        )
    return found
