"""An error that is known to be too small is right or NaN, inside `jit` and `vmap` as outside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import KEY

import lsos_jax as lsos

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
slow = pytest.mark.slow
SQUARES = lsos.least_squares()
GROUPS = np.arange(240) // 10
EFFECTS, ONES = np.eye(24)[GROUPS], np.ones(240)
SLOPES, NOISE = np.random.default_rng(0).normal(size=(2, 240))


def ridge(X, y, penalties):
    """The fit, for each row of y, and its sandwich errors by the dense formula."""
    inverse = np.linalg.inv(X.T @ X + np.diag(penalties * np.ones(X.shape[1])))
    params = y @ X @ inverse
    grads = (params @ X.T - y)[..., None] * X
    return params, np.linalg.norm((grads - grads.mean(-2, keepdims=True)) @ inverse, axis=-2)


def rows_of(*rows):
    return np.isin(np.arange(240), rows)


TREATED, MANY = GROUPS % 2, np.random.default_rng(3).normal(size=(240, 170))
DESIGNS = {
    # The columns after a slope, their l2 times N, whether rows are clustered, and the spread of
    # effects that each sample draws anew for the groups.
    "a dummy beside an intercept": ([ONES, rows_of(7)], 0, False, 0),
    "a dummy with a slight penalty": ([ONES, rows_of(7)], [0, 0, 0.2], False, 0),
    "one row far out": ([ONES, NOISE + 100 * rows_of(7)], 0, False, 0),
    "few rows for each column": ([MANY], 0, False, 0),
    "a dummy for each cluster": ([EFFECTS], 0, True, 0),
    "one treated cluster": ([ONES, GROUPS == 3], 0, True, 1),
    "random effects": ([ONES, TREATED, EFFECTS], [0, 0, 0, *[1] * 24], False, 1),
    "one l2 for all": ([ONES, TREATED - 0.5, EFFECTS], 1, False, 1),
    "clustered random effects": ([ONES, TREATED, EFFECTS], [0, 0, 0, *[1] * 24], True, 1),
}


@pytest.mark.parametrize(
    ("design", "dtype"),
    [
        pytest.param(name, dtype, marks=() if index in (1, 4, 6) and dtype == "f4" else slow)
        for index, name in enumerate(DESIGNS)
        for dtype in ("f4", "f8")
    ],
)
def test_no_finite_error_is_far_below_the_spread_of_simulated_fits(design, dtype):
    columns, penalties, clustered, spread = DESIGNS[design]
    X, rng = np.column_stack([SLOPES, *columns]), np.random.default_rng(1)
    samples = rng.normal(size=(400, 240)) + spread * rng.normal(size=(400, 24))[:, GROUPS]
    fits = samples @ X @ np.linalg.inv(X.T @ X + np.diag(penalties * np.ones(X.shape[1])))
    objective = lsos.least_squares(np.array(penalties) / 240)

    def errors(params, y):
        data = lsos.dataset(X.astype(dtype), y)
        return lsos.standard_errors(objective, params, data, clusters=GROUPS if clustered else None)

    found = np.array(jax.jit(jax.vmap(errors))(fits[:40].astype(dtype), samples[:40].astype(dtype)))
    # The effects that are drawn anew are no fixed parameters, so only the first three count.
    ratios = (found / fits.std(0))[:, : 3 if spread else None]
    finite = np.isfinite(ratios)
    assert np.all((np.where(finite, ratios, 0) ** 2).sum(0) >= 0.65**2 * finite.sum(0))
    assert not finite.all() and (finite[:, 0].all() or "few rows" in design)
    if not clustered and "few rows" not in design:
        np.testing.assert_allclose(found[:, 0], ridge(X, samples[:40], penalties)[1][:, 0], 1e-3)


@slow
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_the_mean_of_random_effects_under_a_prior(dtype):
    fit = lsos.finite_sum(lambda p, row: (p[2:][row[0]] + p[1] * row[1] - row[2]) ** 2 / 2)
    prior = lsos.function(lambda p: jnp.sum((p[2:] - p[0]) ** 2) / 2)
    objective = lsos.sum_of({"fit": fit, "prior": prior}, weights={"prior": 1 / 240})
    y = NOISE + np.linspace(-2, 2, 24)[GROUPS]
    params, right = ridge(np.c_[ONES, SLOPES, EFFECTS], y, [0, 0, *[1] * 24])
    params[2:] += params[0]
    with pytest.warns(UserWarning, match=r"Only a prior or a penalty identifies params\[0\]\. "):
        errors = lsos.standard_errors(objective, params.astype(dtype), {"fit": (GROUPS, SLOPES, y)})
    assert np.isnan(errors[0]) and np.isfinite(errors[1:]).all()
    assert errors[1] == pytest.approx(right[1], rel=1e-4)


@slow
def test_a_ridge_path_on_collinear_columns_keeps_its_errors():
    X = np.c_[SLOPES + 3, SLOPES + 3 + NOISE[::-1] / 10, TREATED, TREATED, ONES]
    path = 10.0 ** np.arange(-6, 5)
    fits = [ridge(X, NOISE, [*[240 * l2] * 4, 0]) for l2 in path]
    params, right = map(np.array, zip(*fits, strict=True))
    data = lsos.dataset(X[:, :4], NOISE)

    def errors(l2, params):
        return lsos.standard_errors(lsos.least_squares(l2, intercept=True), params, data)

    np.testing.assert_allclose(jax.vmap(errors)(path, params), right, rtol=1e-6)


@slow
def test_a_cluster_with_most_of_the_rows():
    with pytest.warns(UserWarning, match="One cluster alone"):
        data, ids = lsos.dataset(ONES[:, None], NOISE), np.maximum(GROUPS, 16)
        assert np.isnan(lsos.standard_errors(SQUARES, NOISE.mean()[None], data, clusters=ids))


@slow
def test_a_curved_parametrisation_is_no_leverage():
    """Half of the rows have a Hessian far from half of the whole."""
    years = 2000 + GROUPS
    y = np.exp((years - 2000) / 20) + NOISE / 3
    theirs = sm.GLM(y, np.c_[ONES, years], sm.families.Gaussian(sm.families.links.Log()))
    theirs = theirs.fit(method="newton", start_params=[-100, 0.05], cov_type="HC0", tol=1e-12)
    objective = lsos.finite_sum(
        lambda p, row: (p[0] * jnp.exp(p[1] * (row[0] - 1900)) - row[1]) ** 2
    )
    params = np.array([np.exp(theirs.params @ [1, 1900]), theirs.params[1]])
    errors = lsos.standard_errors(objective, params, (years, y))
    assert errors[1] == pytest.approx(theirs.bse[1], rel=1e-5)


@pytest.mark.parametrize("robust", [True, pytest.param(False, marks=slow)])
def test_a_column_that_drifts_with_a_timestamp_in_float32(robust):
    objective, times = lsos.least_squares(intercept=True), np.linspace(0, 1, 240)
    spans = np.geomspace(600, 1e8, 12)
    X = np.stack([np.c_[1.7e9 + s * times, times + NOISE[::-1] / 10, SLOPES] for s in spans])
    X, params, right = X.astype("f4"), [], []
    for own in X.astype(float):
        theirs = sm.OLS(NOISE, np.c_[own - own.mean(0), ONES]).fit()
        params.append(theirs.params - [0, 0, 0, own.mean(0) @ theirs.params[:3]])
        right.append(theirs.HC0_se if robust else theirs.bse)

    def errors(params, X):
        return lsos.standard_errors(objective, params, lsos.dataset(X, NOISE), robust)

    ratios = (jax.jit(jax.vmap(errors))(np.array(params, "f4"), X) / np.array(right))[:, :3]
    np.testing.assert_allclose(ratios[np.isfinite(ratios)], 1, atol=0.02)
    assert np.isfinite(ratios[:, 2]).all() and np.isfinite(ratios[-1]).all()
    if not robust:
        with pytest.warns(UserWarning, match=r"precision of float32 .* params\[1\],"):
            errors(params[1].astype("f4"), X[1])


@slow
@pytest.mark.parametrize(
    ("objective", "noise", "dtype"),
    [
        (lsos.huber(), 300, "f8"),
        (lsos.huber(), 100, "f4"),
        (lsos.finite_sum(lambda p, row: jnp.hypot(1, row[0] @ p - row[1])), 1000, "f8"),
    ],
)
def test_a_loss_that_is_nearly_an_absolute_value(objective, noise, dtype):
    """It is median regression, whose errors on normal noise are sqrt(pi / 2) times the mean's."""
    rng = np.random.default_rng(2)
    X = np.c_[np.ones(2000), rng.normal(size=(2000, 2))]

    def errors(y):
        data = lsos.dataset(X.astype(dtype), y)
        fit = lsos.solve(lsos.lsos_auto(objective), jnp.zeros(3, dtype), KEY, data)
        return lsos.standard_errors(objective, fit.params, data)

    samples = noise * rng.normal(size=(30, 2000)).astype(dtype)
    ratios = np.array(jax.jit(jax.vmap(errors))(samples)) / (noise * np.sqrt(np.pi / 4000))
    assert np.isfinite(ratios).mean() > 0.6 and np.nanmin(ratios) > 0.5
    assert np.nanmedian(ratios) == pytest.approx(1, abs=0.15)


