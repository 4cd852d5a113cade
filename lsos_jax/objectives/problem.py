"""An objective joined with its data, as the parts of a solver see it.

Parts work on one flat vector x and never touch the data. These objects exist only while a
solver is traced; they are no part of its state.
"""

import abc
import copy
import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from lsos_jax._core.control import blocks_of, branch, ceil_div
from lsos_jax._core.differences import Box, hessian_by_differences
from lsos_jax._core.fusion import apart
from lsos_jax._core.numerics import positive_or_one, take
from lsos_jax._core.primitives import is_constant, same_on_devices
from lsos_jax._core.trees import PyTree
from lsos_jax._core.vectors import norm
from lsos_jax.data.dataset import Dataset
from lsos_jax.data.examples import count_rows, take_rows
from lsos_jax.data.lazy import has_lazy_rows
from lsos_jax.data.sharding import Sharded
from lsos_jax.objectives.bought_hessian import able_to_buy
from lsos_jax.objectives.curvature import Estimator, Form
from lsos_jax.objectives.penalty import FlatPenalty, Penalty
from lsos_jax.objectives.sample import LinearMap, Sample

PASS_ENTRIES = 2**21
"""A pass takes as many rows at once as write this many numbers, which bounds its temporaries."""
_COLUMNS_AT_ONCE = 32


def flatten(params: PyTree) -> jax.Array:
    return ravel_pytree(params)[0]


class Point(NamedTuple):
    """The whole objective at x."""

    x: jax.Array
    value: jax.Array
    grad: jax.Array
    """The gradient of its smooth part."""
    grad_norm: jax.Array
    """The length of its least subgradient."""

    @property
    def scale(self) -> jax.Array:
        """A positive amount by which the objective might fall."""
        return positive_or_one(jnp.abs(self.value))


