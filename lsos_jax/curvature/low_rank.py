"""A preconditioner made of a diagonal and a few rows: M = diag(base) + R'R."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.cholesky import inverse_cholesky
from lsos_jax._core.numerics import dot, epsilon, finite_or
from lsos_jax.curvature.preconditioner import LinearMap


class LowRank(NamedTuple):
    diagonal: jax.Array
    base: jax.Array
    rows: jax.Array

    @classmethod
    def of(cls, diagonal: jax.Array, base: jax.Array, rows: jax.Array) -> "LowRank":
        """Woodbury's formula subtracts, and loses a digit for each by which rows outweigh base."""
        least = min(64 * epsilon(diagonal) * len(diagonal), 1) * diagonal
        return cls(diagonal, jnp.maximum(base, least), rows)

    def inverse(self, damping: jax.Array | None, free: jax.Array | None) -> LinearMap:
        return self.factorised(damping, free).inverse(None, None)

    def factorised(
        self, damping: jax.Array | None = None, free: jax.Array | None = None
    ) -> "Woodbury":
        base = self.base if damping is None else self.base + damping * self.diagonal
        roots = lax.rsqrt(base) if free is None else free * lax.rsqrt(base)
        rows = self.rows * roots[None]
        inner = jnp.eye(len(rows), dtype=rows.dtype) + dot(rows, rows.T)
        factor = finite_or(inverse_cholesky(inner), 0)
        return Woodbury(base, rows * roots[None], factor)


class Woodbury(NamedTuple):
    """`LowRank`, factorised: M^-1 = diag(1 / base) - rows' W'W rows, with W the `factor`."""

    base: jax.Array
    rows: jax.Array
    factor: jax.Array

    def inverse(self, damping: jax.Array | None, free: jax.Array | None) -> LinearMap:
        assert damping is None and free is None
        factor, rows = self.factor, self.rows
        return lambda v: v / self.base - dot(dot(dot(factor, dot(rows, v)), factor), rows)
