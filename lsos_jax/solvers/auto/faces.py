"""A Newton step that respects bounds and kinks: the quadratic model, minimised face by face."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import repeat
from lsos_jax._core.numerics import dot, epsilon
from lsos_jax.curvature.estimate import usable
from lsos_jax.objectives.problem import LinearMap, Point, Problem
from lsos_jax.solvers.auto.search import Box
from lsos_jax.solvers.auto.trust_region import Step

_ENTERING, _BISECTIONS = 0.125, 10
"""About this many entries for each row are freed in one step; bisection spares a sort."""
_MAX_ROUNDS = 4
"""After a few, a new gradient is worth more than a better minimum of the old model."""
_MAX_TRIALS = 30
"""As many quarterings as take a step below the rounding of float64."""
_DECREASE = 0.01
"""Armijo's constant for the model along the projected path, where any real gain is welcome."""
_MORE_SHIFT, _LESS_SHIFT = 3.0, 0.1
"""The shift shortens the steps of the entries with little curvature, which sides obstruct most."""
_MAX_FACES, _WORTHWHILE = 32, 1e-3
"""A model that costs no passes is followed while a face adds this share to its gain."""


class Descent(NamedTuple):
    box: Box
    """It holds all faces visited."""
    length: jax.Array
    num_products: jax.Array
    shift: jax.Array
    grad: jax.Array
    """That of the model's smooth part, at the target."""
    gain: jax.Array
    faces: jax.Array


def descend(problem: Problem, model: Any, start: Point, shift: jax.Array) -> Descent:
    """A step within the face on which the objective is smooth; or several, if they are free."""
    penalty = problem.penalty

    def visit(now: Descent) -> tuple[Descent, Any]:
        x, shifted = now.box.target, model.shifted(now.shift)
        grad = penalty.least_subgradient(x, now.grad)
        if problem.size > (rank := problem.total_rows * problem.num_outputs):
            grad = most_urgent(grad, model.estimate.diagonal, penalty.held(x), rank)
        lower, upper = penalty.face(x, grad)
        step = box_step(shifted.hessian, x, grad, (lower, upper), shifted.solve)
        shift = now.shift * jnp.where(step.obstructed, _MORE_SHIFT, _LESS_SHIFT)
        new = now._replace(
            box=Box(
                jnp.minimum(now.box.lower, lower), jnp.maximum(now.box.upper, upper), step.target
            ),
            length=jnp.maximum(now.length, step.length),
            num_products=step.num_products,
            shift=jnp.clip(shift, epsilon(x) ** 2, 1),
        )
        if model.estimated is None:
            return new, False
        move = step.target - x
        image = model.estimate.times(move)
        gain = -dot(grad + image / 2, move)
        new = new._replace(grad=now.grad + image, gain=now.gain + gain, faces=now.faces + 1)
        return new, model.estimated & (gain > _WORTHWHILE * new.gain) & (new.faces < _MAX_FACES)

    x, zero, count = start.x, jnp.zeros_like(start.value), jnp.int32(0)
    first = Descent(Box(x, x, x), zero, count, shift, start.grad, zero, count)
    return visit(first)[0] if model.estimated is None else repeat(visit, first)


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
