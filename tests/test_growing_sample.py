"""On many rows, `lsos_auto` begins with a sample of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import KEY, entry, take_steps

import lsos_jax as lsos
from lsos_jax import Status
from lsos_jax.objectives.base import prepared_objective
from lsos_jax.objectives.blocks import num_levels

RNG, COUNT = np.random.default_rng(0), 70_001
GROUPS = np.repeat(np.arange(4), [60_000, 9_000, 995, 6])
X = np.c_[RNG.normal(size=(COUNT, 3)) * [1e-2, 1, 1e2], np.eye(4)[GROUPS]]
Y = 1.0 * RNG.poisson(np.exp(X @ [30, 0.2, 0.003, 0, 1, -1, 2]))
"""Counts in sorted groups, of which the last has six rows."""


def poisson(w, row):
    return jnp.exp(row[0] @ w) - row[1] * (row[0] @ w)


def test_samples_are_nested_and_spread_over_sorted_rows():
    """The gradient of this loss marks the rows of a sample, in bins of 20,000."""
    objective = lsos.finite_sum(lambda w, row: w[row // 10_000])
    start, rows = jnp.zeros(8), jnp.arange(2 * COUNT) // 2
    problem = prepared_objective(objective, start, rows).bind(start, rows)
    assert num_levels(problem) == 3
    means = jax.jit(jax.vmap(lambda level: problem.subsample(level).sample(start).grad))
    counts = np.round(means(jnp.arange(4, dtype="i4")) * len(rows) / 4.0 ** np.arange(4)[:, None])
    np.testing.assert_array_equal(counts[0], np.bincount(rows // 10_000))
    assert np.all(np.diff(counts, axis=0) <= 0)
    for level in 1, 2, 3:
        np.testing.assert_allclose(counts[level, :-1], 20_000 / 4**level, rtol=0.1)


@pytest.mark.parametrize(
    "kind", ["plain", "weighted", pytest.param("sharded", marks=pytest.mark.slow)]
)
def test_a_rare_category_in_sorted_rows(kind):
    weights = np.arange(COUNT) % 3 if kind == "weighted" else np.ones(COUNT)
    data = lsos.dataset(X, Y, weights) if kind == "weighted" else (X, Y)
    data = lsos.shard_rows(data) if kind == "sharded" else data
    solver = lsos.lsos_auto(lsos.finite_sum(poisson, convex=True))
    result = lsos.solve(solver, np.zeros(7), KEY, data)
    right = sm.GLM(Y, X, sm.families.Poisson(), var_weights=weights).fit(tol=1e-12)
    assert result.status == Status.CONVERGED
    assert np.abs((result.params - right.params) / right.bse).max() < 1e-3
    assert result.history.data_passes[-1] < 25


def test_steps_begin_on_few_rows_and_agree_with_solve():
    solver = lsos.lsos_auto(lsos.finite_sum(poisson, convex=True))
    result = lsos.solve(solver, np.zeros(7), KEY, (X, Y))
    states, _ = take_steps(solver, np.zeros(7), (X, Y), int(result.state.k), new_keys=False)
    levels, passes = states.direction.level, states.passes.whole + states.passes.rows / COUNT
    assert levels[0] == 3 and levels[-1] == 0 and np.all(np.diff(levels) <= 0)
    assert passes[levels > 0].max() < 4
    np.testing.assert_allclose(states.params[-1], result.params, rtol=1e-9)


@pytest.mark.slow
def test_each_run_of_a_vmap_has_its_own_sample():
    def run(l2):
        solver = lsos.lsos_auto(lsos.finite_sum(poisson, l2, convex=True))
        return lsos.solve(solver, np.zeros(7), KEY, (X, Y))

    strengths = jnp.array([1e-6, 10.0])
    together, alone = jax.jit(jax.vmap(run))(strengths), jax.jit(run)
    for index, l2 in enumerate(strengths):
        found, right = entry(together, index), alone(l2)
        assert (found.status, found.state.k) == (Status.CONVERGED, right.state.k)
        np.testing.assert_allclose(found.params, right.params, rtol=1e-7)


def test_a_sample_that_leads_out_of_the_domain_is_forgotten():
    """One row in 70,001 bounds the parameter, and all others pull it far beyond."""
    limits = np.where(np.arange(COUNT) == 12_345, 1.0, 1e3)
    objective = lsos.finite_sum(lambda w, limit: (w - 5) ** 2 / 2 - jnp.log(limit - w), convex=True)
    result = lsos.solve(lsos.lsos_auto(objective), 0.0, KEY, limits)
    assert result.status == Status.CONVERGED
    assert result.params - 5 + np.mean(1 / (limits - result.params)) == pytest.approx(0, abs=1e-6)
    assert np.isfinite(result.history.value).all()
