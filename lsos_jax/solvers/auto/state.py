"""What `lsos_auto` carries from one iteration to the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lsos_jax.objectives.blocks import num_levels
from lsos_jax.objectives.curvature import Curvature
from lsos_jax.objectives.problem import Point, Problem
from lsos_jax.parts.pairs import Pairs
from lsos_jax.solvers.state import Passes
from lsos_jax.solvers.stopping import Verdict

START, QUASI_NEWTON, NEWTON = range(3)
"""The phases. At the start, the point has not been evaluated."""
STALE = 2**30
"""The age of a curvature that has to be renewed."""
_FEWEST_PAIRS, _MOST_PAIRS, _WORK_A_PAIR = 8, 64, 24
"""Within these limits, the pairs take about a sixth of a pass's operations."""


class LastHessian(NamedTuple):
    """The passes and the objective when the Hessian itself was last formed."""

    passes: jax.Array
    value: jax.Array


class AutoState(NamedTuple):
    """The first four fields are those of `State`. One that a problem does not need is None."""

    k: jax.Array
    num_rejected: jax.Array
    initial_value: jax.Array
    passes: Passes
    phase: jax.Array
    point: Point
    """On the current sample."""
    curvature: Curvature
    """The preconditioner M, with the Hessian's diagonal D."""
    age: jax.Array
    """The iterations that the curvature has served."""
    last_hessian: LastHessian | None
    pairs: Pairs
    damping: jax.Array | None
    """Levenberg and Marquardt's, of M: for a nonconvex loss, or a dense M over an active set."""
    scaling: jax.Array | None
    """The curvature by which each entry is damped, if M is cheap enough to follow every step."""
    radius: jax.Array
    """The longest first trial, in the norm of D. Zero before the first step."""
    largest_x: jax.Array
    """The largest magnitude that each entry has had."""
    verdict: Verdict
    """That of the stopping test, if the last iteration was Newton's."""
    level: jax.Array | None
    """The sample has 1 / 4^level of the rows."""
    start: jax.Array | None
    """The first x, to fall back on if the samples have misled."""

    @classmethod
    def at(cls, problem: Problem, x: jax.Array) -> "AutoState":
        zeros, zero, count = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.int32(0)
        estimator, sampled = problem.best_estimator(), num_levels(problem) > 0
        memory = min(problem.work // (_WORK_A_PAIR * x.size), _MOST_PAIRS, x.size)
        damped = estimator.follows_active_set or not problem.convex
        uncoupled = zero if estimator.probe_passes else None
        return cls(
            k=count,
            num_rejected=count,
            initial_value=zero - jnp.inf,
            passes=Passes(count, count),
            phase=count + START,
            point=Point(x, zero, zeros, zero),
            curvature=Curvature(estimator.blank(estimator.once), zeros, zeros, uncoupled),
            age=count,
            last_hessian=None
            if estimator.hessian_passes is None
            else LastHessian(count, zero + jnp.inf),
            pairs=Pairs.empty(max(memory, _FEWEST_PAIRS), x),
            damping=zero + estimator.first_damping if damped else None,
            scaling=zeros if estimator.interval == 1 and not problem.convex else None,
            radius=zero,
            largest_x=zeros,
            verdict=Verdict.untested(x),
            level=count if sampled else None,
            start=x if sampled else None,
        )

    @property
    def sa_phase(self) -> jax.Array:
        return jnp.asarray(False)

    @property
    def awaits_sample(self) -> jax.Array:
        """Whether only the start has been evaluated, and the next iteration turns to a sample."""
        if self.level is None:
            return jnp.asarray(False)
        return (self.k == 0) & (self.phase == QUASI_NEWTON)

    def at_rest(self) -> "AutoState":
        """A state whose next iteration needs no new curvature, no Newton solve and no search."""
        return self._replace(phase=jnp.full_like(self.phase, START), age=jnp.zeros_like(self.age))

    def restored(self, after_rest: "AutoState") -> "AutoState":
        """Itself, with the unchanged curvature of that iteration, which then needs no copy."""
        return self._replace(curvature=after_rest.curvature)

    def forgotten(self) -> "AutoState":
        """Zeros, which are a state at the start."""
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self)
