"""What a price and all of its first derivatives cost, beside the price alone."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import gpusim as gs
from pages import table

ASSETS = 100
_SPOTS, _VOLATILITIES = np.linspace(80, 120, ASSETS), np.linspace(0.1, 0.4, ASSETS)
_OF_GBM = ["process.x0", "process.drift", "process.volatility"]
_OF_HESTON = [f"process.{name}" for name in ("x0", "drift", "v0", "kappa", "theta", "xi", "rho")]


def call(path: np.ndarray, strike: float) -> Any:
    return np.maximum(path[-1].mean() - strike, 0)


def asian(path: np.ndarray, strike: float) -> Any:
    return np.maximum(path.mean() - strike, 0)


def digital(path: np.ndarray, strike: float) -> Any:
    return path[-1].mean() > strike


def basket(correlation: float | None) -> Any:
    return gs.processes.GBM(_SPOTS, np.full(ASSETS, 0.05), _VOLATILITIES, correlation=correlation)


def cases() -> dict[str, tuple[Callable[..., Any], list[str]]]:
    """Return each call, and the settings to differentiate it by."""
    price = partial(gs.path_expectation, args=(100.0,), bias=False)
    stock, monthly = gs.processes.GBM(100, 0.05, 0.2), np.linspace(0, 1, 13)[1:]
    heston = gs.processes.Heston(100, 0.03, 0.04, 1.5, 0.05, 0.5, -0.7)
    every = [*_OF_GBM, "args.0"]
    return {
        "European call, 1e8 paths": (partial(price, call, stock, [1.0], n=1e8), every),
        "Asian call, 256 steps": (partial(price, asian, stock, np.arange(1, 257) / 256), every),
        "Heston call, 64 steps": (
            partial(price, call, heston, [1.0], substeps=64),
            [*_OF_HESTON, "args.0"],
        ),
        "Basket of 100, independent": (partial(price, call, basket(None), [1.0]), every),
        "Basket of 100, correlated": (partial(price, call, basket(0.3), [1.0]), every),
        "Asian basket of 100, 12 steps": (
            partial(price, asian, basket(0.3), monthly, n=2e5),
            every,
        ),
        "Digital basket of 100": (partial(price, digital, basket(0.3), [1.0]), _OF_GBM),
    }


def measure(run: Callable[..., Any], paths: list[str], clock: Any = time.perf_counter) -> list[Any]:
    seconds: list[list[float]] = [[], []]
    for seed in range(4):
        for own, derivatives in zip(seconds, (None, paths), strict=True):
            began = clock()
            found = run(derivatives=derivatives, seed=seed)
            own.append(clock() - began)
    # The first round compiles.
    alone, together = (statistics.median(own[1:]) for own in seconds)
    count = sum(np.size(each.value) for each in found.derivatives.values())
    return [count, alone, together, together / alone]


def main() -> None:
    rows = [[name, *measure(*case)] for name, case in cases().items()]
    print(table(["Option", "Derivatives", "Price, seconds", "With them, seconds", "Ratio"], rows))


if __name__ == "__main__":
    main()
