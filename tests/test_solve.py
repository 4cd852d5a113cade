"""The loop around the solvers: seeds, grids, statuses and progress."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, classification, compilations, entry, logistic_loss

import lsos_jax as lsos
from lsos_jax import Status

X, Y = classification(203, 8)
ZERO = np.zeros(8)


@pytest.mark.parametrize("make", [lsos.lsos_auto, lambda o: lsos.lsos_bfgs(o, initial_step=0.1)])
@pytest.mark.slow
def test_twenty_seeds_equal_single_runs_and_trace_once(make):
    data = lsos.dataset(*classification(1203, 40, sparse=True))  # more than an estimate draws
    solver, keys = make(lsos.logistic(0.05)), jax.random.split(jax.random.key(1), 20)

    def run(key, data):
        return lsos.solve(solver, np.zeros(40), key, data)

    chex.clear_trace_counter()
    batched = jax.jit(jax.vmap(chex.assert_max_traces(run, n=1), (0, None)))
    batched(keys[::-1], data)
    results = batched(keys, data)
    assert len(set(results.history.value[:, 0].tolist())) == 20
    for seed in range(20):
        chex.assert_trees_all_close(entry(results, seed)[:5], run(keys[seed], data)[:5], atol=1e-9)


@pytest.mark.slow
def test_a_grid_is_one_vmap_and_a_diverging_point_harms_no_other():
    data = lsos.dataset(X, X @ np.arange(8))

    def run(step):
        return lsos.solve(lsos.baselines.mnj(lsos.least_squares(), step_size=step), ZERO, KEY, data)

    results = jax.vmap(run)(jnp.array([0.1, 1e6]))
    assert results.status.tolist() == [Status.CONVERGED, Status.DIVERGED]
    np.testing.assert_allclose(results.params[0], run(0.1).params, atol=1e-10)
    assert results.value[1] == results.state.initial_value[1]
    assert not results.params[1].any()


def test_the_compilation_counter_counts():
    with compilations() as events:
        jax.jit(lambda x: x + 12345)(1.0)
    assert events


def test_saturated_sigmoids_are_not_called_converged():
    rng = np.random.default_rng(0)
    data = lsos.dataset(rng.uniform(1, 2, (50, 1)), np.arange(50) < 20)
    solver = lsos.saga(lsos.sigmoid_least_squares(), initial_step=1e5, batch_size=50)
    result = lsos.solve(solver, np.zeros(1), KEY, data)
    assert result.history.grad_norm[-1] < 1e-7
    assert result.history.value[-1] > 0.125
    assert (result.status, result.value) == (Status.DIVERGED, 0.125)


def test_a_long_run_that_ends_in_overflow_returns_its_best_iterate():
    options = {"initial_step": 0.1, "slack_decay": 0.9, "max_rejections": 300, "fallback_step": 1e3}
    solver = lsos.lsos_bfgs(lsos.logistic(0.1), **options)
    result = lsos.solve(solver, ZERO, KEY, lsos.dataset(X, Y), max_epochs=500, tol=0)
    assert result.state.sa_phase
    assert result.status == Status.DIVERGED
    np.testing.assert_allclose(result.value, np.nanmin(result.history.value), rtol=1e-14)


def test_a_tolerance_below_rounding_stalls():
    solver = lsos.lsos_bfgs(lsos.logistic(0.1), initial_step=0.1)
    result = lsos.solve(solver, ZERO, KEY, lsos.dataset(X, Y), max_epochs=5000, tol=1e-30)
    assert result.status == Status.STALLED
    assert result.epochs < 1000
    assert result.grad_norm < 1e-14


def test_the_progress_bar_costs_nothing_when_off(capsys):
    solver, data = lsos.saga(lsos.logistic(0.1)), lsos.dataset(X, Y)

    def run(progress):
        return lambda: lsos.solve(solver, ZERO, KEY, data, max_epochs=3, tol=0, progress=progress)

    assert "callback" not in str(jax.make_jaxpr(run(False))())
    run(True)()
    jax.effects_barrier()
    assert "epoch 3/3" in capsys.readouterr().err


def test_the_data_is_no_constant_of_the_program():
    solver, data = lsos.lsos_auto(lsos.finite_sum(logistic_loss)), classification(20_000, 8)
    text = jax.jit(lambda data: lsos.solve(solver, ZERO, KEY, data)).lower(data).as_text()
    assert len(text) < data[0].nbytes


def test_a_state_of_other_data_is_refused():
    solver = lsos.saga(lsos.logistic(0.1))
    state = solver.init(ZERO, lsos.dataset(X[:50], Y[:50]))
    for use in solver.step, lambda *args: lsos.solve(solver, *args):
        with pytest.raises(ValueError, match=r"does not fit.*\(50,\).*\(203,\)"):
            use(state, KEY, lsos.dataset(X, Y))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda o: lsos.lsos_bfgs(o, initial_step=0), "initial_step must be finite and above 0"),
        (lambda o: lsos.lsos_bfgs(o, memory=0), "memory must be at least 1"),
        (lambda o: lsos.lsos_bfgs(o, batch_size=2.5), "batch_size must be an integer"),
        (lambda o: lsos.saga(o, shrink=1), "shrink must be finite and above 0 and below 1"),
        (lambda o: lsos.saga(o, step=1), "unexpected keyword argument 'step'"),
        (lambda o: lsos.lsos_newton(o, forcing=1.5), "forcing must be"),
        (lambda o: lsos.baselines.ggr(o, sketch="x"), "sketch must be"),
        (lambda o: lsos.baselines.mnj(o, step_size=np.nan), "step_size must be finite"),
        (lambda o: lsos.logistic(-1), "l2 must be finite and at least 0"),
        (lambda o: lsos.lsos_auto(logistic_loss), "finite_sum"),
        (lambda o: lsos.build_solver(o, direction="lbfgs"), "direction must be an instance"),
        (lambda o: lsos.solve(lsos.saga(o), ZERO, 0, lsos.dataset(X, Y)), "jax.random.key"),
        (lambda o: lsos.solve(lsos.saga(o), ZERO, KEY, (X, Y)), "lsos.dataset"),
    ],
)
def test_bad_options_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(lsos.logistic())


def test_each_status_has_its_own_message():
    assert len({status.message for status in Status}) == len(Status) == 7


def test_metrics_are_padded_as_the_history_and_results_print_briefly():
    objective, data = lsos.logistic(0.1), lsos.dataset(X, Y)

    def run(start):
        def metrics(w):
            return {"value": objective.value(w, data), "signs": w > 0}

        return lsos.solve(
            lsos.lsos_auto(objective), start, KEY, data, max_epochs=30, metrics=metrics
        )

    results, seen = jax.jit(jax.vmap(run))(np.stack([ZERO, ZERO + 30, ZERO + np.nan]))
    assert results.epochs[0] < results.epochs[1] < 30
    np.testing.assert_allclose(seen["value"][:2], results.history.value[:2], rtol=1e-12)
    np.testing.assert_array_equal(seen["signs"][:, -1], results.params > 0)
    assert "3 runs: 2 CONVERGED, 1 INVALID_INPUT" in repr(results)
    assert "names the cause" in " ".join(repr(results).split())
    text = repr(entry(results, 0))
    assert len(text) < 300
    assert text.startswith("Result: CONVERGED")
    assert f"{results.value[0]:.10g}" in text


def test_short_reprs():
    objective = lsos.huber(np.ones(8), delta=2, bounds=(0, None))
    assert (
        repr(lsos.lsos_auto(objective))
        == "lsos_auto(huber(l2=float64[8], bounds=(0, None), delta=2))"
    )
    assert repr(lsos.finite_sum(logistic_loss)) == "finite_sum(logistic_loss, l2=0)"
    assert repr(lsos.dataset(X, Y)) == "Dataset(203 x 8 dense, targets float64[203])"
    assert len(repr(lsos.lsos_bfgs(lsos.logistic()))) < 100
