"""What the batches' deviations say about the snapshot.

A deviation is a batch's gradient at the snapshot, less that of `full_fn`. SVRG subtracts it from
the batch's gradient. That helps as far as the two are correlated, and only if its mean is zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import finite_or, ratio
from lsos_jax._core.trees import select
from lsos_jax._core.vectors import Vector, all_finite, inner, zero_of, zeros_like
from lsos_jax.parts.pairs import unit

_EPOCHS, _FEWEST_STEPS = 4, 100
"""The test for a bias looks back over this many epochs, or steps if those are more."""
_HARMLESS = 0.2
"""A bias is ignored up to this fraction of the variance of an epoch's mean. That leaves room for a
last, short batch that is always dropped."""
_SURE, _DOUBTFUL = 5.0, 1.0
"""The standard errors at which a bias is declared, and at which that is withdrawn."""
_FADING = 0.9
"""The weight of the past in the regression."""


class Regression(NamedTuple):
    """The regression of the gradients on the deviations, over this epoch's earlier steps."""

    lost: jax.Array
    spread: jax.Array

    @property
    def best(self) -> jax.Array:
        """The multiple of a deviation that leaves the least noise: one is SVRG, and zero SGD."""
        return 1 - jnp.clip(ratio(self.lost, self.spread), 0, 1)

    def observed(
        self, since_snapshot: Vector, deviation: Vector, square: jax.Array
    ) -> "Regression":
        lost = _FADING * self.lost - inner(since_snapshot, deviation)
        new = Regression(lost, _FADING * self.spread + square)
        return select(all_finite(new), new, self)


class Bias(NamedTuple):
    """A sequential t-test: do the deviations point the way that those of the last epoch did?

    Batches that are drawn afresh leave a sum of deviations too, but a new one in each epoch.
    """

    total: Vector
    """The sum of this epoch's deviations."""
    squares: jax.Array
    """That of their squared lengths."""
    probe: Vector
    """The direction of the last epoch's sum."""
    evidence: jax.Array
    """A fading sum of the deviations along the probe."""
    variance: jax.Array
    """That of the evidence."""
    found: jax.Array

    @classmethod
    def empty(cls, x: Vector) -> "Bias":
        zeros, zero = zeros_like(x), zero_of(x)
        return cls(zeros, zero, zeros, zero, zero, jnp.asarray(False))

    def observed(self, deviation: Vector, square: jax.Array, steps: jax.Array) -> "Bias":
        """`square` is the deviation's squared length."""
        fading = 1 - 1 / jnp.maximum(_EPOCHS * steps, _FEWEST_STEPS)
        along = inner(self.probe, deviation)
        return self._replace(
            total=self.total + deviation,
            squares=finite_or(self.squares + square, self.squares),
            evidence=fading * self.evidence + along,
            variance=finite_or(fading**2 * self.variance + along**2, self.variance),
        )

    def judged(self, whiten: Callable[[Vector], Vector], rounding: jax.Array) -> "Bias":
        """End the epoch. A sum whose squared length is below `rounding` is no bias.

        Without `whiten`, the few directions with the most noise would drown all others.
        """
        matters = inner(self.total, self.total) > _HARMLESS * self.squares + rounding
        least = jnp.where(self.found, _DOUBTFUL, _SURE) * jnp.sqrt(self.variance)
        return self._replace(
            total=zeros_like(self.total),
            squares=jnp.zeros_like(self.squares),
            probe=unit(whiten(self.total))[0],
            found=(self.evidence > least) & (matters | self.found),
        )
