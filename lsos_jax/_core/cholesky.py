"""The inverse of a Cholesky factor, without waking LAPACK's threads.

After a factorisation those go on spinning, on the cores that XLA needs for the next steps.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from lsos_jax._core.control import blocks_of
from lsos_jax._core.numerics import dot

_MOST_ROWS = 24
"""OpenBLAS factorises and inverts a block of this size on one thread."""
_WORTH_THREADS = 384


def inverse_cholesky(matrix: jax.Array) -> jax.Array:
    """The lower triangular W with W A W' = I. It has NaNs unless A is positive definite."""
    n = len(matrix)
    if n <= _MOST_ROWS or n >= _WORTH_THREADS:
        identity = jnp.eye(n, dtype=matrix.dtype)
        return solve_triangular(lax.linalg.cholesky(matrix), identity, lower=True)
    count, size = blocks_of(n, _MOST_ROWS)
    identity, columns = jnp.eye(count * size, dtype=matrix.dtype), jnp.arange(count * size)[None]

    def eliminate(rest: jax.Array, first: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Row operations that turn [A, I] into [L', W], for the next block of rows.

        A column of W comes into use as that of A is eliminated, so one matrix holds both.
        """
        rows, ones = (lax.dynamic_slice_in_dim(a, first, size) for a in (rest, identity))
        pivot = inverse_cholesky(lax.dynamic_slice_in_dim(rows, first, size, axis=1))
        later = columns >= first + size
        current = (columns >= first) & ~later
        rows = dot(pivot, jnp.where(current, ones, rows))
        rest = jnp.where(current, 0, rest) - dot(jnp.where(later, rows, 0).T, rows)
        return rest, jnp.where(later, 0, rows)

    _, blocks = lax.scan(eliminate, identity.at[:n, :n].set(matrix), size * jnp.arange(count))
    return blocks.reshape(identity.shape)[:n, :n]
