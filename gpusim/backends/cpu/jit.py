"""llvmlite turns LLVM IR into machine code in this process."""

import ctypes
import ctypes.util
import functools
import itertools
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
_ENTRY_POINTS = ("run", "scratch_bytes")

_lock = threading.Lock()
_library_numbers = itertools.count()


@functools.cache
def _widest_extension(features: str) -> Extension:
    return next((each for each in Extension if each.value in features.split(",")), Extension.NONE)


class CpuTarget(NamedTuple):
    triple: str
    cpu: str
    features: str

    @property
    def extension(self) -> Extension:
        return _widest_extension(self.features)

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

    @property
    def has_small_code_model(self) -> bool:
        """The JIT's default code model reaches each constant through a 64-bit address."""
        return self.triple.startswith("x86_64") and "linux" in self.triple

    def machine(self) -> llvm.TargetMachine:
        target = llvm.Target.from_triple(self.triple)
        models = {"codemodel": "small", "reloc": "pic"} if self.has_small_code_model else {}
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


@functools.cache
def c_library() -> dict[str, int]:
    """Return the addresses of the C library's maths, which the interpreter may not export."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    if not hasattr(library, "cbrt"):
        library = ctypes.CDLL(ctypes.util.find_library("m"))
    found = (name for name in C_FUNCTIONS.values() if hasattr(library, name))
    return {c_symbol(n): ctypes.c_void_p.from_buffer(library[n]).value or 0 for n in found}


@functools.cache
def _linker() -> llvm.LLJIT:
    linker = llvm.create_lljit_compiler(use_jit_link=True)
    # It must outlive every kernel, in whatever order Python frees them at exit.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(linker))
    return linker


def _loaded_by_jitlink(binary: bytes) -> tuple[object, list[int]]:
    """Return the owner of the code, and its entry points.

    JITLink puts code and constants in one block, as the small code model needs. MCJIT may put them
    over 2 GB apart, and then aborts the process.
    """
    builder = llvm.JITLibraryBuilder().add_object_img(binary).add_current_process()
    for name, address in c_library().items():
        builder.import_symbol(name, address)
    for name in _ENTRY_POINTS:
        builder.export_symbol(name)
    library = builder.link(_linker(), f"kernel{next(_library_numbers)}")
    return library, [library[name] for name in _ENTRY_POINTS]


def _loaded_by_mcjit(binary: bytes, target: CpuTarget) -> tuple[object, list[int]]:
    """Return the same from the loader that numba uses, and has thus tried on every system."""
    for name, address in c_library().items():
        llvm.add_symbol(name, address)
    engine = llvm.create_mcjit_compiler(parsed(""), target.machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(binary))
    engine.finalize_object()
    return engine, [engine.get_function_address(name) for name in _ENTRY_POINTS]


class MachineCode:
    """This is a loaded kernel, with the entry points that `render.render` describes."""

    # How long it has run in this process.
    seconds = 0.0

    def __init__(self, binary: bytes, target: CpuTarget) -> None:
        with _lock:
            if target.has_small_code_model:
                self._owner, (run, scratch_bytes) = _loaded_by_jitlink(binary)
            else:
                self._owner, (run, scratch_bytes) = _loaded_by_mcjit(binary, target)
        # ctypes releases the GIL for the length of a call.
        self.run = _RUN(run)
        self.scratch_bytes: int = ctypes.CFUNCTYPE(ctypes.c_int64)(scratch_bytes)()
