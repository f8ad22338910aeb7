"""The chains' moments give each model's probability and means, and the warnings about them."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..chains import convergence
from ..chains.options import ChainOptions
from ..chains.program import ChainState
from ..coded_warnings import CodedWarning
from ..diagnostics.batch_moments import BatchMoments
from ..engine.context import RunContext
from ..engine.results.estimate import Estimate, NamedEstimate
from ..engine.results.formatting import listing
from ..engine.results.intervals import ShareInterval, StudentInterval
from .models import TracedModel
from .proposals import JumpProposer
from .result import FEWEST_VISITS, JumpRun, ModelProbabilities, moments_within_model
from .sweep import JumpProgramState

# A model is checked if it has this probability, or if a visit to it lasts this much of a run.
_NOTABLE_SHARE, _LONG_STAY = 0.01, 0.05
_TOLERABLE_ONE_WAY_SHARE = 1e-4


class _ModelMoments(NamedTuple):
    """These are the moments of one model's unknowns."""

    mean: np.ndarray
    stderr: np.ndarray
    std: np.ndarray
    degrees_of_freedom: float = 1
    # Only where the model was visited.
    batches: BatchMoments | None = None


class JumpAnalysis:
    """This works out the figures of a run, as its state now stands."""

    def __init__(
        self,
        models: list[TracedModel],
        proposer: JumpProposer,
        state: ChainState[JumpProgramState],
        options: ChainOptions,
    ) -> None:
        self._models = models
        self._proposer = proposer
        self._state = state
        self._host = host = state.program
        self._chains = options.chains
        self._moments = [_ModelMoments(*np.full((3, each.space.size), np.nan)) for each in models]
        self._probabilities: ModelProbabilities | None = None
        if (batches := state.batches) is not None:
            indicators = batches.of_quantities(slice(len(models)))
            self._probabilities = ModelProbabilities.of(
                indicators, host.jump_counts, host.warmup_counts, options.thin
            )
            for model in np.flatnonzero(self._probabilities.value).tolist():
                self._moments[model] = self._moments_of(batches, model)

    def _moments_of(self, batches: BatchMoments, model: int) -> _ModelMoments:
        sizes = [each.space.size for each in self._models]
        first = len(sizes) + sum(sizes[:model])
        indicator = batches.of_quantities(slice(model, model + 1))
        distances = batches.of_quantities(slice(first, first + sizes[model]))
        with np.errstate(all="ignore"):
            centre = self._host.centres[model, : sizes[model]]
            linear, std = moments_within_model(indicator, distances, centre)
            stderr, degrees_of_freedom = linear.standard_error()
            mean = linear.mean_and_variance()[0]
        # The error rests on the batches that visited the model, by their time in it.
        per_chain = -(-(degrees_of_freedom + 1) // batches.chains)
        times = indicator.regrouped(per_chain).means
        effective_batches = times.sum() ** 2 / np.sum(times**2)
        if effective_batches < 2:
            return _ModelMoments(mean, np.full_like(stderr, math.inf), std, 1, linear)
        unbiased = effective_batches / (effective_batches - 1)
        stderr = stderr * math.sqrt(unbiased * degrees_of_freedom / (degrees_of_freedom + 1))
        return _ModelMoments(mean, stderr, std, effective_batches - 1, linear)

    def checked_quantities(self) -> tuple[tuple[str, ...], BatchMoments]:
        """Return the labels and the moments of the probabilities and unknowns that matter."""
        probabilities, jump_counts = self._probabilities, self._host.jump_counts
        assert probabilities is not None
        indicators, value = probabilities.indicators, probabilities.value
        mean_stays = jump_counts.steps / np.maximum(jump_counts.exits, 1)
        stays = mean_stays / (jump_counts.steps.sum() / indicators.chains)
        parts: list[Any] = [indicators.of_quantities(slice(0))]
        labels = []
        is_checked = (value >= _NOTABLE_SHARE) | ((value > 0) & (stays > _LONG_STAY))
        for model in np.flatnonzero(is_checked):
            each = self._models[model]
            # The absences from a model that is nearly certain are judged as stays in the others.
            if value[model] <= 1 - _NOTABLE_SHARE:
                parts.append(indicators.of_quantities(slice(model, model + 1)))
                labels.append(f"the probability of model {each.name!r}")
            parts.append(self._moments[model].batches)
            labels += [f"{label} of model {each.name!r}" for label in each.space.labels]
        means = np.concatenate([part.means for part in parts], axis=1)
        squares = np.concatenate([part.squares for part in parts], axis=1)
        return tuple(labels), BatchMoments(indicators.lengths, means, squares)

    def result(
        self, context: RunContext, unmet: list[CodedWarning], extend: Callable[..., Any]
    ) -> JumpRun:
        """Raise any warnings, and return the result."""
        state, probabilities, jump_counts = self._state, self._probabilities, self._host.jump_counts
        names = tuple(each.name for each in self._models)
        value = stderr = np.full(len(names), np.nan)
        warnings = list(unmet)
        if probabilities is not None:
            value, stderr = probabilities.value, probabilities.stderr
            warnings += self._connection_warnings(probabilities) or self._mixing_warnings(context)
        context.warn_of(*self._harmless_warnings(context), *warnings)
        evaluations = state.counts["evaluations"] + state.counts["host_evaluations"]
        common: dict[str, Any] = {"n": evaluations, **context.record()}
        with np.errstate(invalid="ignore"):
            jump_rates = jump_counts.exits / jump_counts.steps
            acceptance_rates = jump_counts.accepted / jump_counts.steps

        def by_name(entries: Iterable[Any]) -> dict:
            return dict(zip(names, entries, strict=True))

        pairs = zip(self._models, self._moments, strict=True)
        return JumpRun(
            probabilities=NamedEstimate(
                value=by_name(value.tolist()),
                stderr=by_name(stderr.tolist()),
                _interval=ShareInterval(
                    1 if probabilities is None else probabilities.degrees_of_freedom
                ),
                **common,
            ),
            mean=by_name(self._mean(model, share, common) for model, share in enumerate(value)),
            std=by_name(each.space.figures(moments.std) for each, moments in pairs),
            names=names,
            visits=by_name(jump_counts.exits.astype(int).tolist()),
            jump_rates=by_name(jump_rates.tolist()),
            acceptance_rates=by_name(acceptance_rates.tolist()),
            converged=probabilities is not None and not warnings,
            chains=self._chains,
            warmup=state.warmup_steps,
            _probabilities=probabilities,
            _log_weights=np.array([each.log_weight for each in self._models]),
            _spaces=tuple(each.space for each in self._models),
            _entries=state.draws,
            _extend=extend,
            **context.record(),
        )

    def _mean(self, model: int, probability: float, common: dict[str, Any]) -> Estimate:
        each, moments = self._models[model], self._moments[model]
        visits, warnings = self._host.jump_counts.exits[model], common["warnings"]
        if visits < FEWEST_VISITS and probability < _NOTABLE_SHARE:
            text = f"model {each.name!r} had only {visits:.0f} visits; raise its weight"
            warnings += (CodedWarning("few_visits", text),)
        return (NamedEstimate if each.space.is_named else Estimate)(
            value=each.space.figures(moments.mean),
            stderr=each.space.figures(moments.stderr),
            _interval=StudentInterval(moments.degrees_of_freedom),
            **common | {"warnings": warnings},
        )

    def _connection_warnings(self, probabilities: ModelProbabilities) -> list[CodedWarning]:
        visited, groups = np.flatnonzero(probabilities.value), probabilities.groups
        if not (apart := visited[groups[visited] != groups[visited[0]]]).size:
            return []
        pair = f"models {self._models[visited[0]].name!r} and {self._models[apart[0]].name!r}"
        has_jumped = self._host.jump_counts.exits.any()
        what = f"no chain went between {pair}" if has_jumped else "no chain changed model"
        text = (
            f"{what} after warm-up, so the probabilities show only where the chains were put; make "
            "the jumps land where the other model's density is high, or use jumps='auto'"
        )
        return [CodedWarning("disconnected_models", text)]

    def _mixing_warnings(self, context: RunContext) -> list[CodedWarning]:
        host, counts, warmup = self._host, self._state.counts, self._host.warmup
        warnings = []
        if warmup.unsettled:
            text = (
                "the chains of model "
                f"{listing([repr(self._models[m].name) for m in warmup.unsettled])} had not "
                "settled when they began to jump, so its probability may be far too low; raise "
                "warmup, or give it a better init or method"
            )
            warnings.append(CodedWarning("drift", text))
        if warmup.remembers_start:
            text = (
                "at the end of warm-up the chains had not forgotten which models they began in, "
                "so the probabilities are biased; raise warmup, or improve the jumps"
            )
            warnings.append(CodedWarning("remembered_start", text))
        labels, batches = self.checked_quantities()
        if labels:
            warnings += convergence.check_convergence(batches, labels, context.dtype).warnings
        warnings += convergence.step_warnings(counts, int(host.jump_counts.steps.sum()))
        jumps = host.jump_counts.exits.sum() + host.warmup_counts.exits.sum()
        if (refused := counts["one_way_jumps"]) > _TOLERABLE_ONE_WAY_SHARE * jumps:
            text = (
                f"forward and backward are not inverses of each other everywhere: {refused:,} "
                "jumps were refused for having no way back, such as "
                f"{self._jump_at('one_way_jumps')}"
            )
            warnings.append(CodedWarning("jumps_not_inverse", text))
        chains = self._state.lanes.chain
        for model, each in enumerate(self._models):
            positions = chains.position[: each.space.size, chains.model == model].T
            if each.posterior is not None and len(positions):
                warnings += each.posterior.rounding_warnings(positions)
        return list(dict.fromkeys(warnings))

    def _jump_at(self, kind: str) -> str:
        # A result so far may count an error of the batch under way, which has yet to be looked at.
        if kind not in self._host.errors:
            return "one of the latest"
        number, position = self._host.errors[kind]
        jump = self._proposer.directed_jumps[number]
        space = jump.source.space
        return f"{jump} at {space.describe(space.bounds.constrain(position[: space.size])[0])}"

    def _harmless_warnings(self, context: RunContext) -> list[CodedWarning]:
        """Return the warnings that leave the figures sound."""
        counts, errors, probabilities = self._state.counts, self._host.errors, self._probabilities
        warnings = []
        if context.interrupted:
            warnings.append(convergence.interruption_warning(self._state.draw_count))
        if "unusable" in errors:
            model, position = errors["unusable"]
            each = self._models[model]
            assert each.posterior is not None
            where = f"{each.posterior.describe(position[: each.space.size])} in model {each.name!r}"
            warnings.append(convergence.invalid_density_warning(counts, where))
        if "nan_jumps" in errors:
            text = (
                f"a map, its Jacobian or its draws were not finite in {counts['nan_jumps']:,} "
                f"jumps, which were refused, such as {self._jump_at('nan_jumps')}"
            )
            warnings.append(CodedWarning("invalid_jump", text))
        if probabilities is not None and np.count_nonzero(probabilities.value) == 1:
            others = [repr(self._models[m].name) for m in np.flatnonzero(probabilities.value == 0)]
            text = (
                f"no chain changed model after warm-up, by when all had left {listing(others)}; so "
                "there are only upper bounds for those. Raise a model's weight to measure it"
            )
            warnings.append(CodedWarning("one_model_left", text))
        return warnings
