"""The covariance if the model is right: H^-1 / W, times a dispersion where the loss has one."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.control import sum_over
from lsos_jax._core.numerics import column_norms, dot, nan_unless, positive_or_one, ratio
from lsos_jax.objectives.losses import SquaredError
from lsos_jax.objectives.problem import Problem
from lsos_jax.objectives.sum_problem import Term, tables_of
from lsos_jax.running.covariance.identified import Inverse, Surroundings
from lsos_jax.running.covariance.robust import REAL, last_digits_of
from lsos_jax.running.covariance.sandwich import Scatter

_NOISY = 2
"""Residuals whose root mean square is above this were not divided by their standard deviations."""


class Assumptions(NamedTuple):
    """Whether each of these holds."""

    is_likelihood: Any = True
    weights_are_clear: Any = True
    noise_is_one: Any = True
    """For squares in a sum that estimates no dispersion."""


def classical_covariance(
    around: Surroundings,
    inverse: Inverse,
    step: jax.Array,
    grad: jax.Array,
    weight_type: str | None,
) -> tuple[Scatter, jax.Array, Assumptions]:
    """Also the entries whose variance is nothing but rounding. `step` leads to the minimum."""
    problem, x = around.everything.problem, around.everything.x
    tables, is_likelihood = tables_of(problem), ~jnp.isnan(problem.total_weight)
    correlation = dot(inverse.unit_rows, inverse.unit_rows.T)
    if not problem.has_dispersion:
        squares = (term for term in tables if term.problem.has_dispersion)
        noisy = [_is_used(t) & jnp.any(_residual_sizes(t.problem, x) > _NOISY) for t in squares]
        found = Scatter(inverse.lengths / jnp.sqrt(problem.total_weight), correlation)
        assumptions = Assumptions(is_likelihood, True, ~jnp.array(noisy, bool).any())
        return found, jnp.zeros_like(inverse.identified), assumptions

    outputs = problem.num_outputs if len({t.problem.num_outputs for t in tables}) == 1 else 1

    def by_output(values: jax.Array) -> jax.Array:
        """The sum over each entry's output."""
        return jnp.tile(jnp.sum(values.reshape(-1, outputs), axis=0), problem.size // outputs)

    def part(term: Term) -> jax.Array:
        sizes = _residual_sizes(term.problem, x) * max(term.problem.residuals_a_row, 1) ** 0.5
        return term.weigh(column_norms(sizes.reshape(-1, outputs)), 1 / 2)

    # s^2 / W = (mean squared residual) / (residuals - rank), with the roots of all squares.
    root = jnp.tile(functools.reduce(jnp.hypot, map(part, tables)), problem.size // outputs)
    count = sum(_is_used(term) * _num_residuals(term.problem, weight_type) for term in tables)
    freedom = count / outputs - jnp.round(by_output(inverse.ranks))
    sizes = inverse.lengths * ratio(root, jnp.sqrt(jnp.maximum(freedom, 0)))

    unit = positive_or_one(root)
    blur = (jnp.sqrt(around.diagonal) * last_digits_of(around, inverse) / unit) ** 2
    blur -= step / unit * jnp.where(around.counted, grad / unit, 0)
    is_rounding = (root == 0) | (REAL * by_output(blur) >= 1)

    fractions = (_is_used(t) * _count(t.problem, t.problem.given_weights % 1 > 0) for t in tables)
    assumptions = Assumptions(
        is_likelihood | (weight_type == "variance"),
        (sum(fractions) == 0) | (weight_type is not None),
    )
    return Scatter(sizes * nan_unless(freedom > 0, x), correlation), is_rounding, assumptions


def _residual_sizes(problem: Any, x: jax.Array) -> jax.Array:
    """For each output, the root mean square of the Pearson residuals, without their squares."""

    def norms(part: Any) -> jax.Array:
        own = part.problem

        def of_rows(rows: jax.Array) -> jax.Array:
            examples, weights = own.gather(rows)
            residuals = own.weigh(jnp.sqrt(weights), own.outputs(x, examples, weights))
            return column_norms(residuals.reshape(-1, 1)) / own.residuals_a_row**0.5

        if own.residuals_a_row:
            return sum_over(of_rows, own.in_blocks(), x[:1], jnp.hypot)
        if isinstance(part.loss, SquaredError):  # its slopes are the weighted residuals
            slopes = part.slopes().reshape(own.num_rows, -1)
            return column_norms(ratio(slopes, jnp.sqrt(own.weights(None))[:, None]))
        return jnp.sqrt(part.pearson_sums()).reshape(-1)

    everything = problem.sample(x)
    own = everything.total(norms, jnp.hypot)
    unit = problem.sum_shards(own)
    return unit * jnp.sqrt(problem.sum_shards(ratio(own, unit) ** 2) / everything.count)


def _num_residuals(problem: Problem, weight_type: str | None) -> jax.Array:
    by_variance = weight_type == "variance"
    rows = _count(problem, problem.given_weights > 0) if by_variance else problem.total_weight
    return rows * max(problem.residuals_a_row, problem.num_outputs)


def _is_used(term: Term) -> jax.Array:
    return term.weigh(jnp.ones((), term.problem.dtype)) > 0


def _count(problem: Problem, flags: jax.Array) -> jax.Array:
    return problem.sum_shards(jnp.sum(flags)).astype(problem.dtype)
