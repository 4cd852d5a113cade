"""The time to compile follows the size of a run's program, which must not creep back."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, classification, logistic_loss

import lsos_jax as lsos
from lsos_jax._core.fusion import materialised, together
from lsos_jax._core.numerics import times
from lsos_jax._core.vectors import plus_combination

X, Y = classification(4000, 40)


def network(params, row):
    hidden = jnp.tanh(row[0] @ params[0] + params[1])
    return (hidden @ params[2] - row[1]) ** 2


def standard_runs():
    sparse, zero = lsos.dataset(*classification(4000, 40, sparse=True)), np.zeros(40)
    layers = np.ones((40, 16)), np.ones(16), np.ones(16)
    return {
        "dense": (lsos.logistic(0.1), zero, lsos.dataset(X, Y)),
        "sparse": (lsos.logistic(0.1), zero, sparse),
        "l1": (lsos.logistic(l1=0.1), zero, lsos.dataset(X, Y)),
        "any loss": (lsos.finite_sum(logistic_loss, 0.1, convex=True), zero, (X, Y)),
        "network": (lsos.finite_sum(network), layers, (X, Y)),
    }


@pytest.mark.parametrize(
    ("name", "operations", "loops"),
    [
        ("dense", 2500, 14),
        ("sparse", 2850, 13),
        ("l1", 2750, 14),
        ("any loss", 2400, 12),
        ("network", 2700, 12),
    ],
)
def test_the_lowered_program_is_small(name, operations, loops):
    """The limits are a few percent above the sizes with JAX 0.10."""
    objective, start, data = standard_runs()[name]
    run = jax.jit(lambda data: lsos.solve(lsos.lsos_auto(objective), start, KEY, data))
    found = re.findall(r"= \"?stablehlo\.(\w+)", run.lower(data).as_text())
    real = [op for op in found if op not in ("constant", "broadcast_in_dim", "convert", "reshape")]
    assert operations / 2 < len(real) <= operations
    assert real.count("while") <= loops


@pytest.mark.parametrize(("make", "most"), [(lsos.lsos_auto, 5), (lsos.lsos_bfgs, 10)])
def test_a_run_holds_few_copies_of_the_loss(make, most):
    def loss(w, row):
        matrix = jnp.eye(2) + jnp.outer(w, row[:2]) ** 2
        return jnp.sum(jnp.linalg.solve(matrix, row[2:4]) ** 2)

    run = jax.jit(lambda data: lsos.solve(make(lsos.finite_sum(loss)), np.ones(2), KEY, data))
    assert 0 < run.lower(X).compile().as_text().count('target="lapack_dgetrf') <= most


def test_xla_does_not_fuse_across_a_materialised_array():
    def kernels(barrier):
        function = jax.jit(lambda x: jnp.sin(barrier(jnp.exp(x))))
        bodies = function.lower(X).compile().as_text().partition("ENTRY")[0].split("\n}")
        return sum(" exponential(" in body and " sine(" in body for body in bodies)

    assert (kernels(lambda x: x), kernels(materialised)) == (1, 0)


def test_scalars_that_share_a_kernel_keep_their_values():
    def scalars(x):
        return 1 / x, jnp.sqrt(x), x > 0, jnp.int32(jnp.sign(x)), jnp.float32(-x)

    shared = jax.jit(lambda x: together(scalars(x)))
    for x in 0.0, -0.0, 2.0, -np.inf:
        assert repr(shared(x)) == repr(jax.jit(scalars)(x))

    def kernels(join):
        function = jax.jit(lambda x: join((x * x + 1, 2 - 3 * x, x + 5 > 0)))
        return function.lower(1.0).compile().as_text().count(" fusion(")

    assert (kernels(together), kernels(tuple)) == (1, 3)
    np.testing.assert_array_equal(jax.vmap(shared)(X[0]), jax.vmap(scalars)(X[0]))
    assert jax.jacfwd(lambda x: shared(x)[0])(2.0) == -0.25


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_only_a_cpu_avoids_the_product_with_one_vector(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    stack, weights = np.random.default_rng(0).normal(size=(3, 2**14)), np.arange(3.0)
    for product, arguments, expected in [
        (times, (X[:30], X[0]), X[:30] @ X[0]),
        (plus_combination, (stack[0], weights, stack), stack[0] + weights @ stack),
    ]:
        run = jax.jit(lambda *arguments, product=product: product(*arguments))
        np.testing.assert_allclose(run(*arguments), expected, atol=1e-12)
        assert ("dot_general" in run.lower(*arguments).as_text()) == (backend == "gpu")
