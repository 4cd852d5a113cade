"""The covariance at a point, with what is needed to judge it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import dot, epsilon, nan_unless, ratio, scale_rows
from lsos_jax._core.random import noise_like
from lsos_jax._core.trees import PyTree
from lsos_jax.objectives.problem import Point, Problem, flatten
from lsos_jax.running.covariance.identified import INVOLVED, Directions, Inverse, Surroundings, eigh
from lsos_jax.running.covariance.sandwich import Sandwich
from lsos_jax.running.rays import falls_without_end
from lsos_jax.solvers.stopping import accuracies

_LAST_DIGITS = 4
"""The rounding of a parameter or of a score, in units of its last place."""
_REAL = 2
"""A variance is real if it is this many times what rounding and the way to the minimum explain."""


class Formula(NamedTuple):
    robust: bool
    weight_type: str | None


class Checks(NamedTuple):
    valid: jax.Array
    has_all_labels: jax.Array
    has_several_clusters: jax.Array
    is_likelihood: jax.Array
    has_hessian: jax.Array
    at_minimum: jax.Array
    weights_are_clear: jax.Array
    are_single: dict[str, jax.Array]


class Estimate(NamedTuple):
    matrix: jax.Array
    errors: PyTree
    checks: Checks
    x: jax.Array
    factor: jax.Array
    """K, with H^-1 = K K'."""
    identified: jax.Array
    is_rounding: jax.Array
    without_spread: jax.Array
    """Directions, in the basis K, whose variance is nothing but rounding; and columns of zeros."""


def estimate(problem: Problem, params: PyTree, clusters: PyTree, formula: Formula) -> Estimate:
    given, (robust, weight_type) = flatten(params), formula
    x = problem.penalty.project(given)
    point = problem.evaluate(x)
    everything = problem.around(point)
    sandwich = Sandwich(problem, everything.x, clusters, weight_type == "frequency")
    around = Surroundings(everything, point, sandwich.of_rows, robust)
    directions = around.directions()
    step, near = _newton_step(problem, point, around, directions)
    step = jnp.where(near, step, 0)
    inverse = around.inverse(directions, step)
    runs_off = falls_without_end(problem, point, jnp.zeros_like(x), jnp.asarray(False), ~near)

    last_digits = _LAST_DIGITS * epsilon(x) * (jnp.abs(x) + ratio(around.sizes, around.diagonal))
    last_digits = jnp.where(inverse.identified, last_digits, 0)
    if robust:
        shift = step + jnp.copysign(last_digits * noise_like(jnp.uint32(0), x), step)
        shifted = problem.penalty.project(everything.x + shift)
        matrix, is_rounding, without_spread = _robust(sandwich, around, inverse, shifted)
    else:
        blur = around.diagonal * last_digits**2 - step * jnp.where(around.counted, point.grad, 0)
        dispersions, is_rounding = _dispersions(problem, x, inverse, blur, weight_type)
        factor = jnp.sqrt(dispersions)[:, None] * inverse.factor
        matrix, without_spread = dot(factor, factor.T) / problem.total_weight, factor[:, :0]

    guesses = not robust and weight_type is None and problem.has_dispersion
    checks = Checks(
        valid=problem.is_valid() & jnp.isfinite(point.value + point.grad_norm),
        has_all_labels=jnp.array([t.has_all_labels() for t in sandwich.clustered], bool).all(),
        has_several_clusters=(sandwich.num_clusters > 1) | (not sandwich.clustered),
        is_likelihood=jnp.asarray(robust) | ~jnp.isnan(problem.total_weight),
        has_hessian=around.defined,
        at_minimum=near & ~inverse.is_saddle & jnp.all(x == given),
        weights_are_clear=(_count(problem, problem.given_weights % 1 > 0) == 0) | (not guesses),
        are_single=sandwich.are_single() if robust else {},
    )
    usable = checks.valid & checks.has_all_labels & checks.has_several_clusters
    usable &= checks.is_likelihood & checks.has_hessian
    identified = inverse.identified & ~runs_off & usable
    is_rounding &= identified
    known, unknown = identified & ~is_rounding, ~identified & ~problem.penalty.active(x) & usable
    variances = jnp.where(unknown, jnp.inf, jnp.diagonal(matrix) * nan_unless(known, x))
    matrix = (matrix + matrix.T) / 2 * nan_unless(jnp.outer(known, known), x)
    return Estimate(
        jnp.fill_diagonal(matrix, variances, inplace=False),
        problem.unflatten(jnp.sqrt(variances)),
        checks,
        everything.x,
        inverse.factor,
        identified,
        is_rounding,
        without_spread,
    )


