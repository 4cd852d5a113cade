"""The SAGA estimate from per-example gradients."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from lsos_jax._core import options
from lsos_jax._core.trees import PyTree, is_traced
from lsos_jax.data.sharding import PerRow
from lsos_jax.objectives.problem import flatten
from lsos_jax.parts.gradients import MAX_TABLE_BYTES, Table, require_table_fits
from lsos_jax.transforms.arguments import transformation


def saga_gradient(
    num_examples: int, *, max_table_bytes: int | None = None
) -> optax.GradientTransformationExtraArgs:
    """Turn per-example gradients g_i into the SAGA estimate, and store them in a table J.

        g = mean over the batch of (g_i - J_i) + mean over all rows of J_i

    In `update(grads, state, indices=)`, each leaf of `grads` has a leading axis like `indices`, in
    which -1 marks padding. The table starts at zero. To fill it at x_0, as the solvers do, first
    update with every index and discard the estimate, as below. An index past the end is an error,
    and under `jit` gives NaN.

    Args:
        num_examples: N, the number of rows.
        max_table_bytes: refuse a larger table. Default: 2 GiB.

    Returns:
        An `optax.GradientTransformationExtraArgs`.

    Examples:
        >>> import jax.numpy as jnp, lsos_jax as lsos
        >>> tx, w = lsos.saga_gradient(3), jnp.array(0.0)
        >>> _, state = tx.update(jnp.array([1.0, 2.0, 6.0]), tx.init(w), indices=jnp.arange(3))
        >>> print(tx.update(jnp.array([2.0]), state, indices=jnp.array([0]))[0])  # (2 - 1) + 3
        4.0

    References:
        Defazio, Bach and Lacoste-Julien, *SAGA: A Fast Incremental Gradient Method With Support for
        Non-Strongly Convex Composite Objectives*, 2014.
    """
    if not is_traced(num_examples):
        options.integer("num_examples", num_examples)

    def init(params: PyTree) -> Table:
        limit = options.optional_integer("max_table_bytes", max_table_bytes, at_least=0)
        x, num_rows = flatten(params), options.integer("num_examples", num_examples)
        needed = num_rows * x.size * x.dtype.itemsize
        require_table_fits(needed, MAX_TABLE_BYTES if limit is None else limit)
        return Table(
            entries=PerRow(jnp.zeros((num_rows, x.size), x.dtype)), total=jnp.zeros_like(x)
        )

    def update(
        updates: PyTree, state: Table, params: PyTree = None, *, indices: Any = None
    ) -> tuple[PyTree, Table]:
        if indices is None:
            raise TypeError("saga_gradient needs the batch's rows: update(..., indices=rows).")
        rows, (num_rows, size) = jnp.asarray(indices).astype(jnp.int32), state.entries.values.shape
        leaves = jax.tree.leaves(updates)
        if any(a.shape[:1] != rows.shape for a in leaves) or sum(a[0].size for a in leaves) != size:
            raise ValueError(
                f"saga_gradient needs one gradient for each of the indices (shape {rows.shape}), "
                f"as from jax.vmap(jax.grad(loss)); got shapes {[a.shape for a in leaves]}."
            )
        if not is_traced(rows) and rows.max() >= num_rows:
            raise ValueError(f"Index {rows.max()} is out of range for {num_rows} examples.")
        example, unflatten = ravel_pytree(jax.tree.map(lambda leaf: leaf[0], updates))
        grads = jax.vmap(flatten)(updates).astype(state.total.dtype)
        add_up = functools.partial(jnp.sum, axis=0)
        count = jnp.maximum(jnp.sum(rows >= 0), 1).astype(grads.dtype)
        estimate = state.estimate(add_up(state.change(rows, grads)), count, num_rows)
        estimate = jnp.where(rows.max(initial=0) < num_rows, estimate, jnp.nan)  # under `jit`
        state = state.refresh(_without_repeats(rows), grads, add_up)
        return unflatten(estimate.astype(example.dtype)), state

    return transformation(init, update)


def _without_repeats(rows: jax.Array) -> jax.Array:
    """`rows` with -1 for each repeat, which would otherwise enter the table's sum twice."""
    order = jnp.argsort(rows)
    repeats = jnp.diff(rows[order], prepend=-1) == 0
    return rows.at[order].set(jnp.where(repeats, -1, rows[order]))
