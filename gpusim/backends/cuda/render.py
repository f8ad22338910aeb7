"""A lowered routine becomes self-contained CUDA C++, set between the hand-written sources."""

import functools
import math
import re
from pathlib import Path

import numpy as np

from ...compiler.frontend.external import Label
from ...compiler.ir import ops
from ...compiler.ir.graph import BOOL, FLOAT32, INT64, UNROLLED, Node, is_watched_counter
from ...compiler.ir.routine import Routine
from ...compiler.lowering.lower import lower
from ...compiler.lowering.reductions import WARP, is_long_reduction
from ...compiler.lowering.scalar import Buffer, ScalarCall, Scope, Value, Write
from ..numba_link import HandWritten
from ..protocol import layout
from .arrangement import WarpLayout
from .draws import tables, with_fixed_point_draws
from .nvrtc import DeviceFunction
from .placement import MemorySpace, Placement, barriers

ENTRY_POINT = "run_lanes"
# Left to itself the compiler unrolls far more than this, and takes many seconds over it.
_MOST_UNROLLED_STATEMENTS = 256
# In a loop over data it is worth more, since only unrolling keeps the totals in registers.
_MOST_UNROLLED_FOR_A_ROW, _FEWEST_ROWS = 512, 128
BLOCK_THREADS = 128
# A launch's parameters may take 4 kB in all.
_MOST_SMALL_BYTES = 3072
# This word lies in the host's memory, and is slow to read, so a loop does so once in many trips.
STOP_ADDRESS = Node("parameter", (), (), INT64, "stop_address")
_TRIPS_BETWEEN_LOOKS = 1024

_OPERATORS = {
    "add": "+", "subtract": "-", "multiply": "*", "divide": "/", "quotient": "/",
    "bitwise_and": "&", "bitwise_or": "|", "bitwise_xor": "^",
    "less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=",
    "equal": "==", "not_equal": "!=",
}  # fmt: skip
_FUNCTIONS = {
    **ops.C_FUNCTIONS,
    **ops.SPECIAL_FUNCTIONS,
    "fma": "fma",
    "log_regular": "log",
    "exp_near_zero": "exp",
}
_BITCASTS = {
    ("f64", "i64"): "__double_as_longlong", ("i64", "f64"): "__longlong_as_double",
    ("f32", "i32"): "__float_as_int", ("i32", "f32"): "__int_as_float",
    ("f32", "u32"): "__float_as_uint", ("u32", "f32"): "__uint_as_float",
    ("u32", "i32"): "(i32)", ("i32", "u32"): "(u32)",
}  # fmt: skip


@functools.cache
def kernel_file(name: str) -> str:
    package = Path(__file__).resolve().parents[2]
    # A wheel has the folder inside the package, and a checkout has it alongside.
    folder = package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"
    return (folder / name).read_text(encoding="utf-8")


def hand_written() -> tuple[str, str]:
    """Return the sources that go before and after the generated one."""
    scalars, philox, lanes = map(kernel_file, ("scalars.cuh", "philox.cuh", "lanes.cu"))
    return f"{scalars}\n{philox}", lanes


def split_arguments(routine: Routine) -> tuple[list[Node], list[Node]]:
    """Return the arguments that are passed by value, and those that lie in device memory."""
    ordered = sorted(routine.arguments, key=lambda node: (node.size, node.op != "parameter"))
    # Constant memory serves a warp one address at a time.
    is_spread = isinstance(routine, WarpLayout)
    small = [node for node in ordered if not is_spread or max(node.shape, default=1) < WARP]
    ends = np.cumsum([node.size * node.dtype.itemsize for node in small])
    small = small[: np.searchsorted(ends, _MOST_SMALL_BYTES, side="right")]
    chosen = set(small)
    bulk = [node for node in ordered if node not in chosen]
    return [STOP_ADDRESS] * may_never_end(routine) + small, bulk


def may_never_end(routine: Routine) -> bool:
    """Return whether it holds a model with a `while`. gpusim's own loops always end."""
    return any(isinstance(n.attr, Label) or is_watched_counter(n) for n in routine.nodes)


