"""These give a simulator's own values, from a kernel and from NumPy's generator."""

import numpy as np
from scipy import stats

from gpusim.dist.base import KernelView
from gpusim.engine.context import RunContext
from gpusim.engine.lane_map import draw_samples
from gpusim.estimators import driver

# Each of a few hundred comparisons fails by chance once in 100,000 times.
LEVEL = 1e-5


def fused_trials(simulator, count, backend="numpy", *, dtype="float64", capacity=None):
    """With a `capacity`, each place in the code draws from so many scores, as in a search."""
    context = RunContext(1, backend, dtype, False)
    source = driver.source_of(context, simulator, None, (), 10**6)
    points = driver.typical_points(context, source)
    model = driver.model_of_draws(context, "f", simulator, source, points, (), False)
    assert context.route == "traced"
    if capacity is not None:
        model, _ = model.with_scores([capacity] * model.scores_needed().shape[1])
    view = KernelView(model.source)

    def trial(stream):
        if capacity is None:
            return model.graph(view.draw(stream))
        return model.graph(view.from_scores(stream.normal((view.score_count,))))

    return draw_samples(context, trial, range(count))


def assert_same_law(simulator, fused):
    """Each element, and their sum, must be distributed as with NumPy's own generator."""
    rng = np.random.default_rng(1)
    plain = np.array([simulator(rng) for _ in fused])
    assert plain.shape == fused.shape
    assert (plain.dtype.kind == "f") == (fused.dtype.kind == "f")
    ours, theirs = (each.reshape(len(each), -1).astype(float) for each in (fused, plain))
    ours, theirs = (np.column_stack([x, x.sum(axis=1).round(9)]) for x in (ours, theirs))
    assert stats.ks_2samp(ours, theirs, method="asymp").pvalue.min() > LEVEL
