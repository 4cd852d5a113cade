"""Telling a minimum from a point on the way to infinity, by the gradients along rays from it.

Each question is a `_Walk`. They take turns in one loop, so that a program holds one copy of the
loss for all of them.
"""

import functools
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from lsos_jax._core.control import branch, repeat
from lsos_jax._core.numerics import dot, epsilon, finite_or, ratio, sums
from lsos_jax._core.trees import select
from lsos_jax.objectives.penalty import FlatPenalty
from lsos_jax.objectives.problem import Point, Problem
from lsos_jax.solvers.stopping import Doubts

_GROWING = 1e-3
"""An entry that grew by this fraction in an epoch may be running off."""
_UNSEEN = 0.1
"""A rise by this fraction of one row's part of the objective is less than the data can see."""
_FAINT = 1e-3
"""A slope has faded at this fraction of its size at the ray's origin."""
_BACK, _NOISE = 3, 100
"""It is back at this multiple of the slope ahead of x, plus so many roundings of that size."""
_ORIGIN, _WIDTH = -60, 0.5
"""As powers of two: the size of a part that stands for zero, and the last bracket's ratio."""
_JITTERS = 2
"""The changes of the last digits of x that are tried."""


class Outlook(NamedTuple):
    endless: jax.Array
    """Whether the objective falls all the way along a ray, or only tends to its bound."""
    is_stranded: jax.Array
    """Whether x is on a plateau above lower ground, in a valley that bends away from the ray, or
    so far out that the gradient is all rounding."""


def outlook(
    problem: Problem,
    point: Point,
    previous: jax.Array,
    suspected: jax.Array,
    wanted: jax.Array,
    doubts: Doubts | None = None,
) -> Outlook:
    """At a point that has moved from `previous`, and after a stopping test with these `doubts`."""

    def look() -> Outlook:
        walks: list[_Walk] = [_Fall(problem, point, previous, suspected)]
        if doubts is not None:
            walks.append(_Tail(problem, point, doubts))
        if doubts is not None and not problem.convex:
            walks.append(_Jitter(point, doubts))
        return _in_turns(problem, walks, wanted)

    return branch(problem.penalty.spares_some, look, _nothing())


class _Walk(Protocol):
    """A sequence of points, each chosen from the gradients at the earlier ones."""

    start: Any
    """Its first state, which has a flag `goes_on`."""

    def point(self, now: Any) -> jax.Array: ...

    def advanced(self, now: Any, grad: jax.Array) -> tuple[Any, Outlook]:
        """The next state, and the answer if that is the last."""


def _in_turns(problem: Problem, walks: list[_Walk], wanted: jax.Array) -> Outlook:
    """Take one walk after another, until one of them has found an endless fall."""

    def advance(carry: tuple[list[Any], Outlook]) -> tuple[tuple[list[Any], Outlook], jax.Array]:
        states, found = carry
        turns = [now.goes_on & ~_any_goes_on(states[:i]) for i, now in enumerate(states)]
        x = walks[0].point(states[0])
        for walk, now, turn in zip(walks[1:], states[1:], turns[1:], strict=True):
            x = jnp.where(turn, walk.point(now), x)
        grad, after = problem.evaluate(problem.penalty.project(x)).grad, []
        for walk, now, turn in zip(walks, states, turns, strict=True):
            new, answer = walk.advanced(now, grad)
            after.append(select(turn, new, now))
            ends = turn & ~new.goes_on
            found = Outlook(*(old | (ends & own) for old, own in zip(found, answer, strict=True)))
        return (after, found), _any_goes_on(after) & ~found.endless

    starts = [walk.start for walk in walks]
    return repeat(advance, (starts, _nothing()), wanted & _any_goes_on(starts))[1]


class _Falling(NamedTuple):
    goes_on: jax.Array
    is_second: jax.Array
    steps: jax.Array
    rate: jax.Array
    """How fast the objective fell against log t, where it last did."""


