"""Estimators for a linear model, whose Hessian is A' C A with C the rows' curvatures."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import branch, lane_by_lane
from lsos_jax._core.numerics import dot, epsilon, ratio, take
from lsos_jax.curvature.dense import Dense
from lsos_jax.curvature.estimate import Diagonal, Estimator, Request, least_curvature, usable
from lsos_jax.curvature.low_rank import LowRank
from lsos_jax.objectives.linear import LinearProblem, LinearSample
from lsos_jax.parts.protocols import no_rows

_EARLY_INTERVAL = 5
"""An estimate takes about as long as one to three passes."""
_RIDGE_WEIGHT = 4
"""The rows' curvature lies mostly along a few directions, and so less along the others than its
diagonal says. The penalty's is the same along all, and counts for this much more."""


class LinearDiagonal(Estimator[LinearProblem]):
    early_interval = _EARLY_INTERVAL

    def __call__(self, everything: Any, request: Request) -> tuple[Diagonal, None]:
        _, own = _curvatures(everything, request)
        return Diagonal(usable(own + _RIDGE_WEIGHT * self.problem.ridge)), None


class LinearBlocks(Estimator[LinearProblem]):
    """Dense blocks from `num_rows` rows, drawn in proportion to their share of the trace."""

    early_interval, couples = _EARLY_INTERVAL, True

    def __init__(self, problem: LinearProblem, num_rows: int) -> None:
        self.problem, self._num_rows = problem, num_rows

    def __call__(self, everything: Any, request: Request) -> tuple[Dense, jax.Array | None]:
        curvatures, own = _curvatures(everything, request)
        diagonal, blank = usable(own + self.problem.ridge), self.blank().blocks

        def coupled() -> tuple[Dense, jax.Array | None]:
            return self._drawn(everything, curvatures, diagonal, request.seed)

        if request.coupled is None:
            return coupled()
        identities = blank + jnp.eye(blank.shape[1], dtype=blank.dtype)[None]
        rows = None if self._num_rows == self.problem.num_rows else no_rows(self._num_rows)
        return branch(request.coupled, coupled, (Dense(diagonal, identities), rows))

    def blank(self) -> Dense:
        size, outputs = self.problem.size, self.problem.num_outputs
        return Dense(self.zeros(size), self.zeros(outputs, size // outputs, size // outputs))

    def _drawn(
        self, everything: LinearSample, curvatures: jax.Array, diagonal: jax.Array, seed: jax.Array
    ) -> tuple[Dense, jax.Array | None]:
        problem, curvatures = self.problem, curvatures.reshape(len(curvatures), -1)
        if self._num_rows == problem.num_rows:
            return self._blocks(everything, curvatures, diagonal), None
        lengths = everything.times(1 / diagonal, squared=True).reshape(curvatures.shape)

        def from_sample() -> tuple[Dense, jax.Array]:
            masses = jnp.sum(curvatures * lengths, axis=1)
            rows, mass = _draw_in_proportion(masses, self._num_rows, seed)
            weights = take(curvatures, rows) * ratio(mass, take(masses, rows))[:, None]
            return self._blocks(problem.sample(everything.x, rows), weights, diagonal), rows

        return lane_by_lane(from_sample)  # each lane has other rows

    def _blocks(self, sample: LinearSample, weights: jax.Array, diagonal: jax.Array) -> Dense:
        features = sample.matrix.todense().astype(diagonal.dtype)

        def block(weights: jax.Array, diagonal: jax.Array, ridge: jax.Array) -> jax.Array:
            rows = features * jnp.sqrt(weights)[:, None] * lax.rsqrt(diagonal)[None, :]
            scaled = dot(rows.T, rows)
            # A feature that the sample (nearly) missed gets its known curvature back.
            missed = jnp.maximum(1 - 2 * (jnp.diagonal(scaled) + ridge), 0)
            return scaled + jnp.diag(ridge + missed)

        vectors = diagonal, self.problem.ridge / diagonal
        blocks = jax.vmap(block, 1)(weights, *(a.reshape(-1, weights.shape[1]) for a in vectors))
        return Dense.of(diagonal, blocks, self.problem.convex)


class LinearLowRank(Estimator[LinearProblem]):
    """The `rank` rows of most curvature, and for all others a multiple of the columns' squares.

    The others' own diagonal would be worse: it invites huge steps in the rare features.
    """

    early_interval, couples = _EARLY_INTERVAL, True

    def __init__(self, problem: LinearProblem, rank: int) -> None:
        self.problem, self._rank = problem, rank
        sizes = problem.examples.features.column_sizes().astype(problem.dtype)
        self._squares = jnp.pad(sizes**2, (0, problem.num_intercepts), constant_values=1)

    def __call__(self, everything: Any, request: Request) -> tuple[LowRank, jax.Array | None]:
        problem, sample, rows = self.problem, everything, None
        curvatures, own = _curvatures(everything, request)
        if self._rank < problem.num_rows:
            curvatures, rows = lax.top_k(curvatures, self._rank)
            sample = problem.sample(everything.x, rows)
        kept = sample.matrix.todense().astype(own.dtype) * jnp.sqrt(curvatures)[:, None]
        rest = jnp.maximum(own - dot(jnp.ones_like(curvatures), kept**2), 0)
        base = problem.ridge + self._squares * jnp.mean(ratio(rest, self._squares))
        # Woodbury's formula subtracts, and loses a digit for each by which the rows outweigh base.
        diagonal = usable(own + problem.ridge)
        least = min(64 * epsilon(own) * problem.size, 1) * diagonal
        return LowRank(diagonal, jnp.maximum(base, least), kept), rows

    def blank(self) -> LowRank:
        size = self.problem.size
        return LowRank(self.zeros(size), self.zeros(size), self.zeros(self._rank, size))


def _curvatures(everything: LinearSample, request: Request) -> tuple[jax.Array, jax.Array]:
    """C, and the diagonal of A' C A."""
    straight = least_curvature(everything.row_squares(jnp.sqrt(request.scale)))
    curvatures = jnp.maximum(jnp.abs(everything.row_curvatures()), straight) / everything.count
    own = everything.transposed_times(curvatures, squared=True)
    return curvatures, everything.problem.sum_shards(own)


def _draw_in_proportion(
    masses: jax.Array, size: int, seed: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Systematic sampling: `size` rows, with repeats, and the mass that each stands for."""
    ends = jnp.cumsum(masses)
    offset = (seed >> 8).astype(masses.dtype) / 2**24
    marks = (jnp.arange(size, dtype=masses.dtype) + offset) * (ends[-1] / size)
    return jnp.minimum(jnp.searchsorted(ends, marks, side="right"), len(ends) - 1), ends[-1] / size
