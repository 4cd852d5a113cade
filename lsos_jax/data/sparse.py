"""Sparse matrices whose cost follows the stored entries.

If rows are about equally long, a row is one chunk. Otherwise the number of chunks in a batch is
random: a block sized for nearly every batch is gathered once, and a loop that seldom runs does the
rest. A second copy, by columns, makes A'u a gather instead of a scatter.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from lsos_jax._core.control import batch_max
from lsos_jax._core.fusion import materialised
from lsos_jax._core.numerics import add_at, take
from lsos_jax._core.trees import pytree, static
from lsos_jax.data.chunks import Chunks, Layout, choose_layout, count_stored, cut
from lsos_jax.data.products import product

_MOST_BYTES = 3
"""The copy by columns is made if the data then stay within this multiple of a CSR matrix."""
_Visit = Callable[[jax.Array, Chunks], jax.Array]


class _Rows:
    """The products of a matrix that can visit its chunks."""

    chunks: Chunks
    layout: Layout

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    def _fold(self, visit: _Visit, total: jax.Array) -> jax.Array:
        raise NotImplementedError

    def matvec(self, x: jax.Array, squared: bool = False) -> jax.Array:
        return product(self, x, False, squared)

    def rmatvec(self, u: jax.Array, squared: bool = False) -> jax.Array:
        return product(self, u, True, squared)

    def multiply(self, x: jax.Array, transposed: bool, squared: bool) -> jax.Array:
        """What `product` does in the end."""

        def visit(total: jax.Array, block: Chunks) -> jax.Array:
            if transposed:
                return block.add_transposed(total, take(x, block.owners), squared)
            return block.add_product(total, x, squared)

        if self.layout.most_chunks == 1 and not transposed:  # chunk i is row i
            return materialised(self.chunks.times(x, squared)[: self.shape[0]])
        return self._fold(visit, jnp.zeros((self.shape[transposed], *x.shape[1:]), x.dtype))

    def todense(self) -> jax.Array:
        def visit(total: jax.Array, block: Chunks) -> jax.Array:
            return total.at[block.owners[:, None], block.columns].add(block.values)

        return self._fold(visit, jnp.zeros(self.shape, self.chunks.values.dtype))


@pytree
class Sparse(_Rows):
    chunks: Chunks
    starts: jax.Array
    """Row i has the chunks from starts[i] up to starts[i + 1]."""
    by_column: Chunks | None
    num_columns: int = static()
    layout: Layout = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.starts.shape[0] - 1, self.num_columns

    @property
    def num_stored(self) -> int:
        return self.chunks.values.size

    def take(self, rows: jax.Array) -> "_Batch":
        return _Batch.of(self, rows)

    def column_sizes(self) -> jax.Array:
        sizes = jnp.zeros(self.num_columns, self.chunks.values.dtype)
        return self._fold(lambda sizes, b: sizes.at[b.columns].max(jnp.abs(b.values)), sizes)

    def multiply(self, x: jax.Array, transposed: bool, squared: bool) -> jax.Array:
        x = materialised(x)  # or XLA may compute it again for each stored entry
        chunks = self.by_column if transposed else self.chunks
        if chunks is None or (self.layout.most_chunks == 1 and not transposed):
            return super().multiply(x, transposed, squared)
        zeros = jnp.zeros((self.shape[transposed], *x.shape[1:]), x.dtype)
        if x.ndim == 1:
            return chunks.add_product(zeros, x, squared)
        return chunks.in_blocks(lambda total, block: block.add_product(total, x, squared), zeros)

    def _fold(self, visit: _Visit, total: jax.Array) -> jax.Array:
        return self.chunks.in_blocks(visit, total)


@pytree
class _Batch(_Rows):
    """Some rows of a `Sparse`."""

    chunks: Chunks
    """The first block."""
    rest: "_Blocks | None"
    """None if that is sure to hold all."""
    size: tuple[int, int] = static()
    layout: Layout = static()

    @classmethod
    def of(cls, matrix: Sparse, rows: jax.Array) -> "_Batch":
        stored, layout, count = matrix.chunks, matrix.layout, len(rows)
        size = count, matrix.num_columns
        if layout.most_chunks == 1:
            return cls(
                _gather(stored, rows, jnp.arange(count, dtype=jnp.int32)), None, size, layout
            )
        stops = take(matrix.starts, rows + 1)
        ends = jnp.cumsum(stops - take(matrix.starts, rows), dtype=jnp.int32)
        expected = count * len(stored.values) / matrix.shape[0]
        margin = min(3 * layout.spread * math.sqrt(count), expected / 2)
        worst = count * layout.most_chunks
        blocks = _Blocks(
            stored, ends, stops - ends, min(worst, max(math.ceil(expected + margin), 64))
        )
        return cls(blocks.at(0), blocks if blocks.capacity < worst else None, size, layout)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    def _fold(self, visit: _Visit, total: jax.Array) -> jax.Array:
        total, rest = visit(total, self.chunks), self.rest
        if rest is None:
            return total
        needed = batch_max(rest.ends[-1])
        return lax.while_loop(
            lambda carry: carry[0] < needed,
            lambda carry: (carry[0] + rest.capacity, visit(carry[1], rest.at(carry[0]))),
            (jnp.int32(rest.capacity), total),
        )[1]


@pytree
class _Blocks:
    """Where the chunks of a batch are stored."""

    stored: Chunks
    ends: jax.Array
    """How many chunks the batch has up to and with each row."""
    shifts: jax.Array
    """For each row, the stored place of a chunk minus its place in the batch."""
    capacity: int = static()

    def at(self, start: int | jax.Array) -> Chunks:
        """The batch's chunks from `start` on, and blank chunks after the last."""
        slots = start + jnp.arange(self.capacity, dtype=jnp.int32)
        places = jnp.clip(self.ends[:-1] - start, 0, self.capacity)
        rows_ended = add_at(jnp.zeros(self.capacity + 1, jnp.int32), places, jnp.int32(1))
        owners = jnp.cumsum(rows_ended[:-1], dtype=jnp.int32)
        blank = len(self.stored.values) - 1
        chunks = jnp.where(slots < self.ends[-1], slots + take(self.shifts, owners), blank)
        return _gather(self.stored, chunks, owners)


