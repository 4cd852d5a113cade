"""One step: estimate the gradient, precondition it, and search along the result."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import epsilon, finite_or, positive_or_one, ratio
from lsos_jax._core.vectors import Vector, inner, largest
from lsos_jax.transforms.automatic.search import Ray
from lsos_jax.transforms.automatic.state import OptimizerState
from lsos_jax.transforms.upstream import Upstream

VectorLoss = Callable[[Vector], jax.Array]
_MOMENTUM = 0.9
_SETTLING = 4
"""Momentum is so low that it fades this many times over in an epoch, and in the steps so far."""
_FIRST_DECREASE = 0.1
"""The first guess of the scale promises this fraction of the loss."""
_WARM_UP = 20
"""The steps, of the first epoch at most, over which their length rises while little is known."""
_WEIGHT = 0.2
"""That of one batch in the scale. It falls with the ceiling: a scale that kept following single
batches would weigh them unequally, and so move the point to which they lead."""
_OUTLIER = 1e3
"""An estimate is clipped at this multiple of the full gradient and the momentum. That cannot move
the minimum, where a variance-reduced estimate is zero."""


class Batch(NamedTuple):
    loss: VectorLoss
    x: Vector
    value: jax.Array
    grad: Vector
    at_snapshot: Vector | None
    """Its gradient there, if there is a `full_fn`."""
    upstream: Upstream


def take_step(
    state: OptimizerState, batch: Batch, steps: jax.Array
) -> tuple[OptimizerState, Vector, jax.Array]:
    """The new state, the step, and the fraction of its first length that the search has left."""
    state, grad = _denoised(state, batch, steps)
    grad = batch.upstream.applied_to(grad.where(state.live))
    state = _observed(state, grad if batch.at_snapshot is None else _clipped(state, grad))
    count = state.curvature.seen.astype(steps.dtype)

    past = jnp.clip(1 - _SETTLING / jnp.minimum(count, steps), 0, _MOMENTUM)
    state = state._replace(momentum=past * state.momentum + (1 - past) * state.estimate)
    ahead = past * state.momentum + (1 - past) * state.estimate  # Nesterov's form

    within = _direction(state, ahead, batch.at_snapshot is not None)
    direction = state.curvature.back(within).where(state.live)
    decay = batch.upstream.penalty(direction)  # the quadratic part of its penalty
    ray = Ray(
        lambda t: batch.loss(batch.x + t * direction) + t * (t * decay),
        batch.value,
        inner(batch.grad, direction),
        inner(ahead, within),
    )
    guess = ratio(_FIRST_DECREASE * positive_or_one(jnp.abs(batch.value)), -ray.slope)
    scale = jnp.where(state.scale > 0, state.scale, finite_or(guess, 0))
    first = state.ceiling * scale * jnp.minimum(count / jnp.minimum(_WARM_UP, steps), 1)
    found = ray.search(first)
    weight = jnp.maximum(_WEIGHT * state.ceiling, 1 / count)
    moves = first * largest(direction) > epsilon(first) * largest(batch.x)
    scale = ray.revised(scale, first, found, weight, moves)
    state = state._replace(scale=scale, step_size=found.length)
    return state, (found.length * direction).where(found.length > 0), ratio(found.length, first)


def _denoised(
    state: OptimizerState, batch: Batch, steps: jax.Array
) -> tuple[OptimizerState, Vector]:
    """The batch's gradient, less the noise that it shares with its gradient at the snapshot."""
    if batch.at_snapshot is None:
        return state, batch.grad
    deviation = (batch.at_snapshot - state.anchor.grad).where(state.live).where(state.anchor.known)
    grad = batch.grad - jnp.where(state.trusts_full_fn, state.share.best, 0) * deviation
    square = inner(deviation, deviation)
    return state._replace(
        share=state.share.observed(batch.grad - batch.at_snapshot, deviation, square),
        bias=state.bias.observed(deviation, square, steps),
    ), grad


def _clipped(state: OptimizerState, estimate: Vector) -> Vector:
    """After one huge value, x must stay so near the snapshot that an update can return exactly."""
    usual = jnp.maximum(largest(state.anchor.grad), largest(state.momentum))
    return estimate / jnp.maximum(ratio(largest(estimate) / _OUTLIER, usual), 1)


def _observed(state: OptimizerState, estimate: Vector) -> OptimizerState:
    """Learn the curvature from the change of the estimate."""
    estimate = state.curvature.into(estimate)
    kept = estimate, state.momentum, state.pairs.s, state.pairs.y
    curvature, (estimate, momentum, s, y) = state.curvature.observed(
        estimate - state.estimate, kept
    )
    pairs = state.pairs._replace(s=s, y=y)
    return state._replace(curvature=curvature, estimate=estimate, momentum=momentum, pairs=pairs)


def _direction(state: OptimizerState, grad: Vector, has_pairs: bool) -> Vector:
    """-H g, where H is the Kronecker estimate's inverse, corrected by the epochs' pairs.

    The pairs know the true curvature, but a batch allows only a fraction of Newton's step. So H is
    scaled down as a whole, and a step of length `scale` never passes Newton's.
    """
    if not has_pairs:
        return -1 * state.curvature.solve(grad)
    learnt = jnp.where(state.pairs.num_stored > 0, state.pairs.scale, 0)
    initial = positive_or_one(jnp.maximum(learnt, state.ceiling * state.scale))
    pairs = state.pairs._replace(scale=initial)
    return pairs.apply(grad, state.curvature.solve) / -initial
