"""The stopping test without units: is anything worth having left to gain?

A Newton step would gain half the decrement g' H^-1 g. With D the Hessian's diagonal, that is
negligible if it is at most

    offset^2 mean_i g_i' D^-1 g_i  +  precision^2 x'Dx.

The first term compares the mean gradient with the rows' own, as Bates and Watts's relative offset
does. The second is the loss from rounding x, and serves exact fits, where all gradients vanish.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import repeat, when
from lsos_jax._core.numerics import dot, epsilon, ratio
from lsos_jax._core.trees import Scalar, select
from lsos_jax._core.vectors import largest, norm
from lsos_jax.curvature.estimate import Estimate
from lsos_jax.curvature.system import MAX_PROBES, MeasuredSystem, probed, way_down
from lsos_jax.objectives.problem import Point, Problem
from lsos_jax.parts.conjugate_gradients import Iterate


class _Level(NamedTuple):
    strict: float
    lenient: float

    def chosen(self, lenient: jax.Array | bool, like: jax.Array) -> jax.Array:
        return jnp.where(lenient, self.lenient, self.strict).astype(like.dtype)


_OFFSET = {64: _Level(1e-6, 1e-4), 32: _Level(1e-4, 3e-3)}
"""By the dtype's bits: the error in standard deviations of a row's noise."""
_PRECISION = {64: _Level(3e-13, 1e-6), 32: _Level(3e-6, 1e-4)}
"""The relative error of the parameters of an exact fit."""
_MAX_PRODUCTS = 500
_SADDLE_DEPTH = 100
"""A saddle counts if it falls away by this many negligible amounts."""


class Demands(NamedTuple):
    lenient_offset: jax.Array | bool = False
    lenient_precision: jax.Array | bool = False
    slack: Scalar = 0.0
    """A further gain that counts as negligible."""
    lenient_solve: jax.Array | bool = False
    """Whether a solve that has run out of products counts. It has found only part of the gain."""


class Assessment(NamedTuple):
    passed: jax.Array
    negligible: jax.Array
    """The gain that is not worth having."""
    floor: jax.Array
    """The gradient norm that rounding x alone may cause."""
    noisy: jax.Array
    """Whether the rows' noise makes up most of `negligible`."""

    @classmethod
    def skipped(cls, x: jax.Array) -> "Assessment":
        no = jnp.asarray(False)
        return cls(no, jnp.asarray(jnp.inf, x.dtype), jnp.zeros((), x.dtype), no)


def assess(
    problem: Problem,
    point: Point,
    gain: jax.Array,
    demands: Demands,
    estimate: Estimate | None = None,
) -> Assessment:
    """Test `point`, on the way to which the objective fell by `gain`."""
    penalty, x, bits = problem.penalty, point.x, jnp.finfo(point.x.dtype).bits
    offset = _OFFSET[bits].chosen(demands.lenient_offset, x)
    precision = _PRECISION[bits].chosen(demands.lenient_precision, x)
    grad = penalty.least_subgradient(x, point.grad)
    free = None if penalty.smooth else penalty.free(x, point.grad)
    system = MeasuredSystem(problem, point, estimate, free)
    diagonal = jnp.where(system.bent, system.diagonal, 0)
    extent = dot(x * diagonal, x)
    by_noise, by_rounding = offset**2 * _spread(problem, point, system), precision**2 * extent
    negligible = by_noise + by_rounding + demands.slack

    # No step is small beside a minimiser of zero, so there the gain so far is the only scale.
    remaining = dot(grad, x)
    nears_zero = (remaining >= 0) & (remaining <= precision**2 * gain)
    nears_zero &= extent <= _PRECISION[bits].lenient ** 2 * gain
    # An entry without curvature has no Newton step, so its rows' gradients have to cancel.
    accounted_for = system.bent | (jnp.abs(grad) <= offset * system.sizes)
    limit = jnp.where(jnp.sum(~accounted_for, dtype=x.dtype) == 0, negligible, -1)
    depth = jnp.where(negligible > 0, _SADDLE_DEPTH * negligible, epsilon(x))
    slopes = jnp.where(system.bent, grad, 0)
    nothing_left, down = _solve(
        system, slopes, limit, demands, nears_zero, None if problem.convex else depth
    )
    zero_is_minimum, is_saddle = _look(
        problem, point, system, nears_zero & ~nothing_left, down, depth
    )
    passed = (nothing_left | zero_is_minimum) & ~is_saddle
    floor = norm(system.sizes) + jnp.sqrt(extent) * jnp.sqrt(jnp.sum(diagonal))
    return Assessment(passed, negligible, epsilon(x) * floor, by_noise > by_rounding)


