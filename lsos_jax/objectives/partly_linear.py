"""A linear model whose loss also sees all parameters, one entry of which multiplies the features.

Derivatives are taken by the margins and by the entries that the loss reads. So time and memory
follow the stored features, and no row has a gradient as long as the coefficients.
"""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp

from lsos_jax._core.calculus import hessian_product
from lsos_jax._core.control import sum_over
from lsos_jax._core.cost import costs
from lsos_jax._core.differences import Box
from lsos_jax._core.numerics import dot, finite_or, positive_or_one
from lsos_jax._core.primitives import frozen
from lsos_jax._core.programs import used_inputs
from lsos_jax._core.random import draw_noise, mix, noise_like
from lsos_jax._core.trees import PyTree, pytree, static
from lsos_jax.data.dataset import Dataset
from lsos_jax.objectives.base import Objective, dtype_of
from lsos_jax.objectives.curvature import Estimator, Form
from lsos_jax.objectives.general_curvature import COLOURS
from lsos_jax.objectives.linear import LinearModel, LinearProblem, LinearSample
from lsos_jax.objectives.losses import Custom, Loss
from lsos_jax.objectives.partly_linear_curvature import CoefficientsAndRest
from lsos_jax.objectives.problem import Problem, scalar_loss
from lsos_jax.objectives.sample import Line, LinearMap, Sample
from lsos_jax.objectives.user_function import MARGIN, PARAMETER, Role, UserFunction

_SKETCHES = 16
"""Up to so many entries besides the margins, each row's gradient is formed to find their sizes.
For more, as many sums of the rows' gradients with random signs are."""


@pytree
class PartlyLinear(LinearModel):
    loss: Custom
    """Its function takes the params too."""
    coefficients: str = static()

    def _signature(self) -> tuple[str, dict[str, Any]]:
        name, own = super()._signature()
        return name, own | {"coefficients": self.coefficients}

    def check_params(self, params: Any) -> PyTree:
        if not isinstance(params, Mapping) or self.coefficients not in params:
            got = list(params) if isinstance(params, Mapping) else type(params).__name__
            raise ValueError(
                f"params must be a dict with the coefficients {self.coefficients!r}, got {got}."
            )
        if isinstance(given := params[self.coefficients], list):
            params = {**params, self.coefficients: jnp.asarray(given)}
        return Objective.check_params(self, params)

    def bind(self, params: PyTree, data: PyTree) -> Problem:
        return PartlyLinearProblem(self, params, data)

    def _closed(self, params: PyTree, data: PyTree) -> Objective:
        function: Any = self.loss.function
        dtype, example = dtype_of(params), self._example(params, data)
        closure = UserFunction.of(
            lambda *args: scalar_loss(function(*args), dtype),
            (*example, params),
            [MARGIN, Role("targets"), *[PARAMETER] * len(jax.tree.leaves(params))],
        )
        return dataclasses.replace(self, loss=Custom(closure, self.loss.convex))

    def outputs(self, params: PyTree, data: Dataset) -> tuple[int, ...]:
        return self._outputs(f"params[{self.coefficients!r}]", params[self.coefficients], data)

    def span(self, params: PyTree) -> range:
        paths = [path for path, _ in jax.tree.leaves_with_path(params)]
        return _spans(params)[[path[0].key for path in paths].index(self.coefficients)]


