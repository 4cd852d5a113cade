"""Our parts in optax's chains, and optax in our solvers."""

import functools
import inspect

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, classification, drawn, entry, flax_nnx, logistic_loss, take_steps

import lsos_jax as lsos
from lsos_jax import parts
from lsos_jax.experiments.reference import logistic_optimum

X, Y = classification(196, 8)
ZERO, L2 = np.zeros(8), 0.05
OBJECTIVE = lsos.finite_sum(logistic_loss, L2)


def on(rows):
    return lambda params: OBJECTIVE.value(params, (jnp.array(X)[rows], jnp.array(Y)[rows]))


def chain(initial_step=0.1, before=(), after=(), **options):
    search = lsos.scale_by_lsos_linesearch(initial_step, **options)
    return optax.chain(*before, lsos.scale_by_stochastic_lbfgs(), optax.scale(-1.0), search, *after)


def train(tx, key=KEY, params=ZERO, steps=150, loss=on, poison=-1, check=True):
    """Batches of 98 rows. The gradient of step `poison` is NaN."""

    def step(carry, inputs):
        params, state = carry
        rows = jax.random.permutation(inputs[1], 196)
        value, grad = jax.value_and_grad(loss(rows[:98]))(params)
        grad = jax.tree.map(lambda g: jnp.where(inputs[0] == poison, jnp.nan, g), grad)
        extra = {"check_fn": loss(rows[-1:]), "unknown": 1} if check else {}
        updates, state = tx.update(
            grad, state, params, value=value, grad=grad, value_fn=loss(rows[:98]), **extra
        )
        return (optax.apply_updates(params, updates), state), None

    inputs = jnp.arange(steps), jax.random.split(key, steps)
    return jax.lax.scan(step, (params, tx.init(params)), inputs)[0]


def assert_trained(params):
    assert OBJECTIVE.value(params, (X, Y)) - logistic_optimum(X, Y, L2) < 5e-3


def test_the_chain_reproduces_the_solver():
    options = {"slack_decay": 0.8, "max_rejections": 8, "fallback_horizon": 0.1}
    gradient = parts.saga(refresh_after_step=False)
    solver = lsos.lsos_bfgs(OBJECTIVE, initial_step=0.05, gradient=gradient, **options)
    states, infos = take_steps(solver, ZERO, (X, Y), 100)
    assert states.sa_phase[-1]

    saga = optax.chain(lsos.saga_gradient(196), optax.add_decayed_weights(L2))
    tx = optax.chain(
        lsos.scale_by_stochastic_lbfgs(delay=False),
        optax.scale(-1.0),
        lsos.scale_by_lsos_linesearch(0.05, **options),
    )

    def estimate(params, table, rows):
        examples = jnp.array(X)[rows], jnp.array(Y)[rows]
        grads = jax.vmap(jax.grad(logistic_loss), (None, 0))(params, examples)
        return saga.update(grads, table, params, indices=rows)

    def step(carry, rows):
        (params, table, state), (batch, check, hessian) = carry, rows
        grad, table = estimate(params, table, batch)
        functions = {"value_fn": on(batch), "check_fn": on(check), "hessian_fn": on(hessian)}
        updates, state = tx.update(grad, state, params, grad=grad, **functions)
        return (params + updates, table, state), params + updates

    start = ZERO, estimate(ZERO, saga.init(ZERO), np.arange(196))[1], tx.init(ZERO)
    rows = infos.batch, infos.check_batch, np.roll(infos.hessian_batch, 1, axis=0)
    (_, _, state), iterates = jax.lax.scan(step, start, rows)
    np.testing.assert_allclose(iterates, states.params, atol=1e-9)
    assert optax.tree.get(state, "num_rejected") == states.num_rejected[-1]


def test_a_new_pair_acts_from_the_next_update():
    tx = lsos.scale_by_stochastic_lbfgs(pair_interval=2)
    state, scaled = tx.init(0.0), []
    for k in range(7):
        update, state = tx.update(1.0, state, float(k), value_fn=lambda w, c: c * w**2, c=2.0)
        scaled.append(update)
    np.testing.assert_allclose(scaled, [1, 1, 1, 1, 1, 0.25, 0.25])