def _gather(stored: Chunks, chunks: jax.Array, owners: jax.Array) -> Chunks:
    return Chunks(take(stored.columns, chunks), take(stored.values, chunks), owners)


def from_csr(
    pieces: list[scipy.sparse.csr_array], gather: Callable[[Any], np.ndarray] = np.asarray
) -> list[Sparse]:
    """Matrices of one shape, laid out alike. `gather` adds the values of other processes."""

    def plan(pieces: list[Any]) -> tuple[Layout, int]:
        lengths = gather([np.diff(piece.indptr) for piece in pieces])
        layout = choose_layout(lengths.ravel())
        return layout, count_stored(int(layout.chunks(lengths).sum(axis=-1).max()), layout)

    transposed = [piece.T.tocsr() for piece in pieces]
    rows, columns = plan(pieces), plan(transposed)
    (num_rows, num_columns), entry = pieces[0].shape, pieces[0].dtype.itemsize + 4
    plain = entry * gather([piece.nnz for piece in pieces]).mean() + 4 * num_rows
    both = sum(count * (entry * layout.width + 4) for layout, count in (rows, columns))
    fits = both + entry * num_rows <= _MOST_BYTES * plain  # with the starts and the targets

    def matrix(piece: Any, other: Any) -> Sparse:
        chunks, starts = cut(piece, *rows)
        return Sparse(
            chunks, starts, cut(other, *columns)[0] if fits else None, int(num_columns), rows[0]
        )

    return list(map(matrix, pieces, transposed))


def to_csr(matrix: Sparse) -> scipy.sparse.csr_array:
    """The inverse of `from_csr`."""
    columns, values, owners = map(np.asarray, matrix.chunks)
    chunks, places = np.nonzero(values)
    entries = values[chunks, places], (owners[chunks], columns[chunks, places])
    return scipy.sparse.csr_array(entries, shape=matrix.shape)
