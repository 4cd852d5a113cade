"""`lsos_auto`: preconditioned SVRG sweeps or L-BFGS steps, and then Newton steps."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import ceil_div, keep_idle_lanes, lane_max, when
from lsos_jax._core.numerics import epsilon, norm
from lsos_jax._core.random import mix, seed_from
from lsos_jax._core.rounding import rounding
from lsos_jax._core.trees import cast_like, pytree, select, shapes_of
from lsos_jax.objectives.base import Objective
from lsos_jax.objectives.curvature import Curvature
from lsos_jax.objectives.problem import LinearMap, Problem, Sample, flatten
from lsos_jax.parts.gradients import Anchor
from lsos_jax.parts.protocols import Move, no_rows
from lsos_jax.solvers.auto.control import STRIKES, Control, info_of, most_steps, scale_of
from lsos_jax.solvers.auto.newton import newton_step
from lsos_jax.solvers.auto.preconditioner import Preconditioner, blank_curvature
from lsos_jax.solvers.auto.quasi_newton import QuasiNewton, quasi_newton_step, refreshed
from lsos_jax.solvers.auto.sweep import batch_step, count_batches
from lsos_jax.solvers.auto.verdict import judge
from lsos_jax.solvers.base import Solver, require_matching, require_objective
from lsos_jax.solvers.state import Info, Passes, State

_FIRST_DAMPING = 0.01
"""Far from the answer, most entries that a step frees will not stay free."""
_SLOW_GROWTH = 16
"""On a larger problem, a long search for the active set gets this share of its steps so far."""
_PAIR_GROWTH, _FEWEST_PAIR_STEPS, _MOST_PAIR_STEPS = 8, 4, 64
"""An epoch holds this share of the L-BFGS steps so far, within these limits."""
_SAME_GRADIENT = 1e-3
"""A state whose gradient is off by more than this share was made for another objective."""


def lsos_auto(objective: Objective) -> Solver:
    """A solver without options. It is ours, not the paper's.

    On a linear model, an epoch is a sweep of SVRG steps, preconditioned by an estimate of the
    Hessian, and is undone if it does not lower the full objective. On any other loss, it is
    several L-BFGS steps on all rows, over a Kronecker estimate. Once those stop paying, each
    further epoch is a trust-region Newton step on all rows, or several on a small problem. With
    `l1` or bounds, or with few rows, all steps are Newton steps. `num_rejected` counts what was
    undone.
    """
    return Auto(require_objective(objective, smooth=False))


@pytree
class Auto(Solver):
    objective: Objective
    _name = "lsos_auto"
    _descends = True

    def _steps_per_epoch(self, problem: Problem) -> int:
        return count_batches(problem)

    def _patience(self, problem: Problem) -> int:
        return 10

    def _start(self, problem: Problem, state: State) -> State:
        x = problem.penalty.project(flatten(state.params))
        value, grad = problem.sample(x).value_and_grad()
        one, zero = jnp.ones((), x.dtype), jnp.int32(0)
        control = Control(
            value=problem.penalty.add_to(value, x),
            position=zero,
            total=jnp.zeros_like(x),
            ceiling=one,
            last_step=one,
            last_gain=jnp.asarray(jnp.finfo(x.dtype).max),
            strikes=jnp.int32(0 if count_batches(problem) > 1 or _uses_pairs(problem) else STRIKES),
            stale=jnp.asarray(True),
            newton_steps=zero,
            radius=0 * one,
            damping=_FIRST_DAMPING * one,
            undone=jnp.asarray(False),
        )
        blank = jax.eval_shape(lambda: _for_keeping(problem, blank_curvature(problem)))
        direction = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), blank)
        if _uses_pairs(problem):
            direction = QuasiNewton.blank(problem, x)
        return state._replace(
            params=problem.unflatten(x),
            passes=state.passes.add(problem, whole=1),
            sampler=jnp.uint32(0),
            gradient=Anchor(x, grad),
            direction=direction,
            step_rule=control,
        )

    def _measure(self, problem: Problem, state: State) -> tuple[jax.Array, jax.Array]:
        return state.step_rule.value, state.gradient.grad

    def _preconditioner(self, problem: Problem, state: State) -> LinearMap | None:
        if not _uses_pairs(problem) and getattr(state.direction, "factor", None) is None:
            return None
        return lambda v: state.direction.solve(problem, v)

    def _resume(self, problem: Problem, state: State) -> State:
        """Begin afresh unless the anchor is the iterate and still describes this objective."""
        fresh = self._start(problem, state)
        require_matching(self, problem, state._replace(direction=fresh.direction))
        if shapes_of(state.direction) != shapes_of(fresh.direction):  # other data, another form
            return cast_like(fresh, fresh)
        (value, grad), (new_value, new_grad) = (self._measure(problem, s) for s in (state, fresh))
        same = (state.step_rule.position == 0) & jnp.all(state.gradient.x == fresh.gradient.x)
        same &= jnp.abs(new_value - value) <= rounding(value)
        same &= norm(new_grad - grad) <= _SAME_GRADIENT * norm(grad)
        return select(same, state, cast_like(fresh, state))

    def _step(self, problem: Problem, state: State, key: jax.Array) -> tuple[State, Info]:
        count, full_batch = count_batches(problem), state.step_rule.full_batch
        unused = no_rows(ceil_div(problem.num_rows, count))

        def newton(both: tuple[State, Info]) -> tuple[State, Info]:
            state, move = newton_step(problem.sample(both[0].gradient.x), both[0])
            return state, info_of(move, unused)

        def on_batch(both: tuple[State, Info]) -> tuple[State, Info]:
            return batch_step(problem, both[0], seed, both[0].step_rule.position, None)

        def by_pairs(both: tuple[State, Info]) -> tuple[State, Info]:
            state, move = quasi_newton_step(problem, both[0])
            return state, info_of(move, unused)

        seed = jnp.where(state.step_rule.position == 0, seed_from(key, state.k), state.sampler)
        state = _open(problem, state, seed, None)
        both = state, info_of(Move(state.step_rule.ceiling), unused)
        if _uses_pairs(problem):
            both = when(~full_batch, by_pairs, both)
        elif count > 1:
            both = when(~full_batch, on_batch, both)
        state, info = when(full_batch, newton, both)
        ends = full_batch | (state.step_rule.position == count)
        return when(ends, lambda state: judge(problem, state), state), info

    def _epoch(self, problem: Problem, state: State, key: jax.Array) -> State:
        if _uses_pairs(problem):
            return _epoch_by_pairs(problem, state, key)
        most = most_steps(problem)
        if most == 1 and problem.penalty.smooth:
            return _attempt(problem, state, key)
        # The number grows with the steps that were needed so far, so easy problems get one.
        so_far, value = state.step_rule.newton_steps, state.step_rule.value
        most_now = jnp.maximum(most, jnp.minimum(so_far // _SLOW_GROWTH, _SLOW_GROWTH))
        last = so_far + jnp.minimum(so_far // 2, most_now)

        def attempt(carry: tuple[jax.Array, State]) -> tuple[jax.Array, State]:
            state = keep_idle_lanes(carry[0], _attempt(problem, carry[1], key), carry[1])
            control = state.step_rule
            gaining = control.last_gain > epsilon(value) * (value - control.value)
            return carry[0] & gaining & ~control.undone & (control.newton_steps < last), state

        return lax.while_loop(lambda carry: lane_max(carry[0]), attempt, (so_far >= 0, state))[1]


def _uses_pairs(problem: Problem) -> bool:
    return problem.plan.sketches is not None and problem.penalty.smooth


def _epoch_by_pairs(problem: Problem, state: State, key: jax.Array) -> State:
    """L-BFGS steps, of which a long run gets more; or, once they have failed, one Newton step."""
    last = state.k + jnp.clip(state.k // _PAIR_GROWTH, _FEWEST_PAIR_STEPS, _MOST_PAIR_STEPS)

    def attempt(carry: tuple[jax.Array, State]) -> tuple[jax.Array, State]:
        active, old = carry
        newton = old.step_rule.full_batch
        state = _open(problem, old, seed_from(key, old.k), None)
        state = when(active & ~newton, lambda s: quasi_newton_step(problem, s)[0], state)
        state = when(
            active & newton,
            lambda s: judge(problem, newton_step(problem.sample(s.gradient.x), s)[0]),
            state,
        )
        return active & ~newton & (state.k < last), keep_idle_lanes(active, state, old)

    return lax.while_loop(lambda carry: lane_max(carry[0]), attempt, (last > 0, state))[1]


def _attempt(problem: Problem, state: State, key: jax.Array) -> State:
    """A sweep or a Newton step, with its verdict."""
    count, full_batch = count_batches(problem), state.step_rule.full_batch
    everything = problem.sample(state.gradient.x)
    state = _open(problem, state, seed_from(key, state.k), everything)
    if count == 1:
        return judge(problem, newton_step(everything, state)[0])

    # Lanes that began together and still sweep have one k. With one key they then share batches.
    seed = seed_from(key, lane_max(jnp.where(full_batch, 0, state.k)))

    def on_batch(index: jax.Array, state: State) -> State:
        new, _ = batch_step(problem, state, seed, index.astype(jnp.int32), everything)
        return keep_idle_lanes(~full_batch, new, state)

    state = lax.fori_loop(0, jnp.where(lane_max(~full_batch), count, 0), on_batch, state)
    return judge(problem, when(full_batch, lambda state: newton_step(everything, state)[0], state))


def _open(problem: Problem, state: State, seed: jax.Array, everything: Sample | None) -> State:
    """Keep the partition's seed and, if one is due, estimate a new preconditioner."""
    if problem.plan.exact:
        return state
    if _uses_pairs(problem):
        return refreshed(problem, state, seed)
    control = state.step_rule

    def refresh(carry: tuple[Any, Passes]) -> tuple[Any, Passes]:
        sample = everything or problem.sample(state.gradient.x)
        curvature, rows = sample.curvature(scale_of(state), mix(seed, 1))
        return _for_keeping(problem, curvature), carry[1].add(problem, rows, whole=1)

    direction, passes = when(control.stale, refresh, (state.direction, state.passes))
    control = control._replace(stale=jnp.asarray(False))
    return state._replace(passes=passes, sampler=seed, direction=direction, step_rule=control)


def _for_keeping(problem: Problem, curvature: Curvature) -> Curvature | Preconditioner:
    """With bounds or kinks, each step inverts the part of the estimate that it needs."""
    inverted = problem.penalty.smooth and not problem.plan.exact
    return Preconditioner.of(problem, curvature) if inverted else curvature
