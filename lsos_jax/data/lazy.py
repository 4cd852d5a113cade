"""Rows that stay where they are, such as in a file, until a program needs them."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Iterator
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lsos_jax._core.control import blocks_of, ceil_div
from lsos_jax._core.trees import PyTree, pytree, static
from lsos_jax.data import sources
from lsos_jax.data.checks import as_floats, require_finite
from lsos_jax.data.matrix import Dense

_USUAL_BYTES, _MOST_BYTES = 2**23, 64 * 10**6
"""Of a block, with its numbers as doubles. The usual one is in the cache for its second product."""


def lazy_rows(array: Any) -> "LazyRows":
    """Leave rows on disk until a run needs them, so that the data may be larger than memory.

    Nothing is read here. The rows must not change while a run reads them.

    Args:
        array: anything with a `shape`, a NumPy `dtype` and slices `array[start:stop]`, such as a
            NumPy memory map, or an array of h5py, zarr, dask or xarray.

    Returns:
        A stand-in for dense rows: the features of `dataset`, or any leaf of the data of a
            `finite_sum`.

    Examples:
        >>> import numpy as np, lsos_jax as lsos
        >>> lsos.lazy_rows(np.zeros((1000, 3), np.uint8))  # or np.load(path, mmap_mode="r")
        LazyRows(uint8[1000, 3])
    """
    if isinstance(array, LazyRows):
        return array
    shape, dtype = _description(array)
    match getattr(array, "chunks", None):
        case (numbers.Integral() as rows, *_):
            chunk_rows = max(int(rows), 1)
        case ((numbers.Integral(), *_) as lengths, *_):  # dask and xarray list every chunk
            chunk_rows = max(int(max(lengths)), 1)
        case _:
            chunk_rows = 1
    return LazyRows(sources.register(array), shape, dtype, chunk_rows)


@pytree
class LazyRows:
    """What `lazy_rows` returns. Of its fields, only `shape` and `dtype` are public."""

    token: jax.Array
    shape: tuple[int, ...] = static()
    dtype: np.dtype = static()
    chunk_rows: int = static()
    """Those that the source stores together, and must decode together."""

    def __repr__(self) -> str:
        return f"LazyRows({self.dtype}{list(self.shape)})"

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(
            "lazy rows can be a dataset's features, or part of a finite_sum's data. Pass anything "
            "else as an array, which takes only a few numbers for each row."
        )

    @property
    def num_stored(self) -> int:
        return math.prod(self.shape)

    def read(self, rows: jax.Array, dtype: Any = None) -> jax.Array:
        """By default in the stored dtype, if JAX can hold that."""
        dtype = jax.dtypes.canonicalize_dtype(dtype or self.dtype)
        return _READ.bind(self.token, rows, row_shape=self.shape[1:], dtype=dtype)

    def take(self, rows: jax.Array) -> Dense:
        long = self.dtype.itemsize == 8  # such integers must not pass through 32 bits
        return Dense(as_floats(self.read(rows, float if long else None)))

    def on_host(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each block, with the number of its first row."""
        length, dtype = self.shape[0], jax.dtypes.canonicalize_dtype(self.dtype)
        _, size = blocks_to_read(self)
        for start in range(0, length, size):
            rows = np.arange(start, min(start + size, length))
            yield start, _read_on_host(self.token, rows, row_shape=self.shape[1:], dtype=dtype)

    def require_finite(self, name: str, allow_infinity: bool = False) -> None:
        """Name the first row with a NaN or an infinity."""
        for start, block in self.on_host() if jnp.issubdtype(self.dtype, jnp.inexact) else ():
            require_finite(name, block, allow_infinity, start)


def is_lazy(node: Any) -> bool:
    return isinstance(node, LazyRows)


def has_lazy_rows(data: PyTree) -> bool:
    return any(map(is_lazy, jax.tree.leaves(data, is_leaf=is_lazy)))


def borrowed(data: PyTree) -> PyTree:
    """`data` with tokens that keep no source alive, for a caller that waits for its programs.

    XLA's thread drops a program's arguments only after it has reported the result. With the
    original token among them, the source could outlive the call, by however long that thread waits
    for a core.
    """

    def copied(node: Any) -> Any:
        if not is_lazy(node):
            return node
        place = node.token.sharding if getattr(node.token, "committed", False) else None
        return dataclasses.replace(node, token=jax.device_put(np.array(node.token), place))

    return jax.tree.map(copied, data, is_leaf=is_lazy)


