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
    ratio,
    sum_rows,
    sums,
)
from lsos_jax._core.random import mix, noise_like
from lsos_jax.curvature.kronecker import Kronecker
from lsos_jax.curvature.layers import FEWEST_SKETCHES, Layers
from lsos_jax.curvature.preconditioner import (
    ALIKE,
    Diagonal,
    LinearMap,
    Preconditioner,
    excess,
    geometric_mean,
    usable,
)
from lsos_jax.objectives.curvature import (
    LEAST_CURVATURE,
    MOST_DENSE,
    DenseBlocks,
    Estimate,
    Estimator,
    Form,
    Request,
)
from lsos_jax.objectives.sketches import sketches

if TYPE_CHECKING:
    from lsos_jax.objectives.general import GeneralProblem, GeneralSample

_SPANNED = 64
"""Up to so many parameters, the L-BFGS pairs learn all that the Hessian itself could tell."""
_SKETCHES_A_PARAMETER, _FEWEST_DENSE_SKETCHES = 16, 256
"""For a dense matrix. Up to that many rows, each is a sketch of its own, and the matrix exact."""
_CHEAP = 2**18
"""So many operations take no longer than the rest of an iteration."""
_ROUGH, COLOURS = 5, 11
"""The products that find the units of the Hessian's entries, and those that find its diagonal. As a
prime, the latter seldom divides the width of a grid."""
_ROUNDS = _ROUGH + COLOURS
_PROBES, _SAME = 3, 0.1
"""The products that check a sketched diagonal, and by how much they may differ in all."""
_OFF_DIAGONAL = 0.25
"""A diagonal entry counts as at least this fraction of the length of its row."""


def estimator_for(problem: "GeneralProblem", form: Form) -> Estimator:
    if form == "dense" or (form == "best" and problem.size <= MOST_DENSE):
        return DenseMatrix(problem)
    if problem.total_rows < FEWEST_SKETCHES:
        return EquilibratedHessian(problem)
    # The part of a Kronecker product that belongs to the free entries has no cheap inverse.
    return KroneckerFactors(problem, problem.penalty.smooth and form == "best")


class DenseMatrix(DenseBlocks):
    """The Gauss-Newton matrix from sketches, or the Hessian with its eigenvalues made positive.

    Sketches need as many rows as parameters. And they cannot see what all rows share, such as a
    penalty inside the loss.
    """

    sampled = False

    def __init__(self, problem: "GeneralProblem") -> None:
        self.problem, self.block_length, size = problem, problem.size, problem.size
        self._sketched = problem.has_rows and problem.total_rows >= size
        if self._sketched:
            self.interval = 1 if problem.total_rows * size**2 <= _CHEAP else 5
            self.probe_passes = 0 if problem.residuals_a_row else _PROBES
        else:
            self.passes = size + 1
            self.interval = 1 if size * (problem.work + size**2) <= _CHEAP else 20
        if size > _SPANNED:
            self.hessian_passes = size if self._sketched else 0

    def measure(self, sample: Any, ridge: jax.Array, request: Request) -> Estimate:
        if not self._sketched:
            sizes = sample.grad_sizes()
            matrix, diagonal = positive_hessian(sample, sizes, ridge, request, in_turn=False)
            return Estimate(diagonal, sizes, blocks=matrix[None])
        found = self._gauss_newton(sample, ridge, request)

        def exact(_: Estimate) -> Estimate:
            sizes = found.grad_sizes
            matrix, diagonal = positive_hessian(sample, sizes, ridge, request, in_turn=True)
            return found._replace(diagonal=diagonal, blocks=matrix[None])

        if not self.hessian_passes or request.exact is False:
            return found
        return when(jnp.asarray(request.exact), exact, found)

    def _gauss_newton(self, sample: Any, ridge: jax.Array, request: Request) -> Estimate:
        problem = self.problem
        count = max(_SKETCHES_A_PARAMETER * problem.size, _FEWEST_DENSE_SKETCHES)

        def products(block: "GeneralSample") -> tuple[jax.Array, jax.Array]:
            found, squares = sketches(block, min(count, block.problem.num_rows), request)
            return dot(found.T, found), squares

        matrix, squares = map(problem.sum_shards, sample.total(products))
        found = Estimate(diagonal_of(matrix), request.sizes(squares), blocks=matrix[None])
        return _probed(self, found, sample, ridge, request)


class KroneckerFactors(Estimator):
    def __init__(self, problem: "GeneralProblem", couples: bool) -> None:
        costs = problem.work, sum(problem.row_cost) * couples
        self.problem, self._layers = problem, Layers(problem.shapes, problem.num_rows, *costs)
        self.interval = max(self.interval, 2 * self._layers.price)
        self.probe_passes = 0 if problem.residuals_a_row else _PROBES

    def measure(self, sample: Any, ridge: jax.Array, request: Request) -> Estimate:
        both = sample.total(lambda block: sketches(block, self._layers.num_sketches, request))
        found, squares = map(self.problem.sum_shards, both)
        sketched = Estimate(finite_or(sum_rows(found**2), 0), request.sizes(squares), rows=found)
        return _probed(self, sketched, sample, ridge, request)

    def form(self, estimate: Estimate, ridge: jax.Array, request: Request) -> Preconditioner:
        groups = self._layers.groups
        return Kronecker.of(groups, estimate.rows, estimate.diagonal, ridge, request.settled)

    def blank(self, factorised: bool) -> Preconditioner:
        return Kronecker.blank(self._layers.groups, self.problem.dtype)


