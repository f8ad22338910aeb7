"""A short discrete Fourier transform is a product with its matrix, which NumPy supplies."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from ..frontend import tracer
from ..frontend.stand_ins import adapts
from ..frontend.tracer import FUNCTIONS, Array
from ..ir.graph import TraceError
from .complex_numbers import ComplexArray, is_complex, pairs

# The product takes n**2 steps. Beyond this length, a call of NumPy's fast transform is far quicker.
LONGEST_TRANSFORM = 512
_TRANSFORMS = (np.fft.fft, np.fft.ifft, np.fft.rfft, np.fft.irfft, np.fft.hfft, np.fft.ihfft)


def _transforms_like(function: Callable[..., np.ndarray]) -> Callable[..., Any]:
    def apply(a: Any, n: int | None = None, axis: int = -1, norm: str | None = None) -> Any:
        parts = [np.moveaxis(part, axis, -1) for part in pairs(a)[0][: 1 + is_complex(a)]]
        length = parts[0].shape[-1]
        if max(length, n or 0) > LONGEST_TRANSFORM:
            raise TraceError(f"a Fourier transform may have at most {LONGEST_TRANSFORM} points")
        matrices = [function(unit * np.eye(length), n, -1, norm) for unit in (1, 1j)[: len(parts)]]
        # A NaN among the points that a shorter `n` cuts off must not reach the result.
        used = np.flatnonzero(matrices[0].any(axis=1))[-1] + 1

        def transformed(component: Callable[[np.ndarray], np.ndarray]) -> Array:
            factors = zip(parts, matrices, strict=True)
            total: Any = sum(part[..., :used] @ component(m[:used]) for part, m in factors)
            return np.moveaxis(total, -1, axis)

        if np.isrealobj(matrices[0]):
            return transformed(np.real)
        return ComplexArray(transformed(np.real), transformed(np.imag))

    return apply


# The functions of scipy.fft are objects of a class that gives this as its module.
@adapts("uarray")
@adapts("scipy.fft")
def _stand_in_for_scipy(function: Any) -> Callable[..., Any] | None:
    """SciPy's transforms take the same first arguments as NumPy's."""
    numpys = getattr(np.fft, getattr(function, "__name__", ""), None)
    if numpys not in _TRANSFORMS or not function.__module__.startswith("scipy.fft."):
        return None

    def apply(x: Any, *args: Any, **options: Any) -> Any:
        if tracer.holds_tracer(x):
            return tracer.apply_function(numpys, (x, *args), options)
        return function(x, *args, **options)

    return apply


def _shifts_by(direction: int) -> Callable[..., Array]:
    def apply(x: Any, axes: Any = None) -> Array:
        array = tracer.as_tracer(x)
        axes = tuple(range(array.ndim)) if axes is None else normalize_axis_tuple(axes, array.ndim)
        return np.roll(array, [direction * (array.shape[axis] // 2) for axis in axes], axes)

    return apply


for _function in _TRANSFORMS:
    FUNCTIONS[_function] = ComplexArray.functions[_function] = _transforms_like(_function)
FUNCTIONS.update({np.fft.fftshift: _shifts_by(1), np.fft.ifftshift: _shifts_by(-1)})
