"""A product with a sparse matrix as one operation, so that `vmap` adds columns to it.

JAX would batch the gathers and scatters inside, with the batch axis first. With it last, each
stored entry is read once for all of them, which is several times faster.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lsos_jax._core.fusion import materialised

_PRODUCT = Primitive("sparse_product")


def product(matrix: Any, x: jax.Array, transposed: bool, squared: bool) -> jax.Array:
    """`matrix.multiply(x, transposed, squared)`, for a pytree `matrix` that has a `shape`."""
    leaves, structure = jax.tree.flatten(matrix)
    length = matrix.shape[transposed]
    return _PRODUCT.bind(
        x, *leaves, structure=structure, length=length, transposed=transposed, squared=squared
    )


def _multiply(
    x: jax.Array, *leaves: jax.Array, structure: Any, length: int, transposed: bool, squared: bool
) -> jax.Array:
    return jax.tree.unflatten(structure, leaves).multiply(x, transposed, squared)


def _batched(inputs: Any, axes: Any, **options: Any) -> tuple[jax.Array, int]:
    if (
        any(axis is not None for axis in axes[1:]) or not inputs[0].size
    ):  # own rows, or an empty batch
        return jax.vmap(functools.partial(_multiply, **options), tuple(axes))(*inputs), 0
    # All else has the batch axis first, and is not vectorised if XLA fuses it with a transposition.
    x = jnp.moveaxis(materialised(inputs[0]), axes[0], -1)
    columns = _PRODUCT.bind(x.reshape(len(x), -1), *inputs[1:], **options)
    return materialised(jnp.moveaxis(columns.reshape(-1, *x.shape[1:]), -1, 0)), 0


def _tangent(inputs: Any, tangents: Any, **options: Any) -> Any:
    if all(isinstance(tangent, ad.Zero) for tangent in tangents[1:]):
        return tuple(_PRODUCT.bind(x, *inputs[1:], **options) for x in (inputs[0], tangents[0]))
    tangents = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_multiply, **options), tuple(inputs), tangents)


def _transpose(cotangent: Any, x: Any, *leaves: jax.Array, **options: Any) -> list[Any]:
    options |= {"transposed": not options["transposed"], "length": x.aval.shape[0]}
    return [_PRODUCT.bind(ad.instantiate_zeros(cotangent), *leaves, **options)] + [None] * len(
        leaves
    )


_PRODUCT.def_impl(_multiply)
_PRODUCT.def_abstract_eval(lambda x, *_, length, **__: x.update(shape=(length, *x.shape[1:])))
mlir.register_lowering(_PRODUCT, mlir.lower_fun(_multiply, multiple_results=False))
batching.primitive_batchers[_PRODUCT] = _batched
ad.primitive_jvps[_PRODUCT] = _tangent
ad.primitive_transposes[_PRODUCT] = _transpose