class EquilibratedHessian(Estimator):
    """A diagonal, for many parameters and too few rows to sketch."""

    passes = _ROUNDS + 1
    interval = 4 * (_ROUNDS + 1)

    def measure(self, sample: Any, ridge: jax.Array, request: Request) -> Estimate:
        diagonal = _equilibrated(sample.loss_hessian(), sample.x, request.seed)
        sizes = sample.grad_sizes()
        return Estimate(_not_straight(diagonal, sizes, request), sizes)

    def form(self, estimate: Estimate, ridge: jax.Array, request: Request) -> Preconditioner:
        """Entries that are alike all get the typical curvature. The noise of an estimate would
        otherwise set them apart, and L-BFGS would have to learn each on its own."""
        diagonal = estimate.diagonal + ridge
        typical = geometric_mean(diagonal)
        return Diagonal(typical * excess(usable(diagonal) / typical, 1 / ALIKE, ALIKE))

    def blank(self, factorised: bool) -> Preconditioner:
        return Diagonal(self.zeros(self.problem.size))


def positive_hessian(
    sample: Any, sizes: jax.Array, ridge: jax.Array, request: Request, in_turn: bool
) -> tuple[jax.Array, jax.Array]:
    """That of the losses with its eigenvalues made positive, and its diagonal.

    On many rows, products have to be taken `in_turn`, or would need too much memory.
    """
    matrix = finite_or(sample.problem.matrix_of(sample.loss_hessian(), in_turn=in_turn), 0)
    diagonal = _not_straight(jnp.abs(diagonal_of(matrix)), sizes, request)
    if sample.problem.convex:
        return matrix, diagonal
    units = usable(diagonal + ridge)
    scaled = in_units_of(units, matrix)
    values, vectors = one_at_a_time(lambda: jnp.linalg.eigh(scaled))
    vectors *= jnp.sqrt(units)[:, None]
    return dot(vectors * jnp.abs(values)[None, :], vectors.T), diagonal


def _probed(
    estimator: Estimator, sketched: Estimate, sample: Any, ridge: jax.Array, request: Request
) -> Estimate:
    """The estimate with H_jj, and no coupling, for the entries that H couples to no others.

    Sketches take a loss for a square. For one such as exp(m) - y m, they can be off by another
    large factor in each group of rows. And their noise couples the groups, so that one in large
    units throws one in small units far off. Where (H v)_j / v_j is the same for three random
    vectors v, it is H_jj.
    """
    if request.probes is None or not estimator.probe_passes:
        return sketched
    diagonal = sketched.diagonal

    def probe(_: jax.Array) -> jax.Array:
        product, units = sample.loss_hessian(), lax.rsqrt(usable(diagonal + ridge))

        def quotients(index: jax.Array) -> jax.Array:
            v = noise_like(mix(request.seed, index), diagonal) * units
            return product(v) / v

        first, *others = lax.map(quotients, jnp.arange(_PROBES))
        return jnp.where(sum(jnp.abs(first - other) for other in others) <= _SAME * first, first, 0)

    own = when(request.probes, probe, jnp.zeros_like(diagonal))
    alone = own > 0
    return sketched._replace(
        diagonal=jnp.where(alone, own, diagonal),
        blocks=jax.tree.map(
            lambda a: jnp.where((alone[:, None] | alone[None])[None], 0, a), sketched.blocks
        ),
        uncoupled=ratio(*sums(jnp.sign(own), jnp.sign(diagonal))),
    )


def _not_straight(diagonal: jax.Array, sizes: jax.Array, request: Request) -> jax.Array:
    """The `diagonal` with its floor, given the sizes of the rows' gradients."""
    return jnp.maximum(diagonal, LEAST_CURVATURE * (sizes / jnp.sqrt(request.scale)) ** 2)


def _equilibrated(product: LinearMap, like: jax.Array, seed: jax.Array) -> jax.Array:
    """About the size of H's diagonal, or zero where H has no entries.

    The first rounds look for a D for which each row of D^-1/2 H D^-1/2 has a length near one. They
    measure those lengths with random vectors, as Bradley and Murray do. Each further round probes
    only the entries of one colour, as Curtis, Powell and Reid do, so that neighbours do not mix.
    """
    colours = jnp.arange(len(like), dtype=jnp.int32) % COLOURS + _ROUGH

    def probe(index: jax.Array, found: jax.Array) -> jax.Array:
        units, own, squares = found
        noise, roots, rough = noise_like(mix(seed, index), like), lax.rsqrt(units), index < _ROUGH
        probed = rough | (colours == index)
        image = finite_or(jnp.abs(product(probed * noise * roots) * roots / noise), 0)
        return jnp.stack(
            [
                jnp.where(rough & (image > 0), units * image, units),
                jnp.where(probed, image, own),
                jnp.where(rough, 0, squares + image**2),
            ]
        )

    units, own, squares = lax.fori_loop(0, _ROUNDS, probe, jnp.ones((3, len(like)), like.dtype))
    return units * jnp.maximum(own, _OFF_DIAGONAL * jnp.sqrt(squares))
