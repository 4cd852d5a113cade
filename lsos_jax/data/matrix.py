"""What a linear model needs of its feature matrix, and the dense matrix that provides it."""

from typing import Protocol

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import blocks_of
from lsos_jax._core.numerics import dot, take
from lsos_jax._core.trees import pytree

BLOCK_ENTRIES = 2**17
"""Entries handled at once in a pass over all rows: temporaries stay in cache and stay small."""


class Operator(Protocol):
    """A matrix A, to multiply with a vector or with a matrix of several.

    Products have that vector's dtype, and `squared` squares each entry of A first.
    """

    def matvec(self, x: jax.Array, squared: bool = False) -> jax.Array:
        """A x."""

    def rmatvec(self, u: jax.Array, squared: bool = False) -> jax.Array:
        """A'u."""

    def todense(self) -> jax.Array: ...


@pytree
class Dense:
    values: jax.Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def num_stored(self) -> int:
        return self.values.size

    def take(self, rows: jax.Array) -> "Dense":
        # The barrier keeps XLA from repeating the gather inside each product.
        return Dense(lax.optimization_barrier(take(self.values, rows)))

    def todense(self) -> jax.Array:
        return self.values

    def column_sizes(self) -> jax.Array:
        """The largest absolute value in each column."""
        return jnp.max(jnp.abs(self.values), axis=0)

    def matvec(self, x: jax.Array, squared: bool = False) -> jax.Array:
        if not squared:
            return dot(self.values.astype(x.dtype), x)
        count, size = self._blocks()

        def fill(i: jax.Array, out: jax.Array) -> jax.Array:
            block = lax.dynamic_slice_in_dim(self.values, i * size, size).astype(x.dtype)
            return lax.dynamic_update_slice_in_dim(out, dot(block**2, x), i * size, 0)

        return lax.fori_loop(0, count, fill, jnp.zeros((self.shape[0], *x.shape[1:]), x.dtype))

    def rmatvec(self, u: jax.Array, squared: bool = False) -> jax.Array:
        if not squared:
            return dot(u.T, self.values.astype(u.dtype)).T
        count, size = self._blocks()

        def add(i: jax.Array, total: jax.Array) -> jax.Array:
            start = jnp.minimum(i * size, self.shape[0] - size)  # the last block overlaps
            fresh = jnp.expand_dims(start + jnp.arange(size) >= i * size, range(u.ndim - 1))
            block = lax.dynamic_slice_in_dim(self.values, start, size).astype(u.dtype)
            return (
                total
                + dot(jnp.where(fresh, lax.dynamic_slice_in_dim(u, start, size).T, 0), block**2).T
            )

        return lax.fori_loop(0, count, add, jnp.zeros((self.shape[1], *u.shape[1:]), u.dtype))

    def _blocks(self) -> tuple[int, int]:
        return blocks_of(self.shape[0], BLOCK_ENTRIES // self.shape[1])


@pytree
class WithOnes:
    """A matrix and a last column of ones, which is not stored."""

    inner: Operator

    def matvec(self, x: jax.Array, squared: bool = False) -> jax.Array:
        return self.inner.matvec(x[:-1], squared) + x[-1:]

    def rmatvec(self, u: jax.Array, squared: bool = False) -> jax.Array:
        return jnp.concatenate([self.inner.rmatvec(u, squared), jnp.sum(u, 0, keepdims=True)])

    def todense(self) -> jax.Array:
        return jnp.pad(self.inner.todense(), ((0, 0), (0, 1)), constant_values=1)
