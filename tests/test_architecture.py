"""These are the rules of docs/architecture.md that `lint-imports` cannot check."""

import ast
import re
import typing
from collections import defaultdict

import pytest

from gpusim.coded_warnings import WarningCode

from .support import ROOT, run_python

SOURCE = ROOT / "gpusim"
TREES = {
    path.relative_to(SOURCE): ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(SOURCE.rglob("*.py"))
}
# These belong to Python's named tuples, to `sys` and to numba.
OTHERS_ATTRIBUTES = {"_asdict", "_can_compile", "_fields", "_getframe", "_make", "_replace"}
# SciPy documents these as the methods that a family of distributions defines.
OTHERS_ATTRIBUTES |= {"_argcheck", "_rvs"}


def nodes(kind):
    """Yield each node of this kind in the package, after its file."""
    for path, tree in TREES.items():
        yield from ((path, node) for node in ast.walk(tree) if isinstance(node, kind))


def is_on_self(attribute):
    return ast.unparse(attribute.value) in ("self", "cls", "super()")


def test_a_class_name_is_used_once():
    places = defaultdict(list)
    for path, node in nodes(ast.ClassDef):
        places[node.name.lstrip("_")].append(path.as_posix())
    # Both of these are public, and so keep their names.
    wanted = {"Mixture": ["dist/compound.py", "samplers/composition.py"]}
    assert {name: files for name, files in places.items() if len(files) > 1} == wanted


def test_a_private_attribute_is_read_only_in_a_package_that_defines_it():
    owners = defaultdict(set)
    for path, node in nodes(ast.ClassDef):
        for member in node.body:
            names = [getattr(member, "target", member), *getattr(member, "targets", [])]
            for name in names:
                owners[getattr(name, "name", None) or getattr(name, "id", None)].add(path.parts[0])
    for path, node in nodes(ast.Attribute):
        if is_on_self(node) and isinstance(node.ctx, ast.Store):
            owners[node.attr].add(path.parts[0])
    assert not [
        f"{path}: {ast.unparse(node)}"
        for path, node in nodes(ast.Attribute)
        if re.match("_[a-z]", node.attr) and node.attr not in OTHERS_ATTRIBUTES
        if not is_on_self(node) and path.parts[0] not in owners[node.attr]
    ]


def test_methods_reach_the_compiler_only_through_its_front_door():
    def is_method(path):
        # The Ising sweepers are back ends of their own.
        return not {"compiler", "backends", "engine", "sweepers"} & set(path.parts)

    inside = [
        f"{path}: {node.module}"
        for path, node in nodes(ast.ImportFrom)
        if is_method(path) and (node.module or "").startswith("compiler.")
    ]
    inside += [
        f"{path}: {ast.unparse(node)}"
        for path, node in nodes(ast.Attribute)
        if is_method(path) and node.attr in ("node", "nodes", "op")
    ]
    assert not inside


def test_the_manual_explains_every_warning_code_and_no_other():
    page = (ROOT / "docs" / "warnings.md").read_text(encoding="utf-8")
    explained = re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE)
    assert sorted(explained) == sorted(typing.get_args(WarningCode))


def test_importing_the_package_and_asking_for_help_load_no_numerical_library():
    code = """
import contextlib, sys, gpusim.cli
with contextlib.suppress(SystemExit):
    gpusim.cli.main(["--help"])
print("loaded:", sorted({"numpy", "scipy", "numba"} & set(sys.modules)))
"""
    assert run_python(code).stdout.endswith("loaded: []\n")


@pytest.mark.long
def test_any_module_can_be_the_first_to_be_imported():
    """The package loads lazily, so a cycle of imports would fail only for some programs."""
    modules = [".".join(("gpusim", *path.with_suffix("").parts)) for path in TREES]
    names = [name.removesuffix(".__init__") for name in modules if "__main__" not in name]
    code = f"""
import importlib, sys
for name in {names}:
    for loaded in [each for each in sys.modules if each.partition(".")[0] == "gpusim"]:
        del sys.modules[loaded]
    importlib.import_module(name)
print("all imported")
"""
    assert "all imported" in run_python(code).stdout
