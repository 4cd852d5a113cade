"""Sparse matrices whose cost follows the stored entries.

Each row is cut into chunks of one width and its last chunk is padded with zeros. If rows are
about equally long, a row is one chunk. Otherwise the number of chunks in a batch is random: a
block sized for nearly every batch is gathered once, and a loop that seldom runs does the rest.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from lsos_jax._core.control import blocks_of, ceil_div, lane_max
from lsos_jax._core.numerics import add_at, dot, take
from lsos_jax._core.trees import pytree, static
from lsos_jax.data.matrix import BLOCK_ENTRIES

_WIDTHS = range(1, 33)
_MOST_FUSED = 16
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


class _Block(NamedTuple):
    columns: jax.Array
    values: jax.Array
    owners: jax.Array
    """The row of each chunk."""

    def entries(self, like: jax.Array, squared: bool) -> jax.Array:
        values = self.values.astype(like.dtype)
        return values**2 if squared else values

    def products(self, x: jax.Array, squared: bool) -> jax.Array:
        """Each chunk times x."""
        terms = self.entries(x, squared) * take(x, self.columns)
        if terms.shape[1] > _MOST_FUSED:
            return dot(terms, jnp.ones(terms.shape[1], x.dtype))
        # XLA fuses a few additions of columns with the gather, but never a reduction.
        return functools.reduce(operator.add, jnp.unstack(terms, axis=1))

    def add_to(self, total: jax.Array, factors: jax.Array, squared: bool) -> jax.Array:
        """`total` plus each chunk times its factor."""
        terms = self.entries(factors, squared) * factors[:, None]
        return add_at(total, self.columns.ravel(), terms.ravel())  # flat, or XLA transposes both


_Visit = Callable[[jax.Array, _Block], jax.Array]


class _Chunks:
    """The products of a matrix that can visit its chunks block by block."""

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    def _fold(self, visit: _Visit, total: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _one_chunk_a_row(self) -> _Block | None:
        """All chunks, if chunk i is row i."""
        raise NotImplementedError

    def matvec(self, x: jax.Array, squared: bool = False) -> jax.Array:
        def visit(total: jax.Array, block: _Block) -> jax.Array:
            return add_at(total, block.owners, block.products(x, squared))

        if rows := self._one_chunk_a_row():
            return rows.products(x, squared)[: self.shape[0]]
        return self._fold(visit, jnp.zeros(self.shape[0], x.dtype))

    def rmatvec(self, u: jax.Array, squared: bool = False) -> jax.Array:
        def visit(total: jax.Array, block: _Block) -> jax.Array:
            return block.add_to(total, take(u, block.owners), squared)

        return self._fold(visit, jnp.zeros(self.shape[1], u.dtype))

    def _dense(self, dtype: np.dtype) -> jax.Array:
        def visit(total: jax.Array, block: _Block) -> jax.Array:
            return total.at[block.owners[:, None], block.columns].add(block.values)

        return self._fold(visit, jnp.zeros(self.shape, dtype))


@pytree
class Sparse(_Chunks):
    columns: jax.Array
    """(chunks, width)"""
    values: jax.Array
    owners: jax.Array
    starts: jax.Array
    """Row i has the chunks from starts[i] up to starts[i + 1]."""
    num_columns: int = static()
    layout: Layout = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.starts.shape[0] - 1, self.num_columns

    @property
    def num_stored(self) -> int:
        return self.values.size

    def take(self, rows: jax.Array) -> "_Batch":
        return _Batch(self, rows)

    def todense(self) -> jax.Array:
        return self._dense(self.values.dtype)

    def _one_chunk_a_row(self) -> _Block | None:
        fused = self.layout.most_chunks == 1 and self.layout.width <= _MOST_FUSED
        return _Block(self.columns, self.values, self.owners) if fused else None

    def _fold(self, visit: _Visit, total: jax.Array) -> jax.Array:
        count, size = _storage_blocks(self.values.shape[0], self.layout)
        arrays = self.columns, self.values, self.owners
        blocks = _Block(*(a.reshape(count, size, *a.shape[1:]) for a in arrays))
        return lax.scan(lambda total, block: (visit(total, block), None), total, blocks)[0]


class _Batch(_Chunks):
    """Some rows of a `Sparse`."""

    def __init__(self, matrix: Sparse, rows: jax.Array) -> None:
        self._matrix, self._size = matrix, len(rows)
        layout = matrix.layout
        self._may_overflow = False
        if layout.most_chunks == 1:
            owners = jnp.arange(len(rows), dtype=jnp.int32)
            self._first = self._gather(rows, owners)
            return
        stops = take(matrix.starts, rows + 1)
        self._ends = jnp.cumsum(stops - take(matrix.starts, rows), dtype=jnp.int32)
        self._shifts = stops - self._ends
        expected = len(rows) * matrix.values.shape[0] / matrix.shape[0]
        margin = min(3 * layout.spread * math.sqrt(len(rows)), expected / 2)
        worst = len(rows) * layout.most_chunks
        self._capacity = min(worst, max(math.ceil(expected + margin), 64))
        self._may_overflow = self._capacity < worst
        self._first = self._block(0)

    @property
    def shape(self) -> tuple[int, int]:
        return self._size, self._matrix.num_columns

    def todense(self) -> jax.Array:
        return self._dense(self._matrix.values.dtype)

    def rmatvec(self, u: jax.Array, squared: bool = False) -> jax.Array:
        if rows := self._one_chunk_a_row():
            return rows.add_to(jnp.zeros(self.shape[1], u.dtype), u, squared)
        return super().rmatvec(u, squared)

    def _block(self, start: int | jax.Array) -> _Block:
        """The batch's chunks from `start` on, and zero chunks after the last."""
        slots = start + jnp.arange(self._capacity, dtype=jnp.int32)
        places = jnp.clip(self._ends[:-1] - start, 0, self._capacity)
        rows_ended = add_at(jnp.zeros(self._capacity + 1, jnp.int32), places, jnp.int32(1))
        owners = jnp.cumsum(rows_ended[:-1], dtype=jnp.int32)
        blank = self._matrix.values.shape[0] - 1
        chunks = jnp.where(slots < self._ends[-1], slots + take(self._shifts, owners), blank)
        return self._gather(chunks, owners)

    def _gather(self, chunks: jax.Array, owners: jax.Array) -> _Block:
        return _Block(take(self._matrix.columns, chunks), take(self._matrix.values, chunks), owners)

    def _one_chunk_a_row(self) -> _Block | None:
        return self._first if self._matrix.layout.most_chunks == 1 else None

    def _fold(self, visit: _Visit, total: jax.Array) -> jax.Array:
        total = visit(total, self._first)
        if not self._may_overflow:
            return total
        needed = lane_max(self._ends[-1])
        return lax.while_loop(
            lambda carry: carry[0] < needed,
            lambda carry: (carry[0] + self._capacity, visit(carry[1], self._block(carry[0]))),
            (jnp.int32(self._capacity), total),
        )[1]


