"""The finish: Newton steps on all rows, within a trust region."""

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import epsilon
from lsos_jax._core.rounding import rounding
from lsos_jax.objectives.problem import Problem, Sample
from lsos_jax.solvers.auto.faces import descend
from lsos_jax.solvers.auto.openings import Proposal
from lsos_jax.solvers.auto.quadratics import Exact, Truncated
from lsos_jax.solvers.auto.search import Found, Path, Terms
from lsos_jax.solvers.auto.state import AutoState, Region

_WIDENING = 2.0
"""The radius after a whole step, in that step's lengths."""
_FIRST_SHIFT = 0.01
"""Far from the answer, most entries that a step frees will not stay free."""
_STALE_STEPS = 8
"""The most that one estimate serves, since a constant in the loss can hide any gain."""
_EPOCH_WORK, _MOST_CHEAP_STEPS = 2**26, 256
"""On a small problem, an epoch may hold as many steps as take this many operations."""
_LONG_RUN = 16
"""On any problem, an epoch after n steps may hold n / 16, up to 16."""


class Finish:
    def __init__(self, problem: Problem, quadratic: type[Exact | Truncated]) -> None:
        self._problem, self._quadratic = problem, quadratic
        self._cheap_steps = min(_EPOCH_WORK // quadratic.work(problem), _MOST_CHEAP_STEPS)
        self._terms = Terms(decrease=0.1, steep=0.1, longest=quadratic.longest(problem))

    def init(self, x: jax.Array) -> Region:
        zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
        return Region(zero, zero, zero + _FIRST_SHIFT, count, count, jnp.asarray(False))

    def propose(self, state: AutoState, everything: Sample) -> Proposal:
        problem, x, shift = self._problem, state.anchor.x, state.region.shift
        grad = problem.penalty.least_subgradient(x, state.anchor.grad)
        model = self._quadratic(everything, state, grad)
        if problem.penalty.smooth:
            direction, length, products = model.solve(grad, None)
            path = Path(direction)
        else:
            box, length, products, shift, *_ = descend(problem, model, state.anchor, shift)
            path = Path(box.target - x, box)
        state = state._replace(
            k=state.k + 1,
            passes=state.passes.add(problem, whole=model.passes(products)),
            estimate=model.estimate,
            region=state.region._replace(radius=model.radius, length=length, shift=shift),
        )
        return Proposal(state, path, self._terms)

    def learn(self, state: AutoState, found: Found) -> AutoState:
        old, reach = state.region, found.step * state.region.length
        widened = jnp.where(old.radius > 0, jnp.maximum(old.radius, _WIDENING * reach), 0)
        # A step that fails at every length leaves no radius, and the next is solved strictly.
        region = old._replace(
            radius=jnp.where(found.step < 1, reach, widened),
            steps=old.steps + 1,
            idle_steps=jnp.where(found.gain > self._least_gain(state), 0, old.idle_steps + 1),
            failed=~found.kept,
        )
        overdue = found.kept & (state.age >= _STALE_STEPS)
        return state._replace(region=region, stale=overdue | state.outdates_estimate(found.gain))

    def attempts(self, state: AutoState) -> jax.Array:
        """How many an epoch holds. That grows with the steps so far: easy problems get one."""
        so_far = state.region.steps
        cheap = jnp.minimum(so_far // 2, self._cheap_steps)
        return jnp.maximum(cheap, jnp.clip(so_far // _LONG_RUN, 1, _LONG_RUN))

    def _least_gain(self, state: AutoState) -> jax.Array:
        """The gain of a step that changes only the last digits of x, or of a slope."""
        value = state.anchor.value
        so_far = epsilon(value) ** 2 * jnp.abs(state.initial_value - value)
        return rounding(0 * value, state.sensitivity(self._problem) + jnp.abs(value) + so_far)
