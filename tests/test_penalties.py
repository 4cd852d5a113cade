"""L1 and bounds, against scikit-learn and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import KEY, SOLVERS
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import ElasticNet
from their_models import their_logistic

import lsos_jax as lsos
from lsos_jax import Status

RNG = np.random.default_rng(7)
X = RNG.normal(size=(80, 12)) + 0.5 * RNG.normal(size=(80, 1))
Y = X[:, :4] @ [3, -2, 1, 0.5] + 5 + RNG.normal(size=80)
DESIGNS = {
    "plain": X,
    "unscaled": X * np.logspace(-3, 3, 12),
    "wide": np.c_[X, RNG.normal(size=(80, 288))],
}


def fit(objective, data, start):
    result = lsos.solve(lsos.lsos_auto(objective), start, KEY, data)
    assert result.status == Status.CONVERGED
    return result


def elastic_net(features, l1, l2=0.0, weights=None):
    model = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), tol=1e-14, max_iter=10**5)
    return np.r_[model.fit(features, Y, weights).coef_, model.intercept_]


@pytest.mark.parametrize(("l1", "l2"), [(0.02, 0), (0.3, 0), (0.3, 0.5), (1e5, 0)])
@pytest.mark.parametrize("design", DESIGNS)
def test_lasso_and_elastic_net(design, l1, l2):
    features = DESIGNS[design]
    right = elastic_net(features, l1, l2)
    result = fit(
        lsos.least_squares(l2, l1=l1, intercept=True), lsos.dataset(features, Y), 0 * right
    )
    w, errors = right[:-1], features @ right[:-1] + right[-1] - Y
    value = errors @ errors / 160 + l1 * np.abs(w).sum() + l2 * w @ w / 2
    assert result.value == pytest.approx(value, rel=1e-10)
    np.testing.assert_array_equal(result.params != 0, right != 0)
    assert result.grad_norm <= 1e-7


def test_duplicate_columns():
    twice, objective = np.c_[X[:, :6], X[:, :6]], lsos.least_squares(l1=0.1, intercept=True)
    params = fit(objective, lsos.dataset(twice, Y), np.zeros(13)).params
    np.testing.assert_allclose(params[:6] + params[6:12], elastic_net(X[:, :6], 0.1)[:6], atol=1e-6)


@given(st.integers(0, 10**6), st.sampled_from(["plain", "unscaled"]))
def test_bounds_for_each_parameter_from_any_start(seed, design):
    rng, features = np.random.default_rng(seed), DESIGNS[design]
    lower, upper = np.sort(rng.normal(size=(2, 12)), axis=0)
    lower[rng.random(12) < 0.3], upper[rng.random(12) < 0.3] = -np.inf, np.inf
    right = scipy.optimize.lsq_linear(features, Y, (lower, upper), "bvls", tol=1e-14)
    objective = lsos.least_squares(bounds=(lower, upper))
    result = fit(objective, lsos.dataset(features, Y), 10 * rng.normal(size=12))
    assert result.value == pytest.approx(right.cost / 80, rel=1e-9)
    np.testing.assert_array_equal(
        1 * (result.params == upper) - (result.params == lower), right.active_mask
    )


def test_nonnegative_least_squares_with_two_outputs_on_sharded_rows():
    data = lsos.shard_rows(lsos.dataset(X, np.c_[Y, -Y]))
    result = fit(lsos.least_squares(bounds=(0, None)), data, np.zeros((12, 2)))
    right = np.transpose([scipy.optimize.nnls(X, y)[0] for y in (Y, -Y)])
    np.testing.assert_allclose(result.params, right, atol=1e-6)
    np.testing.assert_array_equal(result.params == 0, right == 0)


@pytest.mark.slow
def test_a_weighted_path_by_vmap_in_float32_and_by_scan():
    weights, grid = np.arange(80.0) % 3, np.array([3.0, 1.0, 0.3, 0.1])

    def step(start, l1):
        solver = lsos.lsos_auto(lsos.least_squares(l1=l1, intercept=True))
        result = lsos.solve(solver, start, KEY, lsos.dataset(X, Y, weights))
        return result.params, result[:4]

    right = np.array([elastic_net(X, l1, weights=weights) for l1 in grid])
    together = jax.jit(jax.vmap(step, (None, 0)))(np.zeros(13, "f4"), grid)[1]
    for params, *_, status in together, jax.lax.scan(step, np.zeros(13), grid)[1]:
        assert (status == Status.CONVERGED).all()
        np.testing.assert_allclose(params, right, atol=1e-3)
        np.testing.assert_array_equal(params == 0, right == 0)


def test_sparse_logistic_regression():
    features = scipy.sparse.random_array((200, 1500), density=0.02, random_state=RNG).tocsr()
    labels = features @ RNG.normal(size=1500) > 0
    objective, data = lsos.logistic(l1=1e-3), lsos.dataset(features, labels)
    theirs = their_logistic(0.2, l1=True, fit_intercept=False, tol=1e-9)
    right = theirs.fit(features.toarray(), labels).coef_[0]
    assert abs(fit(objective, data, np.zeros(1500)).value - objective.value(right, data)) < 1e-10


@pytest.mark.slow
def test_a_bound_guards_a_logarithm():
    seen = []

    def loss(p, y):
        jax.debug.callback(lambda variance: seen.append(np.min(variance)), p["variance"])
        return jnp.log(p["variance"]) + (y - p["mean"]) ** 2 / p["variance"]

    objective = lsos.finite_sum(loss, bounds=({"variance": 0.01, "mean": None}, np.inf))
    for y, variance in (Y[:5], Y[:5].var()), (Y[:5] / 1000, 0.01):
        result = fit(objective, y, {"variance": -4.0, "mean": 0.0})
        assert result.params == pytest.approx({"variance": variance, "mean": y.mean()}, rel=1e-5)
    assert min(seen) == 0.01


def test_a_lengthened_step_stops_at_a_bound_while_other_entries_go_on():
    """Newton's step on exp(x) is -1 and ends steeply. Twice that step would pass the bound."""
    objective = lsos.poisson(l2=0.0, bounds=(np.array([-1.5, -np.inf]), np.inf))
    solver, data = lsos.lsos_auto(objective), lsos.dataset(np.eye(2), np.zeros(2))
    result = lsos.solve(solver, np.zeros(2), KEY, data, max_epochs=1, tol=0)
    assert result.params[1] < result.params[0] == -1.5


