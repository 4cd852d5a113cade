"""JAX's typed keys, strict promotion, empty batches and `shard_map`, around every solver."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, SOLVERS, classification, logistic_loss
from jax.sharding import AxisType, PartitionSpec

import lsos_jax as lsos
from lsos_jax import parts

RNG = np.random.default_rng(6)
X, ZERO = RNG.normal(size=(60, 3)), np.zeros(3)
Y, GRID = X @ [1, -2, 0.5] + 0.1 * RNG.normal(size=60), np.array([0.1, 0.5, 1.0])
SPARSE, LABELS = classification(256, 300, sparse=True)
SPLIT, WHOLE = PartitionSpec("runs"), PartitionSpec()
TRANSFORMATIONS = {
    "optimizer": lambda make: make(lsos.optimizer)(steps_per_epoch=2),
    "svrg": lambda make: make(lsos.svrg_gradient)(steps_per_epoch=2),
    "lbfgs": lambda make: make(lsos.scale_by_stochastic_lbfgs, "memory")(pair_interval=1),
    "search": lambda make: make(lsos.scale_by_lsos_linesearch)(),
}


def square(w, row):
    return (row[0] @ w - row[1]) ** 2 / 2


def exact(l2, factor=1.0):
    return jnp.linalg.solve(X.T @ X / 60 + l2 * jnp.eye(3), factor * X.T @ Y / 60)


def on_devices(function, inputs=SPLIT, outputs=SPLIT):
    mesh = jax.make_mesh((3,), ("runs",), (AxisType.Auto,))
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs)


@pytest.mark.slow
def test_keys_in_the_data_the_loss_the_state_and_the_metrics():
    key = jax.random.key(1)
    keys = jax.random.split(key, 60)
    noise = jax.vmap(jax.random.normal)(keys) + jax.random.normal(key)

    def loss(w, row):
        return square(w, (row[0], row[1] + jax.random.normal(row[2]) + jax.random.normal(key)))

    @functools.partial(jax.jit, static_argnums=0)
    def run(tol, key, data):
        direction = optax.noisy_sgd(0.2, eta=1e-20, key=key)
        rule = parts.predefined_steps(1.0)
        solver = lsos.build_solver(lsos.finite_sum(loss), direction=direction, step_rule=rule)
        return lsos.solve(solver, ZERO, key, data, tol=tol, metrics=lambda _: key)

    for tol, data in (0, (X, Y, keys)), (1e-8, lsos.shard_rows((X, Y, keys))):
        result, seen = run(tol, key, data)
        np.testing.assert_allclose(result.params, np.linalg.lstsq(X, Y + noise)[0], atol=1e-7)
        assert (seen == key).all()


def problem(name, l2):
    """An objective, a start and data that reach one family of code each."""
    sparse = lsos.dataset(SPARSE, LABELS > 0, np.arange(256) % 3)
    dense = lsos.dataset(X.astype("f4"), np.arange(60) % 3)
    stream = lsos.streaming(lambda w, x: jnp.sum((w - x) ** 2), jax.random.normal, l2)
    return {
        "sparse": (lsos.logistic(l2), np.zeros(300, "f4"), sparse),
        "l1": (lsos.huber(l2, l1=l2, bounds=(0, 1)), np.zeros(300), sparse),
        "softmax": (lsos.softmax(l2, intercept=True), np.zeros((4, 3)), dense),
        "exact": (lsos.finite_sum(square, l2), ZERO, (X, Y)),
        "general": (lsos.finite_sum(logistic_loss, l2), np.zeros(300), (SPARSE.toarray(), LABELS)),
        "stream": (stream, ZERO, None),
    }[name]


RUNS = [("lsos_auto", name) for name in ("sparse", "l1", "softmax", "exact", "general")]
RUNS += [("lsos_bfgs", "stream"), ("lsos_newton", "sparse"), ("ggr", "softmax"), ("iqn", "exact")]


@pytest.mark.parametrize(("solver", "name"), RUNS)
@pytest.mark.slow
def test_an_empty_grid_and_its_gradient_under_strict_promotion(solver, name):
    def run(l2):
        objective, start, data = problem(name, l2)
        result = lsos.solve(SOLVERS[solver](objective), start, KEY, data)
        return objective.value(result.params, data), result

    with jax.numpy_dtype_promotion("strict"):
        lowered = jax.jit(jax.vmap(jax.grad(run, has_aux=True))).lower(np.zeros(0))
    grads, results = lowered.out_info
    assert (grads.shape, results.history.value.shape) == ((0,), (0, 100))


def test_an_empty_grid_runs():
    def run(l2):
        return lsos.solve(lsos.lsos_auto(lsos.least_squares(l2)), ZERO, KEY, lsos.dataset(X, Y))

    assert jax.vmap(run)(np.zeros(0)).params.shape == (0, 3)


def train(tx, target, steps=4):
    def loss(w):
        return jnp.sum(jnp.arange(1, 4, dtype=w.dtype) * (w - target) ** 2)

    def step(carry, _):
        w, state = carry
        updates, state = tx.update(-jax.grad(loss)(w), state, w, value_fn=loss, full_fn=loss)
        return (w + updates / 100, state), None

    start = jnp.zeros(3, target.dtype) * target
    return jax.lax.scan(step, (start, tx.init(start)), length=steps)[0][0]


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_transformations_in_float32_with_injected_options_and_on_devices(name):
    with jax.enable_x64(False):
        targets = jnp.asarray(GRID)
        with jax.numpy_dtype_promotion("strict"):
            plain = functools.partial(train, TRANSFORMATIONS[name](lambda factory, *_: factory))
            expected = jax.jit(jax.vmap(plain))(targets)
        assert expected.any()
        injected = functools.partial(train, TRANSFORMATIONS[name](optax.inject_hyperparams))
        for function in jax.vmap(injected), on_devices(jax.vmap(plain)):
            np.testing.assert_allclose(jax.jit(function)(targets), expected, rtol=1e-4)


def test_saga_gradient_with_injected_options_in_float32():
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        tx = optax.inject_hyperparams(lsos.saga_gradient)(num_examples=4)
        estimate, _ = tx.update(jnp.array([1.0, 3.0]), tx.init(0.0), indices=jnp.arange(2))
    assert estimate == 2


def test_data_parallel_training_inside_shard_map():
    def run(rows, mean):
        def loss(w):
            return mean(jnp.mean(jax.vmap(square, (None, 0))(w, rows)))

        def step(carry, _):
            w, state = carry
            updates, state = tx.update(jax.grad(loss)(w), state, w, value_fn=loss, full_fn=loss)
            return (w + updates, state), None

        tx = lsos.optimizer(2)
        return jax.lax.scan(step, (ZERO, tx.init(ZERO)), length=60)[0][0]

    over_devices = functools.partial(run, mean=lambda value: jax.lax.pmean(value, "runs"))
    found = jax.jit(on_devices(over_devices, outputs=WHOLE))((X, Y))
    np.testing.assert_allclose(found, exact(0), atol=1e-6)


@pytest.mark.slow
def test_runs_and_their_gradients_inside_shard_map():
    """Each device has a penalty and a loss of its own, and all share the targets."""

    def run(l2, factor, y):
        objective = lsos.finite_sum(lambda w, row: square(w, (row[0], factor * row[1])), l2)
        return lsos.solve(lsos.lsos_auto(objective), ZERO, KEY, (X, y)).params

    def true(l2, factor, y):
        return jnp.linalg.solve(X.T @ X / 60 + l2 * jnp.eye(3), factor * X.T @ y / 60)

    def with_gradients(function):
        total = jax.value_and_grad(lambda *inputs: jnp.sum(function(*inputs) ** 2), range(3))
        return jax.jit(total)(GRID, GRID + 1, Y)

    ours = on_devices(jax.vmap(run, (0, 0, None)), (SPLIT, SPLIT, WHOLE))
    right = jax.vmap(true, (0, 0, None))
    chex.assert_trees_all_close(with_gradients(ours), with_gradients(right), atol=1e-5)


def test_steps_with_a_rate_for_each_device_inside_shard_map_without_jit():
    data, whole = lsos.dataset(X, Y), {"sampler": parts.partition(60)}

    def run(rate):
        direction, rule = optax.sgd(rate[0]), parts.predefined_steps(1.0)
        solver = lsos.build_solver(
            lsos.least_squares(), direction=direction, step_rule=rule, **whole
        )
        return solver.step(solver.init(ZERO, data), KEY, data)[0].params[None]

    np.testing.assert_allclose(on_devices(run)(GRID), np.outer(GRID, X.T @ Y / 60))


def test_a_run_that_is_the_same_on_all_devices_stays_so():
    def run(l2):
        return lsos.solve(lsos.saga(lsos.least_squares(l2)), ZERO, KEY, lsos.dataset(X, Y)).status

    assert jax.eval_shape(on_devices(run, WHOLE, WHOLE), 0.1).shape == ()


def test_a_loss_that_communicates_is_refused():
    def run(rows):
        objective = lsos.finite_sum(lambda w, row: jax.lax.pmean(square(w, row), "runs"))
        return lsos.solve(lsos.saga(objective), ZERO, KEY, rows).params

    with pytest.raises(ValueError, match="shard_rows"):
        jax.eval_shape(on_devices(run), (X, Y))


def mean_square(w, x, y):
    return jnp.mean((x @ w - y) ** 2) / 2


@pytest.mark.parametrize(
    "full_fn",
    [
        functools.partial(mean_square, x=X, y=Y),
        jax.jit(functools.partial(functools.partial(mean_square, x=X), y=Y)),
        lambda w, x=X, y=Y, scale=0.0: scale * mean_square(w, x, y),
    ],
    ids=["partial", "jitted", "defaults"],
)
def test_the_batchs_keywords_leave_the_rows_of_full_fn_alone(full_fn):
    tx, batch = lsos.svrg_gradient(5), {"x": X[:5], "y": Y[:5]}
    grad = jax.grad(mean_square)(ZERO, **batch)
    estimate, _ = tx.update(
        grad, tx.init(ZERO), ZERO, value_fn=mean_square, full_fn=full_fn, scale=1.0, **batch
    )
    np.testing.assert_allclose(estimate, -X.T @ Y / 60)


def aligned(array):
    """A copy that JAX would use in place."""
    memory = np.empty(array.size + 8)
    copy = memory[-memory.ctypes.data % 64 // 8 :][: array.size].reshape(array.shape)
    copy[...] = array
    return copy


def test_nothing_changes_with_the_users_arrays():
    arrays = features, targets, weights, start, l2 = [*map(aligned, (X, Y, Y**2, GRID, GRID))]
    data, solver = lsos.dataset(features, targets, weights), lsos.saga(lsos.least_squares(l2))
    shards = [lsos.shard_rows((features, targets), jax.devices()[:n]) for n in (1, 3)]
    kept = data, shards, solver, solver.init(start, data), lsos.optimizer(2).init(start)
    before = jax.tree.map(np.array, kept)
    for array in arrays:
        array += 1
    chex.assert_trees_all_equal(jax.tree.leaves(kept), jax.tree.leaves(before))
