"""Matrix-free conjugate gradients for B d = -g."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.numerics import dot
from lsos_jax._core.trees import Scalar, select
from lsos_jax.objectives.problem import LinearMap


class Solution(NamedTuple):
    direction: jax.Array
    num_products: jax.Array
    flat: jax.Array
    """Whether the iteration met a direction without safely positive curvature, and stopped."""
    curvature: jax.Array
    """The Rayleigh quotient of B, relative to the preconditioner, along the last direction."""


def conjugate_gradients(
    product: LinearMap,
    grad: jax.Array,
    forcing: Scalar,
    max_products: int | jax.Array,
    least_curvature: Scalar,
    precondition: Callable[[jax.Array], jax.Array] = lambda residual: residual,
) -> Solution:
    """Iterate from d = 0 until |B d + g| <= forcing |g|, in the preconditioner's norm."""
    first = precondition(grad)
    target = forcing**2 * dot(grad, first)

    # `size` is the squared norm of the residual, and `length` that of the search direction.
    Carry = tuple[Solution, jax.Array, jax.Array, jax.Array, jax.Array]

    def unfinished(carry: Carry) -> jax.Array:
        solution, _, _, size, _ = carry
        return (size > target) & ~solution.flat & (solution.num_products < max_products)

    def iterate(carry: Carry) -> Carry:
        solution, residual, search, size, length = carry
        image = product(search)
        bend = dot(search, image)
        flat = ~(bend > least_curvature * length)
        step = size / bend
        direction, residual = select(
            flat,
            (solution.direction, residual),
            (solution.direction + step * search, residual + step * image),
        )
        scaled = precondition(residual)
        new_size = dot(residual, scaled)
        ratio = new_size / size
        solution = Solution(direction, solution.num_products + 1, flat, bend / length)
        return solution, residual, ratio * search - scaled, new_size, new_size + ratio**2 * length

    size = dot(grad, first)
    start = Solution(jnp.zeros_like(grad), jnp.int32(0), jnp.asarray(False), jnp.ones_like(size))
    return lax.while_loop(unfinished, iterate, (start, grad, -first, size, size))[0]
