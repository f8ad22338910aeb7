"""Warm-up follows this one schedule, for every kernel and every kind of chain.

It runs in short rounds, after each of which the host adapts the kernels to what all the chains
did. Its three windows overlap: the chains find the density's mass, the kernels learn its
covariance, and the step sizes settle.
"""

from typing import NamedTuple

_SHORTEST_ROUND = 5
# Each round shows one position of each chain, so few chains need more rounds.
_FEWEST_ROUNDS, _MOST_ROUNDS = 100, 1000
_POSITIONS_WANTED = 4000
_ROUNDS_BEFORE_RESET = 3


class WarmupSchedule(NamedTuple):
    """Each field is a share of warm-up, or several."""

    # 1. Finding the mass.
    # Before this, an untuned trajectory may overflow in a model that has no fault.
    errors_count_from: float = 0.3
    # "auto" looks for kinks and jumps here. At the first, chains may be far from where they stay.
    smoothness_checks: tuple[float, ...] = (0.1, 0.35, 0.5)
    # These are late enough for chains to have found their own modes, and early enough for a
    # restarted chain to forget the one that it was copied from.
    outlier_resets: tuple[float, ...] = (0.3, 0.4, 0.55, 0.7)
    # Until here, a chain on a slope far steeper than any near the mode takes shorter steps.
    gradient_scaled_steps_until: float = 0.6

    # 2. Learning the covariance.
    # From here on, divergences raise the acceptance rate that is aimed at.
    adaptive_acceptance_from: float = 0.3
    # From here on, each round moves the mass matrix only part of the way, to average out noise.
    metric_averaging_from: float = 0.4
    metric_until: float = 0.8
    # Differences cannot spread chains that coincide, so differential evolution begins as a random
    # walk. It collects positions from the first of these, and uses them from the second.
    archive_from: float = 0.25
    differences_from: float = 0.5

    # 3. Settling. The rest of warm-up tunes the step size for a covariance that no longer moves.
    settling_from: float = 0.85

    # Tempering counts visits to the prior from here, since before it the rungs are unsettled.
    prior_visits_from: float = 0.3
    # It may add rungs at these, and averages the advice of the rounds after the last.
    ladder_growth: tuple[float, ...] = (0.2, 0.35, 0.5)
    # It then freezes the ladder, so that the kernels settle on targets that no longer move.
    ladder_until: float = 0.7

    # Reversible jump fits its automatic jumps to the draws from here on.
    pilot_draws_from: float = 0.72


SCHEDULE = WarmupSchedule()


class WarmupRound(NamedTuple):
    steps: range
    # These are the steps of all the rounds.
    whole: range
    # Whether outlying chains are reset after it.
    resets_outliers: bool
    # Whether it is among the last few up to a reset, which show the chains that hardly move.
    precedes_reset: bool

    @property
    def progress(self) -> float:
        """Return the share of warm-up that is done after this round."""
        return self.progress_since(self.whole.start)

    def progress_since(self, step: int) -> float:
        """Return `progress` for a kernel that took over at this step."""
        return (self.steps.stop - step) / (self.whole.stop - step)

    def may_be_last_until(self, share: float) -> bool:
        """Return whether this round ends by this share of warm-up, and the next one may not."""
        # The next round is at most one step longer, and another step allows for rounding.
        return self.progress <= share < self.progress + (len(self.steps) + 2) / len(self.whole)


def warmup_rounds(steps: range, chains: int) -> list[WarmupRound]:
    """Cut these steps into rounds, for kernels that are each tuned on so many chains."""
    count = min(max(_POSITIONS_WANTED // chains, _FEWEST_ROUNDS), _MOST_ROUNDS)
    count = min(count, -(-len(steps) // _SHORTEST_ROUND))
    resets = {round(share * count) for share in SCHEDULE.outlier_resets} - {count}
    ends = [0, *(len(steps) * (done + 1) // count for done in range(count))]
    watched = {reset - back for reset in resets for back in range(_ROUNDS_BEFORE_RESET)}
    return [
        WarmupRound(steps[ends[k] : ends[k + 1]], steps, k + 1 in resets, k + 1 in watched)
        for k in range(count)
    ]
