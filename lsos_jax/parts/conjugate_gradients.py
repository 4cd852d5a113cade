"""Preconditioned conjugate gradients for B d = -g. Lengths are in the preconditioner's norm."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.control import repeat
from lsos_jax._core.numerics import dot, positive_or_one, ratio
from lsos_jax._core.trees import Scalar
from lsos_jax.objectives.sample import LinearMap


class Iterate(NamedTuple):
    direction: jax.Array
    """d"""
    residual: jax.Array
    """B d + g"""
    decrement: jax.Array
    """-g'd, twice the decrease of the quadratic model. It rises towards g' B^-1 g."""
    search: jax.Array
    """p, the vector of the last product."""
    slope: jax.Array
    """By how much the model fell along p, at first."""
    search_square: jax.Array
    """|p|^2"""
    curvature: jax.Array
    """p'Bp / |p|^2"""
    largest_curvature: jax.Array
    num_products: jax.Array
    flat: jax.Array
    """Whether the iteration stopped because the last curvature is not safely positive."""


def conjugate_gradients(
    product: LinearMap,
    grad: jax.Array,
    enough: Callable[[Iterate], jax.Array],
    max_products: int | jax.Array,
    least_curvature: Scalar,
    precondition: LinearMap = lambda residual: residual,
) -> Iterate:
    """Iterate from d = 0, at least once, until that is `enough` or the next step is unsafe."""

    def iterate(now: Iterate) -> tuple[Iterate, jax.Array]:
        scaled = precondition(now.residual)
        slope = dot(now.residual, scaled)
        turn = ratio(slope, now.slope)
        search, search_square = turn * now.search - scaled, slope + turn**2 * now.search_square
        image = product(search)
        along = dot(search, image)
        curvature = jnp.where(search_square == 0, 1, along / positive_or_one(search_square))
        flat = ~(curvature > least_curvature)
        step = jnp.where(flat, 0, ratio(slope, along))
        new = Iterate(
            direction=now.direction + step * search,
            residual=jnp.where(flat, now.residual, now.residual + step * image),
            decrement=now.decrement + step * slope,
            search=search,
            slope=slope,
            search_square=search_square,
            curvature=curvature,
            largest_curvature=jnp.fmax(now.largest_curvature, curvature),
            num_products=now.num_products + 1,
            flat=flat,
        )
        return new, (step > 0) & (new.num_products < max_products) & ~enough(new)

    zeros, zero = jnp.zeros_like(grad), jnp.zeros((), grad.dtype)
    start = Iterate(zeros, grad, zero, zeros, zero, zero, zero, zero, jnp.int32(0), zero > 0)
    return repeat(iterate, start)


def within(forcing: Scalar, grad: jax.Array) -> Callable[[Iterate], jax.Array]:
    """The test |B d + g| <= forcing |g|."""
    limit = forcing**2 * dot(grad, grad)
    return lambda now: ~(dot(now.residual, now.residual) > limit)
