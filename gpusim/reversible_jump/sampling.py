"""`sample` runs reversible-jump Markov chain Monte Carlo."""

import os
from typing import Any

from ..chains.driver import run_chains
from ..chains.options import USUAL_DRAWS, ChainOptions, StoppingRule, checked_draws, checked_warmup
from ..engine import checks
from ..engine.context import RunContext
from ..engine.phases import resumable
from ..samplers.kernel import Kernel
from ..samplers.selection import check_method
from .models import padded_size, read_models
from .program import JumpProgram
from .proposals import AutomaticJumps
from .result import JumpRun
from .user_jumps import UserJumps

# Each model is tuned on at least this many chains, however few go on to give draws.
_SMALLEST_BLOCK, _SMALLEST_BLOCK_IN_PYTHON = 128, 16
# The state, its sums and their copies, in numbers for each coordinate of each model.
_WORKING_COPIES = 32


@resumable("reversible_jump.sample")
def sample(
    models: Any,
    jumps: Any = "auto",
    *,
    chains: int = 1024,
    draws: int = USUAL_DRAWS,
    warmup: int | None = None,
    thin: int = 1,
    method: str | Kernel = "auto",
    keep: int | None = None,
    target_ess: float | None = None,
    target_rhat: float | None = None,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> JumpRun:
    """Sample which model holds, and its unknowns, with chains that jump between the models.

    A step is one of the present model's own kernel, and then an attempt to jump. Green (1995),
    "Reversible jump Markov chain Monte Carlo computation and Bayesian model determination".

    Args:
        models: A dict from names to `Model`s, or a list of them, whose names are then 0, 1, ...
        jumps: A `Jump`, a `BirthAndDeath`, or a list of them. "auto" joins every pair of models,
            through a normal that is fitted to each in warm-up.
        chains: The number of independent chains.
        draws: The draws from each chain, after warm-up and thinning. With a target it is the most
            to take, as for `gs.mcmc`.
        warmup: The steps before the first draw, of which the first half tune each model's kernel
            and do not jump. By default each part takes 500 steps, and more until the chains have
            settled in their first models, and then forgotten which those were.
        thin: The steps from one draw to the next.
        method: The sampler within each model, as for `gs.mcmc`; but "auto" is a random walk.
        keep: The number of chains whose draws are stored: by default all, and 0 for none.
        target_ess, target_rhat: As for `gs.mcmc`, for the probability and unknowns of each model
            that has a probability of 1% or more.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context = RunContext(seed, backend, dtype, progress, checkpoint, client)
    check_method(method)
    options = ChainOptions.of(chains, keep, thin)
    warmup = None if warmup is None else checked_warmup(warmup)
    rule = StoppingRule.of(target_ess, target_rhat)

    # 1. Trace each model, and choose its kernel.
    traced = read_models(context, models, method)
    width = padded_size(traced)
    # The draws are held in the chains' order, and once more by model.
    draws = checked_draws(context, draws, rule, options, 2 * (1 + width))
    context.phases.check_storable([each.name for each in traced], "the models' names")

    # 2. Read the jumps, and check that each leads back to where it began.
    is_auto = isinstance(jumps, str) and checks.choice("jumps", jumps, ("auto",))
    proposer = AutomaticJumps(traced, width) if is_auto else UserJumps(context, jumps, traced)

    # 3. Start a block of chains in each model.
    smallest = _SMALLEST_BLOCK_IN_PYTHON if context.planned_route == "python" else _SMALLEST_BLOCK
    block = max(smallest, -(-options.chains // len(traced)))
    numbers = sum(1 + each.space.size for each in traced)
    working = block * len(traced) * numbers * 8 * _WORKING_COPIES
    checks.fits_in_memory(f"chains={options.chains:,}", working, "use fewer chains")
    program = JumpProgram(traced, proposer, options, warmup, block, context.dtype)

    # 4. Tune within the models, jump until the starts are forgotten, draw, and weigh the models.
    return run_chains(context, program, program.start(), draws, rule)
