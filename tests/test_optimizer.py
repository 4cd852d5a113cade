"""`optimizer` and `svrg_gradient`."""

import functools
import math

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, classification, flax_nnx
from jax.flatten_util import ravel_pytree
from scipy.stats import ortho_group

import lsos_jax as lsos
from lsos_jax._core.vectors import Vector
from lsos_jax.curvature.running import RunningKronecker
from lsos_jax.experiments.reference import logistic_optimum

X, Y = map(jnp.array, classification(1024, 10))
BEST, ZERO = logistic_optimum(np.array(X), np.array(Y), 1e-3), np.zeros(10)


def logistic(w, rows):
    margins = (Y[rows, None] * X[rows]).astype(w.dtype) @ w
    return jnp.logaddexp(0, -margins).mean() + 1e-3 * w @ w / 2


def train(tx, loss=logistic, params=ZERO, steps=16, epochs=60, full=True, key=KEY, poison=-1):
    """The last parameters and state, and the loss after each epoch. Row `poison` gives NaN."""
    extra = {"full_fn": lambda p: loss(p, np.arange(1024))} if full else {}
    tx = optax.with_extra_args_support(tx)

    def step(carry, rows):
        def value_fn(p):
            return loss(p, rows) * jnp.where(jnp.any(rows == poison), jnp.nan, 1)

        grad = jax.grad(value_fn)(carry[0])
        updates, state = tx.update(grad, carry[1], carry[0], value_fn=value_fn, other=1, **extra)
        return (optax.apply_updates(carry[0], updates), state), None

    def epoch(carry, key):
        carry, _ = jax.lax.scan(step, carry, jax.random.permutation(key, 1024).reshape(steps, -1))
        return carry, loss(carry[0], np.arange(1024))

    carry, values = jax.lax.scan(epoch, (params, tx.init(params)), jax.random.split(key, epochs))
    return *carry, values


@pytest.mark.parametrize("steps", [1, 64])
def test_any_scale_and_seed_reaches_the_optimum_without_rising(steps):
    def run(scale, key):
        loss = lambda w, rows: scale * logistic(w, rows)  # noqa: E731
        return train(lsos.optimizer(steps), loss, steps=steps, key=key)[2] / scale

    values = jax.vmap(run)(np.array([1e-6, 1, 1e6]), jax.random.split(KEY, 3))
    assert np.abs(values[:, -1] - BEST).max() < 1e-10
    assert np.diff(values, prepend=np.log(2)).max() < 1e-14


def test_nan_batches_are_skipped_in_float32():
    params, state, _ = train(lsos.optimizer(16), params=ZERO.astype("f4"), poison=5)
    chex.assert_tree_all_finite(state)
    assert params.dtype == np.float32
    assert logistic(params.astype(float), np.arange(1024)) - BEST < 1e-7


@functools.cache
def regression(steps, dtype):
    """Clean data, and a function that goes on with some epochs: its batches may see other data."""
    tx, start = lsos.optimizer(steps), np.zeros(10, dtype)

    def loss_on(table):
        return lambda w: jnp.mean((table[:, :-1] @ w - table[:, -1]) ** 2) / 2

    @jax.jit
    def go_on(carry, table, seen, epochs):
        def step(carry, rows):
            (w, state), value_fn = carry, loss_on(seen[rows])
            updates, state = tx.update(
                jax.grad(value_fn)(w), state, w, value_fn=value_fn, full_fn=loss_on(table)
            )
            return (w + updates, state), None

        def epoch(index, carry):
            order = jax.random.permutation(jax.random.key(index), len(table))
            return jax.lax.scan(step, carry, order.reshape(steps, -1))[0]

        return jax.lax.fori_loop(0, epochs, epoch, carry)

    return np.c_[X, X[:, :7].sum(1) + Y].astype(dtype), go_on, (start, tx.init(start))


def error(carry, table):
    chex.assert_tree_all_finite(carry)
    best = np.linalg.lstsq(table[:, :-1].astype(float), table[:, -1].astype(float))[0]
    return np.abs(carry[0] - best).max() / np.finfo(table.dtype).eps


SLOW = pytest.mark.slow
REGRESSIONS = [(16, "f4"), pytest.param(2, "f8", marks=SLOW)]


