"""A positive definite approximation M of the Hessian: what all forms offer, and the simplest."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import positive_or_one
from lsos_jax._core.trees import pytree, static

LinearMap = Callable[[jax.Array], jax.Array]

ALIKE = 10
"""Entries within this factor of the typical curvature are taken to have the same units."""


class Preconditioner(Protocol):
    def inverse(self, damping: jax.Array | None, free: jax.Array | None) -> LinearMap:
        """The function v -> M^-1 v.

        Args:
            damping: Levenberg and Marquardt's, as a fraction of M's own size. A dense M also takes
                one for each entry.
            free: the entries to which M is restricted. The others of v are zero, and stay so.
        """


class Diagonal(NamedTuple):
    diagonal: jax.Array

    def inverse(self, damping: jax.Array | None, free: jax.Array | None) -> LinearMap:
        shift = 0 if damping is None else damping * jnp.mean(self.diagonal)
        return lambda v: v / (self.diagonal + shift)


@pytree
class BesideDiagonal:
    """Any form for the entries in `span`, and a diagonal for the others."""

    inner: Preconditioner
    diagonal: jax.Array
    span: range = static()

    def inverse(self, damping: jax.Array | None, free: jax.Array | None) -> LinearMap:
        own = slice(self.span.start, self.span.stop)
        inner = self.inner.inverse(damping, None if free is None else free[own])
        factor = 1 if damping is None else 1 + damping

        def solve(v: jax.Array) -> jax.Array:
            others = v / (factor * self.diagonal)
            return jnp.concatenate([others[: own.start], inner(v[own]), others[own.stop :]])

        return solve


def restricted(function: LinearMap, free: jax.Array | None) -> LinearMap:
    """The map on the `free` entries alone, with zeros in the others."""
    if free is None:
        return function
    return lambda v: jnp.where(free, function(jnp.where(free, v, 0)), 0)


def usable(diagonal: jax.Array) -> jax.Array:
    """An entry without finite curvature gets one, which leaves its scale to the line search."""
    limits = jnp.finfo(diagonal.dtype)
    return jnp.where((diagonal > limits.tiny) & (diagonal < limits.max), diagonal, 1)


def excess(sizes: jax.Array, least: float, most: float) -> jax.Array:
    """The factors by which `sizes` lie outside these limits, and one within them."""
    return usable(sizes / jnp.clip(sizes, least, most))


def geometric_mean(values: jax.Array) -> jax.Array:
    """That of the positive ones, or one."""
    count = jnp.sum(values > 0, dtype=values.dtype)
    return jnp.exp(jnp.sum(jnp.log(positive_or_one(values))) / positive_or_one(count))
