"""The sandwich H^-1 B H^-1, and the entries for which it is known to be too small."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.control import branch
from lsos_jax._core.fusion import apart
from lsos_jax._core.numerics import dot, epsilon, ratio, scale_rows
from lsos_jax._core.random import noise_like
from lsos_jax._core.vectors import norm
from lsos_jax.running.covariance import secant
from lsos_jax.running.covariance.identified import MOST_HIDDEN, Inverse, Surroundings, eigh
from lsos_jax.running.covariance.leverage import Leverage
from lsos_jax.running.covariance.sandwich import Sandwich, Scatter, Spread

LAST_DIGITS = 4
"""The rounding of a parameter or of a score, in units of its last place."""
REAL = 2
"""A variance is real if it is this many times what rounding and the way to the minimum explain."""
_ONLY = 0.99
"""Only the penalty identifies a direction if it supplies this fraction of the curvature."""
_SLIGHT = 1 / 3
"""Beside the penalty on a direction, an entry's own is slight below this fraction. Each is measured
against the Hessian's diagonal. The fraction is 1 for a repeated column under l2, and 2 / G for an
intercept with the same l2 as the effects of its G groups."""


class TooSmall(NamedTuple):
    """For each cause, the entries whose errors it makes too small."""

    prior: jax.Array
    leverage: jax.Array
    single: dict[str, jax.Array]
    """By the name of a term that has one row or cluster."""
    rounding: jax.Array


def robust_covariance(
    sandwich: Sandwich, around: Surroundings, inverse: Inverse, step: jax.Array
) -> tuple[Scatter, TooSmall]:
    """`step` leads to the minimum."""
    problem, factor, x = around.everything.problem, inverse.factor, sandwich.x
    last_digits = last_digits_of(around, inverse)
    shift = step + jnp.copysign(last_digits * noise_like(jnp.uint32(0), x), step)
    shifted = problem.penalty.project(x + shift)
    spread = apart(lambda basis: sandwich.spread(basis, shifted))
    in_basis = spread(factor)  # XLA drops this pass where nothing reads it

    # The rows are asked along the columns of H^-1 themselves, since a small variance would be lost
    # in a product of matrices.
    columns = smoothed = dot(factor, inverse.unit_rows.T)
    if not problem.has_dispersion:  # squares and deviances have no kinks
        resolution = LAST_DIGITS * norm(jnp.sqrt(around.diagonal) * last_digits)
        correction = secant.correction(around.everything, inverse, in_basis, resolution)
        smoothed = dot(factor, dot(correction, inverse.unit_rows.T))
    of_entries = spread(smoothed)
    found = of_entries.scatter

    inflations = jnp.where(inverse.identified, jnp.sqrt(around.diagonal) * inverse.lengths, 0)
    of_basis = LAST_DIGITS * epsilon(x) * norm(inflations * found.sizes)

    def is_rounding(own: Spread) -> jax.Array:
        return own.scatter.sizes <= REAL**0.5 * jnp.hypot(own.drift, of_basis)

    penalty = around.penalty_matrix(factor)
    axes = _axes(sandwich, inverse, in_basis.scatter)
    without_spread = is_rounding(spread(dot(factor, axes)))
    without_spread &= jnp.sum(axes * dot(penalty, axes), axis=0) < _ONLY
    is_exact, rests_on_exact = (
        is_rounding(of_entries),
        _rest_on(inverse, axes * without_spread[None]),
    )
    rounding = is_exact | rests_on_exact

    leverage = Leverage(sandwich, columns)
    prior = branch(
        jnp.trace(penalty) > _ONLY,
        lambda: _rest_on_prior(around, inverse, penalty, leverage.unread),
        jnp.zeros_like(rounding),
    )
    high = leverage.is_high(inverse.identified & ~prior, factor, penalty)
    high |= jnp.any(high) & rests_on_exact & ~is_exact  # a lone row is fitted exactly
    shares = leverage.shares_of_single_tables()
    hidden = sum(shares.values()) > MOST_HIDDEN
    single = {name: hidden & (share > 0) for name, share in shares.items()}
    found = found._replace(sizes=found.sizes * inverse.lengths)
    return found, TooSmall(prior, high, single, rounding)


def last_digits_of(around: Surroundings, inverse: Inverse) -> jax.Array:
    """How far rounding may move each entry of the minimum."""
    x = around.everything.x
    sizes = jnp.abs(x) + ratio(around.sizes, around.diagonal)
    return jnp.where(inverse.identified, LAST_DIGITS * epsilon(x) * sizes, 0)


def _axes(sandwich: Sandwich, inverse: Inverse, scatter: Scatter) -> jax.Array:
    """The eigenvectors of K'BK, among which are all directions without spread."""
    flat, matrix = jnp.all(inverse.factor == 0, axis=0), inverse.scatter.in_one_unit()[1]
    if sandwich.clustered:  # too few clusters leave directions without spread in any data
        enough = sandwich.num_clusters > jnp.sum(~flat)
        matrix = jnp.where(enough, scatter.in_one_unit()[1], matrix)
    # The flat directions get an eigenvalue of their own, so that they mix with no others.
    return scale_rows(~flat, eigh(matrix - jnp.diag(flat.astype(matrix.dtype)))[1])


def _rest_on(inverse: Inverse, axes: jax.Array) -> jax.Array:
    """The entries that have much of their variance along these orthonormal axes, in the basis K."""
    return jnp.sum(dot(inverse.unit_rows, axes) ** 2, axis=1) > MOST_HIDDEN


def _rest_on_prior(
    around: Surroundings, inverse: Inverse, penalty: jax.Array, unread: jax.Array
) -> jax.Array:
    """The entries that only the penalty identifies, such as the mean of random effects.

    The sandwich holds the effects fixed, and so misses how the mean varies with them. Where the
    penalty shrinks an entry itself, as l2 does a repeated column or the weights of softmax, the
    sandwich is the right spread of that shrunken estimate, unless no row reads the entry at all.
    """
    values, vectors = eigh(penalty)
    axes = vectors * (values > _ONLY)[None]
    if around.everything.problem.shift_invariant:  # a frequent class would seem slightly penalised
        return unread & _rest_on(inverse, axes)
    parts = dot(inverse.unit_rows, axes)
    directions = dot(dot(inverse.factor, axes), parts.T)
    diagonals = jnp.sum((jnp.sqrt(around.diagonal)[:, None] * directions) ** 2, axis=0)
    own = ratio(around.penalty_diagonal, around.diagonal)
    slight = own * diagonals < _SLIGHT * jnp.sum(parts**2, axis=1)
    return (slight | unread) & _rest_on(inverse, axes)
