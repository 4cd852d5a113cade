"""Dealing rows from the host to devices and processes."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lsos_jax._core.control import ceil_div
from lsos_jax._core.trees import PyTree, is_key, pytree, static
from lsos_jax.data import sparse
from lsos_jax.data.checks import require_finite
from lsos_jax.data.dataset import Dataset
from lsos_jax.data.examples import count_rows, name_of
from lsos_jax.data.matrix import Dense
from lsos_jax.data.sharding import Sharded


def deal(num_rows: int, num_shards: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The `length` rows of each shard, and which of them are no padding."""
    own = np.array_split(np.arange(num_rows), num_shards)
    # Padding repeats a real row, so that it lies in the loss's domain.
    rows = [np.pad(each, (0, length - len(each)), constant_values=num_rows - 1) for each in own]
    return np.stack(rows), np.stack([np.arange(length) < len(each) for each in own])


def from_host(data: PyTree, mesh: Mesh) -> Sharded:
    """Each process's rows, on that process's devices of `mesh`."""
    data = jax.tree.map(_Key.of, data)
    gather, num_rows, devices = _gatherer(mesh), count_rows(data), mesh.local_devices
    weights = np.ones(num_rows)
    if isinstance(data, Dataset) and data.weights is not None:
        weights = np.asarray(data.weights, float)
    counts = gather([num_rows, ceil_div(num_rows, len(devices))])
    length = int(counts[:, 1].max())
    first_row = counts[: jax.process_index(), 0].sum()
    scale = length * mesh.size / gather(weights.sum()).sum()

    padded, present = deal(num_rows, len(devices), length)
    shards = [
        (
            part,
            scale * weights[rows] * real,
            np.where(real, rows + first_row, -1).astype(np.int32),
            weights[rows] * real,
        )
        for part, rows, real in zip(
            _split(data, list(padded), gather), padded, present, strict=True
        )
    ]
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))

    def assemble(*parts: np.ndarray) -> jax.Array:
        shape = (mesh.size * len(parts[0]), *parts[0].shape[1:])
        arrays = [jax.device_put(p, d) for p, d in zip(parts, devices, strict=True)]
        return jax.make_array_from_single_device_arrays(shape, sharding, arrays)

    examples, row_weights, row_numbers, given = jax.tree.map(assemble, *shards)
    examples = jax.tree.map(_Key.back, examples, is_leaf=lambda node: isinstance(node, _Key))
    return Sharded(examples, row_weights, row_numbers, given, mesh, mesh.axis_names)


@pytree
class _Key:
    """Typed keys as their bits, which NumPy can hold."""

    bits: jax.Array
    impl: Any = static()

    @staticmethod
    def of(leaf: Any) -> Any:
        return _Key(jax.random.key_data(leaf), jax.random.key_impl(leaf)) if is_key(leaf) else leaf

    @staticmethod
    def back(node: Any) -> Any:
        if isinstance(node, _Key):
            return jax.random.wrap_key_data(node.bits, impl=node.impl)
        return node


def _gatherer(mesh: Mesh) -> Callable[[Any], np.ndarray]:
    """A function that stacks a host value of every process of the mesh."""
    if len(mesh.local_devices) == mesh.size:
        return lambda value: np.asarray(value)[None]
    return lambda value: np.asarray(multihost_utils.process_allgather(np.asarray(value)))


def _split(
    data: PyTree, parts: list[np.ndarray], gather: Callable[..., np.ndarray]
) -> list[PyTree]:
    if not isinstance(data, Dataset):
        data = jax.tree.map(np.asarray, data)
        for path, leaf in jax.tree.leaves_with_path(data):
            require_finite(name_of(path), leaf, allow_infinity=True)
        return [jax.tree.map(lambda leaf, rows=rows: leaf[rows], data) for rows in parts]
    features: Any = data.features
    own = data.shape[1], isinstance(features, sparse.Sparse), data.offsets is not None
    widths, any_sparse, with_offsets = gather(own).T
    if len(set(with_offsets)) > 1:
        raise ValueError("Only some processes have offsets. Pass zeros in the others.")
    if len(set(widths)) > 1:
        raise ValueError(f"The processes disagree on the number of features: {widths.tolist()}.")
    host = np.asarray(features.values) if isinstance(features, Dense) else sparse.to_csr(features)
    matrices: list[Any]
    if any_sparse.any():
        matrices = sparse.from_csr([scipy.sparse.csr_array(host[rows]) for rows in parts], gather)
    else:
        matrices = [Dense(host[rows]) for rows in parts]
    on_host = data._part(None, np.asarray)
    return [on_host._part(m, itemgetter(rows)) for m, rows in zip(matrices, parts, strict=True)]
