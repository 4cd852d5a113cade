"""Parameters that are split over the explicit axes of a mesh.

There every product and reshape has to say how its result is split. The library leaves that to the
compiler, and hands the user's functions their arguments as they were.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from lsos_jax._core.trees import PyTree

T = TypeVar("T")


def splitting_mesh(tree: PyTree) -> AbstractMesh | None:
    """The mesh over which the type of some leaf splits it."""
    found = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(tree))
    return next((each.mesh for each in found if any(each.spec)), None)


def explicit_axes(mesh: Any) -> tuple[str, ...]:
    kinds = zip(mesh.axis_names, mesh.axis_types or (), strict=True)
    return tuple(name for name, kind in kinds if kind == AxisType.Explicit)


def specs(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: PartitionSpec(*jax.typeof(leaf).sharding.spec), tree)


def left_to_compiler(function: Callable[..., T], mesh: AbstractMesh, like: T, *args: PyTree) -> T:
    """`function(*args)` without explicit axes. Its result is split as `like` is."""
    with jax.sharding.use_abstract_mesh(mesh):
        axes = explicit_axes(mesh)
        return jax.sharding.auto_axes(function, axes=axes, out_sharding=specs(like))(*args)


def as_written(
    function: Callable[[PyTree], T], mesh: AbstractMesh, like: PyTree
) -> Callable[..., T]:
    """For calls from within such a function: it sees its argument split as `like` is."""
    return jax.sharding.explicit_axes(
        function, axes=explicit_axes(mesh), in_sharding=(specs(like),)
    )
