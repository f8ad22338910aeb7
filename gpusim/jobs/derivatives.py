"""A job's derivatives go by the paths that its sweep would use, which its call's may not be."""

from collections.abc import Mapping
from typing import Any

from ..estimators.derivatives.settings import checked_requests


def derivatives_of(settings: Mapping[str, Any]) -> dict[Any, Any]:
    """Return the call's paths under the job's own."""
    requests = {}
    for key, paths in checked_requests(settings["derivatives"]).items():
        own = tuple(_in_call(path, settings.get("inputs")) for path in paths)
        requests[key] = own if own[1:] else own[0]
    return requests


def _in_call(path: str, inputs: Any) -> str:
    root, member, *rest = (*path.split("."), "")
    if root != "inputs" or not isinstance(inputs, list):
        return path
    # An input with a size is that many in the call's list.
    sizes = [each.get("size") if isinstance(each, dict) else None for each in inputs]
    if not (member.isdecimal() and int(member) < len(sizes)):
        raise ValueError(
            f"derivatives: {path!r} names no input; the choices are inputs.0 to "
            f"inputs.{len(sizes) - 1}"
        )
    place = sum(int(size or 1) for size in sizes[: int(member)])
    if size := sizes[int(member)]:
        if not (rest[0].isdecimal() and int(rest[0]) < size):
            raise ValueError(
                f"derivatives: inputs.{member} stands for {size} inputs; name one of them, as in "
                f"inputs.{member}.0.{rest[-2] if rest[1:] else 'loc'}"
            )
        place += int(rest.pop(0))
    return ".".join([root, str(place), *rest[:-1]])
