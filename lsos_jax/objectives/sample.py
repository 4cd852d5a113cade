"""Some rows of a problem at one point: their value, gradient and Hessian products."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, TypeVar

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import dot

if TYPE_CHECKING:
    from lsos_jax.objectives.problem import Problem

T = TypeVar("T")
Line = Callable[[jax.Array], jax.Array]
LinearMap = Callable[[jax.Array], jax.Array]
Three = tuple[jax.Array, jax.Array, jax.Array]


class Sample(abc.ABC):
    """The mean f of phi_i over some rows, at one point.

    Attributes:
        x: the point.
        rows: the row indices, padded with -1, or None for all rows.
    """

    num_blocks = 1

    def __init__(self, problem: "Problem", x: jax.Array, rows: jax.Array | None) -> None:
        self.problem, self.x = problem, x
        self.rows: Any = rows
        own: Any = problem.num_rows
        if rows is not None:
            own = jnp.maximum(jnp.sum(rows >= 0, dtype=problem.dtype), 1)
        self.count = jnp.asarray(own * problem.num_shards, problem.dtype)

    @abc.abstractmethod
    def at(self, x: jax.Array) -> Self:
        """The same rows at another point."""

    def total(self, of: Callable[[Any], T], add: Callable[..., jax.Array] = jnp.add) -> T:
        """The sum of `of(block)` over samples in memory that hold these rows, and their `count`."""
        return of(self)

    @property
    def value(self) -> jax.Array:
        """f(x)."""
        return self._mean(self._loss_sum()) + dot(self.problem.ridge * self.x, self.x) / 2

    @property
    def grad(self) -> jax.Array:
        """The gradient of f at x."""
        return self._mean(self._grad_sum()) + self.problem.ridge * self.x

    def value_and_grad(self) -> tuple[jax.Array, jax.Array]:
        """Both, from one pass."""
        loss, grad = map(self._mean, self._loss_and_grad_sums())
        pull = self.problem.ridge * self.x
        return loss + dot(pull, self.x) / 2, grad + pull

    def grad_since(self, other: Self) -> jax.Array:
        """`self.grad - other.grad` for the same rows, in one pass where the model allows."""
        return self.grad - other.grad

    @abc.abstractmethod
    def along(self, direction: jax.Array) -> Line:
        """The function t -> f(x + t direction)."""

    def before_and_after(self, direction: jax.Array, t: jax.Array) -> Three:
        """f(x), its gradient, and f(x + t direction)."""
        return self.value, self.grad, self.along(direction)(t)

    def hessian(self) -> LinearMap:
        """The function v -> B v, with B the Hessian of f at x."""
        product = self.loss_hessian()
        return lambda v: product(v) + self.problem.ridge * v

    def loss_hessian(self) -> LinearMap:
        """The same without l2."""
        product = self._hessian_sum()
        return lambda v: self._mean(product(v))

    @property
    def penalty_grad(self) -> jax.Array:
        """The part of `grad` that no row enters: that of l2, and of a sum's functions."""
        return self.problem.ridge * self.x

    def penalty_hessian(self) -> LinearMap:
        """That part of `hessian`."""
        return lambda v: self.problem.ridge * v

    @abc.abstractmethod
    def row_slopes(self, row_grads: jax.Array, v: jax.Array) -> jax.Array:
        """Each row's gradient times v."""

    @abc.abstractmethod
    def grad_sizes(self) -> jax.Array:
        """The root mean square of the gradients of all rows' losses, entry by entry."""

    @abc.abstractmethod
    def row_grads(self) -> jax.Array:
        """Each row's gradient, without the penalty, in the model's most compact form."""

    @abc.abstractmethod
    def sum_row_grads(self, row_grads: jax.Array) -> jax.Array:
        """The sum of gradients that are given in that form, as a vector like x."""

    def _mean(self, own_sum: jax.Array) -> jax.Array:
        return self.problem.sum_shards(own_sum) / self.count

    def _loss_and_grad_sums(self) -> tuple[jax.Array, jax.Array]:
        return self._loss_sum(), self._grad_sum()

    @abc.abstractmethod
    def _loss_sum(self) -> jax.Array: ...

    @abc.abstractmethod
    def _grad_sum(self) -> jax.Array: ...

    @abc.abstractmethod
    def _hessian_sum(self) -> LinearMap: ...
