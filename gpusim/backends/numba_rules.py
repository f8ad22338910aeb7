"""These rules say, from numba's typed code, where a compiled function could differ from Python.

A difference that only some values bring out gets a guard. One that rests on what numba's types have
forgotten, such as whether a boolean is Python's or NumPy's, is refused.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import numba_guards as guards


class DiffersFromPython(Exception):
    """The message says what the function does."""


@dataclass
class Circumstances:
    """This is what the rules need to know of a model, beyond the types in one function."""

    # Captured lists become read-only arrays, whose ids these are.
    lists: set[int] = field(default_factory=set)
    # Whether some of its data had fewer than 64 bits, or no sign, before they were widened.
    has_narrow_integers: bool = False
    # On a GPU numba checks no index or divisor, and a guard cannot hand its point to Python.
    is_on_device: bool = False


def _named(module: Any, names: str) -> set[Any]:
    return {getattr(module, name) for name in names.split()}


_ADDING, _DIVIDING = _named(operator, "add sub"), _named(operator, "truediv floordiv mod")
_ARITHMETIC = _ADDING | _DIVIDING | _named(operator, "mul pow matmul")
_OPERATORS_OF_UFUNCS = {
    np.add: operator.add, np.subtract: operator.sub, np.multiply: operator.mul,
    np.power: operator.pow, pow: operator.pow, np.left_shift: operator.lshift,
    np.right_shift: operator.rshift,
}  # fmt: skip
_SCALAR_GUARDS = {
    operator.add: guards.sum_fits, operator.sub: guards.sum_fits, operator.mul: guards.product_fits,
    operator.pow: guards.power_fits, operator.lshift: guards.left_shift_fits,
    operator.rshift: guards.right_shift_fits,
}  # fmt: skip
_ARRAY_GUARDS = {
    operator.add: guards.sums_fit, operator.sub: guards.sums_fit, operator.mul: guards.products_fit,
    operator.pow: guards.powers_fit,
}  # fmt: skip
_TO_INTEGER = {int, round, math.floor, math.ceil, math.trunc}
# NumPy's functions and methods are known by name. These give integers that are no larger than their
# operands, or that count elements.
_NEVER_GROWING = set(
    """abs absolute amax amin append arange argmax argmin argsort argwhere array asarray
    ascontiguousarray astype atleast_1d atleast_2d bitwise_and bitwise_or bitwise_xor choice clip
    column_stack concatenate copy count_nonzero delete diag digitize empty empty_like eye
    flatnonzero flatten flip floor_divide fmax fmin full full_like gcd hstack identity int64 item
    matrix_rank max maximum min minimum mod ndim negative nonzero ones ones_like ravel remainder
    repeat reshape roll searchsorted shape sign size sort stack take transpose tril triu unique
    vstack where zeros zeros_like bincount""".split()  # noqa: SIM905
)
_SUMMING, _MULTIPLYING = {"sum", "cumsum", "nansum", "diff", "trace", "ptp"}, {"prod", "cumprod"}
# numba's versions of these do not all put a NaN where NumPy's do.
_ORDERING = set(
    """amax amin argmax argmin argpartition argsort clip digitize histogram interp max median min
    partition percentile ptp quantile searchsorted sort sorted unique""".split()  # noqa: SIM905
)
_SMALL_STEP = 1024


class GuardRules:
    """This looks at one statement at a time, and collects the calls to put before and after it."""

    def __init__(self, state: Any, types: Any, circumstances: Circumstances) -> None:
        self._code, self._typemap, self._signatures = state.func_ir, state.typemap, state.calltypes
        self._types, self._circumstances = types, circumstances
        self._booleans = self._sometimes_booleans()
        # Each is a guard and its operands, which are numba's variables or constants.
        self.before: list[tuple] = []
        self.after: list[tuple] = []
        # Each is an expression, one of its fields, and a function or a call to put there.
        self.changes: list[tuple[Any, str, Any]] = []

    def apply(self, statement: Any) -> None:
        self.before, self.after, self.changes = [], [], []
        kind = type(statement).__name__
        if kind in ("SetItem", "StaticSetItem"):
            index = statement.index if kind == "SetItem" else statement.index_var
            self._index(statement.target, index)
            self._store(statement.target, statement.value)
        elif kind == "Print":
            raise DiffersFromPython("it prints")
        elif kind == "Assign" and (op := getattr(statement.value, "op", None)):
            self._expression(op, statement.value, statement.target)

    def _expression(self, op: str, expression: Any, result: Any) -> None:
        if op in ("binop", "inplace_binop"):
            function = expression.fn if op == "binop" else expression.immutable_fn
            self._binary(function, expression.lhs, expression.rhs, result)
            if op == "inplace_binop" and self._may_overlap(expression.lhs, expression.rhs):
                self.changes.append((expression, "rhs", (guards.copied, expression.rhs)))
        elif op == "unary":
            if expression.fn is operator.invert and expression.value.name in self._booleans:
                raise DiffersFromPython("it applies ~ to a boolean, where Python and NumPy differ")
            is_mask = self._is(expression.value, "Array") and self._holds(
                expression.value, "Boolean"
            )
            if expression.fn is operator.neg and is_mask:
                raise DiffersFromPython("it negates booleans, which NumPy refuses")
            self._refuse_list(expression.value)
        elif op in ("getitem", "static_getitem"):
            self._index(
                expression.value, expression.index if op == "getitem" else expression.index_var
            )
        elif op == "getattr":
            self._refuse_list(expression.value)
        elif op == "call":
            self._call(expression, result)

    def _type(self, variable: Any) -> Any:
        """A variable that may be None counts as what it is otherwise."""
        found = self._typemap.get(getattr(variable, "name", None))
        return found.type if isinstance(found, self._types.Optional) else found

    def _is(self, variable: Any, *kinds: str) -> bool:
        return isinstance(self._type(variable), tuple(getattr(self._types, k) for k in kinds))

    def _holds(self, variable: Any, *kinds: str) -> bool:
        """Return whether it is of such a kind, or an array or a list of that kind."""
        inner = self._type(variable)
        while isinstance(inner, self._types.Array | self._types.List | self._types.UniTuple):
            inner = inner.dtype
        return isinstance(inner, tuple(getattr(self._types, k) for k in kinds))

    def _definition(self, variable: Any) -> Any:
        try:
            return self._code.get_definition(variable)
        except KeyError:
            return None

    def _sometimes_booleans(self) -> set[str]:
        """Return the scalars that may be booleans in Python, though numba may call them numbers."""
        names = {name for name, t in self._typemap.items() if isinstance(t, self._types.Boolean)}
        blocks = self._code.blocks.values()
        copies = [
            (each.target.name, {source.name for source in sources})
            for block in blocks
            for each in block.body
            if (sources := _copied_variables(each))
        ]
        while more := {name for name, sources in copies if sources & names} - names:
            names |= more
        return names

    def _may_be_list(self, variable: Any) -> bool:
        if not self._circumstances.lists or not self._is(variable, "Array"):
            return False
        definition = self._definition(variable)
        if type(definition).__name__ in ("Global", "FreeVar"):
            return id(definition.value) in self._circumstances.lists
        return not self._type(variable).mutable

    def _refuse_list(self, variable: Any) -> None:
        if self._may_be_list(variable):
            raise DiffersFromPython(
                "it uses a list from outside in a way that an array would change"
            )

    def _may_overlap(self, target: Any, operand: Any) -> bool:
        is_new = getattr(self._definition(operand), "op", None) in ("binop", "unary")
        return self._is(target, "Array") and self._is(operand, "Array") and not is_new

    def _binary(self, function: Any, left: Any, right: Any, result: Any) -> None:
        operands = (left, right)
        if function in (operator.is_, operator.is_not, operator.contains):
            return
        if not any(self._is(each, "Array") and not self._may_be_list(each) for each in operands):
            self._refuse_list(left)
            self._refuse_list(right)
        is_boolean = (v.name in self._booleans or self._holds(v, "Boolean") for v in operands)
        if function in _ARITHMETIC and all(is_boolean) and not self._holds(result, "Boolean"):
            raise DiffersFromPython("it adds or multiplies booleans, where Python and NumPy differ")
        if not self._is(result, "Number", "Array"):
            return
        if (
            function in _DIVIDING
            and self._circumstances.is_on_device
            and self._is(result, "Number")
        ):
            self.before.append((guards.is_not_zero, right))
        if self._holds(result, "Integer"):
            self._integer_arithmetic(function, left, right, result)
        elif function is operator.pow and self._is(result, "Float"):
            self.after.append((guards.is_in_domain, result, left, right))

    def _integer_arithmetic(self, function: Any, left: Any, right: Any, result: Any) -> None:
        if function not in _SCALAR_GUARDS and function is not operator.matmul:
            return
        literals = [getattr(self._type(each), "literal_value", None) for each in (left, right)]
        if self._circumstances.has_narrow_integers or not self._is_int64(left, right):
            raise DiffersFromPython("it computes with integers that are narrow or have no sign")
        if function is operator.pow and self._circumstances.is_on_device and literals[1] is None:
            raise DiffersFromPython("it raises an integer to a power that may be negative")
        if self._is(result, "Integer"):
            is_step = any(each is not None and abs(each) <= _SMALL_STEP for each in literals)
            is_step |= self._is(left, "Boolean") or self._is(right, "Boolean")
            if not (function in _ADDING and is_step):
                self.before.append((_SCALAR_GUARDS[function], left, right))
        elif function in _ARRAY_GUARDS:
            self.before.append((_ARRAY_GUARDS[function], left, right))
        else:
            raise DiffersFromPython("it shifts an array of integers, which could overflow unseen")

    def _is_int64(self, *variables: Any) -> bool:
        kinds = (getattr(self._type(each), "dtype", self._type(each)) for each in variables)
        integers = [kind for kind in kinds if isinstance(kind, self._types.Integer)]
        return all(kind.signed and kind.bitwidth == 64 for kind in integers)

    def _index(self, sequence: Any, index: Any) -> None:
        if self._is(sequence, "NumpyFlatType"):
            self.before.append((guards.index_is_inside, sequence, index))
        if index is None or not self._is(sequence, "Array", "List"):
            return
        if self._is(index, "Integer"):
            if self._circumstances.is_on_device or self._is(sequence, "List"):
                self.before.append((guards.index_is_inside, sequence, index))
        elif not self._is(index, "SliceType"):
            self._refuse_list(sequence)
        if self._is(index, "Array"):
            is_mask = self._holds(index, "Boolean")
            guard = guards.mask_matches if is_mask else guards.indices_are_inside
            self.before.append((guard, sequence, index))
        elif self._is(index, "BaseTuple"):
            if any(isinstance(each, self._types.Array) for each in self._type(index)):
                raise DiffersFromPython("it has an array among several indices, which is unchecked")
            if self._circumstances.is_on_device and self._holds(index, "Integer"):
                axes = range(len(self._type(index)))
                self.before += [(guards.index_is_inside_axis, sequence, index, a) for a in axes]

    def _store(self, container: Any, value: Any) -> None:
        if self._is(container, "Array"):
            if self._holds(container, "Integer") and self._holds(value, "Float"):
                self._to_integer(value)
            return
        kind = getattr(self._type(container), "value_type", None)
        kind = kind or getattr(self._type(container), "dtype", None)
        self._refuse_narrowing(getattr(self._type(value), "dtype", self._type(value)), kind)

    def _refuse_narrowing(self, given: Any, taken: Any) -> None:
        order = (self._types.Boolean, self._types.Integer, self._types.Float, self._types.Complex)
        ranks = [[isinstance(each, kind) for kind in order] for each in (given, taken)]
        if all(map(any, ranks)) and ranks[0].index(True) > ranks[1].index(True):
            raise DiffersFromPython(f"numba would turn a number of type {given} into {taken}")

    def _to_integer(self, value: Any) -> None:
        self.before.append(
            (guards.elements_fit if self._is(value, "Array") else guards.fits, value)
        )

    def _callee(self, call: Any) -> tuple[Any, list[Any]]:
        """Return the function, or a method's name, and the operands with a method's owner first."""
        operands = [*call.args, *(value for _, value in call.kws)]
        kind = self._type(call.func)
        if self._is(call.func, "BoundFunction"):
            definition = self._definition(call.func)
            if getattr(definition, "op", None) != "getattr":
                raise DiffersFromPython("it chooses between methods")
            return definition.attr, [definition.value, *operands]
        if self._is(call.func, "NumberClass"):
            return (int if isinstance(kind.instance_type, self._types.Integer) else float), operands
        return getattr(kind, "typing_key", None), operands

    def _call(self, call: Any, result: Any) -> None:
        if self._is(call.func, "Dispatcher") or self._type(call.func) is None:
            return
        function, operands = self._callee(call)
        name = function if isinstance(function, str) else getattr(function, "__name__", "")
        signature = self._signatures.get(call)
        for given, taken in zip(call.args, signature.args if signature else (), strict=False):
            if function not in (int, float, bool):
                self._refuse_narrowing(self._type(given), taken)
        is_numpys = str(getattr(function, "__module__", "numpy")).startswith("numpy")
        needs_guard = function in (min, max, pow) or self._holds(result, "Integer")
        if call.vararg is not None and needs_guard and function is not range:
            raise DiffersFromPython(f"it passes *arguments to {name}")
        if isinstance(function, str):
            is_numpys = self._is(operands[0], "Array")
        if function in (bool, sorted) and operands:
            self._refuse_list(operands[0])
        if function in (min, max) and len(operands) == 2 and self._is(result, "Float"):
            self.changes.append(
                (call, "func", guards.python_min if function is min else guards.python_max)
            )
        elif name in _ORDERING:
            self._guard_against_nan(operands)
        if function in _OPERATORS_OF_UFUNCS and len(operands) >= 2:
            if self._holds(result, "Integer") or function is pow:
                self._binary(_OPERATORS_OF_UFUNCS[function], operands[0], operands[1], result)
        elif function is np.square and self._holds(result, "Integer"):
            self._binary(operator.mul, operands[0], operands[0], result)
        elif self._holds(result, "Integer"):
            self._integer_call(function, name, operands, is_numpys=is_numpys)
        elif getattr(math, name, None) is function and self._is(result, "Float") and operands:
            owner = getattr(self._definition(call.func), "value", None)
            # On a GPU, `math` stands in for NumPy's functions of one number.
            if getattr(self._type(owner), "pymod", math) is math:
                self.after.append((guards.is_in_domain, result, operands[0], operands[-1]))

    def _guard_against_nan(self, operands: list[Any]) -> None:
        for each in operands:
            guard: Callable[[Any], None]
            if self._holds(each, "Float"):
                guard = guards.items_are_not_nan
                guard = guards.is_not_nan if self._is(each, "Float") else guard
                guard = guards.elements_are_not_nan if self._is(each, "Array") else guard
                self.before.append((guard, each))
            elif self._is(each, "BaseTuple"):
                raise DiffersFromPython("it orders a tuple of unlike numbers")

    def _integer_call(self, function: Any, name: str, operands: list, *, is_numpys: bool) -> None:
        if not operands:
            return
        first = operands[0]
        if self._holds(first, "Float"):
            if function in _TO_INTEGER or name in ("astype", "array", "asarray"):
                self._to_integer(first)
        elif name in _SUMMING | _MULTIPLYING:
            if not self._holds(first, "Boolean"):
                guard = guards.total_fits if name in _SUMMING else guards.running_product_fits
                self.before.append((guard, first))
        elif is_numpys and name not in _NEVER_GROWING:
            raise DiffersFromPython(f"it calls {name} on integers, which could overflow unseen")


def _copied_variables(statement: Any) -> list[Any]:
    """Return the variables of which an assignment takes one as it is."""
    value: Any = getattr(statement, "value", None) if type(statement).__name__ == "Assign" else None
    sources = value.incoming_values if getattr(value, "op", None) == "phi" else [value]
    return [each for each in sources if type(each).__name__ == "Var"]
