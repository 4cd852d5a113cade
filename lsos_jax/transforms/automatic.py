"""The optimiser without a learning rate: `lsos_auto`'s sweeps, one batch at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from lsos_jax._core import options
from lsos_jax._core.calculus import hessian_product
from lsos_jax._core.closures import close
from lsos_jax._core.compiled import jit_arrays
from lsos_jax._core.control import when
from lsos_jax._core.numerics import dot, epsilon, norm
from lsos_jax._core.trees import PyTree, cast_like, is_traced, select
from lsos_jax.objectives.problem import Line, LinearMap, Point, flatten
from lsos_jax.parts.gradients import Anchor
from lsos_jax.parts.learnt_inverse import LearntInverse
from lsos_jax.parts.monotone import Leg
from lsos_jax.parts.sweep import Sums, Sweep
from lsos_jax.transforms.arguments import Function, on_vectors, transformation, visible
from lsos_jax.transforms.upstream import Upstream

_DECREASE = 0.3
"""Armijo's constant along -H g."""
_FIRST_CEILING, _GROWTH, _HIGHEST_CEILING = 0.5, 1.3, 4.0
"""Damping shortens the directions, so the ceiling may pass one."""
_LOWEST_CEILING = 2.0
"""Without `full_fn`, divided by the epochs so far: steps that shrink faster could stop short."""
_MOMENTUM = 0.7
"""Without `full_fn`, the estimate is a running mean with this weight for the past."""


class OptimizerState(NamedTuple):
    k: jax.Array
    anchor: Anchor
    """Where the epoch began, and the full gradient there, or without `full_fn` the running mean."""
    objective: jax.Array
    """`full_fn` at the anchor, or else the last epoch's mean loss."""
    anchored: jax.Array
    """Whether those come from `full_fn`."""
    metric: LearntInverse
    epoch: Sums
    ceiling: jax.Array
    step_size: jax.Array
    num_rejected: jax.Array
    """The epochs that did not lower the objective."""

    @property
    def live(self) -> jax.Array:
        """The entries that are not frozen: those that have ever received an update."""
        return self.metric.sizes > 0


def optimizer(steps_per_epoch: int) -> optax.GradientTransformationExtraArgs:
    """An optimiser with no learning rate. Its updates have their sign flipped already.

    Each step searches along an L-BFGS direction on its batch, and an epoch ends at the mean of its
    later iterates. Put clipping, weight decay and freezing before it in a chain.

    In `update(grad, state, params, value_fn=, full_fn=)`, `value_fn` is the loss on this batch,
    whose `value` and `grad` may be passed too. `full_fn` is optional: the loss on all rows, or on
    a large fixed sample. It is evaluated once an epoch, takes the noise out of the gradients, and
    undoes an epoch that did not lower it. A batch with a NaN is skipped.

    Args:
        steps_per_epoch: the updates in an epoch.

    Examples:
        >>> tx, w = optimizer(5), jnp.array([0.0, 0.0])
        >>> loss = lambda w: jnp.sum(jnp.array([1, 100]) * (w - 3) ** 2)
        >>> state = tx.init(w)
        >>> for _ in range(50):
        ...     updates, state = tx.update(jax.grad(loss)(w), state, w, value_fn=loss, full_fn=loss)
        ...     w = optax.apply_updates(w, updates)
        >>> bool(jnp.allclose(w, 3))
        True
    """
    steps = options.count("steps_per_epoch", steps_per_epoch)

    def init(params: PyTree) -> OptimizerState:
        x = flatten(params)
        if x.dtype.itemsize < 4:
            raise TypeError(f"The params are {x.dtype}; line searches need float32 or float64.")
        zeros, zero, count = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.int32(0)
        state = OptimizerState(
            k=count,
            anchor=Anchor(x, zeros),
            objective=zero + jnp.finfo(x.dtype).max,
            anchored=jnp.asarray(False),
            metric=LearntInverse.empty(x),
            epoch=Sums.empty(x),
            ceiling=zero + _FIRST_CEILING,
            step_size=zero,
            num_rejected=count,
        )
        return cast_like(state, state)

    def update(
        updates: PyTree,
        state: OptimizerState,
        params: PyTree = None,
        *,
        value: jax.Array | None = None,
        grad: PyTree = None,
        value_fn: Function | None = None,
        full_fn: Function | None = None,
    ) -> tuple[PyTree, OptimizerState]:
        x, on_batch = on_vectors("optimizer", params, value_fn)
        on_all_rows = full_fn and on_vectors("optimizer", params, full_fn)[1]
        step = _update
        if not is_traced((updates, state, params)):  # or each call would compile its loops again
            on_batch = close(on_batch, x)
            on_all_rows = on_all_rows and close(on_all_rows, x)
            step = _compiled_update
        grad = None if grad is None else visible(grad, updates)
        return step(steps, updates, state, params, value, grad, on_batch, on_all_rows)

    return transformation(init, update)


