"""The rows that a user's parts draw count as data passes, once each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, classification, logistic_loss, take_steps
from jax import lax

import lsos_jax as lsos
from lsos_jax import parts

DATA, ZERO = lsos.dataset(*classification(60)), np.zeros(5)
STEPS = np.arange(12)


class Rule(parts.StepRule):
    """`draw(context)` gives the rows that it reports, if any."""

    def __init__(self, draw):
        self.draw = draw

    def step(self, state, context, direction):
        return parts.Move(0.1, check_batch=self.draw(context)), state


class Recursive(parts.GradientEstimator):
    """It looks at 30 other rows once an epoch, and at 4 in each step."""

    def estimate(self, state, context):
        def grad(size, purpose):
            return context.problem.sample(context.x, context.draw(size, purpose)).grad

        return lax.cond(context.new_epoch, lambda: grad(30, "many"), lambda: grad(4, "few")), state

    def update(self, state, context, x_next):
        context.draw(4, "few")
        return state


def further_rows(objective=None, data=DATA, **own):
    """In each step, beside its batch of 12."""
    plain = {"gradient": parts.minibatch(), "step_rule": parts.predefined_steps(0.1)}
    solver = lsos.build_solver(
        objective or lsos.logistic(0.1),
        sampler=parts.partition(12),
        direction=parts.steepest_descent(),
        **plain | own,
    )
    passes = take_steps(solver, ZERO, data, len(STEPS))[0].passes
    return np.diff(60 * passes.whole + passes.rows, prepend=0) - 12


def unreported(draw):
    return lambda context: [draw(context), None][1]


def best_of(context):
    rows = context.draw(9, "a")
    return rows[jnp.argsort(context.problem.sample(context.x, rows).row_grads())[:2]]


def in_branches(context):
    branches = [lambda size=size: context.draw(size, "a").sum() for size in (2, 3, 5)]
    lax.switch(context.k % 3, branches)


def in_a_loop(context):
    lax.fori_loop(0, 3, lambda _, total: total + context.draw(6, "a").sum(), 0)


def reported_from_a_branch(context):
    return lax.cond(context.k % 2, lambda: context.draw(3, "a"), lambda: jnp.full(3, -1, "i4"))


@pytest.mark.parametrize(
    ("draw", "counts"),
    [
        (unreported(lambda c: c.draw(7, "a")), 7),
        (unreported(lambda c: c.draw(1000, "a")), 60),
        (unreported(lambda c: (c.draw(7, "a"), c.draw(5, "a"), c.draw(2, "b"))), 9),
        (lambda c: c.draw(7, "a"), 7),
        (lambda c: (c.draw(7, "a"), c.draw(7, "b"))[0], 14),
        (lambda c: jnp.concatenate([c.draw(7, "a"), c.draw(2, "b")]), 9),
        (lambda c: (c.draw(7, "a"), jnp.arange(3, dtype="i4"))[1], 10),
        (lambda c: jnp.where(c.k < 4, c.draw(7, "a"), -1), 7 * (STEPS < 4)),
        (best_of, 9),
        (in_branches, np.array([2, 3, 5])[STEPS % 3]),
        (in_a_loop, 6),
        (reported_from_a_branch, 3 * (STEPS % 2)),
    ],
)
def test_a_step_rule(draw, counts):
    np.testing.assert_array_equal(further_rows(step_rule=Rule(draw)), counts)


@pytest.mark.parametrize("form", ["stored", "streaming"])
def test_an_estimator_beside_the_line_search(form):
    def example(key):
        return jax.random.normal(key, (5,)), 1.0

    stream = lsos.streaming(logistic_loss, example, epoch_size=60), None
    own = {"gradient": Recursive(), "step_rule": parts.line_search()}
    counts = further_rows(*stream * (form == "streaming"), **own)
    np.testing.assert_array_equal(counts, 1 + 4 + 30 * (STEPS % 5 == 0))
    if form == "streaming":
        counts = further_rows(*stream, gradient=parts.svrg())
        np.testing.assert_array_equal(counts, 60 * (STEPS % 5 == 0))


@pytest.mark.slow
@pytest.mark.parametrize("sharded", [False, True])
def test_a_history_under_vmap(sharded):
    rule = Rule(lambda c: lax.cond(c.grad[0] > 0, lambda: c.draw(6, "a"), lambda: c.draw(6, "b")))
    own = {"sampler": parts.partition(12), "gradient": Recursive(), "step_rule": rule}
    solver = lsos.build_solver(lsos.logistic(0.1), direction=parts.steepest_descent(), **own)
    data = lsos.shard_rows(DATA) if sharded else DATA
    keys = jax.random.split(KEY, 3)
    result = jax.vmap(lambda key: lsos.solve(solver, ZERO, key, data, max_epochs=2, tol=0))(keys)
    an_epoch = 60 + 30 + 5 * (6 + (6 if sharded else 4))  # each of three devices draws 2 of 4
    np.testing.assert_allclose(result.history.data_passes, [[an_epoch / 60, an_epoch / 30]] * 3)
