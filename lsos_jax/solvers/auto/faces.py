"""A Newton step that respects bounds and kinks: the quadratic model, minimised over a box."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.numerics import dot
from lsos_jax.curvature.estimate import usable
from lsos_jax.objectives.problem import LinearMap
from lsos_jax.solvers.auto.trust_region import Step

_ENTERING, _BISECTIONS = 0.125, 10
"""About this many entries for each row are freed in one step; bisection spares a sort."""
_MAX_ROUNDS = 4
"""After a few, a new gradient is worth more than a better minimum of the old model."""
_MAX_TRIALS = 30
"""As many quarterings as take a step below the rounding of float64."""
_DECREASE = 0.01
"""Armijo's constant for the model along the projected path, where any real gain is welcome."""


class BoxStep(NamedTuple):
    target: jax.Array
    """The end of the step. An entry that has reached a side of the box equals it exactly."""
    grad: jax.Array
    """The model's gradient there."""
    free: jax.Array
    length: jax.Array
    num_products: jax.Array
    rounds: jax.Array
    obstructed: jax.Array
    """Whether a side of the box has spoilt a step."""
    done: jax.Array


def most_urgent(grad: jax.Array, diagonal: jax.Array, held: jax.Array, num_rows: int) -> jax.Array:
    """`grad` without all but the most promising of the `held` entries, which then stay held.

    With more free entries than rows the model is flat, and its step is mostly projected away.
    """
    scores = jnp.where(held, jnp.abs(grad) * lax.rsqrt(usable(diagonal)), 0)
    room = max(num_rows * _ENTERING, 8)

    def bisect(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) / 2
        many = jnp.sum(scores >= middle) >= room
        return jnp.where(many, middle, ends[0]), jnp.where(many, ends[1], middle)

    least, _ = lax.fori_loop(0, _BISECTIONS, bisect, (0 * jnp.max(scores), jnp.max(scores)))
    return jnp.where(held & (scores < least), 0, grad)


def box_step(
    hessian: LinearMap,
    x: jax.Array,
    grad: jax.Array,
    box: tuple[jax.Array, jax.Array],
    solve: Callable[[jax.Array, jax.Array], Step],
) -> BoxStep:
    """Solve for the free entries, project, hold those that met a side, and solve again.

    `solve(grad, free)` minimises the model over the free entries, without regard to the box.
    """
    lower, upper = box

    def advance(now: BoxStep) -> BoxStep:
        step = solve(jnp.where(now.free, now.grad, 0), now.free)
        direction = jnp.where(now.free, step.direction, 0)
        Trial = tuple[jax.Array, jax.Array, jax.Array, jax.Array]

        def shorter(last: Trial) -> Trial:
            count = last[0]
            target = jnp.clip(now.target + 0.25 ** count.astype(x.dtype) * direction, lower, upper)
            move = target - now.target
            image = hessian(move)
            slope = dot(now.grad, move)
            good = (slope <= 0) & ~(dot(move, image) / 2 > (_DECREASE - 1) * slope)
            return count + 1, good, target, image

        trials, good, target, image = lax.while_loop(
            lambda trial: ~trial[1] & (trial[0] < _MAX_TRIALS),
            shorter,
            (jnp.int32(0), jnp.asarray(False), now.target, jnp.zeros_like(x)),
        )
        met = ((target <= lower) & (direction < 0)) | ((target >= upper) & (direction > 0))
        return BoxStep(
            target=jnp.where(good, target, now.target),
            grad=now.grad + image,
            free=now.free & ~met,
            length=jnp.maximum(now.length, step.length),
            num_products=now.num_products + step.num_products + trials,
            rounds=now.rounds + 1,
            obstructed=now.obstructed | (trials > 1),
            done=~(good & jnp.any(met)),
        )

    zero, no = jnp.int32(0), jnp.asarray(False)
    start = BoxStep(x, grad, lower < upper, jnp.zeros((), x.dtype), zero, zero, no, no)
    return lax.while_loop(lambda now: ~now.done & (now.rounds < _MAX_ROUNDS), advance, start)
