"""The opening on any loss: L-BFGS steps on all rows, whose pairs correct the estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import dot, ratio
from lsos_jax._core.rounding import rounding
from lsos_jax.curvature.system import preconditioner
from lsos_jax.objectives.problem import LinearMap, Problem, Sample
from lsos_jax.parts.pairs import Pairs, unit
from lsos_jax.solvers.auto.openings import Proposal
from lsos_jax.solvers.auto.search import Found, Path, Terms
from lsos_jax.solvers.auto.state import STRIKES, AutoState

_TERMS = Terms(decrease=1e-4, steep=0.9)
_FEWEST_PAIRS, _MOST_PAIRS, _WORK_A_PAIR = 8, 50, 24
"""Within those limits, a pair is kept for every so many operations of a pass on each parameter."""
_MORE_DAMPING, _LESS_DAMPING = 16.0, 0.8
"""After a search that was surprised, and one that was not. They balance if one in 13 is."""
_TRUSTED = 1e-5
"""Below this damping, tiny or huge curvature is put down to a parameter's units."""
_AGEING = 5
"""At step k, an estimate is kept until it has served for k / 5 steps."""
_EPOCH_SHARE, _FEWEST_STEPS, _MOST_STEPS = 8, 4, 64
"""An epoch that begins at step k holds k / 8 steps, within these limits."""


class Memory(NamedTuple):
    pairs: Pairs
    damping: jax.Array
    """For the estimate: a nonconvex loss can have much curvature where it has no gradient yet."""


class QuasiNewton:
    """`interval` is the fewest steps between two estimates."""

    num_batches = 1

    def __init__(self, problem: Problem, interval: int) -> None:
        self._problem, self._interval = problem, interval

    def init(self, x: jax.Array) -> Memory:
        affordable = self._problem.work // (_WORK_A_PAIR * x.size)
        pairs = Pairs.empty(max(min(affordable, _MOST_PAIRS, x.size), _FEWEST_PAIRS), x)
        return Memory(pairs, jnp.asarray(not self._problem.convex, x.dtype))

    def propose(self, state: AutoState, key: jax.Array, everything: Sample | None) -> Proposal:
        pairs, grad = state.opening.pairs, state.anchor.grad
        direction = -pairs.apply(grad, self._inverse(state))
        # Without pairs, the first trial is no longer than the step that would use up the objective.
        excess = jnp.where(pairs.num_stored > 0, 1, -dot(grad, direction) / state.scale)
        path = Path(direction / jnp.maximum(excess, 1))
        return Proposal(state._replace(k=state.k + ~state.finishing), path, _TERMS)

    def learn(self, state: AutoState, found: Found) -> AutoState:
        (pairs, damping), old, new = state.opening, state.anchor, found.point
        s, length = unit(new.x - old.x)
        y = (new.grad - old.grad) / length
        along, size = unit(y)
        scale = ratio(dot(s, along) / size, dot(along, self._inverse(state)(along)))
        pairs = pairs.store(s, y, scale, any_angle=True).forgotten(~found.kept)
        damping *= jnp.where(found.surprised, _MORE_DAMPING, _LESS_DAMPING)
        # Newton's method takes over after two failures, or a few poor steps that rounding obscures.
        clear = found.gain > rounding(old.value, state.sensitivity(self._problem))
        strikes = state.strikes + jnp.where(found.kept, found.step < 1, jnp.int32(STRIKES // 2))
        return state._replace(
            opening=Memory(pairs, jnp.minimum(damping, 1)),
            strikes=jnp.where(clear, 0, strikes),
            stale=~found.kept | (state.age >= jnp.maximum(self._interval, state.k // _AGEING)),
        )

    def trusts_units(self, state: AutoState) -> jax.Array:
        return (state.opening.damping < _TRUSTED) | state.finishing

    def attempts(self, state: AutoState) -> jax.Array:
        return jnp.clip(state.k // _EPOCH_SHARE, _FEWEST_STEPS, _MOST_STEPS)

    def _inverse(self, state: AutoState) -> LinearMap:
        return preconditioner(self._problem, state.estimate.factorised(), state.opening.damping)
