"""The usual opening: L-BFGS steps on all rows, whose pairs correct the estimate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import dot, ratio
from lsos_jax._core.rounding import rounding
from lsos_jax.curvature.estimate import Estimator, Request
from lsos_jax.curvature.system import preconditioner
from lsos_jax.objectives.problem import LinearMap, Sample
from lsos_jax.parts.pairs import Pairs, fitted_scale, unit
from lsos_jax.solvers.auto.openings import Proposal
from lsos_jax.solvers.auto.search import Box, Found, Path, Terms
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
_MOST_PROJECTED = 48
"""Newton's method takes about this many passes at best, so these steps at most double the cost."""
_OVERSHOOT = 4
"""An entry aims at most this many times as far as its side. A huge aim would mislead the pairs."""


class Memory(NamedTuple):
    pairs: Pairs
    damping: jax.Array
    """For the estimate: a nonconvex loss can have much curvature where it has no gradient yet."""
    steps: jax.Array | None = None
    """Counted only where their number is limited."""


class QuasiNewton:
    num_batches, needs_rows, one_an_epoch = 1, False, False

    def __init__(self, estimator: Estimator[Any]) -> None:
        self._problem, self._estimator = estimator.problem, estimator

    def init(self, x: jax.Array) -> Memory:
        affordable = self._problem.work // (_WORK_A_PAIR * x.size)
        pairs = Pairs.empty(max(min(affordable, _MOST_PAIRS, x.size), _FEWEST_PAIRS), x)
        return Memory(pairs, jnp.asarray(not self._problem.convex, x.dtype))

    def propose(self, state: AutoState, key: jax.Array, everything: Sample | None) -> Proposal:
        return Proposal(state._replace(k=state.k + ~state.finishing), self._path(state), _TERMS)

    def learn(self, state: AutoState, found: Found) -> AutoState:
        memory, (s, y) = state.opening, self._pair(state, found)
        scale = fitted_scale(s, y, self._inverse(state))
        stale, superseded = self._renewal(state, found)
        pairs = memory.pairs.store(s, y, scale, any_angle=True).forgotten(~found.kept | superseded)
        damping = memory.damping * jnp.where(found.surprised, _MORE_DAMPING, _LESS_DAMPING)
        # Newton's method takes over after two failures, or a few poor steps that rounding obscures.
        clear = found.gain > rounding(state.anchor.value, state.sensitivity(self._problem))
        strikes = state.strikes + jnp.where(found.kept, found.step < 1, jnp.int32(STRIKES // 2))
        return state._replace(
            opening=memory._replace(pairs=pairs, damping=jnp.minimum(damping, 1)),
            strikes=jnp.where(clear, 0, strikes),
            stale=~found.kept | stale,
        )

    def request(self, state: AutoState, usual: Request) -> Request:
        return usual._replace(trusted=(state.opening.damping < _TRUSTED) | state.finishing)

    def attempts(self, state: AutoState) -> jax.Array:
        return jnp.clip(state.k // _EPOCH_SHARE, _FEWEST_STEPS, _MOST_STEPS)

    def _path(self, state: AutoState) -> Path:
        return Path(_direction(state, state.anchor.grad, self._inverse(state)))

    def _inverse(self, state: AutoState) -> LinearMap:
        return preconditioner(self._problem, state.estimate.factorised(), state.opening.damping)

    def _pair(self, state: AutoState, found: Found) -> tuple[jax.Array, jax.Array]:
        s, length = unit(found.point.x - state.anchor.x)
        return s, (found.point.grad - state.anchor.grad) / length

    def _renewal(self, state: AutoState, found: Found) -> tuple[jax.Array, jax.Array | bool]:
        """Whether a new estimate is due, and whether that will know better than the pairs."""
        estimator, age = self._estimator, state.age
        served = age >= state.k // _AGEING
        due = served & (age >= estimator.interval)
        if estimator.early_interval is None:
            return due, False
        outdated = served & (age >= estimator.early_interval) & state.outdates_estimate(found.gain)
        return due | outdated, outdated & (estimator.couples and self._problem.penalty.smooth)


class Projected(QuasiNewton):
    """With bounds or kinks: steps on the free entries, over the estimate's diagonal alone.

    Each face would need its own factorisation. Where the diagonal is not enough, the faces also
    keep spoiling the pairs, so these steps run once and then leave the run to Newton's method.
    """

    def init(self, x: jax.Array) -> Memory:
        return super().init(x)._replace(steps=jnp.int32(0))

    def learn(self, state: AutoState, found: Found) -> AutoState:
        new, steps = super().learn(state, found), state.opening.steps + 1
        over = state.finishing | new.finishing | (steps >= _MOST_PROJECTED)
        return new._replace(
            opening=new.opening._replace(steps=steps),
            strikes=jnp.where(over, STRIKES, new.strikes),
            stale=new.stale | over,
        )

    def request(self, state: AutoState, usual: Request) -> Request:
        return usual._replace(coupled=state.finishing)

    def _path(self, state: AutoState) -> Path:
        x, (grad, lower, upper) = state.anchor.x, self._face(state)
        direction = _direction(state, grad, self._inverse(state))
        return Path(direction, Box(lower, upper, jnp.clip(x + direction, lower, upper)))

    def _inverse(self, state: AutoState) -> LinearMap:
        x, (grad, lower, upper) = state.anchor.x, self._face(state)
        least = ratio(jnp.abs(grad), _OVERSHOOT * jnp.where(grad > 0, x - lower, upper - x))
        return lambda v: jnp.where(
            lower < upper, v / jnp.maximum(state.estimate.diagonal, least), 0
        )

    def _face(self, state: AutoState) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The least subgradient, and the sides of the box in which the objective is smooth."""
        penalty, x = self._problem.penalty, state.anchor.x
        grad = penalty.least_subgradient(x, state.anchor.grad)
        return grad, *penalty.face(x, grad)

    def _pair(self, state: AutoState, found: Found) -> tuple[jax.Array, jax.Array]:
        s, y = super()._pair(state, found)
        return s, jnp.where(s != 0, y, 0)


def _direction(state: AutoState, grad: jax.Array, inverse: LinearMap) -> jax.Array:
    """Without pairs, it is no longer than the step that would use up the objective."""
    pairs = state.opening.pairs
    direction = -pairs.apply(grad, inverse)
    excess = jnp.where(pairs.num_stored > 0, 1, -dot(grad, direction) / state.scale)
    return direction / jnp.maximum(excess, 1)