class PartlyLinearProblem(LinearProblem):
    """`read` lists the parts of x that the loss reads, apart from its margins."""

    def __init__(self, model: PartlyLinear, params: PyTree, data: PyTree) -> None:
        super().__init__(model, params, data)
        closure: Any = model.loss.function
        self._function, program, first = closure, closure.program.jaxpr, len(closure.constants)
        self._spans, self._like = _spans(params), jax.eval_shape(lambda: params)
        self.read = list(itertools.compress(self._spans, used_inputs(program)[first + 2 :]))
        by_row = [first <= index < first + 2 for index in range(len(program.invars))]
        self._row_cost = costs(program, by_row)[0]

    def sample_in_memory(self, x: jax.Array, rows: jax.Array | None) -> Sample:
        return PartlyLinearSample(self, x, rows)

    def estimator(self, form: Form = "best") -> Estimator:
        coefficients = copy.copy(self)
        coefficients.size = len(self.span)
        return CoefficientsAndRest(self, LinearProblem.estimator(coefficients, form))

    @property
    def work(self) -> int:
        return super().work + self.num_rows * self._row_cost.work

    def gathered(self, x: jax.Array) -> jax.Array:
        """The entries that the loss reads, as one vector."""
        return jnp.concatenate([x[:0], *(x[span.start : span.stop] for span in self.read)])

    def hessian(self, loss: LinearMap, point: jax.Array, many: bool = False) -> LinearMap:
        """That of a summed loss, at a point that holds any margins and then the entries read."""
        box: Box | None = self.box
        if box is not None:
            lower, upper = (self.gathered(jnp.broadcast_to(side, self.size)) for side in box)
            free = jnp.full(len(point) - len(lower), jnp.inf, self.dtype)
            box = jnp.concatenate([-free, lower]), jnp.concatenate([free, upper])
        return hessian_product(loss, point, box=box, many=many)

    def scattered(self, coefficients: jax.Array, read: jax.Array) -> jax.Array:
        """The vector like x that is the sum of these two parts."""
        own = self._by_span(read)
        pieces = [own.get(span, jnp.zeros(len(span), read.dtype)) for span in self._spans]
        pieces[self._spans.index(self.span)] += coefficients
        return jnp.concatenate(pieces)

    def loss(self, margin: jax.Array, target: jax.Array, read: jax.Array) -> jax.Array:
        (leaves, structure), own = jax.tree.flatten(self._like), self._by_span(read)
        values = (
            own.get(span, jnp.zeros(len(span))).reshape(leaf.shape).astype(leaf.dtype)
            for span, leaf in zip(self._spans, leaves, strict=True)
        )
        return self._function(margin, target, jax.tree.unflatten(structure, values))

    def _by_span(self, read: jax.Array) -> dict[range, jax.Array]:
        stops = itertools.accumulate(map(len, self.read))
        return {a: read[stop - len(a) : stop] for a, stop in zip(self.read, stops, strict=True)}


