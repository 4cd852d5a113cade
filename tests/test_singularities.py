"""Models whose derivatives JAX computes as NaN at some rows, against stable forms and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from helpers import KEY, problem_of
from jax import lax

import lsos_jax as lsos

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
DOSES = np.array([0, 0.5, 2, 9])
P = np.array([3.0, 2.0, 0.7])


def hill(p, x):
    return p[0] / (1 + (x / p[1]) ** p[2])


def logistic(p, x, library=jnp):
    return p[0] / (1 + library.exp(-p[1] * (x - p[2])))


def derivatives(model, p, x):
    """The gradient and Hessian of each row's squared model, in every combination of modes."""
    closed = problem_of(lsos.finite_sum(lambda *args: (model(*args) + 1) ** 2), p, x).loss
    first = jax.jacfwd(closed), jax.jacrev(closed)
    every = *first, jax.jacfwd(first[0]), jax.jacfwd(first[1]), jax.jacrev(first[1])
    return jax.jit(jax.vmap(lambda x: [each(p, x) for each in every]))(x)


def assert_derivatives(found, stable, p, x, **tolerances):
    def loss(p, x):
        return (stable(p, x) + 1) ** 2

    both = jax.jit(jax.vmap(lambda x: (jax.grad(loss)(p, x), jax.hessian(loss)(p, x))))(x)
    for own, order in zip(found, [0, 0, 1, 1, 1], strict=True):
        np.testing.assert_allclose(own, both[order], equal_nan=False, **tolerances)


def in_a_scan(model):
    return lambda p, x: lax.scan(lambda s, x: (s + model(p, x), None), 0.0, x[None])[0]


AT_ZERO = {
    "hill": (hill, lambda p: p[0]),
    "inverse": (lambda p, x: p[0] / (1 + (p[1] / x) ** p[2]), lambda p: 0.0),
    "logarithm": (lambda p, x: p[0] * jax.nn.sigmoid(p[2] * jnp.log(p[1] * x)), lambda p: 0.0),
    "probit": (lambda p, x: p[0] * lax.erf(p[1] + p[2] * jnp.log(x)), lambda p: -p[0]),
    "weibull": (lambda p, x: p[0] * jnp.exp(-((x / p[1]) ** p[2])), lambda p: p[0]),
    "arrhenius": (lambda p, x: p[0] * jnp.exp(-p[1] / (p[2] * x)), lambda p: 0.0),
    "norm": (lambda p, x: jnp.linalg.norm(jnp.outer(x, p) @ p), lambda p: 0.0),
    "threshold": (lambda p, x: p[0] * jnp.maximum(x - p[2] / 2, 0) ** p[2], lambda p: 0.0),
    "where": (lambda p, x: jnp.where(x > 0.4, p[0] * (x - p[2] / 2) ** p[2], p[1]), lambda p: p[1]),
    "scan": (in_a_scan(hill), lambda p: p[0]),
    "cond": (lambda p, x: lax.cond(x < 5, jax.checkpoint(hill), hill, p, x), lambda p: p[0]),
}


@pytest.mark.parametrize(
    "name", ["hill", "inverse", "scan", *map(slow, list(AT_ZERO)[2:-2]), slow("cond")]
)
def test_a_dose_of_zero_contributes_its_limit(name):
    model, limit = AT_ZERO[name]

    def stable(p, x):
        return jnp.where(x > 0, model(p, jnp.where(x > 0, x, 1)), limit(p))

    assert_derivatives(derivatives(model, P, DOSES), stable, P, DOSES, rtol=1e-10, atol=1e-12)


def sigmoid(p, x):
    return p[0] * jax.nn.sigmoid(p[1] * (x - p[2]))


def growth(p, x):
    return jnp.exp(p[1] * (p[2] - x))


def capped(model):
    return lambda p, x: model(p, jnp.maximum(x, -15))


OVERFLOWING = {
    "logistic": (logistic, sigmoid),
    "power": (lambda p, x: p[0] * (1 + growth(p, x)) ** -1, sigmoid),
    "base ten": (lambda p, x: p[0] / (1 + 10 ** (p[1] * (p[2] - x) / np.log(10).item())), sigmoid),
    "scan": (in_a_scan(logistic), sigmoid),
    "gompertz": (lambda p, x: p[0] * jnp.exp(-p[1] * growth(p, x)), None),
    "sech": (lambda p, x: p[0] / jnp.cosh(p[1] * (x - p[2])) ** 2, None),
    "planck": (lambda p, x: p[0] / jnp.expm1(p[1] * (p[2] + 4 - x)), None),
}


@pytest.mark.parametrize("name", ["logistic", *map(slow, list(OVERFLOWING)[1:])])
@pytest.mark.parametrize("dtype", ["f4", slow("f8")])
def test_before_at_and_beyond_an_overflow(name, dtype):
    (model, stable), x = OVERFLOWING[name], np.arange(-400, 3, 0.25)
    found = derivatives(model, P.astype(dtype), x.astype(dtype))
    assert_derivatives(found, stable or capped(model), P, x, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        lambda p, x: jnp.sqrt(x * p[0]) * jnp.sqrt(x * p[0]),
        lambda p, x: jnp.exp(-jnp.linalg.norm(x * p)),
        lambda p, x: 1 / (1 / (x * p[0]) + 1),
        lambda p, x: (x * p[0] ** 3) ** (1 / 3),
        lambda p, x: 1 / (1 + jnp.exp(x - jnp.log(p[0]))),
        lambda p, x: jnp.sqrt(jnp.sort(jnp.stack([x * p[0], 0 * x - 1]))[1]),
    ],
)
def test_a_slope_at_a_pole_that_the_parameters_leave_is_not_made_zero(model):
    closed = problem_of(lsos.finite_sum(model), np.zeros(1), DOSES).loss
    slopes = jax.jit(lambda p: [mode(closed)(p, 2.0) for mode in (jax.jacfwd, jax.jacrev)])
    assert not np.isfinite(slopes(np.zeros(1))).any()


