"""Armijo's test without slack, for gradient estimates and down to the precision's floor."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from lsos_jax._core.rounding import change
from lsos_jax._core.trees import PyTree, Scalar
from lsos_jax._core.vectors import inner

MAX_TRIALS = 60
"""As many halvings as take a step below the rounding of float64."""


class Place(Protocol):
    @property
    def x(self) -> PyTree: ...
    @property
    def grad(self) -> PyTree: ...
    @property
    def value(self) -> jax.Array: ...


class Segment(NamedTuple):
    """The straight way from one point to another. Slopes are per the whole of its length."""

    first_slope: jax.Array
    last_slope: jax.Array
    decrease: jax.Array
    """By how much the objective fell, or minus infinity if that is not finite."""

    @classmethod
    def between(cls, old: Place, new: Place, rise: Scalar, sensitivity: Scalar = 0.0) -> "Segment":
        """`rise` is that of a term which the gradients leave out, such as l1.

        `sensitivity` is passed on to `rounding`.
        """
        first, last = (inner(point.grad, new.x - old.x) + rise for point in (old, new))
        decrease = -change(old.value, new.value - old.value, (first + last) / 2, sensitivity)
        return cls(first, last, jnp.where(jnp.isfinite(new.value + last), decrease, -jnp.inf))
