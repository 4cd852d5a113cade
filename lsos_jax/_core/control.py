"""Branches and loops that stay cheap under `vmap`.

With a batched predicate JAX runs both sides of a `cond`, and selects everything that a
`while_loop` carries on every trip. Here the predicate is first reduced over the lanes of the
`vmap`, so that work which no lane needs is skipped.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap

from lsos_jax._core.trees import select

T = TypeVar("T")


@custom_vmap
def lane_max(value: jax.Array) -> jax.Array:
    """The largest `value` in any lane of the enclosing `vmap`s; for a flag, "any"."""
    return value


@lane_max.def_vmap
def _lane_max_rule(size: int, batched: Any, value: jax.Array) -> tuple[jax.Array, bool]:
    return lane_max(jnp.max(value, axis=0)), False


@custom_vmap
def _given_any(flag: jax.Array) -> jax.Array:
    """`flag`, given that it holds in some lane. Without lanes XLA folds the constant away."""
    return jnp.ones_like(flag)


@_given_any.def_vmap
def _given_any_rule(size: int, batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return flag, True


def keep_idle_lanes(active: jax.Array, new: T, old: T) -> T:
    """`select`, for code that runs only if `lane_max(active)`. It is free outside `vmap`."""
    return select(_given_any(active), new, old)


def when(flag: jax.Array, update: Callable[[T], T], value: T) -> T:
    """`update(value) if flag else value`.

    A loop of zero or one trips, because XLA updates a loop's carry in place but copies what a
    `cond` passes through.
    """

    def trip(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        return jnp.asarray(False), keep_idle_lanes(flag, update(carry[1]), carry[1])

    return lax.while_loop(lambda carry: carry[0], trip, (lane_max(flag), value))[1]


def lane_by_lane(compute: Callable[[], T]) -> T:
    """`compute()`, as a loop over the lanes of any enclosing `vmap`.

    That keeps one lane's temporaries in memory at a time. And jaxlib's batched LAPACK routines
    wait for XLA's thread pool from inside it, so that two devices running them can deadlock.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    leaves = sequential_vmap(lambda inputs: jax.core.eval_jaxpr(traced.jaxpr, inputs))(
        traced.consts
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def blocks_of(length: int, most: int) -> tuple[int, int]:
    """The count and size of the fewest equal blocks, of at most `most`, that cover `length`."""
    count = ceil_div(length, max(most, 1))
    return count, ceil_div(length, count)


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)
