"""Preconditioned conjugate gradients for B d = -g, with the preconditioner M."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.control import repeat
from lsos_jax._core.numerics import dot, dots, positive_or_one, ratio
from lsos_jax._core.trees import Scalar, select
from lsos_jax.objectives.sample import LinearMap


class Solution(NamedTuple):
    direction: jax.Array
    """d"""
    decrement: jax.Array
    """-g'd, twice the decrease of the quadratic model. It rises towards g' B^-1 g."""
    residual: jax.Array
    """r = B d + g"""
    residual_square: jax.Array
    """r' M^-1 r"""


class Iterate(NamedTuple):
    last: Solution
    best: Solution
    """That with the least residual. If B is singular, later ones run off along its null space."""
    initial_square: jax.Array
    """g' M^-1 g"""
    descent: jax.Array
    """-M^-1 r"""
    search: jax.Array
    """p, the vector of the last product."""
    slope: jax.Array
    """By how much the model fell along p, at first."""
    search_square: jax.Array
    """p'Mp"""
    curvature: jax.Array
    """p'Bp / p'Mp"""
    largest_curvature: jax.Array
    num_products: jax.Array
    flat: jax.Array
    """Whether the iteration stopped because the last curvature is not safely positive."""
    is_rounding: jax.Array
    """Whether the last step was so long that its rounding is all of the residual."""


def conjugate_gradients(
    product: LinearMap,
    grad: jax.Array,
    enough: Callable[[Iterate], jax.Array],
    max_products: int | jax.Array,
    least_curvature: Scalar,
    precondition: LinearMap = lambda residual: residual,
    restarts: bool = False,
) -> Iterate:
    """Iterate from d = 0, at least once, until that is `enough` or the next step is unsafe.

    A direction p is flat unless p'Bp > p'Lp, where L is the diagonal `least_curvature`. If that
    is the rounding of B, a solve that `restarts` begins afresh after a step along a nearly flat p
    whose rounding has spoilt the recurrence.
    """

    def iterate(now: Iterate) -> tuple[Iterate, jax.Array]:
        direction, decrement, residual, slope = now.last
        turn = jnp.where(now.is_rounding, 0, ratio(slope, now.slope))
        search, search_square = turn * now.search + now.descent, slope + turn**2 * now.search_square
        image = product(search)
        along, least = dots((search, image), (search * least_curvature, search))
        curvature = jnp.where(search_square == 0, 1, along / positive_or_one(search_square))
        flat = ~(along > least) & (search_square != 0)
        step = jnp.where(flat, 0, ratio(slope, along))
        residual = jnp.where(flat, residual, residual + step * image)
        descent = -precondition(residual)
        last = Solution(
            direction + step * search, decrement + step * slope, residual, -dot(residual, descent)
        )
        new = Iterate(
            last=last,
            best=select(last.residual_square < now.best.residual_square, last, now.best),
            initial_square=now.initial_square,
            descent=descent,
            search=search,
            slope=slope,
            search_square=search_square,
            curvature=curvature,
            largest_curvature=jnp.fmax(now.largest_curvature, curvature),
            num_products=now.num_products + 1,
            flat=flat,
            is_rounding=restarts & (last.residual_square <= step * (step * least)),
        )
        return new, (step > 0) & (new.num_products < max_products) & ~enough(new)

    zeros, zero, descent = jnp.zeros_like(grad), jnp.zeros((), grad.dtype), -precondition(grad)
    first = Solution(zeros, zero, grad, -dot(grad, descent))
    start = Iterate(
        first,
        first,
        first.residual_square,
        descent,
        zeros,
        zero,
        zero,
        zero,
        zero,
        jnp.int32(0),
        zero > 0,
        zero > 0,
    )
    return repeat(iterate, start)


def within(forcing: Scalar, grad: jax.Array) -> Callable[[Iterate], jax.Array]:
    """The test |B d + g| <= forcing |g|."""
    limit = forcing**2 * dot(grad, grad)
    return lambda now: ~(dot(now.last.residual, now.last.residual) > limit)
