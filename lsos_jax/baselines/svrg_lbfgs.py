"""SVRG with constant steps along L-BFGS directions: MNJ and SdLBFGS-VR."""

import jax
import jax.numpy as jnp

from lsos_jax import parts
from lsos_jax._core import options
from lsos_jax._core.numerics import dot
from lsos_jax._core.trees import Scalar, pytree, static
from lsos_jax.objectives.base import Objective
from lsos_jax.objectives.problem import Problem
from lsos_jax.parts import Context, Direction
from lsos_jax.parts.pairs import Pairs, damp, unit
from lsos_jax.solvers.base import Solver
from lsos_jax.solvers.framework import build_solver


def mnj(
    objective: Objective,
    *,
    step_size: Scalar = 0.01,
    batch_size: int | None = None,
    memory: int = 10,
    pair_interval: int = 5,
    hessian_batch_size: int | None = None,
) -> Solver:
    """Moritz, Nishihara and Jordan (2016): the undamped pairs of LSOS-BFGS, for convex problems."""
    direction = parts.lbfgs(
        memory=memory,
        pair_interval=pair_interval,
        hessian_batch_size=hessian_batch_size,
        damping=False,
    )
    return with_svrg(objective, direction, step_size, batch_size)


def sdlbfgs_vr(
    objective: Objective,
    *,
    step_size: Scalar = 0.01,
    batch_size: int | None = None,
    memory: int = 10,
    damping_floor: Scalar = 1e-2,
) -> Solver:
    """Wang, Ma, Goldfarb and Liu (2017): a damped pair of gradient differences at every step."""
    floor = options.real("damping_floor", damping_floor, above=0)
    direction = DampedDifferences(floor, options.integer("memory", memory))
    return with_svrg(objective, direction, step_size, batch_size)


def with_svrg(
    objective: Objective, direction: Direction, step_size: Scalar, batch_size: int | None
) -> Solver:
    return build_solver(
        objective,
        sampler=parts.partition(batch_size),
        gradient=parts.svrg(),
        direction=direction,
        step_rule=parts.predefined_steps(step_size),
    )


def store_self_damped(pairs: Pairs, s: jax.Array, y: jax.Array, floor: Scalar) -> Pairs:
    """Damp the pair with a gamma taken from the pair itself, and start H from 1 / gamma."""
    s, length = unit(s)
    y = y / length
    curvature = dot(s, y)
    gamma = jnp.where(curvature > 0, jnp.maximum(dot(y, y) / curvature, floor), floor)
    return pairs.store(s, damp(s, y, gamma), 1 / gamma)


@pytree
class DampedDifferences(Direction):
    damping_floor: Scalar
    memory: int = static()

    def init(self, problem: Problem, x: jax.Array) -> Pairs:
        return Pairs.empty(self.memory, x)

    def direction(self, state: Pairs, context: Context) -> tuple[jax.Array, Pairs]:
        return -state.apply(context.grad), state

    def update(self, state: Pairs, context: Context, x_next: jax.Array) -> tuple[None, Pairs]:
        y = context.sample.at(x_next).grad_since(context.sample)
        return None, store_self_damped(state, x_next - context.x, y, self.damping_floor)
