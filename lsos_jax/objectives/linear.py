"""A linear model joined with its data. The work is products with the feature matrix."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from lsos_jax._core.numerics import dot, finite_or, positive_or_one, ratio, scale_rows, take
from lsos_jax._core.primitives import frozen
from lsos_jax._core.trees import PyTree, pytree, static
from lsos_jax.data.dataset import Dataset
from lsos_jax.data.matrix import Operator, WithOnes
from lsos_jax.data.placement import adopt_sharding
from lsos_jax.data.sparse import Sparse
from lsos_jax.objectives.base import Objective, dtype_of, unsharded
from lsos_jax.objectives.blocks import InBlocks
from lsos_jax.objectives.curvature import Estimator, Form
from lsos_jax.objectives.faults import misread_targets
from lsos_jax.objectives.linear_curvature import estimator_for
from lsos_jax.objectives.losses import Custom, Dispersed, Loss, require_column_for_each_output
from lsos_jax.objectives.penalty import Penalty
from lsos_jax.objectives.problem import Problem
from lsos_jax.objectives.sample import Line, LinearMap, Sample

_OTHERS = " For a dict of params, use lsos.linear_model with coefficients=."


@pytree
class LinearModel(Objective):
    penalty: Penalty
    loss: Loss
    intercept: bool = static()

    def _signature(self) -> tuple[str, dict[str, Any]]:
        own = {"loss" if key == "function" else key: v for key, v in vars(self.loss).items()}
        return self.loss.model, own | {"intercept": self.intercept}

    def check_params(self, params: Any) -> PyTree:
        return super().check_params(jnp.asarray(params) if isinstance(params, list) else params)

    def check_data(self, data: Any) -> PyTree:
        if not isinstance(unsharded(data), Dataset):
            raise TypeError(
                f"A linear model takes its data from lsos.dataset(X, y), got {type(data).__name__}."
            )
        return adopt_sharding(data)

    def bind(self, params: PyTree, data: PyTree) -> Problem:
        return LinearProblem(self, params, data)

    def _closed(self, params: PyTree, data: PyTree) -> Objective:
        return dataclasses.replace(self, loss=self.loss.closed(*self._example(params, data)))

    def _example(self, params: PyTree, data: PyTree) -> list[jax.ShapeDtypeStruct]:
        """One row's margins and target."""
        shapes = self.outputs(params, unsharded(data)), unsharded(data).targets.shape[1:]
        return [jax.ShapeDtypeStruct(shape, dtype_of(params)) for shape in shapes]

    def span(self, params: PyTree) -> range:
        """The entries of x that multiply the features."""
        return range(params.size)

    def outputs(self, params: PyTree, data: Dataset) -> tuple[int, ...]:
        """The shape of one row's margins."""
        return self._outputs("params", params, data)

    def _outputs(self, name: str, params: PyTree, data: Dataset) -> tuple[int, ...]:
        num_features = data.shape[1]
        size, shape = num_features + self.intercept, getattr(params, "shape", None)
        if shape is None or len(shape) > 2 or (shape[:1] or (1,)) != (size,):
            raise ValueError(
                f"{name} must have shape ({size},) or ({size}, outputs) for {num_features} features"
                f"{' and an intercept' if self.intercept else ''}, got shape "
                f"{jax.tree.map(np.shape, params)}.{_OTHERS if isinstance(params, dict) else ''}"
            )
        self.loss.check(shape[1:], data.targets.shape[1:])
        if data.offsets is not None:
            require_column_for_each_output("offsets", shape[1:], data.offsets.shape[1:])
        return shape[1:]


class LinearProblem(Problem):
    examples: Dataset
    grad_shows_faults = True

    def __init__(self, model: LinearModel, params: PyTree, data: PyTree) -> None:
        self.model, self.outputs = model, model.outputs(params, unsharded(data))
        self.num_outputs, self.span = math.prod(self.outputs), model.span(params)
        intercepts = [self.span[-self.num_outputs :]] * model.intercept
        super().__init__(params, data, model.penalty, model.loss.convex, intercepts)
        self.shift_invariant = model.loss.shift_invariant
        self.has_dispersion = isinstance(model.loss, Dispersed)

    def sample(self, x: jax.Array, rows: jax.Array | None = None) -> Sample:
        if rows is None and (self.lazy or self.level is not None):
            return InBlocks(self, x)
        return self.sample_in_memory(x, rows)

    def sample_in_memory(self, x: jax.Array, rows: jax.Array | None) -> Sample:
        return LinearSample(self, x, rows)

    def estimator(self, form: Form = "best") -> Estimator:
        return estimator_for(self, form)

    @property
    def work(self) -> int:
        return self.examples.features.num_stored * self.num_outputs

    @property
    def has_cheap_blocks(self) -> bool:
        return not isinstance(self.examples.features, Sparse)

    def faults(self) -> dict[str, jax.Array]:
        targets = self.examples.targets.astype(self.dtype)
        faults = self.model.loss.faults(targets, self.outputs)
        if (offsets := self.examples.offsets) is not None:
            faults["offsets: NaN or infinity in row {row}."] = ~jnp.isfinite(offsets)
        if isinstance(self.model.loss, Custom):
            faults |= misread_targets(self, self.model.loss.function)
        return super().faults() | {
            message: jnp.any(flags, range(1, flags.ndim)) for message, flags in faults.items()
        }