def _storage_blocks(num_chunks: int, layout: Layout) -> tuple[int, int]:
    return blocks_of(num_chunks, BLOCK_ENTRIES // layout.width)


def from_csr(csr: scipy.sparse.csr_array, layout: Layout, min_chunks: int = 0) -> Sparse:
    """Cut a CSR matrix into chunks, on the host. The last chunk is always blank."""
    lengths = np.diff(csr.indptr)
    counts = layout.chunks(lengths)
    starts = np.concatenate([[0], np.cumsum(counts)])
    num_chunks = math.prod(_storage_blocks(max(int(starts[-1]), min_chunks) + 1, layout))
    if num_chunks > np.iinfo(np.int32).max:
        raise ValueError("The matrix has too many entries for one device; see lsos.shard_rows.")
    slots = np.repeat(starts[:-1] * layout.width - csr.indptr[:-1], lengths)
    slots += np.arange(csr.nnz)
    columns = np.zeros((num_chunks, layout.width), np.int32)
    values = np.zeros((num_chunks, layout.width), csr.dtype)
    columns.ravel()[slots] = csr.indices
    values.ravel()[slots] = csr.data
    owners = np.zeros(num_chunks, np.int32)
    owners[: starts[-1]] = np.repeat(np.arange(len(lengths), dtype=np.int32), counts)
    arrays = columns, values, owners, starts.astype(np.int32)
    return Sparse(*arrays, num_columns=int(csr.shape[1]), layout=layout)  # type: ignore[arg-type]


def to_csr(matrix: Sparse) -> scipy.sparse.csr_array:
    """The inverse of `from_csr`."""
    values = np.asarray(matrix.values)
    chunks, places = np.nonzero(values)
    rows, columns = np.asarray(matrix.owners)[chunks], np.asarray(matrix.columns)[chunks, places]
    return scipy.sparse.csr_array((values[chunks, places], (rows, columns)), shape=matrix.shape)
