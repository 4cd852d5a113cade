"""Finding the mesh that a program has to run on, and laying arrays out on it.

JAX allows one mesh in a program. Where the user has chosen one, by `jax.set_mesh` or through the
types of the arguments, the library works on that. Inside `jit` only its abstract form is known.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from lsos_jax._core.splits import explicit_axes
from lsos_jax._core.trees import PyTree, is_array, is_traced

T = TypeVar("T")
AnyMesh = Mesh | AbstractMesh
Axes = tuple[str, ...]


def context_mesh() -> AnyMesh | None:
    """The mesh of the enclosing `jax.set_mesh`, if there is one."""
    abstract = jax.sharding.get_abstract_mesh()
    if abstract.empty or abstract.manual_axes:
        return None
    try:
        concrete = jax.sharding.get_mesh()
    except ValueError:  # while tracing
        return abstract
    return abstract if concrete.empty else concrete


def choose_mesh(devices: Sequence[Any] | None, axis: str, arguments: PyTree = None) -> AnyMesh:
    """The user's mesh if the program is bound to one, or else `devices` along `axis`."""
    typed = (s.mesh for s in shardings(arguments) if explicit_axes(s.mesh))
    mesh = context_mesh() or next(typed, None)
    if mesh is None:
        devices = jax.devices() if devices is None else devices
        return Mesh(np.array(sorted(devices, key=lambda device: device.process_index)), (axis,))
    if devices is not None and (
        len(devices) != mesh.size
        or (isinstance(mesh, Mesh) and set(devices) != set(mesh.devices.flat))
    ):
        raise ValueError(
            f"JAX runs this program on the {mesh.size} devices of your mesh {dict(mesh.shape)}, "
            f"and not on the {len(devices)} given. Leave `devices` out, or use a mesh of them."
        )
    return mesh


def shardings(tree: PyTree) -> list[NamedSharding]:
    """Those of the leaves that lie on a mesh. A tracer's shows only its explicit axes."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    found = (jax.typeof(array).sharding if is_traced(array) else array.sharding for array in arrays)
    return [each for each in found if isinstance(each, NamedSharding) and not each.mesh.empty]


def row_axes(sharding: NamedSharding) -> Axes:
    """The axes of the mesh along which an array's rows are split."""
    first = sharding.spec[0] if len(sharding.spec) else None
    return (first,) if isinstance(first, str) else tuple(first or ())


def count_shards(mesh: AnyMesh, axes: Axes) -> int:
    return math.prod(mesh.shape[name] for name in axes)


def lay_out(tree: T, mesh: AnyMesh, axes: Axes = ()) -> T:
    """Split the rows of every array along `axes`; with none, give every device a copy."""
    wanted = NamedSharding(mesh, _by_rows(axes))

    def place(leaf: Any) -> Any:
        if isinstance(mesh, Mesh) and not is_traced(leaf):
            return jax.device_put(leaf, wanted)
        return _constrain(leaf, wanted)

    return jax.tree.map(lambda leaf: place(leaf) if is_array(leaf) else leaf, tree)


def made_whole(tree: T) -> T:
    """Undo explicit splits, under which JAX refuses most indexing and reshaping."""

    def whole(leaf: Any) -> Any:
        for sharding in shardings(leaf):
            if any(jax.typeof(leaf).sharding.spec):
                return lay_out(leaf, sharding.mesh)
        return leaf

    return jax.tree.map(whole, tree)


def _by_rows(axes: Axes) -> PartitionSpec:
    return PartitionSpec(axes) if axes else PartitionSpec()


@functools.partial(jax.jit, static_argnums=1)
def _constrain(array: jax.Array, wanted: NamedSharding) -> jax.Array:
    """Compiled, since an abstract mesh finds its devices only through a program's arguments."""
    if explicit := explicit_axes(wanted.mesh):
        typed = tuple(name for name in row_axes(wanted) if name in explicit)
        return jax.sharding.reshard(array, NamedSharding(wanted.mesh, _by_rows(typed)))
    return lax.with_sharding_constraint(array, wanted)
