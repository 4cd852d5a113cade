"""`lsos_auto`: preconditioned SVRG epochs that are kept only if they help, then Newton steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import ceil_div, keep_idle_lanes, lane_by_lane, lane_max, when
from lsos_jax._core.numerics import dot, epsilon, norm
from lsos_jax._core.trees import cast_like, pytree, select
from lsos_jax.objectives.base import Objective
from lsos_jax.objectives.linear import LinearProblem
from lsos_jax.objectives.problem import Problem, flatten
from lsos_jax.parts.conjugate_gradients import conjugate_gradients
from lsos_jax.parts.gradients import Anchor
from lsos_jax.parts.monotone import change, corrected_search
from lsos_jax.parts.preconditioner import Preconditioner, dense_rows, estimate_preconditioner
from lsos_jax.parts.protocols import Move, no_rows
from lsos_jax.parts.random import mix, seed_from
from lsos_jax.parts.sampling import dealt_rows
from lsos_jax.solvers.base import Solver, require_objective
from lsos_jax.solvers.state import Info, Passes, State

_BATCHES_IF_DENSE, _BATCHES_IF_DIAGONAL, _SMALLEST_BATCH, _LARGEST_BATCH = 16, 32, 32, 4096
_HIGHEST_CEILING, _GROWTH, _CUT = 0.5, 1.5, 0.4
_STRIKES = 4
"""After this many undone or slow epochs, noise dominates and the batch becomes all rows."""
_STALE_GAIN = 1e-3
"""The share of the objective that an epoch must gain for a new preconditioner to be due."""
_MAX_CG_STEPS = 200


def lsos_auto(objective: Objective) -> Solver:
    """A solver without options. It is ours, not the paper's.

    An epoch is a sweep of SVRG steps, preconditioned by an estimate of the Hessian, each with a
    line search on its batch. The epoch ends at the mean of its later iterates, and is undone if
    that does not lower the full objective. Once such epochs stop paying, each further epoch is
    one Newton step on all rows. `num_rejected` counts the undone epochs.
    """
    return Auto(require_objective(objective))


class Control(NamedTuple):
    """The state of the step rule."""

    value: jax.Array
    """The full objective at the anchor, which is where the epoch began."""
    position: jax.Array
    """The steps taken in this epoch."""
    total: jax.Array
    """The sum of the epoch's later iterates, measured from the anchor."""
    ceiling: jax.Array
    """The first length that each search tries."""
    last_step: jax.Array
    last_gain: jax.Array
    """By how much the last kept epoch lowered the objective."""
    strikes: jax.Array
    stale: jax.Array
    """Whether the preconditioner is due to be estimated again."""

    @property
    def full_batch(self) -> jax.Array:
        return self.strikes >= _STRIKES


