"""A user's function as it is now: its traced program, and the arrays that it reads.

`jit` knows a function by its identity, so it would go on using old values of the variables that
the function reads. It knows a `Closure` by what it computes.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr

from lsos_jax._core.identity import Identity, identity
from lsos_jax._core.numerics import products_at
from lsos_jax._core.primitives import forward_only, without_derivative
from lsos_jax._core.programs import detached, without_repeats
from lsos_jax._core.splits import splitting_mesh
from lsos_jax._core.trees import PyTree, is_traced, pytree
from lsos_jax._core.varying import NOWHERE, Axes, axes_of, made_to_vary, retyped, varying_axes

_READ_BY_RULE = (
    "JAX cannot differentiate by a value that a custom_jvp or custom_vjp rule closes over. Make "
    "that value an argument of the function that has the rule."
)
_SHARED = (
    "Inside shard_map, this function closes over values that vary over the devices and over some "
    "that do not. For a gradient by the latter, make them vary too, with jax.lax.pcast."
)
_REF = (
    "The function reads or writes a jax.Ref, but it has to be pure. Read the Ref outside, as "
    "`value = ref[...]`, and let the function use that value."
)


@dataclasses.dataclass(frozen=True)
class Program(Identity):
    outputs: Any
    jaxpr: Jaxpr = dataclasses.field(compare=False)
    axes: Axes
    """Those of the user's `shard_map` along which the constants vary."""


@pytree
class Closure:
    constants: list[Any]
    program: Program

    def __call__(self, *args: PyTree) -> PyTree:
        jaxpr, inputs = self.program.jaxpr, [*self.constants, *jax.tree.leaves(args)]
        if self.program.axes:
            inputs = [
                retyped(a, axes_of(v.aval)) for a, v in zip(inputs, jaxpr.invars, strict=True)
            ]
        leaves = jax.core.eval_jaxpr(jaxpr, (), *inputs)
        leaves = retyped(leaves, NOWHERE) if self.program.axes else leaves
        return jax.tree.unflatten(self.program.outputs, leaves)


def close(function: Callable[..., PyTree], *args: PyTree, split: bool = False) -> Closure:
    """`function` for arguments shaped like `args`, and with `split` also split like them."""
    mesh = splitting_mesh(args) if split else None

    def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
        sharding = None if mesh is None else jax.typeof(leaf).sharding
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding)

    shaped = jax.tree.map(shape_of, args)
    if mesh is None:  # apart from the user's mesh, the program can run on each device's own rows
        mesh = jax.sharding.get_abstract_mesh()
        mesh = mesh if mesh.manual_axes else jax.sharding.AbstractMesh((), ())
    with jax.sharding.use_abstract_mesh(mesh), products_at("highest"):
        traced, shapes = _trace(function, shaped, NOWHERE)
        if axes := varying_axes(traced.consts):
            traced, shapes = _trace(function, shaped, axes)
        if any(isinstance(constant, jax.Ref) for constant in traced.consts):
            raise TypeError(_REF)
        jaxpr = detached(traced)
        known, jaxpr = identity(jaxpr), without_repeats(jaxpr)
    without_derivative(known.tracers, _READ_BY_RULE)
    program = Program(**vars(known), outputs=jax.tree.structure(shapes), jaxpr=jaxpr, axes=axes)
    return Closure([_as_argument(constant, axes) for constant in traced.consts], program)


def _as_argument(constant: Any, axes: Axes) -> jax.Array:
    if not is_traced(constant):
        with jax.enable_x64(True):  # its dtype is the program's, which may have turned that on
            constant = jnp.asarray(constant)
    return forward_only(constant, _SHARED) if varying_axes(constant) != axes else constant


def _trace(function: Callable[..., PyTree], args: PyTree, axes: Axes) -> tuple[ClosedJaxpr, PyTree]:
    if axes:
        args = made_to_vary(jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), args), axes)
    # A new function each time, because JAX would remember its trace of the old one.
    return jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