def workspace_bytes(source: str) -> int:
    """Return how much global memory each warp of this kernel needs for its arrays."""
    found = re.search(r"^#define GPUSIM_WORKSPACE_BYTES (\d+)", source, re.MULTILINE)
    return int(found[1]) if found else 0


def device_functions(routine: Routine) -> list[DeviceFunction]:
    if isinstance(routine, HandWritten):
        return routine.functions
    calls = (node.attr.code for node in routine.nodes if node.op == "linked_call")
    return list({function.symbol: function for function in calls}.values())


def render(routine: Routine) -> str:
    before, after = hand_written()
    if isinstance(routine, HandWritten):
        return f"{before}\n{routine.source()}"
    draws = [tables(), kernel_file("draws.cuh")]
    rewritten = with_fixed_point_draws(routine)
    lines = _CudaRenderer(routine, rewritten).render()
    return "\n".join([before, *(draws if rewritten is not routine else ()), *lines, after])


def lane_function(routine: Routine) -> str | None:
    """Return `run_lane` for a hand-written kernel to call, or None if it needs more memory."""
    source = "\n".join(_CudaRenderer(routine, routine).render())
    return None if split_arguments(routine)[1] or workspace_bytes(source) else source


def declaration(function: DeviceFunction) -> str:
    pointers = ", ".join(f"{_type(dtype)}*" for dtype in function.pointer_types)
    return f'extern "C" __device__ int {function.symbol}({pointers});\n'


def _type(dtype: np.dtype) -> str:
    return "bool" if dtype == BOOL else f"{dtype.kind}{8 * dtype.itemsize}"


def _literal(number: np.generic) -> str:
    name, value = _type(number.dtype), number.item()
    if not isinstance(value, float):
        return f"({name}){int(value) % 2**64}ull" if value < 0 else f"({name}){int(value)}"
    if math.isfinite(value):
        return f"({value!r}{'f' if number.dtype == FLOAT32 else ''})"
    bits = number.view(f"i{number.dtype.itemsize}")
    return f"{_BITCASTS[_type(bits.dtype), name]}({_literal(bits)})"


