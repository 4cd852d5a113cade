"""What `lsos_auto` remembers between steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lsos_jax._core.numerics import dot, epsilon, positive_or_one
from lsos_jax.curvature.estimate import Estimate
from lsos_jax.objectives.problem import Point, Problem
from lsos_jax.solvers.state import Passes

STRIKES = 4
"""With this many against the opening, Newton steps take over."""
_STALE_GAIN = 1e-3
"""A gain of this share of the objective has changed the Hessian."""
_MARGIN = 4096
"""With this, at most half the digits of the objective and its gain so far count as rounding."""
_NEXT_GAIN = 0.01
"""The next gain is assumed to be at least this share of the last."""


class Region(NamedTuple):
    """What one Newton step leaves to the next."""

    radius: jax.Array
    """How far a step may go, in the preconditioner's norm. Zero stands for no limit."""
    length: jax.Array
    """That of the last step proposed, in the same norm."""
    shift: jax.Array
    """The share of its diagonal that is added to the Hessian, if there are bounds or kinks."""
    steps: jax.Array
    idle_steps: jax.Array
    """Those in a row that have gained next to nothing."""
    failed: jax.Array
    """Whether the last one was undone."""


class AutoState(NamedTuple):
    """The first five fields are those of `State`."""

    x: jax.Array
    """The iterate. Only within a sweep does it differ from the anchor."""
    k: jax.Array
    num_rejected: jax.Array
    initial_value: jax.Array
    passes: Passes
    anchor: Point
    """The best point so far, from which each attempt starts."""
    last_gain: jax.Array
    estimate: Estimate
    age: jax.Array
    """The attempts since the estimate was made. With -1, only the first five fields are known."""
    stale: jax.Array
    """Whether the next attempt needs a new estimate."""
    opening: Any
    """What the sweeps or the L-BFGS steps remember."""
    strikes: jax.Array
    region: Region

    def forgotten(self) -> "AutoState":
        """A state of these shapes, from which the solver starts anew at the iterate."""
        zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self)
        return zeros._replace(age=zeros.age - 1)

    @property
    def is_forgotten(self) -> jax.Array:
        return self.age < 0

    @property
    def sa_phase(self) -> jax.Array:
        return jnp.asarray(False)

    @property
    def finishing(self) -> jax.Array:
        """Whether the next attempt is a Newton step."""
        return self.strikes >= STRIKES

    @property
    def scale(self) -> jax.Array:
        """An amount by which the objective might fall, even if a constant makes its value zero."""
        return positive_or_one(jnp.maximum(jnp.abs(self.anchor.value), _NEXT_GAIN * self.last_gain))

    def sensitivity(self, problem: Problem) -> jax.Array:
        """x'Dx at the anchor, for `rounding`. An entry that a bound holds is not rounded.

        Far out on a flat tail, D is much too large. The limit keeps a real rise of the objective
        from passing for rounding there.
        """
        x, value = self.anchor.x, self.anchor.value
        x = jnp.where(problem.penalty.on_bound(x), 0, x) if problem.penalty.bounded else x
        limit = (jnp.abs(value) + jnp.abs(self.initial_value - value)) / (_MARGIN * epsilon(x))
        return jnp.minimum(dot(x * self.estimate.diagonal, x), limit)

    def outdates_estimate(self, gain: jax.Array) -> jax.Array:
        return gain > _STALE_GAIN * jnp.abs(self.anchor.value)
