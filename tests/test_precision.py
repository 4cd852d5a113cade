"""The precision of products, as they are lowered for a GPU."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, classification

import lsos_jax as lsos

X, Y = (array.astype("f4") for array in classification(300, 6))
START = np.ones((6, 3), "f4")


def precisions(function, *args):
    text = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return {(re.findall("HIGHEST|HIGH", line) or ["DEFAULT"])[0] for line in products}


@jax.custom_vjp
def product(x, w):
    return x @ w


product.defvjp(lambda x, w: (x @ w, (x, w)), lambda r, g: (r[1] @ g, r[0][:, None] @ g[None]))


@jax.custom_jvp
def square(v):
    return v @ v


square.defjvps(lambda t, _, v: 2 * v @ t)


def loss(w, row):
    smooth = jax.lax.conv(row[0][None, None], w[None, None, :3, 0], (1,), "SAME")[0, 0]
    return square(product(smooth, w) + jax.jit(jnp.einsum, static_argnums=0)("i,ij", row[0], w))


def solved(solver, data=(X, Y)):
    return lambda w: lsos.solve(solver, w, KEY, data, metrics=lambda w: w.T @ w)


RUNS = {
    "lsos_auto": solved(lsos.lsos_auto(lsos.finite_sum(loss))),
    "lsos_bfgs": solved(lsos.lsos_bfgs(lsos.finite_sum(loss))),
    "linear_model": solved(lsos.saga(lsos.linear_model(lambda z, y: z @ z)), lsos.dataset(X, Y)),
    "streaming": solved(lsos.saga(lsos.streaming(loss, lambda _: (X[:6] @ jnp.ones(6), 1))), None),
    "value": lambda w: lsos.finite_sum(loss).value(w, (X, Y)),
    "covariance": lambda w: lsos.covariance(lsos.finite_sum(loss), w, (X, Y)),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_users_products_have_full_precision(name):
    assert precisions(RUNS[name], START) == {"HIGHEST"}


@pytest.mark.parametrize("own", [None, "high"])
def test_a_users_choice_holds(own):
    objective = lsos.finite_sum(lambda w, row: jnp.dot(row[0], w, precision=own).sum() ** 2)
    with contextlib.nullcontext() if own else jax.default_matmul_precision("high"):
        assert precisions(solved(lsos.saga(objective)), START) == {"HIGH", "HIGHEST"}


def test_a_transformation_evaluates_the_loss_as_its_caller_does():
    def update(w, features):
        tx, value_fn = lsos.svrg_gradient(5), lambda w: jnp.sum((features @ w) ** 2)
        return tx.update(w, tx.init(w), w, value_fn=value_fn, full_fn=value_fn)

    assert precisions(update, START, X) == {"DEFAULT"}
    with jax.default_matmul_precision("highest"):
        assert precisions(update, START, X) == {"HIGHEST"}
