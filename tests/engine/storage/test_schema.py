"""Python's names may change, and stored names may not."""

import dataclasses
import inspect

import pytest

from gpusim.engine.storage.schema import FORMAT_VERSION, STORED_TYPES, stored_type_of

from .sample_calls import SAMPLES, stored_names


@pytest.mark.parametrize("stored", STORED_TYPES.values(), ids=STORED_TYPES)
def test_the_table_lists_all_that_a_class_holds(stored):
    kind = stored.python_class()
    assert stored_type_of(kind) is stored
    if hasattr(kind, "from_stored"):
        held = inspect.signature(kind.from_stored).parameters
    elif dataclasses.is_dataclass(kind):
        # A way to extend a run in memory cannot be stored.
        held = [field.name for field in dataclasses.fields(kind) if field.name != "_extend"]
    else:
        held = kind._fields
    assert sorted(stored.attributes.values()) == sorted(held)


def test_the_stored_names_are_those_of_this_format_version():
    pinned = (SAMPLES / f"version-{FORMAT_VERSION}" / "names.txt").read_text().splitlines()
    assert not set(pinned) - set(stored_names()), "that takes a new version, and a migration"
