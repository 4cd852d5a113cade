"""A preconditioner with one dense block for each output of the model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.cholesky import WORTH_THREADS, cholesky_solver, inverse_cholesky
from lsos_jax._core.control import branch, map_stacks, when
from lsos_jax._core.numerics import diagonal_of, dot, epsilon, finite_or, in_units_of, times
from lsos_jax.curvature.preconditioner import LinearMap, Preconditioner

_SMALL = 64
"""Up to this size, `times` loses next to nothing at run time."""


class Dense(NamedTuple):
    diagonal: jax.Array
    blocks: jax.Array
    """D^-1/2 M D^-1/2, with D the diagonal."""

    @classmethod
    def of(
        cls, blocks: jax.Array, diagonal: jax.Array, ridge: jax.Array, sampled: bool = False
    ) -> "Dense":
        """Estimated `blocks` plus the `ridge`, filled up to the `diagonal` that the sum must have.

        The noise of `sampled` blocks is left alone, unless they miss over half of an entry.
        """

        def scaled(block: jax.Array, diagonal: jax.Array, ridge: jax.Array) -> jax.Array:
            block = finite_or(in_units_of(diagonal, block), 0)
            missed = jnp.maximum(1 - (2 if sampled else 1) * (diagonal_of(block) + ridge), 0)
            return block + jnp.diag(ridge + missed)

        vectors = (_by_output(v, blocks) for v in (diagonal, ridge / diagonal))
        return cls(diagonal, map_stacks(scaled, blocks, *vectors))

    def inverse(self, damping: jax.Array | None, free: jax.Array | None) -> LinearMap:
        """For a few vectors, a long factor is not worth inverting."""
        if len(self.blocks) > 1 or len(self.diagonal) < WORTH_THREADS:
            return self.factorised(damping, free).inverse(None, None)
        solve = cholesky_solver(self.blocks[0] + jnp.diag(self._shift(damping)), free)
        roots = lax.rsqrt(self.diagonal)
        return lambda v: roots * solve(roots * v)

    def _shift(self, damping: jax.Array | None) -> jax.Array:
        least = jnp.full_like(self.diagonal, epsilon(self.diagonal) ** (2 / 3))
        return least + (0 if damping is None else damping)

    def times(self, v: jax.Array) -> jax.Array:
        roots = jnp.sqrt(self.diagonal)
        return roots * map_stacks(dot, self.blocks, _by_output(roots * v, self.blocks)).T.ravel()

    def factorised(
        self, damping: jax.Array | None = None, free: jax.Array | None = None
    ) -> "Cholesky":
        identity = jnp.eye(self.blocks.shape[1], dtype=self.blocks.dtype)
        shift = self._shift(damping)

        def factor(
            block: jax.Array, diagonal: jax.Array, shift: jax.Array, free: jax.Array | None
        ) -> jax.Array:
            found = inverse_cholesky(block + shift[None] * identity, free)
            return finite_or(found, identity) * lax.rsqrt(diagonal)[None]

        vectors = jax.tree.map(lambda v: _by_output(v, self.blocks), (self.diagonal, shift, free))
        return Cholesky(map_stacks(factor, self.blocks, *vectors))


class Cholesky(NamedTuple):
    """`Dense`, factorised once for all the iterations that it serves."""

    factors: jax.Array
    """For each block W, with M^-1 = W'W."""

    def inverse(self, damping: jax.Array | None, free: jax.Array | None) -> LinearMap:
        assert damping is None and free is None

        def solve(factor: jax.Array, v: jax.Array) -> jax.Array:
            if len(factor) <= _SMALL:
                return times(factor.T, times(factor, v))
            return dot(dot(v, factor.T), factor)  # under vmap, the faster order on a CPU

        return lambda v: map_stacks(solve, self.factors, _by_output(v, self.factors)).T.ravel()


class DenseOr(NamedTuple):
    """A dense matrix if there is one, or else another form."""

    is_dense: jax.Array
    dense: Dense | Cholesky
    other: Preconditioner

    def inverse(self, damping: jax.Array | None, free: jax.Array | None) -> LinearMap:
        dense, other = self.dense, self.other.inverse(damping, free)
        if isinstance(matrix := dense, Dense):
            unused = Cholesky(matrix.blocks)
            dense = when(self.is_dense, lambda _: matrix.factorised(damping, free), unused)
        return lambda v: branch(self.is_dense, lambda: dense.inverse(None, None)(v), other(v))


def _by_output(vector: jax.Array, blocks: jax.Array) -> jax.Array:
    return vector.reshape(-1, len(blocks)).T
