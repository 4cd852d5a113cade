"""The inverse of a Cholesky factor. On a CPU, small ones avoid LAPACK.

After a factorisation its threads go on spinning, on the cores that XLA needs for the next steps.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular

from lsos_jax._core.control import batch_max, blocks_of, one_at_a_time
from lsos_jax._core.numerics import dot, finite_or, take

_UNBLOCKED, _BLOCK, WORTH_THREADS = 64, 16, 384
"""The most rows for elimination row by row; those of a block; and the fewest for LAPACK."""


def inverse_cholesky(matrix: jax.Array, free: jax.Array | None = None) -> jax.Array:
    """A W with W'W = A^-1, which is lower triangular unless only some entries are `free`.

    The others' rows and columns count as the identity's. W has NaNs unless A is positive definite.
    """
    matrix = _on_free(matrix, free)
    if len(matrix) >= WORTH_THREADS:
        return one_at_a_time(lambda: _by_library(matrix))
    on_cpu = _by_rows if len(matrix) <= _UNBLOCKED else functools.partial(_free_first, free)
    return lax.platform_dependent(matrix, cpu=on_cpu, default=_by_library)


def cholesky_solver(matrix: jax.Array, free: jax.Array | None) -> Callable[[jax.Array], jax.Array]:
    """v -> A^-1 v by the library's routines; or v -> v, unless A is positive definite."""
    factor = one_at_a_time(
        lambda: lax.linalg.cholesky(_on_free(matrix, free), symmetrize_input=False)
    )
    return lambda v: finite_or(one_at_a_time(lambda: cho_solve((factor, True), v)), v)


def _on_free(matrix: jax.Array, free: jax.Array | None) -> jax.Array:
    if free is None:
        return matrix
    return jnp.where(jnp.outer(free, free), matrix, jnp.eye(len(free), dtype=matrix.dtype))


def _by_library(matrix: jax.Array) -> jax.Array:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return solve_triangular(lax.linalg.cholesky(matrix), identity, lower=True)


def _by_rows(matrix: jax.Array) -> jax.Array:
    """Row operations that turn [A, I] into [L', W].

    A column of W comes into use as that of A is eliminated, so one matrix holds both.
    """
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(j: jax.Array, rest: jax.Array) -> jax.Array:
        row = lax.dynamic_index_in_dim(rest, j, keepdims=False)
        row = jnp.where(index == j, 1, row) * lax.rsqrt(lax.dynamic_index_in_dim(row, j))
        rest = jnp.where(index[None] == j, 0, rest) - jnp.outer(jnp.where(index > j, row, 0), row)
        return jnp.where(index[:, None] == j, jnp.where(index > j, 0, row)[None], rest)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), eliminate, matrix)


def _free_first(free: jax.Array | None, matrix: jax.Array) -> jax.Array:
    """With few free entries, as under l1, most blocks then need no work."""
    if free is None:
        return _by_blocks(matrix, len(matrix))
    order = jnp.argsort(~free)
    factor = _by_blocks(take(take(matrix, order).T, order), batch_max(jnp.sum(free)))
    return take(factor.T, jnp.argsort(order)).T


def _by_blocks(matrix: jax.Array, used: jax.Array | int) -> jax.Array:
    """`_by_rows` for a block at a time, as far as the rows that are `used`."""
    n = len(matrix)
    count, size = blocks_of(n, _BLOCK)
    identity, columns = jnp.eye(count * size, dtype=matrix.dtype), jnp.arange(count * size)[None]

    def eliminate(block: jax.Array, both: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        (rest, factor), first = both, block * size
        rows, ones = (lax.dynamic_slice_in_dim(a, first, size) for a in (rest, identity))
        pivot = _by_rows(lax.dynamic_slice_in_dim(rows, first, size, axis=1))
        later = columns >= first + size
        current = (columns >= first) & ~later
        rows = dot(pivot, jnp.where(current, ones, rows))
        rest = jnp.where(current, 0, rest) - dot(jnp.where(later, rows, 0).T, rows)
        return rest, lax.dynamic_update_slice_in_dim(factor, jnp.where(later, 0, rows), first, 0)

    padded = identity.at[:n, :n].set(matrix)
    return lax.fori_loop(0, (used + size - 1) // size, eliminate, (padded, identity))[1][:n, :n]
