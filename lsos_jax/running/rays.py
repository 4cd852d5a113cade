"""Telling a minimum from a point on the way to infinity, by the gradients along rays from it.

Each question is a `_Walk`. They take turns in one loop, so that a program holds one copy of the
loss for all of them.
"""

import abc
import functools
import math
from typing import Any, NamedTuple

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
_JITTERS = 2, -2, 4, -4
"""Changes of x, in units of its last place."""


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
    """The first ray scales every entry that no penalty or bound restrains. The second scales only
    those that have grown fastest since `previous`. The `doubts` of a stopping test add others."""
    penalty, x, no = problem.penalty, point.x, jnp.asarray(False)

    def look() -> Outlook:
        loose = _is_loose(penalty, x)
        if not penalty.smooth:  # to outrun an l1 term, the objective must fall below zero
            loose &= (penalty.l1 == 0) | (point.value < 0)
        growth = jnp.where(loose, ratio(jnp.abs(x), jnp.abs(previous)), 0)
        growing = loose & (jnp.abs(x) > (1 + _GROWING) * jnp.abs(previous))
        fastest = growing & (growth**2 >= jnp.max(growth))
        worth_a_look = suspected | jnp.any(growing)
        walks: list[_Walk] = [
            _Fall(problem, point, loose & worth_a_look, suspected, bottomless=False),
            _Fall(problem, point, fastest, no, bottomless=True),
        ]
        if doubts is not None:
            walks.append(_Tail(problem, point, doubts))
        if doubts is not None and not problem.convex:
            walks.append(_Jitter(point, doubts))
        return _in_turns(problem, walks, wanted)

    # A constant l2 takes all this out of the program.
    return branch(jnp.any(penalty.ridge == 0), look, Outlook(no, no))


class _Walk(abc.ABC):
    """A sequence of points, each chosen from the gradients at the earlier ones.

    Attributes:
        start: its first state, which has a flag `goes_on`.
    """

    start: Any

    @abc.abstractmethod
    def point(self, now: Any) -> jax.Array: ...

    @abc.abstractmethod
    def advanced(self, now: Any, grad: jax.Array) -> Any: ...

    @abc.abstractmethod
    def outlook(self, end: Any) -> Outlook: ...


def _in_turns(problem: Problem, walks: list[_Walk], wanted: jax.Array) -> Outlook:
    """Take one walk after another, until one of them has found an endless fall."""

    def found(states: list[Any]) -> Outlook:
        ended = [(~now.goes_on, walk.outlook(now)) for walk, now in zip(walks, states, strict=True)]
        endless, is_stranded = (_any([done & own[i] for done, own in ended]) for i in range(2))
        return Outlook(endless, is_stranded & ~endless)

    def advance(states: list[Any]) -> tuple[list[Any], jax.Array]:
        active = [now.goes_on for now in states]
        turns = [flag & ~_any(active[:i]) for i, flag in enumerate(active)]
        x = walks[0].point(states[0])
        for walk, now, turn in zip(walks[1:], states[1:], turns[1:], strict=True):
            x = jnp.where(turn, walk.point(now), x)
        grad = problem.evaluate(problem.penalty.project(x)).grad
        states = [
            select(turn, walk.advanced(now, grad), now)
            for walk, now, turn in zip(walks, states, turns, strict=True)
        ]
        return states, _any([now.goes_on for now in states]) & ~found(states).endless

    starts = [walk.start for walk in walks]
    ends = repeat(advance, starts, wanted & _any([now.goes_on for now in starts]))
    return Outlook(*(wanted & flag for flag in found(ends)))


class _Falling(NamedTuple):
    goes_on: jax.Array
    steps: jax.Array
    falling: jax.Array
    """Whether the objective has neither turned up nor levelled off abruptly."""
    rate: jax.Array
    """How fast it fell against log t, where it last did."""
    stopped: jax.Array
    """Whether it has stopped falling."""


class _Fall(_Walk):
    """Does the objective fall all the way along x + t u, where u has some `entries` of x?

    For a few entries, the fall must be `bottomless`: a tail that has nothing more to give is no
    reason to call the others unfinished. Only a `suspected` ray may start level.
    """

    def __init__(
        self,
        problem: Problem,
        point: Point,
        entries: jax.Array,
        suspected: jax.Array,
        bottomless: bool,
    ) -> None:
        self._x, self._ray, self._bottomless = point.x, jnp.where(entries, point.x, 0), bottomless
        self._of_penalty = problem.penalty.slope(point.x, self._ray)
        self._first = first = dot(point.grad, self._ray) + self._of_penalty
        falls = (first < 0) | (suspected & (first == 0))
        self.start = _Falling(falls, jnp.zeros_like(first), falls, -first, jnp.asarray(False))

    def point(self, now: _Falling) -> jax.Array:
        return self._x + 2 ** _exponent(now.steps) * self._ray

    def advanced(self, now: _Falling, grad: jax.Array) -> _Falling:
        limits, eps = jnp.finfo(grad.dtype), epsilon(grad)
        slope = dot(grad, self._ray) + self._of_penalty
        faded = now.rate <= jnp.maximum(-eps * self._first, limits.tiny / eps**2)
        fine = (slope < 0) | (~(slope > 0) & faded)
        rate = jnp.where(slope < 0, -slope * (1 + 2 ** _exponent(now.steps)), now.rate)
        has_room = _exponent(now.steps + 1) < math.log2(limits.max) / 3
        return _Falling(fine & has_room, now.steps + 1, fine, rate, ~(slope < 0))

    def outlook(self, end: _Falling) -> Outlook:
        steady = ~end.stopped & (end.rate >= -self._first / 2)
        return Outlook(end.falling & (steady | (not self._bottomless)), jnp.asarray(False))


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


