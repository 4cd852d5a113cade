"""Points with next to no slope that are no minimum: tails, valleys, and saddles on a bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import KEY

import lsos_jax as lsos
from lsos_jax import Status

DTYPES = ["f4", pytest.param("f8", marks=pytest.mark.slow)]
TIMES = np.linspace(0.1, 6, 50)


def fit(objective, start, data, dtype):
    if isinstance(data, tuple | np.ndarray):
        data = jax.tree.map(lambda a: a.astype(dtype), data)
    return lsos.solve(lsos.lsos_auto(objective), np.array(start, dtype), KEY, data)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("members", [2, 40])
def test_a_group_without_counts_has_no_minimum_until_it_has_one_count(members, dtype):
    rng = np.random.default_rng(members)
    X = np.c_[rng.normal(size=300), np.arange(300) < members]
    counts = rng.poisson(np.exp(1 + X[:, 0] / 2)) * (1 - X[:, 1])
    objective = lsos.poisson(intercept=True)
    result = fit(objective, np.zeros(3), lsos.dataset(X, counts), dtype)
    assert result.status == Status.NO_MINIMUM
    counts[0] = 1
    result = fit(objective, np.zeros(3), lsos.dataset(X, counts), dtype)
    assert result.status == Status.CONVERGED
    fitted = np.exp(X @ result.params[:2] + result.params[2])
    assert np.isclose(fitted[:members].sum(), 1, rtol=0.01)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_tail_is_seen_from_any_distance(dtype):
    X = np.c_[np.arange(300) < 4, np.ones(300)]
    data = lsos.dataset(X, np.random.default_rng(0).poisson(3, 300) * (1 - X[:, 0]))
    for distance in 1e2, 1e10, 1e25:
        assert fit(lsos.poisson(), [-distance, 0], data, dtype).status == Status.NO_MINIMUM


@pytest.mark.slow
def test_a_group_whose_labels_agree_has_no_minimum():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=300), np.arange(300) < 5]
    labels = (X[:, 0] + rng.logistic(size=300) > 0) | (X[:, 1] > 0)
    for dtype in "f4", "f8":
        result = fit(lsos.logistic(intercept=True), np.zeros(3), lsos.dataset(X, labels), dtype)
        assert result.status == Status.NO_MINIMUM


@pytest.mark.slow
def test_a_loss_that_is_zero_beyond_a_margin_has_a_minimum():
    """Its slope ends abruptly, which a tail's does not."""
    X = np.c_[np.arange(100) < 5, np.arange(100) >= 5]
    labels = np.where(np.arange(100) < 70, 1.0, -1.0)
    hinge = lsos.finite_sum(lambda w, r: jnp.maximum(1 - r[1] * (r[0] @ w), 0) ** 2, convex=True)
    result = fit(hinge, [3, 0], (X, labels), "f8")
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.params[1], labels[5:].mean(), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_tails_that_are_lighter_than_students(dtype):
    """The likelihood rises for ever with the degrees of freedom."""
    objective = lsos.finite_sum(
        lambda p, y: -jax.scipy.stats.t.logpdf(y, jnp.exp(p[0]), p[1], jnp.exp(p[2]))
    )
    for seed in range({"f4": 5, "f8": 30}[dtype]):
        result = fit(objective, [1, 0, 0], np.random.default_rng(seed).uniform(size=200), dtype)
        assert result.status != Status.CONVERGED


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_decay_that_tends_to_a_line(dtype):
    """The curve is convex, and the data are concave. So its size runs off as its rate vanishes."""
    objective = lsos.nonlinear_least_squares(
        lambda p, row: jnp.exp(p[0] - p[1] * row[0]) + p[2] - row[1]
    )
    for seed in range(4):
        y = 9 - TIMES - 0.03 * TIMES**2 + np.random.default_rng(seed).normal(0, 0.02, 50)
        assert fit(objective, [2, 0.2, 0], (TIMES, y), dtype).status != Status.CONVERGED


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_start_in_a_corner_where_a_product_has_no_slope(dtype):
    def curve(t, top, rate, exp=np.exp):
        return top * (1 - exp(-rate * t))

    objective = lsos.nonlinear_least_squares(
        lambda p, row: curve(row[0], *p, jnp.exp) - row[1], bounds=(0, None)
    )
    y = curve(TIMES, 40, 0.8) + np.random.default_rng(0).normal(size=50)
    result = fit(objective, [0, 0], (TIMES, y), dtype)
    assert result.status == Status.CONVERGED
    right = scipy.optimize.curve_fit(curve, TIMES, y, [40, 1])[0]
    np.testing.assert_allclose(result.params, right, rtol=1e-3)

    result = fit(objective, [0, 0], (TIMES, -y), dtype)  # now the corner is a minimum
    assert result.status == Status.CONVERGED
    assert np.prod(result.params) == 0


def test_a_derivative_that_is_nan_on_the_way_down_is_named():
    @jax.custom_jvp
    def identity(x):
        return x

    identity.defjvp(lambda x, dx: (x[0], jnp.where(x[0] > 1, jnp.nan, 1) * dx[0]))
    objective = lsos.finite_sum(lambda p, y: (identity(p[0]) - y) ** 2)
    result = fit(objective, [0], TIMES, "f8")
    assert result.status == Status.DIVERGED
    assert "derivative that is NaN where the loss is finite" in Status.DIVERGED.message
    assert 0.9 < result.params[0] <= 1


@pytest.mark.slow
def test_huber_with_errors_of_a_million_times_delta():
    rng = np.random.default_rng(7)
    X = rng.normal(size=(1500, 140))
    y = 1e6 * (X @ rng.normal(size=140) + rng.normal(size=1500))
    result = fit(lsos.huber(), np.zeros(140), lsos.dataset(X, y), "f8")
    assert result.status == Status.CONVERGED
    assert np.abs(np.clip(X @ result.params - y, -1, 1) @ X).max() < 1e-5 * len(y)
