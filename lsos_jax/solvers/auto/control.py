"""What `lsos_auto` remembers between steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import dot, positive_or_one
from lsos_jax.objectives.problem import Problem
from lsos_jax.parts.protocols import Move, no_rows
from lsos_jax.solvers.state import Info, State

STRIKES = 4
"""After this many undone or slow sweeps, noise dominates and the batch becomes all rows."""
_EPOCH_WORK, _MOST_STEPS = 2**20, 256
"""On a small problem, an epoch holds as many Newton steps as take this many multiplications."""
_NEXT_GAIN = 0.01
"""The share of the last gain that may well be left."""


class Control(NamedTuple):
    """The state of the step rule."""

    value: jax.Array
    """The full objective at the anchor, which is where the sweep or the Newton step began."""
    position: jax.Array
    """The steps taken since then."""
    total: jax.Array
    """The sum of the sweep's later iterates, measured from the anchor."""
    ceiling: jax.Array
    """The first length that each search on a batch tries."""
    last_step: jax.Array
    last_gain: jax.Array
    """By how much the objective fell on the way to the anchor."""
    strikes: jax.Array
    stale: jax.Array
    """Whether the preconditioner is due to be estimated again."""
    newton_steps: jax.Array
    radius: jax.Array
    """How far a Newton step may go, in the preconditioner's norm. Zero stands for no limit."""
    damping: jax.Array
    """The share of its diagonal that is added to the Hessian, if there are bounds or kinks."""
    undone: jax.Array
    """Whether the last sweep or Newton step was undone."""

    @property
    def full_batch(self) -> jax.Array:
        return self.strikes >= STRIKES


def most_steps(problem: Problem) -> int:
    """The Newton steps that an epoch may hold."""
    work = min(problem.work, problem.num_rows * problem.size)  # few dear rows need many steps too
    return max(min(_EPOCH_WORK // (work * problem.num_shards), _MOST_STEPS), 1)


def scale_of(state: State) -> jax.Array:
    """An amount by which the objective might fall, even if a constant makes its value zero."""
    control = state.step_rule
    recent = jnp.where(state.k > state.num_rejected, control.last_gain, 0)
    return positive_or_one(jnp.maximum(jnp.abs(control.value), _NEXT_GAIN * recent))


def sensitivity_of(state: State) -> jax.Array:
    """x'Dx at the anchor, for `rounding`."""
    return dot(state.gradient.x * state.direction.diagonal, state.gradient.x)


def moved(problem: Problem, state: State, x: jax.Array, **changes: jax.Array) -> State:
    """The state after a step to x, with `changes` to its control."""
    control = state.step_rule._replace(position=state.step_rule.position + 1, **changes)
    return state._replace(params=problem.unflatten(x), k=state.k + 1, step_rule=control)


def info_of(move: Move, batch: jax.Array) -> Info:
    backtracks = jnp.asarray(move.num_backtracks, jnp.int32)
    return Info(move.step_size, jnp.asarray(move.accepted), backtracks, batch, no_rows(), no_rows())
