"""Telling an objective without a minimum from one whose minimum is far away."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.control import branch, repeat
from lsos_jax._core.numerics import dot, epsilon, ratio
from lsos_jax.objectives.problem import Point, Problem

_GROWING = 1e-3
"""An entry that grew by this fraction in an epoch may be running off."""


def falls_without_end(
    problem: Problem, point: Point, previous: jax.Array, suspected: jax.Array, wanted: jax.Array
) -> jax.Array:
    """Whether the objective falls all the way along a ray from x that leads away from zero.

    The ray scales every entry that no penalty or bound restrains. If that fails, it scales only
    those that grow fastest, and the fall must then be bottomless: a tail of a few entries that has
    nothing more to give is no reason to call the others unfinished.
    """
    penalty, x = problem.penalty, point.x
    open_ended = jnp.where(x > 0, penalty.upper == jnp.inf, penalty.lower == -jnp.inf)
    loose = (penalty.ridge == 0) & open_ended
    if not penalty.smooth:  # to outrun an l1 term, the objective must fall below zero
        loose &= (penalty.l1 == 0) | (point.value < 0)
    growth = jnp.where(loose, ratio(jnp.abs(x), jnp.abs(previous)), 0)
    growing = loose & (jnp.abs(x) > (1 + _GROWING) * jnp.abs(previous))
    fastest = growing & (growth**2 >= jnp.max(growth))

    def try_ray(
        carry: tuple[jax.Array, jax.Array],
    ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        second = carry[0]
        ray = jnp.where(jnp.where(second, fastest, loose), x, 0)
        first = dot(point.grad, ray) + penalty.slope(x, ray)
        end = _follow(problem, x, ray, first, (first < 0) | (suspected & (first == 0) & ~second))
        found = end.falling & (~second | (~end.stopped & (end.rate >= -first / 2)))
        return (jnp.asarray(True), found), ~(found | second)

    no, worth_a_look = jnp.asarray(False), wanted & (suspected | jnp.any(growing))
    unpenalised = jnp.any(penalty.ridge == 0)  # a constant l2 takes all this out of the program
    return branch(unpenalised, lambda: repeat(try_ray, (no, no), worth_a_look)[1], no)


class _Walk(NamedTuple):
    steps: jax.Array
    falling: jax.Array
    """Whether the objective has neither turned up nor levelled off abruptly."""
    rate: jax.Array
    """How fast it fell against log t, where it last did."""
    stopped: jax.Array
    """Whether it has stopped falling."""


def _follow(
    problem: Problem, x: jax.Array, ray: jax.Array, first: jax.Array, wanted: jax.Array
) -> _Walk:
    """Walk along x + t ray, which starts with the slope `first`."""
    limits = jnp.finfo(x.dtype)
    faded = jnp.maximum(-epsilon(x) * first, limits.tiny / epsilon(x) ** 2)

    def exponent(count: jax.Array) -> jax.Array:
        """Close steps at first, to see an exponential fade before it underflows."""
        return count / 2 - 4 + (count / 12) ** 5

    def advance(now: _Walk) -> tuple[_Walk, jax.Array]:
        t = 2 ** exponent(now.steps)
        slope = dot(problem.evaluate(x + t * ray).grad, ray) + problem.penalty.slope(x, ray)
        falls = slope < 0
        fine = falls | (~(slope > 0) & (now.rate <= faded))
        new = _Walk(now.steps + 1, fine, jnp.where(falls, -slope * (1 + t), now.rate), ~falls)
        return new, fine & (exponent(new.steps) < math.log2(limits.max) / 3)

    return repeat(advance, _Walk(jnp.zeros_like(first), wanted, -first, jnp.asarray(False)), wanted)
