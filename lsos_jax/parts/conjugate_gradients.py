"""Matrix-free conjugate gradients for B d = -g. Lengths are in the preconditioner's norm."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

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
    size: jax.Array
    """The residual's squared norm, which is also the slope down p."""
    first_size: jax.Array
    length: jax.Array
    """|p|^2"""
    reach: jax.Array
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
        return ~(self.size > forcing**2 * self.first_size)

    def room(self, radius: jax.Array) -> jax.Array:
        """The step along p that takes d to `radius`."""
        lead, left = ratio(self.overlap, self.length), jnp.maximum(radius**2 - self.reach, 0)
        return jnp.sqrt(lead**2 + ratio(left, self.length)) - lead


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
        return (now.size > 0) & ~stopped & ~enough(now)

    def iterate(now: Iterate) -> Iterate:
        image = product(now.search)
        bend = dot(now.search, image)
        flat = ~(bend > least_curvature * now.length)
        outside = now.outside if radius is None else now.size > bend * now.room(radius)
        step = jnp.where(flat | outside, 0, now.size) / positive_or_one(bend)
        residual = jnp.where(step > 0, now.residual + step * image, now.residual)
        scaled = precondition(residual)
        size = dot(residual, scaled)
        turn = size / now.size
        return Iterate(
            direction=now.direction + step * now.search,
            residual=residual,
            search=jnp.where(step > 0, turn * now.search - scaled, now.search),
            size=size,
            first_size=now.first_size,
            length=jnp.where(step > 0, size + turn**2 * now.length, now.length),
            reach=now.reach + step * (2 * now.overlap + step * now.length),
            overlap=turn * (now.overlap + step * now.length),
            decrement=now.decrement + step * now.size,
            last_term=step * now.size,
            curvature=bend / now.length,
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
        size=size,
        first_size=size,
        length=size,
        reach=zero,
        overlap=zero,
        decrement=zero,
        last_term=zero,
        curvature=zero + 1,
        num_products=jnp.int32(0),
        flat=no,
        outside=no,
    )
    return lax.while_loop(unfinished, iterate, start)
