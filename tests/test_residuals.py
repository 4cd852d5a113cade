"""Nonlinear least squares, against SciPy, NIST's certified values and dense formulas."""

import functools

import hard_problems
import jax
import jax.numpy as jnp
import nist
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import KEY, SOLVERS, problem_of, take_steps
from hypothesis import given
from hypothesis import strategies as st

import lsos_jax as lsos
from lsos_jax import Status
from lsos_jax.objectives import problem as problems
from lsos_jax.objectives.curvature import Request

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
RNG = np.random.default_rng(0)
T = np.linspace(0, 4, 61)
Y = 2 * np.exp(-1.3 * T) + 0.5 + 0.05 * RNG.normal(size=61)
WEIGHTS = RNG.integers(0, 4, 61).astype(float)
START = np.array([1.0, 0.5, 0.0])


def decay(p, row, library=jnp):
    return p[0] * library.exp(-p[1] * row[0]) + p[2] - row[1]


def decay_jacobian(p, t):
    fall = np.exp(-p[1] * t)
    return np.stack([fall, -p[0] * t * fall, np.ones_like(t)], axis=-1)


def by_scipy(residuals, start=START, **options):
    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15) | {"jac": "3-point"}
    return scipy.optimize.least_squares(residuals, start, **tight | options).x


BEST = by_scipy(lambda p: decay(p, (T, Y), np))


def fit(objective, start, data, **options):
    result = lsos.solve(lsos.lsos_auto(objective), start, KEY, data, **options)
    assert result.status == Status.CONVERGED
    return result


def test_the_value_is_the_mean_of_half_the_squared_leaves():
    def residual(p, row):
        return {"fit": decay(p, row), "more": (jnp.outer(p, p), 1)}

    expected = np.mean(decay(START, (T, Y), np) ** 2) + (START @ START) ** 2 + 1 + 0.1 * 1.25
    value = lsos.nonlinear_least_squares(residual, 0.1).value(START, (T, Y))
    assert value == pytest.approx(expected / 2)


FORMS = {
    "plain": lambda: (T[:, None], Y),
    "weighted": lambda: lsos.dataset(T[:, None], Y, weights=WEIGHTS),
    "sparse": lambda: lsos.dataset(scipy.sparse.csr_array(T[:, None]), Y),
    "lazy": lambda: (lsos.lazy_rows(T[:, None]), Y),
    "sharded weighted": lambda: lsos.shard_rows(FORMS["weighted"]()),
}


@pytest.mark.parametrize("form", ["plain", "sharded weighted", *map(slow, list(FORMS)[1:4])])
def test_a_curve_fit_and_its_errors(form):
    """Weights count rows."""
    counts = WEIGHTS.astype(int) if "weighted" in form else 1
    t, y, data = np.repeat(T, counts), np.repeat(Y, counts), FORMS[form]()
    best, covariance = scipy.optimize.curve_fit(
        lambda t, *p: decay(p, (t, 0), np), t, y, BEST, xtol=1e-14, ftol=1e-14
    )
    objective = lsos.nonlinear_least_squares(lambda p, row: decay(p, (row[0][0], row[1])))
    params = fit(objective, START, data).params
    np.testing.assert_allclose(params, best, rtol=1e-6)
    found = lsos.covariance(objective, params, data, robust=False)
    np.testing.assert_allclose(found, covariance, rtol=1e-5)


def test_each_entry_of_a_residual_is_a_degree_of_freedom():
    objective, t, y = lsos.nonlinear_least_squares(decay), T[:60], Y[:60]
    best = by_scipy(lambda p: decay(p, (t, y), np))
    J, r = decay_jacobian(best, t), decay(best, (t, y), np)
    found = lsos.covariance(objective, best, (t.reshape(2, 30), y.reshape(2, 30)), robust=False)
    np.testing.assert_allclose(found, r @ r / 57 * np.linalg.inv(J.T @ J), rtol=1e-9)


