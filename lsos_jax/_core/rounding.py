"""What rounding is, for everything that compares two values of an objective."""

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import epsilon

_UNITS = 64
"""The error of a long sum, in units of its last place."""


def rounding_of_x(sensitivity: jax.Array) -> jax.Array:
    """What is left of `rounding` at an exact fit."""
    return _UNITS * epsilon(sensitivity) ** 2 * sensitivity


@jax.jit
def rounding(value: jax.Array, sensitivity: jax.Array | None = None) -> jax.Array:
    """The largest difference from `value` that rounding alone may cause.

    `sensitivity` is x'Dx, with D the Hessian's diagonal. In a close fit each residual is a
    difference of terms that are as large as its root, and carries their rounding error.
    """
    size, unit = jnp.abs(value), epsilon(value)
    if sensitivity is None:
        return _UNITS * unit * size
    return _UNITS * unit * (size + jnp.sqrt(size) * jnp.sqrt(sensitivity) + unit * sensitivity)
