"""Telling XLA's CPU compiler which operations to leave in place, to keep apart, or to join."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lsos_jax._core.trees import is_traced

T = TypeVar("T")


def apart(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, traced once and fused with nothing around it.

    All its calls then have the same kernels, and XLA compiles equal kernels only once.
    """
    traced = jax.jit(function)
    if jax.default_backend() != "cpu":
        return traced
    return lambda *args: set_xla_metadata(traced(*args), inlineable="false")


def materialised(array: jax.Array) -> jax.Array:
    """`array`, computed once and written to memory."""
    return apart(lax.optimization_barrier)(array)


def together(tree: T, unless_in: Any = ()) -> T:
    """`tree`, whose scalars one kernel computes. On a CPU each would have a kernel of its own.

    Those of `unless_in` exist already, and are left alone.
    """
    (leaves, structure), known = jax.tree.flatten(tree), set(map(id, jax.tree.leaves(unless_in)))
    own = {id(a): a for a in leaves if is_traced(a) and not a.ndim and id(a) not in known}
    # XLA allows one precision in a reduction.
    real = next((a.dtype for a in own.values() if jnp.issubdtype(a.dtype, jnp.floating)), bool)
    own = {key: a for key, a in own.items() if a.dtype in (real, bool, np.int32)}
    found = dict(zip(own, _TOGETHER.bind(*own.values()), strict=True)) if len(own) > 1 else {}
    return jax.tree.unflatten(structure, [found.get(id(a), a) for a in leaves])


def _as_one_reduction(*scalars: jax.Array) -> list[jax.Array]:
    """Only a reduction can have several results. This one adds zero to each scalar."""

    def add(a: tuple[jax.Array, ...], b: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        return tuple(map(jnp.add, a, b))

    zeros = tuple(np.array(-0.0).astype(a.dtype) for a in scalars)
    first = lax.iota(jnp.int32, 2) == 0
    pairs = tuple(jnp.where(first, a, zero) for a, zero in zip(scalars, zeros, strict=True))
    return list(lax.reduce(pairs, zeros, add, (0,)))


_TOGETHER = Primitive("together")
_TOGETHER.multiple_results = True
_TOGETHER.def_impl(lambda *scalars: scalars)
_TOGETHER.def_abstract_eval(_TOGETHER.impl)
mlir.register_lowering(_TOGETHER, lambda _, *scalars: scalars)
mlir.register_lowering(_TOGETHER, mlir.lower_fun(_as_one_reduction), "cpu")
batching.primitive_batchers[_TOGETHER] = lambda scalars, axes: (scalars, axes)
ad.primitive_jvps[_TOGETHER] = lambda scalars, tangents: (scalars, tangents)


def loop(unfinished: Callable[[T], jax.Array], body: Callable[[T], T], first: T) -> T:
    """`lax.while_loop`, out of which XLA moves no work.

    Whatever it moves needs kernels of its own, and each move copies the loop with all inside it.
    Out of a loop that may never run, the work would also be done for nothing.
    """
    end = lax.while_loop(unfinished, lambda old: together(body(old), old), first)
    return set_xla_metadata(end, _xla_disable_loop_instr_hoisting="true")
