"""This rewrites the expressions that branch or loop, and those that must see a traced value."""

import ast
import copy
from typing import Any

RUNTIME = "_gpusim"
_ITEM, _EMIT, _SOURCE = "_gpusim_item", "_gpusim_emit", "_gpusim_source"
# These use up a generator at once, so it need not be lazy.
_CONSUMERS = {"sum", "min", "max", "any", "all", "list", "tuple", "sorted", "fsum", "prod", "next"}
_OVER_ROWS = ("itertuples", "iterrows")


def name(identifier: str) -> ast.Name:
    return ast.Name(identifier, ast.Load())


def call(function: str, *args: ast.expr) -> ast.Call:
    return ast.Call(ast.Attribute(name(RUNTIME), function, ast.Load()), list(args), [])


def parameters(*names: str) -> ast.arguments:
    return ast.arguments([], [ast.arg(each) for each in names], None, [], [], None, [])


def thunk(body: ast.expr, *names: str) -> ast.Lambda:
    return ast.Lambda(parameters(*names), body)


def _is_tied_to_its_frame(*nodes: ast.AST) -> bool:
    """Return whether one of them would mean something else inside a lambda."""
    kinds = (ast.NamedExpr, ast.Yield, ast.YieldFrom, ast.Await)
    return any(isinstance(each, kinds) for node in nodes for each in ast.walk(node))


