"""What must hold for every solver: awkward input gives the right answer or a clear error."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import KEY, SEARCHING, SOLVERS, classification, compilations, entry, take_steps

import lsos_jax as lsos
from lsos_jax import Status
from lsos_jax.experiments.reference import logistic_optimum

X, Y = classification()
L2, ZERO = 0.1, np.zeros(5)


@pytest.fixture(
    params=[pytest.param(n, marks=[pytest.mark.slow] * (n not in SEARCHING)) for n in SOLVERS],
    scope="module",
)
def make(request):
    return SOLVERS[request.param]


def fit(make, X, y, weights=None, start=ZERO, **options):
    return lsos.solve(make(lsos.logistic(L2)), start, KEY, lsos.dataset(X, y, weights), **options)


def assert_solved(result, X, y, weights=None, error=1e-10):
    assert result.status == Status.CONVERGED
    assert abs(result.value - logistic_optimum(X, y, L2, weights)) < error


def fit_scalar(make, loss, start, **options):
    """A scalar parameter, and a loss that ignores its three examples."""
    objective = lsos.finite_sum(lambda w, _: loss(w))
    return lsos.solve(make(objective), start, KEY, np.zeros(3), **options)


def test_the_result_is_truthful(make):
    result, data = fit(make, X, Y), lsos.dataset(X, Y)
    assert_solved(result, X, Y)
    value, grad = jax.value_and_grad(lsos.logistic(L2).value)(result.params, data)
    np.testing.assert_allclose(result.value, value, rtol=1e-14)
    np.testing.assert_allclose(result.grad_norm, np.linalg.norm(grad), rtol=1e-6, atol=1e-16)
    assert result.grad_norm <= 1e-7 < result.history.grad_norm[result.epochs - 2]
    assert np.all(result.history.value[result.epochs - 1 :] == result.value)


def test_new_data_key_penalty_and_tolerance_compile_nothing(make):
    fit(make, X, Y)
    solver, data = make(lsos.logistic(np.float32(0.3))), lsos.dataset(*classification(seed=1))
    key = jax.random.PRNGKey(3)
    with compilations() as events:
        result = lsos.solve(solver, ZERO + 1, key, data, tol=1e-5)
    assert result.status == Status.CONVERGED
    assert not events


def test_solve_is_repeated_steps(make):
    solver, data = make(lsos.logistic(L2)), lsos.dataset(X, Y)
    result = fit(make, X, Y, tol=1e-3)
    states, _ = take_steps(solver, ZERO, data, int(result.state.k), new_keys=False)
    np.testing.assert_allclose(states.params[-1], result.params, rtol=0, atol=1e-10)
    chex.assert_trees_all_equal(entry(states, -1).passes, result.state.passes)


@pytest.mark.parametrize("form", ["lists", "frame", "integers", "booleans"])
def test_forms_of_features(make, form):
    values = {"integers": X.round().astype(np.int8), "booleans": X > 0}.get(form, X)
    features = {"lists": X.tolist(), "frame": pd.DataFrame(X)}.get(form, values)
    targets = pd.Series(Y) if form == "frame" else ((Y[:, None] + 1) / 2).tolist()
    assert_solved(fit(make, features, targets, start=[0, 0, 0, 0, 0]), values, Y)


def test_zero_columns_constant_columns_and_empty_rows(make):
    features = X * [0, 0, 1, 1, 1] + [0, 1, 0, 0, 0]
    features[::7] = 0
    assert_solved(fit(make, features, Y), features, Y)


def test_a_start_exactly_at_the_optimum(make):
    twins = np.vstack([X[:30]] * 2).round(), np.repeat([1.0, -1.0], 30)
    assert fit(make, *twins).epochs == 0
    result = fit(make, 0 * X, Y, tol=0)
    assert (result.status, result.epochs) == (Status.MAX_EPOCHS, 100)
    assert not result.params.any()
    chex.assert_tree_all_finite(result.state)


def test_weights_repeat_and_drop_rows(make):
    weights = np.arange(60) % 3
    result = fit(make, X, Y, weights)
    assert_solved(result, np.repeat(X, weights, axis=0), np.repeat(Y, weights))


@pytest.mark.parametrize(("own", "other"), [(np.float32, np.float64), (np.float64, np.float32)])
def test_the_dtype_is_that_of_the_params(make, own, other):
    solver = make(lsos.logistic(other(L2)))
    data = lsos.dataset(X.astype(other), Y.astype(other))
    traces = []

    @jax.jit
    def step(state):
        traces.append(None)
        return solver.step(state, KEY, data)[0]

    first = state = solver.init(ZERO.astype(own), data)
    for _ in range(3):
        state = step(state)
    assert len(traces) == 1
    chex.assert_trees_all_equal_shapes_and_dtypes(first, state)
    assert {a.dtype for a in jax.tree.leaves(state) if a.dtype.kind == "f"} == {np.dtype(own)}
    assert solver.objective.value(state.params, data) < first.initial_value


def test_nested_params_with_none_and_weak_scalars(make):
    def loss(params, example):
        return (params["a"][0] - example) ** 2 + jnp.sum((params["b"] + example) ** 2)

    start = {"a": (0.0, None), "b": jnp.zeros((1, 2)), "c": None}
    result = lsos.solve(make(lsos.finite_sum(loss)), start, KEY, [1.0, 2.0, 6.0], max_epochs=300)
    assert result.status == Status.CONVERGED
    expected = {"a": (3.0, None), "b": np.full((1, 2), -3.0), "c": None}
    chex.assert_trees_all_close(result.params, expected, atol=1e-6)


def test_a_loss_that_is_nan_outside_its_domain(make):
    result = fit_scalar(make, lambda w: w - jnp.log(w), 20.0, max_epochs=500)
    if make in SEARCHING.values():
        assert result.status == Status.CONVERGED
    else:  # constant steps cannot backtrack, but must not lie
        assert result.status in (Status.CONVERGED, Status.DIVERGED)
    assert 0 < result.params <= 20
    assert (abs(result.params - 1) < 1e-6) == (result.status == Status.CONVERGED)


def test_a_large_offset_in_float32(make):
    result = fit_scalar(make, lambda w: (w - 0.1) ** 2 + 1e6, np.float32(3), tol=1e-10)
    gradient = 2 * abs(np.float32(result.params) - np.float32(0.1))
    assert (result.status == Status.CONVERGED) == (gradient <= 1e-10)
    assert result.status != Status.DIVERGED
    assert gradient < 1e-2


@pytest.mark.parametrize("loss", [lambda w: -w, lambda w: -jnp.log(w)], ids=["line", "log"])
def test_no_convergence_without_a_lower_bound(make, loss):
    result = fit_scalar(make, loss, 1.0, max_epochs=300, tol=1e-3)
    assert result.status != Status.CONVERGED
    assert np.isfinite(result.params)
    assert result.value < loss(1.0)


def test_lanes_equal_single_runs_whatever_the_others_do(make):
    def run(key, start, features, l2):
        return lsos.solve(make(lsos.logistic(l2)), start, key, lsos.dataset(features, Y))

    keys, starts = jax.random.split(KEY, 5), np.zeros((5, 5))
    features, l2 = np.stack([X] * 5), np.array([L2, L2, L2, -1.0, L2])
    starts[1, 0], features[2, 3, 1] = np.nan, np.inf
    starts[4] = 1e153  # valid, but at the edge of overflow
    results = jax.jit(jax.vmap(run))(keys, starts, features, l2)
    assert results.status[:4].tolist() == [Status.CONVERGED, *[Status.INVALID_INPUT] * 3]
    assert np.isfinite(results.params[4]).all()
    alone = run(keys[0], ZERO, X, L2)
    assert alone.epochs == results.epochs[0]
    chex.assert_trees_all_close(alone.history, entry(results.history, 0), atol=1e-10)


def test_a_continued_run_equals_the_uninterrupted_one(make):
    whole, part = fit(make, X, Y), fit(make, X, Y, tol=1e-2)
    rest = fit(make, X, Y, start=part.state)
    assert part.epochs + rest.epochs == whole.epochs > part.epochs
    chex.assert_trees_all_equal(rest.state, whole.state)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"y": (Y + 3) / 2}, ValueError, "labels 0/1 or -1/\\+1.*binary_labels"),
        ({"start": np.zeros(4)}, ValueError, r"shape \(5,\).*\(4,\)"),
        ({"start": ZERO + np.nan}, ValueError, "params contain NaN"),
        ({"start": ZERO + 1j}, TypeError, "complex"),
        ({"start": jax.random.key(0)}, TypeError, "params is a random key"),
        ({"start": ZERO + 1e308}, ValueError, "infinite at the starting params"),
        ({"tol": -1.0}, ValueError, "tol must be"),
        ({"max_epochs": 0}, ValueError, "max_epochs must be at least 1"),
    ],
)
def test_errors_name_the_cause(make, change, error, message):
    with pytest.raises(error, match=message):
        fit(make, **{"X": X, "y": Y} | change)


def test_a_loss_must_be_scalar(make):
    with pytest.raises(ValueError, match=r"one scalar.*\(5,\)"):
        make(lsos.finite_sum(lambda w, row: w * row)).init(ZERO, X)


@pytest.mark.parametrize("name", [name for name in SOLVERS if name not in ("lsos_auto", "iqn")])
def test_one_feature_and_a_batch_above_the_rows(name):
    result = fit(
        lambda o: SOLVERS[name](o, batch_size=1000), X[:, :1], Y, start=[0.0], max_epochs=400
    )
    assert_solved(result, X[:, :1], Y)
    assert result.state.k == result.epochs
