"""How cost grows with rows, row lengths, seeds and devices."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from common import (
    SIX,
    compile_timed,
    header,
    ill_conditioned,
    keys,
    load,
    peak_megabytes,
    row,
    seconds,
    warm_seconds,
)
from jax import lax

import lsos_jax as lsos


def step_cost():
    """Microseconds a step in `lax.scan`: the difference between 6000 and 1000 steps."""
    solver = lsos.lsos_bfgs(lsos.logistic(1e-3), initial_step=0.01, batch_size=100)

    def steps(state, key, data, count):
        return lax.scan(lambda s, _: (solver.step(s, key, data)[0], None), state, length=count)[0]

    def pace(data, lanes):
        state, key, run = solver.init(jnp.zeros(data.shape[1]), data), jax.random.key(0), steps
        if lanes:
            state, key = jax.tree.map(lambda a: jnp.stack([a] * lanes), state), keys(lanes)
            run = jax.vmap(steps, (0, 0, None, None))
        run = jax.jit(run, static_argnums=3)
        seconds(run, state, key, data, 1000), seconds(run, state, key, data, 6000)
        few, many = (warm_seconds(run, state, key, data, count) for count in (1000, 6000))
        return (many - few) / 5000 * 1e6

    header("lsos_bfgs, batch 100, 20 features", "N = 1e4", "N = 1e6", "ratio")
    data = [lsos.dataset(*ill_conditioned(rows, 20)) for rows in (10**4, 10**6)]
    for label, lanes in ("alone", 0), ("vmap of 8", 8):
        small, large = (pace(d, lanes) for d in data)
        row(label, f"{small:.0f} us", f"{large:.0f} us", f"{large / small:.2f}")


def epoch_seconds(make_solver, X, y, epochs):
    """The seconds an epoch, and those to compile."""
    solver, data = make_solver(lsos.logistic(1 / len(y))), lsos.dataset(X, y)

    def run(data):
        start = jnp.zeros(X.shape[1])
        return lsos.solve(solver, start, jax.random.key(0), data, max_epochs=epochs, tol=0).params

    compiled, compiling = compile_timed(run, data)
    return warm_seconds(compiled, data) / epochs, compiling


def row_lengths():
    header("lsos_bfgs, one epoch", "a9a", "w8a", "ratio")
    even, uneven = (
        epoch_seconds(lambda o: lsos.lsos_bfgs(o, initial_step=0.01), *load(name), 10)[0]
        for name in ("a9a", "w8a")
    )
    row("", f"{even * 1e3:.0f} ms", f"{uneven * 1e3:.0f} ms", f"{uneven / even:.2f}")


def rows():
    header("lsos_auto, 50 features", "an epoch", "times the one before", "compilation")
    before = np.nan
    for count in (10**4, 10**5, 10**6):
        epoch, compiling = epoch_seconds(lsos.lsos_auto, *ill_conditioned(count), 3)
        row(f"N = {count}", f"{epoch * 1e3:.1f} ms", f"{epoch / before:.1f}", f"{compiling:.1f} s")
        before = epoch


def solving(X, y):
    solver = lsos.lsos_auto(lsos.logistic(1 / len(y)))
    return lambda key, data: lsos.solve(solver, jnp.zeros(X.shape[1]), key, data).params


def memory():
    """The peak from `lsos.dataset` to the result, without the compiler's memory."""
    header("lsos_auto", "data", "peak, one seed", "peak, 20 seeds")
    for name in ("w8a", "rcv1-standin", "million"):
        X, y = load(name)
        size = y.nbytes + (X.nbytes if name == "million" else 12 * X.nnz + X.indptr.nbytes)
        peaks = []
        for run, key in (solving(X, y), keys(1)[0]), (jax.vmap(solving(X, y), (0, None)), keys(20)):
            compiled, _ = compile_timed(run, key, lsos.dataset(X, y))
            peak = peak_megabytes(lambda c=compiled, k=key, X=X, y=y: c(k, lsos.dataset(X, y)))
            peaks.append(f"{peak:.0f} MB ({peak * 1e6 / size:.1f} times)")
        row(name, f"{size / 1e6:.0f} MB", *peaks)


def seeds():
    if jax.device_count() < 2:  # the number of devices is fixed when JAX starts
        environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "2"}
        subprocess.run([sys.executable, sys.argv[0], "seeds"], env=environment, check=True)
        return
    header("lsos_auto", "one seed", "20 seeds, two devices", "ratio")
    for name in SIX:
        X, y = load(name)
        data, one, many = lsos.dataset(X, y), jax.jit(solving(X, y)), lsos.spread(solving(X, y))
        seconds(one, keys(1)[0], data), seconds(many, keys(20), data)
        alone = np.mean([seconds(one, key, data) for key in list(keys(20))])
        together = warm_seconds(many, keys(20), data, repeats=3)
        row(name, f"{alone:.3f} s", f"{together:.2f} s", f"{together / alone:.1f}")