@pytree
class Auto(Solver):
    objective: Objective

    def _steps_per_epoch(self, problem: Problem) -> int:
        total = problem.num_rows * problem.num_shards
        usual = _BATCHES_IF_DENSE if dense_rows(problem) else _BATCHES_IF_DIAGONAL
        count = max(min(usual, total // _SMALLEST_BATCH), ceil_div(total, _LARGEST_BATCH))
        return min(count, problem.num_rows)

    def _patience(self, problem: Problem) -> int:
        return 10

    def _start(self, problem: Problem, state: State) -> State:
        x = flatten(state.params)
        everything, sweeps = problem.sample(x), self._steps_per_epoch(problem) > 1
        ceiling = jnp.ones((), x.dtype)
        control = Control(
            value=everything.value,
            position=jnp.int32(0),
            total=jnp.zeros_like(x),
            ceiling=ceiling,
            last_step=ceiling,
            last_gain=jnp.asarray(jnp.finfo(x.dtype).max),
            strikes=jnp.int32(0 if sweeps else _STRIKES),
            stale=jnp.asarray(True),
        )
        return state._replace(
            passes=state.passes.add(problem, whole=1),
            sampler=jnp.uint32(0),
            gradient=Anchor(x, everything.grad),
            direction=Preconditioner.identity(problem),
            step_rule=control,
        )

    def _measure(self, problem: Problem, state: State) -> tuple[jax.Array, jax.Array]:
        return state.step_rule.value, state.gradient.grad

    def _resume(self, problem: Problem, state: State) -> State:
        """Begin afresh unless the anchor is the iterate and still describes this objective."""
        fresh = self._start(problem, state)
        (value, grad), (new_value, new_grad) = (self._measure(problem, s) for s in (state, fresh))
        same = (state.step_rule.position == 0) & jnp.all(state.gradient.x == fresh.gradient.x)
        same &= jnp.abs(new_value - value) <= 16 * epsilon(value) * jnp.abs(value)
        same &= norm(new_grad - grad) <= 1e-3 * norm(grad) + 16 * epsilon(value) * jnp.abs(value)
        return select(same, state, cast_like(fresh, state))

    def _step(self, problem: Problem, state: State, key: jax.Array) -> tuple[State, Info]:
        count, full_batch = self._steps_per_epoch(problem), state.step_rule.full_batch
        state = _open(problem, state, key)
        unused = no_rows(ceil_div(problem.num_rows, count))
        both = state, _info(Move(state.step_rule.ceiling), unused)
        if count > 1:
            both = when(~full_batch, lambda c: _batch_step(problem, c[0], count), both)
        state, info = when(full_batch, lambda c: _newton_step(problem, c[0], unused), both)
        ends = full_batch | (state.step_rule.position == count)
        return when(ends, lambda state: _close(problem, state, count), state), info

    def _epoch(self, problem: Problem, state: State, key: jax.Array) -> State:
        count, full_batch = self._steps_per_epoch(problem), state.step_rule.full_batch
        state = _open(problem, state, key)

        def batch_step(_: jax.Array, state: State) -> State:
            return keep_idle_lanes(~full_batch, _batch_step(problem, state, count)[0], state)

        if count > 1:
            state = lax.fori_loop(0, jnp.where(lane_max(~full_batch), count, 0), batch_step, state)
        state = when(full_batch, lambda state: _newton_step(problem, state, no_rows())[0], state)
        return _close(problem, state, count)


def _info(move: Move, batch: jax.Array) -> Info:
    backtracks = jnp.asarray(move.num_backtracks, jnp.int32)
    return Info(move.step_size, jnp.asarray(move.accepted), backtracks, batch, no_rows(), no_rows())


def _open(problem: Problem, state: State, key: jax.Array) -> State:
    """At the start of an epoch, draw its partition and, if due, a new preconditioner."""
    control, anchor = state.step_rule, state.gradient
    seed = jnp.where(control.position == 0, seed_from(key, state.k), state.sampler)

    def refresh(carry: tuple[Preconditioner, Passes]) -> tuple[Preconditioner, Passes]:
        estimate, rows = lane_by_lane(
            lambda: estimate_preconditioner(
                problem, anchor.x, control.value, anchor.grad, mix(seed, 1)
            )
        )
        return estimate, carry[1].add(problem, rows, whole=1)

    preconditioner, passes = when(control.stale, refresh, (state.direction, state.passes))
    control = control._replace(stale=jnp.asarray(False))
    return state._replace(passes=passes, sampler=seed, direction=preconditioner, step_rule=control)


def _batch_step(problem: Problem, state: State, count: int) -> tuple[State, Info]:
    control, anchor, x = state.step_rule, state.gradient, flatten(state.params)
    sample = problem.sample(x, dealt_rows(problem, state.sampler, control.position, count))
    grad = anchor.estimate(sample)
    direction = -state.direction.solve(grad)
    line, slope = sample.along(direction), dot(grad, direction)
    by_slopes = problem.convex and isinstance(problem, LinearProblem)
    move = corrected_search(line, slope, control.ceiling, 0.4, by_slopes)
    x = jnp.where(move.accepted, x + move.step_size * direction, x)
    total = jnp.where(control.position >= count // 2, control.total + (x - anchor.x), 0)
    state = state._replace(passes=state.passes.add(problem, sample.rows))
    return _moved(problem, state, x, move, total), _info(move, sample.rows)


def _newton_step(problem: Problem, state: State, unused: jax.Array) -> tuple[State, Info]:
    control, (x, grad) = state.step_rule, state.gradient
    everything, precondition = problem.sample(x), state.direction.solve
    solution = conjugate_gradients(
        everything.hessian(), grad, 0.05, _MAX_CG_STEPS, epsilon(x), precondition
    )
    stuck = solution.flat & (solution.num_products == 1)
    direction = jnp.where(stuck, -precondition(grad), solution.direction)
    first = jnp.where(solution.flat, control.ceiling, jnp.minimum(control.ceiling, 1))
    move = corrected_search(everything.along(direction), dot(grad, direction), first, 0.1)
    x = jnp.where(move.accepted, x + move.step_size * direction, x)
    state = state._replace(passes=state.passes.add(problem, whole=solution.num_products + 1))
    return _moved(problem, state, x, move, control.total), _info(move, unused)


def _moved(problem: Problem, state: State, x: jax.Array, move: Move, total: jax.Array) -> State:
    control = state.step_rule
    last_step = jnp.where(move.accepted, move.step_size, control.ceiling)
    control = control._replace(position=control.position + 1, total=total, last_step=last_step)
    return state._replace(params=problem.unflatten(x), k=state.k + 1, step_rule=control)


def _close(problem: Problem, state: State, count: int) -> State:
    """At the end of an epoch, keep it or undo it, and adapt."""
    control, anchor = state.step_rule, state.gradient
    mean = anchor.x + control.total / (count - count // 2)
    x = flatten(select(control.full_batch, state.params, problem.unflatten(mean)))
    everything = problem.sample(x)
    value, grad = everything.value, everything.grad
    trapezoid = dot(grad + anchor.grad, x - anchor.x) / 2
    gain = -change(control.value, value - control.value, trapezoid)
    kept = (gain > 0) & jnp.isfinite(value + trapezoid)

    strikes = jnp.minimum(control.strikes + (~kept | (gain > control.last_gain / 2)), _STRIKES)
    raised = jnp.where(
        control.full_batch,
        jnp.maximum(4 * control.last_step, 1),
        jnp.minimum(_GROWTH * control.ceiling, _HIGHEST_CEILING),
    )
    ceiling = jnp.where(kept, raised, _CUT * control.last_step)
    anchor = select(kept, Anchor(x, grad), anchor)
    control = Control(
        value=jnp.where(kept, value, control.value),
        position=jnp.int32(0),
        total=jnp.zeros_like(x),
        ceiling=jnp.where(~control.full_batch & (strikes >= _STRIKES), 1, ceiling),
        last_step=control.last_step,
        last_gain=jnp.where(kept, gain, control.last_gain),
        strikes=strikes,
        stale=kept & (gain > _STALE_GAIN * jnp.abs(value)),
    )
    return state._replace(
        params=problem.unflatten(anchor.x),
        num_rejected=state.num_rejected + (~kept).astype(jnp.int32),
        passes=state.passes.add(problem, whole=1),
        gradient=anchor,
        step_rule=control,
    )