@pytest.mark.parametrize(("steps", "dtype"), REGRESSIONS)
@pytest.mark.parametrize("epochs", [10, 300])
def test_it_follows_when_the_data_change(epochs, steps, dtype):
    table, go_on, fresh = regression(steps, dtype)
    trained = go_on(fresh, table, table, epochs)
    for seed, size in enumerate([1e-3, 1e-3, 0.1, 0.5, 0.5, 0.5, 100]):
        new = table.copy()
        new[:, -1] += size * np.random.default_rng(seed).normal(size=len(new))
        assert error(go_on(trained, new, new, 100), new) < 100 * max(size, 1)


@pytest.mark.parametrize(("steps", "dtype"), REGRESSIONS)
@pytest.mark.parametrize("column", [3, pytest.param(-1, marks=SLOW)], ids=["feature", "target"])
@pytest.mark.parametrize("epochs", [1, pytest.param(50, marks=SLOW)])
def test_it_recovers_from_one_huge_value(epochs, column, steps, dtype):
    table, go_on, fresh = regression(steps, dtype)
    before = go_on(fresh, table, table, epochs)

    def value(carry):
        return np.mean((table[:, :-1] @ np.asarray(carry[0], float) - table[:, -1]) ** 2)

    for size in 1e3, 1e6, 1e9, 1e10, 1e12, 1e15, 1e19, 1e30:
        spoilt = table.copy()
        spoilt[7, column] = size
        in_a_batch, everywhere = go_on(before, table, spoilt, 1), go_on(before, spoilt, spoilt, 2)
        assert value(in_a_batch) <= value(before) * 1.001
        for after in in_a_batch, everywhere:
            assert error(go_on(after, table, table, 400), table) < 100


@pytest.mark.parametrize("culprit", ["value_fn", "full_fn"])
def test_one_nan_in_a_long_gradient_is_seen_although_the_value_is_finite(culprit):
    def sound(w):
        return jnp.sum((w - 1) ** 2)

    losses = {"value_fn": sound, "full_fn": sound}
    losses[culprit] = lambda w: sound(w) + jnp.sqrt(w[2500] ** 2)
    tx, w = lsos.optimizer(4), jnp.zeros(5000)
    step = jax.jit(lambda w: tx.update(jax.grad(losses["value_fn"])(w), tx.init(w), w, **losses))
    updates, state = step(w)
    chex.assert_tree_all_finite((updates, state))
    assert np.any(updates != 0) == (culprit == "full_fn")


def test_without_full_fn_it_goes_on_improving_and_beats_prodigy():
    errors = train(lsos.optimizer(16), full=False, epochs=200)[2] - BEST
    assert errors[-20:].mean() < errors[10:30].mean() / 3
    assert errors[-1] < train(optax.contrib.prodigy(), epochs=200)[2][-1] - BEST


def test_without_full_fn_every_batch_of_a_fixed_order_counts_alike():
    tx, centres = lsos.optimizer(4), jnp.array([[-3.0, 1], [-1, -1], [1, 2], [3, -2]])

    def step(carry, centre):
        value_fn = lambda w: jnp.sum((w - centre) ** 2)  # noqa: E731
        updates, state = tx.update(jax.grad(value_fn)(carry[0]), *carry[::-1], value_fn=value_fn)
        return (carry[0] + updates, state), None

    start = jnp.array([5.0, 5.0])
    (end, _), _ = jax.lax.scan(step, (start, tx.init(start)), jnp.tile(centres, (300, 1)))
    np.testing.assert_allclose(end, centres.mean(0), atol=0.05)


def test_svrg_is_its_formula_and_takes_one_full_pass_an_epoch():
    calls, tx = [], lsos.svrg_gradient(3)

    def full_fn(w):
        jax.debug.callback(lambda: calls.append(None))
        return jnp.sum(w**4)

    @jax.jit
    def update(state, w, c):
        return tx.update(2 * c * w, state, w, value_fn=lambda w: c * w @ w, full_fn=full_fn)

    points, state = np.arange(14.0).reshape(7, 2), tx.init(np.zeros(2))
    for k, w in enumerate(points):
        (estimate, state), anchor = update(state, w, k), points[k - k % 3]
        np.testing.assert_allclose(estimate, 2 * k * (w - anchor) + 4 * anchor**3)
    jax.effects_barrier()
    assert len(calls) == 3
    with pytest.raises(TypeError, match="full_fn"):
        tx.update(w, state, w, value_fn=full_fn)