@slow
def test_huber_with_ordinary_noise_keeps_its_hessian():
    X, y = np.c_[ONES, SLOPES], 3 * NOISE
    data = lsos.dataset(X, y)
    params = lsos.solve(lsos.lsos_auto(lsos.huber()), np.zeros(2), KEY, data).params
    residuals = X @ np.array(params) - y
    inside = X[np.abs(residuals) <= 1]
    scores = (np.clip(residuals, -1, 1)[:, None] * X) @ np.linalg.inv(inside.T @ inside)
    found = lsos.standard_errors(lsos.huber(), params, data)
    np.testing.assert_allclose(found, np.linalg.norm(scores, axis=0), rtol=1e-6)


def test_far_from_the_minimum_there_are_no_errors_inside_jit():
    theirs = sm.OLS(NOISE, X := np.c_[ONES, SLOPES]).fit()
    points = theirs.params + np.array([[0], [2], [100]]) * theirs.bse
    found = jax.vmap(lambda x: lsos.standard_errors(SQUARES, x, lsos.dataset(X, NOISE)))(points)
    np.testing.assert_allclose(found, np.outer([1, 1, np.nan], theirs.HC0_se), rtol=0.05)


@pytest.mark.parametrize("robust", [True, False])
@pytest.mark.parametrize("residuals", [False, pytest.param(True, marks=slow)])
def test_float32_errors_whose_squares_are_out_of_range(robust, residuals):
    own = lsos.nonlinear_least_squares(lambda p, row: row[0] @ p - row[1])
    theirs = sm.OLS(3 + NOISE, X := np.c_[ONES, SLOPES]).fit()
    for unit in 1e-30, 1e-20, 1e25:
        data = lsos.dataset(X.astype("f4"), (unit * (3 + NOISE)).astype("f4"))
        fit = own if residuals else SQUARES, (unit * theirs.params).astype("f4"), data, robust
        errors = np.array(lsos.standard_errors(*fit), float)
        np.testing.assert_allclose(errors / unit, theirs.HC0_se if robust else theirs.bse, 1e-4)
        with pytest.warns(UserWarning, match="underflow or overflow float32"):
            assert np.isnan(lsos.covariance(*fit)).all()


@slow
def test_a_curvature_that_underflows_withholds_the_errors_that_depend_on_it():
    objective = lsos.nonlinear_least_squares(lambda p, row: p[0] * jnp.exp(-p[1] * row[0]) - row[1])
    t = np.repeat(np.linspace(0, 3, 20), 2)
    y = 1e-21 * (np.exp(-t) + np.tile([0.1, -0.1], 20))
    with pytest.warns(UserWarning, match="underflow"):
        errors = lsos.standard_errors(objective, np.array([1e-21, 1], "f4"), (t, y), robust=False)
    assert not np.isfinite(errors).any()
