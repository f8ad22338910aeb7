"""Models with Python's control flow, as users write them. Each takes six numbers in (0.1, 1)."""

import bisect
import collections
import enum
import functools
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

ROWS = np.random.default_rng(0).normal(size=60)
LISTED = ROWS.tolist()
GROUPS = np.arange(60) % 6
SPRING = np.array([[1.0, -1.0], [-1.0, 1.0]])


def huber(x, rows=ROWS):
    total = 0.0
    for y in rows:
        r = (y - x[0]) / x[1]
        if abs(r) < 1:
            total += 0.5 * r * r
        elif r > 3:
            continue
        else:
            total += abs(r) - 0.5
    return total


def box_prior(x):
    for value in np.tile(x, 6):
        if not 0.15 < value < 0.95:
            return -1.0
    return x @ x


def newton(x):
    r, steps = 1.0, 0
    while abs(r * r - x[0]) > 1e-13:
        r = 0.5 * (r + x[0] / r)
        steps += 1
    return r * x[1] + math.exp(r) + (steps > 100)


def until_converged(x):
    u = x[0]
    while True:
        new = math.cos(u) * x[1]
        if abs(new - u) < 1e-13:
            return new
        u = new


def first_passage(x, rows=ROWS):
    level = 0.0
    for t, y in enumerate(rows):  # noqa: B007
        level += x[0] + x[1] * y
        if level > 20:
            break
    else:
        return level * x[2]
    return t * x[3] + level


def garch(x, rows=LISTED):
    variance, total = 1.0, 0
    for i in range(len(rows)):
        total -= 0.5 * (math.log(variance) + rows[i] ** 2 / variance)
        variance = x[0] + 0.2 * x[1] * rows[i] ** 2 + 0.7 * x[2] * variance
    return total


def euler(x, rows=ROWS):
    n = len(rows)
    u = np.zeros((n + 1, 2))
    u[0] = x[0], x[1]
    for i in range(n):
        u[i + 1, 0] = u[i, 0] + u[i, 1] / n
        u[i + 1, 1] = u[i, 1] - (x[2] * np.sin(u[i, 0]) + x[3] * u[i, 1]) / n
    return ((u[1:, 0] - rows) ** 2).sum()


def bar(x, rows=ROWS):
    n = len(rows)
    stiffness = np.zeros((n + 1, n + 1))
    for e in range(n):
        stiffness[e : e + 2, e : e + 2] += x[e % 6] * SPRING
    return (stiffness @ np.append(rows, 1) ** 2) @ np.arange(n + 1)


def heat(x, rows=ROWS):
    u = np.zeros((len(rows), 20))
    u[0] = np.linspace(0, 1, 20) ** 2 * x[0]
    for t in range(1, len(rows)):
        for j in range(1, 19):
            u[t][j] = u[t - 1, j] + 0.3 * x[1] * (
                u[t - 1, j + 1] - 2 * u[t - 1, j] + u[t - 1, j - 1]
            )
    return (u[:, 9] * rows).sum()


def appended(x, rows=ROWS):
    path, pairs = [x[0]], []
    for y in rows:
        path.append(0.9 * path[-1] + x[1] * y)
        pairs.append((y, path[-1] ** 2))
    return np.array(path).sum() + np.array(pairs)[:, 1].max() + len(path) + max(path)


def filled_list(x, rows=ROWS):
    values = [0] * len(rows)
    for i in range(1, len(rows)):
        values[i] = values[i - 1] * x[0] + rows[i]
    return sum(values) + values[7]


def kept_if(x, rows=ROWS):
    excesses = []
    for y in rows:
        if y > x[0]:
            excesses.append((y - x[0]) * x[1])
    return sum(excesses) / len(excesses) + np.mean([y * x[2] for y in rows if y < x[3]])


def generators(x, rows=ROWS):
    total = sum(
        math.log1p(x[g] * y * y) for g, y in zip(np.arange(len(rows)) % 6, rows, strict=True)
    )
    margins = (x[1] * y - x[2] for y in rows)
    worst = max(margins) + sum(margins)
    squares = (value * value for value in x)
    total += next(squares) - sum(squares)
    return total + worst + any(y * x[0] > 1.2 for y in rows) + all(v > 0.2 for v in x)


