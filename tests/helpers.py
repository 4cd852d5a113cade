"""Generated problems, and ways to run solvers on them."""

import contextlib
import functools
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import lsos_jax as lsos
from lsos_jax.objectives.base import prepared_objective

ROOT = Path(__file__).parent.parent
KEY = np.array([0, 7], np.uint32)
SEARCHING = {
    "lsos_auto": lsos.lsos_auto,
    "lsos_bfgs": functools.partial(lsos.lsos_bfgs, initial_step=0.1),
    "lsos_newton": lsos.lsos_newton,
    "saga": functools.partial(lsos.saga, initial_step=0.5),
}
SOLVERS = SEARCHING | {
    "sdlbfgs_vr": functools.partial(lsos.baselines.sdlbfgs_vr, step_size=0.1),
    "mnj": functools.partial(lsos.baselines.mnj, step_size=0.1),
    "ggr": functools.partial(lsos.baselines.ggr, step_size=0.1),
    "iqn": lsos.baselines.iqn,
}


def classification(num_rows=60, num_features=5, seed=0, sparse=False):
    """Noisy labels. Sparse rows have very unequal lengths, and some are empty."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(num_rows, num_features))
    if sparse:
        X *= rng.random(X.shape) < rng.random((num_rows, 1)) ** 6
    y = np.where(X @ rng.normal(size=num_features) > rng.logistic(size=num_rows), 1.0, -1.0)
    return (scipy.sparse.csr_array(X) if sparse else X), y


def logistic_loss(params, example):
    return jnp.logaddexp(0, -example[1] * (example[0] @ params))


def sigmoid_loss(params, example):
    return ((example[1] > 0) - jax.nn.sigmoid(example[0] @ params)) ** 2 / 2


def take_steps(solver, params, data, count, key=KEY, new_keys=True):
    """The state after each of `count` steps, and each step's info, stacked."""

    @jax.jit
    def run(state, data):
        def step(state, key):
            state, info = solver.step(state, key, data)
            return state, (state, info)

        keys = jax.random.split(key, count) if new_keys else jnp.stack([key] * count)
        return jax.lax.scan(step, state, keys)[1]

    return jax.tree.map(np.asarray, run(solver.init(params, data), data))


def problem_of(objective, params, data):
    return prepared_objective(objective, params, data).bind(params, data)


def drawn(rows):
    return rows[rows >= 0]


def entry(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


def data_file(name):
    if "LSOS_DATA_DIR" not in os.environ:
        pytest.skip("needs the real data sets in LSOS_DATA_DIR")
    path = Path(os.environ["LSOS_DATA_DIR"], name).resolve()
    if not path.exists():
        pytest.skip(f"needs {name} in LSOS_DATA_DIR")
    return path


@functools.cache
def real_data(name):
    X, y = lsos.load_libsvm(data_file(f"{name}.bz2"))
    return X, lsos.binary_labels(y)


def start_python(*arguments, compile_quickly=False, **options):
    """A new process with JAX's default settings, or with the suite's compiler flags."""
    environment = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS" or compile_quickly}
    environment["PYTHONPATH"] = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)], env=environment, **pipes | options
    )


def flax_nnx():
    """Flax uses JAX's private names, so its newest release may not import beside JAX's newest."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def output_of(process):
    try:
        output, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output


def outputs_of_two_processes(*arguments, **options):
    """Both get a free loopback address and then their index as further arguments."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    processes = [start_python(*arguments, address, index, **options) for index in (0, 1)]
    try:
        return [output_of(process) for process in processes]
    finally:
        for process in processes:
            process.kill()


@contextlib.contextmanager
def compilations():
    """A list that grows by one each time XLA compiles something."""
    events = []

    def listen(name, seconds, **_):
        if name.endswith("backend_compile_duration") and events is not None:
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    events = None
