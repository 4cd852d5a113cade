"""Independent runs inside the user's `shard_map`.

There an array's type names the axes of the mesh along which it varies. A loop's carry may not
begin to vary, and a gradient by an array that does not vary is summed over the devices. Runs that
never communicate need neither rule, so those names are taken off at the boundary, and put back.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.interpreters import ad

from lsos_jax._core.primitives import marker
from lsos_jax._core.trees import PyTree, is_array, is_traced

T = TypeVar("T")
Axes = frozenset[Any]
NOWHERE: Axes = frozenset()


def varying_axes(tree: PyTree) -> Axes:
    """The axes along which any leaf varies. Outside `shard_map` there are none."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return NOWHERE
    tracers = filter(is_traced, jax.tree.leaves(tree))
    return NOWHERE.union(*(axes_of(jax.typeof(leaf)) for leaf in tracers))


def axes_of(aval: Any) -> Axes:
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma


def on_each_device(function: Callable[..., T], axes: Axes, *args: PyTree) -> T:
    """`function(*args)`, which sees no array vary. Its results vary along `axes`."""
    if not axes:
        return function(*args)
    return retyped(function(*retyped(made_to_vary(args, axes), NOWHERE)), axes)


def made_to_vary(tree: T, axes: Axes) -> T:
    """`tree`, with a copy of its own for each device along `axes`."""

    def cast(leaf: Any) -> Any:
        if not (is_array(leaf) and (missing := tuple(axes - varying_axes(leaf)))):
            return leaf
        if hasattr(lax, "pcast"):
            return lax.pcast(leaf, missing, to="varying")
        return lax.pvary(leaf, missing)  # type: ignore[attr-defined]  # JAX 0.8.1

    return jax.tree.map(cast, tree)


def retyped(tree: T, axes: Axes) -> T:
    """`tree`, declared to vary along just `axes`. No derivative of this communicates."""

    def retype(leaf: Any) -> Any:
        differs = is_array(leaf) and varying_axes(leaf) != axes
        return _RETYPED.bind(leaf, axes=axes) if differs else leaf

    return jax.tree.map(retype, tree)


def _with_axes(aval: Any, *, axes: Axes) -> Any:
    mesh = jax.sharding.get_abstract_mesh()
    aval = aval.update(sharding=aval.sharding.update(mesh=mesh))
    if hasattr(aval, "manual_axis_type"):
        return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))
    return aval.update(vma=axes)


_RETYPED = marker("retyped")
_RETYPED.def_abstract_eval(_with_axes)
ad.deflinear2(_RETYPED, lambda cotangent, x, axes: [retyped(cotangent, axes_of(x.aval))])
