"""The line search of `lsos_auto`.

Each trial is one pass for the value and the gradient, and most searches keep their first trial.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.control import repeat
from lsos_jax._core.fusion import materialised
from lsos_jax._core.numerics import dot, dots, epsilon, finite_or, ratio
from lsos_jax._core.rounding import rounding, rounding_of_x
from lsos_jax._core.trees import select
from lsos_jax.objectives.curvature import Curvature, Estimator, Request
from lsos_jax.objectives.problem import Point, Problem
from lsos_jax.parts.monotone import Segment
from lsos_jax.solvers.newton import Newton
from lsos_jax.solvers.stopping import StoppingTest

_SUFFICIENT_DECREASE, _STEEP = 1e-4, 0.9
"""The constants of Wolfe's conditions."""
_LINEAR_RATE = 0.25
"""Newton's step leaves more than this fraction of the slope of an exponential or a quartic."""
_LEVEL = 0.1
"""A step ends level if this fraction of its slope is left, at most."""
_MAX_TRIALS, _LONGEST = 30, 2.0**12
"""The longest step keeps an unbounded descent finite."""
_GROWTH = 4
_EXPLAINED = 4
"""A decrease is real up to this many times the slopes at the two ends of its step."""
_QUADRATIC = 0.01
"""On a quadratic, the trapezoid rule on the slopes gives the decrease. This is its slack."""
_LARGER, _FAR = 1.004, 2
"""Factors on the size of x: see `_is_credible`."""
_MOST_ROUNDING = 1 / 64
"""However large x is, the rows' errors add up to this fraction of the value at most."""
_NO_DRIFT = 2.0**-12
"""Slack for the rounding of x stops growing at this fraction of the x'Dx that does harm. Otherwise
each step away from zero would excuse a longer one."""


class Found(NamedTuple):
    step: jax.Array
    """The best t, or zero if no trial was good."""
    point: Point
    decrease: jax.Array
    trials: jax.Array
    not_quadratic: jax.Array
    """Whether a trial has failed where the objective is far from a quadratic."""
    blocked: jax.Array
    """Whether one has failed at a lower value, because the gradient is not finite there."""
    curvature: Curvature | None
    """That at the point, if it comes with the gradient."""


