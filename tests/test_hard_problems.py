"""The Newton finish, against SciPy's Levenberg-Marquardt."""

import hard_problems as hard
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import statsmodels.datasets.longley
from helpers import KEY

import lsos_jax as lsos
from lsos_jax import Status

PROBLEMS = [
    hard.rosenbrock,
    hard.freudenstein_roth,
    hard.powell_badly_scaled,
    hard.brown_badly_scaled,
    hard.helical_valley,
    hard.box,
    hard.powell_singular,
    hard.wood,
    hard.brown_dennis,
    hard.biggs,
]


@pytest.mark.parametrize("residuals", PROBLEMS)
def test_it_solves_what_scipy_solves_and_claims_no_more(residuals):
    start, compiled = np.array(hard.STARTS[residuals], float), jax.jit(residuals)
    solver = lsos.lsos_auto(lsos.finite_sum(lambda x, i: residuals(x)[i] ** 2 / 2))

    def scipy_from(x):
        return scipy.optimize.least_squares(lambda x: np.array(compiled(x)), x, method="lm").cost

    rows = np.arange(len(compiled(start)))
    results = [lsos.solve(solver, far * start, KEY, rows, max_epochs=20) for far in (1, 10, 100)]
    ends = [np.array(result.params) for result in results if result.status == Status.CONVERGED]
    costs = [np.sum(compiled(end) ** 2) / 2 for end in ends]
    assert results[0].status == Status.CONVERGED
    assert costs[0] <= scipy_from(start) * (1 + 1e-6) + 1e-20
    # The farthest start of Powell's is in a valley that falls towards 2.5e-9 and has no minimum.
    assert len(ends) >= (2 if residuals in (hard.biggs, hard.powell_badly_scaled) else 3)
    if residuals in (hard.box, hard.powell_badly_scaled):
        assert max(costs) < 1e-20
    for end, cost in zip(ends, costs, strict=True):
        assert cost <= scipy_from(end) * (1 + 1e-6) + 1e-20


@pytest.mark.slow
@pytest.mark.parametrize("constant", [0, 100])
def test_a_likelihood_is_not_taken_for_a_sum_of_squares(constant):
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(300), rng.normal(20, 4, (300, 2))]
    y = X @ [5, 2, -3] + 50 * rng.normal(size=300)

    def loss(p, row):
        return constant - jax.scipy.stats.norm.logpdf(row[1], row[0] @ p[:3], jnp.exp(p[3]))

    result = lsos.solve(lsos.lsos_auto(lsos.finite_sum(loss)), np.zeros(4), KEY, (X, y))
    weights, (squares,), *_ = np.linalg.lstsq(X, y)
    assert result.status == Status.CONVERGED and result.state.k < 50
    np.testing.assert_allclose(result.params, [*weights, np.log(squares / 300) / 2], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_float32_does_not_follow_the_rounding_of_collinear_columns(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(150, 5))
    y = X.sum(axis=1) + rng.normal(size=150)
    features = np.c_[X, X[:, :2] @ [0.3, 2]] * 10 ** rng.uniform(2, 4, 6)
    solver, data = lsos.lsos_auto(lsos.least_squares()), lsos.dataset(features, y)
    result = lsos.solve(solver, np.zeros(6, "f4"), KEY, data)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(features @ result.params, X @ np.linalg.lstsq(X, y)[0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_float32_does_not_follow_the_rounding_of_a_gradient(seed):
    """This loss's gradient is a difference of two long sums, so its error is large."""

    def loss(w, row):
        return jnp.logaddexp(0, row[0] @ w) - row[1] * (row[0] @ w)

    rng = np.random.default_rng(seed)
    X = rng.normal(size=(3000, 5)) + 3
    y = 1.0 * (X[:, 0] - X[:, 1] > rng.logistic(size=3000))
    features = np.c_[X, X[:, :2] @ [0.3, 2]] * 10 ** rng.uniform(0, 3, 6)
    solver = lsos.lsos_auto(lsos.finite_sum(loss, convex=True))
    result = lsos.solve(solver, np.zeros(6, "f4"), KEY, (features, y))

    def value(margins):
        return np.mean(np.logaddexp(0, margins) - y * margins)

    best = scipy.optimize.minimize(lambda w: value(X @ w), np.zeros(5)).fun
    assert value(features @ result.params) - best < 1e-5
    assert result.status != Status.NO_MINIMUM


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_float32_does_follow_a_column_that_is_only_nearly_collinear(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(150, 6))
    y = X.sum(axis=1) / 4 + rng.normal(size=150)
    features = np.c_[X[:, :5], X[:, 5] + 3e4 * X[:, 0]]
    solver, data = lsos.lsos_auto(lsos.least_squares()), lsos.dataset(features, y)
    result = lsos.solve(solver, np.zeros(6, "f4"), KEY, data)
    assert result.status == Status.CONVERGED
    assert np.mean((features @ result.params - X @ np.linalg.lstsq(X, y)[0]) ** 2) < 2e-4


@pytest.mark.slow
def test_float32_takes_a_last_newton_step_that_the_gradients_norm_does_not_show():
    """On Longley's data that norm is all rounding, from the columns in large units."""
    longley = statsmodels.datasets.longley.load()
    X, y = np.c_[longley.exog, np.ones(16)], np.array(longley.endog)
    solver, (least,) = lsos.lsos_auto(lsos.least_squares()), np.linalg.lstsq(X, y)[1]
    for seed in range(30):
        rows = np.random.default_rng(seed).permutation(16)
        result = lsos.solve(solver, np.zeros(7, "f4"), KEY, lsos.dataset(X[rows], y[rows]))
        assert result.status == Status.CONVERGED
        assert np.sum((X @ np.array(result.params) - y) ** 2) < (1 + 1e-5) * least


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_singular_hessian_does_not_stall_the_finish(seed):
    """The loss is nearly an absolute value, so at times fewer rows bend than there are params."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(2000, 140))
    y = 1e4 * (X @ rng.normal(size=140) + rng.normal(size=2000))
    result = lsos.solve(lsos.lsos_auto(lsos.huber()), np.zeros(140), KEY, lsos.dataset(X, y))
    assert result.status == Status.CONVERGED
    assert np.linalg.norm(np.clip(X @ result.params - y, -1, 1) @ X / 2000) < 1e-6


@pytest.mark.parametrize("size", [1, 150], ids=["as a matrix", "by products"])
def test_it_leaves_a_saddle(size):
    targets = np.linspace(1, 2, 40 * size).reshape(40, size)
    objective = lsos.finite_sum(lambda p, y: jnp.sum((p[0] * p[1] - y) ** 2))
    result = lsos.solve(lsos.lsos_auto(objective), np.full((2, size), 1e-9), KEY, targets)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.params.prod(0), targets.mean(0), rtol=1e-6)


def test_infinite_and_zero_curvature():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 2))
    y = np.r_[0, (X @ [30, -10] + rng.normal(size=60))[1:]]
    cusp = lsos.linear_model(lambda z, y: jnp.abs(z - y) ** 1.5, convex=True)
    for objective in cusp, lsos.huber(delta=0.5):
        data = lsos.dataset(X, y)
        result = lsos.solve(lsos.lsos_auto(objective), np.zeros(2), KEY, data)
        value = jax.jit(objective.value)
        best = scipy.optimize.minimize(value, [30, -10], (data,), "Nelder-Mead", tol=1e-10)
        assert result.status == Status.CONVERGED
        np.testing.assert_allclose(result.params, best.x, rtol=1e-6)