def by_time(x, rows=ROWS):
    t, dt, state, kept = 0.0, 1 / len(rows), [x[0], x[1]], []
    while t < 1 - dt / 2:
        slopes = [state[1], -x[2] * state[0]]
        state = [s + dt * k for s, k in zip(state, slopes, strict=True)]
        kept.append(state[0])
        t += dt
    return np.std(kept) + state[1]


def traced_count(x):
    n = int(40 * x[0])
    return sum(x[1] ** k / (k + 1) for k in range(n)) + sum(x[2] * k for k in range(n, 3, -2))


def triangular(x, rows=ROWS):
    total = 0.0
    for i in range(len(rows)):
        for j in range(i):
            total += math.exp(-x[0] * (i - j)) * rows[j]
    return total


def best_so_far(x, rows=ROWS):
    best = found = None
    for i, y in enumerate(rows):
        value = (y - x[0]) ** 2
        if best is None or value < best:
            best = value
        if found is None and y > 2 * x[1] + 0.5:
            found = i
    return best + (x[2] if found is None else found * x[3])


def regimes(x, rows=ROWS):
    regime, level = "calm", 0.0
    for y in rows:
        if regime == "calm":
            level += x[0] * y
            if level > 1:
                regime = "wild"
        else:
            level += 3 * x[1] * y
            regime = "calm" if level < 0 else regime
    return level


class Reservoir:
    def __init__(self, capacity):
        self.capacity, self.level, self.spilt = capacity, 0.0, 0.0
        self.history = np.zeros(3)

    def fill(self, inflow):
        self.level += inflow
        if self.level > self.capacity:
            self.spilt += self.level - self.capacity
            self.level = self.capacity
            self.history[1] += inflow
        return max(self.level, 0)


def objects(x, rows=ROWS):
    lake, totals = Reservoir(2 * x[0]), {"held": 0.0}
    for y in rows:
        totals["held"] += lake.fill(x[1] * y + 0.1)
    return totals["held"] + lake.spilt + lake.history.sum()


@dataclass
class Member:
    name: str
    length: float
    ends: tuple


MEMBERS = [Member(f"bar {i}", 1 + i / 10, (i % 6, (i + 2) % 6)) for i in range(25)]


def records(x):
    forces = np.zeros(6)
    for member in MEMBERS:
        a, b = member.ends
        forces[[a, b]] += (x[a] - x[b]) / member.length * np.array([1, -1])
    return forces @ forces


def closures(x, rows=ROWS):
    total = 0.0

    def add(value):
        nonlocal total
        if value < 0:
            return
        total += math.sqrt(value)

    for y in rows:
        add(y + x[0])
    return total


def double_buffer(x, rows=ROWS):
    old, new = np.tile(x, 4), np.zeros(24)
    for y in rows:
        new[1:-1] = old[1:-1] + 0.2 * x[0] * (old[2:] - 2 * old[1:-1] + old[:-2])
        new[0] = y
        old, new = new, old
    return old @ old


def handled(x, rows=ROWS):
    total = 0.0
    for y in rows:
        try:
            total += math.log(y + x[0])
        except ValueError:
            total -= x[1]
    return total


def kalman(x, rows=ROWS):
    transition, noise = np.array([[1, x[0]], [0, x[1]]]), np.diag(x[2:4])
    mean, covariance, total = np.zeros(2), np.eye(2), 0
    for y in rows:
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + noise
        if y > 1.5:
            continue
        variance = covariance[0, 0] + x[4]
        gain, error = covariance[:, 0] / variance, y - mean[0]
        mean, covariance = mean + gain * error, covariance - np.outer(gain, covariance[0])
        total += np.log(variance) + error**2 / variance
    return total


def insertion_sort(x):
    a = np.concatenate([x, x**2, np.sqrt(x) / 3]).copy()
    for i in range(1, len(a)):
        value, j = a[i], i - 1
        while j >= 0 and a[j] > value:
            a[j + 1] = a[j]
            j -= 1
        a[j + 1] = value
    return a @ np.arange(18)


def nested_lists(x, rows=ROWS):
    kernel = np.array([[math.exp(-x[0] * (a - b) ** 2) for b in rows] for a in rows])
    return rows @ kernel @ rows


def lagged(x, rows=ROWS):
    total = 0.0
    for t in range(len(rows)):
        if t > 0:
            total += (rows[t] - previous * x[0]) ** 2  # noqa: F821
        if t >= 3:
            total += rows[t - 3 : t] @ x[:3]
        previous = rows[t] * x[1]  # noqa: F841
    return total


