"""Derivatives of solutions, against dense formulas and finite differences."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, SOLVERS, classification

import lsos_jax as lsos
from lsos_jax import Status

RNG = np.random.default_rng(11)
X, PROBE = RNG.normal(size=(40, 4)), RNG.normal(size=4)
Y, WEIGHTS = X @ [2, -1, 0.02, 1] + 0.3 * RNG.normal(size=40), np.arange(40.0) % 3


def solution(objective, data, start, name="lsos_auto", **options):
    return lsos.solve(SOLVERS[name](objective), start, KEY, data, **options)


def ridge(l2, X, y, weights):
    shares = weights / weights.sum()
    x = jnp.linalg.solve(
        X.T @ (shares[:, None] * X) + jnp.diag(l2 * np.ones(4)), X.T @ (shares * y)
    )
    return x, shares @ (X @ x - y) ** 2 / 2 + jnp.sum(l2 * x**2) / 2


@pytest.mark.parametrize(("name", "mode"), [("lsos_auto", jax.jacrev), ("mnj", jax.jacfwd)])
def test_every_input_of_ridge_regression(name, mode):
    def ours(l2, X, y, weights):
        data = lsos.dataset(X, y, weights)
        return solution(lsos.least_squares(l2), data, np.zeros(4), name, max_epochs=500)[:2]

    inputs = np.full(4, 0.1), X, Y, WEIGHTS
    found = jax.jit(mode(ours, range(4)))(*inputs)
    chex.assert_trees_all_close(found, jax.jacobian(ridge, range(4))(*inputs), atol=1e-5)


@pytest.mark.slow
def test_data_and_closed_over_values_of_any_loss_on_sharded_rows():
    def ours(factor, y):
        objective = lsos.finite_sum(
            lambda p, row: (row[0] @ p["w"] - factor * row[1]) ** 2 / 2, 0.1
        )
        return solution(objective, lsos.shard_rows((X, y)), {"w": np.zeros(4)}).params["w"] @ PROBE

    right = jax.grad(lambda factor, y: ridge(0.1, X, factor * y, np.ones(40))[0] @ PROBE, (0, 1))
    chex.assert_trees_all_close(jax.jit(jax.grad(ours, (0, 1)))(2.0, Y), right(2.0, Y), atol=1e-6)


def assert_matches_differences(function, point):
    both = jax.jit(jax.value_and_grad(function))
    steps = 1e-4 * np.diag(point)
    differences = [(both(point + s)[0] - both(point - s)[0]) / (2 * s.sum()) for s in steps]
    assert np.all(np.abs(differences) > 1e-3)
    np.testing.assert_allclose(both(point)[1], differences, rtol=1e-4)


def test_l1_and_bounds():
    def outer(inputs):
        objective = lsos.least_squares(inputs[0], l1=inputs[1], bounds=(inputs[2], inputs[3]))
        result = solution(objective, lsos.dataset(X, Y), np.zeros(4), tol=1e-12)
        return result.params @ PROBE + result.value

    assert_matches_differences(outer, np.array([0.01, 0.2, -0.5, 1.2]))


@pytest.mark.slow
def test_sparse_softmax_with_its_flat_intercept():
    features, _ = classification(90, 40, sparse=True)
    data, probe = lsos.dataset(features, np.arange(90) % 3), RNG.normal(size=(41, 3))

    def outer(l2):
        result = solution(lsos.softmax(l2[0], intercept=True), data, np.zeros((41, 3)), tol=1e-12)
        return jnp.sum(result.params * probe)

    assert_matches_differences(outer, np.array([0.05]))


@pytest.mark.slow
def test_a_failed_lane_is_nan_alone_and_options_get_zero():
    def outer(l2, step, start):
        solver = lsos.baselines.mnj(lsos.least_squares(l2), step_size=step)
        result = lsos.solve(solver, start, KEY, lsos.dataset(X, Y), max_epochs=300)
        return result.params @ PROBE, result.status

    lanes = jax.jit(jax.vmap(jax.grad(outer, (0, 1, 2), has_aux=True), (0, 0, None)))
    (by_l2, *others), statuses = lanes(np.array([0.1, 0.1, -1]), np.array([0.1, 1e6, 0.1]), PROBE)
    assert statuses.tolist() == [Status.CONVERGED, Status.DIVERGED, Status.INVALID_INPUT]
    right = jax.grad(lambda l2: ridge(l2, X, Y, np.ones(40))[0] @ PROBE)(0.1)
    np.testing.assert_allclose(by_l2[0], right, rtol=1e-5)
    assert np.isnan(by_l2[1:]).all()
    assert not any(other[0].any() for other in others)


@pytest.mark.slow
def test_with_tol_zero_the_iterations_are_differentiated():
    def run(step):
        solver = lsos.lsos_bfgs(lsos.logistic(0.1), initial_step=step)
        data = lsos.dataset(*classification(90, 40, sparse=True))
        return lsos.solve(solver, np.zeros(40), KEY, data, max_epochs=2, tol=0).value

    both = jax.jit(lambda step: jax.jvp(run, (step,), (1.0,)))
    difference = (both(0.01 + 1e-7)[0] - both(0.01 - 1e-7)[0]) / 2e-7
    assert abs(difference) > 1e-3
    assert both(0.01)[1] == pytest.approx(float(difference), rel=1e-5)


def test_reverse_mode_keeps_nothing_for_each_epoch():
    def residuals(epochs):
        def run(l2):
            data = lsos.dataset(X, Y)
            return solution(lsos.least_squares(l2), data, np.zeros(4), max_epochs=epochs).params

        kept = jax.eval_shape(lambda l2: jax.vjp(run, l2)[1], 0.1)
        return sum(leaf.size for leaf in jax.tree.leaves(kept))

    assert 0 < residuals(10) == residuals(1000)


def scanned(function):
    """Each solve depends on the one before."""
    return lambda grid: jax.lax.scan(lambda c, l2: (function(l2 + c @ c), c), PROBE, grid)[0]


@pytest.mark.parametrize(
    ("over", "sharded"),
    [(scanned, False), (scanned, True), (lsos.spread, False)],
    ids=["scan", "scan on sharded rows", "spread"],
)
@pytest.mark.slow
def test_second_derivatives_through_a_loop_of_solves(over, sharded):
    data = lsos.shard_rows((X, Y)) if sharded else (X, Y)

    def ours(l2):
        objective = lsos.finite_sum(lambda w, row: (row[0] @ w - row[1]) ** 2 / 2, l2)
        result = solution(objective, data, np.zeros(4), "mnj", max_epochs=500, tol=1e-9)
        return result.params * result.value

    def right(l2):
        return jnp.multiply(*ridge(l2, X, Y, np.ones(40)))

    def hessian(function):
        total = lambda grid: jnp.sum(over(function)(grid) ** 2)  # noqa: E731
        return jax.jit(jax.hessian(total))(np.array([0.1, 0.5]))

    np.testing.assert_allclose(hessian(ours), hessian(right), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.slow
def test_derivatives_by_weights_of_zero(general):
    def objective(l2):
        if general:
            return lsos.finite_sum(lambda w, row: (row[0] @ w - row[1]) ** 2 / 2, l2)
        return lsos.least_squares(l2)

    def ours(l2, weights):
        data = lsos.dataset(X, Y, weights)
        result = solution(objective(l2), data, np.zeros(4), "mnj", max_epochs=500, tol=1e-9)
        return objective(l2).value(result.params + PROBE, data)

    def right(l2, weights):
        x = ridge(l2, X, Y, weights)[0] + PROBE
        return weights @ (X @ x - Y) ** 2 / (2 * weights.sum()) + l2 * x @ x / 2

    mixed = (jax.jit(jax.grad(jax.grad(f, 0), 1))(0.3, WEIGHTS) for f in (ours, right))
    np.testing.assert_allclose(*mixed, atol=1e-6)


@pytest.mark.slow
def test_a_row_without_weight_may_lie_outside_the_domain_unless_weights_move():
    def ours(l2, weights):
        objective = lsos.finite_sum(lambda w, row: (w - jnp.sqrt(row[1])) ** 2 / 2, l2)
        data = lsos.dataset(np.ones((3, 1)), [1.0, 9.0, -1.0], weights)
        return solution(objective, data, 0.0, "saga").params

    weights = np.array([1.0, 1.0, 0.0])
    assert jax.jit(jax.grad(jax.grad(ours)))(1.0, weights) == pytest.approx(2 * 2 / 2**3)
    assert np.isnan(jax.jit(jax.grad(ours, 1))(1.0, weights)[2])


def test_a_hessian_that_is_not_finite_gives_nan_and_not_that_of_the_penalty():
    def loss(params, row):
        return jnp.abs(row[0] @ params - row[1]) ** 1.5

    def params(l2, data):
        return solution(lsos.finite_sum(loss, l2, convex=True), data, np.zeros(4)).params

    both = jax.jit(lambda l2, data: jax.jvp(lambda l2: params(l2, data), (l2,), (1.0,)))
    x, slope = both(0.01, (X, Y))
    np.testing.assert_allclose(slope, (both(0.0101, (X, Y))[0] - x) / 1e-4, rtol=0.02)
    x, slope = both(0.01, (X * (WEIGHTS > 0)[:, None], Y * (WEIGHTS > 0)))
    assert np.isfinite(x).all() and np.isnan(slope).all()
