"""`covariance` and `standard_errors`, against statsmodels and the dense formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
import scipy.special
import statsmodels.api as sm
from helpers import KEY, compilations
from hypothesis import given
from hypothesis import strategies as st

import lsos_jax as lsos

pytestmark = pytest.mark.filterwarnings("error:The params are far")
slow = pytest.mark.slow
RNG = np.random.default_rng(3)
X = RNG.normal(size=(200, 4)) * (RNG.random((200, 4)) < 0.3)
ONES, WEIGHTS = sm.add_constant(X, prepend=False), RNG.integers(0, 4, 200).astype(float)
SIGNAL, OFFSETS = X @ [1, -1, 0, 0.5], RNG.normal(size=200) / 2
Y, LABELS = SIGNAL + RNG.normal(size=200), 1.0 * (RNG.logistic(size=200) < SIGNAL)
SIZES, CLASSES = (
    RNG.gamma(2, np.exp(SIGNAL / 2)),
    np.argmax(X[:, :3] + RNG.gumbel(size=(200, 3)), 1),
)
SQUARES, LOGISTIC = lsos.least_squares(intercept=True), lsos.logistic(intercept=True)


def sandwich(hessian, grads, weights):
    shares = weights[:, None] / weights.sum()
    pulls = np.linalg.solve(hessian, (shares * (grads - (shares * grads).sum(0))).T)
    return pulls @ pulls.T


def least_squares(features, targets):
    return sm.OLS(targets, sm.add_constant(features, prepend=False)).fit()


def minimum(objective, start, data):
    return lsos.solve(lsos.lsos_auto(objective), start, KEY, data).params


def assert_close(found, right, tolerance=1e-7):
    """Entries of a covariance matrix, each in the units of its two standard errors."""
    units = np.sqrt(np.outer(np.diag(right), np.diag(right)))
    np.testing.assert_allclose(found / units, right / units, atol=tolerance, rtol=0)


@given(st.lists(st.integers(-30, 30), min_size=5, max_size=5))
def test_least_squares_in_any_units(exponents):
    units, theirs = 10.0 ** np.array(exponents), least_squares(X, Y)
    data, factors = lsos.dataset(X * units[:4], Y * units[4]), units[4] / np.r_[units[:4], 1]
    for robust, right in (True, theirs.cov_HC0), (False, theirs.cov_params()):
        found = lsos.covariance(SQUARES, theirs.params * factors, data, robust=robust)
        assert_close(found, right * np.outer(factors, factors))


@slow
@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-6), ("f4", 2e-3)])
def test_longley(dtype, tolerance):
    longley = sm.datasets.longley.load()
    theirs, data = (
        least_squares(longley.exog, longley.endog),
        lsos.dataset(longley.exog, longley.endog),
    )
    params = minimum(SQUARES, np.zeros(7, dtype), data)
    for robust, right in (True, theirs.HC0_se), (False, theirs.bse):
        errors = lsos.standard_errors(SQUARES, params, data, robust=robust)
        assert errors.dtype == dtype
        np.testing.assert_allclose(errors, right, rtol=tolerance)


@slow
def test_longley_with_a_loss_of_ones_own():
    longley = sm.datasets.longley.load()
    theirs = least_squares(longley.exog, longley.endog)
    objective = lsos.finite_sum(lambda p, row: 1e-9 * (row[0] @ p["w"] + p["b"] - row[1]) ** 2)
    params = {"w": theirs.params.to_numpy()[:6], "b": theirs.params.iloc[6]}
    errors = lsos.standard_errors(objective, params, (longley.exog, longley.endog))
    np.testing.assert_allclose([*errors["w"], errors["b"]], theirs.HC0_se, rtol=1e-6)


@pytest.mark.parametrize(
    ("objective", "targets", "family"),
    [
        (lsos.tweedie(power=1.4, intercept=True), SIZES, sm.families.Tweedie(var_power=1.4)),
        pytest.param(LOGISTIC, SIZES / (1 + SIZES), sm.families.Binomial(), marks=slow),
        pytest.param(lsos.poisson(intercept=True), SIZES // 1, sm.families.Poisson(), marks=slow),
        pytest.param(SQUARES, Y, sm.families.Gaussian(), marks=slow),
    ],
)
def test_weights_that_count_rows(objective, targets, family):
    rows = np.repeat(np.arange(200), WEIGHTS.astype(int))
    model = sm.GLM(targets[rows], ONES[rows], family, OFFSETS[rows])
    theirs = model.fit(tol=1e-13, tol_criterion="params")
    right = np.linalg.inv(-model.hessian(theirs.params, theirs.scale, observed=True))
    data = lsos.dataset(X, targets, WEIGHTS, offsets=OFFSETS)
    assert_close(lsos.covariance(objective, theirs.params, data, robust=False), right)


@slow
@pytest.mark.parametrize("form", ["sparse", "lazy", "sharded", "traced shards"])
def test_every_form_of_rows(form, monkeypatch):
    monkeypatch.setattr("lsos_jax.data.lazy._USUAL_BYTES", 2**12)
    features = {"sparse": scipy.sparse.csr_array(X), "lazy": lsos.lazy_rows(X)}.get(form, X)
    data = lsos.dataset(features, Y, WEIGHTS, offsets=OFFSETS)
    theirs = sm.GLM(Y, ONES, offset=OFFSETS, freq_weights=WEIGHTS).fit()

    def both(data):
        data = lsos.shard_rows(data) if "shard" in form else data
        return [lsos.covariance(SQUARES, theirs.params, data, robust) for robust in (True, False)]

    robust, plain = (jax.jit(both) if "traced" in form else both)(data)
    hessian = ONES.T * WEIGHTS @ ONES / WEIGHTS.sum()
    assert_close(robust, sandwich(hessian, ONES * theirs.resid_response[:, None], WEIGHTS))
    assert_close(plain, theirs.cov_params())


@slow
def test_any_pytree_with_a_penalty_under_jit_and_vmap():
    def loss(params, row):
        return (row[0] @ params["w"] + params["b"] - row[1]) ** 2 / 2

    def covariance(weights, x):
        objective = lsos.finite_sum(loss, {"w": 0.3, "b": 0.0})
        return lsos.covariance(objective, {"w": x[1:], "b": x[0]}, lsos.dataset(X, Y, weights))

    A, lanes = sm.add_constant(X), np.stack([WEIGHTS, WEIGHTS[::-1] * 1e-6])
    hessians = [A.T * w @ A / w.sum() + np.diag([0, 0.3, 0.3, 0.3, 0.3]) for w in lanes]
    xs = [np.linalg.solve(H, A.T * w @ Y / w.sum()) for H, w in zip(hessians, lanes, strict=True)]
    found = jax.jit(jax.vmap(covariance))(lanes, np.stack(xs))
    for matrix, hessian, x, weights in zip(found, hessians, xs, lanes, strict=True):
        assert_close(matrix, sandwich(hessian, A * (A @ x - Y)[:, None], weights))


@slow
def test_a_stream_counts_as_its_fixed_sample():
    objective = lsos.streaming(
        lambda mean, row: (mean - row) ** 2, jax.random.normal, epoch_size=99
    )
    rows = jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(jax.random.key(0), i)))(
        jnp.arange(99)
    )
    assert lsos.standard_errors(objective, rows.mean()) == pytest.approx(rows.std() / 99**0.5)


@slow
def test_each_output_has_its_own_dispersion():
    fits = [least_squares(X, targets) for targets in (Y, 1e9 * SIZES)]
    params, data = np.stack([f.params for f in fits], 1), lsos.dataset(X, np.c_[Y, 1e9 * SIZES])
    errors = lsos.standard_errors(SQUARES, params, data, robust=False)
    np.testing.assert_allclose(errors.T, [fit.bse for fit in fits], rtol=1e-8)


@pytest.mark.parametrize("dtype", ["f8", pytest.param("f4", marks=slow)])
@pytest.mark.parametrize("robust", [True, False])
@pytest.mark.parametrize(
    ("mixture", "lost"),
    [([0, 0, 0, 0], [3]), ([1, 0, 0, 0], [0, 3]), ([0.1, 0.3, 0, 7], [0, 1, 3, 4])],
)
def test_a_column_that_others_make_up(mixture, lost, robust, dtype):
    theirs = least_squares(X[:, :3], Y)
    data = lsos.dataset(np.c_[X[:, :3], theirs.model.exog @ mixture], Y)
    params = np.insert(theirs.params, 3, 0).astype(dtype)
    right = np.insert(theirs.HC0_se if robust else theirs.bse, 3, 0)
    right[lost] = np.inf
    np.testing.assert_allclose(lsos.standard_errors(SQUARES, params, data, robust), right, 1e-4)
    matrix = lsos.covariance(SQUARES, params, data, robust)
    np.testing.assert_array_equal(np.isfinite(matrix), np.isfinite(np.outer(right, right)))


@slow
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("own_loss", [False, True])
def test_the_intercept_of_softmax(own_loss, dtype):
    def loss(params, row):
        logits = row[0] @ params[:-1] + params[-1]
        return optax.softmax_cross_entropy_with_integer_labels(logits, row[1])

    l2 = np.r_[np.full(4, 0.01), 0][:, None]
    objective = lsos.finite_sum(loss, l2) if own_loss else lsos.softmax(0.01, intercept=True)
    params = minimum(objective, np.zeros((5, 3), dtype), data := lsos.dataset(X, CLASSES))
    errors = lsos.standard_errors(objective, params, data)

    # Fixing one intercept changes nothing for the weights.
    shares = scipy.special.softmax(ONES @ np.array(params, float), axis=1)
    bends = shares[:, :, None] * (np.eye(3) - shares[:, None])
    hessian = np.einsum("ni,nab,nj->iajb", ONES, bends, ONES).reshape(15, 15) / 200
    grads = np.einsum("ni,na->nia", ONES, shares - np.eye(3)[CLASSES]).reshape(200, 15)
    right = sandwich((hessian + np.diag(l2.repeat(3)))[:14, :14], grads[:, :14], np.ones(200))
    np.testing.assert_allclose(errors[:4].ravel(), np.sqrt(np.diag(right))[:12], rtol=1e-4)
    assert np.isposinf(errors[4]).all()


@slow
@pytest.mark.parametrize("miss", [0, 1e-15, 1e-12, 1e-9, 1e-6, 1e-3, -1e-3, -1e-9])
def test_a_product_of_parameters_however_well_it_was_fitted(miss):
    def loss(p, row):
        return (p[0] * p[1] * row[0][0] + row[0][1:] @ p[2:] - row[1]) ** 2

    theirs = least_squares(X, Y)
    params = np.r_[theirs.params[0] / 3 + miss, 3, theirs.params[1:]]
    errors = lsos.standard_errors(lsos.finite_sum(loss), params, (ONES, Y))
    np.testing.assert_allclose(errors, [np.inf, np.inf, *theirs.HC0_se[1:]], rtol=1e-3)


@slow
def test_parameters_that_run_off():
    rare = (LABELS == 1) & (np.arange(200) < 12)
    theirs = sm.Logit(LABELS[~rare], ONES[~rare][:, [0, 1, 2, 4]]).fit(cov_type="HC0", disp=False)
    data = lsos.dataset(np.c_[X[:, :3], rare], LABELS)
    errors = lsos.standard_errors(LOGISTIC, minimum(LOGISTIC, np.zeros(5), data), data)
    np.testing.assert_allclose(errors, np.insert(theirs.bse, 3, np.inf), rtol=1e-4)

    separable = lsos.dataset(X, 1.0 * (SIGNAL > 0.1))
    with pytest.warns(UserWarning, match="far from a minimum"):
        params = minimum(LOGISTIC, np.zeros(5), separable)
        assert np.isposinf(lsos.standard_errors(LOGISTIC, params, separable)).all()


@slow
def test_held_parameters_get_nan_and_the_others_are_those_of_the_rest():
    objective, data = lsos.least_squares(l1=0.03, bounds=(-0.5, None)), lsos.dataset(X, Y)
    params = np.array(minimum(objective, np.zeros(4), data))
    assert list(params[1:3]) == [-0.5, 0]
    free, errors = X[:, [0, 3]], X @ params - Y
    matrix = np.array(lsos.covariance(objective, params, data))
    assert np.isnan(matrix[1:3]).all() and np.isnan(matrix[:, 1:3]).all()
    right = sandwich(free.T @ free / 200, free * errors[:, None], np.ones(200))
    assert_close(matrix[np.ix_([0, 3], [0, 3])], right)
    for wrong in np.zeros(4), params - [0, 1, 0, 0]:
        with pytest.warns(UserWarning, match="far from a minimum"):
            lsos.covariance(objective, wrong, data)


def test_params_far_from_the_minimum_get_a_warning():
    theirs, data = least_squares(X, Y), lsos.dataset(X, Y)
    lsos.standard_errors(SQUARES, theirs.params + theirs.bse / 10, data)
    with pytest.warns(UserWarning, match="far from a minimum") as caught:
        lsos.standard_errors(SQUARES, theirs.params + 2 * theirs.bse, data)
    assert caught[0].filename == __file__


@slow
@pytest.mark.parametrize(
    "loss", [lambda p, row: (p[0] - row) ** 2 - p[1] ** 2, lambda p, row: (p[0] - row) ** 2 + p[1]]
)
def test_a_saddle_or_a_slope_is_no_minimum(loss):
    with pytest.warns(UserWarning, match="far from a minimum"):
        errors = lsos.standard_errors(lsos.finite_sum(loss), np.zeros(2), np.array([-1.0, 1.0]))
    np.testing.assert_allclose(errors, [0.5**0.5, np.inf])


def test_too_many_parameters_are_refused_at_once():
    objective, params = lsos.finite_sum(lambda p, row: jnp.sum(p) * row), jnp.zeros(10**6)
    objective.check_params(params)
    with compilations() as events, pytest.raises(ValueError, match="the limit is 5000"):
        lsos.standard_errors(objective, params, np.ones(3))
    assert not events


@slow
def test_bad_input():
    def errors(labels):
        return lsos.standard_errors(LOGISTIC, np.zeros(5), lsos.dataset(X, labels))

    with pytest.raises(ValueError, match="labels 0/1"):
        errors(LABELS + 1)
    assert np.isnan(jax.jit(errors)(LABELS + 1)).all()
    with pytest.raises(ValueError, match="no derivative"):
        jax.jacfwd(errors)(LABELS)
    with pytest.raises(TypeError, match="robust must be True or False"):
        lsos.covariance(LOGISTIC, np.zeros(5), lsos.dataset(X, LABELS), robust="HC1")


def test_a_hessian_that_is_not_finite_gives_nan_and_not_that_of_the_penalty():
    objective = lsos.finite_sum(lambda p, row: jnp.abs(row[0] @ p - row[1]) ** 1.5, 0.01)
    exact_on_empty_rows = np.where(X.any(1), Y, 0)
    with pytest.warns(UserWarning, match="Hessian is not finite"):
        matrix = lsos.covariance(objective, np.ones(4), (X, exact_on_empty_rows))
    assert np.isnan(matrix).all()
