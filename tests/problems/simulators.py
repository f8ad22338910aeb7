"""These are simulators as users write them, each with the exact mean of its result."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.stats as st

import gpusim as gs

WITH_MEANS = {}


def mean_is(exact):
    def register(function):
        WITH_MEANS[function.__name__] = (function, exact)
        return function

    return register


def harmonic(n):
    return sum(1 / k for k in range(1, n + 1))


@mean_is(1 / 0.3)
def busy_period(rng):
    t, queue = 0.0, 1
    while queue > 0:
        t += rng.exponential(1 / 1.7)
        queue += 1 if rng.random() < 0.7 / 1.7 else -1
    return t


@mean_is(math.e)
def uniforms_to_pass_one(rng):
    total, count = 0.0, 0
    while True:
        total += rng.uniform()
        count += 1
        if total > 1:
            return count


@mean_is(20 * (1 - math.exp(-1.5)))
def immigration_and_death(rng):
    t, count = 0.0, 0
    while True:
        rates = np.array([10.0, 0.5 * count])
        t += rng.exponential(1 / rates.sum())
        if t > 3:
            break
        count += (1, -1)[rng.choice(2, p=rates / rates.sum())]
    return count


@mean_is(1 / 0.4)
def total_progeny(rng):
    alive = total = 1
    while alive:
        alive = rng.poisson(0.6 * alive)
        total += alive
    return total


@mean_is(1 / 0.4)
def progeny_one_by_one(rng):
    alive = total = 1
    while alive > 0:
        alive = sum(rng.binomial(2, 0.3) for _ in range(alive))
        total += alive
    return total


@mean_is(8 * harmonic(8))
def coupon_collector(rng):
    seen, draws = np.zeros(8, bool), 0
    while not seen.all():
        seen[rng.integers(8)] = True
        draws += 1
    return draws


@mean_is(0.3)
def gamblers_ruin(rng):
    fortune = 3
    while 0 < fortune < 10:
        fortune += rng.choice([-1, 1])
    return fortune == 10


@mean_is(4 * 2 * 1.5)
def compound_poisson(rng):
    return rng.gamma(2, 1.5, size=rng.poisson(4)).sum()


@mean_is([3 * math.exp(-1), 3 * math.exp(-1), 3, 1 - math.exp(-3 * math.exp(-2)), 6 + 9])
def claims_over_a_deductible(rng):
    claims = rng.exponential(size=rng.poisson(3))
    paid = np.maximum(claims - 1, 0)
    return [paid.sum(), len(claims[claims > 1]), claims.size, any(claims > 2), claims.sum() ** 2]


@mean_is(1 - math.comb(10, 5) / 4**5)
def a_walk_of_random_steps_goes_up(rng):
    """Sparre Andersen's theorem gives this for any symmetric, continuous step."""
    steps = rng.laplace(size=rng.integers(5, 6))
    return np.cumsum(steps).max() > 0


@mean_is(3 * 0.5)
def loop_over_random_claims(rng):
    total = 0.0
    for claim in rng.uniform(size=rng.geometric(1 / 3)):
        total += claim
    return total


@mean_is([1, 2])
def fixed_points(rng):
    count = np.sum(rng.permutation(20) == np.arange(20))
    return count, count**2


@mean_is(4 / 52 * 3 / 51)
def two_aces_on_top(rng):
    deck = np.arange(52) // 4
    rng.shuffle(deck)
    return deck[0] == 0 and deck[1] == 0


@mean_is([2.5, 2.5, 1 / 6])
def shuffled_list(rng):
    cards = [1, 2, 3, 4]
    rng.shuffle(cards)
    return cards[0], cards[3], cards[0] < cards[1] < cards[2]


@mean_is([499_999.5, 499_999.5, 1, 0.1 + 0.1 * (0.2 / 0.8 + 0.7 / 0.3)])
def without_replacement(rng):
    few = rng.choice(10**6, 3, replace=False)
    whole = rng.choice(5, size=5, replace=False)
    weighted = rng.choice([10, 20, 30], 2, replace=False, p=[0.1, 0.2, 0.7])
    return few[0], few[2], np.prod(whole + 1) / 120, 10 in list(weighted)


@mean_is(0.25 * 7 - 0.75)
def named_outcomes(rng):
    return 7 if rng.choice(["win", "lose"], p=[0.25, 0.75]) == "win" else -1


@mean_is([0.5 * 2 + 0.5 * 3, 0.5 * 8 + 0.5 * 10])
def draws_in_both_arms(rng):
    if rng.random() < 0.5:
        x = rng.exponential(2)
        return x, x * x
    x = rng.normal(3, 1)
    return x, x * x


@mean_is(6 * 5 * 40)
def three_nested_loops(rng):
    """The variance of the sum is its number of terms only if no draw repeats."""
    total = 0.0
    for _ in range(rng.integers(6, 7)):
        for _ in range(rng.integers(5, 6)):
            for _ in range(40):
                total += rng.standard_normal()
    return total**2


@mean_is(50)
def draws_in_a_scan(rng):
    last, _ = gs.scan(lambda x, _: (x + rng.normal(), None), 0.0, length=50)
    return last**2


@mean_is(100 * math.exp(0.05 + 2 * (math.exp(-0.1 + 0.02) - 1)))
def jump_diffusion(rng):
    log_price, dt = math.log(100), 1 / 50
    for _ in range(50):
        log_price += (0.05 - 0.02) * dt + 0.2 * math.sqrt(dt) * rng.standard_normal()
        for _ in range(rng.poisson(2 * dt)):
            log_price += rng.normal(-0.1, 0.2)
    return math.exp(log_price)


@dataclass
class Machine:
    rng: object
    age: float = 0.0

    def run_until_it_fails(self):
        self.age += self.rng.weibull(2.0)


@mean_is(3 * math.gamma(1.5))
def generator_kept_in_an_object(rng):
    machine = Machine(np.random.default_rng(rng))
    for _ in range(rng.geometric(1 / 3)):
        machine.run_until_it_fails()
    return machine.age


@mean_is(4 / 3)
def exception_caught_after_draws(rng):
    try:
        return 1 / rng.choice(3) + rng.normal()
    except ZeroDivisionError:
        return 2.5 + rng.normal()


SEVERITY = st.lognorm(0.5, scale=2)


@mean_is(3 * SEVERITY.mean() + 2 * st.weibull_min(1.5).mean())
def by_scipy(rng):
    count = st.poisson.rvs(3, random_state=rng)
    total = SEVERITY.rvs(count, random_state=rng).sum()
    return total + st.weibull_min.rvs(
        1.5, scale=st.randint.rvs(1, 4, random_state=rng), random_state=rng
    )


@mean_is(2 * 3.5)
def service_times_in_a_list(rng):
    times = []
    for _ in range(rng.integers(1, 7)):
        times.append(rng.exponential(2))
    return sum(times)
