"""Derivatives of a solution by the implicit function theorem, whichever solver found it.

At a minimum the least subgradient v(x, inputs) is zero. So the free entries move by
-H^-1 (dv / d inputs), entries on a bound move with it, and zeros of the l1 term stay.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from lsos_jax._core.compiled import jit_arrays
from lsos_jax._core.control import when
from lsos_jax._core.numerics import nan_unless
from lsos_jax._core.primitives import frozen, with_tangents
from lsos_jax._core.trees import PyTree, is_traced, split_arrays
from lsos_jax.objectives.base import Objective, on_problem
from lsos_jax.objectives.problem import Problem, flatten
from lsos_jax.running.inverse_hessian import solve_free
from lsos_jax.running.result import Result, Status
from lsos_jax.solvers.newton import verdict_at
from lsos_jax.solvers.stopping import Progress

T = TypeVar("T")


def with_derivatives(result: Result, objective: Objective, data: PyTree, validated: bool) -> Result:
    """Give `params` and `value` their derivatives by the arrays of `objective` and `data`.

    A run that has run out of epochs is on its way to a minimum, but a `validated` one is not.
    """
    if not is_traced((objective, data)):
        return result
    outputs, structure = jax.tree.flatten((result.params, result.value))
    status = result.status
    if validated:
        status = jnp.where(status == Status.MAX_EPOCHS.value, Status.STOPPED_EARLY.value, status)
    end = _End(result.params, result.value, status, result.state.initial_value)
    inputs, join = split_arrays((end, (objective, data)))
    count, known = len(outputs), len(jax.tree.leaves(end))

    def rule(arrays: list[Any], moving: list[Any]) -> list[jax.Array]:
        params, _ = jax.tree.unflatten(structure, arrays[:count])
        return jax.tree.leaves(_tangents(params, *join(arrays[count:]), moving[known:]))

    params, value = jax.tree.unflatten(structure, with_tangents(outputs, inputs, rule))
    return result._replace(params=params, value=value)


class _End(NamedTuple):
    params: PyTree
    value: jax.Array
    status: jax.Array
    initial_value: jax.Array


@jit_arrays
def _tangents(params: PyTree, end: _End, inputs: PyTree, moving: list[Any]) -> Any:
    """Those of the params and the value, if the arrays of `inputs` have the tangents `moving`."""
    (x, unflatten), (arrays, join) = ravel_pytree(params), split_arrays(inputs)
    varied = [None if t is None else array for array, t in zip(arrays, moving, strict=True)]

    def on_rows(function: Callable[..., T], inputs: PyTree, *args: Any) -> T:
        objective, data = inputs
        return on_problem(function, objective, end.params, data, *args)

    def conditions(values: list[Any]) -> tuple[jax.Array, ...]:
        merged = [a if b is None else b for a, b in zip(arrays, values, strict=True)]
        return on_rows(_conditions, join(merged), x, free)

    fixed = frozen(inputs)
    free, sound = on_rows(_inspect, fixed, end)
    _, (pinned, value, grad) = jax.jvp(conditions, (varied,), (moving,))
    step = lax.custom_linear_solve(
        lambda v: on_rows(_product, inputs, x, free, v),
        -grad,
        lambda _, v: on_rows(solve_free, fixed, flatten(end.params), free, v),
        symmetric=True,
    )
    poison = nan_unless(sound, x)
    return unflatten(poison * (pinned + step)), poison * value


def _inspect(problem: Problem, end: _End) -> tuple[jax.Array, jax.Array]:
    """The free entries, and whether the run ended where a derivative means something."""
    x = flatten(end.params)
    problem.require_hessian(x)

    def at_minimum(_: jax.Array) -> jax.Array:
        """A `tol` below rounding stalls a run at the right answer."""
        progress = Progress(end.initial_value - end.value, jnp.zeros_like(x))
        return verdict_at(problem, problem.evaluate(x), progress).acceptable

    sound = (end.status == Status.CONVERGED) | (end.status == Status.MAX_EPOCHS)
    return ~problem.penalty.active(x), when(end.status == Status.STALLED, at_minimum, sound)


def _conditions(problem: Problem, x: jax.Array, free: jax.Array) -> tuple[jax.Array, ...]:
    """With the free entries fixed: the point, the objective, and its gradient in those entries."""
    penalty = problem.penalty
    point = x
    if not penalty.smooth:
        bound = jnp.where(x >= penalty.upper, penalty.upper, penalty.lower)
        # On a bound that is also its l1 term's zero, an entry follows only if it is pressed to it.
        pull = frozen(problem.sample(x).grad)
        pressed = jnp.where(x >= penalty.upper, -pull, pull) > penalty.l1
        point = jnp.where(penalty.on_bound(x) & (~penalty.on_l1_zero(x) | pressed), bound, x)
    everything = problem.sample(point)
    grad = everything.grad + (0 if penalty.smooth else penalty.l1 * jnp.sign(x))
    return point, penalty.add_to(everything.value, point), jnp.where(free, grad, 0)


def _product(problem: Problem, x: jax.Array, free: jax.Array, v: jax.Array) -> jax.Array:
    return jnp.where(free, problem.sample(x).hessian()(jnp.where(free, v, 0)), v)