class _Fall:
    """Does the objective fall all the way along a ray x + t u that leads away from zero?

    The first ray scales every entry that no penalty or bound restrains. The second scales only
    those that grow fastest, and the fall must then be bottomless: a tail of a few entries that has
    nothing more to give is no reason to call the others unfinished.
    """

    def __init__(
        self, problem: Problem, point: Point, previous: jax.Array, suspected: jax.Array
    ) -> None:
        penalty, x = self._penalty, self._x = problem.penalty, point.x
        loose = _is_loose(penalty, x)
        if not penalty.smooth:  # to outrun an l1 term, the objective must fall below zero
            loose &= (penalty.l1 == 0) | (point.value < 0)
        growth = jnp.where(loose, ratio(jnp.abs(x), jnp.abs(previous)), 0)
        growing = loose & (jnp.abs(x) > (1 + _GROWING) * jnp.abs(previous))
        fastest = growing & (growth**2 >= jnp.max(growth))
        self._rays = jnp.where(fastest, x, 0), jnp.where(loose, x, 0)
        second, first = (self._slope(point.grad, ray) for ray in self._rays)
        self._slopes = second, first
        zero = jnp.zeros_like(first)
        self._second = _Falling(second < 0, jnp.asarray(True), zero, -second)
        falls = jnp.where(suspected, first <= 0, (first < 0) & jnp.any(growing))
        self.start = select(falls, _Falling(falls, ~falls, zero, -first), self._second)

    def point(self, now: _Falling) -> jax.Array:
        return self._x + 2 ** self._exponent(now.steps) * self._ray(now)

    def advanced(self, now: _Falling, grad: jax.Array) -> tuple[_Falling, Outlook]:
        limits, eps, slope = jnp.finfo(grad.dtype), epsilon(grad), self._slope(grad, self._ray(now))
        first, exponent = select(now.is_second, *self._slopes), self._exponent(now.steps)
        faded = now.rate <= jnp.maximum(-eps * first, limits.tiny / eps**2)
        fine = (slope < 0) | (~(slope > 0) & faded)  # it has not turned up or levelled off abruptly
        rate = jnp.where(slope < 0, -slope * (1 + 2**exponent), now.rate)
        has_room = self._exponent(now.steps + 1) < math.log2(limits.max) / 3
        new = _Falling(fine & has_room, now.is_second, now.steps + 1, rate)
        endless = jnp.where(now.is_second, (slope < 0) & (rate >= -first / 2), fine)
        new = select(fine | now.is_second, new, self._second)
        return new, _nothing()._replace(endless=endless)

    def _ray(self, now: _Falling) -> jax.Array:
        return select(now.is_second, *self._rays)

    def _slope(self, grad: jax.Array, ray: jax.Array) -> jax.Array:
        return dot(grad, ray) + self._penalty.slope(self._x, ray)

    @staticmethod
    def _exponent(steps: jax.Array) -> jax.Array:
        """Close steps at first, to see an exponential fade before it underflows."""
        return steps / 2 - 4 + (steps / 12) ** 5


class _Bracket(NamedTuple):
    goes_on: jax.Array
    steps: jax.Array
    ahead: jax.Array
    """The slope at t = 2."""
    origin: jax.Array
    """That next to t = 0."""
    back: jax.Array
    """That at t = 2^low, where it is back. At t = 2^high it is not."""
    low: jax.Array
    high: jax.Array


