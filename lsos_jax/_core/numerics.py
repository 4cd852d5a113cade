"""Small array helpers."""

from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

_FUSED_SUM = 32
"""XLA fuses a sum of up to this many terms."""
_SMALL_MATRIX = 64**2
_SHORT = 1024
"""Up to this many terms may be added one by one, without a loss of time or of many digits."""


def sums(*arrays: jax.Array) -> tuple[jax.Array, ...]:
    """Their sums over the last axis. On a CPU short ones share a kernel, and not three each."""
    length, first = arrays[0].shape[-1], arrays[0]
    if length > _SHORT or jax.default_backend() != "cpu":
        return tuple(jnp.sum(a, axis=-1) for a in arrays)
    if len(arrays) > 1:
        return _in_one_loop(*arrays)
    if length <= _FUSED_SUM:
        return (jnp.sum(first, axis=-1),)
    return (lax.add(*_in_one_loop(jnp.maximum(first, 0), jnp.minimum(first, 0))),)


def dots(*pairs: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
    """The inner product of each pair of vectors."""
    if len(pairs[0][0]) > _SHORT:
        return tuple(dot(a, b) for a, b in pairs)
    return sums(*(a * b for a, b in pairs))


@jax.jit
@jax.custom_jvp
def _in_one_loop(*arrays: jax.Array) -> tuple[jax.Array, ...]:
    zeros, last = tuple(a.dtype.type(0) for a in arrays), arrays[0].ndim - 1
    return tuple(lax.reduce(arrays, zeros, lambda a, b: tuple(map(lax.add, a, b)), (last,)))


@_in_one_loop.__wrapped__.defjvp  # type: ignore[attr-defined]
def _sums_of_tangents(arrays: Any, tangents: Any) -> Any:
    return _in_one_loop(*arrays), tuple(jnp.sum(t, axis=-1) for t in tangents)


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """A matrix product at the full precision of its dtype, which is not a GPU's default."""
    if a.ndim == b.ndim == 1 and _FUSED_SUM < len(a) <= _SHORT:
        return sums(a * b)[0]
    return jnp.matmul(a, b, precision="highest")


def products_at(precision: str) -> AbstractContextManager[Any]:
    """The precision of the products that name none, unless the user has set a default."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or precision)


def times(matrix: jax.Array, v: jax.Array) -> jax.Array:
    """`dot`, where the time to compile matters more than a few microseconds.

    On a CPU, XLA writes new code for every product with one vector. A short sum is fused with its
    neighbours instead, and a product with two vectors is a call to a library.
    """
    if v.size > len(v) or jax.default_backend() != "cpu":
        return dot(matrix, v)
    row = v.reshape(1, -1)
    if len(v) <= _SHORT and matrix.size <= _SMALL_MATRIX:
        (product,) = sums(matrix * row)
    else:
        product = dot(jnp.concatenate([row, row]), matrix.T)[0]
    return product.reshape(-1, *v.shape[1:])


def sum_rows(array: jax.Array) -> jax.Array:
    """The sum over the first axis. As a product it is ten times as fast as XLA's reduction."""
    rows = array.reshape(len(array), -1)
    return times(rows.T, jnp.ones(len(array), array.dtype)).reshape(array.shape[1:])


def column_norms(matrix: jax.Array) -> jax.Array:
    """Without overflow or underflow in the squares."""
    unit = positive_or_one(sum_rows(jnp.abs(matrix)))
    return unit * jnp.sqrt(sum_rows((matrix / unit[None]) ** 2))


def positive_or_one(value: jax.Array) -> jax.Array:
    """A safe divisor."""
    return jnp.where(value > 0, value, 1)


def epsilon(array: jax.Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def take(array: jax.Array, indices: ArrayLike) -> jax.Array:
    """`array[indices]` for indices known to be in range, which saves a test of each."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(array: jax.Array, indices: Any, values: jax.Array) -> jax.Array:
    """`array[indices] += values` for indices known to be in range."""
    return array.at[indices].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def scale_rows(weights: jax.Array, rows: jax.Array) -> jax.Array:
    """`weights[i] * rows[i]`, and exactly zero where the weight is, even for a NaN row."""
    weights = weights.reshape(weights.shape + (1,) * (rows.ndim - 1))
    return jnp.where(weights == 0, 0, weights * rows)


def diagonal_of(matrix: jax.Array) -> jax.Array:
    """As a slice, which XLA fuses. `jnp.diagonal` is a gather, with kernels of its own."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def in_units_of(diagonal: jax.Array, matrix: jax.Array) -> jax.Array:
    """D^-1/2 M D^-1/2."""
    roots = lax.rsqrt(diagonal)
    return matrix * roots[:, None] * roots[None, :]


def first_true(flags: jax.Array) -> jax.Array:
    """The index of the first true flag, or -1."""
    size = flags.shape[0]
    index = jnp.min(jnp.where(flags, jnp.arange(size, dtype=jnp.int32), size))
    return jnp.where(index < size, index, -1)


def nan_unless(valid: jax.Array, like: jax.Array) -> jax.Array:
    """One, or NaN if not `valid`. Unlike a `where`, it shows `debug_nans` no NaN that is unused."""
    return jnp.sqrt(jnp.where(valid, 1, -1).astype(like.dtype))


def finite_or(values: jax.Array, other: ArrayLike) -> jax.Array:
    return jnp.where(jnp.isfinite(values), values, other)


def ratio(top: ArrayLike, bottom: jax.Array) -> jax.Array:
    """`top / bottom`, and zero unless `bottom` is positive."""
    return jnp.where(bottom > 0, top / positive_or_one(bottom), 0)
