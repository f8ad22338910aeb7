"""How long a first call, a cached call and the answer to Ctrl-C take, each in a new process."""

import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time

from pages import table

ROUNDS = 5
PRELUDE = """
import math, signal, time, warnings, numba, numpy as np, gpusim as gs
warnings.simplefilter("ignore")
signal.signal(signal.SIGINT, signal.default_int_handler)
standard, shifted = gs.dist.Normal(np.zeros(10)), gs.dist.Normal(np.full(10, 1.58))
data = np.linspace(-1, 1, 100_000)

compiled = numba.njit(lambda x: math.exp(x[0]))

def garch(theta):
    if not (theta[0] > 0 and 0 < theta[1] < 1 and 0 < theta[2] < 1 - theta[1]):
        return -np.inf
    variance, total = 1.0, 0.0
    for y in data[::500]:
        total -= 0.5 * (np.log(variance) + y**2 / variance)
        variance = theta[0] + theta[1] * y**2 + theta[2] * variance
    return total
"""
# Little work, so that the time is that of starting.
SHORT_CALLS = {
    "`importance_sample`": "gs.importance_sample(lambda x: x.sum() > 16, standard, shifted, n=1e4)",
    "`mcmc`": "gs.mcmc(lambda x: -0.5 * x @ x, np.zeros(10), chains=4096, draws=10, warmup=10)",
    "A Python loop over 200 observations": "gs.mcmc(garch, [0.3] * 3, draws=10, warmup=10)",
    "A model for numba": "gs.expectation(compiled, standard, n=1e4)",
}
ENDLESS_CALLS = [
    "gs.expectation(np.sum, standard, n=1e15)",
    "gs.mcmc(lambda x: -0.5 * x @ x, np.zeros(10), thin=1e6)",
    "gs.mcmc(lambda x: -np.log1p((data - x) ** 2).sum(), 0.0)",
]


def seconds_to_return(call, cache):
    code = f"{PRELUDE}\nbegan = time.perf_counter()\n{call}\nprint(time.perf_counter() - began)"
    environment = os.environ | {"GPUSIM_CACHE": cache, "GPUSIM_BACKEND": "cpu"}
    return float(subprocess.check_output([sys.executable, "-c", code], env=environment))


def seconds_to_answer(call, backend):
    code = f"{PRELUDE}\nprint(flush=True)\nprint({call}.interrupted, flush=True)"
    environment = os.environ | {"GPUSIM_BACKEND": backend}
    with subprocess.Popen(
        [sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE
    ) as process:
        process.stdout.readline()
        time.sleep(2.5)
        began = time.perf_counter()
        process.send_signal(signal.SIGINT)
        if process.stdout.readline().strip() != b"True":
            raise SystemExit(f"{call} did not return its work")
        return time.perf_counter() - began


def main():
    rows = []
    for name, call in SHORT_CALLS.items():
        pairs = []
        for _ in range(ROUNDS):
            with tempfile.TemporaryDirectory() as cache:
                pairs.append([seconds_to_return(call, cache) for _ in range(2)])
        rows.append([name, *map(statistics.median, zip(*pairs, strict=True))])
    print(table(["Call", "Seconds with an empty cache", "Cached"], rows))
    slowest = max(
        seconds_to_answer(call, backend)
        for backend in ("cpu", "numpy")
        for call in ENDLESS_CALLS * 2
    )
    print(f"\nThe slowest answer to Ctrl-C, on `cpu` and `numpy`, took {slowest:.2f} s.")


if __name__ == "__main__":
    main()
