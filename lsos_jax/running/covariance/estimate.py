"""The covariance at a point, with what is needed to judge it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import dot, epsilon, nan_unless, positive_or_one, ratio
from lsos_jax._core.trees import PyTree
from lsos_jax.objectives.problem import Point, Problem, flatten
from lsos_jax.running.covariance.classical import Assumptions, classical_covariance
from lsos_jax.running.covariance.identified import Directions, Surroundings
from lsos_jax.running.covariance.robust import TooSmall, robust_covariance
from lsos_jax.running.covariance.sandwich import Sandwich
from lsos_jax.running.rays import outlook
from lsos_jax.solvers.stopping import accuracies

_MOST_MISFIT = 0.1
"""Away from the minimum, errors are kept while the misfit adds at most this part to the noise."""


class Formula(NamedTuple):
    robust: bool
    weight_type: str | None


class Checks(NamedTuple):
    valid: jax.Array
    has_all_labels: jax.Array
    has_several_clusters: jax.Array
    has_hessian: jax.Array
    at_minimum: jax.Array
    assumptions: Assumptions


class Estimate(NamedTuple):
    matrix: jax.Array
    errors: PyTree
    checks: Checks
    too_small: TooSmall
    coupled: jax.Array
    """The entries whose errors depend on a direction that the dtype cannot resolve."""
    out_of_range: jax.Array
    """Those whose variance underflows or overflows, although their error does not."""


def estimate(problem: Problem, params: PyTree, clusters: PyTree, formula: Formula) -> Estimate:
    given, (robust, weight_type) = flatten(params), formula
    x = problem.penalty.project(given)
    point = problem.evaluate(x)
    everything = problem.around(point)
    sandwich = Sandwich(everything, clusters, weight_type == "frequency")
    around = Surroundings(everything, point, sandwich, robust)
    directions = around.directions()
    step, near, within_reach = _newton_step(problem, point, around, directions)
    inverse = around.inverse(directions, jnp.where(within_reach, step, 0))
    runs_off = outlook(problem, point, jnp.zeros_like(x), jnp.asarray(False), ~near).endless

    step, assumptions = jnp.where(near, step, 0), Assumptions()
    if robust:
        found, too_small = robust_covariance(sandwich, around, inverse, step)
    else:
        found, rounding, assumptions = classical_covariance(
            around, inverse, step, point.grad, weight_type
        )
        too_small = TooSmall(jnp.zeros_like(rounding), jnp.zeros_like(rounding), {}, rounding)

    # A sum of squares may overflow where the residuals and their errors do not.
    has_value = jnp.isfinite(point.value) | ((point.value > 0) & problem.has_dispersion)
    checks = Checks(
        valid=problem.is_valid() & has_value & jnp.isfinite(point.grad_norm),
        has_all_labels=jnp.array([t.has_all_labels() for t in sandwich.clustered], bool).all(),
        has_several_clusters=(sandwich.num_clusters > 1) | (not sandwich.clustered),
        has_hessian=around.defined,
        at_minimum=near & ~inverse.is_saddle & jnp.all(x == given),
        assumptions=assumptions,
    )
    usable = checks.valid & checks.has_all_labels & checks.has_several_clusters
    usable &= assumptions.is_likelihood & checks.has_hessian
    identified = inverse.identified & ~runs_off & usable
    known = identified & within_reach
    too_small, coupled = jax.tree.map(lambda flags: flags & known, (too_small, inverse.coupled))
    known &= ~functools.reduce(jnp.logical_or, jax.tree.leaves(too_small), coupled)
    unknown = ~identified & ~problem.penalty.active(x) & usable

    errors, limits = found.sizes * nan_unless(known, x), jnp.finfo(x.dtype)
    out_of_range = (errors < limits.tiny**0.5) | (errors > limits.max**0.5)
    sizes = errors * nan_unless(~out_of_range, x)
    matrix = (found.correlation + found.correlation.T) / 2 * jnp.outer(sizes, sizes)
    return Estimate(
        jnp.fill_diagonal(matrix, jnp.where(unknown, jnp.inf, sizes**2), inplace=False),
        problem.unflatten(jnp.where(unknown, jnp.inf, errors)),
        checks,
        too_small,
        coupled,
        out_of_range,
    )


def _newton_step(
    problem: Problem, point: Point, around: Surroundings, directions: Directions
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The step to the minimum; whether that is within a standard error or the stopping test; and
    whether it is short enough for the errors here to stand for those at the minimum."""
    grad = problem.penalty.least_subgradient(point.x, point.grad)
    basis = jnp.where(jnp.outer(around.counted, directions.upward), directions.basis, 0)
    slopes = dot(jnp.where(around.counted, grad, 0), basis)
    roots = jnp.sqrt(around.diagonal)
    released = jnp.where(around.counted, 0, ratio(grad, roots))
    errors = jnp.where(directions.upward, directions.scatter.sizes, 0)
    unit = positive_or_one(jnp.max(errors))  # the squares themselves could underflow
    noise, extent, *decrements = (
        jnp.sum((each / unit) ** 2) for each in (errors, roots * point.x, slopes, released)
    )
    one_error = noise / jnp.maximum(jnp.sum(around.counted), 1) if problem.has_rows else 1
    limit = one_error + accuracies(noise)[1].decrement(noise * problem.total_rows, extent)
    reach = limit + _MOST_MISFIT * problem.total_rows * one_error + epsilon(extent) * extent
    # Without curvature there is no step, and the gradient itself must be within its noise.
    straight = (around.diagonal == 0) & (jnp.abs(grad) > around.sizes / problem.total_rows**0.5)
    decrement = decrements[0] + decrements[1]
    return -dot(basis, slopes), (decrement <= limit) & ~jnp.any(straight), decrement <= reach
