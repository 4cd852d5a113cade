"""What the earlier links of a chain did to the gradient.

An optimiser that evaluates `value_fn` itself would undo their work. So the updates u are read as
clipping by the global norm, with a factor f, and weight decay, with a rate d for each leaf:

    u = f (g + d x)  if the decay comes first,    u = f g + d x  if it comes last.

The part of g across x gives f. A scalar leaf has no such part, so then f is the factor that changes
the last rates least. That is Kaczmarz's method, whose rates tend to the true ones. The order is the
one under which the rates stay constant. Any rest of u is passed on as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.control import branch
from lsos_jax._core.numerics import epsilon, finite_or, positive_or_one, ratio
from lsos_jax._core.vectors import Vector, inner, norm, total, zero_of
from lsos_jax.parts.pairs import unit

_FADING = 0.5
"""The weight of earlier steps in the drift. Under the right order it falls to rounding error."""
_ROUNDING = 8
"""A difference of up to this many eps |g| is rounding error."""


class Decays(NamedTuple):
    """The last reading of the weight decay. Row 0 assumes that it comes first, and row 1 last."""

    rates: jax.Array
    drift: jax.Array
    """A fading sum of the changes of the rates, each times the norm of its leaf."""

    @classmethod
    def empty(cls, x: Vector) -> "Decays":
        dtype = zero_of(x).dtype
        return cls(jnp.zeros((2, len(x.leaves)), dtype), jnp.zeros(2, dtype))

    @property
    def come_first(self) -> jax.Array:
        return self.drift[0] <= self.drift[1]

    def observed(self, updates: Vector, grad: Vector, x: Vector) -> tuple["Decays", jax.Array]:
        """The new reading, and the clipping factor under the likelier order."""

        def by_leaf(vector: Vector) -> jax.Array:
            return jnp.stack(x.map(inner, vector).leaves)

        (slope, size), (heading, length) = unit(grad), unit(updates)
        squares, on_slope, on_heading = by_leaf(x), by_leaf(slope), by_leaf(heading)
        cosine, noise = inner(heading, slope), epsilon(size) ** 0.5

        # The least-squares factors, if the rates are still the same.
        unclipped = size * cosine + jnp.sum(self.rates[0] * on_heading)
        first = length / jnp.maximum(unclipped, length)
        last = jnp.maximum(length * cosine - jnp.sum(self.rates[1] * on_slope), 0) / size

        across = slope - Vector(tuple(ratio(on_slope, squares))) * x
        seen = ratio(length / size * inner(heading, across), square := inner(across, across))
        factors = jnp.where(square > noise, jnp.where(seen > 0, seen, 1), jnp.stack([first, last]))
        factors = jnp.where(factors < 1 - noise, factors, 1)

        u, g = length * on_heading, size * on_slope
        rates = jnp.stack([ratio(u / factors[0] - g, squares), ratio(u - factors[1] * g, squares)])
        change = jnp.sum(jnp.abs(rates - self.rates) * jnp.sqrt(squares)[None], axis=1)
        # Rates that explain the updates without any clipping are the true ones, in either order.
        certain = (factors[0] == 1) & (change[0] <= noise * size)
        rates = jnp.maximum(jnp.where(certain, rates[:1], rates), 0)
        handicap = jnp.stack([0 * size, _ROUNDING * epsilon(size) * size])  # a tie goes to row 0
        drift = jnp.where(certain, 0, finite_or(_FADING * self.drift + change + handicap, 0))
        new = Decays(rates, jnp.where(factors > 0, drift, drift.max()))  # no clipping has f = 0
        return new, jnp.where(new.come_first, factors[0], factors[1])


class Upstream(NamedTuple):
    added: Vector
    """The decay's term d x, and any rest."""
    decay: Vector
    """One number for each leaf."""
    limit: jax.Array
    """The norm to which they clipped, or infinity."""
    reading: Decays

    @classmethod
    def of(
        cls,
        updates: Vector,
        grad: Vector,
        x: Vector,
        live: Vector,
        last: Decays,
        altered: jax.Array,
    ) -> "Upstream":
        """Unless the updates were `altered`, there is nothing to read, and that costs nothing."""
        zero, grad = zero_of(x), grad.where(live)

        def added(reading: Decays, factor: jax.Array) -> Vector:
            first = reading.come_first
            return updates / jnp.where(first, factor, 1) - grad * jnp.where(first, 1, factor)

        def read() -> tuple[Decays, jax.Array, jax.Array, Vector, jax.Array]:
            (reading, factor), size = last.observed(updates, grad, x.where(live)), norm(grad)
            real = norm(added(reading, factor)) > _ROUNDING * epsilon(zero) * size
            rates = jnp.where(reading.come_first, reading.rates[0], reading.rates[1])
            decay = Vector(tuple(jnp.where(real, rates, 0)))
            limit = jnp.where(reading.come_first, norm(updates), factor * size)
            return reading, factor, real, decay, jnp.where(factor < 1, limit, jnp.inf)

        nothing = last, zero + 1, jnp.asarray(False), x.map(lambda _: zero), zero + jnp.inf
        reading, factor, real, decay, limit = branch(altered, read, nothing)
        return cls(added(reading, factor).where(real), decay, limit, reading)

    def applied_to(self, grad: Vector) -> Vector:
        """The updates that they would have made of another gradient."""
        inside = grad + self.added.where(self.reading.come_first)

        def factor() -> jax.Array:
            return jnp.minimum(self.limit / positive_or_one(norm(inside)), 1)

        clipped = inside * branch(self.limit < jnp.inf, factor, jnp.ones_like(self.limit))
        return clipped + self.added.where(~self.reading.come_first)

    def penalty(self, x: Vector) -> jax.Array:
        """The term of the objective that weight decay stands for."""
        decays = total(self.decay.leaves) > 0
        return branch(decays, lambda: inner(self.decay * x, x) / 2, zero_of(x))
