"""Sums over an epoch, which ends at the mean of its second half to average out their noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import positive_or_one
from lsos_jax._core.trees import select
from lsos_jax._core.vectors import Vector, zero_of, zeros_like


class Sums(NamedTuple):
    shifts: Vector
    """Those of the later iterates from the snapshot."""
    lengths: jax.Array
    losses: jax.Array
    batches: jax.Array
    """Those that were not skipped."""

    @classmethod
    def empty(cls, x: Vector) -> "Sums":
        return cls(zeros_like(x), *(zero_of(x) for _ in range(3)))

    def with_batch(self, length: jax.Array, loss: jax.Array) -> "Sums":
        return Sums(self.shifts, self.lengths + length, self.losses + loss, self.batches + 1)

    def with_iterate(self, shift: Vector, position: jax.Array, steps: jax.Array) -> "Sums":
        later = position >= steps // 2
        return self._replace(shifts=self.shifts + select(later, shift, zeros_like(shift)))

    def mean(self, total: jax.Array) -> jax.Array:
        return total / positive_or_one(self.batches)

    def mean_shift(self, steps: jax.Array) -> Vector:
        return self.shifts / jnp.asarray(steps - steps // 2, self.batches.dtype)