@pytest.mark.slow
def test_robust_errors_and_those_of_a_sum_use_the_hessian():
    def loss(p, row):
        return decay(p, row) ** 2 / 2

    inverse = np.linalg.inv(jax.hessian(lambda p: loss(p, (T, Y)).mean())(BEST))
    grads = decay_jacobian(BEST, T) * decay(BEST, (T, Y), np)[:, None] / 61
    objective = lsos.nonlinear_least_squares(decay)
    found = lsos.covariance(objective, BEST, (T, Y))
    np.testing.assert_allclose(found, inverse @ grads.T @ grads @ inverse, rtol=1e-7)
    mixed = lsos.sum_of({"a": objective, "f": lsos.function(lambda p: 0 * p[0])})
    found = lsos.covariance(mixed, BEST, {"a": (T, Y)}, robust=False)
    np.testing.assert_allclose(found, inverse / 61, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*far from a minimum")
@pytest.mark.parametrize("name", nist.MODELS)
def test_certified_values_and_errors(name):
    residual, data, record = nist.regression(name)
    objective = lsos.nonlinear_least_squares(residual)
    for start in record["starts"]:
        params = np.asarray(fit(objective, 1.0 * start, data).params)
        assert np.sum(residual(params, data) ** 2) <= record["squares"] * (1 + 1e-6) + 1e-22
    errors = lsos.standard_errors(objective, record["params"], data, robust=False)
    if name == "Lanczos1":  # its residuals are smaller than the rounding of the certified values
        errors *= (record["squares"] / np.sum(residual(record["params"], data) ** 2)) ** 0.5
    np.testing.assert_allclose(errors, record["errors"], rtol=1e-5)


@pytest.mark.parametrize(
    "function",
    [
        hard_problems.brown_dennis,
        *map(slow, [hard_problems.jennrich_sampson, hard_problems.freudenstein_roth]),
    ],
)
@pytest.mark.parametrize("copies", [1, slow(10)])
def test_large_residuals_end_at_the_minimum(function, copies):
    """The Gauss-Newton matrix is far from the Hessian there, or even singular."""
    start = np.array(hard_problems.STARTS[function], float)
    best = by_scipy(jax.jit(function), start, method="lm", jac="2-point")
    objective = lsos.nonlinear_least_squares(lambda x, i: function(x[i]))
    result = fit(objective, np.tile(start, (copies, 1)), np.arange(copies))
    assert result.value <= np.sum(function(best) ** 2) / 2 * (1 + 1e-10)
    np.testing.assert_allclose(result.params, np.tile(best, (copies, 1)), rtol=1e-3)
    assert result.history.data_passes[-1] < 300


def in_a_loop(residual):
    """It has no reverse mode."""

    def looped(p, row):
        def step(carry):
            return carry[0] + 1, carry[1] + residual(p, row) / 2

        return jax.lax.while_loop(lambda c: c[0] < 2, step, (0, 0 * residual(p, row)))[1]

    return looped


@pytest.mark.parametrize("wrap", [slow(lambda f: f), in_a_loop], ids=["plain", "loop"])
def test_a_saddle_is_left_and_a_deficient_rank_is_ordinary(wrap):
    objective = lsos.nonlinear_least_squares(wrap(lambda p, y: p[0] * p[1] + 0 * p[2] - y))
    params = fit(objective, np.zeros(3), Y).params
    assert params[0] * params[1] == pytest.approx(Y.mean(), rel=1e-7)


@pytest.mark.slow
def test_parameters_that_are_not_identified_have_infinite_errors():
    objective = lsos.nonlinear_least_squares(lambda p, row: decay([p[0] * p[3], *p[1:3]], row))
    params = fit(objective, np.r_[START, 2], (T, Y)).params
    errors = lsos.standard_errors(objective, params, (T, Y), robust=False)
    J, r = decay_jacobian(BEST, T), decay(BEST, (T, Y), np)
    expected = np.diag(r @ r / 58 * np.linalg.inv(J.T @ J)) ** 0.5
    np.testing.assert_allclose(errors, [np.inf, *expected[1:], np.inf], rtol=1e-5)


def squashed(w, row):
    return jnp.tanh(row[0] @ w) - row[1]


@pytest.mark.parametrize(
    ("size", "rows", "l2"),
    [
        slow(20, np.asarray, 0.0),
        (300, np.asarray, 0.0),
        slow(300, np.asarray, 1e-3),
        slow(300, lsos.lazy_rows, 1e-3),
        slow(300, lsos.shard_rows, 1e-3),
    ],
)
def test_fewer_residuals_than_parameters(size, rows, l2):
    rng = np.random.default_rng(1)
    X, y = rng.normal(size=(14, size)) / size**0.5, rng.uniform(-0.9, 0.9, 14)
    data = rows((X, y)) if rows is lsos.shard_rows else (rows(X), y)
    result = fit(lsos.nonlinear_least_squares(squashed, l2), np.zeros(size), data)
    fitted = np.tanh(X @ result.params)
    grad = X.T @ ((fitted - y) * (1 - fitted**2)) / 14 + l2 * result.params
    assert np.abs(grad).max() < 1e-9 and (l2 or np.abs(fitted - y).max() < 1e-10)
    assert result.history.data_passes[-1] < 100


@functools.cache
def inverse_of_m(size, entries, form):
    """A compiled function of the rows of two weighted terms, and a vector."""

    def residual(w, A):
        return jnp.sin(A @ w)

    terms = {"a": lsos.nonlinear_least_squares(residual)}
    terms["b"] = lsos.nonlinear_least_squares(in_a_loop(residual), 0.1)
    objective = lsos.sum_of(terms, 0.2, weights={"b": 3.0})

    def solve(w, data, v):
        problem = problem_of(objective, w, data)
        estimator = problem.best_estimator()
        found = estimator(problem.sample(w), Request(jnp.ones(()), jnp.uint32(0))).preconditioner
        assert type(found).__name__ == form
        assert jax.tree.map(np.shape, found) == jax.tree.map(np.shape, estimator.blank(False))
        return found.inverse(jnp.asarray(0.01), None)(v)

    return jax.jit(solve)


@pytest.mark.parametrize(
    "shape",
    [(5, 4, "Dense"), slow((40, 1, "Dense")), slow((400, 50, "Dense")), (260, 2, "LowRank")],
)
@given(st.integers(0, 2**31))
def test_m_is_the_damped_gauss_newton_matrix(shape, seed):
    (size, entries, _), rng = shape, np.random.default_rng(seed)
    data = {"a": rng.normal(size=(7, entries, size)), "b": rng.normal(size=(3, entries, size))}
    w, v = rng.normal(size=(2, size))
    matrix = 0.5 * np.eye(size)
    for weight, A in zip((1, 3), data.values(), strict=True):
        J = (np.cos(A @ w)[..., None] * A).reshape(-1, size)
        matrix += weight * J.T @ J / len(A)
    expected = np.linalg.solve(matrix + 0.01 * np.diag(np.diag(matrix)), v)
    np.testing.assert_allclose(inverse_of_m(*shape)(w, data, v), expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("wrap", [lambda f: f, in_a_loop], ids=["plain", "loop"])
def test_the_matrix_and_the_curving_are_sums_over_blocks(wrap, monkeypatch):
    monkeypatch.setattr("lsos_jax.objectives.general.PASS_ENTRIES", problems.PASS_ENTRIES >> 11)
    objective = lsos.nonlinear_least_squares(wrap(decay))
    problem = problem_of(objective, *jax.device_put((START, (T, Y))))
    assert not problem.has_one_jacobian
    estimator, step = problem.estimator(), np.array([1e-3, 2e-3, 0])

    @jax.jit
    def measured(x):
        sample, request = problem.sample(x), Request(jnp.ones(()), jnp.uint32(0))
        blocks = estimator.measure(sample, problem.ridge, request).blocks
        return blocks[0], sample.value_and_grad()[1], estimator.curving(sample, step)

    J, r = decay_jacobian(START, T), decay(START, (T, Y), np)
    second = (START[0] * T * step[1] - 2 * step[0]) * T * step[1] * np.exp(-START[1] * T)
    matrix, grad, curving = measured(START)
    np.testing.assert_allclose(matrix, J.T @ J / 61)
    np.testing.assert_allclose(grad, r @ J / 61)
    np.testing.assert_allclose(curving, second @ J / 61, rtol=1e-2)


def test_sketches_see_every_entry_of_a_residual_that_is_zero():
    rows = np.random.default_rng(0).normal(size=(2000, 3, 4)) * [1, 2, 3, 4]
    objective = lsos.nonlinear_least_squares(lambda w, A: A @ w)
    problem = problem_of(objective, jnp.zeros(4), jnp.asarray(rows))
    estimator = problem.estimator("sketched")
    request = Request(jnp.ones(()), jnp.uint32(0))
    found = jax.jit(lambda x: estimator(problem.sample(x), request).diagonal)(jnp.zeros(4))
    np.testing.assert_allclose(found, np.mean(np.sum(rows**2, 1), 0), rtol=0.3)


def from_numpy(function, shape, *args):
    shaped = jax.ShapeDtypeStruct(shape, float)
    return jax.pure_callback(function, shaped, *args, vmap_method="sequential")


def curve_and_slopes(p, t):
    """Neither can be differentiated."""
    curve = from_numpy(lambda p, t: np.asarray(decay(np.asarray(p), (t, 0), np)), (), p, t)
    return curve, from_numpy(lambda p, t: decay_jacobian(*map(np.asarray, (p, t))), (3,), p, t)


@jax.custom_vjp
def backward_only(p, t):
    return curve_and_slopes(p, t)[0]


backward_only.defvjp(curve_and_slopes, lambda slopes, u: (u * slopes, None))


@jax.custom_jvp
def first_order_only(p, t):
    return curve_and_slopes(p, t)[0]


@first_order_only.defjvp
def _(primals, tangents):
    curve, slopes = curve_and_slopes(*primals)
    return curve, slopes @ tangents[0]


@jax.custom_vjp
def backward_in_jax(p, t):
    return decay(p, (t, 0))


backward_in_jax.defvjp(
    lambda p, t: (decay(p, (t, 0)), jax.grad(decay)(p, (t, 0))), lambda g, u: (u * g, None)
)
MODES = {
    "both": decay,
    "forward": lambda p, row: in_a_loop(decay)(p, (row[0], 0)) - row[1],
    "reverse": lambda p, row: backward_in_jax(p, row[0]) - row[1],
    "reverse callback": lambda p, row: backward_only(p, row[0]) - row[1],
    "forward callback": lambda p, row: first_order_only(p, row[0]) - row[1],
}


@pytest.mark.parametrize("mode", ["forward", *map(slow, list(MODES)[2:])])
def test_first_derivatives_in_one_mode_are_enough(mode):
    objective = lsos.nonlinear_least_squares(MODES[mode])
    params = fit(objective, START, (T, Y)).params
    np.testing.assert_allclose(params, BEST, rtol=1e-6)
    J, r = decay_jacobian(BEST, T), decay(BEST, (T, Y), np)
    found = lsos.covariance(objective, params, (T, Y), robust=False)
    np.testing.assert_allclose(found, r @ r / 58 * np.linalg.inv(J.T @ J), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("size", [40, 300])
def test_any_loss_may_have_forward_derivatives_only(size):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(400, size)), rng.normal(size=400)
    residual = in_a_loop(lambda w, row: row[0] @ w - row[1])
    losses = lsos.finite_sum(lambda *args: residual(*args) ** 2)
    for objective in losses, lsos.nonlinear_least_squares(residual):
        params = fit(objective, np.zeros(size), (X, y)).params
        np.testing.assert_allclose(params, np.linalg.lstsq(X, y)[0], atol=1e-6)


def solution(mode, y):
    solver = lsos.lsos_auto(lsos.nonlinear_least_squares(MODES[mode]))
    return lsos.solve(solver, START, KEY, (T, y)).params


@pytest.mark.parametrize("mode", [slow("both"), slow("forward"), slow("reverse")])
@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_derivatives_of_the_solution_use_the_hessian(mode, differentiate):
    y = Y + 0.3 * np.sin(5 * T)
    best = by_scipy(lambda p: decay(p, (T, y), np))
    hessian = jax.hessian(lambda p: jnp.sum(decay(p, (T, y)) ** 2) / 2)(best)
    J = decay_jacobian(best, T)
    expected = np.linalg.solve(hessian, J.T)
    assert np.abs(np.linalg.pinv(J) - expected).max() > 1e-3
    found = differentiate(functools.partial(solution, mode))(y)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.slow
def test_data_that_enter_a_loop_have_forward_derivatives_only():
    def by_times(t, residual=in_a_loop(decay)):  # noqa: B008
        solver = lsos.lsos_auto(lsos.nonlinear_least_squares(residual))
        return lsos.solve(solver, START, KEY, (t, Y)).params

    np.testing.assert_allclose(jax.jacfwd(by_times)(T), jax.jacrev(by_times)(T, decay), atol=1e-6)
    with pytest.raises(ValueError, match="Reverse-mode differentiation does not work for"):
        jax.jacrev(by_times)(T)


@pytest.mark.parametrize("mode", ["reverse callback", "forward callback"])
def test_without_a_hessian_those_are_refused(mode):
    with pytest.raises(TypeError, match="this residual has no second derivative"):
        jax.eval_shape(jax.jacrev(functools.partial(solution, mode)), Y)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", ["ForwardMode", "RecursiveCheckpointAdjoint"])
def test_the_rates_of_an_ode_whose_solver_raises_far_out(adjoint):
    dx = pytest.importorskip("diffrax", exc_type=ImportError)

    def field(t, y, r):
        return jnp.stack([r[0] * y[0] - r[1] * y[0] * y[1], r[2] * y[0] * y[1] - r[3] * y[1]])

    def path(logs, first):
        options = {
            "saveat": dx.SaveAt(ts=jnp.linspace(0, 4, 9)),
            "stepsize_controller": dx.PIDController(1e-7, 1e-9),
            "adjoint": getattr(dx, adjoint)(),
            "max_steps": 500,
        }
        with jax.numpy_rank_promotion("allow"):
            term = dx.ODETerm(field)
            return dx.diffeqsolve(term, dx.Tsit5(), 0, 4, 0.1, first, jnp.exp(logs), **options).ys

    rng, true = np.random.default_rng(0), np.log([0.9, 0.6, 0.5, 1.1])
    firsts = rng.uniform(1, 3, (6, 2))
    paths = jax.jit(lambda logs: jax.vmap(path, (None, 0))(logs, firsts))
    seen = paths(true) + 0.05 * rng.normal(size=(6, 9, 2))
    best = by_scipy(lambda logs: np.ravel(paths(logs) - seen), true, diff_step=1e-4)
    objective = lsos.nonlinear_least_squares(lambda logs, row: path(logs, row[0]) - row[1])
    params = fit(objective, np.log(np.full(4, 0.7)), (firsts, seen)).params
    np.testing.assert_allclose(params, best, atol=1e-5)


def test_a_trial_outside_the_domain_is_rejected():
    tried = []

    def residual(x, y):
        jax.debug.callback(tried.append, x)
        return jnp.log(x) - y

    params = fit(lsos.nonlinear_least_squares(residual), 100.0, Y - 30).params
    assert np.log(params) == pytest.approx(Y.mean() - 30) and min(tried) < 0


@pytest.mark.parametrize("wrap", [lambda f: f, slow(in_a_loop)], ids=["plain", "loop"])
@pytest.mark.parametrize("copies", [slow(1), 6])
def test_bounds_hold_for_every_evaluation(wrap, copies):
    lower, upper, tried = np.array([0, 0, 0.0]), np.array([9, 1.0, 9]), []

    def residual(p, row):
        jax.debug.callback(tried.append, p)
        return jax.vmap(decay, (0, None))(p, row)

    objective = lsos.nonlinear_least_squares(wrap(residual), bounds=(lower, upper))
    params = fit(objective, np.tile(START, (copies, 1)), (T, Y)).params
    best = by_scipy(lambda p: decay(p, (T, Y), np), START + 0.1, bounds=(lower, upper))
    np.testing.assert_allclose(params, np.tile(best, (copies, 1)), rtol=1e-6)
    assert np.all((lower <= np.array(tried)) & (np.array(tried) <= upper))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(200, 8), (200, 40), (60, 300), (900, 400)])
