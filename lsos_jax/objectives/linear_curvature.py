"""The curvature of a linear model, whose Hessian is A' C A with C the rows' curvatures."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import ceil_div, one_at_a_time, repeat
from lsos_jax._core.numerics import dot, epsilon, ratio, sum_rows, sums, take
from lsos_jax._core.random import mix
from lsos_jax.curvature.low_rank import LowRank, Woodbury
from lsos_jax.curvature.preconditioner import Diagonal, LinearMap, Preconditioner, usable
from lsos_jax.objectives.curvature import (
    LEAST_CURVATURE,
    NEVER_DENSE,
    DenseBlocks,
    Estimate,
    Estimator,
    Form,
    Request,
)

if TYPE_CHECKING:
    from lsos_jax.objectives.linear import LinearProblem, LinearSample

_ALWAYS_DENSE = 128
"""Above this number of features, the cost decides."""
_DENSE_SPEEDUP = 1000
"""A dense matrix product does this many multiplications in the time that a few passes need for one
stored entry."""
_FEWEST_ROWS, _MOST_ROWS, _ROWS_A_FEATURE = 1024, 16384, 4
"""The sample for dense blocks. Its error falls with the root of the rows for each feature."""
_MOST_DRAWS = 3
"""Those of one row. With fewer, a heavy row could be missed."""
_GRAM_PASSES = 16
"""Within those limits, the sample's product gets this many multiplications a stored entry."""
_RIDGE_WEIGHT = 4
"""The rows' curvature lies mostly along a few directions, and so less along the others than its
diagonal says. The penalty's is the same along all, and counts for this much more."""
_FACTORISATIONS = 8
"""A pass is dear if it has this many stored entries for each cube of the features."""
_RANK = 256
"""Near a separating plane, about this many rows hold nearly all the curvature."""


def estimator_for(problem: "LinearProblem", form: Form) -> "HessianDiagonal":
    """The best form whose matrix product costs no more than a few passes."""
    features, rows = problem.size // problem.num_outputs, problem.num_rows
    affordable = _DENSE_SPEEDUP * problem.examples.features.num_stored
    if form == "diagonal" or problem.shard:  # devices exchange nothing larger than a vector
        return HessianDiagonal(problem)
    blocks = SampledHessian(problem)
    cheap = blocks.drawn * features**2 <= affordable and features <= min(rows, NEVER_DENSE)
    if cheap or features <= _ALWAYS_DENSE or form == "dense":
        return blocks
    wide = rows < _ROWS_A_FEATURE * features and not (problem.outputs or problem.lazy)
    if wide and min(rows, _RANK) ** 2 * features <= affordable:
        return HeaviestRows(problem)
    return HessianDiagonal(problem)


class HessianDiagonal(Estimator):
    """The diagonal of A' C A. Subclasses add to it."""

    interval, large_decrease = 5, 0.0

    def measure(self, sample: Any, ridge: jax.Array, request: Request) -> Estimate:
        found = sample.total(lambda block: self.of_block(block, ridge, sample.num_blocks, request))
        return found._replace(grad_sizes=request.sizes(found.grad_sizes))

    def of_block(
        self, block: "LinearSample", ridge: jax.Array, num_blocks: int, request: Request
    ) -> Estimate:
        """One block's part of the estimate, with squares over the scale in place of the sizes."""
        squares = block.row_squares(jnp.sqrt(request.scale)) / block.count
        curvatures = jnp.abs(block.row_curvatures(exact=False)) / block.count
        curvatures = jnp.maximum(curvatures, LEAST_CURVATURE * squares)
        squares, own = (
            self.problem.sum_shards(block.transposed_times(a, squared=True))
            for a in (squares, curvatures)
        )
        more = self._more(block, curvatures, own + ridge, num_blocks, request.seed)
        return Estimate(own, squares, **more)

    def form(self, estimate: Estimate, ridge: jax.Array, request: Request) -> Preconditioner:
        return self._wrapped(self._form(estimate, ridge, request), estimate.diagonal, ridge)

    def blank(self, factorised: bool) -> Preconditioner:
        zeros = self.zeros(self.problem.size)
        return self._wrapped(self._blank(factorised), zeros, zeros)

    def joins(self, other: Estimator) -> bool:
        alike = other.problem.shift_invariant == self.problem.shift_invariant
        return super().joins(other) and alike

    def _more(
        self, block: Any, curvatures: jax.Array, whole: jax.Array, num_blocks: int, seed: jax.Array
    ) -> dict[str, jax.Array]:
        """The further fields of a block's estimate, whose diagonal with the ridge is `whole`."""
        return {}

    def _form(self, estimate: Estimate, ridge: jax.Array, request: Request) -> Preconditioner:
        return Diagonal(usable(estimate.diagonal + _RIDGE_WEIGHT * ridge))

    def _blank(self, factorised: bool) -> Preconditioner:
        return Diagonal(self.zeros(self.problem.size))

    def _wrapped(self, inner: Preconditioner, own: jax.Array, ridge: jax.Array) -> Preconditioner:
        problem = self.problem
        if not (problem.shift_invariant and problem.penalty.smooth):
            return inner
        ridge, own = (_output_means(a, problem.num_outputs) for a in (ridge + 0 * own, own))
        return ShiftInvariant(inner, jnp.where(ridge > 0, ridge + epsilon(own) ** 0.5 * own, 0))


