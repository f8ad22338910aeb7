"""A `Chain` holds a transition matrix, and works out exactly what follows from it."""

from collections.abc import Iterator, Set
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from ..coded_warnings import CodedWarning, warn
from ..engine import checks
from ..engine.results.estimate import plain
from . import matrices
from .equations import balanced_law, hitting_times, second_eigenvalue, stationary_law
from .matrices import Matrix, Structure

# In the time that a dense product takes for each entry, a sparse one does this share of one.
_SPARSE_PACE = 0.02
# The call of a product costs as much as this many entries.
_OVERHEAD = 5000


class Chain:
    """This is a Markov chain on the states 0 to n - 1: Norris (1997), "Markov Chains".

    Args:
        matrix: Its entry (i, j) is the chance of a step from i to j. It may be dense, or any of
            SciPy's sparse types, and is copied.
    """

    def __init__(self, matrix: Any) -> None:
        matrix = matrix.matrix if isinstance(matrix, Chain) else matrix
        self._matrix = matrices.read_matrix("matrix", matrix)
        self._is_sparse = sparse.issparse(matrix)

    def __len__(self) -> int:
        return self._matrix.shape[0]

    def __repr__(self) -> str:
        closed, count = self._structure.is_closed.sum(), len(self._structure.is_closed)
        shape = f"{count:,} classes, {closed:,} closed"
        if self.is_irreducible:
            shape = f"irreducible, period {self.period}"
        return f"Chain({len(self):,} states, {'sparse, ' * self._is_sparse}{shape})"

    def _as_given(self, matrix: Matrix) -> Any:
        return matrix.copy() if self._is_sparse else matrix.toarray()

    @property
    def matrix(self) -> Any:
        """Return a copy of the transition matrix: a `csr_array` if it was given as sparse."""
        return self._as_given(self._matrix)

    def power(self, steps: int) -> "Chain":
        """Return the chain that takes this many steps at a time."""
        steps = checks.count("steps", steps, least=0)
        return Chain(self._as_given(matrices.power(self._matrix, steps)))

    def law(self, steps: Any, start: Any) -> np.ndarray:
        """Return the probability of each state after some steps.

        Args:
            steps: A number of steps, or an array of them, whose axes then come first.
            start: A state, or a probability for each.
        """
        counts = matrices.read_steps(steps)
        laws = np.empty((counts.size, len(self)))
        for place, law in self._laws(counts, start):
            laws[place] = law
        return laws.reshape(*counts.shape, len(self))

    def _laws(self, counts: np.ndarray, start: Any) -> Iterator[tuple[int, np.ndarray]]:
        law, done, moves = matrices.read_law("start", start, len(self)), 0, self._matrix.T
        for place in np.argsort(counts, axis=None):
            more = int(counts.flat[place]) - done
            squaring = _SPARSE_PACE * len(self) ** 3 * more.bit_length() + 100 * _OVERHEAD
            if more * (moves.nnz + _OVERHEAD) > squaring:
                law = law @ matrices.power(self._matrix, more)
            else:
                for _ in range(more):
                    law = moves @ law
            law, done = law / law.sum(), done + more
            yield place, law

    @cached_property
    def _structure(self) -> Structure:
        return Structure.of(self._matrix)

    @property
    def classes(self) -> list[np.ndarray]:
        """Return the states of each communicating class, in the order of their first states."""
        return self._structure.members()

    @property
    def closed_classes(self) -> list[np.ndarray]:
        """Return the classes that are never left."""
        pairs = zip(self.classes, self._structure.is_closed, strict=True)
        return [states for states, is_closed in pairs if is_closed]

    @property
    def is_irreducible(self) -> bool:
        """Return whether every state leads to every other."""
        return len(self._structure.is_closed) == 1

    @property
    def is_recurrent(self) -> np.ndarray:
        """Return whether each state is recurrent, so that the chain is sure to come back to it."""
        return self._structure.is_closed[self._structure.labels]

    @property
    def periods(self) -> np.ndarray:
        """Return each state's period, or 0 if the chain cannot come back to it."""
        return self._structure.periods[self._structure.labels]

    @property
    def period(self) -> int:
        """Return the period of the recurrent states, or the least common multiple of theirs."""
        return int(np.lcm.reduce(self._structure.periods[self._structure.is_closed]))

    def _require_one_closed_class(self, consequence: str) -> None:
        if self._structure.is_closed.sum() > 1:
            first, second, *_ = closed = self.closed_classes
            raise ValueError(
                f"the chain is reducible, with {len(closed):,} closed classes (states {first[0]} "
                f"and {second[0]} never lead to each other), so {consequence}"
            )

    @cached_property
    def _masses(self) -> np.ndarray:
        """Return each state's stationary probability within its own class."""
        masses = self.is_recurrent.astype(float)
        for states in self.closed_classes:
            if len(states) > 1:
                masses[states] = stationary_law(matrices.among(self._matrix, states))
        return masses

    def stationary(self) -> np.ndarray:
        """Return the one stationary law. A chain with several closed classes is refused."""
        reason = "it has many stationary laws; stationary_laws() gives one for each"
        self._require_one_closed_class(reason)
        return self._masses.copy()

    def stationary_laws(self) -> Any:
        """Return a law in a row for each closed class, sparse if the chain is. Others mix these."""
        is_closed, states = self._structure.is_closed, np.flatnonzero(self.is_recurrent)
        rows = (np.cumsum(is_closed) - 1)[self._structure.labels[states]]
        shape = (is_closed.sum(), len(self))
        return self._as_given(sparse.csr_array((self._masses[states], (rows, states)), shape))

    @cached_property
    def is_reversible(self) -> bool:
        """Return whether every stationary law meets detailed balance, to a part in a billion."""
        return all(
            len(states) == 1 or balanced_law(matrices.among(self._matrix, states)) is not None
            for states in self.closed_classes
        )

    def mean_return_times(self) -> np.ndarray:
        """Return the mean steps from each state back to it, which is infinite if it is transient.

        Kac (1947), "On the notion of recurrence in discrete stochastic processes".
        """
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / self._masses

    def mean_hitting_times(self, target: Any) -> np.ndarray:
        """Return the mean steps from each state to the target, or infinity if it may not come.

        Args:
            target: A state, or a list, set or mask of states of which any will do.
        """
        listed = np.ravel(list(target) if isinstance(target, Set) else target)
        if listed.dtype == bool and len(listed) == len(self):
            listed = np.flatnonzero(listed)
        states = [matrices.read_state("target", each, len(self)) for each in listed.tolist()]
        if not states:
            raise ValueError("target is empty; give a state, or a list of them")
        return hitting_times(self._matrix, np.isin(np.arange(len(self)), states))

    def second_eigenvalue(self) -> complex:
        """Return the eigenvalue of largest modulus once a single 1 is left out.

        It is a float if real.

        In the long run the distance from the stationary law falls by its modulus at each step.
        """
        return second_eigenvalue(self._matrix, self._structure)

    def distance(self, steps: Any, start: Any) -> Any:
        """Return the total variation distance from `law(steps, start)` to the stationary law."""
        counts, stationary = matrices.read_steps(steps), self.stationary()
        distances = np.empty(counts.size)
        for place, law in self._laws(counts, start):
            distances[place] = abs(law - stationary).sum() / 2
        return plain(distances.reshape(counts.shape))

    def coupling_bound(self, steps: Any, *, lag: int = 1) -> Any:
        """Return a bound on `distance` from any start: `(1 - overlap) ** (steps // lag)`.

        The overlap is the sum of the least entry of each column of the matrix of `lag` steps, and
        two copies of the chain can be made to meet with that chance. Rosenthal (1995), "Convergence
        rates for Markov chains".

        Args:
            steps: A number of steps, or an array of them.
            lag: The steps in each attempt to meet.
        """
        counts, lag = matrices.read_steps(steps), checks.count("lag", lag)
        overlap = min(matrices.power(self._matrix, lag).min(axis=0).sum(), 1.0)
        if not overlap:
            cause = f"no state can be reached from all the others in {lag:,} steps; raise lag"
            if self._structure.is_closed.sum() > 1 or self.period > 1:
                cause = "the chain is periodic or has several closed classes"
            text = f"the bound is 1, which says nothing: {cause}"
            warn(CodedWarning("uninformative_bound", text))
        return plain((1 - overlap) ** (counts // lag))


def as_chain(chain: Any) -> Chain:
    return chain if isinstance(chain, Chain) else Chain(chain)


def metropolis_hastings(weights: Any, proposal: Any, *, log: bool = False) -> Chain:
    """Return the reversible chain whose stationary law is in proportion to the weights.

    Hastings (1970), "Monte Carlo sampling methods using Markov chains and their applications".

    Args:
        weights: One for each state. From a state of weight zero, every proposal is accepted.
        proposal: A `Chain` or a transition matrix. The result is sparse if this is.
        log: Whether `weights` holds their logarithms.
    """
    proposal = proposal.matrix if isinstance(proposal, Chain) else proposal
    moves = matrices.read_matrix("proposal", proposal)
    logs = _read_logs(weights, moves.shape[0], checks.flag("log", log))
    rows, columns = matrices.rows_of(moves), moves.indices
    with np.errstate(divide="ignore", invalid="ignore"):
        log_reverse = np.log(matrices.reverse_entries(moves))
        odds = (logs[columns] - logs[rows]) + (log_reverse - np.log(moves.data))
    log_chances = np.where(logs[rows] == -np.inf, 0, np.minimum(odds, 0))
    # Summed, since 1 less the rest would give a rounding where the chain never stays.
    refused = np.bincount(rows, moves.data * -np.expm1(log_chances), len(logs))
    moves.data *= np.exp(log_chances)
    matrix = moves + sparse.diags_array(refused)
    chain = Chain(matrix if sparse.issparse(proposal) else matrix.toarray())
    is_lost = (moves.data < np.finfo(float).tiny) & (log_chances > -np.inf)
    if is_lost.any() and not _has_law(chain, special.softmax(logs)):
        at = is_lost.argmax()
        text = (
            f"the move from state {rows[at]} to {columns[at]} is accepted with a chance of "
            f"exp({log_chances[at]:.6g}), which float64 cannot hold, so the stationary law "
            "is not that of the weights; propose moves that pass over such states"
        )
        warn(CodedWarning("underflow", text))
    elif len(closed := chain.closed_classes) > 1:
        text = (
            f"the chain is reducible: states {closed[0][0]} and {closed[1][0]} never lead to each "
            "other, so its long-run law depends on its start and is not that of the weights. A "
            "move is taken only if the proposal can also make its reverse"
        )
        warn(CodedWarning("reducible_chain", text))
    return chain


def _has_law(chain: Chain, law: np.ndarray) -> bool:
    return len(chain.closed_classes) == 1 and np.allclose(chain.stationary(), law, 1e-6, 1e-280)


def _read_logs(weights: Any, size: int, are_logs: bool) -> np.ndarray:
    array = checks.real_array("weights", weights)
    if array.shape != (size,):
        raise ValueError(
            f"weights must have an entry for each of the proposal's {size:,} states, and has shape "
            f"{array.shape}"
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = array if are_logs else np.log(array)
    if (bad := np.flatnonzero(~(logs < np.inf))).size:
        raise ValueError(
            f"weights[{bad[0]}] is {array[bad[0]]}; a weight must be finite and not negative, and "
            "logarithms need log=True"
        )
    if logs.max() == -np.inf:
        raise ValueError("the weights are all zero; at least one must be positive")
    return logs
