"""Given several starting points, SciPy's `newton` steps them all until the last has converged."""

from typing import NamedTuple

import numpy as np

from ...frontend.control_flow import masked_loop
from ...frontend.tracer import Array, literal
from ...ir.graph import BOOL, INT32
from ...ir.tree import choose
from .callbacks import is_single_precision, machine_epsilon
from .roots import Derivatives, Function, Tolerances, is_rounding


class ElementwiseSearch(NamedTuple):
    x: Array
    move: Array
    # For each element, whether it has yet to converge, and whether its latest slope was zero.
    is_open: Array
    is_flat: Array
    iterations: Array

    @classmethod
    def starting_at(cls, x: Array) -> "ElementwiseSearch":
        flags = (np.ones_like(x, BOOL), np.zeros_like(x, BOOL))
        return cls(x, np.full_like(x, np.inf), *flags, literal(0, INT32))

    def goes_on(self, tolerances: Tolerances) -> Array:
        is_moving = (self.is_open & ~self.is_flat).any()
        return is_moving & (self.iterations < tolerances.most_iterations)

    def moved(self, move: Array, is_flat: Array, tolerances: Tolerances) -> "ElementwiseSearch":
        # In single precision, noise would keep one element or another open for ever.
        is_held = is_flat | (is_single_precision() & ~self.is_open)
        x = self.x - move
        has_stalled = (abs(move) >= abs(self.move)) & is_rounding(move, x, tolerances)
        is_open = (abs(move) >= np.fmax(tolerances.absolute, tolerances.at(x))) & ~has_stalled
        x, is_open = choose(is_held, (self.x, self.is_open), (x, is_open))
        return ElementwiseSearch(x, move, is_open, is_flat, self.iterations + 1)


def newton(
    f: Function, derivatives: Derivatives, x0: Array, tolerances: Tolerances
) -> ElementwiseSearch:
    def step(state: ElementwiseSearch) -> ElementwiseSearch:
        value = f(state.x)
        slope, curvature = derivatives(state.x, value)
        move = value / slope
        if curvature is not None:
            move = move / (1 - 0.5 * move * curvature / slope)
        is_solved = (value == 0).all()
        return state.moved(np.where(is_solved, 0, move), (slope == 0) & ~is_solved, tolerances)

    first = ElementwiseSearch.starting_at(x0)
    return masked_loop(lambda state: state.goes_on(tolerances), step, first)


def secant(f: Function, x0: Array, tolerances: Tolerances) -> ElementwiseSearch:
    Carry = tuple[ElementwiseSearch, Array, Array]

    def step(carry: Carry) -> Carry:
        state, older, older_value = carry
        value = f(state.x)
        move, is_flat = value * (state.x - older) / (value - older_value), value == older_value
        moved = state.moved(move, is_flat, tolerances)
        has_stalled = is_flat & is_rounding(state.x - older, state.x, tolerances)
        x = np.where(is_flat, (state.x + older) / 2, moved.x)
        return moved._replace(x=x, is_open=moved.is_open & ~has_stalled), state.x, value

    offset = machine_epsilon() ** 0.33
    second = x0 * (1 + offset) + np.where(x0 >= 0, offset, -offset)
    first = (ElementwiseSearch.starting_at(second), x0, f(x0))
    return masked_loop(lambda carry: carry[0].goes_on(tolerances), step, first)[0]
