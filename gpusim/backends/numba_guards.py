"""These guards are set into a function that numba compiles, where numba may differ from Python.

Each raises an exception if it does differ for the values at hand. The compiled call then fails, and
the function itself is called at that point. numba compiles this file, so it is written plainly.
"""

import math
from typing import Any

import numpy as np

# Floats judge the size of an integer, so this leaves room for their rounding. It also leaves a
# counter, which has no guard, more steps than any run could take.
LARGEST = 2.0**62


def is_bound(flag: bool) -> None:
    if not flag:
        raise ArithmeticError


def is_not_zero(divisor: float) -> None:
    if divisor == 0:
        raise ArithmeticError


def fits(x: float) -> None:
    if not abs(x) < LARGEST:
        raise ArithmeticError


def sum_fits(a: int, b: int) -> None:
    if not abs(1.0 * a) + abs(1.0 * b) < LARGEST:
        raise ArithmeticError


def product_fits(a: int, b: int) -> None:
    if not abs(1.0 * a * b) < LARGEST:
        raise ArithmeticError


def power_fits(a: int, b: int) -> None:
    if b < 0 or not abs(1.0 * a) ** (1.0 * b) < LARGEST:
        raise ArithmeticError


def left_shift_fits(a: int, b: int) -> None:
    if not 0 <= b < 63 or not abs(1.0 * a) * 2.0 ** (1.0 * b) < LARGEST:
        raise ArithmeticError


def right_shift_fits(a: int, b: int) -> None:
    if not 0 <= b < 64:
        raise ArithmeticError


def is_in_domain(result: float, a: float, b: float) -> None:
    """Python raises, or turns to complex numbers, where C makes a new NaN or infinity."""
    if not math.isfinite(result):
        is_new_nan = math.isnan(result) and not (math.isnan(a) or math.isnan(b))
        if is_new_nan or (math.isfinite(a) and math.isfinite(b)):
            raise ArithmeticError


def is_not_nan(x: float) -> None:
    if math.isnan(x):
        raise ArithmeticError


def items_are_not_nan(items: Any) -> None:
    for x in items:
        if math.isnan(x):
            raise ArithmeticError


def elements_are_not_nan(array: np.ndarray) -> None:
    for x in array.flat:
        if math.isnan(x):
            raise ArithmeticError


def elements_fit(array: np.ndarray) -> None:
    for x in array.flat:
        if not abs(x) < LARGEST:
            raise ArithmeticError


def total_fits(items: Any) -> None:
    total = 0.0
    for x in np.asarray(items).flat:
        total += abs(1.0 * x)
    if not total < LARGEST:
        raise ArithmeticError


def running_product_fits(items: Any) -> None:
    product = 1.0
    for x in np.asarray(items).flat:
        product *= max(abs(1.0 * x), 1.0)
    if not product < LARGEST:
        raise ArithmeticError


def sums_fit(a: Any, b: Any) -> None:
    if not np.all(np.abs(a * 1.0) + np.abs(b * 1.0) < LARGEST):
        raise ArithmeticError


def products_fit(a: Any, b: Any) -> None:
    if not np.all(np.abs(a * 1.0 * b) < LARGEST):
        raise ArithmeticError


def powers_fit(a: Any, b: Any) -> None:
    if np.any(b < 0) or not np.all(np.abs(a * 1.0) ** (b * 1.0) < LARGEST):
        raise ArithmeticError


def index_is_inside(sequence: Any, index: int) -> None:
    if not -len(sequence) <= index < len(sequence):
        raise ArithmeticError


def index_is_inside_axis(array: np.ndarray, key: tuple, axis: int) -> None:
    if not -array.shape[axis] <= key[axis] < array.shape[axis]:
        raise ArithmeticError


def indices_are_inside(array: np.ndarray, indices: np.ndarray) -> None:
    for index in indices.flat:
        if not -len(array) <= index < len(array):
            raise ArithmeticError


def mask_matches(array: np.ndarray, mask: np.ndarray) -> None:
    for axis in range(mask.ndim):
        if mask.shape[axis] != array.shape[axis]:
            raise ArithmeticError


# The functions below take the place of numba's own.


def python_min(a: Any, b: Any) -> Any:
    """Python keeps the first unless the second beats it, which a NaN never does."""
    return b if b < a else a


def python_max(a: Any, b: Any) -> Any:
    return b if b > a else a


def copied(array: np.ndarray) -> np.ndarray:
    """NumPy copies an operand that overlaps the array which is updated, and numba does not."""
    return array.copy()
