"""Estimators for any loss: from sketches of the rows' gradients, or from the Hessian's products."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import ceil_div, lane_by_lane
from lsos_jax._core.cost import PRODUCT_SPEEDUP
from lsos_jax._core.numerics import dot, finite_or, sum_rows
from lsos_jax.curvature import scales, sketches
from lsos_jax.curvature.dense import Dense
from lsos_jax.curvature.estimate import STRAIGHT, Diagonal, Estimator, Request, usable
from lsos_jax.curvature.kronecker import Kronecker, Layer
from lsos_jax.objectives.general import GeneralProblem
from lsos_jax.objectives.problem import Sample
from lsos_jax.parts.protocols import no_rows

EIGH = 40
"""The eigenvectors of a matrix of length n take as long as this many times n^3 multiplications."""
_MOST_ENTRIES = 2**24
"""All sketches together, unless the fewest need more."""
_LONGEST_AXIS, _SAMPLES_AN_ENTRY = 1024, 2
"""A dense factor is at most this long, and is estimated from this multiple of its length."""
_MOST_PASSES = 200
"""No factor may cost more."""
_COPY = 8
"""The times that an estimate writes each sketch."""
_SPARE_PASSES = 8
"""More sketches are taken for as long as they add no more than this to an estimate's price."""


class SketchedKronecker(Estimator[GeneralProblem]):
    """`whole` reads all parameters as one leaf, which then gets a dense matrix."""

    def __init__(self, problem: GeneralProblem, whole: bool) -> None:
        self.problem = problem
        self._most = min(max(_MOST_ENTRIES // problem.size, sketches.FEWEST), problem.num_rows)
        shapes = [(problem.size, 1)] if whole else map(_as_matrix, problem.shapes)
        self._layers = tuple(
            Layer((m, n), (self._rotates(m, n), self._rotates(n, m))) for m, n in shapes
        )
        sides = [side for layer in self._layers for side in layer.dense_sides]
        needed = max([sketches.for_diagonal(problem), *(_needed(*side) for side in sides)])
        rounded = (ceil_div(needed * more, sketches.FEWEST) * sketches.FEWEST for more in (1, 2, 4))
        fewest, *more = (min(count, self._most) for count in rounded)
        limit = self._price(sides, fewest) + _SPARE_PASSES
        self._count = max([fewest, *(n for n in more if sides and self._price(sides, n) <= limit)])
        self.interval = max(self.interval, 2 * self._price(sides, self._count))

    def __call__(self, everything: Any, request: Request) -> tuple[Kronecker, jax.Array]:
        found = sketches.of_hessian(everything, self._count, request.seed)
        return Kronecker.of(self._layers, found, self.problem.ridge, request.trusted), no_rows()

    def blank(self) -> Kronecker:
        return Kronecker.blank(self._layers, self.problem.dtype)

    def _rotates(self, length: int, other: int) -> bool:
        # A row that looks up a few entries of a long axis couples few of them.
        if not (other and 1 < length <= min(_LONGEST_AXIS, sum(self.problem.row_cost))):
            return False
        count = _needed(length, other)
        price = _factor_price(length, other, max(count, sketches.USUAL))
        return count <= self._most and self._in_passes(price) <= _MOST_PASSES

    def _price(self, sides: list[tuple[int, int]], count: int) -> int:
        """That of an estimate from `count` sketches, in passes."""
        copies = _COPY * PRODUCT_SPEEDUP * count * self.problem.size
        return 3 + self._in_passes(copies + sum(_factor_price(*side, count) for side in sides))

    def _in_passes(self, multiplications: int) -> int:
        return multiplications // (3 * PRODUCT_SPEEDUP * self.problem.work)  # forwards and back


class SketchedDiagonal(Estimator[GeneralProblem]):
    def __call__(self, everything: Any, request: Request) -> tuple[Diagonal, jax.Array]:
        found = sketches.of_hessian(everything, sketches.for_diagonal(self.problem), request.seed)
        return Diagonal(usable(sum_rows(found**2) + self.problem.ridge)), no_rows()


class SketchedDense(Estimator[GeneralProblem]):
    def __call__(self, everything: Any, request: Request) -> tuple[Dense, jax.Array]:
        problem = self.problem
        count = min(ceil_div(problem.size, 2) * sketches.FEWEST, problem.num_rows)
        found = finite_or(sketches.of_hessian(everything, count, request.seed), 0)
        diagonal = usable(sum_rows(found**2) + problem.ridge)
        rows = found * lax.rsqrt(diagonal)[None]
        return _with_unit_diagonal(diagonal, dot(rows.T, rows), problem), no_rows()

    def blank(self) -> Dense:
        size = self.problem.size
        return Dense(self.zeros(size), self.zeros(1, size, size))


class ProbedDense(SketchedDense):
    """The Hessian itself, with its eigenvalues made positive."""

    def __call__(self, everything: Any, request: Request) -> tuple[Dense, jax.Array]:
        problem = self.problem
        matrix = problem.matrix_of(everything.loss_hessian())
        diagonal = _bent(jnp.abs(jnp.diagonal(matrix)), everything, request)
        scaled = matrix * lax.rsqrt(diagonal)[:, None] * lax.rsqrt(diagonal)[None, :]
        if not problem.convex:
            values, vectors = lane_by_lane(lambda: jnp.linalg.eigh(scaled))
            scaled = dot(vectors * jnp.abs(values)[None, :], vectors.T)
        return _with_unit_diagonal(diagonal, scaled, problem), no_rows()


class ProbedDiagonal(Estimator[GeneralProblem]):
    passes = scales.PROBES + 1
    interval = 4 * passes

    def __call__(self, everything: Any, request: Request) -> tuple[Diagonal, jax.Array]:
        own = scales.equilibrated(everything.loss_hessian(), everything.x, request.seed)
        return Diagonal(_bent(own, everything, request)), no_rows()


def _bent(own: jax.Array, everything: Sample, request: Request) -> jax.Array:
    """The loss's `own` diagonal with the penalty's, and with some where the loss is straight."""
    straight = STRAIGHT * (scales.grad_sizes(everything) / jnp.sqrt(request.scale)) ** 2
    return usable(jnp.maximum(own, straight) + everything.problem.ridge)


def _with_unit_diagonal(diagonal: jax.Array, scaled: jax.Array, problem: GeneralProblem) -> Dense:
    rest = jnp.diag(jnp.maximum(1 - jnp.diagonal(scaled), 0))
    return Dense.of(diagonal, (scaled + rest)[None], problem.convex)


def _as_matrix(shape: tuple[int, ...]) -> tuple[int, int]:
    return (math.prod(shape[:-1]), shape[-1]) if len(shape) > 1 else (math.prod(shape), 1)


def _needed(length: int, other: int) -> int:
    """The sketches for the factor of one axis of a leaf, given the length of the other."""
    return ceil_div(_SAMPLES_AN_ENTRY * length, other)


def _factor_price(length: int, other: int, count: int) -> int:
    return EIGH * length**3 + 2 * count * other * length**2
