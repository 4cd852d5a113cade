"""The Newton solve. It yields a direction, and with it the verdict of the stopping test.

Conjugate gradients solve H d = -g. Their decrement -g'd rises towards g' H^-1 g, and the residual
bounds what is still missing. So they stop as soon as the test of stopping.py is decided either way,
and the direction is good enough.

On a saddle, g may have no part along the way down. So before a nonconvex problem passes, a second
solve, the probe, starts from a random vector and looks for negative curvature.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.control import repeat
from lsos_jax._core.numerics import dot, epsilon, finite_or, ratio, sums
from lsos_jax._core.random import draw_noise
from lsos_jax._core.trees import select
from lsos_jax.curvature.preconditioner import usable
from lsos_jax.objectives.curvature import Request
from lsos_jax.objectives.problem import Point, Problem
from lsos_jax.objectives.sample import LinearMap
from lsos_jax.parts.conjugate_gradients import Iterate, conjugate_gradients
from lsos_jax.solvers.stopping import (
    Progress,
    StoppingTest,
    Verdict,
    least_curvatures,
)

_MAX_PRODUCTS = 500
_THOROUGH = 30
"""The most products spent on what a small residual may hide, such as negative curvature."""
_FORCING = 0.05
"""The fraction of the residual that a solve may leave."""
_FLAT = 1e-3
"""Along a flat direction, the step assumes this fraction of the preconditioner's curvature."""
_SADDLE_DEPTH = 1e-3
"""The decrease for which a step off a saddle aims, beside the objective's scale."""


class Newton(NamedTuple):
    direction: jax.Array
    verdict: Verdict
    excess: jax.Array
    """The sum of `StoppingTest.excess`, over the gradient's entries that are not acceptable."""
    is_saddle: jax.Array
    num_products: jax.Array

    @classmethod
    def skipped(cls, direction: jax.Array) -> "Newton":
        verdict, zero = Verdict.untested(direction), jnp.zeros((), direction.dtype)
        return cls(direction, verdict, zero, jnp.asarray(False), jnp.int32(0))


def newton(test: StoppingTest, precondition: LinearMap) -> Newton:
    system = _System(test, precondition)
    if test.problem.convex:
        return system.direction_from(system.solve(probing=False))

    def solve_or_probe(carry: tuple[jax.Array, Newton]) -> tuple[tuple[Any, Newton], jax.Array]:
        """One loop for both, so that the program holds one copy of the Hessian's product."""
        probing, earlier = carry
        end = system.solve(probing)
        found = system.direction_from(end)
        result = select(probing, system.off_saddle(earlier, end), found)
        return (jnp.asarray(True), result), ~probing & found.verdict.acceptable

    return repeat(solve_or_probe, (jnp.asarray(False), Newton.skipped(test.grad)))[1]


