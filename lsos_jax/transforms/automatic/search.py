"""The length of a step, from the curvature of its batch's loss along it.

The batch's own slope is mostly noise, so a step is measured against the slope of the estimate. All
that the batch contributes is its Bregman divergence: how far its loss lies above its tangent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.calculus import value_and_slope
from lsos_jax._core.control import branch, repeat
from lsos_jax._core.numerics import finite_or, positive_or_one
from lsos_jax._core.rounding import rounding
from lsos_jax.objectives.sample import Line
from lsos_jax.parts.monotone import MAX_TRIALS

_MOST_DIVERGENCE = 0.9
"""It may use up this fraction of what the slope promises: Armijo's test with a tenth."""
_LEAST, _MOST = 0.01, 10.0
"""One batch's curvature counts as between these multiples of the batches' running mean."""


class Trial(NamedTuple):
    length: jax.Array
    """Zero if no step was found."""
    divergence: jax.Array


class Ray(NamedTuple):
    """A batch's loss along a direction."""

    line: Line
    value: jax.Array
    own_slope: jax.Array
    slope: jax.Array
    """That of the estimate."""

    def divergence(self, t: jax.Array) -> jax.Array:
        """From one value of the loss, or where rounding swamps that, from a slope."""

        def by_slopes() -> jax.Array:
            return t * (value_and_slope(self.line, t)[1] - self.own_slope) / 2

        divergence = self.line(t) - self.value - t * self.own_slope
        return branch(jnp.abs(divergence) <= rounding(self.value), by_slopes, divergence)

    def search(self, first: jax.Array) -> Trial:
        """The longest of first, first / 2, ... that passes."""

        def halve(last: Trial) -> tuple[Trial, jax.Array]:
            t = last.length / 2
            divergence = self.divergence(t)
            fails = ~(jnp.isfinite(divergence) & (divergence <= -_MOST_DIVERGENCE * t * self.slope))
            again = fails & (t > first * 0.5**MAX_TRIALS)
            return Trial(jnp.where(fails & ~again, 0, t), finite_or(divergence, 0)), again

        wanted = (self.slope < 0) & (first > 0) & jnp.isfinite(2 * first * self.slope)
        return repeat(halve, Trial(jnp.where(wanted, 2 * first, 0), 0 * self.value), wanted)

    def revised(
        self, scale: jax.Array, first: jax.Array, found: Trial, weight: jax.Array, moves: jax.Array
    ) -> jax.Array:
        """1 / scale is a mean curvature, in units of the slope. Take in this batch's.

        Unless the first trial `moves` x, its divergence may be rounding, and cannot lower that.
        """
        t = positive_or_one(found.length)
        times = scale / t * 2 * jnp.abs(found.divergence) / positive_or_one(-self.slope * t)
        times = jnp.where(found.length < first, jnp.maximum(times, first / t), times)
        times = jnp.where(found.length > 0, jnp.clip(times, _LEAST, _MOST), _MOST)
        new = scale / (1 + weight * (jnp.where(moves, times, jnp.minimum(times, 1)) - 1))
        return jnp.where(self.slope < 0, finite_or(new, scale), scale)