class _Tail:
    """Is x in a tail along x + (t - 1) u, where u is a part of x?

    The slope at t = 2 must be next to nothing beside that at t = 0, which at a minimum it is not. A
    loss may also be zero beyond some point, as a hinge is. So bisection finds where the slope comes
    back, which in a tail it does faintly at first, unless rounding has garbled it there.
    """

    def __init__(self, problem: Problem, point: Point, doubts: Doubts) -> None:
        penalty, zero = problem.penalty, jnp.zeros_like(point.value)
        self._part = jnp.where(_is_loose(penalty, doubts.part) & (penalty.l1 == 0), doubts.part, 0)
        self._x, self._doubts = point.x, doubts
        self._unseen = _UNSEEN * jnp.abs(point.value) / problem.total_rows
        (size,) = sums(jnp.abs(self._part))
        low = jnp.maximum(_ORIGIN - jnp.log2(1 + size), jnp.finfo(size.dtype).minexp + 1)
        self.start = _Bracket(size > 0, zero, zero, zero, zero, low, zero + 1)

    def point(self, now: _Bracket) -> jax.Array:
        return self._x - self._part + 2 ** self._exponent(now) * self._part

    def advanced(self, now: _Bracket, grad: jax.Array) -> tuple[_Bracket, Outlook]:
        slope, steps, exponent = dot(grad, self._part), now.steps, self._exponent(now)
        ahead = jnp.where(steps == 0, slope, now.ahead)
        origin = jnp.where(steps == 1, slope, now.origin)
        size = jnp.abs(finite_or(ahead, 0))
        noise = jnp.minimum(_NOISE * epsilon(slope) * jnp.abs(origin), self._unseen)
        is_back = (steps == 1) | ((steps > 1) & (jnp.abs(slope) > _BACK * size + noise))
        low, back = select(is_back, (exponent, slope), (now.low, now.back))
        high = jnp.where(is_back, now.high, exponent)
        has_faded = _FAINT * jnp.abs(origin) > size
        goes_on = jnp.where(steps == 0, ~(slope > self._unseen), has_faded & (high - low > _WIDTH))
        gradual = jnp.abs(back) < _FAINT * jnp.abs(origin)
        bends = (self._doubts.steepest > 0) & ~(ahead <= self._doubts.steepest)
        is_garbled = self._doubts.is_no_hinge & has_faded & ~gradual
        answer = Outlook(gradual & (back < 0), (gradual & (back > 0)) | bends | is_garbled)
        return _Bracket(goes_on, steps + 1, ahead, origin, back, low, high), answer

    def _exponent(self, now: _Bracket) -> jax.Array:
        inside = jnp.where(now.steps == 1, now.low, (now.low + now.high) / 2)
        return jnp.where(now.steps == 0, now.high, inside)


class _Jittered(NamedTuple):
    goes_on: jax.Array
    steps: jax.Array


class _Jitter:
    """Does the gradient change too much with the last digits of x?

    The terms of the loss then cancel, as those of Student's t do with very many degrees of freedom.
    """

    def __init__(self, point: Point, doubts: Doubts) -> None:
        self._at, self._most = point, doubts.most_rounding
        self.start = _Jittered(sums(self._most)[0] > 0, jnp.zeros_like(point.value))

    def point(self, now: _Jittered) -> jax.Array:
        x, places = self._at.x, 2 * (now.steps + 1)
        return jnp.where(self._most > 0, x + places * epsilon(x) * x, x)

    def advanced(self, now: _Jittered, grad: jax.Array) -> tuple[_Jittered, Outlook]:
        changes = jnp.where(self._most > 0, jnp.abs(grad - self._at.grad), 0)
        is_swamped = sums(jnp.maximum(changes - self._most, 0))[0] > 0
        new = _Jittered(~is_swamped & (now.steps + 1 < _JITTERS), now.steps + 1)
        return new, _nothing()._replace(is_stranded=is_swamped)


def _nothing() -> Outlook:
    return Outlook(jnp.asarray(False), jnp.asarray(False))


def _any_goes_on(states: list[Any]) -> jax.Array:
    return functools.reduce(jnp.logical_or, (now.goes_on for now in states), jnp.asarray(False))


def _is_loose(penalty: FlatPenalty, direction: jax.Array) -> jax.Array:
    """The entries that neither l2 nor a bound keeps from going all the way in that direction."""
    open_ended = jnp.where(direction > 0, penalty.upper == jnp.inf, penalty.lower == -jnp.inf)
    return (penalty.ridge == 0) & open_ended
