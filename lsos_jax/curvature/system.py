"""The Newton system H d = -g at a point, for the steps, the stopping test and the derivative."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from lsos_jax._core.fusion import apart
from lsos_jax._core.numerics import dot, epsilon, finite_or, ratio
from lsos_jax._core.random import noise_like
from lsos_jax.curvature import scales
from lsos_jax.curvature.estimate import Damping, Diagonal, Estimate, Factorised, usable
from lsos_jax.objectives.problem import LinearMap, Point, Problem
from lsos_jax.parts.conjugate_gradients import Iterate, conjugate_gradients

MAX_PROBES = 30
"""The products in which to look for negative curvature."""


class NewtonSystem:
    """H on the `free` entries, or on all, with a preconditioner."""

    def __init__(
        self, hessian: LinearMap, precondition: LinearMap, free: jax.Array | None = None
    ) -> None:
        self._hessian, self._precondition, self._free = hessian, precondition, free

    def on_free(self, v: jax.Array) -> jax.Array:
        return v if self._free is None else jnp.where(self._free, v, 0)

    def product(self, v: jax.Array) -> jax.Array:
        return self.on_free(self._hessian(v))

    def solve(
        self,
        grad: jax.Array,
        enough: Callable[[Iterate], jax.Array],
        max_products: int | jax.Array,
        radius: jax.Array | None = None,
    ) -> Iterate:
        """Conjugate gradients. They yield the step, the decrement and any negative curvature."""

        def precondition(v: jax.Array) -> jax.Array:
            return self.on_free(self._precondition(v))

        least = epsilon(grad) ** 1.5
        return conjugate_gradients(
            self.product, grad, enough, max_products, least, precondition, radius
        )

    def probe(self, diagonal: jax.Array) -> jax.Array:
        """A right side with a part along every eigenvector. At a saddle the gradient lacks one."""
        return self.on_free(noise_like(jnp.uint32(1), diagonal) * jnp.sqrt(diagonal))


def probed(now: Iterate) -> jax.Array:
    """Whether the solve of a probe has come so far that it would have met negative curvature."""
    return now.within(epsilon(now.residual_square) ** 0.5)


def way_down(end: Iterate, depth: jax.Array) -> jax.Array:
    """The multiple d of `end.search` with d'Hd = -depth; or zero, if its curvature is positive."""
    return jnp.sqrt(ratio(depth, -end.curvature * end.search_square))


def preconditioner(problem: Problem, estimate: Factorised, damping: Damping = None) -> LinearMap:
    """The function v -> M^-1 v."""
    if not (problem.shift_invariant and problem.penalty.smooth):
        return apart(functools.partial(estimate.solve, damping=damping))
    return apart(functools.partial(_solve_with_shifts, problem, estimate, damping))


def _solve_with_shifts(
    problem: Problem, estimate: Factorised, damping: Damping, v: jax.Array
) -> jax.Array:
    """M knows nothing of the direction that all outputs share, in which only the penalty bends."""

    def mean(vector: jax.Array) -> jax.Array:
        shares = jnp.full(problem.num_outputs, 1 / problem.num_outputs, v.dtype)
        means = dot(vector.reshape(-1, problem.num_outputs), shares)  # faster than a reduction
        return jnp.repeat(means, problem.num_outputs)

    common, solved = mean(v), estimate.solve(v - mean(v), damping)
    ridge = mean(jnp.broadcast_to(problem.ridge, v.shape))
    bend = jnp.where(ridge > 0, ridge + epsilon(v) ** 0.5 * mean(estimate.diagonal), 0)
    return solved - mean(solved) + ratio(common, bend)


class MeasuredSystem(NewtonSystem):
    """The system with each entry's scales measured at the point, so that errors can be bounded.

    Attributes:
        sizes: the root mean square of the rows' gradients.
        diagonal: the size of H's diagonal, and one where it has none.
        bent: the free entries that have any curvature.
    """

    def __init__(
        self, problem: Problem, point: Point, estimate: Estimate | None, free: jax.Array | None
    ) -> None:
        everything = problem.around(point)
        self._problem, self._free = problem, free
        self.sizes = self.on_free(scales.grad_sizes(everything))
        hessian, diagonal = scales.hessian_and_diagonal(everything, self.sizes)
        self.diagonal = usable(diagonal + problem.ridge)
        self.bent = (self.diagonal == diagonal + problem.ridge) & (True if free is None else free)
        self._least = self._least_curvatures()
        super().__init__(lambda v: hessian(v) + problem.ridge * v, self._inverse(estimate), free)

    def _inverse(self, estimate: Estimate | None) -> LinearMap:
        """That of the `estimate`, if it is more than a diagonal and has been made yet."""
        if estimate is None or isinstance(estimate, Diagonal):
            return Diagonal(self.diagonal).solve
        solve = preconditioner(self._problem, estimate.factorised(self._free))

        def guarded(v: jax.Array) -> jax.Array:
            solved = solve(v)
            return jnp.where(finite_or(dot(solved, v), 0) > 0, solved, v / self.diagonal)

        return guarded

    def remainder(self, now: Iterate) -> jax.Array:
        """A bound on r' H^-1 r, the part of the decrement that a solve has not yet found."""
        return dot(now.residual, now.residual / self._least)

    def _least_curvatures(self) -> jax.Array:
        """The penalty's, if the loss is convex; and never less than half the digits can resolve.

        An unpenalised entry among penalised ones, such as an intercept, gets the least of theirs.
        """
        problem, resolved = self._problem, epsilon(self.diagonal) ** 0.5
        if not problem.convex:
            return resolved * self.diagonal
        shares = problem.ridge / self.diagonal
        others = jnp.min(jnp.where(shares > 0, shares, 1))
        few = jnp.sum(shares == 0, dtype=shares.dtype) <= problem.num_intercepts
        return jnp.maximum(jnp.where(shares > 0, shares, few * others), resolved) * self.diagonal