class Problem(abc.ABC):
    """The function phi(x) = mean_i phi_i(x), where phi_i includes weight and penalty.

    Attributes:
        num_rows: N. With sharded data, the rows on this device.
        size: the length of x.
        dtype: the dtype of x and of all arithmetic.
        lazy: whether rows must be read first, which is fast only for runs of consecutive ones.
        leaves_rows_out: whether a row may have no weight, and so lie outside the loss's domain.
        start: the parameters with which it was bound, as a vector.
        unflatten: turns x into the user's pytree of parameters.
    """

    has_rows = True
    """A function of the parameters alone has none, but counts as one row."""
    looks_up = False
    """Whether each row of a user's loss reads only a few of the parameters."""
    endless = False
    """Whether examples exist beyond the `num_rows` on which progress is measured."""
    num_outputs = 1
    """The columns of a linear model's parameters."""
    shift_invariant = False
    """Whether adding one number to all of those columns leaves the loss unchanged."""
    has_dispersion = False
    """Whether the loss is a log-likelihood only up to a factor, as a squared error is."""
    residuals_a_row = 0
    """If the loss is half the squared length of a residual, the entries of that."""
    has_reverse_mode = True
    is_iterative = False
    """Whether the loss has a loop that ends by a tolerance, so that its last digits are noise."""
    grad_shows_faults = False
    """Whether any NaN or infinity in the rows is sure to reach the gradient."""
    block_index: jax.Array | int = 0
    """For a `block`, its place in the whole."""
    level: jax.Array | None = None
    """For a `subsample`, how often the rows have been quartered."""

    def __init__(
        self,
        params: PyTree,
        data: PyTree,
        penalty: Penalty,
        convex: bool,
        intercepts: Collection[range] = (),
    ) -> None:
        x, self.unflatten = ravel_pytree(params)
        self.size, self.dtype, self.convex = x.size, x.dtype, convex
        self.start = x
        self._mixed = any(leaf.dtype != x.dtype for leaf in jax.tree.leaves(params))
        self.penalty = penalty.on(params, x, intercepts)
        self.intercepts, self.num_intercepts = intercepts, sum(map(len, intercepts))
        self.shard = data if isinstance(data, Sharded) else None
        self.num_shards = self.shard.num_shards if self.shard else 1
        self.examples = self.shard.examples if self.shard else data
        self.lazy = has_lazy_rows(self.examples)
        self._weights: jax.Array | None = None
        self._mean_weight: Any = 1.0
        if self.shard:
            self._weights = self.shard.weights
        elif isinstance(data, Dataset) and data.weights is not None:
            self._weights, self._mean_weight = data.weights, data.mean_weight
        self.leaves_rows_out = self.weighted

    @property
    def ridge(self) -> jax.Array:
        return self.penalty.ridge

    @property
    def box(self) -> Box | None:
        return (self.penalty.lower, self.penalty.upper) if self.penalty.bounded else None

    @property
    def table(self) -> "Problem":
        """The problem whose rows are counted and drawn: of a sum, its largest term with rows."""
        return self

    @property
    def num_rows(self) -> int:
        return count_rows(self.examples)

    @abc.abstractmethod
    def sample(self, x: jax.Array, rows: jax.Array | None = None) -> Sample:
        """The mean of phi_i over `rows` (padded with -1; default: all rows), at x."""

    @abc.abstractmethod
    def estimator(self, form: Form = "best") -> Estimator:
        """The way to estimate the curvature."""

    @property
    def has_function(self) -> bool:
        return not self.has_rows

    def best_estimator(self) -> Estimator:
        """For the whole objective. One with a function keeps the Hessian itself in reserve."""
        return able_to_buy(self.estimator()) if self.has_function else self.estimator()

    @property
    def has_cheap_blocks(self) -> bool:
        """Whether a pass in blocks is about as fast as one over all rows at once."""
        return not self.endless

    def subsample(self, level: jax.Array) -> Self:
        """The problem whose sums run over 1 / 4^level of the rows, spread evenly over the data."""
        other = self._copy()
        other.level = level
        return other

    def reduction(self, level: jax.Array) -> jax.Array:
        """The rows of the data for each one in that subsample."""
        return 1 << (2 * level)

    def with_penalty(self, penalty: FlatPenalty) -> Self:
        other = self._copy()
        other.penalty = penalty
        return other

    def reweighted(self, factors: jax.Array) -> Self:
        """The problem with each row's weight times its factor, and the same divisor."""
        other = self._copy()
        other._weights, other._mean_weight = factors * self.weights(None), 1.0
        other.leaves_rows_out = True
        return other

    def block(self, index: jax.Array, rows: jax.Array, padded: bool) -> Self:
        """The problem of `rows`, in memory. If `padded`, those past the end have no weight."""
        block = self._copy()
        block.examples = take_rows(self.examples, jnp.minimum(rows, self.num_rows - 1))
        block.lazy, block.level, block.block_index, block._mean_weight = False, None, index, 1.0
        if self.weighted or padded:
            block._weights = self.weights(jnp.where(rows < self.num_rows, rows, -1))
        return block

    def _copy(self) -> Self:
        other = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                delattr(other, name)
        return other

    def block_size(self, extra: int = 0) -> int:
        """The most rows to take at once, if each needs `extra` entries more."""
        return max(PASS_ENTRIES // (self.work // self.num_rows + extra + 1), 1)

    def in_blocks(self, rows: jax.Array | None = None, extra: int = 0) -> jax.Array:
        """`rows`, or all, as a matrix of indices padded with -1."""
        length = self.num_rows if rows is None else len(rows)
        count, size = blocks_of(length, self.block_size(extra))
        if rows is None:
            rows = jnp.arange(count * size, dtype=jnp.int32).reshape(count, size)
            return jnp.where(rows < length, rows, -1)
        return jnp.pad(rows, (0, count * size - length), constant_values=-1).reshape(count, size)

    @property
    def total_rows(self) -> int:
        """Those on all devices."""
        return self.num_rows * self.num_shards

    @property
    def num_residuals(self) -> int:
        return self.total_rows * self.residuals_a_row

    @property
    def given_weights(self) -> jax.Array:
        """Those of this device's rows as the user gave them, or else ones."""
        given = self.shard.given_weights if self.shard else self._weights
        return self.weights(None) if given is None else given

    @property
    def total_weight(self) -> jax.Array:
        """Their sum on all devices."""
        own = jnp.sum(self.given_weights) if self.shard else self.num_rows * self._mean_weight
        return self.sum_shards(jnp.asarray(own, self.dtype))

    @functools.cached_property
    def evaluate(self) -> Callable[[jax.Array], Point]:
        """One pass over all rows."""
        return apart(copy.copy(self)._evaluate)  # a copy, so that no cycle keeps tracers alive

    def _evaluate(self, x: jax.Array) -> Point:
        return self.evaluated(x)[0]

    def evaluated(self, x: jax.Array) -> tuple[Point, Sample]:
        """The point, and all rows there, which may hold on to what the pass has computed."""
        penalty = self.penalty
        x = flatten(self.unflatten(x)) if self._mixed else x  # as the user's dtypes round it
        everything = self.sample(x)
        value, grad = everything.value_and_grad()
        if penalty.bounded:
            singular = jnp.any(penalty.on_bound(x)) & ~jnp.isfinite(grad).all()
            grad = branch(
                singular & jnp.isfinite(value), lambda: self._grad_on_bounds(x, grad), grad
            )
        grad_norm = norm(penalty.least_subgradient(x, grad))
        return Point(x, penalty.add_to(value, x), grad, grad_norm), everything

    def _grad_on_bounds(self, x: jax.Array, grad: jax.Array) -> jax.Array:
        """The gradient from just inside, if it presses each singular entry against its bound."""
        penalty = self.penalty
        inner = self.sample(penalty.just_inside(x)).grad
        settled = jnp.isfinite(grad) | ~penalty.on_bound(x) | ~penalty.free(x, inner)
        return jnp.where(jnp.all(settled), inner, grad)

    def around(self, point: Point) -> Sample:
        """All rows, for their curvature. On a bound that holds an entry it may be undefined."""
        if not self.penalty.bounded:
            return self.sample(point.x)
        free = self.penalty.free(point.x, point.grad)
        return self.sample(jnp.where(free, point.x, self.penalty.just_inside(point.x)))

    def hessian_at(self, point: Point, diagonal: jax.Array) -> LinearMap:
        """v -> H v, as a solver needs it. `diagonal` is about that of H.

        Forward mode over itself takes long to compile. A difference quotient of `evaluate` adds
        no code, but its single step could leave the bounds.
        """
        if self.has_reverse_mode or self.penalty.bounded:
            return self.around(point).hessian()
        return hessian_by_differences(
            lambda x: self.evaluate(x).grad, point.x, point.value, point.grad, diagonal=diagonal
        )

    def information(self, part: Sample) -> LinearMap:
        """The matrix whose inverse is the covariance if the model is right, on some of the rows."""
        return part.loss_hessian()

    def require_hessian(self, x: jax.Array) -> None:  # noqa: B027
        """Raise if the derivative of a solution must not rest on a difference quotient."""

    @property
    def weighted(self) -> bool:
        return self._weights is not None

    @property
    @abc.abstractmethod
    def work(self) -> int:
        """About how many multiplications a pass over this device's rows takes."""

    def faults(self) -> dict[str, jax.Array]:
        """For each message, whether it applies: to each row, or to the problem as a whole."""
        faults = self.penalty.faults()
        if self._weights is not None:
            usable = (self._weights >= 0) & (self._mean_weight > 0)
            faults["Weights must not be negative or all zero; see row {row}."] = ~usable
        return faults

    def is_valid(self) -> jax.Array:
        """Whether no fault applies, on any device."""
        faults = functools.reduce(jnp.logical_or, self.faults().values())
        return self.sum_shards(jnp.sum(faults, dtype=self.dtype)) == 0

    def faults_at(self, x: jax.Array, with_grad: bool) -> dict[str, jax.Array]:
        """Likewise, for data that is at fault only because the loss at x is not finite."""
        return {}

    def left_out(self, weights: jax.Array) -> jax.Array:
        """The rows of weight zero, which may lie outside the loss's domain.

        A derivative by the weights needs all rows, so under one there are none.
        """
        return (weights == 0) & (self._weights is None or is_constant(self._weights))

    def weigh(self, weights: jax.Array, rows: jax.Array) -> jax.Array:
        """`weights[i] * rows[i]`, and exactly zero for a row that is left out."""
        weights = jnp.expand_dims(weights, range(1, rows.ndim))
        return jnp.where(self.left_out(weights), 0, weights * rows)

    def weights(self, rows: jax.Array | None) -> jax.Array:
        """The weights of `rows`, scaled so that all rows average one. Padding gets zero."""
        if self._weights is None:
            weights = jnp.ones(self.num_rows if rows is None else len(rows), self.dtype)
        else:
            weights = self._weights if rows is None else take(self._weights, jnp.maximum(rows, 0))
            weights = (weights / self._mean_weight).astype(self.dtype)
        return weights if rows is None else jnp.where(rows >= 0, weights, 0)

    def sum_shards(self, value: jax.Array) -> jax.Array:
        """The sum over devices: the only communication that a solver needs."""
        return lax.psum(value, self.shard.axis) if self.shard else value

    def shared(self, value: jax.Array) -> jax.Array:
        """`value`, which all devices hold, for use with this device's rows.

        A derivative by it then gathers the parts of all devices, and is the same on each.
        """
        return same_on_devices(value, self.shard.axis) if self.shard else value

    def matrix_of(
        self, product: LinearMap, vectors: jax.Array | None = None, in_turn: bool = False
    ) -> jax.Array:
        """A symmetric map as a matrix; or its images of the rows of `vectors`."""
        vectors = jnp.eye(self.size, dtype=self.dtype) if vectors is None else vectors
        if in_turn or self.shard:  # devices exchange only vectors
            return lax.map(product, vectors)
        if self.size <= _COLUMNS_AT_ONCE:
            return jax.vmap(product)(vectors)
        return lax.map(product, vectors, batch_size=_COLUMNS_AT_ONCE)

    @property
    def shard_index(self) -> jax.Array | int:
        return lax.axis_index(self.shard.axis) if self.shard else 0

    def share(self, size: int) -> int:
        """This device's share of a sample of `size` rows."""
        return size if self.endless else min(ceil_div(size, self.num_shards), self.num_rows)

    def row_numbers(self, rows: jax.Array) -> jax.Array:
        """The indices, in the user's data, of rows of this device."""
        if not self.shard:
            return rows
        return jnp.where(rows >= 0, take(self.shard.row_numbers, jnp.maximum(rows, 0)), -1)


def scalar_loss(value: Any, dtype: Any, has_rows: bool = True) -> jax.Array:
    """Check what a user's loss returned for one example, or what their function returned."""
    subject, scope = ("loss", " for one example") if has_rows else ("function", "")
    if isinstance(value, tuple | list | dict) or value is None or jnp.shape(value) != ():
        got = getattr(value, "shape", type(value).__name__)
        raise ValueError(f"The {subject} must return one scalar{scope}, but it returned {got}.")
    if jnp.iscomplexobj(value):
        raise TypeError(f"The {subject} must be real, but it returned a complex number.")
    return jnp.asarray(value, dtype)
