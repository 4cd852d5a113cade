"""A sweep: a searching step on each batch of an epoch, for `lsos_auto` and `optimizer` alike.

Each search starts from a ceiling. The sweep ends at the mean of its later iterates, which averages
out their noise. If that is no better than its start, it is undone and the ceiling is lowered.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import positive_or_one
from lsos_jax.objectives.problem import Line
from lsos_jax.parts.monotone import corrected_search
from lsos_jax.parts.protocols import Move

_CUT = 0.4
"""Below a half, so that an undone sweep is not repeated at a length that backtracking had tried."""


class Sums(NamedTuple):
    """Sums over the sweep so far."""

    shifts: jax.Array
    """Those of the later iterates from the sweep's start."""
    lengths: jax.Array
    losses: jax.Array
    batches: jax.Array
    """Those that were not skipped."""

    @classmethod
    def empty(cls, x: jax.Array) -> "Sums":
        return cls(jnp.zeros_like(x), *(jnp.zeros((), x.dtype) for _ in range(3)))

    def mean(self, total: jax.Array) -> jax.Array:
        return total / positive_or_one(self.batches)


class Sweep(NamedTuple):
    """The rules of a sweep."""

    steps: jax.Array | int
    decrease: float
    """Armijo's constant."""
    growth: float
    """The ceiling's factor after a sweep that was kept."""
    highest: float
    """The ceiling's limit."""
    by_slopes: bool = False
    """As in `corrected_search`."""

    def search(self, line: Line, slope: jax.Array, ceiling: jax.Array) -> Move:
        return corrected_search(line, slope, ceiling, self.decrease, self.by_slopes)

    def add(
        self,
        sums: Sums,
        position: jax.Array,
        shift: jax.Array,
        move: Move,
        ceiling: jax.Array,
        counts: jax.Array | bool = True,
    ) -> Sums:
        """Take in the step at `position`, which has led to the sweep's start plus `shift`."""
        return sums._replace(
            shifts=sums.shifts + jnp.where(position >= self.steps // 2, shift, 0),
            lengths=sums.lengths + counts * jnp.where(move.accepted, move.step_size, ceiling),
            batches=sums.batches + counts,
        )

    def shift(self, sums: Sums) -> jax.Array:
        """The way from the sweep's start to its end."""
        return sums.shifts / jnp.asarray(self.steps - self.steps // 2, sums.shifts.dtype)

    def next_ceiling(self, sums: Sums, ceiling: jax.Array, kept: jax.Array) -> jax.Array:
        higher = jnp.minimum(self.growth * ceiling, self.highest)
        return jnp.where(kept, higher, _CUT * sums.mean(sums.lengths))
