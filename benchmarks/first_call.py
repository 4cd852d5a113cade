"""The first small fit of a process, outside `jit`, against a jitted loop of optax.lbfgs."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import run_sections
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale
from timing import compile_timed, header, row, seconds

import lsos_jax as lsos

L2, TOLERANCE, ROUNDS = 1e-3, 1e-7, 5


def loss(params, example):
    return optax.sigmoid_binary_cross_entropy(example[0] @ params, example[1])


def solved(objective, start, data):
    result = lsos.solve(lsos.lsos_auto(objective), start, jax.random.key(0), data)
    assert result.status == lsos.Status.CONVERGED
    return result.params


def logistic(start, X, y):
    return solved(lsos.logistic(L2), start, lsos.dataset(X, y))


def finite_sum(start, X, y):
    return solved(lsos.finite_sum(loss, L2), start, (X, y))


@jax.jit
def optax_lbfgs(start, X, y):
    return minimised(lambda w: jnp.mean(loss(w, (X, y))) + L2 / 2 * w @ w, start)


def minimised(value, start):
    optimiser = optax.lbfgs()

    def step(carry):
        params, state, _ = carry
        now, grad = optax.value_and_grad_from_state(value)(params, state=state)
        updates, state = optimiser.update(grad, state, params, value=now, grad=grad, value_fn=value)
        size = optax.tree.norm(optax.tree.get(state, "grad"))
        return optax.apply_updates(params, updates), state, size

    first = start, optimiser.init(start), jnp.inf
    return jax.lax.while_loop(lambda carry: carry[2] > TOLERANCE, step, first)[0]


def first_seconds(name, cache):
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    X, y = load_breast_cancer(return_X_y=True)
    jnp.zeros(1).block_until_ready()  # starts the backend, which all need
    return seconds(globals()[name], np.zeros(X.shape[1]), scale(X), y.astype(float))


def small_fit(cache=None):
    """Medians over rounds, in each of which every fit gets a new process."""
    names = "logistic", "finite_sum", "optax_lbfgs"
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        if cache:
            list(pool.map(first_seconds, names, repeat(cache)))
        times = np.reshape(
            list(pool.map(first_seconds, names * ROUNDS, repeat(cache))), (ROUNDS, -1)
        )
    header("from the cache" if cache else "first fit", "seconds", "over optax.lbfgs")
    for name, own in zip(names, times.T, strict=True):
        row(name, f"{np.median(own):.2f}", f"{np.median(own / times[:, -1]):.2f}")


def cached():
    """The same, once an earlier process has filled JAX's persistent cache."""
    with tempfile.TemporaryDirectory() as folder:
        small_fit(folder)


def many_leaves():
    """The seconds to compile the fit of a residual network of 60 layers, which has 120 leaves."""
    normal = np.random.default_rng(0).normal
    start = [(jnp.asarray(normal(0, 0.05, (8, 8))), jnp.zeros(8)) for _ in range(60)]

    def error(layers, example):
        hidden, target = example
        for kernel, bias in layers:
            hidden += jnp.tanh(hidden @ kernel + bias)
        return (hidden.sum() - target) ** 2

    def ours(start, data):
        return lsos.solve(lsos.lsos_auto(lsos.finite_sum(error)), start, jax.random.key(0), data)

    def theirs(start, data):
        return minimised(lambda layers: jax.vmap(error, (None, 0))(layers, data).mean(), start)

    data = normal(size=(2000, 8)), normal(size=2000)
    times = [compile_timed(fit, start, data)[1] for fit in (ours, theirs)]
    header("120 leaves", "lsos_auto", "optax.lbfgs", "ratio")
    row("seconds to compile", *(f"{t:.1f}" for t in times), f"{times[0] / times[1]:.2f}")


if __name__ == "__main__":
    run_sections(__doc__, small_fit, cached, many_leaves)
