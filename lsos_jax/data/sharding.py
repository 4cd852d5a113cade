"""Data whose rows lie on several devices, and code that runs on each device's own rows."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax.sharding import Mesh, PartitionSpec

from lsos_jax._core.trees import PyTree, is_array, is_traced, pytree, static
from lsos_jax.data.meshes import AnyMesh, Axes, count_shards, lay_out, made_whole, shardings

T = TypeVar("T")
AXIS = "lsos_rows"
"""The axis of the mesh that the library makes where the user has none."""


class PerRow(NamedTuple):
    """Marks an array whose leading axis is split over the devices along with the rows."""

    values: jax.Array


@pytree
class Sharded:
    """What `shard_rows` returns. Shards are padded to one length with rows of zero weight."""

    examples: PyTree
    weights: jax.Array
    """Their mean over all shards, padding included, is one."""
    row_numbers: jax.Array
    """Each row's index in the undivided data, or -1 for padding."""
    given_weights: jax.Array
    """The weights before their scaling, for whoever needs their sum."""
    mesh: AnyMesh = static()
    axis: Axes = static(default=(AXIS,))
    """The axes of the mesh that split the rows. Along its others, devices do the same work."""
    implicit: bool = static(default=False)
    """Whether these are the user's own sharded arrays, not passed through `shard_rows`."""

    @property
    def num_shards(self) -> int:
        return count_shards(self.mesh, self.axis)

    def __repr__(self) -> str:
        length = " x ".join(map(str, getattr(self.weights, "shape", "?")))
        return f"Sharded({length} rows with padding, on {self.num_shards} devices)"


def is_sharded(node: Any) -> bool:
    return isinstance(node, Sharded)


def sharded_tables(data: PyTree) -> list[Sharded]:
    """The data itself, or those of a sum's terms. They all lie on one mesh."""
    return list(filter(is_sharded, jax.tree.leaves(data, is_leaf=is_sharded)))


def on_own_rows(function: Callable[..., T], data: PyTree, *args: Any) -> T:
    """`function(data, *args)`; for `Sharded` data, once on each device with that device's rows.

    `PerRow` arrays in the arguments and the result are split; all else is the same everywhere.
    """
    if not (tables := sharded_tables(data)):
        return function(*made_whole((data, *args)))

    def local(inputs: _Parcel) -> _Parcel:
        return _Parcel.of(function(*inputs.open()))

    mesh, axis = tables[0].mesh, tables[0].axis
    specs = _Parcel(PartitionSpec(axis), PartitionSpec(), PartitionSpec())
    mapped = jax.shard_map(local, mesh=mesh, in_specs=(specs,), out_specs=specs, check_vma=False)
    split, shared, frame = _Parcel.of((data, *beside_rows(data, args)))
    split = [node if is_sharded(node) else lay_out(node, mesh, axis) for node in split]
    return mapped(_Parcel(split, lay_out(shared, mesh), frame)).open()


def beside_rows(data: PyTree, tree: T) -> T:
    """`tree`, with the arrays that lie on other devices than `data` moved to those of `data`.

    `jit` refuses such a mixture, so whoever compiles `on_own_rows` calls this first.
    """
    data = next(iter(sharded_tables(data)), None)
    if data is None or not isinstance(data.mesh, Mesh):
        return tree

    def is_elsewhere(leaf: Any) -> bool:
        if not isinstance(leaf, jax.Array) or is_traced(leaf) or not leaf.committed:
            return False
        return [sharding.mesh for sharding in shardings(leaf)] != [data.mesh]

    def move(node: Any) -> Any:
        if not any(map(is_elsewhere, jax.tree.leaves(node))):
            return node
        # A table of another length is refused later, by a message that names it.
        split = _is_per_row(node) and len(node.values) % data.num_shards == 0
        return lay_out(node, data.mesh, data.axis if split else ())

    return jax.tree.map(move, tree, is_leaf=_is_per_row)


@pytree
class _Frame:
    """A tree without its arrays."""

    structure: Any = static()
    constants: tuple[Any, ...] = static()


class _Parcel(NamedTuple):
    """Any tree in three parts, so that its partition specs are known before the tree is."""

    split: Any
    """The `PerRow` and `Sharded` nodes, and None in the place of every other leaf."""
    shared: Any
    """The other arrays, likewise."""
    frame: Any

    @classmethod
    def of(cls, tree: PyTree) -> "_Parcel":
        nodes, structure = jax.tree.flatten(tree, is_leaf=_is_split)
        constants = tuple(None if _is_split(n) or is_array(n) else n for n in nodes)
        return cls(
            [node if _is_split(node) else None for node in nodes],
            [node if is_array(node) else None for node in nodes],
            _Frame(structure, constants),
        )

    def open(self) -> PyTree:
        options = zip(self.split, self.shared, self.frame.constants, strict=True)
        nodes = [next(node for node in each if node is not None) for each in options]
        return jax.tree.unflatten(self.frame.structure, nodes)


def _is_per_row(node: Any) -> bool:
    return isinstance(node, PerRow)


def _is_split(node: Any) -> bool:
    return isinstance(node, PerRow | Sharded)
