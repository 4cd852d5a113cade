"""The forms that an estimate M of the Hessian takes. Each kind of problem chooses and fills one."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp

STRAIGHT = 1e-3
"""Where a loss is straight, as a robust loss is far out, its curvature counts as this share of
slope^2 / scale: that of a parabola which would use up the objective's scale."""


class Layer(NamedTuple):
    """A leaf of the parameters, read as a matrix."""

    shape: tuple[int, int]
    rotates: tuple[bool, bool]
    """For each axis, whether it gets a dense factor."""

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def dense_sides(self) -> list[tuple[int, int]]:
        """For each dense factor, the length of its axis and that of the other."""
        return list(itertools.compress((self.shape, self.shape[::-1]), self.rotates))


class SketchPlan(NamedTuple):
    layers: tuple[Layer, ...]
    num_sketches: int
    """Those for one estimate."""
    interval: int
    """The fewest steps between two estimates."""
    memory: int
    """The L-BFGS pairs to keep."""


class Plan(NamedTuple):
    """What a problem can afford, which its shapes alone decide."""

    dense_rows: int = 0
    """The rows from which to estimate dense blocks, or zero for none."""
    low_rank: int = 0
    """The rows to keep whole beside a diagonal, or zero for none."""
    sweeps: bool = True
    """Whether there are rows enough for steps on batches to pay."""
    sketches: SketchPlan | None = None
    """For L-BFGS steps on all rows, how to sketch the estimate beneath their pairs."""
    exact: bool = False
    """Whether the parameters are so few that each Newton step can form the Hessian itself."""


class Curvature(NamedTuple):
    diagonal: jax.Array
    """D, positive, as a vector like x."""
    blocks: jax.Array | None = None
    """D^-1/2 M D^-1/2, as one square block for each output."""
    base: jax.Array | None = None
    rows: jax.Array | None = None
    """M = diag(base) + rows' rows."""


def usable(diagonal: jax.Array) -> jax.Array:
    """An entry without finite curvature gets one, which leaves its scale to the line search."""
    limits = jnp.finfo(diagonal.dtype)
    return jnp.where((diagonal > limits.tiny) & (diagonal < limits.max), diagonal, 1)
