"""Sparse rows cut into chunks of one width, with each row's last chunk padded by zeros."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from lsos_jax._core.control import blocks_of, ceil_div
from lsos_jax._core.numerics import add_at, dot, take
from lsos_jax.data.matrix import BLOCK_ENTRIES

_WIDTHS = range(1, 17)
_MOST_FUSED = 24
"""XLA fuses this many additions with their gathers, but never a reduction."""
_CHUNK_COST = 3
"""The bookkeeping of one chunk of a split row costs about as much as this many entries."""


class Layout(NamedTuple):
    """How rows are cut. It depends on the rows' lengths alone, and not on their order."""

    width: int
    most_chunks: int
    """Chunks in the longest row."""
    spread: float
    """The standard deviation of the chunks in a row, rounded up to a power of two."""

    def chunks(self, lengths: np.ndarray) -> np.ndarray:
        """The number of chunks in each row."""
        return np.ones_like(lengths) if self.most_chunks == 1 else -(-lengths // self.width)


def choose_layout(lengths: np.ndarray) -> Layout:
    """The cheapest layout for rows with these numbers of entries."""
    distinct, repeats = np.unique(lengths, return_counts=True)
    longest = max(int(distinct[-1]), 1)
    costs = {w: int(repeats @ -(-distinct // w)) * (w + _CHUNK_COST) for w in _WIDTHS}
    width = min(costs, key=costs.__getitem__)
    if longest <= width or longest * len(lengths) <= costs[width]:
        return Layout(longest, 1, 0.0)
    spread = float(np.std(-(-lengths // width)))
    return Layout(width, ceil_div(longest, width), 2.0 ** math.ceil(math.log2(spread + 0.01)))


class Chunks(NamedTuple):
    """Every x, u and total is a vector, or a matrix of which each column is treated alike."""

    columns: jax.Array
    """(chunks, width)"""
    values: jax.Array
    owners: jax.Array
    """The row of each chunk."""

    def times(self, x: jax.Array, squared: bool) -> jax.Array:
        """Each chunk times x."""
        width = self.values.shape[1]

        def term(j: int | jax.Array) -> jax.Array:
            entries = _entries(self.values[:, j], x, squared)
            return take(x, self.columns[:, j]) * jnp.expand_dims(entries, range(1, x.ndim))

        if width <= _MOST_FUSED:
            # Into a single gather XLA would fuse whatever made x, and repeat it for each entry.
            return functools.reduce(operator.add, map(term, range(width)))
        if x.ndim == 1:
            terms = _entries(self.values, x, squared) * take(x, self.columns)
            return dot(terms, jnp.ones(width, x.dtype))
        return lax.fori_loop(1, width, lambda j, sum: sum + term(j), term(0), unroll=8)

    def add_product(self, total: jax.Array, x: jax.Array, squared: bool) -> jax.Array:
        """total + A x."""
        return add_at(total, self.owners, self.times(x, squared))

    def add_transposed(self, total: jax.Array, factors: jax.Array, squared: bool) -> jax.Array:
        """`total` plus each chunk times its factor."""
        entries = _entries(self.values, factors, squared)
        entries = jnp.expand_dims(entries, range(2, factors.ndim + 1))
        terms = (entries * factors[:, None]).reshape(-1, *factors.shape[1:])
        return add_at(total, self.columns.ravel(), terms)  # flat, or XLA transposes both

    def in_blocks(
        self, visit: Callable[[jax.Array, "Chunks"], jax.Array], total: jax.Array
    ) -> jax.Array:
        """Fold over stored chunks, so few at a time that temporaries stay in the cache."""
        count, size = _blocks(*self.values.shape)
        blocks = Chunks(*(array.reshape(count, size, *array.shape[1:]) for array in self))
        return lax.scan(lambda total, block: (visit(total, block), None), total, blocks)[0]


def _entries(values: jax.Array, like: jax.Array, squared: bool) -> jax.Array:
    values = values.astype(like.dtype)
    return values**2 if squared else values


def _blocks(num_chunks: int, width: int) -> tuple[int, int]:
    return blocks_of(num_chunks, BLOCK_ENTRIES // width)


def count_stored(num_chunks: int, layout: Layout) -> int:
    """With a last chunk that is blank, and as many more as fill the blocks."""
    return math.prod(_blocks(num_chunks + 1, layout.width))


def cut(csr: scipy.sparse.csr_array, layout: Layout, num_stored: int) -> tuple[Chunks, Any]:
    """The chunks of a CSR matrix, on the host, and the place at which each row's begin."""
    if num_stored > np.iinfo(np.int32).max:
        raise ValueError("The matrix has too many entries for one device; see lsos.shard_rows.")
    lengths = np.diff(csr.indptr)
    counts = layout.chunks(lengths)
    starts = np.concatenate([[0], np.cumsum(counts)])
    slots = np.repeat(starts[:-1] * layout.width - csr.indptr[:-1], lengths)
    slots += np.arange(csr.nnz)
    columns = np.zeros((num_stored, layout.width), np.int32)
    values = np.zeros((num_stored, layout.width), csr.dtype)
    columns.ravel()[slots] = csr.indices
    values.ravel()[slots] = csr.data
    owners = np.zeros(num_stored, np.int32)
    owners[: starts[-1]] = np.repeat(np.arange(len(lengths), dtype=np.int32), counts)
    return Chunks(columns, values, owners), starts.astype(np.int32)  # type: ignore[arg-type]
