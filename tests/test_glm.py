"""Offsets, proportions and `tweedie`, against statsmodels and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
import scipy.special
import statsmodels.api as sm
from helpers import KEY, SOLVERS, take_steps
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance

import lsos_jax as lsos
from lsos_jax import Status

RNG = np.random.default_rng(11)
X = RNG.normal(size=(200, 4)) * (RNG.random((200, 4)) < 0.3)
ONES, SPARSE = sm.add_constant(X, prepend=False), scipy.sparse.csr_array(X)
OFFSETS, TRIALS = RNG.normal(size=200), RNG.integers(1, 20, 200).astype(float)
MARGINS = X @ [0.5, -0.5, 0, 1] + OFFSETS
COUNTS, SIZES = RNG.poisson(np.exp(MARGINS)).astype(float), RNG.gamma(2, np.exp(MARGINS) / 2)
SHARES = RNG.binomial(TRIALS.astype(int), scipy.special.expit(MARGINS)) / TRIALS
RATES = sm.GLM(COUNTS, ONES, sm.families.Poisson(), OFFSETS).fit(tol=1e-12)
FORMS = {
    "dense": lambda *rest, **offsets: lsos.dataset(X, *rest, **offsets),
    "sparse": lambda *rest, **offsets: lsos.dataset(SPARSE, *rest, **offsets),
    "lazy": lambda *rest, **offsets: lsos.dataset(lsos.lazy_rows(X), *rest, **offsets),
    "sharded": lambda *rest, **offsets: lsos.shard_rows(lsos.dataset(X, *rest, **offsets)),
    "sparse shards": lambda *rest, **o: lsos.shard_rows(lsos.dataset(SPARSE, *rest, **o)),
}


def fit(objective, data):
    result = lsos.solve(lsos.lsos_auto(objective), np.zeros(5), KEY, data)
    assert result.status == Status.CONVERGED
    return result.params


@pytest.mark.parametrize("form", FORMS)
def test_offsets_have_a_column_for_each_output(form):
    rng = np.random.default_rng(0)
    params, offsets = rng.normal(size=(4, 3)), rng.normal(size=(200, 3))
    labels, margins = np.arange(200) % 3, X @ params + offsets
    losses = scipy.special.logsumexp(margins, axis=1) - margins[np.arange(200), labels]
    value = lsos.softmax().value(params, FORMS[form](labels, TRIALS, offsets=offsets))
    assert value == pytest.approx(np.average(losses, weights=TRIALS), rel=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_rates_with_an_exposure(form):
    params = fit(lsos.poisson(intercept=True), FORMS[form](COUNTS, offsets=OFFSETS))
    np.testing.assert_allclose(params, RATES.params, atol=1e-5)


@pytest.mark.parametrize(
    "name", ["saga", *(pytest.param(n, marks=pytest.mark.slow) for n in SOLVERS if n != "saga")]
)
def test_every_solver_reads_offsets_as_a_shift_of_the_margins(name):
    solver = SOLVERS[name](lsos.least_squares(0.1))
    given, shifted = (
        take_steps(solver, np.zeros(4), lsos.dataset(SPARSE, targets, offsets=offsets), 20)[0]
        for targets, offsets in ((SIZES, OFFSETS), (SIZES - OFFSETS, None))
    )
    assert np.abs(given.params).max() > 0.01
    np.testing.assert_allclose(given.params, shifted.params, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("place", [lambda data: data, lsos.shard_rows])
def test_the_derivative_by_traced_offsets(place):
    def first_weight(offsets):
        data = place(lsos.dataset(X, COUNTS, offsets=offsets))
        solver = lsos.lsos_auto(lsos.poisson(intercept=True))
        return lsos.solve(solver, np.zeros(5), KEY, data).params[0]

    pulls = ONES.T * RATES.mu
    right = -np.linalg.solve(pulls @ ONES, pulls)[0]
    np.testing.assert_allclose(jax.jit(jax.grad(first_weight))(OFFSETS), right, atol=1e-6)


def test_offsets_in_lanes_and_in_float32():
    def value(offsets):
        data = lsos.dataset(X, SIZES[:, None], offsets=offsets)
        return lsos.least_squares().value(np.zeros((4, 1), "f4"), data)

    values = jax.vmap(value)(np.stack([OFFSETS, np.where(OFFSETS > 1, np.inf, 0)]))
    assert values.dtype == np.float32
    np.testing.assert_allclose(values, [np.mean((OFFSETS - SIZES) ** 2) / 2, np.nan], rtol=1e-5)


def test_bad_offsets():
    data = lsos.dataset(X, COUNTS, offsets=OFFSETS)
    with pytest.raises(ValueError, match=r"offsets have shape \(199,\)"):
        lsos.dataset(X, COUNTS, offsets=OFFSETS[1:])
    with pytest.raises(ValueError, match=r"offsets: NaN or infinity.*row 7"):
        lsos.dataset(X, COUNTS, offsets=np.where(np.arange(200) == 7, -np.inf, 0))
    with pytest.raises(ValueError, match=r"offsets must have shape \(N, 3\)"):
        lsos.softmax().value(np.zeros((4, 3)), data)
    for rows in data, lsos.shard_rows(data):
        with pytest.raises(ValueError, match=r"finite_sum takes no offsets.*margins"):
            lsos.finite_sum(lambda w, row: row[0] @ w).value(np.zeros(4), rows)
    with pytest.warns(UserWarning, match="offsets are left out"):
        lsos.dataset(data, COUNTS, TRIALS)


@pytest.mark.slow
def test_proportions_with_trials_as_weights():
    theirs = sm.GLM(SHARES, ONES, sm.families.Binomial(), OFFSETS, var_weights=TRIALS).fit()
    objective, data = lsos.logistic(intercept=True), FORMS["dense"](SHARES, TRIALS, offsets=OFFSETS)
    np.testing.assert_allclose(fit(objective, data), theirs.params, atol=1e-6)


@given(st.floats(0, 1), st.floats(-50, 50))
def test_a_proportion_is_a_mixture_of_labels(share, margin):
    def value(share):
        return lsos.logistic().value(np.array([margin]), lsos.dataset([[1.0]], share[None]))

    right = share * np.logaddexp(0, -margin) + (1 - share) * np.logaddexp(0, margin)
    found, slope = jax.value_and_grad(value)(jnp.asarray(share))
    assert (found, slope) == pytest.approx((right, -margin), rel=1e-12, abs=1e-300)


@pytest.mark.parametrize(
    ("objective", "others", "odd", "message"),
    [
        (lsos.logistic(), 1, 2, "labels 0/1 or -1/\\+1, but row 7"),
        (lsos.logistic(), 0.5, -0.1, "row 7.*Proportions"),
        (lsos.logistic(), -1, 0.5, "row 7.*not beside a -1"),
        (lsos.sigmoid_least_squares(), 1, 0.5, "row 7"),
        (lsos.tweedie(), 0, -1, "negative target, but row 7"),
        (lsos.tweedie(power=2), 1, 0, "above 0, but row 7"),
    ],
)
def test_a_target_outside_the_domain_is_named(objective, others, odd, message):
    data = lsos.dataset(X, np.where(np.arange(200) == 7, float(odd), others))
    with pytest.raises(ValueError, match=message):
        objective.value(np.zeros(4), data)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("power", [1, 1.2, 1.9, 2])
def test_tweedie_in_any_units(power, unit):
    targets = SIZES * ((COUNTS > 0) | (power == 2))
    theirs = TweedieRegressor(power=power, alpha=0, solver="newton-cholesky", tol=1e-12)
    theirs.fit(X, targets, TRIALS)
    objective = lsos.tweedie(power=power, intercept=True)
    params = fit(objective, data := lsos.dataset(X, unit * targets, TRIALS))
    np.testing.assert_allclose(params, [*theirs.coef_, theirs.intercept_ + np.log(unit)], atol=1e-5)
    deviance = mean_tweedie_deviance(targets, theirs.predict(X), sample_weight=TRIALS, power=power)
    assert objective.value(params, data) == pytest.approx(unit ** (2 - power) * deviance / 2, 1e-9)


@given(
    st.floats(1, 2) | st.sampled_from([1 + 1e-12, 2 - 1e-12]), st.floats(-9, 9), st.floats(-9, 9)
)
def test_the_tweedie_loss_is_its_integral(power, log_target, margin):
    def slope(m):
        return np.exp((2 - power) * m) - np.exp(log_target + (1 - power) * m)

    def value(params):
        return lsos.tweedie(power=power).value(params, lsos.dataset([[1.0]], [np.exp(log_target)]))

    right = scipy.integrate.fixed_quad(slope, log_target, margin, n=40)[0]
    found, grad = jax.value_and_grad(value)(np.array([margin]))
    assert (found, grad[0]) == pytest.approx((right, slope(margin)), rel=1e-10, abs=1e-10)


@pytest.mark.slow
def test_tweedie_with_l1_bounds_and_a_traced_power():
    def run(power):
        objective = lsos.tweedie(power=power, intercept=True, l1=0.02, bounds=(-0.1, None))
        data = lsos.dataset(X, SIZES, offsets=OFFSETS)
        return lsos.solve(lsos.lsos_auto(objective), np.zeros(5, "f4"), KEY, data)

    results = jax.jit(jax.vmap(run))(np.array([1.0, 2.0, 2.5]))
    assert list(results.status) == [Status.CONVERGED, Status.CONVERGED, Status.INVALID_INPUT]
    for power, params in zip((1, 2), np.array(results.params), strict=False):
        means = np.exp(ONES @ params + OFFSETS)
        grad = ONES.T @ ((means - SIZES) * means ** (1 - power)) / 200
        # A minimum is a fixed point of the proximal gradient step.
        moved = params - grad
        moved[:4] = np.maximum(moved[:4] - np.clip(moved[:4], -0.02, 0.02), -0.1)
        assert params[1] == np.float32(-0.1)
        np.testing.assert_allclose(params, moved, atol=2e-4)


@pytest.mark.parametrize("power", [0, 0.99, 2.01, np.nan])
def test_a_power_out_of_range(power):
    with pytest.raises(ValueError, match=r"power must be.*at least 1 and at most 2"):
        lsos.tweedie(power=power)
