"""The value and gradient of a logistic regression for 1,024 chains, beside JAX.

Both are compiled beforehand, and both are called once for each evaluation of all the chains.
"""

import statistics
import time

import numpy as np
from scipy import special

import gpusim as gs
import jax_peers
from gpusim import backends
from gpusim.backends.cpu import jit
from gpusim.backends.cpu.render import render
from gpusim.compiler.frontend.function import TracedFunction
from gpusim.compiler.ir import routine
from gpusim.compiler.lowering.lower import lower
from harness import Contender, avx512_off, race, report
from pages import table

ROWS, COLUMNS, CHAINS, CALLS = 1000, 25, 1024, 100


def problem(rows):
    rng = np.random.default_rng(0)
    return rng.normal(size=(rows, COLUMNS)), (rng.random(rows) < 0.5).astype(float)


def log_likelihood(beta, design, outcomes):
    z = design @ beta
    return np.sum(outcomes * z - np.logaddexp(0, z))


def traced(data, dtype=float):
    both = gs.grad(log_likelihood, with_value=True)
    graph = TracedFunction.of(lambda *arguments: np.append(*both(*arguments)), (COLUMNS,), data)
    result = graph(routine.load("betas", 0, (COLUMNS,), np.dtype(dtype)))
    return routine.Routine("logistic", [routine.Store("results", 0, result.node)])


def with_gpusim(data, betas):
    backend = backends.select("cpu")
    kernel = backend.compile(traced(data, betas.dtype))
    arrays = {
        "betas": backend.upload(betas.T),
        "results": backend.empty(COLUMNS + 1, CHAINS, betas.dtype),
    }

    def call():
        kernel.launch(CHAINS, arrays, {})
        return arrays["results"][0], arrays["results"][1:]

    return call


def with_numpy(design, outcomes, betas):
    z = betas @ design.T
    return z @ outcomes - np.logaddexp(0, z).sum(axis=1), (outcomes - special.expit(z)) @ design


def checksum(values, gradients):
    return float(np.sum(values) + np.abs(gradients).sum())


def contender(name, call, calls=CALLS, tolerance=None):
    # `race` counts in millions, and the table in thousands.
    work = 1000 * CHAINS * calls
    return Contender(name, work, lambda: checksum(*[call() for _ in range(calls)][-1]), tolerance)


def seconds_to_trace_and_compile(data):
    """Tracing copies the data, and so does making the kernel ready; compiling never sees it."""
    began = time.perf_counter()
    graph = traced(data)
    between, target = time.perf_counter(), backends.select("cpu").target
    jit.compile_object(render(graph, target.width, target.extension), target)
    return between - began, time.perf_counter() - between


def main():
    data, betas = problem(ROWS), np.random.default_rng(1).normal(size=(CHAINS, COLUMNS)) / 5
    with avx512_off():
        older = with_gpusim(data, betas)
    contenders = [
        contender("`cpu`", with_gpusim(data, betas)),
        contender("`cpu` in float32", with_gpusim(data, betas.astype(np.float32)), tolerance=1e-6),
        contender("`cpu` without AVX-512", older),
        contender("JAX, `jit`", jax_peers.logistic(*data, betas, sharded=False)),
        contender("JAX, `pmap`", jax_peers.logistic(*data, betas, sharded=True)),
        contender("NumPy by hand", lambda: with_numpy(*data, betas), CALLS // 5),
    ]
    rates = race(contenders, checksum(*with_numpy(*data, betas)), rounds=7, tolerance=1e-9)
    best = max("JAX, `jit`", "JAX, `pmap`", key=rates.get)
    report(
        {"Thousand evaluations a second": rates},
        ("`cpu`", best),
        ("`cpu` in float32", "`cpu`"),
        ("`cpu` without AVX-512", best),
    )
    costs = []
    for rows in (ROWS, 100 * ROWS):
        pairs = [seconds_to_trace_and_compile(problem(rows)) for _ in range(9)]
        size = sum(b.size * b.dtype.itemsize for b in lower(traced(problem(rows))).buffers)
        costs.append([rows, *map(statistics.median, zip(*pairs, strict=True)), size])
    print(table(["Rows", "Seconds to trace", "Seconds to compile", "Bytes for a lane"], costs))


if __name__ == "__main__":
    main()