class PartlyLinearSample(LinearSample):
    """A row's gradient is stored as its slopes in the margins, and then in the entries read."""

    problem: PartlyLinearProblem

    @property
    def loss(self) -> Loss:
        return Custom(functools.partial(self.problem.loss, read=self._read), self.problem.convex)

    def grad_since(self, other: Self) -> jax.Array:
        (slopes, read), (old_slopes, old_read) = self._slopes()[1], other._slopes()[1]
        change = self._like_x(slopes - old_slopes, read - old_read)
        return self._mean(change) + self.problem.ridge * (self.x - other.x)

    def _loss_along(self, direction: jax.Array) -> Line:
        margins, read = self._rates(direction)
        return lambda t: self._summed(self._margins + t * margins, self._read + t * read)

    def row_grads(self) -> jax.Array:
        slopes, read = self._row_parts()
        return jnp.concatenate([slopes.reshape(len(slopes), -1), read], axis=1)

    def row_slopes(self, row_grads: jax.Array, v: jax.Array) -> jax.Array:
        (slopes, read), own = self._split(row_grads), self.problem.gathered(v)
        return super().row_slopes(slopes, v) + dot(read, self.problem.shared(own))

    def sum_row_grads(self, row_grads: jax.Array) -> jax.Array:
        slopes, read = self._split(row_grads)
        return self.problem.sum_shards(self._like_x(slopes, jnp.sum(read, axis=0)))

    def grad_sizes(self) -> jax.Array:
        problem = self.problem
        unit = positive_or_one(problem.sum_shards(jnp.max(jnp.abs(self.slopes()))))
        read = unit * jnp.sqrt(self._mean(self.read_squares(unit, jnp.uint32(0))))
        return problem.scattered(super().grad_sizes(), read)

    def read_squares(self, unit: jax.Array, seed: jax.Array) -> jax.Array:
        """The weighted sum of the rows' squared slopes in the entries read, measured in `unit`."""
        problem, roots = self.problem, jnp.sqrt(self._weights) / unit
        if len(self._read) <= _SKETCHES:
            return jnp.sum(self._row_parts(roots)[1] ** 2, axis=0)
        backward = jax.vjp(lambda read: self._losses(self._margins, read), self._read)[1]
        seed, rows = mix(seed, problem.shard_index + problem.block_index), jnp.arange(len(roots))

        def squares(index: jax.Array) -> jax.Array:
            signs = draw_noise(mix(seed, index), rows, roots.dtype)
            return backward(signs * roots)[0] ** 2 / _SKETCHES

        return sum_over(squares, jnp.arange(_SKETCHES), self._read)

    def read_curvatures(self, sizes: jax.Array, seed: jax.Array) -> jax.Array:
        """The summed Hessian's diagonal in the entries read. Each product probes one colour.

        Entries that share a colour get random signs, in units given by the `sizes` of their slopes.
        """
        read, count = self._read, min(len(self._read), COLOURS)
        probes = 1 if len(read) == count else noise_like(seed, read) / positive_or_one(sizes)
        product = self.problem.hessian(functools.partial(self._summed, self._margins), read)

        def probed(colour: jax.Array | int) -> jax.Array:
            own = (jnp.arange(len(read)) % COLOURS == colour).astype(read.dtype)
            return own * finite_or(product(own * probes) / probes, 0)

        return sum_over(probed, jnp.arange(count), read) if count > 1 else probed(0)

    @property
    def _read(self) -> jax.Array:
        return self.problem.shared(self.problem.gathered(self.x))

    def _rates(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """How fast the margins and the entries read move along v."""
        return self.margins_of(v), self.problem.shared(self.problem.gathered(v))

    def _like_x(self, slopes: jax.Array, read: jax.Array) -> jax.Array:
        return self.problem.scattered(self.transposed_times(slopes), read)

    def _split(self, row_grads: jax.Array) -> tuple[jax.Array, jax.Array]:
        slopes, read = jnp.split(row_grads, [self.problem.num_outputs], axis=1)
        return slopes.reshape(-1, *self.problem.outputs), read

    def _row_parts(self, weights: jax.Array | None = None) -> tuple[jax.Array, jax.Array]:
        grads = jax.vmap(jax.grad(self.problem.loss, (0, 2)), (0, 0, None))
        weights = self._weights if weights is None else weights
        slopes, read = grads(self._margins, self._targets, self._read)
        return self.problem.weigh(weights, slopes), self.problem.weigh(weights, read)

    def _losses(self, margins: jax.Array, read: jax.Array) -> jax.Array:
        """A row without weight is replaced by one with, so that it cannot put NaN in a gradient."""
        targets = self._targets
        if self.problem.weighted or self.rows is not None:
            left_out, best = self.problem.left_out(self._weights), jnp.argmax(self._weights)
            margins, targets = (
                jnp.where(jnp.expand_dims(left_out, range(1, a.ndim)), frozen(a[best][None]), a)
                for a in (margins, targets)
            )
            read = jnp.where(left_out.all(), frozen(read), read)
        return jax.vmap(self.problem.loss, (0, 0, None))(margins, targets, read)

    def _summed(self, margins: jax.Array, read: jax.Array) -> jax.Array:
        return jnp.sum(self.problem.weigh(self._weights, self._losses(margins, read)))

    def _slopes(self) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        return jax.value_and_grad(self._summed, (0, 1))(self._margins, self._read)

    def _loss_sum(self) -> jax.Array:
        return self._summed(self._margins, self._read)

    def _grad_sum(self) -> jax.Array:
        return self._loss_and_grad_sums()[1]

    def _loss_and_grad_sums(self) -> tuple[jax.Array, jax.Array]:
        value, slopes = self._slopes()
        return value, self._like_x(*slopes)

    def _hessian_sum(self) -> LinearMap:
        def joined(margins: jax.Array, read: jax.Array) -> jax.Array:
            return jnp.concatenate([margins.ravel(), read])

        def parts(both: jax.Array) -> tuple[jax.Array, jax.Array]:
            margins, read = jnp.split(both, [self._margins.size])
            return margins.reshape(self._margins.shape), read

        point = joined(self._margins, self._read)
        product = self.problem.hessian(lambda both: self._summed(*parts(both)), point, many=True)

        def times(v: jax.Array) -> jax.Array:
            margins, read = parts(product(joined(*self._rates(v))))
            return self._like_x(finite_or(margins, 0), read)  # a cusp counts as straight

        return times


def _spans(params: PyTree) -> list[range]:
    """Where each leaf lies in x."""
    sizes = [leaf.size for leaf in jax.tree.leaves(params)]
    stops = itertools.accumulate(sizes)
    return [range(stop - size, stop) for size, stop in zip(sizes, stops, strict=True)]
