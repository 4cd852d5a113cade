"""The line search of `lsos_auto`.

Each trial is one pass for the value and the gradient, and most searches keep their first trial.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.control import repeat
from lsos_jax._core.fusion import materialised
from lsos_jax._core.numerics import dots, finite_or, ratio
from lsos_jax._core.trees import select
from lsos_jax.objectives.curvature import Curvature, Estimator, Request
from lsos_jax.objectives.problem import Point, Problem
from lsos_jax.parts.monotone import Segment
from lsos_jax.solvers.stopping import StoppingTest

_SUFFICIENT_DECREASE, _STEEP = 1e-4, 0.9
"""The constants of Wolfe's conditions."""
_LEVEL = 0.1
"""A step ends level if this fraction of its slope is left, at most."""
_MAX_TRIALS, _LONGEST = 30, 2.0**12
"""The longest step keeps an unbounded descent finite."""
_GROWTH = 4
_QUADRATIC = 0.01
"""On a quadratic, the trapezoid rule on the slopes gives the decrease. This is its slack."""


class Found(NamedTuple):
    step: jax.Array
    """The best t, or zero if no trial was good."""
    point: Point
    decrease: jax.Array
    trials: jax.Array
    not_quadratic: jax.Array
    """Whether a trial has failed where the objective is far from a quadratic."""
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
    off_saddle: jax.Array,
    bend: jax.Array | None,
) -> Found:
    """From t = 1, shorten the step until it decreases enough, or lengthen it while it ends steeply.

    Args:
        test: the one at the start, which knows what rounding is there.
        wanted: without it, no trial is made.
        only_evaluate: keep the first trial, whatever it finds.
        strict: a trial must lower the value visibly, or the gradient's norm, or be the whole step
            and end level. Near the end, steps that only rounding favours would let x drift.
        off_saddle: the path has negative curvature, so a short enough step falls without a slope.
        bend: its term in t^2, by which the slopes at its ends differ from those along the chord.
    """

    start, (slack, visible) = test.point, test.rounding()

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
        enough &= test.is_credible(end, decrease, level)
        enough &= ~strict | (decrease > visible) | (end.grad_norm < start.grad_norm) | level
        enough &= first < slack + decrease  # a projected step may start uphill
        good = materialised(enough | only_evaluate)
        quadratic = jnp.abs(decrease + (first + last) / 2) <= _QUADRATIC * jnp.abs(decrease)
        better = best._replace(step=t, point=end, decrease=decrease, curvature=curvature)
        best = select(good, better, best)
        failed = best.step == 0
        best = best._replace(
            trials=best.trials + 1, not_quadratic=best.not_quadratic | (failed & ~quadratic)
        )
        longer = good & (t >= 1) & (t < _LONGEST) & (last < _STEEP * first - slack)
        hopeless = ((first == 0) & (last == 0)) | (strict & (decrease > -visible))
        shorter = failed & (off_saddle | ~hopeless)
        # To the minimum of the parabola with that first slope and decrease, within limits. Along a
        # bent path the objective rises so steeply that this would be far too short.
        fraction = finite_or(ratio(-first / 2, -first - decrease), 0)
        fraction = jnp.clip(fraction, 0.1 if bend is None else 0.5, 0.5)
        again = (longer | shorter) & (best.trials < _MAX_TRIALS) & ~only_evaluate
        return (t * jnp.where(longer, _GROWTH, fraction), best), again

    zero = jnp.zeros_like(start.value)
    known = test.curvature if estimator.free else None
    nothing = Found(zero, start, zero, jnp.int32(0), jnp.asarray(False), known)
    return repeat(trial, (zero + 1, nothing), wanted)[1]
