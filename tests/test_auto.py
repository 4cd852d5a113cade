"""A slice of benchmarks/robustness.py, on generated data."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import KEY, classification, drawn, logistic_loss, take_steps

import lsos_jax as lsos
from lsos_jax import Status
from lsos_jax.experiments.reference import logistic_optimum

X, Y = classification(1000, 20)
MANY, LABELS = classification(2**17, 3)
"""Enough rows for a growing sample."""
RNG = np.random.default_rng(1)
SCALES, ORDER = 10 ** RNG.uniform(-3, 3, 20), np.argsort(Y)
CASES = {
    "plain": (X, Y, 1e-3),
    "rescaled": (X * SCALES, Y, 1e-3),
    "sorted": (X[ORDER], Y[ORDER], 1e-3),
    "tiny penalty": (X, Y, 1e-8),
    "large penalty": (X, Y, 1.0),
    "separable": (X, np.sign(X[:, 0]), 1e-6),
    "collinear": (np.hstack([X[:, :10]] * 2) + 5, Y, 1e-8),
    "weights": (X, Y, 1e-3, 1000 * RNG.random(1000) ** 8 * (RNG.random(1000) < 0.8)),
    "many rows": (MANY, LABELS, 1e-5),
    "many rows, sorted": (MANY[np.argsort(LABELS)] * SCALES[:3], np.sort(LABELS), 1e-5),
    "many rows, separable": (MANY, np.sign(MANY[:, 0]), 1e-6),
    "very wide": (*classification(200, 20_000, sparse=True), 1e-3),
    "wide": (*classification(300, 2000, sparse=True), 1e-3),
    **{f"{count} rows": (X[:count], Y[:count], 0.1) for count in (1, 2, 3)},
}


@pytest.mark.parametrize("case", CASES)
def test_it_converges_on_every_seed_without_rising(case):
    features, y, l2, *weights = CASES[case]
    solver, data = lsos.lsos_auto(lsos.logistic(l2)), lsos.dataset(features, y, *weights)
    best = logistic_optimum(*CASES[case])
    for key in jax.random.split(KEY, 5):
        result = lsos.solve(solver, np.zeros(features.shape[1]), key, data, max_epochs=40)
        assert result.status == Status.CONVERGED
        assert abs(result.value - best) < 1e-8
        assert np.diff(result.history.value, prepend=np.log(2)).max() < 1e-14


def softmax(params, example):
    logits = example[0] @ params.reshape(20, -1)
    return optax.softmax_cross_entropy_with_integer_labels(logits, example[1])


def huber(params, example):
    return optax.huber_loss(example[0] @ params, example[1])


@pytest.mark.parametrize(
    ("loss", "data", "size"),
    [
        (softmax, (X, np.argmax(X[:, :15] + RNG.gumbel(size=(1000, 15)), axis=1)), 300),
        (huber, (X, 1000 * X[:, 0] + RNG.standard_cauchy(1000)), 20),
        (logistic_loss, (X * SCALES**0.5, Y), 20),
    ],
    ids=["softmax", "huber from afar", "rescaled"],
)
def test_any_loss_matches_scipy(loss, data, size):
    objective = lsos.finite_sum(loss, l2=1e-6)
    both = jax.jit(jax.value_and_grad(objective.value))
    best = scipy.optimize.minimize(both, np.zeros(size), (data,), "L-BFGS-B", jac=True, tol=1e-15)
    result = lsos.solve(lsos.lsos_auto(objective), np.zeros(size), KEY, data)
    assert result.status == Status.CONVERGED
    assert abs(result.value - best.fun) < 1e-8


def test_steps_on_all_rows_agree_with_solve_and_are_few():
    solver, data = lsos.lsos_auto(lsos.logistic(1e-3)), lsos.dataset(X * SCALES, Y)
    result = lsos.solve(solver, np.zeros(20), KEY, data, max_epochs=40)
    states, infos = take_steps(solver, np.zeros(20), data, int(result.state.k), new_keys=False)
    assert not drawn(infos.batch).size
    np.testing.assert_allclose(states.params[-1], result.params, rtol=1e-9)
    assert result.history.data_passes[-1] < 30


def test_float32_reaches_its_floor_and_says_so():
    solver, data = lsos.lsos_auto(lsos.logistic(1e-3)), lsos.dataset(X, Y)
    start = np.zeros(20, np.float32)
    assert lsos.solve(solver, start, KEY, data).status == Status.CONVERGED
    result = lsos.solve(solver, start, KEY, data, tol=1e-12)
    assert result.status == Status.STALLED
    error = solver.objective.value(result.params.astype(float), data) - logistic_optimum(X, Y, 1e-3)
    assert error < 1e-12


def test_it_stays_at_the_optimum():
    solver, data = lsos.lsos_auto(lsos.logistic(1e-3)), lsos.dataset(X, Y)
    result = lsos.solve(solver, np.zeros(20), KEY, data, max_epochs=2000, tol=0)
    assert (result.status, result.epochs) == (Status.MAX_EPOCHS, 2000)
    assert result.history.grad_norm[50:].max() < 1e-14


def test_a_state_can_go_on_with_another_penalty():
    data = lsos.dataset(X, Y)
    first = lsos.solve(lsos.lsos_auto(lsos.logistic(1.0)), np.zeros(20), KEY, data, max_epochs=40)
    second = lsos.solve(lsos.lsos_auto(lsos.logistic(1e-3)), first.state, KEY, data)
    assert second.status == Status.CONVERGED
    assert abs(second.value - logistic_optimum(X, Y, 1e-3)) < 1e-10


def test_a_convex_linear_model_stays_inside_its_domain():
    """Poisson regression with the identity link: slopes are finite where values are not."""
    features, truth = RNG.random((1000, 3)), np.array([0.2, 1.0, 3.0])
    objective = lsos.linear_model(lambda mean, count: mean - count * jnp.log(mean), convex=True)
    data = lsos.dataset(features, features @ truth)
    result = lsos.solve(lsos.lsos_auto(objective), np.full(3, 50.0), KEY, data)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.params, truth, atol=1e-4)
