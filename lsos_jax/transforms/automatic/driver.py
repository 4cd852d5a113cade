"""`optimizer`: preconditioned SVRG with a line search, one batch at a time."""

import functools

import jax
import jax.numpy as jnp
import optax

from lsos_jax._core import options
from lsos_jax._core.closures import close
from lsos_jax._core.compiled import jit_arrays
from lsos_jax._core.control import when
from lsos_jax._core.splits import as_written, left_to_compiler, splitting_mesh
from lsos_jax._core.trees import PyTree, cast_like, is_traced
from lsos_jax._core.vectors import Vector, all_finite, inner, largest, zero_of, zeros_like
from lsos_jax.transforms.arguments import (
    Function,
    as_tree,
    as_vector,
    on_leaves,
    transformation,
    visible,
)
from lsos_jax.transforms.automatic import epoch
from lsos_jax.transforms.automatic.state import OptimizerState
from lsos_jax.transforms.automatic.step import Batch, VectorLoss, take_step
from lsos_jax.transforms.upstream import Upstream

Given = tuple[Vector, jax.Array | None, Vector | None]
"""The updates, and the batch's value and gradient if the caller has them."""


def optimizer(steps_per_epoch: int) -> optax.GradientTransformationExtraArgs:
    """An optax optimiser with no learning rate. It is this library's method, and not the paper's.

        update = -t H m

    Here m is the momentum of an SVRG gradient. H is a running Kronecker-factored preconditioner
    for each layer, corrected by L-BFGS pairs from whole epochs, and t comes from a line search on
    the batch. An epoch ends at the mean of its later iterates. In a chain, put weight decay,
    freezing and `clip_by_global_norm` before it, in that order, and do not scale its updates. Other
    clipping, such as the elementwise `optax.clip`, moves the minimum.

    In `update(grad, state, params, value_fn=, full_fn=)`, `value_fn` is the loss on this batch,
    whose `value` and `grad` may be passed too. `full_fn` is optional: the mean of all batches'
    losses. It reduces the variance of the gradients, and an epoch that does not lower it is
    undone. It is evaluated once an epoch, and once more after undoing one. It is ignored while the
    batches show that it is not their mean, as under dropout. A batch with a NaN or an overflow is
    skipped.

    Args:
        steps_per_epoch: the number of updates in an epoch.

    Returns:
        An `optax.GradientTransformationExtraArgs`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, lsos_jax as lsos
        >>> tx, w = lsos.optimizer(5), jnp.array([0.0, 0.0])
        >>> loss = lambda w: jnp.sum(jnp.array([1, 100]) * (w - 3) ** 2)
        >>> state = tx.init(w)
        >>> for _ in range(50):
        ...     updates, state = tx.update(jax.grad(loss)(w), state, w, value_fn=loss, full_fn=loss)
        ...     w = optax.apply_updates(w, updates)
        >>> print(f"{w[0]:.3f} {w[1]:.3f}")
        3.000 3.000

    References:
        Johnson and Zhang, *Accelerating Stochastic Gradient Descent using Predictive Variance
        Reduction*, 2013.

        Gupta, Koren and Singer, *Shampoo: Preconditioned Stochastic Tensor Optimization*, 2018.
    """
    steps = options.count("steps_per_epoch", steps_per_epoch)

    def init(params: PyTree) -> OptimizerState:
        x = as_vector(params)
        if (dtype := zero_of(x).dtype).itemsize < 4:
            raise TypeError(f"The params are {dtype}; line searches need float32 or float64.")
        state = OptimizerState.start(x)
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
        x, on_batch = on_leaves("optimizer", params, value_fn)
        on_all_rows = full_fn and on_leaves("optimizer", params, full_fn)[1]
        step = _on_any_mesh
        if not is_traced((updates, state, params)):  # or each call would compile its loops again
            on_batch = close(on_batch, x, split=True)
            on_all_rows = on_all_rows and close(on_all_rows, x, split=True)
            step = _compiled_update
        own = None if grad is None else as_vector(visible(grad, updates), x)
        given = as_vector(updates, x), value, own
        change, state = step(steps, state, x, given, on_batch, on_all_rows)
        return as_tree(change, updates), state

    return transformation(init, update)


def _on_any_mesh(
    steps: jax.Array,
    state: OptimizerState,
    x: Vector,
    given: Given,
    loss: VectorLoss,
    full: VectorLoss | None,
) -> tuple[Vector, OptimizerState]:
    if (mesh := splitting_mesh(x)) is None:
        return _update(steps, state, x, given, loss, full)
    loss, full = as_written(loss, mesh, x), full and as_written(full, mesh, x)
    update = functools.partial(_update, steps, loss=loss, full=full)
    return left_to_compiler(update, mesh, (x, state), state, x, given)


def _update(
    steps: jax.Array,
    before: OptimizerState,
    x: Vector,
    given: Given,
    loss: VectorLoss,
    full: VectorLoss | None,
) -> tuple[Vector, OptimizerState]:
    dtype, position = zero_of(x).dtype, before.k % steps
    received, value, grad = given
    value = loss(x) if value is None else jnp.asarray(value, dtype)
    grad = jax.grad(loss)(x) if grad is None else grad
    if full is None:
        snapshot, at_snapshot = before.anchor._replace(known=jnp.asarray(False)), None
    else:
        snapshot = epoch.current_snapshot(before, x, position == 0, full)
        at_snapshot = jax.grad(loss)(snapshot.x)

    squares = [inner(each, each) for each in (grad, at_snapshot) if each is not None]
    sound, altered = all_finite(value, received - grad, squares), largest(received - grad) > 0
    live = before.live.map(lambda old, entry: old | (sound & (entry != 0)), received)
    upstream = Upstream.of(received, grad, x, live, before.decays, sound & altered)
    batch = Batch(loss, x, value, grad, at_snapshot, upstream)

    def stepped(carry: tuple[OptimizerState, Vector]) -> tuple[OptimizerState, Vector]:
        state, change, fraction = take_step(carry[0], batch, jnp.asarray(steps, dtype))
        length = jnp.where(fraction > 0, fraction, 1) * state.ceiling
        sums = state.epoch.with_batch(length, value + upstream.penalty(x))
        return cast_like(state._replace(epoch=sums), before), change

    def ended(carry: tuple[OptimizerState, Vector]) -> tuple[OptimizerState, Vector]:
        state = cast_like(epoch.ended(carry[0], steps, x, upstream, full), before)
        back = (state.anchor.x - x).where(live)
        return state._replace(overshoot=(carry[1] - back).where(~state.trusts_full_fn)), back

    state = before._replace(k=before.k + 1, anchor=snapshot, live=live, step_size=zero_of(x))
    state = state._replace(decays=upstream.reading)
    state, change = when(sound, stepped, (state, zeros_like(x)))
    change += state.overshoot.where(position == 0)
    state = state._replace(epoch=state.epoch.with_iterate(x + change - snapshot.x, position, steps))
    state, change = when(position == steps - 1, ended, (state, change))
    return change, state


_compiled_update = jit_arrays(_on_any_mesh)
