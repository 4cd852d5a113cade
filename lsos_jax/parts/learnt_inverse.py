"""An inverse Hessian H that is learnt along the way, and needs no tuning.

It has three layers: a diagonal, L-BFGS pairs from batches, and L-BFGS pairs from whole epochs. The
last are exact, so they have a memory of their own, from which noisy ones cannot push them out.
`base` is the diagonal's inverse. Entries in which it is zero never move.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import dot, norm, positive_or_one, ratio
from lsos_jax.objectives.problem import LinearMap
from lsos_jax.parts.pairs import Pairs, damp, unit
from lsos_jax.parts.protocols import no_rows
from lsos_jax.parts.quasi_newton import PairWindow

_MEMORY = 10
_ASSUMED = 2.0
"""Damping aims at this multiple of the diagonal's curvature, and so keeps at least half of that. A
batch sees few directions, and a network's flat ones do not stay flat for long."""
_BATCHES_A_PAIR = 3
"""Enough to average out some of the iterates' noise, and few enough to follow a changing loss."""
_SIZE_MEMORY = 100
"""The steps over which the gradients' sizes are averaged."""
_EVENNESS = 0.3
"""The share of their mean that all squared gradients get, since a nonconvex loss can have much
curvature where it has no gradient yet."""


class LearntInverse(NamedTuple):
    sizes: jax.Array
    """The root mean square of the batches' gradients."""
    sampled: PairWindow
    """Its scale multiplies `base`, and is zero until it is known."""
    exact: Pairs

    @classmethod
    def empty(cls, x: jax.Array) -> "LearntInverse":
        return cls(jnp.zeros_like(x), PairWindow.empty(_MEMORY, x), Pairs.empty(_MEMORY, x)).scaled(
            0
        )

    @property
    def base(self) -> jax.Array:
        """For want of a better diagonal, Adam's."""
        squares = len(self.sizes) * unit(self.sizes)[0] ** 2
        return 1 / jnp.sqrt(squares + _EVENNESS)

    def sized(
        self, k: jax.Array, grad: jax.Array, counts: jax.Array | bool = True
    ) -> "LearntInverse":
        """Take in the gradient of batch k."""
        weight = counts / jnp.minimum(k + 1, _SIZE_MEMORY).astype(grad.dtype)
        sizes = jnp.hypot(jnp.sqrt(1 - weight) * self.sizes, jnp.sqrt(weight) * grad)
        return self._replace(sizes=sizes)

    def scaled(self, scale: jax.Array | float) -> "LearntInverse":
        pairs = self.sampled.pairs
        pairs = pairs._replace(scale=jnp.asarray(scale, pairs.scale.dtype))
        return self._replace(sampled=self.sampled._replace(pairs=pairs))

    def calibrated(self, value: jax.Array, grad: jax.Array, base: jax.Array) -> "LearntInverse":
        """With Polyak's scale if it has none yet: that of the step which would use up the loss."""
        (direction, length), scale = unit(grad), self.sampled.pairs.scale
        reach = jnp.where(value != 0, jnp.abs(value) / length, 1)
        first = ratio(reach / length, dot(direction, base * direction))
        return self.scaled(jnp.where(scale > 0, scale, first))

    def apply(self, v: jax.Array, base: jax.Array) -> jax.Array:
        """H v."""
        return self.exact.apply(v, lambda v: self.sampled.pairs.apply(v, lambda v: base * v))

    def after_batch(
        self,
        k: jax.Array,
        steps_per_epoch: int | jax.Array,
        x: jax.Array,
        base: jax.Array,
        hessian_at: Callable[[jax.Array], LinearMap],
    ) -> "LearntInverse":
        """Take in x_k. Call it after `apply`, so that H is independent of the batch's gradient."""
        root = jnp.sqrt(base)

        def store(pairs: Pairs, s: jax.Array, y: jax.Array) -> Pairs:
            own_s = ratio(s, root)  # in the units that make the diagonal one
            own_y = damp(own_s, root * y, ratio(_ASSUMED, pairs.scale))
            # Noise in y lowers s'y / y'y and raises s's / s'y. This is their geometric mean.
            found = norm(own_s) / positive_or_one(norm(own_y))
            return pairs.store(s, ratio(own_y, root), jnp.sqrt(pairs.scale) * jnp.sqrt(found))

        interval = jnp.clip(steps_per_epoch // 4, 1, _BATCHES_A_PAIR)  # short epochs need them all
        _, sampled = self.sampled.observe(
            k, x, interval, lambda w: (no_rows(), hessian_at(w)), store, no_rows()
        )
        return self._replace(sampled=sampled)

    def after_epoch(self, step: jax.Array, change: jax.Array) -> "LearntInverse":
        """Take in the `change` of the full gradient over a step."""
        s, length = unit(step)
        return self._replace(exact=self.exact.store(s, change / length, self.exact.scale))
