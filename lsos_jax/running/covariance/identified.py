"""The directions in which the data identify a minimum, and the Hessian's inverse in them.

A matrix H = A'A that has been rounded loses twice the digits that A does. So it serves only to find
a basis T in which T'HT is near the identity, and the rows are then asked again, in that basis.

A direction counts if its curvature is more than rounding, and is still there after a Newton step.
The second test finds curvature that only comes from missing the minimum: along a curved valley,
such as that of a product of two parameters, or on the way to infinity.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import one_at_a_time
from lsos_jax._core.fusion import apart
from lsos_jax._core.numerics import (
    column_norms,
    dot,
    epsilon,
    finite_or,
    positive_or_one,
    ratio,
    scale_rows,
)
from lsos_jax._core.vectors import all_finite
from lsos_jax.objectives.problem import Point, Problem
from lsos_jax.objectives.sample import Sample
from lsos_jax.running.covariance.sandwich import Sandwich, Scatter

_TRUSTED, _LOST = 2 / 3, 3 / 2
"""Powers of the rounding unit, for a curvature over the diagonal's. Above the first it is real,
and below the second it is not. Between them the rows' gradients or a penalty must bear it out."""
_BORNE_OUT = 1e-2
"""The gradients do so if their fraction of their own diagonal is at least this part of it."""
_OF_HESSIAN, _OF_SCORES, _LAST_DIGIT = 1e3, 2, 1 / 6
"""Multiples of the squared rounding unit, for the same ratio: what rounding may add to a curvature
that the Hessian or the scores measure, and that of a column which varies only in its last digit."""
_FAINT = 1e3
"""A mean below this many times the smallest normal number has lost terms that underflowed."""
_SURVIVING = 1 / 2
"""A Newton step leaves 1/e of an exponential tail's curvature, and 4/9 of a quartic's."""
_INVOLVED = 1e-2
"""The flat directions involve an entry if they make up this fraction of its variance."""
MOST_HIDDEN = 1 / 3
"""An error is withheld if more than this fraction of its variance is known to be left out."""


class Directions(NamedTuple):
    """Columns t, with |t'Ht| = 1 unless their curvature is lost, and H-orthogonal."""

    basis: jax.Array
    images: jax.Array
    """H times the basis."""
    scatter: Scatter
    """T'BT, with B the covariance of the rows' mean gradient."""
    upward: jax.Array
    """Those whose curvature is real and positive."""
    downward: jax.Array


class Inverse(NamedTuple):
    """H^-1 = K K', where that exists."""

    factor: jax.Array
    """K, whose columns are zero for the flat directions."""
    lengths: jax.Array
    """Those of K's rows."""
    unit_rows: jax.Array
    """K's rows over their lengths: each entry's direction in the basis K."""
    scatter: Scatter
    """K'BK."""
    ranks: jax.Array
    """Each entry's part of the rank of H."""
    identified: jax.Array
    coupled: jax.Array
    """The entries whose variance depends on a direction that the dtype cannot resolve."""
    is_saddle: jax.Array


