"""This writes random functions with branches, loops, exceptions, integers and mutation."""

import itertools
import linecache
import math

import numpy as np

DATA = np.round(np.random.default_rng(0).normal(size=20), 2)
FLOATS, INTEGERS, ARRAYS = ("a", "b", "c"), ("k", "m"), ("u", "v")
HEAD = """\
def helper(p, q, w):
    if p > q:
        w[1] += p
        return p - q
    for n in range(18):
        if p + 0.2 * n > q + 1:
            return n
    return 0.5

def model(x):
    a, b, c = x[0], float(x[1]), 0.5
    k, m = int(3 * x[2]), 2
    u, v = np.zeros(20), np.tile(x, 5)
    s, short, box = [0.25], [x[3], 1.0, 2.0], {"p": 0.0, "q": x[1]}
    if x[0] < 0.9:
        rare = x[2]
"""
RESULT = "[a, b, c, k, m, u @ DATA, v @ DATA, sum(s), len(s), sum(short), box['p'], box['q']]"
RESULTS = RESULT.count(",") + 1
_numbers = itertools.count()


def compiled(source, name="model", **names):
    """Return the function that the source defines, with the source where a notebook keeps it."""
    filename = f"<cell {next(_numbers)}>"
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
    scope = {"__name__": "notebook", "np": np, "math": math, "DATA": DATA, **names}
    exec(compile(source, filename, "exec"), scope)
    return scope[name]


