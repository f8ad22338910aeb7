"""These are the kernels for `gs.mcmc(..., method=...)`, and the protocol for writing another."""

from ..compiler import choose
from .component_wise import ComponentWise
from .composition import Cycle, Mixture
from .differential_evolution import DifferentialEvolution
from .hamiltonian import HMC, MALA
from .kernel import Kernel, Point, Round, Setup, Target, Transition, accept_or_reject
from .random import Random
from .random_walk import RandomWalk
from .slice import Slice
from .user_proposals import Gibbs, Independence, MetropolisHastings

__all__ = [
    "HMC",
    "MALA",
    "ComponentWise",
    "Cycle",
    "DifferentialEvolution",
    "Gibbs",
    "Independence",
    "Kernel",
    "MetropolisHastings",
    "Mixture",
    "Point",
    "Random",
    "RandomWalk",
    "Round",
    "Setup",
    "Slice",
    "Target",
    "Transition",
    "accept_or_reject",
    "choose",
]
