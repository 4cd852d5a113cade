"""`lsos_bfgs` against a NumPy transcription of Algorithm 2, on the rows that it drew."""

import numpy as np
import pytest
import reference
from helpers import classification, drawn, logistic_loss, sigmoid_loss, take_steps

import lsos_jax as lsos


def replay(solver, model, data, **options):
    states, infos = take_steps(solver, np.zeros(model.n), data, 100)
    rows = [map(drawn, field) for field in (infos.batch, infos.check_batch, infos.hessian_batch)]
    draws = list(zip(*rows, strict=True))
    x, t, j, rejected, fallback = zip(*reference.algorithm_2(model, draws, **options), strict=True)
    np.testing.assert_allclose(states.params, x, rtol=0, atol=1e-9)
    np.testing.assert_allclose(infos.step_size, t, rtol=1e-9)
    np.testing.assert_array_equal(infos.num_backtracks, j)
    np.testing.assert_array_equal(states.num_rejected, rejected)
    np.testing.assert_array_equal(infos.accepted, np.diff(rejected, prepend=0) == 0)
    np.testing.assert_array_equal(states.sa_phase, fallback)
    rows_drawn = model.N + sum(len(rows) for step in draws for rows in step)
    assert states.passes.whole[-1] * model.N + states.passes.rows[-1] == rows_drawn
    return states, infos


@pytest.mark.parametrize("general", [False, True], ids=["linear_model", "finite_sum"])
@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize("convex", [True, False], ids=["convex", "damped"])
def test_iterates_through_rejections_and_into_the_predefined_steps(convex, sparse, general):
    X, y = classification(203, 40 if sparse else 8, sparse=sparse)
    objective = (lsos.logistic if convex else lsos.sigmoid_least_squares)(0.05)
    if general:
        objective = lsos.finite_sum(logistic_loss if convex else sigmoid_loss, 0.05, convex=convex)
    data = (X, y) if general and not sparse else lsos.dataset(X, y)
    options = {
        "initial_step": 0.05,
        "slack_decay": 0.8,
        "max_rejections": 8,
        "fallback_horizon": 0.1,
    }
    model = reference.Model(X, y, 0.05, convex)
    states, _ = replay(lsos.lsos_bfgs(objective, **options), model, data, **options)
    assert states.direction.pairs.num_stored[-1] > 10, "the ring buffer must wrap"
    assert states.sa_phase[-5]
    assert not states.sa_phase[30]


def test_the_defaults_are_the_papers():
    X, y = classification(400, 4)
    solver, model = lsos.lsos_bfgs(lsos.logistic(1.0)), reference.Model(X, y, 1.0)
    _, infos = replay(solver, model, lsos.dataset(X, y))
    sizes = infos.batch.shape[1], infos.check_batch.shape[1], infos.hessian_batch.shape[1]
    assert sizes == (20, 1, 60)


def test_backtracking_and_the_refresh_at_the_old_iterate():
    X, y = classification(203, 8)
    options = {"initial_step": 8.0, "slack_decay": 0.9, "memory": 3, "pair_interval": 2}
    gradient = lsos.parts.saga(refresh_after_step=False)
    solver = lsos.lsos_bfgs(lsos.logistic(0.5), gradient=gradient, **options)
    model = reference.Model(X, y, 0.5)
    _, infos = replay(solver, model, lsos.dataset(X, y), refresh_after_step=False, **options)
    assert infos.num_backtracks.max() >= 3


def test_saga_is_the_same_without_curvature():
    X, y = classification(203, 8)
    solver, model = lsos.saga(lsos.logistic(0.05), slack_decay=0.8), reference.Model(X, y, 0.05)
    replay(solver, model, lsos.dataset(X, y), slack_decay=0.8, second_order=False)