def lenient_limit(spread: jax.Array, extent: jax.Array) -> jax.Array:
    """The largest decrement that the test can pass, given mean_i g_i' D^-1 g_i and x'Dx."""
    bits = jnp.finfo(spread.dtype).bits
    return _OFFSET[bits].lenient ** 2 * spread + _PRECISION[bits].lenient ** 2 * extent


def _spread(problem: Problem, point: Point, system: MeasuredSystem) -> jax.Array:
    """mean_i g_i' D^-1 g_i, with the penalty's gradient in each g_i."""
    whole = problem.penalty.least_subgradient(point.x, point.grad)
    rows, mean, whole = (
        jnp.where(system.bent, a * lax.rsqrt(system.diagonal), 0) ** 2
        for a in (system.sizes, point.grad - problem.ridge * point.x, whole)
    )
    return jnp.sum(jnp.maximum(rows - mean, 0) + whole)


def _solve(
    system: MeasuredSystem,
    slopes: jax.Array,
    limit: jax.Array,
    demands: Demands,
    nears_zero: jax.Array,
    depth: jax.Array | None,
) -> tuple[jax.Array, jax.Array | None]:
    """Whether the decrement is within `limit`; and a step along negative curvature, or zero.

    That step falls by `depth`, and is looked for only if the test could otherwise pass.
    """
    most = min(_MAX_PRODUCTS, 10 * len(slopes) + 10)

    def solve(probing: jax.Array | bool) -> Iterate:
        def enough(now: Iterate) -> jax.Array:
            decided = (now.decrement > limit) | (now.decrement + system.remainder(now) <= limit)
            return select(probing, probed(now), decided)

        right_side = select(probing, system.probe(system.diagonal), slopes)
        return system.solve(right_side, enough, select(probing, min(MAX_PROBES, most), most))

    def is_within(end: Iterate) -> jax.Array:
        counts = (end.num_products < _MAX_PRODUCTS) | demands.lenient_solve
        return counts & (_decrement(end) <= limit)

    if depth is None:
        return is_within(solve(False)), None

    # Both solves are trips of one loop, so that the Hessian's product is compiled once.
    def trip(carry: tuple[Any, ...]) -> tuple[Any, jax.Array]:
        probing, within, _ = carry
        end = solve(probing)
        within = jnp.where(probing, within, is_within(end))
        down = jnp.where(probing, way_down(end, depth), 0) * end.search
        return (jnp.asarray(True), within, down), ~probing & (within | nears_zero)

    no = jnp.asarray(False)
    return repeat(trip, (no, no, jnp.zeros_like(slopes)))[1:]


def _decrement(end: Iterate) -> jax.Array:
    """With what lies along the last direction, if the solve has stopped because that is flat."""
    bend = jnp.maximum(jnp.abs(end.curvature), epsilon(end.residual_square) ** 2)
    beyond = (
        jnp.where(jnp.isfinite(bend), ratio(end.residual_square, end.search_square) / bend, 1)
        * end.residual_square
    )
    return end.decrement + jnp.where(end.flat, beyond, 0)


def _look(
    problem: Problem,
    point: Point,
    system: MeasuredSystem,
    at_zero: jax.Array,
    down: jax.Array | None,
    depth: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Whether zero is the minimum, if that is asked; and whether both ways along `down` fall.

    Each takes the gradient at other points. One loop visits all, so that it is compiled once.
    """
    x, eps, roots = point.x, epsilon(point.x), lax.rsqrt(system.diagonal)
    near_zero, no = eps**4 * x, jnp.asarray(False)

    def visit(to: jax.Array) -> tuple[jax.Array, jax.Array]:
        there = problem.evaluate(problem.penalty.project(to))
        grad, here = (problem.penalty.least_subgradient(p.x, p.grad) for p in (there, point))
        slope = dot(grad, there.x - x)
        # The gradient must shrink with x, for which one factor of `eps` is allowed as a margin.
        vanishes = largest(grad * roots) <= eps**3 * largest(here * roots)
        reached_zero = jnp.max(jnp.abs(there.x) - eps * jnp.abs(x)) <= 0
        falling = slope <= 0  # it also refuses a NaN, which the maxima could pass over
        return reached_zero & vanishes & falling, slope < -depth / 2

    if down is None:
        return when(at_zero, lambda _: visit(near_zero)[0], no), no
    has_down = largest(down) > 0

    def trip(carry: tuple[Any, ...]) -> tuple[Any, jax.Array]:
        """The side is 0 for the look at zero, then 1, and then -1."""
        side, zero_is_minimum, _ = carry
        is_minimum, falls = visit(jnp.where(side == 0, near_zero, x + side * down))
        found = zero_is_minimum | ((side == 0) & is_minimum), (side < 0) & falls
        return (1 - 2 * side, *found), jnp.where(side == 0, has_down, (side > 0) & falls)

    return repeat(trip, ((~at_zero).astype(x.dtype), no, no), at_zero | has_down)[1:]
