"""A sweep: a searching step on each batch of an epoch, for `lsos_auto` and `optimizer` alike.

Each search starts from a ceiling. The sweep ends at the mean of its later iterates, which averages
out their noise. If that is no better than its start, it is undone and the ceiling is lowered.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import positive_or_one
from lsos_jax._core.trees import PyTree, select
from lsos_jax._core.vectors import zero_of, zeros_like
from lsos_jax.parts.protocols import Move

_CUT = 0.4
"""Below a half, so that an undone sweep is not repeated at a length that backtracking had tried."""


class Sums(NamedTuple):
    """Sums over the sweep so far."""

    shifts: PyTree
    """Those of the later iterates from the sweep's start."""
    lengths: jax.Array
    losses: jax.Array
    batches: jax.Array
    """Those that were not skipped."""

    @classmethod
    def empty(cls, x: PyTree) -> "Sums":
        return cls(zeros_like(x), *(zero_of(x) for _ in range(3)))

    def mean(self, total: jax.Array) -> jax.Array:
        return total / positive_or_one(self.batches)


class Sweep(NamedTuple):
    """The rules of a sweep."""

    steps: jax.Array | int
    growth: float
    """The ceiling's factor after a sweep that was kept."""
    highest: float
    """The ceiling's limit."""

    def add(self, sums: Sums, position: jax.Array, shift: PyTree) -> Sums:
        """Take in the iterate at `position`, which is the sweep's start plus `shift`."""
        later = position >= self.steps // 2
        return sums._replace(shifts=sums.shifts + select(later, shift, zeros_like(shift)))

    def searched(self, sums: Sums, move: Move, ceiling: jax.Array) -> Sums:
        """Take in a batch's search."""
        length = jnp.where(move.accepted, move.step_size, ceiling)
        return sums._replace(lengths=sums.lengths + length, batches=sums.batches + 1)

    def shift(self, sums: Sums) -> PyTree:
        """The way from the sweep's start to its end."""
        return sums.shifts / jnp.asarray(self.steps - self.steps // 2, sums.batches.dtype)

    def next_ceiling(self, sums: Sums, ceiling: jax.Array, kept: jax.Array) -> jax.Array:
        higher = jnp.minimum(self.growth * ceiling, self.highest)
        return jnp.where(kept, higher, _CUT * sums.mean(sums.lengths))
