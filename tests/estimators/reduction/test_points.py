"""The points that the designs place, and the maps from scores to draws."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.stats as st
from scipy import special

from gpusim import dist
from gpusim.dist.convert import as_distribution
from gpusim.engine.context import RunContext
from gpusim.engine.lane_map import draw_samples, evaluate_on_host
from gpusim.estimators.reduction import quasi_random
from gpusim.estimators.reduction.designs import LatinHypercubeDesign
from gpusim.estimators.reduction.quasi_random import HaltonDesign

from ...dist.fit import SIGNIFICANCE
from ...problems.distributions import ORDINARY, name_of

JOB = RunContext(1, "numpy", "float64", False)


def replicates(design, indices, job=JOB):
    """Uniform points, with axes (replicate, point, input)."""
    scores = draw_samples(job, lambda stream: design.place(stream).scores, indices)
    return (
        special.ndtr(scores)
        .reshape(-1, design.schedule.replicates, design.dimension)
        .swapaxes(0, 1)
    )


def fills_each_cell_once(points, *counts):
    cells = np.ravel_multi_index((points * counts).astype(int).T, counts)
    return sorted(cells) == list(range(np.prod(counts)))


def test_unscrambled_sobol_points_are_scipys():
    theirs = st.qmc.Sobol(40, scramble=False).fast_forward(70_000).random(300)
    order = np.arange(70_000, 70_300, dtype=np.uint32)
    # SciPy takes the points in the order of Gray's code.
    ours = evaluate_on_host(
        lambda i: quasi_random.reversed_bits(quasi_random.reversed_point(i, 40)), order ^ order >> 1
    )
    np.testing.assert_array_equal(ours / 2**32, theirs)


@pytest.mark.parametrize(
    "change",
    [lambda held: None, np.transpose, np.fliplr, np.flipud, lambda held: held & 0xFFFF0000],
)
def test_a_scipy_that_holds_its_directions_otherwise_is_refused(change, monkeypatch):
    real = st.qmc.Sobol(32, scramble=False, bits=32)
    other = SimpleNamespace(random=real.random)
    if (held := change(real._sv)) is not None:
        other._sv = held
    monkeypatch.setattr(st.qmc, "Sobol", lambda *_, **__: other)
    with pytest.raises(ValueError, match=r'direction numbers in SciPy.*method="halton"'):
        quasi_random._directions(32)


def test_every_dimension_has_its_directions():
    assert quasi_random._directions(21201).shape == (32, 21201)


@pytest.mark.parametrize("first", [0, 8 * 2**32 - 2048, 8 * 2**32])
def test_scrambled_sobol_points_are_nets_up_to_the_last_point_and_past_it(first):
    design = quasi_random.SobolDesign(JOB, 2, 2**40, 8)
    found = replicates(design, range(first, first + 2048))
    assert all(fills_each_cell_once(each, 2**k, 2 ** (8 - k)) for each in found for k in range(9))
    if first == 8 * 2**32:
        assert np.abs(found - replicates(design, range(2048))).mean() > 0.1


def test_scrambled_halton_points_fill_their_boxes():
    for each in replicates(HaltonDesign(JOB, 4, 8 * 1260, 8), range(8 * 1260)):
        assert fills_each_cell_once(each, 4, 9, 5, 7)


@pytest.mark.parametrize("budget", [16, 999, 100_000])
def test_a_latin_hypercube_has_one_point_in_each_slice(budget):
    design = LatinHypercubeDesign(JOB, 3, budget, may_stop=False)
    found = replicates(design, range(design.schedule.budget))
    assert all(fills_each_cell_once(c[:, None], len(c)) for each in found for c in each.T)
    assert design.schedule.budget > 0.9 * budget


@pytest.mark.parametrize(
    "make",
    [
        lambda job: quasi_random.SobolDesign(job, 3, 2**14, 128),
        lambda job: HaltonDesign(job, 3, 2**14, 128),
        lambda job: LatinHypercubeDesign(job, 3, 14_000, may_stop=False),
    ],
)
def test_each_point_alone_is_uniform(make):
    jobs = [RunContext(seed, "numpy", "float64", False) for seed in range(8)]
    points = np.concatenate([replicates(make(job), range(640, 768), job)[:, 0] for job in jobs])
    counts = np.histogramdd(points, 3, [(0, 1)] * 3)[0]
    assert st.chisquare(counts.ravel()).pvalue > SIGNIFICANCE


@pytest.mark.parametrize(("ours", "theirs"), ORDINARY, ids=name_of)
def test_scores_map_to_the_same_quantiles_as_scipys(ours, theirs):
    scores = np.array([-7, -3.3, -0.4, 0.1, 2.2, 7])
    expected = np.where(
        scores < 0, theirs.ppf(special.ndtr(scores)), theirs.isf(special.ndtr(-scores))
    )
    found = evaluate_on_host(ours._from_scores, scores[:, None])
    # SciPy's discrete quantiles stop at the support, and some of its others lose digits far out.
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_scores_come_in_the_order_of_a_list_whatever_its_families():
    members = [
        st.gamma(2),
        st.norm(1),
        st.gamma(5, scale=3),
        st.poisson(4),
        st.gamma(2, 1),
        st.skewnorm(2),
    ]
    scores = np.linspace(-2, 3, 6)
    found = evaluate_on_host(as_distribution("inputs", members)._from_scores, scores[None])[0]
    np.testing.assert_allclose(
        found, [m.ppf(special.ndtr(s)) for m, s in zip(members, scores, strict=True)], rtol=1e-7
    )


@pytest.mark.parametrize(
    "source",
    [
        dist.MultivariateNormal([1, 2], [[1, -0.8], [-0.8, 2]]),
        dist.Dirichlet([0.5, 2, 3]),
        dist.Multinomial(7, [0.2, 0.5, 0.3]),
        dist.Mixture([st.norm(), st.expon(3)], [0.3, 0.7]),
        dist.GaussianCopula([[1, 0.6], [0.6, 1]], [st.expon(), st.poisson(2)]),
        dist.Composition(st.uniform(1), lambda a: dist.Gamma(3, scale=a)),
        dist.Transformed(st.norm(), lambda x: np.exp(-x), lambda y: -np.log(y)),
        dist.Inversion(ppf=np.sqrt),
    ],
    ids=lambda source: type(source).__name__,
)
def test_draws_from_scores_have_the_law_of_direct_draws(source):
    scores = np.random.default_rng(1).normal(size=(20_000, source._score_count))
    ours = evaluate_on_host(source._from_scores, scores)
    direct = draw_samples(JOB, source._draw, range(20_000))
    blend = np.array([1, -0.37, 0.11])[: ours[0].size]
    assert (
        st.ks_2samp(*(x.reshape(20_000, -1) @ blend for x in (ours, direct))).pvalue > SIGNIFICANCE
    )


@pytest.mark.parametrize(("alpha", "dtype"), [(0.02, "float32"), (0.001, "float64")])
def test_a_sparse_dirichlet_keeps_its_law_where_all_its_sizes_underflow(alpha, dtype):
    scores = np.random.default_rng(1).normal(size=(50_000, 3)).astype(dtype)
    shares = evaluate_on_host(dist.Dirichlet([alpha] * 3)._from_scores, scores)
    squares = np.square(shares, dtype=float).sum(axis=1)
    assert st.ttest_1samp(squares, (alpha + 1) / (3 * alpha + 1)).pvalue > SIGNIFICANCE


def test_the_tables_of_many_components_are_built_once():
    built = []

    class Counted(dist.Poisson):
        def _table_around(self, landmarks):
            built.append(self.mu)
            return super()._table_around(landmarks)

    for _ in range(2):
        evaluate_on_host(Counted(np.arange(100))._from_scores, np.zeros((1, 100)))
    assert len(built) == 100
