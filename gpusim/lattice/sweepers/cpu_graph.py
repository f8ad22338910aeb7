"""The general kernel: numba's code for `update_sites`, set in the frame.

It goes through the back end's cache, so only the first process ever has to import numba.
"""

import functools
import inspect

from ...backends.cpu import jit
from ...backends.handwritten import HandWritten
from ...backends.linking import failing_as_cannot_link
from ...trace.graph import INT64
from .. import sites
from .cpu_frame import Frame

_SYMBOL = "update_sites"


@functools.cache
def graph_kernel() -> HandWritten:
    caller = _caller()
    identity = caller + inspect.getsource(sites) + inspect.getsource(_joined)
    return HandWritten("ising_graph", identity, lambda: _joined(caller))


def _caller() -> str:
    frame = Frame(1)
    function = frame.function
    low, high = (
        function.load(function.offset(frame.table(0), "i64", frame.colour + end), INT64)
        for end in (0, 1)
    )
    start, stop = (low + end for end in frame.piece(high - low))
    task = [
        *(start, stop, start.binary("quotient", sites.SITES_PER_BLOCK), start.like(1)),
        *(frame.number("tile"), frame.about("stream"), frame.step, frame.number("is_metropolis")),
        # The totals.
        *[start.like(0)] * 3,
    ]
    memory = function.allocate("i64", len(task))
    places = [function.offset(memory, "i64", number) for number in range(len(task))]
    for value, place in zip(task, places, strict=True):
        function.store(value, place)
    spins = function.offset(frame.pointer("spins"), "i8", frame.tile * frame.number("cells"))
    rate = function.offset(frame.pointer("chances"), "double", frame.rung)
    # numba's functions take two pointers first, for their result and for an exception.
    passed = [function.allocate("i64"), function.allocate("i64"), memory, frame.key(), spins, rate]
    passed += [*map(frame.table, range(1, 5)), places[-3]]
    function.call(_SYMBOL, "i32", passed, ["ptr"] * len(passed))
    frame.add_totals([function.load(place, INT64) for place in places[-3:]])
    return frame.text()


def _joined(caller: str) -> str:
    import numba

    pointers = [numba.types.CPointer(numba.from_dtype(dtype)) for dtype in sites.POINTER_TYPES]
    with failing_as_cannot_link():
        function = sites.build(numba.njit(forceinline=True))
        compiled = numba.cfunc(numba.int32(*pointers), error_model="numpy")(function)
    llvm, context = jit.llvm, jit.llvm.create_context()
    module = jit.parsed(compiled.inspect_llvm(), context)
    # The C wrapper could report an exception through numba's runtime, which may not be loaded.
    module.get_function(compiled.native_name.removeprefix("cfunc.")).name = _SYMBOL
    module.link_in(jit.parsed(caller, context))
    for value in [*module.functions, *module.global_variables]:
        if not value.is_declaration and value.name not in ("run", "scratch_bytes"):
            value.linkage = "internal"
    passes, machine = llvm.create_new_module_pass_manager(), jit.host_target().machine()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(2)))
    return str(module)