class Surroundings:
    """The curvature at a point, on the entries that are `counted`: free, and not straight.

    Attributes:
        defined: whether the Hessian is finite on the entries that are free.
    """

    def __init__(self, everything: Sample, point: Point, sandwich: Sandwich, robust: bool) -> None:
        problem = self._problem = everything.problem
        self.everything, self._scatter = everything, sandwich.of_rows
        self._hessian_times = apart(functools.partial(_hessian_times, problem, robust))
        identity = jnp.eye(problem.size, dtype=problem.dtype)
        hessian = self._hessian_times(self.everything.x, identity)
        free = ~problem.penalty.active(point.x)
        self.defined = all_finite(jnp.where(jnp.outer(free, free), hessian, 0))
        self._hessian = finite_or(hessian, 0)
        self.diagonal = jnp.abs(jnp.diagonal(self._hessian))
        self.counted = free & (self.diagonal > 0)
        self.sizes = sandwich.grad_sizes
        self._underflowing = self._coupled_to_faint(free, robust)
        self._penalty = everything.penalty_hessian()
        self.penalty_diagonal = jnp.abs(jnp.diagonal(problem.matrix_of(self._penalty)))

    def directions(self) -> Directions:
        eps = epsilon(self.diagonal)
        # The other entries stay in the matrices as unit vectors, so that shapes are fixed.
        diagonal = jnp.where(self.counted, self.diagonal, 1)
        rough = jnp.where(jnp.outer(self.counted, self.counted), self._hessian, jnp.diag(diagonal))
        roots = jnp.sqrt(diagonal)[:, None]
        first = _whitening(rough / roots / roots.T, eps**_TRUSTED)[0] / roots
        images = self._images(self.everything.x, first)
        lost = eps ** (_LOST - _TRUSTED)
        turn, curvatures = _whitening(dot(first.T, images), lost)
        basis, images = dot(first, turn), dot(images, turn)
        own = scale_rows(self.counted, basis)
        scatter = self._scatter(own)
        real = self._is_real(own, scatter.sizes) & (jnp.abs(curvatures) > lost)
        return Directions(basis, images, scatter, real & (curvatures > 0), real & (curvatures < 0))

    def inverse(self, directions: Directions, step: jax.Array) -> Inverse:
        """In the `directions` whose curvature survives the `step`."""
        basis, upward = directions.basis, directions.upward
        moved = self._problem.penalty.project(self.everything.x + step)
        there = dot(basis.T, self._images(moved, basis))
        left, turn = eigh(jnp.where(jnp.outer(upward, upward), there, 0))
        kept = jnp.where(jnp.outer(upward, left > _SURVIVING), turn, 0)
        factor = scale_rows(self.counted, dot(basis, kept))
        vanishing = dot(basis, jnp.where(jnp.outer(upward, left <= _SURVIVING), turn, 0))
        lengths = column_norms(factor.T)
        flat = jnp.hypot(
            column_norms(jnp.where(upward[None], 0, basis).T), column_norms(vanishing.T)
        )
        unit, scatter = directions.scatter.in_one_unit()
        scatter, unit_rows = dot(kept.T, dot(scatter, kept)), ratio(factor, lengths[:, None])
        noises = unit * jnp.sqrt(jnp.abs(jnp.sum(dot(unit_rows, scatter) * unit_rows, axis=1)))
        # Once more H-orthogonal to K, which removes most of the rounding from the flat columns.
        shares = ratio(basis - dot(factor, dot(kept.T, there)), lengths[:, None]) ** 2
        return Inverse(
            factor,
            lengths,
            unit_rows,
            Scatter.of(scatter, unit),
            jnp.sum(factor * dot(directions.images, kept), axis=1),
            self.counted & (flat < _INVOLVED**0.5 * lengths),
            self._coupled_to_lost(directions, shares, noises) | self._underflowing,
            jnp.any(directions.downward & (jnp.diagonal(there) < -_SURVIVING)),
        )

    def penalty_matrix(self, basis: jax.Array) -> jax.Array:
        """T'HT for the part of H that no row enters."""
        return dot(finite_or(self._problem.matrix_of(self._penalty, basis.T), 0), basis)

    def _coupled_to_lost(
        self, directions: Directions, shares: jax.Array, noises: jax.Array
    ) -> jax.Array:
        """The entries whose variance would be far larger if a lost direction t were real.

        It would grow by t_j^2 / t'Ht. The basis gives t the least curvature that can be trusted,
        but its own may be far less, as for timestamps beside an intercept. The rows' scores measure
        that without cancellation, once they are divided by an entry's noise.

        Args:
            directions: they have t.
            shares: t_j^2 over the entry's variance, with a row for each entry.
            noises: for each entry, the size of the scores where its curvature is one.
        """
        basis = directions.basis
        rounding = (epsilon(basis) * column_norms(jnp.sqrt(self.diagonal)[:, None] * basis)) ** 2
        by_hessian = jnp.abs(jnp.sum(basis * directions.images, axis=0)) - _OF_HESSIAN * rounding
        by_scores = ratio(directions.scatter.sizes[None], noises[:, None]) ** 2
        least = jnp.maximum(by_hessian, _LAST_DIGIT * rounding)
        growths = ratio(shares, jnp.maximum(by_scores - _OF_SCORES * rounding[None], least[None]))
        return jnp.any(~directions.upward[None] & (growths > MOST_HIDDEN * (1 + growths)), axis=1)

    def _coupled_to_faint(self, free: jax.Array, robust: bool) -> jax.Array:
        """The entries whose curvature or gradients underflow, and those that are coupled to one."""
        least, roots = _FAINT * jnp.finfo(self.diagonal.dtype).tiny, jnp.sqrt(self.diagonal)
        faint = free & (
            (self.diagonal < least) | (robust & (self.sizes > 0) & (self.sizes < least))
        )
        couplings = jnp.abs(self._hessian)
        strong = ratio(couplings, roots[:, None]) > MOST_HIDDEN * roots[None]
        return faint | jnp.any(strong & (couplings > _FAINT * least) & faint[None], axis=1)

    def _is_real(self, basis: jax.Array, errors: jax.Array) -> jax.Array:
        """Whether each direction's curvature is too large for rounding, or is borne out."""
        problem, eps = self._problem, epsilon(basis)

        def lengths(scales: jax.Array) -> jax.Array:
            return column_norms(scales[:, None] * basis)

        fraction = 1 / positive_or_one(lengths(jnp.sqrt(self.diagonal))) ** 2
        noise = problem.total_rows * ratio(errors, lengths(self.sizes)) ** 2
        by_rows = noise > jnp.maximum(_BORNE_OUT * fraction, eps**_LOST)
        # A penalty's curvature is judged beside its own diagonal, which may be far smaller.
        held = jnp.sum(basis.T * problem.matrix_of(self._penalty, basis.T), axis=1)
        own = lengths(jnp.sqrt(self.penalty_diagonal)) ** 2
        by_penalty = held > jnp.maximum(eps**_TRUSTED * own, 1) / 2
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
