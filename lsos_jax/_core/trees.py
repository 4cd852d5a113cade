"""Dataclasses as pytrees, and small operations on any pytree."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

T = TypeVar("T")
PyTree = Any
Scalar = float | jax.Array
_FEW = 8
"""A `repr` spells out a dict of up to this many entries."""


def static(**options: Any) -> Any:
    """A field that fixes shapes or code, so that changing it compiles again."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields, unless `static`, are its children."""
    plain = cls.__repr__ is object.__repr__
    frozen = dataclasses.dataclass(frozen=True, eq=False, repr=plain)(cls)
    fields = dataclasses.fields(frozen)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    children = [field.name for field in fields if field.name not in fixed]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        keyed = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in children]
        return keyed, tuple(getattr(node, name) for name in fixed)

    def unflatten(constants: tuple[Any, ...], leaves: Any) -> T:
        return frozen(**dict(zip((*fixed, *children), (*constants, *leaves), strict=True)))

    # Under `register_dataclass`, two classes with like fields have equal structures, so that `jit`
    # may run the program of one for the other.
    jax.tree_util.register_pytree_with_keys(frozen, flatten, unflatten)
    return frozen


def brief(value: Any) -> str:
    """A number, the type of an array, or the size of a larger tree: for a `repr`."""
    if isinstance(value, tuple | list) and len(value) == 2:
        return f"({brief(value[0])}, {brief(value[1])})"
    if is_array(value) and (value.ndim or is_traced(value)):
        return f"{value.dtype}{list(value.shape)}"
    if is_array(value) or isinstance(value, float):
        return f"{float(value):.6g}"
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, dict) and len(value) <= _FEW:
        return "{" + ", ".join(f"{key!r}: {brief(each)}" for key, each in value.items()) + "}"
    if isinstance(value, int | str) or value is None or dataclasses.is_dataclass(value):
        return repr(value)
    leaves = jax.tree.leaves(value)
    return f"<{sum(map(np.size, leaves))} numbers in {len(leaves)} arrays>"


def is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def is_key(leaf: object) -> bool:
    """Whether it holds typed random keys, or has their shape and dtype."""
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def cast_floats(tree: T, dtype: DTypeLike) -> T:
    """Give every real leaf, Python floats included, the strong type `dtype`."""

    def cast(leaf: Any) -> Any:
        if isinstance(leaf, float) or (is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)):
            return (jnp if isinstance(leaf, jax.Array) else np).asarray(leaf, dtype)
        return leaf

    return jax.tree.map(cast, tree)


def cast_like(tree: T, model: T) -> T:
    """Give each leaf the dtype of the same leaf of `model`, and no weak type."""

    def cast(leaf: Any, like: Any) -> Any:
        if is_key(like):
            return leaf
        return jnp.asarray(leaf).astype(jnp.result_type(like))

    return jax.tree.map(cast, tree, model)


def shapes_of(tree: PyTree) -> dict[str, tuple[tuple[int, ...], str]]:
    """The shape and dtype of each leaf, by its name."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): (leaf.shape, str(leaf.dtype)) for path, leaf in leaves}


def select(flag: jax.Array | bool, new: T, old: T) -> T:
    """`new` if `flag` else `old`, leaf by leaf."""
    if isinstance(flag, bool):
        return new if flag else old
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), new, old)


def split_arrays(tree: T) -> tuple[list[Any], Callable[[Sequence[Any]], T]]:
    """The arrays in `tree`, and a function that puts others in their places."""
    leaves, structure = jax.tree.flatten(tree)
    others = [None if is_array(leaf) else leaf for leaf in leaves]

    def join(arrays: Sequence[Any]) -> T:
        supply = iter(arrays)
        return jax.tree.unflatten(structure, [next(supply) if o is None else o for o in others])

    return list(filter(is_array, leaves)), join