def test_l1(shape):
    rng, (rows, size) = np.random.default_rng(0), shape
    X = rng.normal(size=shape)
    y = np.tanh(X[:, :3] @ [0.5, -0.4, 0.3]) + 0.1 * rng.normal(size=rows)
    w = np.asarray(fit(lsos.nonlinear_least_squares(squashed, l1=0.01), np.zeros(size), (X, y))[0])
    fitted = np.tanh(X @ w)
    grad = X.T @ ((fitted - y) * (1 - fitted**2)) / rows
    np.testing.assert_allclose(grad[w != 0], -0.01 * np.sign(w[w != 0]), atol=1e-7)
    assert np.abs(grad[w == 0]).max() <= 0.01 and np.all(w[:3])


@pytest.mark.parametrize("shape", [(300, 6), slow((300, 40)), slow((60, 300)), slow((700, 400))])
def test_beside_other_kinds_of_term(shape):
    rng, (rows, size) = np.random.default_rng(0), shape
    X, U = rng.normal(size=(2, rows, size)) / size**0.5
    y, v = rng.uniform(-0.5, 0.5, rows), np.sign(rng.normal(size=20))
    terms = {
        "curve": lsos.nonlinear_least_squares(squashed),
        "labels": lsos.logistic(1e-3),
        "rough": lsos.function(lambda w: jnp.sum(jnp.diff(w) ** 2)),
    }
    data = {"curve": (X, y), "labels": lsos.dataset(U[:20], v)}
    objective = lsos.sum_of(terms, weights={"curve": 5.0, "rough": 1e-3})

    def total(w):
        curve = 2.5 * jnp.mean(squashed(w, (X, y)) ** 2) + 1e-3 * jnp.sum(jnp.diff(w) ** 2)
        return curve + jnp.mean(jnp.logaddexp(0, -v * (U[:20] @ w))) + 5e-4 * w @ w

    params = fit(objective, np.zeros(size), data).params
    assert np.abs(jax.grad(total)(params)).max() < 1e-7