class _Tail(_Walk):
    """Is x in a tail along x + (t - 1) u, where u is a part of x?

    The slope at t = 2 must be next to nothing beside that at t = 0, which at a minimum it is not. A
    loss may also be zero beyond some point, as a hinge is. So bisection finds where the slope comes
    back, which in a tail it does faintly at first.
    """

    def __init__(self, problem: Problem, point: Point, doubts: Doubts) -> None:
        penalty, zero = problem.penalty, jnp.zeros_like(point.value)
        self._part = jnp.where(_is_loose(penalty, doubts.part) & (penalty.l1 == 0), doubts.part, 0)
        self._x, self._steepest = point.x, doubts.steepest
        self._unseen = _UNSEEN * jnp.abs(point.value) / problem.total_rows
        (size,) = sums(jnp.abs(self._part))
        low = jnp.maximum(_ORIGIN - jnp.log2(1 + size), jnp.finfo(size.dtype).minexp + 1)
        self.start = _Bracket(size > 0, zero, zero, zero, zero, low, zero + 1)

    def point(self, now: _Bracket) -> jax.Array:
        return self._x - self._part + 2 ** self._exponent(now) * self._part

    def advanced(self, now: _Bracket, grad: jax.Array) -> _Bracket:
        slope, steps, exponent = dot(grad, self._part), now.steps, self._exponent(now)
        ahead = jnp.where(steps == 0, slope, now.ahead)
        origin = jnp.where(steps == 1, slope, now.origin)
        size = jnp.abs(finite_or(ahead, 0))
        noise = jnp.minimum(_NOISE * epsilon(slope) * jnp.abs(origin), self._unseen)
        is_back = (steps == 1) | ((steps > 1) & (jnp.abs(slope) > _BACK * size + noise))
        low, back = select(is_back, (exponent, slope), (now.low, now.back))
        high = jnp.where(is_back, now.high, exponent)
        has_faded = (_FAINT * jnp.abs(origin) > size) & (high - low > _WIDTH)
        goes_on = jnp.where(steps == 0, ~(slope > self._unseen), has_faded)
        return _Bracket(goes_on, steps + 1, ahead, origin, back, low, high)

    def outlook(self, end: _Bracket) -> Outlook:
        gradual = jnp.abs(end.back) < _FAINT * jnp.abs(end.origin)
        bends = (self._steepest > 0) & ~(end.ahead <= self._steepest)
        return Outlook(gradual & (end.back < 0), (gradual & (end.back > 0)) | bends)

    def _exponent(self, now: _Bracket) -> jax.Array:
        inside = jnp.where(now.steps == 1, now.low, (now.low + now.high) / 2)
        return jnp.where(now.steps == 0, now.high, inside)


class _Jittered(NamedTuple):
    goes_on: jax.Array
    steps: jax.Array
    is_swamped: jax.Array


class _Jitter(_Walk):
    """Does the gradient change too much with the last digits of x?

    The terms of the loss then cancel, as those of Student's t do with very many degrees of freedom.
    """

    def __init__(self, point: Point, doubts: Doubts) -> None:
        self._at, self._most = point, doubts.most_rounding
        self.start = _Jittered(sums(self._most)[0] > 0, jnp.int32(0), jnp.asarray(False))

    def point(self, now: _Jittered) -> jax.Array:
        x = self._at.x
        return x + jnp.array(_JITTERS, x.dtype)[now.steps] * epsilon(x) * (self._most > 0) * x

    def advanced(self, now: _Jittered, grad: jax.Array) -> _Jittered:
        changes = jnp.where(self._most > 0, jnp.abs(grad - self._at.grad), 0)
        is_swamped = sums(jnp.maximum(changes - self._most, 0))[0] > 0
        return _Jittered(~is_swamped & (now.steps + 1 < len(_JITTERS)), now.steps + 1, is_swamped)

    def outlook(self, end: _Jittered) -> Outlook:
        return Outlook(jnp.asarray(False), end.is_swamped)


def _any(flags: list[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.logical_or, flags, jnp.asarray(False))


def _is_loose(penalty: FlatPenalty, direction: jax.Array) -> jax.Array:
    """The entries that neither l2 nor a bound keeps from going all the way in that direction."""
    open_ended = jnp.where(direction > 0, penalty.upper == jnp.inf, penalty.lower == -jnp.inf)
    return (penalty.ridge == 0) & open_ended
