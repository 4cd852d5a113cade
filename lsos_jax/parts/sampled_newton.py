"""Inexact Newton directions from a sampled Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core import options
from lsos_jax._core.numerics import dot, epsilon
from lsos_jax._core.options import Schedule
from lsos_jax._core.random import draw_signs, mix
from lsos_jax._core.trees import Scalar, pytree, static
from lsos_jax.objectives.problem import Problem
from lsos_jax.objectives.sample import LinearMap
from lsos_jax.parts.conjugate_gradients import conjugate_gradients, within
from lsos_jax.parts.pairs import unit
from lsos_jax.parts.protocols import Context, Direction, rows_of
from lsos_jax.parts.quasi_newton import hessian_size

_MAX_RESTARTS = 30
_MEMORY = 0.9
"""The weight of the past in the running estimate of the Hessian's trace."""


def newton(
    *,
    forcing: Scalar | Schedule | None = None,
    hessian_batch_size: int | None = None,
    shift: Scalar | None = None,
    max_cg_steps: int | None = None,
) -> Direction:
    """An inexact Newton direction, by conjugate gradients on a sampled Hessian.

        |B d + g| <= delta_k |g|,  with B_k = Hessian_T(x_k) + shift I

    T is drawn at the end of the step before, and B_0 = I. If the iteration meets curvature that is
    not safely positive, the shift is raised past it for this step and the iteration starts again.

    Args:
        forcing: delta_k, a number or a schedule. Default: 0.1 / (1 + k / 10000).
        hessian_batch_size: the rows in the Hessian's sample T. Default: three batches, at most N.
        shift: default: the Hessian's trace times (1 / |T| - 1 / N), estimated along the way. It
            stands in for curvature that T missed, so it is zero from 20 rows a parameter on.
        max_cg_steps: the most products in one solve. Default: twice the parameters, plus 10.

    Returns:
        A `Direction`.

    Examples:
        >>> import jax, jax.numpy as jnp, lsos_jax as lsos
        >>> data = lsos.dataset([[1.0], [2.0], [3.0], [4.0]], [2.0, 4.0, 6.0, 8.0])
        >>> direction, search = lsos.parts.newton(), lsos.parts.line_search(0.1)
        >>> solver = lsos.build_solver(lsos.least_squares(), direction=direction, step_rule=search)
        >>> result = lsos.solve(solver, jnp.zeros(1), jax.random.key(0), data)
        >>> print(f"{result.params[0]:.2f}")
        2.00

    References:
        di Serafino, Krejic, Krklec Jerinkic and Viola, *LSOS: Line-search Second-Order Stochastic
        optimization methods for nonconvex finite sums*, 2022, section 2.
    """
    return Newton(
        options.sequence("forcing", _forcing if forcing is None else forcing, at_least=0, below=1),
        None if shift is None else options.real("shift", shift, at_least=0),
        options.optional_integer("hessian_batch_size", hessian_batch_size),
        options.optional_integer("max_cg_steps", max_cg_steps),
    )


def _forcing(k: jax.Array) -> jax.Array:
    return 0.1 / (1 + k / 10_000)


class _Solution(NamedTuple):
    direction: jax.Array
    flat: jax.Array
    curvature: jax.Array


class NewtonState(NamedTuple):
    seed: jax.Array
    """It selects the rows of the next Hessian."""
    trace: jax.Array
    shift: jax.Array
    """The shift in the B that gave the last direction."""


@pytree
class Newton(Direction):
    forcing: Scalar | Schedule
    shift: Scalar | None
    hessian_batch_size: int | None = static()
    max_cg_steps: int | None = static()

    def init(self, problem: Problem, x: jax.Array) -> NewtonState:
        return NewtonState(jnp.uint32(0), jnp.zeros((), x.dtype), jnp.zeros((), x.dtype))

    def direction(self, state: NewtonState, context: Context) -> tuple[jax.Array, NewtonState]:
        problem, x, k = context.problem, context.x, context.k
        sample = problem.sample(x, self._rows(state, context))
        hessian = sample.hessian()
        probe = draw_signs(mix(state.seed, -1), x)
        trace = jnp.abs(dot(probe, hessian(probe) - sample.penalty_hessian()(probe)))
        trace = jnp.where(k > 1, _MEMORY * state.trace + (1 - _MEMORY) * trace, trace)
        trace = jnp.where(jnp.isfinite(trace), trace, state.trace)
        missed = 0 if problem.endless else 1 / problem.total_rows
        shift = trace * jnp.maximum(1 / sample.count - missed, 0) * (sample.count < 20 * x.size)
        grad, length = unit(context.grad)
        solution, shift = self._solve(
            hessian,
            jnp.where(k > 0, grad, 0),
            options.at_step(self.forcing, k, x.dtype),
            shift if self.shift is None else jnp.asarray(self.shift, x.dtype),
            epsilon(x) * trace,
        )
        direction = jnp.where((k == 0) | solution.flat, -context.grad, length * solution.direction)
        return direction, NewtonState(state.seed, trace, shift)

    def update(
        self, state: NewtonState, context: Context, x_next: jax.Array
    ) -> tuple[jax.Array, NewtonState]:
        state = state._replace(seed=context.seed("hessian", shared=True))
        return self._rows(state, context), state

    def _rows(self, state: NewtonState, context: Context) -> jax.Array:
        problem, size = context.problem, hessian_size(self.hessian_batch_size, context)
        return rows_of(problem, mix(state.seed, problem.shard_index), size)

    def _solve(
        self,
        hessian: LinearMap,
        grad: jax.Array,
        forcing: jax.Array,
        shift: jax.Array,
        least: jax.Array,
    ) -> tuple[_Solution, jax.Array]:
        """Solve with the given shift, and with larger ones until the curvature is safe."""
        Carry = tuple[_Solution, jax.Array, jax.Array]
        limit = self.max_cg_steps or 2 * grad.size + 10

        def iterate(carry: Carry) -> Carry:
            last, shift, count = carry
            raised = 2 * (shift + jnp.abs(last.curvature - shift)) + 2 * least
            shift = jnp.where(count == 0, shift, jnp.where(raised > 0, raised, 1))
            safe = jnp.maximum(shift / 2, least)
            end = conjugate_gradients(
                lambda v: hessian(v) + shift * v, grad, within(forcing, grad), limit, safe
            )
            return _Solution(end.last.direction, end.flat, end.curvature), shift, count + 1

        start = _Solution(grad, jnp.asarray(True), shift)
        solution, shift, _ = lax.while_loop(
            lambda c: c[0].flat & ~jnp.isnan(c[0].curvature) & (c[2] <= _MAX_RESTARTS),
            iterate,
            (start, shift, jnp.int32(0)),
        )
        return solution, shift