def test_a_dose_that_is_differentiated_is_no_constant():
    objective = lsos.finite_sum(lambda p, x: (x / p[0]) ** p[1])
    np.testing.assert_allclose(jax.grad(objective.value, 1)(np.array([2.0, 1]), DOSES), 1 / 8)


def test_ordinary_losses_are_left_as_they_are():
    def network(p, x):
        hidden = jax.nn.standardize(jax.nn.gelu(x * p + p))
        return jax.nn.logsumexp(jax.nn.softmax(hidden) * jnp.tanh(hidden))

    for loss in (
        network,
        lambda p, x: p[0] * jnp.exp(-p[1] * x) - x * jnp.log(p[2]),
        lambda p, x: ((x - p[0]) / jnp.exp(p[1])) ** 2 + jnp.sqrt(1 + (x * p[2]) ** 2),
    ):
        closed = problem_of(lsos.finite_sum(loss), P, DOSES).loss
        text = str(jax.make_jaxpr(closed)(P, 1.0))
        assert "with_limits" not in text and "frozen" not in text


STEEP = np.r_[np.linspace(0, 900, 150), np.linspace(990, 1010, 40)]
CURVES = {
    "hill": (hill, np.r_[0, np.geomspace(0.1, 100, 9)].repeat(4), [9, 4, 0.6], [8, 2, 0.5]),
    "logistic": (logistic, STEEP, [5, 0.9, 1000], [4, 0.8, 997]),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("kind", ["residual", "loss", "function"])
@pytest.mark.parametrize(("name", "dtype"), [("hill", "f8"), ("logistic", "f4")])
def test_fits_and_their_errors(name, dtype, kind):
    curve, x, true, start = CURVES[name]
    plain = functools.partial(curve, library=np) if name == "logistic" else curve
    y = plain(true, x) + np.random.default_rng(0).normal(0, 0.1, len(x))
    best, covariance = scipy.optimize.curve_fit(lambda x, *p: plain(p, x), x, y, start, xtol=1e-13)
    errors, data = np.diag(covariance) ** 0.5, (x.astype(dtype), y.astype(dtype))

    noise = float(np.sum((plain(best, x) - y) ** 2)) / (len(x) - 3)

    def loss(p, row):
        return jnp.sum((curve(p, row[0]) - row[1]) ** 2) / (2 * noise)

    objective, rows = {
        "residual": (lsos.nonlinear_least_squares(lambda p, row: curve(p, row[0]) - row[1]), data),
        "loss": (lsos.finite_sum(loss), data),
        "function": (lsos.function(lambda p: loss(p, data)), None),
    }[kind]
    result = lsos.solve(lsos.lsos_auto(objective), np.array(start, dtype), KEY, rows)
    assert result.status == lsos.Status.CONVERGED
    np.testing.assert_allclose((result.params - best) / errors, 0, atol=0.02)
    found = lsos.standard_errors(objective, result.params, rows, robust=False)
    np.testing.assert_allclose(found, errors, rtol=1e-3 if kind == "residual" else 0.05)


@pytest.mark.slow
def test_a_linear_model_with_a_sigmoid_written_out():
    rng = np.random.default_rng(0)
    X = np.r_[rng.normal(size=(200, 2)), [[-100, 0], [-1000, 0]]].astype("f4")
    y = scipy.special.expit(X @ [1, 2]) + rng.normal(0, 0.1, 202)
    best, _ = scipy.optimize.curve_fit(lambda X, *w: scipy.special.expit(X @ w), X, y, [1, 1])
    objective = lsos.linear_model(lambda m, y: (1 / (1 + jnp.exp(-m)) - y) ** 2)
    result = lsos.solve(lsos.lsos_auto(objective), np.ones(2, "f4"), KEY, lsos.dataset(X, y))
    assert result.status == lsos.Status.CONVERGED
    np.testing.assert_allclose(result.params, best, rtol=1e-3)


CUSPS = {
    "in row 2": (lsos.finite_sum(lambda p, x: jnp.sqrt((p - x) ** 2)), DOSES),
    "": (lsos.linear_model(lambda m, y: jnp.sqrt((m - y) ** 2)), lsos.dataset([[1]], [2])),
    "term": (lsos.sum_of({"a": lsos.function(lambda p: jnp.linalg.norm(p - 2))}), None),
}


@pytest.mark.parametrize("words", CUSPS)
def test_a_start_without_a_derivative_is_named(words):
    objective, data = CUSPS[words]
    with pytest.raises(ValueError, match=r"is finite .* derivative is NaN.* mend") as error:
        lsos.saga(objective).init(2.0, data)
    assert words in str(error.value)
