"""This rewrites a function's statements into calls of `runtime`, and compiles the result.

Each block becomes a nested function that shares the variables by `nonlocal`, so the runtime can run
it, undo it and merge it. `return`, `break` and `continue` set flags, and what follows them is a
branch on a flag. Line numbers stay those of the user's file.
"""

import ast
import functools
import itertools
import types
from collections.abc import Iterator, Sequence
from typing import Any

from ..frontend.inspection import with_nested
from .expressions import RUNTIME, ExpressionRewriter, call, name, parameters, thunk
from .source import future_flags, source_of

_BLOCK, _ENTRY = "_gpusim_block", "_gpusim_function"
_RETURNED, _RESULT, _ITEM = "_gpusim_returned", "_gpusim_result", "_gpusim_next"
_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef)
_LOOPS = (ast.For, ast.While)
# These see the frame that they are called in, or swallow exceptions unseen.
_REFUSED_NAMES = frozenset(["locals", "eval", "exec", "suppress"])
_NONE = ast.Constant(None)


class _CannotRewrite(Exception):
    pass


def converted(function: types.FunctionType) -> types.CodeType | None:
    """Return the function's code with its control flow as calls, or None if that cannot be."""
    code = function.__code__
    key = (code, code.co_filename)
    if key not in _known:
        if len(_known) >= _MOST_KNOWN:
            _known.clear()
        try:
            _known[key] = _converted(code, function.__globals__)
        except (_CannotRewrite, SyntaxError, RecursionError):
            _known[key] = None
    return _known[key]


_MOST_KNOWN = 1024
_known: dict[tuple[types.CodeType, str], types.CodeType | None] = {}


def _converted(code: types.CodeType, scope: dict[str, Any]) -> types.CodeType | None:
    names = {each for part in with_nested(code) for each in part.co_names}
    if not names.isdisjoint(_REFUSED_NAMES) or (source := source_of(code, scope)) is None:
        return None
    original = source.definition
    body = original.body if isinstance(original.body, list) else [ast.Return(original.body)]
    original.args.defaults, original.args.kw_defaults = [], [None] * len(original.args.kwonlyargs)
    definition = ast.copy_location(_definition(_ENTRY, original.args, body), original)
    ast.fix_missing_locations(definition)
    variables = {each for node in ast.walk(definition) for each in _bound_by(node)}
    inner: ast.stmt = _Rewriter(variables - {_ENTRY}).visit(definition)
    if source.class_name is not None:
        inner = ast.parse(f"class {source.class_name}: pass").body[0]
        inner.body = [definition]  # type: ignore[attr-defined]
    factory = _definition(_BLOCK, parameters(RUNTIME, *code.co_freevars), [inner])
    module = ast.fix_missing_locations(ast.Module([factory], []))
    _order_positions(module)
    compiled = compile(module, code.co_filename, "exec", future_flags(code), dont_inherit=True)
    entry = next(part for part in with_nested(compiled) if part.co_name == _ENTRY)
    return entry.replace(co_name=code.co_name, co_qualname=code.co_qualname)


def _order_positions(tree: ast.AST) -> None:
    """The compiler refuses a node that ends before it starts, as one with borrowed places may."""
    for node in ast.walk(tree):
        place: Any = node
        if hasattr(node, "lineno"):
            start = (place.lineno, place.col_offset)
            end = (place.end_lineno or 0, place.end_col_offset or 0)
            place.end_lineno, place.end_col_offset = max(start, end)


def _definition(identifier: str, args: ast.arguments, body: Sequence[ast.stmt]) -> ast.FunctionDef:
    # Parsed, since the node's fields differ between versions of Python.
    definition: Any = ast.parse(f"def {identifier}(): pass").body[0]
    definition.args, definition.body = args, list(body) or [ast.Pass()]
    return definition


