"""Programs rely on each line of public_names.txt, so lines may be added and never taken away.

`python -m tests.test_public_names` prints the list as the code now has it.
"""

import dataclasses
import inspect
from pathlib import Path
from types import ModuleType

import gpusim as gs
from gpusim.cli import _parser
from gpusim.diagnostics.drift import Stationarity
from gpusim.diagnostics.intervals import MeanInterval
from gpusim.diagnostics.scale_reduction import RhatHistory
from gpusim.engine.results.result import Result
from gpusim.jobs.kinds import KINDS
from gpusim.lattice.measurements import Histogram
from gpusim.paths.result import LevelRecord

# Users cannot import these, but do read their attributes.
RETURNED = (Histogram, LevelRecord, MeanInterval, Result, RhatHistory, Stationarity)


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
    yield from (f"job kind {kind}" for kind in KINDS)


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


def test_public_names_and_signatures_are_those_that_were_promised():
    promised = Path(__file__).with_name("public_names.txt").read_text().splitlines()
    found = public_names()
    assert not set(promised) - set(found), "these are gone or changed"
    assert not set(found) - set(promised), "these are new, and would be public for good"


if __name__ == "__main__":
    print(*public_names(), sep="\n")
