"""The curvature of any loss: from sketches of the rows' gradients, or from Hessian products."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import one_at_a_time, when
from lsos_jax._core.numerics import (
    diagonal_of,
    dot,
    finite_or,
    in_units_of,
    positive_or_one,
    sum_rows,
)
from lsos_jax._core.random import mix, noise_like
from lsos_jax.curvature.dense import Cholesky, Dense
from lsos_jax.curvature.kronecker import Kronecker
from lsos_jax.curvature.layers import FEWEST_SKETCHES, Layers
from lsos_jax.curvature.preconditioner import (
    Diagonal,
    LinearMap,
    Preconditioner,
    excess,
    geometric_mean,
    usable,
)
from lsos_jax.objectives.curvature import LEAST_CURVATURE, Curvature, Estimator, Request
from lsos_jax.objectives.sketches import sketches

if TYPE_CHECKING:
    from lsos_jax.objectives.general import GeneralProblem, GeneralSample

_MOST_DENSE = 256
"""A dense matrix costs one Hessian product, or several sketches, for each parameter."""
_SPANNED = 64
"""Up to so many parameters, the L-BFGS pairs learn all that the Hessian itself could tell."""
_SKETCHES_A_PARAMETER, _FEWEST_DENSE_SKETCHES = 16, 256
"""For a dense matrix. Up to that many rows, each is a sketch of its own, and the matrix exact."""
_CHEAP = 2**18
"""So many operations take no longer than the rest of an iteration."""
_ROUNDS, _AVERAGED = 16, 8
"""The products that equilibrate the Hessian, and the last of them, whose noise is averaged out."""
_ALIKE = 10
"""Entries within this factor of the typical curvature all get that. The noise of an estimate would
otherwise set apart entries that behave alike, and L-BFGS would have to learn each on its own."""


def estimator_for(problem: "GeneralProblem", diagonal: bool) -> Estimator:
    if problem.size <= _MOST_DENSE and not diagonal:
        return DenseMatrix(problem)
    if problem.total_rows < FEWEST_SKETCHES:
        return EquilibratedHessian(problem)
    # The part of a Kronecker product that belongs to the free entries has no cheap inverse.
    return KroneckerFactors(problem, problem.penalty.smooth and not diagonal)


class DenseMatrix(Estimator):
    """The Gauss-Newton matrix from sketches, or the Hessian with its eigenvalues made positive.

    Sketches need as many rows as parameters. And they cannot see what all rows share, such as a
    penalty inside the loss.
    """

    dense = True

    def __init__(self, problem: "GeneralProblem") -> None:
        self.problem, size = problem, problem.size
        self._sketched = problem.total_rows >= size
        if self._sketched:
            self.interval = 1 if problem.total_rows * size**2 <= _CHEAP else 5
        else:
            self.passes = size + 1
            self.interval = 1 if size * (problem.work + size**2) <= _CHEAP else 20
        if size > _SPANNED:
            self.hessian_passes = size if self._sketched else 0

    def __call__(self, sample: Any, request: Request) -> Curvature:
        if not self._sketched:
            sizes = sample.grad_sizes()
            scaled, diagonal = self._hessian(sample, sizes, request)
        else:
            scaled, diagonal, sizes = self._gauss_newton(sample, request)
            if self.hessian_passes and request.exact is not False:
                scaled, diagonal = when(
                    jnp.asarray(request.exact),
                    lambda _: self._hessian(sample, sizes, request),
                    (scaled, diagonal),
                )
        rest = jnp.diag(jnp.maximum(1 - diagonal_of(scaled), 0))
        return Curvature(self.kept(Dense(usable(diagonal), (scaled + rest)[None])), diagonal, sizes)

    def blank(self) -> Preconditioner:
        matrix = self.zeros(1, self.problem.size, self.problem.size)
        return Cholesky(matrix) if self.once else Dense(matrix[0, 0], matrix)

    def _gauss_newton(self, sample: Any, request: Request) -> tuple[jax.Array, ...]:
        """The loss's matrix in units of the whole diagonal; that diagonal; the gradients' sizes."""
        problem = self.problem
        count = max(_SKETCHES_A_PARAMETER * problem.size, _FEWEST_DENSE_SKETCHES)

        def sums(block: "GeneralSample") -> tuple[jax.Array, jax.Array]:
            found, squares = sketches(block, min(count, block.problem.num_rows), request)
            return dot(found.T, found), squares

        matrix, squares = map(problem.sum_shards, sample.total(sums))
        diagonal = diagonal_of(matrix) + problem.ridge
        scaled = finite_or(in_units_of(usable(diagonal), matrix), 0)
        return scaled, diagonal, _grad_sizes(squares, request)

    def _hessian(
        self, sample: Any, sizes: jax.Array, request: Request
    ) -> tuple[jax.Array, jax.Array]:
        """Likewise. On many rows, several products at once would take too much memory."""
        matrix = self.problem.matrix_of(sample.loss_hessian(), in_turn=self._sketched)
        matrix = finite_or(matrix, 0)
        diagonal = _whole_diagonal(self.problem, jnp.abs(diagonal_of(matrix)), sizes, request)
        scaled = in_units_of(usable(diagonal), matrix)
        if self.problem.convex:
            return scaled, diagonal
        values, vectors = one_at_a_time(lambda: jnp.linalg.eigh(scaled))
        return dot(vectors * jnp.abs(values)[None, :], vectors.T), diagonal


class KroneckerFactors(Estimator):
    def __init__(self, problem: "GeneralProblem", couples: bool) -> None:
        costs = problem.work, sum(problem.row_cost) * couples
        self.problem, self._layers = problem, Layers(problem.shapes, problem.num_rows, *costs)
        self.interval = max(self.interval, 2 * self._layers.price)

    def __call__(self, sample: Any, request: Request) -> Curvature:
        problem, layers = self.problem, self._layers
        sums = sample.total(lambda block: sketches(block, layers.num_sketches, request))
        found, squares = map(problem.sum_shards, sums)
        own = finite_or(sum_rows(found**2), 0)
        factors = Kronecker.of(layers.groups, found, own, problem.ridge, request.settled)
        return Curvature(factors, own + problem.ridge, _grad_sizes(squares, request))

    def blank(self) -> Preconditioner:
        return Kronecker.blank(self._layers.groups, self.problem.dtype)


class EquilibratedHessian(Estimator):
    """A diagonal, for many parameters and too few rows to sketch."""

    passes = _ROUNDS + 1
    interval = 4 * (_ROUNDS + 1)

    def __call__(self, sample: Any, request: Request) -> Curvature:
        own = _equilibrated(sample.loss_hessian(), sample.x, request.seed)
        sizes = sample.grad_sizes()
        diagonal = _whole_diagonal(self.problem, own, sizes, request)
        typical = geometric_mean(diagonal)
        levelled = typical * excess(usable(diagonal) / typical, 1 / _ALIKE, _ALIKE)
        return Curvature(Diagonal(levelled), diagonal, sizes)

    def blank(self) -> Preconditioner:
        return Diagonal(self.zeros(self.problem.size))


def _grad_sizes(squares: jax.Array, request: Request) -> jax.Array:
    return jnp.sqrt(squares) * jnp.sqrt(request.scale)


def _whole_diagonal(
    problem: "GeneralProblem", own: jax.Array, sizes: jax.Array, request: Request
) -> jax.Array:
    """Given the loss's `own`, and the sizes of the rows' gradients."""
    least = LEAST_CURVATURE * (sizes / jnp.sqrt(request.scale)) ** 2
    return jnp.maximum(own, least) + problem.ridge


def _equilibrated(product: LinearMap, like: jax.Array, seed: jax.Array) -> jax.Array:
    """The D for which each row of D^-1/2 H D^-1/2 has a length near one, or zero where H has none.

    Each round measures those lengths with one random vector, as Bradley and Murray do. A diagonal
    H is found at once.
    """

    def refine(index: jax.Array, found: jax.Array) -> jax.Array:
        noise = noise_like(mix(seed, index), like)
        diagonal = positive_or_one(found)
        roots = lax.rsqrt(diagonal)
        lengths = finite_or(jnp.abs(product(noise * roots) * roots / noise), 0)
        weight = 1 / jnp.maximum(index + 1 + _AVERAGED - _ROUNDS, 1).astype(like.dtype)
        return jnp.where(lengths > 0, diagonal * lengths**weight, found)

    return lax.fori_loop(0, _ROUNDS, refine, jnp.zeros_like(like))
