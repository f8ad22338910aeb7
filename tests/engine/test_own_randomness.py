"""A model that draws its own random numbers is refused, however seldom they show."""

import functools
import random
import types

import numpy as np
import pytest
import scipy.stats as st
from numpy.random import default_rng

import gpusim as gs

from ..support import as_plain

pytestmark = pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")

RNG, LEGACY, STANDARD = np.random.default_rng(1), np.random.RandomState(1), random.Random(1)
SETTINGS = types.SimpleNamespace(rng=RNG, scale=2.0)
OPTIONS = {"rng": RNG}
FROZEN = st.norm()
uniform = RNG.random


def shock(generator):
    return generator.random() < 1e-6


def unseeded(seed=None):
    return np.random.default_rng(seed).random() < 1e-6


class Plant:
    def __init__(self):
        self.rng, self.size = np.random.default_rng(2), 3.0

    def breaks(self):
        return self.rng.random() < 1e-6

    def output(self, x):
        return self.size * x

    def __call__(self, x):
        return x + (x > 9 and self.breaks())


def closing_over(generator):
    return lambda x: x + (x > 9 and generator.normal())


def importing(x):
    from random import gauss

    return x + (x > 9 and gauss(0, 1))


def seed_left_out(x, seed=None):
    return x + (np.random.default_rng(seed).random() < 1e-6)


def given_a_generator(x, rng):
    return x + (x > 9 and shock(rng))


PLANT = Plant()
DRAWING = {
    "global": lambda x: x + 1000 * (RNG.random() < 0.01),
    "rare branch": lambda x: x + (x > 9 and RNG.normal()),
    "RandomState": lambda x: x + (x > 9 and LEGACY.randn()),
    "Random": lambda x: x + (x > 9 and STANDARD.gauss(0, 1)),
    "bound method": lambda x: x + (x > 9 and uniform()),
    "closure": closing_over(np.random.default_rng(3)),
    "helper": lambda x: x + (x > 9 and shock(RNG)),
    "attribute": lambda x: x + (x > 9 and shock(SETTINGS.rng)),
    "dict": lambda x: x + (x > 9 and OPTIONS["rng"].normal()),
    "object": PLANT,
    "method": lambda x: x + (x > 9 and PLANT.breaks()),
    "partial": functools.partial(lambda x, source: given_a_generator(x, source), source=RNG),
    "rvs": lambda x: x + (x > 9 and st.norm.rvs()),
    "frozen rvs": lambda x: x + (x > 9 and FROZEN.rvs()),
    "rvs with a generator": lambda x: x + (x > 9 and st.norm(1).rvs(random_state=RNG)),
    "np.random": lambda x: x + (x > 9 and np.random.normal()),
    "random": lambda x: x + (x > 9 and random.random()),
    "import": importing,
    "no seed": lambda x: x + (np.random.default_rng().random() < 1e-6),
    "no seed, imported": lambda x: x + (default_rng(None).random() < 1e-6),
    "no seed, by default": seed_left_out,
    "no seed, in a helper": lambda x: x + unseeded(),
    "no seed for the bits": lambda x: x + shock(np.random.Generator(np.random.PCG64())),
}


@pytest.mark.parametrize("route", ["traced", "python"])
@pytest.mark.parametrize("name", DRAWING)
def test_it_is_refused(name, route, monkeypatch):
    monkeypatch.setenv("GPUSIM_ROUTE", route)
    with pytest.raises(ValueError, match=r"its own random numbers.*one of its inputs.*`rng`"):
        gs.expectation(DRAWING[name], st.norm(), n=20, seed=1, backend="numpy")


def test_the_refusal_names_the_line_also_for_args_and_named_values():
    with pytest.raises(ValueError, match=r"line \d+: return generator.random\(\)"):
        gs.mcmc(
            lambda p, rng: given_a_generator(as_plain(p["a"]), rng), {"a": 0.0}, args=(RNG,), seed=1
        )


def own_seed(x, unused=RNG):
    rng = np.random.default_rng(5)
    return x + rng.normal() + st.norm.rvs(random_state=3) + random.Random(4).random()


def noise(rng=None):
    rng = np.random.default_rng() if rng is None else rng
    return rng.normal()


@functools.cache
def data():
    return LEGACY.normal(size=3)


REPEATABLE = {
    "seeded inside": own_seed,
    "seeded in a helper": lambda x: x + unseeded(7),
    "seeded for a helper": lambda x: x + noise(np.random.default_rng(7)),
    "beside a generator": lambda x: SETTINGS.scale * np.power(x, 2) + st.uniform.cdf(0.5),
    "method beside a generator": PLANT.output,
    "drawn once": lambda x: x * data()[0],
    "frozen": lambda x: FROZEN.cdf(x),
}


@pytest.mark.parametrize("route", ["traced", "python"])
@pytest.mark.parametrize("name", REPEATABLE)
def test_a_repeatable_model_is_taken(name, route, monkeypatch):
    monkeypatch.setenv("GPUSIM_ROUTE", route)
    f, options = REPEATABLE[name], {"seed": 1, "backend": "numpy"}
    found = gs.expectation(f, st.norm(), n=20, **options)
    assert found.value == pytest.approx(
        np.mean([f(x) for x in gs.sample(st.norm(), 20, **options)])
    )
