"""Checks of options, shared by every factory."""

import math
import operator
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from lsos_jax._core.numerics import nan_unless
from lsos_jax._core.trees import Scalar, is_traced

Schedule = Callable[[jax.Array], Any]


def real(
    name: str,
    value: Any,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    below: float = math.inf,
    at_most: float = math.inf,
) -> Scalar:
    """Check a real option. A traced value out of range becomes NaN, which `solve` reports."""
    if is_traced(value) and jnp.ndim(value) == 0:
        value = value * 1.0
        valid = (value > above) & (value >= at_least) & (value < below) & (value <= at_most)
        return value * nan_unless(valid, value)
    if is_traced(value) or np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one real number, got {value!r}.")
    if not (above < float(value) < below and at_least <= float(value) <= at_most):
        bounds = {"above": above, "at least": at_least, "below": below, "at most": at_most}
        wanted = "".join(f" and {word} {b:g}" for word, b in bounds.items() if math.isfinite(b))
        raise ValueError(f"{name} must be finite{wanted}, got {value}.")
    return float(value)


def integer(name: str, value: Any, *, at_least: int = 1) -> int:
    """Check an integer option that has to be known at compile time."""
    if is_traced(value):
        raise TypeError(
            f"{name} fixes a shape or a loop, so it cannot be traced: pass an int. With "
            "optax.inject_hyperparams, name it in static_args."
        )
    try:
        number = operator.index(
            int(value) if isinstance(value, float) and value % 1 == 0 else value
        )
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}.") from None
    if number < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {number}.")
    return number


def optional_integer(name: str, value: Any, *, at_least: int = 1) -> int | None:
    return None if value is None else integer(name, value, at_least=at_least)


def count(name: str, value: Any, *, at_least: int = 1) -> Any:
    """Check an integer option that may be traced. Counters are int32, so it saturates there."""
    if is_traced(value):
        return jnp.maximum(value, at_least).astype(jnp.int32)
    return np.int32(min(integer(name, value, at_least=at_least), np.iinfo(np.int32).max))


def optional_flag(name: str, value: Any) -> bool | None:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True, False or None, got {value!r}.")
    return None if value is None else bool(value)


def sequence(name: str, value: Any, **bounds: float) -> Scalar | Schedule:
    """Check an option that is a number or, like an optax schedule, a function of the step."""
    return value if callable(value) else real(name, value, **bounds)


def warn_once(message: str) -> None:
    """Python shows a warning once for each place, so this is one place for all callers."""
    warnings.warn(message, stacklevel=1)


def at_step(value: Scalar | Schedule, k: jax.Array, dtype: DTypeLike) -> jax.Array:
    return jnp.asarray(value(k) if callable(value) else value, dtype)
