"""How cost grows with rows, features and runs."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from common import load, peak_megabytes
from their_models import their_logistic
from timing import compile_timed, header, in_turns, keys, row, warm_seconds

import lsos_jax as lsos

_EPOCHS = 4


def growth():
    """Ten times the sparse rows, and ten times the features with as many entries a row."""
    header("lsos_auto", "an epoch", "preparation", "prepared data over CSR", "peak memory")
    for shape in (20_000, 5000), (200_000, 5000), (20_000, 50_000):
        rng = np.random.default_rng(0)
        X = scipy.sparse.random_array(shape, density=30 / shape[1], random_state=rng).tocsr()
        y = np.sign(X @ rng.normal(size=shape[1]) + rng.normal(size=shape[0]))
        solver, data = lsos.lsos_auto(lsos.logistic(1 / len(y))), lsos.dataset(X, y)

        def run(data, solver=solver):
            start = jnp.zeros(data.shape[1])
            return lsos.solve(solver, start, jax.random.key(0), data, max_epochs=3, tol=0).params

        compiled, _ = compile_timed(run, data)
        held = sum(leaf.nbytes for leaf in jax.tree.leaves(data)) / (12 * X.nnz + 4 * len(y))
        peak = peak_megabytes(lambda c=compiled, X=X, y=y: c(lsos.dataset(X, y)))
        times = warm_seconds(compiled, data) / 3, warm_seconds(lsos.dataset, X, y)
        row(shape, *(f"{1e3 * t:.0f} ms" for t in times), f"{held:.1f}", f"{peak:.0f} MB")


def lookups():
    """Ten times the rows and ten times the parameters of a loss that reads two of them."""

    def loss(params, example):
        return (params[0][example[0]] + params[1][example[1]] - example[2]) ** 2 / 2

    header(
        "rows", "parameters", "an epoch", "in plain gradients", "a derivative, the same", "memory"
    )
    for size in 10**4, 10**5, 10**6:
        rng, start = np.random.default_rng(0), [jnp.zeros(size // 2)] * 2
        levels, effects = rng.integers(size // 2, size=(2, 3 * size)), rng.normal(size=size // 2)
        data = jax.device_put((*levels, effects[levels].sum(0) + rng.normal(size=3 * size)))

        def run(l2, start, data):
            solver = lsos.lsos_auto(lsos.finite_sum(loss, l2))
            return lsos.solve(solver, start, jax.random.key(0), data)

        def plain(start, data):
            return jnp.mean(jax.vmap(loss, (None, 0))(start, data))

        inputs = 1 / (3 * size), start, data
        whole, _ = compile_timed(run, *inputs)
        both, _ = compile_timed(jax.grad(lambda *a: run(*a).params[0][0]), *inputs)
        results = []
        peak = peak_megabytes(lambda f=whole, a=inputs, r=results: r.append(f(*a)) or r)
        assert results[0].status == lsos.Status.CONVERGED
        time, unit = (
            warm_seconds(whole, *inputs),
            warm_seconds(jax.jit(jax.grad(plain)), start, data),
        )
        epoch, more = time / int(results[0].epochs), warm_seconds(both, *inputs) - time
        costs = f"{1e3 * epoch:.1f} ms", f"{epoch / unit:.0f}", f"{more / unit:.0f}"
        row(3 * size, size, *costs, f"{peak:.0f} MB")


def _twenty(run, items, data, *peers):
    """The mean seconds of the runs alone, those of their `vmap`, and those of any peers."""
    one, _ = compile_timed(run, items[0], data)
    many, _ = compile_timed(jax.vmap(run, (0, None)), items, data)
    singles = [functools.partial(one, item, data) for item in items[2::5]]
    times = in_turns(*singles, lambda: many(items, data), *peers)
    return np.mean(times[: len(singles)]), *times[len(singles) :]


def _saga(X, y):
    """scikit-learn's SAGA, for as many epochs."""
    model = their_logistic(1, solver="saga", fit_intercept=False, tol=0, max_iter=_EPOCHS)
    with warnings.catch_warnings(action="ignore"):
        return model.fit(X, y)


def twenty():
    header("data", "lsos_bfgs: seeds", "a seed over SAGA", "lsos_auto: l2", "lsos_auto: weights")
    for name in "a9a", "phishing", "rcv1-standin":
        X, y = load(name)
        start, key, l2 = jnp.zeros(X.shape[1]), jax.random.key(0), 1 / len(y)

        def seed(key, data, start=start, l2=l2):
            solver = lsos.lsos_bfgs(lsos.logistic(l2), initial_step=0.01)
            return lsos.solve(solver, start, key, data, max_epochs=_EPOCHS, tol=0).params

        def penalty(l2, data, start=start, key=key):
            return lsos.solve(lsos.lsos_auto(lsos.logistic(l2)), start, key, data).params

        def fold(weights, data, y=y, l2=l2, penalty=penalty):
            return penalty(l2, lsos.dataset(data, y, weights))

        folds = jnp.array(1.0 * (np.arange(len(y)) % 20 != np.arange(20)[:, None]))
        data = lsos.dataset(X, y)
        *seeds, saga = _twenty(seed, keys(20), data, functools.partial(_saga, X, y))
        cases = (penalty, l2 * jnp.logspace(0, 2, 20)), (fold, folds)
        times = [seeds, *(_twenty(run, items, data) for run, items in cases)]
        cells = [f"{alone:.3f} s, {together / alone:.1f} times" for alone, together in times]
        row(name, cells[0], f"{seeds[1] / 20 / saga:.2f}", *cells[1:])
