"""All rows of a problem, or a subsample of them, as a sum over blocks.

A block is a problem in memory, which does all the mathematics. So whatever one sum needs of a block
of lazy rows, such as both A x and A'u, costs one read.

A block of lazy rows is one run of consecutive rows. A block of rows in memory is many short runs
from all over the data, so that even one block is a fair sample of sorted rows.
"""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lsos_jax._core.control import batch_max, ceil_div, join_over, sum_over, unless_idle
from lsos_jax._core.numerics import nan_unless
from lsos_jax._core.random import deal_rows
from lsos_jax.data.checks import is_unusable
from lsos_jax.data.examples import allows_infinity
from lsos_jax.data.lazy import blocks_to_read
from lsos_jax.objectives.problem import Problem
from lsos_jax.objectives.sample import Line, LinearMap, Sample

T = TypeVar("T")

_MOST_LEVELS, _FEWEST_LEVELS = 3, 2
"""The smallest subsample has 1 / 4^3 of the rows. One of a quarter would not repay the blocks."""
_FEWEST_ROWS, _ROWS_A_PARAMETER, _FEWEST_READS = 1024, 16, 4
"""What the smallest subsample must hold."""
_GOLDEN = (5**0.5 - 1) / 2
_RUN = 16
"""So many consecutive rows use whole lines of the cache."""


def num_levels(problem: Problem) -> int:
    """How often the rows can be quartered for a `subsample`."""
    problem = problem.table
    most = problem.num_rows // max(_FEWEST_ROWS, _ROWS_A_PARAMETER * problem.size)
    if problem.lazy:
        most = min(most, blocks_to_read(problem.examples, problem.num_outputs)[0] // _FEWEST_READS)
    levels = min((most.bit_length() - 1) // 2, _MOST_LEVELS)
    return levels if levels >= _FEWEST_LEVELS and problem.has_cheap_blocks else 0


class InBlocks(Sample):
    def __init__(self, problem: Problem, x: jax.Array) -> None:
        super().__init__(problem, x, None)
        if problem.lazy:
            self.num_blocks, self._size = blocks_to_read(problem.examples, problem.num_outputs)
        else:
            cached = ceil_div(problem.num_rows, problem.block_size() * 4 ** num_levels(problem))
            self.num_blocks = cached * 4 ** num_levels(problem)
            self._size = ceil_div(problem.num_rows, self.num_blocks * _RUN) * _RUN
        if problem.level is not None:
            self._used = -(-self.num_blocks >> 2 * problem.level)
            self.count *= self._used.astype(problem.dtype) / self.num_blocks

    def total(self, of: Callable[[Any], T], add: Callable[..., jax.Array] = jnp.add) -> T:
        term, indices = self._of_block(of), jnp.arange(self.num_blocks, dtype=jnp.int32)
        like = jax.eval_shape(term, indices[0])
        if self.problem.level is None:
            return sum_over(term, indices, like, add)
        # Every beginning of this order is spread evenly over the data.
        order = np.argsort(np.arange(self.num_blocks) * _GOLDEN % 1).argsort().astype(np.int32)

        def add_next(i: jax.Array, total: T) -> T:
            new = jax.tree.map(add, total, term(jnp.asarray(order)[i] if self.problem.lazy else i))
            return unless_idle(i < self._used, new, total)

        zeros = jax.tree.map(jnp.zeros_like, like)
        return lax.fori_loop(jnp.int32(0), batch_max(self._used), add_next, zeros)

    def at(self, x: jax.Array) -> Self:
        return type(self)(self.problem, x)

    def along(self, direction: jax.Array) -> Line:
        return lambda t: self.at(self.x + t * direction).value

    def row_grads(self) -> jax.Array:
        return self._each_row(lambda block: block.row_grads())

    def row_slopes(self, row_grads: jax.Array, v: jax.Array) -> jax.Array:
        return self._each_row(lambda block: block.row_slopes(_own(block, row_grads), v))

    def sum_row_grads(self, row_grads: jax.Array) -> jax.Array:
        return self.total(lambda block: block.sum_row_grads(_own(block, row_grads)))

    def grad_sizes(self) -> jax.Array:
        return self.total(lambda block: block.grad_sizes(), jnp.hypot)

    def _each_row(self, of: Callable[[Any], jax.Array]) -> jax.Array:
        indices = jnp.arange(self.num_blocks, dtype=jnp.int32)
        return join_over(self._of_block(of), indices, self.problem.num_rows)

    def _loss_sum(self) -> jax.Array:
        return self.total(lambda block: _if_usable(block, block._loss_sum()))

    def _grad_sum(self) -> jax.Array:
        return self.total(lambda block: block._grad_sum())

    def _loss_and_grad_sums(self) -> tuple[jax.Array, jax.Array]:
        def sums(block: Sample) -> tuple[jax.Array, jax.Array]:
            loss, grad = block._loss_and_grad_sums()
            checked = self.problem.grad_shows_faults or not self.problem.lazy
            return loss if checked else _if_usable(block, loss), grad

        return self.total(sums)

    def _hessian_sum(self) -> LinearMap:
        return lambda v: self.total(lambda block: block._hessian_sum()(v))

    def _rows(self, index: jax.Array) -> jax.Array:
        if self.problem.lazy:
            return index * self._size + jnp.arange(self._size, dtype=jnp.int32)
        runs = deal_rows(
            jnp.uint32(0), index, self.num_blocks, self.num_blocks * self._size // _RUN
        )
        return (runs[:, None] * _RUN + jnp.arange(_RUN, dtype=jnp.int32)[None]).ravel()

    def _of_block(self, of: Callable[[Any], T]) -> Callable[[jax.Array], T]:
        def term(index: jax.Array) -> T:
            padded = self.num_blocks * self._size > self.problem.num_rows
            block = self.problem.block(index, self._rows(index), padded).sample(self.x)
            block.count = self.count
            return of(block)

        # A derivative reads each block again, instead of keeping all of them.
        return jax.checkpoint(term, prevent_cse=False)


def _own(block: Sample, values: jax.Array) -> jax.Array:
    """The block's part of an array with a value for each row, and zeros for its padding."""
    size = block.problem.num_rows
    rows = block.problem.block_index * size + jnp.arange(size, dtype=jnp.int32)
    return jnp.take(values, rows, axis=0, mode="fill", fill_value=0)


def _if_usable(block: Sample, loss: jax.Array) -> jax.Array:
    """Lazy rows are checked as they are used, which spares a pass."""
    examples = block.problem.examples
    real = (a for a in jax.tree.leaves(examples) if jnp.issubdtype(a.dtype, jnp.inexact))
    flags = [is_unusable(a, allows_infinity(examples)).any() for a in real]
    return loss * nan_unless(~jnp.any(jnp.array(flags, bool)), loss)
