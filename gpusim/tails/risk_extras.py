"""A quantile or a shortfall may come with its derivatives, and with its contributions."""

from typing import Any, NamedTuple

import numpy as np

from ..compiler import FLOAT64, Shape
from ..engine import checks
from ..engine.context import RunContext
from ..estimators.derivatives.result import FoundDerivative, derivative_fields, finished
from ..estimators.driver import Stopping
from .limit_state import LimitState, TailProblem
from .ranking import QuantileSampler, RiskMeasure
from .second_pass import DerivativeRequests
from .simulated import limit_state_of

# A tail's probability changes about this many times as fast as its quantile, in relative terms.
_TAIL_ELASTICITY = 10


class Extras(NamedTuple):
    """These may be asked for beside a quantile or a shortfall."""

    contributions: bool
    derivatives: DerivativeRequests | None = None

    @classmethod
    def of(cls, context: RunContext, contributions: Any, *requests: Any) -> "Extras":
        """`requests` are the arguments of `DerivativeRequests.of`, if the call has them."""
        if checks.flag("contributions", contributions):
            # A second pass must find the samples that tie with the quantile.
            context.dtype = FLOAT64
        return cls(
            bool(contributions), DerivativeRequests.of(context, *requests) if requests else None
        )

    def limit_state(
        self, context: RunContext, stopping: Stopping, method: str, *model: Any
    ) -> LimitState:
        problem = limit_state_of(
            context, *model, may_search=method != "plain", has_components=self.contributions
        )
        problem.choose_effort(stopping.budget, _TAIL_ELASTICITY * stopping.rtol)
        if any(self):
            problem.keep_all_calls()
        if self.derivatives:
            self.derivatives.prepare(problem)
        return problem

    def added_to(self, measure: RiskMeasure, ranking: QuantileSampler, sign: int) -> RiskMeasure:
        slopes = ranking.slopes()
        return measure._replace(
            derivatives=self.derivatives and slopes.derivatives(self.derivatives),
            contributions=slopes.contributions().times(sign) if self.contributions else None,
        )

    def fields(
        self, problem: TailProblem, measures: list[RiskMeasure], owners: np.ndarray, count: int
    ) -> dict[str, Any]:
        """Return the fields that they give the result, whose levels have these measures."""

        def joined(parts: list[FoundDerivative | None], shape: Shape) -> FoundDerivative:
            pairs = zip(parts, measures, strict=True)
            known = [part or FoundDerivative.unknown(shape, m.warnings[0]) for part, m in pairs]
            return FoundDerivative.joined([each.at(None) for each in known]).at(owners)

        context, fields = problem.context, {}
        if self.contributions:
            found = joined([m.contributions for m in measures], problem.component_sizes.shape)
            fields["contributions"] = finished(context, found, count, "the contributions")
        derivatives = {
            key: joined([(m.derivatives or {}).get(key) for m in measures], shape)
            for key, shape in (self.derivatives.shapes() if self.derivatives else {}).items()
        }
        return fields | derivative_fields(context, derivatives, count)
