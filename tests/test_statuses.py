"""Problems on which a run could claim a minimum falsely, or take far too long to find one."""

import jax
import jax.numpy as jnp
import nist
import numpy as np
import pytest
import scipy.stats
from helpers import KEY
from scipy.interpolate import BSpline

import lsos_jax as lsos
from lsos_jax import Status


def fit(objective, start, data, **options):
    return lsos.solve(lsos.lsos_auto(objective), start, KEY, data, **options)


def test_a_large_output_does_not_hide_the_error_of_a_small_one():
    objective = lsos.finite_sum(lambda w, row: jnp.sum((row[0] @ w - row[1]) ** 2))
    for rng in map(np.random.default_rng, range(10)):
        X = rng.normal(size=(1500, 30)).astype("f4")
        Y = ((X @ rng.normal(size=(30, 2)) + rng.normal(size=(1500, 2))) * [1, 1e4]).astype("f4")
        result = fit(objective, np.zeros((30, 2), "f4"), (X, Y))
        right = np.linalg.lstsq(X.astype(float), Y[:, 0])[0]
        assert result.status == Status.CONVERGED
        assert np.abs(result.params[:, 0] - right).max() < 0.1 / 1500**0.5


@pytest.mark.parametrize("unit", [1e-9, 1e-10, 1e-12])
def test_a_tiny_term_that_needs_several_newton_steps_gets_them(unit):
    """The line search cannot see it, so the first steps may overshoot far up its exponential."""

    def loss(margins, y):
        return (margins[0] - y[0]) ** 2 + unit * (jnp.exp(margins[1]) - y[1] * margins[1])

    objective = lsos.linear_model(loss, convex=True)
    for rng in map(np.random.default_rng, range(30)):
        X = rng.normal(size=(500, 10))
        Y = np.c_[rng.normal(0, 0.01, 500), rng.poisson(np.exp(X @ rng.normal(0, 0.4, 10)))]
        result = fit(objective, np.zeros((10, 2), "f4"), lsos.dataset(X, Y))
        scores = (np.exp(X @ result.params[:, 1]) - Y[:, 1]) @ X
        assert result.status == Status.CONVERGED and np.abs(scores).max() < 0.3 * 500**0.5


def test_a_likelihood_that_is_all_cancellation_is_not_converged():
    def loss(p, row):
        return -jax.scipy.stats.t.logpdf(row[1], jnp.exp(p[0]), row[0] @ p[2:], jnp.exp(p[1]))

    converged = 0
    for rng in map(np.random.default_rng, range(10)):
        X, noise = rng.normal(size=(800, 40)), 200 * rng.standard_t(3, 800)
        data = X.astype("f4"), (X @ rng.normal(0, 200, 40) + noise).astype("f4")
        result = fit(lsos.finite_sum(loss), np.eye(42, dtype="f4")[0], data)
        at_truth = -scipy.stats.t.logpdf(noise, 3, scale=200).mean()
        converged += result.status == Status.CONVERGED
        assert result.status != Status.CONVERGED or at_truth - 0.1 < result.value < at_truth
    assert converged >= 8


def test_a_constant_in_the_loss_changes_neither_status_nor_answer():
    rng = np.random.default_rng(0)
    levels = np.minimum(rng.zipf(1.3, 1200) - 1, 299)
    counts = 1.0 * rng.poisson(np.exp(rng.normal(0, 0.5, 300)[levels]))

    def loss(w, row):
        return jnp.exp(w[row[0]]) - row[1] * w[row[0]] + row[2]

    totals, rows = np.bincount(levels, counts, 300), np.bincount(levels, minlength=300)
    for constant in 0.0, 1e3, 1e6:
        data = levels, counts, np.full(1200, constant)
        result = fit(lsos.finite_sum(loss, 1 / 1200), np.zeros(300), data)
        curvatures = rows * np.exp(result.params)
        errors = (curvatures - totals + result.params) / np.sqrt(curvatures + 1)
        assert result.status == Status.CONVERGED and np.abs(errors).max() < 1e-3


def test_the_hessian_is_bought_where_sketches_miss_a_penalty_inside_the_loss():
    rng, knots = np.random.default_rng(0), np.arange(-3, 81) / 77
    z = rng.beta(2, 9, 3000)
    X, y = BSpline.design_matrix(z / z.max() * 0.999, knots, 3).toarray(), np.sin(20 * z)
    y += rng.normal(size=3000)

    def loss(w, row):
        return ((row[0] @ w - row[1]) ** 2 + 0.1 * jnp.sum(jnp.diff(w, 2) ** 2)) / 2

    differences = np.diff(np.eye(80), 2, axis=0)
    right = np.linalg.solve(X.T @ X + 300 * differences.T @ differences, X.T @ y)
    result = fit(lsos.finite_sum(loss), np.zeros(80), (X, y))
    assert result.status == Status.CONVERGED and result.history.data_passes[-1] < 4 * 80
    np.testing.assert_allclose(result.params, right, atol=1e-4)


@pytest.mark.parametrize(
    "rows, rank, size, unit, seeds",
    [(250, 3, 100, 200, 6), pytest.param(500, 2, 150, 500, 40, marks=pytest.mark.slow)],
)
def test_a_quadratic_of_low_rank_ends_soon_and_does_not_follow_rounding(
    rows, rank, size, unit, seeds
):
    objective = lsos.finite_sum(lambda x, A: jnp.sum((A @ x - 1) ** 2))
    for rng in map(np.random.default_rng, range(seeds)):
        left = rng.uniform(0, unit, (rows, rank))
        result = fit(objective, np.ones(size), (left @ rng.uniform(0, unit, (rank, size)))[None])
        assert result.status == Status.CONVERGED and result.history.data_passes[-1] < 7 * size
        assert result.value == pytest.approx(np.linalg.lstsq(left, np.ones(rows))[1][0], rel=1e-7)


def test_a_narrow_maximum_under_a_large_constant_is_left():
    objective = lsos.finite_sum(lambda x, c: c - x**2 * jnp.exp(-(x**2)))
    for constant in 1.0, 1e5, 1e9:
        result = fit(objective, 0.0, np.array([constant]))
        assert result.status == Status.CONVERGED
        assert abs(result.params) == pytest.approx(1, abs=1e-3)


QUICK = "BoxBOD", "MGH09", "MGH17"


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in nist.MODELS]
)
def test_nists_regressions_from_both_starts(name):
    residual, data, record = nist.regression(name)
    objective = lsos.finite_sum(lambda b, row: residual(b, row) ** 2)
    for start in record["starts"]:
        result = fit(objective, 1.0 * start, data)
        assert result.status == Status.CONVERGED
        assert result.value * len(data[0]) == pytest.approx(record["squares"], rel=1e-6, abs=1e-20)


@pytest.mark.parametrize("shape", [(500, 40), (500, 100), (30, 2000)])
def test_on_a_gpu_a_batch_of_fits_is_factorised_at_once(shape):
    X = np.random.default_rng(0).normal(size=shape)
    data = lsos.dataset(X, X[:, 0] > 0)
    runs = jax.jit(jax.vmap(lambda l2: fit(lsos.logistic(l2), np.zeros(shape[1]), data).params))
    lines = runs.trace(np.ones(77)).lower(lowering_platforms=("cuda",)).as_text().splitlines()
    calls = [line for line in lines if "potrf" in line or "stablehlo.cholesky" in line]
    assert calls and all("tensor<77x" in line for line in calls)
