"""L1 and bounds on linear models: projected steps over a diagonal or a dense preconditioner."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import KEY, entry, take_steps
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso
from their_models import their_logistic

import lsos_jax as lsos
from lsos_jax import Status

RNG = np.random.default_rng(3)
X = RNG.normal(size=(400, 140))
Y = X[:, :10] @ RNG.normal(size=10) + RNG.normal(size=400)
CORRELATED = X * np.logspace(0, -3, 140) @ np.linalg.qr(RNG.normal(size=(140, 140)))[0]
START = np.zeros(140)


def fit(objective, data, start=START):
    return lsos.solve(lsos.lsos_auto(objective), start, KEY, data)


def lasso(features, l1):
    return Lasso(l1, fit_intercept=False, tol=1e-13, max_iter=10**6).fit(features, Y).coef_


def check(result, right, atol=1e-6):
    assert result.status == Status.CONVERGED
    np.testing.assert_array_equal(result.params != 0, right != 0)
    np.testing.assert_allclose(result.params, right, atol=atol)


@pytest.mark.parametrize("spread", [0, 4])
def test_a_benign_lasso_takes_few_passes_in_any_units(spread):
    units = np.logspace(-spread, spread, 140)
    result = fit(lsos.least_squares(l1=0.05 * units), lsos.dataset(X * units, Y))
    check(result._replace(params=result.params * units), lasso(X, 0.05))
    assert result.history.data_passes[-1] < 40


@pytest.mark.parametrize(
    ("columns", "l1", "copies", "passes"),
    [(140, 1e-4, 1, 1000), (40, 1e-3, 1, 40), (40, 1e-3, 10, 60)],
)
def test_correlated_columns(columns, l1, copies, passes):
    """With ten copies of the rows, the preconditioner comes from a sample of them."""
    features = CORRELATED[:, :columns]
    data = lsos.dataset(np.tile(features, (copies, 1)), np.tile(Y, copies))
    result = fit(lsos.least_squares(l1=np.full(columns, l1)), data, START[:columns])
    check(result, lasso(features, l1), atol=1e-3)
    assert result.history.data_passes[-1] < passes  # a diagonal takes thousands


@given(st.integers(0, 10**6), st.booleans())
@pytest.mark.slow
def test_bounds_from_any_start(seed, correlated):
    rng, features = np.random.default_rng(seed), CORRELATED if correlated else X
    lower, upper = np.sort(rng.normal(size=(2, 140)), axis=0)
    lower[rng.random(140) < 0.3], upper[rng.random(140) < 0.3] = -np.inf, np.inf
    right = scipy.optimize.lsq_linear(features, Y, (lower, upper), "bvls", tol=1e-14)
    objective = lsos.least_squares(bounds=(lower, upper))
    result = fit(objective, lsos.dataset(features, Y), 10 * rng.normal(size=140))
    assert result.status == Status.CONVERGED
    assert result.value == pytest.approx(right.cost / 400, rel=1e-9)
    assert np.all((lower <= result.params) & (result.params <= upper))


@pytest.mark.slow
def test_a_weighted_path_on_sparse_rows_by_vmap_in_float32():
    rows = scipy.sparse.random_array((400, 600), density=0.02, random_state=0).tocsr()
    labels, weights = rows @ RNG.normal(size=600) > 0, RNG.integers(3, size=400)
    data, strengths = lsos.dataset(rows, labels, weights), np.array([1, 3e-3, 1e-3], np.float32)
    start = np.zeros(600, np.float32)
    results = jax.jit(jax.vmap(lambda l1: fit(lsos.logistic(l1=l1), data, start)))(strengths)
    for lane, l1 in enumerate(map(float, strengths)):
        model = their_logistic(l1 * weights.sum(), l1=True, fit_intercept=False, tol=1e-8)
        right = model.set_params(max_iter=10**4).fit(rows, labels, weights).coef_[0]
        losses = np.logaddexp(0, np.where(labels, -1, 1) * (rows @ right))
        value = np.average(losses, weights=weights) + l1 * np.abs(right).sum()
        assert entry(results, lane).status == Status.CONVERGED
        assert results.value[lane] == pytest.approx(value, rel=1e-6)


@pytest.mark.slow
def test_a_lasso_on_sharded_rows():
    check(fit(lsos.least_squares(l1=0.05), lsos.shard_rows(lsos.dataset(X, Y))), lasso(X, 0.05))


def test_an_epoch_ends_with_the_step_that_meets_the_tolerance():
    solver, data = lsos.lsos_auto(lsos.least_squares(l1=np.full(140, 0.05))), lsos.dataset(X, Y)
    norms = take_steps(solver, START, data, 8, new_keys=False)[0].direction.point.grad_norm
    for steps in 2, 3, 4, 5:
        result = lsos.solve(solver, START, KEY, data, tol=1.001 * norms[steps - 1])
        assert (result.status, result.state.k) == (Status.CONVERGED, steps)
