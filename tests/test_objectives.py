import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from helpers import KEY, classification, logistic_loss
from sklearn.linear_model import Ridge

import lsos_jax as lsos

X, Y = classification()
W = np.linspace(-1, 1, 5)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("convex", [True, False])
def test_value_gradient_and_hessian_are_the_papers(convex, sparse):
    features, y = classification(60, 30, sparse=sparse)
    model, w = reference.Model(features, y, 0.3, convex), np.linspace(-1, 1, 30)
    objective = (lsos.logistic if convex else lsos.sigmoid_least_squares)(0.3)
    data = lsos.dataset(features, y > 0)
    np.testing.assert_allclose(objective.value(w, data), model.value(w, model.all), rtol=1e-14)
    for ours, theirs in (jax.grad, model.grad), (jax.hessian, model.hessian):
        np.testing.assert_allclose(ours(objective.value)(w, data), theirs(w, model.all), atol=1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_logistic_loss_is_exact_to_rounding_at_any_margin(dtype):
    margins = np.concatenate([np.linspace(-80, 80, 1001), [-1e4, 1e4]]).astype(dtype)
    data = lsos.dataset([[1.0]], [1])
    values = jax.vmap(lsos.logistic().value, (0, None))(margins, data)
    exact = np.logaddexp(0, -margins.astype(float))
    np.testing.assert_allclose(values, exact, rtol=4 * np.finfo(dtype).eps)
    for objective in lsos.logistic(), lsos.sigmoid_least_squares():
        for derivative in jax.grad, jax.hessian:
            assert np.isfinite(
                jax.vmap(derivative(objective.value), (0, None))(margins, data)
            ).all()


def test_the_intercept_is_not_penalised():
    targets, weights = X @ W + 100 + Y, np.arange(60.0)
    solver = lsos.lsos_auto(lsos.least_squares(0.5, intercept=True))
    result = lsos.solve(solver, np.zeros(6), KEY, lsos.dataset(X, targets, weights))
    ridge = Ridge(alpha=0.5 * weights.sum()).fit(X, targets, weights)
    np.testing.assert_allclose(result.params, [*ridge.coef_, ridge.intercept_], atol=1e-6)


def test_a_general_loss_over_several_blocks_of_weighted_rows():
    features, y = classification(9001)
    weights = np.arange(9001) % 3
    value = lsos.finite_sum(logistic_loss).value(W, lsos.dataset(features, y, weights))
    np.testing.assert_allclose(
        value, np.average(np.logaddexp(0, -y * (features @ W)), weights=weights)
    )


def test_a_row_without_weight_may_lie_outside_the_domain():
    objective = lsos.finite_sum(lambda w, example: jnp.sqrt(w * example[1]))
    data = lsos.dataset(np.ones((2, 1)), [-1.0, 4.0], [0, 1])
    assert jax.value_and_grad(objective.value)(1.0, data) == (2, 1)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((X, Y[:-1]), "Mismatched lengths"),
        ((X[:0], Y[:0]), "no rows"),
        ((X, np.where(np.arange(60) == 17, np.nan, Y)), r"data\[1\]: NaN or infinity in row 17"),
        ((X, np.where(np.arange(60) == 17, -np.inf, Y)), r"data\[1\]: NaN or infinity in row 17"),
        (None, "no arrays"),
    ],
)
def test_faults_in_general_data_are_named(data, message):
    with pytest.raises(ValueError, match=message):
        lsos.finite_sum(logistic_loss).value(W, data)


def test_faults_that_only_show_under_jit_give_a_status():
    @jax.jit
    def status(y, weights):
        return lsos.solve(lsos.saga(lsos.logistic(0.1)), W, KEY, lsos.dataset(X, y, weights)).status

    ones = np.ones(60)
    assert status(Y, ones) == lsos.Status.CONVERGED
    for y, weights in (Y + 1, ones), (Y * np.nan, ones), (Y, Y), (Y, 0 * ones), (Y, np.inf * ones):
        assert status(y, weights) == lsos.Status.INVALID_INPUT
