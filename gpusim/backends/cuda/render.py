"""A lowered routine becomes self-contained CUDA C++, set between the hand-written sources.

A lane gets a thread or a warp, and the two add its terms in different orders. So the choice rests
on the graph and the lanes of the whole run, and never on the device or on the size of a launch.
"""

import functools
import math
from pathlib import Path

import numpy as np

from ...compiler.frontend.external import Label
from ...compiler.ir import ops
from ...compiler.ir.graph import BOOL, FLOAT32, INT64, Node
from ...compiler.ir.routine import Routine
from ...compiler.lowering.lower import lower
from ...compiler.lowering.reductions import WARP, is_long_reduction
from ...compiler.lowering.scalar import Buffer, ScalarCall, Scope, Value, Write
from ..numba_link import HandWritten
from ..protocol import layout
from .nvrtc import DeviceFunction

ENTRY_POINT = "run_lanes"
# Left to itself the compiler unrolls far more than this, and takes many seconds over it.
_MOST_UNROLLED_STATEMENTS = 256
# In a loop over data it is worth more, since only unrolling keeps the totals in registers.
_MOST_UNROLLED_FOR_A_ROW, _FEWEST_ROWS = 512, 128
BLOCK_THREADS = 128
# A launch's parameters may take 4 kB in all.
_MOST_SMALL_BYTES = 3072
# A thread's local memory may take 512 kB, some of which the compiler needs.
_MOST_LOCAL_BYTES = 480 * 1024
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
    return any(isinstance(node.attr, Label) for node in routine.nodes)


def block_shape(routine: Routine) -> tuple[int, int]:
    """Return the lanes in a block, and the threads for each. Each warp gets its own block."""
    return (1, WARP) if isinstance(routine, WarpLayout) else (BLOCK_THREADS, 1)


def device_functions(routine: Routine) -> list[DeviceFunction]:
    if isinstance(routine, HandWritten):
        return routine.functions
    calls = (node.attr.code for node in routine.nodes if node.op == "linked_call")
    return list({function.symbol: function for function in calls}.values())


