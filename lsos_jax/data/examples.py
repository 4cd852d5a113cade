"""Any pytree of arrays with a common leading axis, as data."""

import numbers
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import JAXSparse

from lsos_jax._core.numerics import take
from lsos_jax._core.trees import PyTree, is_array, pytree
from lsos_jax.data.checks import as_numbers, in_native_order, would_wrap
from lsos_jax.data.dataset import Dataset
from lsos_jax.data.lazy import is_lazy
from lsos_jax.data.matrix import Dense


@pytree
class Wide:
    """Integers beyond 32 bits, without 64-bit types. They serve as seeds, but not as numbers."""

    low: Any
    """As JAX wraps them, and as the loss gets them."""
    excess: Any
    """The rest, as floats."""

    @classmethod
    def of(cls, array: np.ndarray) -> "Wide":
        low = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        return cls(low, (((array >> 32) + (low < 0)) * 2.0**32).astype(np.float32))


def is_wide(node: Any) -> bool:
    return isinstance(node, Wide)


def narrowed(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda node: node.low if is_wide(node) else node, tree, is_leaf=is_wide)


def as_examples(data: PyTree) -> PyTree:
    """Turn frames and lists of numbers into arrays, and check that all have the same rows."""
    if isinstance(data, Dataset):
        return data
    data = jax.tree.map_with_path(_as_array, data, is_leaf=_is_leaf)
    shapes = {name_of(path): leaf.shape for path, leaf in jax.tree.leaves_with_path(data, is_lazy)}
    if not shapes:
        raise ValueError("The data holds no arrays.")
    if () in shapes.values() or len({shape[0] for shape in shapes.values()}) > 1:
        raise ValueError(
            f"Mismatched lengths: the data needs one common leading axis, got {shapes}."
        )
    if next(iter(shapes.values()))[0] == 0:
        raise ValueError("The data has no rows.")
    return data


def count_rows(data: PyTree) -> int:
    return (data if isinstance(data, Dataset) else jax.tree.leaves(data, is_lazy)[0]).shape[0]


def take_rows(data: PyTree, rows: jax.Array) -> PyTree:
    """Those rows of every array, in memory. A `Dataset` becomes dense, and loses its weights."""
    if isinstance(data, Dataset):
        features = Dense(data.features.take(rows).todense())
        return data._part(features, lambda values: take(values, rows))
    return jax.tree.map(
        lambda leaf: leaf.read(rows) if is_lazy(leaf) else take(leaf, rows), data, is_leaf=is_lazy
    )


def allows_infinity(data: PyTree) -> bool:
    """A user's loss may give it a meaning, such as an open interval. A `Dataset` is finite."""
    return not isinstance(data, Dataset)


def require_usable_sources(data: PyTree) -> None:
    """Read all lazy rows, and name the first with a NaN, or an infinity where none is allowed."""
    for path, leaf in jax.tree.leaves_with_path(data, is_lazy):
        if is_lazy(leaf):
            name = "features" if isinstance(data, Dataset) else name_of(path)
            leaf.require_finite(name, allows_infinity(data))


def name_of(path: Any) -> str:
    return "data" + jax.tree_util.keystr(path)


def _is_leaf(node: Any) -> bool:
    return is_lazy(node) or isinstance(node, JAXSparse) or _is_list_of_numbers(node)


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and (
        not node or isinstance(node[0], numbers.Number) or _is_list_of_numbers(node[0])
    )


def _as_array(path: Any, leaf: Any) -> Any:
    if scipy.sparse.issparse(leaf) or isinstance(leaf, JAXSparse):
        raise TypeError(
            f"{name_of(path)} is sparse: wrap the data with lsos.dataset(X, y). For a loss that "
            "needs further params beside X @ weights, use lsos.linear_model with coefficients=."
        )
    leaf = in_native_order(leaf)
    ready = is_array(leaf) and leaf.dtype != object and not np.ma.isMaskedArray(leaf)
    if ready and isinstance(leaf, np.ndarray) and would_wrap(leaf):
        return Wide.of(leaf)
    return leaf if ready or is_lazy(leaf) else as_numbers(name_of(path), leaf)
