"""These passes of numba's compiler set guards into a user's function.

numba and numba.cuda each have their own copy of the compiler, so the caller names the one to use.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any

from . import numba_guards as guards
from .numba_rules import Circumstances, DiffersFromPython, GuardRules

Jit = Callable[[Callable[..., Any]], Any]


class Guarding:
    """This holds what the passes need, for the functions of one model.

    Without `circumstances`, a function keeps numba's meaning. Each of its loops calls `poll`.
    """

    def __init__(
        self, package: str, jit: Jit, circumstances: Circumstances | None, poll: Any = None
    ) -> None:
        self._package, self._jit, self._poll = package, jit, poll
        self._circumstances = circumstances
        self._ir = importlib.import_module(f"{package}.core.ir")

    def pipeline(self, compiler: type) -> type:
        """Return a subclass of numba's compiler that also runs these passes."""
        before_ssa, after_typing, typing_again = _passes(self._package)
        guarding = self

        class GuardingCompiler(compiler):
            def define_pipelines(self) -> list[Any]:
                self.state.guarding = guarding
                (manager,) = super().define_pipelines()
                by_name = {each.__name__: each for each, _ in manager.passes}
                manager.add_pass_after(before_ssa, by_name["InlineClosureLikes"])
                manager.add_pass_after(after_typing, by_name["NopythonTypeInference"])
                manager.add_pass_after(typing_again, after_typing)
                manager.finalize()
                return [manager]

        return GuardingCompiler

    def _assigned(self, value: Any, block: Any, at: Any, body: list[Any]) -> Any:
        variable = block.scope.redefine("$guard", at)
        body.append(self._ir.Assign(value, variable, at))
        return variable

    def _function(self, function: Any, block: Any, at: Any, body: list[Any]) -> Any:
        compiled = function if hasattr(function, "py_func") else _compiled(self._jit, function)
        return self._assigned(self._ir.Global(function.__name__, compiled, at), block, at, body)

    def _called(self, call: tuple, block: Any, at: Any, body: list[Any]) -> Any:
        """Append a call of a function on variables or integers, and return its result."""
        function, *operands = call
        operands = [
            self._assigned(self._ir.Const(each, at), block, at, body) if type(each) is int else each
            for each in operands
        ]
        expression = self._ir.Expr.call(self._function(function, block, at, body), operands, (), at)
        return self._assigned(expression, block, at, body)

    def before_ssa(self, state: Any) -> None:
        blocks = state.func_ir.blocks
        if self._circumstances is not None:
            self._guard_unbound_variables(blocks)
        if self._poll is not None:
            analysis = importlib.import_module(f"{self._package}.core.analysis")
            for label in analysis.compute_cfg_from_blocks(blocks).loops():
                block, body = blocks[label], list[Any]()
                self._called((self._poll,), block, block.loc, body)
                # numba expects a loop over a range to begin with its own statements.
                block.body[-1:-1] = body
        self._index_definitions(state)

    def _guard_unbound_variables(self, blocks: dict[int, Any]) -> None:
        """numba reads such a variable as zero. So each gets a flag that says if it is bound."""
        doubtful = _possibly_unbound(blocks)
        first = blocks[min(blocks)]
        names = sorted({name for names in doubtful.values() for name in names})
        flags = {name: first.scope.redefine("is_bound", first.loc) for name in names}
        for block in blocks.values():
            body: list[Any] = []
            for statement in block.body:
                at = statement.loc
                for name in sorted(doubtful.get(id(statement), ())):
                    self._called((guards.is_bound, flags[name]), block, at, body)
                body.append(statement)
                if (name := _assigned_name(statement)) in flags:
                    body.append(self._ir.Assign(self._ir.Const(True, at), flags[name], at))
            block.body = body
        unset = (self._ir.Const(False, first.loc) for _ in flags)
        first.body[:0] = map(self._ir.Assign, unset, flags.values(), [first.loc] * len(flags))

    def after_typing(self, state: Any) -> None:
        if self._circumstances is None:
            return
        self._index_definitions(state)
        types = importlib.import_module(f"{self._package}.types")
        rules = GuardRules(state, types, self._circumstances)
        for block in state.func_ir.blocks.values():
            body: list[Any] = []
            for statement in block.body:
                at = statement.loc
                try:
                    rules.apply(statement)
                except DiffersFromPython as difference:
                    raise DiffersFromPython(f"{difference}, on line {at.line}") from None
                for call in rules.before:
                    self._called(call, block, at, body)
                for expression, field, new in rules.changes:
                    make = self._called if isinstance(new, tuple) else self._function
                    setattr(expression, field, make(new, block, at, body))
                body.append(statement)
                for call in rules.after:
                    self._called(call, block, at, body)
            block.body = body
        self._index_definitions(state)

    def _index_definitions(self, state: Any) -> None:
        utilities = importlib.import_module(f"{self._package}.core.ir_utils")
        vars(state.func_ir)["_definitions"] = utilities.build_definitions(state.func_ir.blocks)


@functools.cache
def _compiled(jit: Jit, guard: Callable[..., Any]) -> Any:
    return jit(guard)


def _assigned_name(statement: Any) -> str:
    return statement.target.name if type(statement).__name__ == "Assign" else ""


def _possibly_unbound(blocks: dict[int, Any]) -> dict[int, set[str]]:
    """Return, by each statement's id, the variables it reads that some path leaves unassigned."""
    assigned = {label: set(map(_assigned_name, block.body)) for label, block in blocks.items()}
    on_entry: dict[int, set[str]] = {min(blocks): set()}
    waiting = [min(blocks)]
    while waiting:
        label = waiting.pop()
        on_exit = on_entry[label] | assigned[label]
        for target in blocks[label].terminator.get_targets():
            if (common := on_entry.get(target, on_exit) & on_exit) != on_entry.get(target):
                on_entry[target] = common
                waiting.append(target)
    doubtful = {}
    for label, bound in on_entry.items():
        bound = set(bound)
        for statement in blocks[label].body:
            is_assignment = bool(_assigned_name(statement))
            source = statement.value if is_assignment else statement
            is_variable = type(source).__name__ == "Var"
            read = [source] if is_variable else getattr(source, "list_vars", list)()
            if names := {v.name for v in read if v.name not in bound and not v.is_temp}:
                doubtful[id(statement)] = names
            bound.add(_assigned_name(statement))
    return doubtful


@functools.cache
def _passes(package: str) -> tuple[type, type, type]:
    machinery = importlib.import_module(f"{package}.core.compiler_machinery")
    typed_passes = importlib.import_module(f"{package}.core.typed_passes")

    def registered(method: str) -> type:
        class GuardingPass(machinery.FunctionPass):  # type: ignore[name-defined]
            _name = f"gpusim_{method}_{id(_passes)}"

            def __init__(self) -> None:
                super().__init__()

            def run_pass(self, state: Any) -> bool:
                getattr(state.guarding, method)(state)
                return True

        return machinery.register_pass(mutates_CFG=True, analysis_only=False)(GuardingPass)

    class TypingAgain(typed_passes.NopythonTypeInference):  # type: ignore[name-defined]
        _name = f"gpusim_typing_again_{id(_passes)}"

    typing_again = machinery.register_pass(mutates_CFG=True, analysis_only=False)(TypingAgain)
    return registered("before_ssa"), registered("after_typing"), typing_again