class Writer:
    def __init__(self, seed):
        self._rng = np.random.default_rng(seed)
        self._indices = []
        self._loops = 0
        self._names = itertools.count()

    def program(self):
        lines = [*self.block(3, self._rng.integers(2, 5)), f"return np.array({RESULT}, float)"]
        return HEAD + "".join(f"    {line}\n" for line in lines)

    def _pick(self, *choices):
        choice = choices[self._rng.integers(len(choices))]
        return choice() if callable(choice) else choice

    def index(self):
        own = self._indices or ["3"]
        return self._pick(*own, *own, f"{own[-1]} - 1", "k % 20", "k % 20", "m", "-2", "7")

    def integer(self, depth=2):
        if not depth:
            return self._pick(*INTEGERS, *self._indices, "1", "3", "-2")
        one = lambda: self.integer(depth - 1)  # noqa: E731
        return self._pick(
            one,
            lambda: f"({one()} {self._pick('+', '-', '*')} {one()}) % 23",
            lambda: f"({one()} {self._pick('//', '%', '+', '-', '+')} {one()})",
            lambda: f"{self._pick('int', 'round', 'math.floor')}(np.tanh({self.real(0)}) * 4.1)",
            lambda: f"{self._pick('min', 'max')}({one()}, {one()})",
            lambda: f"(int({self.test(0)}) + ({one()} > 0))",
        )

    def real(self, depth=2):
        if not depth:
            return self._pick(
                *FLOATS,
                "0.7",
                "box['p']",
                lambda: f"x[{self._rng.integers(4)}]",
                lambda: f"{self._pick(*ARRAYS, 'DATA')}[{self.index()}]",
                lambda: f"short[{self._pick('0', '-1', 'k % 3')}]",
            )
        one = lambda: self.real(depth - 1)  # noqa: E731
        return self._pick(
            one,
            lambda: f"(0.5 * {one()} {self._pick('+', '-')} 0.4 * {one()})",
            lambda: f"(0.3 * {one()} + 0.1 * {self.integer(1)})",
            lambda: f"{self._pick('np.sin', 'math.cos', 'math.atan')}({one()} * {one()})",
            lambda: f"math.{self._pick('log', 'sqrt')}({one()} + 1.51)",
            lambda: f"(math.sin({one()}) / {self.integer(0)})",
            lambda: f"{self._pick('min', 'max')}({one()}, {one()})",
            lambda: f"({one()} if {self.test(depth - 1)} else {one()})",
            lambda: f"helper(np.sin({one()}), {one()}, {self._pick(*ARRAYS)})",
            lambda: f"sum(0.1 * t * {one()} for t in DATA if t < {self.real(0)} + 0.003)",
            lambda: f"2 ** ({self.integer(0)} % 5 - 2)",
            lambda: self._pick("s[-1]", one, one),
        )

    def test(self, depth=1):
        if not depth:
            return self._pick(
                lambda: f"({self.real(0)} {self._pick('<', '>')} {self.real(0)} + 0.0123)",
                lambda: f"({self.integer(0)} {self._pick('<', '==', '!=')} {self.integer(0)})",
            )
        one = lambda: self.test(depth - 1)  # noqa: E731
        return self._pick(
            one,
            lambda: f"({one()} {self._pick('and', 'or')} {one()})",
            lambda: f"(not {one()})",
            lambda: f"(-0.513 < {self.real(1)} < {self.real(0)} + 0.317)",
            lambda: f"({self.integer(1)} in (0, 2, 5))",
            lambda: f"any(t > {self.real(0)} + 1.003 for t in DATA)",
        )

    def block(self, depth, count=None):
        count = count or self._rng.integers(1, 4)
        return [line for _ in range(count) for line in self.statement(depth)]

    def _under(self, head, depth, last=()):
        return [head, *(f"    {line}" for line in (*self.block(depth - 1), *last))]

    def statement(self, depth):
        if depth and self._rng.random() < 0.55:
            kinds = (self._if, self._if, self._for, self._for, self._while, self._try)
            return kinds[self._rng.integers(len(kinds))](depth)
        array = self._pick(*ARRAYS)
        line = self._pick(
            lambda: f"{self._pick(*FLOATS)} = {self.real()}",
            lambda: f"{self._pick(*FLOATS)} += 0.1 * np.sin({self.real()})",
            lambda: f"{self._pick(*INTEGERS)} = {self.integer()}",
            lambda: f"{array}[{self.index()}] {self._pick('=', '+=')} np.sin({self.real()})",
            lambda: f"{array}[{self.index()}] {self._pick('=', '-=')} math.cos({self.real()})",
            lambda: self._pick(f"{array} *= 0.9", f"{array} = 0.9 * {array}[::-1]", "u, v = v, u"),
            lambda: f"{array}[2:5] = 0.5 * {self._pick(*ARRAYS)}[1:4] + {self.real(0)} * 0.1",
            lambda: f"s.append({self.real(1)})",
            lambda: f"short[{self._pick('1', 'm % 3')}] = {self.real(1)}",
            lambda: f"box['{self._pick('p', 'q')}'] = {self.real(1)}",
            lambda: self._pick("a, b = b, a", "rare = a", "c = rare", "c = a", "c = b", "m += 1"),
        )
        return [line]

    def _if(self, depth):
        jumps = ["", "", "", f"return np.array({RESULT}, float)"] + [
            "break",
            "continue",
        ] * self._loops
        jump = self._pick(*jumps, lambda: f"assert {self.test()}", "raise KeyError('chosen')")
        lines = self._under(f"if {self.test()}:", depth, [jump] * bool(jump))
        if self._rng.random() < 0.2:
            lines += self._under(f"elif {self.test()}:", depth)
        return lines + (self._under("else:", depth) if self._rng.random() < 0.4 else [])

    def _loop(self, head, depth, index=None):
        self._loops += 1
        self._indices += [index] * bool(index)
        lines = self._under(head, depth)
        del self._indices[len(self._indices) - bool(index) :]
        self._loops -= 1
        return lines + (self._under("else:", depth) if self._rng.random() < 0.1 else [])

    def _for(self, depth):
        i = f"i{next(self._names)}"
        head = self._pick(
            f"for {i} in range({self._pick(3, 18, 20)}):",
            f"for {i} in range(19, 0, -1):",
            f"for {i} in range(k % 20):",
            f"for {i}, c in enumerate({self._pick('DATA', 'v')}):",
        )
        return self._loop(head, depth, i)

    def _while(self, depth):
        j = f"j{next(self._names)}"
        head = self._pick(f"while {j} < 18:", lambda: f"while {j} < 19 and {self.test()}:")
        head, *body = self._loop(head, depth, j)
        return [f"{j} = 0", head, f"    {j} += 1", *body]

    def _try(self, depth):
        kind = self._pick("ValueError", "(ZeroDivisionError, IndexError)", "KeyError", "Exception")
        return self._under("try:", depth) + self._under(f"except {kind}:", depth)
