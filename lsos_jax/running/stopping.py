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

from lsos_jax._core.control import branch, repeat
from lsos_jax._core.numerics import dot, epsilon, norm, ratio
from lsos_jax._core.trees import Scalar, select
from lsos_jax.curvature.estimate import Estimate
from lsos_jax.curvature.system import MAX_PROBES, MeasuredSystem, probed, way_down
from lsos_jax.objectives.problem import Point, Problem
from lsos_jax.parts.conjugate_gradients import Iterate

_OFFSET = {64: (1e-6, 1e-4), 32: (1e-4, 3e-3)}
"""By the dtype's bits: the error in standard deviations of a row's noise; strict, and lenient."""
_PRECISION = {64: (3e-13, 1e-6), 32: (3e-6, 1e-4)}
"""The relative error of the parameters of an exact fit; strict, and lenient."""
_MAX_PRODUCTS = 500
_SADDLE_DEPTH = 100
"""A saddle counts if it falls away by this many negligible amounts."""


class Demands(NamedTuple):
    lenient_offset: jax.Array | bool = False
    lenient_precision: jax.Array | bool = False
    slack: Scalar = 0.0
    """A further gain that counts as negligible."""


class Assessment(NamedTuple):
    passed: jax.Array
    negligible: jax.Array
    """The gain that is not worth having."""
    floor: jax.Array
    """The gradient norm that rounding x alone may cause."""

    @classmethod
    def skipped(cls, x: jax.Array) -> "Assessment":
        return cls(jnp.asarray(False), jnp.asarray(jnp.inf, x.dtype), jnp.zeros((), x.dtype))


def assess(
    problem: Problem,
    point: Point,
    gain: jax.Array,
    demands: Demands,
    estimate: Estimate | None = None,
) -> Assessment:
    """Test `point`, on the way to which the objective fell by `gain`."""
    penalty, x, bits = problem.penalty, point.x, jnp.finfo(point.x.dtype).bits
    offset = jnp.where(demands.lenient_offset, *_OFFSET[bits][::-1]).astype(x.dtype)
    precision = jnp.where(demands.lenient_precision, *_PRECISION[bits][::-1]).astype(x.dtype)
    grad = penalty.least_subgradient(x, point.grad)
    free = None if penalty.smooth else penalty.free(x, point.grad)
    system = MeasuredSystem(problem, point, estimate, free)
    diagonal = jnp.where(system.bent, system.diagonal, 0)
    extent = dot(x * diagonal, x)
    negligible = offset**2 * _spread(problem, point, system) + precision**2 * extent + demands.slack

    # No step is small beside a minimiser of zero, so there the gain so far is the only scale.
    remaining = dot(grad, x)
    vanishing = (remaining >= 0) & (remaining <= precision**2 * gain)
    vanishing &= extent <= _PRECISION[bits][1] ** 2 * gain
    # An entry without curvature has no Newton step, so its rows' gradients have to cancel.
    level = jnp.all(system.bent | (jnp.abs(grad) <= offset * system.sizes))
    depth = jnp.where(negligible > 0, _SADDLE_DEPTH * negligible, epsilon(x))
    slopes = jnp.where(system.bent, grad, 0)
    done, down = _solve(system, slopes, negligible, level, vanishing, problem.convex, depth)
    passed = _confirm(problem, point, system, done, vanishing, down, depth)
    floor = norm(system.sizes) + jnp.sqrt(extent) * jnp.sqrt(jnp.sum(diagonal))
    return Assessment(passed, negligible, epsilon(x) * floor)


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
    negligible: jax.Array,
    level: jax.Array,
    vanishing: jax.Array,
    convex: bool,
    depth: jax.Array,
) -> tuple[jax.Array, jax.Array | None]:
    """Whether the decrement is negligible; and a step along negative curvature, or zero."""
    most = min(_MAX_PRODUCTS, 10 * len(slopes) + 10)

    def solve(probing: jax.Array | bool) -> Iterate:
        def enough(now: Iterate) -> jax.Array:
            decided = now.decrement + system.remainder(now) <= negligible
            return select(probing, probed(now), decided | (now.decrement > negligible))

        right_side = select(probing, system.probe(system.diagonal), slopes)
        return system.solve(right_side, enough, select(probing, min(MAX_PROBES, most), most))

    if convex:
        return level & (_decrement(solve(False)) <= negligible), None

    # Both solves are trips of one loop, so that the Hessian's product is compiled once.
    def trip(carry: tuple[Any, ...]) -> tuple[Any, jax.Array]:
        probing, done, _ = carry
        end = solve(probing)
        done = jnp.where(probing, done, level & (_decrement(end) <= negligible))
        down = jnp.where(probing, way_down(end, depth), 0) * end.search
        return (jnp.asarray(True), done, down), ~probing & (done | vanishing)

    no = jnp.asarray(False)
    _, done, down = repeat(trip, (no, no, jnp.zeros_like(slopes)))
    return done, down


def _decrement(end: Iterate) -> jax.Array:
    """With what lies along the last direction, if the solve has stopped because that is flat."""
    bend = jnp.maximum(jnp.abs(end.curvature), epsilon(end.size) ** 2)
    beyond = jnp.where(jnp.isfinite(bend), ratio(end.size, end.length) / bend, 1) * end.size
    return end.decrement + jnp.where(end.flat, beyond, 0)


def _confirm(
    problem: Problem,
    point: Point,
    system: MeasuredSystem,
    done: jax.Array,
    vanishing: jax.Array,
    down: jax.Array | None,
    depth: jax.Array,
) -> jax.Array:
    """The verdict, after a look at the gradients that a suspected zero or saddle calls for."""
    x, unit = point.x, epsilon(point.x)
    looks = [(~done & vanishing, unit**4 * x)]
    if down is not None:
        looks += [(jnp.any(down != 0), x + side * down) for side in (1, -1)]

    def look(to: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Whether the objective still falls there; and whether that is a minimum at zero."""
        there = problem.evaluate(problem.penalty.project(to))
        grad, here = (problem.penalty.least_subgradient(p.x, p.grad) for p in (there, point))
        roots = lax.rsqrt(system.diagonal)
        vanishes = jnp.max(jnp.abs(grad * roots)) <= unit**3 * jnp.max(jnp.abs(here * roots))
        slope = dot(grad, there.x - x)
        at_zero = jnp.all(jnp.abs(there.x) <= unit * jnp.abs(x)) & vanishes & (slope <= 0)
        return slope < -depth / 2, at_zero

    no = jnp.asarray(False)
    falls, at_zero = lax.map(
        lambda each: branch(each[0], lambda: look(each[1]), (no, no)),
        tuple(map(jnp.stack, zip(*looks, strict=True))),
    )
    return (done | at_zero[0]) & ~(jnp.all(falls[1:]) & (down is not None))
