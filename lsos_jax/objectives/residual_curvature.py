"""The curvature of residuals: the Gauss-Newton matrix J'J itself, wherever it is affordable."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import join_over
from lsos_jax._core.cost import PRODUCT_SPEEDUP
from lsos_jax._core.fusion import materialised
from lsos_jax._core.numerics import diagonal_of, dot, finite_or, sum_rows
from lsos_jax.curvature.low_rank import LowRank
from lsos_jax.curvature.preconditioner import Preconditioner, usable
from lsos_jax.objectives import general_curvature
from lsos_jax.objectives.blocks import num_levels
from lsos_jax.objectives.curvature import (
    MOST_DENSE,
    DenseBlocks,
    Estimate,
    Estimator,
    Form,
    Request,
)
from lsos_jax.objectives.problem import Problem

if TYPE_CHECKING:
    from lsos_jax.objectives.residuals import ResidualProblem

_LONGEST, _MOST_ENTRIES = 4096, 2**25
"""The longest matrix to factorise at every step, and the most entries of J to hold at once."""
_MOST_PASSES, _NEARLY_SQUARE = 200, 8
"""J'J is formed if that takes the time of so many passes at most, or if J has so few rows for each
column that it takes not much longer than the factorisation."""
FEW = 16
"""Up to so many parameters, a few L-BFGS pairs learn how a valley bends, without a further pass."""
_PROBE = 0.1
"""The fraction of a step over which the residuals' second derivative is measured."""


def form_for(problem: Problem) -> Form:
    """For a problem whose table has residuals."""
    size, count = problem.size, problem.num_residuals
    if size > MOST_DENSE and count < size:
        return "rows" if count * size <= _MOST_ENTRIES and count <= _LONGEST else "sketched"
    cheap = count * size**2 <= _MOST_PASSES * PRODUCT_SPEEDUP * problem.work * problem.num_shards
    return "dense" if size <= _LONGEST and (cheap or count <= _NEARLY_SQUARE * size) else "sketched"


def estimator_for(problem: "ResidualProblem", form: Form) -> Estimator:
    form = form_for(problem) if form == "best" else form
    if form == "rows":
        return JacobianRows(problem)
    if form == "dense" and problem.residuals_a_row * problem.size <= _MOST_ENTRIES:
        return NormalMatrix(problem)
    return general_curvature.estimator_for(problem, "best" if form == "sketched" else form)


class _GaussNewton(Estimator):
    gauss_newton = dense = True
    interval = 1

    def __init__(self, problem: Problem) -> None:
        self.problem, self.geodesic = problem, problem.size > FEW
        if self.geodesic:
            self.large_decrease = 0

    def curving(self, sample: Any, step: jax.Array) -> jax.Array:
        own = sample.total(lambda block: block.curving(_PROBE * step))
        return self.problem.sum_shards(own) / _PROBE**2


class NormalMatrix(_GaussNewton, DenseBlocks):
    """J'J, as a sum over blocks of rows."""

    sampled = False

    def __init__(self, problem: "ResidualProblem") -> None:
        super().__init__(problem)
        self.block_length = problem.size
        # On a bound the curvature is taken elsewhere than the gradient, and samples come in blocks.
        elsewhere = problem.penalty.bounded or problem.lazy or num_levels(problem) > 0
        self.free = not problem.modes.reverse and not elsewhere and problem.has_one_jacobian

    def measure(self, sample: Any, ridge: jax.Array, request: Request) -> Estimate:
        def of(r: jax.Array, J: jax.Array) -> tuple[jax.Array, jax.Array]:
            columns = materialised(J.T)  # on a CPU, the product is three times as fast this way
            return dot(columns, columns.T), _squares(r, columns, sample, request)

        sums = sample.total(lambda block: block.sum_jacobians(of))
        matrix, squares = map(self.problem.sum_shards, sums)
        return Estimate(diagonal_of(matrix), request.sizes(squares), blocks=matrix[None])


class JacobianRows(_GaussNewton):
    """J itself, where it has fewer rows than columns. Woodbury's formula then factorises JJ'."""

    def measure(self, sample: Any, ridge: jax.Array, request: Request) -> Estimate:
        problem = self.problem

        def of(rows: jax.Array) -> jax.Array:
            r, J = problem.weighted_jacobian(sample.x, rows, sample.count)
            return jnp.concatenate([r[:, None], J], axis=1)

        blocks = problem.in_blocks(extra=problem.jacobian_entries)
        both = join_over(of, blocks, problem.num_rows * problem.residuals_a_row)
        if problem.shard:
            everyone = self.zeros(problem.num_shards, *both.shape)
            everyone = lax.dynamic_update_index_in_dim(everyone, both, problem.shard_index, 0)
            both = problem.sum_shards(everyone).reshape(-1, both.shape[1])
        r, J = both[:, 0], finite_or(both[:, 1:], 0)
        return Estimate(sum_rows(J**2), request.sizes(_squares(r, J.T, sample, request)), rows=J)

    def form(self, estimate: Estimate, ridge: jax.Array, request: Request) -> Preconditioner:
        return LowRank.of(usable(estimate.diagonal + ridge), ridge, estimate.rows)

    def blank(self, factorised: bool) -> Preconditioner:
        zeros = self.zeros(self.problem.size)
        return LowRank(zeros, zeros, self.zeros(self.problem.num_residuals, len(zeros)))


def _squares(r: jax.Array, columns: jax.Array, sample: Any, request: Request) -> jax.Array:
    """The gradients' mean squares over the scale, as if a row's residuals were independent."""
    return dot(columns**2, r**2 * (sample.count / request.scale))
