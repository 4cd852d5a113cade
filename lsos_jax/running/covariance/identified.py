"""The directions in which the data identify a minimum, and the Hessian's inverse in them.

A matrix H = A'A that has been rounded loses twice the digits that A does. So it serves only to find
a basis T in which T'HT is near the identity, and the rows are then asked again, in that basis.

A direction counts if its curvature is more than rounding, and is still there after a Newton step.
The second test finds curvature that only comes from missing the minimum: along a curved valley,
such as that of a product of two parameters, or on the way to infinity.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import one_at_a_time
from lsos_jax._core.fusion import apart
from lsos_jax._core.numerics import dot, epsilon, finite_or, positive_or_one, ratio, scale_rows
from lsos_jax._core.vectors import all_finite
from lsos_jax.objectives.problem import Point, Problem
from lsos_jax.objectives.sample import Sample

_TRUSTED, _LOST = 2 / 3, 3 / 2
"""Powers of the rounding unit, for a curvature over the diagonal's. Above the first it is real,
and below the second it is not. Between them the rows' gradients or a penalty must bear it out."""
_BORNE_OUT = 1e-2
"""The gradients do so if their fraction of their own diagonal is at least this part of it."""
_SURVIVING = 1 / 2
"""A Newton step leaves 1/e of an exponential tail's curvature, and 4/9 of a quartic's."""
INVOLVED = 1e-2
"""Some directions involve an entry if they make up this fraction of its variance."""


class Directions(NamedTuple):
    """Columns t, with |t'Ht| = 1 unless their curvature is lost, and H-orthogonal."""

    basis: jax.Array
    images: jax.Array
    """H times the basis."""
    scatter: jax.Array
    """T'BT, with B the covariance of the rows' mean gradient."""
    upward: jax.Array
    """Those whose curvature is real and positive."""
    downward: jax.Array


class Inverse(NamedTuple):
    """H^-1 = K K', where that exists."""

    factor: jax.Array
    """K, whose columns are zero for the flat directions."""
    scatter: jax.Array
    """K'BK."""
    ranks: jax.Array
    """Each entry's part of the rank of H."""
    identified: jax.Array
    is_saddle: jax.Array


