"""Keeping XLA's CPU compiler from fusing operations, which it does even across its own barrier."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")


def apart(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, traced once and fused with nothing around it.

    All its calls then have the same kernels, and XLA compiles equal kernels only once.
    """
    traced = jax.jit(function)
    if jax.default_backend() != "cpu":
        return traced
    return lambda *args: set_xla_metadata(traced(*args), inlineable="false")


def materialised(array: jax.Array) -> jax.Array:
    """`array`, computed once and written to memory."""
    return apart(lax.optimization_barrier)(array)
