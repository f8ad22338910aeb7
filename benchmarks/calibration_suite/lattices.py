"""Ising observables."""

import functools
from typing import Any

import numpy as np

import gpusim as gs
from tests.lattice import exact

from .cases import Reading, Section, joined, read

ISING = Section(
    "Ising models",
    """Answers are by enumeration, for 8 x 8 by a transfer matrix, and for 16 x 16 from Kaufman's
    partition function. The moments are the energy and both magnetisations; the fluctuations are the
    specific heat, both susceptibilities and Binder's cumulant. Unless a row says otherwise there
    are 16 replicas of 1,000 sweeps.""",
)

_MOMENTS = ("energy", "magnetization", "abs_magnetization")
_FLUCTUATIONS = ("specific_heat", "susceptibility", "signed_susceptibility", "binder")
_COUPLINGS, _FIELDS = exact.glass(12, seed=0)
_MODELS = {
    "torus": (exact.lattice_matrix((4, 4), (True, True)), {"shape": (4, 4)}),
    "box": (exact.lattice_matrix((2, 2, 4), (True,) * 3), {"shape": (2, 2, 4)}),
    "open": (exact.lattice_matrix((3, 5), (False, False)), {"shape": (3, 5), "boundary": "open"}),
    "glass": (_COUPLINGS, {"shape": 12, "coupling": _COUPLINGS, "field": _FIELDS}),
}


@functools.cache
def _answers(model: str, beta: Any, field: float) -> dict[str, Any]:
    matrix, options = _MODELS[model]
    return exact.enumerated(matrix, options.get("field", field), beta)[0]


def _enumerated(model: str, beta: Any, field: float = 0.0, **options: Any) -> dict:
    """Of a ladder, only the coldest rung is read."""
    run = gs.ising(beta=beta, **{"field": field} | _MODELS[model][1] | options)

    def coldest(name: str) -> Reading:
        return read(getattr(run, name), _answers(model, beta, field)[name]).at([-1])

    return {
        "3 moments": joined(*map(coldest, _MOMENTS)),
        "4 fluctuations": joined(*map(coldest, _FLUCTUATIONS)),
    }


def _critical(**options: Any) -> dict:
    run = gs.ising((16, 16), exact.CRITICAL_BETA, **options)
    energy, heat = np.array(exact.SQUARE[16])[:, 2]
    return {"energy": read(run.energy, energy), "specific heat": read(run.specific_heat, heat)}


_of_square = functools.cache(exact.fluctuations_of_square)


def _ordered(**options: Any) -> dict:
    run = gs.ising((8, 8), 0.6, **options)
    both = map(read, (run.susceptibility, run.binder), _of_square(8, 0.6))
    return {"susceptibility, Binder's": joined(*both)}


ISING.add("Packed 16 x 16, critical", _critical, seeds=400)
ISING.add("Packed 16 x 16, critical, 1 replica of 10,000", _critical, replicas=1, sweeps=10_000)
ISING.add("Packed 4 x 4, β = 0.4", _enumerated, "torus", 0.4, seeds=400)
ISING.add(
    "Packed 4 x 4, Metropolis, a field",
    _enumerated,
    "torus",
    0.3,
    0.2,
    method="metropolis",
    seeds=400,
)
ISING.add("Packed 4 x 4, β = 0.8, 2,000 sweeps", _enumerated, "torus", 0.8, sweeps=2000, seeds=400)
ISING.add(
    "Packed 4 x 4, β = 0.8, 1 replica of 30,000",
    _enumerated,
    "torus",
    0.8,
    replicas=1,
    sweeps=30_000,
)
ISING.add("Packed 4 x 4, β = 1, a weak field", _enumerated, "torus", 1.0, 0.04, seeds=400)
ISING.add("Packed 2 x 2 x 4, β = 0.2, a field", _enumerated, "box", 0.2, 0.1)
ISING.add("Packed 8 x 8, β = 0.6", _ordered, seeds=400)
ISING.add("Packed 8 x 8, β = 0.6, 1 replica of 10,000", _ordered, replicas=1, sweeps=10_000)
ISING.add("General 3 x 5, open, a field", _enumerated, "open", 0.5, 0.1, seeds=400)
ISING.add("General 3 x 5, 1 replica of 10,000", _enumerated, "open", 0.4, replicas=1, sweeps=10_000)
ISING.add(
    "Glass of 12, `exchange=10` to β = 1", _enumerated, "glass", (0.2, 0.4, 0.65, 1.0), exchange=10
)
