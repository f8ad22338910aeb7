"""These processes jump at the times of a Poisson process, and are stepped exactly.

A step draws the waits between its jumps, so its work grows with their number. Cont and Tankov
(2004), "Financial Modelling with Jump Processes", chapter 6.
"""

import abc
import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..compiler import INT32, Array, Tree, choose, masked_loop, rows_at, traced_as
from ..dist.base import KernelView
from ..dist.convert import as_distribution
from ..engine import checks
from ..engine.context import RunContext
from ..engine.random import SeededStream, seed_from
from ..estimators.driver import why_no_scores
from .extremes import Piece
from .process import Process, require_positive
from .time_stepping import TimeGrid

# A step's first jumps come from its noise, which a search for a tail can move. It has enough for
# all but this share of steps, within these limits. Any further jumps come from a seed.
_UNSCORED_SHARE, _FEWEST_SCORED, _MOST_SCORED = 1e-7, 2, 256
_MOST_JUMPS_IN_A_STEP = 1e6
_FIRST_MONITOR_SLOT = 2**16


class _JumpEvent(NamedTuple):
    # This is the share of the step that has gone when it happens.
    share: Array
    size: Array
    # This has further random numbers, which belong to it alone.
    stream: SeededStream


class _JumpDiffusion(Process):
    """Its value, or else its logarithm, is a Brownian motion plus a compound Poisson process.

    A step's noise is that of the Brownian motion, and then of a wait and a size for each jump.
    """

    shape = ()
    _is_exact = _has_exact_bridge = _has_jumps = _is_own_coarse_path = True
    _is_geometric = False

    def __init__(self, x0: Any, slope: Any, volatility: Any, rate: Any, size_scores: int) -> None:
        """`slope` is the Brownian motion's drift. A jump's size takes so many normal scores."""
        self.x0, self._slope = checks.number("x0", x0), slope
        self.volatility, self.rate = (
            checks.number("volatility", volatility),
            checks.number("rate", rate),
        )
        require_positive(
            volatility=np.array(self.volatility), rate=np.array(self.rate), or_zero=True
        )
        self._each = 1 + size_scores
        self._noise_count = 1 + _FEWEST_SCORED * self._each

    @abc.abstractmethod
    def _size_of_jump(self, scores: Array) -> Array: ...

    def _compiled(self, context: RunContext, grid: TimeGrid) -> Process:
        if (mean := self.rate * grid.step_sizes.max()) > _MOST_JUMPS_IN_A_STEP:
            raise ValueError(
                f"a step would take about {mean:.3g} jumps, one at a time; take shorter steps"
            )
        counts = np.arange(_FEWEST_SCORED, _MOST_SCORED)
        ready, scored = (
            copy.copy(self),
            _FEWEST_SCORED + np.sum(special.pdtrc(counts, mean) > _UNSCORED_SHARE),
        )
        ready._noise_count = 1 + int(scored) * self._each
        return ready

    def _coefficients(self, dt: np.ndarray) -> Tree:
        with np.errstate(divide="ignore"):
            # A step has a jump if the score of its first wait is above this.
            edges = special.ndtri_exp(-self.rate * dt)
        return self.volatility * np.sqrt(dt), self._slope * dt, self.rate * dt, edges

    def _start(self, noise: Array, dtype: np.dtype) -> Array:
        return traced_as(np.array(self.x0), dtype)

    def _moved(self, value: Array, change: Array) -> Array:
        return value * np.exp(change) if self._is_geometric else value + change

    def _over_jumps(
        self, row: Tree, noise: Array, include: Callable[[Tree, _JumpEvent], Tree], total: Tree
    ) -> Tree:
        """Return the total after `total = include(total, jump)` for each of a step's jumps."""
        (_, _, mean, edge), dtype = row, noise.dtype
        scored, seed = noise[1:].reshape(-1, self._each), seed_from(noise[:3])

        def take(state: tuple[Array, Array, Array, Tree]) -> Tree:
            _, number, elapsed, total = state
            stream = SeededStream(seed, number, dtype)
            scores = np.where(
                number < len(scored), rows_at(scored, number, dtype), stream.normal((self._each,))
            )
            elapsed = elapsed - special.log_ndtr(scores[0])
            is_due = elapsed < mean
            new = include(total, _JumpEvent(elapsed / mean, self._size_of_jump(scores[1:]), stream))
            return is_due, number + 1, elapsed, choose(is_due, new, total)

        start = noise[1] > edge, np.zeros((), INT32), np.zeros((), dtype), total
        return masked_loop(lambda state: state[0], take, start)[3]

    def _step(self, state: Array, t: Array, row: Tree, noise: Array) -> Array:
        diffusion = row[1] + row[0] * noise[0]
        return self._moved(
            state, self._over_jumps(row, noise, lambda total, jump: total + jump.size, diffusion)
        )

    def _step_variances(self, old: Tree, new: Tree, t: Array, row: Tree) -> Array:
        return row[0] ** 2

    def _over_pieces(
        self,
        whole: Piece,
        row: Tree,
        noise: Array,
        include: Callable[[Tree, Piece], Tree],
        held: Tree,
    ) -> Tree:
        """Between its jumps it is a bridge, whose ends are drawn given the step's own."""
        zero = np.zeros((), noise.dtype)

        def up_to_jump(state: tuple[Tree, Array, Array, Array], jump: _JumpEvent) -> Tree:
            held, value, gone, left = state
            span = np.clip((jump.share - gone) / (1 - gone), 0, 1)
            # Each monitor must see one path, but needs noise of its own for its bridges.
            bridging, own = jump.stream.normal(), jump.stream
            own.skip_to(_FIRST_MONITOR_SLOT + whole.noise_end)
            own_noise = own.normal((1,))
            change = span * left + row[0] * np.sqrt(span * (1 - jump.share)) * bridging
            before, share = self._moved(value, change), jump.share - gone
            after, t = self._moved(before, jump.size), whole.t + gone * whole.dt
            piece = Piece(
                value,
                before,
                share * whole.variances,
                t,
                share * whole.dt,
                own_noise,
                whole.noise_end,
            )
            held = include(held, piece)
            held = include(
                held, Piece(before, after, zero, t + piece.dt, zero, own_noise, whole.noise_end)
            )
            return held, after, jump.share, left - change

        start = held, whole.before, zero, row[1] + row[0] * noise[0]
        held, value, gone, _ = self._over_jumps(row, noise, up_to_jump, start)
        rest = (1 - gone) * whole.variances, whole.t + gone * whole.dt, (1 - gone) * whole.dt
        return include(held, Piece(value, whole.after, *rest, whole.noise, whole.noise_end))

    @property
    def _is_logarithmic(self) -> np.ndarray:
        return np.full(1, self._is_geometric)

    @property
    def _motion_count(self) -> int:
        return 1