class _System:
    """H d = -g on the free entries, at the point of a test."""

    def __init__(self, test: StoppingTest, precondition: LinearMap) -> None:
        self._test, self._precondition, grad = test, precondition, test.grad
        self._hessian = test.problem.hessian_at(test.point, test.curvature.diagonal)
        self._least = least_curvatures(test.problem, test.curvature.diagonal)
        noise = draw_noise(jnp.uint32(1), jnp.arange(len(grad)), grad.dtype)
        self._random, self._floor = test.on_free(noise * self._least**0.5), test.floor()

    def solve(self, probing: jax.Array | bool) -> Iterate:
        test, least, eps = self._test, self._least, epsilon(self._least)
        right_side = select(probing, self._random, test.grad)
        initial = dot(right_side, right_side / least)
        # At its floor, g is mostly the rounding of x, which hides the slope of a flat direction.
        thorough = probing | (test.point.grad_norm <= self._floor)

        def enough(now: Iterate) -> jax.Array:
            """`missing` bounds r' H^-1 r, by which the decrement may still rise."""
            residual = now.residual
            missing, unsolved, resolved = sums(
                residual * (residual / least),
                test.excess(residual, test.aim, lenient=True),
                test.resolved(),
            )
            aim, acceptable = test.limits(now.largest_curvature)
            limit = jnp.where(now.decrement > aim, acceptable, aim)
            passes = (now.decrement + missing <= limit) & (unsolved == 0)
            decided = probing | passes | (now.decrement > acceptable)
            small = jnp.where(thorough & (now.num_products < _THOROUGH), eps, _FORCING**2) * initial
            return ((missing <= small) & decided) | ((resolved == 0) & ~jnp.asarray(probing))

        # Ten products for each parameter leave nothing but rounding. A solve that ends at
        # _MAX_PRODUCTS may have left much more, and is at best acceptable.
        most = min(_MAX_PRODUCTS, 10 * len(least) + 10)
        return conjugate_gradients(
            lambda v: test.on_free(self._hessian(v)),
            right_side,
            enough,
            max_products=select(probing, min(_THOROUGH, most), most),
            least_curvature=eps**1.5,
            precondition=self._precondition,
        )

    def direction_from(self, end: Iterate) -> Newton:
        """A solve may end at a vector p without positive curvature. The step then follows it."""
        test, slope, square = self._test, end.slope, end.search_square
        curvature = jnp.abs(end.curvature) * square  # |p'Hp|
        along_p = slope * ratio(slope, jnp.maximum(curvature, epsilon(slope) ** 2 * square))
        along_p = jnp.where(jnp.isfinite(curvature), along_p, slope)
        decrement = end.decrement + jnp.where(end.flat, along_p, 0)

        aim, acceptable = test.limits(end.largest_curvature)
        by_entry = test.excess(test.grad, test.acceptable, lenient=True)
        large, excess, unacceptable, unsolved, resolved = sums(
            test.excess(test.grad, test.aim),
            test.excess(test.grad, test.acceptable),
            by_entry,
            test.excess(end.residual, test.aim, lenient=True)
            + jnp.minimum(by_entry, test.resolved()),
            test.resolved(),
        )
        # A large entry is acceptable if rounding explains it and the solve has accounted for it.
        tolerable = (decrement <= acceptable) & (jnp.minimum(unacceptable, unsolved) == 0)
        verdict = Verdict(
            converged=(decrement <= aim) & (large == 0) & (end.num_products < _MAX_PRODUCTS),
            acceptable=tolerable | (resolved == 0),
            negligible=aim,
            floor=self._floor,
        )
        assumed = jnp.fmax(finite_or(curvature, square), _FLAT * square)
        onward = jnp.where(end.flat & ~verdict.acceptable, ratio(slope, assumed), 0)
        direction = end.direction + onward * end.search
        return Newton(direction, verdict, excess, jnp.asarray(False), end.num_products)

    def off_saddle(self, found: Newton, probe: Iterate) -> Newton:
        """If the probe has met negative curvature, add a step along it.

        The point is then not converged. It stays acceptable, in case no such step lowers the value.
        """
        test = self._test
        is_saddle = probe.curvature < -test.aim.offset * jnp.maximum(probe.largest_curvature, 0)
        curvature = jnp.abs(probe.curvature) * probe.search_square
        length = jnp.sqrt(ratio(_SADDLE_DEPTH * test.point.scale, curvature))
        downhill = jnp.where(dot(test.grad, probe.search) > 0, -1, 1)
        return Newton(
            found.direction + jnp.where(is_saddle, downhill * length, 0) * probe.search,
            found.verdict._replace(converged=found.verdict.converged & ~is_saddle),
            found.excess,
            is_saddle,
            found.num_products + probe.num_products,
        )


def verdict_at(problem: Problem, point: Point, progress: Progress) -> Verdict:
    """The stopping test, for a solver that takes no Newton steps of its own."""
    request = Request(point.scale, jnp.uint32(0))
    curvature = problem.estimator("diagonal")(problem.around(point), request)
    diagonal = usable(curvature.diagonal)
    found = newton(StoppingTest(problem, point, curvature, progress), lambda v: v / diagonal)
    return found.verdict._replace(acceptable=found.verdict.acceptable & ~found.is_saddle)
