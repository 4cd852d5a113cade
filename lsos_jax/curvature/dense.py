"""An estimate M of the Hessian with one dense block for each output of the model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.cholesky import inverse_cholesky
from lsos_jax._core.control import lane_by_lane
from lsos_jax._core.numerics import dot, epsilon, times
from lsos_jax._core.trees import Scalar
from lsos_jax.curvature.estimate import Damping

_NONCONVEX_SHRINKAGE = 1e-3
"""The share of its diagonal added to M where curvature can vanish along a path."""
_SMALL = 64
"""Up to this size, `times` loses next to nothing at run time."""


class DenseBlocks(NamedTuple):
    diagonal: jax.Array
    blocks: jax.Array
    """D^-1/2 M D^-1/2"""

    @classmethod
    def of(cls, diagonal: jax.Array, blocks: jax.Array, convex: bool) -> "DenseBlocks":
        """With enough added to the diagonal for a factorisation to exist."""
        shrinkage = epsilon(blocks) ** (2 / 3) if convex else _NONCONVEX_SHRINKAGE
        return cls(
            diagonal, blocks + shrinkage * jnp.eye(blocks.shape[1], dtype=blocks.dtype)[None]
        )

    def times(self, v: jax.Array) -> jax.Array:
        """M v, for one output."""
        roots = jnp.sqrt(self.diagonal)
        return roots * times(self.blocks[0], roots * v)

    def factorised(self, free: jax.Array | None = None, shift: Scalar = 0) -> "DenseInverse":
        identity = jnp.eye(self.blocks.shape[1], dtype=self.blocks.dtype)

        def factor(block: jax.Array, diagonal: jax.Array, free: jax.Array) -> jax.Array:
            found = inverse_cholesky(
                jnp.where(jnp.outer(free, free), block, identity) + shift * identity
            )
            return jnp.where(jnp.isfinite(found).all(), found, identity) * lax.rsqrt(diagonal)[None]

        vectors = self.diagonal, jnp.ones(len(self.diagonal), bool) if free is None else free
        inputs = self.blocks, *(_by_output(vector, self.blocks) for vector in vectors)

        def factors() -> jax.Array:
            if len(self.blocks) == 1:  # a loop takes time to compile, even for one trip
                return factor(*(a[0] for a in inputs))[None]
            return lax.map(lambda each: factor(*each), inputs)

        return DenseInverse(self.diagonal, lane_by_lane(factors))


class DenseInverse(NamedTuple):
    diagonal: jax.Array
    factors: jax.Array
    """For each block W, with M^-1 = W'W."""

    def factorised(self, free: jax.Array | None = None, shift: Scalar = 0) -> "DenseInverse":
        return self

    def solve(self, v: jax.Array, damping: Damping = None) -> jax.Array:
        if len(self.factors) == 1:
            return gram_times(self.factors[0], v)
        return jax.vmap(gram_times)(self.factors, _by_output(v, self.factors)).T.ravel()


def gram_times(factor: jax.Array, v: jax.Array) -> jax.Array:
    """W'W v."""
    if len(factor) <= _SMALL:
        return times(factor.T, times(factor, v))
    return dot(dot(factor, v), factor)


def _by_output(vector: jax.Array, blocks: jax.Array) -> jax.Array:
    return vector.reshape(-1, len(blocks)).T
