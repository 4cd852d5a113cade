"""`jit` for pytrees that also hold functions and sizes, with a bound on the programs it keeps."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from lsos_jax._core.closures import Program
from lsos_jax._core.identity import Identity
from lsos_jax._core.trees import is_array, split_arrays
from lsos_jax._core.varying import Axes, on_each_device, varying_axes

T = TypeVar("T")
KEPT = 16
"""The most recently used programs that are kept of each function. A run's program takes some 30 MB
and 700 memory mappings, of which Linux allows a process 65,530."""


def jit_arrays(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` that traces the array leaves of its arguments and holds the others constant."""

    def compile_for(signature: _Signature) -> Callable[[list[Any]], T]:
        def traced(arrays: list[Any]) -> T:
            return as_compiled(function, *signature.join(arrays))

        traced.__name__ = function.__name__
        return jax.jit(traced)

    find = _kept(compile_for)

    @functools.wraps(function)
    def call(*args: Any) -> T:
        compiled, arrays = find(args)
        return compiled(arrays)

    return call


class Stages:
    """Compiled calls `run(stage, *shared, args)`, whose `shared` arguments are looked at only once.

    Attributes:
        is_new: whether no stage has been asked for with such arguments before.
    """

    def __init__(self, run: Callable[..., Any], *shared: Any) -> None:
        (self._join, self._compiled), arrays = _find_stages((run, shared))
        self._arrays = [
            jax.device_put(a) if isinstance(a, np.ndarray) and a.ndim else a for a in arrays
        ]
        self.is_new = not self._compiled

    def __call__(self, stage: Callable[..., Any], consumes: bool = False) -> Any:
        """A `partial` of a jitted function of `args`. It `consumes` the first, or copies it."""
        join = self._join

        def traced(arrays: list[Any], *args: Any) -> Any:
            run, shared = join(arrays)
            return as_compiled(run, stage, *shared, args)

        if stage not in self._compiled:
            traced.__name__ = stage.__name__
            self._compiled[stage] = jax.jit(traced, donate_argnums=(1,) if consumes else ())
        return functools.partial(self._compiled[stage], self._arrays)


def _kept(make: Callable[["_Signature"], T]) -> Callable[[Any], tuple[T, list[Any]]]:
    """A function from arguments to what `make` gave for their signature, and to their arrays."""
    # JAX frees what it has compiled for a function along with that function.
    kept = functools.lru_cache(KEPT)(make)

    def find(args: Any) -> tuple[T, list[Any]]:
        (leaves, structure), (arrays, join) = jax.tree.flatten(args), split_arrays(args)
        signature = _Signature((structure, *map(_describe, leaves)), join)
        fleeting = any(isinstance(leaf, Identity) and leaf.tracers for leaf in leaves)
        return (make if fleeting else kept)(signature), arrays

    return find


_find_stages: Any = _kept(lambda signature: (signature.join, {}))


def as_compiled(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, under the rules for types that the library is written for.

    The user's strict promotion of dtypes applies to their own functions, which are traced before.
    """
    axes = varying_axes(args)
    _require_independent(args, axes)
    with jax.numpy_dtype_promotion("standard"):
        return on_each_device(function, axes, *args)


@dataclasses.dataclass(frozen=True)
class _Signature:
    key: Hashable
    join: Callable[[list[Any]], Any] = dataclasses.field(compare=False)
    """It keeps the constants alive, so that their ids stay theirs."""


def _describe(leaf: Any) -> Any:
    if is_array(leaf):
        return np.shape(leaf), leaf.dtype
    try:
        hash(leaf)
    except TypeError:
        return id(leaf)
    return type(leaf), leaf


def _require_independent(args: Any, axes: Axes) -> None:
    programs = (leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, Program))
    if any(getattr(e, "name", None) in axes for each in programs for e in each.jaxpr.effects):
        raise ValueError(
            "Inside shard_map each device makes a run of its own, so the loss cannot use the "
            "mesh's axes, as psum does. For one run on all devices' rows, use lsos.shard_rows."
        )
