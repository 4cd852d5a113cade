"""Look-ups in a traced program: the operations that read an array at computed indices.

`p[i]`, `jnp.take` and their kin are traced as a `dynamic_slice` or a `gather`, after any negative
index has been counted from the end. Neither fails if an index is out of range.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

NAMES = "dynamic_slice", "gather"


class Index(NamedTuple):
    """The indices of a look-up along one axis of its array."""

    operand: int
    """The operand of the look-up that holds them."""
    starts: jax.Array
    length: int
    """That of the axis."""
    last: int
    """The largest start that is in range."""


def indices(eqn: Any, operands: list[Any]) -> Iterator[Index]:
    shape, sizes = eqn.invars[0].aval.shape, eqn.params["slice_sizes"]
    if eqn.primitive.name == "gather":
        axes = eqn.params["dimension_numbers"].start_index_map
        found = [(axis, 1, operands[1][..., k]) for k, axis in enumerate(axes)]
    else:
        found = [(axis, axis + 1, operands[axis + 1]) for axis in range(len(shape))]
    for axis, operand, starts in found:
        yield Index(operand, jnp.asarray(starts), shape[axis], shape[axis] - sizes[axis])


def on_result(eqn: Any, values: ArrayLike) -> ArrayLike:
    """A value for each of an `Index`'s starts, spread over the entries that it reads."""
    if not np.ndim(values):
        return values
    shape, offsets = eqn.outvars[0].aval.shape, eqn.params["dimension_numbers"].offset_dims
    return lax.broadcast_in_dim(values, shape, [a for a in range(len(shape)) if a not in offsets])


def has_explicit_mode(eqn: Any) -> bool:
    """Whether the user has said what an index out of range means.

    `p[i]` has the same trace as `p.at[i].get(mode="clip")`, and under `vmap` as a `gather` that
    clips. Only the functions of JAX that made the operation tell them apart.
    """
    frames = getattr(eqn.source_info.traceback, "frames", ())
    own = itertools.takewhile(
        lambda frame: "jax/_src" in frame.file_name.replace("\\", "/"), frames
    )
    callers = {frame.function_name.rpartition(".")[2] for frame in own}
    mode = eqn.params.get("mode", lax.GatherScatterMode.CLIP)
    if mode == lax.GatherScatterMode.FILL_OR_DROP:
        return not _is_default(eqn.params["fill_value"], eqn.outvars[0].aval.dtype)
    is_slice = eqn.primitive.name == "dynamic_slice" or "dynamic_slice" in callers
    return mode == lax.GatherScatterMode.CLIP and ("get" in callers or not is_slice)


def _is_default(fill: Any, dtype: Any) -> bool:
    """`jnp.take` fills with NaN, or with the integer that is furthest from zero."""
    if jnp.issubdtype(dtype, jnp.integer):
        return fill == (jnp.iinfo(dtype).min or jnp.iinfo(dtype).max)
    return jnp.issubdtype(dtype, jnp.inexact) and bool(np.isnan(fill))
