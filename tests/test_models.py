"""Several outputs, and the regression models, against scikit-learn and statsmodels."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
import statsmodels.api as sm
from helpers import KEY, SOLVERS
from sklearn.datasets import load_digits
from sklearn.linear_model import Ridge
from their_models import their_logistic

import lsos_jax as lsos
from lsos_jax import Status

RNG = np.random.default_rng(5)
X = RNG.normal(size=(300, 6)) * (RNG.random((300, 6)) < 0.3)
SIGNAL, WEIGHTS = X @ RNG.normal(size=(6, 3)), RNG.integers(0, 4, 300).astype(float)
LABELS = np.argmax(SIGNAL + RNG.gumbel(size=(300, 3)), axis=1)
SPARSE = scipy.sparse.csr_array(X)


def fit(objective, data, shape, name="lsos_auto", dtype=float, **options):
    result = lsos.solve(SOLVERS[name](objective), np.zeros(shape, dtype), KEY, data, **options)
    assert result.status == Status.CONVERGED
    return result


def their_softmax(X, y, l2, weights=None):
    total = len(y) if weights is None else weights.sum()
    model = their_logistic(l2 * total, solver="newton-cholesky", tol=1e-12)
    model.fit(X, y, weights)
    return np.vstack([model.coef_.T, model.intercept_ - model.intercept_.mean()])


def centred(params):
    return params.at[-1].add(-params[-1].mean())


@pytest.mark.parametrize("name", ["lsos_auto", "lsos_bfgs", "mnj"])
def test_weighted_sparse_softmax(name):
    data = lsos.dataset(SPARSE, LABELS, WEIGHTS)
    result = fit(lsos.softmax(0.05, intercept=True), data, (7, 3), name, max_epochs=300)
    np.testing.assert_allclose(
        centred(result.params), their_softmax(X, LABELS, 0.05, WEIGHTS), atol=1e-5
    )
    if name == "lsos_bfgs":
        assert result.state.gradient.entries.values.shape == (300, 3)


@pytest.mark.slow
def test_softmax_on_sharded_rows_in_float32_under_vmap():
    def run(l2, data):
        solver = lsos.lsos_auto(lsos.softmax(l2, intercept=True))
        return lsos.solve(solver, np.zeros((7, 3), "f4"), KEY, data)

    grid, data = np.array([0.01, 0.1]), lsos.shard_rows(lsos.dataset(SPARSE, LABELS))
    results = jax.jit(jax.vmap(run, (0, None)))(grid, data)
    assert (results.status == Status.CONVERGED).all()
    for l2, params in zip(grid, results.params, strict=True):
        np.testing.assert_allclose(centred(params), their_softmax(X, LABELS, l2), atol=2e-3)


@pytest.mark.slow
def test_raw_pixels():
    pixels, digits = load_digits(return_X_y=True)
    objective, data = lsos.softmax(1e-2, intercept=True), lsos.dataset(pixels[:500], digits[:500])
    best = objective.value(their_softmax(pixels[:500], digits[:500], 1e-2), data)
    assert abs(fit(objective, data, (65, 10)).value - best) < 1e-10


def test_several_targets_with_a_penalty_for_each():
    l2, targets = np.array([0.01, 0.1, 1.0]), SIGNAL + RNG.normal(size=(300, 3))
    result = fit(lsos.least_squares(l2), lsos.dataset(X, targets), (6, 3))
    theirs = Ridge(300 * l2, fit_intercept=False).fit(X, targets)
    np.testing.assert_allclose(result.params, theirs.coef_.T, atol=1e-6)


@pytest.mark.slow
def test_a_loss_of_several_margins_and_a_pytree_of_penalties():
    entropy, right = optax.softmax_cross_entropy, their_softmax(X, LABELS, 0.05)
    linear = lsos.linear_model(entropy, 0.05, intercept=True, convex=True)
    result = fit(linear, lsos.dataset(X, np.eye(3)[LABELS]), (7, 3))
    np.testing.assert_allclose(centred(result.params), right, atol=1e-5)

    def loss(p, row):
        return entropy(row[0] @ p["w"] + p["b"], row[1])

    solver = lsos.lsos_auto(lsos.finite_sum(loss, {"w": 0.05, "b": 0.0}))
    start = {"w": np.zeros((6, 3)), "b": np.zeros(3)}
    result = lsos.solve(solver, start, KEY, (X, np.eye(3)[LABELS]))
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.params["w"], right[:-1], atol=1e-5)


@pytest.mark.parametrize("rate", [1, 1e6])
def test_poisson(rate):
    counts = RNG.poisson(rate * np.exp(SIGNAL[:, 0] / 2))
    result = fit(lsos.poisson(intercept=True), lsos.dataset(X, counts), 7)
    theirs = sm.GLM(counts, sm.add_constant(X, prepend=False), sm.families.Poisson()).fit(tol=1e-10)
    np.testing.assert_allclose(result.params, theirs.params, atol=1e-6)


@pytest.mark.parametrize("delta", [0.3, 2.0])
def test_huber(delta):
    y = SIGNAL[:, 0] + RNG.standard_cauchy(300)
    result = fit(lsos.huber(delta=delta), lsos.dataset(X, y), 6)
    model = sm.RLM(y, X, sm.robust.norms.HuberT(delta))
    theirs = model.fit(1000, 1e-12, conv="coefs", update_scale=False, scale_est=lambda *_: 1.0)
    np.testing.assert_allclose(result.params, theirs.params, atol=1e-5)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_nothing_overflows(dtype):
    for objective, shape in (lsos.softmax(), (6, 3)), (lsos.poisson(), 6), (lsos.huber(), 6):
        params = (1e6 * RNG.normal(size=shape)).astype(dtype)
        value, grad = jax.value_and_grad(objective.value)(params, lsos.dataset(X, LABELS))
        assert np.isfinite(value)
        assert np.isfinite(grad).all()


@pytest.mark.parametrize(
    ("objective", "shape", "targets", "message"),
    [
        (lsos.softmax(), (6, 3), LABELS + 1, "labels 0 to 2"),
        (lsos.softmax(), (6, 3), LABELS / 2, "no whole number"),
        (lsos.poisson(), 6, LABELS - 1, "negative count"),
    ],
)
def test_bad_targets(objective, shape, targets, message):
    def run(data):
        return lsos.solve(lsos.saga(objective), np.zeros(shape), KEY, data, tol=1.0)

    with pytest.raises(ValueError, match=message):
        lsos.saga(objective).init(np.zeros(shape), lsos.dataset(X, targets))
    assert jax.jit(run)(lsos.dataset(X, targets)).status == Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("objective", "shape", "targets", "message"),
    [
        (lsos.softmax(), 6, LABELS, r"\(features, classes\)"),
        (lsos.softmax(intercept=True), (6, 3), LABELS, r"\(7, outputs\)"),
        (lsos.softmax(), (6, 3), SIGNAL, "class number"),
        (lsos.least_squares(), (6, 2), SIGNAL, r"\(N, 2\)"),
        (lsos.least_squares(np.ones(5)), 6, LABELS, "l2 must be one number"),
    ],
)
def test_bad_shapes(objective, shape, targets, message):
    with pytest.raises(ValueError, match=message):
        fit(objective, lsos.dataset(X, targets), shape)


def test_finite_sum_warns_once_about_very_sparse_rows():
    data = lsos.dataset(scipy.sparse.eye_array(100), np.ones(100))
    objective = lsos.finite_sum(lambda w, row: jnp.square(row[0] @ w - row[1]))
    with warnings.catch_warnings(record=True, action="default") as caught:
        assert objective.value(np.zeros(100), data) == objective.value(np.full(100, 2.0), data) == 1
    assert ["linear_model" in str(warning.message) for warning in caught] == [True]
