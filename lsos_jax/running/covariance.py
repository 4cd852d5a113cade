"""How far a fit's parameters would move with another sample of the rows."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import dot, nan_unless, ratio
from lsos_jax._core.primitives import without_derivative
from lsos_jax._core.trees import PyTree, is_traced
from lsos_jax.data.sources import own_errors
from lsos_jax.objectives.base import Objective, compiled_on_problem, inputs_beside
from lsos_jax.objectives.problem import Point, Problem, flatten
from lsos_jax.running.identified import Directions, Inverse, Surroundings
from lsos_jax.running.rays import falls_without_end
from lsos_jax.solvers.base import require_objective
from lsos_jax.solvers.stopping import accuracies

MAX_PARAMETERS = 5000
"""Each of about ten matrices then takes 200 MB."""
_NO_DERIVATIVE = (
    "covariance and standard_errors have no derivative. To report them from a function that is "
    "differentiated, pass their arguments through jax.lax.stop_gradient."
)


@own_errors()
def covariance(
    objective: Objective, params: PyTree, data: PyTree = None, robust: bool = True
) -> jax.Array:
    """The covariance matrix of fitted `params`, in the order of `ravel_pytree(params)`.

    A parameter that the data do not identify has an infinite variance, and one that a bound or
    `l1` holds has NaN. Their covariances with all others are NaN. Outside `jit`, `params` that are
    no minimum get a warning. At most 5,000 parameters are taken.

    Args:
        objective: what `params` minimise. H is its Hessian, with `l2`.
        params: the minimum.
        data: the objective's data, with weights w_i.
        robust: if true, H^-1 B H^-1 with B = sum w_i^2 g_i g_i' / (sum w_i)^2, where g_i are the
            gradients of the rows' losses about their mean. That suits any loss, and sampling
            weights. If false, H^-1 / sum w_i, which suits a negative log-likelihood, and weights
            that count rows. `least_squares` and `tweedie` multiply it by Pearson's estimate of
            the dispersion, and `nonlinear_least_squares` gives s^2 (J'J)^-1. In a `sum_of`, each
            term with rows adds its B times its weight squared; and without `robust`, all rows must
            have one weight 1 / K, which gives H^-1 / K. A `function` alone has only H^-1.
    """
    return _checked(objective, params, data, robust).matrix


@own_errors()
def standard_errors(
    objective: Objective, params: PyTree, data: PyTree = None, robust: bool = True
) -> PyTree:
    """The roots of the diagonal of `covariance`, as a pytree like `params`.

    Examples:
        >>> from lsos_jax import finite_sum
        >>> objective = finite_sum(lambda params, example: (params["mean"] - example) ** 2)
        >>> errors = standard_errors(objective, {"mean": 5.0}, jnp.array([1.0, 1.0, 9.0, 9.0]))
        >>> round(float(errors["mean"]), 4)
        2.0
    """
    return _checked(objective, params, data, robust).errors


class _Covariance(NamedTuple):
    matrix: jax.Array
    errors: PyTree
    valid: jax.Array
    is_likelihood: jax.Array
    has_hessian: jax.Array
    at_minimum: jax.Array


def _checked(objective: Objective, params: PyTree, data: PyTree, robust: bool) -> _Covariance:
    params = require_objective(objective, smooth=False).check_params(params)
    if (size := sum(leaf.size for leaf in jax.tree.leaves(params))) > MAX_PARAMETERS:
        raise ValueError(
            f"The covariance of {size} parameters is too large to form: the limit is "
            f"{MAX_PARAMETERS}. Fit fewer, or bootstrap with a vmap over weights."
        )
    if is_traced(robust) or robust not in (True, False):
        raise TypeError(f"robust must be True or False, and static under jit, got {robust!r}.")
    if robust and not objective._num_tables:
        raise ValueError(
            "The robust covariance comes from the spread of rows, and a function has none. If it "
            "is a negative log-likelihood or log-posterior, pass robust=False, which gives the "
            "inverse Hessian. For a mean over rows, use lsos.finite_sum."
        )
    data = objective.check_data(data)
    inputs = without_derivative((*inputs_beside(objective, params, data), data), _NO_DERIVATIVE)
    estimate = compiled_on_problem(_estimate, *inputs, inputs[1], bool(robust))
    if is_traced(estimate):
        return estimate
    if not estimate.valid:
        objective.raise_for_data(params, data)
    if estimate.valid and not estimate.is_likelihood:
        raise ValueError(
            "robust=False needs a sum that is a log-likelihood over one number K, so that each row "
            "of each term has the weight 1 / K. Give each term a weight in proportion to its rows "
            "(or to the sum of their weights), or pass robust=True."
        )
    if estimate.valid and not estimate.has_hessian:
        warnings.warn(
            "The Hessian is not finite at these params, so their covariance is NaN. Look for a row "
            "whose loss has no second derivative there, as abs(r) ** 1.5 has none at zero.",
            stacklevel=4,
        )
    elif not (estimate.valid and estimate.at_minimum):
        warnings.warn(
            "The params are far from a minimum of this objective on this data, so their "
            "covariance means little. Pass those of a run that has converged.",
            stacklevel=4,
        )
    return estimate


def _estimate(problem: Problem, params: PyTree, robust: bool) -> _Covariance:
    given = flatten(params)
    x = problem.penalty.project(given)
    point = problem.evaluate(x)
    around = Surroundings(problem, point, robust)
    directions = around.directions()
    step, near = _newton_step(problem, point, around, directions)
    inverse = around.inverse(directions, jnp.where(near, step, 0))
    runs_off = falls_without_end(problem, point, jnp.zeros_like(x), jnp.asarray(False), ~near)

    if robust:
        matrix = dot(inverse.factor, dot(inverse.scatter, inverse.factor.T))
    else:
        factor = jnp.sqrt(_dispersions(problem, x, inverse))[:, None] * inverse.factor
        matrix = dot(factor, factor.T) / problem.total_weight
    valid = problem.is_valid() & jnp.isfinite(point.value + point.grad_norm)
    is_likelihood = jnp.asarray(robust) | ~jnp.isnan(problem.total_weight)
    usable = valid & is_likelihood & around.defined
    known = inverse.identified & ~runs_off & usable
    unknown = ~known & ~problem.penalty.active(x) & usable
    variances = jnp.where(unknown, jnp.inf, jnp.abs(jnp.diagonal(matrix)) * nan_unless(known, x))
    matrix = (matrix + matrix.T) / 2 * nan_unless(jnp.outer(known, known), x)
    return _Covariance(
        jnp.fill_diagonal(matrix, variances, inplace=False),
        problem.unflatten(jnp.sqrt(variances)),
        valid,
        is_likelihood,
        around.defined,
        near & ~inverse.is_saddle & jnp.all(x == given),
    )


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


def _dispersions(problem: Problem, x: jax.Array, inverse: Inverse) -> jax.Array:
    """For each entry, Pearson's estimate for its output; or one, if the loss has no dispersion."""
    if not problem.has_dispersion:
        return jnp.ones_like(x)
    everything = problem.sample(x)
    sums = problem.sum_shards(everything.total(lambda part: part.pearson_sums()))
    ranks = jnp.round(jnp.sum(inverse.ranks.reshape(-1, problem.num_outputs), axis=0))
    freedom = max(problem.residuals_a_row, 1) - ranks / problem.total_weight
    each = ratio(sums / everything.count, freedom) * nan_unless(freedom > 0, x)
    return jnp.tile(each, problem.size // problem.num_outputs)
