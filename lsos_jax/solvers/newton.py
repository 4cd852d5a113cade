"""The Newton solve. It yields a direction, and with it the verdict of the stopping test."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.control import repeat
from lsos_jax._core.numerics import dot, epsilon, finite_or, ratio, sums
from lsos_jax._core.random import draw_noise
from lsos_jax._core.trees import select
from lsos_jax.curvature.preconditioner import usable
from lsos_jax.objectives.curvature import Curvature, Request
from lsos_jax.objectives.problem import LinearMap, Point, Problem
from lsos_jax.parts.conjugate_gradients import Iterate, conjugate_gradients
from lsos_jax.solvers.stopping import (
    Progress,
    StoppingTest,
    Verdict,
    accuracies,
    least_curvatures,
)

_MAX_PRODUCTS, _MAX_PROBES = 500, 30
"""For the Newton direction, and for the search for negative curvature."""
_FORCING = 0.05
"""The fraction of the residual that a solve may leave."""
_FLAT = 1e-3
"""Along a flat direction, the step assumes this fraction of the largest curvature."""
_SADDLE_DEPTH = 1e-3
"""The decrease for which a step off a saddle aims, beside the objective's scale."""


class Newton(NamedTuple):
    direction: jax.Array
    verdict: Verdict
    is_saddle: jax.Array
    num_products: jax.Array

    @classmethod
    def skipped(cls, direction: jax.Array) -> "Newton":
        return cls(direction, Verdict.untested(direction), jnp.asarray(False), jnp.int32(0))


def newton(test: StoppingTest, precondition: LinearMap) -> Newton:
    problem, grad, least = test.problem, test.grad, least_curvatures(test.problem, test.curvature.diagonal)
    hessian, scale = problem.around(test.point).hessian(), None if problem.convex else test.point.scale
    eps, most = epsilon(grad), min(_MAX_PRODUCTS, 10 * len(grad) + 10)
    acceptable_accuracy = accuracies(grad)[1]
    random = test.on_free(draw_noise(jnp.uint32(1), jnp.arange(len(grad)), grad.dtype) * least**0.5)
    floor = test.floor()
    strays = sums(test.too_large(grad), test.too_large(grad, acceptable_accuracy))

    def solve(carry: tuple[jax.Array, Newton]) -> tuple[tuple[jax.Array, Newton], jax.Array]:
        probing, first = carry
        right_side = select(probing, random, grad)
        small = select(probing, eps, _FORCING**2) * dot(right_side, right_side / least)

        def enough(now: Iterate) -> jax.Array:
            left, stray = sums(now.residual * (now.residual / least), test.too_large(now.residual))
            aim, acceptable = test.limits(now.largest_curvature)
            limit = jnp.where(now.decrement > aim, acceptable, aim)
            decided = (now.decrement + left <= limit) & (stray == 0)
            return (left <= small) & (probing | decided | (now.decrement > acceptable))

        end = conjugate_gradients(
            lambda v: test.on_free(hessian(v)),
            right_side,
            enough,
            select(probing, min(_MAX_PROBES, most), most),
            eps**1.5,
            precondition,
        )
        unsolved, uphill = sums(test.too_large(end.residual), grad * end.search)
        aim, acceptable = test.limits(end.largest_curvature)
        along = jnp.abs(end.curvature) * end.search_square
        beyond = end.slope * ratio(end.slope, jnp.maximum(along, eps**2 * end.search_square))
        decrement = end.decrement + jnp.where(end.flat, jnp.where(jnp.isfinite(along), beyond, end.slope), 0)
        verdict = Verdict(
            (decrement <= aim) & (strays[0] == 0) & (end.num_products < _MAX_PRODUCTS),
            (decrement <= acceptable) & ((strays[1] == 0) | (unsolved == 0)),
            aim,
            floor,
        )
        assumed = jnp.fmax(finite_or(along, end.search_square), _FLAT * end.search_square)
        onward = jnp.where(end.flat & ~verdict.acceptable, ratio(end.slope, assumed), 0)
        found = Newton(end.direction + onward * end.search, verdict, first.is_saddle, end.num_products)
        if scale is None:
            return (probing, found), False

        is_saddle = end.curvature < -test.aim.offset * jnp.maximum(end.largest_curvature, 0)
        down = jnp.where(is_saddle, jnp.sqrt(ratio(_SADDLE_DEPTH * scale, along)), 0)
        down *= jnp.where(uphill > 0, -1, 1)
        probed = Newton(
            first.direction + down * end.search,
            first.verdict._replace(converged=first.verdict.converged & ~is_saddle),
            is_saddle,
            first.num_products + end.num_products,
        )
        return (jnp.asarray(True), select(probing, probed, found)), ~probing & verdict.acceptable

    first = jnp.asarray(False), Newton.skipped(grad)
    return (solve((False, first[1]))[0] if scale is None else repeat(solve, first))[1]


def verdict_at(problem: Problem, point: Point, progress: Progress) -> Verdict:
    """The stopping test, for a solver that takes no Newton steps of its own."""
    request = Request(point.scale, jnp.uint32(0))
    curvature = problem.estimator(diagonal=True)(problem.around(point), request)
    diagonal = usable(curvature.diagonal)
    found = newton(StoppingTest(problem, point, curvature, progress), lambda v: v / diagonal)
    return found.verdict._replace(acceptable=found.verdict.acceptable & ~found.is_saddle)
