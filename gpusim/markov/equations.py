"""These equations give stationary laws, hitting and meeting times, and the second eigenvalue.

Laws and times solve a system in I - Q, where Q is the transition matrix among some of the states. A
rare move is lost in 1 - Q[i, i], so the diagonal is never read: it is the sum of the chances of
leaving. Two copies of a chain make one, whose state (a, b) has the number `a * size + b`. For the
eigenvalue, see Levin and Peres (2017), "Markov Chains and Mixing Times", chapter 12.
"""

import cmath
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse import csgraph
from scipy.sparse.linalg import ArpackError, eigs, eigsh, splu

from ..coded_warnings import CodedWarning, warn
from ..engine.numerics import one_thread
from .matrices import MOST_DENSE_STATES, Matrix, Structure, among, reached, reverse_entries, rows_of

# Of the logarithm of the ratio between the flows each way along a link.
_BALANCE_TOLERANCE = 1e-9
_GUESSING_STEPS = 100
_MOST_ITERATIONS, _AGREEMENT = 1000, 1e-14
_RELATIVE_AGREEMENT, _UNDERFLOW = 1e-10, 1e-300
_TOLERABLE_ERROR = 1e-6


def balanced_law(matrix: Matrix) -> np.ndarray | None:
    """Return the law that meets detailed balance in an irreducible chain, if one does.

    The links of a spanning tree fix it, and the others test it: Kelly (1979), "Reversibility and
    Stochastic Networks", section 1.5.
    """
    back = reverse_entries(matrix)
    if not back.all():
        return None
    rows, columns, rises = rows_of(matrix), matrix.indices, np.log(matrix.data) - np.log(back)
    parents = np.maximum(csgraph.breadth_first_order(matrix, 0)[1], 0)
    logs, is_in_tree = np.zeros(len(parents)), parents[columns] == rows
    logs[columns[is_in_tree]] = rises[is_in_tree]
    while parents.any():
        logs, parents = logs + logs[parents], parents[parents]
    slack = _BALANCE_TOLERANCE + 1e-14 * abs(logs[rows])
    is_balanced = (abs(logs[columns] - logs[rows] - rises) <= slack).all()
    return special.softmax(logs) if is_balanced else None


def stationary_law(matrix: Matrix) -> np.ndarray:
    """Return the stationary law of an irreducible chain."""
    if (law := balanced_law(matrix)) is not None:
        return law
    size, likely = matrix.shape[0], likely_state(matrix)
    if size > MOST_DENSE_STATES and (law := _by_iteration(matrix, likely)) is not None:
        return law
    # The mean visits to each other state, between two visits to this one.
    is_other, visits = np.arange(size) != likely, np.ones(size)
    first_moves = matrix[[likely]].toarray()[0, is_other]
    visits[is_other] = _solve(matrix, is_other, first_moves, transposed=True)
    if not np.isfinite(visits.sum()):
        raise ValueError("the stationary probabilities differ by more than float64 can hold")
    return visits / visits.sum()


def likely_state(matrix: Matrix) -> int:
    """Return a guess at the most probable state, which needs no solving."""
    law, moves = np.ones(matrix.shape[0]), matrix.T
    for _ in range(_GUESSING_STEPS):
        law = (law + moves @ law) / 2
    return int(law.argmax())


def _by_iteration(matrix: Matrix, state: int) -> np.ndarray | None:
    """A chain that mixes quickly is just the kind whose factors would fill in.

    One that is stuck also stops changing, so two unlike starts must come to agree.
    """
    size, moves = matrix.shape[0], matrix.T
    laws = np.stack([np.full(size, 1 / size), np.arange(size) == state], axis=1)
    for step in range(_MOST_ITERATIONS):
        before, laws = laws[:, 0], 0.25 * laws + 0.75 * (moves @ laws)
        gap = max(abs(laws[:, 1] - other).sum() for other in (before, laws[:, 0]))
        # The rarest states are the last to settle, and the sum does not see them.
        if gap < _AGREEMENT and np.allclose(
            laws[:, 0], laws[:, 1], _RELATIVE_AGREEMENT, _UNDERFLOW
        ):
            return laws[:, 0] / laws[:, 0].sum()
        if step > _GUESSING_STEPS and gap > _AGREEMENT ** (step / _MOST_ITERATIONS / 2):
            break
    return None


