"""What the batches' deviations say about the anchor.

A deviation is a batch's gradient at the anchor, less that of `full_fn`. SVRG subtracts it from the
batch's gradient. That helps as far as the two are correlated, and only if its mean is zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import positive_or_one, ratio
from lsos_jax._core.vectors import Vector, inner, zero_of, zeros_like

_EPOCHS, _FEWEST_STEPS = 4, 100
"""The test for a bias looks back over this many epochs, or steps if those are more."""
_HARMLESS = 0.5
"""A bias is ignored up to this share of the noise in an epoch's mean, which leaves room for a last,
short batch that is dropped."""
_SURE, _DOUBTFUL = 5.0, 1.0
"""The standard errors at which a bias is declared, and at which that is withdrawn."""
_FADING = 0.9


class Share(NamedTuple):
    """The regression of the gradients on the deviations, over this epoch's earlier steps."""

    lost: jax.Array
    spread: jax.Array

    @property
    def best(self) -> jax.Array:
        """The multiple of a deviation that leaves the least noise: one is SVRG, and zero SGD."""
        return 1 - jnp.clip(ratio(self.lost, self.spread), 0, 1)

    def observed(self, since_anchor: Vector, deviation: Vector, square: jax.Array) -> "Share":
        return Share(
            _FADING * self.lost - inner(since_anchor, deviation), _FADING * self.spread + square
        )


class Bias(NamedTuple):
    """A sequential t-test: do the deviations keep pointing the way that the earlier ones did?"""

    drift: Vector
    """A fading sum of the deviations."""
    excess: jax.Array
    """Such a sum of their components along the drift before them, less what is harmless."""
    variance: jax.Array
    """That of `excess`."""
    found: jax.Array

    @classmethod
    def empty(cls, x: Vector) -> "Bias":
        return cls(zeros_like(x), zero_of(x), zero_of(x), jnp.asarray(False))

    def observed(
        self, deviation: Vector, square: jax.Array, steps: jax.Array, rounding: jax.Array
    ) -> "Bias":
        """`square` is the deviation's squared length. A bias below `rounding` is harmless."""
        fading = 1 - 1 / jnp.maximum(_EPOCHS * steps, _FEWEST_STEPS)
        along = inner(self.drift, deviation) / positive_or_one(
            jnp.sqrt(inner(self.drift, self.drift))
        )
        harmless = _HARMLESS * jnp.sqrt(square / steps) + rounding
        # Evidence against a bias is not hoarded, since one grows as the parameters come to fit it.
        excess = jnp.maximum(fading * self.excess + along - harmless, 0)
        variance = fading**2 * self.variance + along**2
        found = excess > jnp.where(self.found, _DOUBTFUL, _SURE) * jnp.sqrt(variance)
        return Bias(fading * self.drift + deviation, excess, variance, found)
