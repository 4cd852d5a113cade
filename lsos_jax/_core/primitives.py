"""Operations that return their argument, and act only under `vmap` or a derivative.

They are primitives because a `custom_jvp` is not safe: the first derivative of a `scan` can drop
the rules in its body, and a second derivative is then silently wrong. `lax.stop_gradient` is such
a rule too.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lsos_jax._core.trees import is_traced

T = TypeVar("T")
Rule = Callable[[list[Any], list[Any]], list[jax.Array]]


def marker(name: str, alone: Callable[[Any], Any] = lambda value: value) -> Primitive:
    """An operation on one array that keeps its type. Its derivative is zero until one is given."""
    primitive = Primitive(name)
    primitive.def_impl(lambda value, **_: alone(value))
    primitive.def_abstract_eval(lambda value, **_: value)
    mlir.register_lowering(primitive, mlir.lower_fun(primitive.impl, multiple_results=False))
    batching.defvectorized(primitive)
    ad.defjvp(primitive, None)
    return primitive


def _on_tracers(primitive: Primitive, tree: T, **options: Any) -> T:
    def mark(leaf: Any) -> Any:
        real = is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)
        return primitive.bind(leaf, **options) if real else leaf

    return jax.tree.map(mark, tree)


def frozen(tree: T) -> T:
    """`tree` as constants of any derivative."""
    return _on_tracers(_FROZEN, tree)


def forward_only(tree: T, reason: str) -> T:
    """`tree`, but a derivative through it in reverse mode is refused."""
    return _on_tracers(_FORWARD_ONLY, tree, reason=reason)


def without_derivative(tree: T, reason: str) -> T:
    """`tree`, but any derivative through it is refused."""
    return _on_tracers(_WITHOUT_DERIVATIVE, tree, reason=reason)


def is_staged() -> bool:
    """Whether even operations on constants are being recorded, as inside `jit`."""
    return is_traced(_FROZEN.bind(np.float32(0)))


def is_constant(array: jax.Array) -> jax.Array:
    """True, unless `array` is being differentiated, now or by any enclosing derivative."""
    return _IS_CONSTANT.bind(array.ravel()[0]) > 0


def same_on_devices(value: jax.Array, axis: Any) -> jax.Array:
    """`value`, which all devices along `axis` hold. A gradient by it gathers all their parts."""
    return _SAME_ON_DEVICES.bind(value, axis=axis)


def with_tangents(outputs: list[jax.Array], inputs: list[Any], rule: Rule) -> list[jax.Array]:
    """`outputs`, as a function of `inputs` with the derivative `rule`.

    `rule(outputs + inputs, tangents)` gets None for each input that does not move. The outputs that
    it receives have this derivative in turn, which gives all higher ones.
    """
    return _WITH_TANGENTS.bind(*outputs, *inputs, count=len(outputs), rule=rule)


def _refuse(*_: Any, reason: str) -> Any:
    raise ValueError(reason)


def _apply_rule(arrays: Any, tangents: Any, *, count: int, rule: Rule) -> Any:
    inputs = list(arrays[count:])
    outputs = with_tangents(list(arrays[:count]), inputs, rule)
    still = (isinstance(t, ad.Zero) or t.dtype == jax.dtypes.float0 for t in tangents[count:])
    moving = [None if flag else t for flag, t in zip(still, tangents[count:], strict=True)]
    if all(tangent is None for tangent in moving):
        return outputs, [ad.Zero(jax.typeof(output).to_tangent_aval()) for output in outputs]
    return outputs, rule([*outputs, *map(jnp.asarray, inputs)], moving)


def _batched_rule(arrays: Any, axes: Any, *, count: int, rule: Rule) -> Any:
    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)
    outputs = [
        jnp.broadcast_to(a, (size, *a.shape)) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(arrays[:count], axes, strict=False)
    ]
    own = list(axes[count:])
    batched = jax.vmap(rule, ([0] * count + own, own))
    return with_tangents(outputs, arrays[count:], batched), [0] * count


_FROZEN = marker("frozen")

_FORWARD_ONLY = marker("forward_only")
ad.deflinear2(_FORWARD_ONLY, _refuse)

_WITHOUT_DERIVATIVE = marker("without_derivative")
ad.primitive_jvps[_WITHOUT_DERIVATIVE] = _refuse

# JAX calls a derivative's rule only if the argument moves.
_IS_CONSTANT = marker("is_constant", jnp.ones_like)
ad.primitive_jvps[_IS_CONSTANT] = lambda values, _: (
    jnp.zeros_like(values[0]),
    ad.Zero(jax.typeof(values[0]).to_tangent_aval()),
)

# A mean of equal tangents changes nothing, but its transpose is the sum that a gradient needs.
_SAME_ON_DEVICES = marker("same_on_devices")
ad.defjvp(_SAME_ON_DEVICES, lambda tangent, _, axis: lax.pmean(tangent, axis))

_WITH_TANGENTS = Primitive("with_tangents")
_WITH_TANGENTS.multiple_results = True
_WITH_TANGENTS.def_impl(lambda *arrays, count, rule: arrays[:count])
_WITH_TANGENTS.def_abstract_eval(_WITH_TANGENTS.impl)
mlir.register_lowering(_WITH_TANGENTS, lambda _, *arrays, count, rule: arrays[:count])
batching.primitive_batchers[_WITH_TANGENTS] = _batched_rule
ad.primitive_jvps[_WITH_TANGENTS] = _apply_rule
