"""Keeping XLA's CPU compiler from moving operations, and from fusing them across its barrier."""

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


def loop(unfinished: Callable[[T], jax.Array], body: Callable[[T], T], first: T) -> T:
    """`lax.while_loop`, out of which XLA moves no work.

    Whatever it moves needs kernels of its own, and each move copies the loop with all inside it.
    Out of a loop that may never run, the work would also be done for nothing.
    """
    end = lax.while_loop(unfinished, body, first)
    return set_xla_metadata(end, _xla_disable_loop_instr_hoisting="true")