class SampledHessian(HessianDiagonal, DenseBlocks):
    """A dense block for each output, from rows drawn in proportion to their part of the trace.

    Rows in blocks are drawn as they pass, in equal numbers from each. Since one block may hold
    nearly all the curvature, each gives as many as a small sample has.
    """

    _form, _blank = DenseBlocks.form, DenseBlocks.blank

    def __init__(self, problem: "LinearProblem") -> None:
        features = problem.size // problem.num_outputs
        self.problem, self.block_length = problem, features
        entries, rows = problem.examples.features.num_stored, problem.num_rows
        affordable = min(_MOST_ROWS, _GRAM_PASSES * entries // features**2)
        self._fewest = max(_FEWEST_ROWS, _ROWS_A_FEATURE * features)
        self.drawn = min(rows, max(self._fewest, affordable))
        dear = problem.lazy or entries >= _FACTORISATIONS * features**3
        self.proximal = dear and problem.convex and not (problem.outputs or problem.penalty.smooth)
        if self.drawn < rows and not problem.lazy:
            self.passes = 1 + self.drawn / rows

    def matrix(self, estimate: Estimate) -> jax.Array:
        matrix, outputs = super().matrix(estimate), self.problem.num_outputs
        if not self.problem.shift_invariant:
            return matrix
        centred = jax.vmap(lambda v: v - jnp.repeat(_output_means(v, outputs), outputs))
        return centred(centred(matrix).T)

    def _more(
        self, block: Any, curvatures: jax.Array, whole: jax.Array, num_blocks: int, seed: jax.Array
    ) -> dict[str, jax.Array]:
        size = max(ceil_div(self.drawn, num_blocks), self._fewest)
        return {"blocks": _grams(block, curvatures, whole, size, seed)}


class HeaviestRows(HessianDiagonal):
    """The rows of most curvature, and for all others a multiple of each column's largest square.

    The others' own diagonal would be worse: it invites huge steps in the rare features.
    """

    dense = True

    def joins(self, other: Estimator) -> bool:
        return other is self

    def _more(
        self, block: Any, curvatures: jax.Array, whole: jax.Array, num_blocks: int, seed: jax.Array
    ) -> dict[str, jax.Array]:
        if self.problem.num_rows > _RANK:
            curvatures, rows = lax.top_k(curvatures, _RANK)
            block = block.problem.sample(block.x, rows)
        return {"rows": block.matrix.todense().astype(whole.dtype) * jnp.sqrt(curvatures)[:, None]}

    def _form(self, estimate: Estimate, ridge: jax.Array, request: Request) -> Preconditioner:
        own, rows = estimate.diagonal, estimate.rows
        sizes = self.problem.examples.features.column_sizes().astype(own.dtype)
        squares = jnp.pad(sizes**2, (0, len(own) - len(sizes)), constant_values=1)
        rest = jnp.maximum(own - sum_rows(rows**2), 0)
        base, diagonal = ridge + squares * jnp.mean(ratio(rest, squares)), usable(own + ridge)
        return LowRank.of(diagonal, base, rows)

    def _blank(self, factorised: bool) -> Preconditioner:
        rank, zeros = min(self.problem.num_rows, _RANK), self.zeros(self.problem.size)
        rows = self.zeros(rank, len(zeros))
        if factorised:
            return Woodbury(zeros, rows, self.zeros(rank, rank))
        return LowRank(zeros, zeros, rows)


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


def _grams(
    block: "LinearSample", curvatures: jax.Array, diagonal: jax.Array, size: int, seed: jax.Array
) -> jax.Array:
    """A' C A for each output, from at most `size` rows. `diagonal` includes the ridge."""
    problem, curvatures = block.problem, curvatures.reshape(len(curvatures), -1)

    def of(sample: Any, weights: jax.Array) -> jax.Array:
        features = sample.matrix.todense().astype(diagonal.dtype)

        def gram(weights: jax.Array) -> jax.Array:
            rows = features * jnp.sqrt(weights)[:, None]
            return dot(rows.T, rows)

        return jax.vmap(gram, 1)(weights)

    if size >= problem.num_rows:
        return of(block, curvatures)
    lengths = block.times(1 / usable(diagonal), squared=True).reshape(curvatures.shape)

    def from_sample() -> jax.Array:
        masses = _capped(jnp.sum(curvatures * lengths, axis=1), size)
        rows, mass = _draw_in_proportion(masses, size, seed)
        weights = take(curvatures, rows) * ratio(mass, take(masses, rows))[:, None]
        return of(problem.sample(block.x, rows), weights)

    return one_at_a_time(from_sample)  # each run has other rows


def _capped(masses: jax.Array, size: int) -> jax.Array:
    """So that no row takes more than a few of `size` draws, and leaves none to the others."""

    def lower(cap: jax.Array) -> tuple[jax.Array, jax.Array]:
        new = _MOST_DRAWS / size * sums(jnp.minimum(masses, cap))[0]
        return new, (new < cap / 2) & (new > epsilon(cap) * largest)

    largest = jnp.max(masses)
    return jnp.minimum(masses, repeat(lower, largest))


def _draw_in_proportion(
    masses: jax.Array, size: int, seed: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Stratified sampling: `size` rows, with repeats, and the mass that each stands for."""
    ends = jnp.cumsum(masses)
    offset = (mix(seed, jnp.arange(size)) >> 8).astype(masses.dtype) / 2**24
    marks = (jnp.arange(size, dtype=masses.dtype) + offset) * (ends[-1] / size)
    return jnp.minimum(jnp.searchsorted(ends, marks, side="right"), len(ends) - 1), ends[-1] / size
