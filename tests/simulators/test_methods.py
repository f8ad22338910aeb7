"""The stand-in for a generator has NumPy's distributions and conventions, and serves SciPy."""

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim.simulators import variates

from ..support import warns
from .trials import assert_same_law, fused_trials

COV = np.array([[2.0, 1.2], [1.2, 1.0]])
PARAMETERS = {
    "random": (),
    "uniform": (-1, 3),
    "standard_normal": (),
    "normal": (2, 0.5),
    "lognormal": (0.5, 0.7),
    "standard_exponential": (),
    "exponential": (3,),
    "standard_gamma": (0.4,),
    "gamma": (2.5, 2),
    "chisquare": (3,),
    "noncentral_chisquare": (0.7, 4),
    "f": (3, 7),
    "beta": (0.6, 2),
    "standard_t": (3,),
    "standard_cauchy": (),
    "gumbel": (1, 2),
    "laplace": (1, 2),
    "logistic": (1, 2),
    "pareto": (2.5,),
    "power": (3,),
    "rayleigh": (2,),
    "weibull": (1.7,),
    "triangular": (0.5, 1, 4),
    "wald": (2, 1.5),
    "poisson": (3.5,),
    "binomial": (12, 0.3),
    "geometric": (0.3,),
    "negative_binomial": (2.5, 0.4),
    "multivariate_normal": (np.array([1.0, -1.0]), COV),
    "dirichlet": (np.array([0.5, 2, 3]),),
    # NumPy takes the last probability to be whatever the others leave.
    "multinomial": (9, np.array([0.2, 0.5, 0.1])),
}
COUNT = 3000


def test_every_method_is_listed():
    assert PARAMETERS.keys() == (variates.OF_NUMBERS | variates.OF_VECTORS).keys()


@pytest.mark.parametrize("capacity", [None, 5], ids=["from words", "from scores"])
@pytest.mark.parametrize("name", PARAMETERS)
def test_a_method_draws_as_numpys_does(name, capacity):
    def simulator(rng):
        method = getattr(rng, name)
        one = method(*PARAMETERS[name])
        several = method(*PARAMETERS[name], size=None if name == "multinomial" else (2, 3))
        return np.append(one, several)

    assert_same_law(simulator, fused_trials(simulator, COUNT, capacity=capacity))


@pytest.mark.parametrize("name", [name for name, given in PARAMETERS.items() if given])
def test_parameters_may_depend_on_earlier_draws(name):
    def simulator(rng):
        *others, last = PARAMETERS[name]
        return getattr(rng, name)(*others, last * rng.uniform(0.5, 1))

    assert_same_law(simulator, fused_trials(simulator, COUNT))


@pytest.mark.long
@pytest.mark.parametrize("name", ["gamma", "beta", "standard_t", "poisson", "binomial"])
def test_a_search_can_move_draws_whose_shape_is_random(name):
    def simulator(rng):
        first, *others = PARAMETERS[name]
        return getattr(rng, name)(first * rng.integers(1, 4), *others)

    assert_same_law(simulator, fused_trials(simulator, COUNT, "cpu", capacity=2))


TABLE = np.arange(12.0).reshape(4, 3) ** 2


def shuffled_rows(rng):
    rows = TABLE.copy()
    rng.shuffle(rows, axis=1)
    return rows


USES = {
    "integers": lambda rng: np.append(rng.integers(5), rng.integers(-3, 4, 2, endpoint=True)),
    "integers of arrays": lambda rng: rng.integers([0, 10], [3, 10**9]),
    "integers of a random range": lambda rng: rng.integers(1 + rng.integers(9)),
    "choice of rows": lambda rng: rng.choice(TABLE, 2),
    "choice of columns": lambda rng: rng.choice(TABLE, axis=1, p=[0.1, 0, 0.9]),
    "choice of a range": lambda rng: rng.choice(range(3, 9), size=(2, 2), replace=False),
    "many without replacement": lambda rng: rng.choice(30, 20, replace=False),
    "weights without replacement": lambda rng: rng.choice(4, 3, False, [0.7, 0.1, 0.15, 0.05]),
    "random weights": lambda rng: rng.choice([1.5, 4, 9], p=rng.dirichlet([1, 2, 3])),
    "permutation of draws": lambda rng: rng.permutation(np.sort(rng.random(3))),
    "shuffle": shuffled_rows,
    "broadcasting": lambda rng: rng.normal([0, 5, 10], [[1], [3]]),
    "keywords": lambda rng: rng.gamma(scale=3, shape=[1, 4], size=(2, 2)),
    "no spread": lambda rng: np.array([rng.normal(3, 0), rng.gamma(rng.poisson(0.5))]),
    "one trial": lambda rng: rng.binomial(1, [0, 0.3, 1]),
    "python's numbers": lambda rng: (rng.random() < 0.5) + (rng.poisson(1) > 0),
}


