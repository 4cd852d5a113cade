"""What rounding is, for everything that compares two values of an objective."""

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import epsilon
from lsos_jax._core.trees import Scalar

_UNITS = 64
"""The error of a long sum, in units of its last place."""


@jax.jit
def rounding(value: jax.Array, sensitivity: Scalar = 0.0) -> jax.Array:
    """The largest difference from `value` that rounding alone may cause.

    `sensitivity` is x'Dx, with D the Hessian's diagonal. In a close fit each residual is a
    difference of terms that are as large as its root, and carries their rounding error.
    """
    size, unit = jnp.abs(value), epsilon(value)
    return _UNITS * unit * (size + jnp.sqrt(size) * jnp.sqrt(sensitivity) + unit * sensitivity)


def change(
    value: jax.Array, difference: jax.Array, trapezoid: jax.Array, sensitivity: Scalar = 0.0
) -> jax.Array:
    """How much a function changed from `value`.

    That is the `difference` of its values, unless rounding may have swamped it. Then it is the
    `trapezoid` rule on its slopes at both ends, which is all but exact for so short a step.
    """
    return jnp.where(jnp.abs(difference) <= rounding(value, sensitivity), trapezoid, difference)