class PoissonProcess(_JumpDiffusion):
    """This counts events that come at a constant `rate`, from `x0` up."""

    _parameter_names = ("rate", "x0")

    def __init__(self, rate: float, *, x0: float = 0.0) -> None:
        super().__init__(x0, 0.0, 0.0, rate, 0)

    def _size_of_jump(self, scores: Array) -> Array:
        return np.ones((), scores.dtype)


class CompoundPoisson(_JumpDiffusion):
    """This is `x0 + drift t + volatility W`, plus jumps that come at a constant `rate`.

    Args:
        rate: The mean number of jumps in a unit of time.
        jumps: The distribution of one jump's size.
        x0, drift, volatility: Numbers. For an insurer's loss, the drift is minus the premium.
    """

    _parameter_names = ("rate", "jumps", "x0", "drift", "volatility")

    def __init__(
        self,
        rate: float,
        jumps: Any,
        *,
        x0: float = 0.0,
        drift: float = 0.0,
        volatility: float = 0.0,
    ) -> None:
        self.jumps, self.drift = as_distribution("jumps", jumps), checks.number("drift", drift)
        if self.jumps.shape:
            raise ValueError(
                f"jumps must be a distribution of one number, not of shape {self.jumps.shape}"
            )
        if reason := why_no_scores(self.jumps):
            raise ValueError(f"jumps cannot be drawn within a step, since {reason}")
        super().__init__(x0, self.drift, volatility, rate, KernelView(self.jumps).score_count)

    def _size_of_jump(self, scores: Array) -> Array:
        return KernelView(self.jumps).from_scores(scores)


class Merton(_JumpDiffusion):
    """This is geometric Brownian motion whose logarithm also makes normal jumps.

    Merton (1976), "Option pricing when underlying stock returns are discontinuous". The jumps are
    compensated, so the mean at time t is `x0 exp(drift t)`, as for `GBM`.

    Args:
        x0, drift, volatility: Numbers, as for `GBM`.
        rate: The mean number of jumps in a unit of time.
        jump_mean, jump_volatility: The mean and the standard deviation of a jump in the logarithm.
    """

    _parameter_names = ("x0", "drift", "volatility", "rate", "jump_mean", "jump_volatility")
    _is_geometric = True

    def __init__(
        self,
        x0: float,
        drift: float,
        volatility: float,
        rate: float,
        jump_mean: float,
        jump_volatility: float,
    ) -> None:
        self.drift, self.jump_mean = (
            checks.number("drift", drift),
            checks.number("jump_mean", jump_mean),
        )
        self.jump_volatility = checks.number("jump_volatility", jump_volatility)
        super().__init__(x0, 0.0, volatility, rate, 1)
        require_positive(x0=np.array(self.x0))
        require_positive(jump_volatility=np.array(self.jump_volatility), or_zero=True)
        growth = math.expm1(self.jump_mean + self.jump_volatility**2 / 2)
        self._slope = self.drift - self.volatility**2 / 2 - self.rate * growth

    def _size_of_jump(self, scores: Array) -> Array:
        return np.array(self.jump_mean) + np.array(self.jump_volatility) * scores[0]