@pytest.mark.slow
def test_vmap_over_seeds_and_steps():
    def run(key, step):
        return train(chain(step), key)[0]

    keys, steps = jax.random.split(KEY, 3), jnp.array([0.02, 0.05, 0.1])
    together = jax.jit(jax.vmap(run))(keys, steps)
    np.testing.assert_allclose(together[1], run(keys[1], steps[1]), atol=1e-9)
    assert_trained(together[1])


def test_with_clipping_and_weight_decay():
    params, _ = train(chain(after=[optax.clip_by_global_norm(1e-3)]), steps=20)
    assert 0.015 < np.linalg.norm(params) <= 0.02
    decayed, _ = train(chain(before=[optax.add_decayed_weights(0.3)]))
    assert np.linalg.norm(decayed) < 0.7 * np.linalg.norm(train(chain())[0])


def test_with_inject_hyperparams():
    tx = optax.chain(
        optax.inject_hyperparams(lsos.scale_by_stochastic_lbfgs)(memory=4),
        optax.scale(-1.0),
        optax.inject_hyperparams(lsos.scale_by_lsos_linesearch)(
            optax.linear_schedule(0.2, 0.0625, 50)
        ),
    )
    params, state = train(tx)
    assert_trained(params)
    assert optax.tree.get(state, "step_size") == 0.0625


def test_with_apply_if_finite_in_float32():
    params, state = train(optax.apply_if_finite(chain(), 3), params=ZERO.astype("f4"), poison=20)
    assert (state.total_notfinite, params.dtype) == (1, np.float32)
    assert_trained(params)


def test_a_frozen_leaf_stays_although_it_has_a_gradient():
    start, labels = {"free": ZERO, "frozen": np.ones(8)}, {"free": "free", "frozen": "frozen"}

    def loss(rows):
        """Inside a mask, `value_fn` receives no frozen leaves, and so it closes over them."""

        def value(params):
            hidden = isinstance(params["frozen"], optax.MaskedNode)
            return on(rows)(params["free"] * (start if hidden else params)["frozen"])

        return value

    assert jax.grad(loss(np.arange(196)))({**start, "free": ZERO + 1})["frozen"].all()
    tx = optax.multi_transform({"free": chain(), "frozen": optax.set_to_zero()}, labels)
    params, _ = train(tx, params=start, loss=loss)
    assert_trained(params["free"])
    np.testing.assert_array_equal(params["frozen"], 1)


def test_with_optaxs_own_search():
    search = optax.scale_by_backtracking_linesearch(20, max_learning_rate=0.1)
    tx = optax.chain(lsos.scale_by_stochastic_lbfgs(), optax.scale(-1.0), search)
    assert_trained(train(tx, check=False)[0])


@pytest.mark.parametrize("library", ["flax", "equinox"])
@pytest.mark.slow
def test_it_trains_a_network(library):
    key = jax.random.key(0)
    if library == "flax":
        nnx = flax_nnx()
        rngs = nnx.Rngs(0)
        layers = nnx.Linear(8, 16, rngs=rngs), nnx.tanh, nnx.Linear(16, 1, rngs=rngs)
        graph, params = nnx.split(nnx.Sequential(*layers))
        model_of = functools.partial(nnx.merge, graph)
    else:
        params, rest = eqx.partition(eqx.nn.MLP(8, 1, 16, 1, jnp.tanh, key=key), eqx.is_array)
        model_of = functools.partial(eqx.combine, rest)
    inputs, targets = jnp.array(X), jnp.array(X[:, 0] * X[:, 1])

    def loss(rows):
        return lambda p: jnp.mean((jax.vmap(model_of(p))(inputs[rows])[:, 0] - targets[rows]) ** 2)

    trained, _ = train(chain(0.5, slack=1e-3), params=params, loss=loss, steps=300)
    chex.assert_trees_all_equal_shapes_and_dtypes(trained, params)
    assert loss(np.arange(196))(trained) < 0.1 * np.var(targets)