class ExpressionRewriter(ast.NodeTransformer):
    """`variables` are the names that a branch may leave with one of several values."""

    def __init__(self, variables: set[str]) -> None:
        self._variables = variables

    def visit(self, node: ast.AST) -> Any:
        new = super().visit(node)
        return ast.copy_location(new, node) if isinstance(new, ast.AST) else new

    def condition(self, node: ast.expr) -> ast.expr:
        """Return an expression of which only the truth matters."""
        if isinstance(node, ast.BoolOp) and not _is_tied_to_its_frame(node):
            return self._joined(node, [self.condition(each) for each in node.values])
        return ast.copy_location(call("truth", self.visit(node)), node)

    def iterable(self, node: ast.expr) -> ast.expr:
        """Return what a loop runs over, keeping `range`, `zip` and their kin open to view."""
        if isinstance(node, ast.Call) and getattr(node.func, "attr", "") in _OVER_ROWS:
            made = call("rows_of", self.visit(node.func), *map(self.visit, node.args))
            made.keywords = [self.visit(each) for each in node.keywords]
            return ast.copy_location(made, node)
        is_plain_call = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        if not is_plain_call or any(isinstance(each, ast.Starred) for each in node.args):  # type: ignore[attr-defined]
            return self.visit(node)
        assert isinstance(node, ast.Call)
        if getattr(node.func, "id", "") not in ("range", "zip", "enumerate", "reversed"):
            return self.visit(node)
        made = call("iterable", self.visit(node.func), *map(self.iterable, node.args))
        made.keywords = [self.visit(each) for each in node.keywords]
        return ast.copy_location(made, node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        is_read = isinstance(node.ctx, ast.Load) and node.id in self._variables
        return call("read", node) if is_read else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        owner = self.visit(node.value)
        if not isinstance(node.ctx, ast.Load):
            return ast.Attribute(owner, node.attr, node.ctx)
        return call("read", ast.Attribute(call("viewed", owner), node.attr, node.ctx))

    def visit_arg(self, node: ast.arg) -> ast.arg:
        return ast.arg(node.arg)

    def visit_match_case(self, node: ast.match_case) -> ast.match_case:
        guard = node.guard and self.visit(node.guard)
        return ast.match_case(node.pattern, guard, [self.visit(each) for each in node.body])

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        value, key = self.visit(node.value), self.visit(node.slice)
        if not isinstance(node.ctx, ast.Load):
            return ast.Subscript(call("target", value), key, node.ctx)
        keys = ast.Attribute(name(RUNTIME), "KEYS", ast.Load())
        return call("item", value, ast.Subscript(keys, key, ast.Load()))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        called = getattr(node.func, "id", None) or getattr(node.func, "attr", None)
        first = node.args[0] if node.args else None
        is_fed = isinstance(first, ast.GeneratorExp) or (
            isinstance(first, ast.ListComp) and isinstance(node.func, ast.Name) and called == "sum"
        )
        if called in _CONSUMERS and is_fed and self._can_loop(first):
            producer = self._producer(first)
            node.args = node.args[1:]
            self.generic_visit(node)
            fed = call("consume", node.func, producer, *node.args)
            fed.keywords = node.keywords
            return fed
        self.generic_visit(node)
        node.func = ast.copy_location(call("callee", node.func), node.func)
        return node

    def visit_ListComp(self, node: ast.ListComp) -> Any:
        if not self._can_loop(node):
            return self.generic_visit(node)
        return call("listed", self._producer(node))

    def visit_GeneratorExp(self, node: ast.GeneratorExp) -> Any:
        """It is written in two ways, since only later code shows how it will be used up."""
        if not self._can_loop(node):
            return self.generic_visit(node)
        source = self.iterable(node.generators[0].iter)
        node.generators[0].iter = name(_SOURCE)
        producer = thunk(self._producer(copy.deepcopy(node)), _SOURCE)
        generator: Any = self.generic_visit(node)
        return call("GeneratorExpression", source, producer, thunk(generator, _SOURCE))

    def _can_loop(self, node: Any) -> bool:
        return not _is_tied_to_its_frame(node) and not any(g.is_async for g in node.generators)

    def _producer(self, node: Any) -> ast.expr:
        """Return a function that passes each element of a comprehension to its argument."""
        inner: ast.expr = ast.Call(name(_EMIT), [self.visit(node.elt)], [])
        for generator in reversed(node.generators):
            for test in reversed(generator.ifs):
                inner = call("branch", self.condition(test), thunk(inner), ast.Constant(None))
            # A comprehension over one item is the only expression that can unpack it.
            one = ast.Tuple([name(_ITEM)], ast.Load())
            unpacking = ast.comprehension(self.visit(generator.target), one, [], 0)
            body = thunk(ast.ListComp(inner, [unpacking]), _ITEM)
            is_done = ast.Attribute(name(_EMIT), "is_done", ast.Load())
            inner = call("for_each", self.iterable(generator.iter), body, is_done)
        return thunk(inner, _EMIT)

    def _joined(self, node: ast.BoolOp, values: list[ast.expr]) -> ast.expr:
        function, result = "and_" if isinstance(node.op, ast.And) else "or_", values[-1]
        for value in reversed(values[:-1]):
            result = ast.copy_location(call(function, value, thunk(result)), node)
        return result

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        if _is_tied_to_its_frame(node):
            return self.generic_visit(node)
        return self._joined(node, [self.visit(each) for each in node.values])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        if isinstance(node.op, ast.Not):
            return call("not_", self.condition(node.operand))
        return self.generic_visit(node)

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        if _is_tied_to_its_frame(node.body, node.orelse):
            return self.generic_visit(node)
        arms = (thunk(self.visit(each)) for each in (node.body, node.orelse))
        return call("choose", self.condition(node.test), *arms)

    def visit_Compare(self, node: ast.Compare) -> Any:
        is_tied = _is_tied_to_its_frame(node)
        self.generic_visit(node)
        if len(node.ops) == 1:
            return _comparison(node.left, node.ops[0], node.comparators[0])
        if is_tied:
            return node
        links: list[ast.expr] = []
        for op, right in zip(node.ops, node.comparators, strict=True):
            links += [thunk(_comparison(name("a"), op, name("b")), "a", "b"), thunk(right)]
        return call("chain", node.left, *links)


def _comparison(left: ast.expr, op: ast.cmpop, right: ast.expr) -> ast.expr:
    if isinstance(op, ast.In | ast.NotIn):
        is_in = call("is_in", left, right)
        return is_in if isinstance(op, ast.In) else call("not_", is_in)
    if isinstance(op, ast.Is | ast.IsNot):
        is_same = call("is_same", left, right)
        return is_same if isinstance(op, ast.Is) else call("not_", is_same)
    return ast.Compare(left, [op], [right])
