"""Runs that could end with the wrong status, or far too late."""

import signal
import time
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, classification, entry, start_python, take_steps
from jax.scipy.special import xlogy

import lsos_jax as lsos
from lsos_jax import Status
from lsos_jax.solvers.auto.state import NEWTON, QUASI_NEWTON

ROWS = 5 + 0.1 * np.random.default_rng(0).normal(size=200)


def whole(function, start, bounds=None):
    """A run on an objective that is one row."""
    solver = lsos.lsos_auto(lsos.finite_sum(lambda x, _: function(x), bounds=bounds))
    return lsos.solve(solver, start, KEY, np.zeros(1), max_epochs=40)


@pytest.mark.parametrize(("dtype", "convex"), [("f4", False), ("f8", True)])
def test_minima_on_bounds_where_slope_or_curvature_is_not_finite(dtype, convex):
    def loss(p, row):
        edge = p[0] ** 1.5 + p[0] if convex else jnp.sqrt(p[0])
        return edge + p[1] - xlogy(0 * row, p[1]) + (p[2] - row) ** 2

    solver = lsos.lsos_auto(lsos.finite_sum(loss, bounds=(0, None), convex=convex))
    result = lsos.solve(solver, np.ones(3, dtype), KEY, ROWS)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.params, [0, 0, ROWS.mean()], rtol=1e-5)


@pytest.mark.parametrize("bounds", [None, (-0.5, 0.5)])
@pytest.mark.slow
def test_a_wide_run_leaves_a_saddle(bounds):
    weights, start = np.linspace(1, 30, 300), np.r_[0, np.full(299, 0.4)]
    result = whole(lambda x: weights @ (x**2 - 1) ** 2, start, bounds)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(np.abs(result.params), 0.5 if bounds else 1, rtol=1e-6)


def test_a_bowl_above_zero_ends_soon():
    weights = np.geomspace(1e-6, 1, 400)
    result = whole(lambda x: 3 + weights @ x**2 + jnp.sum(jnp.diff(x) ** 4), np.full(400, 2.0))
    assert result.status == Status.CONVERGED
    assert result.value < 3 + 1e-12
    assert result.history.data_passes[-1] < 5000


def test_least_squares_of_rank_one_ends_soon_and_stays_near():
    sizes = np.arange(1.0, 301)
    objective = lsos.finite_sum(lambda x, row: (row @ x - 1) ** 2)
    result = lsos.solve(lsos.lsos_auto(objective), np.ones(150), KEY, np.outer(sizes, sizes[:150]))
    assert result.status == Status.CONVERGED
    assert result.value == pytest.approx(1 - sizes.mean() ** 2 / np.mean(sizes**2), rel=1e-9)
    assert result.history.data_passes[-1] < 2000


def test_a_huge_entry_does_not_hide_that_the_start_is_wrong():
    def function(x):
        return (1e6 - x[0]) + (x[1] - 1e6) ** 2 + (x[2] - 1) ** 2

    result = whole(function, np.array([1e6, 1e6, 1e-4], "f4"), (None, 1e6 * np.array([1, 9, 9])))
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.params, [1e6, 1e6, 1], rtol=1e-4)


@pytest.mark.slow
def test_the_verdict_does_not_depend_on_the_last_epoch():
    solver, data = lsos.lsos_auto(lsos.logistic(0.01)), lsos.dataset(*classification(203, 8))
    long = lsos.solve(solver, np.zeros(8), KEY, data)
    short = lsos.solve(solver, np.zeros(8), KEY, data, max_epochs=int(long.epochs) - 1)
    assert (long.status, short.status) == (Status.CONVERGED, Status.MAX_EPOCHS)


@pytest.mark.slow
def test_steps_agree_with_solve_through_the_handover_to_newtons_method():
    X, _ = classification(203, 40)
    objective = lsos.linear_model(lambda z, y: jax.nn.softplus(-y * z), 1e-10)  # not known convex
    solver, data = lsos.lsos_auto(objective), lsos.dataset(X, np.sign(X.sum(1)))
    result = lsos.solve(solver, np.zeros(40), KEY, data)
    states, _ = take_steps(solver, np.zeros(40), data, int(result.state.k), new_keys=False)
    assert (states.direction.phase[0], states.direction.phase[-1]) == (QUASI_NEWTON, NEWTON)
    chex.assert_trees_all_equal(entry(states.passes, -1), result.state.passes)
    np.testing.assert_allclose(states.params[-1], result.params, rtol=1e-7)


