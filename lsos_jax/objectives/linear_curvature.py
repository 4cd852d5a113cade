"""The curvature of a linear model, whose Hessian is A' C A with C the rows' curvatures."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.control import ceil_div, lane_by_lane
from lsos_jax._core.numerics import dot, epsilon, in_units_of, ratio, take
from lsos_jax.curvature.dense import Cholesky, Dense
from lsos_jax.curvature.preconditioner import Diagonal, LinearMap, Preconditioner, usable
from lsos_jax.objectives.curvature import LEAST_CURVATURE, Curvature, Estimator, Request

if TYPE_CHECKING:
    from lsos_jax.objectives.linear import LinearProblem, LinearSample

_ALWAYS_DENSE, _NEVER_DENSE = 128, 1024
"""Between these numbers of features, the cost decides."""
_DENSE_SPEEDUP = 1000
"""A dense matrix product does this many multiplications in the time that a few passes need for one
stored entry."""
_FEWEST_ROWS, _MOST_ROWS, _ROWS_A_FEATURE = 1024, 16384, 4
"""The sample for dense blocks. Its error falls with the root of the rows for each feature."""
_GRAM_PASSES = 16
"""Within those limits, the sample's product gets this many multiplications a stored entry."""
_RIDGE_WEIGHT = 4
"""The rows' curvature lies mostly along a few directions, and so less along the others than its
diagonal says. The penalty's is the same along all, and counts for this much more."""


