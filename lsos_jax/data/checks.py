"""Turning a user's values into arrays, and naming the row in which one is unusable."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from lsos_jax._core.trees import is_traced

_ADVICE = "counted from 0. Drop the row or fill in the value."
WRAPS = (
    "has integers beyond 32 bits, which JAX wraps round without jax_enable_x64. Turn that on, or "
    "convert them to floats."
)
_ALIGNMENT = 64
"""A CPU uses memory that is so aligned as it is, and so needs no second copy."""


def as_numbers(name: str, values: Any) -> Any:
    """`values` as a real array, of a dtype that JAX can hold in its current configuration."""
    if not isinstance(values, jax.Array):
        try:
            values = jnp.asarray(values) if is_traced(values) else np.asanyarray(values)
        except (TypeError, ValueError) as error:
            _refuse_array(name, error)
    if isinstance(values, np.ndarray):
        values = in_native_order(_plain(name, values))
        values = values.astype(float) if would_wrap(values) else values
    if values.dtype.kind in "cUSMm":
        raise ValueError(f"{name} must be real numbers, got dtype {values.dtype}.")
    with np.errstate(over="ignore"):  # an overflow is reported as the infinity it leaves
        return values.astype(jax.dtypes.canonicalize_dtype(values.dtype), copy=False)


def in_native_order(values: Any) -> Any:
    """JAX takes no NumPy array in the other byte order, as FITS and netCDF files give them."""
    swapped = isinstance(values, np.ndarray) and not values.dtype.isnative
    return values.astype(values.dtype.newbyteorder("=")) if swapped else values


def would_wrap(array: np.ndarray) -> bool:
    """Whether `array` has integers that JAX cannot hold, as it is without 64-bit types."""
    if array.dtype.kind not in "iu" or array.dtype.itemsize < 8 or not array.size:
        return False
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
    return limits.bits < 64 and bool(array.min() < limits.min or array.max() > limits.max)


def as_floats(array: Any) -> Any:
    exact = array.dtype in (np.float32, np.float64)
    return array if exact else array.astype(jnp.result_type(float))


def own_copy(array: np.ndarray) -> np.ndarray:
    """For `device_put`, with no memory in common with an array that the user may change later."""
    memory = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    copy = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def require_present(subject: str, array: np.ndarray) -> None:
    """Name the first row with None, NaN, NaT, pandas' NA or a masked entry."""
    values = np.atleast_1d(np.asarray(array))
    missing = (
        np.vectorize(_is_missing, [bool])(values) if values.dtype == object else values != values
    )
    if (row := first_row(lambda flag: flag, missing | np.ma.getmask(array))) is not None:
        raise ValueError(f"{subject} is missing (NaN, None, NA or masked) in row {row}, {_ADVICE}")


def require_finite(name: str, array: Any, allow_infinity: bool = False, start: int = 0) -> None:
    """Name the first row, from `start`, with a NaN or an infinity, unless the array is traced."""
    if (row := first_row(lambda values: is_unusable(values, allow_infinity), array)) is not None:
        refuse_row(name, start + row, array.dtype)


def is_unusable(values: Any, allow_infinity: bool) -> Any:
    library = values.__array_namespace__()
    return library.isnan(values) if allow_infinity else ~library.isfinite(values)


def refuse_row(name: str, row: int, dtype: np.dtype) -> NoReturn:
    raise ValueError(f"{name}: NaN or infinity (as {dtype}) in row {row}, {_ADVICE}")


def first_row(test: Callable[[Any], Any], array: Any) -> int | None:
    """The first row with an entry that passes `test`. None for a traced array."""
    if is_traced(array):
        return None
    if isinstance(array, jax.Array) and len(array.sharding.device_set) == 1:
        array = np.asarray(array)  # spares a compilation; sharded arrays are tested where they lie
    with jax.ensure_compile_time_eval():
        found = test(array)
        return int(found.any(axis=tuple(range(1, found.ndim))).argmax()) if found.any() else None


def _plain(name: str, values: np.ndarray) -> np.ndarray:
    """Without a mask, and without the objects of a frame whose columns have several types."""
    if np.ma.is_masked(values):
        require_present(f"{name}: a value", values)
    if values.dtype != object:
        return np.asarray(values)
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        require_present(f"{name}: a value", values)
        _refuse_array(name, error)


def _refuse_array(name: str, cause: Exception) -> NoReturn:
    raise ValueError(
        f"{name} must be a rectangular array of numbers with none missing: {cause}"
    ) from None


def _is_missing(value: Any) -> bool:
    """NaN and NaT differ from themselves, and NA does not know whether it does."""
    differs = value != value
    if isinstance(differs, bool | np.bool_):
        return value is None or bool(differs)
    return differs is value
