"""The L-BFGS inverse Hessian: a ring buffer of pairs, and the two-loop recursion.

With R the upper triangle of S Y', oldest pair first, each of the two loops is a triangular
solve with R. Its inverse is kept beside the buffer, in the buffer's order, so that the whole
recursion is six small matrix products.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.numerics import dot, epsilon, positive_or_one, ratio, times
from lsos_jax._core.trees import PyTree, Scalar, select
from lsos_jax._core.vectors import all_finite, inner, norm, plus_combination, zero_of, zeros_like


class Pairs(NamedTuple):
    """Empty slots are zero. Each pair is scaled to |s| = 1, which leaves H unchanged."""

    s: PyTree
    y: PyTree
    curvatures: jax.Array
    """s_j'y_j"""
    r_inverse: jax.Array
    scale: jax.Array
    """h0: the recursion starts from h0 I."""
    num_stored: jax.Array
    """Pairs stored so far, including those overwritten."""

    @classmethod
    def empty(cls, memory: int, x: PyTree) -> "Pairs":
        """The vectors are arrays or `Vector`s, like x."""
        vectors = jax.tree.map(lambda a: lax.broadcast(a, (memory,)), zeros_like(x))
        square = jnp.zeros((memory, memory), zero_of(x).dtype)
        return cls(vectors, vectors, square[0], square, jnp.ones((), square.dtype), jnp.int32(0))

    def apply(self, v: PyTree, initial: Callable[[PyTree], PyTree] = lambda v: v) -> PyTree:
        """H v, where the recursion starts from h0 times `initial`."""
        first = times(self.r_inverse, inner(self.s, v))
        middle = initial(plus_combination(self.scale * v, -self.scale * first, self.y))
        second = times(self.r_inverse.T, self.curvatures * first - inner(self.y, middle))
        return plus_combination(middle, second, self.s)

    def apply_fitted(
        self, v: jax.Array, initial: Callable[[jax.Array], jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        """H v and h0, where h0 = s'y / y' initial(y) for the newest pair, or else one."""
        newest, fitted = lax.rem(self.num_stored + len(self.s) - 1, jnp.int32(len(self.s))), []

        def scaled(q: jax.Array) -> jax.Array:
            y = lax.dynamic_index_in_dim(self.y, newest, keepdims=False)
            of_q, of_y = jax.vmap(initial)(jnp.stack([q, y]))
            scale = ratio(self.curvatures[newest], dot(y, of_y))
            fitted.append(jnp.where((self.num_stored > 0) & (scale > 0), scale, 1))
            return fitted[0] * of_q

        return self._replace(scale=jnp.ones_like(self.scale)).apply(v, scaled), fitted[0]

    def forgotten(self, flag: jax.Array) -> "Pairs":
        """Without its pairs if `flag`. Their vectors can stay, since nothing weighs them."""
        return self._replace(
            r_inverse=jnp.where(flag, 0, self.r_inverse),
            scale=jnp.where(flag, 1, self.scale),
            num_stored=jnp.where(flag, 0, self.num_stored),
        )

    def store(
        self, s: PyTree, y: PyTree, scale: jax.Array | None = None, any_angle: bool = False
    ) -> "Pairs":
        """Replace the oldest pair, unless this one lacks safely positive, finite curvature.

        `s` has length one or zero. `scale` defaults to s'y / y'y. With `any_angle`, s and y may be
        all but orthogonal, as they are if the parameters' units differ widely.
        """
        memory = len(self.curvatures)
        slot = lax.rem(self.num_stored, jnp.int32(memory))
        curvature, length = inner(s, y), norm(y)
        divisor = positive_or_one(length)
        scale = curvature / divisor / divisor if scale is None else scale
        kept = jnp.arange(memory) != slot
        r_inverse = jnp.where(kept[:, None] & kept[None, :], self.r_inverse, 0)
        column = jnp.where(kept, -times(r_inverse, inner(self.s, y)), 1) / positive_or_one(
            curvature
        )
        least = 0 if any_angle else epsilon(length) * length
        usable = (curvature > least) & all_finite(column)
        usable &= jnp.isfinite(scale) & (scale > 0)
        small = (
            jnp.where(kept, self.curvatures, curvature),
            jnp.where(kept[None, :], r_inverse, column[:, None]),
            scale,
            self.num_stored + 1,
        )

        def write(stack: jax.Array, new: jax.Array) -> jax.Array:
            old = lax.dynamic_index_in_dim(stack, slot, keepdims=False)
            return lax.dynamic_update_index_in_dim(stack, jnp.where(usable, new, old), slot, 0)

        s, y = jax.tree.map(write, (self.s, self.y), (s, y))
        old = self.curvatures, self.r_inverse, self.scale, self.num_stored
        return Pairs(s, y, *select(usable, small, old))


def unit(s: PyTree) -> tuple[PyTree, jax.Array]:
    """`s` scaled to length one, and the divisor. Zero stays zero."""
    length = positive_or_one(norm(s))
    return s / length, length


def fitted_scale(s: PyTree, y: PyTree, initial: Callable[[PyTree], PyTree]) -> jax.Array:
    """s'y / y' initial(y): the multiple of `initial` that agrees with this pair along y."""
    along, size = unit(y)
    return ratio(inner(s, along) / size, inner(along, initial(along)))


def damp(s: jax.Array, y: jax.Array, gamma: Scalar) -> jax.Array:
    """Move y towards gamma s until s'y is at least a quarter of gamma s's."""
    model, curvature = gamma * dot(s, s), dot(s, y)
    weight = 0.75 * model / positive_or_one(model - curvature)
    weight = jnp.where(curvature < 0.25 * model, weight, 1)
    return weight * y + (1 - weight) * gamma * s