@pytest.mark.parametrize(("dtype", "wrap"), [("f4", lambda f: f), slow("f4", in_a_loop)])
def test_many_fits_under_jit_and_vmap_in_any_units(dtype, wrap):
    units = np.array([[1, 1], [1e8, 1e-5], [1e-8, 1e5], [1e-3, 1e-3]])
    starts = np.c_[units[:, 0], 0.5 / units[:, 1], 0 * units[:, 0]].astype(dtype)
    data = np.outer(units[:, 1], T).astype(dtype), np.outer(units[:, 0], Y).astype(dtype)
    solver = lsos.lsos_auto(lsos.nonlinear_least_squares(wrap(decay)))
    results = jax.jit(jax.vmap(lambda x, rows: lsos.solve(solver, x, KEY, rows)))(starts, data)
    assert np.all(results.status == Status.CONVERGED) and results.params.dtype == dtype
    expected = BEST * np.c_[units[:, 0], 1 / units[:, 1], units[:, 0]]
    np.testing.assert_allclose(results.params, expected, rtol=1e-4)


@pytest.mark.parametrize("name", [slow("lsos_bfgs"), slow("lsos_newton"), "saga"])
@pytest.mark.parametrize("wrap", [slow(lambda f: f), in_a_loop], ids=["plain", "loop"])
def test_the_solvers_of_the_paper_take_it_as_a_loss(name, wrap):
    loss = lsos.finite_sum(lambda p, row: decay(p, row) ** 2 / 2, 0.01)
    objectives = loss, lsos.nonlinear_least_squares(wrap(decay), 0.01)
    theirs, ours = (take_steps(SOLVERS[name](each), START, (T, Y), 25)[0] for each in objectives)
    np.testing.assert_allclose(ours.params, theirs.params, atol=1e-8)
    assert np.abs(ours.params[-1] - START).max() > 0.1


