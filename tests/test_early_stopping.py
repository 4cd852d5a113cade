"""`solve(..., validation=)`, against the iterates of a run without it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, SOLVERS, classification, entry
from hypothesis import given
from hypothesis import strategies as st

import lsos_jax as lsos
from lsos_jax import Status

slow = pytest.mark.slow
X, Y = classification(460, 30)
TRAIN, HELD_OUT = lsos.dataset(X[:60], Y[:60]), lsos.dataset(X[60:], Y[60:])
OBJECTIVE, ZERO = lsos.logistic(1e-5), np.zeros(30)


def held_out_loss(w):
    return lsos.logistic().value(w, HELD_OUT)


def expected(scores, patience):
    """The epoch with the best score, and the one after which patience runs out, or None."""
    best, least = 0, np.inf
    for epoch, score in enumerate(scores, 1):
        best, least = (epoch, score) if score < least else (best, least)
        if epoch - best >= patience:
            return best, epoch
    return best, None


@pytest.mark.parametrize(
    "name", [name if name == "lsos_auto" else pytest.param(name, marks=slow) for name in SOLVERS]
)
def test_every_solver_returns_the_iterate_with_the_best_score(name):
    run = functools.partial(lsos.solve, SOLVERS[name](OBJECTIVE), ZERO, KEY, TRAIN, max_epochs=60)
    free, (iterates, scores) = run(metrics=lambda w: (w, held_out_loss(w)))
    best, last = expected(scores[: free.epochs], 2)
    result, seen = run(validation=held_out_loss, patience=2, metrics=held_out_loss)
    assert result.status == Status.STOPPED_EARLY and result.epochs == last
    np.testing.assert_allclose(result.params, iterates[best - 1], atol=1e-9)
    np.testing.assert_allclose(result[1:3], entry(free.history, best - 1)[:2])
    np.testing.assert_allclose(result.state.params, iterates[last - 1], atol=1e-9)
    np.testing.assert_allclose(seen, scores[np.minimum(np.arange(60), last - 1)])
    assert "STOPPED_EARLY: The validation" in repr(result) and "tune" not in repr(result)


def counting(scores, patience):
    """The iterate is the number of the epoch, whose score is looked up."""
    solver = lsos.build_solver(
        lsos.finite_sum(lambda x, row: -x * row),
        gradient=lsos.parts.minibatch(),
        direction=lsos.parts.steepest_descent(),
        step_rule=lsos.parts.predefined_steps(1.0),
    )
    options = {"validation": lambda x: scores[x.astype(int) - 1], "patience": patience}
    return lsos.solve(solver, 0.0, KEY, np.ones(1), max_epochs=8, tol=1e-9, **options)


BATCH = jax.jit(jax.vmap(counting))
SCORES = st.lists(st.sampled_from([0, 1, 2, -3, np.nan, np.inf, -np.inf]), min_size=8, max_size=8)


@given(st.lists(st.tuples(SCORES, st.integers(1, 9)), min_size=3, max_size=3))
def test_any_scores_under_jit_and_vmap(runs):
    scores, patiences = zip(*runs, strict=True)
    results = BATCH(np.array(scores, float), np.array(patiences))
    for index, run in enumerate(runs):
        result, (best, last) = entry(results, index), expected(*run)
        assert (result.params, result.value, result.epochs) == (best, -best, last or 8)
        assert result.status == (Status.STOPPED_EARLY if last else Status.MAX_EPOCHS)


@slow
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("name", ["lsos_auto", "saga"])
def test_converged_only_at_the_point_that_converged(name, dtype):
    objective, start = lsos.logistic(0.3), ZERO.astype(dtype)
    run = functools.partial(lsos.solve, SOLVERS[name](objective), key=KEY, data=TRAIN, patience=99)
    free, iterates = run(start, metrics=lambda w: w)
    own = run(start, validation=lambda w: objective.value(w, TRAIN))
    assert own.status == free.status == Status.CONVERGED and own.params.dtype == dtype
    np.testing.assert_array_equal(own.params, free.params)
    other = run(start, validation=lambda w: jnp.any(w != iterates[0]))
    assert other.status == Status.STOPPED_EARLY and other.epochs == free.epochs
    np.testing.assert_array_equal(other.params, iterates[0])


@slow
def test_an_overflow_is_no_best_score():
    solver = lsos.baselines.mnj(lsos.least_squares(), step_size=1e300)
    result = lsos.solve(solver, ZERO, KEY, TRAIN, validation=lambda w: -jnp.sum(w != 0))
    assert result.status == Status.DIVERGED and not result.params.any()


@slow
@pytest.mark.parametrize("form", ["sharded", "lazy"])
def test_other_forms_of_rows(form):
    def run(train, held_out):
        score = functools.partial(lsos.logistic().value, data=held_out)
        return lsos.solve(
            lsos.lsos_auto(OBJECTIVE), ZERO, KEY, train, validation=score, metrics=score
        )

    if form == "lazy":
        result, seen = run(*(lsos.dataset(lsos.lazy_rows(X[a]), Y[a]) for a in np.s_[:60, 60:]))
    else:
        result, seen = run(lsos.shard_rows(TRAIN), HELD_OUT)
        with pytest.raises(ValueError, match="rows that are not sharded"):
            run(lsos.shard_rows(TRAIN), lsos.shard_rows(HELD_OUT))
    assert result.status == Status.STOPPED_EARLY
    assert held_out_loss(np.array(result.params)) == pytest.approx(seen.min()) != seen[-1]


@slow
def test_only_a_converged_result_is_differentiated():
    def total(l2, sign, max_epochs=30):
        solver, options = lsos.lsos_auto(lsos.logistic(l2)), {"max_epochs": max_epochs}
        if sign is not None:
            options["validation"] = lambda w: sign * lsos.logistic(l2).value(w, TRAIN)
        return lsos.solve(solver, ZERO, KEY, TRAIN, **options).params.sum()

    slopes = jax.vmap(jax.grad(total), (None, 0))(0.01, jnp.array([1.0, -1.0]))
    np.testing.assert_allclose(slopes, [jax.grad(total)(0.01, None), np.nan])
    assert np.isnan(jax.grad(total)(0.01, 1.0, max_epochs=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"validation": HELD_OUT}, "validation must be a function"),
        ({"validation": lambda w: w}, r"one number, but it returned float64\[30\]"),
        ({"validation": lambda w: None}, "one number, but it returned None"),
        ({"validation": lambda w: 1j}, "a real number"),
        ({"validation": jnp.sum, "patience": 0}, "patience must be at least 1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lsos.solve(lsos.lsos_auto(OBJECTIVE), ZERO, KEY, TRAIN, **options)