def hitting_times(matrix: Matrix, is_target: np.ndarray) -> np.ndarray:
    backwards = (sparse.diags_array(1.0 * ~is_target) @ matrix).T.tocsr()
    backwards.eliminate_zeros()
    may_never = reached(backwards, ~reached(backwards, is_target))
    times, is_unknown = np.where(may_never, np.inf, 0.0), ~may_never & ~is_target
    if is_unknown.any():
        times[is_unknown] = _solve(matrix, is_unknown, np.ones(is_unknown.sum()))
    return times


def _solve(
    matrix: Matrix, is_inside: np.ndarray, sides: np.ndarray, *, transposed: bool = False
) -> np.ndarray:
    """Solve with I - Q or its transpose. Each state inside must have a way out."""
    moves = among(matrix, np.flatnonzero(is_inside))
    moves = moves - sparse.diags_array(moves.diagonal())
    exits = (matrix @ (1.0 * ~is_inside))[is_inside]
    if len(sides) > MOST_DENSE_STATES:
        return _solve_sparse(moves, exits, sides, transposed)
    with one_thread(), np.errstate(all="ignore"):
        factors = _factors(moves.toarray(), exits)
        solution = linalg.lu_solve(
            (factors, np.arange(len(sides))), sides, trans=int(transposed), check_finite=False
        )
    # Nothing is subtracted, so a NaN can only come of an overflow.
    return np.where(np.isnan(solution), np.inf, solution)


