"""Armijo's test without slack, for gradient estimates and down to the precision's floor."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import dots
from lsos_jax._core.rounding import rounding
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
    def between(
        cls, old: Place, new: Place, rise: Scalar, noise: Scalar | None = None
    ) -> "Segment":
        """`rise` is that of a term which the gradients leave out, such as l1.

        The decrease is the difference of the values, unless that is within their rounding `noise`.
        Then it is the trapezoid rule on the slopes, which is all but exact for so short a step.
        """
        step, grads = new.x - old.x, (old.grad, new.grad)
        if isinstance(step, jax.Array):
            slopes = dots(*((grad, step) for grad in grads))
        else:
            slopes = tuple(inner(grad, step) for grad in grads)
        first, last = (slope + rise for slope in slopes)
        noise, fall = rounding(old.value) if noise is None else noise, old.value - new.value
        decrease = jnp.where(jnp.abs(fall) <= noise, -(first + last) / 2, fall)
        return cls(first, last, jnp.where(jnp.isfinite(new.value + last), decrease, -jnp.inf))
