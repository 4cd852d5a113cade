"""Estimators for any loss: from sketches of the rows' gradients, or from the Hessian's products."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import ceil_div, lane_by_lane
from lsos_jax._core.numerics import dot, finite_or, in_units_of, sum_rows
from lsos_jax.curvature import scales, sketches
from lsos_jax.curvature.dense import DenseBlocks
from lsos_jax.curvature.estimate import (
    Diagonal,
    Estimator,
    Request,
    excess,
    geometric_mean,
    least_curvature,
    usable,
)
from lsos_jax.curvature.kronecker import Kronecker
from lsos_jax.curvature.layers import FEWEST_SKETCHES, Layers
from lsos_jax.objectives.general import GeneralProblem
from lsos_jax.objectives.problem import Sample

_ALIKE = 10
"""Entries within this factor of the typical curvature all get that. The noise of an estimate would
otherwise set apart entries that behave alike, and L-BFGS would have to learn each on its own."""


class SketchedKronecker(Estimator[GeneralProblem]):
    def __init__(self, problem: GeneralProblem) -> None:
        self.problem, self._layers = problem, Layers(problem)
        self.interval = max(self.interval, 2 * self._layers.price)

    def __call__(self, everything: Any, request: Request) -> tuple[Kronecker, None]:
        found = sketches.of_hessian(everything, self._layers.num_sketches, request.seed)
        return Kronecker.of(self._layers.layers, found, self.problem.ridge, request.trusted), None

    def blank(self) -> Kronecker:
        return Kronecker.blank(self._layers.layers, self.problem.dtype)


class SketchedDiagonal(Estimator[GeneralProblem]):
    def __call__(self, everything: Any, request: Request) -> tuple[Diagonal, None]:
        found = sketches.of_hessian(everything, Layers(self.problem).num_sketches, request.seed)
        return Diagonal(usable(sum_rows(found**2) + self.problem.ridge)), None


class SketchedDense(Estimator[GeneralProblem]):
    def __call__(self, everything: Any, request: Request) -> tuple[DenseBlocks, None]:
        problem = self.problem
        count = min(ceil_div(problem.size, 2) * FEWEST_SKETCHES, problem.num_rows)
        found = finite_or(sketches.of_hessian(everything, count, request.seed), 0)
        diagonal = usable(sum_rows(found**2) + problem.ridge)
        rows = found * lax.rsqrt(diagonal)[None]
        return _with_unit_diagonal(diagonal, dot(rows.T, rows), problem), None

    def blank(self) -> DenseBlocks:
        size = self.problem.size
        return DenseBlocks(self.zeros(size), self.zeros(1, size, size))


class ProbedDense(SketchedDense):
    """The Hessian itself, with its eigenvalues made positive."""

    def __call__(self, everything: Any, request: Request) -> tuple[DenseBlocks, None]:
        problem = self.problem
        matrix = finite_or(problem.matrix_of(everything.loss_hessian()), 0)
        diagonal = _bent(jnp.abs(jnp.diagonal(matrix)), everything, request)
        scaled = in_units_of(diagonal, matrix)
        if not problem.convex:
            values, vectors = lane_by_lane(lambda: jnp.linalg.eigh(scaled))
            scaled = dot(vectors * jnp.abs(values)[None, :], vectors.T)
        return _with_unit_diagonal(diagonal, scaled, problem), None


class ProbedDiagonal(Estimator[GeneralProblem]):
    passes = scales.ROUNDS + 1
    interval = 4 * passes

    def __call__(self, everything: Any, request: Request) -> tuple[Diagonal, None]:
        own = scales.equilibrated(everything.loss_hessian(), everything.x, request.seed)
        diagonal = _bent(own, everything, request)
        typical = geometric_mean(diagonal)
        return Diagonal(typical * excess(diagonal / typical, 1 / _ALIKE, _ALIKE)), None


def _bent(own: jax.Array, everything: Sample, request: Request) -> jax.Array:
    """The loss's `own` diagonal with the penalty's, and with some where the loss is straight."""
    straight = least_curvature((scales.grad_sizes(everything) / jnp.sqrt(request.scale)) ** 2)
    return usable(jnp.maximum(own, straight) + everything.problem.ridge)


def _with_unit_diagonal(
    diagonal: jax.Array, scaled: jax.Array, problem: GeneralProblem
) -> DenseBlocks:
    rest = jnp.diag(jnp.maximum(1 - jnp.diagonal(scaled), 0))
    return DenseBlocks.of(diagonal, (scaled + rest)[None], problem.convex)