class LinearSample(Sample):
    problem: LinearProblem

    def __init__(self, problem: LinearProblem, x: jax.Array, rows: jax.Array | None) -> None:
        super().__init__(problem, x, rows)
        data = problem.examples
        if rows is not None:
            present = jnp.maximum(rows, 0)
            data = data._part(data.features.take(present), lambda values: take(values, present))
        matrix: Any = data.features
        self.matrix: Operator = WithOnes(matrix) if problem.model.intercept else matrix
        self._targets, self._offsets = data.targets.astype(problem.dtype), data.offsets
        self._weights = problem.weights(rows)
        self._margins = self._margins_at(x)

    @property
    def loss(self) -> Loss:
        """As a function of the margins."""
        return self.problem.model.loss

    def margins_of(self, x: jax.Array) -> jax.Array:
        """Without the offsets."""
        return self.times(x[self.problem.span.start : self.problem.span.stop])

    def times(self, coefficients: jax.Array, squared: bool = False) -> jax.Array:
        """A times those, with a column for each output."""
        columns = self.problem.shared(coefficients).reshape(-1, *self.problem.outputs)
        return self.matrix.matvec(columns, squared)

    def transposed_times(self, u: jax.Array, squared: bool = False) -> jax.Array:
        """This device's part of A'u, as a vector like the coefficients."""
        return self.matrix.rmatvec(u, squared).ravel()

    def at(self, x: jax.Array) -> Self:
        moved = copy.copy(self)
        moved.x, moved._margins = x, self._margins_at(x)
        return moved

    def grad_since(self, other: Self) -> jax.Array:
        change = self.transposed_times(self.slopes() - other.slopes())
        return self._mean(change) + self.problem.ridge * (self.x - other.x)

    def along(self, direction: jax.Array) -> Line:
        loss_at = self._loss_along(direction)
        pull = self.problem.ridge * self.x
        penalty, slope = dot(pull, self.x) / 2, dot(pull, direction)
        curvature = dot(self.problem.ridge * direction, direction) / 2

        def line(t: jax.Array) -> jax.Array:
            loss = loss_at(self.problem.shared(t))
            return self._mean(loss) + (penalty + t * (slope + t * curvature))

        return line

    def _loss_along(self, direction: jax.Array) -> Line:
        rates = self.times(direction)
        return lambda t: self._sum_at(self._margins + t * rates)

    def slopes(self) -> jax.Array:
        """Each row's weighted gradient in its margins."""
        return self._each_row(jax.grad(self.loss), self._margins)

    def row_grads(self) -> jax.Array:
        return self.slopes()

    def row_slopes(self, row_grads: jax.Array, v: jax.Array) -> jax.Array:
        return jnp.sum(row_grads * self.margins_of(v), range(1, row_grads.ndim))

    def row_curvatures(self, exact: bool = True) -> jax.Array:
        """The diagonal of each row's Hessian in its margins, or its model. A cusp is straight."""
        curvature = self.loss.curvature if exact else self.loss.model_curvature
        return finite_or(self._each_row(curvature, self._margins), 0)

    def sum_row_grads(self, row_grads: jax.Array) -> jax.Array:
        return self.problem.sum_shards(self.transposed_times(row_grads))

    def row_squares(self, unit: jax.Array) -> jax.Array:
        """Each row's weighted squares of its slopes, which are measured in `unit`."""
        slopes = self.slopes() / unit
        return scale_rows(ratio(1, self._weights), slopes**2)

    def grad_sizes(self) -> jax.Array:
        unit = self.problem.sum_shards(jnp.max(jnp.abs(self.slopes())))
        squares = self.row_squares(positive_or_one(unit))
        return unit * jnp.sqrt(self._mean(self.transposed_times(squares, squared=True)))

    def pearson_sums(self) -> jax.Array:
        """For each output, this device's weighted sum of the squared Pearson residuals."""
        loss: Any = self.loss
        targets = self._targets.reshape(self._margins.shape)
        squares = self.problem.weigh(self._weights, loss.pearson(self._margins, targets) ** 2)
        return jnp.sum(squares, axis=0)

    def _margins_at(self, x: jax.Array) -> jax.Array:
        margins = self.margins_of(x)
        if self._offsets is None:
            return margins
        return margins + self._offsets.astype(margins.dtype).reshape(margins.shape)

    def _loss_sum(self) -> jax.Array:
        return self._sum_at(self._margins)

    def _grad_sum(self) -> jax.Array:
        return self.transposed_times(self.slopes())

    def _hessian_sum(self) -> LinearMap:
        loss = self.loss
        if not loss.couples(self.problem.outputs):
            curvatures = self.row_curvatures()
            return lambda v: self.transposed_times(curvatures * self.times(v))
        hessians = loss.hessians(self._margins, self._targets)
        return lambda v: self.transposed_times(
            finite_or(self.problem.weigh(self._weights, hessians(self.times(v))), 0)
        )

    def _sum_at(self, margins: jax.Array) -> jax.Array:
        if self.problem.weighted:  # a row without weight must not put NaN in a derivative
            left_out = jnp.expand_dims(self.problem.left_out(self._weights), range(1, margins.ndim))
            margins = jnp.where(left_out, frozen(margins), margins)
        return jnp.sum(self._each_row(self.loss, margins))

    def _each_row(self, function: Callable[..., jax.Array], margins: jax.Array) -> jax.Array:
        values = jax.vmap(function)(margins, self._targets)
        if self.rows is None and not self.problem.weighted:
            return values
        return self.problem.weigh(self._weights, values)
