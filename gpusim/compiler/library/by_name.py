"""Functions are matched by name here, for the parts of SciPy that gpusim must not import."""

import functools
import inspect
import types
from collections.abc import Callable
from typing import Any

from ..frontend.stand_ins import Adapter
from ..frontend.tracer import holds_tracer
from ..ir.graph import TraceError


def traced_forms(**forms: Callable[..., Any]) -> Adapter:
    """Return an adapter, whose stand-ins call these forms whenever an argument is traced."""

    def adapter(real: Any) -> Callable[..., Any] | None:
        if not isinstance(real, types.FunctionType) or real.__name__ not in forms:
            return None
        form = forms[real.__name__]

        @functools.wraps(real)
        def stand_in(*args: Any, **options: Any) -> Any:
            if not holds_tracer((args, tuple(options.values()))):
                return real(*args, **options)
            try:
                inspect.signature(form).bind(*args, **options)
            except TypeError as error:
                raise TraceError(
                    f"{real.__name__} is not supported with these arguments"
                ) from error
            return form(*args, **options)

        return stand_in

    return adapter