class Surroundings:
    """The curvature at a point, on the entries that are `counted`: free, and not straight.

    Attributes:
        defined: whether the Hessian is finite on the entries that are free.
    """

    def __init__(
        self,
        everything: Sample,
        point: Point,
        scatter: Callable[[jax.Array], jax.Array],
        robust: bool,
    ) -> None:
        problem = self._problem = everything.problem
        self._everything, self._scatter = everything, scatter
        self._hessian_times = apart(functools.partial(_hessian_times, problem, robust))
        identity = jnp.eye(problem.size, dtype=problem.dtype)
        hessian = self._hessian_times(self._everything.x, identity)
        free = ~problem.penalty.active(point.x)
        self.defined = all_finite(jnp.where(jnp.outer(free, free), hessian, 0))
        self._hessian = finite_or(hessian, 0)
        self.diagonal = jnp.abs(jnp.diagonal(self._hessian))
        self.counted = free & (self.diagonal > 0)
        self.sizes = self._everything.grad_sizes()
        self._penalty = self._everything.penalty_hessian()

    def directions(self) -> Directions:
        eps = epsilon(self.diagonal)
        # The other entries stay in the matrices as unit vectors, so that shapes are fixed.
        diagonal = jnp.where(self.counted, self.diagonal, 1)
        rough = jnp.where(jnp.outer(self.counted, self.counted), self._hessian, jnp.diag(diagonal))
        roots = jnp.sqrt(diagonal)[:, None]
        first = _whitening(rough / roots / roots.T, eps**_TRUSTED)[0] / roots
        images = self._images(self._everything.x, first)
        lost = eps ** (_LOST - _TRUSTED)
        turn, curvatures = _whitening(dot(first.T, images), lost)
        basis, images = dot(first, turn), dot(images, turn)
        own = scale_rows(self.counted, basis)
        scatter = self._scatter(own)
        real = self._is_real(own, scatter) & (jnp.abs(curvatures) > lost)
        return Directions(basis, images, scatter, real & (curvatures > 0), real & (curvatures < 0))

    def inverse(self, directions: Directions, step: jax.Array) -> Inverse:
        """In the `directions` whose curvature survives the `step`."""
        basis, upward = directions.basis, directions.upward
        moved = self._problem.penalty.project(self._everything.x + step)
        there = dot(basis.T, self._images(moved, basis))
        left, turn = eigh(jnp.where(jnp.outer(upward, upward), there, 0))
        kept = jnp.where(jnp.outer(upward, left > _SURVIVING), turn, 0)
        factor = scale_rows(self.counted, dot(basis, kept))
        vanishing = dot(basis, jnp.where(jnp.outer(upward, left <= _SURVIVING), turn, 0))
        flat = jnp.sum(jnp.where(upward[None], 0, basis) ** 2 + vanishing**2, axis=1)
        return Inverse(
            factor,
            dot(kept.T, dot(directions.scatter, kept)),
            jnp.sum(factor * dot(directions.images, kept), axis=1),
            self.counted & (flat < INVOLVED * jnp.sum(factor**2, axis=1)),
            jnp.any(directions.downward & (jnp.diagonal(there) < -_SURVIVING)),
        )

    def penalty_curvatures(self, basis: jax.Array) -> jax.Array:
        """Along each column."""
        images = self._problem.matrix_of(self._penalty, basis.T)
        return jnp.sum(basis.T * images, axis=1)

    def _is_real(self, basis: jax.Array, scatter: jax.Array) -> jax.Array:
        """Whether each direction's curvature is too large for rounding, or is borne out."""
        problem, eps = self._problem, epsilon(basis)

        def squared_lengths(scales: jax.Array) -> jax.Array:
            return jnp.sum((scales.reshape(-1, 1) * basis) ** 2, axis=0)

        fraction = 1 / positive_or_one(squared_lengths(jnp.sqrt(self.diagonal)))
        noise = ratio(problem.total_rows * jnp.diagonal(scatter), squared_lengths(self.sizes))
        by_rows = noise > jnp.maximum(_BORNE_OUT * fraction, eps**_LOST)
        # A penalty's curvature is judged beside its own diagonal, which may be far smaller.
        held = self.penalty_curvatures(basis)
        own = jnp.sqrt(jnp.abs(jnp.diagonal(problem.matrix_of(self._penalty))))
        by_penalty = held > jnp.maximum(eps**_TRUSTED * squared_lengths(own), 1) / 2
        return (fraction > eps**_TRUSTED / 2) | by_rows | by_penalty

    def _images(self, x: jax.Array, basis: jax.Array) -> jax.Array:
        images = finite_or(self._hessian_times(x, scale_rows(self.counted, basis)), 0)
        return jnp.where(self.counted[:, None], images, basis)


def loss_hessian_times(problem: Problem, robust: bool, x: jax.Array, basis: jax.Array) -> jax.Array:
    """H T without l2, in one pass over lazy rows."""

    def of(part: Sample) -> jax.Array:
        product = part.loss_hessian() if robust else problem.information(part)
        return part.problem.matrix_of(product, basis.T)

    return problem.sample(x).total(of).T


def _hessian_times(problem: Problem, robust: bool, x: jax.Array, basis: jax.Array) -> jax.Array:
    return loss_hessian_times(problem, robust, x, basis) + problem.ridge.reshape(-1, 1) * basis


def eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """From the lower triangle. In T'HT it has H times the flatter column, which rounds less."""
    return one_at_a_time(lambda: tuple(jnp.linalg.eigh(matrix, UPLO="L", symmetrize_input=False)))


def _whitening(matrix: jax.Array, least: float) -> tuple[jax.Array, jax.Array]:
    """The eigenvectors over the roots of their values, or of `least`; and the values."""
    values, vectors = eigh(matrix)
    return vectors * lax.rsqrt(jnp.maximum(jnp.abs(values), least))[None], values