def line_search(
    problem: Problem,
    estimator: Estimator,
    test: StoppingTest,
    path: Callable[[jax.Array], jax.Array],
    wanted: jax.Array,
    only_evaluate: jax.Array,
    strict: jax.Array,
    solve: Newton,
    bend: jax.Array | None,
) -> Found:
    """From t = 1, shorten the step until it decreases enough, or lengthen it while it ends steeply.

    Args:
        test: the one at the start, which knows what rounding is there.
        wanted: without it, no trial is made.
        only_evaluate: keep the first trial, whatever it finds.
        strict: a trial must lower the value visibly, or the gradient's norm, or be the whole step
            and end level. Near the end, steps that only rounding favours would let x drift.
        solve: off a saddle, a short enough step falls without a slope. And where some entries
            lag, the others do not move, so that their rounding excuses nothing.
        bend: its term in t^2, by which the slopes at its ends differ from those along the chord.
    """

    start, visible = test.point, visible_decrease(test)
    slack = rounding_of_x(jnp.minimum(test.x_square, _NO_DRIFT * _harmless(test)))
    slack = jnp.where(solve.lags, 0, slack)
    steep = jnp.where(solve.lags, _LINEAR_RATE, _STEEP)

    def evaluate(x: jax.Array) -> tuple[Point, Curvature | None]:
        if not estimator.free:
            return problem.evaluate(x), None
        point, sample = problem.evaluated(x)
        return point, estimator(sample, Request(point.scale, jnp.uint32(0)))

    def trial(carry: tuple[jax.Array, Found]) -> tuple[tuple[jax.Array, Found], jax.Array]:
        t, best = carry
        end, curvature = evaluate(path(t))
        first, last, decrease = Segment.between(
            start, end, problem.penalty.rise(start.x, end.x), visible
        )
        if bend is not None:
            before, after = dots((start.grad, bend), (end.grad, bend))
            first, last = first - t**2 * before, last + t**2 * after
        enough = decrease > -_SUFFICIENT_DECREASE * first + best.decrease - slack
        level = (t == 1) & (jnp.abs(last) < -_LEVEL * first)
        enough &= _is_credible(test, end, decrease + slack, level, visible)
        descends = solve.is_saddle & (last < -slack) & (end.value <= start.value)
        enough &= (
            ~strict | (decrease > visible) | (end.grad_norm < start.grad_norm) | level | descends
        )
        # Where the terms of a loss cancel, its value can fall by rounding alone.
        enough &= decrease <= visible + _EXPLAINED * (jnp.abs(first) + jnp.abs(last))
        enough &= first < slack + decrease  # a projected step may start uphill
        good = materialised(enough | only_evaluate)
        quadratic = jnp.abs(decrease + (first + last) / 2) <= _QUADRATIC * jnp.abs(decrease)
        better = best._replace(step=t, point=end, decrease=decrease, curvature=curvature)
        best = select(good, better, best)
        failed = best.step == 0
        best = best._replace(
            trials=best.trials + 1,
            not_quadratic=best.not_quadratic | (failed & ~quadratic),
            blocked=best.blocked | ((end.value < start.value) & ~jnp.isfinite(end.grad_norm)),
        )
        longer = good & (t >= 1) & (t < _LONGEST) & (last < steep * first - slack)
        hopeless = ((first == 0) & (last == 0)) | (strict & (decrease > -visible))
        shorter = failed & (solve.is_saddle | ~hopeless)
        # To the minimum of the parabola with that first slope and decrease, within limits. Along a
        # bent path the objective rises so steeply that this would be far too short.
        fraction = finite_or(ratio(-first / 2, -first - decrease), 0)
        fraction = jnp.clip(fraction, 0.1 if bend is None else 0.5, 0.5)
        again = (longer | shorter) & (best.trials < _MAX_TRIALS) & ~only_evaluate
        return (t * jnp.where(longer, _GROWTH, fraction), best), again

    zero, no = jnp.zeros_like(start.value), jnp.asarray(False)
    known = test.curvature if estimator.free else None
    nothing = Found(zero, start, zero, jnp.int32(0), no, no, known)
    return repeat(trial, (zero + 1, nothing), wanted)[1]


def visible_decrease(test: StoppingTest) -> jax.Array:
    """The least change of the value that is more than rounding."""
    size, eps = jnp.abs(test.point.value), epsilon(test.x_square)
    most = _MOST_ROUNDING * size + eps**2 * test.x_square
    visible = jnp.minimum(rounding(size, test.x_square), most)
    return visible + test.acceptable.offset**2 * size if test.problem.is_iterative else visible


def _is_credible(
    test: StoppingTest, end: Point, decrease: jax.Array, level: jax.Array, visible: jax.Array
) -> jax.Array:
    """Along a flat direction, slopes are all rounding, and far out so are values.

    So a step that enlarges x must not raise the value, unless it ends `level`, which rounding
    seldom does. And one that goes far must gain more than the rounding that it adds, by its
    slopes and by its values. Once the size of x does harm, the value must fall visibly, lest
    many steps add up.
    """
    value, eps, x_square = test.point.value, epsilon(decrease), dot(end.x * test.diagonal, end.x)

    def noise(x_square: jax.Array) -> jax.Array:
        """That of a mean of squares whose residuals each have an error of eps sqrt(x'Dx)."""
        error = eps * jnp.sqrt(x_square)
        return error * (error + jnp.sqrt(jnp.abs(value))) / test.problem.total_rows**0.5

    least = jnp.where(x_square > _harmless(test), visible, 0)
    confirmed = level | (end.value <= value - least) | (x_square <= _LARGER**2 * test.x_square)
    added = noise(x_square) - noise(_FAR**2 * test.x_square)
    confirmed &= (added <= 0) | (value - end.value + rounding(value) > added)
    return confirmed & (decrease > added)


def _harmless(test: StoppingTest) -> jax.Array:
    """The x'Dx at which rounding x costs the objective's last digit."""
    return (jnp.abs(test.point.value) + jnp.abs(test.progress.decrease)) / epsilon(test.x_square)
