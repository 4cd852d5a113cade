"""`covariance` and `standard_errors`: check the arguments, estimate, and report what is amiss."""

from typing import Any, Literal

import jax

from lsos_jax._core.primitives import without_derivative
from lsos_jax._core.trees import PyTree, is_traced
from lsos_jax.data.clusters import numbered
from lsos_jax.data.sharding import beside_rows
from lsos_jax.data.sources import own_errors
from lsos_jax.objectives.base import Objective, compiled_on_problem, inputs_beside
from lsos_jax.running.covariance.estimate import Estimate, Formula, estimate
from lsos_jax.running.covariance.reports import raise_if_refused, warn_if_doubtful
from lsos_jax.solvers.base import require_objective

WeightType = Literal["frequency", "variance"]
MAX_PARAMETERS = 5000
"""Each of about ten matrices then takes 200 MB."""
_NO_DERIVATIVE = (
    "covariance and standard_errors have no derivative. To report them from a function that is "
    "differentiated, pass their arguments through jax.lax.stop_gradient."
)


@own_errors()
def covariance(
    objective: Objective,
    params: PyTree,
    data: PyTree = None,
    robust: bool = True,
    *,
    clusters: Any = None,
    weight_type: WeightType | None = None,
) -> jax.Array:
    """Estimate how fitted parameters would vary over samples of the rows.

        robust:      H^-1 B H^-1,  with B = sum_i w_i^2 g_i g_i' / W^2
        not robust:  H^-1 / W

    H is the objective's Hessian, with `l2`. The g_i are the gradients of the rows' losses about
    their mean, the w_i are their weights, and W is the sum of those.

    A parameter that the data do not identify has an infinite variance. One that is on a bound or
    that `l1` has set to zero has NaN. So has one whose variance is known to be too small, as when
    one row or cluster determines it, or only a prior. Their covariances with all others are NaN.
    Outside `jit`, a warning gives the cause.

    Args:
        objective: what `params` minimise.
        params: the minimum, of at most 5,000 parameters.
        data: the objective's data.
        robust: the first formula suits any loss, and the second a negative log-likelihood. For the
            second, `least_squares` and `tweedie` multiply by Pearson's estimate of the dispersion,
            and `nonlinear_least_squares` gives s^2 (J'J)^-1. In a `sum_of`, each term with rows
            adds its B times its weight squared. Without `robust`, all its rows must have one
            weight 1 / K, which gives H^-1 / K, times one dispersion if all terms have one. A
            `function` has only H^-1.
        clusters: a label for each row, if rows with equal labels may be correlated. With G of
            them, B = G / (G - 1) sum s_c s_c' / W^2, where s_c sums w_i g_i over cluster c. Labels
            are of any type, or integers if traced. For a sum, a dict by term: equal labels are one
            cluster in all terms, and None says that a term's rows are independent.
        weight_type: `"frequency"` if a weight counts equal rows, so that B = sum w_i g_i g_i' /
            W^2. `"variance"` if it is inverse to the row's variance, so that the dispersion's
            degrees of freedom count the rows of positive weight, and not W.

    Returns:
        A square matrix, in the order of `ravel_pytree(params)`.

    Examples:
        >>> import jax.numpy as jnp, lsos_jax as lsos
        >>> objective = lsos.finite_sum(lambda params, example: (params["mean"] - example) ** 2)
        >>> rows = jnp.array([1.0, 1.0, 9.0, 9.0])
        >>> matrix = lsos.covariance(objective, {"mean": 5.0}, rows)
        >>> print(f"{matrix[0, 0]:.2f}")  # the rows' variance / N
        4.00

    References:
        White, *A Heteroskedasticity-Consistent Covariance Matrix Estimator and a Direct Test for
        Heteroskedasticity*, 1980.

        Cameron and Miller, *A Practitioner's Guide to Cluster-Robust Inference*, 2015.
    """
    return _checked(objective, params, data, robust, clusters, weight_type, True).matrix


@own_errors()
def standard_errors(
    objective: Objective,
    params: PyTree,
    data: PyTree = None,
    robust: bool = True,
    *,
    clusters: Any = None,
    weight_type: WeightType | None = None,
) -> PyTree:
    """The square roots of the diagonal of `covariance`, which has the formulas.

    Args:
        objective: what `params` minimise.
        params: the minimum, of at most 5,000 parameters.
        data: the objective's data.
        robust: the sandwich, which suits any loss. If false, the inverse Hessian, which suits a
            negative log-likelihood.
        clusters: a label for each row, if rows with equal labels may be correlated.
        weight_type: `"frequency"` if weights count equal rows, or `"variance"` if they are inverse
            to the rows' variances.

    Returns:
        A pytree like `params`.

    Examples:
        >>> import jax.numpy as jnp, lsos_jax as lsos
        >>> objective = lsos.finite_sum(lambda params, example: (params["mean"] - example) ** 2)
        >>> fit = objective, {"mean": 5.0}, jnp.array([1.0, 1.0, 9.0, 9.0])
        >>> plain = lsos.standard_errors(*fit)
        >>> clustered = lsos.standard_errors(*fit, clusters=["a", "a", "b", "b"])
        >>> print(f"{plain['mean']:.2f} {clustered['mean']:.2f}")
        2.00 4.00

    References:
        White, *A Heteroskedasticity-Consistent Covariance Matrix Estimator and a Direct Test for
        Heteroskedasticity*, 1980.
    """
    return _checked(objective, params, data, robust, clusters, weight_type, False).errors


def _checked(
    objective: Objective,
    params: PyTree,
    data: PyTree,
    robust: Any,
    clusters: Any,
    weight_type: Any,
    of_matrix: bool,
) -> Estimate:
    params = require_objective(objective, smooth=False).check_params(params)
    if (size := sum(leaf.size for leaf in jax.tree.leaves(params))) > MAX_PARAMETERS:
        raise ValueError(
            f"The covariance of {size} parameters is too large to form: the limit is "
            f"{MAX_PARAMETERS}. Fit fewer, or bootstrap with a vmap over weights."
        )
    formula = _formula(objective, robust, clusters is not None, weight_type)
    data = objective.check_data(data)
    if clusters is not None:
        clusters = beside_rows(data, numbered(objective._check_clusters(clusters)))
    inputs = without_derivative((*inputs_beside(objective, params, data), data), _NO_DERIVATIVE)
    found = compiled_on_problem(estimate, *inputs, inputs[1], clusters, formula)
    if is_traced(found):
        return found
    if not found.checks.valid:
        objective.raise_for_data(params, data)
    raise_if_refused(found)
    warn_if_doubtful(found, "row" if clusters is None else "cluster", of_matrix)
    return found


def _formula(objective: Objective, robust: Any, clustered: bool, weight_type: Any) -> Formula:
    if is_traced(robust) or robust not in (True, False):
        raise TypeError(f"robust must be True or False, and static under jit, got {robust!r}.")
    if not isinstance(weight_type, str | None) or weight_type not in (
        None,
        "frequency",
        "variance",
    ):
        raise ValueError(
            f'weight_type must be "frequency", "variance" or None, got {weight_type!r}.'
        )
    if robust and not objective._num_tables:
        raise ValueError(
            "The robust covariance comes from the spread of rows, and a function has none. If it "
            "is a negative log-likelihood or log-posterior, pass robust=False, which gives the "
            "inverse Hessian. For a mean over rows, use lsos.finite_sum."
        )
    if clustered and not robust:
        raise ValueError("clusters needs robust=True: the other formula takes rows as independent.")
    return Formula(bool(robust), weight_type)