def test_a_huge_entry_without_curvature_lets_no_rise_pass_for_rounding():
    X, y = classification(203, 8)
    solver, start = (
        lsos.lsos_auto(lsos.linear_model(lambda z, y: -jnp.cos(z - y))),
        np.r_[np.ones(8), 1e20, np.zeros(8)],
    )
    data = lsos.dataset(np.pad(3 * X, ((0, 0), (0, 9))), y)
    for key in jax.random.split(KEY, 10):
        result = lsos.solve(solver, start, key, data, max_epochs=20)
        assert np.diff(result.history.value, prepend=result.state.initial_value).max() < 1e-8


def test_a_state_goes_on_with_data_whose_minimum_is_above_its_start():
    solver = lsos.lsos_auto(lsos.finite_sum(lambda x, row: (x - row) ** 2))
    first = lsos.solve(solver, 5.0, KEY, ROWS)
    second = lsos.solve(solver, first.state, KEY, 100 * ROWS)
    assert second.status == Status.CONVERGED
    assert second.params == pytest.approx(100 * ROWS.mean())
    assert first.state.params == pytest.approx(ROWS.mean())  # it has not been consumed


def test_an_intercept_that_runs_off_is_named():
    data = lsos.dataset(classification(203, 8)[0], np.zeros(203))
    result = lsos.solve(lsos.lsos_auto(lsos.poisson(0.1, intercept=True)), np.zeros(9), KEY, data)
    assert result.status == Status.NO_MINIMUM
    assert "intercept" in repr(result)


def test_scipys_pairs_for_two_parameters_get_a_warning():
    data, x = lsos.dataset(*classification(20, 2)), np.array([1.5, 2.5])
    with warnings.catch_warnings(action="error"):
        right = lsos.logistic(bounds=(np.array([0, 1]), np.array([2, 3]))).value(x, data)
    with pytest.warns(UserWarning, match=r"\(lower, upper\), and not as SciPy's"):
        assert lsos.logistic(bounds=[(0, 1), (2, 3)]).value(x, data) == right < np.inf


@pytest.mark.slow
def test_ctrl_c_stops_solve():
    program = """if True:
        import signal, jax, numpy as np, lsos_jax as lsos
        from helpers import KEY, classification
        signal.signal(signal.SIGINT, signal.default_int_handler)
        solver, data = lsos.saga(lsos.logistic(0.1)), lsos.dataset(*classification(20_000, 20))
        lsos.solve(solver, np.zeros(20), KEY, data, max_epochs=10**6, tol=1e9)
        print("compiled", flush=True)
        lsos.solve(solver, np.zeros(20), KEY, data, max_epochs=10**6, tol=0)
    """
    process = start_python("-c", program, compile_quickly=True)
    try:
        assert process.stdout.readline() == "compiled\n"
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=60)[1]  # all the epochs would take hours
    finally:
        process.kill()
    assert "run_in_stages" in errors
    assert "KeyboardInterrupt" in errors


@pytest.mark.slow
def test_a_solve_that_runs_out_of_products_does_not_pass_for_convergence():
    """Second differences, whose condition number is 1e13. The start is off by a smooth bump."""
    times = np.linspace(0, 1, 3002)
    curve = np.sin(7 * times)

    def loss(params, row):
        padded = jnp.concatenate([curve[:1], params, curve[-1:]])
        return (padded[row[0]] - 2 * padded[row[0] + 1] + padded[row[0] + 2] - row[1]) ** 2

    solver, data = (
        lsos.lsos_auto(lsos.finite_sum(loss, convex=True)),
        (np.arange(3000), np.diff(curve, 2)),
    )
    result = lsos.solve(solver, (curve + np.sin(np.pi * times))[1:-1], KEY, data, max_epochs=20)
    assert np.abs(result.params - curve[1:-1]).max() > 0.5
    assert result.status == lsos.Status.MAX_EPOCHS
