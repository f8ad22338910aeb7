"""The workloads of `gpusim bench` are written here as array code, for CuPy and JAX to run."""

import importlib.util
import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

from .bench import BETA, DIMENSIONS, PATH_STEPS, SIDE, WORKLOADS, Workload

# A step works on at least this many samples, chains or paths, so that launches cost little.
_FEWEST_LANES = 2**16


class _RandomArrays(NamedTuple):
    normal: Callable[[tuple[int, ...]], Any]
    uniform: Callable[[tuple[int, ...]], Any]


def _add_samples(xp: Any, draws: _RandomArrays, sums: Any) -> Any:
    values = xp.sum(draws.normal((DIMENSIONS, sums.shape[1])) ** 2, axis=0)
    return sums + xp.stack([values, values**2])


def _walk(xp: Any, draws: _RandomArrays, state: Any) -> Any:
    """The state holds the positions, their sums and the sums of their squares."""
    x = state[0]
    proposal = x + 2.38 / math.sqrt(DIMENSIONS) * draws.normal(x.shape)
    gain = 0.5 * xp.sum(x**2 - proposal**2, axis=0)
    x = xp.where(xp.log(draws.uniform(gain.shape)) < gain, proposal, x)
    return xp.stack([x, state[1] + x, state[2] + x**2])


def _advance_paths(xp: Any, draws: _RandomArrays, state: Any) -> Any:
    """The state holds the logarithms of the prices, and the sums of the prices."""
    logs = state[0] + 0.03 / PATH_STEPS + 0.2 / PATH_STEPS**0.5 * draws.normal(state[0].shape)
    return xp.stack([logs, state[1] + 100 * xp.exp(logs)])


def _sweep(xp: Any, draws: _RandomArrays, spins: Any) -> Any:
    colours, uniforms = (xp.arange(SIDE)[:, None] + xp.arange(SIDE)) % 2, draws.uniform(spins.shape)
    for colour in (0, 1):
        field = sum(xp.roll(spins, way, axis) for way in (1, -1) for axis in (1, 2))
        is_up = uniforms * (1 + xp.exp(-2 * BETA * field)) < 1
        spins = xp.where(colours == colour, 2 * is_up.astype(spins.dtype) - 1, spins)
    return spins


class _ArrayCode(NamedTuple):
    step: Callable[[Any, _RandomArrays, Any], Any]
    # From the number of lanes to the state's shape, and to the work in a step.
    shape: Callable[[int], tuple[int, ...]]
    work: Callable[[int], int] = int


_CODES = (
    _ArrayCode(_add_samples, lambda lanes: (2, lanes)),
    _ArrayCode(_walk, lambda lanes: (3, DIMENSIONS, lanes)),
    _ArrayCode(_advance_paths, lambda lanes: (2, lanes)),
    _ArrayCode(_sweep, lambda lanes: (lanes // 1024, SIDE, SIDE), lambda n: n // 1024 * SIDE**2),
)


def _by_cupy(code: _ArrayCode, shape: tuple[int, ...], steps: int, dtype: str) -> float:
    import cupy

    generator = cupy.random.default_rng(1)
    draws = _RandomArrays(
        lambda size: generator.standard_normal(size, dtype=dtype),
        lambda size: generator.random(size, dtype=dtype),
    )
    state = cupy.zeros(shape, dtype)
    for _ in range(steps):
        state = code.step(cupy, draws, state)
    return float(state.sum())


@cache
def _jitted(code: _ArrayCode, shape: tuple[int, ...], dtype: str) -> Any:
    import jax

    jax.config.update("jax_enable_x64", True)

    def step(number: Any, state: Any) -> Any:
        first, second = jax.random.split(jax.random.fold_in(jax.random.key(1), number))
        draws = _RandomArrays(
            lambda size: jax.random.normal(first, size, dtype),
            lambda size: jax.random.uniform(second, size, dtype),
        )
        return code.step(jax.numpy, draws, state)

    return jax.jit(lambda n: jax.lax.fori_loop(0, n, step, jax.numpy.zeros(shape, dtype)).sum())


def _by_jax(code: _ArrayCode, shape: tuple[int, ...], steps: int, dtype: str) -> float:
    return float(_jitted(code, shape, dtype)(steps))


def describe(library: str) -> str:
    """Return the library's version, and for JAX the device that it runs on."""
    module = importlib.import_module(library)
    device = f", on {module.devices()[0].device_kind}" if library == "jax" else ""
    return f"{module.__version__}{device}"


def installed() -> Iterator[tuple[str, list[Workload]]]:
    """Yield each peer that is installed, with its form of each workload."""

    def adapted(workload: Workload, code: _ArrayCode, drive: Callable[..., float]) -> Workload:
        def run(size: int, lanes: int, dtype: str) -> int:
            lanes = max(lanes, _FEWEST_LANES)
            if not math.isfinite(drive(code, code.shape(lanes), size, dtype)):
                raise ArithmeticError(f"the peer's {workload.title} is not finite")
            return size * code.work(lanes)

        return workload._replace(run=run)

    for library, drive in (("cupy", _by_cupy), ("jax", _by_jax)):
        if importlib.util.find_spec(library) is not None:
            yield library, [adapted(*pair, drive) for pair in zip(WORKLOADS, _CODES, strict=True)]