@pytest.mark.slow
def test_a_network_solves_an_equation_to_many_digits():
    def u(p, x):
        return jnp.tanh(p[0] * x + p[1]) @ p[2]

    terms = {
        "inside": lsos.nonlinear_least_squares(
            lambda p, x: jax.grad(jax.grad(u, 1), 1)(p, x) + 9 * u(p, x)
        ),
        "ends": lsos.nonlinear_least_squares(lambda p, x: u(p, x) - jnp.sin(3 * x)),
    }
    x, start = np.linspace(-1, 1, 100), np.random.default_rng(0).normal(size=(3, 12))
    data = {"inside": x, "ends": x[[0, -1]]}
    result = lsos.solve(lsos.lsos_auto(lsos.sum_of(terms)), start, KEY, data, max_epochs=20)
    assert np.abs(jax.vmap(u, (None, 0))(result.params, x) - np.sin(3 * x)).max() < 1e-6


def temporary_bytes(objective, start, data):
    run = jax.jit(lambda data: lsos.solve(lsos.lsos_auto(objective), start, KEY, data))
    compiled = run.lower(data).compile()
    return compiled(data), compiled.memory_analysis().temp_size_in_bytes


@pytest.mark.slow
def test_a_million_rows_need_no_whole_jacobian():
    rng = np.random.default_rng(0)
    centres, heights, t = np.arange(20.0), rng.uniform(1, 2, 20), rng.uniform(-1, 20, 10**6)

    def peaks(p, row, library=jnp):
        shapes = library.exp(-4 * library.subtract.outer(row[0], p[0]) ** 2)
        return shapes @ p[1] - row[1]

    y = peaks((centres, heights), (t, 0), np) + 0.1 * rng.normal(size=len(t))
    objective = lsos.nonlinear_least_squares(peaks)
    result, size = temporary_bytes(objective, (centres + 0.1, np.ones(20)), (t, y))
    assert result.status == Status.CONVERGED and size < 8 * 40 * 10**6 / 4
    np.testing.assert_allclose(result.params, (centres, heights), atol=5e-3)