class LinearCurvature(Estimator):
    """The diagonal; and if that is cheap, a dense block for each output.

    The blocks come from rows that are drawn in proportion to their part of the trace. Rows in
    blocks are drawn as they pass, in equal numbers from each. Since one block may hold nearly all
    the curvature, each gives as many as a small sample has.
    """

    interval = 5

    def __init__(self, problem: "LinearProblem", diagonal: bool) -> None:
        self.problem, num_rows = problem, problem.num_rows
        self._features = features = problem.size // problem.num_outputs
        entries = problem.examples.features.num_stored
        affordable = min(_MOST_ROWS, _GRAM_PASSES * entries // features**2)
        self._fewest = max(_FEWEST_ROWS, _ROWS_A_FEATURE * features)
        self._drawn = min(num_rows, max(self._fewest, affordable))
        cheap = self._drawn * features**2 <= _DENSE_SPEEDUP * entries
        worthwhile = features <= _ALWAYS_DENSE or (cheap and features <= min(num_rows, _NEVER_DENSE))
        # Devices exchange nothing larger than a vector.
        self.dense = worthwhile and not diagonal and not problem.shard
        if self.dense and self._drawn < num_rows and not problem.lazy:
            self.passes = 1 + self._drawn / num_rows

    def __call__(self, sample: Any, request: Request) -> Curvature:
        problem, unit = self.problem, jnp.sqrt(request.scale)
        drawn = max(ceil_div(self._drawn, sample.num_blocks), self._fewest)

        def sums(block: "LinearSample") -> tuple[jax.Array, ...]:
            squares = block.row_squares(unit) / block.count
            curvatures = jnp.abs(block.row_curvatures()) / block.count
            curvatures = jnp.maximum(curvatures, LEAST_CURVATURE * squares)
            both = tuple(block.transposed_times(a, squared=True) for a in (squares, curvatures))
            if not self.dense:
                return tuple(map(problem.sum_shards, both))
            return *both, _grams(block, curvatures, both[1], drawn, request.seed)

        squares, own, *grams = sample.total(sums)
        found: Preconditioner = Diagonal(usable(own + _RIDGE_WEIGHT * problem.ridge))
        if self.dense:
            found = self.kept(_with_ridge(grams[0], usable(own + problem.ridge), problem.ridge))
        return Curvature(self._wrapped(found, own), own + problem.ridge, unit * jnp.sqrt(squares))

    def blank(self) -> Preconditioner:
        problem, zeros = self.problem, self.zeros(self.problem.size)
        blocks = self.zeros(problem.num_outputs, self._features, self._features)
        once = problem.convex and problem.penalty.smooth
        dense = Cholesky(blocks) if once else Dense(zeros, blocks)
        return self._wrapped(dense if self.dense else Diagonal(zeros), zeros)

    def _wrapped(self, inner: Preconditioner, own: jax.Array) -> Preconditioner:
        problem = self.problem
        if not (problem.shift_invariant and problem.penalty.smooth):
            return inner
        ridge, own = (
            _output_means(a, problem.num_outputs) for a in (problem.ridge + 0 * own, own)
        )
        return ShiftInvariant(inner, jnp.where(ridge > 0, ridge + epsilon(own) ** 0.5 * own, 0))


class ShiftInvariant(NamedTuple):
    """For softmax: only the penalty curves along the directions that all outputs share."""

    inner: Preconditioner
    shared: jax.Array
    """That curvature, for each feature."""

    def inverse(self, damping: jax.Array | None, free: jax.Array | None) -> LinearMap:
        inner = self.inner.inverse(damping, free)

        def solve(v: jax.Array) -> jax.Array:
            outputs = len(v) // len(self.shared)
            common = _output_means(v, outputs)
            solved = inner(v - jnp.repeat(common, outputs))
            shift = ratio(common, self.shared) - _output_means(solved, outputs)
            return solved + jnp.repeat(shift, outputs)

        return solve


def _output_means(v: jax.Array, outputs: int) -> jax.Array:
    """As a product, which is faster than a reduction."""
    return dot(v.reshape(-1, outputs), jnp.full(outputs, 1 / outputs, v.dtype))


def _with_ridge(grams: jax.Array, diagonal: jax.Array, ridge: jax.Array) -> Dense:
    def scaled(gram: jax.Array, diagonal: jax.Array, ridge: jax.Array) -> jax.Array:
        block = in_units_of(diagonal, gram)
        # A feature that the sample (nearly) missed gets its known curvature back.
        missed = jnp.maximum(1 - 2 * (jnp.diagonal(block) + ridge), 0)
        return block + jnp.diag(ridge + missed)

    vectors = (a.reshape(-1, len(grams)) for a in (diagonal, ridge / diagonal))
    return Dense(diagonal, jax.vmap(scaled, (0, 1, 1))(grams, *vectors))


def _grams(
    block: "LinearSample", curvatures: jax.Array, own: jax.Array, size: int, seed: jax.Array
) -> jax.Array:
    """A' C A for each output, from at most `size` rows. `own` is its diagonal."""
    problem, curvatures = block.problem, curvatures.reshape(len(curvatures), -1)

    def of(sample: Any, weights: jax.Array) -> jax.Array:
        features = sample.matrix.todense().astype(own.dtype)

        def gram(weights: jax.Array) -> jax.Array:
            rows = features * jnp.sqrt(weights)[:, None]
            return dot(rows.T, rows)

        return jax.vmap(gram, 1)(weights)

    if size >= problem.num_rows:
        return of(block, curvatures)
    lengths = block.times(1 / usable(own + problem.ridge), squared=True).reshape(curvatures.shape)

    def from_sample() -> jax.Array:
        masses = jnp.sum(curvatures * lengths, axis=1)
        rows, mass = _draw_in_proportion(masses, size, seed)
        weights = take(curvatures, rows) * ratio(mass, take(masses, rows))[:, None]
        return of(problem.sample(block.x, rows), weights)

    return lane_by_lane(from_sample)  # each run has other rows


def _draw_in_proportion(
    masses: jax.Array, size: int, seed: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Systematic sampling: `size` rows, with repeats, and the mass that each stands for."""
    ends = jnp.cumsum(masses)
    offset = (seed >> 8).astype(masses.dtype) / 2**24
    marks = (jnp.arange(size, dtype=masses.dtype) + offset) * (ends[-1] / size)
    return jnp.minimum(jnp.searchsorted(ends, marks, side="right"), len(ends) - 1), ends[-1] / size
