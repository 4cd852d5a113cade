"""What the earlier links of a chain did to the gradient.

An optimiser that evaluates `value_fn` itself would undo their work. So the updates are read as
`factor * grad + decay * params`, with one factor and a decay for each leaf. That is exact for
clipping by the global norm and for weight decay, masked or not. Any rest is passed on as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.control import branch
from lsos_jax._core.numerics import epsilon, positive_or_one, ratio
from lsos_jax._core.vectors import Vector, inner, norm, total, zero_of
from lsos_jax.parts.pairs import unit


class Upstream(NamedTuple):
    added: Vector
    """The updates without their multiple of the gradient."""
    decay: Vector
    """One number for each leaf."""
    limit: jax.Array
    """The norm to which the gradient was clipped, or infinity."""

    @classmethod
    def of(cls, updates: Vector, grad: Vector, x: Vector, altered: jax.Array) -> "Upstream":
        """Unless the updates were `altered`, there is nothing to read, and that costs nothing."""
        zero = zero_of(x)

        def multiples(vector: Vector) -> Vector:
            """Leaf by leaf, the multiple of x that is nearest to `vector`."""
            return x.map(lambda a, b: ratio(inner(a, b), inner(a, a)), vector)

        def read() -> tuple[jax.Array, jax.Array, Vector, jax.Array]:
            (slope, size), added = unit(grad), updates - grad
            across, noise = slope - multiples(slope) * x, epsilon(zero) ** 0.5
            cut = -inner(added / size, across) / positive_or_one(inner(across, across))
            clipped = (cut > noise) & (cut < 1) & (inner(across, across) > noise)
            cut = jnp.where(clipped, cut, 0)
            added += cut * grad
            real = norm(added) > 8 * epsilon(zero) * size  # or else it is rounding
            decay = multiples(added).map(jnp.maximum, 0).where(real)
            return cut, real, decay, jnp.where(clipped, (1 - cut) * size, jnp.inf)

        nothing = zero, jnp.asarray(False), x.map(lambda _: zero), zero + jnp.inf
        cut, real, decay, limit = branch(altered, read, nothing)
        return cls((updates - grad + cut * grad).where(real), decay, limit)

    def applied_to(self, grad: Vector) -> Vector:
        """The updates that they would have made of another gradient."""

        def factor() -> jax.Array:
            return jnp.minimum(self.limit / positive_or_one(norm(grad)), 1)

        return grad * branch(self.limit < jnp.inf, factor, jnp.ones_like(self.limit)) + self.added

    def penalty(self, x: Vector) -> jax.Array:
        """The term of the objective that weight decay stands for."""
        decays = total(self.decay.leaves) > 0
        return branch(decays, lambda: inner(self.decay * x, x) / 2, zero_of(x))
