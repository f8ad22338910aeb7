"""Objects that remember what they were made from."""

import inspect
from typing import Any, Self


class RecordsArguments:
    """A checkpoint knows one by its arguments, which outlast the way that a release holds them."""

    _described_by: tuple[tuple, dict[str, Any]]

    def __new__(cls, *args: Any, **options: Any) -> Self:
        made = super().__new__(cls)
        vars(made)["_described_by"] = (args, options)
        return made


def is_default(value: Any, default: Any) -> bool:
    if isinstance(value, bool | int | float | str) and isinstance(
        default, bool | int | float | str
    ):
        return value == default and isinstance(value, bool) == isinstance(default, bool)
    return value is default or (default == () and isinstance(value, list | tuple) and not value)


def unusual_arguments(bound: inspect.BoundArguments) -> dict[str, Any]:
    """Defaults are left out, so that a later release may add an option."""
    parameters = bound.signature.parameters
    return {k: v for k, v in bound.arguments.items() if not is_default(v, parameters[k].default)}


def given_arguments(value: RecordsArguments) -> dict[str, Any]:
    args, options = value._described_by
    bound = inspect.signature(type(value).__init__).bind(None, *args, **options)
    return dict(list(unusual_arguments(bound).items())[1:])