@pytest.mark.parametrize("capacity", [None, 3], ids=["from words", "from scores"])
@pytest.mark.parametrize("name", USES)
def test_indices_shapes_and_types_are_numpys(name, capacity):
    assert_same_law(USES[name], fused_trials(USES[name], COUNT, capacity=capacity))


FROZEN = [
    st.norm(1, 2),
    st.uniform(1, 2),
    st.expon(scale=2),
    st.gamma(2.5, loc=1),
    st.lognorm(0.5),
    st.beta(2, 3),
    st.t(4),
    st.chi2(3),
    st.cauchy(),
    st.weibull_min(1.5),
    st.pareto(2.5),
    st.gumbel_r(),
    st.rayleigh(),
    st.laplace(),
    st.logistic(),
    st.invgamma(3),
    st.truncnorm(-1, 2),
    st.genextreme(0.1),
    st.triang(0.3),
    st.invgauss(0.8),
    st.bernoulli(0.3),
    st.binom(7, 0.4),
    st.poisson(2.5, loc=1),
    st.geom(0.3),
    st.nbinom(3, 0.5),
    st.randint(2, 9),
]


@pytest.mark.parametrize("frozen", FROZEN, ids=lambda each: each.dist.name)
def test_scipys_rvs_takes_the_generator(frozen):
    def simulator(rng):
        return np.append(frozen.rvs(random_state=rng), frozen.rvs(2, rng))

    fused = fused_trials(simulator, 20_000)
    wanted = frozen.rvs(fused.size, np.random.default_rng(1))
    assert fused.dtype.kind == wanted.dtype.kind
    assert st.ks_2samp(fused.ravel(), wanted).pvalue > 1e-5


NORMALS = st.multivariate_normal([1, -1], COV)
BY_SCIPY = {
    "family": lambda rng: st.gamma.rvs(1 + rng.random(), scale=rng.random(), random_state=rng),
    "frozen inside": lambda rng: st.norm(rng.random(), 2).rvs(size=2, random_state=rng),
    "by inversion": lambda rng: st.weibull_min.rvs(1 + rng.random(), size=2, random_state=rng),
    "normal vector": lambda rng: NORMALS.rvs(random_state=rng),
    "dirichlet": lambda rng: st.dirichlet.rvs([1, 2, 3], random_state=rng),
    "multinomial": lambda rng: st.multinomial.rvs(5, [0.2, 0.3, 0.5], random_state=rng),
}


@pytest.mark.parametrize("name", BY_SCIPY)
def test_scipy_with_random_parameters_and_vectors(name):
    assert_same_law(BY_SCIPY[name], fused_trials(BY_SCIPY[name], 1000))


def overshoots(rng):
    steps = rng.exponential(size=rng.poisson(3))
    reached = steps.cumsum()
    beyond = reached[reached > 1]
    return [beyond[0] if len(beyond) else 0.0, np.count_nonzero(steps > 1), max(steps, default=-1)]


def thinned(rng):
    count = 1 + rng.poisson(2)
    sizes, kept = rng.lognormal(size=count), rng.random(count) < 0.5
    marks = rng.poisson(np.minimum(sizes, 3))
    chosen = rng.choice([1.0, 5.0], size=count, p=[0.8, 0.2])
    return [sizes @ kept, np.where(kept, sizes, 1).prod(), marks.sum(), sizes[-1], chosen.mean()]


@pytest.mark.parametrize("capacity", [None, 2], ids=["from words", "from scores"])
@pytest.mark.parametrize("simulator", [overshoots, thinned])
@pytest.mark.long
def test_arrays_of_random_length(simulator, capacity):
    assert_same_law(simulator, fused_trials(simulator, COUNT, "cpu", capacity=capacity))


def test_uniforms_stay_under_one_in_float32():
    """One in 33 million would round to 1, and then index past the end of a table."""
    largest = fused_trials(lambda rng: rng.random(512).max(), 400_000, "cpu", dtype="float32").max()
    assert largest == np.nextafter(np.float32(1), np.float32(0))


UNFUSED = {
    "rng.zipf": (lambda rng: rng.zipf(6.0), st.zipf(6.0).mean()),
    "sort": (lambda rng: np.sort(rng.random(1 + rng.binomial(1, 0.5)))[0], (1 / 2 + 1 / 3) / 2),
    r"2\*\*31": (lambda rng: rng.integers(2**40) / 2**40, 0.5),
    "bit_generator": (lambda rng: np.random.Generator(rng.bit_generator).random(), 0.5),
}


@pytest.mark.parametrize("cause", UNFUSED)
def test_what_cannot_be_fused_gets_a_real_generator(cause):
    simulator, exact = UNFUSED[cause]
    with warns("plain_python", about=cause):
        found = gs.expectation(simulator, n=2000, seed=1, backend="numpy")
    assert found.route == "python"
    assert abs(found.value - exact) < 4 * found.stderr < 0.05
