"""Watching a run between epochs: its progress, and which iterate to hand back."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.rounding import rounding
from lsos_jax._core.trees import select
from lsos_jax.objectives.problem import Point
from lsos_jax.parts.monotone import Segment
from lsos_jax.running.result import History, Status
from lsos_jax.solvers.method import AnyMethod, OwnState

_PROGRESS = 0.99
"""The gradient has fallen if it is below this fraction of its least norm so far."""


class Run(NamedTuple):
    last: Point
    best: Point | None
    """None for a solver whose last iterate is its best."""
    least_grad_norm: jax.Array
    least_value: jax.Array
    largest_grad_norm: jax.Array
    largest_x: jax.Array
    """Entry by entry."""
    flat_epochs: jax.Array
    """Those in a row in which the objective has fallen by no more than its rounding."""
    idle_epochs: jax.Array
    """Those in a row in which the gradient has not fallen either."""
    unbounded_epochs: jax.Array
    """Those in a row after which the objective seemed to have no minimum."""
    epochs: jax.Array
    """-1 until the start has been reviewed."""
    data_passes: jax.Array
    num_rejected: jax.Array
    sa_phase: jax.Array
    status: jax.Array
    """MAX_EPOCHS for as long as the run could go on."""

    @classmethod
    def before(cls, method: AnyMethod, tol: jax.Array) -> "Run":
        """The run before its start has been reviewed."""
        zeros = jnp.zeros(method.problem.size, method.problem.dtype)
        zero, count = jnp.zeros((), zeros.dtype), jnp.int32(0)
        point, valid = Point(zeros, zero, zeros, zero), method.is_valid(tol)
        return cls(
            last=point,
            best=None if method.descends else point,
            least_grad_norm=zero,
            least_value=zero,
            largest_grad_norm=zero,
            largest_x=zeros,
            flat_epochs=count,
            idle_epochs=count,
            unbounded_epochs=count,
            epochs=count - 1,
            data_passes=zero,
            num_rejected=count,
            sa_phase=jnp.asarray(False),
            status=jnp.where(valid, Status.MAX_EPOCHS, Status.INVALID_INPUT).astype(jnp.int32),
        )

    @property
    def running(self) -> jax.Array:
        return self.status == Status.MAX_EPOCHS.value

    @property
    def record(self) -> History:
        return History(self.last.value, self.last.grad_norm, self.data_passes, self.num_rejected)

    @property
    def answer(self) -> Point:
        trusted = (self.status == Status.CONVERGED) | (self.running & ~self.sa_phase)
        return self.last if self.best is None else select(trusted, self.last, self.best)


def observe(method: AnyMethod, run: Run, state: OwnState, point: Point) -> tuple[Run, jax.Array]:
    """The run after the epoch that led to `state`, and its decrease from the best point."""
    best, first = run.best or run.last, run.epochs < 0
    decrease = Segment.between(best, point, method.problem.penalty.rise(best.x, point.x)).decrease
    flat = ~first & ~(run.least_value - point.value > rounding(point.value))
    idle = flat & ~(point.grad_norm < _PROGRESS * run.least_grad_norm)
    least = jnp.where(first, point.grad_norm, jnp.minimum(point.grad_norm, run.least_grad_norm))
    run = run._replace(
        last=point,
        best=run.best and select(first | (decrease > 0), point, run.best),
        least_grad_norm=jnp.where(idle, run.least_grad_norm, least),
        least_value=jnp.where(first, point.value, jnp.fmin(point.value, run.least_value)),
        largest_grad_norm=jnp.fmax(run.largest_grad_norm, point.grad_norm),
        largest_x=jnp.fmax(run.largest_x, jnp.abs(point.x)),
        flat_epochs=jnp.where(flat, run.flat_epochs + 1, 0),
        idle_epochs=jnp.where(idle, run.idle_epochs + 1, 0),
        epochs=run.epochs + 1,
        data_passes=state.passes.total(method.problem),
        num_rejected=state.num_rejected,
        sa_phase=state.sa_phase,
    )
    return run, decrease
