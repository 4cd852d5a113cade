"""An L-BFGS step on all rows, over a Kronecker estimate of the Hessian.

Each trial of its search is one pass for the value and the gradient, and the trial that is taken
becomes the anchor. So most steps cost one pass.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import when
from lsos_jax._core.numerics import dot, finite_or, ratio
from lsos_jax._core.rounding import rounding
from lsos_jax._core.trees import select
from lsos_jax.objectives.curvature import SketchPlan
from lsos_jax.objectives.problem import Problem
from lsos_jax.objectives.sketches import of_hessian
from lsos_jax.parts.gradients import Anchor
from lsos_jax.parts.monotone import gain_between
from lsos_jax.parts.pairs import Pairs, unit
from lsos_jax.parts.protocols import Move
from lsos_jax.solvers.auto.control import STRIKES, scale_of, sensitivity_of
from lsos_jax.solvers.auto.kronecker import Kronecker
from lsos_jax.solvers.state import State

_DECREASE, _FLATTER = 1e-4, 0.9
"""Wolfe's constants: the share of the first slope that a step must gain, and may end with."""
_GROWTH, _LONGEST = 4.0, 2.0**12
_AGEING, _NEWTON_INTERVAL = 4, 4
"""An estimate serves for this share of the steps so far, at least; or for this many of Newton's."""
_MAX_TRIALS = 20
"""Each shortens the step by a factor of 2 to 10."""
_MORE_DAMPING, _LESS_DAMPING = 16.0, 0.8
"""After a search that was surprised, and one that was not. They balance if one in 13 is."""
_TRUSTED = 1e-5
"""Below this damping, tiny or huge curvature is put down to a parameter's units."""
_QUADRATIC = 0.01
"""On a quadratic, the trapezoid rule on the slopes gives the gain. It may be off by this share."""


class QuasiNewton(NamedTuple):
    """An inverse Hessian: pairs of steps and changes of the gradient, over an estimate."""

    estimate: Kronecker
    pairs: Pairs
    damping: jax.Array
    """For the estimate: a nonconvex loss can have much curvature where it has no gradient yet."""
    due: jax.Array
    """The step at which the estimate is made again."""

    @classmethod
    def blank(cls, problem: Problem, x: jax.Array) -> "QuasiNewton":
        plan = _plan(problem)
        sketches = jax.ShapeDtypeStruct((plan.num_sketches, *x.shape), x.dtype)
        shapes = jax.eval_shape(lambda s: Kronecker.of(plan.layers, s, problem.ridge), sketches)
        estimate = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), shapes)
        return cls(
            estimate,
            Pairs.empty(plan.memory, x),
            jnp.asarray(not problem.convex, x.dtype),
            jnp.int32(0),
        )

    @property
    def diagonal(self) -> jax.Array:
        return self.estimate.diagonal

    def solve(self, problem: Problem, v: jax.Array) -> jax.Array:
        """The estimate's inverse times v, as a preconditioner."""
        return self.estimate.solve(v)


def _plan(problem: Problem) -> SketchPlan:
    assert problem.plan.sketches is not None
    return problem.plan.sketches