def blocks_to_read(data: PyTree, extra: int = 0) -> tuple[int, int]:
    """The count and size of the blocks of a pass, if each row needs `extra` numbers more."""
    leaves = jax.tree.leaves(data, is_leaf=is_lazy)
    widest = max(filter(is_lazy, leaves), key=_row_bytes)
    length, chunk = widest.shape[0], widest.chunk_rows
    row_bytes = max(sum(map(_row_bytes, leaves)) + 8 * extra, 1)
    usual = _USUAL_BYTES // row_bytes
    if chunk == 1 or length <= usual:
        return blocks_of(length, usual)
    whole_chunks = min(max(usual // chunk, 1) * chunk, length)
    _, size = blocks_of(whole_chunks, _MOST_BYTES // row_bytes)
    return ceil_div(length, size), size


def _row_bytes(leaf: Any) -> int:
    return math.prod(leaf.shape[1:]) * max(leaf.dtype.itemsize, 8)


def _description(array: Any) -> tuple[tuple[int, ...], np.dtype]:
    kind = type(array).__name__
    if scipy.sparse.issparse(array):
        raise TypeError(
            "lazy_rows takes dense rows only, since the layout of a sparse matrix depends on all "
            "its entries. Pass the matrix to lsos.dataset itself."
        )
    if isinstance(array, jax.Array):
        raise TypeError("A JAX array is on its device already: pass it without lazy_rows.")
    try:
        shape, dtype = tuple(map(int, array.shape)), np.dtype(array.dtype).newbyteorder("=")
        type(array).__getitem__  # noqa: B018
    except (AttributeError, TypeError, ValueError):
        raise TypeError(
            f"lazy_rows needs an array with a shape, a NumPy dtype and slices of rows, got {kind}. "
            'For a .npy file, pass np.load(path, mmap_mode="r").'
        ) from None
    is_number = jnp.issubdtype(dtype, jnp.number) and dtype.char not in "gGm"
    if not (is_number or dtype.kind == "b"):
        raise ValueError(f"lazy_rows needs numbers of a dtype that JAX has, got {dtype}.")
    if not shape or not 0 < shape[0] < 2**31:
        raise ValueError(f"lazy_rows needs from 1 to 2**31 - 1 rows, got the shape {shape}.")
    return shape, dtype


def _read_in_place(token: Any, rows: Any, *, row_shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """On a CPU the host writes to XLA's own buffer, which is faster than `pure_callback`."""

    def fill(_: Any, out: Any, token: Any, rows: Any) -> None:
        sources.read_into(np.asarray(out), token, rows)

    return buffer_callback(fill, jax.ShapeDtypeStruct((len(rows), *row_shape), dtype))(token, rows)


def _read_and_send(token: Any, rows: Any, *, row_shape: tuple[int, ...], dtype: Any) -> jax.Array:
    read = functools.partial(_read_on_host, row_shape=row_shape, dtype=dtype)
    return jax.pure_callback(
        read, jax.ShapeDtypeStruct((len(rows), *row_shape), dtype), token, rows
    )


def _read_on_host(token: Any, rows: Any, *, row_shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    sources.read_into(out := np.empty((len(rows), *row_shape), dtype), token, rows)
    return out


def _read_batch(inputs: Any, axes: Any, **options: Any) -> tuple[jax.Array, int]:
    """One request for the whole batch, in which a row that several want is read once."""
    token, rows = (
        a if i is None else jnp.moveaxis(a, i, 0) for a, i in zip(inputs, axes, strict=True)
    )
    if axes[0] is not None:  # each has a source of its own
        batch = token, jnp.broadcast_to(rows, (len(token), rows.shape[-1]))
        return lax.map(lambda one: _READ.bind(*one, **options), batch), 0
    shape = *rows.shape, *options["row_shape"]
    if not rows.size:
        return jnp.zeros(shape, options["dtype"]), 0
    return _READ.bind(token, rows.ravel(), **options).reshape(shape), 0


_READ = Primitive("read_rows")
_READ.def_impl(lambda *inputs, **options: jnp.asarray(_read_on_host(*inputs, **options)))
_READ.def_abstract_eval(
    lambda _, rows, *, row_shape, dtype: rows.update(
        shape=(*rows.shape, *row_shape), dtype=dtype, weak_type=False
    )
)
mlir.register_lowering(_READ, mlir.lower_fun(_read_in_place, False), "cpu")
mlir.register_lowering(_READ, mlir.lower_fun(_read_and_send, False), cacheable=False)
batching.primitive_batchers[_READ] = _read_batch
ad.defjvp(_READ, None, None)
