"""Of many inputs, only a few directions may matter, and a proposal is then fitted in those alone.

They are the leading directions of the gradients in the event: Uribe, Papaioannou, Marzouk and
Straub (2021), "Cross-entropy-based importance sampling with failure-informed dimension reduction
for rare event simulation". Points are in columns.
"""

from typing import NamedTuple

import numpy as np

from ..compiler import Array
from ..engine.random import Stream
from .normal_mixture import NormalMixture
from .weighted_sums import MOST_ROTATED, ComponentFrames, RoundSums

# These bound what the directions that are left out may add to the divergence, in nats.
_WANTED_LOSS, _GREATEST_LOSS = 0.1, 2.0


def informed_basis(normals: np.ndarray, distance: float) -> np.ndarray | None:
    """Return orthonormal columns that nearly span these unit rows, or None if that takes many."""
    _, sizes, axes = np.linalg.svd(normals, full_matrices=False)
    losses = 0.5 * distance**2 * np.append(np.cumsum(sizes[::-1] ** 2)[-2::-1], 0) / len(normals)
    rank = min(int(np.argmax(losses < _WANTED_LOSS)) + 1, MOST_ROTATED)
    return axes[:rank].T if losses[rank - 1] < _GREATEST_LOSS else None


class SubspaceProposal(NamedTuple):
    """The mixture describes the coordinates along the basis, and the rest are standard normal."""

    basis: np.ndarray
    mixture: NormalMixture

    @property
    def draws_to_fit(self) -> int:
        return self.mixture.draws_to_fit

    @property
    def frames(self) -> ComponentFrames:
        return self.mixture.frames._replace(basis=self.basis)

    def refitted(self, sums: RoundSums, dtype: np.dtype) -> tuple["SubspaceProposal", bool]:
        mixture, is_near = self.mixture.refitted(sums, dtype)
        return self._replace(mixture=mixture), is_near

    def log_weights_at(self, scores: np.ndarray) -> np.ndarray:
        return self.mixture.log_weights_at(self.basis.T @ scores)

    def tables(self, dtype: np.dtype) -> dict[str, np.ndarray]:
        return self.mixture.tables(dtype) | {"basis": self.basis.astype(dtype)}

    @staticmethod
    def draw(tables: dict[str, Array], stream: Stream) -> tuple[Array, Array, Array]:
        along, log_weight, source = NormalMixture.draw(tables, stream)
        noise = stream.normal((len(tables["basis"]),))
        return noise + tables["basis"] @ (along - noise @ tables["basis"]), log_weight, source
