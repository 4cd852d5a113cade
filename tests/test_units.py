"""The default stopping test: a status and an answer that do not depend on units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import KEY, SOLVERS, entry
from hypothesis import given
from hypothesis import strategies as st

import lsos_jax as lsos
from lsos_jax import Status

RNG = np.random.default_rng(3)
X, NOISE = RNG.normal(size=(400, 4)), RNG.normal(size=400)
TRUTH = np.array([2.0, -1.0, 0.5, 3.0])
Y, LABELS = X @ TRUTH + 1 + 0.3 * NOISE, np.sign(X @ TRUTH + 3 * NOISE)
ONES = np.c_[X, np.ones(400)]
EXPONENTS = st.integers(-10, 10)


def fit(objective, data, start, solver=lsos.lsos_auto, **options):
    return lsos.solve(solver(objective), start, KEY, data, **options)


def regress(features, targets, start=None, dtype=float, **options):
    data = lsos.dataset(features.astype(dtype), targets.astype(dtype))
    start = np.zeros(5, dtype) if start is None else start
    return fit(lsos.least_squares(intercept=True), data, start, **options)


def exact(features, targets):
    A = np.c_[features, np.ones(len(targets))]
    sizes = np.linalg.norm(A, axis=0)
    return np.linalg.lstsq(A / sizes, targets)[0] / sizes


@given(st.lists(EXPONENTS, min_size=4, max_size=4), EXPONENTS, st.booleans())
def test_rescaled_columns_and_targets(columns, target, noisy):
    columns, target, y = 10.0 ** np.array(columns), 10.0**target, Y if noisy else X @ TRUTH + 1
    result = regress(X * columns, y * target)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.params * np.r_[columns, 1] / target, exact(X, y), rtol=1e-5)


def scaled_loss(w, row):
    return row["factor"] * (jnp.logaddexp(0, -row["y"] * (row["x"] @ w)) + row["constant"])


@given(st.lists(EXPONENTS, min_size=4, max_size=4), EXPONENTS, st.sampled_from([0, -1, 1e3]))
def test_rescaled_and_shifted_losses(columns, factor, constant):
    def logistic(w):
        margins = LABELS * (X @ w)
        return np.logaddexp(0, -margins).mean(), -X.T @ (LABELS / (1 + np.exp(margins))) / 400

    right = scipy.optimize.minimize(logistic, np.zeros(4), jac=True, tol=1e-10).x
    columns, ones = 10.0 ** np.array(columns), np.ones(400)
    data = {
        "x": X * columns,
        "y": LABELS,
        "factor": 10.0**factor * ones,
        "constant": constant * ones,
    }
    result = fit(lsos.finite_sum(scaled_loss), data, np.zeros(4))
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.params * columns, right, rtol=1e-4)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_float32(scale):
    result = regress(X, scale * Y, dtype=np.float32)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.params / scale, exact(X, Y), rtol=1e-3)


@pytest.mark.parametrize(("offset", "dtype", "rtol"), [(1.7e9, float, 1e-6), (2e3, "f4", 1e-2)])
def test_a_column_of_dates_ends_converged(offset, dtype, rtol):
    features = X * [offset / 100, 1, 1, 1] + [offset, 0, 0, 0]
    result = regress(features, 1e4 * Y, dtype=dtype)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.params, exact(features, 1e4 * Y), rtol=rtol)


def test_degenerate_problems_converge_promptly():
    collinear = np.c_[X[:, :3], X[:, 0] + X[:, 1]]
    runs = {
        "a minimiser of zero": (regress(X, 0 * Y, np.ones(5)), X, 0 * Y),
        "collinear": (regress(collinear, Y), collinear, Y),
        "a column of zeros": (regress(X * [1, 0, 1, 1], Y), X * [1, 0, 1, 1], Y),
        "one row": (regress(X[:1], Y[:1]), X[:1], Y[:1]),
    }
    for name, (result, features, y) in runs.items():
        A = np.c_[features, np.ones(len(y))]
        assert (result.status, result.epochs <= 20) == (Status.CONVERGED, True), name
        np.testing.assert_allclose(A @ result.params, A @ np.linalg.lstsq(A, y)[0], atol=1e-5)


@pytest.mark.parametrize("y", [Y, X @ TRUTH + 1, 1e9 * Y], ids=["noisy", "exact", "large"])
def test_a_warm_start_at_the_answer(y):
    result = regress(X, y, exact(X, y))
    assert (result.status, result.epochs) == (Status.CONVERGED, 0)


@pytest.mark.parametrize("name", ["lsos_bfgs", "mnj", "iqn"])
def test_other_solvers_do_not_stop_at_a_small_gradient(name):
    result = regress(X, 1e-9 * Y, solver=SOLVERS[name])
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(1e9 * result.params, exact(X, Y), rtol=1e-4)


def test_an_explicit_tol_is_a_gradient_norm():
    assert regress(X, 1e-9 * Y, tol=1e-7).epochs == 0
    data = lsos.dataset(X, np.median(Y) < Y)  # least squares would be solved in one epoch
    assert 1e-7 < fit(lsos.logistic(1e-3), data, np.zeros(4), tol=1e-1).grad_norm <= 1e-1
    assert regress(X, Y).grad_norm <= 1e-7


@pytest.mark.slow
def test_under_vmap_on_sharded_rows():
    def run(scale):
        return fit(
            lsos.least_squares(), lsos.shard_rows(lsos.dataset(ONES, scale * Y)), np.zeros(5)
        )

    scales = np.array([1e-9, 1, 1e9])
    results = jax.jit(jax.vmap(run))(scales)
    for lane, scale in enumerate(scales):
        assert entry(results, lane).status == Status.CONVERGED
        np.testing.assert_allclose(results.params[lane] / scale, exact(X, Y), rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_separable_classes_have_no_minimum(scale):
    labels = np.sign(X @ TRUTH)
    result = fit(lsos.logistic(), lsos.dataset(scale * X, labels), np.zeros(4))
    assert (result.status, result.epochs < 50) == (Status.NO_MINIMUM, True)
    np.testing.assert_array_equal(np.sign(X @ result.params), labels)
    assert "l2" in Status.NO_MINIMUM.message


def test_one_wrong_label_or_any_penalty_gives_a_minimum():
    labels = np.sign(X @ TRUTH)
    assert fit(lsos.logistic(1e-9), lsos.dataset(X, labels), np.zeros(4)).status == Status.CONVERGED
    labels[0] *= -1
    assert fit(lsos.logistic(), lsos.dataset(X, labels), np.zeros(4)).status == Status.CONVERGED


def test_an_objective_without_a_floor():
    objective = lsos.finite_sum(lambda w, y: (w[0] - y) ** 2 - jnp.log(w[1]))
    result = fit(objective, Y, np.ones(2))
    assert result.status == Status.NO_MINIMUM
    assert np.isfinite(result.params).all()


def test_tiny_rates():
    result = fit(lsos.poisson(), lsos.dataset(ONES, 1e-9 * np.exp(X @ TRUTH / 9)), np.zeros(5))
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.params, np.r_[TRUTH / 9, np.log(1e-9)], rtol=1e-6)


def test_the_best_iterate_is_not_lost_to_rounding():
    """Values cannot tell these iterates apart, since the minimum is far from zero."""
    result = regress(X, Y + 100 * NOISE, solver=SOLVERS["mnj"], tol=1e-30, max_epochs=1000)
    assert result.status == Status.STALLED
    np.testing.assert_allclose(result.params, exact(X, Y + 100 * NOISE), rtol=1e-11)


@pytest.mark.slow
def test_a_network_with_faded_weights_is_not_called_converged():
    """Their tiny gradients say nothing about the size of the Hessian's diagonal."""

    def loss(p, row):
        return (jnp.tanh(row[0] @ p[0]) @ p[1] - row[1]) ** 2

    fading = np.where(np.arange(60) < 5, 1, 1e-30)
    start = RNG.normal(size=(4, 60)) * fading, RNG.normal(size=60) * fading
    result = fit(lsos.finite_sum(loss, 1e-3), (X[:50], Y[:50]), start, max_epochs=1)
    assert result.status == Status.MAX_EPOCHS