def test_svrg_takes_sgd_to_the_optimum():
    assert train(optax.chain(lsos.svrg_gradient(16), optax.sgd(2.0)))[2][-1] - BEST < 1e-10


def test_clipping_weight_decay_and_freezing_keep_their_meaning():
    def loss(p, rows):
        return logistic(p["w"] * p["frozen"], rows)

    tx = optax.chain(
        optax.clip_by_global_norm(0.05),
        optax.add_decayed_weights(0.1),
        optax.masked(optax.set_to_zero(), {"w": False, "frozen": True}),
        lsos.optimizer(16),
    )
    params, *_ = train(tx, loss, {"w": ZERO, "frozen": np.ones(10)})
    np.testing.assert_array_equal(params["frozen"], 1)
    slope = jax.grad(logistic)(params["w"], np.arange(1024))
    clipped = slope * min(1, 0.05 / np.linalg.norm(slope))
    np.testing.assert_allclose(clipped, -0.1 * params["w"], atol=1e-3)


@pytest.mark.parametrize(
    ("shapes", "steps"),
    [
        ([(), (1,), (1, 1)], 16),
        *(pytest.param(*each, marks=pytest.mark.slow) for each in [([()], 16), ([()], 1)]),
        pytest.param([(3,), ()], 16, marks=pytest.mark.slow),
        pytest.param("parallel", 16, marks=pytest.mark.slow),
    ],
)
def test_clipping_and_decay_leave_the_ridge_solution_in_place(shapes, steps):
    """Nearly every batch is clipped. Two equal columns keep the gradient parallel to the params."""
    columns = X[:, [0, 0]] if shapes == "parallel" else X[:, : sum(map(math.prod, shapes))]
    start = [np.ones(shape) for shape in ([(2,)] if shapes == "parallel" else shapes)]
    targets, decayed = X[:, 0] - 2 * X[:, 1] + Y, [i != 1 for i in range(len(start))]

    def loss(p, rows):
        return jnp.mean((columns[rows] @ ravel_pytree(p)[0] - targets[rows]) ** 2) / 2

    @jax.jit
    def fit(before, limit, after):
        first, last = (optax.add_decayed_weights(rate, decayed) for rate in (before, after))
        tx = optax.chain(first, optax.clip_by_global_norm(limit), last, lsos.optimizer(steps))
        return ravel_pytree(train(tx, loss, start, steps, epochs=2000 // steps)[0])[0]

    mask = np.repeat(decayed, [leaf.size for leaf in start])
    for before, limit, after in (0, 0.1, 0), (0.3, 0.1, 0), (0.3, 1e9, 0), (0, 0.1, 0.01):
        hessian = columns.T @ columns / 1024 + np.diag((before + after) * mask)
        best = np.linalg.lstsq(hessian, columns.T @ targets / 1024)[0]
        found = fit(float(before), limit, float(after))
        np.testing.assert_allclose(columns @ found, columns @ best, atol=1e-6)


@pytest.mark.slow
def test_a_network_ends_below_tuned_adam_with_twice_the_epochs():
    rng, targets = np.random.default_rng(0), jnp.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2]
    start = [rng.normal(size=shape) / shape[0] ** 0.5 for shape in [(10, 16), (16, 16), (16,)]]

    def loss(p, rows):
        return jnp.mean(
            (jax.nn.gelu(jax.nn.gelu(X[rows] @ p[0]) @ p[1]) @ p[2] - targets[rows]) ** 2
        )

    adam = jax.vmap(lambda rate: train(optax.adam(rate), loss, start)[2][-1])
    assert (
        train(lsos.optimizer(16), loss, start, epochs=30)[2][-1]
        < adam(np.logspace(-3, -1, 5)).min()
    )


@pytest.mark.parametrize("library", ["flax", "equinox"])
@pytest.mark.slow
def test_models_from_a_python_loop(library):
    tx, targets = optax.chain(optax.clip_by_global_norm(1.0), lsos.optimizer(8)), X[:, 0] * X[:, 1]

    def loss(model, rows):
        return jnp.mean((jax.vmap(model)(X[rows])[:, 0] - targets[rows]) ** 2)

    if library == "flax":
        nnx = flax_nnx()
        rngs = nnx.Rngs(0)
        model = nnx.Sequential(
            nnx.Linear(10, 16, rngs=rngs), nnx.tanh, nnx.Linear(16, 1, rngs=rngs)
        )
        state, graph = nnx.Optimizer(model, tx, wrt=nnx.Param), nnx.graphdef(model)

        @nnx.jit
        def step(model, state, rows):
            grads = nnx.grad(loss)(model, rows)
            state.update(model, grads, value_fn=lambda p: loss(nnx.merge(graph, p), rows))
            return model, state
    else:
        model = eqx.nn.MLP(10, 1, 16, 1, jnp.tanh, key=jax.random.key(0))
        state = tx.init(eqx.filter(model, eqx.is_array))

        @eqx.filter_jit
        def step(model, state, rows):
            params, rest = eqx.partition(model, eqx.is_array)
            value_fn = lambda p: loss(eqx.combine(p, rest), rows)  # noqa: E731
            updates, state = tx.update(jax.grad(value_fn)(params), state, params, value_fn=value_fn)
            return eqx.apply_updates(model, updates), state

    for rows in np.random.default_rng(0).integers(1024, size=(160, 128)):
        model, state = step(model, state, rows)
    assert loss(model, np.arange(1024)) < 0.05 * targets.var()


@pytest.mark.parametrize(
    "shapes",
    [[(784, 128), (128,), (128, 10)], [(100, 100)] * 10, [(200,)], [(12, 12), (12,)], [(11, 41)]],
)
def test_the_state_holds_at_most_30_vectors(shapes):
    params = [np.zeros(shape) for shape in shapes]
    assert optax.tree.size(lsos.optimizer(9).init(params)) <= 30 * optax.tree.size(params)


def test_the_running_estimate_whitens_a_kronecker_covariance():
    rng = np.random.default_rng(0)
    left, right = (ortho_group.rvs(n, random_state=rng) * np.logspace(0, -0.5, n) for n in (13, 12))
    sketches = left @ rng.normal(size=(500, 13, 12)) @ right.T

    def pieces(matrix):
        return Vector((matrix[:-1], matrix[-1]))  # weights and a bias

    found, _ = jax.lax.scan(
        lambda old, sketch: old.observed(old.into(pieces(sketch)), None),
        RunningKronecker.empty(pieces(sketches[0])),
        sketches,
    )
    inverse = jax.vmap(
        lambda v: jnp.vstack(found.back(found.solve(found.into(pieces(v)))).leaves).ravel()
    )(np.eye(156).reshape(-1, 13, 12))
    covariance = np.kron(left @ left.T, right @ right.T)
    values = np.linalg.eigvals(inverse @ covariance).real
    assert values.max() / values.min() < 4 < np.linalg.cond(covariance) / 20


@pytest.mark.slow
def test_full_fn_is_trusted_just_when_it_is_the_mean_of_the_batches():
    def run(known, seen, replace, offset):
        """`full_fn` has the first `known` rows, and the batches come from the first `seen`."""
        tx, keys = lsos.optimizer(16), jax.random.split(KEY, 40)
        full_fn = lambda w: logistic(w, np.arange(1024) % known) + offset  # noqa: E731

        def step(carry, rows):
            value_fn = lambda w: logistic(w, rows % seen)  # noqa: E731
            grad = jax.grad(value_fn)(carry[0])
            updates, state = tx.update(grad, carry[1], carry[0], value_fn=value_fn, full_fn=full_fn)
            return (carry[0] + updates, state), state.trusts_full_fn

        drawn = jax.random.randint(KEY, (40, 1024), 0, 1024)
        rows = jnp.where(replace, drawn, jax.vmap(lambda k: jax.random.permutation(k, 1024))(keys))
        (w, _), trusted = jax.lax.scan(step, (ZERO, tx.init(ZERO)), rows.reshape(-1, 64))
        return logistic(w, np.arange(1024)) - BEST, trusted

    honest = [(1024, 1024, 0, 0), (1024, 1024, 1, 0), (1024, 1024, 0, 5), (1024, 1020, 0, 0)]
    errors, trusted = jax.vmap(run)(*np.transpose([*honest, (128, 1024, 0, 0), (256, 1024, 1, 0)]))
    assert trusted[:4].all() and errors[:4].max() < 1e-10
    assert not trusted[4:, -200:].any() and errors[4:].max() < 2e-3


@pytest.mark.slow
def test_a_fixed_key_in_full_fn_does_no_harm_under_dropout_or_augmentation():
    rng = np.random.default_rng(0)
    start = [rng.normal(size=shape) / shape[0] ** 0.5 for shape in [(10, 32), (32,)]]

    def run(tx, dropout, jitter):
        def loss(p, rows, key):
            inputs = X[rows] + jitter * jax.random.normal(key, X[rows].shape)
            kept = jax.random.bernoulli(jax.random.fold_in(key, 1), 1 - dropout, (len(rows), 32))
            margins = jax.nn.relu(inputs @ p[0]) * kept @ p[1] / (1 - dropout)
            return jnp.logaddexp(0, -Y[rows] * margins).mean()

        def step(carry, batch):
            value_fn = lambda p: loss(p, *batch)  # noqa: E731
            full_fn = lambda p: loss(p, np.arange(1024), KEY)  # noqa: E731
            grad = jax.grad(value_fn)(carry[0])
            updates, state = tx.update(grad, carry[1], carry[0], value_fn=value_fn, full_fn=full_fn)
            return (optax.apply_updates(carry[0], updates), state), None

        params = jax.lax.scan(step, (start, tx.init(start)), (rows, keys))[0][0]
        return jax.vmap(lambda key: loss(params, np.arange(1024), key))(keys[:20]).mean()

    rows = np.concatenate([rng.permutation(1024) for _ in range(30)]).reshape(-1, 64)
    keys, noises = jax.random.split(KEY, len(rows)), (np.array([0.5, 0]), np.array([0, 0.5]))
    ours, adam = (
        jax.vmap(lambda *noise, tx=tx: run(tx, *noise))(*noises)
        for tx in (lsos.optimizer(16), optax.with_extra_args_support(optax.adam(1e-2)))
    )
    assert (ours < 1.1 * adam).all()


@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
@pytest.mark.slow
def test_parameters_split_over_a_mesh_stay_split_and_take_the_same_steps(kind):
    rng, tx = np.random.default_rng(0), lsos.optimizer(2)
    start = {"w": rng.normal(size=(10, 15)), "b": np.ones(15), "c": np.ones(())}
    specs = {"w": jax.P(None, "model"), "b": jax.P("model"), "c": jax.P()}

    def step(params, state, sizes):
        def loss(p):
            return jnp.sum(sizes * (jnp.tanh(p["w"]) + p["b"][None] * p["c"]) ** 2)

        grad = jax.grad(loss)(params)
        updates, state = tx.update(grad, state, params, value_fn=loss, full_fn=loss)
        return optax.apply_updates(params, updates), state

    def run(step, params, sizes):
        state = first = tx.init(params)
        for _ in range(3):
            params, state = step(params, state, sizes)
        return params, first, state

    mesh = jax.make_mesh((3,), ("model",), (getattr(jax.sharding.AxisType, kind),))
    with jax.set_mesh(mesh):
        split, sizes = jax.device_put((start, start["w"] ** 2), (specs, specs["w"]))
        params, *states = run(step if kind == "Explicit" else jax.jit(step), split, sizes)
    wanted = split["w"].sharding
    for array in params["w"], *(state.momentum.leaves[2] for state in states):
        assert array.sharding.is_equivalent_to(wanted, 2)
    assert states[0].pairs.s.leaves[2].addressable_shards[0].data.shape[1:] == (10, 5)
    expected = run(jax.jit(step), start, start["w"] ** 2)[0]
    chex.assert_trees_all_close(jax.device_get(params), expected, atol=1e-6)
