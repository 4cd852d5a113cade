"""The runs behind tests/saved. `python pinned.py FOLDER` adds the installed release's states."""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import scipy.sparse

import lsos_jax as lsos

KEY = np.array([0, 7], np.uint32)
STEPS, LATER = 14, 10
"""The updates before the saved state, which is in the middle of an epoch, and those after it."""


def rows(count, width):
    X = np.sin(np.arange(count * width).reshape(count, width) ** 2)
    return X, np.sign(X[:, 0] - np.cos(np.arange(count)))


def loss(params, example):
    margin = example[0] @ params["w"] + params["b"]
    return jnp.logaddexp(0, -example[1] * margin) + 0.05 * params["w"] @ params["w"]


def start(width, dtype=float):
    return {"w": jnp.zeros(width, dtype), "b": jnp.zeros((), dtype)}


def mean_loss(params, indices=slice(None)):
    examples = tuple(jnp.asarray(a, params["w"].dtype)[indices] for a in rows(64, 3))
    return jnp.mean(jax.vmap(loss, (None, 0))(params, examples))


def transformations():
    """Each takes batches of 16 of the 64 rows."""
    search = optax.scale(-1.0), lsos.scale_by_lsos_linesearch(0.5)
    found = {
        "saga_gradient": optax.chain(lsos.saga_gradient(64), optax.sgd(0.5)),
        "lbfgs_and_linesearch": optax.chain(lsos.scale_by_stochastic_lbfgs(4, 2), *search),
    }
    if lsos.__version__ == "0.1.0":
        return found
    return found | {
        "svrg_gradient": optax.chain(lsos.svrg_gradient(4), optax.sgd(0.5)),
        "optimizer": lsos.optimizer(4),
        "optimizer_float32": lsos.optimizer(4),
        "optimizer_without_full_fn": lsos.optimizer(4),
        "optimizer_in_a_chain": optax.chain(optax.clip_by_global_norm(1.0), lsos.optimizer(4)),
    }


def fresh(name):
    params = start(3, "float32" if "float32" in name else float)
    return {"params": params, "state": transformations()[name].init(params)}


def train(name, now, first, count):
    tx, extra = transformations()[name], {} if "without" in name else {"full_fn": mean_loss}

    def step(now, k):
        params, indices = now["params"], k % 4 + 4 * jnp.arange(16)
        if name == "saga_gradient":
            grad = jax.vmap(jax.grad(mean_loss), (None, 0))(params, indices[:, None])
        else:
            grad = jax.grad(mean_loss)(params, indices)
        own = {"indices": indices} if name == "saga_gradient" else extra
        updates, state = tx.update(
            grad, now["state"], params, value_fn=lambda p: mean_loss(p, indices), **own
        )
        return {"params": optax.apply_updates(params, updates), "state": state}, None

    return jax.lax.scan(step, now, first + jnp.arange(count))[0]


def problems():
    """An objective, a start and data for each form that the state of `lsos_auto` takes."""
    (X, y), (wide, labels) = rows(256, 3), rows(12, 140)
    sparse = scipy.sparse.csr_array(rows(256, 140)[0] * np.eye(140)[np.arange(256) % 140])
    return {
        "sweeps": (lsos.logistic(0.1), np.zeros(3), lsos.dataset(X, y)),
        "l1": (lsos.logistic(0.1, l1=0.01), np.zeros(3), lsos.dataset(X, y)),
        "low_rank": (lsos.logistic(0.1), np.zeros(140), lsos.dataset(wide, labels)),
        "diagonal": (lsos.logistic(0.1), np.zeros(140), lsos.dataset(sparse, y)),
        "exact": (lsos.finite_sum(loss), start(3), (X, y)),
        "pairs": (lsos.finite_sum(loss), start(260), rows(256, 260)),
    }


def save(path, tree):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(path, tree)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, release = Path(sys.argv[1]).resolve(), lsos.__version__.removesuffix(".0")
    trained = {name: train(name, fresh(name), 0, STEPS) for name in transformations()}
    save(folder / f"transformations_{release}", trained)
    later = {name: train(name, now, STEPS, LATER)["params"] for name, now in trained.items()}
    text = json.dumps(jax.tree.map(lambda leaf: leaf.tolist(), later), indent=1)
    (folder / f"transformations_{release}_later.json").write_text(text + "\n")
    if release != "0.1":
        states = {
            name: lsos.solve(lsos.lsos_auto(objective), x, KEY, data, max_epochs=2, tol=0).state
            for name, (objective, x, data) in problems().items()
        }
        save(folder / f"auto_{release}", states)
