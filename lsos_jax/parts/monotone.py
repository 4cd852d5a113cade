"""Armijo's test without slack, for gradient estimates and down to the precision's floor."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from lsos_jax._core.calculus import value_and_slope
from lsos_jax._core.rounding import change
from lsos_jax._core.trees import PyTree, Scalar
from lsos_jax._core.vectors import inner
from lsos_jax.objectives.problem import Line
from lsos_jax.parts.protocols import Move
from lsos_jax.parts.steps import backtrack

MAX_TRIALS = 60
"""As many halvings as take a step below the rounding of float64."""


class Place(Protocol):
    @property
    def x(self) -> PyTree: ...
    @property
    def grad(self) -> PyTree: ...
    @property
    def value(self) -> jax.Array: ...


class Leg(NamedTuple):
    """The straight way from one point to another. Slopes are per the whole of its length."""

    first_slope: jax.Array
    last_slope: jax.Array
    gain: jax.Array
    """By how much the objective fell, or zero if that is not finite."""

    @classmethod
    def between(cls, old: Place, new: Place, rise: Scalar, sensitivity: Scalar = 0.0) -> "Leg":
        """`rise` is that of a term which the gradients leave out, such as l1.

        `sensitivity` is passed on to `rounding`.
        """
        first, last = (inner(point.grad, new.x - old.x) + rise for point in (old, new))
        gain = -change(old.value, new.value - old.value, (first + last) / 2, sensitivity)
        return cls(first, last, jnp.where(jnp.isfinite(new.value + last), gain, 0))


def corrected_search(
    line: Line, slope: jax.Array, first: jax.Array, decrease: float, by_slopes: bool = False
) -> Move:
    """Backtrack on `line` plus the linear term that makes its slope at zero equal `slope`.

    A variance-reduced estimate g is not the gradient of the batch function f. The function
    f(x + t d) + t (g - grad f(x))'d has the batch's curvature and the estimate's slope g'd.
    `by_slopes` always takes the trapezoid rule, which spares evaluating a convex line's values.
    """
    value, own_slope = value_and_slope(line, jnp.zeros_like(first))

    def corrected(t: jax.Array) -> jax.Array:
        end, end_slope = value_and_slope(line, t)
        trapezoid = t * (slope + (end_slope - own_slope) / 2)
        if by_slopes:
            return trapezoid
        return change(value, end - value + t * (slope - own_slope), trapezoid)

    return backtrack(corrected, lambda t: decrease * t * slope, first, 0.5, MAX_TRIALS, slope < 0)
