"""Compiling CUDA source and reading what its machine code costs. It needs no GPU and no nvcc."""

import functools
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from gpusim.backends.cuda import nvrtc

ARCHITECTURES = ("sm_75", "sm_80", "sm_90", "sm_120")
# Philox's first multiplier, 0xD2511F53, as the disassembler writes it.
DRAWS = r"-0x2daee0ad|0xd2511f53"
# The exponential of a logistic term in float32, and the division after it in float64.
EXPONENTIATES = r"MUFU\.(EX2|RCP64H)"
SPILL, LOCAL_MEMORY = "a spill", "local memory in the hot loop"
_DOUBLE = r"\b(DADD|DMUL|DFMA|DSETP|DMNMX)\b|\.F64|64H\b"
_LOCAL = r"\b(LDL|STL)\b"


class Loop(NamedTuple):
    start: int
    # With those of each inner loop once.
    instructions: list[str]

    @property
    def size(self):
        return len(self.instructions)

    def holds(self, other):
        return self.start <= other.start < self.start + self.size and other.size < self.size

    def matching(self, pattern):
        return sum(bool(re.search(pattern, instruction)) for instruction in self.instructions)

    @property
    def doubles(self):
        return self.matching(_DOUBLE)

    @property
    def local_accesses(self):
        return self.matching(_LOCAL)


class MachineCode:
    def __init__(self, source, architecture):
        binary = nvrtc.compile_source(source, architecture, "--ptxas-options=-v")
        self.ptx, self._cubin = binary.ptx.decode(), binary.cubin
        # The last two in bytes. Local memory holds the spills, and arrays that a variable indexes.
        self.registers, self.spills = (
            max(map(int, re.findall(rf"(\d+) {what}", binary.log)))
            for what in ("registers", "bytes spill stores")
        )
        self.local_memory = binary.local_bytes

    @functools.cached_property
    def _loops(self):
        return _loops(_disassembled(self._cubin))

    def loops_that(self, marker):
        """An inner loop comes before the one around it."""
        return [loop for loop in self._loops if loop.matching(marker)]

    def hot_loop(self, marker):
        """The longest of the marked loops that hold no other."""
        marked = self.loops_that(marker)
        return max((a for a in marked if not any(map(a.holds, marked))), key=lambda a: a.size)

    def faults(self, marker, dtype):
        """What no kernel may have whose state fits in registers."""
        found = [SPILL] * bool(self.spills)
        if self.local_memory and self.hot_loop(marker).local_accesses:
            found.append(LOCAL_MEMORY)
        if dtype == "float32" and ".f64" in self.ptx and self.hot_loop(marker).doubles:
            found.append("double arithmetic in the hot loop")
        return found + ["too much local memory"] * (self.local_memory > nvrtc.MOST_LOCAL_BYTES)


def _disassembled(cubin):
    in_wheels = (path for folder in sys.path for path in Path(folder).glob("nvidia/*/bin/nvdisasm"))
    program = next(in_wheels, None) or shutil.which("nvdisasm")
    if program is None:
        raise FileNotFoundError("nvdisasm was not found; install nvidia-cuda-nvdisasm")
    with tempfile.NamedTemporaryFile() as file:
        file.write(cubin)
        file.flush()
        return subprocess.check_output([program, "--print-code", file.name], text=True)


def _loops(listing):
    instructions, labels, ends = [], {}, {}
    for label, instruction in re.findall(r"^(\.L\w+):|/\*[0-9a-f]{4,}\*/\s+(.*);", listing, re.M):
        if label:
            labels[label] = len(instructions)
            continue
        instructions.append(instruction)
        if (jump := re.search(r"BRA.*\((\.L\w+)\)", instruction)) and jump[1] in labels:
            ends.setdefault(labels[jump[1]], []).append(len(instructions))
    # Rare paths lie after the last exit, and jump back without being loops.
    last = max(at for at, instruction in enumerate(instructions) if "EXIT" in instruction)
    spans = [(max(stops), start) for start, stops in ends.items() if max(stops) <= last]
    return [Loop(start, instructions[start:stop]) for stop, start in sorted(spans)]