def refreshed(problem: Problem, state: State, seed: jax.Array) -> State:
    """With a new estimate, if one is due. The pairs describe the objective itself, and stay."""
    plan, old, k = _plan(problem), state.direction, state.k

    def estimate(_: Kronecker) -> Kronecker:
        sketches = of_hessian(problem.sample(state.gradient.x), plan.num_sketches, seed)
        trusted = (old.damping < _TRUSTED) | state.step_rule.full_batch
        return Kronecker.of(plan.layers, sketches, problem.ridge, trusted)

    due = k >= old.due
    wait = jnp.maximum(plan.interval, k // _AGEING)
    wait = jnp.where(state.step_rule.full_batch, _NEWTON_INTERVAL, wait)
    new = old._replace(
        estimate=when(due, estimate, old.estimate), due=jnp.where(due, k + wait, old.due)
    )
    return state._replace(
        direction=new, passes=state.passes.add(problem, whole=due.astype(jnp.int32))
    )


def quasi_newton_step(problem: Problem, state: State) -> tuple[State, Move]:
    control, old, (estimate, pairs, damping, due) = state.step_rule, state.gradient, state.direction
    inverse = functools.partial(estimate.solve, damping=damping)
    direction = -pairs.apply(old.grad, inverse)
    # Without pairs, the first trial is no longer than the step that would use up the objective.
    longest = ratio(scale_of(state), -dot(old.grad, direction))
    first = jnp.where((pairs.num_stored > 0) | (longest == 0), 1, jnp.minimum(longest, 1))
    found = _search(problem, state, first * direction)
    kept, new = found.step > 0, found.anchor

    s, length = unit(new.x - old.x)
    y = (new.grad - old.grad) / length
    along, size = unit(y)
    pairs = pairs.store(
        s, y, ratio(dot(s, along) / size, dot(along, inverse(along))), any_angle=True
    )
    pairs = when(~kept, lambda pairs: Pairs.empty(len(pairs.s), old.x), pairs)
    damping = jnp.minimum(damping * jnp.where(found.surprised, _MORE_DAMPING, _LESS_DAMPING), 1)
    # Newton's method takes over after two failures, or a few poor steps that rounding obscures.
    clear = found.gain > rounding(control.value, sensitivity_of(state))
    strikes = jnp.where(kept, (found.step < 1).astype(jnp.int32), STRIKES // 2)
    control = control._replace(
        value=found.value,
        last_gain=jnp.where(kept, found.gain, control.last_gain),
        strikes=jnp.where(clear, 0, control.strikes + strikes),
    )
    state = state._replace(
        params=problem.unflatten(new.x),
        k=state.k + 1,
        num_rejected=state.num_rejected + (~kept).astype(jnp.int32),
        passes=state.passes.add(problem, whole=found.trials),
        gradient=new,
        direction=QuasiNewton(estimate, pairs, damping, jnp.where(kept, due, 0)),
        step_rule=control,
    )
    return state, Move(first * found.step, kept, jnp.where(found.step < 1, found.trials - 1, 0))


class _Found(NamedTuple):
    """The best step so far, or zero, and what is known at its end."""

    step: jax.Array
    anchor: Anchor
    value: jax.Array
    gain: jax.Array
    trials: jax.Array
    surprised: jax.Array
    """Whether a trial has failed where the objective is far from a quadratic."""


def _search(problem: Problem, state: State, direction: jax.Array) -> _Found:
    """From t = 1, shorten the step until it gains enough, or lengthen it while it ends steeply."""
    old, start = state.gradient, state.step_rule.value
    slope, sensitivity = dot(old.grad, direction), sensitivity_of(state)

    def attempt(carry: tuple[jax.Array, _Found]) -> tuple[jax.Array, _Found]:
        t, best = carry
        x = old.x + t * direction
        value, grad = problem.sample(x).value_and_grad()
        gain = gain_between(old, start, Anchor(x, grad), value, sensitivity)
        good = (gain > -_DECREASE * t * slope) & (gain > best.gain)
        trapezoid = -t * (slope + dot(grad, direction)) / 2
        surprised = ~good & (t <= 1) & ~(jnp.abs(gain - trapezoid) <= _QUADRATIC * jnp.abs(gain))
        best = select(good, _Found(t, Anchor(x, grad), value, gain, *best[-2:]), best)
        best = best._replace(trials=best.trials + 1, surprised=best.surprised | surprised)
        longer = good & (t >= 1) & (t < _LONGEST) & (dot(grad, direction) < _FLATTER * slope)
        shorter = (best.step == 0) & (best.trials < _MAX_TRIALS) & jnp.any(x != old.x)
        # The minimum of the parabola with this slope at zero, and this gain at t.
        share = jnp.where(gain == 0, 0, finite_or(ratio(-t * slope / 2, -t * slope - gain), 0))
        factor = jnp.where(longer, _GROWTH, jnp.where(shorter, jnp.clip(share, 0.1, 0.5), 0))
        return factor * t, best

    zero = jnp.zeros_like(start)
    nothing = _Found(zero, old, start, zero, jnp.int32(0), jnp.asarray(False))
    first = (slope < 0).astype(start.dtype), nothing
    return lax.while_loop(lambda carry: carry[0] > 0, attempt, first)[1]
