"""Vectors that stay in pieces, so that each piece keeps its shape and its place on the devices.

The functions take a plain array too, as a vector of one piece.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.fusion import materialised
from lsos_jax._core.numerics import dot, positive_or_one, sums
from lsos_jax._core.trees import PyTree

_MOST_FUSED, _LONG = 16, 2**14
"""Up to this many vectors of at least this length are summed term by term."""


class Vector(NamedTuple):
    """The leaves of a pytree, with arithmetic entry by entry."""

    leaves: tuple[jax.Array, ...]

    def map(self, function: Callable[..., jax.Array], *others: Any) -> "Vector":
        """`function` on each leaf. The `others` are vectors or scalars."""
        columns = (a.leaves if isinstance(a, Vector) else [a] * len(self.leaves) for a in others)
        return Vector(tuple(map(function, self.leaves, *columns)))

    def where(self, mask: Any) -> "Vector":
        """Zero outside the mask."""
        return self.map(lambda a, keep: jnp.where(keep, a, 0), mask)

    def __add__(self, other: Any) -> "Vector":
        return self.map(operator.add, other)

    def __sub__(self, other: Any) -> "Vector":
        return self.map(operator.sub, other)

    def __mul__(self, other: Any) -> "Vector":
        return self.map(operator.mul, other)

    def __rmul__(self, other: Any) -> "Vector":
        return self.map(operator.mul, other)

    def __truediv__(self, other: Any) -> "Vector":
        return self.map(operator.truediv, other)


def total(terms: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(operator.add, terms)


def zeros_like(v: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, v)


def zero_of(v: PyTree) -> jax.Array:
    """A scalar zero with the dtype of `v`."""
    return jnp.zeros((), jax.tree.leaves(v)[0].dtype)


def inner(a: PyTree, b: PyTree) -> jax.Array:
    """a'b. If `a` is a stack of vectors, one product for each."""

    def product(a: jax.Array, b: jax.Array) -> jax.Array:
        return dot(a.reshape(*a.shape[: a.ndim - b.ndim], b.size), b.ravel())

    return total(jax.tree.leaves(jax.tree.map(product, a, b)))


def plus_combination(v: PyTree, weights: jax.Array, stack: PyTree) -> PyTree:
    """v plus the weighted sum of a stack of vectors."""

    def combine(v: jax.Array, stack: jax.Array) -> jax.Array:
        if len(stack) <= _MOST_FUSED and v.size >= _LONG and jax.default_backend() == "cpu":
            # One fused loop, which unlike XLA's product with a vector runs on all cores.
            return materialised(total([v, *map(operator.mul, weights, stack)]))
        return v + dot(weights, stack.reshape(len(stack), -1)).reshape(v.shape)

    return jax.tree.map(combine, v, stack)


def all_finite(*vectors: PyTree) -> jax.Array:
    """By a sum, which is one call to a library where a reduction of flags is several kernels."""
    by_size: dict[int, jax.Array] = {}
    for a in map(jnp.ravel, jax.tree.leaves(vectors)):
        by_size[a.size] = by_size.get(a.size, 0) + 0 * a
    return total(sums(zeros)[0] for zeros in by_size.values()) == 0


def largest(v: PyTree) -> jax.Array:
    """The largest magnitude of any entry. In a long vector, XLA's maximum can pass over a NaN."""
    return functools.reduce(jnp.maximum, (jnp.max(jnp.abs(a)) for a in jax.tree.leaves(v)))


def norm(v: PyTree) -> jax.Array:
    """The Euclidean norm, without overflow or underflow in the squares."""
    size = sums(jnp.abs(v) / len(v))[0] if isinstance(v, jax.Array) and v.ndim == 1 else largest(v)
    scaled = v / positive_or_one(size)
    return size * jnp.sqrt(inner(scaled, scaled))
