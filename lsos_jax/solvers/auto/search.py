"""The one search that judges every attempt, whichever kind of step has proposed it.

Each trial is a pass for the value and the gradient, and the trial that is kept becomes the anchor.
So most attempts cost one pass here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lsos_jax._core.control import repeat
from lsos_jax._core.fusion import materialised
from lsos_jax._core.numerics import dot, epsilon, finite_or, ratio
from lsos_jax._core.rounding import rounding
from lsos_jax._core.trees import Scalar, select
from lsos_jax._core.vectors import largest
from lsos_jax.objectives.problem import Point, Problem
from lsos_jax.parts.monotone import Leg
from lsos_jax.parts.protocols import Move
from lsos_jax.solvers.auto.state import AutoState

_MAX_TRIALS, LONGEST = np.int32(30), 2.0**12
"""The longest step keeps an endless fall finite."""
_UNBENT = 0.9
"""A step that ends on this share of its first slope is made eight times as long, and not twice."""
_QUADRATIC = 0.01
"""On a quadratic, the trapezoid rule on the slopes gives the gain. It may be off by this share."""
_FREE_GROWTH, _SHOWN = 1 / 256, 1 / 64
"""A step that adds more than the first share to the objective's rounding must lower its value by
the second share of what it adds, which is one unit in the last place."""


class Terms(NamedTuple):
    """Wolfe's conditions, and the limits of a search."""

    decrease: Scalar
    """The share of its first slope that a step must gain."""
    steep: Scalar
    """A step that ends on more than this share of its first slope is lengthened."""
    longest: Scalar = LONGEST
    trials: jax.Array | np.int32 = _MAX_TRIALS


class Box(NamedTuple):
    lower: jax.Array
    upper: jax.Array
    target: jax.Array
    """The end of the whole step. An entry that has reached a side equals it exactly."""


class Path(NamedTuple):
    """The points x + t direction, projected on a box if there is one."""

    direction: jax.Array
    box: Box | None = None

    def at(self, x: jax.Array, t: jax.Array) -> jax.Array:
        moved = x + t * self.direction
        if self.box is None:
            return moved
        return jnp.where(t == 1, self.box.target, jnp.clip(moved, self.box.lower, self.box.upper))

    def longest(self, x: jax.Array, limit: Scalar) -> Scalar:
        """The t at which the first entry meets its side, if that is below `limit`.

        Ending there settles that entry, to rounding, which spares later Newton steps.
        """
        if self.box is None:
            return limit
        sides = jnp.where(self.direction > 0, self.box.upper, self.box.lower)
        arrivals = ratio(jnp.abs(sides - x), jnp.abs(self.direction))
        return jnp.min(arrivals, where=self.direction != 0, initial=limit)


class Found(NamedTuple):
    step: jax.Array
    """The best t, or zero if no trial was good."""
    point: Point
    gain: jax.Array
    trials: jax.Array
    surprised: jax.Array
    """Whether a trial has failed where the objective is far from a quadratic."""

    @property
    def kept(self) -> jax.Array:
        return self.step > 0

    @property
    def move(self) -> Move:
        return Move(self.step, self.kept, jnp.where(self.step < 1, self.trials - 1, 0))


def search(problem: Problem, state: AutoState, path: Path, terms: Terms) -> Found:
    """From t = 1, shorten the step until it gains enough, or lengthen it while it ends steeply."""
    start, sensitivity = state.anchor, state.sensitivity(problem)
    longest = path.longest(start.x, terms.longest)

    def trial(carry: tuple[jax.Array, Found]) -> tuple[tuple[jax.Array, Found], jax.Array]:
        t, best = carry
        end = problem.evaluate(path.at(start.x, t))
        leg = Leg.between(start, end, problem.penalty.rise(start.x, end.x), sensitivity)
        better_rounded = ~best.kept & _is_better_rounded(start, end, leg)
        leg = _unless_drifting(leg, start, end, state.estimate.diagonal)
        good = (leg.gain > -terms.decrease * leg.first_slope) & (leg.gain > best.gain)
        good |= better_rounded
        good = materialised(good)  # or each choice below would be compiled with all of the above
        best = select(good, best._replace(step=t, point=end, gain=leg.gain), best)
        best = best._replace(
            trials=best.trials + 1,
            surprised=best.surprised | (~best.kept & ~_is_quadratic(leg)),
        )
        steep = leg.last_slope < terms.steep * jnp.minimum(leg.first_slope, 0)
        longer = good & steep & (t >= 1) & (t < longest)
        shorter = ~best.kept & ~(leg.first_slope > 0) & (largest(end.x - start.x) != 0)
        t = jnp.where(longer, jnp.minimum(t * _growth(leg), longest), t * _shrinkage(leg))
        return (t, best), (longer | shorter) & (best.trials < terms.trials)

    zero = jnp.zeros_like(start.value)
    nothing = Found(zero, start, zero, jnp.int32(0), jnp.asarray(False))
    return repeat(trial, (zero + 1, nothing), jnp.asarray(terms.trials > 0))[1]


def _unless_drifting(leg: Leg, start: Point, end: Point, diagonal: jax.Array) -> Leg:
    """A step that enlarges x gains nothing unless the values show it.

    Along collinear columns the gradient is all rounding, and its slope would lead ever further out,
    to where the margins have no digit left.
    """
    before, after = (rounding(start.value, dot(diagonal * p.x, p.x)) for p in (start, end))
    added, fall = after - before, start.value - end.value
    drifts = (added > _FREE_GROWTH * before) & (fall < _SHOWN * added)
    return leg._replace(gain=jnp.where(drifts, -jnp.inf, leg.gain))


def _is_better_rounded(start: Point, end: Point, leg: Leg) -> jax.Array:
    """At the floor of the dtype even the slopes cannot tell, and a smaller gradient decides."""
    level = jnp.abs(leg.gain) <= epsilon(end.x) * jnp.abs(end.value)
    level &= end.value <= start.value + rounding(start.value)
    return level & (end.grad_norm < start.grad_norm)


def _is_quadratic(leg: Leg) -> jax.Array:
    trapezoid = -(leg.first_slope + leg.last_slope) / 2
    return jnp.abs(leg.gain - trapezoid) <= _QUADRATIC * jnp.abs(leg.gain)


def _growth(leg: Leg) -> jax.Array:
    return jnp.where(leg.last_slope < _UNBENT * leg.first_slope, 8, 2)


def _shrinkage(leg: Leg) -> jax.Array:
    """To the minimum of the parabola with the leg's first slope and gain, within limits."""
    share = finite_or(ratio(-leg.first_slope / 2, -leg.first_slope - leg.gain), 0)
    return jnp.clip(jnp.where(leg.gain == 0, 0, share), 0.1, 0.5)
