"""All rows of a problem whose rows are lazy: each sum is one pass over blocks of them.

A block that has been read is a problem in memory, which does all the mathematics. So whatever one
sum needs of a block, such as both A x and A'u, costs one read.
"""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp

from lsos_jax._core.control import join_over, sum_over
from lsos_jax._core.numerics import nan_unless
from lsos_jax.data.checks import is_unusable
from lsos_jax.data.examples import allows_infinity
from lsos_jax.data.lazy import blocks_to_read
from lsos_jax.objectives.problem import Line, LinearMap, Problem, Sample

T = TypeVar("T")


class InBlocks(Sample):
    def __init__(self, problem: Problem, x: jax.Array) -> None:
        super().__init__(problem, x, None)
        self.num_blocks, self._size = blocks_to_read(problem.examples, problem.num_outputs)

    def total(self, of: Callable[[Any], T], add: Callable[..., jax.Array] = jnp.add) -> T:
        term, indices = self._of_block(of), jnp.arange(self.num_blocks, dtype=jnp.int32)
        return sum_over(term, indices, jax.eval_shape(term, indices[0]), add)

    def at(self, x: jax.Array) -> Self:
        return type(self)(self.problem, x)

    def along(self, direction: jax.Array) -> Line:
        return lambda t: self.at(self.x + t * direction).value

    def row_losses(self) -> jax.Array:
        return self._each_row(lambda block: block.row_losses())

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
            return loss if self.problem.grad_shows_faults else _if_usable(block, loss), grad

        return self.total(sums)

    def _hessian_sum(self) -> LinearMap:
        return lambda v: self.total(lambda block: block._hessian_sum()(v))

    def _of_block(self, of: Callable[[Any], T]) -> Callable[[jax.Array], T]:
        def term(index: jax.Array) -> T:
            block = self.problem.block(index * self._size, self._size).sample(self.x)
            block.count = self.count
            return of(block)

        # A derivative reads each block again, instead of keeping all of them.
        return jax.checkpoint(term, prevent_cse=False)


def _own(block: Sample, values: jax.Array) -> jax.Array:
    """The block's part of an array with a value for each row, and zeros for its padding."""
    rows = block.problem.first_row + jnp.arange(block.problem.num_rows, dtype=jnp.int32)
    return jnp.take(values, rows, axis=0, mode="fill", fill_value=0)


def _if_usable(block: Sample, loss: jax.Array) -> jax.Array:
    """Lazy rows are checked as they are used, which spares a pass."""
    examples = block.problem.examples
    real = (a for a in jax.tree.leaves(examples) if jnp.issubdtype(a.dtype, jnp.inexact))
    flags = [is_unusable(a, allows_infinity(examples)).any() for a in real]
    return loss * nan_unless(~jnp.any(jnp.array(flags, bool)), loss)