def _robust(
    sandwich: Sandwich, around: Surroundings, inverse: Inverse, shifted: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """H^-1 B H^-1; the entries whose variance is nothing but rounding; and such directions.

    The rows are asked along the columns of H^-1 themselves, since a small variance would be lost
    in a product of matrices. Under `jit` the directions go unused, and cost nothing.
    """
    factor = inverse.factor
    lengths = jnp.linalg.norm(factor, axis=1)
    columns = dot(factor, ratio(factor, lengths[:, None]).T)  # each has a curvature of one
    spread = sandwich.spread(columns, shifted)
    inflations = jnp.where(inverse.identified, around.diagonal * lengths**2, 0)
    of_basis = (_LAST_DIGITS * epsilon(factor)) ** 2 * dot(inflations, jnp.diagonal(spread.scatter))

    def judged(basis: jax.Array, scatter: jax.Array, drift: jax.Array) -> tuple[jax.Array, ...]:
        """Whether there is no spread; and if that is a fault, as it is not if a penalty decides."""
        lost = jnp.diagonal(scatter) <= _REAL * (drift + of_basis)
        return lost, lost & (around.penalty_curvatures(basis) < 1 - INVOLVED)

    lost, is_rounding = judged(columns, *spread)
    units = jnp.where(lost, 0, lengths)
    flat, scatter = jnp.all(factor == 0, axis=0), inverse.scatter
    if sandwich.clustered:  # too few clusters leave directions without spread in any data
        enough = sandwich.num_clusters > jnp.sum(~flat)
        scatter = jnp.where(enough, sandwich.spread(factor, shifted).scatter, scatter)
    # The flat directions get an eigenvalue of their own, so that they mix with no others.
    turn = eigh(scatter - jnp.diag(flat * jnp.max(scatter)))[1]
    turn = scale_rows(~flat, turn)
    axes = dot(factor, turn)
    without_spread = turn * judged(axes, *sandwich.spread(axes, shifted))[1][None]
    return spread.scatter * jnp.outer(units, units), is_rounding, without_spread


def _newton_step(
    problem: Problem, point: Point, around: Surroundings, directions: Directions
) -> tuple[jax.Array, jax.Array]:
    """The step to the minimum, and whether that is within a standard error or the stopping test."""
    grad = problem.penalty.least_subgradient(point.x, point.grad)
    basis = jnp.where(jnp.outer(around.counted, directions.upward), directions.basis, 0)
    slopes = dot(jnp.where(around.counted, grad, 0), basis)
    released = jnp.where(around.counted, 0, grad * ratio(grad, around.diagonal))
    noise = jnp.sum(jnp.where(directions.upward, jnp.diagonal(directions.scatter), 0))
    one_error = noise / jnp.maximum(jnp.sum(around.counted), 1) if problem.has_rows else 1
    limit = one_error + accuracies(noise)[1].limit(
        noise * problem.total_rows, dot(point.x * around.diagonal, point.x)
    )
    # Without curvature there is no step, and the gradient itself must be within its noise.
    straight = (around.diagonal == 0) & (jnp.abs(grad) > around.sizes / problem.total_rows**0.5)
    near = (dot(slopes, slopes) + jnp.sum(released) <= limit) & ~jnp.any(straight)
    return -dot(basis, slopes), near


def _dispersions(
    problem: Problem, x: jax.Array, inverse: Inverse, blur: jax.Array, weight_type: str | None
) -> tuple[jax.Array, jax.Array]:
    """For each entry, Pearson's estimate for its output, and whether that is nothing but `blur`."""
    if not problem.has_dispersion:
        return jnp.ones_like(x), jnp.zeros_like(x, bool)

    def by_output(values: jax.Array) -> jax.Array:
        return jnp.sum(values.reshape(-1, problem.num_outputs), axis=0)

    everything, weight = problem.sample(x), problem.total_weight
    squares = problem.sum_shards(everything.total(lambda part: part.pearson_sums()))
    squares /= everything.count
    rows = _count(problem, problem.given_weights > 0) if weight_type == "variance" else weight
    freedom = max(problem.residuals_a_row, 1) * rows - jnp.round(by_output(inverse.ranks))
    each = ratio(squares, freedom / weight) * nan_unless(freedom > 0, x)
    is_rounding, repeats = squares <= _REAL * by_output(blur), problem.size // problem.num_outputs
    return jnp.tile(each, repeats), jnp.tile(is_rounding, repeats)


def _count(problem: Problem, flags: jax.Array) -> jax.Array:
    return problem.sum_shards(jnp.sum(flags)).astype(problem.dtype)
