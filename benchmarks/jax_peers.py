"""JAX and BlackJAX in float64, compiled whole, with a host device for each core."""

import functools

import jax
import jax.numpy as jnp

from harness import THREADS
from workloads import DIMENSIONS

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", THREADS)


@functools.cache
def _compiled_walk(chains, steps, scale):
    import blackjax  # It starts JAX, after which the number of devices is fixed.

    sampler = blackjax.normal_random_walk(
        lambda x: -0.5 * jnp.sum(x**2), jnp.full(DIMENSIONS, scale)
    )

    def step(carry, key):
        state, total, squares = carry
        state, _ = jax.vmap(sampler.step)(jax.random.split(key, chains), state)
        return (state, total + state.position, squares + state.position**2), None

    def run(key):
        zeros = jnp.zeros((chains, DIMENSIONS))
        start = (jax.vmap(sampler.init)(zeros), zeros, zeros)
        return jax.lax.scan(step, start, jax.random.split(key, steps))[0][1:]

    return jax.pmap(run)


def random_walk(chains, steps, scale):
    keys = jax.random.split(jax.random.key(1), THREADS)
    _, squares = _compiled_walk(chains // THREADS, steps, scale)(keys)
    return float(squares.mean()) / steps


def logistic(design, outcomes, betas, *, sharded):
    """A call that gives all values and gradients. JAX may use the cores in two ways."""

    def log_likelihood(beta, design, outcomes):
        z = design @ beta
        return jnp.sum(outcomes * z - jnp.logaddexp(0, z))

    batched = jax.vmap(jax.value_and_grad(log_likelihood), (0, None, None))
    if sharded:
        compiled, betas = (
            jax.pmap(batched, in_axes=(0, None, None)),
            betas.reshape(THREADS, -1, betas.shape[1]),
        )
    else:
        compiled = jax.jit(batched)
    arguments = jax.device_put((betas, design, outcomes))
    return lambda: jax.block_until_ready(compiled(*arguments))
