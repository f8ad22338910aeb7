"""Programs rely on each line of public_names.txt, so lines may be added and never taken away.

`python -m tests.test_public_names` prints the list, with whatever the code has added to it.
"""

import dataclasses
import inspect
import re
from pathlib import Path
from types import ModuleType

import pytest

import gpusim as gs
from gpusim.choices import JOB_KINDS
from gpusim.cli import _parser
from gpusim.coded_warnings import CodedWarning
from gpusim.diagnostics.drift import Stationarity
from gpusim.diagnostics.effective_size import MeanInterval
from gpusim.diagnostics.scale_reduction import RhatHistory
from gpusim.engine.results.result import Result
from gpusim.lattice.measurements import Histogram
from gpusim.paths.levels import LevelRecord

# Users cannot import these, but do read their attributes.
RETURNED = (CodedWarning, Histogram, LevelRecord, MeanInterval, Result, RhatHistory, Stationarity)
PROMISED = Path(__file__).with_name("public_names.txt").read_text().splitlines()


def exported(module, prefix):
    for name in module.__all__:
        value = getattr(module, name)
        if isinstance(value, ModuleType):
            yield from exported(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def signature(function):
    given = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    return str(inspect.Signature(bare))


def class_lines(name, kind, names):
    bases = [base for base in kind.__mro__[1:] if base in names]
    own = [
        each
        for each in kind.__mro__
        if each.__module__.startswith("gpusim") and not any(issubclass(b, each) for b in bases)
    ]
    is_made_by_users = kind not in RETURNED and not issubclass(kind, Result | BaseException)
    yield name + (signature(kind) if is_made_by_users else "")
    yield from (f"{name} is a {names[base]}" for base in bases)
    members = {member for each in own for member in vars(each)}
    if dataclasses.is_dataclass(kind):
        members |= {member for each in own for member in inspect.get_annotations(each)}
    for member in members:
        if not member.startswith("_"):
            value = getattr(kind, member, None)
            yield f"{name}.{member}{signature(value) if callable(value) else ''}"


def command_lines():
    commands = next(action.choices for action in _parser()._actions if action.choices)
    for name, parser in {"": _parser(), **commands}.items():
        for action in parser._actions:
            for word in action.option_strings or [f"<{action.dest}>"]:
                yield " ".join(["gpusim", *name.split(), word])
    yield from (f"job kind {kind}" for kind in JOB_KINDS)


def public_names():
    values = dict(exported(gs, "gs.")) | {kind.__name__: kind for kind in RETURNED}
    names = {value: name for name, value in values.items() if inspect.isclass(value)}
    lines = set(command_lines())
    for name, value in values.items():
        if inspect.isclass(value):
            lines.update(class_lines(name, value, names))
        else:
            lines.add(name + (signature(value) if callable(value) else ""))
    return sorted(lines)


def is_kept(promised, present):
    """Return whether a line still stands, or its signature has only gained optional keywords.

    A parameter that had to be given may also have become optional.
    """

    def parameters(line):
        return re.split(r", (?![^(]*\))", line.partition("(")[2].removesuffix(")"))

    name, old = promised.partition("(")[0], parameters(promised)
    for line in (each for each in present if each.startswith(f"{name}(")):
        new = [e.partition("=")[0] if e.partition("=")[0] in old else e for e in parameters(line)]
        if "*" in new and "*" not in old:
            old = [*old, "*"]
        first_keyword = new.index("*") + 1 if "*" in new else len(new)
        added = [each for each in new[first_keyword:] if each not in old and "=" in each]
        if [each for each in new if each not in added] == old:
            return True
    return promised in present


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        ("f(x, *, a=(), b=1)", True),
        ("f(x, *, a=(), c=None, b=1)", True),
        ("f(x=None, *, a=(), b=1)", True),
        ("f(x, *, a, b=1)", False),
        ("f(x, *, a=(), b=2)", False),
        ("f(x, *, a=())", False),
        ("f(x, y=0, *, a=(), b=1)", False),
        ("f(x, *, a=(), b=1, c)", False),
    ],
)
def test_a_signature_may_only_gain_optional_keywords(now, expected):
    assert is_kept("f(x, *, a=(), b=1)", {now}) == expected


def test_public_names_and_signatures_are_those_that_were_promised():
    found = public_names()
    assert not [each for each in PROMISED if not is_kept(each, found)], "these are gone or changed"
    assert not set(found) - set(PROMISED), "these are new, and would be public for good"


if __name__ == "__main__":
    print(*sorted({*PROMISED, *public_names()}), sep="\n")
