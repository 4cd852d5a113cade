"""Branches and loops that stay cheap under `vmap`.

With a batched predicate JAX runs both sides of a `cond`, and selects everything that a
`while_loop` carries in every iteration. Here the predicate is first reduced over the batch axis of
the `vmap`, so that work which no batch element needs is skipped.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from lsos_jax._core.fusion import loop
from lsos_jax._core.primitives import marker
from lsos_jax._core.programs import detached
from lsos_jax._core.trees import select

T = TypeVar("T")


def _largest(values: Any, axes: Any) -> tuple[jax.Array, None]:
    (value,), (axis,) = values, axes
    if not value.shape[axis]:  # an empty batch: nothing to do
        return jnp.any(value, axis).astype(value.dtype), None
    return batch_max(jnp.max(value, axis)), None


_BATCH_MAX = marker("batch_max")
batching.primitive_batchers[_BATCH_MAX] = _largest
# A flag, given that it holds for some batch element. Outside `vmap` XLA folds the constant away.
_GIVEN_ANY = marker("given_any", jnp.ones_like)
batching.primitive_batchers[_GIVEN_ANY] = lambda flags, axes: (flags[0], axes[0])
_BATCH_SUM = marker("batch_sum")
batching.primitive_batchers[_BATCH_SUM] = lambda values, axes: (jnp.sum(values[0], axes[0]), None)


def batch_sum(value: jax.Array) -> jax.Array:
    """The sum over the innermost `vmap`. Unlike `psum`, it works inside a user's `shard_map`."""
    return _BATCH_SUM.bind(value)


def batch_max(value: jax.Array) -> jax.Array:
    """The largest `value` for any batch element of the enclosing `vmap`s; for a flag, "any"."""
    return _BATCH_MAX.bind(value)


def unless_idle(active: jax.Array, new: T, old: T) -> T:
    """`select`, for code that runs only if `batch_max(active)`. It is free outside `vmap`."""
    return select(_GIVEN_ANY.bind(active), new, old)


def when(flag: jax.Array, update: Callable[[T], T], value: T) -> T:
    """`update(value) if flag else value`.

    A loop of at most one iteration, because XLA updates a loop's carry in place but copies what a
    `cond` passes through.
    """

    def body(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        return jnp.asarray(False), unless_idle(flag, update(carry[1]), carry[1])

    return loop(lambda carry: carry[0], body, (batch_max(flag), value))[1]


def branch(flag: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute() if flag else otherwise`, for small results.

    Unlike `when`, it leaves nothing in the program if the flag is a constant. But XLA lays out the
    arrays in a branch anew, so that a pass there shares few kernels with the others.
    """
    return lax.cond(
        batch_max(flag), lambda: unless_idle(flag, compute(), otherwise), lambda: otherwise
    )


def repeat(
    step: Callable[[T], tuple[T, jax.Array]],
    value: T,
    first: jax.Array | bool = True,
    at_rest: Callable[[T], T] = lambda value: value,
    restored: Callable[[T, T], T] = lambda old, new: old,
) -> T:
    """Apply `step` for as long as it asks for more, and not at all unless `first`.

    Under `vmap`, an element that has finished still takes the steps of the others, in vain. It
    takes them from `at_rest(value)`, which should ask for as little work as possible. Then
    it gets `restored(old, new)`, which can spare copying what such a step leaves as it is.
    """

    def body(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        active, old = carry
        new, again = step(unless_idle(active, old, at_rest(old)))
        return unless_idle(active, (again, new), (active, restored(old, new)))

    return loop(lambda carry: batch_max(carry[0]), body, (jnp.asarray(first), value))[1]


def sum_over(
    term: Callable[[jax.Array], T], items: jax.Array, like: Any, add: Callable[..., Any] = jnp.add
) -> T:
    """The sum of `term(item)`, one at a time. Each is shaped `like` that."""

    def body(total: T, item: jax.Array) -> tuple[T, None]:
        return jax.tree.map(add, total, term(item)), None

    return lax.scan(body, jax.tree.map(jnp.zeros_like, like), items)[0]


def join_over(term: Callable[[jax.Array], jax.Array], items: jax.Array, length: int) -> jax.Array:
    """The first `length` rows of the concatenation of `term(item)`, made one at a time."""
    blocks = lax.map(term, items)
    return blocks.reshape(-1, *blocks.shape[2:])[:length]


def map_stacks(function: Callable[..., T], *stacks: Any) -> T:
    """`vmap`, which for stacks of one leaves no batch axis: XLA has faster products without."""
    if len(jax.tree.leaves(stacks)[0]) > 1:
        return jax.vmap(function)(*stacks)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], stacks)))


def one_at_a_time(compute: Callable[[], T]) -> T:
    """`compute()`, as a loop over the batch of any enclosing `vmap`.

    That keeps one element's temporaries in memory at a time. And jaxlib's batched LAPACK routines
    wait for XLA's thread pool from inside it, so that two devices running them can deadlock.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    leaves = _IN_TURN.bind(*traced.consts, program=detached(traced))
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _run(*inputs: Any, program: Jaxpr) -> list[jax.Array]:
    return jax.core.eval_jaxpr(program, (), *inputs)


def _run_batched(inputs: Any, axes: Any, *, program: Jaxpr) -> tuple[list[jax.Array], list[int]]:
    def merged(own: list[Any]) -> list[Any]:
        return [a if b is None else b for a, b in zip(inputs, own, strict=True)]

    def element(own: list[Any]) -> list[jax.Array]:
        return _IN_TURN.bind(*merged(own), program=program)

    def whole(own: list[Any]) -> list[jax.Array]:
        return _run(*merged(own), program=program)

    pairs = zip(inputs, axes, strict=True)
    stacks = [None if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    outputs = lax.platform_dependent(
        stacks, cpu=lambda a: lax.map(element, a), default=jax.vmap(whole)
    )
    return outputs, [0] * len(outputs)


def _run_tangents(inputs: Any, tangents: Any, *, program: Jaxpr) -> Any:
    """Only the inputs that move get a tangent: one of zero may meet an infinite or NaN slope."""
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def run(own: dict[int, jax.Array]) -> list[jax.Array]:
        return _run(*(own.get(i, fixed) for i, fixed in enumerate(inputs)), program=program)

    return jax.jvp(run, ({i: inputs[i] for i in moving},), (moving,))


_IN_TURN = Primitive("one_at_a_time")
_IN_TURN.multiple_results = True
_IN_TURN.def_impl(_run)
_IN_TURN.def_effectful_abstract_eval(
    lambda *_, program: ([var.aval for var in program.outvars], program.effects)
)
mlir.register_lowering(_IN_TURN, mlir.lower_fun(_run))
batching.primitive_batchers[_IN_TURN] = _run_batched
ad.primitive_jvps[_IN_TURN] = _run_tangents


def blocks_of(length: int, most: int) -> tuple[int, int]:
    """The count and size of the fewest equal blocks, of at most `most`, that cover `length`."""
    count = ceil_div(length, max(most, 1))
    return count, ceil_div(length, count)


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)