@pytest.mark.parametrize("name", sorted(SOLVERS.keys() - {"lsos_auto"}))
def test_smooth_solvers_refuse(name):
    for objective in lsos.logistic(l1=0.1), lsos.logistic(bounds=(0, 1)):
        with pytest.raises(ValueError, match="lsos_auto"):
            SOLVERS[name](objective)


def test_bad_penalties():
    def run(l1, lower):
        solver = lsos.lsos_auto(lsos.least_squares(l1=l1, bounds=(lower, np.ones(12))))
        return lsos.solve(solver, np.zeros(12), KEY, lsos.dataset(X, Y), tol=1e-5).status

    with pytest.raises(ValueError, match="l1 must be finite and at least 0"):
        run(-1.0, 0.0)
    with pytest.raises(ValueError, match="bounds leave no room"):
        lsos.logistic(bounds=(1, 0))
    with pytest.raises(ValueError, match="bounds leave no room"):
        lsos.least_squares(bounds=(2, np.ones(12))).value(np.zeros(12), lsos.dataset(X, Y))
    statuses = jax.jit(jax.vmap(run))(np.array([1.0, -1, 1]), np.array([0.0, 0, 2]))
    assert statuses.tolist() == [Status.CONVERGED, Status.INVALID_INPUT, Status.INVALID_INPUT]
