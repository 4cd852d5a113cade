"""Infinities that mean something, and arrays in the other byte order."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
from helpers import KEY, classification

import lsos_jax as lsos

RNG = np.random.default_rng(0)
TIMES = RNG.exponential(3, 301)
LOWER, UPPER = np.minimum(np.floor(TIMES), 4), np.where(TIMES < 4, np.floor(TIMES) + 1, np.inf)
STORES = {
    "in memory": lambda *arrays: arrays,
    "lazy": lambda *arrays: tuple(map(lsos.lazy_rows, arrays)),
    "sharded": lambda *arrays: lsos.shard_rows(arrays),
}


def censored(rate, row):
    """An exponential time that is known to lie in an interval."""
    lower, upper = row
    ends = jnp.isfinite(upper)
    beyond = jnp.where(ends, jnp.exp(-rate * jnp.where(ends, upper, 0)), 0)
    return -jnp.log(jnp.exp(-rate * lower) - beyond)


def unguarded(rate, row):
    """The same values, but a gradient of zero times infinity."""
    return -jnp.log(jnp.exp(-rate * row[0]) - jnp.exp(-rate * row[1]))


def fit(loss, start, data):
    return lsos.solve(lsos.lsos_auto(lsos.finite_sum(loss)), start, KEY, data)


@pytest.mark.parametrize(
    "store", [s if s == "in memory" else pytest.param(s, marks=pytest.mark.slow) for s in STORES]
)
def test_open_intervals(store):
    data, ended = STORES[store](LOWER, UPPER), np.isfinite(UPPER).sum()
    best, result = np.log1p(ended / LOWER.sum()), fit(censored, 1.0, data)
    assert result.status == lsos.Status.CONVERGED
    assert result.params == pytest.approx(best, rel=1e-6)
    error = lsos.standard_errors(lsos.finite_sum(censored), best, data, robust=False)
    assert error == pytest.approx(2 * np.sinh(best / 2) / ended**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("make", [lsos.lsos_auto, lsos.lsos_newton])
def test_masks_of_minus_infinity_under_vmap_in_float32(make):
    rng = np.random.default_rng(1)
    features = rng.normal(size=(600, 4, 20))
    masks = np.where(rng.random((2, 600, 4)) < [0, 0.5, 0.5, 0.5], -np.inf, 0)

    def loss(w, row):  # the first alternative was chosen
        return -jax.nn.log_softmax(row[0] @ w + row[1])[0]

    def run(mask):
        solver = make(lsos.finite_sum(loss, 0.1, convex=True))
        return lsos.solve(solver, np.zeros(20, "f4"), KEY, (features, mask))

    def value(w, mask):
        return 0.05 * w @ w - scipy.special.log_softmax(features @ w + mask, 1)[:, 0].mean()

    results = jax.jit(jax.vmap(run))(masks)
    assert (results.status == lsos.Status.CONVERGED).all()
    for found, mask in zip(results.params, masks, strict=True):
        best = scipy.optimize.minimize(value, np.zeros(20), (mask,))
        np.testing.assert_allclose(found, best.x, atol=2e-3)


@pytest.mark.parametrize("store", STORES)
def test_the_row_at_fault_is_named_among_harmless_infinities(store):
    def init(loss, start, lower=LOWER, upper=UPPER):
        lsos.saga(lsos.finite_sum(loss)).init(start, STORES[store](lower, upper))

    spoilt = np.arange(301) == 299
    with pytest.raises(ValueError, match=r"data\[0\]: NaN or infinity in row 299, where the loss"):
        init(censored, 1.0, lower=np.where(spoilt, np.inf, LOWER))
    with pytest.raises(ValueError, match=r"data\[1\]: NaN or infinity.* in row 299"):
        init(censored, 1.0, upper=np.where(spoilt, np.nan, UPPER))
    with pytest.raises(ValueError, match="Start inside the loss's domain"):
        init(censored, -1.0)
    with pytest.raises(ValueError, match=r"data\[1\]: .* in row 299, .*jnp.where"):
        init(unguarded, 1.0, upper=np.where(spoilt, np.inf, LOWER + 1))


@pytest.mark.slow
def test_under_jit_a_nan_and_a_harmful_infinity_get_a_status():
    def status(upper):
        solver = lsos.saga(lsos.finite_sum(censored), initial_step=0.01)
        return lsos.solve(solver, 1.0, KEY, (LOWER, upper), max_epochs=1).status

    uppers = [np.where(np.arange(301) == 5, value, UPPER) for value in (np.inf, np.nan)]
    assert jax.vmap(status)(np.stack(uppers)).tolist() == [
        lsos.Status.MAX_EPOCHS,
        lsos.Status.INVALID_INPUT,
    ]
    solver = lsos.saga(lsos.finite_sum(unguarded))
    assert np.isnan(jax.jit(solver.init)(1.0, (LOWER, UPPER)).initial_value)


def test_a_value_outside_the_domain_is_no_fault_of_the_data():
    assert np.isnan(lsos.finite_sum(censored).value(-1.0, (LOWER, UPPER)))
    assert lsos.finite_sum(unguarded, bounds=(1, 2)).value(3.0, (LOWER, UPPER)) == np.inf


@pytest.mark.parametrize("dtype", ["f8", "f4", "i2", "i8"])
@pytest.mark.parametrize("wrap", [np.asarray, np.ma.masked_array, pd.DataFrame])
def test_arrays_in_the_other_byte_order(dtype, wrap):
    def swapped(array):
        return array.astype(np.dtype(dtype).newbyteorder())

    X, y = (np.round(9 * array) for array in classification())
    w, weights = np.arange(5.0), 1.0 + np.arange(60) % 3
    features, expected = wrap(swapped(X)), (X @ w + weights - y) ** 2 / 2
    data = lsos.dataset(features, swapped(y), swapped(weights), offsets=swapped(weights))
    linear = lsos.least_squares(swapped(w), bounds=(swapped(-w), None))
    assert linear.value(swapped(w), data) == pytest.approx(
        np.average(expected, weights=weights) + np.sum(w**3) / 2
    )
    general = lsos.finite_sum(lambda w, row: (row[0] @ w - row[1]) ** 2 / 2)
    rows = features, swapped(y - weights)
    for data in rows, lsos.shard_rows(rows):
        assert general.value(swapped(w), data) == pytest.approx(expected.mean())