@pytest.mark.slow
def test_a_hundred_thousand_parameters():
    """Broyden's tridiagonal equations."""

    def residual(x, i):
        before, after = jnp.where(i > 0, x[i - 1], 0), jnp.where(i < len(x) - 1, x[i + 1], 0)
        return (3 - 2 * x[i]) * x[i] - before - 2 * after + 1

    objective = lsos.nonlinear_least_squares(residual)
    result, size = temporary_bytes(objective, -np.ones(10**5), np.arange(10**5))
    x = np.pad(result.params, 1)
    assert result.status == Status.CONVERGED and size < 2**28
    assert np.abs((3 - 2 * x[1:-1]) * x[1:-1] - x[:-2] - 2 * x[2:] + 1).max() < 1e-9


def root(p, row):
    return jnp.sqrt((2 * p[0] - row[0]) ** 2) - row[1]


@pytest.mark.parametrize(
    ("residual", "error", "message"),
    [
        (3.0, TypeError, "residual must be a function"),
        (lambda p, row: 1j * decay(p, row), TypeError, "residual is complex"),
        (lambda p, row: {"a": p, "b": 1j}, TypeError, "residual is complex"),
        (lambda p, row: p[:0], ValueError, "residual is empty"),
        (lambda p, row: None, ValueError, "residual is empty: it returned None"),
        (lambda p, row: "p", TypeError, "residual must be made of numbers"),
        (lambda p, row: jnp.log(p[0] - row[0]), ValueError, "residual is NaN or inf.* in row 15"),
        slow(root, ValueError, "residual is finite .* derivative is NaN .* in row 30"),
    ],
)
def test_a_bad_residual_is_named(residual, error, message):
    with pytest.raises(error, match=message):
        fit(lsos.nonlinear_least_squares(residual), START, (T, Y))


@pytest.mark.slow
@pytest.mark.parametrize("rows", [np.asarray, lsos.lazy_rows, lsos.shard_rows])
def test_a_start_outside_the_domain_in_a_sum_and_under_jit(rows):
    term = lsos.nonlinear_least_squares(lambda x, t: jnp.log(x - t))
    solver = lsos.lsos_auto(lsos.sum_of({"logs": term}))
    with pytest.raises(ValueError, match=r"term 'logs': The residual is NaN .* in row 60"):
        lsos.solve(solver, 3.99, KEY, {"logs": rows(T)})
    status = jax.jit(lambda x, data: lsos.solve(solver, x, KEY, data).status)
    assert status(3.99, {"logs": rows(T)}) == Status.INVALID_INPUT
