"""A sweep: one preconditioned SVRG step on each batch of a partition."""

import jax
import jax.numpy as jnp

from lsos_jax._core.control import ceil_div
from lsos_jax._core.numerics import dot
from lsos_jax.objectives.problem import Problem, Sample, flatten
from lsos_jax.parts.ceiling import length_taken
from lsos_jax.parts.monotone import corrected_search
from lsos_jax.parts.sampling import dealt_rows
from lsos_jax.solvers.auto.control import info_of, moved
from lsos_jax.solvers.state import Info, State

_BATCHES_IF_DENSE, _BATCHES_IF_DIAGONAL = 16, 32
"""A good preconditioner needs few steps, and each step has a cost of its own."""
_SMALLEST_BATCH, _LARGEST_BATCH = 32, 4096
"""A smaller batch is all overhead, and a larger one leaves the cache."""
_DECREASE = 0.4
"""Armijo's constant. Near a half, no step goes far beyond the minimum of its batch."""


def count_batches(problem: Problem) -> int:
    """The steps of a sweep. One means that there are no sweeps."""
    if not (problem.plan.sweeps and problem.penalty.smooth):
        return 1
    total = problem.num_rows * problem.num_shards
    usual = _BATCHES_IF_DENSE if problem.plan.dense_rows else _BATCHES_IF_DIAGONAL
    count = max(min(usual, total // _SMALLEST_BATCH), ceil_div(total, _LARGEST_BATCH))
    return min(count, problem.num_rows)


def batch_step(
    problem: Problem, state: State, seed: jax.Array, index: jax.Array, at_anchor: Sample | None
) -> tuple[State, Info]:
    """A step on one batch of the partition `seed`. `at_anchor` is all rows there, if at hand."""
    control, anchor, x = state.step_rule, state.gradient, flatten(state.params)
    count = count_batches(problem)
    sample = problem.sample(x, dealt_rows(problem, seed, index, count))
    before = sample.at(anchor.x) if at_anchor is None else sample.within(at_anchor)
    grad = sample.grad_since(before) + anchor.grad
    direction = -state.direction.solve(problem, grad)
    line, slope = sample.along(direction), dot(grad, direction)
    move = corrected_search(line, slope, control.ceiling, _DECREASE, problem.slopes_suffice)
    x = jnp.where(move.accepted, x + move.step_size * direction, x)
    total = jnp.where(control.position >= count // 2, control.total + (x - anchor.x), 0)
    state = state._replace(passes=state.passes.add(problem, sample.rows))
    state = moved(problem, state, x, total=total, last_step=length_taken(move, control.ceiling))
    return state, info_of(move, sample.rows)


def mean_iterate(problem: Problem, state: State) -> jax.Array:
    """Where a sweep ends: at the mean of its second half, which averages out the noise."""
    count = count_batches(problem)
    return state.gradient.x + state.step_rule.total / (count - count // 2)
