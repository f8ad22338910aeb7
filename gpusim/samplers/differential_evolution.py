"""Differential evolution steps along the differences between other chains' positions."""

import math
from typing import Any

import numpy as np

from . import adaptation
from .adaptation import OPTIMAL_SCALE
from .kernel import Kernel, Point, Round, Setup, Target, Transition, Tuning, accept_or_reject
from .random import Random
from .random_walk import RandomWalk
from .schedule import SCHEDULE

_LEAST_ARCHIVE = 256
_ARCHIVE_PER_DIMENSION = 10
# A whole difference carries a chain from one mode to the like place in another.
_CHANCE_OF_LEAP = 0.1
# Normal noise, as a share of a step, by which a chain can reach every point.
_NOISE = 0.1


class DifferentialEvolution(Kernel):
    """This ensemble move needs no gradient and, like emcee's, no scales.

    It takes differences from an archive of the chains' positions that is frozen after warm-up, so
    the chains stay independent. Ter Braak and Vrugt (2008), "Differential evolution Markov chain
    with snooker updater and fewer chains".
    """

    name = "differential_evolution"
    _moves_freely = True

    def start(self, setup: Setup) -> Tuning:
        setup._space.require_continuous(self.name)
        size = setup._space.size
        archive = np.zeros((max(_LEAST_ARCHIVE, _ARCHIVE_PER_DIMENSION * size), size))
        walk = RandomWalk().start(setup)
        scale = OPTIMAL_SCALE / math.sqrt(2 * size)
        return walk | {"archive": archive, "scale": scale, "noise": 1.0}

    def step(self, point: Point, target: Target, random: Random, tuning: Tuning) -> Transition:
        archive = tuning["archive"]
        first, second = np.take(archive, random.integers(len(archive), size=2), 0, mode="clip")
        is_leap = random.random() < _CHANCE_OF_LEAP
        scores = random.standard_normal(point.position.shape)
        noise = adaptation.factor_times(tuning["factor"], scores)
        move = np.where(is_leap, 1, tuning["scale"]) * (first - second) + tuning["noise"] * noise
        return accept_or_reject(point, target.at(point.position + move), random)

    def adapt(self, tuning: Tuning, round: Round) -> Tuning:
        (chains, size), room = round.positions.shape, len(tuning["archive"])
        seen = np.concatenate([round.positions[:room], tuning.get("_seen", np.empty((0, size)))])
        if tuning["noise"] == 1:
            tuning = RandomWalk().adapt(tuning, round)
        else:
            gain, tuning = adaptation.adaptation_gain(round, tuning)
            wanted, rate = adaptation.optimal_acceptance_rate(size), round.acceptance.mean()
            change = adaptation.scale_change(rate, round.steps * chains, wanted) ** gain
            tuning = tuning | {"scale": np.clip(tuning["scale"] * change, 1e-6, 10)}
        if round.progress > SCHEDULE.archive_from:
            tuning = tuning | {"_seen": seen[:room]}
        if round.progress > SCHEDULE.differences_from and len(seen) > 2 * size:
            tuning = tuning | {"archive": np.resize(seen, (room, size)), "noise": _NOISE}
        return tuning

    def describe(self, tuning: Tuning) -> dict[str, Any]:
        return {"scale": tuning["scale"], "archive": tuning["archive"]}