def _unrolled(loop: Scope, parent: Scope) -> tuple[int, bool]:
    """Return a loop's statements after all allowed unrolling, and whether it stays rolled."""
    body = sum(_unrolled(s, loop)[0] if isinstance(s, Scope) else 1 for s in loop.statements)
    copies, is_for_a_row = max(1, loop.repeats // parent.repeats), parent.repeats >= _FEWEST_ROWS
    most = _MOST_UNROLLED_FOR_A_ROW if is_for_a_row else _MOST_UNROLLED_STATEMENTS
    stays_rolled = copies > 1 and copies * body > most
    return body if stays_rolled else copies * body, stays_rolled


class _CudaRenderer:
    def __init__(self, routine: Routine, rewritten: Routine) -> None:
        """The code is that of `rewritten`, and the arguments lie as `routine` has them."""
        self._routine, self._is_spread = routine, isinstance(routine, WarpLayout)
        lowered = lower(rewritten, is_spread=self._is_spread)
        self._body, self._placement = lowered.body, Placement(lowered, is_spread=self._is_spread)
        self._barriers = barriers(self._body, self._placement)
        # A warp that shares a lane has a block, and so the block's shared memory, to itself.
        threads = WARP if self._is_spread else BLOCK_THREADS
        # Unless told that one block will do, the compiler may spill some totals to fit another.
        is_long = any(map(is_long_reduction, routine.nodes))
        defined = {
            "LANE_THREADS": WARP if self._is_spread else 1,
            "BOUNDS": f"{threads}, 1" if is_long else threads,
            "WORKSPACE_BYTES": f"{self._placement.workspace_bytes}ll",
        }
        self._lines = [*(f"#define GPUSIM_{name} {value}" for name, value in defined.items()), ""]
        self._fields: dict[Node, str] = {}

    def render(self) -> list[str]:
        small, bulk = split_arguments(self._routine)
        self._declare_arguments("Small", "small.", small)
        self._declare_arguments("Bulk", "bulk->", bulk)
        self._lines += map(declaration, device_functions(self._routine))
        arrays = self._routine.arrays.items()
        self._lines += [
            "struct Arrays {",
            *(f"    gpusim::LaneArray<{_type(dtype)}> {name};" for name, dtype in arrays),
            "};\n",
            "GPUSIM_INLINE void run_lane(",
            "    const i64 lane, const i32 member, const Arrays& arrays,",
            "    const Small& small, const Bulk* __restrict__ bulk, char* __restrict__ workspace",
            ") {",
            *(f"    {self._declaration(buffer)};" for buffer in self._placement.spaces),
        ]
        self._render_statements(self._body, is_uniform=self._is_spread)
        return [*self._lines, "}\n"]

    def _declaration(self, buffer: Buffer) -> str:
        kind, name, size = _type(buffer.dtype), f"b{buffer.number}", max(buffer.size, 1)
        start = f"({kind}*)(workspace + {self._placement.offsets.get(buffer)}ll)"
        return {
            MemorySpace.THREAD: f"{kind} {name}[{size}]",
            MemorySpace.INTERLEAVED: f"const gpusim::Interleaved<{kind}> {name}({start})",
            MemorySpace.CONTIGUOUS: f"{kind}* const {name} = {start} + threadIdx.x % 32 * {size}ll",
            MemorySpace.SHARED: f"__shared__ {kind} {name}[{size}]",
            MemorySpace.WARP: f"{kind}* const {name} = {start}",
        }[self._placement.spaces[buffer]]

    def _declare_arguments(self, struct: str, access: str, arguments: list[Node]) -> None:
        offsets, size = layout(arguments)
        self._lines.append(f"struct alignas(8) {struct} {{")
        for position, node in enumerate(offsets):
            self._fields[node] = f"{access}a{position}"
            what = node.attr if node.op == "parameter" else "constant"
            field = f"{_type(node.dtype)} a{position}[{node.size}];"
            self._lines.append(f"    {field}  // {what}, shape {node.shape}")
        self._lines += ["};", f'static_assert(sizeof({struct}) == {size}, "as packed");\n']

    def _render_statements(self, scope: Scope, *, is_uniform: bool) -> None:
        """The scope `is_uniform` if all the threads of a warp run it with the same values."""
        indent = "    " * (scope.depth + 1)
        for place, statement in enumerate(scope.statements):
            if (scope, place) in self._barriers:
                self._lines.append(f"{indent}__syncwarp();")
            if isinstance(statement, Scope):
                _, stays_rolled = _unrolled(statement, scope)
                if stays_rolled:
                    self._lines.append(f"{indent}#pragma unroll 1")
                elif statement.repeats > UNROLLED * scope.repeats:
                    self._lines.append(f"{indent}GPUSIM_MAY_UNROLL")
                self._lines.append(f"{indent}{self._loop_head(statement)} {{")
                if statement.active is not None and STOP_ADDRESS in self._fields:
                    self._lines.append(f"{indent}    {self._stopping(statement, is_uniform)}")
                is_shared = statement in self._placement.shared_loops
                self._render_statements(statement, is_uniform=is_uniform and not is_shared)
                self._lines.append(f"{indent}}}")
            elif isinstance(statement, ScalarCall):
                self._lines.append(f"{indent}{self._call(statement)};")
            elif isinstance(statement, Write):
                self._lines.append(f"{indent}{self._write(statement, is_uniform)};")
            elif not statement.is_fixed_argument:
                kind = "auto" if statement.op in ops.MULTIPLE_RESULTS else _type(statement.dtype)
                expression = self._expression(statement)
                self._lines.append(f"{indent}const {kind} v{statement.number} = {expression};")
        if (scope, len(scope.statements)) in self._barriers:
            self._lines.append(f"{indent}__syncwarp();")

    def _loop_head(self, loop: Scope) -> str:
        assert loop.counter is not None
        if loop.active is not None:
            counter = self._name(loop.counter)
            step = f"{counter} = (i32)((u32){counter} + 1u)"
            return f"for (i32 {counter} = 0; b{loop.active.number}[0]; {step})"
        assert loop.trips is not None
        counter, trips = self._name(loop.counter), self._name(loop.trips)
        is_shared = loop.is_spread or loop in self._placement.shared_loops
        first, stride = ("member", WARP) if is_shared else (0, 1)
        return f"for (i32 {counter} = {first}; {counter} < {trips}; {counter} += {stride})"

    def _stopping(self, loop: Scope, is_uniform: bool) -> str:
        """Return the statement that leaves the kernel if the host has asked for that."""
        assert loop.counter is not None
        word = f"*(const volatile i32*){self._fields[STOP_ADDRESS]}[0]"
        # A warp that shares a lane must leave as one, or the rest would wait at a shuffle.
        word = f"__shfl_sync(0xffffffffu, {word}, 0)" if is_uniform else word
        is_due = f"(~{self._name(loop.counter)} & {_TRIPS_BETWEEN_LOOKS - 1}) == 0"
        leave = "break" if self._is_spread and not is_uniform else "return"
        return f"if ({is_due} && {word}) {leave};"

    def _call(self, call: ScalarCall) -> str:
        symbol, dtypes, _ = call.node.attr.code
        data = zip(dtypes[2:], call.node.inputs[3:], strict=True)
        passed = [f"b{call.point.number}", f"b{call.result.number}"]
        passed += [f"({_type(dtype)}*){self._fields[node]}" for dtype, node in data]
        return f"if ({self._name(call.is_needed)}) {symbol}({', '.join(passed)})"

    def _write(self, write: Write, is_uniform: bool) -> str:
        at, value, memory = self._name(write.position), self._name(write.value), write.memory
        if isinstance(memory, Buffer):
            store, is_common = f"b{memory.number}[{at}] = {value}", memory in self._placement.common
        else:
            store, is_common = f"arrays.{memory}.write({at}, lane, {value})", True
        return f"if (member == 0) {store}" if is_uniform and is_common else store

    def _name(self, value: Value) -> str:
        if value.op == "literal":
            return _literal(value.attr)
        return self._expression(value) if value.is_fixed_argument else f"v{value.number}"

    def _expression(self, value: Value) -> str:
        op, kind, names = value.op, _type(value.dtype), [self._name(v) for v in value.inputs]
        if op == "read":
            return self._read(value, *names)
        if value.dtype.kind == "i" and op in ("add", "subtract", "multiply", "negative"):
            # Signed overflow is undefined in C++, and wraps in NumPy.
            unsigned = [f"(u{kind[1:]}){name}" for name in names]
            joined = (
                f"0u - {unsigned[0]}" if op == "negative" else f" {_OPERATORS[op]} ".join(unsigned)
            )
            return f"({kind})({joined})"
        if op in _OPERATORS:
            return f" {_OPERATORS[op]} ".join(names)
        if op in _FUNCTIONS:
            function = _FUNCTIONS[op] + ("f" if value.dtype == FLOAT32 else "")
            return f"{function}({', '.join(names)})"
        if op == "bitcast":
            return f"{_BITCASTS[_type(value.inputs[0].dtype), kind]}({names[0]})"
        form = {
            "lane": "lane",
            "member": "member",
            "live": "true",
            "cast": f"({kind}){{0}}",
            "negative": "-{0}",
            "invert": "!{0}" if value.dtype == BOOL else "~{0}",
            "where": "{0} ? {1} : {2}",
            "pick": f"{{0}}.at[{value.attr}]",
        }.get(op)
        return form.format(*names) if form else f"gpusim::{op}({', '.join(names)})"

    def _read(self, value: Value, at: str, column: str | None = None) -> str:
        if column is not None:
            return f"arrays.{value.attr}.read_any({at}, {column})"
        if isinstance(value.attr, str):
            return f"arrays.{value.attr}.read({at}, lane)"
        is_field = isinstance(value.attr, Node)
        memory = self._fields[value.attr] if is_field else f"b{value.attr.number}"
        return f"{memory}[{at}]"
