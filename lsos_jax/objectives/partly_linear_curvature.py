"""The curvature of a linear model with further parameters: those get a diagonal."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from lsos_jax.curvature.preconditioner import BesideDiagonal, Preconditioner, usable
from lsos_jax.objectives.curvature import LEAST_CURVATURE, Estimate, Estimator, Request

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
            found = self._inner.of_block(block, ridge, sample.num_blocks, request)
            squares = block.read_squares(jnp.sqrt(request.scale), request.seed)
            own = block.read_curvatures(jnp.sqrt(squares), request.seed)
            return found, *(problem.sum_shards(a) / block.count for a in (squares, own))

        found, read, own = sample.total(of)
        own = jnp.maximum(jnp.abs(own), LEAST_CURVATURE * read)
        diagonal = problem.scattered(found.diagonal, own)
        squares = problem.scattered(found.grad_sizes, read)
        return found._replace(diagonal=diagonal, grad_sizes=request.sizes(squares))

    def form(self, estimate: Estimate, ridge: jax.Array, request: Request) -> Preconditioner:
        inner = self._inner.form(self._inner_part(estimate), self._own(ridge), request)
        return BesideDiagonal(inner, usable(estimate.diagonal + ridge), self._span)

    def blank(self, factorised: bool) -> Preconditioner:
        zeros = self.zeros(self.problem.size)
        return BesideDiagonal(self._inner.blank(factorised), zeros, self._span)

    def matrix(self, estimate: Estimate) -> jax.Array:
        block, own = self._inner.matrix(self._inner_part(estimate)), self._span
        return super().matrix(estimate).at[own.start : own.stop, own.start : own.stop].set(block)

    def joins(self, other: Any) -> bool:
        alike = super().joins(other) and other._span == self._span
        return alike and self._inner.joins(other._inner)

    def _inner_part(self, estimate: Estimate) -> Estimate:
        return estimate._replace(diagonal=self._own(estimate.diagonal))

    def _own(self, v: jax.Array) -> jax.Array:
        return v[self._span.start : self._span.stop] if v.ndim else v
