"""OpenTURNS's subset sampling, and its importance sampling after FORM, with a vectorised model."""

import math
from typing import Any

import numpy as np
import openturns as ot

from tail_problems import Problem

POINTS_PER_LEVEL = 10_000


def _marginal(frozen: Any) -> Any:
    family = frozen.dist.name
    if family == "lognorm":
        return ot.LogNormal(math.log(frozen.median()), frozen.args[0])
    if family == "norm":
        return ot.Normal(frozen.mean(), frozen.std())
    if family == "expon":
        return ot.Exponential(1 / frozen.mean())
    return ot.Uniform(*map(float, frozen.support()))


def _event(problem: Problem) -> tuple[Any, Any, Any]:
    """Return the model, the law of its inputs, and the event."""
    model = ot.PythonFunction(
        len(problem.inputs), 1, func_sample=lambda x: problem.f(np.asarray(x).T)[:, None]
    )
    law = ot.JointDistribution([_marginal(each) for each in problem.inputs])
    output = ot.CompositeRandomVector(model, ot.RandomVector(law))
    return model, law, ot.ThresholdEvent(output, ot.Greater(), problem.above)


def subset_sampling(problem: Problem, seed: int) -> tuple[float, float, int]:
    """An estimate, its own standard error, and the evaluations that it took."""
    ot.RandomGenerator.SetSeed(seed)
    model, _, event = _event(problem)
    algorithm = ot.SubsetSampling(event)
    # A block must be no larger than the tenth that seeds the chains, or each takes only one step.
    algorithm.setMaximumOuterSampling(10)
    algorithm.setBlockSize(POINTS_PER_LEVEL // 10)
    algorithm.run()
    result = algorithm.getResult()
    evaluations = model.getEvaluationCallsNumber()
    return result.getProbabilityEstimate(), result.getStandardDeviation(), evaluations


def _form(solver: Any, law: Any, event: Any) -> Any:
    solver.setStartingPoint(law.getMean())
    algorithm = ot.FORM(solver, event)
    algorithm.run()
    return algorithm.getResult()


def form_and_importance_sampling(
    problem: Problem, seed: int, rtol: float
) -> tuple[float, float, int]:
    """Return what `subset_sampling` does, for draws about the design point that FORM finds."""
    ot.RandomGenerator.SetSeed(seed)
    model, law, event = _event(problem)
    try:
        form = _form(ot.AbdoRackwitz(), law, event)
    except (RuntimeError, TypeError):
        # This one needs no gradient at the start.
        form = _form(ot.Cobyla(), law, event)
    algorithm = ot.PostAnalyticalImportanceSampling(form)
    algorithm.setMaximumCoefficientOfVariation(rtol)
    algorithm.setMaximumOuterSampling(2000)
    algorithm.setBlockSize(50)
    algorithm.run()
    result = algorithm.getResult()
    evaluations = model.getEvaluationCallsNumber()
    return result.getProbabilityEstimate(), result.getStandardDeviation(), evaluations
