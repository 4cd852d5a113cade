"""Fits in float32 against those in float64: rounding excuses no error that the data can see."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from helpers import KEY
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import poisson

import lsos_jax as lsos
from lsos_jax import Status

ROWS = 400
SEEDS, UNITS = st.integers(0, 10**6), st.integers(-6, 6).map(lambda n: 10.0**n)
SHIFTS = st.sampled_from([0, 30, -1e3, 1e5])
REGRESSIONS = {
    "linear": lsos.least_squares(intercept=True),
    "loss": lsos.finite_sum(lambda p, row: (row[0] @ p[:-1] + p[-1] - row[1]) ** 2),
    "residual": lsos.nonlinear_least_squares(lambda p, row: row[0] @ p[:-1] + p[-1] - row[1]),
}
KINDS = ["linear", "loss", pytest.param("residual", marks=pytest.mark.slow)]


def fit32(objective, start, data):
    result = lsos.solve(lsos.lsos_auto(objective), np.float32(start), KEY, data)
    assert result.params.dtype == np.float32
    return Status(int(result.status)), np.float64(result.params)


def regress(kind, X, y):
    """The status, and the largest error of a slope in its standard errors."""
    X, y = np.float32(X), np.float32(y)
    data = lsos.dataset(X, y) if kind == "linear" else (X, y)
    status, params = fit32(REGRESSIONS[kind], np.zeros(X.shape[1] + 1), data)
    X, y = (a - a.mean(0) for a in (np.float64(X), np.float64(y)))
    solve = np.linalg.pinv(X / X.std(0)) / X.std(0)[:, None]
    errors = np.linalg.norm(solve, axis=1) * np.std(y - X @ solve @ y)
    return status, np.max(np.abs(params[:-1] - solve @ y) / errors)


@pytest.mark.parametrize("kind", KINDS)
@given(SEEDS, st.tuples(SHIFTS, SHIFTS, SHIFTS), st.tuples(UNITS, UNITS, UNITS))
def test_shifted_and_rescaled_columns_and_targets(kind, seed, shifts, units):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(ROWS, 2)) @ [[1, 0.6], [0, 0.8]]
    table = (np.c_[X, X @ rng.normal(size=2) + rng.normal(size=ROWS)] + shifts) * units
    status, error = regress(kind, table[:, :2], table[:, 2])
    if max(map(abs, shifts)) > 1e3 and status == Status.STALLED:
        return
    assert status == Status.CONVERGED
    assert error < 1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("first", [1960, 1995])
def test_years_and_their_squares(kind, first):
    rng = np.random.default_rng(first)
    years = rng.integers(first, 2024, ROWS)
    y = ((years - years.mean()) / years.std()) ** 2 + rng.normal(size=ROWS)
    status, error = regress(kind, np.c_[years, years**2], y)
    assert status == Status.CONVERGED
    assert error < 1


GROUPS = np.r_[np.arange(ROWS - 12) % 4, np.repeat(np.arange(4, 8), 3)]
MEANS = lsos.finite_sum(lambda p, row: (p[row[0]] - row[1]) ** 2)
RATES = lsos.finite_sum(lambda p, row: jnp.exp(p[row[0]]) - row[1] * p[row[0]], convex=True)


def group_means(y):
    return np.bincount(GROUPS, y) / np.bincount(GROUPS)


@given(SEEDS, st.tuples(*[UNITS] * 8), st.tuples(*[SHIFTS] * 8))
def test_shifted_and_rescaled_groups(seed, units, shifts):
    noise = np.random.default_rng(seed).normal(size=ROWS)
    y = np.float32((noise + np.array(shifts)[GROUPS]) * np.array(units)[GROUPS])
    status, params = fit32(MEANS, np.zeros(8), (GROUPS, y))
    assert status == Status.CONVERGED
    errors = np.array(units) / np.bincount(GROUPS) ** 0.5
    assert np.all(np.abs(params - group_means(y)) < errors)


@pytest.mark.parametrize("code", [1e7, 1e9, 1e12])
def test_a_code_for_missing_spoils_only_its_own_group(code):
    y = np.float32(np.r_[code, np.random.default_rng(0).normal(3, 1, ROWS - 1)])
    status, params = fit32(MEANS, np.zeros(8), (GROUPS, y))
    assert status == Status.CONVERGED
    np.testing.assert_allclose(params, group_means(y), rtol=3e-3)


@pytest.mark.parametrize("large", [1e2, 1e4, 1e6])
def test_rare_counts_beside_large_ones(large):
    y = np.float32(1 + np.random.default_rng(0).poisson(np.where(GROUPS < 4, large, 2)))
    status, params = fit32(RATES, np.zeros(8), (GROUPS, y))
    assert status == Status.CONVERGED
    np.testing.assert_allclose(params, np.log(group_means(y)), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(1e6, 1e-2), (1, 1e-7)])
def test_two_curves_in_different_units(sizes):
    def curve(t, size, rate, exp=np.exp):
        return size * exp(-rate * t)

    def term(at):
        return lsos.nonlinear_least_squares(lambda p, r: curve(r[0], *p[at], jnp.exp) - r[1])

    t = np.linspace(0, 4, 50)
    y = curve(t, 2, 0.7) + np.random.default_rng(0).normal(0, 0.03, 50)
    right, covariance = scipy.optimize.curve_fit(curve, t, y, [2, 1])
    objective = lsos.sum_of({"a": term(0), "b": term(1)})
    data = {k: (np.float32(t), np.float32(size * y)) for k, size in zip("ab", sizes, strict=True)}
    status, params = fit32(objective, np.ones((2, 2)), data)
    assert status == Status.CONVERGED
    assert np.all(np.abs(params / np.c_[sizes, [1, 1]] - right) < np.diag(covariance) ** 0.5 / 2)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, 1000])
def test_a_smoother_far_from_zero(level):
    size, strength = 300, 2000.0
    noise = np.random.default_rng(0).normal(0, 0.2, size)
    y = np.float32(level + np.cos(np.arange(size) / 40) + noise)
    second = scipy.sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (size - 2, size))
    system = scipy.sparse.identity(size) + strength * second.T @ second
    right = scipy.sparse.linalg.spsolve(system.tocsc(), np.float64(y))
    rough = lsos.function(lambda p: strength / size * jnp.sum(jnp.diff(p, 2) ** 2))
    objective = lsos.sum_of({"fit": MEANS, "rough": rough})
    status, params = fit32(objective, np.zeros(size), {"fit": (np.arange(size), y)})
    assert status == Status.CONVERGED
    np.testing.assert_allclose(params, right, atol=0.02)


def test_the_advice_on_a_stalled_run_names_precision():
    assert "precision" in Status.STALLED.message and "float64" in Status.STALLED.message


@pytest.mark.parametrize("large", [1e3, 1e5])
def test_rare_counts_beside_large_ones_by_dummies_and_the_whole_likelihood(large):
    rng, groups = np.random.default_rng(0), np.r_[np.arange(2000) % 8, np.arange(48) // 3 + 8]
    y = np.float32(1 + rng.poisson(np.where(groups < 8, large, 1) * rng.gamma(4, 0.25, 2048)))
    objective = lsos.finite_sum(lambda p, row: -poisson.logpmf(row[1], jnp.exp(row[0] @ p)))
    status, params = fit32(objective, np.zeros(24), (np.eye(24, dtype="f4")[groups], y))
    assert status == Status.CONVERGED
    right = np.log(np.bincount(groups, y) / np.bincount(groups))
    np.testing.assert_allclose(params, right, atol=0.01)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("noise", [3e-7, 1e-6, 2e-6])
def test_zero_coefficients_in_a_nearly_exact_fit(kind, noise):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(ROWS, 2))
        status, error = regress(kind, X, 1.3 * X[:, 0] + rng.normal(0, noise, ROWS))
        assert status == Status.CONVERGED
        assert error < 1 + 2e-7 * ROWS**0.5 / noise  # the last digit of 1.3


@pytest.mark.slow
def test_a_trend_over_a_millisecond_of_unix_time_in_float64():
    """The column varies in its last four digits, and its slope hides in the rounding of others."""
    for seed in range(6):
        rng = np.random.default_rng(seed)
        part = rng.random(ROWS)
        X, y = np.c_[1.7e9 + part / 1000, rng.normal(part, 0.3)], rng.normal(2 * part, 0.5)
        solver = lsos.lsos_auto(REGRESSIONS["linear"])
        result = lsos.solve(solver, np.zeros(3), KEY, lsos.dataset(X, y))
        solve = np.linalg.pinv(X - X.mean(0))[0]
        assert result.status == Status.CONVERGED
        assert abs(result.params[0] - solve @ (y - y.mean())) < 0.5 * np.linalg.norm(solve)