def growing_window(x, rows=ROWS):
    total = 0.0
    for t in range(1, len(rows)):
        total += np.log(x[0] + np.exp(-x[1] * rows[:t] ** 2).sum())
    return total


def until_small(x):
    levels, pairs, large = [1.0, x[0]], [], []
    while levels[-1] > 0.01 * x[1]:
        levels.append(0.5 * levels[-1] + 0.3 * x[2] * levels[-2])
        pairs.append((len(levels), x[3] * levels[-1]))
        if levels[-1] > 0.3:
            large.append(x[4:] * levels[-1])
    path = np.array(levels)
    ends = levels[0] + pairs[-1][0] * pairs[0][1] + (np.mean(large, axis=0)[1] if large else 0)
    return ends + sum(levels) + min(levels) + path.std(ddof=1) + np.max(path) + path[-2] * len(path)


def delayed_orders(x, rows=ROWS):
    stock, cost, due = 3.0, 0, collections.deque([0, 0, 0])
    for y in rows:
        stock += due.popleft() - abs(y) * x[0]
        due.append(3 * x[1] if stock + sum(due) < 2 else 0)
        cost += max(stock, 0) + 5 * max(-stock, 0)
    return cost


def functional(x, rows=ROWS):
    smoothed = functools.reduce(lambda level, y: level * x[0] + y, rows)
    return smoothed + sum(map(lambda y, z: math.tanh(y * x[1]) * z, rows, rows[::-1]))


def data_frame(x, rows=ROWS):
    frame = pd.DataFrame({"y": rows, "seen": rows > 0, "group": np.arange(len(rows)) % 6})
    total = sum(x[row.group] * row.y for row in frame.itertuples() if row.seen)
    for label, row in frame.iterrows():
        if row["seen"]:
            total += math.sin(x[row.group] * row["y"] + label)
    return total


class Phase(enum.Enum):
    ELASTIC, PLASTIC = 1, 2


class Material:
    def __init__(self, strength):
        self.strength, self.phase, self.yielded_at = strength, Phase.ELASTIC, None

    @property
    def limit(self):
        return math.sqrt(self.strength) if self.phase is Phase.ELASTIC else self.strength


class Steel(Material):
    def __init__(self, strength):
        super().__init__(strength)
        self.__offset = 0

    def stress(self, strain):
        stress = strain - self.__offset
        if abs(stress) > 2 * self.limit:
            stress, self.phase = math.copysign(self.limit, stress), Phase.PLASTIC
            self.__offset = strain - stress
            if self.yielded_at is None:
                self.yielded_at = strain
        return stress


def states_of_objects(x, rows=ROWS):
    steel, valve, work = Steel(2 * x[0]), {"state": "shut"}, 0
    for y in rows:
        stress = steel.stress(y * (1 + x[1]))
        if valve["state"] == "shut" and stress > 1:
            valve["state"] = "open"
        elif stress < -1:
            valve["state"] = "shut"
        work += stress * (x[2] if valve["state"] == "open" else y)
    return work + (steel.yielded_at or 0)


def servers(x, rows=ROWS):
    free, clock, waited = [0.0, 0.1, 0.2], 0, 0
    for y in rows:
        clock += x[0] * abs(y)
        server = free.index(min(free))
        waited += max(free[server] - clock, 0) * [1, 2, 4][bisect.bisect([-0.5, 0.5], y * x[2])]
        free[server] = max(free[server], clock) + 2 * x[1]
    free.sort()
    return waited + free[1] + next((y * x[3] for y in rows if y > 2.5 * x[4]), -1)


def assembled(x, rows=ROWS):
    stiffness = np.zeros((12, 12))
    for e, y in enumerate(rows):
        ends = [e % 12, (5 * e + 1) % 12]
        stiffness[np.ix_(ends, ends)] += x[e % 6] * y * y * SPRING
    return np.linalg.solve(stiffness + np.eye(12), np.arange(12))[3]


# Those with `rows` have loops of that length.
MODELS = [
    huber, box_prior, newton, until_converged, first_passage, garch, euler, bar, heat, appended,
    filled_list, kept_if, generators, by_time, traced_count, triangular, best_so_far, regimes,
    objects, records, closures, double_buffer, handled, kalman, insertion_sort, nested_lists,
    lagged, growing_window, until_small, delayed_orders, functional, data_frame,
    states_of_objects, servers, assembled,
]  # fmt: skip
