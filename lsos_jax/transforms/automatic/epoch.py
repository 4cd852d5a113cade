"""The two ends of an epoch: its snapshot, and the verdict on it."""

import jax
import jax.numpy as jnp

from lsos_jax._core.control import branch, when
from lsos_jax._core.numerics import epsilon, ratio
from lsos_jax._core.trees import select
from lsos_jax._core.vectors import Vector, all_finite, inner, largest, norm, zeros_like
from lsos_jax.parts.monotone import Segment
from lsos_jax.parts.pairs import Pairs, fitted_scale, unit
from lsos_jax.transforms.automatic.averaging import Sums
from lsos_jax.transforms.automatic.state import OptimizerState, Snapshot
from lsos_jax.transforms.automatic.step import VectorLoss
from lsos_jax.transforms.upstream import Upstream

_GROWTH, _HIGHEST = 1.3, 1.0
"""The ceiling's factor after a good epoch, and its limit."""
_UNDONE = 0.4
"""The ceiling after an undone epoch, in its mean length. Below a half, so that the epoch is not
repeated at a length that backtracking had tried."""
_CUT = 0.5
"""The ceiling's factor if the batches' mean loss has not fallen."""
_TELLING = 32
"""That mean is noisy, so an epoch of fewer steps than this changes the ceiling by less."""
_LOWEST = 10.0
"""Its floor there, divided by the steps so far: steps that shrink any faster could stop short."""
_STRAIGHT, _LEAP = 0.01, 10.0
"""An epoch along which the slope of `full_fn` changes by at most this fraction was far too short,
and the ceiling gets this factor. Otherwise it would sink at a minimum, until no step moved x."""


def snapshot_at(x: Vector, full: VectorLoss) -> Snapshot:
    value, grad = jax.value_and_grad(full)(x)
    known = all_finite(value, inner(grad, grad))
    return Snapshot(
        x, grad.where(known), jnp.where(known, value, jnp.finfo(value.dtype).max), known
    )


def current_snapshot(
    state: OptimizerState, x: Vector, begins: jax.Array, full: VectorLoss
) -> Snapshot:
    """Take it at x at first, and again if a later link of the chain has changed the last update.

    Also after an epoch that was undone: the data may have changed, and then no epoch might ever get
    below the snapshot's old value.
    """
    snapshot = state.anchor

    def is_stale() -> jax.Array:
        moved = norm(x - snapshot.x) > 4 * epsilon(snapshot.value) * norm(x)
        undone = largest(state.momentum) == 0
        return ~snapshot.known | moved | undone

    return when(branch(begins, is_stale, begins), lambda _: snapshot_at(x, full), snapshot)


def ended(
    state: OptimizerState, steps: jax.Array, x: Vector, upstream: Upstream, full: VectorLoss | None
) -> OptimizerState:
    """End the epoch: move the snapshot to where the next begins, and revise the ceiling."""
    epoch, old, curvature = state.epoch, state.anchor, state.curvature
    mean = x + (old.x + epoch.mean_shift(steps) - x)  # as the update will round it
    loss = jnp.where(epoch.batches > 0, epoch.mean(epoch.losses), state.last_loss)
    fell, snapshot = loss <= state.last_loss, old._replace(x=mean)
    factor = jnp.where(fell, _GROWTH, _CUT) ** jnp.sqrt(jnp.minimum(epoch.batches / _TELLING, 1))
    ceiling = jnp.clip(factor * state.ceiling, _LOWEST / state.k.astype(loss.dtype), _HIGHEST)
    if full is not None:
        new, trusted = snapshot_at(mean, full), state.trusts_full_fn
        rise = upstream.penalty(mean) - upstream.penalty(old.x)
        segment = Segment.between(old, new._replace(objective=new.value + rise), rise)
        lower = new.known & (segment.decrease > 0)
        short = new.known & (
            jnp.abs(segment.last_slope - segment.first_slope) <= -_STRAIGHT * segment.first_slope
        )
        undone = trusted & ~lower
        fell = jnp.where(trusted, lower, fell)
        higher = jnp.minimum(_GROWTH * state.ceiling, _HIGHEST)
        revised = jnp.where(lower, higher, _UNDONE * epoch.mean(epoch.lengths))
        revised = jnp.where(short, jnp.minimum(_LEAP * state.ceiling, _HIGHEST), revised)
        ceiling = jnp.where(trusted, revised, ceiling)
        snapshot = select(undone, old._replace(x=x + (old.x - x)), new)
        # A shorter gradient changes the loss by less than its last place in a step.
        least_square = ratio(epsilon(loss) * jnp.abs(loss), state.scale) * epoch.batches**2
        stuck = largest(mean - old.x) == 0  # then no new pair would ever replace a wrong one
        state = state._replace(
            bias=state.bias.judged(
                lambda v: curvature.back(curvature.solve(curvature.into(v))), least_square
            ),
            pairs=_with_pair(state, new, upstream).forgotten(~trusted | stuck),
            momentum=state.momentum.where(~undone),
            share=zeros_like(state.share),
        )
    return state._replace(
        anchor=snapshot,
        last_loss=loss,
        epoch=Sums.empty(x),
        ceiling=jnp.where(epoch.batches > 0, jnp.maximum(ceiling, epsilon(loss)), state.ceiling),
        num_rejected=state.num_rejected + ~fell,
    )


def _with_pair(state: OptimizerState, new: Snapshot, upstream: Upstream) -> Pairs:
    """Learn from the change of the full gradient, whether or not the epoch is kept."""
    s, size = unit((new.x - state.anchor.x).where(state.live))
    y = ((new.grad - state.anchor.grad).where(state.live) / size + upstream.decay * s).where(
        new.known
    )
    s, y = state.curvature.into(s), state.curvature.into(y)
    return state.pairs.store(s, y, fitted_scale(s, y, state.curvature.solve))
