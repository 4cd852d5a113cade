"""The paper's methods, as assemblies of the parts."""

from typing import Unpack

from lsos_jax import parts
from lsos_jax._core.options import Schedule
from lsos_jax._core.trees import Scalar
from lsos_jax.objectives.base import Objective
from lsos_jax.parts import GradientEstimator
from lsos_jax.parts.steps import SearchOptions
from lsos_jax.solvers.base import Solver
from lsos_jax.solvers.framework import build_solver


def lsos_bfgs(
    objective: Objective,
    *,
    initial_step: Scalar = 1.0,
    batch_size: int | None = None,
    gradient: GradientEstimator | None = None,
    memory: int = 10,
    pair_interval: int = 5,
    hessian_batch_size: int | None = None,
    damping: bool | None = None,
    damping_floor: Scalar = 1e-2,
    **search: Unpack[SearchOptions],
) -> Solver:
    """LSOS-BFGS, the paper's Algorithm 2, with the paper's defaults.

    It needs `initial_step` tuned: 1 fails on most real data. `experiments.tune` finds one.

    Args:
        objective: what to minimise.
        initial_step: the first length that each search tries.
        batch_size: default ceil(sqrt N).
        gradient: default `parts.saga()`. Use `parts.svrg()` if the table is too large.
        memory: see `parts.lbfgs`, also for the next four.
        **search: the other options of `parts.line_search`.
    """
    direction = parts.lbfgs(
        memory=memory,
        pair_interval=pair_interval,
        hessian_batch_size=hessian_batch_size,
        damping=damping,
        damping_floor=damping_floor,
    )
    return _searching(objective, direction, initial_step, batch_size, gradient, search)


def lsos_newton(
    objective: Objective,
    *,
    initial_step: Scalar = 0.1,
    batch_size: int | None = None,
    gradient: GradientEstimator | None = None,
    forcing: Scalar | Schedule | None = None,
    hessian_batch_size: int | None = None,
    shift: Scalar | None = None,
    max_cg_steps: int | None = None,
    **search: Unpack[SearchOptions],
) -> Solver:
    """Algorithm 1 with inexact Newton directions from a sampled Hessian.

    `parts.newton` explains `forcing` to `max_cg_steps`. The rest is as in `lsos_bfgs`.
    """
    direction = parts.newton(
        forcing=forcing,
        hessian_batch_size=hessian_batch_size,
        shift=shift,
        max_cg_steps=max_cg_steps,
    )
    return _searching(objective, direction, initial_step, batch_size, gradient, search)


def saga(
    objective: Objective,
    *,
    initial_step: Scalar = 1.0,
    batch_size: int | None = None,
    gradient: GradientEstimator | None = None,
    **search: Unpack[SearchOptions],
) -> Solver:
    """Mini-batch SAGA with the line search of `lsos_bfgs`, whose options it shares."""
    direction = parts.steepest_descent()
    return _searching(objective, direction, initial_step, batch_size, gradient, search)


def _searching(
    objective: Objective,
    direction: parts.Direction,
    initial_step: Scalar,
    batch_size: int | None,
    gradient: GradientEstimator | None,
    search: SearchOptions,
) -> Solver:
    return build_solver(
        objective,
        sampler=parts.partition(batch_size),
        gradient=gradient,
        direction=direction,
        step_rule=parts.line_search(initial_step, **search),
    )