def _in_scope(nodes: Sequence[ast.AST], stop: tuple[type, ...] = ()) -> Iterator[ast.AST]:
    """Yield the nodes and their descendants, but nothing inside a nested scope or a `stop`."""
    for node in nodes:
        yield node
        if isinstance(node, ast.comprehension):
            yield from _in_scope([node.iter, *node.ifs], stop)
        elif isinstance(node, stop):
            yield from _in_scope(getattr(node, "orelse", []), stop)
        elif not isinstance(node, _SCOPES):
            yield from _in_scope(list(ast.iter_child_nodes(node)), stop)


def _bound_by(node: ast.AST) -> list[str]:
    if isinstance(node, ast.Name):
        return [] if isinstance(node.ctx, ast.Load) else [node.id]
    if isinstance(node, ast.alias):
        return [node.asname or node.name.partition(".")[0]]
    kinds = (*_SCOPES, ast.ExceptHandler, ast.MatchAs, ast.MatchStar, ast.MatchMapping)
    bound = getattr(node, "name", None) or getattr(node, "rest", None)
    return [bound] if isinstance(node, kinds) and bound else []


def _has(kinds: Any, statements: Sequence[ast.AST], stop: tuple[type, ...] = ()) -> bool:
    return any(isinstance(node, kinds) for node in _in_scope(statements, stop))


def _may_jump(statements: Sequence[ast.stmt]) -> bool:
    return _has(ast.Return, statements) or _has(ast.Break | ast.Continue, statements, _LOOPS)


def _never_ends(statement: ast.stmt) -> bool:
    """Return whether only a `return` or an exception leaves this `while True`."""
    is_endless = isinstance(statement, ast.While) and getattr(statement.test, "value", None) in (1,)
    return is_endless and not _has(ast.Break, statement.body, _LOOPS)  # type: ignore[attr-defined]


def _assign(names: Sequence[str], value: ast.expr) -> ast.stmt:
    return ast.Assign([ast.Name(each, ast.Store()) for each in names], value)


class _Rewriter(ExpressionRewriter):
    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.FunctionDef:
        node.returns = None
        if _has(ast.Yield | ast.YieldFrom, node.body):
            return self._left_as_it_is(node)
        node.args = self.visit(node.args)
        node.decorator_list = [self.visit(each) for each in node.decorator_list]
        node.body = _FunctionRewriter(self, node).rewritten()
        return node

    def _left_as_it_is(self, node: Any) -> Any:
        """A generator's statements stay Python's own, and its branches are followed one by one."""
        if _has(ast.Try, node.body):
            raise _CannotRewrite
        return self.generic_visit(node)

    def visit_AsyncFunctionDef(self, node: ast.AsyncFunctionDef) -> Any:
        raise _CannotRewrite

    def visit_ClassDef(self, node: ast.ClassDef) -> Any:
        if _has(ast.ListComp | ast.GeneratorExp | ast.BoolOp | ast.IfExp, node.body):
            raise _CannotRewrite
        node.body = [s if isinstance(s, ast.AnnAssign) else self.visit(s) for s in node.body]
        return node


