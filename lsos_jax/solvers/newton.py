"""The Newton solve. It yields a direction, and with it the verdict of the stopping test.

Conjugate gradients solve H d = -g. Their decrement -g'd rises towards g' H^-1 g, and the residual
bounds what is still missing. So they stop as soon as the test of stopping.py is decided either way,
and the direction is good enough.

If only entries in small units are left to fit, those in large units stay fixed. Their rounding
would otherwise drown the slopes by which the line search judges the step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.control import repeat
from lsos_jax._core.numerics import dot, epsilon, finite_or, ratio, sums
from lsos_jax._core.trees import select
from lsos_jax.curvature.preconditioner import LinearMap, restricted, usable
from lsos_jax.objectives.curvature import Request
from lsos_jax.objectives.problem import Point, Problem
from lsos_jax.parts.conjugate_gradients import Iterate, Solution, conjugate_gradients
from lsos_jax.solvers.run_off import doubts_about
from lsos_jax.solvers.saddles import Probe
from lsos_jax.solvers.stopping import (
    ROUNDINGS,
    Progress,
    Step,
    StoppingTest,
    Verdict,
    least_curvatures,
)

_MAX_PRODUCTS, _PROBE_PRODUCTS = 500, 30
_FORCING, _THOROUGH = 0.05, 3e-4
"""The fraction of the residual that a solve may leave; and that where g is mostly the rounding of
x, under which the slope of a nearly flat direction can hide."""
_RESOLUTION = {64: 1e-14, 32: 2e-7}
"""By the dtype's bits: a column that differs from a combination of others by less than this
fraction is collinear. So curvature below its square, and a slope below it, are rounding."""
_FLAT = 1e-3
"""Along a flat direction, the step assumes this fraction of the preconditioner's curvature."""
_LARGER_UNITS = 100
"""Entries stay fixed if their rows' noise, s_j^2 / D_j, is this many times that of all unfitted."""


class Newton(NamedTuple):
    direction: jax.Array
    verdict: Verdict
    lags: jax.Array
    """Whether it serves only some entries, whose gain is too small for the value to show."""
    is_saddle: jax.Array
    num_passes: jax.Array

    @classmethod
    def skipped(cls, direction: jax.Array) -> "Newton":
        no = jnp.asarray(False)
        return cls(direction, Verdict.untested(direction), no, no, jnp.int32(0))


def newton(test: StoppingTest, precondition: LinearMap, wanted: jax.Array | bool = True) -> Newton:
    """Under `vmap`, a run that is not `wanted` makes the others wait for no further pass."""
    system = _System(test, precondition, wanted)
    if test.problem.convex:
        return system.judged(system.solve())
    probe = Probe(test)

    def solve_or_probe(
        carry: tuple[jax.Array, Newton],
    ) -> tuple[tuple[jax.Array, Newton], jax.Array]:
        """One loop for both, so that the program holds one copy of the Hessian's product."""
        probing, earlier = carry
        end = system.solve(probe, probing)
        found = system.judged(end)
        is_saddle, is_certain, escape = probe.escape(end)
        verdict = earlier.verdict.unless(is_certain)
        probed = earlier._replace(
            direction=earlier.direction + escape,
            verdict=verdict._replace(converged=verdict.converged & ~is_saddle),
            is_saddle=is_saddle,
            num_passes=earlier.num_passes + end.num_products,
        )
        again = wanted & ~probing & found.verdict.acceptable
        return (jnp.asarray(True), select(probing, probed, found)), again

    return repeat(solve_or_probe, (jnp.asarray(False), Newton.skipped(test.grad)))[1]


