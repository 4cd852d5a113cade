"""Logistic regression on rows in a file. It writes up to 4 GB to the temporary folder."""

import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import optax
import zarr
from common import ill_conditioned, run_sections
from sklearn.linear_model import SGDClassifier
from timing import header, in_turns, row, seconds

import lsos_jax as lsos
from lsos_jax.data.lazy import blocks_to_read

FEATURES, ERROR = 40, 1e-8
SGD_PASSES, SGD_STEPS, MOST_STEPS = 5, (0.01, 0.1, 1.0), 1000


class Counted:
    def __init__(self, array):
        self._array, self.passes = array, 0
        self.shape, self.dtype = array.shape, array.dtype
        self.chunks = getattr(array, "chunks", None)

    def __getitem__(self, rows):
        self.passes += (rows.stop - rows.start) / self.shape[0]
        return self._array[rows]


def solve(data):
    solver = lsos.lsos_auto(lsos.logistic(1 / data.shape[0]))
    result = lsos.solve(solver, jnp.zeros(FEATURES), jax.random.key(0), data)
    assert result.status == lsos.Status.CONVERGED
    return result


def formats():
    """Whole runs with the default stopping test, on 2,000,000 rows that are sorted by label."""
    X, y = ill_conditioned(2_000_000, FEATURES)
    X, y = X[np.argsort(y)], np.sort(y)
    with tempfile.TemporaryDirectory() as folder, h5py.File(f"{folder}/X.h5", "w") as file:
        np.save(f"{folder}/X.npy", X)
        arrays = {
            "a memory map": np.load(f"{folder}/X.npy", mmap_mode="r"),
            "h5py": file.create_dataset("X", data=X),
            "zarr": zarr.create_array(
                f"{folder}/X.zarr", data=X, chunks=(50_000, FEATURES), compressors=None
            ),
        }
        header(
            "rows in", "reads over rows", "seconds", "over in memory", "difference of objectives"
        )
        in_memory = lsos.dataset(X, y)
        best = solve(in_memory).value
        for name, array in arrays.items():
            data = lsos.dataset(lsos.lazy_rows(source := Counted(array)), y)
            error, passes = solve(data).value - best, source.passes
            ours, theirs = in_turns(
                lambda data=data: solve(data), lambda: solve(in_memory), most=15
            )
            row(name, f"{passes:.0f}", f"{ours:.2f}", f"{ours / theirs:.2f}", f"{error:.0e}")


def by_lsos(source, y, goal):
    data = lsos.dataset(lsos.lazy_rows(source), y)
    return lambda: solve(data).params


def by_optax(source, y, goal):
    """One compiled loop, which reads our blocks in our way, and is told when it has arrived."""
    rows, optimiser = lsos.lazy_rows(source), optax.lbfgs()
    count, size = blocks_to_read(rows, 2)

    def sums(x, y):
        def block(x, numbers):
            clipped = jnp.minimum(numbers, len(y) - 1)
            losses = jax.nn.softplus(-y[clipped] * (rows.read(clipped) @ x))
            return jnp.sum(losses, where=numbers < len(y))

        def add(i, total):
            own = jax.value_and_grad(block)(x, i * size + jnp.arange(size))
            return total[0] + own[0], total[1] + own[1]

        value, grad = jax.lax.fori_loop(0, count, add, (x @ x / 2, x))
        return value / len(y), grad / len(y)

    objective = jax.custom_vjp(lambda x, y: sums(x, y)[0])
    objective.defvjp(sums, lambda grad, cotangent: (cotangent * grad, None))

    @jax.jit
    def run(y):
        def loss(x):
            return objective(x, y)

        def step(carry):
            k, x, state = carry
            value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
            move, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
            return k + 1, x + move, state

        def unfinished(carry):
            return (carry[0] < MOST_STEPS) & (optax.tree.get(carry[2], "value") > goal)

        start = jnp.zeros(FEATURES)
        return jax.lax.while_loop(unfinished, step, (0, start, optimiser.init(start)))[1]

    return lambda: run(jnp.asarray(y))


def by_sgd(source, y, goal, step):
    """Averaged after the first pass, with a constant step."""
    options = {"fit_intercept": False, "learning_rate": "constant", "shuffle": False}
    model = SGDClassifier("log_loss", alpha=1 / len(y), eta0=step, average=len(y), **options)
    _, size = blocks_to_read(lsos.lazy_rows(source), 2)

    def run():
        for _ in range(SGD_PASSES):
            for start in range(0, len(y), size):
                rows = slice(start, min(start + size, len(y)))
                model.partial_fit(source[rows], y[rows], classes=[-1, 1])
        return model.coef_[0]

    return run


def measured(folder, make, *options):
    """Seconds with compiling, passes, the most private memory of the process, and the objective."""
    source = Counted(np.load(folder / "X.npy", mmap_mode="r"))
    y, answers, peaks = np.load(folder / "y.npy"), [], []

    def watch():
        while not answers:
            status = Path("/proc/self/status").read_text()
            peaks.append(int(status.split("RssAnon:")[1].split()[0]) * 1024 / 1e6)
            time.sleep(0.01)

    threading.Thread(target=watch, daemon=True).start()
    spent = seconds(lambda: answers.append(np.asarray(make(source, y, *options)())))
    passes, x = source.passes, answers[0]
    value = np.logaddexp(0, -y * (source._array @ x)).mean() + x @ x / (2 * len(y))
    return spent, passes, max(peaks), value


def large():
    """Each fit has a process of its own. Linux only."""
    header("file", "fit", "seconds", "reads over rows", "private MB", "F - that of lsos_auto")
    context = multiprocessing.get_context("spawn")
    for num_rows in 3_125_000, 12_500_000:
        with (
            tempfile.TemporaryDirectory() as name,
            ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
        ):
            folder, shape = Path(name), (num_rows, FEATURES)
            X = np.lib.format.open_memmap(folder / "X.npy", "w+", float, shape)
            np.save(folder / "y.npy", ill_conditioned(*shape, out=X)[1])
            X.flush()

            def measure(*how, folder=folder, pool=pool):
                return pool.submit(measured, folder, *how).result()

            fits = {"lsos_auto": measure(by_lsos, None)}
            best = fits["lsos_auto"][-1]
            if X.nbytes >= 4e9:
                fits["optax.lbfgs"] = measure(by_optax, best + ERROR)
                tried = (measure(by_sgd, None, step) for step in SGD_STEPS)
                fits["SGDClassifier"] = min(tried, key=lambda fit: fit[-1])
            for label, (spent, passes, peak, value) in fits.items():
                cells = f"{spent:.1f}", f"{passes:.0f}", f"{peak:.0f}", f"{value - best:.0e}"
                row(f"{X.nbytes / 1e9:.0f} GB", label, *cells)


if __name__ == "__main__":
    run_sections(__doc__, formats, large)
