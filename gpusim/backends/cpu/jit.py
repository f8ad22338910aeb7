"""llvmlite turns LLVM IR into machine code in this process."""

import ctypes
import ctypes.util
import os
import sys
import threading
import weakref
from typing import NamedTuple

import llvmlite
import llvmlite.binding as llvm

from ...compiler.ir.ops import C_FUNCTIONS
from .ir import Extension
from .maths import c_symbol

_RUN = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 4)
# Lanes in a vector, by the processor's widest registers: two registers of doubles, so that there is
# always a second chain of dependent instructions to work on.
_WIDTHS = {Extension.AVX512: 16, Extension.AVX2: 8, Extension.NONE: 4}
# An Atom runs instructions in order, so for it LLVM interleaves independent chains.
_IN_ORDER_CPU = "bonnell"

_lock = threading.Lock()


class CpuTarget(NamedTuple):
    triple: str
    cpu: str
    features: str

    @property
    def extension(self) -> Extension:
        features = self.features.split(",")
        return next((each for each in Extension if each.value in features), Extension.NONE)

    @property
    def width(self) -> int:
        return _WIDTHS[self.extension]

    @property
    def registers(self) -> int:
        is_older_x86 = self.triple.startswith("x86_64") and self.extension != Extension.AVX512
        return 16 if is_older_x86 else 32

    @property
    def scheduled_for(self) -> str:
        """Return the processor whose timings order the instructions.

        The features alone choose them.

        For a Zen with 16 registers, LLVM would lay each chain out whole to save spills, and the
        processor looks too short a way ahead to overlap them.
        """
        is_early_zen = self.cpu.startswith("znver") and self.extension == Extension.AVX2
        return _IN_ORDER_CPU if is_early_zen else self.cpu

    @property
    def identity(self) -> str:
        return f"{self} llvmlite {llvmlite.__version__} LLVM {llvm.llvm_version_info}"

    def machine(self) -> llvm.TargetMachine:
        target = llvm.Target.from_triple(self.triple)
        # The JIT's default code model reaches each constant through a 64-bit address.
        small = self.triple.startswith("x86_64") and "linux" in self.triple
        models = {"codemodel": "small", "reloc": "pic"} if small else {}
        return target.create_target_machine(
            self.scheduled_for, self.features, opt=2, jit=True, **models
        )


def host_target() -> CpuTarget:
    """This processor, less the features whose names start with one in GPUSIM_CPU_DISABLE."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    disabled = tuple(os.environ.get("GPUSIM_CPU_DISABLE", "").replace(",", " ").split())
    try:
        reported = llvm.get_host_cpu_features()
    except RuntimeError:
        reported = {}
    # Removals go last, where they also remove the features that build on them.
    flags = sorted(
        f"{'+' if on and not n.startswith(disabled) else '-'}{n}" for n, on in reported.items()
    )
    return CpuTarget(llvm.get_process_triple(), llvm.get_host_cpu_name(), ",".join(flags))


def parsed(source: str, context: llvm.ContextRef | None = None) -> llvm.ModuleRef:
    """Parse the IR, by default in its own context, so that all its memory goes with it."""
    context = llvm.create_context() if context is None else context
    module = llvm.parse_assembly(source, context)
    # In a cycle, Python might free the context first, and freeing the module would then crash.
    weakref.finalize(module, id, context)
    return module


def optimized(source: str, machine: llvm.TargetMachine) -> llvm.ModuleRef:
    module = parsed(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    # Lowering has already vectorised, unrolled and hoisted; the full pipeline only takes longer.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.add_aggressive_dce_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(2)))
    return module


def compile_object(source: str, target: CpuTarget) -> bytes:
    with _lock:
        machine = target.machine()
        return machine.emit_object(optimized(source, machine))


def link_c_library() -> None:
    """Tell the loader where the C library's maths is, which the interpreter may not export."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    if not hasattr(library, "cbrt"):
        library = ctypes.CDLL(ctypes.util.find_library("m"))
    for name in C_FUNCTIONS.values():
        if hasattr(library, name):
            address = ctypes.cast(getattr(library, name), ctypes.c_void_p).value
            llvm.add_symbol(c_symbol(name), address)


class MachineCode:
    """This is a loaded kernel, with the entry points that `render.render` describes."""

    # How long it has run in this process.
    seconds = 0.0

    def __init__(self, binary: bytes, target: CpuTarget) -> None:
        with _lock:
            empty = parsed("")
            self._engine = llvm.create_mcjit_compiler(empty, target.machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(binary))
            self._engine.finalize_object()
            address = self._engine.get_function_address
            # ctypes releases the GIL for the length of a call.
            self.run = _RUN(address("run"))
            self.scratch_bytes: int = ctypes.CFUNCTYPE(ctypes.c_int64)(address("scratch_bytes"))()
