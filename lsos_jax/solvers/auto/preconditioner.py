"""The inverse of a problem's estimate M of its Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.cholesky import inverse_cholesky
from lsos_jax._core.control import lane_by_lane
from lsos_jax._core.numerics import dot, epsilon, ratio
from lsos_jax._core.trees import Scalar
from lsos_jax.objectives.curvature import Curvature
from lsos_jax.objectives.problem import Problem

_NONCONVEX_SHRINKAGE = 1e-3
"""The share of its diagonal added to M where curvature can vanish along a path."""


class Preconditioner(NamedTuple):
    diagonal: jax.Array
    """That of M."""
    factor: jax.Array | None = None
    """W. For dense blocks it has one matrix for each, and M^-1 = W'W."""
    base: jax.Array | None = None
    rows: jax.Array | None = None
    """For a low rank, M^-1 = diag(1 / base) - rows' W'W rows."""

    @classmethod
    def of(
        cls,
        problem: Problem,
        curvature: Curvature,
        free: jax.Array | None = None,
        shift: Scalar = 0,
    ) -> "Preconditioner":
        """The inverse of M + shift D, with the `free` entries uncoupled from the others."""
        diagonal, mask = curvature.diagonal, jnp.ones_like(curvature.diagonal)
        mask = mask if free is None else mask * free
        if curvature.blocks is not None:
            shift += epsilon(mask) ** (2 / 3) if problem.convex else _NONCONVEX_SHRINKAGE
            inputs = curvature.blocks, *(_by_output(problem, a) for a in (diagonal, mask))
            factor = lane_by_lane(lambda: lax.map(lambda each: _factor(shift, *each), inputs))
            return cls(diagonal, factor=factor)
        if curvature.rows is None or curvature.base is None:
            return cls(diagonal)
        base = curvature.base + shift * diagonal
        rows = curvature.rows * (mask * lax.rsqrt(base))[None, :]
        inner = jnp.eye(len(rows), dtype=rows.dtype) + dot(rows, rows.T)
        factor = lane_by_lane(lambda: inverse_cholesky(inner))
        factor = jnp.where(jnp.isfinite(factor).all(), factor, 0)
        return cls(diagonal, factor, base, rows * lax.rsqrt(base)[None, :])

    def solve(self, problem: Problem, v: jax.Array) -> jax.Array:
        """M^-1 v."""
        if not (problem.shift_invariant and problem.penalty.smooth):
            return self._solve(problem, v)

        def mean(vector: jax.Array) -> jax.Array:
            shares = jnp.full(problem.num_outputs, 1 / problem.num_outputs, v.dtype)
            means = dot(vector.reshape(-1, problem.num_outputs), shares)  # faster than a reduction
            return jnp.repeat(means, problem.num_outputs)

        # M knows nothing of the direction that all outputs share, where only the penalty bends.
        common, solved = mean(v), self._solve(problem, v - mean(v))
        ridge = mean(jnp.broadcast_to(problem.ridge, v.shape))
        bend = jnp.where(ridge > 0, ridge + epsilon(v) ** 0.5 * mean(self.diagonal), 0)
        return solved - mean(solved) + ratio(common, bend)

    def _solve(self, problem: Problem, v: jax.Array) -> jax.Array:
        if self.factor is None:
            return v / self.diagonal
        if self.rows is not None and self.base is not None:
            return v / self.base - dot(_gram(self.factor, dot(self.rows, v)), self.rows)
        if problem.num_outputs == 1:
            return _gram(self.factor[0], v)
        return jax.vmap(_gram)(self.factor, _by_output(problem, v)).T.ravel()


def blank_curvature(problem: Problem) -> Curvature:
    """The identity, in the form of the problem's estimates."""
    plan, ones = problem.plan, jnp.ones(problem.size, problem.dtype)
    if plan.dense_rows:
        identity = jnp.eye(problem.size // problem.num_outputs, dtype=problem.dtype)
        return Curvature(ones, blocks=jnp.stack([identity] * problem.num_outputs))
    if plan.low_rank:
        return Curvature(ones, base=ones, rows=jnp.zeros((plan.low_rank, problem.size), ones.dtype))
    return Curvature(0 * ones if plan.exact else ones)


def _gram(factor: jax.Array, v: jax.Array) -> jax.Array:
    return dot(dot(factor, v), factor)


def _by_output(problem: Problem, vector: jax.Array) -> jax.Array:
    return vector.reshape(-1, problem.num_outputs).T


def _factor(shift: Scalar, block: jax.Array, diagonal: jax.Array, mask: jax.Array) -> jax.Array:
    identity = jnp.eye(len(block), dtype=block.dtype)
    factor = inverse_cholesky(block * jnp.outer(mask, mask) + jnp.diag(1 - mask + shift))
    return jnp.where(jnp.isfinite(factor).all(), factor, identity) * lax.rsqrt(diagonal)[None, :]
