"""Reversible-jump sampling returns a `JumpRun`, with each model's probability and means."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph

from ..chains.convergence import with_verdict
from ..coded_warnings import CodedWarning, warn
from ..diagnostics.batch_moments import BatchMoments
from ..engine.results.estimate import Estimate
from ..engine.results.formatting import Report, ReportRows
from ..engine.results.intervals import StudentInterval
from ..engine.results.result import ChainResult
from ..samplers.space import Space
from .sweep import JumpCounts

# With fewer visits than this, their spread says too little of the error.
FEWEST_VISITS = 100


class ModelProbabilities(NamedTuple):
    """Each array has an entry for each model."""

    indicators: BatchMoments
    value: np.ndarray
    stderr: np.ndarray
    degrees_of_freedom: int
    # A model that is visited has the label of all those that some chains linked it to.
    groups: np.ndarray

    @classmethod
    def of(
        cls, indicators: BatchMoments, jump_counts: JumpCounts, warmup: JumpCounts, thin: int
    ) -> "ModelProbabilities":
        _, (means,), _ = indicators.regrouped(1)
        value = means.mean(axis=1)
        with np.errstate(all="ignore"):
            stderr, degrees_of_freedom = indicators.standard_error()
        # Warm-up starts chains in every model, and so shows how long even an unseen visit lasts.
        steps, exits = warmup.steps + jump_counts.steps, warmup.exits + jump_counts.exits
        stays = np.where(exits > 0, steps / np.maximum(exits, 1), np.inf)
        # A chain's absences from the usual model are its stays in the others.
        stays[value > 0.5] = stays[value <= 0.5].max()
        one_visit = np.maximum(2 * stays - 1, thin) / (indicators.draws * indicators.chains * thin)
        binomial = np.sqrt(value * (1 - value) * np.minimum(one_visit, 1))
        least = np.where(value % 1, binomial, one_visit)
        stderr = np.where(jump_counts.exits < FEWEST_VISITS, np.fmax(stderr, least), stderr)
        groups = csgraph.connected_components(means @ means.T > 0)[1]
        if len(set(groups[value > 0])) > 1:
            stderr = np.full_like(stderr, np.inf)
        return cls(indicators, value, stderr, degrees_of_freedom, groups)

    def log_odds(self, first: int, second: int, is_seldom: np.ndarray) -> tuple[float, float]:
        """Return the log-odds of two models, with its error."""
        pair, (lengths, means, _) = [first, second], self.indicators
        with np.errstate(all="ignore"):
            value = float(np.log(self.value[first]) - np.log(self.value[second]))
            relative = self.stderr[pair] / self.value[pair]
        if not np.isfinite(relative).all():
            return value, np.inf
        linear = (means[:, [first]] / self.value[first]) - (means[:, [second]] / self.value[second])
        with np.errstate(all="ignore"):
            (stderr,), _ = BatchMoments(lengths, linear, 0 * linear).standard_error()
        return value, max(stderr, *relative[is_seldom[pair]], 0)


def moments_within_model(
    indicator: BatchMoments, distances: BatchMoments, centre: np.ndarray
) -> tuple[BatchMoments, Any]:
    """Return batches with a model's means and those ratios' errors, and the values' spreads.

    `distances` are those from the centre while a chain is in the model, and zero while it is not.
    """
    lengths, inside, inside_squares = indicator
    weights = lengths[:, None, None] / (indicator.draws * indicator.chains)
    share = np.sum(weights * inside)
    shift = np.sum(weights * distances.means, axis=(0, 2))[:, None] / share
    means = distances.means - shift * inside
    products = lengths[:, None, None] * distances.means * (1 - inside)
    squares = np.maximum(distances.squares - 2 * shift * products + shift**2 * inside_squares, 0)
    variance = np.sum(weights * (squares / lengths[:, None, None] + means**2), axis=(0, 2)) / share
    linear = BatchMoments(lengths, centre[:, None] + shift + means / share, squares / share**2)
    return linear, np.sqrt(variance)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class JumpRun(ChainResult):
    """A run holds what chains over several models found.

    Each dict has an entry for each model, by its name.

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
    names: tuple[Hashable, ...]
    visits: dict[Hashable, int]
    jump_rates: dict[Hashable, float]
    acceptance_rates: dict[Hashable, float]
    converged: bool
    chains: int
    warmup: int
    _probabilities: ModelProbabilities | None
    _log_weights: np.ndarray
    _spaces: tuple[Space, ...]

    @cached_property
    def models(self) -> np.ndarray:
        # The rows of `_entries` are the model's number, and then its values.
        return self._entries[:, 0].T.astype(int)

    @cached_property
    def draws(self) -> dict[Hashable, Any]:
        values = self._entries[:, 1:].transpose(2, 0, 1)
        return {
            name: space.unpack(values[..., : space.size][self.models == number])
            for number, (name, space) in enumerate(zip(self.names, self._spaces, strict=True))
        }

    def _brief(self) -> str:
        if self._probabilities is None:
            return "warming up"
        likeliest = self.names[int(self._probabilities.value.argmax())]
        return f"model {likeliest!r} has probability {self.probabilities[likeliest]}"

    def log_bayes_factor(self, first: Hashable, second: Hashable) -> Estimate:
        """Return the log of the first model's evidence over the second's, whatever the weights."""
        if unknown := [name for name in (first, second) if name not in self.names]:
            raise ValueError(f"there is no model {unknown[0]!r}; the models are {list(self.names)}")
        if self._probabilities is None:
            raise ValueError("this run was interrupted before its first draw; start it again")
        a, b = self.names.index(first), self.names.index(second)
        is_seldom = np.array([*self.visits.values()]) < FEWEST_VISITS
        value, stderr = self._probabilities.log_odds(a, b, is_seldom)
        rarer, warnings = min((first, second), key=self.probabilities.value.get), []
        if self.visits[rarer] < FEWEST_VISITS:
            text = (
                f"model {rarer!r} had only {self.visits[rarer]} visits, so the factor is rough; "
                "raise its weight"
            )
            warnings.append(CodedWarning("few_visits", text))
            warn(warnings[0])
        log_factor = value - (self._log_weights[a] - self._log_weights[b])
        interval = StudentInterval(self._probabilities.degrees_of_freedom)
        estimate = replace(self.probabilities[first], value=log_factor, stderr=stderr)
        return replace(estimate, warnings=(*self.warnings, *warnings), _interval=interval)

    def _facts(self) -> str:
        return (
            f"{len(self.names)} models: {self.chains:,} chains of {self._draw_count:,} draws, "
            f"after {self.warmup:,} steps of warm-up"
        )

    def _report(self) -> Report:
        def row(at: int) -> list[str]:
            name = self.names[at]
            share = self.probabilities[name]
            shown = f"below {share.ci()[1]:.2g}" if share.value == 0 else str(share)
            return [str(name), shown, f"{self.visits[name]:,}", f"{self.jump_rates[name]:.2g}"]

        likeliest = int(np.argmax([*self.probabilities.value.values()]))
        header = ["model", "probability", "visits", "jump rate"]
        report = Report(self._facts(), ReportRows(header, len(self.names), row, [likeliest]))
        return with_verdict(report, self, "the chains agree")


_TOLERABLE_ONE_DIRECTED_SHARE = 1e-4
