"""The entry point for reversible-jump sampling."""

from typing import Any

from ..chains.options import STORE_LESS, checked_chains, checked_thin, checked_warmup
from ..engine import checks
from ..engine.context import RunContext
from ..engine.random import MAX_STEPS
from ..samplers.kernel import Kernel
from ..samplers.selection import check_method
from .models import read_models
from .program import USUAL_STEPS, JumpChains, warm_up
from .proposals import AutomaticJumps
from .result import JumpRun, conclude
from .user_jumps import UserJumps

# Each model is tuned on at least this many chains, however few go on to give draws.
_SMALLEST_BLOCK, _SMALLEST_BLOCK_IN_PYTHON = 128, 16
# The state, its sums and their copies, in numbers for each coordinate of each model.
_WORKING_COPIES = 32


def sample(
    models: Any,
    jumps: Any = "auto",
    *,
    chains: int = 1024,
    draws: int = 1000,
    warmup: int | None = None,
    thin: int = 1,
    method: str | Kernel = "auto",
    keep: int | None = None,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> JumpRun:
    """Sample which model holds, and its unknowns, with many chains that jump between the models.

    A step is one of the present model's own kernel, and then an attempt to jump. Green (1995),
    "Reversible jump Markov chain Monte Carlo computation and Bayesian model determination".

    Args:
        models: A dict from names to `Model`s, or a list of them, whose names are then 0, 1, ...
        jumps: A `Jump`, a `BirthAndDeath`, or a list of them. "auto" joins every pair of models,
            through a normal that is fitted to each in warm-up.
        chains: The number of independent chains.
        draws: The draws from each chain, after warm-up and thinning.
        warmup: The steps before the first draw, of which the first half tune each model's kernel
            and do not jump. By default each part takes 500 steps, and more until the chains have
            settled in their first models, and then forgotten which those were.
        thin: The steps from one draw to the next.
        method: The sampler within each model, as for `gs.mcmc`; but "auto" is a random walk.
        keep: The number of chains whose draws are stored: by default all, and 0 for none.
        client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    job = RunContext(seed, backend, dtype, progress, client=client)
    check_method(method)
    chains, keep = checked_chains(chains, keep)
    thin = checked_thin(thin)
    draws = checks.count("draws", draws, most=MAX_STEPS // thin)
    warmup = None if warmup is None else checked_warmup(warmup)
    candidates = read_models(job, models, method)
    sizes = [each.space.size for each in candidates]
    width = max(*sizes, 1)
    # The draws are stored in the chains' order, and once more by model.
    checks.fits_in_memory(
        f"storing {draws:,} draws of {keep:,} chains",
        2 * draws * keep * (1 + width) * job.dtype.itemsize,
        STORE_LESS,
    )
    is_auto = isinstance(jumps, str) and checks.choice("jumps", jumps, ("auto",))
    proposer = AutomaticJumps(candidates, width) if is_auto else UserJumps(job, jumps, candidates)
    smallest = _SMALLEST_BLOCK_IN_PYTHON if job.route == "python" else _SMALLEST_BLOCK
    block = max(smallest, -(-chains // len(sizes)))
    working = block * len(sizes) * (sum(sizes) + len(sizes)) * 8 * _WORKING_COPIES
    checks.fits_in_memory(f"chains={chains:,}", working, "use fewer chains")

    running, later = JumpChains(job, candidates, proposer, width, block), chains * draws * thin
    planned = USUAL_STEPS if warmup is None else warmup
    with job.running(block * len(sizes) * planned + later, "steps"):
        warmed = warm_up(job, running, warmup, chains, later)
        found = running.sample(draws, thin, keep)
    return conclude(job, running, found, warmed, thin)
