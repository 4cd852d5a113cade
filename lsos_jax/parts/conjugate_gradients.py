"""Matrix-free conjugate gradients for B d = -g. Lengths are in the preconditioner's norm."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.fusion import loop
from lsos_jax._core.numerics import dot, positive_or_one, ratio
from lsos_jax._core.trees import Scalar
from lsos_jax.objectives.problem import LinearMap


class Iterate(NamedTuple):
    direction: jax.Array
    """d"""
    residual: jax.Array
    """B d + g"""
    search: jax.Array
    """p, along which the next step goes."""
    residual_square: jax.Array
    """The residual's squared norm, which is also the slope down p."""
    first_square: jax.Array
    search_square: jax.Array
    """|p|^2"""
    direction_square: jax.Array
    """|d|^2"""
    overlap: jax.Array
    """The inner product of d and p."""
    decrement: jax.Array
    """-g'd, twice the gain in the quadratic model. It rises towards g' B^-1 g."""
    last_term: jax.Array
    """The last step's part of that."""
    curvature: jax.Array
    """p'Bp / |p|^2 in the last product."""
    num_products: jax.Array
    flat: jax.Array
    """Whether the iteration stopped because that curvature is not safely positive."""
    outside: jax.Array
    """Whether it stopped because the next step would pass the radius."""

    def within(self, forcing: Scalar) -> jax.Array:
        """Whether |B d + g| <= forcing |g|."""
        return ~(self.residual_square > forcing**2 * self.first_square)

    def room(self, radius: jax.Array) -> jax.Array:
        """The step along p that takes d to `radius`."""
        lead, left = (
            ratio(self.overlap, self.search_square),
            jnp.maximum(radius**2 - self.direction_square, 0),
        )
        return jnp.sqrt(lead**2 + ratio(left, self.search_square)) - lead


def conjugate_gradients(
    product: LinearMap,
    grad: jax.Array,
    enough: Callable[[Iterate], jax.Array],
    max_products: int | jax.Array,
    least_curvature: Scalar,
    precondition: LinearMap = lambda residual: residual,
    radius: jax.Array | None = None,
) -> Iterate:
    """Iterate from d = 0 until that is `enough`, or the next step would be unsafe."""

    def unfinished(now: Iterate) -> jax.Array:
        stopped = now.flat | now.outside | (now.num_products >= max_products)
        return (now.residual_square > 0) & ~stopped & ~enough(now)

    def iterate(now: Iterate) -> Iterate:
        image = product(now.search)
        bend = dot(now.search, image)
        flat = ~(bend > least_curvature * now.search_square)
        outside = now.outside if radius is None else now.residual_square > bend * now.room(radius)
        step = jnp.where(flat | outside, 0, now.residual_square) / positive_or_one(bend)
        residual = jnp.where(step > 0, now.residual + step * image, now.residual)
        scaled = precondition(residual)
        size = dot(residual, scaled)
        turn = size / now.residual_square
        return Iterate(
            direction=now.direction + step * now.search,
            residual=residual,
            search=jnp.where(step > 0, turn * now.search - scaled, now.search),
            residual_square=size,
            first_square=now.first_square,
            search_square=jnp.where(
                step > 0, size + turn**2 * now.search_square, now.search_square
            ),
            direction_square=now.direction_square
            + step * (2 * now.overlap + step * now.search_square),
            overlap=turn * (now.overlap + step * now.search_square),
            decrement=now.decrement + step * now.residual_square,
            last_term=step * now.residual_square,
            curvature=bend / now.search_square,
            num_products=now.num_products + 1,
            flat=flat,
            outside=outside,
        )

    first = precondition(grad)
    size, zero, no = dot(grad, first), jnp.zeros((), grad.dtype), jnp.asarray(False)
    start = Iterate(
        direction=jnp.zeros_like(grad),
        residual=grad,
        search=-first,
        residual_square=size,
        first_square=size,
        search_square=size,
        direction_square=zero,
        overlap=zero,
        decrement=zero,
        last_term=zero,
        curvature=zero + 1,
        num_products=jnp.int32(0),
        flat=no,
        outside=no,
    )
    return loop(unfinished, iterate, start)
