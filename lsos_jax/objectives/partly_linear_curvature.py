"""The curvature of a linear model with further parameters.

The coefficients get that of a linear model. The others get a diagonal, by the information
identity: in a likelihood, curvature is the mean square of the rows' slopes. The factor by which the
loss departs from a likelihood is measured in the margins, where both are known.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import finite_or, ratio
from lsos_jax.curvature.preconditioner import BesideDiagonal, Preconditioner, usable
from lsos_jax.objectives.curvature import Estimate, Estimator, Request
from lsos_jax.objectives.linear_curvature import row_sizes, with_sizes

if TYPE_CHECKING:
    from lsos_jax.objectives.partly_linear import PartlyLinearProblem, PartlyLinearSample


class CoefficientsAndRest(Estimator):
    """`inner` is the coefficients' estimator. The `blocks` and `rows` of an estimate are theirs."""

    def __init__(self, problem: "PartlyLinearProblem", inner: Any) -> None:
        self.problem, self._inner, self._span = problem, inner, problem.span
        self.passes, self.interval = inner.passes, inner.interval
        self.dense, self.block_length = inner.dense, inner.block_length
        self.large_decrease = inner.large_decrease

    def measure(self, sample: Any, ridge: jax.Array, request: Request) -> Estimate:
        problem, ridge = self.problem, self._own(ridge)

        def of(block: "PartlyLinearSample") -> tuple[Estimate, jax.Array, jax.Array]:
            squares, curvatures = row_sizes(block, request)
            found = self._inner.of_block(block, squares, curvatures, ridge, sample, request)
            read = block.read_squares(jnp.sqrt(request.scale), request.seed) / block.count
            totals = jnp.stack([jnp.sum(curvatures), jnp.sum(squares)])
            return found, problem.sum_shards(read), problem.sum_shards(totals)

        found, read, (curvature, square) = sample.total(of)
        diagonal = problem.scattered(found.diagonal, finite_or(ratio(read, square) * curvature, 0))
        squares = problem.scattered(found.grad_sizes, read)
        return with_sizes(found._replace(diagonal=diagonal, grad_sizes=squares), request)

    def form(self, estimate: Estimate, ridge: jax.Array, request: Request) -> Preconditioner:
        inner = self._inner.form(self._inner_part(estimate), self._own(ridge), request)
        return BesideDiagonal(inner, usable(estimate.diagonal + ridge), self._span)

    def blank(self, factorised: bool) -> Preconditioner:
        return BesideDiagonal(
            self._inner.blank(factorised), self.zeros(self.problem.size), self._span
        )

    def matrix(self, estimate: Estimate) -> jax.Array:
        own = slice(self._span.start, self._span.stop)
        return (
            super()
            .matrix(estimate)
            .at[own, own]
            .set(self._inner.matrix(self._inner_part(estimate)))
        )

    def joins(self, other: Any) -> bool:
        return (
            super().joins(other) and other._span == self._span and self._inner.joins(other._inner)
        )

    def _inner_part(self, estimate: Estimate) -> Estimate:
        return estimate._replace(diagonal=self._own(estimate.diagonal))

    def _own(self, v: jax.Array) -> jax.Array:
        return v[self._span.start : self._span.stop] if v.ndim else v
