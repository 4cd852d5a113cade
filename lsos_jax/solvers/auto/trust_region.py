"""Minimising the quadratic model g'd + d'Bd / 2 within a radius, whatever the signs of B."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import lane_by_lane
from lsos_jax._core.numerics import dot, epsilon, finite_or, in_units_of, ratio
from lsos_jax._core.trees import select
from lsos_jax._core.vectors import norm
from lsos_jax.curvature.system import MAX_PROBES, NewtonSystem, probed, way_down
from lsos_jax.parts.conjugate_gradients import Iterate

_MAX_PRODUCTS = 200
"""This bounds the time of an epoch. The next step goes on from where this one ends."""
_FORCING, _STRICT_FORCING = 0.05, 1e-4
"""The share of the residual that may be left: as a rule, and after a step that was undone."""
_DIMINISHING = 0.3
"""Nash's test: stop once a product adds less than this share of the mean gain so far."""
_FLAT = 1e-3
"""Along a flat direction, the first trial assumes this share of the preconditioner's curvature."""
_BISECTIONS = 24
"""They halve the logarithm of the shift, so these find it to five digits."""


class Step(NamedTuple):
    direction: jax.Array
    length: jax.Array
    """In the norm of the radius."""
    num_products: jax.Array


def truncated_step(
    system: NewtonSystem,
    grad: jax.Array,
    radius: jax.Array,
    scale: jax.Array,
    strict: jax.Array,
    probe: tuple[jax.Array, jax.Array, jax.Array] | None,
) -> Step:
    """Steihaug's conjugate gradients. A radius of zero stands for none.

    Even so, rounding the step must not cost more than the objective's `scale`: on a singular
    Hessian the iterates run off further than a search can come back from.

    `probe` is whether to look only for a way off a saddle, the right side for that, and the depth
    of the step down.
    """
    probing, right_side, depth = probe or (False, grad, None)
    unlimited = jnp.finfo(grad.dtype).max ** 0.25
    farthest = jnp.minimum(jnp.sqrt(scale) / epsilon(grad), unlimited)
    radius = select(probing, unlimited, jnp.where(radius == 0, farthest, radius))

    def enough(now: Iterate) -> jax.Array:
        slow = now.num_products * now.last_term < _DIMINISHING * now.decrement
        solved = jnp.where(strict, now.within(_STRICT_FORCING), now.within(_FORCING) | slow)
        return select(probing, probed(now), solved)

    limit = select(probing, MAX_PROBES, _MAX_PRODUCTS)
    end = system.solve(select(probing, right_side, grad), enough, limit, radius)
    assumed = jnp.maximum(jnp.abs(finite_or(end.curvature, 1)), _FLAT)
    onward = jnp.where(end.flat, ratio(end.residual_square, assumed * end.search_square), jnp.inf)
    onward = jnp.where(end.flat | end.outside, jnp.minimum(onward, end.room(radius)), 0)
    length = jnp.sqrt(
        end.direction_square + onward * (2 * end.overlap + onward * end.search_square)
    )
    step = Step(end.direction + onward * end.search, length, end.num_products)
    if depth is None:
        return step
    # Negative curvature that may be rounding would lead far along a flat direction.
    down = jnp.where(end.curvature < -(epsilon(grad) ** 0.5), way_down(end, depth), 0)
    down *= jnp.where(dot(grad, end.search) > 0, -1, 1)
    length = jnp.abs(down) * jnp.sqrt(end.search_square)
    return select(probing, Step(down * end.search, length, end.num_products), step)


def exact_step(hessian: jax.Array, grad: jax.Array, diagonal: jax.Array, radius: jax.Array) -> Step:
    """The step of More and Sorensen, from the eigenvectors of B scaled by `diagonal`."""
    scale = lax.rsqrt(diagonal)
    scaled = finite_or(in_units_of(diagonal, hessian), 0)
    values, vectors = lane_by_lane(lambda: jnp.linalg.eigh(scaled))
    slopes = dot(grad * scale, vectors)
    noise = len(grad) * epsilon(grad) * jnp.max(jnp.abs(values))
    lifted = values - jnp.minimum(values[0], 0)

    def step(shift: jax.Array) -> jax.Array:
        return -ratio(slopes, lifted + shift)

    def bisect(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        long = jnp.sum((step(middle) / radius) ** 2) > 1
        return jnp.where(long, middle, ends[0]), jnp.where(long, ends[1], middle)

    enough = norm(slopes) / radius
    least = jnp.where(noise > 0, noise, enough)
    found = step(lax.fori_loop(0, _BISECTIONS, bisect, (least, jnp.maximum(enough, least)))[1])
    # At a saddle the gradient has no part along the way down, which then gets the unused length.
    unused = radius * jnp.sqrt(jnp.maximum(1 - jnp.sum((found[1:] / radius) ** 2), 0))
    falls = values[0] < -(epsilon(grad) ** 0.5) * jnp.max(jnp.abs(values))
    found = found.at[0].set(jnp.where(falls, jnp.where(slopes[0] > 0, -unused, unused), found[0]))
    return Step(scale * dot(vectors, found), norm(found), jnp.int32(len(grad)))
