"""Losses whose gradient has no derivative, against SciPy and against their twins that have one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from helpers import KEY, SOLVERS, take_steps

import lsos_jax as lsos
from lsos_jax._core.calculus import Modes
from lsos_jax._core.differences import hessian_by_differences

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
RNG = np.random.default_rng(0)
TIMES = RNG.gamma(2.5, 1.5, 200)
TIMES, CENSORED = np.minimum(TIMES, 5), TIMES > 5
X = np.c_[np.ones(200), RNG.normal(size=200)]
Y = 1.0 * (RNG.logistic(size=200) < X @ [0.5, 1])


def fit(objective, start, data):
    result = lsos.solve(lsos.lsos_auto(objective), start, KEY, data)
    assert result.status == lsos.Status.CONVERGED
    return result.params


def minimum_and_errors(total, start):
    best = scipy.optimize.minimize(total, start, method="Nelder-Mead", tol=1e-11).x
    steps = 1e-4 * np.eye(len(best))
    slopes = [lambda p, a=a: total(p + a) - total(p - a) for a in steps]
    hessian = np.array([[slope(best + b) - slope(best - b) for b in steps] for slope in slopes])
    return best, np.diag(np.linalg.inv(hessian / 4e-8)) ** 0.5


def gamma_loss(shape, scale, time, censored):
    survival = jax.scipy.special.gammaincc(shape, time / scale)
    density = jax.scipy.stats.gamma.logpdf(time, shape, scale=scale)
    return -jnp.where(censored, jnp.log(survival), density)


def gamma_total(shape, scale):
    law = scipy.stats.gamma(shape, scale=scale)
    return -np.where(CENSORED, law.logsf(TIMES), law.logpdf(TIMES)).sum()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_censored_gamma_likelihood_in_any_units(dtype):
    best, errors = minimum_and_errors(lambda p: gamma_total(*p), [2, 1])
    objective = lsos.finite_sum(lambda p, row: gamma_loss(*p, *row), bounds=(0, None))
    for unit in 1, 1e-7, 1e7:
        data, units = ((unit * TIMES).astype(dtype), CENSORED), np.array([1, unit])
        params = fit(objective, units.astype(dtype), data)
        np.testing.assert_allclose(params / units, best, rtol=3e-3 if dtype == "f4" else 1e-5)
        found = lsos.standard_errors(objective, params, data, robust=False)
        np.testing.assert_allclose(found / units, errors, rtol=1e-2 if dtype == "f4" else 1e-4)


@pytest.mark.slow
def test_a_gamma_regression_with_a_shape_beside_its_coefficients():
    def loss(margin, target, params):
        return gamma_loss(params["shape"], jnp.exp(margin), target[0], target[1] > 0)

    best, errors = minimum_and_errors(lambda p: gamma_total(p[0], np.exp(X @ p[1:])), [2, 0.1, 0.1])
    objective = lsos.linear_model(loss, coefficients="w", bounds=({"shape": 0.1, "w": None}, None))
    data = lsos.dataset(X, np.c_[TIMES, CENSORED])
    params = fit(objective, {"shape": 1.0, "w": np.zeros(2)}, data)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(params)), best, atol=1e-5)
    found = lsos.standard_errors(objective, params, data, robust=False)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(found)), errors, rtol=1e-4)


def on_host(function, x):
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(lambda x: function(np.asarray(x)), like, x, vmap_method="expand_dims")


@jax.custom_jvp
def softplus(m):
    return jnp.logaddexp(0, m)


softplus.defjvps(lambda tangent, _, m: tangent * on_host(scipy.special.expit, m))


def logistic(softplus, kind):
    def loss(margin, target):
        return jnp.sum(softplus(margin) - target * margin)

    return {
        "finite_sum": lsos.finite_sum(lambda w, row: loss(row[0] @ w, row[1]), convex=True),
        "function": lsos.function(lambda w: loss(X @ w, Y) / 200),
    }.get(kind, lsos.linear_model(loss, convex=True))


@pytest.mark.parametrize("kind", ["linear", *map(slow, ["outputs", "finite_sum", "function"])])
def test_a_callback_in_a_derivative_rule(kind):
    start, units = np.zeros((2, 1) if kind == "outputs" else 2), [1e-6, 1e6]
    data = None if kind == "function" else lsos.dataset(X * units, Y)
    objective, twin = logistic(softplus, kind), logistic(jax.nn.softplus, kind)
    params = fit(objective, start, data)
    np.testing.assert_allclose(params, fit(twin, start, data), rtol=1e-5)
    found, right = (lsos.covariance(f, params, data, robust=False) for f in (objective, twin))
    np.testing.assert_allclose(found, right, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lsos_bfgs", "lsos_newton", "ggr", "iqn"])
def test_other_solvers_take_the_steps_that_they_take_with_the_hessian(name):
    solvers = (SOLVERS[name](logistic(f, "finite_sum")) for f in (softplus, jax.nn.softplus))
    found, right = (take_steps(each, np.zeros(2), (X, Y), 30)[0].params for each in solvers)
    np.testing.assert_allclose(found, right, atol=1e-6)


@pytest.mark.parametrize(("dtype", "rtol"), [("f4", 1e-2), ("f8", 1e-5)])
def test_quotients_are_accurate_in_any_units_and_within_bounds(dtype, rtol):
    @jax.jit
    def products(x, units, offset, lower):
        def f(x):
            a, b = jnp.where(x < lower, jnp.nan, x) / units
            return offset + jnp.exp(a) - a + jnp.cosh(a - b)

        product = hessian_by_differences(jax.grad(f), x, *jax.value_and_grad(f)(x), (lower, np.inf))
        found, right = jax.vmap(product)(jnp.diag(units)), jax.hessian(f)(x) * units[:, None]
        return found * units[None], right * units[None]

    for units in [1, 1], [1e-9, 1e9], [1e9, 1e-9]:
        for point in [0, 0], [1e-9, 1], [3, 2]:
            x = np.multiply(point, units)
            for offset, lower in (0, x - np.inf), (1e3, x - np.inf), (0, x):
                found, right = products(*(np.asarray(a, dtype) for a in (x, units, offset, lower)))
                np.testing.assert_allclose(found, right, rtol=rtol)


def with_backward_rule(scaled):
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda x: (jnp.exp(x),) * 2, lambda value, u: (scaled(value, u),))
    return lsos.nonlinear_least_squares(lambda p, row: p[0] * exp(-p[1] * row[0]) - row[1])


BACKWARD = {"JAX": jnp.multiply, "callback": lambda value, u: value * on_host(np.positive, u)}


@pytest.mark.parametrize("rule", ["JAX", slow("callback")])
def test_a_long_residual_in_reverse_mode(rule):
    objective, t = with_backward_rule(BACKWARD[rule]), np.linspace(0, 1, 300)
    y = 2 * np.exp(-2 * t) + np.random.default_rng(0).normal(0, 0.01, 300)
    best, covariance = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y)
    data = t.reshape(3, -1), y.reshape(3, -1)
    params = fit(objective, np.ones(2), data)
    np.testing.assert_allclose(params, best, rtol=1e-6)
    found = lsos.covariance(objective, params, data, robust=False)
    np.testing.assert_allclose(found, covariance, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("rule", BACKWARD)
def test_that_needs_no_matrix_of_the_residuals_squared(rule):
    solver = lsos.lsos_auto(with_backward_rule(BACKWARD[rule]))
    run = jax.jit(lambda data: lsos.solve(solver, np.ones(2), KEY, data))
    memory = run.lower((np.ones((3, 20_000)),) * 2).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * 3 * 20_000 * 500


@pytest.mark.parametrize(
    "operation",
    [
        lambda matrix, b: jnp.linalg.solve(matrix, b),
        lambda matrix, b: jnp.linalg.inv(matrix) @ b,
        lambda matrix, b: jax.scipy.sparse.linalg.cg(lambda v: matrix @ v, b)[0],
    ],
    ids=["solve", "inv", "cg"],
)
def test_a_linear_solve_has_all_derivatives(operation):
    modes = Modes(lambda x: operation(jnp.eye(2) + jnp.outer(x, x), x), jnp.ones(2))
    assert modes.forward and modes.reverse and modes.linearises