class _System:
    """H d = -g on the free entries, at the point of a test."""

    def __init__(
        self, test: StoppingTest, precondition: LinearMap, wanted: jax.Array | bool
    ) -> None:
        problem, grad, eps = test.problem, test.grad, epsilon(test.grad)
        self._test, self._diagonal = test, usable(test.curvature.diagonal)
        self._resolution = _RESOLUTION[jnp.finfo(grad.dtype).bits]
        self._hessian = problem.hessian_at(test.point, test.curvature.diagonal)
        self._least = least_curvatures(problem, self._diagonal, self._resolution**2)
        self._wanted, self._rounding = wanted, test.rounding(self._hessian, wanted)

        unfitted = self._rounding.unfitted
        squares = self._squares(test.sizes)
        units = squares + self._squares(grad) + self._squares(eps * test.diagonal * test.point.x)
        count, self._row_squares, largest = sums(unfitted, squares, unfitted * units)
        self._has_unfitted = count > 0
        fixed = self._has_unfitted & (units > _LARGER_UNITS * largest)
        self._moving = ~fixed if test.free is None else test.free & ~fixed
        self._precondition = restricted(precondition, self._moving)
        # Ten products for each parameter leave nothing but rounding.
        self._most = min(_MAX_PRODUCTS, 10 * len(grad) + 10)

    def solve(self, probe: Probe | None = None, probing: jax.Array | bool = False) -> Iterate:
        moving, precondition = self._moving, self._precondition
        right_side = jnp.where(moving, self._test.grad, 0)
        if probe is not None:
            right_side = jnp.where(probing, probe.start, right_side)
            moving, precondition = probe.widened(moving, precondition, probing)

        def enough(now: Iterate) -> jax.Array:
            probed = now.last.residual_square <= epsilon(right_side) * now.initial_square
            return select(probing, probed, self._is_enough(now)) | jnp.logical_not(self._wanted)

        return conjugate_gradients(
            lambda v: jnp.where(moving, self._hessian(v), 0),
            right_side,
            enough,
            max_products=select(probing, min(_PROBE_PRODUCTS, self._most), self._most),
            least_curvature=self._resolution**2 * self._test.curvature.diagonal,
            precondition=precondition,
            restarts=True,
        )

    def _is_enough(self, now: Iterate) -> jax.Array:
        test, residual, eps = self._test, now.last.residual, epsilon(self._least)
        reduced = jnp.abs(residual) <= _FORCING * jnp.abs(test.grad)
        # `certain` bounds r' H^-1 r, by which the decrement may still rise. Without a penalty that
        # bound is of no use, and H is taken to be at least sqrt(eps) M.
        certain, unsolved = sums(
            residual * (residual / self._least),
            jnp.where(reduced, 0, test.excess(residual, test.aim)),
        )
        missing = jnp.minimum(certain, now.last.residual_square / now.largest_curvature / eps**0.5)

        step = self._step(now.last, now)
        aim, acceptable = (test.limit(a, step.correction) for a in (test.aim, test.acceptable))
        room = jnp.where(step.decrement > aim, acceptable, aim) - step.decrement
        at_floor = step.decrement <= (ROUNDINGS * eps) ** 2 * (self._row_squares + test.x_square)
        passes = jnp.where(at_floor, certain, missing) <= room
        left = ratio(now.last.residual_square, now.initial_square)
        thorough = (left <= _THOROUGH**2) & ((missing <= room) | (room < 0))
        decided = ~step.is_near | ((unsolved == 0) & (passes | self._has_unfitted | thorough))
        return (left <= _FORCING**2) & decided

    def judged(self, end: Iterate) -> Newton:
        """A solve may end at a vector p without positive curvature. The step then follows it.

        But if the slope along p is rounding too, H is singular, and the solve was done earlier.
        """
        test, slope, square, eps = self._test, end.slope, end.search_square, epsilon(end.slope)
        noise = self._row_squares + jnp.abs(test.point.value) / test.problem.total_rows
        noise += jnp.where(test.is_exact(), test.x_square, 0)
        left = sums(self._squares(end.best.residual))[0]
        singular = end.flat & (left <= self._resolution**2 * noise) & ~self._has_unfitted
        singular &= jnp.isfinite(end.curvature) & ~self._rounding.cancels
        step = self._step(self._or_along_x(select(singular, end.best, end.last)), end)
        straight = end.flat & ~singular

        curvature = jnp.abs(end.curvature) * square  # |p'Hp|
        along_p = slope * ratio(slope, jnp.maximum(curvature, eps**2 * square))
        along_p = jnp.where(jnp.isfinite(curvature), along_p, slope)
        solved = end.num_products < self._most
        decrement = step.decrement + jnp.where(straight, along_p, 0)
        is_near = test.is_near(decrement, step.correction)
        step = step._replace(decrement=decrement, is_near=is_near, is_whole=solved & ~straight)
        flattest = select(end.flat, (end.search, curvature), (step.vector, step.decrement))
        doubts = doubts_about(test, step, self._rounding, flattest, self._precondition)
        verdict = test.verdict(step, self._rounding, doubts)
        # A solve that has run out of products has left some of the decrement out. If it has had
        # ten for each parameter, it has failed.
        verdict = verdict._replace(
            converged=verdict.converged & solved,
            acceptable=verdict.acceptable & (solved | (self._most == _MAX_PRODUCTS)),
        )

        # An entry's part of the step may be no more than the solve's rounding of the larger parts.
        parts = jnp.abs(step.vector) * (jnp.abs(step.vector) * self._diagonal + jnp.abs(test.grad))
        direction = jnp.where((parts < eps**1.5 * step.decrement) & ~straight, 0, step.vector)
        assumed = jnp.fmax(finite_or(curvature, square), _FLAT * square)
        onward = jnp.where(straight & ~verdict.acceptable, ratio(slope, assumed), 0)
        return Newton(
            direction + onward * end.search,
            verdict,
            lags=self._has_unfitted & step.is_near,
            is_saddle=jnp.asarray(False),
            num_passes=end.num_products + self._rounding.passes,
        )

    def _or_along_x(self, found: Solution) -> Solution:
        """The best multiple of x, if that gains far more.

        Where terms cancel, x is nearly flat, and the rounding in steep directions can hide its
        slope from the solve.
        """
        x = self._test.on_free(self._test.point.x)
        slope = dot(self._test.grad, x)
        t = ratio(-slope, self._rounding.along_x)
        is_better = (-t * slope > 2 * found.decrement) & ~self._has_unfitted
        return select(is_better, found._replace(direction=t * x, decrement=-t * slope), found)

    def _step(self, solution: Solution, end: Iterate) -> Step:
        """D is too small if the curvature exceeds it along the step, and that of M anywhere."""
        vector, decrement = solution.direction, solution.decrement
        square = dot(vector * self._test.diagonal, vector)
        correction = jnp.maximum(jnp.minimum(end.largest_curvature, ratio(decrement, square)), 1)
        is_near = self._test.is_near(decrement, correction)
        return Step(vector, decrement, square, correction, is_near, jnp.asarray(False))

    def _squares(self, slopes: jax.Array) -> jax.Array:
        return slopes * (slopes / self._diagonal)


def verdict_at(problem: Problem, point: Point, progress: Progress) -> Verdict:
    """The stopping test, for a solver that takes no Newton steps of its own."""
    request = Request(point.scale, jnp.uint32(0))
    curvature = problem.estimator("diagonal")(problem.around(point), request)
    diagonal = usable(curvature.diagonal)
    found = newton(StoppingTest(problem, point, curvature, progress), lambda v: v / diagonal)
    return found.verdict._replace(acceptable=found.verdict.acceptable & ~found.is_saddle)
