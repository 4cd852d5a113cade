"""An estimate of the Hessian as a diagonal and a few rows: M = diag(base) + rows' rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.cholesky import inverse_cholesky
from lsos_jax._core.control import lane_by_lane
from lsos_jax._core.numerics import dot
from lsos_jax._core.trees import Scalar
from lsos_jax.curvature.dense import gram_times
from lsos_jax.curvature.estimate import Damping


class LowRank(NamedTuple):
    diagonal: jax.Array
    base: jax.Array
    rows: jax.Array

    def factorised(self, free: jax.Array | None = None, shift: Scalar = 0) -> "LowRankInverse":
        base = self.base + shift * self.diagonal
        roots = lax.rsqrt(base) if free is None else free * lax.rsqrt(base)
        rows = self.rows * roots[None]
        inner = jnp.eye(len(rows), dtype=rows.dtype) + dot(rows, rows.T)
        factor = lane_by_lane(lambda: inverse_cholesky(inner))
        factor = jnp.where(jnp.isfinite(factor).all(), factor, 0)
        return LowRankInverse(self.diagonal, base, rows * roots[None], factor)


class LowRankInverse(NamedTuple):
    """Woodbury's formula: M^-1 = diag(1 / base) - rows' W'W rows, with W the `factor`."""

    diagonal: jax.Array
    base: jax.Array
    rows: jax.Array
    factor: jax.Array

    def factorised(self, free: jax.Array | None = None, shift: Scalar = 0) -> "LowRankInverse":
        return self

    def solve(self, v: jax.Array, damping: Damping = None) -> jax.Array:
        return v / self.base - dot(gram_times(self.factor, dot(self.rows, v)), self.rows)
