"""Estimators for a linear model, whose Hessian is A' C A with C the rows' curvatures."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import branch, ceil_div, lane_by_lane
from lsos_jax._core.numerics import dot, epsilon, in_units_of, ratio, take
from lsos_jax.curvature.dense import DenseBlocks
from lsos_jax.curvature.estimate import Diagonal, Estimator, Request, least_curvature, usable
from lsos_jax.curvature.low_rank import LowRank
from lsos_jax.objectives.linear import LinearProblem, LinearSample
from lsos_jax.objectives.problem import Sample

_EARLY_INTERVAL = 5
"""An estimate takes about as long as one to three passes."""
_RIDGE_WEIGHT = 4
"""The rows' curvature lies mostly along a few directions, and so less along the others than its
diagonal says. The penalty's is the same along all, and counts for this much more."""


class LinearDiagonal(Estimator[LinearProblem]):
    early_interval = _EARLY_INTERVAL

    def __call__(self, everything: Sample, request: Request) -> tuple[Diagonal, None]:
        own = everything.total(lambda part: _curvatures(part, request)[1])
        return Diagonal(usable(own + _RIDGE_WEIGHT * self.problem.ridge)), None


class LinearBlocks(Estimator[LinearProblem]):
    """Dense blocks from `num_rows` rows, drawn in proportion to their share of the trace.

    Lazy rows are drawn as they pass, in equal numbers from each part that is read. Since one part
    may hold nearly all the curvature, each gives at least `fewest`.
    """

    early_interval, couples = _EARLY_INTERVAL, True

    def __init__(self, problem: LinearProblem, num_rows: int, fewest: int) -> None:
        self.problem, self._num_rows, self._fewest = problem, num_rows, fewest

    def __call__(
        self, everything: Sample, request: Request
    ) -> tuple[DenseBlocks, jax.Array | None]:
        problem, blank = self.problem, self.blank().blocks
        size = max(ceil_div(self._num_rows, everything.num_blocks), self._fewest)

        def sums(part: LinearSample) -> tuple[jax.Array, jax.Array]:
            curvatures, own = _curvatures(part, request)
            grams = functools.partial(_grams, part, curvatures, own, size, request.seed)
            if request.coupled is None:
                return own, grams()
            return own, branch(request.coupled, grams, blank)

        def scaled(gram: jax.Array, diagonal: jax.Array, ridge: jax.Array) -> jax.Array:
            block = in_units_of(diagonal, gram)
            # A feature that the sample (nearly) missed gets its known curvature back.
            missed = jnp.maximum(1 - 2 * (jnp.diagonal(block) + ridge), 0)
            return block + jnp.diag(ridge + missed)

        own, grams = everything.total(sums)
        diagonal = usable(own + problem.ridge)
        vectors = (a.reshape(-1, len(grams)) for a in (diagonal, problem.ridge / diagonal))
        estimate = DenseBlocks.of(
            diagonal, jax.vmap(scaled, (0, 1, 1))(grams, *vectors), problem.convex
        )
        if problem.lazy or size >= problem.num_rows:
            return estimate, None
        return estimate, jnp.int32(size) * (request.coupled is None or request.coupled)

    def blank(self) -> DenseBlocks:
        size, outputs = self.problem.size, self.problem.num_outputs
        return DenseBlocks(self.zeros(size), self.zeros(outputs, size // outputs, size // outputs))


class LinearLowRank(Estimator[LinearProblem]):
    """The `rank` rows of most curvature, and for all others a multiple of the columns' squares.

    The others' own diagonal would be worse: it invites huge steps in the rare features.
    """

    early_interval, couples = _EARLY_INTERVAL, True

    def __init__(self, problem: LinearProblem, rank: int) -> None:
        self.problem, self._rank = problem, rank
        features: Any = problem.examples.features
        sizes = features.column_sizes().astype(problem.dtype)
        self._squares = jnp.pad(sizes**2, (0, problem.num_intercepts), constant_values=1)

    def __call__(self, everything: Any, request: Request) -> tuple[LowRank, int | None]:
        problem, sample, drawn = self.problem, everything, None
        curvatures, own = _curvatures(everything, request)
        if self._rank < problem.num_rows:
            curvatures, rows = lax.top_k(curvatures, self._rank)
            sample, drawn = problem.sample(everything.x, rows), self._rank
        kept = sample.matrix.todense().astype(own.dtype) * jnp.sqrt(curvatures)[:, None]
        rest = jnp.maximum(own - dot(jnp.ones_like(curvatures), kept**2), 0)
        base = problem.ridge + self._squares * jnp.mean(ratio(rest, self._squares))
        # Woodbury's formula subtracts, and loses a digit for each by which the rows outweigh base.
        diagonal = usable(own + problem.ridge)
        least = min(64 * epsilon(own) * problem.size, 1) * diagonal
        return LowRank(diagonal, jnp.maximum(base, least), kept), drawn

    def blank(self) -> LowRank:
        size = self.problem.size
        return LowRank(self.zeros(size), self.zeros(size), self.zeros(self._rank, size))


def _curvatures(everything: LinearSample, request: Request) -> tuple[jax.Array, jax.Array]:
    """C, and the diagonal of A' C A."""
    straight = least_curvature(everything.row_squares(jnp.sqrt(request.scale)))
    curvatures = jnp.maximum(jnp.abs(everything.row_curvatures()), straight) / everything.count
    own = everything.transposed_times(curvatures, squared=True)
    return curvatures, everything.problem.sum_shards(own)


def _grams(
    part: LinearSample, curvatures: jax.Array, own: jax.Array, size: int, seed: jax.Array
) -> jax.Array:
    """A' C A for each output, from at most `size` rows. `own` is its diagonal."""
    problem, curvatures = part.problem, curvatures.reshape(len(curvatures), -1)

    def of(sample: Any, weights: jax.Array) -> jax.Array:
        features = sample.matrix.todense().astype(own.dtype)

        def gram(weights: jax.Array) -> jax.Array:
            rows = features * jnp.sqrt(weights)[:, None]
            return dot(rows.T, rows)

        return jax.vmap(gram, 1)(weights)

    if size >= problem.num_rows:
        return of(part, curvatures)
    lengths = part.times(1 / usable(own + problem.ridge), squared=True).reshape(curvatures.shape)

    def from_sample() -> jax.Array:
        masses = jnp.sum(curvatures * lengths, axis=1)
        rows, mass = _draw_in_proportion(masses, size, seed)
        weights = take(curvatures, rows) * ratio(mass, take(masses, rows))[:, None]
        return of(problem.sample(part.x, rows), weights)

    return lane_by_lane(from_sample)  # each lane has other rows


def _draw_in_proportion(
    masses: jax.Array, size: int, seed: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Systematic sampling: `size` rows, with repeats, and the mass that each stands for."""
    ends = jnp.cumsum(masses)
    offset = (seed >> 8).astype(masses.dtype) / 2**24
    marks = (jnp.arange(size, dtype=masses.dtype) + offset) * (ends[-1] / size)
    return jnp.minimum(jnp.searchsorted(ends, marks, side="right"), len(ends) - 1), ends[-1] / size
