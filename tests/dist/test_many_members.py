"""Inputs that differ only in their parameters share one piece of code, and keep their tails."""

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim import dist
from gpusim.compiler import TracedFunction
from gpusim.dist.base import KernelView
from gpusim.dist.convert import as_distribution

from ..support import assert_within_error, run_traced

FAMILIES = {
    "gamma": st.gamma,
    "invgamma": st.invgamma,
    "beta": lambda a: st.beta(a, 30 / a),
    "t": st.t,
    "poisson": st.poisson,
    "truncnorm": lambda a: st.truncnorm(0, 1 + a),
    "tabulated": lambda a: st.fisk(1 + a),
}


def from_scores(members):
    return KernelView(as_distribution("inputs", members)).from_scores


@pytest.mark.parametrize("name", FAMILIES)
def test_each_member_has_its_own_quantiles(name):
    members = [FAMILIES[name](a) for a in (0.5, 3, 0.5, 40, 1.7)]
    scores = np.linspace(-21, 21, 29)[:, None] * np.ones(5)
    together = run_traced("numpy", from_scores(members), scores)
    for column, member in zip(together.T, members, strict=True):
        alone = run_traced("numpy", from_scores(member), scores[:, :1])
        np.testing.assert_allclose(column, alone, rtol=2e-9, atol=1e-10 * (name == "t"))


def test_the_tails_of_a_hundred_gammas(backend):
    shapes = np.geomspace(0.01, 1e4, 100)
    scores = np.linspace(-21, 21, 43)[:, None] * np.ones(100)
    x = run_traced(backend, from_scores([st.gamma(a) for a in shapes]), scores)
    tails = np.where(scores < 0, st.gamma.cdf(x, shapes), st.gamma.sf(x, shapes))
    np.testing.assert_allclose(tails[x > 1e-300], st.norm.sf(abs(scores))[x > 1e-300], rtol=1e-9)


@pytest.mark.parametrize("name", ["gamma", "beta", "poisson"])
def test_the_graph_does_not_grow_with_the_members(name):
    def size(count, join):
        members = [FAMILIES[name](a) for a in np.linspace(1, 9, count)]
        return len(TracedFunction.of(from_scores(join(members)), (count,)).nodes)

    for join in (list, lambda members: dist.GaussianCopula(np.eye(len(members)), members)):
        assert size(80, join) == size(20, join)


def test_many_tables_as_inputs_and_as_a_density():
    members = [st.fisk(c, scale=c) for c in (4, 41, 4, 41, 4)] + [st.norm()]
    found = gs.expectation(lambda x: x, members, n=2e4, seed=1, backend="numpy")
    assert_within_error(found, [each.mean() for each in members], at_most=0.03)
    points = np.array([[3, 40, 5, 42, 1, 0.0], [3, 40, -1, 42, 1, 0]])
    expected = sum(each.logpdf(x) for each, x in zip(members, points.T, strict=True))
    law = as_distribution("inputs", members)
    np.testing.assert_allclose(law.logpdf(points), expected)
    np.testing.assert_allclose(run_traced("numpy", law.logpdf, points), expected)