def render(routine: Routine) -> str:
    before, after = hand_written()
    if isinstance(routine, HandWritten):
        return f"{before}\n{routine.source()}"
    return "\n".join([before, *_CudaRenderer(routine).render(), after])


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
    def __init__(self, routine: Routine) -> None:
        self._routine = routine
        self._is_spread, (lanes, threads) = isinstance(routine, WarpLayout), block_shape(routine)
        # Unless told that one block will do, the compiler may spill some totals to fit another.
        is_long = any(map(is_long_reduction, routine.nodes))
        bounds = f"{lanes * threads}, 1" if is_long else lanes * threads
        defined = {"BLOCK_LANES": lanes, "LANE_THREADS": threads, "BOUNDS": bounds}
        self._lines = [*(f"#define GPUSIM_{name} {value}" for name, value in defined.items()), ""]
        self._fields: dict[Node, str] = {}

    def render(self) -> list[str]:
        body, buffers = lower(self._routine, is_spread=self._is_spread)
        local_bytes = sum(b.size * b.dtype.itemsize for b in buffers if b.has_variable_position)
        if local_bytes > _MOST_LOCAL_BYTES:
            raise ValueError(
                f"the model needs {local_bytes // 1024:,} kB of memory in each lane, and a CUDA "
                f"thread can have {_MOST_LOCAL_BYTES // 1024} kB; use backend='cpu'"
            )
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
            "    const Small& small, const Bulk* __restrict__ bulk",
            ") {",
            *(f"    {_type(b.dtype)} b{b.number}[{max(b.size, 1)}];" for b in buffers),
        ]
        self._render_statements(body)
        return [*self._lines, "}\n"]

    def _declare_arguments(self, struct: str, access: str, arguments: list[Node]) -> None:
        offsets, size = layout(arguments)
        self._lines.append(f"struct alignas(8) {struct} {{")
        for position, node in enumerate(offsets):
            self._fields[node] = f"{access}a{position}"
            what = node.attr if node.op == "parameter" else "constant"
            field = f"{_type(node.dtype)} a{position}[{node.size}];"
            self._lines.append(f"    {field}  // {what}, shape {node.shape}")
        self._lines += ["};", f'static_assert(sizeof({struct}) == {size}, "as packed");\n']

    def _render_statements(self, scope: Scope) -> None:
        indent = "    " * (scope.depth + 1)
        for statement in scope.statements:
            if isinstance(statement, Scope):
                _, stays_rolled = _unrolled(statement, scope)
                if stays_rolled:
                    self._lines.append(f"{indent}#pragma unroll 1")
                self._lines.append(f"{indent}{self._loop_head(statement)} {{")
                if statement.active is not None and STOP_ADDRESS in self._fields:
                    self._lines.append(f"{indent}    {self._stopping(statement)}")
                self._render_statements(statement)
                self._lines.append(f"{indent}}}")
            elif isinstance(statement, ScalarCall):
                self._lines.append(f"{indent}{self._call(statement)};")
            elif isinstance(statement, Write):
                self._lines.append(f"{indent}{self._write(statement)};")
            elif not statement.is_fixed_argument:
                kind = "auto" if statement.op in ops.MULTIPLE_RESULTS else _type(statement.dtype)
                expression = self._expression(statement)
                self._lines.append(f"{indent}const {kind} v{statement.number} = {expression};")

    def _loop_head(self, loop: Scope) -> str:
        assert loop.counter is not None
        if loop.active is not None:
            counter = self._name(loop.counter)
            step = f"{counter} = (i32)((u32){counter} + 1u)"
            return f"for (i32 {counter} = 0; b{loop.active.number}[0]; {step})"
        assert loop.trips is not None
        counter, trips = self._name(loop.counter), self._name(loop.trips)
        first, stride = ("member", WARP) if loop.is_spread else (0, 1)
        return f"for (i32 {counter} = {first}; {counter} < {trips}; {counter} += {stride})"

    def _stopping(self, loop: Scope) -> str:
        """Return the statement that leaves the kernel if the host has asked for that."""
        assert loop.counter is not None
        word = f"*(const volatile i32*){self._fields[STOP_ADDRESS]}[0]"
        # A warp that shares a lane must leave as one, or the rest would wait at a shuffle.
        word = f"__shfl_sync(0xffffffffu, {word}, 0)" if self._is_spread else word
        is_due = f"(~{self._name(loop.counter)} & {_TRIPS_BETWEEN_LOOKS - 1}) == 0"
        return f"if ({is_due} && {word}) return;"

    def _call(self, call: ScalarCall) -> str:
        symbol, dtypes, _ = call.node.attr.code
        data = zip(dtypes[2:], call.node.inputs[3:], strict=True)
        passed = [f"b{call.point.number}", f"b{call.result.number}"]
        passed += [f"({_type(dtype)}*){self._fields[node]}" for dtype, node in data]
        return f"if ({self._name(call.is_needed)}) {symbol}({', '.join(passed)})"

    def _write(self, write: Write) -> str:
        at, value = self._name(write.position), self._name(write.value)
        if isinstance(write.memory, Buffer):
            return f"b{write.memory.number}[{at}] = {value}"
        store = f"arrays.{write.memory}.write({at}, lane, {value})"
        return f"if (member == 0) {store}" if self._is_spread else store

    def _name(self, value: Value) -> str:
        if value.op == "literal":
            return _literal(value.attr)
        return self._expression(value) if value.is_fixed_argument else f"v{value.number}"

    def _expression(self, value: Value) -> str:
        op, kind, names = value.op, _type(value.dtype), [self._name(v) for v in value.inputs]
        if op == "read":
            return self._read(value, names[0])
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

    def _read(self, value: Value, at: str) -> str:
        if isinstance(value.attr, str):
            return f"arrays.{value.attr}.read({at}, lane)"
        is_field = isinstance(value.attr, Node)
        memory = self._fields[value.attr] if is_field else f"b{value.attr.number}"
        return f"{memory}[{at}]"


# About how many warps a large device works on at any instant: four on each of 128 processors.
_WARPS_AT_ONCE = 512
# Counting statements leaves out memory traffic, of which a warp for each lane makes more.
_LEAST_GAIN = 2


class WarpLayout(Routine):
    """This is the same routine, to be run with a warp for each lane."""

    def __init__(self, routine: Routine) -> None:
        vars(self).update(vars(routine), listing=f"{routine.listing}a warp for each lane\n")
        vars(self).pop("fingerprint", None)


def arranged(routine: Routine) -> Routine:
    """Return the routine itself, or its `WarpLayout` form if that should be much quicker."""
    lanes, nodes = routine.lanes, routine.nodes
    if lanes is None or not any(map(is_long_reduction, nodes)):
        return routine
    # The work of a function that numba compiles can be neither counted nor shared.
    if any(node.op == "linked_call" for node in nodes):
        return routine
    body = lower(routine, is_spread=True).body
    by_threads = _statements(body, 1) * max(lanes / WARP, _WARPS_AT_ONCE)
    by_warps = _statements(body, WARP) * max(lanes, _WARPS_AT_ONCE)
    return WarpLayout(routine) if by_threads >= _LEAST_GAIN * by_warps else routine


def _statements(scope: Scope, threads: int) -> int:
    """Return how many statements one thread runs, with one trip for a loop of unknown length."""
    trips = int(scope.trips.attr) if scope.trips and scope.trips.op == "literal" else 1
    each = sum(_statements(s, threads) if isinstance(s, Scope) else 1 for s in scope.statements)
    return each * (-(-trips // threads) if scope.is_spread else trips)
