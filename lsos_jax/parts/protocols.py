"""The four roles in one step of Algorithm 1, and what each gets to see.

Subclass a role and write its abstract methods. A part keeps whatever it needs between steps in
the state that its `init` returns: a pytree of arrays whose shapes never change.
"""

import abc
import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.random import draw_rows, seed_from
from lsos_jax._core.trees import PyTree
from lsos_jax.objectives.problem import Problem
from lsos_jax.objectives.sample import Sample
from lsos_jax.parts.draws import drawn


class Context:
    """The step in progress.

    Attributes:
        problem: the objective with its data.
        x: the iterate x_k, flattened to a vector.
        k: the number of steps before this one.
        new_epoch: whether this is the first step of an epoch.
        num_rejected: K_f.
        sa_phase: ind, whether the predefined steps have begun.
        sample: the batch function at x, once the sampler has run.
        grad: the estimate g_k, once the gradient estimator has run.
    """

    sample: Sample
    grad: jax.Array

    def __init__(
        self,
        problem: Problem,
        x: jax.Array,
        key: jax.Array,
        k: jax.Array,
        new_epoch: jax.Array,
        num_rejected: jax.Array,
        sa_phase: jax.Array,
    ) -> None:
        self.problem, self.x, self._key, self.k = problem, x, key, k
        self.new_epoch, self.num_rejected, self.sa_phase = new_epoch, num_rejected, sa_phase

    def key(self, purpose: str) -> jax.Array:
        """A JAX key for this step and purpose, the same on every device."""
        return jax.random.fold_in(self._key, self.seed(purpose, shared=True))

    def seed(self, purpose: str, shared: bool = False) -> jax.Array:
        """32 random bits for this step and purpose; unless `shared`, for this device alone."""
        device = 0 if shared else self.problem.shard_index
        return seed_from(self._key, self.k, device, zlib.crc32(purpose.encode()) >> 1)

    def draw(self, size: int, purpose: str) -> jax.Array:
        """Up to `size` distinct rows, independent of those drawn for any other purpose.

        They count as data passes, once for each step and purpose.
        """
        return drawn(rows_of(self.problem, self.seed(purpose), size), purpose)


def rows_of(problem: Problem, seed: jax.Array, size: int) -> jax.Array:
    """This device's share of the sample of `size` rows that `seed` selects."""
    return draw_rows(seed, problem.share(size), None if problem.endless else problem.num_rows)


def no_rows(size: int = 1) -> jax.Array:
    return jnp.full(size, -1, jnp.int32)


class Part:
    def init(self, problem: Problem, x: jax.Array) -> PyTree:
        """The part's state at x_0."""
        return None


class Sampler(Part, abc.ABC):
    """Chooses the batch N_k."""

    @abc.abstractmethod
    def steps_per_epoch(self, problem: Problem) -> int: ...

    @abc.abstractmethod
    def draw(self, state: PyTree, context: Context) -> tuple[jax.Array, PyTree]:
        """Distinct row indices (int32, one fixed length, padded with -1), and the new state."""


class GradientEstimator(Part, abc.ABC):
    """Estimates the full gradient from the batch."""

    passes_at_start = 0
    """The passes over all rows that `init` makes."""
    passes_per_epoch = 0
    """The passes over all rows made at the first step of each epoch."""

    @abc.abstractmethod
    def estimate(self, state: PyTree, context: Context) -> tuple[jax.Array, PyTree]:
        """The estimate g_k, and the new state."""

    def update(self, state: PyTree, context: Context, x_next: jax.Array) -> PyTree:
        """The state once x_(k+1) is known."""
        return state


class Direction(Part, abc.ABC):
    """Turns the estimate into a search direction."""

    @abc.abstractmethod
    def direction(self, state: PyTree, context: Context) -> tuple[jax.Array, PyTree]:
        """The direction d_k, and the new state."""

    def update(
        self, state: PyTree, context: Context, x_next: jax.Array
    ) -> tuple[jax.Array | None, PyTree]:
        """Once x_(k+1) is known: the rows newly drawn for curvature or None, and the state."""
        return None, state


class Move(NamedTuple):
    """A step rule's verdict: x_(k+1) is x_k + step_size d_k if `accepted`, and else x_k."""

    step_size: jax.Array
    accepted: jax.Array | bool = True
    num_backtracks: jax.Array | int = 0
    check_batch: jax.Array | None = None
    sa_phase: jax.Array | bool = False


class StepRule(Part, abc.ABC):
    """Chooses how far to go along the direction, and whether to go at all."""

    @abc.abstractmethod
    def step(self, state: PyTree, context: Context, direction: jax.Array) -> tuple[Move, PyTree]:
        """The move, and the new state."""
