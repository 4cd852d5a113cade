"""Telling an objective without a minimum from one whose minimum is far away."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.control import branch, repeat
from lsos_jax._core.numerics import dot, epsilon, finite_or, ratio
from lsos_jax.objectives.penalty import FlatPenalty
from lsos_jax.objectives.problem import Point, Problem
from lsos_jax.solvers.stopping import Ray

_GROWING = 1e-3
"""An entry that grew by this fraction in an epoch may be running off."""
_UNSEEN = 0.1
"""A rise by this fraction of one row's part of the objective is less than the data can see."""
_FAINT = 1e-3
"""A slope has faded at this fraction of its size at the ray's origin."""
_BACK, _NOISE = 3, 100
"""It is back at this multiple of the slope ahead of x, plus so many roundings of that size."""
_MOST_STEPS = 120
"""Each shortens a ray by the root of two."""


def falls_without_end(
    problem: Problem, point: Point, previous: jax.Array, suspected: jax.Array, wanted: jax.Array
) -> jax.Array:
    """Whether the objective falls all the way along a ray from x that leads away from zero.

    The ray scales every entry that no penalty or bound restrains. If that fails, it scales only
    those that grow fastest, and the fall must then be bottomless: a tail of a few entries that has
    nothing more to give is no reason to call the others unfinished.
    """
    penalty, x = problem.penalty, point.x
    loose = _is_loose(penalty, x)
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


class Tail(NamedTuple):
    fades: jax.Array
    """Whether the objective falls along the ray, and only tends to its bound."""
    is_stranded: jax.Array
    """Whether x is on a plateau above lower ground, or in a valley that bends away from the ray."""


def tail_along(problem: Problem, point: Point, ray: Ray, wanted: jax.Array) -> Tail:
    """Look at the slopes along x + (t - 1) u, where u is a part of x.

    The one at t = 2 must be next to nothing beside that at t = 0, which at a minimum it is not. A
    loss may also be zero beyond some point, as a hinge is. So t then falls from one until the slope
    is back, and in a tail it comes back faintly at first.
    """
    penalty, x = problem.penalty, point.x
    part = jnp.where(_is_loose(penalty, ray.part) & (penalty.l1 == 0), ray.part, 0)
    unseen = _UNSEEN * jnp.abs(point.value) / problem.total_rows

    def is_back(slopes: jax.Array) -> jax.Array:
        ahead, start, last = jnp.abs(slopes)
        return last > _BACK * finite_or(ahead, 0) + jnp.minimum(_NOISE * epsilon(x) * start, unseen)

    def advance(
        carry: tuple[jax.Array, jax.Array],
    ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        count, slopes = carry
        t = jnp.select([count == 0, count == 1], [2, 2 ** (-_MOST_STEPS / 2)], 2 ** (1 - count / 2))
        slope = dot(problem.evaluate(penalty.project(x - part + t * part)).grad, part)
        slopes = jnp.where(jnp.arange(3) == jnp.minimum(count, 2), slope, slopes)
        again = jnp.select(
            [count == 0, count == 1],
            [~(slope > unseen), _FAINT * jnp.abs(slope) > jnp.abs(finite_or(slopes[0], 0))],
            ~is_back(slopes) & (count < _MOST_STEPS),
        )
        return (count + 1, slopes), again

    nothing = jnp.zeros_like(point.value), jnp.zeros(3, x.dtype)
    ahead, start, back = slopes = repeat(advance, nothing, wanted & jnp.any(part != 0))[1]
    gradual = is_back(slopes) & (jnp.abs(back) < _FAINT * jnp.abs(start))
    bends = (ray.steepest > 0) & ~(ahead <= ray.steepest)
    return Tail(gradual & (back < 0), (gradual & (back > 0)) | bends)


def _is_loose(penalty: FlatPenalty, direction: jax.Array) -> jax.Array:
    """The entries that neither l2 nor a bound keeps from going all the way in that direction."""
    open_ended = jnp.where(direction > 0, penalty.upper == jnp.inf, penalty.lower == -jnp.inf)
    return (penalty.ridge == 0) & open_ended