class _FunctionRewriter:
    def __init__(self, expressions: _Rewriter, function: ast.FunctionDef) -> None:
        self._expressions, self._function = expressions, function
        self._numbers = itertools.count()
        # For each open loop, its flags for leaving the loop and for leaving the trip.
        self._loops: list[tuple[str, str]] = []
        self._shared: set[str] = set()
        self._declarations: list[ast.stmt] = []
        body = function.body
        self._has_flag = _has(ast.Return, body[:-1] if isinstance(body[-1], ast.Return) else body)

    def rewritten(self) -> list[ast.stmt]:
        body = list(self._function.body)
        self._name_the_class(body)
        if self._has_flag:
            ending = ast.copy_location(ast.Return(_NONE), body[-1])
            result = ast.copy_location(ast.Return(call("read", name(_RESULT))), body[-1])
            body = [*self._cleared(), *self._block([*body, ending]), result]
        else:
            body = self._block(body)
        declared = {each for statement in self._declarations for each in statement.names}  # type: ignore[attr-defined]
        if own := sorted(self._shared - declared):
            # It never runs, but makes them this function's own for the blocks to share.
            body.insert(0, ast.If(ast.Constant(False), [_assign(own, _NONE)], []))
        return self._declarations + body

    def _name_the_class(self, body: list[ast.stmt]) -> None:
        """`super()` finds its object in the frame, which a block does not have."""
        arguments = [*self._function.args.posonlyargs, *self._function.args.args]
        for node in _in_scope(body) if arguments else ():
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "super":
                node.args = node.args or [name("__class__"), name(arguments[0].arg)]

    def _cleared(self) -> list[ast.stmt]:
        """Return the statements that say that no jump has been made."""
        flags = [flag for pair in self._loops for flag in pair] + [_RETURNED] * self._has_flag
        unset = ast.Attribute(name(RUNTIME), "ANY_VALUE", ast.Load())
        cleared = [_assign(flags, ast.Constant(False))] if flags else []
        return cleared + [_assign([_RESULT], unset)] * self._has_flag

    def _block(self, statements: Sequence[ast.stmt]) -> list[ast.stmt]:
        block: list[ast.stmt] = []
        for place, statement in enumerate(statements):
            jumps, is_last = _may_jump([statement]), _never_ends(statement)
            made = self._statement(statement)
            is_last |= isinstance(statement, ast.Return | ast.Break | ast.Continue | ast.Raise)
            if jumps and not is_last:
                made += self._unless_jumped(statements[place + 1 :])
            block += [ast.fix_missing_locations(ast.copy_location(s, statement)) for s in made]
            if jumps or is_last:
                # Names that only dead code assigns are local all the same.
                self._shared |= {n for s in _in_scope(statements[place:]) for n in _bound_by(s)}
                break
        return block

    def _unless_jumped(self, rest: Sequence[ast.stmt]) -> list[ast.stmt]:
        if not rest:
            return []
        flag = self._loops[-1][1] if self._loops else _RETURNED
        definition = self._nested([*self._cleared(), *self._block(rest)])
        return [definition, ast.Expr(call("branch", name(flag), _NONE, name(definition.name)))]

    def _nested(self, body: list[ast.stmt], *arguments: str) -> ast.FunctionDef:
        bound = {each for node in _in_scope(body) for each in _bound_by(node)}
        shared = sorted(each for each in bound if not each.startswith(_BLOCK))
        self._shared.update(shared)
        declaration: list[ast.stmt] = [ast.Nonlocal(shared)] if shared else []
        identifier = f"{_BLOCK}{next(self._numbers)}"
        return _definition(identifier, parameters(*arguments), declaration + body)

    def _statement(self, node: ast.stmt) -> list[ast.stmt]:
        if isinstance(node, ast.TryStar | ast.AsyncFor | ast.AsyncWith):
            raise _CannotRewrite
        rule = getattr(self, f"_{type(node).__name__.lower()}_statement", None)
        return rule(node) if rule else [self._expressions.visit(node)]

    def _nonlocal_statement(self, node: ast.Nonlocal | ast.Global) -> list[ast.stmt]:
        self._declarations.append(node)
        return [ast.Pass()]

    _global_statement = _nonlocal_statement

    def _annassign_statement(self, node: ast.AnnAssign) -> list[ast.stmt]:
        if node.value is None:
            return [ast.Pass()]
        return self._statement(ast.copy_location(ast.Assign([node.target], node.value), node))

    def _augassign_statement(self, node: ast.AugAssign) -> list[ast.stmt]:
        target = getattr(node.target, "id", None)
        resolved = [_assign([target], call("read", name(target)))] if target else []
        return [*resolved, self._expressions.visit(node)]

    def _assert_statement(self, node: ast.Assert) -> list[ast.stmt]:
        failure = ast.copy_location(ast.Assert(ast.Constant(False), node.msg), node)
        definition = self._nested([self._expressions.visit(failure)])
        test = self._expressions.condition(node.test)
        return [
            definition,
            ast.Expr(call("branch", test, _NONE, name(definition.name))),
        ] * __debug__

    def _return_statement(self, node: ast.Return) -> list[ast.stmt]:
        value = self._expressions.visit(node.value or _NONE)
        if not self._has_flag:
            return [ast.Return(value)]
        flags = [_RETURNED, *(flag for pair in self._loops for flag in pair)]
        return [_assign([_RESULT], value), _assign(flags, ast.Constant(True))]

    def _break_statement(self, node: ast.Break) -> list[ast.stmt]:
        return [_assign(self._loops[-1], ast.Constant(True))]

    def _continue_statement(self, node: ast.Continue) -> list[ast.stmt]:
        return [_assign(self._loops[-1][1:], ast.Constant(True))]

    def _if_statement(self, node: ast.If) -> list[ast.stmt]:
        test = self._expressions.condition(node.test)
        arms = [self._nested(self._block(arm)) if arm else None for arm in (node.body, node.orelse)]
        names = (name(arm.name) if arm else _NONE for arm in arms)
        return [*filter(None, arms), ast.Expr(call("branch", test, *names))]

    def _loop(self, node: ast.For | ast.While, head: ast.stmt | ast.expr) -> list[ast.stmt]:
        number = next(self._numbers)
        flags = f"_gpusim_left_loop{number}", f"_gpusim_left_trip{number}"
        may_leave = _has(ast.Return, node.body) or _has(ast.Break, node.body, _LOOPS)
        self._loops.append(flags)
        body = (self._cleared() if _may_jump(node.body) else []) + self._block(node.body)
        self._loops.pop()
        has_left = thunk(name(flags[0])) if may_leave else _NONE
        if isinstance(node, ast.For):
            target = ast.Assign([self._expressions.visit(node.target)], name(_ITEM))
            definition = self._nested([ast.copy_location(target, node), *body], _ITEM)
            made = [definition, ast.Expr(call("for_each", head, name(definition.name), has_left))]  # type: ignore[arg-type]
        else:
            test, definition = self._nested([head]), self._nested(body)  # type: ignore[list-item]
            loop = call("while_", name(test.name), name(definition.name), has_left)
            made = [test, definition, ast.Expr(loop)]
        if node.orelse:
            otherwise = self._nested(self._block(node.orelse))
            made += [
                otherwise,
                ast.Expr(call("branch", name(flags[0]), _NONE, name(otherwise.name))),
            ]
        return [_assign(flags[:1], ast.Constant(False)), *made]

    def _for_statement(self, node: ast.For) -> list[ast.stmt]:
        return self._loop(node, self._expressions.iterable(node.iter))

    def _while_statement(self, node: ast.While) -> list[ast.stmt]:
        test = ast.Return(self._expressions.condition(node.test))
        return self._loop(node, ast.copy_location(test, node.test))

    def _with_statement(self, node: ast.With) -> list[ast.stmt]:
        return [ast.With([self._expressions.visit(i) for i in node.items], self._block(node.body))]

    def _match_statement(self, node: ast.Match) -> list[ast.stmt]:
        for case in node.cases:
            case.guard = case.guard and self._expressions.visit(case.guard)
            case.body = self._block(case.body)
        definition = self._nested([ast.Match(self._expressions.visit(node.subject), node.cases)])
        return [definition, ast.Expr(call("explored", name(definition.name)))]

    def _try_statement(self, node: ast.Try) -> list[ast.stmt]:
        if _may_jump(node.finalbody):
            raise _CannotRewrite
        jumps = _may_jump(node.body)
        node.body, node.finalbody = self._block(node.body), self._block(node.finalbody)
        node.orelse = (self._unless_jumped if jumps else self._block)(node.orelse)
        if not node.handlers:
            return [node]
        node.body = [ast.With([ast.withitem(call("trying"))], node.body)]
        for handler in node.handlers:
            handler.body = [ast.Expr(call("caught")), *self._cleared(), *self._block(handler.body)]
        definition = self._nested([node])
        return [definition, ast.Expr(call("explored", name(definition.name)))]


@functools.cache
def runtime_cell() -> types.CellType:
    """Return the cell through which converted code reaches the runtime."""
    from . import runtime

    return types.CellType(runtime)
