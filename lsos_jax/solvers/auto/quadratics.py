"""The quadratic model that a Newton step minimises, in its three forms."""

import copy
from typing import Any, Self

import jax
import jax.numpy as jnp

from lsos_jax._core.control import branch
from lsos_jax._core.cost import PRODUCT_SPEEDUP
from lsos_jax._core.numerics import dot, finite_or
from lsos_jax._core.trees import select
from lsos_jax._core.vectors import norm
from lsos_jax.curvature.estimate import Diagonal, least_curvature, usable
from lsos_jax.curvature.layers import EIGH
from lsos_jax.curvature.system import NewtonSystem, preconditioner
from lsos_jax.objectives.problem import Problem, Sample
from lsos_jax.solvers.auto.search import LONGEST
from lsos_jax.solvers.auto.state import AutoState
from lsos_jax.solvers.auto.trust_region import Step, exact_step, truncated_step

_USUAL_PRODUCTS = 64
_PROBE_INTERVAL = 4
"""Of this many idle steps in a row, the second looks for the way off a saddle."""
_SMALL = 1e-3
"""The size of a step off a saddle, beside the objective's scale."""
_SMALL_JACOBIAN = 2**19
"""Up to this many rows times parameters, steps are so cheap that they can be cautious."""
_PROMISING = 1e-3
"""The Gauss-Newton matrix serves for as long as it promises this share of the objective."""
_OVERSHOOT, _NEARLY_ALL = 1.5, 0.9
"""If the Hessian bends this much more along its step, it must promise this share instead. A
likelihood is positive too, but has no zero to head for, and the steps would only zigzag."""
_GAUSS_NEWTON_STEPS = 1000
"""A loss that takes more is no sum of squares at heart."""


class Quadratic:
    estimated: jax.Array | None = None
    """Whether the estimate stands in for the Hessian, so that products cost no pass."""

    def shifted(self, shift: jax.Array) -> Self:
        """The model with this share of its diagonal added, if its form needs that."""
        return self


class Truncated(Quadratic):
    """Known by its products."""

    def __init__(self, everything: Sample, state: AutoState, grad: jax.Array) -> None:
        self._problem, self._state, self._product = everything.problem, state, everything.hessian()
        self.estimate, self.radius = state.estimate, state.region.radius
        self._shift = state.region.shift

    def shifted(self, shift: jax.Array) -> Self:
        other = copy.copy(self)
        other._shift = shift
        return other

    @staticmethod
    def work(problem: Problem) -> int:
        """That of a step."""
        return _USUAL_PRODUCTS * problem.work * problem.num_shards

    @staticmethod
    def longest(problem: Problem) -> float:
        return LONGEST

    def hessian(self, v: jax.Array) -> jax.Array:
        if self._problem.penalty.smooth:
            return self._product(v)
        return self._product(v) + self._shift * self.estimate.diagonal * v

    def solve(self, grad: jax.Array, free: jax.Array | None) -> Step:
        problem, region = self._problem, self._state.region
        inverse = preconditioner(problem, self.estimate.factorised(free, self._shift))
        system, probe = NewtonSystem(self.hessian, inverse, free), None
        if not problem.convex:
            due = region.idle_steps % _PROBE_INTERVAL == 1
            probe = due, system.probe(self.estimate.diagonal), _SMALL * self._state.scale
        return truncated_step(system, grad, self.radius, self._state.scale, region.failed, probe)

    def passes(self, num_products: jax.Array) -> jax.Array | int:
        return num_products


class Estimated(Truncated):
    """The same, but a dense estimate serves as the Hessian at the point where it was made."""

    estimate: Any
    estimated: jax.Array

    def __init__(self, everything: Sample, state: AutoState, grad: jax.Array) -> None:
        super().__init__(everything, state, grad)
        exact, estimate, fresh = self._product, self.estimate, state.age == 0
        self._product = lambda v: branch(~fresh, lambda: exact(v), estimate.times(v))
        self.estimated = fresh

    def passes(self, num_products: jax.Array) -> jax.Array | int:
        return jnp.where(self.estimated, 0, num_products)


class Exact(Quadratic):
    """Formed as a matrix. Each parameter's unit is its largest curvature so far.

    Where steps are cheap they are also cautious, as in Levenberg and Marquardt's method: never
    lengthened, and by the Gauss-Newton matrix while the fit is poor. The Hessian's negative
    curvature would there lead to plateaus, and to minima in which two terms of a model merge.
    """

    def __init__(self, everything: Sample, state: AutoState, grad: jax.Array) -> None:
        problem, root = everything.problem, jnp.sqrt(state.scale)
        self._matrix = finite_or(problem.matrix_of(everything.hessian()), 0)
        self._passes = problem.size
        if _is_cautious(problem) and problem.size <= problem.total_rows:
            self._matrix = select(
                *_gauss_newton(everything, state, grad, self._matrix), self._matrix
            )
            self._passes += problem.size
        bends = jnp.maximum(
            jnp.abs(jnp.diagonal(self._matrix)), least_curvature((grad / root) ** 2)
        )
        self.estimate = Diagonal(jnp.maximum(state.estimate.diagonal, bends))
        self._diagonal = usable(self.estimate.diagonal)
        # The first radius is the length of a Newton step on the diagonal alone.
        steepest = norm(grad / jnp.sqrt(self._diagonal))
        first = jnp.where(steepest > 0, steepest, _SMALL * root)
        self.radius = jnp.where(state.region.radius > 0, state.region.radius, first)

    @staticmethod
    def work(problem: Problem) -> int:
        products = 2 * problem.size * problem.work * problem.num_shards
        return products + 2 * EIGH * problem.size**3 // PRODUCT_SPEEDUP

    @staticmethod
    def longest(problem: Problem) -> float:
        return 1.0 if _is_cautious(problem) else LONGEST

    def hessian(self, v: jax.Array) -> jax.Array:
        return dot(self._matrix, v)

    def solve(self, grad: jax.Array, free: jax.Array | None) -> Step:
        matrix = self._matrix
        if free is not None:
            matrix = jnp.where(jnp.outer(free, free), matrix, jnp.diag(self._diagonal))
        return exact_step(matrix, grad, self._diagonal, self.radius)

    def passes(self, num_products: jax.Array) -> jax.Array | int:
        return self._passes


def _gauss_newton(
    everything: Sample, state: AutoState, grad: jax.Array, hessian: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whether the Gauss-Newton matrix should serve for this step; and that matrix."""
    product, is_sum_of_squares = everything.gauss_newton()
    matrix, region = finite_or(everything.problem.matrix_of(product), 0), state.region
    far = jnp.sqrt(state.scale) / _SMALL
    step = exact_step(matrix, grad, usable(jnp.diagonal(matrix)), far).direction
    decrement, value = -dot(step, grad), state.anchor.value
    too_flat = dot(step, dot(hessian, step)) > _OVERSHOOT * dot(step, dot(matrix, step))
    promising = decrement > jnp.where(too_flat, 2 * _NEARLY_ALL, _PROMISING) * value
    trusted = ~region.failed & (region.steps < _GAUSS_NEWTON_STEPS)
    return is_sum_of_squares & promising & trusted, matrix


def _is_cautious(problem: Problem) -> bool:
    return problem.total_rows * problem.size <= _SMALL_JACOBIAN