def _update(
    steps: jax.Array,
    updates: PyTree,
    state: OptimizerState,
    params: PyTree,
    value: jax.Array | None,
    grad: PyTree,
    on_batch: Line,
    on_all_rows: Line | None,
) -> tuple[PyTree, OptimizerState]:
    before, position, x = state, state.k % steps, flatten(params)
    given, unflatten = ravel_pytree(updates)
    value = on_batch(x) if value is None else jnp.asarray(value, x.dtype)
    own = jax.grad(on_batch)(x) if grad is None else flatten(grad).astype(x.dtype)
    sound = jnp.isfinite(value) & jnp.isfinite(given).all() & jnp.isfinite(own).all()
    received, own, value = (jnp.where(sound, a, 0).astype(x.dtype) for a in (given, own, value))

    state = state._replace(metric=state.metric.sized(state.k, received, sound))
    upstream = Upstream.of(received, state.live * own, x, params)
    if on_all_rows is None:
        past = jnp.where(sound, _MOMENTUM * (state.k > 0), 1).astype(x.dtype)
        estimate = past * state.anchor.grad + (1 - past) * received
        state = state._replace(
            anchor=state.anchor._replace(grad=estimate), anchored=jnp.asarray(False)
        )
    else:
        state = _anchored(state, x, position == 0, on_all_rows)
        corrected = state.anchor.correct(own, jax.grad(on_batch)(state.anchor.x))
        estimate = upstream.applied_to(jnp.where(state.live, corrected, 0))

    def batch(x: jax.Array) -> jax.Array:
        return on_batch(x) + upstream.penalty(x)

    sweep, ends = Sweep(steps, _DECREASE, _GROWTH, _HIGHEST_CEILING), position == steps - 1
    state, reached = _search(state, sweep, x, value, estimate, batch, sound)
    epoch = state.epoch._replace(losses=state.epoch.losses + sound * (value + upstream.penalty(x)))
    state = cast_like(state._replace(k=state.k + 1, epoch=epoch), before)
    state = when(ends, lambda state: _judge(state, sweep, x, upstream, on_all_rows), state)
    change = jnp.where(state.live, jnp.where(ends, state.anchor.x, reached) - x, 0)
    return unflatten(change.astype(given.dtype)), state


_compiled_update = jit_arrays(_update)


def _anchored(state: OptimizerState, x: jax.Array, begins: jax.Array, full: Line) -> OptimizerState:
    """Anchor here at first, and again if a later link of the chain has changed the last update."""
    moved = norm(x - state.anchor.x) > 4 * epsilon(x) * norm(x)

    def here(old: tuple[Anchor, jax.Array, jax.Array]) -> tuple[Anchor, jax.Array, jax.Array]:
        value, grad = jax.value_and_grad(full)(x)
        sound = jnp.isfinite(value) & jnp.isfinite(grad).all()
        return select(sound, (Anchor(x, grad), value, sound), old)

    due, old = begins & (moved | ~state.anchored), (state.anchor, state.objective, state.anchored)
    anchor, objective, anchored = when(due, here, old)
    return state._replace(anchor=anchor, objective=objective, anchored=anchored)


def _search(
    state: OptimizerState,
    sweep: Sweep,
    x: jax.Array,
    value: jax.Array,
    estimate: jax.Array,
    batch: Line,
    sound: jax.Array,
) -> tuple[OptimizerState, jax.Array]:
    """A step along -H g, from which H learns."""
    base = state.live * state.metric.base
    estimate = jnp.where(sound & jnp.isfinite(estimate).all(), estimate, 0)
    metric = state.metric.calibrated(value, estimate, base)
    direction = -metric.apply(estimate, base)
    move = sweep.search(lambda t: batch(x + t * direction), dot(estimate, direction), state.ceiling)
    reached = jnp.where(move.accepted, x + move.step_size * direction, x)

    def hessian_at(w: jax.Array) -> LinearMap:
        return lambda v: jnp.where(sound, hessian_product(batch, w)(v), jnp.inf)  # or no pair

    metric = metric.after_batch(state.k, sweep.steps, x, base, hessian_at)
    position, shift = state.k % sweep.steps, reached - state.anchor.x
    epoch = sweep.add(state.epoch, position, shift, move, state.ceiling, sound)
    return state._replace(metric=metric, epoch=epoch, step_size=move.step_size), reached


def _judge(
    state: OptimizerState, sweep: Sweep, x: jax.Array, upstream: Upstream, full: Line | None
) -> OptimizerState:
    """End the epoch: keep or undo it, and revise the ceiling."""
    epoch, old, metric = state.epoch, state.anchor, state.metric
    lowest: Any = epsilon(x)
    mean = x + (old.x + sweep.shift(epoch) - x)  # as the update will round it
    if full is None:
        value = jnp.where(epoch.batches > 0, epoch.mean(epoch.losses), state.objective)
        kept, anchor = value <= state.objective, old._replace(x=mean)
        lowest = _LOWEST_CEILING / (state.k // sweep.steps).astype(x.dtype)
    else:
        value, grad = jax.value_and_grad(full)(mean)
        new, rise = Anchor(mean, grad), upstream.penalty(mean) - upstream.penalty(old.x)
        start = Point(old.x, state.objective, old.grad, norm(old.grad))
        kept = Leg.between(start, Point(mean, value + rise, grad, norm(grad)), rise).gain > 0
        step = jnp.where(state.live, mean - old.x, 0)
        change = jnp.where(state.live, grad - old.grad, 0) + upstream.decay * step
        metric = metric.after_epoch(step, change)
        anchor, value = select(
            kept, (new, value), (old._replace(x=x + (old.x - x)), state.objective)
        )
    ceiling = jnp.maximum(sweep.next_ceiling(epoch, state.ceiling, kept), lowest)
    return state._replace(
        anchor=anchor,
        objective=value,
        metric=metric,
        epoch=Sums.empty(x),
        ceiling=jnp.where(epoch.batches > 0, ceiling, state.ceiling),
        num_rejected=state.num_rejected + ~kept,
    )