def _factors(moves: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """Return L and U in one array, with no subtraction, so that tiny entries keep their digits.

    Grassmann, Taksar and Heyman (1985), "Regenerative analysis and steady state distributions for
    Markov chains".
    """
    work, pivots = np.column_stack([moves, exits]), np.empty(len(exits))
    for k in range(len(exits)):
        work[k, k + 1 :] += work[k, :k] @ work[:k, k + 1 :]
        pivots[k] = work[k, k + 1 :].sum()
        work[k + 1 :, k] = (work[k + 1 :, k] + work[k + 1 :, :k] @ work[:k, k]) / pivots[k]
    factors = -work[:, :-1]
    np.fill_diagonal(factors, pivots)
    return factors


def _solve_sparse(
    moves: Matrix, exits: np.ndarray, sides: np.ndarray, transposed: bool
) -> np.ndarray:
    system = sparse.diags_array(moves.sum(axis=1) + exits) - moves
    cause = "some states are so seldom left that the equations of this chain lose"
    cure = f"chains of up to {MOST_DENSE_STATES:,} states are solved without that loss"
    try:
        factors = splu(sparse.csc_array(system))
    except RuntimeError:
        error = np.inf
    else:
        # The chance of getting out at last is known to be 1, and comes of the same factors.
        error = abs(factors.solve(exits) - 1).max()
    if not error < 0.1:
        raise ValueError(f"{cause} all their digits; {cure}")
    if error > _TOLERABLE_ERROR:
        text = f"{cause} digits: the relative error is about {error:.0e}; {cure}"
        warn(CodedWarning("ill_conditioned", text))
    return factors.solve(sides, trans="T" if transposed else "N")


# Arnoldi's method may pass over one of a close cluster, so it is asked for several.
_WANTED, _BASIS, _MOST_RESTARTS = 6, 40, 100
_JUST_OUTSIDE, _ROUGH = 1 + 1e-9, 0.05


def second_eigenvalue(matrix: Matrix, structure: Structure) -> complex:
    """A reducible matrix has the eigenvalues of its classes, which are better conditioned apart."""
    periods = structure.periods[structure.is_closed]
    if len(periods) > 1:
        return 1.0
    if periods[0] > 1:
        return -1.0 if periods[0] == 2 else cmath.rect(1, 2 * np.pi / periods[0])
    diagonal, largest, again, are_all = matrix.diagonal(), [0j], [0j], True
    for states, is_closed in zip(structure.members(), structure.is_closed, strict=True):
        if len(states) == 1:
            looks = [(diagonal[states], True)]
        elif balanced_law(block := among(matrix, states)) is not None:
            # A symmetric matrix that is similar to it, whose eigenvalues rounding cannot move.
            block.data = np.sqrt(block.data) * np.sqrt(reverse_entries(block))
            looks = [_outermost(block, is_symmetric=True)]
        else:
            # The transpose has the same eigenvalues, and is rounded differently.
            looks = [_outermost(each, is_symmetric=False) for each in (block, block.T.tocsr())]
        largest.append(_largest(looks[0][0], is_closed))
        again.append(_largest(looks[-1][0], is_closed))
        are_all &= looks[0][1]
    value, other = (max(values, key=abs) for values in (largest, again))
    if not are_all:
        text = (
            "too many eigenvalues are of nearly one size, so only those near 1 and -1 were "
            "compared; a complex one may be larger"
        )
        warn(CodedWarning("eigenvalue_incomplete", text))
    elif abs(abs(value) - abs(other)) > _TOLERABLE_ERROR:
        text = (
            f"rounding moves this eigenvalue: its modulus is {abs(value):.6g} from the matrix and "
            f"{abs(other):.6g} from its transpose, and both may be far too large; use distance to "
            "see how the chain converges"
        )
        warn(CodedWarning("ill_conditioned", text))
    value = value / max(1, abs(value))
    return complex(value.real, abs(value.imag)) if value.imag else float(value.real)


def _largest(values: np.ndarray, is_closed: bool) -> complex:
    """A closed class's 1 is left out."""
    values = np.delete(values, abs(values - 1).argmin()) if is_closed else values
    return max(values, key=abs, default=0j)


def _outermost(block: Matrix, is_symmetric: bool) -> tuple[np.ndarray, bool]:
    """Return some eigenvalues, and whether the two of largest modulus are surely among them."""
    if block.shape[0] <= MOST_DENSE_STATES:
        return (linalg.eigvalsh if is_symmetric else linalg.eigvals)(block.toarray()), True
    solve = eigsh if is_symmetric else eigs
    start = np.random.default_rng(0).random(block.shape[0])
    options = {"v0": start, "ncv": _BASIS, "maxiter": _MOST_RESTARTS, "return_eigenvectors": False}
    try:
        return solve(block, _WANTED, **options), True
    except ArpackError:
        return _near_the_ends(block, partial(solve, block.tocsc(), 2, **options)), is_symmetric


def _near_the_ends(block: Matrix, near: Callable[..., np.ndarray]) -> np.ndarray:
    """Inverting about a point pulls the eigenvalues near it apart."""
    try:
        high = near(sigma=_JUST_OUTSIDE)
        gap = 1 - abs(high).min()
        # Gershgorin's discs, or else a rough look, may show that none is as near to -1.
        if 2 * block.diagonal().min() > gap:
            return high
        if abs(near(sigma=-_JUST_OUTSIDE, tol=_ROUGH) + 1).min() > 2 * gap:
            return high
        low = near(sigma=-_JUST_OUTSIDE)
    except ArpackError:
        raise ValueError(
            "the eigenvalues of this chain lie too close together to be found; use distance or "
            "coupling_times to see how it converges"
        ) from None
    return np.concatenate([high, low[low.real < 0]])


# Two running sums that should be equal may overlap by this much.
_ROUNDING = 1e-15


def mean_meeting_time(matrix: Matrix, is_common: bool, a: np.ndarray, b: np.ndarray) -> float:
    """Return the mean time to meet, from independent starts with the laws `a` and `b`."""
    pairs = _by_one_uniform(matrix) if is_common else sparse.kron(matrix, matrix, format="csr")
    times, start = hitting_times(pairs, np.eye(len(a), dtype=bool).ravel()), np.kron(a, b)
    return float(start[start > 0] @ times[start > 0])


def _by_one_uniform(matrix: Matrix) -> Matrix:
    """A pair of moves has the chance by which their shares of the unit interval overlap."""
    chances = matrix.toarray()
    ends, ones = chances.cumsum(axis=1), np.ones_like(chances)
    starts = ends - chances
    high = np.minimum(np.kron(ends, ones), np.kron(ones, ends))
    overlaps = high - np.maximum(np.kron(starts, ones), np.kron(ones, starts))
    return sparse.csr_array(np.where(overlaps > _ROUNDING, overlaps, 0))
