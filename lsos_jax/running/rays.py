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
_MOST_STEPS = 120
"""Each shortens a ray by the root of two."""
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


class _Slopes(NamedTuple):
    goes_on: jax.Array
    steps: jax.Array
    ahead: jax.Array
    origin: jax.Array
    last: jax.Array


class _Tail(_Walk):
    """Is x in a tail along x + (t - 1) u, where u is a part of x?

    The slope at t = 2 must be next to nothing beside that at t = 0, which at a minimum it is not. A
    loss may also be zero beyond some point, as a hinge is. So t then falls from one until the slope
    is back, and in a tail it comes back faintly at first.
    """

    def __init__(self, problem: Problem, point: Point, doubts: Doubts) -> None:
        penalty, zero = problem.penalty, jnp.zeros_like(point.value)
        self._part = jnp.where(_is_loose(penalty, doubts.part) & (penalty.l1 == 0), doubts.part, 0)
        self._x, self._steepest = point.x, doubts.steepest
        self._unseen = _UNSEEN * jnp.abs(point.value) / problem.total_rows
        self.start = _Slopes(sums(jnp.abs(self._part))[0] > 0, zero, zero, zero, zero)

    def point(self, now: _Slopes) -> jax.Array:
        exponent = jnp.where(now.steps == 1, -_MOST_STEPS / 2, 1 - now.steps / 2)
        return self._x - self._part + 2**exponent * self._part

    def advanced(self, now: _Slopes, grad: jax.Array) -> _Slopes:
        slope, steps = dot(grad, self._part), now.steps
        new = now._replace(
            steps=steps + 1,
            ahead=jnp.where(steps == 0, slope, now.ahead),
            origin=jnp.where(steps == 1, slope, now.origin),
            last=jnp.where(steps > 1, slope, now.last),
        )
        has_faded = _FAINT * jnp.abs(slope) > jnp.abs(finite_or(new.ahead, 0))
        goes_on = jnp.where(steps == 1, has_faded, ~self._is_back(new) & (steps < _MOST_STEPS))
        return new._replace(goes_on=jnp.where(steps == 0, ~(slope > self._unseen), goes_on))

    def outlook(self, end: _Slopes) -> Outlook:
        gradual = self._is_back(end) & (jnp.abs(end.last) < _FAINT * jnp.abs(end.origin))
        bends = (self._steepest > 0) & ~(end.ahead <= self._steepest)
        return Outlook(gradual & (end.last < 0), (gradual & (end.last > 0)) | bends)

    def _is_back(self, now: _Slopes) -> jax.Array:
        noise = jnp.minimum(_NOISE * epsilon(now.last) * jnp.abs(now.origin), self._unseen)
        return jnp.abs(now.last) > _BACK * jnp.abs(finite_or(now.ahead, 0)) + noise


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
