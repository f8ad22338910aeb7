"""What each CUDA kernel costs, counted in its machine code. Writes the tables of docs/cuda.md."""

import numpy as np
from scipy import stats

import pages
from cuda_machine_code import ARCHITECTURES, DRAWS, MachineCode
from cuda_workloads import WORKLOADS
from gpusim.backends.cuda import nvrtc
from gpusim.backends.cuda.render import render
from gpusim.lattice.model import METHODS
from gpusim.lattice.packing import PLANE_SLOTS, PLANES
from gpusim.lattice.sweepers.cuda import packed_kernel
from pages import table

UNDECIDED = 2.0**-PLANES
# A warp goes round the loop over undecided spins as often as the busiest of its 32 words needs.
WARP_TURNS = np.sum(1 - stats.binom(32, UNDECIDED).cdf(np.arange(32)) ** 32)
MEMORY = {"Registers": "registers", "Spills": "spills", "Local memory": "local_memory"}


def cell(figures):
    shown = [f"{figure:,}" for figure in figures]
    return shown[0] if len(set(shown)) == 1 else " / ".join(shown)


def compiled(source):
    """The code for each architecture, and the cells of `MEMORY`."""
    codes = [MachineCode(source, architecture) for architecture in ARCHITECTURES]
    return codes, [cell(getattr(code, name) for code in codes) for name in MEMORY.values()]


def traced_table(dtype):
    rows = []
    for name, workload in WORKLOADS.items():
        codes, memory = compiled(workload.source(dtype))
        loops = [code.hot_loop(workload.marker) for code in codes]
        counts = zip(*((a.size, a.doubles, a.local_accesses) for a in loops), strict=True)
        rows.append([name, *memory, workload.trip, *map(cell, counts)])
    return table([f"In {dtype}", *MEMORY, "Hot loop", "Instructions", "Double", "Local"], rows)


def instructions_a_spin(code):
    planes, undecided, word = (loop.size for loop in code.loops_that(DRAWS)[:3])
    return (word + (PLANE_SLOTS - 1) * planes + (WARP_TURNS - 1) * undecided) / 32


def ising_table():
    rows = []
    for dimensions in (2, 3):
        for method in METHODS:
            codes, memory = compiled(render(packed_kernel(2 * dimensions, method)))
            each = cell(round(instructions_a_spin(code), 1) for code in codes)
            rows.append([f'{dimensions}-D, `"{method}"`', *memory, each])
    return table(["Packed Ising", *MEMORY, "Instructions a spin"], rows)


def main():
    parts = [
        f"From NVRTC {nvrtc.version()}. Four figures are for {' / '.join(ARCHITECTURES)}, and one "
        "figure is for all.",
        traced_table("float64"),
        traced_table("float32"),
        ising_table(),
        f"The Ising kernel makes {PLANES + 128 * UNDECIDED:.1f} random bits a spin, or "
        f"{PLANES + 128 * WARP_TURNS / 32:.1f} counting threads that wait for their warp.",
    ]
    print(text := "\n\n".join(parts))
    pages.write(pages.DOCS / "cuda.md", "counted", text)


if __name__ == "__main__":
    main()