def test_saga_gradient_with_padding_repeats_and_bad_input():
    tx = optax.inject_hyperparams(lsos.saga_gradient)(num_examples=4)
    state = tx.init({"w": 0.0})
    update = jax.jit(
        lambda g, state, rows: tx.update({"w": jnp.array(g)}, state, indices=jnp.array(rows))
    )
    estimate, state = update([2.0, 2.0, np.nan], state, [1, 1, -1])
    assert estimate["w"] == 2
    estimate, state = update([3.0, 5.0, 0.0], state, [1, 0, -1])
    assert estimate["w"] == ((3 - 2) + (5 - 0)) / 2 + 2 / 4
    with pytest.raises(ValueError, match="one gradient for each of the indices"):
        tx.update({"w": jnp.ones(2)}, state, indices=jnp.arange(3))
    with pytest.raises(ValueError, match="out of range"):
        tx.update({"w": jnp.ones(1)}, state, indices=[4])
    with pytest.raises(TypeError, match="value_fn"):
        chain().update(ZERO, chain().init(ZERO), ZERO)


def test_adam_as_the_direction():
    solver = lsos.build_solver(OBJECTIVE, direction=optax.adam(0.01))
    result = lsos.solve(solver, ZERO, KEY, (X, Y))
    assert result.value - logistic_optimum(X, Y, L2) < 1e-10

    rule = parts.predefined_steps(1.0)
    plain = lsos.build_solver(
        OBJECTIVE, gradient=parts.minibatch(), direction=optax.adam(0.01), step_rule=rule
    )
    states, infos = take_steps(plain, ZERO, (X, Y), 5)
    params, state = ZERO, optax.adam(0.01).init(ZERO)
    for k in range(5):
        updates, state = optax.adam(0.01).update(jax.grad(on(drawn(infos.batch[k])))(params), state)
        params = params + updates
        np.testing.assert_allclose(entry(states, k).params, params, atol=1e-7)


def test_clipping_after_the_direction():
    solver = lsos.build_solver(OBJECTIVE, transform=optax.clip_by_global_norm(0.01))
    states, _ = take_steps(solver, ZERO, (X, Y), 30)
    np.testing.assert_allclose(np.linalg.norm(np.diff(states.params, axis=0), axis=1), 0.01)


def test_the_line_search_has_the_defaults_of_the_solvers():
    ours, theirs = map(inspect.signature, (lsos.scale_by_lsos_linesearch, lsos.parts.line_search))
    assert all(ours.parameters[name] == theirs.parameters[name] for name in ours.parameters)


@pytest.mark.parametrize(
    "tx",
    [
        lsos.optimizer(4),
        lsos.svrg_gradient(4),
        lsos.saga_gradient(4),
        lsos.scale_by_stochastic_lbfgs(),
        lsos.scale_by_lsos_linesearch(),
    ],
)
@pytest.mark.parametrize("label", ["used", "unused"])
def test_a_group_without_entries_is_passed_over(tx, label):
    params = {"w": jnp.ones(2), "empty": jnp.ones(0)}
    groups = optax.multi_transform(
        {"used": optax.sgd(0.25), "unused": tx}, {"w": "used", "empty": label}
    )
    update = jax.jit(lambda state: groups.update(params, state, params, value_fn=optax.tree.sum))
    updates, state = update(groups.init(params))
    chex.assert_trees_all_equal(updates, {"w": np.full(2, -0.25), "empty": np.ones(0)})
    chex.assert_trees_all_equal_structs(state, groups.init(params))


def test_under_jit_an_index_past_the_end_of_the_table_gives_nan():
    tx = lsos.saga_gradient(3)
    estimate = jax.jit(lambda rows: tx.update(jnp.ones(2), tx.init(0.0), indices=rows)[0])
    assert estimate(np.array([1, 2])) == 1 and np.isnan(estimate(np.array([1, 3])))
