"""The end of a sweep or a Newton step: keep it or undo it, and adapt."""

import jax.numpy as jnp

from lsos_jax._core.numerics import epsilon, norm
from lsos_jax._core.rounding import rounding
from lsos_jax._core.trees import select
from lsos_jax.objectives.problem import Problem, flatten
from lsos_jax.parts.ceiling import next_ceiling
from lsos_jax.parts.gradients import Anchor
from lsos_jax.parts.monotone import gain_between
from lsos_jax.solvers.auto.control import STRIKES, sensitivity_of
from lsos_jax.solvers.auto.sweep import mean_iterate
from lsos_jax.solvers.state import State

_HIGHEST_CEILING, _GROWTH = 0.5, 1.5
"""Half a Newton step on a batch is as far as its noise allows."""
_SLOW = 0.5
"""A sweep that gains more than this share of the last one's gain is not converging fast."""
_STALE_GAIN = 1e-3
"""The share of the objective that must be gained for a new preconditioner to be due."""
_STALE_STEPS = 8
"""It is also due after this many Newton steps, since a constant can hide any share."""


def judge(problem: Problem, state: State) -> State:
    control, old = state.step_rule, state.gradient
    x = flatten(
        select(control.full_batch, state.params, problem.unflatten(mean_iterate(problem, state)))
    )
    value, grad = problem.sample(x).value_and_grad()
    new, value = Anchor(x, grad), problem.penalty.add_to(value, x)
    rise = problem.penalty.rise(old.x, x)
    gain = gain_between(old, control.value, new, value, sensitivity_of(state), rise)
    # At the floor of the dtype even the slopes cannot tell, and a smaller gradient decides.
    slopes = [norm(problem.penalty.least_subgradient(*anchor)) for anchor in (old, new)]
    level = (jnp.abs(gain) <= epsilon(x) * jnp.abs(value)) & (
        value <= control.value + rounding(value)
    )
    kept = (gain > 0) | (level & (slopes[1] < slopes[0]))

    slow = gain > _SLOW * control.last_gain
    overdue = control.newton_steps % _STALE_STEPS == _STALE_STEPS - 1
    control = control._replace(
        value=jnp.where(kept, value, control.value),
        position=jnp.int32(0),
        total=jnp.zeros_like(x),
        ceiling=next_ceiling(control.ceiling, control.last_step, kept, _GROWTH, _HIGHEST_CEILING),
        last_gain=jnp.where(gain > 0, gain, control.last_gain),
        strikes=jnp.minimum(control.strikes + (~kept | slow), STRIKES),
        stale=control.stale | (kept & (overdue | (gain > _STALE_GAIN * jnp.abs(value)))),
        # An undone step is tried shorter. One too short to move x says nothing about the radius.
        radius=jnp.where(kept, control.radius, jnp.any(x != old.x) * control.radius / 8),
        undone=~kept & control.full_batch,
    )
    anchor = select(kept, new, old)
    return state._replace(
        params=problem.unflatten(anchor.x),
        num_rejected=state.num_rejected + (~kept).astype(jnp.int32),
        passes=state.passes.add(problem, whole=1),
        gradient=anchor,
        step_rule=control,
    )
