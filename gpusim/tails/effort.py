"""A search is thorough where evaluations are cheap, and frugal where they are dear or few."""

from typing import NamedTuple


class SearchEffort(NamedTuple):
    is_frugal: bool
    # The particles of subset simulation, and the steps that each takes at a level.
    particles: int
    steps: int
    # The draws in a round of fitting, and the share that it takes of what a proposal asks for.
    round: int
    share_of_wanted: float
    # The scaled-sigma draws that look for other design points, and the most that are followed up
    # at once by their gradients, or by Markov chains.
    wide_draws: int
    descents: int
    settled: int
    # The most design points, and the share of the probability that new ones must add to be news.
    regions: int
    notable_share: float


THOROUGH = SearchEffort(
    is_frugal=False,
    particles=4096,
    steps=8,
    round=8192,
    share_of_wanted=1.0,
    wide_draws=1024,
    descents=128,
    settled=512,
    regions=512,
    notable_share=0.003,
)

# A thorough search takes about 200,000 evaluations, and shrinks well to half of that.
_LEAST_THOROUGH_BUDGET = 10**5
_LOOSEST_TOLERANCE, _BUDGET_FOR_LEAST, _MOST_SCALE = 0.1, 5000, 8


def frugal_scale(budget: int, rtol: float, is_costly: bool, is_discrete: bool) -> int:
    """Return the size of a frugal search as a multiple of the least, or 0 for a thorough one.

    A tighter tolerance makes the final stage longer, so that a better proposal is worth more, and
    lets a smaller region matter. Discrete inputs need many particles to keep all of their regions,
    and most of those are at points that have been called before.
    """
    if budget >= _LEAST_THOROUGH_BUDGET and not is_costly:
        return 0
    wanted = _LOOSEST_TOLERANCE / rtol if rtol and is_costly and not is_discrete else _MOST_SCALE
    return max(int(min(wanted, budget / _BUDGET_FOR_LEAST, _MOST_SCALE)), 1)


def effort_at(scale: int) -> SearchEffort:
    if not scale:
        return THOROUGH
    return SearchEffort(
        is_frugal=True,
        particles=256 * scale,
        steps=4,
        round=256 * scale,
        share_of_wanted=scale / 8,
        wide_draws=128 * scale,
        descents=4,
        settled=16 * scale,
        regions=40 + 8 * scale,
        notable_share=0.01 / scale**0.5,
    )
